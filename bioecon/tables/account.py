"""Accounting for a whole table: every number in it is either used, or named as left out.

What was left out is found by subtracting what was used from what the file holds, once reading is
over. So a step that drops a row may give its reason, but cannot hide the row.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from bioecon.errors import listing, quote
from bioecon.output.terminal import number
from bioecon.tables.names import (
    CATCH_WORDS,
    INDEX_WORDS,
    OTHER_WORDS,
    YEAR_WORDS,
    is_code,
    is_error_column,
    is_limit,
    is_other_measure,
    is_total,
    words,
)
from bioecon.tables.numbers import Cell, looks_numeric
from bioecon.tables.table import Rows, Table

MOST_NAMED = 40  # columns
_NO_AMOUNT = "codes or times"


def rows_left_out(table: Table, used: Rows, columns: Sequence[str]) -> Iterator[str]:
    """For each reason, the rows not `used` that have numbers in these `columns`."""
    places = [table.columns.index(column) for column in columns]
    by_reason: dict[str, Rows] = defaultdict(list)
    for line, row in [*table.strays, *_without(table.rows, used)]:
        if any(looks_numeric(row[place]) for place in places):
            by_reason[table.reasons.get(line, "as not needed")].append((line, row))
    for reason, rows in by_reason.items():
        lines = [*dict.fromkeys(line for line, _ in rows)]
        kind = ("column" if table.turned else "row") + "s" * (len(lines) > 1)
        total = sum(table.total(_cells_at(place, rows)) for place in places)
        yield f"left out {reason}: {kind} {listing(lines, 4)} (total {number(total, 8)})"


def columns_left_out(table: Table, used: Collection[str], purpose: str) -> Iterator[str]:
    """The columns of numbers that are not `used`. `purpose` is what they were not taken as."""
    if table.stock_column:  # the user has picked it from among the others
        return
    filters = {table.find(str(name)) for name in table.layout.where or ()}
    by_reason: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for place, column in table.numeric_columns:
        if column not in used and column not in filters:
            by_reason[_why_not(table, column)].append((place, column))
    described = []
    for reason, columns in by_reason.items():
        names = listing((quote(column) for _, column in columns), MOST_NAMED)
        totals = [table.total(_cells_at(place, table.rows)) for place, _ in columns]
        described.append(f"{names} ({reason}{'' if reason == _NO_AMOUNT else _totals(totals)})")
    if described:
        yield f"not taken as {purpose}: {', '.join(described)}"


def _totals(totals: Sequence[float]) -> str:
    if len(totals) > MOST_NAMED:
        return f", together {number(sum(totals), 8)}"
    label = "totals" if len(totals) > 1 else "total"
    return f", {label} {' and '.join(number(total, 8) for total in totals)}"


def _without(rows: Rows, used: Rows) -> Iterator[tuple[int, list[Cell]]]:
    if len(used) == len(rows):
        return
    taken = Counter((line, *row) for line, row in used)
    for line, row in rows:
        taken[line, *row] -= 1
        if taken[line, *row] < 0:
            yield line, row


def _cells_at(place: int, rows: Rows) -> Iterable[Cell]:
    return [row[place] for _, row in rows]


def _why_not(table: Table, column: str) -> str:
    """What the column seems to hold."""
    said = words(column)
    if column in table.reasons:
        return table.reasons[column]
    if is_code(column) or said & YEAR_WORDS:
        return _NO_AMOUNT
    if is_total(column):
        return "a total"
    if is_error_column(column):
        return "named like an error"
    if is_limit(column, table.value_columns):
        return "named like a limit"
    if said & OTHER_WORDS or is_other_measure(column):
        return "named like another quantity"
    if said & INDEX_WORDS:
        return "named like a survey"
    if said & CATCH_WORDS:
        return "named like a catch"
    return "not picked"
