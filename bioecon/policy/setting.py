"""The setting in which policies are tried: a case, its horizon and its replicates."""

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
from bioecon.policy.procedures.reading import KEYS, ProcedureReader
from bioecon.policy.projection import Projection, project
from bioecon.policy.protocol import Rule, Stepper
from bioecon.policy.replicates import Replicates
from bioecon.policy.rules import Manager
from bioecon.policy.zones import Zones, zones_of

DATA, TRUTH = "data", "truth"  # what a policy knows


def scenario_of(name: str, policy: Any) -> Scenario:
    """From a rule, a function, or a mapping with a scenario's keys or a `procedure`."""
    is_whole = isinstance(policy, Mapping) and policy.keys() <= {
        *Scenario.model_fields,
        "procedure",
    }
    keys: dict[str, Any] = dict(policy) if is_whole else {"rule": policy}
    function = {"rule": keys.pop("rule")} if callable(keys.get("rule")) else {}
    if "procedure" in keys:
        if function or "rule" in keys or not callable(keys["procedure"]):
            raise InputError(f"{name}: a `procedure` is a function, and takes the place of `rule`.")
        function = {"rule": ByFunction(keys.pop("procedure"))}
    return validate({"scenarios": {name: keys}}).scenarios[name].model_copy(update=function)


class Ready(NamedTuple):
    projection: Projection
    knows: str
    unused_priors: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Setting:
    """`years` are the most that any run takes."""

    case: Case
    years: int
    replicates: Replicates
    _monitorings: dict[tuple, Monitoring] = field(default_factory=dict)

    @cached_property
    def start(self) -> int:
        return management_start(self.case.truth)

    def monitoring(self, believed: Model | None = None) -> Monitoring:
        believed = (believed or self.case.believed).as_fitted()
        if (key := tuple(believed.parameters.values())) not in self._monitorings:
            stated = Monitoring(believed, believed.spec.monitoring, self.years)
            self._monitorings[key] = stated.varied(self.case.design) if self.case.design else stated
        return self._monitorings[key]

    def project(self, truth: Model, rule: Rule, years: int = 0, **planned: Any) -> Projection:
        """For so many `years`, or else for all. `planned` goes to `project`."""
        rate = truth.rates(None)[0] if truth.equations.payoff is not None else 0.0
        before = (self._before, self.start) if self.start else None
        zones = zones_of(truth)
        return project(
            self.replicates.risk(truth),
            rule,
            years or self.years,
            rate,
            zones,
            before=before,
            **planned,
        )

    @cached_property
    def _before(self) -> Rule:
        model = self.case.truth
        assert model.spec.monitoring.before is not None
        with located("monitoring.before"):
            return Manager(model).read(model.spec.monitoring.before)

    def ready(self, scenario: Scenario, free: Sequence[str] = ()) -> Ready:
        """Any scenario but the optimum for a stock that is known."""
        case = self.case.with_parameters(scenario.parameters)
        rule: Any = scenario.rule
        if isinstance(rule, ByFunction) or any(getattr(scenario, key) is not None for key in KEYS):
            return self._procedure(scenario, case, free)
        if callable(rule):
            return Ready(self.project(case.truth, Stepper(rule)), TRUTH)
        manager = Manager(case.truth, free)
        try:
            formula = manager.formula(rule)
        except InputError:  # it may name a survey; if not, the same error comes again
            if case.truth.time().length > 1:
                raise
            return self._procedure(scenario, case, free)
        if manager.sees_the_stock(formula):
            return Ready(self.project(case.truth, manager.read(rule)), TRUTH)
        believed = self.case.believed.with_parameters(scenario.parameters)
        return Ready(self.project(case.truth, Manager(believed, free).read(rule)), DATA)

    def _procedure(self, scenario: Scenario, case: Case, free: Sequence[str]) -> Ready:
        monitoring = self.monitoring(case.believed)
        usual_catches = cache(partial(self._usual_catches, monitoring))
        reader = ProcedureReader(scenario, case.truth, monitoring, usual_catches, free)
        procedure = reader.procedure()
        if procedure.assesses:
            limits.count(
                "refits times years", self.refitted_years(procedure), limits.REFITTED_YEARS
            )
        unused = reader.specified.unused if procedure.assesses else ()
        return Ready(
            self.project(case.truth, procedure), TRUTH if procedure.sight else DATA, unused
        )

    def refitted_years(self, procedure: Procedure) -> int:
        """The years of data in all of a procedure's assessments."""
        lengths = procedure.monitoring.past + np.arange(self.start, self.years, procedure.every)
        return self.replicates.runs * int(lengths.sum() + len(lengths))

    def _usual_catches(self, monitoring: Monitoring) -> np.ndarray:
        """Those of the record, and then those that `before` takes when there is no noise."""
        if not self.start:
            return monitoring.record[0]
        model = monitoring.model
        assert model.spec.monitoring.before is not None
        rule = Manager(model).read(model.spec.monitoring.before)
        run = project(certain(model), rule, self.start, 0.0, Zones(np.nan))
        _, records = run.run(run.prepare(run.noise(0, 0, 1)), 1, every_year=True)
        return np.append(monitoring.record[0], records[1, :-1, 0])
