"""The posterior mode of each replicate's parameters, given its own surveys and catches.

With the filter's standardised innovations z and their variances S, the mode minimises the cost

    sum of (z^2 + log S)/2  +  the priors' penalties, as `fit` has them.

Derivatives are differences between copies of each run, which go through the filter together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bioecon.compile.kernel import LANES
from bioecon.history.priors import Prior
from bioecon.history.refit.kalman import Data, Filter, Filtered, Inputs
from bioecon.model.variables import bases_in, read_key
from bioecon.numerics.scoring import Minima, Quadratic, minimise

STEP = 1e-6  # for the likelihood's slopes
SHORT_STEP = 1e-8  # the same with no process error, when its valleys can be very narrow
WIDE_STEP = 1e-3  # for the slopes of what follows from an estimate, like MSY
TIE = 0.01  # in the log density: a start that converged wins if it is worse by less than this
TAIL = 1e-9  # the share of each prior that lies beyond each bound of the search
RIDGE = 1e-6  # times a flat prior's precision, which is enough to keep a matrix regular
AT_ONCE = 2048  # runs of the filter, whose records then stay in the processor's cache


@dataclass(frozen=True)
class Effort:
    """How widely a fit looks for starts, and how far it follows them."""

    scanned: int  # points spread over the priors
    climbed: int  # starts, which are the best among those points and the last estimate
    least_gain: float  # in the log density
    rounds: int  # of steps


ALONE = Effort(256, 8, 1e-12, 30)  # a single fit can afford to be thorough
FIRST = Effort(16, 3, 1e-5, 10)  # for the first fit of many runs
LATER = Effort(4, 1, 1e-5, 10)  # for one that has their last estimates as a warm start


@dataclass(frozen=True)
class Modes:
    """Each run's posterior mode, in the coordinates that `Refit.decode` reads."""

    points: np.ndarray  # [run, parameter]
    information: np.ndarray  # [run, parameter, parameter]
    converged: np.ndarray  # [run]


