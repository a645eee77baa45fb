"""Accounting for a whole table: every number in it is either used, or named as left out.

What was left out is found by subtracting what was used from what the file holds, once reading is
over. So a step that drops a row may give its reason, but cannot hide the row.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

from bioecon.errors import listing, quote
from bioecon.output.terminal import number
from bioecon.tables.grid import Rows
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
from bioecon.tables.numbers import looks_numeric
from bioecon.tables.table import Table

_MOST_NAMED = 40  # columns that are left out for one reason; more get only one total together
_TOTAL_DIGITS = 8  # significant figures, so that a user can check a total against the file
_NOT_AMOUNTS = "codes or times"  # the reason for columns whose total would mean nothing


def rows_left_out(table: Table, used: Rows, columns: Sequence[str]) -> Iterator[str]:
    """Yield remarks that name the rows that have numbers in `columns` but are not `used`.

    There is one for each reason, with the total of those numbers. The stray rows are among them.
    """
    positions = [table.columns.index(column) for column in columns]
    by_reason: dict[str, Rows] = defaultdict(list)
    for line, row in [*table.strays, *_unused_rows(table.rows, used)]:
        if any(looks_numeric(row[position]) for position in positions):
            reason = table.reasons.get(line, "as not needed")
            by_reason[reason].append((line, row))
    for reason, rows in by_reason.items():
        lines = list(dict.fromkeys(line for line, _ in rows))
        noun = "column" if table.turned else "row"  # as it is in the file
        if len(lines) > 1:
            noun += "s"
        total = sum(_total_at(table, position, rows) for position in positions)
        yield (
            f"left out {reason}: {noun} {listing(lines, 4)} (total {number(total, _TOTAL_DIGITS)})"
        )


def columns_left_out(table: Table, used: Collection[str], purpose: str) -> Iterator[str]:
    """Yield one remark that names the columns of numbers that are not `used`, if there are any.

    It gives the reasons and the totals. `purpose` is what they were not taken as, like "catches".
    The columns by which the user selected rows count as used.
    """
    if table.stock_column:  # the user has picked it from among the others
        return
    filters = {table.find(str(name)) for name in table.layout.where or ()}
    by_reason: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for position, column in table.numeric_columns:
        if column not in used and column not in filters:
            by_reason[_why_left_out(table, column)].append((position, column))
    descriptions = []
    for reason, columns in by_reason.items():
        names = listing((quote(column) for _, column in columns), _MOST_NAMED)
        if reason == _NOT_AMOUNTS:
            descriptions.append(f"{names} ({reason})")
        else:
            totals = [_total_at(table, position, table.rows) for position, _ in columns]
            descriptions.append(f"{names} ({reason}, {_describe_totals(totals)})")
    if descriptions:
        yield f"not taken as {purpose}: {', '.join(descriptions)}"


def _describe_totals(totals: Sequence[float]) -> str:
    if len(totals) > _MOST_NAMED:
        return f"together {number(sum(totals), _TOTAL_DIGITS)}"
    noun = "totals" if len(totals) > 1 else "total"
    return f"{noun} {' and '.join(number(total, _TOTAL_DIGITS) for total in totals)}"


def _unused_rows(rows: Rows, used: Rows) -> Rows:
    """Return `rows` less those `used`, which are some of them.

    Rows are compared by their cells as well as their numbers, since stacking columns gives several
    rows one number. Each used row cancels only one that is like it.
    """
    if len(used) == len(rows):
        return []
    uses_left = Counter((line, tuple(row)) for line, row in used)
    unused = []
    for line, row in rows:
        identity = (line, tuple(row))
        if uses_left[identity] > 0:
            uses_left[identity] -= 1
        else:
            unused.append((line, row))
    return unused


def _total_at(table: Table, position: int, rows: Rows) -> float:
    """Return the sum over `rows` of the column at `position`."""
    return table.total(row[position] for _, row in rows)


def _why_left_out(table: Table, column: str) -> str:
    """Return the reason that was noted for leaving out the column, or what it seems to hold."""
    if column in table.reasons:
        return table.reasons[column]
    column_words = words(column)
    if is_code(column) or column_words & YEAR_WORDS:
        return _NOT_AMOUNTS
    if is_total(column):
        return "a total"
    if is_error_column(column):
        return "named like an error"
    if is_limit(column, table.value_columns):
        return "named like a limit"
    if column_words & OTHER_WORDS or is_other_measure(column):
        return "named like another quantity"
    if column_words & INDEX_WORDS:
        return "named like a survey"
    if column_words & CATCH_WORDS:
        return "named like a catch"
    return "not picked"
