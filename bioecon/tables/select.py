"""Selecting the rows that the user's `where` and `stock` ask for.

Whatever is asked for must be in the table, and what is left must be of one stock.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import pandas as pd

from bioecon.errors import InputError, listing, quote, unknown
from bioecon.tables.layout import Unmatched
from bioecon.tables.names import (
    CATCH_WORDS,
    OTHER_WORDS,
    STOCK_NAMES,
    is_code,
    is_error_column,
    is_other_measure,
    key,
    words,
)
from bioecon.tables.numbers import (
    is_four_digit_year,
    is_missing,
    looks_numeric,
    text_of,
    to_number,
)
from bioecon.tables.table import Table


def select(table: Table) -> Table:
    """Return the table with only the rows that match its layout's `where`, and then its `stock`."""
    filtered = []
    for name, values in (table.layout.where or {}).items():
        column = table.find(str(name))
        if not column:
            raise Unmatched(unknown("column", str(name), table.columns), "where", name)
        if isinstance(values, str) or not isinstance(values, Iterable):
            wanted = [str(values)]
        else:
            wanted = [str(value) for value in values]
        table = _select_rows(table, column, wanted)
        filtered.append(column)
    if table.layout.stock is not None:
        table = _select_stock(table, str(table.layout.stock))
    for column in table.columns:
        if key(column) in STOCK_NAMES and column not in filtered:
            _check_one_stock(table, column)
    return table


def _check_one_stock(table: Table, column: str) -> None:
    """Raise an input error if `column` names several stocks."""
    labels = _filled_down(table, column)
    stock_count = len({label.casefold() for label in labels})
    if stock_count > 1 and not _holds_sizes(table, column):
        fix = "`stock`" if table.layout.stock is None else f'`where={{"{column}": "VALUE"}}`'
        stocks = listing(dict.fromkeys(labels))
        raise InputError(f"there are {stock_count} stocks: {stocks}. Pick one with {fix}.")


def _holds_sizes(table: Table, column: str) -> bool:
    """Return whether a column called `stock` or `population` holds sizes, not names or codes.

    Sizes are numbers that mostly differ from each other, in a table with a column of years.
    """
    cells = [cell for cell in table.cells(column) if not is_missing(cell)]
    mostly_differ = 2 * len(set(cells)) > len(cells)
    return bool(table.year) and all(map(looks_numeric, cells)) and mostly_differ


def _filled_down(table: Table, column: str) -> list[str]:
    """Return the column's labels, with each blank given the label above it if they head groups.

    They do if the first row has one and none is written twice, as when cells have been merged.
    """
    labels = table.labels(column)
    written = [label for label in labels if label]
    if not labels or not labels[0] or len(set(written)) < len(written):
        return labels
    return pd.Series([label or None for label in labels]).ffill().tolist()


def _matching_labels(labels: Iterable[str], value: str) -> set[str]:
    """Return the labels that are `value` in any case, or else as a number or in any punctuation.

    A match by punctuation counts only if it leaves no doubt between different labels.
    """
    distinct = set(labels)
    number = to_number(value, ".")
    by_case = {label for label in distinct if label.casefold() == value.strip().casefold()}
    if by_case:
        return by_case
    if number is not None:
        return {label for label in distinct if to_number(label, ".") == number}
    by_key = {label for label in distinct if key(label) == key(value)}
    return by_key if len({label.casefold() for label in by_key}) == 1 else set()


def _select_rows(table: Table, column: str, values: Sequence[str]) -> Table:
    """Return the table with only the rows that have one of `values` in `column`, and remark on it.

    A stray row is dropped too if it has another of the column's labels, and so is not reported.
    """
    labels = _filled_down(table, column)
    wanted: set[str] = set()
    for value in values or [""]:
        matching = _matching_labels(labels, value)
        if not matching:
            error = unknown("value", value, dict.fromkeys(filter(None, labels)))
            raise InputError(f"column {quote(column)}: {error}")
        wanted |= matching
    kept = [label in wanted for label in labels]

    position = table.columns.index(column)
    rows = table.rows
    choices = " or ".join(map(quote, sorted(wanted)))
    remark = f"{sum(kept):,} of {len(kept):,} rows have {quote(column)} = {choices}"
    if labels != table.labels(column):
        remark += ", taking a blank for the label above it"
        rows = [
            (line, [*row[:position], label, *row[position + 1 :]])
            for (line, row), label in zip(table.rows, labels)
        ]
    table.remarks.append(remark)
    unwanted = set(labels) - wanted
    similar = _similar_labels(unwanted, wanted)
    if similar:
        table.remarks.append(f"similar, but not taken: {listing(map(quote, similar), 4)}")
    strays = [(line, row) for line, row in table.strays if text_of(row[position]) not in unwanted]
    return replace(table, rows=rows, strays=strays).only(kept)


