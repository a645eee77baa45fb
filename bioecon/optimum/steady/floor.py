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
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System
from bioecon.optimum.steady.verdict import is_trapped

SMALL_SHARE = 0.01  # a small stock is this share of the way from the floor to the nearest point
WATCHED_YEARS = 30  # of its optimal path, which is solved for twice as long
WATCHED_VARIABLES = 2_000  # the most in those years, which may make them fewer


def hidden_floor(system: System, rate: float, listed: Sequence[Point]) -> Point | None:
    """Return the steady state with every stock at its `min`, if it should join those `listed`.

    It should if it stands still, is not listed yet, and attracts the optimum from a small stock. In
    a model that runs down, it must instead be a trap, or pay minus infinity.
    """
    floor = limit_at(system, rate, _lowest_values(system))
    if floor is None:
        return None
    floor_stocks = floor.scaled[system.state_rows]
    gaps = [point.scaled[system.state_rows] - floor_stocks for point in listed]
    to_nearest = min(gaps, key=np.linalg.norm, default=np.ones(system.n_states))
    if np.abs(to_nearest).max() < tolerances.RESIDUAL:
        return None
    if dwindling_stocks(system.model):
        return floor if floor.payoff == -np.inf or is_trapped(system, floor) else None
    small = (floor_stocks + SMALL_SHARE * to_nearest) * system.scales.states
    return floor if _attracts(system, floor, small) else None


def _lowest_values(system: System) -> np.ndarray:
    """Return the states and controls, each at its `min`.

    A state that has none, or that no control reaches, is at its resting size. A control that has
    none is zero.
    """
    model = system.model
    usual = [*system.scales.resting, *np.zeros(len(model.equations.controls))]
    values = dict(zip(model.equations.variable_names, usual))
    for variable in model.equations.variables:
        lowest = evaluate(without_lags(variable.lower), model.held_at(values))
        if np.isfinite(lowest) and variable.name in model.equations.controlled:
            values[variable.name] = lowest
    return np.array(list(values.values()), dtype=float)


def _attracts(system: System, floor: Point, small: np.ndarray) -> bool:
    """Return whether the optimal path from the `small` stocks keeps falling towards the floor.

    A stock that outgrows the discount rate beside the floor is worth keeping, so then no path need
    be solved.
    """
    model = system.model
    time = model.time(floor.discount)
    state_names = model.equations.state_names
    just_above = dict(floor.values)
    for name, start in zip(state_names, small):
        just_above[name] += tolerances.ZERO * (start - floor.values[name])
    growth = time.growth(eigenvalues(model, just_above, system.scales)).max()
    is_worth_depleting = growth * time.factor < 1 + tolerances.RESIDUAL
    if not is_worth_depleting:
        return False
    from bioecon.optimum.path.planner import Planner  # it loads Pyomo

    from_small = model.with_initial(dict(zip(state_names, small)))
    watched = affordable(model, WATCHED_YEARS * time.steps, WATCHED_VARIABLES)
    planner = Planner(Goal(2 * watched, scrap=False, starts=system.path_starts, is_sketch=True))
    try:
        path = planner.solve(from_small, floor.discount)
    except SolveError:
        return bool(growth < 1)  # then it falls whatever is done
    distances = [
        np.abs(path.values[name][[0, watched // 2, watched]] - floor.values[name]) / size
        for name, size in zip(state_names, system.scales.states)
    ]
    first, middle, last = np.max(distances, axis=0)
    return bool(last < min(first, middle) or last < tolerances.TRACE)
