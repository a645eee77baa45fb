"""Reading columns that need one value for every year, such as catches and prices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.errors import InputError, listing, quote
from bioecon.tables.account import columns_left_out, rows_left_out
from bioecon.tables.grid import Rows
from bioecon.tables.names import (
    CATCH_WORDS,
    INDEX_WORDS,
    MONTH_NAMES,
    OTHER_WORDS,
    YEAR_WORDS,
    Label,
    is_age,
    is_code,
    is_error_column,
    is_total,
    key,
    words,
)
from bioecon.tables.repeats import (
    check_addable,
    describe_difference,
    how_to_pick,
    without_instants,
)
from bioecon.tables.table import Table
from bioecon.tables.totals import without_totals

_NOT_CATCH_WORDS = INDEX_WORDS | YEAR_WORDS | OTHER_WORDS


def catch_column(table: Table) -> tuple[Table, str]:
    """Return the table, and the column or expression that gives the catch when none is named.

    It is the one column that can be the catch, or the sum of a column for each age. Columns for
    months, codes or the rows of a turned table are parts of the catch too. If the user has asked
    to add them, the table that is returned has them stacked into one column.
    """
    if table.stock_column:
        return table, table.stock_column
    if table.layout.stock and len(table.turned) == 1:
        return table, table.columns[1]
    candidates = _catch_candidates(table)
    if not candidates:
        raise InputError(
            f"no column looks like a catch: {listing(table.columns)}. Name it with `column`."
        )
    if len(candidates) == 1:
        return table, candidates[0]

    parts = [column for column in candidates if not is_total(column)]
    if len(parts) > 1 and all(map(is_age, parts)) and not table.turned:
        table.remarks.append("the headings are taken for ages, and added up")
        return table, " + ".join(map(quote, parts))
    may_be_added = bool(table.turned) or all(
        key(column) in MONTH_NAMES or isinstance(column, Label) for column in parts
    )
    if may_be_added and parts and table.layout.repeated == "sum":
        return _stack_columns(table, candidates), "catch"

    noun = "rows" if table.turned else "columns"
    message = (
        f"several {noun} could be the catch: {listing(candidates)}. Pick one with `column`, which "
        'also takes a sum such as "a + b", or with `stock` if each is a stock.'
    )
    if may_be_added:
        message += ' To add them all, use `repeated="sum"`.'
    raise InputError(message)


def _catch_candidates(table: Table) -> list[str]:
    """Return the columns named for a catch, or else all those of plain numbers that may be one."""
    possible = [
        column
        for column in table.columns
        if not (words(column) & _NOT_CATCH_WORDS or is_error_column(column) or is_code(column))
    ]
    numeric = [
        column
        for column in possible
        if column in table.value_columns and table.marks(column) == {""}
    ]
    named = [column for column in numeric if words(column) & CATCH_WORDS]
    if named:
        return named
    # A column that is named only for the catch is it, even if its cells are not all numbers.
    named = [
        column
        for column in possible
        if not isinstance(column, Label) and (key(column) in CATCH_WORDS or column == "C")
    ]
    return named or numeric


def _stack_columns(table: Table, parts: Sequence[str]) -> Table:
    """Return a long table with a row for each year and each of the columns `parts`.

    Its columns are the year, the part's labels and "catch". The parts can then be checked and added
    like any other rows of one year. What else the table held is accounted for here.
    """
    table.remarks.extend(columns_left_out(table, parts, "catches"))
    table.remarks.extend(rows_left_out(table, table.rows, parts))
    labels: dict[str, Mapping[str, str]]  # of each part, by their headings
    if table.turned:
        labels = {part: table.turned[part].labels for part in parts}
    else:
        heading = "code" if isinstance(parts[0], Label) else "month"
        labels = {part: {heading: part} for part in parts}

    rows: Rows = []
    for part in parts:
        for (line, _), year, catch in zip(table.rows, table.cells(table.year), table.cells(part)):
            line_in_file = table.turned[part].row if table.turned else line
            rows.append((line_in_file, [year, *labels[part].values(), catch]))
    label_headings = list(labels[parts[0]])
    return replace(
        table,
        columns=[table.year, *label_headings, "catch"],
        rows=rows,
        aliases={},
        turned={},
        strays=[],
        reasons={},
        labelled=label_headings,
    )


def yearly(table: Table, columns: Sequence[str], *, signed: bool = False) -> pd.DataFrame:
    """Return the values of `columns`, indexed by an unbroken run of years.

    Values that are not `signed` are catches: none may be negative, and rows that would count one
    twice are left out. Blank years before the first value and after the last are left out, and
    remarked on. Any other blank, a gap or a repeated year is an error, unless the table's layout
    says to take it for zero or to add the rows.
    """
    whole_table = table
    if not signed:
        table = without_totals(without_instants(table), columns)
    table, years, values = _years_and_values(table, columns)

    zero_hint = "" if signed else ', or use `missing="zero"` if nothing was caught'
    if not signed and (values < 0).any():
        position, k = np.argwhere(values < 0)[0]
        raise InputError(
            f"{table.place(position, columns[k])}: the catch for {years[position]} is negative. "
            "Correct it, or leave it blank."
        )
    if np.isnan(values).any():
        position, k = np.argwhere(np.isnan(values))[0]
        raise InputError(
            f"{table.place(position, columns[k])}: the value for {years[position]} is missing. "
            f"Fill it in{zero_hint}."
        )
    if len(set(years)) < len(years):
        _check_repeats(table, years, signed)

    frame = pd.DataFrame(values, years, list(columns)).groupby(level=0).sum()
    span = pd.RangeIndex(years.min(), years.max() + 1, name="year")
    limits.count("the span of years", len(span), limits.YEARS)
    absent = span.difference(frame.index)
    if len(absent) and table.layout.missing != "zero":
        before_gap = int((years == absent[0] - 1).argmax())
        line, _ = table.rows[before_gap]
        raise InputError(
            f"there is no row for {listing(absent, 5)} (the gap follows row {line}). Add the "
            f"missing years{zero_hint}."
        )
    table.remarks.extend(rows_left_out(whole_table, table.rows, columns))
    return frame.reindex(span, fill_value=0.0)


def _years_and_values(table: Table, columns: Sequence[str]) -> tuple[Table, np.ndarray, np.ndarray]:
    """Return the table, the year of each row, and the values with shape (rows, columns).

    If the layout says so, blanks become zeros. Otherwise they are NaN, and the rows before the
    first year with a value and after the last are dropped from all three.
    """
    years = table.years().astype(int)
    values = np.column_stack([table.numbers(column) for column in columns])
    years_with_values = years[~np.isnan(values).all(axis=1)]
    if not len(years_with_values):
        raise InputError(f"column {listing(map(quote, columns))} holds no numbers.")
    if table.layout.missing == "zero":
        return table, years, np.nan_to_num(values)
    is_inside = (years >= years_with_values.min()) & (years <= years_with_values.max())
    if is_inside.all():
        return table, years, values
    table.remarks.append(f"left out as blank: {listing(sorted(set(years[~is_inside])), 4)}")
    return table.only(is_inside), years[is_inside], values[is_inside]


def _check_repeats(table: Table, years: np.ndarray, signed: bool) -> None:
    """Raise an input error for rows of the same year, unless they are to be added and may be."""
    if table.layout.repeated == "sum":
        check_addable(table)
        return
    year = years[pd.Index(years).duplicated()][0]
    lines = listing((line for line, _ in table.only(years == year).rows), 6)
    sum_hint = (
        "" if signed else ', or add them up with `repeated="sum"` if all are parts of the catch'
    )
    raise InputError(
        f"rows {lines} are all for {year}, and {describe_difference(table)}. "
        f"{how_to_pick(table)}{sum_hint}."
    )
