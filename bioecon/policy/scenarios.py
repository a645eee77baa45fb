"""A trial of scenarios side by side: what each earns against the optimum, and what it risks.

In each case of a grid, every scenario is compiled to a projection, and all are run on the same
random numbers. A scenario's value lost is measured against its yardstick, which is the optimum
with the same parameters and none of the scenario's constraints.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bioecon.errors import BioeconError, InputError, SolveError, located, unknown
from bioecon.model.expression import Text
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.model.schema import Scenario
from bioecon.model.shocks import read_risk
from bioecon.model.variables import names_in
from bioecon.numerics import tolerances
from bioecon.optimum.recast.kinks import Inexact
from bioecon.optimum.request import horizon_periods, is_endless
from bioecon.policy import standard
from bioecon.policy.cases import Case, cases_of, is_design
from bioecon.policy.measures import YEARLY, needs_unfished_size
from bioecon.policy.outcomes import Outcome, Span, outcomes
from bioecon.policy.plans import (
    LASTING_YEARS,
    Plan,
    can_be_planned,
    optimal_feedback,
    optimal_plan,
    rule_for_plan,
)
from bioecon.policy.procedures.monitoring import management_start
from bioecon.policy.procedures.reading import procedure_keys_in
from bioecon.policy.protocol import Policy
from bioecon.policy.replicates import replicates_for
from bioecon.policy.setting import TRUTH, CompiledScenario, Setting, scenario_of
from bioecon.policy.zones import read_collapse, zones_of
from bioecon.workers import progress

Policies = Mapping[str, str | Policy | Mapping[str, Any]]  # by name, as `scenario_of` takes them
JUDGED_YEARS = 50  # of management, over which a recommendation is judged, whatever the horizon
FAR_SIGHTED_YEARS = 100  # past the horizon: an optimum that plans for these does not mine the stock


def _scenario_key(scenario: Scenario) -> str:
    """Return text that is equal for scenarios that differ only in label, and so share a run."""
    rule = id(scenario.rule) if callable(scenario.rule) else scenario.rule
    return f"{rule} {scenario.model_dump_json(exclude={'label', 'rule'})}"


def _has_recorded_surveys(model: Model) -> bool:
    """Return whether the record has surveys.

    Those that cannot be read count, so that the scenarios that need them will say why.
    """
    try:
        return bool(model.recorded_controls() and model.surveys)
    except InputError:
        return True


def managed_years(model: Model, horizon: int | None) -> int:
    """Return the horizon in years. Raise InputError if it leaves none after management begins."""
    years = model.time().whole_years(horizon_periods(model, horizon))
    start = management_start(model)
    if years <= start:
        raise InputError(
            f"{model.name}: management begins in {model.first_year + start}, but the run ends "
            f"before then. The `horizon` counts from {model.first_year}: give more than {start}."
        )
    return years


@dataclass(frozen=True)
class ScenarioRun:
    """One scenario that ran in one case, with its outcomes."""

    name: str
    case: Case
    ready: CompiledScenario
    outcome: Outcome  # up to the horizon
    judged: Outcome | None  # over the years that a recommendation counts, if it may be one
    refits: int  # up to the horizon, in all its replicates


@dataclass
class Remarks:
    """What a trial has to report beside its table, such as what could not be done as asked."""

    plans: list[tuple[str, Plan]] = field(default_factory=list)  # each with its scenario's name
    left_out: dict[str, list[str]] = field(default_factory=dict)  # standard scenarios, by reason
    failures: dict[str, str] = field(default_factory=dict)  # why each scenario failed
    no_feedback: dict[str, str] = field(default_factory=dict)  # why one follows a plan instead
    no_yardstick: list[str] = field(default_factory=list)  # why there is no optimum to measure by
    unused_priors: dict[str, Sequence[str]] = field(default_factory=dict)  # by scenario


class Trial:
    """Scenarios run on the same random numbers, in each case of a grid.

    Making one checks the request and chooses the scenarios. `run` does the work, and fills in
    `tried` and `remarks`.
    """

    def __init__(
        self,
        model: Model,
        policies: Policies | None,
        only: Sequence[str],
        horizon: int | None,
        replicates: int | None,
        seed: int,
        collapse: Text,
        vary: Mapping[str, Numbers] | None,
    ) -> None:
        """Take the arguments of `Problem.scenarios`."""
        model.need_control()
        self.model = model
        self.zones = zones_of(model)
        self.collapse = read_collapse(model, collapse)  # as a share of the unfished size
        self.horizon = managed_years(model, horizon)  # in years, from the model's first
        self.start = management_start(model)
        self.is_endless = is_endless(model, horizon)
        self.replicates = replicates_for(model, replicates, seed)
        self.cases = cases_of(model, vary)
        # The varied names: choices about the surveys, and facts about the world.
        self.designs = [name for name in self.cases[0].labels if is_design(model, name)]
        self.truths = [name for name in self.cases[0].labels if name not in self.designs]
        self.remarks = Remarks()
        self.judged = self._judged_years()
        years = max(self.horizon, self.judged)
        self.settings = [Setting(case, years, self.replicates) for case in self.cases]
        if self._plans_surveys:
            for setting in self.settings:
                with located(model.name):
                    setting.monitoring().check()
        self._optima: dict[tuple, CompiledScenario | BioeconError] = {}  # by scenario and truth
        self.chosen = self._choose_scenarios(policies, only)
        self.tried: list[ScenarioRun] = []

    def _judged_years(self) -> int:
        """Return the years from the first to the end of a recommendation's span.

        The span stops where any of the problem's series does. It is 0 if no quota is at stake,
        because nothing is uncertain or there is no unfished size.
        """
        model = self.model
        is_uncertain = self.replicates.count or self._has_several_truths
        if not is_uncertain or np.isnan(self.zones.reference):
            return 0
        ends = [self.start + JUDGED_YEARS]
        for name, series in model.file.series.items():
            if model.spec.series[name].after == "refuse":
                ends.append(int(series.index[-1]) - model.first_year + 1)
        length = model.time().length
        return min(ends) // length * length

    @property
    def _plans_surveys(self) -> bool:
        """Whether the problem has tables of surveys, or the grid varies their design."""
        return bool(self.model.spec.monitoring.surveys or self.designs)

    @property
    def _has_several_truths(self) -> bool:
        """Whether the cases differ in some fact about the world."""
        return any(len({case.labels[name] for case in self.cases}) > 1 for name in self.truths)

    @property
    def is_stock_uncertain(self) -> bool:
        """Whether a manager would not know the stock.

        That is so in a grid of truths. With replicates, it is so too if the stock is observed with
        error, or if its starting size is drawn.
        """
        model = self.model
        risk = read_risk(model)
        if not self.replicates.count:
            return self._has_several_truths
        in_initial_stock = names_in(*(state.initial for state in model.equations.states))
        drawn = set(risk.parameters)
        if drawn:  # a root may depend on any of them
            drawn.update(model.equations.roots)
        has_observation_error = bool(risk.observation_sd) or risk.has_survey_error
        has_drawn_start = bool(in_initial_stock & drawn) and not model.given
        has_saved_draws = model.saved_draws() is not None
        return (
            has_observation_error or has_saved_draws or has_drawn_start or self._has_several_truths
        )

    def _choose_scenarios(
        self, policies: Policies | None, only: Sequence[str]
    ) -> dict[str, Scenario]:
        """Return the scenarios that were asked for, or else the problem's, or else the standard."""
        in_problem = self.model.spec.scenarios
        available = standard.supported(self.model) | in_problem
        for name in only:
            if name not in available:
                raise unknown("scenario", name, available)
        asked = {name: available[name] for name in only}
        asked |= {name: scenario_of(name, policy) for name, policy in (policies or {}).items()}
        if asked:
            return asked
        if in_problem:
            return dict(in_problem)
        return self._default_scenarios(available)

    def _default_scenarios(self, available: Mapping[str, Scenario]) -> dict[str, Scenario]:
        """Return the standard scenarios to run, from among those `available`.

        Where the stock is uncertain or surveyed, they include some that act on data alone.
        """
        model = self.model
        names = list(standard.RULES)
        is_surveyed = self._plans_surveys
        if self.is_stock_uncertain or is_surveyed:
            has_last_catch = bool(self.start or model.recorded_controls())
            names += [name for name in standard.CONSTANT if has_last_catch or name != "last catch"]
            is_surveyed = is_surveyed or _has_recorded_surveys(model)
        if is_surveyed:
            names += standard.INDEXED
            years_of_data = model.elapsed + self.start + JUDGED_YEARS
            work = len(model.equations.states) * years_of_data * model.equations.time.steps
            if work <= standard.QUICK_REFIT:
                names += standard.REFITTED
            elif model.is_harvest:
                why = "refitting a model of this size takes minutes. Ask for one with `only`."
                refitted = [name for name in standard.REFITTED if name in available]
                self.remarks.left_out[why] = refitted
        return {name: available[name] for name in names if name in available}

    def is_far_sighted(self, scenario: Scenario) -> bool:
        """Return whether what a scenario does is free of where the horizon ends."""
        plans_to_the_end = scenario.optimal and scenario.assessment is None
        return not plans_to_the_end or self._years_beyond(scenario) >= FAR_SIGHTED_YEARS

    def _years_beyond(self, scenario: Scenario) -> int:
        """Return the years past the horizon for which an optimal scenario plans."""
        if scenario.beyond:
            return scenario.beyond
        return LASTING_YEARS if self.is_endless else 0

    def first_tried(self, name: str) -> ScenarioRun:
        """Return the scenario of that name, in the first case in which it ran."""
        return next(tried for tried in self.tried if tried.name == name)

    def follows(self, name: str) -> str:
        """Return how an optimal scenario meets the shocks: by "feedback", "rate" or "harvest"."""
        wanted = self.chosen[name].follow
        return "rate" if wanted == "feedback" and name in self.remarks.no_feedback else wanted

    def run(self) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        """Run the trial. Return a row for each case and scenario, and further tables by name.

        Raise SolveError if every scenario failed. Those that were left out are dropped from
        `chosen`, and measures that the model cannot have are NaN.
        """
        settings = self.settings
        each = progress(settings, len(settings), "Cases") if len(settings) > 1 else settings
        table = pd.DataFrame([row for setting in each for row in self._run_case(setting)])
        if not self.tried:
            failed, why = next(iter(self.remarks.failures.items()))
            raise SolveError(f"{failed} failed: {why}")
        in_table = set(table["scenario"])
        self.chosen = {name: scenario for name, scenario in self.chosen.items() if name in in_table}
        last_columns = ["knows", *YEARLY, "failed_fits"]
        table = table[[*table.columns.drop(last_columns), *last_columns]]
        has_payoff = self.model.equations.payoff is not None
        for column in table.columns.drop(list(self.cases[0].labels)):
            lacks_payoff = column.startswith("npv") and not has_payoff
            lacks_zones = needs_unfished_size(column) and np.isnan(self.zones.reference)
            if lacks_payoff or lacks_zones:
                table[column] = np.nan
        return table, self._details(has_payoff)

    def _run_case(self, setting: Setting) -> list[dict[str, Any]]:
        """Run the scenarios and their yardsticks in one case. Return a row for each scenario."""
        by_name = self._compile_chosen(setting)
        to_run = {
            _scenario_key(self.chosen[name]): (self.chosen[name], compiled)
            for name, compiled in by_name.items()
        }
        yardstick_keys = {}
        if self.model.equations.payoff is not None:
            for name in by_name:
                yardstick = Scenario(optimal=True, parameters=self.chosen[name].parameters)
                yardstick_keys[name] = _scenario_key(yardstick)
                optimum = self._compile(name, yardstick, setting)
                to_run.setdefault(yardstick_keys[name], (yardstick, optimum))
        results = self._outcomes(to_run)

        rows = []
        for name, compiled in by_name.items():
            row: dict[str, Any] = dict(setting.case.labels)
            row |= {"scenario": name, "npv": np.nan, "value_lost": np.nan}
            result = results[_scenario_key(self.chosen[name])]
            if isinstance(result, str) or isinstance(compiled, BioeconError):
                self.remarks.failures.setdefault(name, str(result))
            else:
                self._keep_tried(name, setting.case, compiled, result)
                row |= result[0].measures | {"knows": compiled.knows}
                if name in yardstick_keys:
                    row["value_lost"] = self._value_lost(result[0], results[yardstick_keys[name]])
            rows.append(row)
        return rows

    def _compile_chosen(self, setting: Setting) -> dict[str, CompiledScenario | BioeconError]:
        """Return each chosen scenario, compiled, or else the error of the solver that it needed.

        A standard scenario that this model cannot have is left out with a remark, unless it is the
        only one. A mistake in a user's own scenario is an InputError.
        """
        kept: dict[str, CompiledScenario | BioeconError] = {}
        usual = standard.supported(self.model)
        for name, scenario in self.chosen.items():
            compiled = self._compile(name, scenario, setting)
            is_optional = scenario is usual.get(name) and len(self.chosen) > 1
            # A solver's failure is reported as such only for the scenarios that every model gets.
            reason_to_leave_out = InputError if name in standard.RULES else BioeconError
            if is_optional and isinstance(compiled, reason_to_leave_out):
                left_out = self.remarks.left_out.setdefault(str(compiled), [])
                if name not in left_out:
                    left_out.append(name)
            elif isinstance(compiled, InputError):
                raise InputError(f"{self.model.name}: scenario {name}: {compiled}")
            else:
                kept[name] = compiled
        if not kept:
            raise InputError(str(compiled))  # why the last was left out
        return kept

    def _compile(
        self, name: str, scenario: Scenario, setting: Setting
    ) -> CompiledScenario | BioeconError:
        """Return the compiled scenario, or the error that prevents it.

        An optimum is solved once for each truth, and serves every design of the surveys.
        """
        is_optimum = scenario.optimal and not procedure_keys_in(scenario)
        key = (_scenario_key(scenario), *(setting.case.labels[truth] for truth in self.truths))
        if is_optimum and key in self._optima:
            return self._optima[key]
        compiled: CompiledScenario | BioeconError
        try:
            if scenario.optimal == (scenario.rule is not None):
                raise InputError("give either a `rule` or `optimal = true`.")
            if scenario.constraints and not scenario.optimal:
                raise InputError(
                    "constraints need `optimal = true`. Write a rule's limits with min and max."
                )
            if is_optimum:
                compiled = self._compile_optimum(name, scenario, setting)
            else:
                compiled = setting.compile(scenario)
        except BioeconError as error:
            compiled = error
        if is_optimum:
            self._optima[key] = compiled
        return compiled

    def _compile_optimum(self, name: str, scenario: Scenario, setting: Setting) -> CompiledScenario:
        """Solve for the optimum of a known stock, as a feedback policy or as a plan.

        If the scenario allows feedback, that is used under risk, and wherever no plan can be made.
        Under risk a plan is the fallback. With no risk the stock is held to the plan exactly.
        """
        model = setting.case.truth.with_parameters(scenario.parameters)
        risk = self.replicates.risk(model)
        rate = model.rates(None)[0]
        periods = model.time().periods(self.horizon + self._years_beyond(scenario))
        years = setting.years if self.is_far_sighted(scenario) else self.horizon
        allows_feedback = scenario.follow == "feedback"
        if self.start and not allows_feedback:
            raise InputError(
                "no plan can be made for the stock that `before` leaves. Drop `follow`."
            )

        def by_feedback() -> CompiledScenario:
            feedback = optimal_feedback(risk, rate, periods, scenario.constraints)
            return CompiledScenario(setting.project(model, feedback, years), TRUTH)

        if allows_feedback and (self.start or not can_be_planned(model)):
            return by_feedback()
        if allows_feedback and risk.exists:
            try:
                return by_feedback()
            except BioeconError as error:
                self.remarks.no_feedback[name] = str(error).removeprefix(f"{model.name}: ")
        try:
            plan = optimal_plan(model, rate, periods, scenario.constraints)
        except Inexact:
            if risk.exists or not allows_feedback:
                raise
            return by_feedback()
        self.remarks.plans.append((name, plan))
        by_rate = scenario.follow != "harvest" and risk.exists
        rule, series = rule_for_plan(model, plan.path, years, by_rate)
        projection = setting.project(model, rule, years, plan=series, pinned=not risk.exists)
        return CompiledScenario(projection, TRUTH)

    def _outcomes(
        self, to_run: Mapping[str, tuple[Scenario, CompiledScenario | BioeconError]]
    ) -> dict[str, list[Outcome] | str]:
        """Run the scenarios together, and return each one's outcomes, or why it failed.

        The first outcome is at the horizon. The last is at the end of a recommendation's span, if
        the scenario is judged.
        """
        results: dict[str, list[Outcome] | str] = {}
        spans = {}
        for key, (scenario, compiled) in to_run.items():
            if isinstance(compiled, BioeconError):
                results[key] = str(compiled)
            elif self.judged not in (0, self.horizon) and self.is_far_sighted(scenario):
                spans[key] = Span(compiled.projection, (self.horizon, self.judged))
            else:
                spans[key] = Span(compiled.projection, (self.horizon,))
        with located(self.model.name):
            by_span = outcomes(list(spans.values()), self.replicates, self.collapse)
        for key, result in zip(spans, by_span):
            every_run_failed = not isinstance(result, str) and "npv" not in result[0].measures
            if every_run_failed:
                results[key] = "an equation or the payoff has no value on its path."
            else:
                results[key] = result
        return results

    def _keep_tried(
        self, name: str, case: Case, compiled: CompiledScenario, by_end: Sequence[Outcome]
    ) -> None:
        """Add a scenario that ran to `tried`, and remark on any priors that it left out."""
        judged = None
        if self.judged and self.is_far_sighted(self.chosen[name]) and "npv" in by_end[-1].measures:
            judged = by_end[-1]
        refits = self._count_refits(compiled)
        self.tried.append(ScenarioRun(name, case, compiled, by_end[0], judged, refits))
        if compiled.unused_priors:
            self.remarks.unused_priors[name] = compiled.unused_priors

    def _count_refits(self, compiled: CompiledScenario) -> int:
        """Return the number of assessments that a scenario makes up to the horizon, in all runs."""
        procedure = compiled.projection.procedure
        if procedure is None or not procedure.assesses:
            return 0
        return self.replicates.runs * len(range(self.start, self.horizon, procedure.every))

    def _value_lost(self, outcome: Outcome, yardstick: list[Outcome] | str) -> float:
        """Return the yardstick's present value less the outcome's, or NaN if it has none.

        If the yardstick failed, a remark says why. A loss that is only rounding error is 0.
        """
        if isinstance(yardstick, str):
            self.remarks.no_yardstick.append(yardstick)
            return np.nan
        best = yardstick[0].measures["npv"]
        if not np.isfinite(best):
            return np.nan
        lost = best - outcome.measures["npv"]
        return 0.0 if abs(lost) < tolerances.EXACT * abs(best) else lost

    def _details(self, has_payoff: bool) -> dict[str, pd.DataFrame]:
        """Return the `paths`, `runs` and `percentiles` of all that was tried, each in one table."""
        parts: dict[str, list[pd.DataFrame]] = {}
        for tried in self.tried:
            tables = dict(tried.outcome.tables)
            if self.replicates.count:
                rows = tried.outcome.percentiles
                if not has_payoff:
                    rows = [row for row in rows if row["quantity"] != "npv"]
                tables["percentiles"] = pd.DataFrame(rows)
            labels: dict[str, Any] = {**tried.case.labels, "scenario": tried.name}
            for kind, table in tables.items():
                keys = pd.DataFrame(labels, index=table.index)
                parts.setdefault(kind, []).append(pd.concat([keys, table], axis=1))
        return {kind: pd.concat(tables, ignore_index=True) for kind, tables in parts.items()}
