"""Many bounded least-squares problems at once, which no library offers.

Levenberg-Marquardt with geodesic acceleration: the likelihoods of stock histories lie along narrow
curved valleys, with extinction on one side. Points are arrays [parameter, run], of order 1.

An error s that the parameters set adds log s + z^2/2 to the nll, with z = residual/s. Its gradient
in log s is 1 - z^2 and its information is 2, so it enters as one more row: (1 - z^2)/sqrt(2), with
the derivative sqrt(2) d log s.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bioecon.numerics import tolerances

STEP = 1e-6  # for first differences; with a shorter one, rounding error hides a gentle slope
SHORT_STEP = 1e-9  # for finding the axes of a very narrow valley
PROBE = 0.01  # for second differences, as a share of the step that is tried
STEEP = 1e3  # a Jacobian with a larger entry marks a very narrow valley
DAMPINGS = np.array([0.2, 1.0, 5.0])  # each step tries these multiples of the last damping
FIRST_DAMPING = 1e-2
LEAST_DAMPING = 1e-9


@dataclass(frozen=True)
class Misfit:
    nll: np.ndarray  # [run]; infinite where a point is impossible
    residuals: np.ndarray  # [observation, run]
    errors: np.ndarray  # [observation, run], the standard deviation of each


@dataclass(frozen=True)
class LeastSquares:
    misfit: Callable[[np.ndarray, np.ndarray], Misfit]  # of points, in the runs so numbered
    low: np.ndarray
    high: np.ndarray
    moving: np.ndarray = field(default_factory=lambda: np.arange(0))  # errors that the points set

    def minimise(
        self,
        points: np.ndarray,
        fixed: np.ndarray | None = None,
        least_gain: float = tolerances.ZERO,
        iterations: int = 300,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each start's minimum, its nll, and whether it converged. `fixed` entries are held."""
        points, fixed = points.copy(), np.zeros(points.shape, bool) if fixed is None else fixed
        best = self.misfit(points, np.arange(points.shape[1]))
        nll = best.nll
        residuals = best.residuals
        errors = best.errors
        damping = np.full(len(nll), FIRST_DAMPING)
        calm = np.zeros(len(nll), dtype=int)
        live = np.flatnonzero(np.isfinite(nll))
        for _ in range(iterations):
            if not len(live):
                break
            base = Misfit(nll[live], residuals[:, live], errors[:, live])
            trials = self._trials(points[:, live], base, live, fixed[:, live], damping[live])
            scored = self.misfit(trials, np.tile(live, len(DAMPINGS)))
            choice = scored.nll.reshape(len(DAMPINGS), -1).argmin(axis=0)
            pick = choice * len(live) + np.arange(len(live))
            gain = nll[live] - scored.nll[pick]
            won = live[gain > 0]
            pick = pick[gain > 0]
            points[:, won] = trials[:, pick]
            nll[won] = scored.nll[pick]
            residuals[:, won] = scored.residuals[:, pick]
            errors[:, won] = scored.errors[:, pick]
            factor = np.where(gain > 0, DAMPINGS[choice], 100)
            damping[live] = np.maximum(damping[live] * factor, LEAST_DAMPING)
            calmer = calm[live] + 1 + 3 * (np.abs(gain) < least_gain)
            calm[live] = np.where(gain < least_gain, calmer, 0)
            live = live[calm[live] < 8]
        converged = np.isfinite(nll)
        converged[live] = False
        return points, nll, converged

    def jacobian(self, points: np.ndarray, base: Misfit, runs: np.ndarray) -> np.ndarray:
        """Of the standardised residuals, as [run, observation, parameter].

        In a very narrow valley the slope along the floor drowns in the error of the slopes across
        it. There they are measured again, along and across, each with its own step.
        """

        def differences(moves: np.ndarray) -> np.ndarray:
            """Central, or one-sided beside an impossible point."""
            changes = self._changes(points, np.hstack([moves, -moves]), base, runs)
            ahead, behind = np.split(changes, 2, axis=2)
            central = (ahead - behind) / 2
            sided = np.nan_to_num(ahead) - np.nan_to_num(behind)
            return np.where(np.isnan(central), sided, central)

        directions = np.tile(np.eye(len(points)), (len(runs), 1, 1))
        jacobian = differences(STEP * directions) / STEP
        if np.abs(jacobian).max() < STEEP:
            return jacobian
        jacobian = differences(SHORT_STEP * directions) / SHORT_STEP
        _, sizes, axes = np.linalg.svd(jacobian, full_matrices=False)
        steps = STEP * STEEP / np.maximum(sizes, STEEP)
        return differences(steps[:, :, None] * axes) / steps[:, None, :] @ axes

    def _changes(
        self, points: np.ndarray, moves: np.ndarray, base: Misfit, runs: np.ndarray
    ) -> np.ndarray:
        """In the standardised residuals, for `moves` [run, move, parameter].

        They come as [run, observation, move], with NaN where a move ends at an impossible point.
        """
        each = np.repeat(np.arange(len(moves)), moves.shape[1])
        moved = self.misfit(points[:, each] + moves.reshape(len(each), -1).T, runs[each])
        with np.errstate(all="ignore"):
            change = (moved.residuals - base.residuals[:, each]) / base.errors[:, each]
            widening = np.log(moved.errors[self.moving] / base.errors[self.moving][:, each])
        change = np.where(np.isfinite(moved.nll), np.vstack([change, 2**0.5 * widening]), np.nan)
        return change.reshape(-1, *moves.shape[:2]).swapaxes(0, 1)

    def _trials(
        self,
        points: np.ndarray,
        base: Misfit,
        runs: np.ndarray,
        fixed: np.ndarray,
        damping: np.ndarray,
    ) -> np.ndarray:
        """The points after a step with each of the `DAMPINGS`, side by side."""
        jacobian = self.jacobian(points, base, runs)
        standard = base.residuals / base.errors
        standard = np.vstack([standard, (1 - standard[self.moving] ** 2) / 2**0.5]).T[:, :, None]
        gradient = (jacobian.mT @ standard)[:, :, 0].T
        blocked = np.where(gradient > 0, points <= self.low, (points >= self.high) & (gradient < 0))
        free = ~(fixed | blocked).T
        left, sizes, right = np.linalg.svd(jacobian * free[:, None, :], full_matrices=False)
        shrunk = sizes / (sizes**2 + (DAMPINGS[:, None] * damping)[:, :, None])
        inverse = free[:, :, None] * (right.mT * shrunk[:, :, None, :]) @ left.mT
        velocity = -inverse @ standard  # [damping, run, parameter, 1]
        velocity /= np.maximum(1, np.abs(velocity).max(axis=2, keepdims=True))
        # The second derivative of the residuals along the step turns it to follow the valley.
        change = self._changes(points, PROBE * velocity[..., 0].swapaxes(0, 1), base, runs)
        second = 2 / PROBE * (np.moveaxis(change, 2, 0)[..., None] / PROBE - jacobian @ velocity)
        steps = velocity - 0.5 * inverse @ np.nan_to_num(second)
        return np.hstack([np.clip(points + step[:, :, 0].T, self.low, self.high) for step in steps])
