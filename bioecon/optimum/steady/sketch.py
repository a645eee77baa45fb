"""Where the best simulated path from the initial stock settles, without calling Ipopt.

The search by simulation is much cheaper than a solve. Its highest peak is often enough to show
which steady state the optimum goes to, or to lead Newton's method to one that it missed.
"""

from collections.abc import Sequence

import numpy as np

from bioecon import limits
from bioecon.dynamics.shooting import Run
from bioecon.optimum.path.goal import Goal, affordable
from bioecon.optimum.path.search import DISTINCT, peaks_of
from bioecon.optimum.steady.destination import READ_AT, Destination
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System

SHORT_RUN = 160  # years: the first horizon that is tried, to see where a path goes
VARIABLES = 8_000  # the most in the program of a run, which may make it shorter
PRECISE_VARIABLES = 40_000  # the same for a precise run


def long_goal(system: System, rate: float, years: float, precise: bool = False) -> Goal:
    """Return the goal of a run with a free end and no scrap value, for up to so many `years`.

    It is shorter if its program would be too large, or its discount weights too small.
    """
    periods = system.model.time(rate).span(limits.SMALLEST_WEIGHT, 1, years)
    horizon = affordable(system.model, periods, PRECISE_VARIABLES if precise else VARIABLES)
    return Goal(horizon, scrap=False, starts=system.path_starts, is_sketch=not precise)


def _middle_of(system: System, peak: Run) -> np.ndarray:
    """Return the last third of a run up to the period at which it is read: [variable, period]."""
    series = peak.series[:, :: system.model.time().cuts]
    index = int(READ_AT * (series.shape[1] - 1))
    return series[:, 2 * index // 3 : index + 1]


def point_settled_at(system: System, peak: Run, points: Sequence[Point]) -> Point | None:
    """Return the first of the `points` beside which the `peak`'s stocks stay through its middle.

    A point that is extinct, or is one of a continuum, does not count. Return None if there is none.
    """
    middle = _middle_of(system, peak)[system.state_rows]
    for point in points:
        if not (point.is_alive and point.isolated):
            continue
        stocks = point.stocks[:, None]
        sizes = np.where(stocks != 0, np.abs(stocks), system.scales.states[:, None])
        if (np.abs(middle - stocks) < DISTINCT * sizes).all():
            return point
    return None


def simulated_destination(
    system: System, rate: float, points: Sequence[Point]
) -> Destination | None:
    """Return the best simulated path's destination, if it is clearly one of the `points`."""
    goal = long_goal(system, rate, SHORT_RUN)
    peaks = peaks_of(system.model, rate, goal)
    point = point_settled_at(system, peaks[0], points) if peaks else None
    if point is None:
        return None
    return Destination("steady", int(READ_AT * goal.horizon), point)


def missed_point(system: System, rate: float, points: Sequence[Point]) -> list[Point]:
    """Return the steady state at which the best simulated path settles, if it is not in `points`.

    Newton's method finds it from that path's middle. The list is empty if there is no such state.
    """
    peaks = peaks_of(system.model, rate, long_goal(system, rate, SHORT_RUN))
    if not peaks or point_settled_at(system, peaks[0], points):
        return []
    best = peaks[0]
    candidates = system.near(rate, _middle_of(system, best)[:, -1])
    return [point for point in candidates if point_settled_at(system, best, [point])]
