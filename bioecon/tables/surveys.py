"""Survey series in a table: long, wide, with their own time columns, or with errors apart."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.tables.account import columns_left_out, rows_left_out
from bioecon.tables.names import (
    CATCH_WORDS,
    key,
    words,
)
from bioecon.tables.repeats import difference, how_to_pick
from bioecon.tables.select import label_columns
from bioecon.tables.survey_columns import error_column, survey_columns, time_column
from bioecon.tables.table import Rows, Table
from bioecon.tables.timing import timing_column, timing_of

_GROUPS = ("series", "survey", "fleet", "index", "flt")
LARGEST_CV = 3  # typically more than this, and the figures are percentages


@dataclass(frozen=True)
class Observations:
    """One survey series. `cv` is None when the file gives no errors."""

    name: str
    years: np.ndarray
    values: np.ndarray
    timing: np.ndarray  # the part of its year that had passed when each value was taken
    cv: np.ndarray | None = None
    absolute: bool = False


def choice_in(text: str) -> tuple[str, tuple[int, int] | None]:
    """The name and the years, if any, in NAME:FIRST-LAST."""
    match = re.fullmatch(r"(.+):(\d+)-(\d+)", text)
    return (match[1], (int(match[2]), int(match[3]))) if match else (text, None)


def read_surveys(
    table: Table,
    chosen: Sequence[str] = (),
    errors: Table | None = None,
    *,
    beside_catches: bool = False,
    skip_zeros: bool = False,
    used: Collection[str] = (),
) -> list[Observations]:
    """The series in `table`. Each of `chosen` is a name, or NAME:FIRST-LAST to limit its years.

    `errors` is a table of the same shape whose cells are CVs. Columns that are already `used` are
    not reported as left out.
    """
    spans = dict(map(choice_in, chosen))
    found = []
    used = {*used, timing_column(table) or "", group_column(table) or ""}
    taken: dict[str, Rows] = defaultdict(list)
    reasons: dict[str, dict[int | str, str]] = defaultdict(lambda: dict(table.reasons))
    with located(table.name):
        for part, column, name, asked in _parts(table, list(spans), beside_catches):
            dates = time_column(part, column) or table.year
            spread = None if errors else error_column(part, column)
            part = replace(part, reasons=reasons[column])
            part = _observed(part, column, dates, spans.get(asked), skip_zeros)
            if part.rows:
                found.append(_series(part, column, name, dates, spread, errors))
            elif chosen:
                raise InputError(f"survey {quote(name)} has no values in the years asked for.")
            taken[column] += part.rows
            used |= {column, dates, spread or ""}
    for column, rows in taken.items():
        of_column = replace(table, reasons=reasons[column])
        for remark in rows_left_out(of_column, rows, [column]):
            table.remarks.append(f"of {quote(column)}, {remark}")
    if beside_catches:
        used |= {column for column in table.columns if words(column) & CATCH_WORDS}
    if errors:
        table.remarks.extend(
            columns_left_out(errors, {*used, group_column(errors) or ""}, "errors")
        )
    if found:
        table.remarks.extend(columns_left_out(table, used, "surveys"))
    return found


def _observed(
    table: Table, column: str, dates: str, span: tuple[int, int] | None, skip_zeros: bool
) -> Table:
    """The rows that have a value, in the years of any `span`."""
    table = table.only(~np.isnan(table.numbers(column)))
    if span and table.rows:
        years = table.years(dates)
        is_outside = (years < span[0]) | (years > span[1])
        table = table.without(is_outside, "as not in the years asked for")
    if skip_zeros and table.rows:
        is_zero = table.numbers(column) <= 0
        years = table.years(dates)[is_zero]
        table = table.without(
            is_zero, f"as zero or less in {listing(f'{year:.0f}' for year in years)}"
        )
    return table


def group_column(table: Table) -> str | None:
    """In a long table, the column that names each row's survey."""
    labelled = [c for c in label_columns(table) if key(c) in _GROUPS and any(table.labels(c))]
    return next((c for c in labelled if len({*table.labels(c)}) > 1), next(iter(labelled), None))


def survey_names(table: Table) -> dict[str, str]:
    """Of the surveys in a long table, each with its label. A numbered one is like `fleet_2`."""
    group = group_column(table)
    labels = dict.fromkeys(table.labels(group)) if group else {}
    return {f"{group}_{label}" if label.isdigit() else label: label for label in labels}


