"""Scenarios side by side: what each earns against the optimum, and what it risks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.errors import BioeconError, InputError, SolveError, unknown
from bioecon.model.expression import Text
from bioecon.model.model import Model
from bioecon.model.schema import Scenario, validate
from bioecon.model.shocks import certain, need_uncertainty, read_risk, replicate_count
from bioecon.numerics import tolerances
from bioecon.optimum.request import default_horizon, is_endless
from bioecon.optimum.smooth import is_smooth
from bioecon.policy.measures import Outcome, is_zonal, outcomes
from bioecon.policy.plans import Plan, following, optimal_feedback, optimal_plan
from bioecon.policy.projection import Projection, project
from bioecon.policy.protocol import Policy, Stepper
from bioecon.policy.rules import Manager
from bioecon.policy.zones import read_collapse, zones_of

Policies = Mapping[str, str | Policy | Mapping[str, Any]]
LASTING = 150  # years past the horizon for which an optimum plans, if it is to last
STANDARD = {
    "optimum": Scenario(optimal=True, label="the plan of greatest present value"),
    "lasting optimum": Scenario(
        optimal=True, beyond=LASTING, label="the best plan when later years count too"
    ),
    "msy": Scenario(rule="msy", label="the harvest rate that gives MSY"),
    "pbr": Scenario(rule="pbr(rmax=growth)", label="potential biological removal"),
    "70% rule": Scenario(
        rule="escapement(0.7*unfished)", label="taking all above 70% of the unfished size"
    ),
    "40-10": Scenario(
        rule="forty_ten", label="the MSY rate, cut back below 40% of the unfished size"
    ),
    "moratorium": Scenario(rule="moratorium", label="doing nothing"),
}


def _chosen(model: Model, policies: Policies | None, only: Sequence[str]) -> dict[str, Scenario]:
    added = {}
    for name, policy in (policies or {}).items():
        whole = isinstance(policy, Mapping) and policy.keys() <= Scenario.model_fields.keys()
        keys: dict[str, Any] = dict(policy) if whole else {"rule": policy}  # type: ignore[arg-type]
        function = {"rule": keys.pop("rule")} if callable(keys.get("rule")) else {}
        added[name] = (
            validate({"scenarios": {name: keys}}).scenarios[name].model_copy(update=function)
        )
    standard = {
        name: s
        for name, s in STANDARD.items()
        if (
            model.equations.payoff is not None
            if s.optimal
            else model.is_harvest or name == "moratorium"
        )
    }
    known = standard | model.spec.scenarios
    for name in only:
        if name not in known:
            raise unknown("scenario", name, known)
    return {name: known[name] for name in only} | added or dict(model.spec.scenarios) or standard


def _key(scenario: Scenario) -> str:
    rule = id(scenario.rule) if callable(scenario.rule) else scenario.rule
    return f"{rule} {scenario.model_dump_json(exclude={'label', 'rule'})}"


class Trial:
    """Scenarios run on the same random numbers, with a record of what could not be done."""

    def __init__(
        self,
        model: Model,
        policies: Policies | None = None,
        only: Sequence[str] = (),
        horizon: int | None = None,
        replicates: int | None = None,
        seed: int = 0,
        collapse: Text = 0.1,
    ) -> None:
        model.need_control()
        self.model, self.zones = model, zones_of(model)
        self.collapse = read_collapse(model, collapse)
        self.horizon = default_horizon(model, horizon) // model.time().steps
        self.is_endless = is_endless(model, horizon)
        self.replicates, self.seed = replicate_count(model, replicates), limits.seed(seed)
        need_uncertainty(model, self.replicates)
        self.plans: list[tuple[str, Plan]] = []
        self.left_out: dict[str, list[str]] = {}  # standard scenarios, by their reason
        self.failures: dict[str, str] = {}
        self.no_feedback: dict[str, str] = {}  # why a scenario follows a plan instead
        self.no_yardstick: list[str] = []  # why there is no optimum to measure a scenario against
        self._prepared: dict[str, Projection | BioeconError] = {}
        self.chosen = self._supported(_chosen(model, policies, only))

    def _supported(self, chosen: Mapping[str, Scenario]) -> dict[str, Scenario]:
        """Without the standard scenarios that this model cannot have. Users' own must be sound."""
        kept = {}
        for name, scenario in chosen.items():
            error = self._prepare(name, scenario)
            if not isinstance(error, InputError):
                kept[name] = scenario
            elif scenario is STANDARD.get(name) and len(chosen) > 1:
                self.left_out.setdefault(str(error), []).append(name)
            else:
                raise InputError(f"{self.model.name}: scenario {name}: {error}")
        if not kept:
            raise InputError(str(error))
        return kept

    def _prepare(self, name: str, scenario: Scenario) -> Projection | BioeconError:
        """The projection, or why there is none. Equal scenarios share one."""
        if _key(scenario) not in self._prepared:
            try:
                self._prepared[_key(scenario)] = self._projection(name, scenario)
            except BioeconError as error:
                self._prepared[_key(scenario)] = error
        return self._prepared[_key(scenario)]

    def _projection(self, name: str, scenario: Scenario) -> Projection:
        if scenario.optimal == (scenario.rule is not None):
            raise InputError("give either a `rule` or `optimal = true`.")
        if scenario.constraints and not scenario.optimal:
            raise InputError(
                "constraints need `optimal = true`. Write a rule's limits with min and max."
            )
        model = self.model.with_parameters(scenario.parameters)
        risk = read_risk(model) if self.replicates else certain(model)
        rate = model.rates(None)[0] if model.equations.payoff is not None else 0.0
        settings = (self.horizon, rate, zones_of(model))
        if callable(scenario.rule):
            return project(risk, Stepper(scenario.rule), *settings)
        if scenario.rule is not None:
            return project(risk, Manager(model).read(scenario.rule), *settings)
        periods = model.time().periods(
            self.horizon + (scenario.beyond or LASTING * self.is_endless)
        )
        if scenario.follow == "feedback" and (risk.exists or not is_smooth(model)):
            try:
                return project(
                    risk, optimal_feedback(risk, rate, periods, scenario.constraints), *settings
                )
            except BioeconError as error:
                if not is_smooth(model):
                    raise
                self.no_feedback[name] = str(error).removeprefix(f"{model.name}: ")
        plan = optimal_plan(model, rate, periods, scenario.constraints)
        self.plans.append((name, plan))
        by_rate = scenario.follow != "harvest" and risk.exists
        rule, series = following(model, plan.path, self.horizon, by_rate)
        return project(risk, rule, *settings, series, pinned=not risk.exists)

    def follows(self, name: str) -> str:
        """How an optimal scenario meets the shocks."""
        wanted = self.chosen[name].follow
        return "rate" if wanted == "feedback" and name in self.no_feedback else wanted

    def _outcomes(self) -> dict[str, Outcome | str]:
        """Each prepared scenario's outcome, or why it failed."""
        ready = {key: p for key, p in self._prepared.items() if isinstance(p, Projection)}
        found: dict[str, Outcome | str] = {
            k: str(e) for k, e in self._prepared.items() if k not in ready
        }
        done = outcomes(list(ready.values()), self.replicates, self.seed, self.collapse)
        undefined = "an equation or the payoff has no value on its path."
        return found | {
            k: one if "npv" in one.measures else undefined for k, one in zip(ready, done)
        }

    def run(self) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        """A row for each scenario, and further tables."""
        paid, rows, solved = self.model.equations.payoff is not None, [], {}
        # Each scenario is measured against the unconstrained optimum with its own parameters.
        yardsticks = {
            n: Scenario(optimal=True, parameters=s.parameters) for n, s in self.chosen.items()
        }
        for name, yardstick in yardsticks.items() if paid else ():
            self._prepare(name, yardstick)
        done = self._outcomes()
        for name, scenario in self.chosen.items():
            outcome, best = done[_key(scenario)], done.get(_key(yardsticks[name]))
            rows.append({"scenario": name, "npv": np.nan, "value_lost": np.nan})
            if isinstance(outcome, str):
                self.failures[name] = outcome
                continue
            solved[name] = outcome
            rows[-1] |= outcome.measures
            if isinstance(best, str):
                self.no_yardstick.append(best)
            elif best is not None and np.isfinite(most := best.measures["npv"]):
                lost = most - outcome.measures["npv"]
                rows[-1]["value_lost"] = 0.0 if abs(lost) < tolerances.EXACT * abs(most) else lost
        if not solved:
            raise SolveError("{} failed: {}".format(*next(iter(self.failures.items()))))
        table = pd.DataFrame(rows)
        for column in table:
            if (column.startswith("npv") and not paid) or (
                is_zonal(column) and np.isnan(self.zones.reference)
            ):
                table[column] = np.nan
        paths = pd.concat({name: one.paths for name, one in solved.items()}, names=["scenario"])
        details = {"paths": paths.reset_index(level=0).reset_index(drop=True)}
        if self.replicates:
            found = [{"scenario": n, **row} for n, one in solved.items() for row in one.percentiles]
            details["percentiles"] = pd.DataFrame(
                r for r in found if paid or r["quantity"] != "npv"
            )
        return table, details
