"""The notes on a trial's management procedures: the surveys that they read, and their refits."""

from collections.abc import Iterator, Mapping

import numpy as np

from bioecon.errors import listing
from bioecon.output.terminal import number
from bioecon.policy.procedures.assessed import ByAssessment
from bioecon.policy.procedures.loop import Procedure, previous_catch
from bioecon.policy.procedures.monitoring import MonitoredSurvey, design_key
from bioecon.policy.scenarios import Trial
from bioecon.results.result import Aside, Caution

MANY_FAILURES = 0.05  # the share of a procedure's assessments beyond which failures get a warning
RECENT_GAPS = 5  # between a survey's last values, which show how often it is taken


def procedure_notes(trial: Trial) -> Iterator[str]:
    """Yield the notes on the trial's surveys, on failed assessments, and on each procedure."""
    by_scenario = {run.name: run.ready.projection.procedure for run in trial.tried}
    procedures = {name: procedure for name, procedure in by_scenario.items() if procedure}
    yield from _survey_notes(trial, procedures)
    yield from _failed_assessment_notes(trial)
    for name, procedure in procedures.items():
        yield from _notes_on_one_procedure(name, procedure)
    for name, priors_left_out in trial.remarks.unused_priors.items():
        yield f"In {name}, the refits leave out the prior on {listing(priors_left_out)}."


def _notes_on_one_procedure(name: str, procedure: Procedure) -> Iterator[str]:
    """Yield a note if the first quota has no limit on its change, and what any refit assumes."""
    monitoring = procedure.monitoring
    has_no_past = monitoring.past + monitoring.start == 0
    if procedure.change and has_no_past:
        last_catch, _ = previous_catch(monitoring.model)
        if np.isnan(last_catch):
            yield f"There is no last catch, so `change` leaves the first quota of {name} free."
    adviser = procedure.adviser
    if isinstance(adviser, ByAssessment):
        if adviser.model.equations.has_changing_productivity:
            yield (
                f"The assessment in {name} knows how the stock's growth changes from year to "
                "year. To test it without that, give it another `model`."
            )
        priors = [f"{quantity} ~ {prior}" for quantity, prior in adviser.refit.priors.items()]
        yield Aside(f"{name} estimates {'; '.join(priors)}.")


def _survey_notes(trial: Trial, procedures: Mapping[str, Procedure]) -> Iterator[str]:
    """Yield which surveys the procedures see, and any setting of those that has no effect."""
    readers = [procedure for procedure in procedures.values() if procedure.surveys]
    if not readers:
        stated = trial.model.spec.monitoring
        if stated.surveys or stated.lag is not None or trial.designs:
            yield "No scenario reads a survey, so the surveys and their lag change nothing."
        return

    design_keys = [design_key(name) for name in trial.designs]  # each is a survey and a field
    varied_fields = {key[1] for key in design_keys if key}
    if "sd" in varied_fields and not trial.replicates.count:
        yield Caution("without `replicates` a survey has no error, whatever its sd.")
    if "lag" in varied_fields:
        with_own_lag = [name for name in procedures if trial.chosen[name].lag is not None]
        if with_own_lag:
            yield f"These keep their own lag, whatever is varied: {listing(with_own_lag)}."
    monitoring = readers[0].monitoring
    surveys = monitoring.surveys.values()
    has_cost = "cost" in varied_fields or any(survey.cost for survey in surveys)
    if has_cost and trial.model.equations.payoff is None:
        yield Caution("there is no payoff, so the surveys' `cost` is not counted.")
    yield from _old_data_warnings(procedures)

    if trial.designs:  # the surveys then differ from case to case
        return
    ongoing = [
        _describe_survey(survey, monitoring.lag) for survey in surveys if survey.is_due.any()
    ]
    if ongoing:
        yield f"Procedures see the catches, and {listing(ongoing)}."
    ended = [survey.name for survey in surveys if not survey.is_due.any()]
    if ended:
        yield f"These surveys are taken to have ended: {listing(ended)}."


def _describe_survey(survey: MonitoredSurvey, lag: int) -> str:
    """Return words like "I (every 2 years, 1 year late, log error 0.2)" for an ongoing survey."""
    due = np.flatnonzero(survey.is_due)
    every = int(due[1] - due[0]) if len(due) > 1 else 1
    frequency = "yearly" if every == 1 else f"every {every} years"
    if lag > 1:
        delay = f"{lag} years late"
    elif lag == 1 or survey.is_late:
        delay = "1 year late"
    else:
        delay = "at once"
    cost = f", cost {number(survey.cost)}" if survey.cost else ""
    return f"{survey.name} ({frequency}, {delay}, log error {survey.known_sd[due[0]]:.2g}{cost})"


def _old_data_warnings(procedures: Mapping[str, Procedure]) -> Iterator[Caution]:
    """Yield warnings on procedures whose surveys have all ended, or whose record is out of date."""
    without_new_data = []
    last_survey_years = {}  # of the procedures whose first quota rests on an overdue record
    for name, procedure in procedures.items():
        monitoring = procedure.monitoring
        surveys = procedure.surveys
        if not surveys:
            continue
        if not any(survey.is_due.any() for survey in surveys):
            without_new_data.append(name)
        elif monitoring.past and not monitoring.start:
            on_record = [survey for survey in surveys if not np.isnan(survey.recorded).all()]
            if on_record and all(_is_overdue(survey, monitoring.past) for survey in on_record):
                is_unsurveyed = np.isnan([survey.recorded for survey in on_record]).all(axis=0)
                last_survey_years[name] = monitoring.first_year + np.flatnonzero(~is_unsurveyed)[-1]
    if without_new_data:
        yield Caution(
            "these read only surveys that have ended, so see nothing new: "
            f"{listing(without_new_data)}."
        )
    if last_survey_years:
        yield Caution(
            f"the last survey value is from {max(last_survey_years.values())}, so the first quota "
            f"of {listing(last_survey_years, 5)} rests on old data. If there are newer values, "
            "assess again."
        )


def _is_overdue(survey: MonitoredSurvey, past: int) -> bool:
    """Return whether the time since the last recorded value exceeds each of the recent gaps.

    `past` is the number of years in the record.
    """
    taken = np.flatnonzero(~np.isnan(survey.recorded))
    longest_gap = np.diff(taken)[-RECENT_GAPS:].max(initial=1)
    return past - taken[-1] > longest_gap


def _failed_assessment_notes(trial: Trial) -> Iterator[str]:
    """Yield how many of each scenario's assessments failed, as a warning if they are many."""
    for name in dict.fromkeys(run.name for run in trial.tried):
        runs = [run for run in trial.tried if run.name == name]
        failed = sum(run.outcome.measures["failed_fits"] for run in runs)
        if failed:
            total = sum(run.refits for run in runs)
            words = (
                f"{failed:,} of the {total:,} assessments in {name} failed, and kept the last "
                "quota."
            )
            yield Caution(words) if failed > MANY_FAILURES * total else words
