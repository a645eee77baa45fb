"""Where an optimal path goes once its start is forgotten and before its end is felt.

A long path is solved with a free end, and its middle is read: it may be at a steady state, extinct,
in a cycle, or still on its way. Importing this module loads Pyomo.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvals
from scipy.optimize import least_squares

from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.path.cycles import mismatches
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.path.planner import NEAR, Planner
from bioecon.optimum.steady.destination import READ_AT, Cycle, Destination
from bioecon.optimum.steady.limit import limit_at
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System
from bioecon.optimum.steady.second_order import Neighbourhood
from bioecon.optimum.steady.sketch import SHORT_RUN, long_goal

LONG_RUN = 1200  # years: the longest free run
LEAST_YEARS = 30  # of a path whose destination can be told from it alone
LOOK_BACK = 3  # periods before the one that is read, in which a path must also have settled
LARGEST_PENCIL = 600  # rows of an eigenvalue problem that is worth solving
FASTEST_DECAY = 1e-3  # the least factor by which a distance is taken to shrink in a period
# These three are in scaled units.
STILL = 2e-5  # the most that a path at rest moves in a period
PEAK_RISE = 1e-4  # the least rise in the harvest that makes a peak
CYCLE_MISMATCH = 2e-2  # the most by which one round of a regular cycle differs from the next


def settling_years(system: System, point: Point) -> float:
    """Return the years that the linearised optimal path takes to come a million times nearer.

    The roots z of the conditions linearised at `point` come in pairs z, 1/(rho z). The slowest one
    inside the unit circle sets the pace. Return infinity if they are undefined or too many to find.
    """
    if np.isnan(point.scaled).any():
        return math.inf
    coefficients = Neighbourhood(system, point).linearised_conditions()
    time = system.model.time()
    if time.is_continuous:
        coefficients = coefficients[1:]  # there is no term in 1/z
    size = coefficients.shape[1]
    degree = len(coefficients) - 1
    if not np.isfinite(coefficients).all() or size * degree > LARGEST_PENCIL:
        return math.inf
    # The matrix polynomial's roots are the eigenvalues of its companion form, left v = z right v.
    left = np.eye(size * degree, k=size)
    right = np.eye(size * degree)
    left[-size:] = -np.hstack(list(coefficients[:-1]))
    right[-size:, -size:] = coefficients[-1]
    with np.errstate(all="ignore"):
        factors = time.growth(eigvals(left, right))
    slowest = factors[factors < 1 - tolerances.TRACE].max(initial=FASTEST_DECAY)
    return time.years(math.log(tolerances.RESIDUAL) / math.log(slowest))


def free_run(
    system: System, rate: float, points: Sequence[Point], precise: bool = False
) -> tuple[Path, Destination]:
    """Return the optimal path from the initial stock, and where among the `points` it goes.

    A short run is tried first, and is lengthened if it has not settled. A `precise` run is also
    lengthened if it has, so as to bring its middle close to that steady state.
    """
    model = system.model

    def solve(goal: Goal, guesses: list[np.ndarray]) -> tuple[Path, Destination]:
        path = Planner(goal).solve(model, rate, guesses, NEAR)
        return path, destination(model, path, points, system.scales.variables)

    def lengthen(path: Path, outcome: Destination, years: float) -> tuple[Path, Destination]:
        """Solve again for so many years, unless the budget allows no longer path."""
        goal = long_goal(system, rate, years, precise)
        if goal.horizon <= path.horizon:
            return path, outcome
        if outcome.point is None:
            return solve(goal, [])
        return solve(goal, [_prolong(path, outcome.index, goal.horizon)])

    path, outcome = solve(long_goal(system, rate, SHORT_RUN, precise), [])
    if not points and _is_still_and_alive(system, path, outcome.index):
        return path, outcome  # it is at a steady state that the search missed
    if outcome.kind == "unsettled" or (precise and outcome.kind == "steady"):
        needed = _years_needed(system, path, outcome.index, points)
        if needed > SHORT_RUN:
            path, outcome = lengthen(path, outcome, needed)
        if outcome.kind == "unsettled" and needed < LONG_RUN / 2:
            path, outcome = lengthen(path, outcome, LONG_RUN)
    has_living_point = any(point.scaled[system.state_rows].any() for point in points)
    if outcome.kind == "unsettled" and not has_living_point:
        return path, _slow_extinction(model, path, points) or outcome
    return path, outcome


def _is_still_and_alive(system: System, path: Path, index: int) -> bool:
    """Return whether every stock stands still up to the period `index`, and one is not zero."""
    stocks = np.array(list(path.decided.values()))[system.state_rows, index - LOOK_BACK : index + 1]
    is_still = np.ptp(stocks, axis=1) < tolerances.ZERO * system.scales.states
    return bool(is_still.all() and stocks.all(axis=1).any())


def _years_needed(system: System, path: Path, index: int, points: Sequence[Point]) -> float:
    """Return the length of a run whose middle would settle at one of the `points`, up to LONG_RUN.

    The point is the one that is nearest to the `path` in the period `index`.
    """
    if not points:
        return LONG_RUN
    variables = np.array([series[index] for series in path.values.values()])
    stocks = variables[system.state_rows] / system.scales.states
    nearest = min(points, key=lambda point: np.abs(point.scaled[system.state_rows] - stocks).max())
    return min(LONG_RUN, 2 * settling_years(system, nearest))


def _prolong(path: Path, index: int, horizon: int) -> np.ndarray:
    """Return a warm start [variable, period] for a longer `horizon`, which spares a new search.

    It follows the path to the period `index`, stays there for the extra periods, and then goes on.
    """
    periods = np.arange(horizon + 1)
    source = np.maximum(np.minimum(periods, index), periods - horizon + path.horizon)
    return np.array([series.take(source, mode="clip") for series in path.values.values()])


def _slow_extinction(model: Model, path: Path, points: Sequence[Point]) -> Destination | None:
    """Return extinction if every stock falls throughout the path's second quarter, or else None.

    This is for a model whose `points`, if it has any, are all at zero.
    """
    index = path.horizon // 2
    stocks = np.array([path.values[state.name][: index + 1] for state in model.equations.states])
    if not (np.diff(stocks[:, index // 2 :]) < 0).all():
        return None
    year = model.dates(index + 1)[-1]
    left = stocks[0, -1] / stocks[0].max()
    return Destination("extinction", index, points[0] if points else None, year=year, left=left)


def extinct_limit(system: System, path: Path, goes: Destination) -> Point | None:
    """Return the point at which a path to extinction ends, if `goes` names no steady state.

    A log or a root can hide that point from the search. Other species may live on at it. Return
    None for any other destination, or if the path's end does not stand still.
    """
    if goes.kind != "extinction" or goes.point is not None:
        return None
    scaled = _scale_path(path, system.scales.variables)
    stocks = scaled[: len(path.shadows)]
    has_survivors = goes.left is None and stocks[:, goes.index].max() > tolerances.FADED
    if not has_survivors:
        return limit_at(system, path.discount, np.zeros(system.n_variables))
    moves = np.abs(np.diff(scaled)).max(axis=0)
    if moves.min() > STILL:
        return None
    stillest = scaled[:, moves.argmin()]
    survives = stillest > tolerances.FADED
    return _limit_with_survivors(system, path, stillest * survives)


def _limit_with_survivors(system: System, path: Path, end: np.ndarray) -> Point | None:
    """Return the limit at the scaled variables `end`, once its living stocks stand exactly still.

    Those are moved by least squares, in place. The other stocks and the controls are held.
    """
    alive = np.flatnonzero(end[: len(path.shadows)])

    def drift(stocks: np.ndarray) -> np.ndarray:
        z = np.zeros((len(system.units), 1))
        z[system.variable_rows, 0] = end
        z[alive, 0] = stocks
        return system.balance(z)[alive, 0]

    end[alive] = least_squares(drift, end[alive], xtol=tolerances.STALLED, ftol=None, gtol=None).x
    return limit_at(system, path.discount, end * system.scales.variables)


def _scale_path(path: Path, units: np.ndarray) -> np.ndarray:
    """Return the path as [variable, period] in these `units`, without the final stock."""
    return np.array(list(path.decided.values())) / units[:, None]


def destination(
    model: Model, path: Path, points: Sequence[Point], units: np.ndarray
) -> Destination:
    """Return what the middle of the path shows: extinction, one of the `points`, a cycle, or none.

    `units` holds the scale of each state and control, in which the `points` are scaled too.
    """
    horizon = path.horizon
    scaled = _scale_path(path, units)
    middle = slice(horizon // 3, 3 * horizon // 4)
    abundance = model.abundance_at(path.decided)
    if not model.is_signed:  # a state that may be negative, like a debt, does not die out
        extinct_size = tolerances.EXTINCT * abundance.max()
        if abundance[middle][-1] < extinct_size:
            extinct = (point for point in points if model.abundance_at(point.values) < extinct_size)
            year = model.dates(horizon)[(abundance < extinct_size).argmax()]
            return Destination("extinction", middle.stop, next(extinct, None), year=year)
    index = int(READ_AT * horizon)

    def distance(point: Point) -> float:
        """Return the path's largest gap from a point; in a continuum, in the states alone."""
        compared = len(model.equations.variables) if point.isolated else len(point.shadows)
        window = scaled[:compared, index - LOOK_BACK : index + 1]
        return np.abs(window.T - point.scaled[:compared]).max()

    if points:
        nearest = min(points, key=distance)
        if distance(nearest) < tolerances.SETTLED:
            return Destination("steady", index, nearest)
    cycle = _find_cycle(scaled[:, middle], len(path.shadows), abundance, middle.start)
    return Destination("cycle" if cycle else "unsettled", index, cycle=cycle)


