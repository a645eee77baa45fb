"""The negative log likelihood (nll) of the surveys, given a stock with no process error.

A survey I is lognormal about q N at its own time of year, where N is the abundance and q the
catchability. With e = log(I/N):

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
from bioecon.history.timing import SurveyedStock, timing_in
from bioecon.model.expression import parse
from bioecon.model.model import Model
from bioecon.model.surveys import Survey
from bioecon.model.variables import internal, names_in
from bioecon.numerics.least_squares import Misfit
from bioecon.tables.surveys import Observations

LEAST_ERROR = 1e-10  # keeps the nll of a perfect fit finite
LEAST_WEIGHT = 1e-300  # keeps a mean defined when a peel leaves out all of a survey
FEWEST_FOR_AN_ERROR = 3  # values that a survey needs, if its error is to be estimated
PRIOR_YEAR = -np.inf  # the date of a prior's observation, so that no peel leaves it out
HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
_CV = internal("cv")


@dataclass(frozen=True)
class Data:
    """The observations that each run is judged by. One column may serve every run."""

    logs: np.ndarray  # [observation, run]; 0 for a prior, whose median is predicted
    through: np.ndarray  # [run], the last year that counts

    def of(self, runs: np.ndarray) -> "Data":
        """Return the data of the runs with these numbers."""
        if len(self.through) == 1:
            return self
        return Data(self.logs[:, runs], self.through[runs])


@dataclass(frozen=True)
class Score(Misfit):
    """Each run's nll, residuals and errors, with the catchabilities that fit it best.

    Residuals are in logs, and are 0 for observations that do not count.
    """

    log_q: np.ndarray  # [survey, run]


class Prediction(NamedTuple):
    """What each run's parameters say of the observations, before any catchability is fitted."""

    logs: np.ndarray  # [observation, run], of N
    failed: np.ndarray  # [run], the year in which each fails
    errors: np.ndarray  # [observation, run], as stated; one column may serve every run

    def of(self, run: int) -> "Prediction":
        """Return the prediction of one run, as a single column."""
        column = min(run, self.errors.shape[1] - 1)
        return Prediction(self.logs[:, [run]], self.failed[[run]], self.errors[:, [column]])


@dataclass(frozen=True)
class _Formula:
    """A survey's `sd`, or the `median` or `sd` of its prior on q, in the parameters."""

    kind: str  # "sd" or "median"
    rows: slice  # the observations that it applies to
    expression: sp.Expr
    cv: np.ndarray | None  # [observation, 1], if the survey has CVs

    def at(self, values: Mapping[str, Any]) -> np.ndarray:
        return evaluate(self.expression, ChainMap({_CV.name: self.cv}, values))  # type: ignore[arg-type]


def check_years(replay: Replay, survey: Survey) -> None:
    """Raise InputError if the survey has a year for which the catches give no stock."""
    observations = survey.observations
    years = observations.years
    first, last = replay.years[[0, -1]]
    if years[0] < first or years[-1] > last:
        other_fix = ""
        if years[-1] > last:
            other_fix = ', or `missing="zero"` if nothing was caught after them'
        raise InputError(
            f"it covers {years[0]}-{years[-1]}, but the catches give the stock for "
            f"{first}-{last} only. Extend the catches, or use "
            f'`columns="{observations.name}:{first}-{last}"`{other_fix}.'
        )


def read_formula(model: Model, text: str, has_errors: bool, cv: sp.Symbol) -> sp.Expr:
    """Parse an expression in the parameters and, if its survey `has_errors`, in their `cv`."""
    constants = model.equations.names.constants
    if not has_errors and re.search(r"\bcv\b", text) and "cv" not in constants:
        raise InputError(f"{quote(text)} uses cv, but the table has no column of errors. Add one.")
    expression = parse(text, model.scope({"cv": cv}))
    model.equations.names.restrict(expression, {*constants, cv.name})
    return expression


def _log_sd(survey: Observations) -> np.ndarray:
    """Return the sd of the log of each value, from its CV; NaN if the survey has no CVs."""
    if survey.cv is None:
        return np.full(len(survey.years), np.nan)
    return np.sqrt(np.log1p(survey.cv**2))


