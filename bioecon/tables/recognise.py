"""Finding the table in a grid of cells: its header, its column of years and its rows of data."""

import os
import re
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from bioecon.errors import InputError, listing, located, quote
from bioecon.tables import grid as grids
from bioecon.tables.numbers import (
    Cell,
    is_missing,
    looks_numeric,
    to_number,
    year_of,
)
from bioecon.tables.table import YEAR_WORDS, Layout, Table, key, words
from bioecon.tables.text import read_bytes

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
_TOTAL = re.compile(
    r"(grand |sub-? ?)?(totals?|sum|summe|somme|gesamt|mean|average|all years)\b", re.I
)


def read_table(source: Source, layout: Layout, name: str | None = None) -> Table:
    """Read any supported file or DataFrame, keeping the rows of `layout.stock`."""
    if isinstance(source, pd.DataFrame | pd.Series):
        name = name or "the DataFrame"
        with located(name):
            return _table(name, grids.from_frame(source), layout).for_stock()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table is a file name or a DataFrame, not {type(source).__name__}.")
    with located(str(source)):
        grid = grids.from_bytes(read_bytes(source), layout.sheet)
        return _table(str(source), grid, layout).for_stock()


def _is_comment(row: list[Cell]) -> bool:
    first = next(cell for cell in row if cell != "")
    return (
        isinstance(first, str) and first.startswith(("#", "//", "%")) and first not in ("#", "#N/A")
    )


def _filled(row: list[Cell]) -> int:
    return sum(cell != "" for cell in row)


def _names_a_year(row: list[Cell], layout: Layout) -> bool:
    names = [cell for cell in row if isinstance(cell, str)]
    wanted = layout.year_column and key(layout.year_column) in map(key, names)
    return _filled(row) > 1 and (bool(wanted) or any(key(name) in YEAR_WORDS for name in names))


