"""Notes on the procedures in a trial: their surveys, and their assessments."""

from collections.abc import Iterator

import numpy as np

from bioecon.errors import listing
from bioecon.output.terminal import number
from bioecon.policy.procedures.assessed import ByAssessment
from bioecon.policy.procedures.loop import Procedure, previous_catch
from bioecon.policy.procedures.monitoring import MonitoredSurvey, design_key
from bioecon.policy.scenarios import Trial
from bioecon.results.result import Aside, Caution

MANY_FAILURES = 0.05  # of a procedure's assessments


def procedure_notes(trial: Trial) -> list[str]:
    procedures = {one.name: one.ready.projection.procedure for one in trial.tried}
    found = {name: procedure for name, procedure in procedures.items() if procedure}
    notes = [*_on_surveys(trial, found), *_on_failures(trial)]
    for name, procedure in found.items():
        monitoring = procedure.monitoring
        is_first = not monitoring.past + monitoring.start
        if procedure.change and is_first and np.isnan(previous_catch(monitoring.model)[0]):
            notes.append(
                f"There is no last catch, so `change` leaves the first quota of {name} free."
            )
        if isinstance(procedure.adviser, ByAssessment):
            if procedure.adviser.model.equations.has_changing_productivity:
                notes.append(
                    f"The assessment in {name} knows how the stock's growth changes from year to "
                    "year. To test it without that, give it another `model`."
                )
            priors = procedure.adviser.refit.priors
            notes.append(
                Aside(f"{name} estimates {'; '.join(f'{n} ~ {p}' for n, p in priors.items())}.")
            )
    for name, priors_left_out in trial.remarks.unused_priors.items():
        notes.append(f"In {name}, the refits leave out the prior on {listing(priors_left_out)}.")
    return notes


def _described(survey: MonitoredSurvey, lag: int) -> str:
    due = np.flatnonzero(survey.is_due)
    every = int(due[1] - due[0]) if len(due) > 1 else 1
    rhythm = "yearly" if every == 1 else f"every {every} years"
    cost = f", cost {number(survey.cost)}" * bool(survey.cost)
    lag = max(lag, int(survey.is_late))
    delay = f"{lag} year{'s' * (lag > 1)} late" if lag else "at once"
    return f"{survey.name} ({rhythm}, {delay}, log error {survey.known_sd[due[0]]:.2g}{cost})"


def _on_surveys(trial: Trial, procedures: dict[str, Procedure]) -> Iterator[str]:
    readers = [procedure for procedure in procedures.values() if procedure.surveys]
    stated = trial.model.spec.monitoring
    if not readers:
        if stated.surveys or stated.lag is not None or trial.designs:
            yield "No scenario reads a survey, so the surveys and their lag change nothing."
        return
    fields = {(design_key(name) or ("", ""))[1] for name in trial.designs}
    if "sd" in fields and not trial.replicates.count:
        yield Caution("without `replicates` a survey has no error, whatever its sd.")
    if "lag" in fields and (own := [n for n in procedures if trial.chosen[n].lag is not None]):
        yield f"These keep their own lag, whatever is varied: {listing(own)}."
    monitoring = readers[0].monitoring
    surveys = monitoring.surveys.values()
    has_cost = "cost" in fields or any(survey.cost for survey in surveys)
    if has_cost and trial.model.equations.payoff is None:
        yield Caution("there is no payoff, so the surveys' `cost` is not counted.")
    yield from _on_old_values(procedures)
    going_on = [_described(survey, monitoring.lag) for survey in surveys if survey.is_due.any()]
    if going_on and not trial.designs:
        yield f"Procedures see the catches, and {listing(going_on)}."
    ended = [survey.name for survey in surveys if not survey.is_due.any()]
    if ended and not trial.designs:
        yield f"These surveys are taken to have ended: {listing(ended)}."


def _on_old_values(procedures: dict[str, Procedure]) -> Iterator[Caution]:
    blind = []
    stale = {}
    for name, procedure in procedures.items():
        monitoring = procedure.monitoring
        surveys = procedure.surveys
        if surveys and not any(survey.is_due.any() for survey in surveys):
            blind.append(name)
        elif surveys and monitoring.past and not monitoring.start:
            recorded = [one for one in surveys if not np.isnan(one.recorded).all()]
            if recorded and all(_is_overdue(one, monitoring.past) for one in recorded):
                rows = np.flatnonzero(~np.isnan([one.recorded for one in recorded]).all(axis=0))
                stale[name] = monitoring.first_year + rows[-1]
    if blind:
        yield Caution(
            f"these read only surveys that have ended, so see nothing new: {listing(blind)}."
        )
    if stale:
        yield Caution(
            f"the last survey value is from {max(stale.values())}, so the first quota of "
            f"{listing(stale, 5)} rests on old data. If there are newer values, assess again."
        )


def _is_overdue(survey: MonitoredSurvey, past: int) -> bool:
    """Whether the record ends with more than one of its usual intervals unsurveyed."""
    taken = np.flatnonzero(~np.isnan(survey.recorded))
    return past - taken[-1] > np.diff(taken)[-5:].max(initial=1)


def _on_failures(trial: Trial) -> Iterator[str]:
    for name in dict.fromkeys(one.name for one in trial.tried):
        own = [one for one in trial.tried if one.name == name]
        failed = sum(one.outcome.measures["failed_fits"] for one in own)
        if failed:
            total = sum(one.refits for one in own)
            words = f"{failed:,} of the {total:,} assessments in {name} failed, "
            words += "and kept the last quota."
            yield Caution(words) if failed > MANY_FAILURES * total else words
