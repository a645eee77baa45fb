"""Many bounded least-squares problems at once, which no library offers.

The method is Levenberg-Marquardt with geodesic acceleration, because the likelihoods of stock
histories lie along narrow curved valleys, with extinction on one side. Points are arrays
[parameter, run], of order 1. What is minimised is the negative log likelihood, or nll.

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
FAILED_DAMPING = 100  # multiplies the damping after a step that gained nothing
# A run has converged when its steps since the last real gain have this many strikes. A step that
# loses has one, as more damping may yet help. A step that changes nothing has more.
STRIKES = 8
FLAT_STRIKES = 4


@dataclass(frozen=True)
class Misfit:
    """How far a batch of points is from the data."""

    nll: np.ndarray  # [run]; infinite where a point is impossible
    residuals: np.ndarray  # [observation, run]
    errors: np.ndarray  # [observation, run], the standard deviation of each


@dataclass(frozen=True)
class LeastSquares:
    """A `misfit` that is to be minimised between the bounds `low` and `high` [parameter, 1]."""

    misfit: Callable[[np.ndarray, np.ndarray], Misfit]  # of points, in the runs so numbered
    low: np.ndarray
    high: np.ndarray
    # The numbers of the observations whose errors the parameters set.
    moving: np.ndarray = field(default_factory=lambda: np.arange(0))

    def minimise(
        self,
        points: np.ndarray,
        fixed: np.ndarray | None = None,
        least_gain: float = tolerances.ZERO,
        iterations: int = 300,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the minimum from each of the starting `points`, its nll, and whether it converged.

        Entries that are `fixed` [parameter, run] are held. A run converges when several steps in a
        row lower its nll by less than `least_gain`.
        """
        points = points.copy()
        if fixed is None:
            fixed = np.zeros(points.shape, bool)
        start = self.misfit(points, np.arange(points.shape[1]))
        nll = start.nll
        residuals = start.residuals
        errors = start.errors
        damping = np.full(len(nll), FIRST_DAMPING)
        strikes = np.zeros(len(nll), dtype=int)
        live = np.flatnonzero(np.isfinite(nll))
        for _ in range(iterations):
            if not len(live):
                break
            base = Misfit(nll[live], residuals[:, live], errors[:, live])
            trials = self._trials(points[:, live], base, live, fixed[:, live], damping[live])
            scored = self.misfit(trials, np.tile(live, len(DAMPINGS)))
            best_damping = scored.nll.reshape(len(DAMPINGS), -1).argmin(axis=0)
            best_trial = best_damping * len(live) + np.arange(len(live))
            gain = nll[live] - scored.nll[best_trial]

            improved = live[gain > 0]
            accepted = best_trial[gain > 0]
            points[:, improved] = trials[:, accepted]
            nll[improved] = scored.nll[accepted]
            residuals[:, improved] = scored.residuals[:, accepted]
            errors[:, improved] = scored.errors[:, accepted]

            factor = np.where(gain > 0, DAMPINGS[best_damping], FAILED_DAMPING)
            damping[live] = np.maximum(damping[live] * factor, LEAST_DAMPING)
            new_strikes = np.where(np.abs(gain) < least_gain, FLAT_STRIKES, 1)
            strikes[live] = np.where(gain < least_gain, strikes[live] + new_strikes, 0)
            live = live[strikes[live] < STRIKES]
        converged = np.isfinite(nll)
        converged[live] = False
        return points, nll, converged

    def jacobian(self, points: np.ndarray, base: Misfit, runs: np.ndarray) -> np.ndarray:
        """Return the Jacobian of the standardised residuals, as [run, observation, parameter].

        `base` is the misfit at the `points`. In a very narrow valley the slope along the floor
        drowns in the error of the slopes across it. There they are measured again, along and
        across, each with its own step.
        """

        def differences(moves: np.ndarray) -> np.ndarray:
            """Return central differences, or one-sided ones beside an impossible point."""
            changes = self._changes(points, np.hstack([moves, -moves]), base, runs)
            ahead, behind = np.split(changes, 2, axis=2)
            central = (ahead - behind) / 2
            one_sided = np.nan_to_num(ahead) - np.nan_to_num(behind)
            return np.where(np.isnan(central), one_sided, central)

        directions = np.tile(np.eye(len(points)), (len(runs), 1, 1))
        jacobian = differences(STEP * directions) / STEP
        if np.abs(jacobian).max() < STEEP:
            return jacobian
        jacobian = differences(SHORT_STEP * directions) / SHORT_STEP
        _, singular_values, axes = np.linalg.svd(jacobian, full_matrices=False)
        steps = STEP * STEEP / np.maximum(singular_values, STEEP)
        along_axes = differences(steps[:, :, None] * axes) / steps[:, None, :]
        return along_axes @ axes

    def _changes(
        self, points: np.ndarray, moves: np.ndarray, base: Misfit, runs: np.ndarray
    ) -> np.ndarray:
        """Return the changes in the standardised residuals for `moves` [run, move, parameter].

        They come as [run, observation, move], with NaN where a move ends at an impossible point.
        The last rows are those of the errors that the parameters set.
        """
        owners = np.repeat(np.arange(len(moves)), moves.shape[1])
        moved = self.misfit(points[:, owners] + moves.reshape(len(owners), -1).T, runs[owners])
        with np.errstate(all="ignore"):
            change = (moved.residuals - base.residuals[:, owners]) / base.errors[:, owners]
            widening = np.log(moved.errors[self.moving] / base.errors[self.moving][:, owners])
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
        """Return the points after a step with each of the `DAMPINGS`, side by side.

        With r the standardised residuals, and r'' their second derivative along the velocity,

            velocity = -(J'J + damping)^-1 J' r,
            step = velocity - (J'J + damping)^-1 J' r''/2.

        The velocity is cut to at most 1 in any parameter. A bound holds what presses on it.
        """
        jacobian = self.jacobian(points, base, runs)
        z = base.residuals / base.errors
        error_rows = (1 - z[self.moving] ** 2) / 2**0.5
        residuals = np.vstack([z, error_rows]).T[:, :, None]
        gradient = (jacobian.mT @ residuals)[:, :, 0].T
        presses_low = (gradient > 0) & (points <= self.low)
        presses_high = (gradient < 0) & (points >= self.high)
        free = ~(fixed | presses_low | presses_high).T

        left, singular, right = np.linalg.svd(jacobian * free[:, None, :], full_matrices=False)
        damped = singular / (singular**2 + (DAMPINGS[:, None] * damping)[:, :, None])
        inverse = free[:, :, None] * (right.mT * damped[:, :, None, :]) @ left.mT
        velocity = -inverse @ residuals  # [damping, run, parameter, 1]
        velocity /= np.maximum(1, np.abs(velocity).max(axis=2, keepdims=True))

        # The second derivative of the residuals along the step turns it to follow the valley.
        change = self._changes(points, PROBE * velocity[..., 0].swapaxes(0, 1), base, runs)
        secant = np.moveaxis(change, 2, 0)[..., None] / PROBE
        second = 2 / PROBE * (secant - jacobian @ velocity)
        steps = velocity - 0.5 * inverse @ np.nan_to_num(second)
        return np.hstack([np.clip(points + step[:, :, 0].T, self.low, self.high) for step in steps])
