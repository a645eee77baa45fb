"""Maximum likelihood for many starts, or many data sets, at once.

Levenberg-Marquardt in the logarithms of the parameters, with geodesic acceleration: these
likelihoods lie along narrow curved valleys, with extinction on one side. It is written here
because no library advances a thousand bounded fits together.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from bioecon.errors import SolveError
from bioecon.history.likelihood import Data, Likelihood, Score
from bioecon.history.search import is_size, search_range

STEP, STEEP, PROBE = 1e-9, 1e3, 0.01
DAMPINGS = np.array([0.2, 1.0, 5.0])  # each step tries these multiples of the last damping
STARTS = 12


class Optimiser:
    """Points are arrays [parameter, run], in logs wherever a parameter's range is positive."""

    def __init__(self, likelihood: Likelihood, names: Sequence[str]) -> None:
        self.likelihood, self.names = likelihood, list(names)
        absolute = [survey.values for survey in likelihood.surveys if survey.absolute]
        self.ranges = np.array(
            [
                search_range(likelihood.replay, name, np.concatenate([[], *absolute]))
                for name in names
            ]
        )
        self.logged = self.ranges[:, :1] > 0
        self._spans = np.ptp(self.ranges, axis=1, keepdims=True) / 4
        self.low, self.high = np.hsplit(self.encode(self.ranges), 2)

    def encode(self, values: np.ndarray) -> np.ndarray:
        return np.where(
            self.logged,
            np.log(np.where(self.logged, np.maximum(values, 1e-300), 1)),
            values / self._spans,
        )

    def decode(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(
            zip(
                self.names,
                np.where(
                    self.logged, np.exp(np.where(self.logged, points, 0)), points * self._spans
                ),
            )
        )

    def score(self, points: np.ndarray, data: Data | None = None) -> Score:
        return self.likelihood(self.decode(points), data)

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.low, self.high)

    def _changes(
        self, points: np.ndarray, moves: np.ndarray, base: Score, data: Data
    ) -> np.ndarray:
        """In the standardised residuals, for `moves` [run, move, parameter].

        They come as [run, observation, move], with NaN where a move ends in extinction.
        """
        run = np.repeat(np.arange(len(moves)), moves.shape[1])
        moved = self.score(points[:, run] + moves.reshape(len(run), -1).T, data.of(run))
        with np.errstate(all="ignore"):
            change = np.where(
                np.isfinite(moved.nll),
                (moved.residuals - base.residuals[:, run]) / base.errors[:, run],
                np.nan,
            )
        return change.reshape(-1, *moves.shape[:2]).swapaxes(0, 1)

    def _differences(
        self, points: np.ndarray, moves: np.ndarray, base: Score, data: Data
    ) -> np.ndarray:
        """Central differences, or one-sided ones beside extinction."""
        ahead, behind = np.split(
            self._changes(points, np.hstack([moves, -moves]), base, data), 2, axis=2
        )
        central = (ahead - behind) / 2
        return np.where(np.isnan(central), np.nan_to_num(ahead) - np.nan_to_num(behind), central)

    def slopes(self, points: np.ndarray, base: Score, data: Data) -> np.ndarray:
        """Of the standardised residuals, as [run, observation, parameter].

        In a very narrow valley the slope along the floor drowns in the error of the slopes across
        it. There they are measured again, along and across, each with its own step.
        """
        axes = np.tile(np.eye(len(points)), (points.shape[1], 1, 1))
        slopes = self._differences(points, STEP * axes, base, data) / STEP
        if np.abs(slopes).max() < STEEP:
            return slopes
        _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
        steps = 1e-3 / np.maximum(sizes, 1e3)
        return (
            self._differences(points, steps[:, :, None] * axes, base, data)
            / steps[:, None, :]
            @ axes
        )

    def minimise(
        self,
        points: np.ndarray,
        data: Data | None = None,
        fixed: np.ndarray | None = None,
        tolerance: float = 1e-9,
        iterations: int = 300,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each start's minimum, its nll, and whether it converged. `fixed` entries are held."""
        data, points = data or self.likelihood.data, points.copy()
        fixed = np.zeros(points.shape, dtype=bool) if fixed is None else fixed
        best = self.score(points, data)
        nll, residuals, errors = best.nll, best.residuals, best.errors
        damping, calm = np.full(len(nll), 1e-2), np.zeros(len(nll), dtype=int)
        live = np.flatnonzero(np.isfinite(nll))
        for _ in range(iterations):
            if not len(live):
                break
            here, own = points[:, live], data.of(live)
            base = Score(nll[live], residuals[:, live], errors[:, live], best.log_q)
            trials = self._trials(here, base, own, fixed[:, live], damping[live])
            scored = self.score(
                np.hstack(trials), own.of(np.tile(np.arange(len(live)), len(trials)))
            )
            choice = scored.nll.reshape(len(trials), -1).argmin(axis=0)
            pick = choice * len(live) + np.arange(len(live))
            gain = nll[live] - scored.nll[pick]
            better, won = gain > 0, live[gain > 0]
            points[:, won], nll[won] = np.hstack(trials)[:, pick[better]], scored.nll[pick[better]]
            residuals[:, won], errors[:, won] = (
                scored.residuals[:, pick[better]],
                scored.errors[:, pick[better]],
            )
            damping[live] = np.maximum(
                damping[live] * np.where(better, DAMPINGS[choice], 100), 1e-9
            )
            calm[live] = np.where(
                gain < tolerance, calm[live] + 1 + 3 * (np.abs(gain) < tolerance), 0
            )
            live = live[calm[live] < 8]
        converged = np.isfinite(nll)
        converged[live] = False
        return points, nll, converged

    def _trials(
        self, points: np.ndarray, base: Score, data: Data, fixed: np.ndarray, damping: np.ndarray
    ) -> list[np.ndarray]:
        slopes, standard = (
            self.slopes(points, base, data),
            (base.residuals / base.errors).T[:, :, None],
        )
        gradient = (slopes.mT @ standard)[:, :, 0].T
        held = (
            fixed
            | ((points <= self.low) & (gradient > 0))
            | ((points >= self.high) & (gradient < 0))
        )
        left, sizes, right = np.linalg.svd(slopes * ~held.T[:, None, :], full_matrices=False)
        shrunk = sizes / (sizes**2 + (DAMPINGS[:, None] * damping)[:, :, None])
        inverse = ~held.T[:, :, None] * (right.mT * shrunk[:, :, None, :]) @ left.mT
        velocity = -inverse @ standard  # [damping, run, parameter, 1]
        velocity /= np.maximum(1, np.abs(velocity).max(axis=2, keepdims=True))
        # The second derivative of the residuals along the step bends it to follow the valley.
        change = self._changes(points, PROBE * velocity[..., 0].swapaxes(0, 1), base, data)
        bend = 2 / PROBE * (np.moveaxis(change, 2, 0)[..., None] / PROBE - slopes @ velocity)
        steps = velocity - 0.5 * inverse @ np.nan_to_num(bend)
        return [self.clip(points + step[:, :, 0].T) for step in steps]

    def best_of(self, candidates: np.ndarray, data: Data) -> np.ndarray:
        """For each data set, the candidate that fits it best."""
        predicted, failed = self.likelihood.predict(self.decode(candidates))
        nll = [
            self.likelihood.score(predicted[:, [k]], failed[[k]], data).nll
            for k in range(len(failed))
        ]
        return candidates[:, np.argmin(nll, axis=0)]

    def starts(self) -> np.ndarray:
        """Promising points from a scan of the whole range, and from the problem's own values."""
        model, count = self.likelihood.replay.model, len(self.names)
        size = next((k for k, name in enumerate(self.names) if is_size(model, name)), None)
        unit = (
            qmc.Sobol(count, seed=0)
            .random(4096 if size is None else 32 * min(8, 2 ** max(0, 2 * count - 4)))
            .T
        )
        points = self.low + (self.high - self.low) * unit
        # Half of the points are even in the values themselves, which favours the upper range.
        points[:, ::2] = self.encode(
            self.ranges[:, :1] + np.ptp(self.ranges, axis=1, keepdims=True) * unit[:, ::2]
        )
        points[:, 0] = self.clip(
            self.encode(np.array([[model.parameters[name]] for name in self.names]))
        )[:, 0]
        if size is not None:
            points = self._along_size(points, size)
        nll = self.score(points).nll
        if not np.isfinite(nll).any():
            raise SolveError(
                f"{model.name}: the catches wipe the stock out for every value of "
                f"{', '.join(self.names)} tried. Estimate its size too, or check the catches' "
                "units."
            )
        order = np.argsort(nll)[: np.isfinite(nll).sum()]
        spread = order[np.linspace(0, len(order) // 2, STARTS // 2).astype(int)]
        return points[:, np.unique(np.concatenate([order[: STARTS // 2], spread]))]

    def _along_size(self, points: np.ndarray, size: int) -> np.ndarray:
        """Give each point its best stock size, looking closely above the least that survives."""
        dead, alive = (
            np.full(points.shape[1], self.low[size]),
            np.full(points.shape[1], self.high[size]),
        )
        for _ in range(30):
            points[size] = (dead + alive) / 2
            survives = (
                self.likelihood.predict(self.decode(points))[1] > self.likelihood.data.through
            )
            dead, alive = (
                np.where(survives, dead, points[size]),
                np.where(survives, points[size], alive),
            )
        offsets = np.concatenate([np.geomspace(1e-7, 0.5, 40), np.linspace(0.7, 10, 16)])
        scan = np.repeat(points, len(offsets), axis=1)
        scan[size] = (alive[:, None] + offsets).ravel()
        scan = self.clip(scan)
        best = self.score(scan).nll.reshape(-1, len(offsets)).argmin(axis=1)
        return scan[:, best + len(offsets) * np.arange(len(best))]
