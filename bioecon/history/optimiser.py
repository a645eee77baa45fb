"""The coordinates in which a fit searches for its parameters, and the points that it starts from.

The starts come from a Sobol scan of the whole search range.
"""

from collections.abc import Sequence

import numpy as np

from bioecon.errors import SolveError
from bioecon.history.likelihood import Data, Likelihood, Score
from bioecon.history.search import is_size, search_range
from bioecon.numerics.least_squares import LeastSquares
from bioecon.numerics.roots import bisect

STARTS = 12  # at most
ON_BOUND = 1e-4  # in a parameter's coordinate: a point this near to a bound is on it
LINEAR_UNITS = 4  # the width of a range in its coordinate, where that is not the log
PRIOR_TAIL = 1e-9  # the probability on each side that a prior's search range leaves out
PRIOR_FLOOR = 1e-3  # times the usual lower end: a prior's range stays above it, so has a log
SCAN_POINTS = 4096  # if no parameter is the stock's size
# If one is, each point of the scan is tried at many sizes, so the points are few. By the number of
# parameters:
SIZE_SCAN_POINTS = {1: 32, 2: 32, 3: 128}
MOST_SIZE_SCAN_POINTS = 256  # with more parameters than that
SIZE_HALVINGS = 30  # in the bisection for the least size that survives the catches
# The sizes that are tried, as distances in their coordinate above that least size.
SIZE_OFFSETS = np.concatenate([np.geomspace(1e-7, 0.5, 40), np.linspace(0.7, 10, 16)])


class Optimiser:
    """A likelihood as a function of bounded coordinates, one for each estimated parameter.

    Points are arrays [parameter, run]. A coordinate is the parameter's log if its range is
    positive, and otherwise the parameter in quarters of its range. `ranges` [parameter, end] holds
    the parameters' own values, and `low` and `high` [parameter, 1] their coordinates.
    """

    def __init__(self, likelihood: Likelihood, names: Sequence[str]) -> None:
        """Set each parameter's search range: that of its prior, or else the usual one."""
        self.likelihood = likelihood
        self.names = list(names)
        counts = [survey.values for survey in likelihood.surveys if survey.absolute]
        known_sizes = np.concatenate([[], *counts])
        self.ranges = np.array(
            [search_range(likelihood.replay, name, known_sizes) for name in names]
        )
        for k, name in enumerate(names):
            if prior := likelihood.priors.get(name):
                ends = prior.quantiles(np.array([PRIOR_TAIL, 1 - PRIOR_TAIL]))
                usual_low = self.ranges[k, 0]
                if usual_low > 0:
                    ends = np.maximum(ends, PRIOR_FLOOR * usual_low)
                self.ranges[k] = ends
        self._is_logged = self.ranges[:, :1] > 0
        self._units = np.ptp(self.ranges, axis=1, keepdims=True) / LINEAR_UNITS
        self.low, self.high = np.hsplit(self.encode(self.ranges), 2)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the points at which the parameters have these `values` [parameter, run]."""
        positive = np.where(self._is_logged, np.maximum(values, 1e-300), 1)
        return np.where(self._is_logged, np.log(positive), values / self._units)

    def decode(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return each parameter's values at `points`."""
        logs = np.where(self._is_logged, points, 0)
        values = np.where(self._is_logged, np.exp(logs), points * self._units)
        return dict(zip(self.names, values))

    def score(self, points: np.ndarray, data: Data | None = None) -> Score:
        """Return the nll and residuals at `points`, of `data` or else of the real surveys."""
        return self.likelihood(self.decode(points), data)

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.low, self.high)

    def on_bounds(self, points: np.ndarray) -> np.ndarray:
        """Return whether `points` are on each bound, as [low or high, parameter, run]."""
        return np.array([points <= self.low + ON_BOUND, points >= self.high - ON_BOUND])

    def least_squares(self, data: Data | None = None) -> LeastSquares:
        """Return the minimiser for the real surveys, or for `data` with a set for each run."""
        observations = data or self.likelihood.data
        varying_errors = self.likelihood.rows_set_by(self.names)

        def misfit(points: np.ndarray, runs: np.ndarray) -> Score:
            return self.score(points, observations.of(runs))

        return LeastSquares(misfit, self.low, self.high, varying_errors)

    def best_of(self, candidates: np.ndarray, data: Data) -> np.ndarray:
        """Return, for each set of `data`, the point among the `candidates` that fits it best."""
        predicted = self.likelihood.predict(self.decode(candidates))
        nll = [self.likelihood.score(predicted.of(k), data).nll for k in range(candidates.shape[1])]
        return candidates[:, np.argmin(nll, axis=0)]

    def starts(self) -> np.ndarray:
        """Return promising points from a scan of the whole range and of the problem's own values.

        Half are the best of the scan, and half are spread over the better half of the points at
        which the stock survives.
        """
        from scipy.stats import qmc  # slow to import

        model = self.likelihood.replay.model
        count = len(self.names)
        size_row = next((k for k, name in enumerate(self.names) if is_size(model, name)), None)
        if size_row is None:
            scanned = SCAN_POINTS
        else:
            scanned = SIZE_SCAN_POINTS.get(count, MOST_SIZE_SCAN_POINTS)
        shares = qmc.Sobol(count, seed=0).random(scanned).T
        points = self.low + (self.high - self.low) * shares
        # Half of the points are even in the values themselves, which favours the upper range.
        widths = np.ptp(self.ranges, axis=1, keepdims=True)
        points[:, ::2] = self.encode(self.ranges[:, :1] + widths * shares[:, ::2])
        stated = np.array([[model.parameters[name]] for name in self.names])
        points[:, 0] = self.clip(self.encode(stated))[:, 0]
        if size_row is not None:
            points = self._with_best_sizes(points, size_row)
        nll = self.score(points).nll
        if not np.isfinite(nll).any():
            raise SolveError(
                f"{model.name}: the catches wipe the stock out for every value of "
                f"{', '.join(self.names)} tried. Estimate its size too, or check the catches' "
                "units."
            )
        ranked = np.argsort(nll)[: np.isfinite(nll).sum()]
        best = ranked[: STARTS // 2]
        varied = ranked[np.linspace(0, len(ranked) // 2, STARTS // 2).astype(int)]
        return points[:, np.unique(np.concatenate([best, varied]))]

    def _with_best_sizes(self, points: np.ndarray, size_row: int) -> np.ndarray:
        """Return each point with its best stock size, looking closely above the least to survive.

        The size is the parameter in `size_row`, and that row of `points` is overwritten.
        """

        def survives(sizes: np.ndarray) -> np.ndarray:
            points[size_row] = sizes
            prediction = self.likelihood.predict(self.decode(points))
            return prediction.failed > self.likelihood.data.through

        least_sizes = bisect(survives, self.high[size_row], self.low[size_row], SIZE_HALVINGS)
        tried = len(SIZE_OFFSETS)
        scan = np.repeat(points, tried, axis=1)
        scan[size_row] = (least_sizes[:, None] + SIZE_OFFSETS).ravel()
        scan = self.clip(scan)
        best = self.score(scan).nll.reshape(-1, tried).argmin(axis=1)
        return scan[:, best + tried * np.arange(len(best))]
