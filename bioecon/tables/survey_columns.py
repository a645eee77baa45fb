"""Deciding which columns of a table hold surveys, and which hold the times and errors of each."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bioecon.errors import InputError, listing, quote
from bioecon.tables.names import (
    ERROR_WORDS,
    INDEX_WORDS,
    YEAR_WORDS,
    is_error_column,
    is_limit,
    is_other_measure,
    key,
    words,
)
from bioecon.tables.numbers import is_missing
from bioecon.tables.select import label_columns
from bioecon.tables.table import Table

_NOT_SURVEY_WORDS = YEAR_WORDS | {
    "catch",
    "catches",
    "ct",
    "landings",
    "harvest",
    "effort",
    "timei",
    "timing",
    "price",
}
_SCALE_WORDS = {"log", "ln", "pct", "percent"}  # say how an error is given, and not whose it is
_ALIKE = 0.1  # two columns that never differ by this share may be two estimates of one survey
_FEWEST_ALIKE = 3  # values, below which being alike or constant may be chance
# A column of whole numbers is taken for codes if it has few distinct ones, none above 12 months.
_FEWEST_CODED_ROWS = 5
_MOST_CODES = 4
_LARGEST_CODE = 12


def survey_columns(table: Table, beside_catches: bool) -> list[str]:
    """Return the columns that are taken for surveys when the user has picked none.

    If some are named like an index, only those are taken. In a table of catches no others ever are.
    Otherwise every column that may be a survey is taken, unless they may overlap or are unnamed:
    then the user must pick.
    """
    if table.stock_column and not beside_catches:
        return [table.stock_column]
    numeric = [column for column in table.value_columns if column not in label_columns(table)]
    possible = [column for column in numeric if _may_be_a_survey(table, column)]
    possible = [column for column in possible if not _repeats_another(table, column)]
    named = [column for column in possible if words(column) & {*INDEX_WORDS, "per"}]
    if named or beside_catches:
        varying = [column for column in named if not _is_constant(table, column)]
        return varying or named
    if any("catch" in words(column) for column in table.columns):
        return []

    possible = [
        column
        for column in possible
        if not (_is_constant(table, column) or _counts_rows_or_months(table, column))
    ]
    if len(possible) > 1:
        may_overlap = any(
            "total" in words(column) or key(column) in ("absolute", "relative")
            for column in possible
        )
        are_numbered = not table.turned and all(column.rstrip("+").isdigit() for column in possible)
        lack_headings = possible[0].startswith("column")
        if may_overlap or are_numbered or lack_headings:
            raise InputError(
                f"several columns could be the survey: {listing(possible)}. Pick with `columns`."
            )
    return possible


def _may_be_a_survey(table: Table, column: str) -> bool:
    """Return whether the column is named for nothing else, and holds no money or percentages."""
    if is_error_column(column) or is_other_measure(column) or is_limit(column, table.value_columns):
        return False
    if words(column) & _NOT_SURVEY_WORDS and not key(column).startswith("catch_per"):
        return False
    return table.marks(column) == {""}


def _repeats_another(table: Table, column: str) -> bool:
    """Return whether the column has another's name, with more words, and nearly its values.

    `Mean bootstrap biomass` beside `Biomass` is the same survey, and must not count twice. That is
    noted in the table as the reason for leaving it out.
    """
    column_words = set(key(column).split("_"))
    for other in table.value_columns:
        other_words = set(key(other).split("_"))
        added_words = column_words - other_words
        extends_name = other_words < column_words and any(word.isalpha() for word in added_words)
        if extends_name and _are_alike(table, column, other):
            table.reasons[column] = f"another estimate of {quote(other)}"
            return True
    return False


def _are_alike(table: Table, column: str, other: str) -> bool:
    """Return whether two columns have nearly the same values. One that cannot be read has not."""
    quiet = replace(table, remarks=[])
    with suppress(InputError), np.errstate(all="ignore"):
        gaps = np.abs(quiet.numbers(column) / quiet.numbers(other) - 1)
        gaps = gaps[np.isfinite(gaps)]
        return len(gaps) >= _FEWEST_ALIKE and bool(gaps.max() < _ALIKE)
    return False


def _is_constant(table: Table, column: str) -> bool:
    present = [cell for cell in table.cells(column) if not is_missing(cell)]
    return len(present) >= _FEWEST_ALIKE and len(set(present)) == 1


def _counts_rows_or_months(table: Table, column: str) -> bool:
    """Return whether the column holds serial numbers, or a few small codes."""
    labels = table.labels(column)
    if len(labels) < _FEWEST_CODED_ROWS or not all(map(str.isdigit, labels)):
        return False
    numbers = np.array(labels, dtype=float)
    if (np.diff(numbers) == 1).all():
        return True
    return numbers.max() <= _LARGEST_CODE and len(set(labels)) <= _MOST_CODES


def time_column(table: Table, column: str) -> str | None:
    """Return the survey's own column of times, or None if it has none.

    SPiCT gives each survey one: `year.index1` for `index1`, or `timeI` for `obsI`.
    """
    times = table.find(f"year_{column}") or table.find(re.sub("(?i)^obs", "time", column))
    return None if times == column else times


def error_column(table: Table, column: str) -> str | None:
    """Return the column of CVs or standard errors for the survey in `column`, or None.

    It is chosen by its name and place, whatever its cells hold. First comes one that is named for
    this survey, like `cpue_cv`. Next is the column just after the survey, unless that is named for
    another. Last is a plain `cv` or `se` anywhere, if no other survey could own it.
    """
    errors = [name for name in table.columns if is_error_column(name) and name != column]
    # The words in each one's name that say what it is the error of.
    subjects = {name: words(name) - {*ERROR_WORDS, *_SCALE_WORDS, key(name)} for name in errors}
    others = [name for name in table.value_columns if name != column and name not in errors]
    # This also notes the reason for any column that repeats another, so it is always done.
    rivals = [
        name for name in others if words(name) & INDEX_WORDS and _may_be_a_survey(table, name)
    ]
    rivals = [name for name in rivals if not _repeats_another(table, name)]

    survey_words = words(column)
    for name in errors:
        if subjects[name] and subjects[name] in (survey_words, survey_words - {key(column)}):
            return name

    following = table.columns[table.columns.index(column) + 1 :]
    if following and following[0] in errors:
        subject = subjects[following[0]]
        if not subject or not any(subject <= words(other) for other in others):
            return following[0]

    if set(rivals) <= set(label_columns(table)):
        return next((name for name in errors if not subjects[name]), None)
    return None
