"""A receding horizon: Ipopt solves the years that it can see, and the first of them are kept.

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
from bioecon.optimum.path.extinction import cut_back
from bioecon.optimum.path.fading import faded_by, refitted, years_in_sight
from bioecon.optimum.path.ipopt import Attempt, Budget, attempt, explain
from bioecon.optimum.path.nlp import NLP, Scaling, Solution
from bioecon.optimum.path.subproblem import Subproblem, Window

ITERATIONS, RIVAL_ITERATIONS = 200, 60  # a start gets fewer once another has succeeded
FADING_BARRIER = 1e-2
# The discount weight at which a window's kept years end, and that at which the window does.
LONG = (1e-4, 1e-7)
SHORT = (1e-2, 1e-4)
TO_THE_END = (1e-3, 0.0)


@dataclass(frozen=True)
class Start:
    x: np.ndarray
    barrier: float  # smaller keeps Ipopt nearer to `x`


@dataclass(frozen=True)
class Schedule:
    kept: int  # years of each window
    seen: int
    follows_fading: bool = True  # whether units shrink with a stock that dwindles

    def kept_of(self, seen: int) -> int:
        """The years to keep of a window, which may have been shortened to `seen`."""
        if seen == self.seen:
            return self.kept
        return min(self.kept * seen // self.seen, 2 * seen // 3)


@dataclass(frozen=True)
class Progress:
    """The path so far: it is final before the stage `end`, which lies inside the last `window`."""

    solution: Solution
    window: Window
    end: int
    failed_starts: int


def schedules(nlp: NLP, time: Time, concave: bool) -> list[Schedule]:
    """Ways to cut the horizon, the most promising first.

    Ipopt is slow to convexify years of little weight, so it sees less of a non-concave program.
    The last resort gives up following a fading stock, and is exact only beside its usual size.
    """
    spans = (
        []
        if nlp.sweeping.any()
        else [LONG, SHORT]
        if concave and not time.is_continuous
        else [SHORT, LONG]
    )
    lengths = dict.fromkeys(
        tuple(math.ceil(min(nlp.horizon, time.periods_until(weight))) for weight in span)
        for span in [*spans, TO_THE_END]
    )
    found = [Schedule(kept, seen) for kept, seen in lengths]
    return [*found, replace(found[0], follows_fading=False)]


def receding(
    nlp: NLP, starts: Sequence[Start], scaling: Scaling, schedule: Schedule, budget: Budget
) -> Iterator[Progress]:
    """Solve window after window. The last one reaches the horizon."""
    x = starts[0].x.copy()
    y = np.zeros(nlp.count)
    order = list(range(len(starts)))
    failed = set[int]()
    first = 0
    seen = schedule.seen
    while first < nlp.horizon:
        window = Window(nlp, first, min(first + seen, nlp.horizon))
        attempts = _attempts(window, x, scaling, {k: starts[k] for k in order}, budget)
        failed |= {k for k, attempt in attempts.items() if not attempt.is_usable}
        winner = _best(window, scaling, attempts)
        order.sort(key=lambda k: k != winner)
        x[window.free] = attempts[winner].x
        settled = nlp.sweeping[window.rows] & (first > 0)  # priced by the first window
        y[window.rows] = np.where(settled, y[window.rows], attempts[winner].y)
        planned = min(first + schedule.kept_of(seen), nlp.horizon)
        end = faded_by(nlp, x, scaling, first, planned) if schedule.follows_fading else planned
        yield Progress(Solution(x.copy(), y.copy(), scaling), window, end, len(failed))

        x = cut_back(nlp, x, scaling, end)
        seen = schedule.seen
        was_fading = scaling.is_shrunk
        if end < planned or was_fading:
            scaling = refitted(nlp, x, scaling, end)
        if end < planned and was_fading and not nlp.sweeping.any():
            seen = min(seen, years_in_sight(scaling, first, end))
        first = end


def _attempts(
    window: Window, x: np.ndarray, scaling: Scaling, starts: Mapping[int, Start], budget: Budget
) -> dict[int, Attempt]:
    """Every start is tried in the first window.

    In later ones it is enough that one succeeds, or that two stall at the same value.
    """
    attempts: dict[int, Attempt] = {}
    for k, start in starts.items():
        costs = np.sort([one.objective for one in attempts.values() if one.is_usable])
        solved = any(one.is_solved for one in attempts.values())
        if window.first and (solved or (np.diff(costs[:2]) < tolerances.RESIDUAL).any()):
            break
        # A start says nothing of a stock that has faded beyond its sight.
        is_shrunk = scaling.units < scaling.usual
        guess = np.where(is_shrunk, scaling.units / 2, start.x)
        barrier = max(start.barrier, FADING_BARRIER) if is_shrunk.any() else start.barrier
        part = Subproblem(window, np.where(window.nlp.stages < window.first, x, guess), scaling)
        attempts[k] = attempt(part, barrier, RIVAL_ITERATIONS if len(costs) else ITERATIONS, budget)
    return attempts


def _best(window: Window, scaling: Scaling, attempts: Mapping[int, Attempt]) -> int:
    """A run that stalled must be clearly better than one that converged."""
    costs = {
        k: one.objective + tolerances.RESIDUAL * (not one.is_solved)
        for k, one in attempts.items()
        if one.is_usable
    }
    if not costs or any(one.is_unbounded for one in attempts.values()):
        raise explain(window, list(attempts.values()), scaling.is_shrunk)
    return min(costs, key=costs.__getitem__)


def stretched(nlp: NLP, first: Solution, schedule: Schedule) -> Solution | None:
    """The first window made as long as the horizon, by repeating a year from its middle.

    None if years differ in their number of variables or rows.
    """
    stages = np.arange(nlp.horizon)
    source = np.maximum(np.minimum(stages, schedule.kept), stages - (nlp.horizon - schedule.seen))
    x = cut_back(nlp, first.x, first.scaling, schedule.kept)
    y = first.y.copy()
    for values, own in ((x, nlp.stages), (y, nlp.row_stages[: nlp.count])):
        order = np.argsort(own, kind="stable")
        counts = np.bincount(own, minlength=len(stages))
        if (counts != counts[source]).any():
            return None
        offsets = np.cumsum(counts) - counts
        values[order] = values[order[np.arange(len(own)) + (offsets[source] - offsets)[own[order]]]]
    return Solution(x, y, first.scaling)
