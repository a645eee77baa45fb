"""A user's file or DataFrame, opened once, from which tables can be read in different ways."""

import os
from dataclasses import dataclass
from typing import Literal, TypeAlias

import pandas as pd

from bioecon.errors import InputError, listing, located, unknown
from bioecon.tables import workbook
from bioecon.tables.delimited import from_text
from bioecon.tables.formats import lowestoft, stock_synthesis_blocks
from bioecon.tables.grid import Grid, from_frame, is_data
from bioecon.tables.layout import Unmatched
from bioecon.tables.names import key
from bioecon.tables.numbers import looks_numeric
from bioecon.tables.text import decode, read_bytes

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
Purpose = Literal["catch", "index", "array"]  # also the names of a Stock Synthesis file's blocks


@dataclass(frozen=True)
class Book:
    name: str
    content: bytes | Grid

    def grid(self, sheet: str | None, purpose: Purpose) -> Grid:
        if isinstance(self.content, Grid):
            return _only(self.content, sheet)
        if not self.content.startswith(workbook.MARKS):
            blocks = stock_synthesis_blocks(text := decode(self.content))
            if blocks and purpose not in blocks:
                raise InputError(f"this Stock Synthesis file has no {purpose} block. Add it.")
            return _only(blocks.get(purpose) or lowestoft(text) or from_text(text), sheet)
        sheets = workbook.sheets_of(self.content)
        names = [n for n in sheets if sheet is None or key(n) == key(sheet)]
        if not names:
            raise Unmatched(unknown("sheet", str(sheet), sheets), "sheet", str(sheet))
        grids = {name: sheets[name]() for name in [n for n in names if n == sheet] or names}
        with_data = [name for name, grid in grids.items() if _holds_a_table(grid, purpose)]
        if len(with_data) > 1:
            raise InputError(
                f"several sheets hold numbers: {listing(with_data)}. Pick one with `sheet`."
            )
        return grids[(with_data or [*grids])[0]]


def _holds_a_table(grid: Grid, purpose: Purpose) -> bool:
    if purpose == "array":  # which has no years
        return any(looks_numeric(cell) for _, row in grid.rows for cell in row)
    return sum(is_data(row) for _, row in grid.rows) > 1


def _only(grid: Grid, sheet: str | None) -> Grid:
    if sheet is not None:
        raise Unmatched(
            "this is not a workbook, so it has no sheets. Drop `sheet`.", "sheet", sheet
        )
    return grid


def open_book(source: Source | Book, name: str = "the DataFrame") -> Book:
    if isinstance(source, Book):
        return source
    if isinstance(source, pd.DataFrame | pd.Series):
        with located(name):
            return Book(name, from_frame(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table is a file name or a DataFrame, not {type(source).__name__}.")
    with located(str(source)):
        return Book(str(source), read_bytes(source))
