"""Columns that need one value for every year, such as catches and prices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.errors import InputError, listing, quote
from bioecon.tables.account import columns_left_out, rows_left_out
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
    difference,
    how_to_pick,
    without_instants,
)
from bioecon.tables.table import Table
from bioecon.tables.totals import without_totals


def catch_column(table: Table) -> tuple[Table, str]:
    """The one column that can be the catch, or a sum of ages. Other parts are stacked into one."""
    if table.stock_column:
        return table, table.stock_column
    if table.layout.stock and len(table.turned) == 1:
        return table, table.columns[1]
    others = INDEX_WORDS | YEAR_WORDS | OTHER_WORDS
    possible = [
        c for c in table.columns if not (words(c) & others or is_error_column(c) or is_code(c))
    ]
    numeric = [c for c in possible if c in table.value_columns and table.marks(c) == {""}]
    # A column that is named for the catch is it, even if its cells are not all numbers.
    named = [c for c in numeric if words(c) & CATCH_WORDS]
    plain = [c for c in possible if not isinstance(c, Label)]
    named = named or [c for c in plain if key(c) in CATCH_WORDS or c == "C"]
    choices = named or numeric
    if not choices:
        raise InputError(
            f"no column looks like a catch: {listing(table.columns)}. Name it with `column`."
        )
    if len(choices) == 1:
        return table, choices[0]
    parts = [column for column in choices if not is_total(column)]
    if len(parts) > 1 and all(map(is_age, parts)) and not table.turned:
        table.remarks.append("the headings are taken for ages, and added up")
        return table, " + ".join(map(quote, parts))
    divided = bool(table.turned) or all(
        key(column) in MONTH_NAMES or isinstance(column, Label) for column in parts
    )
    if divided and parts and table.layout.repeated == "sum":
        return _stacked(table, choices), "catch"
    raise InputError(
        f"several {'rows' if table.turned else 'columns'} could be the catch: {listing(choices)}. "
        'Pick one with `column`, which also takes a sum such as "a + b", or with `stock` if each '
        "is a stock." + ' To add them all, use `repeated="sum"`.' * divided
    )


def _stacked(table: Table, parts: Sequence[str]) -> Table:
    """A row for each year and part, so that they are checked and added like any others."""
    table.remarks.extend(columns_left_out(table, parts, "catches"))
    table.remarks.extend(rows_left_out(table, table.rows, parts))
    kind = "code" if isinstance(parts[0], Label) else "month"
    labels = {part: table.turned[part].labels if table.turned else {kind: part} for part in parts}
    rows = [
        (table.turned[part].row if table.turned else number, [year, *labels[part].values(), value])
        for part in parts
        for (number, _), year, value in zip(table.rows, table.cells(table.year), table.cells(part))
    ]
    columns = [table.year, *labels[parts[0]], "catch"]
    return replace(
        table,
        columns=columns,
        rows=rows,
        aliases={},
        turned={},
        strays=[],
        reasons={},
        labelled=columns[1:-1],
    )


def yearly(table: Table, columns: Sequence[str], *, signed: bool = False) -> pd.DataFrame:
    """`columns` indexed by an unbroken run of years. Only a catch is not `signed`.

    Blank years before the first value and after the last are left out, and remarked on.
    """
    zero = "" if signed else ', or use `missing="zero"` if nothing was caught'
    whole = table
    if not signed:
        table = without_totals(without_instants(table), columns)
    years = table.years().astype(int)
    values = np.column_stack([table.numbers(column) for column in columns])
    present = years[~np.isnan(values).all(axis=1)]
    if not len(present):
        raise InputError(f"column {listing(map(quote, columns))} holds no numbers.")
    inside = (years >= present.min()) & (years <= present.max())
    if table.layout.missing == "zero":
        values = np.nan_to_num(values)
    elif not inside.all():
        table.remarks.append(f"left out as blank: {listing(sorted({*years[~inside]}), 4)}")
        table = table.only(inside)
        years = years[inside]
        values = values[inside]
    for bad, problem in (
        (
            (values < 0) & (not signed),
            "the catch for {} is negative. Correct it, or leave it blank",
        ),
        (np.isnan(values), "the value for {} is missing. Fill it in" + zero),
    ):
        for at, k in np.argwhere(bad)[:1]:
            raise InputError(f"{table.place(at, columns[k])}: {problem.format(years[at])}.")
    if len({*years}) < len(years):
        _check_repeats(table, years, signed)
    frame = pd.DataFrame(values, years, list(columns)).groupby(level=0).sum()
    span = pd.RangeIndex(years.min(), years.max() + 1, name="year")
    limits.count("the span of years", len(span), limits.YEARS)
    if len(absent := span.difference(frame.index)) and table.layout.missing != "zero":
        before = table.rows[int((years == absent[0] - 1).argmax())][0]
        raise InputError(
            f"there is no row for {listing(absent, 5)} (the gap follows row {before}). Add the "
            f"missing years{zero}."
        )
    table.remarks.extend(rows_left_out(whole, table.rows, columns))
    return frame.reindex(span, fill_value=0.0)


def _check_repeats(table: Table, years: np.ndarray, signed: bool) -> None:
    if table.layout.repeated == "sum":
        return check_addable(table)
    year = years[pd.Index(years).duplicated()][0]
    rows = listing((number for number, _ in table.only(years == year).rows), 6)
    adding = (
        "" if signed else ', or add them up with `repeated="sum"` if all are parts of the catch'
    )
    raise InputError(
        f"rows {rows} are all for {year}, and {difference(table)}. {how_to_pick(table)}{adding}."
    )
