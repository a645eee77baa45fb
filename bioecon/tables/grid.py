"""A text file, workbook or DataFrame as rows of cells, before any meaning is given to them."""

import datetime
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import pandas as pd

from bioecon import limits
from bioecon.errors import InputError
from bioecon.tables.numbers import FORMULA_ERROR, Cell, looks_numeric, year_of

# Invisible characters go, and full-width ones become ordinary.
_PLAIN: dict[int, int | None] = dict.fromkeys([*range(0x200B, 0x2010), 0x2060, 0xAD, 0xFEFF])
_PLAIN |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


@dataclass(frozen=True)
class Grid:
    rows: list[tuple[int, list[Cell]]]  # each with its row number in the file; none is blank
    separator: str | None = None  # none in a workbook or a DataFrame


def to_cell(value: object) -> Cell:
    if isinstance(value, datetime.date) and value is not pd.NaT:
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    if isinstance(value, Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    return " ".join(str(value).translate(_PLAIN).split())


def grid_of(rows: Iterable[tuple[int, Sequence[object]]], separator: str | None = None) -> Grid:
    kept = []
    size = 0
    for number, row in rows:
        size += len(row)
        if size > limits.TABLE_CELLS:
            raise InputError(f"more than {limits.TABLE_CELLS:,} cells. Keep only the rows needed.")
        cells = [to_cell(value) for value in row]
        if any(cell != "" for cell in cells):
            kept.append((number, cells))
    return Grid(kept, separator)


def from_frame(frame: pd.DataFrame | pd.Series) -> Grid:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(frame.name or "catch")
    counts_rows = frame.index.name is None and not all(
        (year_of(to_cell(label)) or 0) >= 1000 for label in frame.index[:5]
    )
    if not counts_rows and frame.index.name not in frame.columns:
        frame = frame.reset_index(names=frame.index.names if frame.index.names[0] else "year")
    rows = [[str(name) for name in frame.columns], *frame.itertuples(index=False, name=None)]
    return grid_of(enumerate(rows))


def is_data(row: list[Cell]) -> bool:
    """Whether a row holds a year and a number."""
    numbers = sum(looks_numeric(cell) or year_of(cell) is not None for cell in row)
    return numbers > 1 and any(year_of(cell) is not None for cell in row)


def is_comment(row: list[Cell]) -> bool:
    first = next(cell for cell in row if cell != "")
    if not isinstance(first, str) or first in ("#", "#N/A") or FORMULA_ERROR.fullmatch(first):
        return False
    return first.startswith(("#", "//", "%"))
