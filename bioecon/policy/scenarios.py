"""Scenarios side by side: what each earns against the optimum, and what it risks."""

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
from bioecon.optimum.request import default_horizon, is_endless
from bioecon.policy import standard
from bioecon.policy.cases import Case, cases_of, is_design
from bioecon.policy.measures import YEARLY, is_zonal
from bioecon.policy.outcomes import Outcome, Span, outcomes
from bioecon.policy.plans import (
    LASTING,
    Plan,
    following,
    optimal_feedback,
    optimal_plan,
    takes_a_plan,
)
from bioecon.policy.procedures.monitoring import management_start
from bioecon.policy.procedures.reading import KEYS
from bioecon.policy.protocol import Policy
from bioecon.policy.replicates import replicates_for
from bioecon.policy.setting import TRUTH, Ready, Setting, scenario_of
from bioecon.policy.zones import read_collapse, zones_of
from bioecon.workers import progress

Policies = Mapping[str, str | Policy | Mapping[str, Any]]
JUDGED = 50  # years of management over which a recommendation is judged, whatever the horizon
FAR_SIGHTED = 100  # years past the horizon: an optimum that plans for these does not mine the stock


def _key(scenario: Scenario) -> str:
    rule = id(scenario.rule) if callable(scenario.rule) else scenario.rule
    return f"{rule} {scenario.model_dump_json(exclude={'label', 'rule'})}"


def _has_recorded_surveys(model: Model) -> bool:
    """If they cannot be read, the scenarios that need them will say why."""
    try:
        return bool(model.recorded_controls() and model.surveys)
    except InputError:
        return True


def managed_years(model: Model, horizon: int | None) -> int:
    """The horizon in years, which must leave some after management begins."""
    years = model.time().whole_years(default_horizon(model, horizon))
    if years <= (start := management_start(model)):
        raise InputError(
            f"{model.name}: management begins in {model.first_year + start}, but the run ends "
            f"before then. The `horizon` counts from {model.first_year}: give more than {start}."
        )
    return years


@dataclass(frozen=True)
class Tried:
    """One scenario in one case."""

    name: str
    case: Case
    ready: Ready
    outcome: Outcome  # up to the horizon
    judged: Outcome | None  # over the years that a recommendation counts, if it may be one
    refits: int  # in all its replicates


@dataclass
class Remarks:
    """What could not be done as it was asked."""

    plans: list[tuple[str, Plan]] = field(default_factory=list)
    left_out: dict[str, list[str]] = field(default_factory=dict)  # standard scenarios, by reason
    failures: dict[str, str] = field(default_factory=dict)
    no_feedback: dict[str, str] = field(default_factory=dict)  # why one follows a plan instead
    no_yardstick: list[str] = field(default_factory=list)  # why there is no optimum to measure by
    unused_priors: dict[str, Sequence[str]] = field(default_factory=dict)


