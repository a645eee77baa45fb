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
from bioecon.optimum.bellman.feedback import Decision, Feedback, systematic_sample
from bioecon.optimum.bellman.grid import Grid
from bioecon.optimum.bellman.operator import Operator
from bioecon.optimum.bellman.ranges import Range, first_ranges
from bioecon.optimum.bellman.stage import Stage
from bioecon.workers import doing, progress

# These three are by the number of states.
SIZES = {  # the nodes along each axis, on each grid in turn
    1: (41, 100, 200, 400, 800, 1600),
    2: (15, 24, 38, 60, 90, 130),
    3: (8, 11, 16, 23, 32),
}
AIMS = {1: 1e-4, 2: 1e-3, 3: 1e-2}  # the relative error that is aimed for
WORST = {1: 2e-3, 2: 1e-2, 3: 3e-2}  # a value with a larger error is no answer
FIRST_AIM = AIMS[3]  # the first grid only finds the ranges, so the loosest aim will do
MOST_STORED = 30_000_000  # nodes times years
WIDENINGS = 25  # of the ranges for one size of grid, at most
RUNS = 200  # that are simulated under shocks, to find the states that are visited
# For ever, those runs last until the discount weight has fallen to this, but within these years.
LAST_WEIGHT = 0.01
FEWEST_YEARS = 30
MOST_YEARS = 400
TESTS = 200  # visited states at which the errors are measured
DECISION_MARGIN = 300  # their best shares are found this many times more closely than the aim
TROUBLE_SPOTS = 20  # of those states, that are sampled by their residuals to attract more nodes
CONTROL_QUANTILE = 0.95  # of the controls' errors, which is the one that is stated
LARGEST_SMOOTH_ERROR = 0.01  # a control with a larger error is taken to be beside a leap
SAME_PATHS = 1e-2  # a policy that moved by less than this still takes the same paths
SCOUTS = np.array([0.75, 1.25])  # times the initial stock: the starts that look for another basin
BASIN_MARGIN = 0.1  # of the largest visited stock: a path that ends further off is in another basin

_RUIN = (
    "{}: the value is minus infinity, since a year with no finite payoff cannot be avoided. Look "
    "for the log of a harvest or a stock that can be zero."
)


class Errors(NamedTuple):
    """Three estimates of the relative error at each of some states."""

    residual: np.ndarray  # of the value, if the residual of Bellman's equation came in every year
    value: np.ndarray  # of the value, from its change since the coarser grid
    controls: np.ndarray  # of the worst control, likewise


@dataclass(frozen=True)
class Bellman:
    """The policy on one grid, with its errors and what is needed to estimate them elsewhere."""

    feedback: Feedback
    coarser: Feedback  # the policy on the grid before
    ranges: list[Range]
    typical: np.ndarray  # the size of each control, and then of the value, at the visited states
    value_error: float = math.nan  # relative, over the visited states
    control_error: float = math.nan  # likewise
    # [dimension, point]: visited states, sampled in proportion to their residuals.
    trouble_spots: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def aim(self) -> float:
        """The relative error at which refinement stops."""
        return AIMS[len(self.ranges)]

    def errors(self, x: np.ndarray) -> tuple[Decision, Errors]:
        """Return the decision at each state x, and its errors.

        A residual r that lasted would move the value by r/(1 - rho). Where V is smooth, errors
        fall at least as the square of the spacing. So with n times as many nodes on an axis, the
        change from the coarser grid over n^2 - 1 bounds what is left, as in Richardson's estimate.
        """
        stage = self.feedback.stage
        precision = self.aim / DECISION_MARGIN
        fine = self.feedback.decision(x, precision)
        coarse = self.coarser.decision(x, precision)
        refinement = self.feedback.operator.grid.shape[0] / self.coarser.operator.grid.shape[0]
        share_left = 1 / (refinement**2 - 1)
        if stage.horizon:
            total_weight = stage.time.weights(stage.horizon).sum()
        else:
            total_weight = 1 + stage.time.perpetuity
        with np.errstate(invalid="ignore"):
            residual = np.abs(fine.value - self.feedback.interpolated_value(x))
            value_change = np.abs(fine.value - coarse.value)
            value_size = np.maximum(np.abs(fine.value), self.typical[-1])
            residual_error = residual * total_weight / value_size
            value_error = share_left * value_change / value_size
        control_sizes = np.maximum(np.abs(fine.controls), self.typical[:-1, None] / 3)
        control_changes = np.abs(fine.controls - coarse.controls) / control_sizes
        return fine, Errors(residual_error, value_error, share_left * control_changes.max(axis=0))


