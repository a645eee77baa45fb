"""Equilibria without harvest and at MSY, and the eigenvalues that decide their stability."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bioecon.compile.derivatives import jacobian_of
from bioecon.compile.tape import evaluate
from bioecon.dynamics.msy import maximum_yield
from bioecon.dynamics.production import Production
from bioecon.dynamics.scales import Scales
from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.model.variables import dated, every_lag, lagged
from bioecon.numerics import tolerances


@dataclass(frozen=True)
class Equilibrium:
    kind: Literal["no harvest", "msy"]
    values: Mapping[str, float]  # states and controls
    abundance: float
    harvest: float
    eigenvalues: np.ndarray


def find_equilibria(model: Model) -> list[Equilibrium]:
    if model.equations.has_seasons:
        raise InputError(
            f"{model.name}: the stock goes round with the seasons, and has no equilibrium. Use "
            "`simulate` with a `horizon`."
        )
    production, nothing = Production(model), np.zeros(len(model.equations.controls))

    def at(states: np.ndarray, controls: np.ndarray, harvest: float) -> Equilibrium:
        point = dict(zip(model.equations.variable_names, [*states, *controls]))
        roots, size = eigenvalues(model, point, production.scales), float(model.abundance_at(point))
        return Equilibrium("msy" if harvest else "no harvest", point, size, harvest, roots)

    rests = [
        x
        for x in production.all_unharvested().T
        if not model.is_signed or _is_within_bounds(model, np.append(x, nothing), production.scales)
    ]
    found = [at(states, nothing, 0.0) for states in rests]
    best = maximum_yield(production)
    if best.harvest[0] > 0:
        found.append(at(best.states[:, 0], best.controls[:, 0], best.harvest[0]))
    return found


def _is_within_bounds(model: Model, values: np.ndarray, scales: Scales) -> bool:
    """Whether these states and controls lie between their `min` and `max`."""
    point = model.held_at(dict(zip(model.equations.variable_names, values)))
    for variable, value, size in zip(model.equations.variables, values, scales.variables):
        margin = tolerances.TRACE * size
        if value < evaluate(variable.lower, point) - margin:
            return False
        if variable.upper is not None and value > evaluate(variable.upper, point) + margin:
            return False
    return True


def eigenvalues(model: Model, point: Mapping[str, float], scales: Scales) -> np.ndarray:
    """Of the stock's motion near `point` with the controls held there, largest first."""
    states, sizes = model.equations.states, dict(zip(model.equations.state_names, scales.states))
    lags = [lag for lag in every_lag(model.equations.lags) if lag.variable in sizes]
    symbols = [*(state.symbol for state in states), *lags]
    motion = [*(state.motion for state in states), *(lagged(s.variable, s.years - 1) for s in lags)]
    units = {symbol.name: sizes[dated(symbol)[0]] for symbol in symbols}
    matrix = jacobian_of(motion, model.held_at(point), units)[0] / np.c_[[*units.values()]]
    if not np.isfinite(matrix).all():
        return np.array([np.inf])
    values = np.linalg.eigvals(matrix)
    return values[np.argsort(-model.time().size(values))]
