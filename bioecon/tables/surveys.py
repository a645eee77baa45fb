"""Reading the survey series in a table, each with its years, times of year and CVs.

A wide table has a column for each survey, perhaps with its own column of times. A long table has
one column of values, and another that names each row's survey. The errors may stand beside the
values, or in a second table of the same shape.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.tables.account import columns_left_out, rows_left_out
from bioecon.tables.grid import Rows
from bioecon.tables.names import CATCH_WORDS, key, words
from bioecon.tables.repeats import describe_difference, how_to_pick
from bioecon.tables.select import label_columns
from bioecon.tables.survey_columns import error_column, survey_columns, time_column
from bioecon.tables.table import Table
from bioecon.tables.timing import timing_column, timing_of

_GROUP_HEADINGS = ("series", "survey", "fleet", "index", "flt")  # of a column that names surveys
_LARGEST_CV = 3  # if the median is more, the figures are percentages
_LARGEST_LOG_SD = 10  # a larger one is cut to this, so that its CV does not overflow


@dataclass(frozen=True)
class Observations:
    """One survey series, in order of time. Each array has an element for each observation."""

    name: str
    years: np.ndarray
    values: np.ndarray
    timing: np.ndarray  # the part of its year that had passed when each value was taken
    cv: np.ndarray | None = None  # None when the file gives no errors
    absolute: bool = False  # the values estimate the stock itself, and not a multiple of it


class _Survey(NamedTuple):
    """Where one survey is in a table."""

    table: Table  # with only this survey's rows
    column: str  # of its values
    name: str
    asked_as: str  # the name by which the user picked it or its column


def split_name_and_years(text: str) -> tuple[str, tuple[int, int] | None]:
    """Split NAME:FIRST-LAST into the name and the two years. A plain name has None for those."""
    match = re.fullmatch(r"(.+):(\d+)-(\d+)", text)
    if not match:
        return text, None
    return match[1], (int(match[2]), int(match[3]))


def read_surveys(
    table: Table,
    chosen: Sequence[str] = (),
    errors: Table | None = None,
    *,
    beside_catches: bool = False,
    skip_zeros: bool = False,
    used: Collection[str] = (),
) -> list[Observations]:
    """Return the survey series in `table`, and remark on the rows and columns that are left out.

    Each of `chosen` is a name, or NAME:FIRST-LAST to limit its years. With none, the surveys are
    found by their columns' names. `errors` is a table of the same shape whose cells are CVs.
    Columns that are already `used` are not reported as left out, nor are the catches if the
    surveys are `beside_catches`.
    """
    spans = dict(map(split_name_and_years, chosen))
    series = []
    used_columns = {*used, timing_column(table) or "", _group_column(table) or ""}
    # A row may be used for one column and left out for another, so each has its own account.
    used_rows: dict[str, Rows] = defaultdict(list)
    reasons: dict[str, dict[int | str, str]] = defaultdict(lambda: dict(table.reasons))
    with located(table.name):
        for part, column, name, asked_as in _locate_surveys(table, list(spans), beside_catches):
            year_column = time_column(part, column) or table.year
            cv_column = None if errors else error_column(part, column)
            part = replace(part, reasons=reasons[column])
            part = _observed_rows(part, column, year_column, spans.get(asked_as), skip_zeros)
            if part.rows:
                series.append(_observations(part, column, name, year_column, cv_column, errors))
            elif chosen:
                raise InputError(f"survey {quote(name)} has no values in the years asked for.")
            used_rows[column] += part.rows
            used_columns |= {column, year_column, cv_column or ""}

    for column, rows in used_rows.items():
        for remark in rows_left_out(replace(table, reasons=reasons[column]), rows, [column]):
            table.remarks.append(f"of {quote(column)}, {remark}")
    if beside_catches:
        used_columns |= {column for column in table.columns if words(column) & CATCH_WORDS}
    if errors:
        used_in_errors = used_columns | {_group_column(errors) or ""}
        table.remarks.extend(columns_left_out(errors, used_in_errors, "errors"))
    if series:
        table.remarks.extend(columns_left_out(table, used_columns, "surveys"))
    return series


def has_surveys(catches: Table) -> bool:
    """Return whether a table of catches also has columns that are named like an index."""
    return bool(survey_columns(catches, beside_catches=True))


def survey_names(table: Table) -> dict[str, str]:
    """Return the label of each survey in a long table, by its name. A wide table has none.

    The name is the label itself, unless that is a number: then it is like `fleet_2`.
    """
    group = _group_column(table)
    if not group:
        return {}
    return {
        f"{group}_{label}" if label.isdigit() else label: label
        for label in dict.fromkeys(table.labels(group))
    }


def _group_column(table: Table) -> str | None:
    """Return the column that names each row's survey in a long table, or None in a wide one.

    Of several with suitable headings, it is the first whose labels differ, or else the first.
    """
    candidates = [
        column
        for column in label_columns(table)
        if key(column) in _GROUP_HEADINGS and any(table.labels(column))
    ]
    for column in candidates:
        if len(set(table.labels(column))) > 1:
            return column
    return candidates[0] if candidates else None


def _locate_surveys(table: Table, chosen: list[str], beside_catches: bool) -> list[_Survey]:
    """Return where each of the `chosen` surveys is, or each one in the table if none is chosen.

    In a long table, a choice may be a survey's label or name, or the column of the values. A long
    table with only one numbered survey is read as a wide one, unless that survey is chosen.
    """
    group = _group_column(table)
    label_by_name = survey_names(table)
    name_by_key = {
        key(text): name for name, label in label_by_name.items() for text in (label, name)
    }
    chosen_columns = [text for text in chosen if key(text) not in name_by_key and table.find(text)]
    if group is None:  # every choice must then be a column
        chosen_columns = chosen
    chosen_labels = [text for text in chosen if text not in chosen_columns]
    if chosen_columns:
        columns = {text: table.column(text) for text in chosen_columns}
    else:
        columns = {column: column for column in survey_columns(table, beside_catches)}

    is_one_numbered = len(label_by_name) == 1 and all(map(str.isdigit, label_by_name.values()))
    if group is None or not columns or (is_one_numbered and not chosen_labels):
        return [_Survey(table, column, column, text) for text, column in columns.items()]

    if len(columns) != 1:
        raise InputError(
            f"one column of values is needed, not {listing(columns)}. Pick it with `columns`."
        )
    absent = [text for text in chosen_labels if key(text) not in name_by_key]
    if absent:
        raise unknown("survey", absent[0], label_by_name)
    column_asked_as, value_column = columns.popitem()
    if chosen_labels:
        asked_as = {name_by_key[key(text)]: text for text in chosen_labels}
    else:
        asked_as = dict.fromkeys(label_by_name, column_asked_as)
    return [
        _Survey(_rows_labelled(table, group, label_by_name[name]), value_column, name, text)
        for name, text in asked_as.items()
    ]


def _rows_labelled(table: Table, column: str, wanted: str) -> Table:
    return table.only(label == wanted for label in table.labels(column))


def _observed_rows(
    table: Table, column: str, year_column: str, span: tuple[int, int] | None, skip_zeros: bool
) -> Table:
    """Return the table with only the rows that have a value in `column`, within any `span`.

    With `skip_zeros`, the value must also be above zero.
    """
    table = table.only(~np.isnan(table.numbers(column)))
    if span and table.rows:
        first, last = span
        years = table.years(year_column)
        table = table.without((years < first) | (years > last), "as not in the years asked for")
    if skip_zeros and table.rows:
        is_zero = table.numbers(column) <= 0
        zero_years = listing(f"{year:.0f}" for year in table.years(year_column)[is_zero])
        table = table.without(is_zero, f"as zero or less in {zero_years}")
    return table


def _observations(
    table: Table,
    column: str,
    name: str,
    year_column: str,
    cv_column: str | None,
    errors: Table | None,
) -> Observations:
    """Return the checked series of one survey, from a table that has a value in every row."""
    values = table.numbers(column)
    years = table.years(None if year_column == table.year else year_column)
    cv: np.ndarray | None = None
    if errors:
        cv = _cv_from_table(errors, column, name, years)
    elif cv_column is not None:
        cv = _cv_from_column(table, cv_column, values)

    _refuse_rows(
        table,
        column,
        values <= 0,
        "a survey must be above 0, as its error is lognormal. Leave such values out with "
        '`zeros="skip"`',
    )
    _refuse_rows(table, column, np.isnan(years), "the survey has no year. Add it")
    if cv is not None:
        problem = "the survey's error is missing or not above 0. Fill it in"
        _refuse_rows(table, column, ~(cv > 0), problem)
    timing = timing_of(table, column, year_column)
    _refuse_repeated_times(table, name, year_column, timing)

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


def _refuse_rows(table: Table, column: str, is_wrong: np.ndarray, problem: str) -> None:
    """Raise an input error that states the `problem` at the first row that `is_wrong`, if any."""
    if is_wrong.any():
        position = int(is_wrong.argmax())
        raise InputError(f"{table.place(position, column)}: {problem}.")


def _refuse_repeated_times(table: Table, name: str, year_column: str, timing: np.ndarray) -> None:
    """Raise an input error if two rows have the same year, as it is written, and time of year."""
    labels = table.labels(year_column)
    is_repeat = pd.MultiIndex.from_arrays([labels, timing]).duplicated()
    if is_repeat.any():
        raise InputError(
            f"survey {quote(name)} has two values for {labels[is_repeat.argmax()]}, and "
            f"{describe_difference(table, 'they differ in')}. {how_to_pick(table)}, or "
            "name each survey in a column called series. Surveys are never added up."
        )


def _cv_from_table(errors: Table, column: str, name: str, years: np.ndarray) -> np.ndarray:
    """Return the CV for each of `years`, or NaN, from a table that is laid out like the surveys."""
    with located(errors.name):
        group = _group_column(errors)
        if group:
            label_by_name = survey_names(errors)
            if name in label_by_name:
                errors = _rows_labelled(errors, group, label_by_name[name])
        cvs = pd.Series(errors.numbers(column), errors.years()).dropna()
        if cvs.index.has_duplicates:
            year = cvs.index[cvs.index.duplicated()][0]
            raise InputError(f"there are two errors for {year:.0f}. Keep one.")
    return cvs.reindex(years).to_numpy()


def _cv_from_column(table: Table, column: str, values: np.ndarray) -> np.ndarray | None:
    """Return the CVs of a survey's `values` from its column of errors, or None if that is blank.

    The column's name says what it holds. A standard error s of the logarithm gives the CV of a
    lognormal, sqrt(exp(s^2) - 1). A CV or a percentage is used as it is. Any other standard error
    is in the survey's own units, and is divided by the value.
    """
    errors = table.numbers(column)
    column_words = words(column)
    is_percentage = "%" in table.marks(column)  # such cells have been divided by 100 already
    if np.isnan(errors[~np.isnan(values)]).all():
        table.remarks.append(f"{quote(column)} is blank, so the survey's error is estimated")
        return None
    if not is_percentage and ("%" in column or column_words & {"pct", "percent"}):
        errors = errors / 100
        is_percentage = True

    if "cv" in column_words:
        median = np.nanmedian(errors)
        if median > _LARGEST_CV:
            raise InputError(
                f"column {quote(column)} has CVs like {median:g}. Write 20% as 0.2, or "
                f"call the column {quote(column + ' (%)')}."
            )
        return errors
    if column_words & {"log", "ln"}:
        table.remarks.append(f"{quote(column)} is the standard error of the survey's logarithm")
        # The sign is kept, so that a negative error is refused later.
        return np.sign(errors) * np.sqrt(np.expm1(np.minimum(errors, _LARGEST_LOG_SD) ** 2))
    if is_percentage:
        return errors
    table.remarks.append(f"{quote(column)} is a standard error in the survey's own units")
    with np.errstate(all="ignore"):
        return errors / values
