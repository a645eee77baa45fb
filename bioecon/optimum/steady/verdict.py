"""The verdict on whether staying at a steady state for ever is the best that can be done from it.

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
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.proof import is_proved
from bioecon.optimum.steady.rivals import (
    ending_at,
    gain_from_arriving,
    gain_from_leaving,
    gain_from_rebuilding,
    gain_from_switching,
    placed_at,
)
from bioecon.optimum.steady.search import System
from bioecon.optimum.steady.second_order import Neighbourhood, has_continuous_analogue
from bioecon.optimum.steady.singular import is_fastest_approach
from bioecon.optimum.steady.sketch import missed_point, point_settled_at
from bioecon.optimum.steady.starts import has_many_corners
from bioecon.workers import doing

# A rival path runs until its discount weight is LAST_WEIGHT, but from LEAST_YEARS to MOST_YEARS.
LAST_WEIGHT = 1e-3
LEAST_YEARS = 60
MOST_YEARS = 160
RIVAL_VARIABLES = 12_000  # the most in its program, which may make it shorter
TELLING_WEIGHT = 0.05  # a rival cut short of both this weight and LEAST_YEARS is no evidence
NEARBY = 0.005  # of each state's size: a path that keeps this close is a small perturbation
TRIAL_CONTROLS = (0.0, 1e-3, 1.0)  # in scales: the controls that are tried on an extinct stock
TRIAL_PERIODS = 3  # for which each of them is held


@dataclass(frozen=True)
class Verdict:
    """Whether a steady state is optimal, with the test that decided it."""

    word: Literal["optimal", "not optimal", "undetermined"]
    test: Literal[
        "trapped",  # optimal: the stock is extinct, and no control that was tried moves it
        "peak",  # optimal: Mangasarian's conditions hold, with every shadow price zero
        "concave",  # optimal: Mangasarian's conditions hold
        "fastest",  # optimal: it is a singular arc, to which the most rapid approach is best
        "unbeaten",  # optimal: the second-order condition holds, and no better path was found
        "limit",  # optimal: optimal paths tend to it, though the conditions have no value there
        "ruin",  # undetermined: the same, but staying would pay minus infinity
        "switch",  # not optimal: another steady state's controls earn more
        "path",  # not optimal: a path that earns more was found
        "wave",  # not optimal: a small periodic perturbation earns more
        "failed",  # undetermined: the search for a better path failed
        "short",  # undetermined: the budget allows no rival path that is long enough
        "kink",  # undetermined: it is beaten only in a relaxation that may be inexact
    ]
    value_lost: float = 0.0  # by staying, against the best path found; infinite with no discounting
    rival: Point | None = None  # a steady state whose harvests earn more
    gaining_period: float | None = None  # the period, in years, of a small perturbation that gains
    destination: Destination | None = None  # of a path that earns more
    by_timing: bool = False  # whether no such perturbation would gain in continuous time

    @property
    def attracts(self) -> bool:
        """Whether an optimal path may end at the steady state."""
        return self.word == "optimal" or self.test == "ruin"

    @property
    def grounds(self) -> Literal["proved", "evidence"]:
        """The strength of the verdict: a proof, or only the outcome of a search."""
        searched = ("trapped", "unbeaten", "limit", "ruin", "failed", "short", "kink")
        return "evidence" if self.test in searched else "proved"


Judged = tuple[Point, Verdict]
Known = Mapping[float, Sequence[Judged]]  # steady states already found, by discount rate


def pulses_by_timing(model: Model, rate: float) -> bool:
    """Return whether pulses pay only because time is discrete.

    That is so if a periodic perturbation gains at some interior steady state, and at none of those
    would one gain in continuous time.
    """
    if not has_continuous_analogue(model):
        return False
    try:
        system = System(model)
    except InputError:  # it changes with time
        return False
    interior = [point for point in system.points([rate])[rate] if point.kind == "interior"]
    neighbourhoods = [Neighbourhood(system, point) for point in interior]
    beaten = [around for around in neighbourhoods if around.gaining_period() is not None]
    return bool(beaten) and all(around.pulses_by_timing() for around in beaten)


def judged_points(system: System, rates: Sequence[float]) -> dict[float, list[Judged]]:
    """Return the steady states at each discount rate, each with its verdict.

    If Newton's method found none, or the model is large enough for it to miss one, it starts again
    from where the best simulated path settles. A model that only runs down is spared that.
    """
    judged = {}
    for rate, points in system.points(rates).items():
        is_easily_missed = system.model.equations.is_large or has_many_corners(system.conditions)
        if (is_easily_missed or not points) and not dwindling_stocks(system.model):
            points = [*points, *missed_point(system, rate, points)]
        judged[rate] = [(point, judge(system, point, points)) for point in points]
    return judged


@doing("Testing whether a steady state is optimal")
def judge(system: System, point: Point, others: Sequence[Point]) -> Verdict:
    """Return the verdict on `point`, given the `others` at its rate, which may include it.

    The cheap tests come first: the sufficient conditions, and a switch to another steady state's
    controls. The second-order condition and the search for a better path follow.
    """
    if is_proved(system, point):
        return Verdict("optimal", "peak" if point.kind == "satiated" else "concave")
    if is_fastest_approach(system, point):
        return Verdict("optimal", "fastest")
    if is_trapped(system, point):
        return Verdict("optimal", "trapped")
    for other in others:
        if gain := gain_from_switching(system, point, other):
            return Verdict("not optimal", "switch", gain, rival=other)

    neighbourhood = Neighbourhood(system, point)
    period = neighbourhood.gaining_period()
    try:
        gain, destination = _search_for_rival(system, point, others)
    except SolveError:
        gain = gain_from_rebuilding(system, point, others)
        destination = None
        if period is None and not gain:
            return Verdict("undetermined", "failed", math.nan)
    by_timing = period is not None and neighbourhood.pulses_by_timing()
    if gain:
        return Verdict(
            "not optimal",
            "path",
            gain,
            gaining_period=period,
            destination=destination,
            by_timing=by_timing,
        )
    if period is not None:
        return Verdict("not optimal", "wave", math.nan, gaining_period=period, by_timing=by_timing)
    time = system.model.time(point.discount)
    if _rival_horizon(system.model, time) < time.span(TELLING_WEIGHT, 1, LEAST_YEARS):
        return Verdict("undetermined", "short", math.nan)
    return Verdict("optimal", "unbeaten")


def is_trapped(system: System, point: Point) -> bool:
    """Return whether the stock is gone, and no trial control brings it back or earns more."""
    if np.abs(point.scaled[system.state_rows]).max() > tolerances.ZERO:
        return False
    plans = system.scales.controls[:, None, None] * np.tile(TRIAL_CONTROLS, (TRIAL_PERIODS, 1))
    runs = trial_runs(placed_at(system.model, point), plans, frozen=True)
    abundance = system.model.abundance_at(dict(zip(point.values, runs)))
    payoffs = runs[-1]
    return not np.any(abundance) and bool((payoffs <= point.payoff).all())


def _rival_horizon(model: Model, time: Time) -> int:
    """Return the number of periods in a rival path."""
    return affordable(model, time.span(LAST_WEIGHT, LEAST_YEARS, MOST_YEARS), RIVAL_VARIABLES)


def _search_for_rival(
    system: System, point: Point, others: Sequence[Point]
) -> tuple[float, Destination | None]:
    """Return the gain over staying of the best path found from `point`, and where that path goes.

    A path that comes back to `point` is sought first, and then one that leaves for good. Ipopt is
    called unless the best simulated path merely stays. Return (0, None) if nothing gains, or raise
    SolveError if that may be because a solve failed.
    """
    model = placed_at(system.model, point)
    rate = point.discount
    horizon = _rival_horizon(model, model.time(rate))
    # With no discounting, leaving for good can gain only if staying earns nothing.
    may_leave = rate > 0 or point.payoff <= 0
    terminals = [ending_at(model, point), None] if may_leave else [ending_at(model, point)]
    best_gain = 0.0
    best_destination = None
    failures = []
    for terminal in terminals:
        returns = terminal is not None
        goal = Goal(horizon, (), terminal, scrap=False, starts=system.path_starts, is_sketch=True)
        peaks = peaks_of(model, rate, goal)
        if peaks and _only_stays(point, peaks[0], system.scales.payoff, returns):
            continue
        end = point if returns else None
        if peaks and not returns:
            # A path that settles at a steady state is pinned there, so its sequel is known.
            end = point_settled_at(system, peaks[0], others)
            if end is not None:
                goal = replace(goal, terminal=ending_at(model, end))
        try:
            gain, destination = _solve_rival(system, model, goal, point, end, others)
        except SolveError as error:
            failures.append(error)
            continue
        if gain > best_gain:
            best_gain = gain
            best_destination = destination
        if gain and destination.cycle:
            break
    # From a corner there may be no way back, or no way to leave.
    failures_allowed = 1 if point.kind == "corner" and may_leave else 0
    if not best_gain and len(failures) > failures_allowed:
        raise failures[0]
    return best_gain, best_destination


def _only_stays(point: Point, peak: Run, payoff_scale: float, returns: bool) -> bool:
    """Return whether the simulated `peak` earns no more than staying, or stays beside `point`.

    Small departures are left to the second-order condition. Unless the path `returns`, only its
    first half is compared, since a free end distorts the later years.
    """
    if peak.value <= point.payoff * peak.weights.sum() + tolerances.ZERO * payoff_scale:
        return True
    periods = len(peak.weights) if returns else len(peak.weights) // 2
    return peak.distance(np.tile(point.stocks[:, None], periods)) < NEARBY


def _solve_rival(
    system: System,
    model: Model,
    goal: Goal,
    point: Point,
    end: Point | None,
    others: Sequence[Point],
) -> tuple[float, Destination]:
    """Return what Ipopt's optimal path from `point` gains over staying, and where it goes.

    The `model` starts at `point`. The `goal` ends at the steady state `end`, or if that is None is
    free. With no discounting, a cycle that gains does so for ever, so its gain is infinite.
    """
    # These load Pyomo.
    from bioecon.optimum.path.planner import Planner, refined
    from bioecon.optimum.steady.long_run import destination

    def gain_of(path: Path) -> float:
        if end is None:
            return gain_from_leaving(system, point, path)
        return gain_from_arriving(system, point, path, end)

    path = Planner(goal).solve(model, point.discount)
    gain = gain_of(path)
    if gain and path.dense_output:  # in continuous time, the gain must outlast a finer mesh
        path = refined(model, goal, path)
        gain = gain_of(path)
    rivals = [other for other in others if other is not point]
    outcome = destination(model, path, rivals, system.scales.variables)
    if gain and outcome.cycle and not point.discount:
        gain = math.inf
    return gain, outcome