@doing("Solving Bellman's equation")
def solve(
    stage: Stage,
    points: np.ndarray | None = None,
    controls_matter: bool = True,
    neighbour: Feedback | None = None,
) -> Bellman:
    """Return an audited policy that is accurate from the initial stock, and from any `points`.

    `points` are states [dimension, point]. Unless `controls_matter`, it is enough that the policy
    earns what the best one would. The first grid is warm-started from any `neighbour`, which is the
    same problem's policy at another rate.
    """
    _check_horizon(stage)
    dimensions = len(stage.names)
    starts = stage.start[:, None] if points is None else np.column_stack([stage.start, points])
    aim = AIMS[dimensions]
    years_stored = stage.horizon or 1
    sizes = [size for size in SIZES[dimensions] if size**dimensions * years_stored <= MOST_STORED]
    if len(sizes) < 2:  # the error of a grid is measured against the one before
        raise InputError(
            f"{stage.model.name}: a policy for {years_stored:,} steps is too large to store. "
            "Give a shorter `horizon`, or an infinite one."
        )
    feedback, ranges, visited = _solve_first_grid(stage, starts, sizes[0], neighbour)
    scouts = _starts_in_other_basins(feedback, visited)
    if scouts.size:
        starts = np.column_stack([starts, scouts])
        ranges = [span.focused_on(np.append(row, span.focus)) for span, row in zip(ranges, scouts)]
    bellman: Bellman | None = None
    for size in progress(sizes[1:], len(sizes) - 1, "Refining the grid"):
        coarser = feedback
        if bellman and bellman.value_error > aim and size > sizes[2]:
            ranges = [
                replace(span, trouble_spots=(*span.trouble_spots, *row))
                for span, row in zip(ranges, bellman.trouble_spots)
            ]
        if bellman and max(bellman.control_error, 10 * bellman.value_error) < SAME_PATHS:
            feedback = _solve_grid(stage, ranges, size, coarser, aim)
        else:
            feedback, ranges, visited = _solve_and_widen(stage, starts, ranges, size, coarser, aim)
        bellman = _measure_errors(feedback, coarser, ranges, visited, starts)
        if bellman.value_error < aim and (bellman.control_error < aim / 2 or not controls_matter):
            break
    if bellman is None or not bellman.value_error < WORST[dimensions]:
        error = bellman.value_error if bellman else 1
        raise SolveError(
            f"{stage.model.name}: Bellman's equation was not solved: on the finest grid the value "
            f"is still off by {error:.1g} of itself. Bound the states "
            "and controls, shorten a finite horizon, or use `tune`."
        )
    need_sound(bellman.feedback, visited, max(aim, bellman.value_error))
    return bellman


def _check_horizon(stage: Stage) -> None:
    """Raise InputError if a policy for ever has no discounting, or a problem that changes."""
    if stage.horizon is not None:
        return
    stage.model.need_discounting(stage.time.rate)
    if stage.time_inputs:
        raise InputError(
            f"{stage.model.name}: the problem changes with {listing(stage.time_inputs)}, so no one "
            "policy serves for ever. Give a `horizon`."
        )


