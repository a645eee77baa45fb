"""Solving Bellman's equation to a known accuracy.

1. Range    On a coarse grid, solve and simulate until the paths stay well inside it.
2. Refine   Solve on ever finer grids, each crowded where the last one's paths went.
3. Measure  At states that those paths visit, which are on no node, find how far V is from T V, and
            how far the controls moved from the last grid's. Stop when both are small.
4. Audit    At some of those states, the policy is set against the file's own expressions.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bioecon.errors import InputError, SolveError, listing
from bioecon.optimum.bellman.audited import need_sound
from bioecon.optimum.bellman.feedback import Decision, Feedback
from bioecon.optimum.bellman.grid import Grid, Surface
from bioecon.optimum.bellman.operator import Operator
from bioecon.optimum.bellman.ranges import Range, first_ranges
from bioecon.optimum.bellman.stage import Stage
from bioecon.workers import doing, progress

# By the number of states: nodes along each, and the relative error that is aimed for.
SIZES = {
    1: (41, 100, 200, 400, 800, 1600),
    2: (15, 24, 38, 60, 90, 130),
    3: (8, 11, 16, 23, 32),
}
AIMS = {1: 1e-4, 2: 1e-3, 3: 1e-2}
WORST = {1: 2e-3, 2: 1e-2, 3: 3e-2}  # a value with a larger error is no answer
WIDENINGS = 25
RUNS = 200
TESTS = 200
SCOUTS = np.array([0.75, 1.25])  # times the initial stock
STEADY = 1e-2  # a policy that moved by less than this still takes the same paths
MOST_STORED = 30_000_000  # nodes times years


class Errors(NamedTuple):
    """Relative, in each state."""

    residual: np.ndarray  # as if it lasted
    value: np.ndarray  # by the change from the coarser grid
    controls: np.ndarray


@dataclass(frozen=True)
class Bellman:
    feedback: Feedback
    coarser: Feedback
    ranges: list[Range]
    typical: np.ndarray  # of each control, and of the value, among the visited states
    value_error: float = math.nan  # relative, over the visited states
    control_error: float = math.nan
    worst: np.ndarray = field(default_factory=lambda: np.empty(0))  # states, drawn by their error

    @property
    def aim(self) -> float:
        return AIMS[len(self.ranges)]

    def errors(self, x: np.ndarray) -> tuple[Decision, Errors]:
        """The decision in each state, and its errors.

        A residual r that lasted would move the value by r/(1 - rho). Where V is smooth, errors
        fall at least as the square of the spacing, so the change from the coarser grid bounds what
        is left.
        """
        stage = self.feedback.stage
        grid = self.feedback.operator.grid
        fine, coarse = (one.decision(x, self.aim / 300) for one in (self.feedback, self.coarser))
        left = 1 / ((grid.shape[0] / self.coarser.operator.grid.shape[0]) ** 2 - 1)
        years = (
            stage.time.weights(stage.horizon).sum() if stage.horizon else 1 + stage.time.perpetuity
        )
        with np.errstate(invalid="ignore"):
            residual = np.abs(fine.value - Surface(grid, self.feedback.solved.value)(x))
            change = np.abs(fine.value - coarse.value)
            size = np.maximum(np.abs(fine.value), self.typical[-1])
            residual = residual * years / size
            change = left * change / size
        sizes = np.maximum(np.abs(fine.controls), self.typical[:-1, None] / 3)
        moves = left * (np.abs(fine.controls - coarse.controls) / sizes).max(axis=0)
        return fine, Errors(residual, change, moves)


@doing("Solving Bellman's equation")
def solve(
    stage: Stage,
    points: np.ndarray | None = None,
    controls_matter: bool = True,
    neighbour: Feedback | None = None,
) -> Bellman:
    """Accurate from the initial stock and from `points` [dimension, point].

    Unless `controls_matter`, it is enough that the policy earns what the best one would. The
    first grid starts from any `neighbour`, which is the same problem's policy at another rate.
    """
    _check(stage)
    count = len(stage.names)
    starts = stage.start[:, None] if points is None else np.column_stack([stage.start, points])
    aim = AIMS[count]
    sizes = [n for n in SIZES[count] if n**count * (stage.horizon or 1) <= MOST_STORED]
    feedback, ranges, visited = _first(stage, starts, sizes[0], neighbour)
    if (scouts := _in_other_basins(feedback, visited)).size:
        starts = np.column_stack([starts, scouts])
        ranges = [one.holding(np.append(row, one.focus)) for one, row in zip(ranges, scouts)]
    found: Bellman | None = None
    for size in progress(sizes[1:], len(sizes) - 1, "Refining the grid"):
        coarser = feedback
        if found and found.value_error > aim and size > sizes[2]:
            ranges = [
                replace(one, kinks=(*one.kinks, *row)) for one, row in zip(ranges, found.worst)
            ]
        if found and max(found.control_error, 10 * found.value_error) < STEADY:
            feedback = _on(stage, ranges, size, coarser, aim)
        else:
            feedback, ranges, visited = _within_range(stage, starts, ranges, size, coarser, aim)
        found = _measured(feedback, coarser, ranges, visited, starts)
        if found.value_error < aim and (found.control_error < aim / 2 or not controls_matter):
            break
    if found is None or not found.value_error < WORST[count]:
        raise SolveError(
            f"{stage.model.name}: Bellman's equation was not solved: on the finest grid the value "
            f"is still off by {found.value_error if found else 1:.1g} of itself. Bound the states "
            "and controls, shorten a finite horizon, or use `tune`."
        )
    need_sound(found.feedback, visited, max(aim, found.value_error))
    return found


def _in_other_basins(feedback: Feedback, visited: np.ndarray) -> np.ndarray:
    """Stocks near the start from which paths end where none of those `visited` go.

    A basin that no path enters keeps a coarse grid, and so may wrongly seem the worse one.
    """
    stage = feedback.stage
    if stage.is_random or stage.horizon or len(stage.names) > 1 or not stage.choices:
        return np.empty((len(stage.names), 0))
    nodes = feedback.operator.grid.axes[0].nodes
    scouts = np.clip(stage.start[:, None] * SCOUTS, nodes[0], nodes[-1])
    ends = feedback.paths(scouts, visited.shape[1]).states[0, -1]
    margin = 0.1 * np.abs(visited).max()
    later = visited[0, visited.shape[1] // 2 :]
    return scouts[:, (ends < later.min() - margin) | (ends > later.max() + margin)]


def _check(stage: Stage) -> None:
    name = stage.model.name
    if stage.horizon is None:
        stage.model.need_discounting(stage.time.rate)
    if stage.horizon is None and stage.clocks:
        raise InputError(
            f"{name}: the problem changes with {listing(stage.clocks)}, so no one policy serves "
            "for ever. Give a `horizon`."
        )


def _first(
    stage: Stage, starts: np.ndarray, size: int, neighbour: Feedback | None = None
) -> tuple[Feedback, list[Range], np.ndarray]:
    ranges = first_ranges(stage)
    for k, multiplier in stage.multipliers.items():
        if ranges[k].logged and multiplier.family == "bernoulli" and multiplier.arguments[0] < 1:
            raise SolveError(_RUIN.format(stage.model.name))
    if starts.shape[1] > 1:
        ranges = [replace(one.holding(row), focus=one.focus) for one, row in zip(ranges, starts)]
    return _within_range(stage, starts, ranges, size, None, AIMS[3], neighbour)


def _within_range(
    stage: Stage,
    starts: np.ndarray,
    ranges: list[Range],
    size: int,
    guess: Feedback | None,
    aim: float,
    neighbour: Feedback | None = None,
) -> tuple[Feedback, list[Range], np.ndarray]:
    """The solution, the ranges focused on its paths, and their states as [dimension, year, run]."""
    years = stage.horizon or stage.time.span(0.01, 30, 400)
    runs = np.resize(np.arange(starts.shape[1]), max(RUNS * stage.is_random, starts.shape[1]))
    for _ in range(WIDENINGS):
        feedback = _on(stage, ranges, size, guess, aim, neighbour)
        paths = feedback.paths(starts[:, runs], years)
        visited = paths.states[:, :-1]
        last = ranges
        ranges = [one.holding(row.ravel()) for one, row in zip(ranges, visited)]
        if stage.choices and stage.choices.is_unbounded(paths.controls) and guess:
            raise SolveError(
                f"{stage.model.name}: a control grows without limit, beyond every range that was "
                "tried, so the value may be infinite. Give the states and controls a `max`, or "
                "use `optimize`."
            )
        if all((one.low, one.high) == (other.low, other.high) for one, other in zip(ranges, last)):
            if guess and np.isinf(paths.payoff[:, runs == 0]).any():
                raise SolveError(_RUIN.format(stage.model.name))
            return feedback, ranges, visited
    raise SolveError(
        f"{stage.model.name}: under the best policy a state leaves every range that was tried, so "
        "the value may be infinite. Give the state a `max`, or give a `horizon`."
    )


_RUIN = (
    "{}: the value is minus infinity, since a year with no finite payoff cannot be avoided. Look "
    "for the log of a harvest or a stock that can be zero."
)


def _on(
    stage: Stage,
    ranges: list[Range],
    size: int,
    guess: Feedback | None,
    aim: float,
    neighbour: Feedback | None = None,
) -> Feedback:
    """The first grid interpolates linearly, which converges from any guess."""
    grid = Grid(tuple(one.axis(size, guess is not None, len(ranges) == 1) for one in ranges))
    operator = Operator(stage, grid)
    nodes = grid.nodes
    if stage.horizon:
        return Feedback(operator, operator.backwards(stage.horizon, aim))
    if start := guess or neighbour:
        # The same payoffs for ever are worth more at a lower rate.
        years = (1 + stage.time.perpetuity) / (1 + start.stage.time.perpetuity)
        value = years * Surface(start.operator.grid, start.solved.value)(nodes)
        t = start.choice(nodes)
    else:
        value = np.zeros(nodes.shape[1])
        t = np.full((stage.size, nodes.shape[1]), 0.5)
    low, high = np.array([one.focus for one in ranges]).T[:, :, None]
    near = ((low <= nodes) & (nodes <= high)).all(axis=0) | (guess is None)
    return Feedback(operator, operator.for_ever(value, t, aim, near))


def _measured(
    feedback: Feedback,
    coarser: Feedback,
    ranges: list[Range],
    visited: np.ndarray,
    starts: np.ndarray,
) -> Bellman:
    """Years are sampled by their discount weights, as the value counts them."""
    stage = feedback.stage
    random = np.random.default_rng(0)
    asked = starts.shape[1]
    weights = np.cumsum(stage.time.weights(visited.shape[1]))
    years = np.searchsorted(weights / weights[-1], (np.arange(TESTS) + 0.5) / TESTS)
    x = np.hstack([starts, visited[:, years, random.integers(visited.shape[2], size=TESTS)]])
    controls = np.abs(stage.decided(x, feedback.choice(x), 0)).mean(axis=1)
    value = np.abs(Surface(feedback.operator.grid, feedback.solved.value)(x)).mean()
    typical = np.maximum(
        np.append(controls, value), np.append(stage.scales.controls / 100, stage.scales.payoff)
    )
    found = Bellman(feedback, coarser, ranges, typical)
    residuals, changes, moves = np.nan_to_num(found.errors(x)[1])
    # Beside a leap in the policy, any grid moves the controls far. That is a few states at most.
    control = max(np.quantile(moves, 0.95), moves[:asked][moves[:asked] < 0.01].max(initial=0))
    value = max(residuals[asked:].mean(), changes[asked:].mean(), changes[0])
    shares = np.cumsum(residuals[asked:] + np.finfo(float).tiny)
    worst = x[:, asked + np.searchsorted(shares / shares[-1], (np.arange(20) + 0.5) / 20)]
    return replace(found, value_error=float(value), control_error=float(control), worst=worst)
