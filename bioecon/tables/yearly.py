"""Columns that need one value for every year, such as catches and prices."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.errors import InputError, listing, quote
from bioecon.tables.surveys import INDEX_WORDS, is_error_column
from bioecon.tables.table import YEAR_WORDS, Table, words

CATCH_WORDS = {
    *("catch", "catches", "ct", "obsc", "landings", "landed", "harvest", "harvests", "yield"),
    *("kill", "kills", "removals", "captura", "capturas", "capture", "captures", "fang", "fangst"),
}
_OTHER_WORDS = INDEX_WORDS | YEAR_WORDS | {"effort", "price", "per", "cumulative", "accumulated"}


def catch_column(table: Table) -> str:
    """The one column that can be the catch."""
    if table.layout.stock:  # a column for each stock
        return table.column(table.layout.stock)
    possible = [
        column
        for column in table.value_columns
        if not (words(column) & _OTHER_WORDS or is_error_column(column))
    ]
    named = [column for column in possible if words(column) & CATCH_WORDS]
    named = named or [column for column in table.columns if column == "C"]
    choices = named or possible
    if len(choices) == 1:
        return choices[0]
    if not choices:
        raise InputError(
            f"no column looks like a catch: {listing(table.columns)}. Name it with `column`."
        )
    raise InputError(
        f"several columns could be the catch: {listing(choices)}. Pick one with `column`, "
        'which also takes a sum such as "a + b", or with `stock` if each is a stock.'
    )


def yearly(table: Table, columns: Sequence[str], *, signed: bool = False) -> pd.DataFrame:
    """`columns` indexed by an unbroken run of years.

    Blank years before the first value and after the last are left out, and remarked on.
    """
    frame = pd.DataFrame({column: table.numbers(column) for column in columns})
    frame.index = pd.Index(table.years().astype(int))
    rows = pd.Series([number for number, _ in table.rows], index=frame.index)
    if not signed:
        _refuse(frame < 0, rows, "the catch for {year} is negative. Correct it, or leave it blank")
    present = frame.index[frame.notna().any(axis=1)]
    if present.empty:
        raise InputError(f"column {listing(map(quote, columns))} holds no numbers.")
    inside = (frame.index >= present.min()) & (frame.index <= present.max())
    if table.layout.missing == "zero":
        frame = frame.fillna(0.0)
    elif not inside.all():
        table.remarks.append(f"left out as blank: {listing(sorted(frame.index[~inside]), 4)}")
        frame, rows = frame[inside], rows[inside]
    zero = "" if signed else ', or use `missing="zero"` if nothing was caught'
    _refuse(frame.isna(), rows, "the value for {year} is missing. Fill it in" + zero)
    if table.layout.repeated == "sum":
        frame = frame.groupby(level=0).sum()
    elif frame.index.has_duplicates:
        year = frame.index[frame.index.duplicated()][0]
        raise InputError(
            f"rows {listing(rows[year])} are all for {year}. Keep one"
            + ("." if signed else ', or add them up with `repeated="sum"`.')
        )
    years = pd.RangeIndex(frame.index.min(), frame.index.max() + 1, name="year")
    limits.count("the span of years", len(years), limits.YEARS)
    absent = years.difference(frame.index)
    if len(absent) and table.layout.missing != "zero":
        raise InputError(
            f"there is no row for {listing(absent, 5)} (the gap follows row "
            f"{rows[[absent[0] - 1]].iloc[0]}). Add the missing years{zero}."
        )
    return frame.reindex(years, fill_value=0.0)


def _refuse(bad: pd.DataFrame, rows: pd.Series, problem: str) -> None:
    for position, column in np.argwhere(bad.to_numpy())[:1]:
        place = f"row {rows.iloc[position]}, column {quote(bad.columns[column])}"
        raise InputError(f"{place}: {problem.format(year=bad.index[position])}.")
