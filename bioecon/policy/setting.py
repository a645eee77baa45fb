"""The setting in which policies are tried, which turns a scenario into its projection.

A setting is one case of a grid, with a number of years and of replicates. It decides whether a
scenario is a plain rule or a procedure, and whether it knows the truth or only data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from bioecon import limits
from bioecon.errors import InputError, located
from bioecon.model.model import Model
from bioecon.model.schema import Scenario, validate
from bioecon.model.shocks import certain
from bioecon.policy.cases import Case
from bioecon.policy.procedures.advisers import ByFunction
from bioecon.policy.procedures.loop import Procedure
from bioecon.policy.procedures.monitoring import Monitoring, management_start
from bioecon.policy.procedures.reading import ProcedureReader, procedure_keys_in
from bioecon.policy.projection import Projection, project
from bioecon.policy.protocol import Rule, Stepper
from bioecon.policy.replicates import Replicates
from bioecon.policy.rules import Manager
from bioecon.policy.zones import Zones, zones_of

# What a policy knows.
DATA = "data"  # only what a manager would have
TRUTH = "truth"  # the true states, even if through observation error


def scenario_of(name: str, policy: Any) -> Scenario:
    """Return the scenario for a policy as a user gives it in Python.

    That is a rule, a `Policy` function, or a mapping with a scenario's keys. In such a mapping, a
    function under `procedure` takes the place of `rule`.
    """
    scenario_keys = {*Scenario.model_fields, "procedure"}
    is_scenario = isinstance(policy, Mapping) and policy.keys() <= scenario_keys
    keys: dict[str, Any] = dict(policy) if is_scenario else {"rule": policy}
    # The schema admits no functions, so one is put back after the rest is validated.
    functions: dict[str, Any] = {}
    if "procedure" in keys:
        if "rule" in keys or not callable(keys["procedure"]):
            raise InputError(f"{name}: a `procedure` is a function, and takes the place of `rule`.")
        functions["rule"] = ByFunction(keys.pop("procedure"))
    elif callable(keys.get("rule")):
        functions["rule"] = keys.pop("rule")
    return validate({"scenarios": {name: keys}}).scenarios[name].model_copy(update=functions)


class CompiledScenario(NamedTuple):
    """A scenario that is ready to be run."""

    projection: Projection
    knows: str  # DATA or TRUTH
    unused_priors: Sequence[str] = ()  # those that its refits leave out


@dataclass(frozen=True, eq=False)
class Setting:
    """A case, a span of years and a set of replicates, which the scenarios tried in it share."""

    case: Case
    years: int  # the most that any run takes
    replicates: Replicates
    _monitorings: dict[tuple, Monitoring] = field(default_factory=dict)  # by believed parameters

    @cached_property
    def start(self) -> int:
        """The years that pass before management begins."""
        return management_start(self.case.truth)

    def monitoring(self, believed: Model | None = None) -> Monitoring:
        """Return the surveys under this case's design, for a manager who holds `believed`.

        By default that is the case's own belief. What a saved fit estimated stays as it was fitted.
        """
        believed = (believed or self.case.believed).as_fitted()
        key = tuple(believed.parameters.values())
        if key not in self._monitorings:
            monitoring = Monitoring(believed, believed.spec.monitoring, self.years)
            if self.case.design:
                monitoring = monitoring.with_design(self.case.design)
            self._monitorings[key] = monitoring
        return self._monitorings[key]

    def project(self, truth: Model, rule: Rule, years: int = 0, **plan_options: Any) -> Projection:
        """Return the projection of `rule` for so many `years`, or else for all of the setting's.

        `plan_options` are the `plan` and `pinned` of `projection.project`.
        """
        rate = truth.rates(None)[0] if truth.equations.payoff is not None else 0.0
        before = (self._rule_before, self.start) if self.start else None
        zones = zones_of(truth)
        risk = self.replicates.risk(truth)
        return project(risk, rule, years or self.years, rate, zones, before=before, **plan_options)

    @cached_property
    def _rule_before(self) -> Rule:
        """The rule that every scenario follows until management begins."""
        model = self.case.truth
        assert model.spec.monitoring.before is not None
        with located("monitoring.before"):
            return Manager(model).read(model.spec.monitoring.before)

    def compile(self, scenario: Scenario, free: Sequence[str] = ()) -> CompiledScenario:
        """Compile any scenario but the optimum for a known stock, which `Trial` solves.

        `free` are the names that are being tuned. A rule that sees the stock also knows the true
        parameters. One that does not is given those that the manager believes.
        """
        case = self.case.with_parameters(scenario.parameters)
        rule: Any = scenario.rule
        if isinstance(rule, ByFunction) or procedure_keys_in(scenario):
            return self._compile_procedure(scenario, case, free)
        if callable(rule):
            return CompiledScenario(self.project(case.truth, Stepper(rule)), TRUTH)
        manager = Manager(case.truth, free)
        try:
            formula = manager.formula(rule)
        except InputError:  # it may name a survey; if not, the same error comes again
            if case.truth.time().length > 1:
                raise
            return self._compile_procedure(scenario, case, free)
        if manager.sees_the_stock(formula):
            return CompiledScenario(self.project(case.truth, manager.read(rule)), TRUTH)
        believed = self.case.believed.with_parameters(scenario.parameters)
        return CompiledScenario(self.project(case.truth, Manager(believed, free).read(rule)), DATA)

    def _compile_procedure(
        self, scenario: Scenario, case: Case, free: Sequence[str]
    ) -> CompiledScenario:
        """Compile a scenario as a procedure. Raise InputError if its refits are too much work."""
        monitoring = self.monitoring(case.believed)
        past_catches = cache(partial(self._past_catches, monitoring))
        reader = ProcedureReader(scenario, case.truth, monitoring, past_catches, free)
        procedure = reader.procedure()
        unused_priors: Sequence[str] = ()
        if procedure.assesses:
            work = self._refitted_years(procedure)
            limits.count("refits times years", work, limits.REFITTED_YEARS)
            unused_priors = reader.specification.unused_priors
        knows = TRUTH if procedure.observer else DATA
        return CompiledScenario(self.project(case.truth, procedure), knows, unused_priors)

    def _refitted_years(self, procedure: Procedure) -> int:
        """Return the years of data in all of a procedure's assessments, over all replicates."""
        decision_years = np.arange(self.start, self.years, procedure.every)
        years_of_data = procedure.monitoring.past + decision_years + 1
        return self.replicates.runs * int(years_of_data.sum())

    def _past_catches(self, monitoring: Monitoring) -> np.ndarray:
        """Return the recorded catches, and then those that `before` takes without noise."""
        recorded, _ = monitoring.record
        if not self.start:
            return recorded
        model = monitoring.model
        assert model.spec.monitoring.before is not None
        rule = Manager(model).read(model.spec.monitoring.before)
        projection = project(certain(model), rule, self.start, 0.0, Zones(np.nan))
        prepared = projection.prepare(projection.noise(seed=0, block=0, size=1))
        _, records = projection.run(prepared, 1, every_year=True)
        harvest = records[1]
        return np.append(recorded, harvest[:-1, 0])
