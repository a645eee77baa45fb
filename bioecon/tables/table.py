"""A table that has been read: its columns, its years and its numbers."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bioecon.errors import InputError, listing, quote, unknown
from bioecon.tables.book import Book
from bioecon.tables.layout import Layout
from bioecon.tables.names import STOCK_NAMES, key
from bioecon.tables.numbers import (
    FORMULA_ERROR,
    YEAR_MONTH,
    Cell,
    decimal_marks,
    grouping_mark,
    is_date,
    is_missing,
    is_season,
    looks_numeric,
    reads_two_ways,
    text_of,
    to_number,
    written,
    year_of,
)

Rows = list[tuple[int, list[Cell]]]  # each with its number in the file


class Origin(NamedTuple):
    """The row of the file that a column was, with its labels by their headings."""

    row: int
    labels: Mapping[str, str]


@dataclass(frozen=True)
class Table:
    name: str
    columns: list[str]
    rows: Rows
    year: str
    layout: Layout
    separator: str | None
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)  # from a stacked header
    turned: Mapping[str, Origin] = field(default_factory=dict)  # where years ran along a row
    stock_column: str | None = None  # where each stock has a column, that of the one chosen
    book: Book | None = None  # which it was read from
    remarks: list[str] = field(default_factory=list)  # what was assumed, to be told to the user
    heading_row: int = -1
    labelled: Sequence[str] = ()  # columns that hold labels, though these may be numbers
    strays: Rows = field(default_factory=list)  # rows of the file that are not part of the table
    reasons: dict[int | str, str] = field(default_factory=dict)  # for leaving out a row or a column

    def find(self, name: str) -> str | None:
        """The column called `name`, in any case and punctuation."""
        name = name.strip()
        for matches in self._matches(name):
            if len(matches) > 1:
                named = f"{len(matches)} columns are called {quote(name)}"
                fix = f"Pick from {listing(matches)}" if len({*matches}) > 1 else "Rename one"
                raise InputError(f"{named}. {fix}.")
            if matches:
                return matches[0]
        return None

    def _matches(self, name: str) -> Iterator[list[str]]:
        yield [column for column in self.columns if name in (column, quote(column))]
        yield [column for column in self.columns if column.casefold() == name.casefold()]
        if not re.search(r"[+*^]| [-/] ", name):  # or else it is arithmetic
            yield [column for column in self.columns if key(column) == key(name)]
            yield [c for c, others in self.aliases.items() if key(name) in map(key, others)]

    def column(self, name: str) -> str:
        found = self.find(name)
        if found is None:
            raise unknown("column", name, self.columns)
        return found

    def cells(self, column: str) -> list[Cell]:
        position = self.columns.index(self.column(column))
        return [row[position] for _, row in self.rows]

    @cached_property
    def numeric_columns(self) -> list[tuple[int, str]]:
        """The position and name of each column of numbers, other than years and row counts."""
        found = []
        for position, column in enumerate(self.columns):
            present = [row[position] for _, row in self.rows if not is_missing(row[position])]
            is_numeric = sum(map(looks_numeric, present)) * 2 >= len(present) > 0
            if (
                is_numeric
                and column != self.year
                and key(column) != "row"
                and column not in self.labelled
            ):
                found.append((position, column))
        return found

    @cached_property
    def value_columns(self) -> list[str]:
        """Those of them that do not number the stocks."""
        return [column for _, column in self.numeric_columns if key(column) not in STOCK_NAMES]

    def is_filtered_by(self, column: str) -> bool:
        return any(key(str(name)) == key(column) for name in self.layout.where or ())

    def only(self, kept: Iterable[bool]) -> "Table":
        return replace(self, rows=[row for row, keep in zip(self.rows, kept) if keep])

    def with_column(self, name: str, cells: Sequence[Cell]) -> "Table":
        return replace(
            self,
            columns=[*self.columns, name],
            rows=[(line, [*row, cell]) for (line, row), cell in zip(self.rows, cells)],
            strays=[(line, [*row[: len(self.columns)], ""]) for line, row in self.strays],
        )

    def without(self, dropped: Iterable[bool], reason: str) -> "Table":
        """The `reason` follows the words "left out"."""
        dropped = list(dropped)
        self.reasons.update({line: reason for (line, _), out in zip(self.rows, dropped) if out})
        return self.only(not out for out in dropped)

    def total(self, cells: Iterable[Cell]) -> float:
        """Of cells that are left out, so that one which cannot be read is no error."""
        cells = list(cells)
        try:
            decimal = replace(self, remarks=[])._decimal(self.year, cells)
        except (InputError, IndexError):
            decimal = "."
        return float(np.nansum([to_number(cell, decimal) or 0.0 for cell in cells]))

    def place(self, position: int, column: str) -> str:
        """Of the cell in the row at `position`, as a user would look for it in the file."""
        if column in self.turned:
            return (
                f"row {self.turned[column].row}, column {quote(self.labels(self.year)[position])}"
            )
        return f"row {self.rows[position][0]}, column {quote(column)}"

    def labels(self, column: str) -> list[str]:
        return [text_of(cell) for cell in self.cells(column)]

    def years(self, column: str | None = None) -> np.ndarray:
        """Whole years, NaN where the cell is blank."""
        cells = self.cells(column or self.year)
        # Among plain years or seasons, 2001-05 is five years and not May.
        monthly = all(YEAR_MONTH.fullmatch(str(cell)) for cell in cells if not is_missing(cell))
        for (number, _), cell in zip(self.rows, cells):
            period = not monthly and YEAR_MONTH.fullmatch(str(cell)) and not is_season(str(cell))
            if period or (year_of(cell) is None and (column is None or not is_missing(cell))):
                raise InputError(
                    f"row {number}: {quote(cell)} is not a year. Write it like 1967 or 1967-68, "
                    "or begin the row with # to leave it out."
                )
        if self.separator is None and all(re.match(r"190[4-6]-\d\d-", str(cell)) for cell in cells):
            raise InputError(  # day 2,001 of a spreadsheet's calendar is in 1905
                f"column {quote(column or self.year)} seems to hold years that are formatted as "
                f"dates, like {cells[0]}. Format it as numbers."
            )
        return np.array([year_of(cell) for cell in cells], dtype=float)

    def numbers(self, column: str) -> np.ndarray:
        """The column's values, NaN where missing."""
        cells = self.cells(column)
        decimal = self._decimal(column, cells)
        values = [to_number(cell, decimal) for cell in cells]
        if None in values:
            at = values.index(None)
            raise InputError(f"{self.place(at, column)}: {_fault(str(cells[at]), decimal)}.")
        marks = self.marks(column)
        if len(marks - {""}) > 1 or ("%" in marks and "" in marks):
            mixed = listing(sorted(mark or "none" for mark in marks))
            raise InputError(f"column {quote(column)} mixes units: {mixed}. Keep to one.")
        flags = [written(c).flag for c in cells if isinstance(c, str) and written(c).flag]
        if flags:
            self.remarks.append(
                f"flags in {quote(column)} are set aside ({listing(sorted({*flags}))})"
            )
        return np.array(values, dtype=float)

    def marks(self, column: str) -> set[str]:
        """The currency and percent signs of the column's numbers; blank for one with neither."""
        present = (text_of(cell) for cell in self.cells(column) if not is_missing(cell))
        return {written(text).mark for text in present}

    def _decimal(self, column: str, cells: list[Cell]) -> str:
        if self.layout.decimal:
            return "." if self.layout.decimal == "point" else ","
        marks = decimal_marks(cells)
        doubtful = [
            (k, written(str(cell)).digits) for k, cell in enumerate(cells) if reads_two_ways(cell)
        ]
        if marks or not doubtful:
            return "," if marks == {","} else "."
        marks = decimal_marks(cell for _, row in self.rows for cell in row)
        if len(marks) == 1:
            return marks.pop()
        at, example = doubtful[0]
        grouping = grouping_mark(cells)
        if self.separator in (",", " ") and example[-4] == ".":
            return "."
        if grouping or self.separator == ",":
            self.remarks.append(
                f"{example} is read as {example[:-4]}{example[-3:]} (see `decimal`)"
            )
            return "," if grouping == "." else "."
        raise InputError(
            f"{self.place(at, column)}: {example} reads two ways, as "
            f"{example[:-4]}{example[-3:]} or as a decimal fraction. Say which is the decimal "
            'mark with `decimal="point"` or `decimal="comma"`.'
        )


def _fault(cell: str, decimal: str) -> str:
    if cell == "#UNCOMPUTED":
        return "its formula has no stored value. Open the workbook in a spreadsheet and save it"
    if FORMULA_ERROR.fullmatch(cell):
        return f"its formula gives {cell}. Correct the formula"
    if is_date(cell):
        return f"this is the date {cell}, not a number. Format the cell as a number"
    return (
        f"{quote(cell)} is not a number with {quote(decimal)} as its decimal mark. Correct the cell"
    )
