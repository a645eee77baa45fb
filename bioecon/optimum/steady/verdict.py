"""Whether staying at a steady state forever is the best that can be done from it.

`optimal` is proved by a sufficient condition. Otherwise it is evidence: a search found nothing
better. `not optimal` is proved by a feasible path that earns more, or by a failed necessary
condition. All else is `undetermined`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bioecon.dynamics.scales import trial_runs
from bioecon.dynamics.shooting import Run
from bioecon.errors import InputError, SolveError
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.numerics import tolerances
from bioecon.optimum.domain import dwindling_stocks
from bioecon.optimum.path.goal import Goal, Path, affordable
from bioecon.optimum.path.search import peaks_of
from bioecon.optimum.steady.destination import Destination
from bioecon.optimum.steady.proof import is_proved
from bioecon.optimum.steady.rivals import (
    ending_at,
    gain_from_arriving,
    gain_from_leaving,
    gain_from_rebuilding,
    gain_from_switching,
    placed_at,
)
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.second_order import Neighbourhood, has_a_continuous_twin
from bioecon.optimum.steady.singular import is_fastest_approach
from bioecon.optimum.steady.sketch import missed_point, resting_place
from bioecon.optimum.steady.starts import has_many_corners
from bioecon.workers import doing

LEAST_YEARS, MOST_YEARS = 60, 160  # of a rival path
RIVAL_VARIABLES = 12_000  # in its program, which may make it shorter
NEARBY = 0.005  # of each state: a path that keeps this close only varies staying


@dataclass(frozen=True)
class Verdict:
    word: Literal["optimal", "not optimal", "undetermined"]
    test: Literal[
        "trapped",
        "peak",
        "concave",
        "fastest",
        "unbeaten",
        "limit",
        "ruin",
        "switch",
        "path",
        "wave",
        "failed",
        "short",
        "kink",
    ]
    value_lost: float = 0.0  # by staying, against the best path found; infinite with no discounting
    rival: Point | None = None  # a steady state whose harvests earn more
    wave: float | None = None  # the period of a small wave that gains
    destination: Destination | None = None  # of a path that earns more
    by_timing: bool = False  # whether that wave would not gain in continuous time

    @property
    def attracts(self) -> bool:
        """Whether an optimal path may end here."""
        return self.word == "optimal" or self.test == "ruin"

    @property
    def grounds(self) -> Literal["proved", "evidence"]:
        searched = ("trapped", "unbeaten", "limit", "ruin", "failed", "short", "kink")
        return "evidence" if self.test in searched else "proved"


Judged = tuple[Point, Verdict]
Known = Mapping[float, Sequence[Judged]]  # steady states already found, by discount rate


def pulses_by_timing(model: Model, rate: float) -> bool:
    """Whether waves gain at an interior steady state, and in continuous time would at none."""
    if not has_a_continuous_twin(model):
        return False
    try:
        system = System(model)
    except InputError:  # it changes with time
        return False
    inside = [point for point in system.points([rate])[rate] if point.kind == "interior"]
    around = [Neighbourhood(system, point) for point in inside]
    around = [near for near in around if near.best_wave() is not None]
    return bool(around) and all(near.pulses_by_timing() for near in around)


def judged_points(system: System, rates: Sequence[float]) -> dict[float, list[Judged]]:
    judged = {}
    for rate, points in system.points(rates).items():
        is_easily_missed = system.model.equations.is_large or has_many_corners(system.conditions)
        if (is_easily_missed or not points) and not dwindling_stocks(system.model):
            points = [*points, *missed_point(system, rate, points)]
        judged[rate] = [(point, judge(system, point, points)) for point in points]
    return judged


@doing("Testing whether a steady state is optimal")
def judge(system: System, point: Point, others: Sequence[Point]) -> Verdict:
    near = Neighbourhood(system, point)
    if is_proved(system, point):
        return Verdict("optimal", "peak" if point.kind == "satiated" else "concave")
    if is_fastest_approach(system, point):
        return Verdict("optimal", "fastest")
    if is_trapped(system, point):
        return Verdict("optimal", "trapped")
    for other in others:
        if gain := gain_from_switching(system, point, other):
            return Verdict("not optimal", "switch", gain, rival=other)
    wave = near.best_wave()
    try:
        gain, goes = _challenge(system, point, others)
    except SolveError:
        gain = gain_from_rebuilding(system, point, others)
        goes = None
        if wave is None and not gain:
            return Verdict("undetermined", "failed", math.nan)
    timing = wave is not None and near.pulses_by_timing()
    if gain:
        return Verdict("not optimal", "path", gain, wave=wave, destination=goes, by_timing=timing)
    if wave is not None:
        return Verdict("not optimal", "wave", math.nan, wave=wave, by_timing=timing)
    time = system.model.time(point.discount)
    if _horizon(system.model, time) < time.span(0.05, 1, LEAST_YEARS):
        return Verdict("undetermined", "short", math.nan)
    return Verdict("optimal", "unbeaten")


def is_trapped(system: System, point: Point) -> bool:
    """Whether the stock is gone, and no control that is tried brings it back or earns more."""
    if np.abs(point.scaled[: len(point.shadows)]).max() > tolerances.ZERO:
        return False
    amounts = system.scales.controls[:, None, None] * np.tile([0.0, 1e-3, 1.0], (3, 1))
    runs = trial_runs(placed_at(system.model, point), amounts, frozen=True)
    stock = system.model.abundance_at(dict(zip(point.values, runs)))
    return not np.any(stock) and bool((runs[-1] <= point.payoff).all())


def _horizon(model: Model, time: Time) -> int:
    return affordable(model, time.span(1e-3, LEAST_YEARS, MOST_YEARS), RIVAL_VARIABLES)


def _challenge(
    system: System, point: Point, others: Sequence[Point]
) -> tuple[float, Destination | None]:
    """Search for a better path: one that comes back to `point`, then one that leaves for good.

    Ipopt is called only if the search finds a path that is worth finishing.
    """
    model = placed_at(system.model, point)
    rate = point.discount
    horizon = _horizon(model, model.time(rate))
    # With no discounting, leaving for good can gain only if staying earns nothing.
    may_leave = rate > 0 or point.payoff <= 0
    ends = [ending_at(model, point), None] if may_leave else [ending_at(model, point)]
    best: tuple[float, Destination | None] = (0.0, None)
    failures = []
    for terminal in ends:
        goal = Goal(horizon, (), terminal, scrap=False, starts=system.path_starts, is_sketch=True)
        peaks = peaks_of(model, rate, goal)
        if peaks and _only_stays(point, peaks[0], system.scales.payoff, terminal is not None):
            continue
        end = point if terminal is not None else None
        if end is None and peaks and (end := resting_place(system, peaks[0], others)):
            goal = replace(goal, terminal=ending_at(model, end))
        try:
            gain, goes = _finished(system, model, goal, point, end, others)
        except SolveError as error:
            failures.append(error)
            continue
        if gain > best[0]:
            best = gain, goes
        if gain and goes.cycle:
            break
    # From a corner there may be no way back, or no way to leave.
    if not best[0] and len(failures) > (point.kind == "corner" and may_leave):
        raise failures[0]
    return best


def _only_stays(point: Point, peak: Run, scale: float, returns: bool) -> bool:
    """Whether the best simulated path earns no more than staying, or stays beside `point`.

    Small departures are left to the second-order condition. A free end pulls on the later years.
    """
    if peak.value <= point.payoff * peak.weights.sum() + tolerances.ZERO * scale:
        return True
    stocks = np.array([point.values[name] for name in point.shadows])
    periods = len(peak.weights) if returns else len(peak.weights) // 2
    return peak.distance(np.tile(stocks[:, None], periods)) < NEARBY


def _finished(
    system: System,
    model: Model,
    goal: Goal,
    point: Point,
    end: Point | None,
    others: Sequence[Point],
) -> tuple[float, Destination]:
    """What the optimum of the `model` placed at `point` gains over staying, and where it goes."""
    from bioecon.optimum.path.planner import Planner, refined
    from bioecon.optimum.steady.long_run import destination

    def gain_of(path: Path) -> float:
        if end is None:
            return gain_from_leaving(system, point, path)
        return gain_from_arriving(system, point, path, end)

    path = Planner(goal).solve(model, point.discount)
    gain = gain_of(path)
    if gain and path.dense_output:  # it must outlast a finer mesh
        path = refined(model, goal, path)
        gain = gain_of(path)
    rivals = [other for other in others if other is not point]
    goes = destination(model, path, rivals, system.scales.variables)
    return math.inf if gain and goes.cycle and not point.discount else gain, goes