class Trial:
    """Scenarios run on the same random numbers, in each case of a grid."""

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
        model.need_control()
        self.model = model
        self.zones = zones_of(model)
        self.collapse = read_collapse(model, collapse)
        self.horizon = managed_years(model, horizon)
        self.start = management_start(model)
        self.is_endless = is_endless(model, horizon)
        self.replicates = replicates_for(model, replicates, seed)
        self.cases = cases_of(model, vary)
        self.designs = [name for name in self.cases[0].labels if is_design(model, name)]
        self.truths = [name for name in self.cases[0].labels if name not in self.designs]
        self.remarks = Remarks()
        self.judged = self._judged_years()
        years = max(self.horizon, self.judged)
        self.settings = [Setting(case, years, self.replicates) for case in self.cases]
        for setting in self.settings if model.spec.monitoring.surveys or self.designs else ():
            with located(model.name):
                setting.monitoring().check()
        self._optima: dict[tuple, Ready | BioeconError] = {}
        self.chosen = self._chosen(policies, only)
        self.tried: list[Tried] = []

    def _judged_years(self) -> int:
        """From the first year to the end of a recommendation's span; 0 if no quota is at stake."""
        model = self.model
        if not (self.replicates.count or self._has_several_truths) or np.isnan(
            self.zones.reference
        ):
            return 0
        limited = [n for n in model.file.series if model.spec.series[n].after == "refuse"]
        ends = [int(model.file.series[n].index[-1]) - model.first_year + 1 for n in limited]
        length = model.time().length
        return min([self.start + JUDGED, *ends]) // length * length

    @property
    def _has_several_truths(self) -> bool:
        return any(len({case.labels[name] for case in self.cases}) > 1 for name in self.truths)

    @property
    def is_stock_uncertain(self) -> bool:
        """Whether a manager would not know it. It is so in a grid of truths too."""
        model = self.model
        risk = read_risk(self.model)
        if not self.replicates.count:
            return self._has_several_truths
        first = names_in(*(state.initial for state in model.equations.states))
        drawn = {*risk.parameters, *(model.equations.roots if risk.parameters else ())}
        is_seen_badly = risk.observation_sd or risk.has_survey_error
        is_drawn = model.saved_draws() is not None or (first & drawn and not model.given)
        return bool(is_seen_badly or is_drawn or self._has_several_truths)

    def _chosen(self, policies: Policies | None, only: Sequence[str]) -> dict[str, Scenario]:
        own = self.model.spec.scenarios
        known = standard.supported(self.model) | own
        for name in only:
            if name not in known:
                raise unknown("scenario", name, known)
        added = {name: scenario_of(name, policy) for name, policy in (policies or {}).items()}
        return {name: known[name] for name in only} | added or dict(own) or self._usual(known)

    def _usual(self, known: Mapping[str, Scenario]) -> dict[str, Scenario]:
        """Where the stock is uncertain or surveyed, they include some that act on data alone."""
        model = self.model
        names = [*standard.RULES]
        is_surveyed = bool(model.spec.monitoring.surveys or self.designs)
        if self.is_stock_uncertain or is_surveyed:
            has_past = bool(self.start or model.recorded_controls())
            names += [name for name in standard.CONSTANT if has_past or name != "last catch"]
            is_surveyed = is_surveyed or _has_recorded_surveys(model)
        if is_surveyed:
            names += standard.INDEXED
            size = len(model.equations.states) * (model.elapsed + self.start + JUDGED)
            if size * model.equations.time.steps <= standard.QUICK_REFIT:
                names += standard.REFITTED
            elif model.is_harvest:
                why = "refitting a model of this size takes minutes. Ask for one with `only`."
                self.remarks.left_out[why] = [name for name in standard.REFITTED if name in known]
        return {name: known[name] for name in names if name in known}

    def is_far_sighted(self, scenario: Scenario) -> bool:
        """Whether what it does is free of where the horizon ends."""
        plans_to_the_end = scenario.optimal and scenario.assessment is None
        return not plans_to_the_end or self._beyond(scenario) >= FAR_SIGHTED

    def _beyond(self, scenario: Scenario) -> int:
        return scenario.beyond or LASTING * self.is_endless

    def _ready(self, name: str, scenario: Scenario, setting: Setting) -> Ready | BioeconError:
        """The projection, or why there is none. An optimum serves every design of the surveys."""
        is_optimum = scenario.optimal and all(getattr(scenario, key) is None for key in KEYS)
        key = (_key(scenario), *(setting.case.labels[name] for name in self.truths))
        if is_optimum and key in self._optima:
            return self._optima[key]
        found: Ready | BioeconError
        try:
            if scenario.optimal == (scenario.rule is not None):
                raise InputError("give either a `rule` or `optimal = true`.")
            if scenario.constraints and not scenario.optimal:
                raise InputError(
                    "constraints need `optimal = true`. Write a rule's limits with min and max."
                )
            found = (
                self._optimum(name, scenario, setting) if is_optimum else setting.ready(scenario)
            )
        except BioeconError as error:
            found = error
        if is_optimum:
            self._optima[key] = found
        return found

    def _optimum(self, name: str, scenario: Scenario, setting: Setting) -> Ready:
        model = setting.case.truth.with_parameters(scenario.parameters)
        risk = self.replicates.risk(model)
        rate = model.rates(None)[0]
        periods = model.time().periods(self.horizon + self._beyond(scenario))
        years = setting.years if self.is_far_sighted(scenario) else self.horizon
        if self.start and scenario.follow != "feedback":
            raise InputError(
                "no plan can be made for the stock that `before` leaves. Drop `follow`."
            )

        def by_feedback() -> Ready:
            feedback = optimal_feedback(risk, rate, periods, scenario.constraints)
            return Ready(setting.project(model, feedback, years), TRUTH)

        may_respond = scenario.follow == "feedback"
        if may_respond and (self.start or not takes_a_plan(model)):
            return by_feedback()
        if may_respond and risk.exists:
            try:
                return by_feedback()
            except BioeconError as error:
                self.remarks.no_feedback[name] = str(error).removeprefix(f"{model.name}: ")
        try:
            plan = optimal_plan(model, rate, periods, scenario.constraints)
        except Inexact:
            if risk.exists or not may_respond:
                raise
            return by_feedback()
        self.remarks.plans.append((name, plan))
        by_rate = scenario.follow != "harvest" and risk.exists
        rule, series = following(model, plan.path, years, by_rate)
        return Ready(
            setting.project(model, rule, years, plan=series, pinned=not risk.exists), TRUTH
        )

    def first_tried(self, name: str) -> Tried:
        """Return that scenario, in the first case in which it ran."""
        return next(tried for tried in self.tried if tried.name == name)

    def follows(self, name: str) -> str:
        """How an optimal scenario meets the shocks."""
        wanted = self.chosen[name].follow
        return "rate" if wanted == "feedback" and name in self.remarks.no_feedback else wanted

    def _supported(self, setting: Setting) -> dict[str, Ready | BioeconError]:
        """Without the standard scenarios that this model cannot have. Users' own must be sound."""
        kept = {}
        for name, scenario in self.chosen.items():
            found = self._ready(name, scenario, setting)
            is_standard = scenario is standard.STANDARD.get(name) and len(self.chosen) > 1
            is_extra = name not in standard.RULES and isinstance(found, BioeconError)
            if is_standard and (isinstance(found, InputError) or is_extra):
                names = self.remarks.left_out.setdefault(str(found), [])
                names += [name] * (name not in names)
            elif isinstance(found, InputError):
                raise InputError(f"{self.model.name}: scenario {name}: {found}")
            else:
                kept[name] = found
        if not kept:
            raise InputError(str(found))
        return kept

    def _outcomes(
        self, ready: Mapping[str, tuple[Scenario, Ready | BioeconError]]
    ) -> dict[str, list[Outcome] | str]:
        """Each one's outcomes, at the horizon and then where it is judged; or why it failed."""
        found: dict[str, list[Outcome] | str] = {}
        spans = {}
        for key, (scenario, one) in ready.items():
            if isinstance(one, BioeconError):
                found[key] = str(one)
                continue
            is_judged = self.judged not in (0, self.horizon) and self.is_far_sighted(scenario)
            spans[key] = Span(one.projection, (self.horizon, *[self.judged] * is_judged))
        with located(self.model.name):
            done = outcomes([*spans.values()], self.replicates, self.collapse)
        for key, result in zip(spans, done):
            is_undefined = not isinstance(result, str) and "npv" not in result[0].measures
            found[key] = (
                "an equation or the payoff has no value on its path." if is_undefined else result
            )
        return found

    def _rows(self, setting: Setting) -> list[dict[str, Any]]:
        """Each scenario is measured against the unconstrained optimum with its own parameters."""
        supported = self._supported(setting)
        remarks = self.remarks
        case = setting.case
        ready = {
            _key(self.chosen[name]): (self.chosen[name], one) for name, one in supported.items()
        }
        yardsticks = {}
        for name in supported if self.model.equations.payoff is not None else ():
            yardstick = Scenario(optimal=True, parameters=self.chosen[name].parameters)
            yardsticks[name] = _key(yardstick)
            ready.setdefault(_key(yardstick), (yardstick, self._ready(name, yardstick, setting)))
        done = self._outcomes(ready)
        rows = []
        for name, one in supported.items():
            scenario = self.chosen[name]
            result = done[_key(scenario)]
            best = done.get(yardsticks.get(name, ""))
            rows.append({**case.labels, "scenario": name, "npv": np.nan, "value_lost": np.nan})
            if isinstance(result, str) or isinstance(one, BioeconError):
                remarks.failures.setdefault(name, str(result))
                continue
            rows[-1] |= result[0].measures | {"knows": one.knows}
            is_judged = (
                self.judged and self.is_far_sighted(scenario) and "npv" in result[-1].measures
            )
            judged = result[-1] if is_judged else None
            self.tried.append(Tried(name, case, one, result[0], judged, self._refits(one)))
            if one.unused_priors:
                remarks.unused_priors[name] = one.unused_priors
            if isinstance(best, str):
                remarks.no_yardstick.append(best)
            elif best is not None and np.isfinite(most := best[0].measures["npv"]):
                lost = most - result[0].measures["npv"]
                rows[-1]["value_lost"] = 0.0 if abs(lost) < tolerances.EXACT * abs(most) else lost
        return rows

    def _refits(self, ready: Ready) -> int:
        procedure = ready.projection.procedure
        if procedure is None or not procedure.assesses:
            return 0
        return self.replicates.runs * len(range(self.start, self.horizon, procedure.every))

    def run(self) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        """A row for each case and scenario, and further tables."""
        settings = self.settings
        each = progress(settings, len(settings), "Cases") if len(settings) > 1 else settings
        table = pd.DataFrame([row for setting in each for row in self._rows(setting)])
        if not self.tried:
            raise SolveError("{} failed: {}".format(*next(iter(self.remarks.failures.items()))))
        self.chosen = {n: one for n, one in self.chosen.items() if n in {*table["scenario"]}}
        is_paid = self.model.equations.payoff is not None
        last = ["knows", *YEARLY, "failed_fits"]
        table = table[[*table.columns.drop(last), *last]]
        for column in table.columns.drop([*self.cases[0].labels]):
            if (column.startswith("npv") and not is_paid) or (
                is_zonal(column) and np.isnan(self.zones.reference)
            ):
                table[column] = np.nan
        return table, self._details(is_paid)

    def _details(self, is_paid: bool) -> dict[str, pd.DataFrame]:
        parts: dict[str, list[pd.DataFrame]] = {}
        for one in self.tried:
            tables = dict(one.outcome.tables)
            if self.replicates.count:
                rows = [
                    row for row in one.outcome.percentiles if is_paid or row["quantity"] != "npv"
                ]
                tables["percentiles"] = pd.DataFrame(rows)
            for kind, table in tables.items():
                keys = pd.DataFrame({**one.case.labels, "scenario": one.name}, index=table.index)
                parts.setdefault(kind, []).append(pd.concat([keys, table], axis=1))
        return {kind: pd.concat(tables, ignore_index=True) for kind, tables in parts.items()}
