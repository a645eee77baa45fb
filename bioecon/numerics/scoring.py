"""Many small likelihoods maximised at once, by Fisher's scoring with Levenberg's damping.

It takes far fewer evaluations than `least_squares`, which also traces profiles and follows the edge
of extinction. Points are arrays [run, parameter], of order 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bioecon.numerics import tolerances

FIRST_DAMPING = 0.1
ROUND = 6  # steps, over which progress is measured
CREEP = 0.02  # in the log density: a round that gains less is creeping along a valley's flat floor
LONGEST = 1.0  # step in any parameter


class Quadratic(NamedTuple):
    """Minus a log density, near each point."""

    value: np.ndarray  # [run]; not finite where a point is impossible
    gradient: np.ndarray  # [run, parameter]
    information: np.ndarray  # [run, parameter, parameter]

    def of(self, runs: np.ndarray) -> "Quadratic":
        return Quadratic(*(part[runs] for part in self))


class Minima(NamedTuple):
    points: np.ndarray
    quadratic: Quadratic
    converged: np.ndarray


def minimise(
    expand: Callable[[np.ndarray, np.ndarray], Quadratic],
    starts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    least_gain: float,
    rounds: int,
) -> Minima:
    """`expand` takes points, and the numbers of their runs.

    A run ends when its next step promises less than `least_gain`, when a whole round gained under
    2,000 times that, or after so many `rounds`. It has failed if it was then more than creeping.
    """
    points = starts.copy()
    best = expand(points, np.arange(len(points)))
    damping = np.full(len(points), FIRST_DAMPING)
    converged = _is_sound(best)
    live = np.flatnonzero(converged)

    def advance(live: np.ndarray) -> np.ndarray:
        """Try a step in each of these runs. Gives those that go on."""
        steps = _steps(points[live], best.of(live), damping[live], low, high)
        promise = -(steps * best.gradient[live]).sum(axis=1)
        goes_on = promise > least_gain
        live = live[goes_on]
        steps = steps[goes_on]
        if not len(live):
            return live
        trials = np.clip(points[live] + steps, low, high)
        found = expand(trials, live)
        gains = _is_sound(found) & (found.value < best.value[live])
        points[live[gains]] = trials[gains]
        for kept, new in zip(best, found):
            kept[live[gains]] = new[gains]
        # A loss adds enough damping to make the same step about a quarter as long.
        curvature = promise[goes_on] / (steps**2).sum(axis=1)
        damping[live] = np.where(gains, damping[live] / 3, damping[live] + 3 * curvature)
        return live

    for _ in range(rounds):
        before = best.value.copy()
        for _ in range(ROUND):
            live = advance(live) if len(live) else live
        gained = before[live] - best.value[live]
        is_seeking = gained == 0  # so far it has only found how short a step must be
        live = live[(gained > 2000 * least_gain) | is_seeking]
        if not len(live):
            break
    converged[live] = before[live] - best.value[live] < CREEP
    return Minima(points, best, converged)


def _is_sound(at: Quadratic) -> np.ndarray:
    return np.isfinite(at.value + at.gradient.sum(axis=1) + at.information.sum(axis=(1, 2)))


def _steps(
    points: np.ndarray, at: Quadratic, damping: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Solve (information + damping) step = -gradient. A bound holds what presses on it."""
    is_free = np.where(at.gradient > 0, points > low, points < high)
    matrix = at.information * is_free[:, :, None] * is_free[:, None, :]
    diagonal = np.einsum("rii->ri", matrix)
    diagonal += damping[:, None] + tolerances.ROUNDING * diagonal
    steps = -np.linalg.solve(matrix, (at.gradient * is_free)[:, :, None])[:, :, 0]
    return steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / LONGEST, 1)
