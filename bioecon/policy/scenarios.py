"""The `scenarios` result: what each policy earns, and what it risks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.dynamics.production import unfished
from bioecon.errors import BioeconError, InputError, SolveError, listing, unknown
from bioecon.model.lists import to_float
from bioecon.model.model import Model
from bioecon.model.schema import Scenario, validate
from bioecon.model.shocks import certain, read_risk, replicate_count
from bioecon.numerics import tolerances
from bioecon.optimum.request import default_horizon
from bioecon.output.terminal import View, number
from bioecon.policy.measures import Outcome, outcomes
from bioecon.policy.plans import following, optimal_plan
from bioecon.policy.projection import Projection, project
from bioecon.policy.rules import Manager
from bioecon.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Policies = Mapping[str, str | Mapping[str, Any]]
STANDARD = {
    "optimum": Scenario(optimal=True),
    "lasting optimum": Scenario(optimal=True, beyond=150),
    "msy": Scenario(rule="msy"),
    "pbr": Scenario(rule="pbr(rmax=growth)"),
    "70% rule": Scenario(rule="escapement(0.7*unfished)"),
    "40-10": Scenario(rule="forty_ten"),
    "moratorium": Scenario(rule="moratorium"),
}
_ZONES = ["years_to_recover", "healthy", "cautious", "critical", "zone"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Scenarios(Result):
    """A row for each scenario. `details` has the yearly `paths` and, under risk, `percentiles`."""

    _model: Model
    _reference: float

    def _views(self) -> list[View]:
        table = self._table.dropna(axis=1, how="all")
        groups = {
            "What each earns": [
                "npv",
                "value_lost",
                "first_harvest",
                "mean_harvest",
                "harvest_cv",
                "cuts",
            ],
            "What becomes of the stock; zones are shares of the years": [
                "lowest",
                "final",
                *_ZONES[:-1],
            ],
            "What each risks; errors are Monte Carlo standard errors": [
                "p_collapse",
                "p_collapse_error",
                "p_healthy",
                "p_healthy_error",
            ],
            "95% intervals": ["npv_lower", "npv_upper", "final_lower", "final_upper"],
        }
        shares = dict.fromkeys(["harvest_cv", "healthy", "cautious", "critical"], 2) | {
            "cuts": 1,
            "years_to_recover": 1,
        }
        chosen = {
            caption: [name for name in names if name in table] for caption, names in groups.items()
        }
        return [
            View(table[["scenario", *names]].round(shares), caption)
            for caption, names in chosen.items()
            if names
        ]

    def _draw(self) -> "Figure":
        from bioecon.results.plots import policy as plots

        return plots.scenarios(self._model, self._table, self._details["paths"], self._reference)


def _chosen(model: Model, policies: Policies | None, only: Sequence[str]) -> dict[str, Scenario]:
    added = {}
    for name, policy in (policies or {}).items():
        by_control = isinstance(policy, str) or not policy.keys() <= Scenario.model_fields.keys()
        added[name] = validate(
            {"scenarios": {name: {"rule": policy} if by_control else policy}}
        ).scenarios[name]
    standard = {
        name: s
        for name, s in STANDARD.items()
        if not s.optimal or model.equations.payoff is not None
    }
    known = standard | model.spec.scenarios
    for name in only:
        if name not in known:
            raise unknown("scenario", name, known)
    return {name: known[name] for name in only} | added or dict(model.spec.scenarios) or standard


@dataclass
class _Study:
    model: Model
    horizon: int
    replicates: int
    notes: list[str] = field(default_factory=list)
    prepared: dict[str, Projection | BioeconError] = field(default_factory=dict)

    def prepare(self, name: str, scenario: Scenario) -> Projection | BioeconError:
        """The projection, or why there is none. Equal scenarios share one."""
        if _key(scenario) not in self.prepared:
            try:
                self.prepared[_key(scenario)] = self.projection(name, scenario)
            except BioeconError as error:
                self.prepared[_key(scenario)] = error
        return self.prepared[_key(scenario)]

    def supported(self, chosen: Mapping[str, Scenario]) -> dict[str, Scenario]:
        """Without the standard scenarios that this model cannot have. Users' own must be sound."""
        kept, left_out = {}, dict[str, list[str]]()
        for name, scenario in chosen.items():
            error = self.prepare(name, scenario)
            if not isinstance(error, InputError):
                kept[name] = scenario
            elif scenario is STANDARD.get(name) and len(chosen) > 1:
                left_out.setdefault(str(error), []).append(name)
            else:
                raise InputError(f"{self.model.name}: scenario {name}: {error}")
        if not kept:
            raise InputError(str(error))
        self.notes += [f"Left out ({listing(names)}): {why}" for why, names in left_out.items()]
        return kept

    def run(self, seed: int, collapse: float) -> dict[str, Outcome | str]:
        """Each prepared scenario's outcome, or why it failed."""
        ready = {key: p for key, p in self.prepared.items() if isinstance(p, Projection)}
        done = dict(zip(ready, outcomes(list(ready.values()), self.replicates, seed, collapse)))
        undefined = "an equation or the payoff has no value on its path."
        return {
            key: str(error)
            if key not in done
            else done[key]
            if "npv" in done[key].measures
            else undefined
            for key, error in self.prepared.items()
        }

    def projection(self, name: str, scenario: Scenario) -> Projection:
        if scenario.optimal == (scenario.rule is not None):
            raise InputError("give either a `rule` or `optimal = true`.")
        if scenario.constraints and not scenario.optimal:
            raise InputError(
                "constraints need `optimal = true`. Write a rule's limits with min and max."
            )
        model = self.model.with_parameters(scenario.parameters)
        risk = read_risk(model) if self.replicates else certain(model)
        rate = model.rates(None)[0] if model.equations.payoff is not None else 0.0
        settings = (self.horizon, rate, reference_size(model))
        if scenario.rule is not None:
            return project(risk, Manager(model).read(scenario.rule), *settings)
        path, notes = optimal_plan(
            model, rate, self.horizon + scenario.beyond, scenario.constraints
        )
        self.notes += [f"In {name}, {note}" for note in notes]
        if not path.is_global:
            self.notes.append(
                "The program is not concave, so an optimum here is the best local one found."
            )
        rule, plan = following(model, path, self.horizon, scenario.follow == "rate" and risk.exists)
        return project(risk, rule, *settings, plan, pinned=not risk.exists)


