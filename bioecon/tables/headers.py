"""Finding the header of a table that has a column of years, and naming the columns from it.

A header may lie under titles, be stacked over several rows, name too few columns, or be absent.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bioecon.errors import InputError
from bioecon.tables.grid import Grid, Rows, count_filled, is_comment, is_data, without_comments
from bioecon.tables.layout import Layout
from bioecon.tables.names import YEAR_WORDS, is_age, is_total, is_unit, key
from bioecon.tables.numbers import (
    Cell,
    is_calendar_year,
    is_four_digit_year,
    is_missing,
    looks_numeric,
    text_of,
    year_of,
)

_MOST_ROWS_ABOVE = 2  # that may belong to a stacked header, above its main row
_SAMPLE_ROWS = 20  # that show whether the first column only counts the rows


class Header(NamedTuple):
    """The header of a table, and the names that it gives to the columns."""

    row: int  # its number in the file, or -1 if there is none
    texts: list[str]  # of its main row, by which a repeat of it further down is known
    columns: list[str]
    aliases: dict[str, list[str]]  # the other names of each column that has some
    remarks: list[str]


def split_header(grid: Grid, layout: Layout) -> tuple[Header, Rows]:
    """Return the header, and the rows below it that are not comments.

    With no header, those rows begin at the first row of data, and the columns are numbered.
    """
    rows = grid.rows
    data_positions = [k for k, (_, row) in enumerate(rows) if _may_be_data(row)]
    if not data_positions:
        raise InputError("found no rows with a year and a number. Give a column of each.")
    data = [rows[k][1] for k in data_positions]

    # A header of ages is made of numbers, so it looks like the first row of data.
    has_ages = len(data) > 1 and _names_ages(data[0], data[1])
    position = data_positions[0] if has_ages else _header_position(rows, data_positions, layout)
    if position is None:
        columns = numbered_where_blank([""] * max(map(len, data)))
        return Header(-1, [], columns, {}, []), without_comments(rows[data_positions[0] :])

    body = without_comments(rows[position + 1 :])
    data_positions = [k for k in data_positions if k > position]
    header = _header_at(grid, position, data_positions, body, layout)
    if has_ages:  # they may be named by position too, as in a file with no header
        aliases = {column: [f"column{k}"] for k, column in enumerate(header.columns, 1)}
        header = header._replace(aliases=aliases)
    return header, body


def numbered_where_blank(names: Sequence[str]) -> list[str]:
    """Return the names, with one like column3 in place of each blank."""
    return [name or f"column{k}" for k, name in enumerate(names, 1)]


def names_a_year(row: list[Cell], layout: Layout) -> bool:
    """Return whether the row has several headings, of which one is for a column of years."""
    keys = {key(cell) for cell in row if isinstance(cell, str)}
    has_year_heading = bool(keys & YEAR_WORDS)
    if layout.year_column and key(layout.year_column) in keys:
        has_year_heading = True
    return has_year_heading and count_filled(row) > 1


def _may_be_data(row: list[Cell]) -> bool:
    """Return whether the row is no comment, and has a year with a number or with only blanks."""
    if is_comment(row):
        return False
    is_blank_year = len(row) > 1 and year_of(row[0]) is not None and all(map(is_missing, row[1:]))
    return is_data(row) or is_blank_year


def _names_ages(row: list[Cell], below: list[Cell]) -> bool:
    """Return whether a row is like `year, 1, 2, 3+`, and the row `below` begins with a year."""
    headings = [text_of(cell) for cell in row if cell != "" and not is_total(cell)]
    if headings and not is_age(headings[0]):
        headings = headings[1:]  # the first is that of the years
    if len(headings) < 2 or is_calendar_year(row[0]) or not is_calendar_year(below[0]):
        return False
    if not all(map(is_age, headings)):
        return False
    ages = [int(re.sub(r"\D", "", heading)) for heading in headings if re.search(r"\d", heading)]
    return bool((np.diff(ages) == 1).all())


def _header_position(rows: Rows, data_positions: list[int], layout: Layout) -> int | None:
    """Return the position in `rows` of the header's main row, or None if there is no header.

    It is the last row above the data that names the years. Failing that, it is the first such row
    within the first half of the data, since a title with numbers in it may pass for data. Failing
    that, it is the last full row above the data, and if possible not one of units. A comment is
    taken only if no other row is as good.
    """
    first_data = data_positions[0]
    middle_data = data_positions[len(data_positions) // 2]
    naming_years = [
        k
        for k in sorted(set(range(middle_data)) - set(data_positions))
        if names_a_year(rows[k][1], layout)
    ]
    candidates = [k for k in naming_years if k < first_data]
    if not candidates:
        candidates = naming_years[:1]
    if not candidates:
        # A full row may lack one heading, as over R's row names.
        fewest_cells = max(2, count_filled(rows[first_data][1]) - 1)
        full = [k for k in range(first_data) if count_filled(rows[k][1]) >= fewest_cells]
        candidates = [k for k in full if not _is_row_of_units(rows[k][1])] or full
    if not candidates:
        return None
    uncommented = [k for k in candidates if not is_comment(rows[k][1])]
    return uncommented[-1] if uncommented else candidates[-1]


def _is_row_of_units(row: Sequence[Cell]) -> bool:
    """Return whether the row, apart from a heading for years, is headed "unit" or is all units."""
    texts = [text_of(cell) for cell in row if cell != "" and key(text_of(cell)) not in YEAR_WORDS]
    if not texts:
        return False
    return key(texts[0]) in ("unit", "units") or all(map(is_unit, texts))


def _header_at(
    grid: Grid, position: int, data_positions: list[int], body: Rows, layout: Layout
) -> Header:
    """Return the header whose main row is at `position`, above the rows at `data_positions`."""
    line, main_row = grid.rows[position]
    data = [grid.rows[k][1] for k in data_positions]
    texts = [text_of(cell).lstrip("#% ") for cell in main_row]
    above = grid.rows[max(position - _MOST_ROWS_ABOVE, 0) : position]
    below = grid.rows[position + 1 : data_positions[0]]
    names, aliases = _stacked_names(texts, above, below, data[0])

    # R writes no heading over its row names, which may be years or may count the rows.
    if grid.separator == " " and all(len(row) == len(texts) + 1 for row in data):
        has_years_first = is_calendar_year(data[0][0]) and not names_a_year(main_row, layout)
        if has_years_first or _counts_rows(body):
            names = ["year" if has_years_first else "", *names]
            aliases = [[], *aliases]

    remarks = []
    if _names_too_few(len(names), data, grid.separator):
        remarks.append(f"the header names only {len(names)} of the {len(data[0])} columns")
        names += [""] * (len(data[0]) - len(names))  # pads `texts` too, if `names` is that list

    columns = numbered_where_blank(names)
    if names[0] in ("", "Unnamed: 0") and _counts_rows(body):  # the second is from pandas
        columns[0] = "row"
    aliases_by_column = {column: others for column, others in zip(columns, aliases) if others}
    return Header(line, texts, columns, aliases_by_column, remarks)


def _stacked_names(
    main: list[str], above: Rows, below: Rows, first_data: list[Cell]
) -> tuple[list[str], list[list[str]]]:
    """Return each column's name, and its aliases.

    If the header's `main` row tells the columns of values apart, the names are that very list.
    Otherwise each name joins the headings in the rows `above`, `main` and the rows `below`, and
    those headings are its aliases. Headings that span columns are written out in `main` too.
    """
    width = len(main)
    levels = [*_heading_rows(above, width), main, *_heading_rows(below, width)]
    if len(levels) == 1 or _tells_values_apart(main, first_data):
        return main, [[] for _ in main]
    levels = [level for level in levels if not _is_row_of_units(level)] or levels
    for upper, lower in pairwise(levels):
        _write_out_spans(upper, lower)

    names = []
    aliases = []
    for heading, stack in zip(main, zip(*levels)):
        parts = list(dict.fromkeys(part for part in stack if part))
        names.append(heading if key(heading) in YEAR_WORDS else " ".join(parts))
        aliases.append([*parts, heading] if heading else parts)
    return names, aliases


def _heading_rows(rows: Rows, width: int) -> list[list[str]]:
    """Return the rows that name columns, as text cut or padded to `width`.

    They have no numbers, and have some text beyond the first cell, which a title does not.
    """
    levels = []
    for _, row in without_comments(rows):
        texts = [text_of(cell) for cell in row[:width]]
        texts += [""] * (width - len(texts))
        if any(texts[1:]) and not any(map(looks_numeric, texts)):
            levels.append(texts)
    return levels


def _tells_values_apart(headings: list[str], first_data: list[Cell]) -> bool:
    """Return whether each value in a row of data has its own heading, and these are not units."""
    names = [
        headings[k] if k < len(headings) else ""
        for k, cell in enumerate(first_data)
        if looks_numeric(cell) and not is_calendar_year(cell)
    ]
    return all(names) and len(set(names)) == len(names) and not _is_row_of_units(names)


def _write_out_spans(upper: list[str], lower: list[str]) -> None:
    """Copy each heading in `upper` into the blanks to its right that it spans.

    A heading that spans several columns stands over the first of them, and each of them has a
    heading in `lower`. The heading of the years spans no others.
    """
    for k in range(1, len(upper)):
        if not upper[k] and lower[k] and lower[k - 1] and key(upper[k - 1]) not in YEAR_WORDS:
            upper[k] = upper[k - 1]


def _names_too_few(name_count: int, data: list[list[Cell]], separator: str | None) -> bool:
    """Return whether every row has more numbers than the header has names, and none was split.

    A number is split if it holds the separator, as 1,5 or 1 200 may.
    """
    width = len(data[0])
    if width <= name_count or any(len(row) != width for row in data):
        return False
    cells = [cell for row in data for cell in row]
    if not all(map(looks_numeric, cells)):
        return False
    if separator == "," and not any("." in str(cell) for cell in cells):
        return False  # the commas may be decimal marks
    if separator in (" ", ","):
        return not any(_is_split_at_thousands(data, k) for k in range(1, width - 1))
    return True


def _is_split_at_thousands(data: list[list[Cell]], position: int) -> bool:
    """Return whether in every row the cell at `position` and the next are like 1 and 200."""
    joined = (f"{row[position]} {row[position + 1]}" for row in data)
    return all(re.fullmatch(r"\d{1,3} \d{3}([.,]\d+)?", text) for text in joined)


def _counts_rows(body: Rows) -> bool:
    """Return whether the first column has small whole numbers, and the second begins with years."""
    firsts = [row[0] for _, row in body[:_SAMPLE_ROWS] if is_data(row)]
    are_small = all(year_of(cell) is not None and not is_four_digit_year(cell) for cell in firsts)
    seconds = [row[1] for _, row in body[:3] if len(row) > 1]
    return are_small and any(map(is_four_digit_year, seconds))
