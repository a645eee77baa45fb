"""A model's equilibria without harvest and at MSY, and the eigenvalues that decide stability."""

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
from bioecon.model.variables import bases_in, every_lag, lagged, name_and_lag


@dataclass(frozen=True)
class Equilibrium:
    """A point at which every state stands still under constant controls."""

    kind: Literal["no harvest", "msy"]
    values: Mapping[str, float]  # states and controls
    present: frozenset[str]  # the states that are not empty
    abundance: float
    harvest: float  # a year
    eigenvalues: np.ndarray  # the one that decides stability comes first


def find_equilibria(model: Model) -> list[Equilibrium]:
    """Return the equilibria without harvest, and then the one at MSY if there is one.

    Each is audited in the file's own expressions. One without harvest that fails is left out, and
    an MSY that fails is an error.
    """
    equations = model.equations
    if equations.has_seasons:
        raise InputError(
            f"{model.name}: the stock changes with the seasons, so it has no equilibrium. Use "
            "`simulate` with a `horizon`."
        )
    production = Production(model)
    no_harvest = np.zeros(len(equations.controls))
    # Controls are held at zero whatever their own limits, to show what the stock does alone.
    limits = limits_of(equations)
    controls = set(equations.control_names)
    state_limits = [limit for limit in limits if controls.isdisjoint(bases_in(limit.expression))]
    sizes = dict(zip(equations.variable_names, production.scales.variables))

    equilibria = []
    for states in production.all_unharvested().T:
        unharvested = _equilibrium(production, states, no_harvest, 0.0)
        try:
            need_equilibrium(model, unharvested.values, state_limits, sizes)
        except Rejected:
            continue
        equilibria.append(unharvested)

    best = maximum_yield(production)
    if best.harvest[0] > 0:
        msy = _equilibrium(production, best.states[:, 0], best.controls[:, 0], best.harvest[0])
        try:
            need_equilibrium(model, msy.values, limits, sizes)
        except Rejected as reason:
            raise Rejected(f"{model.name}: at the MSY that was found, {reason}.") from None
        equilibria.append(msy)
    return equilibria


def _equilibrium(
    production: Production, states: np.ndarray, controls: np.ndarray, harvest: float
) -> Equilibrium:
    """Return a stationary point with its abundance and eigenvalues.

    `states` are as the file measures them. The rest is worked out from the states' true origins.
    """
    shifted = production.origins.model
    names = shifted.equations.variable_names
    stocks = states - production.state_origins[:, 0]
    shifted_point = dict(zip(names, [*stocks, *controls]))
    return Equilibrium(
        kind="msy" if harvest else "no harvest",
        values=dict(zip(names, [*states, *controls])),
        present=frozenset(name for name, stock in zip(names, stocks) if stock),
        abundance=float(shifted.abundance_at(shifted_point)),
        harvest=harvest,
        eigenvalues=eigenvalues(shifted, shifted_point, production.scales),
    )


def eigenvalues(model: Model, point: Mapping[str, float], scales: Scales) -> np.ndarray:
    """Return the eigenvalues of the motion's Jacobian at `point`, with the controls held there.

    Each lag of a state counts as a further state. The largest comes first: by modulus in discrete
    time, and by real part in continuous time. If the Jacobian is not finite, the result is [inf].
    """
    states = model.equations.states
    sizes = dict(zip(model.equations.state_names, scales.states))
    lags = [lag for lag in every_lag(model.equations.lags) if lag.variable in sizes]
    symbols = [state.symbol for state in states] + lags
    motions = [state.motion for state in states]
    motions += [lagged(lag.variable, lag.years - 1) for lag in lags]
    units = {symbol.name: sizes[name_and_lag(symbol)[0]] for symbol in symbols}
    # Scaling the rows and the columns alike leaves the eigenvalues as they are.
    row_units = np.array(list(units.values()))[:, None]
    jacobian = jacobian_of(motions, model.held_at(point), units)[0] / row_units
    if not np.isfinite(jacobian).all():
        return np.array([np.inf])
    values = np.linalg.eigvals(jacobian)
    return values[np.argsort(-model.time().size(values))]
