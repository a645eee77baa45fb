"""From a scenario's keys to its `Procedure`. What could not work in every year is refused."""

from collections.abc import Callable, Sequence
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
from bioecon.model.variables import T, bases_in, dated, lagged, longest_lags, names_in, symbols_in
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
    Assessed,
    OnEstimates,
    OptimumOnEstimates,
    RuleOnEstimates,
    data_for,
    in_total,
)
from bioecon.policy.procedures.assessment import (
    Specified,
    has_the_same_controls,
    optimal_policy,
    read_assessment,
)
from bioecon.policy.procedures.data import LAST_QUOTA, Adviser, ManagerData
from bioecon.policy.procedures.loop import Procedure, previous_catch
from bioecon.policy.procedures.monitoring import Monitored, Monitoring
from bioecon.policy.protocol import Stepper
from bioecon.policy.rules import FORMS, Formula, Manager, plain_name

KEYS = ("assessment", "fractile", "every", "change", "lag")  # any of these makes a procedure
INDEX_FORMS = {name: {**form, "survey": 0} for name, form in forms_of(INDEX_RULES).items()}


@dataclass(frozen=True)
class ProcedureReader:
    """`usual_catches` are those before management begins, without noise."""

    scenario: Scenario
    truth: Model
    monitoring: Monitoring
    usual_catches: Callable[[], np.ndarray]
    free: Sequence[str] = ()

    def procedure(self) -> Procedure:
        scenario: Any = self.scenario
        if scenario.assessment is not None:
            return self._assessed()
        if scenario.optimal or scenario.fractile is not None:
            key = next(key for key in KEYS if getattr(scenario, key) is not None)
            raise InputError(f"`{key}` needs an `assessment` here. Add one.")
        if isinstance(scenario.rule, ByFunction):
            return self._with(scenario.rule, True, [*self.monitoring.surveys])
        if callable(scenario.rule):
            sight = Stepper(scenario.rule)
            return self._with(ByPolicy(sight.chosen), False, [], sight)
        if isinstance(scenario.rule, str) and self._rule_name in INDEX_RULES:
            return self._by_index()
        return self._by_formula()

    @property
    def _manager(self) -> Manager:
        return Manager(self.monitoring.model, self.free)

    @property
    def _rule_name(self) -> str:
        return plain_name(str(self.scenario.rule)).partition("(")[0].strip()

    @cached_property
    def _lag(self) -> int:
        lag = self.scenario.lag
        return self.monitoring.lag if lag is None else self.monitoring.whole("lag", lag, least=0)

    @property
    def _every(self) -> int:
        if self.scenario.every is None:
            return 2 if self._rule_name == "two_over_three" else 1
        return self.monitoring.whole("every", self.scenario.every, least=1)

    def _lag_of(self, survey: Monitored) -> int:
        """One that is taken during a year comes too late for that year's quota."""
        return max(self._lag, int(survey.is_late))

    @property
    def _more_data(self) -> str:
        """How to have a longer record when the first quota is set."""
        if self.monitoring.start:
            return "Give [monitoring] a later `from`."
        return "Start from a saved fit, or give [monitoring] a `from` and a `before`."

    @property
    def _first_row(self) -> int:
        """Of the first decision, in the surveys' series."""
        return self.monitoring.past + self.monitoring.start

    def _with(
        self, adviser: Adviser, is_total: bool, surveys: Sequence[str], sight: Stepper | None = None
    ) -> Procedure:
        scenario = self.scenario
        monitoring = self.monitoring
        if scenario.lag is not None and not surveys:
            raise InputError("`lag` delays the surveys, and this rule reads none. Drop it.")
        change = None
        if scenario.change is not None:
            fall, rise = (self._setting("change", text) for text in scenario.change)
            change = (fall, rise)
        return Procedure(
            truth=self.truth,
            monitoring=monitoring,
            adviser=adviser,
            is_total=is_total,
            surveys=[monitoring.surveys[name] for name in surveys],
            lag=self._lag if surveys else 0,
            every=self._every,
            change=change,
            sight=sight,
            assesses=isinstance(adviser, Assessed),
        )

    def _setting(self, key: str, text: Text) -> sp.Expr:
        """A number, which may be one that is being tuned."""
        manager = self._manager
        with located(key):
            value = manager.believed(parse(text, manager.model.scope(manager.extra)))
            manager.model.equations.names.restrict(value, map(str, manager.extra.values()))
        return value

    def _scope(self, manager: Manager) -> Scope:
        """With the surveys. Their lags, and those of the controls, count years."""
        surveys = self.monitoring.surveys
        controls = self.truth.equations.control_names
        extra = manager.extra | {name: sp.Symbol(name) for name in surveys}
        inner = manager.model.scope(extra | {"last_quota": LAST_QUOTA})

        def earlier(name: str, index: sp.Expr) -> sp.Expr:
            assert inner.index is not None
            if name == "last_quota" and name not in manager.model.equations.names.observed:
                raise InputError("only the last quota is kept. Write last_quota, with no year.")
            if name not in surveys and name not in controls:
                inner.name(name)  # an unknown name is then told of the surveys
                return inner.index(name, index)
            if not index.has(T) or (T - index).has(T) or (lag := inner.whole(T - index)) < 0:
                raise InputError(f"write a past year like {name}[t-2].")
            return lagged(name, limits.count(f"the lag of {name}", lag, limits.LAG, least=0))

        return replace(inner, index=earlier)

    def _formula(self, manager: Manager, rule: Any) -> Formula:
        data = [*self.monitoring.surveys, LAST_QUOTA.name]
        formula = manager.formula(rule, self._scope(manager), data, FORMS | INDEX_FORMS)
        if formula is None:
            raise InputError(f"open access sets no quota, so takes none of {listing(KEYS)}.")
        return formula

    def _terms(self, *expressions: sp.Expr) -> Terms:
        """Every survey value that they name must be known when the first quota is set."""
        monitoring = self.monitoring
        symbols = symbols_in(*expressions)
        year = monitoring.first_year + self._first_row
        for name, lag in map(dated, symbols):
            if (survey := monitoring.surveys.get(name)) is None:
                continue
            if lag < (least := self._lag_of(survey)):
                shorter = ", or a shorter `lag`" * (self._lag > survey.is_late)
                raise InputError(
                    f"{lagged(name, lag)} is not yet known when the quota is set. Use "
                    f"{name}[t-{least}]{shorter}."
                )
            if not survey.has_value[: max(self._first_row - lag + 1, 0)].any():
                raise InputError(f"{lagged(name, lag)} has no value in {year}. {self._more_data}")
        if LAST_QUOTA in symbols:
            self._need_last_catch()
        model = monitoring.model
        previous = {n: np.nan_to_num(value) for n, value in previous_catch(model)[1].items()}
        return Terms(symbols, model.inputs(monitoring.years + 1, monitoring.years, 1), previous)

    def _need_last_catch(self) -> None:
        if not self._first_row and np.isnan(previous_catch(self.monitoring.model)[0]):
            raise InputError(f"there is no last catch to start from. {self._more_data}")

    def _surveys_in(self, *expressions: sp.Expr) -> list[str]:
        return [name for name in self.monitoring.surveys if name in bases_in(*expressions)]

    def _by_formula(self) -> Procedure:
        manager = self._manager
        formula = self._formula(manager, self.scenario.rule)
        if formula.total is not None:
            formula = in_total(manager.model, formula)
        formula = formula.mapped(manager.believed)
        sight = None
        if manager.sees_the_stock(formula):
            lags = longest_lags(formula.amounts)
            states = self.truth.equations.state_names
            sight = Stepper(None, {name: lag for name, lag in lags.items() if name in states})
        adviser = ByFormula(formula, self._terms(*formula.amounts))
        is_total = formula.total is not None
        return self._with(adviser, is_total, self._surveys_in(*formula.amounts), sight)

    def _by_index(self) -> Procedure:
        manager = self._manager
        surveys = self.monitoring.surveys
        text = plain_name(str(self.scenario.rule))
        name, arguments = parse_call(text, self._scope(manager), INDEX_FORMS, "rule")
        chosen = arguments.pop("survey")
        if chosen != 0 and str(chosen) not in surveys:
            raise InputError(f"its `survey` must be one of: {listing(surveys)}.")
        known = {
            n: one.has_value[: max(self._first_row - self._lag_of(one) + 1, 0)]
            for n, one in surveys.items()
        }
        used = [n for n, one in surveys.items() if one.is_due.any() and known[n].any()]
        used = used if chosen == 0 else [str(chosen)]
        if (count := np.any([known[n] for n in used], axis=0).sum()) < RECENT:
            year = self.monitoring.first_year + self._first_row
            raise InputError(
                f"{name} needs {RECENT} values of a survey that goes on, and has {count} when the "
                f"quota for {year} is set. {self._more_data}"
            )
        for argument, value in arguments.items():
            arguments[argument] = value = manager.believed(value)
            if not bases_in(value).isdisjoint(self.truth.equations.state_names):
                raise InputError(f"in {name}, {argument} cannot depend on the true stock.")
            if not names_in(value).isdisjoint(self.truth.equations.control_names):
                raise InputError(f"in {name}, {argument} cannot depend on this year's catch.")
            if value.is_negative:
                raise InputError(f"in {name}, {argument} cannot be negative.")
        adviser = ByIndex(name, arguments, used, self._lag, self._terms(*arguments.values()))
        read = dict.fromkeys([*used, *self._surveys_in(*arguments.values())])
        return self._with(adviser, True, [*read])

    @cached_property
    def specified(self) -> Specified:
        assert self.scenario.assessment is not None
        with located("assessment"):
            return read_assessment(self.scenario.assessment, self.monitoring, self.usual_catches())

    def _assessed(self) -> Procedure:
        scenario = self.scenario
        surveys = [*self.monitoring.surveys]
        refit = self.specified.refit
        controls = self.specified.controls
        model = refit.filter.model
        rule: OnEstimates
        if scenario.optimal:
            is_total = len(controls) == 1
            record = self._record(controls)
            feedback = optimal_policy(refit, self.monitoring, record, scenario.constraints)
            rule = OptimumOnEstimates(feedback, is_total, min(self._every, self.monitoring.years))
            terms = self._terms()
        elif callable(scenario.rule) or self._rule_name in INDEX_RULES:
            raise InputError("this rule does not use an assessment. Drop `assessment`.")
        else:
            formula = self._on_estimates(model)
            is_total = formula.total is not None or not has_the_same_controls(model, self.truth)
            formula = in_total(model, formula) if is_total else formula
            rule = RuleOnEstimates(formula)
            terms = self._terms(*formula.amounts)
        with located("assessment"):
            stated_landmarks(model, rule.landmarks)  # a model with no MSY would fail every refit
        fractile = (
            None if scenario.fractile is None else self._setting("fractile", scenario.fractile)
        )
        return self._with(
            Assessed(refit, surveys, controls, rule, terms, fractile), is_total, surveys
        )

    def _on_estimates(self, model: Model) -> Formula:
        """The rule in the assessment's names. Other parameters are the problem's, as stated."""
        rule: Any = self.scenario.rule
        controls = model.equations.control_names
        ours = self.truth.equations
        theirs = model.equations
        if not isinstance(rule, str) and not has_the_same_controls(model, self.truth):
            is_one_catch = len(controls) == len(ours.controls) == 1 and not (
                ours.by_effort or theirs.by_effort
            )
            if (
                is_one_catch
                and ours.time.steps == theirs.time.steps
                and [*rule] == ours.control_names
            ):
                rule = dict(zip(controls, rule.values()))
            elif {*rule} != {*controls}:
                raise InputError(
                    f"the assessment's model has other controls. Write the rule for "
                    f"{listing(controls)}, or use a named one, like quota(...)."
                )
        own = self.monitoring.model
        others = {n: v for n, v in own.parameters.items() if n not in self.free}
        manager = Manager(model, self.free, others)
        formula = self._formula(manager, rule).mapped(manager.freed)
        lags = longest_lags(formula.amounts)
        for name in model.equations.state_names:
            if lags.get(name, 0) > model.equations.lags.get(name, 0):
                raise InputError(f"the assessment gives this year's {name}, and no earlier one.")
        for name in {*controls} & lags.keys() - {*self.truth.equations.control_names}:
            raise InputError(f"write past catches by the problem's own name, and not {name}.")
        return formula

    def _record(self, controls: Sequence[str]) -> Data | None:
        """What is known now, if any survey has been recorded."""
        monitoring = self.monitoring
        rows = max(min(monitoring.past, self._first_row - self._lag) + 1, 0)
        surveys = {name: one.recorded[:rows, None] for name, one in monitoring.surveys.items()}
        if np.isnan([*surveys.values()]).all():
            return None
        catches, taken = monitoring.record
        year = monitoring.model.first_year
        by_control = {name: series[:, None] for name, series in taken.items()}
        data = ManagerData(
            year, monitoring.first_year, year, surveys, catches[:, None], by_control, catches[-1:]
        )
        return data_for(data, [*surveys], controls, self.truth.time().steps)
