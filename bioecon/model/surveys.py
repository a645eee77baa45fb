"""This module reads the surveys that a problem declares, and those in a user's own tables."""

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
from bioecon.tables.surveys import Observations, read_surveys, split_name_and_years, survey_names
from bioecon.tables.table import Table
from bioecon.tables.text import log


@dataclass(frozen=True)
class Survey:
    """The observations of one survey, with what the problem file says of their error and scale."""

    observations: Observations
    sd: str | None = None  # of the log, as an expression in the parameters and each year's `cv`
    q_prior: schema.Prior | None = None  # a lognormal prior on the catchability


_surveys_by_history: WeakKeyDictionary[History, tuple[Survey, ...]] = WeakKeyDictionary()


def surveys_beside(history: History) -> tuple[Survey, ...]:
    """Return the surveys in the same table as the catches. They are read only once."""
    if history not in _surveys_by_history:
        _surveys_by_history[history] = read_survey_tables([history.table], beside_catches=True)
    return _surveys_by_history[history]


def read_survey_tables(
    tables: Sequence[Table],
    chosen: Sequence[str] = (),
    absolute: Sequence[str] = (),
    errors: Table | None = None,
    beside_catches: bool = False,
    skip_zeros: bool = False,
) -> tuple[Survey, ...]:
    """Read the `chosen` surveys from `tables`, or by default all that they have, and log them.

    `absolute` names those that estimate the stock itself, and `errors` is a table of CVs. A table
    that is read `beside_catches` need not have any. A repeated name gets a number added to it.
    """
    surveys: list[Observations] = []
    missing = list(chosen)
    absolute_names = {name.casefold() for name in absolute}
    for table in tables:
        wanted = list(chosen)
        if chosen and len(tables) > 1:  # each name belongs to the files that have it
            wanted = [name for name in chosen if _has_survey(table, name)]
            if not wanted:
                report_read(
                    table, "none of the surveys that were picked is here, so it is not used"
                )
                continue
        missing = [name for name in missing if name not in wanted]
        table, inputs = _with_computed_columns(table, wanted)
        in_table = read_surveys(
            table, wanted, errors, beside_catches=beside_catches, skip_zeros=skip_zeros, used=inputs
        )
        in_table = [
            replace(survey, absolute=True) if survey.name.casefold() in absolute_names else survey
            for survey in in_table
        ]
        if in_table:
            report_read(table, "surveys " + listing(map(_describe, in_table)))
        elif not beside_catches:
            raise InputError(
                f"{table.name}: no column looks like a survey: {listing(table.columns)}. Name one "
                "with `columns`."
            )
        for survey in in_table:
            if any(survey.name == other.name for other in surveys):
                survey = replace(survey, name=f"{survey.name}_{len(surveys) + 1}")
            surveys.append(survey)
    names = [survey.name for survey in surveys]
    folded_names = {name.casefold() for name in names}
    missing += [name for name in absolute if name.casefold() not in folded_names]
    if missing:
        raise unknown("survey", missing[0], names)
    return tuple(Survey(observations) for observations in surveys)


def _has_survey(table: Table, text: str) -> bool:
    """Return whether `text` names a column or a survey of `table`, or is an expression in them."""
    name, _ = split_name_and_years(text)
    labels = survey_names(table)
    if table.find(name) is not None or key(name) in map(key, [*labels, *labels.values()]):
        return True
    try:
        _, used = columns_in(name, table, None)
    except InputError:
        return False
    return bool(used)


