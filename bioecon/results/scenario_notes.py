"""The notes under a table of scenarios: how to read it, and what was not done as it was asked."""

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
from bioecon.results.wording import counted, rounded

# How an optimal scenario meets the shocks, by its setting of `follow`.
_FOLLOWS = {
    "feedback": "decides afresh each year from the stock that it sees, by the policy that is best "
    "under the shocks",
    "rate": "is not solved again: it takes the plan's harvest rate from the stock that it sees, so "
    "a rule can beat it",
    "harvest": "is not solved again: it takes the plan's harvests whatever happens, so a rule can "
    "beat it",
}
_RULES_ARE_UNCONSTRAINED = "the problem's constraints bind the optimum, and not a rule"
ENOUGH_REPLICATES = 60  # with fewer, a risk of 5% is often seen in none
LEAST_GAIN = 1e-3  # as a share of the optimum's value: a rule that gains less has not beaten it


def scenario_notes(trial: Trial, table: pd.DataFrame) -> list[str]:
    """Return the notes that follow the answer. A grid gets none that concern a single row."""
    notes = [*_zone_notes(trial), *_replicate_notes(trial, table), *_judged_span_note(trial)]
    if len(trial.cases) == 1:
        notes.extend(_single_case_notes(trial, table.set_index("scenario")))
    notes.extend(procedure_notes(trial))
    notes.extend(dict.fromkeys(_exceptions(trial)))
    return notes


def _is_optimum(scenario: Scenario) -> bool:
    """Return whether a scenario is the optimum for a known stock, and not for an assessed one."""
    return scenario.optimal and scenario.assessment is None


def _zone_notes(trial: Trial) -> Iterator[str]:
    """Yield the levels of the zones and of collapse, if the model has an unfished size."""
    zones = trial.zones
    if not np.isfinite(zones.reference):
        return
    for name, level in trial.model.spec.zones:
        yield from map(Caution, doubts_about(level, f"the {name} level", zones.reference))
    size = "" if trial.truths else f" of {rounded(zones.reference)}"  # truths may differ in it
    note = (
        f"The stock is healthy at {zones.healthy:.0%} of its unfished size{size}, and critical "
        f"below {zones.critical:.0%}."
    )
    if trial.replicates.count:
        note += f" Collapse is falling below {trial.collapse:.0%}."
    if trial.judged and trial.is_stock_uncertain:
        note += (
            " Risk 3 is the chance of being critical in the worst year, and aav the yearly "
            "change in catch."
        )
    yield note
    yield Aside(
        "Cuts are years when the harvest wanted was not there. A stock has recovered once it is "
        "healthy."
    )


def _replicate_notes(trial: Trial, table: pd.DataFrame) -> Iterator[str]:
    """Yield how many replicates were run, or say that the problem's risks were left out."""
    count = trial.replicates.count
    if not count:
        if read_risk(trial.model).exists:
            yield "This run has no uncertainty in it. Add `replicates=1000` for the risks."
        return
    failed = int(table["failed"].sum())
    failures = counted(failed, "run failed and is", "runs failed and are") + " left out."
    yield (
        f"Figures are means over {count:,} replicates (seed {trial.replicates.seed}), the same for "
        f"every scenario. {failures if failed else 'None failed.'}"
    )
    yield Aside("Healthy is a share of the years; p healthy is the chance of being so in all.")
    if trial.judged and count < ENOUGH_REPLICATES:
        yield Caution(
            f"{count} replicates are too few to show that a risk is under 5%. Use at least "
            f"{ENOUGH_REPLICATES}."
        )


def _judged_span_note(trial: Trial) -> Iterator[str]:
    """Yield a note if the answer's figures are over other years than the table's."""
    can_be_followed = (
        run.ready.knows == DATA or not trial.is_stock_uncertain for run in trial.tried if run.judged
    )
    if trial.judged != trial.horizon and any(can_be_followed):
        yield (
            f"The recommendation is judged over {trial.judged - trial.start} years, whatever the "
            "horizon, so its figures differ from the table's."
        )


def _single_case_notes(trial: Trial, rows: pd.DataFrame) -> Iterator[str]:
    """Yield notes on the cost of constraints, on the optimum, and on any rule that beats it.

    `rows` is the table, indexed by scenario.
    """
    chosen = trial.chosen
    if not trial.replicates.count:
        for name, scenario in chosen.items():
            if scenario.constraints and np.isfinite(rows["value_lost"][name]):
                yield (
                    f"In {name}, {' and '.join(scenario.constraints)} costs "
                    f"{rounded(rows['value_lost'][name])} in present value."
                )
    has_own_parameters = any(scenario.parameters for scenario in chosen.values())
    if has_own_parameters and trial.model.equations.payoff is not None:
        yield Aside("Value lost is against the optimum with the scenario's own parameters.")
    yield from _horizon_note(trial)
    if chosen.get("pbr") is STANDARD["pbr"]:
        yield Aside(
            "The 70% rule takes only what lies above that level. PBR uses the model's own "
            "highest growth rate, a CV of 0.2 and a recovery factor of 0.5."
        )

    if trial.replicates.count:
        yield from _optimum_under_risk(trial, rows)
        return
    winners, _ = _beating_the_optimum(rows)
    if winners and not trial.is_endless and not trial.start:
        if trial.model.equations.constraints:
            yield f"The optimum is beaten by {listing(winners)}: {_RULES_ARE_UNCONSTRAINED}."
        else:
            yield Caution(
                f"the optimum is beaten by {listing(winners)}, so the search missed the best path."
            )


