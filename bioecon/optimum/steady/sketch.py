"""Where the search's best simulated path from the initial stock goes, without calling Ipopt."""

from collections.abc import Sequence

import numpy as np

from bioecon import limits
from bioecon.dynamics.shooting import Run
from bioecon.optimum.path.goal import Goal, affordable
from bioecon.optimum.path.search import DISTINCT, peaks_of
from bioecon.optimum.steady.destination import READ_AT, Destination
from bioecon.optimum.steady.search import Point, System

SHORT_RUN = 160  # years
VARIABLES = 8_000  # in the program of a run, which may make it shorter
PRECISE_VARIABLES = 40_000


def long_goal(system: System, rate: float, years: float, precise: bool = False) -> Goal:
    """A run with no end to speak of, for as many of those `years` as the budget allows."""
    periods = system.model.time(rate).span(limits.SMALLEST_WEIGHT, 1, years)
    horizon = affordable(system.model, periods, PRECISE_VARIABLES if precise else VARIABLES)
    return Goal(horizon, scrap=False, starts=system.path_starts, is_sketch=not precise)


def _middle(system: System, peak: Run) -> np.ndarray:
    """Its [variable, period] for a while, up to the period at which a run is read."""
    series = peak.series[:, :: system.model.time().cuts]
    index = int(READ_AT * (series.shape[1] - 1))
    return series[:, 2 * index // 3 : index + 1]


def resting_place(system: System, peak: Run, points: Sequence[Point]) -> Point | None:
    """The one of those `points`, if it is not extinct, at which the `peak` clearly rests."""
    sizes = system.scales.states[:, None]
    middle = _middle(system, peak)[: len(sizes)]
    for point in (point for point in points if point.is_alive and point.isolated):
        stocks = np.c_[[point.values[name] for name in point.shadows]]
        room = DISTINCT * np.where(stocks != 0, np.abs(stocks), sizes)
        if (np.abs(middle - stocks) < room).all():
            return point
    return None


def settling(system: System, rate: float, points: Sequence[Point]) -> Destination | None:
    goal = long_goal(system, rate, SHORT_RUN)
    for peak in peaks_of(system.model, rate, goal)[:1]:
        if point := resting_place(system, peak, points):
            return Destination("steady", int(READ_AT * goal.horizon), point)
    return None


def missed_point(system: System, rate: float, points: Sequence[Point]) -> list[Point]:
    """The steady state at which the path comes to rest, if it is none of those `points`."""
    for peak in peaks_of(system.model, rate, long_goal(system, rate, SHORT_RUN))[:1]:
        if not resting_place(system, peak, points):
            found = system.near(rate, _middle(system, peak)[:, -1])
            return [point for point in found if resting_place(system, peak, [point])]
    return []