def _parts(
    table: Table, chosen: list[str], beside_catches: bool
) -> list[tuple[Table, str, str, str]]:
    """For each survey: its rows, its column, its name, and the name that it was asked for by."""
    group = group_column(table)
    names = survey_names(table)
    known = {key(text): name for name, label in names.items() for text in (label, name)}
    by_column = [text for text in chosen if key(text) not in known and table.find(text)]
    by_label = [text for text in chosen if text not in by_column]
    if group is None:
        by_column = chosen
        by_label = []
    columns = {text: table.column(text) for text in by_column}
    columns = columns or {column: column for column in survey_columns(table, beside_catches)}
    numbered = len(names) == 1 and all(label.isdigit() for label in names.values())
    if group is None or not columns or (numbered and not by_label):
        return [(table, column, column, asked) for asked, column in columns.items()]
    if len(columns) != 1:
        raise InputError(
            f"one column of values is needed, not {listing(columns)}. Pick it with `columns`."
        )
    for text in (text for text in by_label if key(text) not in known):
        raise unknown("survey", text, names)
    ((asked, column),) = columns.items()
    labels = table.labels(group)
    wanted = {known[key(text)]: text for text in by_label} or dict.fromkeys(names, asked)
    return [
        (table.only(label == names[name] for label in labels), column, name, text)
        for name, text in wanted.items()
    ]


def _series(
    table: Table, column: str, name: str, dates: str, spread: str | None, errors: Table | None
) -> Observations:
    """From a table that has a value in every row."""
    values = table.numbers(column)
    years = table.years(None if dates == table.year else dates)
    cv = _cv_in(errors, column, name, years) if errors else _cv(table, spread, values)
    checks = [
        (
            values <= 0,
            "a survey must be above 0, as its error is lognormal. Leave such values out with "
            '`zeros="skip"`',
        ),
        (np.isnan(years), "the survey has no year. Add it"),
    ]
    if cv is not None:
        checks.append((~(cv > 0), "the survey's error is missing or not above 0. Fill it in"))
    for bad, problem in checks:
        for position in np.flatnonzero(bad)[:1]:
            raise InputError(f"{table.place(position, column)}: {problem}.")
    timing = timing_of(table, column, dates)
    labels = table.labels(dates)
    for position in np.flatnonzero(pd.MultiIndex.from_arrays([labels, timing]).duplicated())[:1]:
        raise InputError(
            f"survey {quote(name)} has two values for {labels[position]}, and "
            f"{difference(table).replace('differ', 'they differ', 1)}. {how_to_pick(table)}, or "
            "name each survey in a column called series. Surveys are never added up."
        )
    kinds = table.labels("kind") if table.find("kind") else [name]
    order = np.lexsort((timing, years))
    return Observations(
        name,
        years[order].astype(int),
        values[order],
        timing[order],
        None if cv is None else cv[order],
        absolute=all(key(kind) == "absolute" for kind in kinds),
    )


def _cv_in(errors: Table, column: str, name: str, years: np.ndarray) -> np.ndarray:
    """From a table of CVs that is laid out like the surveys."""
    with located(errors.name):
        if (group := group_column(errors)) and name in (names := survey_names(errors)):
            errors = errors.only(label == names[name] for label in errors.labels(group))
        cvs = pd.Series(errors.numbers(column), errors.years()).dropna()
        if cvs.index.has_duplicates:
            raise InputError(
                f"there are two errors for {cvs.index[cvs.index.duplicated()][0]:.0f}. Keep one."
            )
    return cvs.reindex(years).to_numpy()


def _cv(table: Table, column: str | None, values: np.ndarray) -> np.ndarray | None:
    if column is None:
        return None
    spread = table.numbers(column)
    said = words(column)
    percents = "%" in table.marks(column)
    if np.isnan(spread[~np.isnan(values)]).all():
        table.remarks.append(f"{quote(column)} is blank, so the survey's error is estimated")
        return None
    if not percents and ("%" in column or said & {"pct", "percent"}):
        spread = spread / 100
        percents = True
    if said & {"log", "ln"} and "cv" not in said:
        table.remarks.append(f"{quote(column)} is the standard error of the survey's logarithm")
        return np.sign(spread) * np.sqrt(np.expm1(np.minimum(spread, 10) ** 2))
    if "cv" in said and np.nanmedian(spread) > LARGEST_CV:
        raise InputError(
            f"column {quote(column)} has CVs like {np.nanmedian(spread):g}. Write 20% as 0.2, or "
            f"call the column {quote(column + ' (%)')}."
        )
    if "cv" in said or percents:
        return spread
    table.remarks.append(f"{quote(column)} is a standard error in the survey's own units")
    with np.errstate(all="ignore"):
        return spread / values


def has_surveys(catches: Table) -> bool:
    return bool(survey_columns(catches, beside_catches=True))