def reference_size(model: Model) -> float:
    """NaN for a model that has none."""
    try:
        return float(unfished(model))
    except InputError:
        return np.nan


def scenarios(
    model: Model,
    policies: Policies | None = None,
    only: Sequence[str] = (),
    horizon: int | None = None,
    replicates: int | None = None,
    seed: int = 0,
    collapse: float = 0.1,
) -> Scenarios:
    horizon = limits.count("the horizon", default_horizon(model, horizon), limits.YEARS)
    replicates, seed = replicate_count(model, replicates), limits.seed(seed)
    if not 0 < to_float(collapse) < 1:
        raise InputError(
            f"--collapse is {collapse:g}, but must be a share of the unfished size, like 0.1."
        )
    if replicates and not read_risk(model).exists:
        raise InputError(
            f"{model.name}: nothing is uncertain, so replicates would all agree. Add a [risk] "
            "section, or drop --replicates."
        )
    study, paid = _Study(model, horizon, replicates), model.equations.payoff is not None
    chosen = study.supported(_chosen(model, policies, only))
    # Each scenario is measured against the unconstrained optimum with its own parameters.
    yardsticks = {
        name: Scenario(optimal=True, parameters=s.parameters) for name, s in chosen.items() if paid
    }
    for name, yardstick in yardsticks.items():
        study.prepare(name, yardstick)
    done = study.run(seed, collapse)
    rows, solved, failures = [], {}, []
    for name, scenario in chosen.items():
        outcome, best = done[_key(scenario)], done[_key(yardsticks[name])] if paid else None
        rows.append({"scenario": name, "npv": np.nan, "value_lost": np.nan})
        if isinstance(outcome, str):
            failures.append(f"{name} failed: {outcome}")
            continue
        solved[name] = outcome
        rows[-1] |= outcome.measures
        if isinstance(best, str):
            study.notes.append(f"There is no optimum to give the value lost: {best}")
        elif best is not None and np.isfinite(most := best.measures["npv"]):
            lost = most - outcome.measures["npv"]
            rows[-1]["value_lost"] = 0.0 if abs(lost) < tolerances.EXACT * abs(most) else lost
    if not solved:
        raise SolveError(failures[0])
    table, reference = pd.DataFrame(rows), reference_size(model)
    undefined = [
        c
        for c in table
        if (c.startswith("npv") and not paid)
        or (np.isnan(reference) and (c in _ZONES or c.startswith("p_")))
    ]
    table[undefined] = np.nan
    details = {
        "paths": pd.concat({name: o.paths for name, o in solved.items()}, names=["scenario"])
        .reset_index(level=0)
        .reset_index(drop=True)
    }
    if replicates:
        details["percentiles"] = pd.DataFrame(
            [
                {"scenario": name, **row}
                for name, o in solved.items()
                for row in o.percentiles
                if paid or row["quantity"] != "npv"
            ]
        )
    return Scenarios(
        title=f"{model.title}: scenarios over {horizon:,} years from {model.first_year}",
        _table=table,
        notes=(
            *_notes(study, chosen, table, reference, seed, collapse),
            *dict.fromkeys(study.notes),
            *failures,
        ),
        _details=details,
        passed=not failures,
        _model=model,
        _reference=reference,
    )


