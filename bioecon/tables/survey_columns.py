"""Which columns of a table hold surveys, and which hold the times and errors of each."""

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

_NOT_SURVEYS = YEAR_WORDS | {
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
ALIKE = 0.1  # two columns that never differ by this share may be two estimates of one survey


def survey_columns(table: Table, beside_catches: bool) -> list[str]:
    if table.stock_column and not beside_catches:
        return [table.stock_column]
    numeric = [c for c in table.value_columns if c not in label_columns(table)]
    possible = [c for c in numeric if _may_be_a_survey(table, c)]
    possible = [c for c in possible if not _repeats_another(table, c)]
    named = [column for column in possible if words(column) & {*INDEX_WORDS, "per"}]
    if named or beside_catches:
        return [column for column in named if not _is_constant(table, column)] or named
    if any("catch" in words(column) for column in table.columns):
        return []
    possible = [
        c for c in possible if not (_is_constant(table, c) or _counts_rows_or_months(table, c))
    ]
    overlapping = any("total" in words(c) or key(c) in ("absolute", "relative") for c in possible)
    is_unnamed = all(c.rstrip("+").isdigit() for c in possible) and not table.turned
    if len(possible) > 1 and (overlapping or is_unnamed or possible[0].startswith("column")):
        raise InputError(
            f"several columns could be the survey: {listing(possible)}. Pick with `columns`."
        )
    return possible


def _may_be_a_survey(table: Table, column: str) -> bool:
    if is_error_column(column) or is_other_measure(column) or is_limit(column, table.value_columns):
        return False
    named_otherwise = words(column) & _NOT_SURVEYS and not key(column).startswith("catch_per")
    return not named_otherwise and table.marks(column) == {""}


def _repeats_another(table: Table, column: str) -> bool:
    """Whether it has another column's name, with more words, and nearly its values.

    `Mean bootstrap biomass` beside `Biomass` is the same survey, and must not count twice.
    """
    for other in table.value_columns:
        own, shorter = ({*key(name).split("_")} for name in (column, other))
        if shorter < own and any(word.isalpha() for word in own - shorter):
            quiet = replace(table, remarks=[])
            with suppress(InputError), np.errstate(all="ignore"):
                gaps = np.abs(quiet.numbers(column) / quiet.numbers(other) - 1)
                gaps = gaps[np.isfinite(gaps)]
                if len(gaps) > 2 and gaps.max() < ALIKE:
                    table.reasons[column] = f"another estimate of {quote(other)}"
                    return True
    return False


def _is_constant(table: Table, column: str) -> bool:
    present = [cell for cell in table.cells(column) if not is_missing(cell)]
    return len(present) > 2 and len({*present}) == 1


def _counts_rows_or_months(table: Table, column: str) -> bool:
    """Whether an unnamed column is a serial number, or a few small codes."""
    labels = table.labels(column)
    if len(labels) < 5 or not all(map(str.isdigit, labels)):
        return False
    numbers = np.array(labels, dtype=float)
    return bool((np.diff(numbers) == 1).all()) or (numbers.max() <= 12 and len({*labels}) <= 4)


def time_column(table: Table, column: str) -> str | None:
    """SPiCT gives each survey its own."""
    found = table.find(f"year_{column}") or table.find(re.sub("(?i)^obs", "time", column))
    return None if found == column else found


def error_column(table: Table, column: str) -> str | None:
    """The cv or se column that belongs to `column`, whatever its cells hold."""
    spreads = [c for c in table.columns if is_error_column(c) and c != column]
    after = table.columns[table.columns.index(column) + 1 :][:1]
    stems = {c: words(c) - {*ERROR_WORDS, key(c), "log", "ln", "pct", "percent"} for c in spreads}
    others = [c for c in table.value_columns if c != column and c not in spreads]
    own = [
        c for c in spreads if stems[c] == words(column) - {key(column)} or stems[c] == words(column)
    ]
    own = [c for c in own if stems[c]] or [
        c
        for c in spreads
        if c in after and not any(stems[c] and stems[c] <= words(o) for o in others)
    ]
    rivals = [c for c in others if words(c) & INDEX_WORDS and _may_be_a_survey(table, c)]
    rivals = [c for c in rivals if not _repeats_another(table, c)]
    if not own and not set(rivals) - {*label_columns(table)}:
        own = [c for c in spreads if not stems[c]]
    return own[0] if own else None
