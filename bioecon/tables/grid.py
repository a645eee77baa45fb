"""A text file, workbook or DataFrame as rows of cells, before any meaning is given to them."""

import csv
import datetime
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import pandas as pd

from bioecon import limits
from bioecon.errors import InputError
from bioecon.tables.numbers import Cell, looks_numeric, year_of

# Invisible characters go, and full-width ones become ordinary.
_PLAIN: dict[int, int | None] = dict.fromkeys([*range(0x200B, 0x2010), 0x2060, 0xAD, 0xFEFF])
_PLAIN |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


@dataclass(frozen=True)
class Grid:
    rows: list[tuple[int, list[Cell]]]  # each with its row number in the file; none is blank
    separator: str | None = None  # none in a workbook or a DataFrame


def _cell(value: object) -> Cell:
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
        cells = [_cell(value) for value in row]
        if any(cell != "" for cell in cells):
            kept.append((number, cells))
    return Grid(kept, separator)


def from_frame(frame: pd.DataFrame | pd.Series) -> Grid:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(frame.name or "catch")
    counts_rows = frame.index.name is None and not all(
        (year_of(_cell(label)) or 0) >= 1000 for label in frame.index[:5]
    )
    if not counts_rows and frame.index.name not in frame.columns:
        frame = frame.reset_index(names=frame.index.names if frame.index.names[0] else "year")
    rows = [[str(name) for name in frame.columns], *frame.itertuples(index=False, name=None)]
    return grid_of(enumerate(rows))


def is_data(row: list[Cell]) -> bool:
    """Whether a row holds a year and a number."""
    numbers = sum(looks_numeric(cell) or year_of(cell) is not None for cell in row)
    return numbers > 1 and any(year_of(cell) is not None for cell in row)


def from_text(text: str) -> Grid:
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    if declared:
        text = text[declared.end() - 1 :]
    separator = declared[1] if declared else _separator(text[:200_000])
    return grid_of(_split(text, separator), separator)


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    # A quote in a comment must not swallow the lines after it; a trailing comment is dropped.
    lines = [
        line.replace('"', "")
        if line.lstrip().startswith("#")
        else re.sub(r"(?<=\d)[ \t]+#(?![A-Z/0]+[!?]|N/A)[^\"]*$", "", line)
        for line in text.split("\n")
    ]
    if separator == " ":
        lines = [re.sub(r"^#\s+", "#", line.replace("\t", " ").strip(" ")) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows: list[tuple[int, list[str]]] = []
    try:
        for row in reader:
            if any(cell.count("\n") > 3 for cell in row):
                raise csv.Error
            rows.append((reader.line_num, row))
    except csv.Error:
        row_number = rows[-1][0] + 1 if rows else 1
        raise InputError(
            f"row {row_number}: a quotation mark is never closed. Remove it."
        ) from None
    return rows


def _separator(sample: str) -> str:
    """The separator that gives the most rows of data; of equals, the one least often accidental."""

    def score(separator: str) -> int:
        try:
            rows = [[_cell(cell) for cell in row] for _, row in _split(sample, separator)[:500]]
        except InputError:
            return 0
        if separator == "\t" and _aligned_by_hand(rows):
            return 0
        return sum(is_data(row) or (len(row) > 1 and year_of(row[0]) is not None) for row in rows)

    scores = Counter({separator: score(separator) for separator in "\t;|, "})
    best = max(scores.values())
    if best == 0:
        return ","
    # "1990 15,9" splits on its comma too, but leaves "1990 15", which is no year.
    return next(separator for separator in scores if scores[separator] >= 0.9 * best)


def _aligned_by_hand(rows: list[list[Cell]]) -> bool:
    """Whether tabs and spaces are mixed as padding, so that a tab does not mark a column."""
    data = [row for row in rows if row and looks_numeric(str(row[0]).split(" ")[0])]
    if any(
        len(parts := str(cell).split()) > 1
        and all(map(looks_numeric, parts))
        and not looks_numeric(cell)
        for row in data
        for cell in row
    ):
        return True
    if not data:
        return False
    headers = rows[: rows.index(data[0])]
    filled = max(sum(cell != "" for cell in row) for row in data)
    header = next((row for row in reversed(headers) if any(row)), None)
    short_header = header is not None and len(header) < filled <= len(
        " ".join(map(str, header)).split()
    )
    padded = len({len(row) for row in data}) > 1 and all(
        row[-1] != "" and sum(cell != "" for cell in row) == filled for row in data
    )
    return short_header or padded