def _starts_in_other_basins(feedback: Feedback, visited: np.ndarray) -> np.ndarray:
    """Return stocks near the start from which paths end where none of those `visited` go.

    A basin that no path enters keeps a coarse grid, and so may wrongly seem the worse one. They are
    sought only for an optimum for ever, with one state and no shocks.
    """
    stage = feedback.stage
    if stage.is_random or stage.horizon or len(stage.names) > 1 or not stage.choices:
        return np.empty((len(stage.names), 0))
    nodes = feedback.operator.grid.axes[0].nodes
    years = visited.shape[1]
    scouts = np.clip(stage.start[:, None] * SCOUTS, nodes[0], nodes[-1])
    ends = feedback.paths(scouts, years).states[0, -1]
    margin = BASIN_MARGIN * np.abs(visited).max()
    long_run = visited[0, years // 2 :]
    return scouts[:, (ends < long_run.min() - margin) | (ends > long_run.max() + margin)]


def _solve_first_grid(
    stage: Stage, starts: np.ndarray, size: int, neighbour: Feedback | None = None
) -> tuple[Feedback, list[Range], np.ndarray]:
    """Return what `_solve_and_widen` does, from first ranges that hold all the `starts`."""
    ranges = first_ranges(stage)
    for k, multiplier in stage.multipliers.items():
        can_wipe_out = multiplier.family == "bernoulli" and multiplier.arguments[0] < 1
        if ranges[k].logged and can_wipe_out:
            raise SolveError(_RUIN.format(stage.model.name))
    if starts.shape[1] > 1:
        ranges = [
            replace(span.focused_on(row), focus=span.focus) for span, row in zip(ranges, starts)
        ]
    return _solve_and_widen(stage, starts, ranges, size, None, FIRST_AIM, neighbour)


def _solve_and_widen(
    stage: Stage,
    starts: np.ndarray,
    ranges: list[Range],
    size: int,
    coarser: Feedback | None,
    aim: float,
    neighbour: Feedback | None = None,
) -> tuple[Feedback, list[Range], np.ndarray]:
    """Solve and simulate, and widen the ranges, until the paths from `starts` stay inside them.

    Return the policy, the ranges focused on its paths, and the states that those visit, as
    [dimension, year, run]. The first grid, which has no `coarser` one, is too rough to show that a
    control is unbounded or that the value is minus infinity.
    """
    years = stage.horizon or stage.time.span(LAST_WEIGHT, FEWEST_YEARS, MOST_YEARS)
    start_count = starts.shape[1]
    runs = max(RUNS, start_count) if stage.is_random else start_count
    start_of_run = np.resize(np.arange(start_count), runs)
    for _ in range(WIDENINGS):
        feedback = _solve_grid(stage, ranges, size, coarser, aim, neighbour)
        paths = feedback.paths(starts[:, start_of_run], years)
        visited = paths.states[:, :-1]
        tried = ranges
        ranges = [span.focused_on(row.ravel()) for span, row in zip(tried, visited)]
        if stage.choices and stage.choices.is_unbounded(paths.controls) and coarser:
            raise SolveError(
                f"{stage.model.name}: a control grows without limit, beyond every range that was "
                "tried, so the value may be infinite. Give the states and controls a `max`, or "
                "use `optimize`."
            )
        if all((new.low, new.high) == (old.low, old.high) for new, old in zip(ranges, tried)):
            if coarser and np.isinf(paths.payoff[:, start_of_run == 0]).any():
                raise SolveError(_RUIN.format(stage.model.name))
            return feedback, ranges, visited
    raise SolveError(
        f"{stage.model.name}: under the best policy a state leaves every range that was tried, so "
        "the value may be infinite. Give the state a `max`, or give a `horizon`."
    )


def _solve_grid(
    stage: Stage,
    ranges: list[Range],
    size: int,
    coarser: Feedback | None,
    aim: float,
    neighbour: Feedback | None = None,
) -> Feedback:
    """Return the policy on a grid over the `ranges`, with `size` nodes along each axis.

    Policy iteration is warm-started from the `coarser` policy, or else from any `neighbour`. The
    first grid has no coarser one. It interpolates linearly, which converges from any guess.
    """
    is_first = coarser is None
    grid = Grid(
        tuple(span.axis(size, curved=not is_first, alone=len(ranges) == 1) for span in ranges)
    )
    operator = Operator(stage, grid)
    nodes = grid.nodes
    if stage.horizon:
        return Feedback(operator, operator.backward_induction(stage.horizon, aim))
    warm_start = coarser or neighbour
    if warm_start:
        # The same payoffs for ever are worth more at a lower rate.
        ratio = (1 + stage.time.perpetuity) / (1 + warm_start.stage.time.perpetuity)
        value = ratio * warm_start.interpolated_value(nodes)
        shares = warm_start.choice(nodes)
    else:
        value = np.zeros(nodes.shape[1])
        shares = np.full((stage.size, nodes.shape[1]), 0.5)
    is_near = np.ones(nodes.shape[1], dtype=bool)
    if not is_first:  # before that, nothing is known of where the paths go
        for span, row in zip(ranges, nodes):
            low, high = span.focus
            is_near &= (low <= row) & (row <= high)
    return Feedback(operator, operator.policy_iteration(value, shares, aim, is_near))


def _measure_errors(
    feedback: Feedback,
    coarser: Feedback,
    ranges: list[Range],
    visited: np.ndarray,
    starts: np.ndarray,
) -> Bellman:
    """Return the policy with its errors, measured at the `starts` and at some `visited` states.

    Years are sampled by their discount weights, as the value counts them. The value's error is the
    largest of its two mean errors over that sample, and of its change at the initial stock.
    """
    stage = feedback.stage
    random = np.random.default_rng(0)
    _, years, runs = visited.shape
    sampled_years = systematic_sample(np.cumsum(stage.time.weights(years)), TESTS)
    x = np.hstack([starts, visited[:, sampled_years, random.integers(runs, size=TESTS)]])
    start_count = starts.shape[1]
    mean_controls = np.abs(stage.controls(x, feedback.choice(x), 0)).mean(axis=1)
    mean_value = np.abs(feedback.interpolated_value(x)).mean()
    least_sizes = np.append(stage.scales.controls / 100, stage.scales.payoff)
    typical = np.maximum(np.append(mean_controls, mean_value), least_sizes)
    bellman = Bellman(feedback, coarser, ranges, typical)
    _, errors = bellman.errors(x)
    residuals, value_errors, control_errors = np.nan_to_num(errors)

    # Beside a leap in the policy, any grid moves the controls far. That is a few states at most.
    at_starts = control_errors[:start_count]
    worst_at_starts = at_starts[at_starts < LARGEST_SMOOTH_ERROR].max(initial=0)
    control_error = max(np.quantile(control_errors, CONTROL_QUANTILE), worst_at_starts)
    visited_residuals = residuals[start_count:]
    value_error = max(visited_residuals.mean(), value_errors[start_count:].mean(), value_errors[0])
    cumulative = np.cumsum(visited_residuals + np.finfo(float).tiny)
    return replace(
        bellman,
        value_error=float(value_error),
        control_error=float(control_error),
        trouble_spots=x[:, start_count + systematic_sample(cumulative, TROUBLE_SPOTS)],
    )
