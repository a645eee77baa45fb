"""The reading of a scenario's keys into a `Procedure`.

A procedure that could not work in every year, such as one that needs a survey before it is known,
is refused here, before any run.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.dynamics.landmarks import stated_landmarks
from bioecon.errors import InputError, listing, located
from bioecon.history.refit.kalman import Data
from bioecon.model.expression import Scope, Text, forms_of, parse, parse_call
from bioecon.model.model import Model
from bioecon.model.schema import Scenario
from bioecon.model.variables import (
    T,
    bases_in,
    lagged,
    longest_lags,
    name_and_lag,
    names_in,
    symbols_in,
)
from bioecon.policy.procedures.advisers import (
    INDEX_RULES,
    RECENT,
    ByFormula,
    ByFunction,
    ByIndex,
    ByPolicy,
    Terms,
)
from bioecon.policy.procedures.assessed import (
    ByAssessment,
    OnEstimates,
    OptimumOnEstimates,
    RuleOnEstimates,
    as_total_harvest,
    filter_data,
)
from bioecon.policy.procedures.assessment import (
    Specification,
    has_the_same_controls,
    optimal_policy,
    read_assessment,
)
from bioecon.policy.procedures.data import LAST_QUOTA, Adviser, ManagerData
from bioecon.policy.procedures.loop import Procedure, previous_catch
from bioecon.policy.procedures.monitoring import MonitoredSurvey, Monitoring
from bioecon.policy.protocol import Stepper
from bioecon.policy.rules import FORMS, Formula, Manager, standard_spelling

PROCEDURE_KEYS = ("assessment", "fractile", "every", "change", "lag")  # any of these makes one
ALL_SURVEYS = 0  # the default of an index rule's `survey`
# Each index rule's arguments with their defaults.
INDEX_FORMS = {
    name: {**form, "survey": ALL_SURVEYS} for name, form in forms_of(INDEX_RULES).items()
}


def procedure_keys_in(scenario: Scenario) -> list[str]:
    """Return those of `PROCEDURE_KEYS` that the scenario sets."""
    return [key for key in PROCEDURE_KEYS if getattr(scenario, key) is not None]


@dataclass(frozen=True)
class ProcedureReader:
    """The reader of one scenario as a procedure, for one truth and one design of surveys."""

    scenario: Scenario
    truth: Model
    monitoring: Monitoring
    past_catches: Callable[[], np.ndarray]  # gives those before management, without noise
    free: Sequence[str] = ()  # the names that are being tuned

    def procedure(self) -> Procedure:
        """Return the scenario's procedure, with the kind of adviser that its keys call for."""
        scenario: Any = self.scenario
        if scenario.assessment is not None:
            return self._by_assessment()
        if scenario.optimal or scenario.fractile is not None:
            key = next(iter(procedure_keys_in(scenario)))
            raise InputError(f"`{key}` needs an `assessment` here. Add one.")
        if isinstance(scenario.rule, ByFunction):
            return self._build(scenario.rule, is_total=True, surveys=list(self.monitoring.surveys))
        if callable(scenario.rule):
            observer = Stepper(scenario.rule)
            adviser = ByPolicy(observer.choose)
            return self._build(adviser, is_total=False, surveys=[], observer=observer)
        if isinstance(scenario.rule, str) and self._rule_name in INDEX_RULES:
            return self._by_index()
        return self._by_formula()

    @property
    def _manager(self) -> Manager:
        return Manager(self.monitoring.model, self.free)

    @property
    def _rule_name(self) -> str:
        """The text of the rule up to its arguments, which for a named rule is its name."""
        return standard_spelling(str(self.scenario.rule)).partition("(")[0].strip()

    @cached_property
    def _lag(self) -> int:
        """The scenario's own lag of the surveys, or else that of the monitoring."""
        if self.scenario.lag is None:
            return self.monitoring.lag
        return self.monitoring.read_years("lag", self.scenario.lag, least=0)

    @property
    def _every(self) -> int:
        """The years between decisions."""
        if self.scenario.every is None:
            return 2 if self._rule_name == "two_over_three" else 1
        return self.monitoring.read_years("every", self.scenario.every, least=1)

    def _lag_of(self, survey: MonitoredSurvey) -> int:
        """Return a survey's lag. One taken during a year comes too late for that year's quota."""
        return max(self._lag, 1) if survey.is_late else self._lag

    @property
    def _hint_for_more_data(self) -> str:
        """The sentence that says how to have a longer record when the first quota is set."""
        if self.monitoring.start:
            return "Give [monitoring] a later `from`."
        return "Start from a saved fit, or give [monitoring] a `from` and a `before`."

    @property
    def _first_row(self) -> int:
        """The row of the first decision, in the surveys' series."""
        return self.monitoring.past + self.monitoring.start

    def _known_at_first_quota(self, survey: MonitoredSurvey, lag: int) -> np.ndarray:
        """Return whether a survey has a value in each year, up to `lag` before the first quota."""
        return survey.has_value[: max(self._first_row - lag + 1, 0)]

    def _build(
        self,
        adviser: Adviser,
        is_total: bool,
        surveys: Sequence[str],
        observer: Stepper | None = None,
    ) -> Procedure:
        """Return the procedure of an `adviser`, with the scenario's timing and limits on change."""
        scenario = self.scenario
        monitoring = self.monitoring
        if scenario.lag is not None and not surveys:
            raise InputError("`lag` delays the surveys, and this rule reads none. Drop it.")
        change = None
        if scenario.change is not None:
            fall, rise = scenario.change
            change = (self._read_number("change", fall), self._read_number("change", rise))
        return Procedure(
            truth=self.truth,
            monitoring=monitoring,
            adviser=adviser,
            is_total=is_total,
            surveys=[monitoring.surveys[name] for name in surveys],
            lag=self._lag if surveys else 0,
            every=self._every,
            change=change,
            observer=observer,
            assesses=isinstance(adviser, ByAssessment),
        )

    def _read_number(self, key: str, text: Text) -> sp.Expr:
        """Return the value of a key as a number, or as an expression in the values being tuned."""
        manager = self._manager
        model = manager.model
        with located(key):
            value = manager.with_stated_values(parse(text, model.scope(manager.extra_names)))
            model.equations.names.restrict(value, map(str, manager.extra_names.values()))
        return value

    def _scope(self, manager: Manager) -> Scope:
        """Return the names of a rule, with the surveys and `last_quota` added.

        The lags of surveys and of controls count years, and not the model's steps.
        """
        surveys = self.monitoring.surveys
        controls = self.truth.equations.control_names
        extra = manager.extra_names | {name: sp.Symbol(name) for name in surveys}
        inner = manager.model.scope(extra | {"last_quota": LAST_QUOTA})

        def read_indexed(name: str, index: sp.Expr) -> sp.Expr:
            """Return what name[index] stands for."""
            assert inner.index is not None
            if name == "last_quota" and name not in manager.model.equations.names.observed:
                raise InputError("only the last quota is kept. Write last_quota, with no year.")
            if name not in surveys and name not in controls:
                inner.name(name)  # for an unknown name, this error suggests the surveys too
                return inner.index(name, index)
            is_relative_to_now = index.has(T) and not (T - index).has(T)
            lag = inner.whole(T - index) if is_relative_to_now else None
            if lag is None or lag < 0:
                raise InputError(f"write a past year like {name}[t-2].")
            return lagged(name, limits.count(f"the lag of {name}", lag, limits.LAG, least=0))

        return replace(inner, index=read_indexed)

    def _formula(self, manager: Manager, rule: Any) -> Formula:
        """Parse a rule that may name the surveys and the last quota. Open access is refused."""
        data = [*self.monitoring.surveys, LAST_QUOTA.name]
        formula = manager.formula(rule, self._scope(manager), data, FORMS | INDEX_FORMS)
        if formula is None:
            raise InputError(
                f"open access sets no quota, so takes none of {listing(PROCEDURE_KEYS)}."
            )
        return formula

    def _terms(self, *expressions: sp.Expr) -> Terms:
        """Return the terms of these expressions.

        Raise InputError unless the surveys and any last quota in them are known at the first quota.
        """
        monitoring = self.monitoring
        symbols = symbols_in(*expressions)
        for name, lag in map(name_and_lag, symbols):
            if name in monitoring.surveys:
                self._need_survey_value(name, lag)
        if LAST_QUOTA in symbols:
            self._need_last_catch()
        model = monitoring.model
        _, previous_controls = previous_catch(model)
        previous = {name: np.nan_to_num(value) for name, value in previous_controls.items()}
        return Terms(symbols, model.inputs(monitoring.years + 1, monitoring.years, 1), previous)

    def _need_survey_value(self, name: str, lag: int) -> None:
        """Raise InputError unless name[t-lag] is known at each decision, the first included."""
        survey = self.monitoring.surveys[name]
        least = self._lag_of(survey)
        if lag < least:
            shortest_possible = 1 if survey.is_late else 0
            other_fix = ", or a shorter `lag`" if self._lag > shortest_possible else ""
            raise InputError(
                f"{lagged(name, lag)} is not yet known when the quota is set. Use "
                f"{name}[t-{least}]{other_fix}."
            )
        if not self._known_at_first_quota(survey, lag).any():
            year = self.monitoring.first_year + self._first_row
            raise InputError(
                f"{lagged(name, lag)} has no value in {year}. {self._hint_for_more_data}"
            )

    def _need_last_catch(self) -> None:
        """Raise InputError if no catch is recorded, simulated or stated before the first quota."""
        if not self._first_row and np.isnan(previous_catch(self.monitoring.model)[0]):
            raise InputError(f"there is no last catch to start from. {self._hint_for_more_data}")

    def _surveys_in(self, *expressions: sp.Expr) -> list[str]:
        return [name for name in self.monitoring.surveys if name in bases_in(*expressions)]

    def _by_formula(self) -> Procedure:
        """Return the procedure of a named harvest rule, or of an expression for each control."""
        manager = self._manager
        formula = self._formula(manager, self.scenario.rule)
        if formula.total is not None:
            formula = as_total_harvest(manager.model, formula)
        formula = formula.map(manager.with_stated_values)
        observer = None
        if manager.sees_the_stock(formula):
            lags = longest_lags(formula.amounts)
            states = self.truth.equations.state_names
            observer = Stepper(None, {name: lag for name, lag in lags.items() if name in states})
        adviser = ByFormula(formula, self._terms(*formula.amounts))
        is_total = formula.total is not None
        return self._build(adviser, is_total, self._surveys_in(*formula.amounts), observer)

    def _by_index(self) -> Procedure:
        """Return the procedure of an index rule, whose arguments may depend only on the data."""
        manager = self._manager
        equations = self.truth.equations
        text = standard_spelling(str(self.scenario.rule))
        name, written = parse_call(text, self._scope(manager), INDEX_FORMS, "rule")
        index_surveys = self._index_surveys(name, written.pop("survey"))
        arguments = {}
        for argument, expression in written.items():
            value = manager.with_stated_values(expression)
            if not bases_in(value).isdisjoint(equations.state_names):
                raise InputError(f"in {name}, {argument} cannot depend on the true stock.")
            if not names_in(value).isdisjoint(equations.control_names):
                raise InputError(f"in {name}, {argument} cannot depend on this year's catch.")
            if value.is_negative:
                raise InputError(f"in {name}, {argument} cannot be negative.")
            arguments[argument] = value
        terms = self._terms(*arguments.values())
        adviser = ByIndex(name, arguments, index_surveys, self._lag, terms)
        surveys = list(dict.fromkeys([*index_surveys, *self._surveys_in(*arguments.values())]))
        return self._build(adviser, is_total=True, surveys=surveys)

    def _index_surveys(self, rule: str, chosen: sp.Expr) -> list[str]:
        """Return the surveys of an index: the `chosen` one, or all that have begun and go on.

        Raise InputError unless they have values in `RECENT` years by the first quota.
        """
        surveys = self.monitoring.surveys
        if chosen != ALL_SURVEYS and str(chosen) not in surveys:
            raise InputError(f"its `survey` must be one of: {listing(surveys)}.")
        has_value = {
            name: self._known_at_first_quota(survey, self._lag_of(survey))
            for name, survey in surveys.items()
        }
        if chosen == ALL_SURVEYS:
            continuing = [name for name, survey in surveys.items() if survey.is_due.any()]
            used = [name for name in continuing if has_value[name].any()]
        else:
            used = [str(chosen)]
        count = np.any([has_value[name] for name in used], axis=0).sum()
        if count < RECENT:
            year = self.monitoring.first_year + self._first_row
            raise InputError(
                f"{rule} needs {RECENT} values of a survey that goes on, and has {count} when the "
                f"quota for {year} is set. {self._hint_for_more_data}"
            )
        return used

    @cached_property
    def specification(self) -> Specification:
        """The scenario's assessment, which it must have."""
        assert self.scenario.assessment is not None
        with located("assessment"):
            return read_assessment(self.scenario.assessment, self.monitoring, self.past_catches())

    def _by_assessment(self) -> Procedure:
        """Return the procedure that refits a model, and then applies a rule or the best policy."""
        scenario = self.scenario
        surveys = list(self.monitoring.surveys)
        refit = self.specification.refit
        controls = self.specification.controls
        model = refit.filter.model
        rule: OnEstimates
        if scenario.optimal:
            is_total = len(controls) == 1
            record = self._recorded_data(controls)
            feedback = optimal_policy(refit, self.monitoring, record, scenario.constraints)
            rule = OptimumOnEstimates(feedback, is_total, min(self._every, self.monitoring.years))
            terms = self._terms()
        elif callable(scenario.rule) or self._rule_name in INDEX_RULES:
            raise InputError("this rule does not use an assessment. Drop `assessment`.")
        else:
            formula = self._formula_on_estimates(model)
            is_total = formula.total is not None or not has_the_same_controls(model, self.truth)
            if is_total:
                formula = as_total_harvest(model, formula)
            rule = RuleOnEstimates(formula)
            terms = self._terms(*formula.amounts)
        with located("assessment"):
            stated_landmarks(model, rule.landmarks)  # a model with no MSY would fail every refit
        fractile = None
        if scenario.fractile is not None:
            fractile = self._read_number("fractile", scenario.fractile)
        adviser = ByAssessment(refit, surveys, controls, rule, terms, fractile)
        return self._build(adviser, is_total, surveys)

    def _formula_on_estimates(self, model: Model) -> Formula:
        """Parse the rule in the names of the assessment's `model`, which are to be estimated.

        Any other parameter is the problem's, at its stated value.
        """
        rule: Any = self.scenario.rule
        equations = model.equations
        if not isinstance(rule, str) and not has_the_same_controls(model, self.truth):
            rule = self._for_controls_of(model, rule)
        stated = self.monitoring.model.parameters
        other_values = {name: value for name, value in stated.items() if name not in self.free}
        manager = Manager(model, self.free, other_values)
        formula = self._formula(manager, rule).map(manager.with_free_symbols)
        lags = longest_lags(formula.amounts)
        for name in equations.state_names:
            if lags.get(name, 0) > equations.lags.get(name, 0):
                raise InputError(f"the assessment gives this year's {name}, and no earlier one.")
        not_recorded = lags.keys() - set(self.truth.equations.control_names)
        misnamed = set(equations.control_names) & not_recorded
        if misnamed:
            name = min(misnamed)
            raise InputError(f"write past catches by the problem's own name, and not {name}.")
        return formula

    def _for_controls_of(self, model: Model, rule: Mapping[str, Text]) -> Mapping[str, Text]:
        """Return a rule's expressions by the controls of a `model` that has others than the truth.

        If each has one control, a catch over the same steps, the rule may use the truth's name.
        """
        true = self.truth.equations
        assessed = model.equations
        controls = assessed.control_names
        differ_only_in_name = (
            len(controls) == len(true.controls) == 1
            and not (true.by_effort or assessed.by_effort)
            and true.time.steps == assessed.time.steps
        )
        if differ_only_in_name and list(rule) == true.control_names:
            return dict(zip(controls, rule.values()))
        if set(rule) != set(controls):
            raise InputError(
                "the assessment's model has other controls. Write the rule for "
                f"{listing(controls)}, or use a named one, like quota(...)."
            )
        return rule

    def _recorded_data(self, controls: Sequence[str]) -> Data | None:
        """Return the record that is known at the first quota, or None if it has no survey value."""
        monitoring = self.monitoring
        last_row = min(monitoring.past, self._first_row - self._lag)
        rows = max(last_row + 1, 0)
        surveys = {
            name: survey.recorded[:rows, None] for name, survey in monitoring.surveys.items()
        }
        if np.isnan(list(surveys.values())).all():
            return None
        catches, past_controls = monitoring.record
        year = monitoring.model.first_year
        data = ManagerData(
            year=year,
            first_year=monitoring.first_year,
            first_quota_year=year,
            surveys=surveys,
            catches=catches[:, None],
            controls={name: series[:, None] for name, series in past_controls.items()},
            quota=catches[-1:],
        )
        return filter_data(data, list(surveys), controls, self.truth.time().steps)