def _table(name: str, grid: grids.Grid, layout: Layout) -> Table:
    rows = _upright(grid.rows)
    data = [k for k, (_, row) in enumerate(rows) if not _is_comment(row) and _starts_data(row)]
    if not data:
        raise InputError("found no rows with a year and a number. Give a column of each.")
    # The header is the last row above the data that names the years, or else the fullest.
    above = rows[: data[len(data) // 2]]
    named = [k for k, (_, row) in enumerate(above) if _names_a_year(row, layout) and k not in data]
    named = [k for k in named if k < data[0]] or named[:1]
    named = [k for k in named if not _is_comment(rows[k][1])] or named
    full = [
        k for k in range(data[0]) if _filled(rows[k][1]) >= max(2, _filled(rows[data[0]][1]) - 1)
    ]
    full = [k for k in full if not _is_comment(rows[k][1])] or full
    at = (named or full or [-1])[-1]
    first = next(k for k in data if k > at)
    body = [(n, row) for n, row in rows[at + 1 if at >= 0 else first :] if not _is_comment(row)]
    header = (
        [cell if isinstance(cell, str) else f"{cell:g}" for cell in rows[at][1]] if at >= 0 else []
    )
    shapes = [len(rows[k][1]) for k in data if k > at]
    if header and grid.separator == " " and set(shapes) == {len(header) + 1} and _counts_rows(body):
        header.insert(0, "")  # R's row names have no heading
    width = len(header) or max(shapes)
    columns = [
        (header[k].lstrip("#% ") if header else "") or f"column{k + 1}" for k in range(width)
    ]
    if header and header[0] in ("", "#", "Unnamed: 0") and _counts_rows(body):
        columns[0] = "row"
    padded = [(n, [*row, *[""] * (width - len(row))]) for n, row in body]
    table = Table(name, columns, padded, "", layout, grid.separator)
    year = _year_column(table)
    kept = _data_rows(padded, columns.index(year), header)
    _check_widths(kept, dict(body), width, grid.separator)
    if not kept:
        raise InputError(f"column {quote(year)} holds no years. Name another with `year_column`.")
    return replace(table, rows=kept, year=year)


def _starts_data(row: list[Cell]) -> bool:
    blank_values = len(row) > 1 and year_of(row[0]) is not None and all(map(is_missing, row[1:]))
    return grids.is_data(row) or blank_values


def _counts_rows(body: list[tuple[int, list[Cell]]]) -> bool:
    counts = [year_of(row[0]) for _, row in body[:20] if grids.is_data(row)]
    return all(count is not None and count < 1000 for count in counts) and any(
        (year_of(cell) or 0) >= 1000 for _, row in body[:3] for cell in row[1:2]
    )


def _upright(rows: list[tuple[int, list[Cell]]]) -> list[tuple[int, list[Cell]]]:
    """Turn a table whose years run along a row."""
    for k, (_, row) in enumerate(rows[:10]):
        years = [year_of(cell) or 0 for cell in row[1:] if cell != ""]
        if (
            len(years) > 3
            and years[0] >= 1000
            and all(np.diff(years) == 1)
            and not looks_numeric(row[0])
        ):
            lines = [["year", *row[1:]], *(line for _, line in rows[k + 1 :] if _filled(line) > 1)]
            turned = [[line[j] if j < len(line) else "" for line in lines] for j in range(len(row))]
            return [(j + 1, line) for j, line in enumerate(turned) if _filled(line)]
    return rows


def _year_column(table: Table) -> str:
    if table.layout.year_column:
        return table.column(table.layout.year_column)

    def holds_years(position: int, least: int) -> bool:
        years = [year_of(row[position]) for _, row in table.rows]
        return sum(y is not None and least <= y <= 2500 for y in years) > len(years) / 2

    columns = list(enumerate(table.columns))
    for candidates in (
        [name for _, name in columns if key(name) in ("year", "years", "yr")],
        [name for k, name in columns if key(name) in YEAR_WORDS and holds_years(k, 0)],
        [name for k, name in columns if words(name) & YEAR_WORDS and holds_years(k, 1000)],
        [name for k, name in columns if key(name) == "t" and holds_years(k, 0)],
        [name for k, name in columns[:1] if holds_years(k, 1000)],
        [name for k, name in columns if holds_years(k, 1000)],
    ):
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            break
    raise InputError(
        f"cannot tell which column holds the years: {listing(candidates or table.columns)}. "
        "Name it with `year_column`."
    )


def _data_rows(
    rows: list[tuple[int, list[Cell]]], year: int, header: list[str]
) -> list[tuple[int, list[Cell]]]:
    """Drop totals, units, repeated headers and footnotes. Any other row must be data."""
    dated = [k for k, (_, row) in enumerate(rows) if year_of(row[year]) is not None]
    kept: list[tuple[int, list[Cell]]] = []
    for k, (number, row) in enumerate(rows):
        if year_of(row[year]) is None:
            others = [cell for j, cell in enumerate(row) if j != year and looks_numeric(cell)]
            total = any(isinstance(cell, str) and _TOTAL.match(cell) for cell in row)
            below = not dated or k > dated[-1]
            label = str(next(cell for cell in row if cell != ""))
            footnote = below and re.match(r"[^\W\d]{3}|[*(]", label) is not None
            if total or footnote or not others or row[: len(header)] == header:
                continue
            if below and row[year] == "" and _is_sum(row, [r for _, r in kept]):
                continue
        kept.append((number, row))
    return kept


def _is_sum(row: list[Cell], above: list[list[Cell]]) -> bool:
    """Whether an unlabelled last row adds up a column."""
    for decimal in ".,":
        for position, cell in enumerate(row):
            column = [
                to_number(line[position], decimal) or 0.0 for line in above if position < len(line)
            ]
            total = to_number(cell, decimal)
            if total and np.isclose(total, np.nansum(column), rtol=1e-4):
                return True
    return False


def _check_widths(
    kept: list[tuple[int, list[Cell]]],
    raw: dict[int, list[Cell]],
    width: int,
    separator: str | None,
) -> None:
    for number, _ in kept:
        row = raw[number]
        spilled = separator is not None and any(map(looks_numeric, row[width:]))
        if spilled or (separator == " " and 1 < len(row) < width):
            raise InputError(
                f"row {number} has {len(row)} cells where {width} columns are named. Put quotes "
                "round any cell that holds the separator, and NA for a missing value."
            )
