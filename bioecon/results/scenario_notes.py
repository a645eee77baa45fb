"""The notes under a table of scenarios."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bioecon import defaults
from bioecon.errors import listing
from bioecon.model.schema import Scenario
from bioecon.model.shocks import read_risk
from bioecon.policy.scenarios import Trial
from bioecon.policy.setting import DATA
from bioecon.policy.standard import STANDARD
from bioecon.policy.zones import doubts_about
from bioecon.results.procedures import procedure_notes
from bioecon.results.result import Aside, Caution
from bioecon.results.wording import rounded

_FOLLOWS = {
    "feedback": "decides afresh each year from the stock that it sees, by the policy that is best "
    "under the shocks",
    "rate": "is not solved again: it takes the plan's harvest rate from the stock that it sees, so "
    "a rule can beat it",
    "harvest": "is not solved again: it takes the plan's harvests whatever happens, so a rule can "
    "beat it",
}
_UNBOUND = "the problem's constraints bind the optimum, and not a rule"
ENOUGH = 60  # replicates: with fewer, a risk of 5% is often seen in none
CLOSE = 1e-3  # of the optimum's value: a rule that gains less has not beaten it


def scenario_notes(study: Trial, table: pd.DataFrame) -> list[str]:
    notes = _notes(study, table) if len(study.cases) == 1 else _general_notes(study, table)
    return [*notes, *procedure_notes(study), *dict.fromkeys(_exceptions(study))]


def _is_optimum(scenario: Scenario) -> bool:
    """Whether it is the optimum for a stock that is known."""
    return scenario.optimal and scenario.assessment is None


def _exceptions(study: Trial) -> Iterator[str]:
    for name, scenario in study.chosen.items():
        if not _is_optimum(scenario) and (keys := scenario.model_fields_set & {"follow", "beyond"}):
            unless = "with an `assessment`" if scenario.optimal else "without `optimal = true`"
            yield f"In {name}, {listing(sorted(keys))} is not used {unless}."
    if study.collapse != defaults.COLLAPSE and not study.replicates.count:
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
    zones = study.zones
    notes = list[str]()
    if np.isfinite(zones.reference):
        for name, level in study.model.spec.zones:
            notes += map(Caution, doubts_about(level, f"the {name} level", zones.reference))
        size = f" of {rounded(zones.reference)}" * (not study.truths)
        notes.append(
            f"The stock is healthy at {zones.healthy:.0%} of its unfished size{size}, and critical "
            f"below {zones.critical:.0%}."
            + f" Collapse is falling below {study.collapse:.0%}."
            * bool(study.replicates.count)
            + " Risk 3 is the chance of being critical in the worst year, and aav the yearly "
            "change in catch." * bool(study.judged and study.is_stock_uncertain)
        )
        notes.append(
            Aside(
                "Cuts are years when the harvest wanted was not there. A stock has recovered "
                "once it is healthy."
            )
        )
    if study.replicates.count:
        notes.append(
            f"Figures are means over {study.replicates.count:,} replicates "
            f"(seed {study.replicates.seed}), the same for "
            f"every scenario; {int(table['failed'].sum())} runs failed and are left out."
        )
        notes.append(
            Aside("Healthy is a share of the years; p healthy is the chance of being so in all.")
        )
        if study.judged and study.replicates.count < ENOUGH:
            few = (
                f"{study.replicates.count} replicates are too few to show that a risk is under 5%."
            )
            notes.append(Caution(f"{few} Use at least {ENOUGH}."))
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
    notes = _general_notes(study, table)
    rows = table.set_index("scenario")
    for name, scenario in chosen.items():
        if (
            scenario.constraints
            and np.isfinite(rows["value_lost"][name])
            and not study.replicates.count
        ):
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
    if study.replicates.count:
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
