"""A problem's surveys: those that it declares, and those in the tables that a user gives."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.model import schema
from bioecon.model.expression import Scope, parse
from bioecon.model.lists import to_float
from bioecon.model.records import History, columns_in, report_read, table_of
from bioecon.model.variables import YEAR
from bioecon.tables.names import key
from bioecon.tables.surveys import Observations, choice_in, read_surveys, survey_names
from bioecon.tables.table import Table
from bioecon.tables.text import log


@dataclass(frozen=True)
class Survey:
    observations: Observations
    sd: str | None = None  # of the log, in the parameters and each year's `cv`
    q_prior: schema.Prior | None = None


_beside: WeakKeyDictionary[History, tuple[Survey, ...]] = WeakKeyDictionary()


def surveys_beside(history: History) -> tuple[Survey, ...]:
    """Those in the table of the catches. It is read for them once."""
    if history not in _beside:
        _beside[history] = read_survey_tables([history.table], beside_catches=True)
    return _beside[history]


def read_survey_tables(
    tables: Sequence[Table],
    chosen: Sequence[str] = (),
    absolute: Sequence[str] = (),
    errors: Table | None = None,
    beside_catches: bool = False,
    skip_zeros: bool = False,
) -> tuple[Survey, ...]:
    found: list[Observations] = []
    unmet = list(chosen)
    for table in tables:
        wanted = list(chosen)
        if chosen and len(tables) > 1:  # each name belongs to the files that have it
            wanted = [name for name in chosen if _has_survey(table, name)]
            if not wanted:
                report_read(
                    table, "none of the surveys that were picked is here, so it is not used"
                )
                continue
        unmet = [name for name in unmet if name not in wanted]
        table, inputs = _with_computed(table, wanted)
        series = read_surveys(
            table, wanted, errors, beside_catches=beside_catches, skip_zeros=skip_zeros, used=inputs
        )
        series = [
            replace(s, absolute=True) if s.name.casefold() in map(str.casefold, absolute) else s
            for s in series
        ]
        if series:
            report_read(table, "surveys " + listing(map(_describe, series)))
        elif not beside_catches:
            raise InputError(
                f"{table.name}: no column looks like a survey: {listing(table.columns)}. Name one "
                "with `columns`."
            )
        for one in series:
            taken = any(one.name == other.name for other in found)
            found.append(replace(one, name=f"{one.name}_{len(found) + 1}") if taken else one)
    names = [one.name for one in found]
    for name in [*unmet, *(a for a in absolute if a.casefold() not in map(str.casefold, names))]:
        raise unknown("survey", name, names)
    return tuple(Survey(one) for one in found)


def _has_survey(table: Table, text: str) -> bool:
    name = choice_in(text)[0]
    names = survey_names(table)
    if table.find(name) is not None or key(name) in map(key, [*names, *names.values()]):
        return True
    try:
        return bool(columns_in(name, table, None)[1])
    except InputError:
        return False


def _with_computed(table: Table, chosen: Sequence[str]) -> tuple[Table, list[str]]:
    """With a column for each survey that is an expression, like catch/effort; and their inputs."""
    inputs: list[str] = []
    labels = survey_names(table).values()
    for text, _ in map(choice_in, chosen):
        is_label = key(text) in map(key, labels)
        if not set(text) & set("+*/^") or is_label or table.find(text):
            continue
        with located(table.name):
            plain, used = columns_in(text, table, None)
            if not used:
                raise InputError(f"a survey must use a column: {listing(table.value_columns)}.")
            known = {name: table.numbers(column) for name, column in used.items()}
            expression = parse(plain, Scope(sp.Symbol))
            with np.errstate(all="ignore"):
                values = evaluate(expression, known | {YEAR.name: table.years()})
            for position in np.flatnonzero(np.isinf(values))[:1]:
                raise InputError(
                    f"row {table.rows[position][0]}: {quote(text)} divides by zero. Correct the "
                    "row, or leave that cell blank."
                )
        table = table.with_column(text, ["" if np.isnan(x) else x for x in values.tolist()])
        inputs += used.values()
    return table, inputs


def with_timing(surveys: Sequence[Survey], timing: Mapping[str, float]) -> tuple[Survey, ...]:
    """With the named surveys taken when that part of each year has passed."""
    by_name = {survey.observations.name: survey for survey in surveys}
    for text, given in timing.items():
        name = next((name for name in by_name if key(name) == key(text)), None)
        if name is None:
            raise InputError(f"`timing`: {unknown('survey', text, by_name)}")
        seen = by_name[name].observations
        with located(f"`timing` of {quote(name)}"):
            seen = _taken_at(seen, to_float(given))
        by_name[name] = replace(by_name[name], observations=seen)
        log.info("The survey %s is taken %s.", quote(name), _when(seen))
    return tuple(by_name.values())


def _taken_at(seen: Observations, timing: float) -> Observations:
    if not 0 <= timing <= 1:
        raise InputError(f"{timing:g} is no part of a year. Give 0 to 1, like 0.5 for 1 July.")
    return replace(seen, timing=np.full(len(seen.years), timing))


def _when(series: Observations) -> str:
    ends = dict.fromkeys(f"{end:.2g}" for end in (series.timing.min(), series.timing.max()))
    return f"at {' to '.join(ends)} of the year"


def _describe(series: Observations) -> str:
    kind = "absolute" if series.absolute else "relative"
    errors = "" if series.cv is None else ", with CVs"
    when = f", {_when(series)}" if series.timing.any() else ""
    return (
        f"{quote(series.name)} ({kind}, {len(series.years)} in "
        f"{series.years[0]}-{series.years[-1]}{when}{errors})"
    )


def read_declared_survey(name: str, section: schema.Survey) -> Survey:
    chosen = [section.column] if section.column else []
    table, inputs = _with_computed(table_of(section), chosen)
    series = read_surveys(table, chosen, skip_zeros=section.zeros == "skip", used=inputs)
    if len(series) != 1:
        raise InputError(f"name one of these as its column: {listing(table.value_columns)}.")
    one = replace(series[0], name=name, absolute=section.absolute or series[0].absolute)
    if section.timing is not None:
        with located("timing"):
            one = _taken_at(one, section.timing)
    if section.sd is not None and one.cv is not None and not re.search(r"\bcv\b", section.sd):
        one = replace(one, cv=None)
        table.remarks.append("its own errors are not used, as `sd` is given")
    report_read(table, f"survey {_describe(one)}")
    return Survey(one, section.sd, section.q_prior)
