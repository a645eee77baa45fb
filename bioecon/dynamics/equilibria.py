"""Equilibria without harvest and at MSY, and the eigenvalues that decide their stability."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bioecon.audit.stated import limits_of
from bioecon.audit.steady import need_equilibrium
from bioecon.audit.terms import Rejected
from bioecon.compile.derivatives import jacobian_of
from bioecon.dynamics.msy import maximum_yield
from bioecon.dynamics.production import Production
from bioecon.dynamics.scales import Scales
from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.model.variables import bases_in, dated, every_lag, lagged


@dataclass(frozen=True)
class Equilibrium:
    kind: Literal["no harvest", "msy"]
    values: Mapping[str, float]  # states and controls
    present: frozenset[str]  # the states that are not empty
    abundance: float
    harvest: float
    eigenvalues: np.ndarray


def find_equilibria(model: Model) -> list[Equilibrium]:
    """Those without harvest, and then that at MSY. Each is checked in the file's own terms."""
    if model.equations.has_seasons:
        raise InputError(
            f"{model.name}: the stock goes round with the seasons, and has no equilibrium. Use "
            "`simulate` with a `horizon`."
        )
    production = Production(model)
    nothing = np.zeros(len(model.equations.controls))
    # Controls are held at zero whatever their own limits, to show what the stock does alone.
    limits = limits_of(model.equations)
    controls = set(model.equations.control_names)
    on_states = [limit for limit in limits if controls.isdisjoint(bases_in(limit.expression))]
    sizes = dict(zip(model.equations.variable_names, production.scales.variables))

    found = []
    for states in production.all_unharvested().T:
        unharvested = _equilibrium(production, states, nothing, 0.0)
        try:
            need_equilibrium(model, unharvested.values, on_states, sizes)
        except Rejected:
            continue
        found.append(unharvested)

    best = maximum_yield(production)
    if best.harvest[0] > 0:
        msy = _equilibrium(production, best.states[:, 0], best.controls[:, 0], best.harvest[0])
        try:
            need_equilibrium(model, msy.values, limits, sizes)
        except Rejected as reason:
            raise Rejected(f"{model.name}: at the MSY that was found, {reason}.") from None
        found.append(msy)
    return found


def _equilibrium(
    production: Production, states: np.ndarray, controls: np.ndarray, harvest: float
) -> Equilibrium:
    """A stationary point, with its abundance and its eigenvalues."""
    shifted = production.origins.model
    names = shifted.equations.variable_names
    stocks = states - production.state_origins[:, 0]
    point = dict(zip(names, [*stocks, *controls]))
    return Equilibrium(
        kind="msy" if harvest else "no harvest",
        values=dict(zip(names, [*states, *controls])),
        present=frozenset(name for name, stock in zip(names, stocks) if stock),
        abundance=float(shifted.abundance_at(point)),
        harvest=harvest,
        eigenvalues=eigenvalues(shifted, point, production.scales),
    )


def eigenvalues(model: Model, point: Mapping[str, float], scales: Scales) -> np.ndarray:
    """Of the stock's motion near `point` with the controls held there, largest first."""
    states = model.equations.states
    sizes = dict(zip(model.equations.state_names, scales.states))
    lags = [lag for lag in every_lag(model.equations.lags) if lag.variable in sizes]
    symbols = [*(state.symbol for state in states), *lags]
    motion = [*(state.motion for state in states), *(lagged(s.variable, s.years - 1) for s in lags)]
    units = {symbol.name: sizes[dated(symbol)[0]] for symbol in symbols}
    matrix = jacobian_of(motion, model.held_at(point), units)[0] / np.c_[[*units.values()]]
    if not np.isfinite(matrix).all():
        return np.array([np.inf])
    values = np.linalg.eigvals(matrix)
    return values[np.argsort(-model.time().size(values))]