def _with_computed_columns(table: Table, chosen: Sequence[str]) -> tuple[Table, list[str]]:
    """Return `table` with a column for each chosen survey that is an expression, like catch/effort.

    The columns that those expressions use are returned too.
    """
    inputs: list[str] = []
    labels = survey_names(table).values()
    for text, _ in map(split_name_and_years, chosen):
        is_label = key(text) in map(key, labels)
        has_operator = bool(set(text) & set("+*/^"))
        if not has_operator or is_label or table.find(text):
            continue
        with located(table.name):
            plain, used = columns_in(text, table, None)
            if not used:
                raise InputError(f"a survey must use a column: {listing(table.value_columns)}.")
            numbers = {name: table.numbers(column) for name, column in used.items()}
            expression = parse(plain, Scope(sp.Symbol))
            with np.errstate(all="ignore"):
                values = evaluate(expression, numbers | {YEAR.name: table.years()})
            infinite = np.flatnonzero(np.isinf(values))
            if infinite.size:
                raise InputError(
                    f"row {table.rows[infinite[0]][0]}: {quote(text)} divides by zero. Correct the "
                    "row, or leave that cell blank."
                )
        cells = ["" if np.isnan(value) else value for value in values.tolist()]
        table = table.with_column(text, cells)
        inputs += used.values()
    return table, inputs


def with_timing(surveys: Sequence[Survey], timing: Mapping[str, float]) -> tuple[Survey, ...]:
    """Return `surveys`, with each one in `timing` taken when that part of a year has passed."""
    by_name = {survey.observations.name: survey for survey in surveys}
    for text, part_of_year in timing.items():
        name = next((name for name in by_name if key(name) == key(text)), None)
        if name is None:
            raise InputError(f"`timing`: {unknown('survey', text, by_name)}")
        with located(f"`timing` of {quote(name)}"):
            observations = _taken_at(by_name[name].observations, to_float(part_of_year))
        by_name[name] = replace(by_name[name], observations=observations)
        log.info("The survey %s is taken %s.", quote(name), _describe_timing(observations))
    return tuple(by_name.values())


def _taken_at(observations: Observations, timing: float) -> Observations:
    """Return the observations with this `timing`, from 0 to 1, in every year."""
    if not 0 <= timing <= 1:
        raise InputError(f"{timing:g} is not within a year. Give 0 to 1, like 0.5 for 1 July.")
    return replace(observations, timing=np.full(len(observations.years), timing))


def _describe_timing(observations: Observations) -> str:
    """Return words like "at 0.5 of the year" or "at 0.4 to 0.6 of the year"."""
    timing = observations.timing
    ends = dict.fromkeys(f"{end:.2g}" for end in (timing.min(), timing.max()))
    return f"at {' to '.join(ends)} of the year"


def _describe(observations: Observations) -> str:
    """Return a survey's name and summary for the log, like 'cpue' (relative, 12 in 1990-2005)."""
    years = observations.years
    facts = [
        "absolute" if observations.absolute else "relative",
        f"{len(years)} in {years[0]}-{years[-1]}",
    ]
    if observations.timing.any():
        facts.append(_describe_timing(observations))
    if observations.cv is not None:
        facts.append("with CVs")
    return f"{quote(observations.name)} ({', '.join(facts)})"


def read_declared_survey(name: str, section: schema.Survey) -> Survey:
    """Read the one survey of a [surveys.NAME] table, and log it.

    The table's own CVs are dropped if the section gives an `sd` that does not use `cv`.
    """
    chosen = [section.column] if section.column else []
    table, inputs = _with_computed_columns(table_of(section), chosen)
    in_table = read_surveys(table, chosen, skip_zeros=section.zeros == "skip", used=inputs)
    if len(in_table) != 1:
        raise InputError(f"name one of these as its column: {listing(table.value_columns)}.")
    is_absolute = section.absolute or in_table[0].absolute
    observations = replace(in_table[0], name=name, absolute=is_absolute)
    if section.timing is not None:
        with located("timing"):
            observations = _taken_at(observations, section.timing)
    sd_ignores_cv = section.sd is not None and not re.search(r"\bcv\b", section.sd)
    if sd_ignores_cv and observations.cv is not None:
        observations = replace(observations, cv=None)
        table.remarks.append("its own errors are not used, as `sd` is given")
    report_read(table, f"survey {_describe(observations)}")
    return Survey(observations, section.sd, section.q_prior)