def _horizon_note(trial: Trial) -> Iterator[str]:
    """Yield what the optimum makes of the years after the horizon, where that may surprise."""
    if trial.is_endless:
        yield (
            f"The problem's horizon is infinite. Values count these {trial.horizon:,} years, and "
            "an optimum plans for long after them."
        )
        return
    optima = {name: scenario for name, scenario in trial.chosen.items() if _is_optimum(scenario)}
    far_sighted = [name for name, scenario in optima.items() if scenario.beyond]
    some_stop_at_horizon = len(far_sighted) < len(optima)
    if some_stop_at_horizon and trial.model.equations.scrap is None and trial.model.is_harvest:
        note = (
            "The optimum sets no value on the stock after the horizon, so it may mine it in the "
            "last years"
        )
        if far_sighted:
            note += f"; {listing(far_sighted)} plans further ahead, and does not"
        yield Aside(f"{note}.")


def _beating_the_optimum(rows: pd.DataFrame) -> tuple[list[str], float]:
    """Return the scenarios that beat the optimum, and the largest share by which one does."""
    optimal_value = rows["npv"] + rows["value_lost"]
    gain = -rows["value_lost"] / optimal_value.abs()
    return list(rows.index[gain > LEAST_GAIN]), gain.max()


def _optimum_under_risk(trial: Trial, rows: pd.DataFrame) -> Iterator[str]:
    """Yield how each optimal scenario meets the shocks, and why a rule may have beaten it."""
    optima = [name for name, scenario in trial.chosen.items() if _is_optimum(scenario)]
    for follow, words in _FOLLOWS.items():
        names = [name for name in optima if trial.follows(name) == follow]
        if names:
            yield Aside(f"Under uncertainty an optimal scenario ({listing(names)}) {words}.")
    for why in dict.fromkeys(trial.remarks.no_feedback.values()):
        yield f"The optimum follows a plan, as no feedback policy could be computed: {why}"
    winners, gain = _beating_the_optimum(rows)
    if winners:
        yield (
            f"The optimum is beaten by {listing(winners)}, by up to {gain:.1%}. Nothing guarantees "
            f"that it wins here, as {_why_beatable(trial)}."
        )


def _why_beatable(trial: Trial) -> str:
    """Return the first reason that applies why a rule can beat the optimum under risk."""
    model = trial.model
    risk = read_risk(model)
    if model.equations.constraints:
        return _RULES_ARE_UNCONSTRAINED
    if trial.remarks.no_feedback:
        return "a plan is not the best answer to shocks"
    if risk.parameters or risk.observation_sd or model.saved_draws() is not None:
        return "the optimum takes the stock that it sees, and the stated parameters, as true"
    if model.time().is_continuous:
        return "the optimum decides once a year, and a rule at every moment"
    if trial.is_endless:
        return "the optimum also values the years after these"
    return "the optimum is best only on average, and these replicates are a sample"


def _exceptions(trial: Trial) -> Iterator[str]:
    """Yield the settings that had no effect, and what was delayed, unproved, left out or failed."""
    remarks = trial.remarks
    for name, scenario in trial.chosen.items():
        planning_keys = scenario.model_fields_set & {"follow", "beyond"}
        if planning_keys and not _is_optimum(scenario):
            when = "with an `assessment`" if scenario.optimal else "without `optimal = true`"
            verb = "is" if len(planning_keys) == 1 else "are"
            yield f"In {name}, {listing(sorted(planning_keys))} {verb} not used {when}."
    if trial.collapse != defaults.COLLAPSE and not trial.replicates.count:
        yield "`collapse` is not used, as a chance of collapse needs `replicates`."
    for name, plan in remarks.plans:
        for constraint in plan.constraints:
            if constraint.since > 1:
                year = trial.model.dates(constraint.since + 1)[-1]
                yield (
                    f"In {name}, {constraint.text} applies from {year:g}, the first year in which "
                    "it can."
                )
        if not plan.path.is_global:
            yield "The program is not proved concave, so an optimum is the best that was found."
    for why, names in remarks.left_out.items():
        yield f"Left out ({listing(names)}): {why}"
    for why in remarks.no_yardstick:
        yield f"There is no optimum to give the value lost: {why}"
    for name, why in remarks.failures.items():
        yield f"{name} failed: {why}"
