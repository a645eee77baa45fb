"""How well a trajectory explains the surveys.

A survey I is lognormal about q N at the start of its year. With e = log(I/N):

    known error:    s^2 = log(1 + CV^2), log q = the weighted mean of e,
                    nll = sum(log s + log(2 pi)/2 + (e - log q)^2/(2 s^2))
    unknown error:  log q = mean(e), s^2 = RSS/n,  nll = n (log s + log(2 pi)/2 + 1/2)

An absolute survey has q = 1. A prior on log q counts as one more observation of it. A trajectory
that cannot supply its catches has an infinite nll.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bioecon.dynamics.replay import Replay
from bioecon.errors import InputError, located, quote
from bioecon.model.expression import parse
from bioecon.numerics.least_squares import Misfit

LEAST_ERROR = 1e-10  # keeps the nll of a perfect fit finite
HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Data:
    """The observations that each run is judged by. One column may serve every run."""

    logs: np.ndarray  # [observation, run]; a prior's observation is of log q
    through: np.ndarray  # [run], the last year that counts

    def of(self, runs: np.ndarray) -> "Data":
        return self if len(self.through) == 1 else Data(self.logs[:, runs], self.through[runs])


@dataclass(frozen=True)
class Score(Misfit):
    """Residuals are in logs, and 0 for observations that do not count."""

    log_q: np.ndarray  # [survey, run]


class Likelihood:
    def __init__(self, replay: Replay) -> None:
        self.replay, model = replay, replay.model
        self.surveys = [survey.observations for survey in model.surveys]
        if not self.surveys:
            raise InputError(
                f"{model.name}: there are no surveys. Give a file with `with_surveys()`, or name a "
                "column with `columns`."
            )
        years: list[float] = []
        logs: list[float] = []
        errors: list[float] = []
        self.rows: list[slice] = []
        for survey in model.surveys:
            seen, first = survey.observations, len(years)
            with located(f"{model.name}: survey {quote(seen.name)}"):
                spread = np.nan if survey.sd is None else self._positive(survey.sd)
                years += seen.years.tolist()
                logs += np.log(seen.values).tolist()
                errors += (
                    [spread] * len(seen.years)
                    if seen.cv is None
                    else np.sqrt(np.log1p(seen.cv**2)).tolist()
                )
                first_year, last_year = replay.years[[0, -1]]
                if seen.years[0] < first_year or seen.years[-1] > last_year:
                    raise InputError(
                        f"it covers {seen.years[0]}-{seen.years[-1]}, but the catches give the "
                        f"stock for {first_year}-{last_year} only. "
                        "Extend the catches, or use "
                        f'`columns="{seen.name}:{first_year}-{last_year}"`.'
                    )
                if np.isnan(errors[-1]) and (survey.q_prior or len(seen.years) < 3):
                    raise InputError(
                        "its error cannot be estimated. Give it CVs, or leave it out with "
                        "`columns`."
                    )
                if survey.q_prior is not None:
                    years.append(-np.inf)
                    logs.append(np.log(self._positive(survey.q_prior.median)))
                    errors.append(self._positive(survey.q_prior.sd))
            self.rows.append(slice(first, len(years)))
        self.years, self.errors = np.array(years, dtype=float), np.array(errors)
        self.observed = np.isfinite(self.years)
        self.data = Data(np.array(logs)[:, None], np.array([replay.years[-1]]))
        self._keep, self._spread = np.unique(
            (self.years[self.observed] - replay.years[0]).astype(int), return_inverse=True
        )

    def _positive(self, text: str) -> float:
        value = self.replay.model.constant(parse(text, self.replay.model.scope()))
        if value <= 0:
            raise InputError(f"{quote(text)} must be above 0.")
        return value

    def predict(self, batch: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """log N for each observation as [observation, run], and the year each run fails."""
        runs = self.replay.run(batch, self._keep)
        logs = np.zeros((len(self.years), len(runs.failed)))
        with np.errstate(all="ignore"):
            logs[self.observed] = np.log(runs.records[0])[self._spread]
        return logs, np.minimum(runs.failed, runs.undefined + 1)

    def score(self, predicted: np.ndarray, failed: np.ndarray, data: Data | None = None) -> Score:
        data = data or self.data
        counts = self.years[:, None] <= data.through
        with np.errstate(all="ignore"):
            residuals = np.where(counts, data.logs - predicted, 0.0)
            errors, log_q = np.empty_like(residuals), np.zeros((len(self.rows), residuals.shape[1]))
            for k, (survey, rows) in enumerate(zip(self.surveys, self.rows)):
                known = not np.isnan(self.errors[rows][0])
                weights = counts[rows] / (self.errors[rows, None] ** 2 if known else 1.0)
                total = np.maximum(weights.sum(axis=0), 1e-300)
                if not survey.absolute:
                    log_q[k] = (weights * residuals[rows]).sum(axis=0) / total
                    residuals[rows] -= log_q[k] * counts[rows]
                errors[rows] = (
                    self.errors[rows, None]
                    if known
                    else np.maximum(
                        np.sqrt((residuals[rows] ** 2).sum(axis=0) / total), LEAST_ERROR
                    )
                )
            nll = (counts * (np.log(errors) + HALF_LOG_2PI) + 0.5 * (residuals / errors) ** 2).sum(
                axis=0
            )
        return Score(
            np.where((failed > data.through) & np.isfinite(nll), nll, np.inf),
            residuals,
            errors,
            log_q,
        )

    def __call__(self, batch: Mapping[str, Any], data: Data | None = None) -> Score:
        return self.score(*self.predict(batch), data)

    @property
    def unknown_errors(self) -> int:
        """How many observations have an estimated error."""
        return int(np.isnan(self.errors).sum())

    def spare_observations(self, parameters: int) -> int:
        """Degrees of freedom: observations less parameters and catchabilities."""
        return len(self.years) - parameters - sum(not survey.absolute for survey in self.surveys)

    def resampled(self, fitted: Score, parameters: int, noise: np.ndarray) -> Data:
        """Synthetic data about a fit, from standard normal `noise` [observation, replicate].

        An estimated error is too small by the degrees of freedom that the fit used up.
        """
        inflation = np.sqrt(len(self.years) / self.spare_observations(parameters))
        errors = fitted.errors * np.where(np.isnan(self.errors), inflation, 1)[:, None]
        logs = self.data.logs - fitted.residuals + errors * noise
        return replace(self.data, logs=logs, through=np.repeat(self.data.through, noise.shape[1]))
