"""A procedure that assesses the stock afresh, and applies a rule to its estimates.

With a `fractile` p the quota is that quantile of the rule's catch, taken to be lognormal:

    quota = catch exp(z_p sd),

where sd is that of the log of the catch, by the delta method from the assessment's own covariance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np
import sympy as sp

from bioecon.compile.tape import evaluate
from bioecon.dynamics.landmarks import MSY, UNFISHED, among, batch_landmarks, stated_landmarks
from bioecon.dynamics.msy import maximum_yield
from bioecon.dynamics.production import Production
from bioecon.dynamics.scales import Scales, scales_of
from bioecon.errors import InputError
from bioecon.history.refit.kalman import Data
from bioecon.history.refit.mode import WIDE_STEP, Refit
from bioecon.model.model import Model
from bioecon.model.variables import names_in, without_lags
from bioecon.optimum.bellman.feedback import Feedback
from bioecon.policy.procedures.advisers import Terms, amounts_of
from bioecon.policy.procedures.data import Advice, ManagerData
from bioecon.policy.rules import Formula


class OnEstimates(Protocol):
    """From the estimates, and the `landmarks` that it needs, to amounts [total or control, run]."""

    @property
    def landmarks(self) -> set[str]: ...

    def __call__(self, known: Mapping[str, Any], runs: int) -> np.ndarray: ...


@dataclass(frozen=True)
class RuleOnEstimates:
    formula: Formula

    @property
    def landmarks(self) -> set[str]:
        return among(names_in(*self.formula.amounts))

    def __call__(self, known: Mapping[str, Any], runs: int) -> np.ndarray:
        return amounts_of(self.formula, known, runs)


@dataclass(frozen=True)
class OptimumOnEstimates:
    """The best policy for one set of parameters, carried over to each run's own estimates.

    It is read at the same share of the unfished size, and its catch is scaled by the ratio of MSYs.
    A quota that is held for some `years` is the mean of what the policy would take in them.
    """

    feedback: Feedback
    is_total: bool
    years: int

    @property
    def landmarks(self) -> set[str]:
        return {UNFISHED.name, MSY.name}

    def __call__(self, known: Mapping[str, Any], runs: int) -> np.ndarray:
        stage = self.feedback.stage
        model = stage.model
        equations = stage.model.equations
        own = stated_landmarks(model, self.landmarks)
        shrinkage = own[UNFISHED.name] / known[UNFISHED.name]
        x = np.array([known[name] * shrinkage + np.zeros(runs) for name in stage.names])
        x = np.where(np.isfinite(x), x, stage.start[:, None])  # such a refit has already failed
        first = model.time().periods(round(known["t"]) - model.elapsed)
        amounts = []
        for period in range(first, first + model.time().periods(self.years)):
            outcome = stage.quiet_outcome(x, self.feedback.choice(x, period), period)
            amounts.append(controls := outcome.controls[:, 0])
            if self.is_total:
                now = stage.known(x, period) | dict(zip(equations.control_names, controls))
                harvest = evaluate(equations.harvest, model.values().plus(now))
                amounts[-1] = equations.time.steps * harvest[None]
            x = outcome.following[:, 0]
        return np.mean(amounts, axis=0) * known[MSY.name] / own[MSY.name]


def data_for(
    data: ManagerData, surveys: Sequence[str], controls: Sequence[str], steps: int
) -> Data:
    """As the filter takes them. If every run has the same, one stands for all."""
    years = len(data.catches) + 1
    runs = len(data.quota)
    logs = np.full((len(surveys), years, runs), np.nan)
    for rows, name in zip(logs, surveys):
        rows[: len(data.surveys[name])] = np.log(data.surveys[name])
    catches = np.zeros((len(controls), years, runs))
    for rows, name in zip(catches, controls):
        rows[:-1] = steps * data.controls[name] if len(controls) > 1 else data.catches
    is_alike = not any((np.ptp(rows, axis=2) > 0).any() for rows in (logs, catches))
    return Data(logs[:, :, :1], catches[:, :, :1]) if is_alike else Data(logs, catches)


@dataclass(frozen=True)
class Assessed:
    refit: Refit
    surveys: Sequence[str]
    controls: Sequence[str]  # those that the assessment's catches are of
    rule: OnEstimates
    terms: Terms
    fractile: sp.Expr | None

    @property
    def model(self) -> Model:
        return self.refit.filter.model

    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice:
        inputs = data_for(data, self.surveys, self.controls, self.model.time().steps)
        modes = self.refit.fit(inputs, memory)
        fitted = len(modes.points)
        if self.fractile is None:
            batch, filtered = self.refit.at(inputs, modes.points[None])
            batch |= filtered.states
        else:
            batch, covariance = self.refit.around(inputs, modes)
        landmarks = self._landmarks(batch, data.year)

        # Each array now holds one or more copies of the runs that were fitted.
        runs = len(data.quota)
        copies = len(next(iter(batch.values()))) // fitted
        known = {name: _copied(value, copies, runs) for name, value in (batch | landmarks).items()}
        for name, value in self.terms(data, given).items():
            known.setdefault(name, np.tile(value, copies) if np.ndim(value) else value)
        clocks = self.model.inputs(len(data.catches) + 1, length=1)
        values = self.model.values(known | {name: row[-1] for name, row in clocks.items()})
        amounts = self.rule(values, copies * runs).reshape(-1, copies, runs)
        if self.fractile is not None:
            amounts = amounts * self._caution(amounts.sum(axis=0), covariance, given)
        is_sound = modes.converged & np.full(runs, True)
        for name in landmarks:
            is_sound &= np.isfinite(known[name][:runs])
        estimate = evaluate(self.model.equations.abundance, values)[:runs]
        return Advice(amounts[:, 0], ~is_sound, np.where(is_sound, estimate, np.nan), modes.points)

    @np.errstate(all="ignore")
    def _caution(
        self, catches: np.ndarray, covariance: np.ndarray, given: Mapping[str, Any]
    ) -> np.ndarray:
        """The fractile over the median, from the `catches` [copy, run] about the mode."""
        fractile = float(evaluate(self.fractile, given))
        if not 0 < fractile <= 0.5:
            raise InputError(
                f"`fractile` is {fractile:g}. Give one above 0 and up to 0.5, like 0.35."
            )
        slopes = np.nan_to_num(np.log(catches[1:] / catches[0]), posinf=0, neginf=0).T / WIDE_STEP
        variance = (slopes[:, :, None] * covariance * slopes[:, None, :]).sum(axis=(1, 2))
        return np.exp(NormalDist().inv_cdf(fractile) * np.sqrt(np.maximum(variance, 0)))

    @cached_property
    def _usual(self) -> tuple[Scales, float]:
        """The model's scales, and the level of its stock at MSY, with its stated parameters."""
        production = Production(self.model)
        best = maximum_yield(production)
        level = production.level(
            best.abundance, best.harvest / self.model.time().steps, np.array([0])
        )
        return scales_of(self.model), float(level[0])

    def _landmarks(self, batch: Mapping[str, np.ndarray], year: int) -> dict[str, np.ndarray]:
        if not (names := self.rule.landmarks):
            return {}
        scales, level = self._usual
        parameters = {name: rows for name, rows in batch.items() if name in self.model.parameters}
        size = len(next(iter(batch.values())))
        production = Production(self.model.as_in(year), parameters, scales, size)
        return batch_landmarks(production, names, level if np.isfinite(level) else None)


def _copied(values: np.ndarray, copies: int, runs: int) -> np.ndarray:
    return np.broadcast_to(values.reshape(copies, -1), (copies, runs)).ravel()


def in_total(model: Model, formula: Formula) -> Formula:
    """The same rule as a total harvest a year, in that model."""
    equations = model.equations
    if formula.total is None:
        harvest = equations.harvest
        for name, amount in reversed([*formula.controls.items()]):
            harvest = harvest.xreplace({sp.Symbol(name): amount})
        return Formula(harvest * equations.time.steps, {})
    if formula.measure is None:
        return formula
    shares = {control.symbol: control.share for control in equations.controls}
    landed = without_lags((equations.harvest / formula.measure).xreplace(shares))
    return replace(formula, total=formula.total * landed, measure=None)
