"""Selecting rows and stocks. Whatever is asked for must be there."""

import re
from collections.abc import Iterable, Sequence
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
    is_missing,
    looks_numeric,
    text_of,
    to_number,
    year_of,
)
from bioecon.tables.table import Table


def select(table: Table) -> Table:
    chosen = []
    for name, values in (table.layout.where or {}).items():
        if not (column := table.find(str(name))):
            raise Unmatched(unknown("column", str(name), table.columns), "where", name)
        several = (
            [values] if isinstance(values, str) or not isinstance(values, Iterable) else values
        )
        table = _rows_with(table, column, [str(value) for value in several])
        chosen.append(column)
    if table.layout.stock is not None:
        table = _stock(table, str(table.layout.stock))
    for column in (c for c in table.columns if key(c) in STOCK_NAMES and c not in chosen):
        stocks = [*dict.fromkeys(label.casefold() for label in _filled_down(table, column))]
        if len(stocks) > 1 and not _is_quantity(table, column):
            fix = "`stock`" if table.layout.stock is None else f'`where={{"{column}": "VALUE"}}`'
            shown = listing(dict.fromkeys(_filled_down(table, column)))
            raise InputError(f"there are {len(stocks)} stocks: {shown}. Pick one with {fix}.")
    return table


def _is_quantity(table: Table, column: str) -> bool:
    """Whether a column called `stock` or `population` holds sizes, and not names or codes."""
    cells = [cell for cell in table.cells(column) if not is_missing(cell)]
    return bool(table.year) and all(map(looks_numeric, cells)) and 2 * len({*cells}) > len(cells)


def _filled_down(table: Table, column: str) -> list[str]:
    """Labels, where each is written once above its group of rows, as by merging cells."""
    labels = table.labels(column)
    written = [label for label in labels if label]
    if not (labels and labels[0] and len({*written}) == len(written)):
        return labels
    return pd.Series([label or None for label in labels]).ffill().tolist()


def _matching(labels: Iterable[str], value: str) -> set[str]:
    """Those that are `value` in any case, or else as a number, or else in any punctuation."""
    labels = set(labels)
    number = to_number(value, ".")
    if found := {label for label in labels if label.casefold() == value.strip().casefold()}:
        return found
    if number is not None:
        return {label for label in labels if to_number(label, ".") == number}
    found = {label for label in labels if key(label) == key(value)}
    return found if len({label.casefold() for label in found}) == 1 else set()


def _rows_with(table: Table, column: str, values: Sequence[str]) -> Table:
    labels = _filled_down(table, column)
    wanted = set[str]()
    for value in values or [""]:
        if not (found := _matching(labels, value)):
            error = unknown("value", value, dict.fromkeys(filter(None, labels)))
            raise InputError(f"column {quote(column)}: {error}")
        wanted |= found
    kept = [label in wanted for label in labels]
    how = ", taking a blank for the label above it" * (labels != table.labels(column))
    which = " or ".join(map(quote, sorted(wanted)))
    table.remarks.append(f"{sum(kept):,} of {len(kept):,} rows have {quote(column)} = {which}{how}")
    texts = [f"_{key(label)}_" for label in wanted if not looks_numeric(label)]
    if alike := sorted(
        {c for c in labels if c not in wanted and any(t in f"_{key(c)}_" for t in texts)}
    ):
        table.remarks.append(f"similar, but not taken: {listing(map(quote, alike), 4)}")
    at = table.columns.index(column)
    rows = [(n, [*row[:at], label, *row[at + 1 :]]) for (n, row), label in zip(table.rows, labels)]
    others = {*labels} - wanted
    strays = [(line, row) for line, row in table.strays if text_of(row[at]) not in others]
    return replace(table, rows=rows if how else table.rows, strays=strays).only(kept)


def _stock(table: Table, stock: str) -> Table:
    """The name may stand in a column of stocks, in a heading, or in any other column of labels."""
    labelled = label_columns(table)
    usual = [c for c in table.columns if key(c) in STOCK_NAMES and not _is_quantity(table, c)]
    holding = [c for c in dict.fromkeys([*usual, *labelled]) if table.columns.count(c) == 1]
    holding = [column for column in holding if _matching(table.labels(column), stock)]
    holding = [column for column in holding if column in usual] or holding
    if not holding and table.year and (heading := table.find(stock)) not in (None, table.year):
        return replace(table, stock_column=heading)
    if not holding:
        texts = usual or [c for c in labelled if not all(map(looks_numeric, table.cells(c)))]
        names = [label for c in texts for label in table.labels(c) if label] or table.value_columns
        error = unknown("stock", stock, dict.fromkeys(names))
        # A table that names no stock at all may be that of this one.
        raise (
            InputError(str(error))
            if any(_names_stocks(table, c) for c in texts)
            else Unmatched(error, "stock", stock)
        )
    chosen = [_rows_with(replace(table, remarks=[]), column, [stock]).rows for column in holding]
    if any(rows != chosen[0] for rows in chosen):
        raise InputError(
            f"{quote(stock)} is in several columns: {listing(holding)}. Say which, like "
            f'`where={{"{holding[0]}": "{stock}"}}`.'
        )
    return _rows_with(table, holding[0], [stock])


def _names_stocks(table: Table, column: str) -> bool:
    return bool(words(column) & {*STOCK_NAMES, "name", "taxon"}) or not table.year


def label_columns(table: Table) -> list[str]:
    """The columns that may tell rows apart: text, and numbers that are codes."""
    if not table.year:
        return table.columns[
            : next(k for k, c in enumerate(table.columns) if (year_of(c) or 0) >= 1000)
        ]
    distinct = [c for c in table.columns if c != table.year and table.columns.count(c) == 1]
    codes = {"index", "series", "survey"}
    return [
        column
        for column in distinct
        if key(column) != "row"
        and (
            column not in table.value_columns
            or is_code(column)
            or (key(column) in codes and are_codes(table, column))
        )
    ]


def are_codes(table: Table, column: str) -> bool:
    """Whether the numbers are a few small whole ones, each in a run of years."""
    labels = table.labels(column)
    whole = all(re.fullmatch(r"\d{1,3}", label) for label in labels)
    once = len({*zip(labels, table.labels(table.year))}) > len({*table.labels(table.year)})
    others = [
        c for c in table.value_columns if not (c == column or is_error_column(c) or is_code(c))
    ]
    others = [
        c for c in others if not words(c) & (CATCH_WORDS | OTHER_WORDS) and not is_other_measure(c)
    ]
    return whole and bool(others) and (once or len({*labels}) == 1)
