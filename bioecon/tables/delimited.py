"""Splitting a text file into cells, at the separator that gives the most rows of data."""

import csv
import re

from bioecon.errors import InputError
from bioecon.tables.grid import Grid, count_filled, grid_of, is_data, to_cell
from bioecon.tables.numbers import Cell, looks_numeric, year_of

_SEPARATORS = "\t;|, "  # in order of preference: the first is the least often there by accident
_NEARLY_BEST = 0.9  # a preferred separator is taken if it gives this share of the most rows
# The separator is chosen from the start of the file.
_SAMPLE_CHARACTERS = 200_000
_SAMPLE_ROWS = 500
_MOST_BREAKS_IN_CELL = 3  # more line breaks than this show a quotation mark that is never closed
# A comment after a number, unless it is a spreadsheet's error like #DIV/0! or #N/A.
_TRAILING_COMMENT = re.compile(r"(?<=\d)[ \t]+#(?![A-Z/0]+[!?]|N/A)[^\"]*$")


def from_text(text: str) -> Grid:
    """Return the grid of a text file. A first line like Excel's `sep=;` names the separator."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        separator = declared[1]
        text = text[declared.end() - 1 :]  # the line break stays, so rows keep their numbers
    else:
        separator = _best_separator(text[:_SAMPLE_CHARACTERS])
    return grid_of(_split(text, separator), separator)


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Return each row's number and cells. A space as the `separator` stands for tabs too."""
    lines = [_cleaned_line(line, separator) for line in text.split("\n")]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows: list[tuple[int, list[str]]] = []
    try:
        for row in reader:
            if any(cell.count("\n") > _MOST_BREAKS_IN_CELL for cell in row):
                raise csv.Error  # as the reader itself does, once such a cell is very long
            rows.append((reader.line_num, row))
    except csv.Error:
        row_number = rows[-1][0] + 1 if rows else 1
        raise InputError(
            f"row {row_number}: a quotation mark is never closed. Remove it."
        ) from None
    return rows


def _cleaned_line(line: str, separator: str) -> str:
    """Return a line as the CSV reader needs it, with any trailing comment dropped."""
    if line.lstrip().startswith("#"):
        line = line.replace('"', "")  # a quote in a comment must not swallow the lines after it
    else:
        line = _TRAILING_COMMENT.sub("", line)
    if separator == " ":
        line = line.replace("\t", " ").strip(" ")
        line = re.sub(r"^#\s+", "#", line)  # so that the # is not a cell of its own
    return line


def _best_separator(sample: str) -> str:
    """Return the first separator that gives nearly the most rows of data, or else a comma."""
    counts = {separator: _count_data_rows(sample, separator) for separator in _SEPARATORS}
    most = max(counts.values())
    if most == 0:
        return ","
    return next(separator for separator in _SEPARATORS if counts[separator] >= _NEARLY_BEST * most)


def _count_data_rows(sample: str, separator: str) -> int:
    """Count the rows that `separator` splits into a year and something more.

    "1990 15,9" splits at its comma too, but leaves "1990 15", which is no year.
    """
    try:
        texts = _split(sample, separator)[:_SAMPLE_ROWS]
    except InputError:
        return 0
    rows = [[to_cell(text) for text in row] for _, row in texts]
    if separator == "\t" and _is_aligned_by_hand(rows):
        return 0
    return sum(is_data(row) or (len(row) > 1 and year_of(row[0]) is not None) for row in rows)


def _is_aligned_by_hand(rows: list[list[Cell]]) -> bool:
    """Return whether tabs and spaces are mixed as padding, so that a tab does not mark a column.

    The `rows` have been split at tabs. The signs are a cell with several numbers, a header with
    too few cells but enough words, and full rows that differ only in their number of blanks.
    """
    data = [row for row in rows if row and looks_numeric(str(row[0]).split(" ")[0])]
    if not data:
        return False
    if any(_holds_several_numbers(cell) for row in data for cell in row):
        return True

    width = max(map(count_filled, data))
    above = rows[: rows.index(data[0])]
    header = next((row for row in reversed(above) if any(row)), None)
    if header is not None:
        header_words = " ".join(map(str, header)).split()
        if len(header) < width <= len(header_words):
            return True

    differ_in_length = len({len(row) for row in data}) > 1
    return differ_in_length and all(row[-1] != "" and count_filled(row) == width for row in data)


def _holds_several_numbers(cell: Cell) -> bool:
    """Return whether the cell is like "1990 15", and not one number like "1 990"."""
    parts = str(cell).split()
    return len(parts) > 1 and all(map(looks_numeric, parts)) and not looks_numeric(cell)
