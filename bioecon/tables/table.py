"""A grid of cells as a table: its header, its rows of data, its years and its numbers."""

import os
import re
import unicodedata
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.tables import grid as grids
from bioecon.tables.numbers import (
    Cell,
    decimal_marks,
    grouping_mark,
    is_missing,
    looks_numeric,
    reads_two_ways,
    to_number,
    year_of,
)
from bioecon.tables.text import read_bytes

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series

YEAR_WORDS = {
    "year",
    "years",
    "yr",
    "season",
    "ano",
    "annee",
    "jahr",
    "ar",
    "aar",
    "anno",
    "time",
    "date",
    "timec",
}
STOCK_NAMES = {"stock", "stockid", "stock_id", "stock_name", "species", "population"}
_TOTAL = re.compile(
    r"(grand |sub-? ?)?(totals?|sum|summe|somme|gesamt|mean|average|all years)\b", re.I
)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The answers to questions that a file can leave open."""

    sheet: str | None = None
    stock: str | None = None
    year_column: str | None = None
    decimal: str | None = None  # "point" or "comma"
    missing: str | None = None  # "zero": absent years and blank catches are zero
    repeated: str | None = None  # "sum": rows of the same year are added

    def __post_init__(self) -> None:
        for name, choices in (
            ("decimal", ["point", "comma"]),
            ("missing", ["zero"]),
            ("repeated", ["sum"]),
        ):
            if getattr(self, name) not in (None, *choices):
                raise unknown(f"--{name} choice", getattr(self, name), choices)


def key(name: str) -> str:
    """A name with its case, accents and punctuation set aside: "Catch (t)" is catch_t."""
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


def words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name)
    return {*key(spaced).split("_"), *key(name).split("_")}


@dataclass(frozen=True)
class Table:
    name: str
    columns: list[str]
    rows: list[tuple[int, list[Cell]]]
    year: str
    layout: Layout
    separator: str | None
    remarks: list[str] = field(default_factory=list)  # what was assumed, to be told to the user

    def find(self, name: str) -> str | None:
        """The column called `name`, in any case and punctuation."""
        matches = [column for column in self.columns if column == name] or [
            column for column in self.columns if key(column) == key(name)
        ]
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are called {quote(name)}. Rename one.")
        return matches[0] if matches else None

    def column(self, name: str) -> str:
        found = self.find(name)
        if found is None:
            raise unknown("column", name, self.columns)
        return found

    def cells(self, column: str) -> list[Cell]:
        position = self.columns.index(self.column(column))
        return [row[position] for _, row in self.rows]

    @cached_property
    def value_columns(self) -> list[str]:
        """The columns that hold numbers, other than years and row counts."""
        found = []
        for position, column in enumerate(self.columns):
            present = [row[position] for _, row in self.rows if not is_missing(row[position])]
            numeric = sum(map(looks_numeric, present)) * 2 >= len(present) > 0
            if numeric and column != self.year and key(column) not in {"row", *STOCK_NAMES}:
                found.append(column)
        return found

    def where(self, column: str, label: str) -> "Table":
        """The rows that have `label` in `column`."""
        kept = [row for row, cell in zip(self.rows, self.labels(column)) if cell == label]
        return replace(self, rows=kept)

    def labels(self, column: str) -> list[str]:
        return [cell if isinstance(cell, str) else f"{cell:.12g}" for cell in self.cells(column)]

    def years(self, column: str | None = None) -> np.ndarray:
        """Whole years, NaN where the cell is blank."""
        found = []
        for (number, _), cell in zip(self.rows, self.cells(column or self.year)):
            year = year_of(cell)
            if year is None and (column is None or not is_missing(cell)):
                raise InputError(
                    f"row {number}: {quote(cell)} is not a year. Write it like 1967 or 1967-68, "
                    "or begin the row with # to leave it out."
                )
            found.append(np.nan if year is None else year)
        return np.array(found, dtype=float)

    def numbers(self, column: str) -> np.ndarray:
        """The column's values, NaN where missing."""
        cells = self.cells(column)
        decimal = self._decimal(column, cells)
        values = [to_number(cell, decimal) for cell in cells]
        if None in values:
            at = values.index(None)
            raise InputError(
                f"row {self.rows[at][0]}, column {quote(column)}: {quote(cells[at])} is not a "
                f"number with {quote(decimal)} as its decimal mark. Correct the cell."
            )
        return np.array(values, dtype=float)

    def _decimal(self, column: str, cells: list[Cell]) -> str:
        if self.layout.decimal:
            return "." if self.layout.decimal == "point" else ","
        marks = decimal_marks(cells)
        doubtful = [
            (row[0], str(cell)) for row, cell in zip(self.rows, cells) if reads_two_ways(cell)
        ]
        if marks or not doubtful:
            return "," if marks == {","} else "."
        marks = decimal_marks(cell for _, row in self.rows for cell in row)
        if len(marks) == 1:
            return marks.pop()
        number, example = doubtful[0]
        grouping = grouping_mark(cells)
        if self.separator in (",", " ") and example[-4] == ".":
            return "."
        if grouping or self.separator == ",":
            self.remarks.append(
                f"{example} is read as {example[:-4]}{example[-3:]} (see --decimal)"
            )
            return "," if grouping == "." else "."
        raise InputError(
            f"row {number}, column {quote(column)}: {example} reads two ways, as "
            f"{example[:-4]}{example[-3:]} or as a decimal fraction. Say which is the decimal "
            "mark with --decimal point or --decimal comma."
        )

    def for_stock(self) -> "Table":
        """The rows of the chosen stock, in a long table of several."""
        column = next((c for c in self.columns if key(c) in STOCK_NAMES), None)
        if column is None:
            return self
        stocks = list(dict.fromkeys(self.labels(column)))
        if self.layout.stock is None:
            if len(stocks) > 1:
                raise InputError(
                    f"there are {len(stocks)} stocks: {listing(stocks)}. Pick one with --stock."
                )
            return self
        chosen = [stock for stock in stocks if key(stock) == key(self.layout.stock)]
        if not chosen:
            raise unknown("stock", self.layout.stock, stocks)
        exact = self.layout.stock if self.layout.stock in chosen else chosen[0]
        return replace(self.where(column, exact), layout=replace(self.layout, stock=None))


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
        raise InputError(f"column {quote(year)} holds no years. Name another with --year-column.")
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
        "Name it with --year-column."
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
