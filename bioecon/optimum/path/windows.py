"""Solves a long program by a receding horizon: Ipopt sees a window, and its first years are kept.

Ipopt's tolerance is absolute. A year whose discount weight is below it moves the objective by
less than that, so Ipopt reports success with anything in that year. The next window therefore
starts where the kept years end, with its weights renewed to 1.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bioecon.model.time import Time
from bioecon.numerics import tolerances
from bioecon.optimum.path.extinction import with_smaller_traces
from bioecon.optimum.path.fading import end_at_fading, rescaled_for_fading, stages_in_sight
from bioecon.optimum.path.ipopt import Attempt, Budget, failure_of, run_ipopt
from bioecon.optimum.path.nlp import NLP, Scaling, Solution
from bioecon.optimum.path.subproblem import Subproblem, Window

ITERATIONS = 200  # of Ipopt, from one start in one window
RIVAL_ITERATIONS = 60  # the same, once another start has given a usable answer
FADING_BARRIER = 1e-2  # the least first barrier where the guess at a faded stock is only rough
# The discount weight at which a window's kept years end, and that at which the window does.
LONG = (1e-4, 1e-7)
SHORT = (1e-2, 1e-4)
TO_THE_END = (1e-3, 0.0)


@dataclass(frozen=True)
class Start:
    """A starting point for Ipopt."""

    x: np.ndarray  # every variable of the program, in the model's units
    barrier: float  # the first barrier parameter; a smaller one keeps Ipopt nearer to `x`


@dataclass(frozen=True)
class Schedule:
    """A way to cut the horizon into overlapping windows."""

    kept: int  # the stages at the start of each window whose answer is final
    length: int  # the stages in each window
    follows_fading: bool = True  # whether units shrink with a stock that dwindles

    def kept_of(self, length: int) -> int:
        """Return the number of stages to keep of a window with that `length`.

        A window that was shortened keeps the usual proportion, but at most two thirds.
        """
        if length == self.length:
            return self.kept
        return min(self.kept * length // self.length, 2 * length // 3)


@dataclass(frozen=True)
class Progress:
    """The path so far: it is final before the stage `end`, which lies inside the last `window`."""

    solution: Solution
    window: Window
    end: int
    failed_starts: int  # the number of starts from which Ipopt has failed in some window


def schedules(nlp: NLP, time: Time, concave: bool) -> list[Schedule]:
    """Return the ways to cut the horizon, the most promising first.

    Ipopt is slow to convexify years of little weight, so it sees less of a program that is not
    `concave`. The last resort gives up following a fading stock, and is exact only beside that
    stock's usual size.
    """
    if nlp.is_long_range.any():  # a shorter window would not see the whole of such a row
        cutoffs = [TO_THE_END]
    elif concave and not time.is_continuous:
        cutoffs = [LONG, SHORT, TO_THE_END]
    else:
        cutoffs = [SHORT, LONG, TO_THE_END]

    def stages_until(weight: float) -> int:
        return math.ceil(min(nlp.horizon, time.periods_until(weight)))

    candidates = [Schedule(stages_until(kept), stages_until(last)) for kept, last in cutoffs]
    distinct = list(dict.fromkeys(candidates))
    return [*distinct, replace(distinct[0], follows_fading=False)]


def receding_horizon(
    nlp: NLP, starts: Sequence[Start], scaling: Scaling, schedule: Schedule, budget: Budget
) -> Iterator[Progress]:
    """Solve window after window to the horizon, and yield the path so far after each.

    The start that wins one window is tried first in the next. Raise `Failure` if no start gives a
    usable answer in some window.
    """
    x = starts[0].x.copy()
    y = np.zeros(nlp.constraint_count)
    order = list(range(len(starts)))
    failed = set[int]()
    first = 0
    length = schedule.length
    while first < nlp.horizon:
        window = Window(nlp, first, min(first + length, nlp.horizon))
        attempts = _try_starts(window, x, scaling, {k: starts[k] for k in order}, budget)
        failed |= {k for k, attempt in attempts.items() if not attempt.is_usable}
        winner = _best_start(window, scaling, attempts)
        order.remove(winner)
        order.insert(0, winner)

        x[window.free] = attempts[winner].x
        multipliers = attempts[winner].y
        if first > 0:  # a long-range row keeps the multiplier that the first window gave it
            multipliers = np.where(nlp.is_long_range[window.rows], y[window.rows], multipliers)
        y[window.rows] = multipliers

        planned_end = min(first + schedule.kept_of(length), nlp.horizon)
        end = planned_end
        if schedule.follows_fading:
            end = end_at_fading(nlp, x, scaling, first, planned_end)
        yield Progress(Solution(x.copy(), y.copy(), scaling), window, end, len(failed))

        # Choose the stock, the units and the length of the next window.
        x = with_smaller_traces(nlp, x, scaling, end)
        is_fading = end < planned_end
        was_fading = scaling.is_shrunk
        if is_fading or was_fading:
            scaling = rescaled_for_fading(nlp, x, scaling, end)
        length = schedule.length
        if is_fading and was_fading and not nlp.is_long_range.any():
            length = min(length, stages_in_sight(scaling, first, end))
        first = end


def _try_starts(
    window: Window, x: np.ndarray, scaling: Scaling, starts: Mapping[int, Start], budget: Budget
) -> dict[int, Attempt]:
    """Run Ipopt on `window` from the `starts` in turn, and return the attempts under their keys.

    Earlier stages are held at `x`. Every start is tried in the first window. In a later one it is
    enough that one converges, or that the best two stall at the same value.
    """
    # A start says nothing of a stock that has faded beyond its sight, so half a unit is guessed.
    is_shrunk = scaling.units < scaling.usual_units
    is_earlier = window.nlp.stages < window.first
    attempts: dict[int, Attempt] = {}
    for k, start in starts.items():
        costs = np.sort([attempt.objective for attempt in attempts.values() if attempt.is_usable])
        if window.first > 0:
            has_converged = any(attempt.is_solved for attempt in attempts.values())
            if has_converged or (len(costs) > 1 and costs[1] - costs[0] < tolerances.RESIDUAL):
                break
        guess = np.where(is_shrunk, scaling.units / 2, start.x)
        subproblem = Subproblem(window, np.where(is_earlier, x, guess), scaling)
        barrier = max(start.barrier, FADING_BARRIER) if is_shrunk.any() else start.barrier
        iterations = RIVAL_ITERATIONS if len(costs) else ITERATIONS
        attempts[k] = run_ipopt(subproblem, barrier, iterations, budget)
    return attempts


def _best_start(window: Window, scaling: Scaling, attempts: Mapping[int, Attempt]) -> int:
    """Return the key of the usable attempt with the least cost.

    One that stalled must be clearly better than one that converged. Raise `Failure` if none is
    usable, or if any found the payoff unbounded.
    """
    costs = {}
    for k, attempt in attempts.items():
        if attempt.is_solved:
            costs[k] = attempt.objective
        elif attempt.is_usable:
            costs[k] = attempt.objective + tolerances.RESIDUAL
    if not costs or any(attempt.is_unbounded for attempt in attempts.values()):
        raise failure_of(window, list(attempts.values()), scaling.is_shrunk)
    return min(costs, key=lambda k: costs[k])


def turnpike_guess(nlp: NLP, first_window: Solution, schedule: Schedule) -> Solution | None:
    """Return a guess at the whole path, by stretching the first window to the horizon.

    The kept stages stay where they are, and the rest of the window moves to the end. The gap is
    filled with copies of the stage that follows the kept ones, which is taken to be on the
    turnpike. Return None if a stage and its source differ in their number of variables or rows.
    """
    stages = np.arange(nlp.horizon)
    gap = nlp.horizon - schedule.length
    sources = np.maximum(np.minimum(stages, schedule.kept), stages - gap)
    trimmed = with_smaller_traces(nlp, first_window.x, first_window.scaling, schedule.kept)
    x = _copied_by_stage(trimmed, nlp.stages, sources)
    y = _copied_by_stage(first_window.y, nlp.row_stages[: nlp.constraint_count], sources)
    if x is None or y is None:
        return None
    return Solution(x, y, first_window.scaling)


def _copied_by_stage(
    values: np.ndarray, stages: np.ndarray, sources: np.ndarray
) -> np.ndarray | None:
    """Return `values` with the entries of each stage s replaced by those of stage `sources[s]`.

    `stages` has the stage of each entry. The kth entry of a stage is copied from the kth of its
    source. Return None if the two differ in their number of entries.
    """
    counts = np.bincount(stages, minlength=len(sources))
    if (counts != counts[sources]).any():
        return None
    order = np.argsort(stages, kind="stable")
    offsets = np.cumsum(counts) - counts  # at which each stage begins in `order`
    shifts = offsets[sources] - offsets
    source_ranks = np.arange(len(stages)) + shifts[stages[order]]
    copied = np.empty_like(values)
    copied[order] = values[order[source_ranks]]
    return copied
