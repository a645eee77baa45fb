"""The steady state at which every stock is gone, where a root or a log hides it from the search.

The conditions have no value there, as the first unit of stock would be priceless. It is listed if
the optimum takes a small stock to it, or if the model runs down and nothing can then be done.
"""

from collections.abc import Sequence

import numpy as np

from bioecon.compile.tape import evaluate
from bioecon.dynamics.equilibria import eigenvalues
from bioecon.errors import SolveError
from bioecon.model.variables import without_lags
from bioecon.numerics import tolerances
from bioecon.optimum.domain import dwindling_stocks
from bioecon.optimum.path.goal import Goal, affordable
from bioecon.optimum.steady.limit import limit_at
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.verdict import is_trapped

SMALL = 0.01  # a small stock, as a share of the way from the floor to the nearest other state
YEARS = 30  # over which its optimal path is watched
VARIABLES = 2_000  # in those years, at most


def hidden_floor(system: System, rate: float, listed: Sequence[Point]) -> Point | None:
    floor = limit_at(system, rate, _lowest(system))
    if floor is None:
        return None
    states = len(system.scales.states)
    gaps = [(point.scaled[:states] - floor.scaled[:states]) for point in listed]
    nearest = min(gaps, key=np.linalg.norm, default=np.ones(states))
    if np.abs(nearest).max() < tolerances.RESIDUAL:
        return None
    if dwindling_stocks(system.model):
        return floor if floor.payoff == -np.inf or is_trapped(system, floor) else None
    small = (floor.scaled[:states] + SMALL * nearest) * system.scales.states
    return floor if _draws_in(system, floor, small) else None


def _lowest(system: System) -> np.ndarray:
    """Each variable at its `min`. With none, a state is at rest and a control is zero."""
    model = system.model
    usual = [*system.scales.resting, *np.zeros(len(model.equations.controls))]
    values = dict(zip(model.equations.variable_names, usual))
    for variable in model.equations.variables:
        lowest = evaluate(without_lags(variable.lower), model.held_at(values))
        if np.isfinite(lowest) and variable.name in model.equations.controlled:
            values[variable.name] = lowest
    return np.array([*values.values()], dtype=float)


def _draws_in(system: System, floor: Point, small: np.ndarray) -> bool:
    """Whether the optimum from the `small` stock falls towards the floor, year after year.

    A stock that outgrows the discount there is worth keeping, so no path need be solved.
    """
    model = system.model
    time = model.time(floor.discount)
    beside = dict(floor.values) | {
        name: value + tolerances.ZERO * (start - value)
        for name, value, start in zip(floor.shadows, floor.values.values(), small)
    }
    growth = time.growth(eigenvalues(model, beside, system.scales)).max()
    if not growth * time.factor < 1 + tolerances.RESIDUAL:
        return False
    from bioecon.optimum.path.planner import Planner  # which waits for Pyomo

    start = model.with_initial(dict(zip(model.equations.state_names, small)))
    watched = affordable(model, YEARS * time.steps, VARIABLES)
    planner = Planner(Goal(2 * watched, scrap=False, starts=system.path_starts, is_sketch=True))
    try:
        path = planner.solve(start, floor.discount)
    except SolveError:
        return bool(growth < 1)  # then it falls whatever is done
    distances = [
        np.abs(path.values[name][[0, watched // 2, watched]] - floor.values[name]) / size
        for name, size in zip(model.equations.state_names, system.scales.states)
    ]
    first, earlier, later = np.max(distances, axis=0)
    return bool(later < min(first, earlier) or later < tolerances.TRACE)
