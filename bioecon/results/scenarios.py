"""The `scenarios` result: what each policy earns, and what it risks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bioecon.errors import listing
from bioecon.model.model import Model
from bioecon.model.schema import Scenario
from bioecon.model.shocks import read_risk
from bioecon.output.terminal import View, significant
from bioecon.policy.choice import judged_policies
from bioecon.policy.scenarios import Trial
from bioecon.policy.setting import DATA
from bioecon.policy.standard import STANDARD
from bioecon.policy.zones import Zones
from bioecon.results.advice import recommendation
from bioecon.results.procedures import procedure_notes
from bioecon.results.result import Answer, Aside, Caution, Figure, Result
from bioecon.results.wording import rounded, units_of

_GROUPS = {
    "What each earns": "npv value_lost first_harvest mean_harvest harvest_cv cuts",
    "What becomes of the stock; zones are shares of the years": "lowest final years_to_recover "
    "healthy cautious critical",
    "What each risks; errors are Monte Carlo standard errors": "p_collapse p_collapse_error "
    "p_healthy p_healthy_error",
    "ICES's risks of a critical stock, the share of years in Kobe's green quadrant, and the "
    "variation in catch": "knows risk_1 risk_2 risk_3 green aav failed_fits",
    "95% intervals": "npv_lower npv_upper final_lower final_upper",
}
_CERTAIN = ["scenario", "npv", "value_lost", "mean_harvest", "lowest", "final", "zone"]
_UNDER_RISK = [*_CERTAIN[:4], "final", "healthy", "p_collapse"]
_MANAGED = ["scenario", "knows", "npv", "mean_harvest", "aav", "final", "risk_3", "p_collapse"]
_FOLLOWS = {
    "feedback": "decides afresh each year from the stock that it sees, by the policy that is best "
    "under the shocks",
    "rate": "is not solved again: it takes the plan's harvest rate from the stock that it sees, so "
    "a rule can beat it",
    "harvest": "is not solved again: it takes the plan's harvests whatever happens, so a rule can "
    "beat it",
}
_UNBOUND = "the problem's constraints bind the optimum, and not a rule"
CLOSE = 1e-3  # of the optimum's value: a rule that gains less has not beaten it
_DECIMALS = dict.fromkeys(["harvest_cv", "healthy", "cautious", "critical", "green", "aav"], 2)
_DECIMALS |= {"cuts": 1, "years_to_recover": 1}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Scenarios(Result):
    """A row for each scenario.

    `details` has the yearly `paths`; under risk, `percentiles` and the `advice`; and for
    procedures, some single `runs`.
    """

    _model: Model
    _zones: Zones
    _varied: tuple[str, ...]
    _is_managed: bool  # whether it matters what a policy knows

    @property
    def quota(self) -> float | None:
        """The recommended quota for the first year of management, or None if there is none."""
        advice = self._details.get("advice")
        if advice is None or not advice["recommended"][0] or np.isnan(advice["quota"][0]):
            return None
        return float(advice["quota"][0])

    def _views(self, verbose: bool) -> list[View]:
        table = self._table.dropna(axis=1, how="all").round(_DECIMALS)
        if not self._model.is_harvest:
            harvests = ["first_harvest", "mean_harvest", "harvest_cv", "cuts", "aav"]
            table = table.drop(columns=harvests)
        if not table["failed_fits"].any():
            table = table.drop(columns="failed_fits")
        keys = [*self._varied, "scenario"]
        if not verbose:
            columns = _UNDER_RISK if "failed" in table else _CERTAIN
            shown = table.filter([*self._varied, *(_MANAGED if self._is_managed else columns)])
            shown = significant(shown) if "failed" in table else shown
            return [View(shown, units_of(self._model, shown), len(keys))]
        chosen = {
            title: [c for c in names.split() if c in table] for title, names in _GROUPS.items()
        }
        return [
            View(table[keys + names], title, len(keys)) for title, names in chosen.items() if names
        ]

    def _draw(self) -> Figure:
        from bioecon.results.plots import policy as plots

        if self._varied:
            return plots.grid(self._model, self._table, self._varied)
        return plots.scenarios(self._model, self._table, self._details, self._zones)


def scenarios(study: Trial) -> Scenarios:
    model, (table, details) = study.model, study.run()
    judged = judged_policies(study)
    if len(judged):
        details["advice"] = judged
    notes = _notes(study, table) if len(study.cases) == 1 else _general_notes(study, table)
    return Scenarios(
        title=f"{model.title}: scenarios over {study.horizon - study.start:,} years from "
        f"{model.first_year + study.start}",
        _table=table,
        notes=(
            Answer(" ".join(recommendation(study, table, judged))),
            *notes,
            *procedure_notes(study),
            *dict.fromkeys(_exceptions(study)),
        ),
        _details=details,
        passed=not study.remarks.failures,
        _model=model,
        _zones=study.zones,
        _varied=tuple(study.cases[0].labels),
        _is_managed=bool(study.judged and study.is_stock_uncertain),
    )


def _is_optimum(scenario: Scenario) -> bool:
    """Whether it is the optimum for a stock that is known."""
    return scenario.optimal and scenario.assessment is None


def _exceptions(study: Trial) -> Iterator[str]:
    for name, scenario in study.chosen.items():
        if not _is_optimum(scenario) and (keys := scenario.model_fields_set & {"follow", "beyond"}):
            unless = "with an `assessment`" if scenario.optimal else "without `optimal = true`"
            yield f"In {name}, {listing(sorted(keys))} is not used {unless}."
    if study.collapse != 0.1 and not study.replicates:
        yield "`collapse` is not used, as a chance of collapse needs `replicates`."
    for name, plan in study.remarks.plans:
        for late in (constraint for constraint in plan.constraints if constraint.since > 1):
            year = study.model.dates(late.since + 1)[-1]
            yield f"In {name}, {late.text} applies from {year:g}, the first year in which it can."
        if not plan.path.is_global:
            yield "The program is not proved concave, so an optimum is the best that was found."
    yield from (
        f"Left out ({listing(names)}): {why}" for why, names in study.remarks.left_out.items()
    )
    yield from (
        f"There is no optimum to give the value lost: {why}" for why in study.remarks.no_yardstick
    )
    yield from (f"{name} failed: {why}" for name, why in study.remarks.failures.items())


def _general_notes(study: Trial, table: pd.DataFrame) -> list[str]:
    """On the zones and the replicates."""
    zones, notes = study.zones, list[str]()
    if np.isfinite(zones.reference):
        size = f" of {rounded(zones.reference)}" * (not study.truths)
        notes.append(
            f"The stock is healthy at {zones.healthy:.0%} of its unfished size{size}, and critical "
            f"below {zones.critical:.0%}."
            + f" Collapse is falling below {study.collapse:.0%}."
            * bool(study.replicates)
            + " Risk 3 is the chance of being critical in the worst year, and aav the yearly "
            "change in catch." * bool(study.judged and study.is_stock_uncertain)
        )
        notes.append(
            Aside(
                "Cuts are years when the harvest wanted was not there. A stock has recovered "
                "once it is healthy."
            )
        )
    if study.replicates:
        notes.append(
            f"Figures are means over {study.replicates:,} replicates (seed {study.seed}), the same "
            f"for every scenario; {int(table['failed'].sum())} runs failed and are left out."
        )
        notes.append(
            Aside("Healthy is a share of the years; p healthy is the chance of being so in all.")
        )
    elif read_risk(study.model).exists:
        notes.append("This run has no uncertainty in it. Add `replicates=1000` for the risks.")
    followed = (
        one.ready.knows == DATA or not study.is_stock_uncertain for one in study.tried if one.judged
    )
    if study.judged != study.horizon and any(followed):
        notes.append(
            f"The recommendation is judged over {study.judged - study.start} years, whatever the "
            "horizon, so its figures differ from the table's."
        )
    return notes


def _notes(study: Trial, table: pd.DataFrame) -> list[str]:
    chosen = study.chosen
    notes, rows = _general_notes(study, table), table.set_index("scenario")
    for name, scenario in chosen.items():
        if scenario.constraints and np.isfinite(rows["value_lost"][name]) and not study.replicates:
            notes.append(
                f"In {name}, {' and '.join(scenario.constraints)} costs "
                f"{rounded(rows['value_lost'][name])} in present value."
            )
    optimal = {name: scenario for name, scenario in chosen.items() if _is_optimum(scenario)}
    if any(s.parameters for s in chosen.values()) and study.model.equations.payoff is not None:
        notes.append(Aside("Value lost is against the optimum with the scenario's own parameters."))
    if study.is_endless:
        notes.append(
            f"The problem's horizon is infinite. Values count these {study.horizon:,} years, and "
            "an optimum plans for long after them."
        )
    elif (
        any(not s.beyond for s in optimal.values())
        and study.model.equations.scrap is None
        and study.model.is_harvest
    ):
        lasting = [name for name, s in optimal.items() if s.beyond]
        notes.append(
            Aside(
                (
                    "The optimum sets no value on the stock after the horizon, so it may mine it "
                    "in "
                    "the last years"
                )
                + (f"; {listing(lasting)} plans further ahead, and does not." if lasting else ".")
            )
        )
    if chosen.get("pbr") is STANDARD["pbr"]:
        notes.append(
            Aside(
                "The 70% rule takes only what lies above that level. PBR uses the model's own "
                "highest growth rate, a CV of 0.2 and a recovery factor of 0.5."
            )
        )
    if study.replicates:
        notes += _under_risk(study, rows)
    elif (winners := _winners(rows)[0]) and not study.is_endless and not study.start:
        beaten = f"The optimum is beaten by {listing(winners)}"
        if study.model.equations.constraints:
            notes.append(f"{beaten}: {_UNBOUND}.")
        else:
            notes.append(Caution(f"t{beaten[1:]}, so the search missed the best path."))
    return notes


def _winners(rows: pd.DataFrame) -> tuple[list[str], float]:
    """The scenarios that beat the optimum, and the largest share by which one does."""
    gain = -rows["value_lost"] / (rows["npv"] + rows["value_lost"]).abs()
    return list(rows.index[gain > CLOSE]), gain.max()


def _under_risk(study: Trial, rows: pd.DataFrame) -> Iterator[str]:
    optimal = [name for name, scenario in study.chosen.items() if _is_optimum(scenario)]
    for follow, words in _FOLLOWS.items():
        if names := [name for name in optimal if study.follows(name) == follow]:
            yield Aside(f"Under uncertainty an optimal scenario ({listing(names)}) {words}.")
    for why in dict.fromkeys(study.remarks.no_feedback.values()):
        yield f"The optimum follows a plan, as no feedback policy could be computed: {why}"
    winners, gain = _winners(rows)
    if winners:
        risk = read_risk(study.model)
        if study.model.equations.constraints:
            cause = _UNBOUND
        elif study.remarks.no_feedback:
            cause = "a plan is not the best answer to shocks"
        elif risk.parameters or risk.observation_sd or study.model.saved_draws() is not None:
            cause = "the optimum takes the stock that it sees, and the stated parameters, as true"
        elif study.model.time().is_continuous:
            cause = "the optimum decides once a year, and a rule at every moment"
        elif study.is_endless:
            cause = "the optimum also values the years after these"
        else:
            cause = "the optimum is best only on average, and these replicates are a sample"
        yield (
            f"The optimum is beaten by {listing(winners)}, by up to {gain:.1%}. Nothing guarantees "
            f"that it wins here, as {cause}."
        )
