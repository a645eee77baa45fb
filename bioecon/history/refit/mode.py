"""The posterior mode of each replicate's parameters, given its own surveys and catches.

With the filter's standardised innovations z and their variances S, the mode minimises

    sum of (z^2 + log S)/2  +  the priors' penalties, as `fit` has them.

Derivatives are differences between copies of each run, which go through the filter together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bioecon.history.priors import Prior
from bioecon.history.refit.kalman import Data, Filter, Filtered, Inputs
from bioecon.model.variables import bases_in, read_key
from bioecon.numerics.scoring import Minima, Quadratic, minimise

STEP = 1e-6  # for the likelihood's slopes
SHORT_STEP = 1e-8  # the same with no process error, when its valleys can be very narrow
WIDE_STEP = 1e-3  # for the slopes of what follows from an estimate, like MSY
TIE = 0.01  # in the log density
AT_ONCE = 2048  # runs of the filter, whose records then stay in the processor's cache


@dataclass(frozen=True)
class Effort:
    scanned: int  # points spread over the priors
    climbed: int  # of the best of those and the last estimate
    least_gain: float  # in the log density
    rounds: int  # of steps


ALONE = Effort(256, 8, 1e-12, 30)  # a single fit can afford to be thorough
FIRST = Effort(16, 3, 1e-5, 10)
LATER = Effort(4, 1, 1e-5, 10)


@dataclass(frozen=True)
class Modes:
    """Points are [run, parameter], in logs wherever a prior is positive."""

    points: np.ndarray
    information: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True)
class Refit:
    filter: Filter
    priors: Mapping[str, Prior]  # of all that is estimated
    constants: dict[str, float]  # errors that are fixed
    has_fixed_errors: bool  # whether the innovations' variances are the same at every point

    def fit(self, data: Data, last: np.ndarray | None = None) -> Modes:
        """`last` are the points of the same runs' previous fit."""
        runs = data.logs.shape[2]
        effort = ALONE if runs == 1 else FIRST if last is None else LATER
        inputs = self.filter.inputs(data)
        spread = self._design[: effort.scanned]
        candidates = np.broadcast_to(spread[:, None], (len(spread), runs, len(self.priors)))
        if last is not None:
            candidates = np.vstack([np.broadcast_to(last, candidates.shape[1:])[None], candidates])
        heights = self._heights(inputs, candidates)
        best = np.argsort(heights, axis=0, kind="stable")[: effort.climbed]
        starts = candidates[best, np.arange(runs)].reshape(-1, len(self.priors))
        expand = partial(self._expand, inputs, np.tile(np.arange(runs), effort.climbed))
        low, high = self._bounds
        found = minimise(expand, starts, low, high, effort.least_gain, effort.rounds)
        return _best_of_each(found, runs)

    def at(self, data: Data, points: np.ndarray) -> tuple[dict[str, Any], Filtered]:
        """The parameters at `points` [copy, run, parameter], and the filter's run with each."""
        runs = np.tile(np.arange(points.shape[1]), len(points))
        batch = self.decode(points.reshape(len(runs), -1))
        return batch, self.filter.run(batch | self.constants, self.filter.inputs(data), runs)

    def around(self, data: Data, modes: Modes) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Parameters and states at the mode, and a `WIDE_STEP` from it in each direction.

        The directions are the parameters, and then the stock alone. Each array holds those copies
        one after another. The directions' covariance [run, i, j] is Laplace's approximation.
        """
        runs, count = modes.points.shape
        moves = WIDE_STEP * np.eye(count + 2, count, -1)
        batch, filtered = self.at(data, modes.points + moves[:, None])
        counted = bases_in(self.filter.model.equations.abundance)
        for name, values in filtered.states.items():
            batch[name] = values.copy()
            batch[name][-runs:] *= np.exp(WIDE_STEP * (read_key(name)[0] in counted))
        low, high = self._bounds
        known = np.where(modes.converged[:, None, None], modes.information, 0.0)
        covariance = np.zeros((runs, count + 1, count + 1))
        covariance[:, :-1, :-1] = np.linalg.inv(
            known + np.diag(12 / (high - low) ** 2 * self._flat)
        )
        covariance[:, -1, -1] = filtered.variance[:runs]
        return batch, covariance

    def decode(self, points: np.ndarray) -> dict[str, Any]:
        return {
            name: np.exp(column) if is_logged else column * width
            for name, column, (is_logged, width) in zip(self.priors, points.T, self._scales)
        }

    @property
    def _step(self) -> float:
        return STEP if self.filter.has_process_error else SHORT_STEP

    @cached_property
    def _scales(self) -> list[tuple[bool, float]]:
        """Whether each parameter is logged, and its unit if it is not."""
        return [
            (prior.support[0] >= 0, float(np.ptp(prior.quantiles(np.array([0.25, 0.75])))))
            for prior in self.priors.values()
        ]

    @cached_property
    def _flat(self) -> np.ndarray:
        """A flat prior's width stands in for its curvature. Others only keep a matrix regular."""
        return np.array([1.0 if prior.is_flat else 1e-6 for prior in self.priors.values()])

    def _quantiles(self, shares: np.ndarray) -> np.ndarray:
        """The points at which the priors reach `shares` [point, parameter]."""
        columns = []
        for prior, own, (is_logged, width) in zip(self.priors.values(), shares.T, self._scales):
            values = prior.quantiles(own)
            columns.append(np.log(np.maximum(values, 1e-300)) if is_logged else values / width)
        return np.column_stack(columns)

    @cached_property
    def _bounds(self) -> Sequence[np.ndarray]:
        return [*self._quantiles(np.tile([[1e-9], [1 - 1e-9]], len(self.priors)))]

    @cached_property
    def _design(self) -> np.ndarray:
        from scipy.stats import qmc  # slow to import

        # The first of Sobol's points is a corner, and the second the priors' medians.
        shares = qmc.Sobol(len(self.priors), scramble=False).random(2 * ALONE.scanned)[1:]
        return self._quantiles(shares)

    def _penalties(self, batch: Mapping[str, np.ndarray], size: int) -> np.ndarray:
        """The priors as residuals [parameter, run]."""
        return np.array(
            [
                np.zeros(size) if prior.is_flat else prior.residual(batch[name])
                for name, prior in self.priors.items()
            ]
        )

    def _filtered(
        self, inputs: Inputs, points: np.ndarray, runs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Innovations, their variances and penalties at `points` [copy, run, parameter].

        Each comes as [row, copy, run].
        """
        batch = self.decode(points.reshape(-1, points.shape[2]))
        every = np.tile(runs, len(points))
        found = self.filter.run(batch | self.constants, inputs, every)
        z, variances, penalties = (
            rows.reshape(len(rows), *points.shape[:2])
            for rows in (found.innovations, found.variances, self._penalties(batch, len(every)))
        )
        return z, variances, penalties

    def _height(self, z: np.ndarray, variances: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        squares = np.einsum("i...,i...", z, z) + np.einsum("i...,i...", penalties, penalties)
        return (squares if self.has_fixed_errors else squares + np.log(variances).sum(axis=0)) / 2

    @np.errstate(all="ignore")
    def _heights(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        """Minus the log posterior at `points` [copy, run, parameter], as [copy, run]."""
        parts = [
            self._height(*self._filtered(inputs, points[:, runs], runs))
            for runs in _parts(*points.shape[:2])
        ]
        return np.nan_to_num(np.hstack(parts), nan=np.inf)

    @np.errstate(all="ignore")
    def _expand(
        self, inputs: Inputs, owners: np.ndarray, points: np.ndarray, which: np.ndarray
    ) -> Quadratic:
        """At the `points` of the starts so numbered. `owners` are the starts' runs."""
        count = points.shape[1]
        copies = points + self._step * np.eye(count + 1, count, -1)[:, None]
        parts = [
            self._quadratic(*self._filtered(inputs, copies[:, part], owners[which[part]]))
            for part in _parts(*copies.shape[:2])
        ]
        return Quadratic(*map(np.concatenate, zip(*parts)))

    def _quadratic(self, z: np.ndarray, variances: np.ndarray, penalties: np.ndarray) -> Quadratic:
        """From copies at a point, and a step along each parameter.

        For an innovation v, Fisher's information is dv dv'/S + (d log S)(d log S)'/2.
        """
        slopes = (z[:, 1:] - z[:, :1]) / self._step
        pulls = (penalties[:, 1:] - penalties[:, :1]) / self._step
        gradient = _product(slopes, z[:, :1]) + _product(pulls, penalties[:, :1])
        information = _product(pulls, pulls)
        if not self.has_fixed_errors:
            widening = (variances[:, 1:] / variances[:, :1] - 1) / self._step
            gradient += widening.sum(axis=0).T[:, :, None] / 2
            information += _product(widening, widening) / 2
            slopes += z[:, :1] * widening / 2
        information += _product(slopes, slopes)
        height = self._height(z[:, 0], variances[:, 0], penalties[:, 0])
        return Quadratic(height, gradient[:, :, 0], information)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of arrays [row, column, run], summed over the rows, as [run, left column, right column]."""
    return np.einsum("oir,ojr->ijr", left, right).transpose(2, 0, 1)


def _parts(copies: int, runs: int) -> list[np.ndarray]:
    size = max(AT_ONCE // copies // 8 * 8, 8)
    return np.split(np.arange(runs), np.arange(size, runs, size))


def _best_of_each(found: Minima, runs: int) -> Modes:
    """Of the minima from each run's starts, the lowest. One that converged wins a near tie."""
    heights = np.nan_to_num(found.quadratic.value, nan=np.inf) + TIE * ~found.converged
    heights = heights.reshape(-1, runs)
    best = heights.argmin(axis=0) * runs + np.arange(runs)
    return Modes(found.points[best], found.quadratic.information[best], found.converged[best])
