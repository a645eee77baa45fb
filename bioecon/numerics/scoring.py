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
ROUND_GAIN = 2000  # times the least gain of a step: a round that gains no more ends its run
CREEP = 0.02  # in the log density: a round that gains less is creeping along a valley's flat floor
LONGEST = 1.0  # step in any parameter


class Quadratic(NamedTuple):
    """The quadratic approximation to minus a log density, about each run's point."""

    value: np.ndarray  # [run]; not finite where a point is impossible
    gradient: np.ndarray  # [run, parameter]
    information: np.ndarray  # [run, parameter, parameter], Fisher's, in place of the Hessian

    def of(self, runs: np.ndarray) -> "Quadratic":
        """Return the quadratics of these `runs` alone."""
        return Quadratic(*(part[runs] for part in self))


class Minima(NamedTuple):
    """The point at which each run ended, the quadratic there, and whether the run converged."""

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
    """Return the minimum that is reached from each of the `starts`, between `low` and `high`.

    `expand` gives the quadratics at some points, from those and the numbers of their runs. A run
    ends when its next step promises less than `least_gain`, when a whole round gained under
    ROUND_GAIN times that, or after so many `rounds`. It has failed if its start was impossible, or
    if it ran out of rounds while it was more than creeping.
    """
    points = starts.copy()
    best = expand(points, np.arange(len(points)))
    damping = np.full(len(points), FIRST_DAMPING)
    converged = _is_finite(best)
    live = np.flatnonzero(converged)

    def advance(live: np.ndarray) -> np.ndarray:
        """Try a step in each of these runs, and return those that go on."""
        steps = _steps(points[live], best.of(live), damping[live], low, high)
        promise = -(steps * best.gradient[live]).sum(axis=1)
        goes_on = promise > least_gain
        live = live[goes_on]
        steps = steps[goes_on]
        if not len(live):
            return live
        trials = np.clip(points[live] + steps, low, high)
        at_trials = expand(trials, live)
        gains = _is_finite(at_trials) & (at_trials.value < best.value[live])
        points[live[gains]] = trials[gains]
        for kept, new in zip(best, at_trials):
            kept[live[gains]] = new[gains]
        # A loss adds enough damping to make the same step about a quarter as long.
        curvature = promise[goes_on] / (steps**2).sum(axis=1)
        damping[live] = np.where(gains, damping[live] / 3, damping[live] + 3 * curvature)
        return live

    for _ in range(rounds):
        before = best.value.copy()
        for _ in range(ROUND):
            if len(live):
                live = advance(live)
        gained = before[live] - best.value[live]
        is_seeking = gained == 0  # so far it has only found how short a step must be
        live = live[(gained > ROUND_GAIN * least_gain) | is_seeking]
        if not len(live):
            break
    converged[live] = before[live] - best.value[live] < CREEP
    return Minima(points, best, converged)


def _is_finite(at: Quadratic) -> np.ndarray:
    """Return, for each run, whether its value, gradient and information are all finite."""
    return np.isfinite(at.value + at.gradient.sum(axis=1) + at.information.sum(axis=(1, 2)))


def _steps(
    points: np.ndarray, at: Quadratic, damping: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return the solutions of (information + damping) step = -gradient, cut to the LONGEST.

    A bound holds any parameter that presses on it.
    """
    is_free = np.where(at.gradient > 0, points > low, points < high)
    matrix = at.information * is_free[:, :, None] * is_free[:, None, :]
    diagonal = np.einsum("rii->ri", matrix)  # a view, through which the matrix is changed
    diagonal += damping[:, None] + tolerances.ROUNDING * diagonal
    steps = -np.linalg.solve(matrix, (at.gradient * is_free)[:, :, None])[:, :, 0]
    return steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / LONGEST, 1)
