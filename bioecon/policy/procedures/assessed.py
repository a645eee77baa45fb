"""The adviser that assesses the stock afresh at each decision, and applies a rule to its estimates.

With a `fractile` p the quota is that quantile of the rule's catch, taken to be lognormal:

    quota = catch exp(z_p sd),

where z_p is the standard normal quantile, and sd is that of the log of the catch, by the delta
method from the assessment's own covariance.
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
    """A function from an assessment's estimates to the amounts to take, as [total or control, run].

    The estimates include the `landmarks`, such as MSY, whose symbols' names it lists.
    """

    @property
    def landmarks(self) -> set[str]: ...

    def __call__(self, estimates: Mapping[str, Any], runs: int) -> np.ndarray: ...


@dataclass(frozen=True)
class RuleOnEstimates:
    """A harvest rule that sees estimated states, parameters and landmarks."""

    formula: Formula

    @property
    def landmarks(self) -> set[str]:
        return among(names_in(*self.formula.amounts))

    def __call__(self, estimates: Mapping[str, Any], runs: int) -> np.ndarray:
        return amounts_of(self.formula, estimates, runs)


@dataclass(frozen=True)
class OptimumOnEstimates:
    """The best policy for one set of parameters, carried over to each run's own estimates.

    It is read at the same share of the unfished size, and its catch is scaled by the ratio of MSYs.
    """

    feedback: Feedback
    is_total: bool  # whether it sets the total harvest, and not each control
    years: int  # for which a quota is held

    @property
    def landmarks(self) -> set[str]:
        return {UNFISHED.name, MSY.name}

    def __call__(self, estimates: Mapping[str, Any], runs: int) -> np.ndarray:
        """Return the mean of what the policy would take, without shocks, while a quota is held."""
        stage = self.feedback.stage
        model = stage.model
        equations = model.equations
        solved_for = stated_landmarks(model, self.landmarks)
        size_ratio = solved_for[UNFISHED.name] / estimates[UNFISHED.name]
        states = np.array([estimates[name] * size_ratio + np.zeros(runs) for name in stage.names])
        # A refit whose estimate is not finite has already failed, so any stock will do for it.
        states = np.where(np.isfinite(states), states, stage.start[:, None])
        first = model.time().periods(round(estimates["t"]) - model.elapsed)
        amounts = []
        for period in range(first, first + model.time().periods(self.years)):
            outcome = stage.quiet_outcome(states, self.feedback.choice(states, period), period)
            controls = outcome.controls[:, 0]
            if self.is_total:
                now = stage.known(states, period) | dict(zip(equations.control_names, controls))
                harvest = evaluate(equations.harvest, model.values().plus(now))
                amounts.append(equations.time.steps * harvest[None])
            else:
                amounts.append(controls)
            states = outcome.following[:, 0]
        return np.mean(amounts, axis=0) * estimates[MSY.name] / solved_for[MSY.name]


def filter_data(
    data: ManagerData, surveys: Sequence[str], controls: Sequence[str], steps: int
) -> Data:
    """Return the log surveys and the yearly catches, as the Kalman filter takes them.

    With several `controls` each has its own catches, from its mean over the year's `steps`. If
    every run has the same data, one column stands for all.
    """
    years = len(data.catches) + 1
    runs = len(data.quota)
    logs = np.full((len(surveys), years, runs), np.nan)
    for rows, name in zip(logs, surveys):
        rows[: len(data.surveys[name])] = np.log(data.surveys[name])
    catches = np.zeros((len(controls), years, runs))
    for rows, name in zip(catches, controls):
        rows[:-1] = steps * data.controls[name] if len(controls) > 1 else data.catches
    runs_differ = any((np.ptp(array, axis=2) > 0).any() for array in (logs, catches))
    return Data(logs, catches) if runs_differ else Data(logs[:, :, :1], catches[:, :, :1])


@dataclass(frozen=True)
class ByAssessment:
    """An adviser that refits a model to each run's data, and applies a rule at the posterior mode.

    Its memory is each run's last mode, which is a warm start for the next refit.
    """

    refit: Refit
    surveys: Sequence[str]
    controls: Sequence[str]  # those that the assessment's catches are of
    rule: OnEstimates
    terms: Terms
    fractile: sp.Expr | None

    @property
    def model(self) -> Model:
        """The model that is refitted, which need not be the true one."""
        return self.refit.filter.model

    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice:
        """Refit, and advise. A refit fails if it does not converge, or lacks a needed landmark."""
        inputs = filter_data(data, self.surveys, self.controls, self.model.time().steps)
        modes = self.refit.fit(inputs, memory)
        if self.fractile is None:
            batch, filtered = self.refit.at(inputs, modes.points[None])
            batch |= filtered.states
        else:
            batch, covariance = self.refit.around(inputs, modes)
        landmarks = self._landmarks(batch, data.year)

        # Each array holds copies of the runs that were fitted. The first is at the mode. For a
        # fractile, each of the others is a step away from it in one direction.
        runs = len(data.quota)
        copies = _batch_size(batch) // len(modes.points)
        estimates = {
            name: _for_every_run(value, copies, runs) for name, value in (batch | landmarks).items()
        }
        for name, value in self.terms.values(data, given).items():
            estimates.setdefault(name, np.tile(value, copies) if np.ndim(value) else value)
        time_inputs = self.model.inputs(len(data.catches) + 1, length=1)
        values = self.model.values(estimates | {name: row[-1] for name, row in time_inputs.items()})

        amounts = self.rule(values, copies * runs).reshape(-1, copies, runs)
        if self.fractile is not None:
            amounts = amounts * self._fractile_factor(amounts.sum(axis=0), covariance, given)
        succeeded = modes.converged & np.full(runs, True)  # one fit may serve every run
        for name in landmarks:
            succeeded &= np.isfinite(estimates[name][:runs])
        abundance = evaluate(self.model.equations.abundance, values)[:runs]
        return Advice(
            amounts=amounts[:, 0],
            failed=~succeeded,
            estimate=np.where(succeeded, abundance, np.nan),
            memory=modes.points,
        )

    @np.errstate(all="ignore")
    def _fractile_factor(
        self, catches: np.ndarray, covariance: np.ndarray, given: Mapping[str, Any]
    ) -> np.ndarray:
        """Return exp(z_p sd) for each run, which is the fractile of its catch over the median.

        `catches` [copy, run] are at the mode and a step from it in each direction. They give the
        gradient g of the log catch by forward differences, and sd^2 = g' covariance g.
        """
        fractile = float(evaluate(self.fractile, given))
        if not 0 < fractile <= 0.5:
            raise InputError(
                f"`fractile` is {fractile:g}. Give one above 0 and up to 0.5, like 0.35."
            )
        log_changes = np.nan_to_num(np.log(catches[1:] / catches[0]), posinf=0, neginf=0)
        gradient = log_changes.T / WIDE_STEP
        variance = (gradient[:, :, None] * covariance * gradient[:, None, :]).sum(axis=(1, 2))
        return np.exp(NormalDist().inv_cdf(fractile) * np.sqrt(np.maximum(variance, 0)))

    @cached_property
    def _msy_warm_start(self) -> tuple[Scales, float]:
        """The model's scales, and its stock at MSY as a share, both at the stated parameters."""
        production = Production(self.model)
        msy = maximum_yield(production)
        harvest_per_step = msy.harvest / self.model.time().steps
        level = production.level(msy.abundance, harvest_per_step, np.array([0]))
        return scales_of(self.model), float(level[0])

    def _landmarks(self, batch: Mapping[str, np.ndarray], year: int) -> dict[str, np.ndarray]:
        """Return the landmarks that the rule needs, for each member of a `batch` of estimates."""
        names = self.rule.landmarks
        if not names:
            return {}
        scales, level = self._msy_warm_start
        parameters = {name: rows for name, rows in batch.items() if name in self.model.parameters}
        production = Production(self.model.as_in(year), parameters, scales, _batch_size(batch))
        return batch_landmarks(production, names, level if np.isfinite(level) else None)


def _batch_size(batch: Mapping[str, np.ndarray]) -> int:
    """Return the length that the arrays of a batch share."""
    return len(next(iter(batch.values())))


def _for_every_run(values: np.ndarray, copies: int, runs: int) -> np.ndarray:
    """Return `values` with `runs` entries in each copy, even if one fit served all the runs."""
    return np.broadcast_to(values.reshape(copies, -1), (copies, runs)).ravel()


def as_total_harvest(model: Model, formula: Formula) -> Formula:
    """Return the same rule as a total harvest a year, in that model.

    A total of another measure, such as all that are killed, is scaled to the part that is landed.
    """
    equations = model.equations
    if formula.total is None:
        harvest = equations.harvest
        # The last control goes first, since its expression may bring in those before it.
        for name, amount in reversed(list(formula.controls.items())):
            harvest = harvest.xreplace({sp.Symbol(name): amount})
        return Formula(harvest * equations.time.steps, {})
    if formula.measure is None:
        return formula
    shares = {control.symbol: control.share for control in equations.controls}
    landed_share = without_lags((equations.harvest / formula.measure).xreplace(shares))
    return replace(formula, total=formula.total * landed_share, measure=None)
