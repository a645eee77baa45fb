"""Splitting a text file into cells, at the separator that suits it best."""

import csv
import re
from collections import Counter

from bioecon.errors import InputError
from bioecon.tables.grid import Grid, grid_of, is_data, to_cell
from bioecon.tables.numbers import Cell, looks_numeric, year_of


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
            rows = [[to_cell(cell) for cell in row] for _, row in _split(sample, separator)[:500]]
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
