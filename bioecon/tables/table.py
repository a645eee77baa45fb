"""A table that has been recognised, and the reading of its columns as labels, years or numbers."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bioecon.errors import InputError, listing, quote, unknown
from bioecon.tables.book import Book
from bioecon.tables.grid import Rows
from bioecon.tables.layout import Layout
from bioecon.tables.names import STOCK_NAMES, key
from bioecon.tables.numbers import (
    FORMULA_ERROR,
    UNCOMPUTED,
    YEAR_MONTH,
    Cell,
    ambiguous_mark,
    decimal_marks,
    is_ambiguous,
    is_date,
    is_missing,
    is_season,
    looks_numeric,
    number_parts,
    text_of,
    thousands_mark,
    to_number,
    year_of,
)


class Origin(NamedTuple):
    """The row of the file that became a column, when a table with years along a row was turned."""

    row: int  # its number in the file
    labels: Mapping[str, str]  # by their headings


@dataclass(frozen=True)
class Table:
    """Named columns and rows of cells, with a record of what was assumed and left out.

    A method that changes the rows or columns returns a copy. Copies share `remarks` and `reasons`,
    so that what any step notes there reaches the user.
    """

    name: str  # of the file, for messages
    columns: list[str]
    rows: Rows  # each has at least a cell for every column
    year: str  # the column of years; blank in an array, or while the years still run along a row
    layout: Layout
    separator: str | None  # of the cells in a text file
    # The other names of each column, such as the parts of a header of several rows.
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # If the years ran along a row, where each column came from. The numbers in `rows` are then
    # those of the file's columns.
    turned: Mapping[str, Origin] = field(default_factory=dict)
    stock_column: str | None = None  # where each stock has a column, that of the one chosen
    book: Book | None = None  # which it was read from
    remarks: list[str] = field(default_factory=list)  # what was assumed, to be told to the user
    heading_row: int = -1  # the header's number in the file, or -1 if there is none
    labelled: Sequence[str] = ()  # columns that hold labels, though these may be numbers
    strays: Rows = field(default_factory=list)  # rows of the file that are not part of the table
    # Why a row, by its number, or a column, by its name, was left out.
    reasons: dict[int | str, str] = field(default_factory=dict)

    def find(self, name: str) -> str | None:
        """Return the column called `name`, in any case and punctuation, or None if there is none.

        Raise an input error if several match it equally well.
        """
        name = name.strip()
        for matches in self._matches(name):
            if len(matches) > 1:
                named = f"{len(matches)} columns are called {quote(name)}"
                fix = f"Pick from {listing(matches)}" if len(set(matches)) > 1 else "Rename one"
                raise InputError(f"{named}. {fix}.")
            if matches:
                return matches[0]
        return None

    def _matches(self, name: str) -> Iterator[list[str]]:
        """Yield the columns that match `name`: exactly, in any case, by `key`, and by an alias."""
        yield [column for column in self.columns if name in (column, quote(column))]
        yield [column for column in self.columns if column.casefold() == name.casefold()]
        if re.search(r"[+*^]| [-/] ", name):  # arithmetic, whose signs `key` would drop
            return
        yield [column for column in self.columns if key(column) == key(name)]
        yield [column for column, names in self.aliases.items() if key(name) in map(key, names)]

    def column(self, name: str) -> str:
        """Return the column called `name`, as `find` does, but raise an error if there is none."""
        column = self.find(name)
        if column is None:
            raise unknown("column", name, self.columns)
        return column

    @cached_property
    def numeric_columns(self) -> list[tuple[int, str]]:
        """The position and name of each column in which at least half the values are numbers.

        The years, the numbers of the rows and the `labelled` columns are not among them.
        """
        columns = []
        for position, column in enumerate(self.columns):
            if column == self.year or key(column) == "row" or column in self.labelled:
                continue
            present = [row[position] for _, row in self.rows if not is_missing(row[position])]
            if present and 2 * sum(map(looks_numeric, present)) >= len(present):
                columns.append((position, column))
        return columns

    @cached_property
    def value_columns(self) -> list[str]:
        """The names of the numeric columns, except any that is headed like a column of stocks."""
        return [column for _, column in self.numeric_columns if key(column) not in STOCK_NAMES]

    def is_filtered_by(self, column: str) -> bool:
        """Return whether the user's `where` has this column's name, in any case and punctuation."""
        return any(key(str(name)) == key(column) for name in self.layout.where or ())

    def only(self, kept: Iterable[bool]) -> "Table":
        """Return a copy with only the rows for which `kept` is true."""
        return replace(self, rows=[row for row, keep in zip(self.rows, kept) if keep])

    def without(self, dropped: Iterable[bool], reason: str) -> "Table":
        """Return a copy without the rows for which `dropped` is true, and note the `reason`.

        The user is told the reason after the words "left out".
        """
        dropped = list(dropped)
        for (line, _), drop in zip(self.rows, dropped):
            if drop:
                self.reasons[line] = reason
        return self.only(not drop for drop in dropped)

    def with_column(self, name: str, cells: Sequence[Cell]) -> "Table":
        """Return a copy with a new last column, which has one of `cells` in each row."""
        return replace(
            self,
            columns=[*self.columns, name],
            rows=[(line, [*row, cell]) for (line, row), cell in zip(self.rows, cells)],
            strays=[(line, [*row[: len(self.columns)], ""]) for line, row in self.strays],
        )

    def place(self, position: int, column: str) -> str:
        """Return the place in the file of the cell in the row at `position`, for a message."""
        if column in self.turned:
            year = self.labels(self.year)[position]
            return f"row {self.turned[column].row}, column {quote(year)}"
        line, _ = self.rows[position]
        return f"row {line}, column {quote(column)}"

    def cells(self, column: str) -> list[Cell]:
        position = self.columns.index(self.column(column))
        return [row[position] for _, row in self.rows]

    def labels(self, column: str) -> list[str]:
        """Return the column's cells as text."""
        return [text_of(cell) for cell in self.cells(column)]

    def years(self, column: str | None = None) -> np.ndarray:
        """Return each row's whole year, as a float, from `column` or else the column of years.

        If a `column` is named, a blank in it is NaN. Any other cell with no year is an error.
        """
        cells = self.cells(column or self.year)
        is_monthly = all(YEAR_MONTH.fullmatch(str(cell)) for cell in cells if not is_missing(cell))
        for (line, _), cell in zip(self.rows, cells):
            text = str(cell)
            # Among plain years or seasons, 2001-05 is five years and not May.
            is_span = not is_monthly and YEAR_MONTH.fullmatch(text) and not is_season(text)
            is_allowed_blank = column is not None and is_missing(cell)
            if is_span or (year_of(cell) is None and not is_allowed_blank):
                raise InputError(
                    f"row {line}: {quote(cell)} is not a year. Write it like 1967 or 1967-68, "
                    "or begin the row with # to leave it out."
                )
        # A year that is formatted as a date counts days: day 2,001 of a spreadsheet is in 1905.
        if self.separator is None and all(re.match(r"190[4-6]-\d\d-", str(cell)) for cell in cells):
            raise InputError(
                f"column {quote(column or self.year)} seems to hold years that are formatted as "
                f"dates, like {cells[0]}. Format it as numbers."
            )
        return np.array([year_of(cell) for cell in cells], dtype=float)

    def numbers(self, column: str) -> np.ndarray:
        """Return the column's values, with NaN where one is missing, and remark on any flags.

        Raise an input error for a cell that is not a number, for two currencies, or for
        percentages among other numbers.
        """
        cells = self.cells(column)
        decimal = self._decimal_mark(column, cells)
        values = [to_number(cell, decimal) for cell in cells]
        if None in values:
            position = values.index(None)
            why = _why_not_a_number(str(cells[position]), decimal)
            raise InputError(f"{self.place(position, column)}: {why}.")
        marks = self.marks(column)
        if len(marks - {""}) > 1 or ("%" in marks and "" in marks):
            mixed = listing(sorted(mark or "none" for mark in marks))
            raise InputError(f"column {quote(column)} mixes units: {mixed}. Keep to one.")
        flags = {number_parts(cell).flag for cell in cells if isinstance(cell, str)} - {""}
        if flags:
            self.remarks.append(
                f"flags in {quote(column)} are set aside ({listing(sorted(flags))})"
            )
        return np.array(values, dtype=float)

    def marks(self, column: str) -> set[str]:
        """Return the currency and percent signs in the column, and "" if a value has neither."""
        present = (text_of(cell) for cell in self.cells(column) if not is_missing(cell))
        return {number_parts(text).mark for text in present}

    def total(self, cells: Iterable[Cell]) -> float:
        """Return the sum of cells that are left out. One that cannot be read counts as zero.

        Nothing about such cells is an error, or is worth a remark.
        """
        cells = list(cells)
        try:
            decimal = replace(self, remarks=[])._decimal_mark(self.year, cells)
        except (InputError, IndexError):  # the second, if the cell has no place among the rows
            decimal = "."
        return float(np.nansum([to_number(cell, decimal) or 0.0 for cell in cells]))

    def _decimal_mark(self, column: str, cells: list[Cell]) -> str:
        """Return the decimal mark, "." or ",", of a column with these `cells`.

        It is the one that the user gave, or else the one that these cells prove. If they leave a
        number like 1,234 in doubt, the rest of the table may prove it. After that, the file's
        separator or the look of the other numbers decides, or the user is asked.
        """
        if self.layout.decimal:
            return "." if self.layout.decimal == "point" else ","
        in_column = decimal_marks(cells)
        doubtful = [position for position, cell in enumerate(cells) if is_ambiguous(cell)]
        if in_column or not doubtful:
            return "," if in_column == {","} else "."
        in_table = decimal_marks(cell for _, row in self.rows for cell in row)
        if len(in_table) == 1:
            return in_table.pop()

        example = number_parts(str(cells[doubtful[0]])).digits
        mark = ambiguous_mark(example)
        if self.separator in (",", " ") and mark == ".":
            return "."
        as_whole_number = example.replace(mark, "")
        thousands = thousands_mark(cells)
        if thousands or self.separator == ",":
            self.remarks.append(f"{example} is read as {as_whole_number} (see `decimal`)")
            return "," if thousands == "." else "."
        raise InputError(
            f"{self.place(doubtful[0], column)}: {example} reads two ways, as {as_whole_number} or "
            "as a decimal fraction. Say which is the decimal mark with "
            '`decimal="point"` or `decimal="comma"`.'
        )


def _why_not_a_number(cell: str, decimal: str) -> str:
    """Return what is wrong with the cell and how to correct it, for a message."""
    if cell == UNCOMPUTED:
        return "its formula has no stored value. Open the workbook in a spreadsheet and save it"
    if FORMULA_ERROR.fullmatch(cell):
        return f"its formula gives {cell}. Correct the formula"
    if is_date(cell):
        return f"this is the date {cell}, not a number. Format the cell as a number"
    return (
        f"{quote(cell)} is not a number with {quote(decimal)} as its decimal mark. Correct the cell"
    )
