"""The space of the estimated parameters, and promising points in it to start a fit from."""

from collections.abc import Sequence

import numpy as np

from bioecon.errors import SolveError
from bioecon.history.likelihood import Data, Likelihood, Score
from bioecon.history.search import is_size, search_range
from bioecon.numerics.least_squares import LeastSquares
from bioecon.numerics.roots import bisect

STARTS = 12
ON_BOUND = 1e-4  # in the log of a parameter


class Optimiser:
    """Points are arrays [parameter, run], in logs wherever a parameter's range is positive."""

    def __init__(self, likelihood: Likelihood, names: Sequence[str]) -> None:
        self.likelihood = likelihood
        self.names = list(names)
        absolute = [survey.values for survey in likelihood.surveys if survey.absolute]
        self.ranges = np.array(
            [
                search_range(likelihood.replay, name, np.concatenate([[], *absolute]))
                for name in names
            ]
        )
        for own, name in zip(self.ranges, names):
            if prior := likelihood.priors.get(name):
                ends = prior.quantiles(np.array([1e-9, 1 - 1e-9]))
                own[:] = np.maximum(ends, 1e-3 * own[0]) if own[0] > 0 else ends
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

    def on_bounds(self, points: np.ndarray) -> np.ndarray:
        """As [low or high, parameter, run]."""
        return np.array([points <= self.low + ON_BOUND, points >= self.high - ON_BOUND])

    def least_squares(self, data: Data | None = None) -> LeastSquares:
        """For the surveys, or for `data` with a set for each run."""
        own = data or self.likelihood.data
        moving = self.likelihood.rows_set_by(self.names)
        return LeastSquares(
            lambda at, runs: self.score(at, own.of(runs)), self.low, self.high, moving
        )

    def best_of(self, candidates: np.ndarray, data: Data) -> np.ndarray:
        """For each data set, the candidate that fits it best."""
        predicted = self.likelihood.predict(self.decode(candidates))
        nll = [self.likelihood.score(predicted.of(k), data).nll for k in range(candidates.shape[1])]
        return candidates[:, np.argmin(nll, axis=0)]

    def starts(self) -> np.ndarray:
        """Promising points from a scan of the whole range, and from the problem's own values."""
        from scipy.stats import qmc  # slow to import

        model = self.likelihood.replay.model
        count = len(self.names)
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

        def survives(sizes: np.ndarray) -> np.ndarray:
            points[size] = sizes
            return (
                self.likelihood.predict(self.decode(points)).failed > self.likelihood.data.through
            )

        alive = bisect(survives, self.high[size], self.low[size], 30)
        offsets = np.concatenate([np.geomspace(1e-7, 0.5, 40), np.linspace(0.7, 10, 16)])
        scan = np.repeat(points, len(offsets), axis=1)
        scan[size] = (alive[:, None] + offsets).ravel()
        scan = self.clip(scan)
        best = self.score(scan).nll.reshape(-1, len(offsets)).argmin(axis=1)
        return scan[:, best + len(offsets) * np.arange(len(best))]
