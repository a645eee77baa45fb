"""How well a trajectory explains the surveys.

A survey I is lognormal about q N at its own time of year. With e = log(I/N):

    known error:    s^2 = log(1 + CV^2), log q = the weighted mean of e,
                    nll = sum(log s + log(2 pi)/2 + (e - log q)^2/(2 s^2))
    unknown error:  log q = mean(e), s^2 = RSS/n,  nll = n (log s + log(2 pi)/2 + 1/2)

A survey's `sd` gives s instead, and may use estimated parameters. An absolute survey has q = 1.
A prior, on log q or a parameter, counts as one more observation. A trajectory that cannot supply
its catches has an infinite nll.
"""

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bioecon.compile.tape import evaluate
from bioecon.dynamics.replay import Replay
from bioecon.errors import InputError, located, quote
from bioecon.history.priors import Prior
from bioecon.history.timing import Sightings, timing_in
from bioecon.model.expression import parse
from bioecon.model.model import Model
from bioecon.model.surveys import Survey
from bioecon.model.variables import internal, names_in
from bioecon.numerics.least_squares import Misfit

LEAST_ERROR = 1e-10  # keeps the nll of a perfect fit finite
_CV = internal("cv")
HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Data:
    """The observations that each run is judged by. One column may serve every run."""

    logs: np.ndarray  # [observation, run]; 0 for a prior, whose median is predicted
    through: np.ndarray  # [run], the last year that counts

    def of(self, runs: np.ndarray) -> "Data":
        return self if len(self.through) == 1 else Data(self.logs[:, runs], self.through[runs])


@dataclass(frozen=True)
class Score(Misfit):
    """Residuals are in logs, and 0 for observations that do not count."""

    log_q: np.ndarray  # [survey, run]


class Prediction(NamedTuple):
    logs: np.ndarray  # [observation, run], of N
    failed: np.ndarray  # [run], the year in which each fails
    errors: np.ndarray  # [observation, run], as stated; one column may serve every run

    def of(self, run: int) -> "Prediction":
        own = min(run, self.errors.shape[1] - 1)
        return Prediction(self.logs[:, [run]], self.failed[[run]], self.errors[:, [own]])


@dataclass(frozen=True)
class _Formula:
    """A survey's `sd`, or the `median` or `sd` of its prior, in the parameters."""

    what: str
    rows: slice
    expression: sp.Expr
    cv: np.ndarray | None

    def at(self, values: Mapping[str, Any]) -> np.ndarray:
        return evaluate(self.expression, ChainMap({_CV.name: self.cv}, values))  # type: ignore[arg-type]


def check_years(replay: Replay, survey: Survey) -> None:
    seen = survey.observations
    (first, last) = replay.years[[0, -1]]
    if seen.years[0] < first or seen.years[-1] > last:
        zero = ', `missing="zero"` if nothing was caught after them' * int(seen.years[-1] > last)
        raise InputError(
            f"it covers {seen.years[0]}-{seen.years[-1]}, but the catches give the stock for "
            f"{first}-{last} only. Extend the catches, or use "
            f'`columns="{seen.name}:{first}-{last}"`{zero.replace(",", ", or", 1)}.'
        )


def read_formula(model: Model, text: str, has_errors: bool, cv: sp.Symbol) -> sp.Expr:
    """In the parameters, and the `cv` of a survey that has errors."""
    constants = model.equations.names.constants
    if not has_errors and re.search(r"\bcv\b", text) and "cv" not in constants:
        raise InputError(f"{quote(text)} uses cv, but the table has no column of errors. Add one.")
    expression = parse(text, model.scope({"cv": cv}))
    model.equations.names.restrict(expression, {*constants, cv.name})
    return expression


