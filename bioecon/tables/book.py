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
# What a table is read for. The first two are also the names of a Stock Synthesis file's blocks.
Purpose = Literal["catch", "index", "array"]


@dataclass(frozen=True)
class Book:
    """The content of a file or a DataFrame, with the name by which messages refer to it."""

    name: str
    content: bytes | Grid  # the bytes of a file, or the grid of a DataFrame

    def grid(self, sheet: str | None, purpose: Purpose) -> Grid:
        """Return the cells of the `sheet`, or of the one part of the book that suits `purpose`."""
        if isinstance(self.content, Grid):
            grid = self.content
        elif self.content.startswith(workbook.SIGNATURES):
            return _workbook_grid(self.content, sheet, purpose)
        else:
            grid = _text_grid(decode(self.content), purpose)
        if sheet is not None:
            raise Unmatched(
                "this is not a workbook, so it has no sheets. Drop `sheet`.", "sheet", sheet
            )
        return grid


def open_book(source: Source | Book, name: str = "the DataFrame") -> Book:
    """Return the book of a file, or of a DataFrame, which messages then call by `name`."""
    if isinstance(source, Book):
        return source
    if isinstance(source, pd.DataFrame | pd.Series):
        with located(name):
            return Book(name, from_frame(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table is a file name or a DataFrame, not {type(source).__name__}.")
    with located(str(source)):
        return Book(str(source), read_bytes(source))


def _text_grid(text: str, purpose: Purpose) -> Grid:
    """Return the cells of a Stock Synthesis block, a Lowestoft file, or else of separated text."""
    blocks = stock_synthesis_blocks(text)
    if not blocks:
        return lowestoft(text) or from_text(text)
    if purpose not in blocks:
        raise InputError(f"this Stock Synthesis file has no {purpose} block. Add it.")
    return blocks[purpose]


def _workbook_grid(data: bytes, sheet: str | None, purpose: Purpose) -> Grid:
    """Return the cells of the `sheet`, or of the only sheet with a table, or else of the first.

    The name may differ in case and punctuation, though an exact match is preferred.
    """
    readers = workbook.sheets_of(data)
    names = [name for name in readers if sheet is None or key(name) == key(sheet)]
    if not names:
        raise Unmatched(unknown("sheet", str(sheet), readers), "sheet", str(sheet))
    if sheet is not None and sheet in names:
        names = [sheet]
    grids = {name: readers[name]() for name in names}
    with_tables = [name for name, grid in grids.items() if _holds_a_table(grid, purpose)]
    if len(with_tables) > 1:
        raise InputError(
            f"several sheets hold numbers: {listing(with_tables)}. Pick one with `sheet`."
        )
    chosen = with_tables[0] if with_tables else names[0]
    return grids[chosen]


def _holds_a_table(grid: Grid, purpose: Purpose) -> bool:
    """Return whether the grid has two rows of data, or any number if an array is wanted."""
    if purpose == "array":  # which has no years
        return any(looks_numeric(cell) for _, row in grid.rows for cell in row)
    return sum(is_data(row) for _, row in grid.rows) > 1