@dataclass(frozen=True)
class Refit:
    """A filter with the priors of its parameters, which is fitted to many runs' data at once."""

    filter: Filter
    priors: Mapping[str, Prior]  # of all that is estimated
    constants: dict[str, float]  # errors that are fixed
    has_fixed_errors: bool  # whether the innovations' variances are the same at every point

    def fit(self, data: Data, last: np.ndarray | None = None) -> Modes:
        """Return each run's mode, by Fisher's scoring from the best of some candidates.

        Those are points spread over the priors, and the `last` points of the same runs, if any.
        """
        runs = data.logs.shape[2]
        if runs == 1:
            effort = ALONE
        elif last is None:
            effort = FIRST
        else:
            effort = LATER
        inputs = self.filter.inputs(data)
        spread = self._sobol_points[: effort.scanned]
        candidates = np.broadcast_to(spread[:, None], (len(spread), runs, len(self.priors)))
        if last is not None:
            warm_starts = np.broadcast_to(last, candidates.shape[1:])
            candidates = np.vstack([warm_starts[None], candidates])
        costs = self._costs_at(inputs, candidates)
        best = np.argsort(costs, axis=0, kind="stable")[: effort.climbed]
        starts = candidates[best, np.arange(runs)].reshape(-1, len(self.priors))
        owners = np.tile(np.arange(runs), effort.climbed)
        expand = partial(self._quadratic_at, inputs, owners)
        low, high = self._bounds
        minima = minimise(expand, starts, low, high, effort.least_gain, effort.rounds)
        return _best_of_each(minima, runs)

    def at(self, data: Data, points: np.ndarray) -> tuple[dict[str, Any], Filtered]:
        """Return the parameters at `points` [copy, run, parameter], and the filter's run with each.

        Each array holds the copies one after another.
        """
        runs = np.tile(np.arange(points.shape[1]), len(points))
        batch = self.decode(points.reshape(len(runs), -1))
        return batch, self.filter.run(batch | self.constants, self.filter.inputs(data), runs)

    def around(self, data: Data, modes: Modes) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the parameters and states at and around the modes, and their covariance.

        Each array holds the modes, and then a copy a `WIDE_STEP` away in each direction. The
        directions are the parameters, and then the log of the stock alone. Their covariance
        [run, i, j] is Laplace's approximation for the parameters, and the filter's for the stock.
        """
        runs, count = modes.points.shape
        moves = WIDE_STEP * np.eye(count + 2, count, -1)  # the first and last rows are zero
        batch, filtered = self.at(data, modes.points + moves[:, None])
        counted = bases_in(self.filter.model.equations.abundance)
        for name, values in filtered.states.items():
            batch[name] = values.copy()
            if read_key(name)[0] in counted:
                batch[name][-runs:] *= np.exp(WIDE_STEP)
        information = np.where(modes.converged[:, None, None], modes.information, 0.0)
        covariance = np.zeros((runs, count + 1, count + 1))
        covariance[:, :-1, :-1] = np.linalg.inv(information + np.diag(self._added_precisions))
        covariance[:, -1, -1] = filtered.variance[:runs]
        return batch, covariance

    def decode(self, points: np.ndarray) -> dict[str, Any]:
        """Return each parameter's values at `points` [run, parameter].

        A coordinate is the log of a parameter whose prior is positive. Any other parameter is in
        units of its prior's interquartile range.
        """
        return {
            name: np.exp(column) if is_logged else column * unit
            for name, column, (is_logged, unit) in zip(self.priors, points.T, self._scales)
        }

    @property
    def _step(self) -> float:
        return STEP if self.filter.has_process_error else SHORT_STEP

    @cached_property
    def _scales(self) -> list[tuple[bool, float]]:
        """For each parameter, whether it is logged, and its unit if it is not."""
        return [
            (prior.support[0] >= 0, float(np.ptp(prior.quantiles(np.array([0.25, 0.75])))))
            for prior in self.priors.values()
        ]

    @cached_property
    def _added_precisions(self) -> np.ndarray:
        """What each parameter's prior adds to the information, beyond its penalty's curvature.

        A flat prior has no curvature, so the precision 12/width^2 of a uniform stands in for that.
        """
        low, high = self._bounds
        weights = np.array([1.0 if prior.is_flat else RIDGE for prior in self.priors.values()])
        return 12 / (high - low) ** 2 * weights

    def _quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Return the points at which the priors reach `shares` [point, parameter]."""
        columns = []
        for prior, column, (is_logged, unit) in zip(self.priors.values(), shares.T, self._scales):
            values = prior.quantiles(column)
            # A quantile that rounds to 0 would have no log.
            columns.append(np.log(np.maximum(values, 1e-300)) if is_logged else values / unit)
        return np.column_stack(columns)

    @cached_property
    def _bounds(self) -> Sequence[np.ndarray]:
        """The lowest and the highest point of the search."""
        return list(self._quantiles(np.tile([[TAIL], [1 - TAIL]], len(self.priors))))

    @cached_property
    def _sobol_points(self) -> np.ndarray:
        """Points [point, parameter] that are spread evenly over the priors, the medians first."""
        from scipy.stats import qmc  # slow to import

        # The first of Sobol's points is a corner, and the second the priors' medians.
        shares = qmc.Sobol(len(self.priors), scramble=False).random(2 * ALONE.scanned)[1:]
        return self._quantiles(shares)

    def _penalties(self, batch: Mapping[str, np.ndarray], size: int) -> np.ndarray:
        """Return the priors as residuals [parameter, run], half of whose squares are costs."""
        return np.array(
            [
                np.zeros(size) if prior.is_flat else prior.residual(batch[name])
                for name, prior in self.priors.items()
            ]
        )

    def _residuals(
        self, inputs: Inputs, points: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the innovations, their variances and the penalties, each as [row, copy, run].

        They are at `points` [copy, run, parameter], on the data of the `runs` so numbered.
        """
        batch = self.decode(points.reshape(-1, points.shape[2]))
        owners = np.tile(runs, len(points))
        filtered = self.filter.run(batch | self.constants, inputs, owners)
        penalties = self._penalties(batch, len(owners))

        def by_copy(rows: np.ndarray) -> np.ndarray:
            return rows.reshape(len(rows), *points.shape[:2])

        return by_copy(filtered.innovations), by_copy(filtered.variances), by_copy(penalties)

    def _cost(self, z: np.ndarray, variances: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        """Return minus the log posterior, but for a constant, by summing over the first axis."""
        squares = np.einsum("i...,i...", z, z) + np.einsum("i...,i...", penalties, penalties)
        if self.has_fixed_errors:
            return squares / 2
        return (squares + np.log(variances).sum(axis=0)) / 2

    @np.errstate(all="ignore")
    def _costs_at(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        """Return the cost at `points` [copy, run, parameter], as [copy, run]."""
        costs = [
            self._cost(*self._residuals(inputs, points[:, runs], runs))
            for runs in _chunks(*points.shape[:2])
        ]
        return np.nan_to_num(np.hstack(costs), nan=np.inf)

    @np.errstate(all="ignore")
    def _quadratic_at(
        self, inputs: Inputs, owners: np.ndarray, points: np.ndarray, which: np.ndarray
    ) -> Quadratic:
        """Return the cost's quadratic at the `points` reached from the starts numbered `which`.

        `owners` gives the run of each start.
        """
        count = points.shape[1]
        copies = points + self._step * np.eye(count + 1, count, -1)[:, None]
        quadratics = [
            self._quadratic(*self._residuals(inputs, copies[:, chunk], owners[which[chunk]]))
            for chunk in _chunks(*copies.shape[:2])
        ]
        return Quadratic(*(np.concatenate(field) for field in zip(*quadratics)))

    def _quadratic(self, z: np.ndarray, variances: np.ndarray, penalties: np.ndarray) -> Quadratic:
        """Return the cost's quadratic, from copies at a point and a step along each parameter.

        For an innovation v, Fisher's information is dv dv'/S + (d log S)(d log S)'/2.
        """
        slopes = (z[:, 1:] - z[:, :1]) / self._step
        penalty_slopes = (penalties[:, 1:] - penalties[:, :1]) / self._step
        gradient = _product(slopes, z[:, :1]) + _product(penalty_slopes, penalties[:, :1])
        information = _product(penalty_slopes, penalty_slopes)
        if not self.has_fixed_errors:
            log_variance_slopes = (variances[:, 1:] / variances[:, :1] - 1) / self._step
            gradient += log_variance_slopes.sum(axis=0).T[:, :, None] / 2
            information += _product(log_variance_slopes, log_variance_slopes) / 2
            slopes += z[:, :1] * log_variance_slopes / 2  # from dz to dv/sqrt(S)
        information += _product(slopes, slopes)
        cost = self._cost(z[:, 0], variances[:, 0], penalties[:, 0])
        return Quadratic(cost, gradient[:, :, 0], information)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left' right for each run, as [run, i, j], from arrays [row, column, run]."""
    return np.einsum("oir,ojr->ijr", left, right).transpose(2, 0, 1)


def _chunks(copies: int, runs: int) -> list[np.ndarray]:
    """Split the runs' numbers into chunks of whole vectors, with about AT_ONCE copies in each."""
    size = max(AT_ONCE // copies // LANES * LANES, LANES)
    return np.split(np.arange(runs), np.arange(size, runs, size))


def _best_of_each(minima: Minima, runs: int) -> Modes:
    """Return the lowest minimum from each run's starts. One that converged wins a near tie."""
    handicaps = np.where(minima.converged, 0.0, TIE)
    costs = np.nan_to_num(minima.quadratic.value, nan=np.inf) + handicaps
    best = costs.reshape(-1, runs).argmin(axis=0) * runs + np.arange(runs)
    return Modes(minima.points[best], minima.quadratic.information[best], minima.converged[best])
