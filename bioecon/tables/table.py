"""A table that has been read: its columns, its years and its numbers."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bioecon.errors import InputError, listing, quote, unknown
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


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The answers to questions that a file can leave open."""

    sheet: str | None = None
    stock: str | None = None
    year_column: str | None = None
    decimal: str | None = None  # "point" or "comma"
    missing: str | None = None  # "zero": absent years and blank catches are zero
    repeated: str | None = None  # "sum": rows of the same year are added

    @classmethod
    def of(cls, answers: Mapping[str, str | None]) -> "Layout":
        for name in answers.keys() - cls.__dataclass_fields__.keys():
            raise unknown("option", name, cls.__dataclass_fields__)
        return cls(**answers)

    def __post_init__(self) -> None:
        for name, choices in (
            ("decimal", ["point", "comma"]),
            ("missing", ["zero"]),
            ("repeated", ["sum"]),
        ):
            if getattr(self, name) not in (None, *choices):
                raise unknown(f"`{name}` choice", getattr(self, name), choices)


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
                f"{example} is read as {example[:-4]}{example[-3:]} (see `decimal`)"
            )
            return "," if grouping == "." else "."
        raise InputError(
            f"row {number}, column {quote(column)}: {example} reads two ways, as "
            f"{example[:-4]}{example[-3:]} or as a decimal fraction. Say which is the decimal "
            'mark with `decimal="point"` or `decimal="comma"`.'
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
                    f"there are {len(stocks)} stocks: {listing(stocks)}. Pick one with `stock`."
                )
            return self
        chosen = [stock for stock in stocks if key(stock) == key(self.layout.stock)]
        if not chosen:
            raise unknown("stock", self.layout.stock, stocks)
        exact = self.layout.stock if self.layout.stock in chosen else chosen[0]
        return replace(self.where(column, exact), layout=replace(self.layout, stock=None))