def _key(scenario: Scenario) -> str:
    return scenario.model_dump_json(exclude={"label"})


def _notes(
    study: _Study,
    chosen: Mapping[str, Scenario],
    table: pd.DataFrame,
    reference: float,
    seed: int,
    collapse: float,
) -> list[str]:
    notes, rows = [], table.set_index("scenario")
    if np.isfinite(reference):
        notes.append(
            "The stock is healthy, and counts as recovered, at 70% of its unfished size of "
            f"{number(reference)}, and critical below 30%. Cuts are years when the harvest wanted "
            "was not there."
        )
    for name, scenario in chosen.items():
        if scenario.constraints and np.isfinite(rows["value_lost"][name]) and not study.replicates:
            notes.append(
                f"In {name}, {' and '.join(scenario.constraints)} costs "
                f"{number(rows['value_lost'][name])} in present value."
            )
    optimal = {name: scenario for name, scenario in chosen.items() if scenario.optimal}
    if any(s.parameters for s in chosen.values()) and study.model.equations.payoff is not None:
        notes.append("Value lost is against the optimum with the scenario's own parameters.")
    if any(not s.beyond for s in optimal.values()) and study.model.equations.scrap is None:
        lasting = [name for name, s in optimal.items() if s.beyond]
        notes.append(
            (
                "The optimum sets no value on the stock after the horizon, so it may mine it in "
                "the last years"
            )
            + (f"; {listing(lasting)} plans further ahead, and does not." if lasting else ".")
        )
    if chosen.get("pbr") is STANDARD["pbr"]:
        notes.append(
            "The 70% rule takes only what lies above that level. PBR uses the model's own "
            "highest growth rate, a CV of 0.2 and a recovery factor of 0.5."
        )
    if study.replicates:
        notes.append(
            f"Figures are means over {study.replicates:,} replicates (seed {seed}), the same for "
            f"every scenario; {int(table['failed'].sum())} runs failed and are left out. "
            f"Collapse is falling below {collapse:.0%} of the unfished size; p healthy is staying "
            "healthy in every year."
        )
        for follow, words in (
            ("rate", "takes the plan's harvest rate from the stock that it sees"),
            ("harvest", "takes the plan's harvests whatever happens"),
        ):
            if names := [name for name, s in optimal.items() if s.follow == follow]:
                notes.append(
                    f"Under uncertainty an optimal scenario ({listing(names)}) is not solved "
                    f"again: it {words}, so a rule can beat it."
                )
    elif read_risk(study.model).exists:
        notes.append("This run has no uncertainty in it. Add --replicates 1000 for the risks.")
    return notes