def own_destination(model: Model, path: Path) -> Destination | None:
    """Return a path's destination with no steady states to go by; None if it is too short to tell.

    The path is measured in its own units. One that has settled above zero is called "unsettled".
    """
    if path.horizon < LEAST_YEARS * model.time().steps:
        return None
    units = np.array([np.abs(series).max() or 1.0 for series in path.values.values()])
    return destination(model, path, [], units)


def _find_cycle(
    scaled: np.ndarray, n_states: int, abundance: np.ndarray, first: int
) -> Cycle | None:
    """Return the cycle in a stretch of a path, or None if it lacks two peaks or has died away.

    The stretch is `scaled` [variable, period]. It begins in the period `first` of the whole path,
    whose `abundance` is given. A regular cycle's stocks end with those at a peak of the harvest.
    """
    controls = scaled[n_states:]
    harvest = controls.sum(axis=0)
    half = scaled.shape[1] // 2
    is_peak = (harvest[1:-1] > harvest[:-2] + PEAK_RISE) & (harvest[1:-1] >= harvest[2:])
    peaks = 1 + np.flatnonzero(is_peak)
    if len(peaks) < 2 or np.ptp(scaled[:, half:], axis=1).max() < tolerances.SETTLED:
        return None
    gaps = np.diff(peaks)
    usual_gap = int(np.median(gaps))
    has_closures = controls.min(axis=1).max() < tolerances.RESIDUAL
    # The cycle is shown up to the first peak that follows a gap of at least the usual length.
    closing_peak = peaks[np.flatnonzero(gaps >= usual_gap)[0] + 1]
    end = first + closing_peak + 1
    for period, moves in mismatches(scaled, half):
        if period > 1 and moves.max() < CYCLE_MISMATCH:
            harvests = np.count_nonzero(harvest[:period] > tolerances.RESIDUAL)
            is_single = bool(has_closures and harvests == 1)
            return Cycle(period, has_closures, abundance[end - period : end], is_single)
    return Cycle(usual_gap, has_closures)