def _similar_labels(labels: Collection[str], wanted: Collection[str]) -> list[str]:
    """Return the `labels` that hold the words of a `wanted` one, as "Cod, north" holds "cod"."""
    phrases = [f"_{key(label)}_" for label in wanted if not looks_numeric(label)]
    return sorted(
        label for label in labels if any(phrase in f"_{key(label)}_" for phrase in phrases)
    )


def _select_stock(table: Table, stock: str) -> Table:
    """Return the table with only the rows of `stock`, or with its column as the `stock_column`.

    The name is looked for in the columns headed like a stock, then in any other column of labels,
    and then among the headings.
    """
    labelled = label_columns(table)
    stock_columns = [
        column
        for column in table.columns
        if key(column) in STOCK_NAMES and not _holds_sizes(table, column)
    ]
    holding = [
        column
        for column in dict.fromkeys([*stock_columns, *labelled])
        if table.columns.count(column) == 1 and _matching_labels(table.labels(column), stock)
    ]
    holding = [column for column in holding if column in stock_columns] or holding
    if not holding:
        heading = table.find(stock) if table.year else None
        if heading is None or heading == table.year:
            raise _unknown_stock(table, stock, stock_columns, labelled)
        return replace(table, stock_column=heading)

    selections = [
        _select_rows(replace(table, remarks=[]), column, [stock]).rows for column in holding
    ]
    if any(rows != selections[0] for rows in selections):
        raise InputError(
            f"{quote(stock)} is in several columns: {listing(holding)}. Say which, like "
            f'`where={{"{holding[0]}": "{stock}"}}`.'
        )
    return _select_rows(table, holding[0], [stock])


def _unknown_stock(
    table: Table, stock: str, stock_columns: list[str], labelled: list[str]
) -> InputError:
    """Return the error for a stock that is not in the table, with the names that are.

    It is `Unmatched` if the table names no stock at all, since it may then be that of this one.
    """
    columns = stock_columns or [
        column for column in labelled if not all(map(looks_numeric, table.cells(column)))
    ]
    names: list[str] = []
    for column in columns:
        names += filter(None, table.labels(column))
    error = unknown("stock", stock, dict.fromkeys(names or table.value_columns))
    if any(_may_name_stocks(table, column) for column in columns):
        return InputError(str(error))
    return Unmatched(error, "stock", stock)


def _may_name_stocks(table: Table, column: str) -> bool:
    """Return whether a column of text is headed like a name, or labels rows of yearly values."""
    return bool(words(column) & {*STOCK_NAMES, "name", "taxon"}) or not table.year


def label_columns(table: Table) -> list[str]:
    """Return the columns that may tell rows apart: those of text, and of numbers that are codes.

    Where the years run along a row, they are all the columns before the first year.
    """
    if not table.year:
        first_year = next(k for k, name in enumerate(table.columns) if is_four_digit_year(name))
        return table.columns[:first_year]
    columns = []
    for column in table.columns:
        if column == table.year or table.columns.count(column) > 1 or key(column) == "row":
            continue
        if column not in table.value_columns or is_code(column) or _numbers_surveys(table, column):
            columns.append(column)
    return columns


def _numbers_surveys(table: Table, column: str) -> bool:
    """Return whether a column with a name like `index` numbers the surveys, and is not one itself.

    It must hold small whole numbers, which either tell apart the rows of a year or are all the
    same. And another column must be able to hold the surveys' values.
    """
    if key(column) not in ("index", "series", "survey"):
        return False
    labels = table.labels(column)
    years = table.labels(table.year)
    are_small = all(re.fullmatch(r"\d{1,3}", label) for label in labels)
    tells_rows_apart = len(set(zip(labels, years))) > len(set(years))
    has_values = any(_may_hold_values(other) for other in table.value_columns if other != column)
    return are_small and has_values and (tells_rows_apart or len(set(labels)) == 1)


def _may_hold_values(column: str) -> bool:
    """Return whether the column is not named for something other than a survey's values."""
    if is_error_column(column) or is_code(column) or is_other_measure(column):
        return False
    return not words(column) & (CATCH_WORDS | OTHER_WORDS)