class Likelihood:
    """The nll of a model's surveys and priors, as a function of a batch of parameters.

    Arrays have a row for each observation. Each survey's values come first, followed by any prior
    on its q. The priors on parameters come after all the surveys.

        rows      for each survey, the slice that holds its values and its prior
        years     each observation's year; `PRIOR_YEAR` for a prior
        observed  whether each observation is a survey's value, and not a prior
        errors    each observation's stated sd, at the model's own parameters; NaN if estimated
        data      the real observations
        timing    for each survey, the part of the year that had passed at each value
    """

    def __init__(self, replay: Replay, priors: Mapping[str, Prior] | None = None) -> None:
        """Check the model's surveys, and lay them and the `priors` out as rows."""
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
            with located(f"{model.name}: survey {quote(survey.observations.name)}"):
                self._check_survey(survey)
                years.extend(survey.observations.years)
                if survey.sd is not None:
                    value_rows = slice(first, len(years))
                    self._add_formula("sd", value_rows, survey.sd, survey.observations.cv)
                if survey.q_prior:
                    prior_row = slice(len(years), len(years) + 1)
                    years.append(PRIOR_YEAR)
                    self._add_formula("median", prior_row, survey.q_prior.median)
                    self._add_formula("sd", prior_row, survey.q_prior.sd)
                self.rows.append(slice(first, len(years)))
        # A flat prior only limits the range that is searched.
        self._penalties = {name: prior for name, prior in self.priors.items() if not prior.is_flat}
        self._penalty_rows = slice(len(years), None)
        years += [PRIOR_YEAR] * len(self._penalties)
        self.years = np.array(years, dtype=float)
        self.observed = np.isfinite(self.years)

        logs = np.zeros(len(years))
        logs[self.observed] = np.log(np.concatenate([survey.values for survey in self.surveys]))
        self.data = Data(logs[:, None], np.array([replay.years[-1]]))
        self._constant_errors = np.full(len(years), np.nan)
        self._constant_errors[self.observed] = np.concatenate([*map(_log_sd, self.surveys)])
        self._constant_errors[self._penalty_rows] = 1  # a prior's residual is already standardised
        _, errors = self._evaluate_formulas({})
        self.errors = errors[:, 0]
        self.timing = [timing_in(replay, survey) for survey in self.surveys]
        self._surveyed_stock = SurveyedStock(
            replay, self.years[self.observed], np.concatenate(self.timing)
        )

    def _check_survey(self, survey: Survey) -> None:
        """Raise InputError if it lies outside the history, or its error cannot be found."""
        observations = survey.observations
        check_years(self.replay, survey)
        is_error_unknown = survey.sd is None and observations.cv is None
        if is_error_unknown and (survey.q_prior or len(observations.years) < FEWEST_FOR_AN_ERROR):
            raise InputError(
                "its error cannot be estimated. Give it CVs, or leave it out with `columns`."
            )

    def _add_formula(self, kind: str, rows: slice, text: str, cv: np.ndarray | None = None) -> None:
        """Read a formula, which must be positive at the model's own parameters, and keep it."""
        model = self.replay.model
        expression = read_formula(model, text, cv is not None, _CV)
        formula = _Formula(kind, rows, expression, None if cv is None else cv[:, None])
        if not np.all(formula.at(model.values()) > 0):
            raise InputError(f"{quote(text)} must be above 0.")
        self._formulas.append(formula)

    def _evaluate_formulas(self, batch: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return minus the log of the median of each prior on q, and the stated errors.

        Both are [observation, run], with one column if no formula differs between the runs.
        """
        values = self.replay.model.values(batch) if self._formulas else {}
        results = [formula.at(values) for formula in self._formulas]
        widths = [np.shape(result)[-1] for result in results if np.ndim(result)]
        runs = max([1, *widths])
        offsets = np.zeros((len(self.years), runs))
        errors = np.tile(self._constant_errors[:, None], runs)
        for formula, result in zip(self._formulas, results):
            if formula.kind == "median":
                offsets[formula.rows] = -np.log(result)
            else:
                errors[formula.rows] = result
        return offsets, errors

    def rows_set_by(self, names: Iterable[str]) -> np.ndarray:
        """Return the observations whose stated error may change with the parameters `names`."""
        changing = {*names, *self.replay.model.equations.roots}
        is_set = np.zeros(len(self.years), bool)
        for formula in self._formulas:
            if formula.kind == "sd" and names_in(formula.expression) & changing:
                is_set[formula.rows] = True
        return np.flatnonzero(is_set)

    @property
    def error_parameters(self) -> set[str]:
        """The parameters that appear in a stated error, and have no effect on the stock."""
        equations = self.replay.model.equations
        stock = [part for state in equations.states for part in (state.initial, state.motion)]
        stock += [root.equation for root in equations.roots.values()]
        stock += dict(self.replay.catches).values()
        errors = [formula.expression for formula in self._formulas if formula.kind == "sd"]
        return names_in(*errors) - names_in(*stock)

    def predict(self, batch: Mapping[str, Any]) -> Prediction:
        """Replay the history for each run of the `batch`, and predict each observation.

        A prior is observed as 0, so what is predicted for it is minus its residual.
        """
        log_abundance, runs = self._surveyed_stock.logs(batch)
        with np.errstate(all="ignore"):
            offsets, errors = self._evaluate_formulas(batch)
            logs = offsets + np.zeros(len(runs.failed))
            logs[self.observed] = log_abundance
            for row, (name, prior) in zip(logs[self._penalty_rows], self._penalties.items()):
                row[:] = -prior.residual(batch[name])
        return Prediction(logs, np.minimum(runs.failed, runs.undefined + 1), errors)

    def score(self, prediction: Prediction, data: Data | None = None) -> Score:
        """Return the nll of `data`, or else of the real surveys, under a `prediction`.

        Each catchability, and each unknown error, takes its best value for each run.
        """
        data = data or self.data
        stated = prediction.errors
        is_counted = self.years[:, None] <= data.through
        with np.errstate(all="ignore"):
            residuals = np.where(is_counted, data.logs - prediction.logs, 0.0)
            errors = np.ones_like(residuals)
            log_q = np.zeros((len(self.rows), residuals.shape[1]))
            for k, (survey, rows) in enumerate(zip(self.surveys, self.rows)):
                is_error_unknown = self.has_unknown_error(rows)
                variances: np.ndarray | float = 1.0 if is_error_unknown else stated[rows] ** 2
                weights = is_counted[rows] / variances
                total_weight = np.maximum(weights.sum(axis=0), LEAST_WEIGHT)
                if not survey.absolute:
                    log_q[k] = (weights * residuals[rows]).sum(axis=0) / total_weight
                    residuals[rows] -= log_q[k] * is_counted[rows]
                if is_error_unknown:
                    mean_square = (residuals[rows] ** 2).sum(axis=0) / total_weight
                    errors[rows] = np.maximum(np.sqrt(mean_square), LEAST_ERROR)
                else:
                    errors[rows] = np.where(is_counted[rows], stated[rows], self.errors[rows, None])
            normalising = is_counted * (np.log(errors) + HALF_LOG_2PI)
            nll = (normalising + 0.5 * (residuals / errors) ** 2).sum(axis=0)
        is_possible = (prediction.failed > data.through) & np.isfinite(nll)
        return Score(np.where(is_possible, nll, np.inf), residuals, errors, log_q)

    def __call__(self, batch: Mapping[str, Any], data: Data | None = None) -> Score:
        return self.score(self.predict(batch), data)

    def has_unknown_error(self, rows: slice) -> bool:
        """Return whether the survey in these `rows` has its error estimated from its residuals."""
        return bool(np.isnan(self.errors[rows][0]))

    @property
    def unknown_errors(self) -> int:
        """The number of observations whose error is estimated."""
        return int(np.isnan(self.errors).sum())

    def degrees_of_freedom(self, parameters: int) -> int:
        """Return the number of observations, less so many `parameters` and the catchabilities."""
        catchabilities = sum(not survey.absolute for survey in self.surveys)
        return len(self.years) - parameters - catchabilities

    def simulate(self, fitted: Score, parameters: int, noise: np.ndarray) -> Data:
        """Return synthetic data about a fit, from standard normal `noise` [observation, replicate].

        An estimated error is too small by the degrees of freedom that the fit used up, so it is
        inflated to make up for them.
        """
        inflation = np.sqrt(len(self.years) / self.degrees_of_freedom(parameters))
        errors = fitted.errors * np.where(np.isnan(self.errors), inflation, 1)[:, None]
        logs = self.data.logs - fitted.residuals + errors * noise
        return replace(self.data, logs=logs, through=np.repeat(self.data.through, noise.shape[1]))