class Likelihood:
    def __init__(self, replay: Replay, priors: Mapping[str, Prior] | None = None) -> None:
        self.replay = replay
        self.priors = priors or {}
        model = replay.model
        self.surveys = [survey.observations for survey in model.surveys]
        if not self.surveys:
            raise InputError(
                f"{model.name}: there are no surveys. Give a file with `with_surveys()`, or name a "
                "column with `columns`."
            )
        years: list[float] = []
        self.rows: list[slice] = []
        self._formulas: list[_Formula] = []
        for survey in model.surveys:
            first = len(years)
            count = len(survey.observations.years)
            with located(f"{model.name}: survey {quote(survey.observations.name)}"):
                self._check(survey)
                years += [*survey.observations.years, *[-np.inf] * bool(survey.q_prior)]
                self.rows.append(slice(first, len(years)))
                if survey.sd is not None:
                    self._add("sd", slice(first, first + count), survey.sd, survey.observations.cv)
                for what, text in survey.q_prior or ():
                    self._add(what, slice(len(years) - 1, len(years)), text)
        self._penalised = {n: p for n, p in self.priors.items() if not p.is_flat}
        self._penalties = slice(len(years), None)
        years += [-np.inf] * len(self._penalised)
        self.years = np.array(years, dtype=float)
        self.observed = np.isfinite(self.years)
        logs = np.zeros(len(years))
        self._stated = np.full(len(years), np.nan)
        logs[self.observed] = np.log(np.concatenate([seen.values for seen in self.surveys]))
        self._stated[self.observed] = np.concatenate(
            [
                np.full(len(seen.years), np.nan)
                if seen.cv is None
                else np.sqrt(np.log1p(seen.cv**2))
                for seen in self.surveys
            ]
        )
        self._stated[self._penalties] = 1
        self.errors = self._with_formulas({})[1][:, 0]  # NaN where they are estimated
        self.data = Data(logs[:, None], np.array([replay.years[-1]]))
        self.timing = [timing_in(replay, seen) for seen in self.surveys]
        self._sightings = Sightings(replay, self.years[self.observed], np.concatenate(self.timing))

    def _check(self, survey: Survey) -> None:
        seen = survey.observations
        check_years(self.replay, survey)
        if survey.sd is None and seen.cv is None and (survey.q_prior or len(seen.years) < 3):
            raise InputError(
                "its error cannot be estimated. Give it CVs, or leave it out with `columns`."
            )

    def _add(self, what: str, rows: slice, text: str, cv: np.ndarray | None = None) -> None:
        model = self.replay.model
        expression = read_formula(model, text, cv is not None, _CV)
        formula = _Formula(what, rows, expression, None if cv is None else cv[:, None])
        if not np.all(formula.at(model.values()) > 0):
            raise InputError(f"{quote(text)} must be above 0.")
        self._formulas.append(formula)

    def _with_formulas(self, batch: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Minus the log of each prior's median, and the stated errors, as [observation, run]."""
        values = self.replay.model.values(batch) if self._formulas else {}
        found = [formula.at(values) for formula in self._formulas]
        runs = max([1, *(np.shape(value)[-1] for value in found if np.ndim(value))])
        offsets = np.zeros((len(self.years), runs))
        errors = np.tile(self._stated[:, None], runs)
        for formula, value in zip(self._formulas, found):
            if formula.what == "median":
                offsets[formula.rows] = -np.log(value)
            else:
                errors[formula.rows] = value
        return offsets, errors

    def rows_set_by(self, names: Iterable[str]) -> np.ndarray:
        """The observations whose stated error may change with the parameters `names`."""
        moving = {*names, *self.replay.model.equations.roots}
        rows = np.zeros(len(self.years), bool)
        for formula in self._formulas:
            rows[formula.rows] |= formula.what == "sd" and bool(
                names_in(formula.expression) & moving
            )
        return np.flatnonzero(rows)

    @property
    def error_parameters(self) -> set[str]:
        """Those that set errors, and nothing about the stock."""
        equations = self.replay.model.equations
        stock = [part for state in equations.states for part in (state.initial, state.motion)]
        stock += [root.equation for root in equations.roots.values()]
        sds = [formula.expression for formula in self._formulas if formula.what == "sd"]
        return names_in(*sds) - names_in(*stock, *dict(self.replay.catches).values())

    def predict(self, batch: Mapping[str, Any]) -> Prediction:
        sighted, runs = self._sightings.logs(batch)
        with np.errstate(all="ignore"):
            offsets, errors = self._with_formulas(batch)
            logs = offsets + np.zeros(len(runs.failed))
            logs[self.observed] = sighted
            for row, (name, prior) in zip(logs[self._penalties], self._penalised.items()):
                row[:] = -prior.residual(batch[name])
        return Prediction(logs, np.minimum(runs.failed, runs.undefined + 1), errors)

    def score(self, prediction: Prediction, data: Data | None = None) -> Score:
        data = data or self.data
        (predicted, failed, stated) = prediction
        counts = self.years[:, None] <= data.through
        with np.errstate(all="ignore"):
            residuals = np.where(counts, data.logs - predicted, 0.0)
            errors = np.ones_like(residuals)
            log_q = np.zeros((len(self.rows), residuals.shape[1]))
            for k, (survey, rows) in enumerate(zip(self.surveys, self.rows)):
                known = not np.isnan(self.errors[rows][0])
                weights = counts[rows] / (stated[rows] ** 2 if known else 1.0)
                total = np.maximum(weights.sum(axis=0), 1e-300)
                if not survey.absolute:
                    log_q[k] = (weights * residuals[rows]).sum(axis=0) / total
                    residuals[rows] -= log_q[k] * counts[rows]
                errors[rows] = (
                    np.where(counts[rows], stated[rows], self.errors[rows, None])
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
        return self.score(self.predict(batch), data)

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
