"""Whether staying at a steady state forever is the best that can be done from it.

`optimal` is proved by a sufficient condition. Otherwise it is evidence: a search found nothing
better. `not optimal` is proved by a feasible path that earns more, or by a failed necessary
condition. All else is `undetermined`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bioecon.dynamics.scales import trial_runs
from bioecon.errors import InputError, SolveError
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.steady.basins import policy_payoffs
from bioecon.optimum.steady.destination import Destination
from bioecon.optimum.steady.proof import is_proved
from bioecon.optimum.steady.rivals import (
    ending_at,
    gain_from_leaving,
    gain_from_rebuilding,
    gain_from_returning,
    gain_from_switching,
    gain_over_staying,
    placed_at,
)
from bioecon.optimum.steady.search import Point, System, as_starts
from bioecon.optimum.steady.second_order import Neighbourhood, has_a_continuous_twin
from bioecon.optimum.steady.singular import is_fastest_approach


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
        "policy",
        "wave",
        "failed",
    ]
    value_lost: float = 0.0  # by staying, against the best path found; infinite with no discounting
    rival: Point | None = None  # a steady state whose harvests earn more
    wave: float | None = None  # the period of a small wave that gains
    destination: Destination | None = None  # of a path that earns more
    by_timing: bool = False  # whether that wave would not gain in continuous time
    by_grid: bool = False  # whether the search included the best policy on a grid of all stocks

    @property
    def attracts(self) -> bool:
        """Whether an optimal path may end here."""
        return self.word == "optimal" or self.test == "ruin"

    @property
    def grounds(self) -> Literal["proved", "evidence"]:
        searched = ("trapped", "unbeaten", "limit", "ruin", "failed")
        return "evidence" if self.test in searched else "proved"


Judged = tuple[Point, Verdict]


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
    return {
        rate: _globally(system, [(point, judge(system, point, points)) for point in points])
        for rate, points in system.points(rates).items()
    }


def _globally(system: System, judged: list[Judged]) -> list[Judged]:
    """Where local searches found nothing better, try the best policy on a grid."""
    from_grid = [
        k for k, (_, verdict) in enumerate(judged) if verdict.test in ("unbeaten", "failed")
    ]
    runs = policy_payoffs(system.model, [judged[k][0] for k in from_grid]) if from_grid else []
    for k, (time, payoffs) in zip(from_grid, runs):
        point = judged[k][0]
        if payoffs is None:
            continue
        scale = system.scales.payoff * time.perpetuity  # a small error in every period
        if gain := gain_over_staying(time, point, payoffs, scale):
            judged[k] = point, Verdict("not optimal", "policy", gain)
        else:
            judged[k] = point, Verdict("optimal", "unbeaten", by_grid=True)
    return judged


def judge(system: System, point: Point, others: Sequence[Point]) -> Verdict:
    near = Neighbourhood(system, point)
    if is_proved(system, point):
        return Verdict("optimal", "peak" if point.kind == "satiated" else "concave")
    if is_fastest_approach(system, point):
        return Verdict("optimal", "fastest")
    if _is_trapped(system, point):
        return Verdict("optimal", "trapped")
    for other in others:
        if gain := gain_from_switching(system, point, other):
            return Verdict("not optimal", "switch", gain, rival=other)
    wave = near.best_wave()
    try:
        gain, goes = _challenge(system, point, others)
    except SolveError:
        gain, goes = gain_from_rebuilding(system, point, others), None
        if wave is None and not gain:
            return Verdict("undetermined", "failed", math.nan)
    timing = wave is not None and near.pulses_by_timing()
    if gain:
        return Verdict("not optimal", "path", gain, wave=wave, destination=goes, by_timing=timing)
    if wave is not None:
        return Verdict("not optimal", "wave", math.nan, wave=wave, by_timing=timing)
    return Verdict("optimal", "unbeaten")


def _is_trapped(system: System, point: Point) -> bool:
    if np.abs(point.scaled[: len(point.shadows)]).max() > tolerances.ZERO:
        return False
    amounts = system.scales.controls[:, None, None] * np.tile([0.0, 1e-3, 1.0], (3, 1))
    runs = trial_runs(placed_at(system.model, point), amounts, frozen=True)
    stock = system.model.abundance_at(dict(zip(point.values, runs)))
    return not np.any(stock) and bool((runs[-1] <= point.payoff).all())


def _challenge(system: System, point: Point, others: Sequence[Point]) -> tuple[float, Destination]:
    """Search for a better path: one that comes back to `point`, then one that leaves for good."""
    from bioecon.optimum.path.planner import Planner
    from bioecon.optimum.steady.long_run import destination

    model, rate = placed_at(system.model, point), point.discount
    time = model.time(rate)
    horizon = time.span(1e-3, 60, 160)
    found, failure = [], None
    # With no discounting, leaving for good can gain only if staying earns nothing.
    for terminal in (ending_at(model, point), None)[: 1 + (rate > 0 or point.payoff <= 0)]:
        gain_of = gain_from_leaving if terminal is None else gain_from_returning
        try:
            planner = Planner(model, horizon, terminal=terminal, scrap=False)
            planner.until_spent, planner.rests = terminal is None, lambda *_: as_starts(others)
            planner.refines = False  # unless there is a gain, which must outlast that
            path = planner.solve(model, rate)
            if (gain := gain_of(system, point, path)) and path.flow and not path.spent:
                gain = gain_of(system, point, path := planner.refined(path))
        except SolveError as error:
            failure = error
            continue
        goes = destination(
            model, path, [other for other in others if other is not point], system.scales.variables
        )
        found.append((math.inf if gain and goes.cycle and not rate else gain, goes))
        if gain and goes.cycle:
            break
    gains = [gain for gain, _ in found]
    if failure is not None and not any(gains) and (not found or point.kind != "corner"):
        raise failure
    return found[int(np.argmax(gains))]
