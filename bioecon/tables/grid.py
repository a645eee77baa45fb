"""A text file, workbook or DataFrame as rows of cells, before its table has been recognised."""

import datetime
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import pandas as pd

from bioecon import limits
from bioecon.errors import InputError
from bioecon.tables.numbers import (
    FORMULA_ERROR,
    Cell,
    is_four_digit_year,
    is_number_or_year,
    year_of,
)

Rows = list[tuple[int, list[Cell]]]  # each row's number in the file, and its cells

# A table for `str.translate`. Invisible characters go, and full-width ones become ASCII.
_INVISIBLE = [*range(0x200B, 0x2010), 0x2060, 0xAD, 0xFEFF]
_PLAIN_CHARACTERS: dict[int, int | None] = dict.fromkeys(_INVISIBLE)
_PLAIN_CHARACTERS |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SAMPLE_LABELS = 5  # of a DataFrame's index, which show whether it holds years


@dataclass(frozen=True)
class Grid:
    """The rows of a file or a sheet that are not blank. They may differ in length."""

    rows: Rows
    separator: str | None = None  # of the cells in a text file; None in a workbook or a DataFrame


def to_cell(value: object) -> Cell:
    """Return a number as a float, a date as YYYY-MM-DD, no value as "", and the rest as text.

    In text, each run of white space becomes one space, and none is left at the ends.
    """
    if isinstance(value, datetime.date) and value is not pd.NaT:
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    if isinstance(value, Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    return " ".join(str(value).translate(_PLAIN_CHARACTERS).split())


def grid_of(rows: Iterable[tuple[int, Sequence[object]]], separator: str | None = None) -> Grid:
    """Return the grid of these numbered rows of values. Raise an error if it has too many cells."""
    kept = []
    size = 0
    for line, row in rows:
        size += len(row)
        if size > limits.TABLE_CELLS:
            raise InputError(f"more than {limits.TABLE_CELLS:,} cells. Keep only the rows needed.")
        cells = [to_cell(value) for value in row]
        if any(cell != "" for cell in cells):
            kept.append((line, cells))
    return Grid(kept, separator)


def from_frame(frame: pd.DataFrame | pd.Series) -> Grid:
    """Return the grid of a DataFrame, with its headings as row 0.

    The index becomes a column if it has a name, or if it holds years, and each level of a
    MultiIndex becomes one. A Series with no name is taken for the catch.
    """
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(frame.name or "catch")
    index = frame.index
    is_data_in_index = index.name is not None or all(
        is_four_digit_year(to_cell(label)) for label in index[:_SAMPLE_LABELS]
    )
    if isinstance(index, pd.MultiIndex):
        frame = frame.reset_index(drop=set(index.names) <= set(frame.columns))
    elif is_data_in_index and index.name not in frame.columns:
        frame = frame.reset_index(names=index.name or "year")
    headings = [str(name) for name in frame.columns]
    rows = [headings, *frame.itertuples(index=False, name=None)]
    return grid_of(enumerate(rows))


def is_data(row: list[Cell]) -> bool:
    """Return whether a row holds a year and another number."""
    numbers = sum(map(is_number_or_year, row))
    return numbers > 1 and any(year_of(cell) is not None for cell in row)


def is_comment(row: list[Cell]) -> bool:
    """Return whether the first filled cell of a row begins with #, // or %.

    A cell that is only # does not count, nor does a spreadsheet's error like #N/A.
    """
    first = next(cell for cell in row if cell != "")
    if not isinstance(first, str) or first in ("#", "#N/A") or FORMULA_ERROR.fullmatch(first):
        return False
    return first.startswith(("#", "//", "%"))


def without_comments(rows: Rows) -> Rows:
    return [(line, row) for line, row in rows if not is_comment(row)]


def count_filled(row: list[Cell]) -> int:
    return sum(cell != "" for cell in row)


def padded(rows: Rows, width: int) -> Rows:
    """Return copies of the rows, with blanks added to any that has fewer than `width` cells."""
    result: Rows = []
    for line, row in rows:
        blanks: list[Cell] = [""] * (width - len(row))
        result.append((line, row + blanks))
    return result
