"""Recognising the table in a grid of cells: which way it runs, its years and its rows of data.

An upright table has a column of years, and `headers` names its columns. In any other table the
years run along a row, which is its header.
"""

import re
from dataclasses import replace

import numpy as np

from bioecon.errors import InputError, listing, quote, unknown
from bioecon.tables.grid import Grid, Rows, is_comment, is_data, padded, without_comments
from bioecon.tables.headers import names_a_year, numbered_where_blank, split_header
from bioecon.tables.layout import Layout, Unmatched
from bioecon.tables.names import YEAR_WORDS, is_total, key, words
from bioecon.tables.numbers import (
    FIRST_YEAR,
    LAST_YEAR,
    Cell,
    is_calendar_year,
    is_number_or_year,
    looks_numeric,
    text_of,
    to_number,
    year_of,
)
from bioecon.tables.table import Table

_TOP_ROWS = 30  # in which a header of years is looked for
_PROVING_RUN = 4  # so many years with no gap, and no other number, cannot be a row of data
_LONGEST_GAP = 10  # between the years of a header that has three or more
_SUM_TOLERANCE = 1e-4  # relative: an unlabelled last row this near a column's sum is its total


def recognise(name: str, grid: Grid, layout: Layout) -> Table:
    """Return the table in `grid`. If its years run along a row, it has no `year` until turned."""
    position = _find_row_of_years(grid.rows, layout)
    if position is None:
        table = _upright_table(name, grid, layout)
    else:
        table = _table_under_years(name, grid, layout, position)
    return replace(table, strays=_strays(table, grid))


def _strays(table: Table, grid: Grid) -> Rows:
    """Return the rows with numbers that are neither in the table nor comments, and note why."""
    in_table = {table.heading_row, *(line for line, _ in table.rows)}
    strays = [
        (line, row)
        for line, row in grid.rows
        if line not in in_table and not is_comment(row) and any(map(looks_numeric, row))
    ]
    for line, row in strays:
        if line < table.heading_row:
            table.reasons[line] = "as above the headings"
        elif any(map(is_total, row)):
            table.reasons[line] = "as totals"
        else:
            table.reasons.setdefault(line, "as they have no year")
    return padded(strays, len(table.columns))


def _find_row_of_years(rows: Rows, layout: Layout) -> int | None:
    """Return the position of a header made of years, or None if the table is upright."""
    is_first = True  # no row so far is data, or the header of an upright table
    for position, (_, row) in enumerate(rows[:_TOP_ROWS]):
        if _is_header_of_years(rows, position, is_first, layout):
            return position
        if is_data(row) or names_a_year(row, layout):
            is_first = False
    return None


def _is_header_of_years(rows: Rows, position: int, is_first: bool, layout: Layout) -> bool:
    """Return whether the row at `position` heads a table whose years run along it.

    Its numbers must all be distinct years, in rising or falling order. Four in a run are proof.
    Fewer, or years with gaps, might be a row of data. They must then lie close together, follow
    labels, be the first data in the file, and head no column of years or upright header.
    """
    _, row = rows[position]
    places = [k for k, cell in enumerate(row) if is_calendar_year(cell)]
    distinct_years = len({row[k] for k in places})
    if distinct_years < 2 or distinct_years != sum(map(is_number_or_year, row)) or is_comment(row):
        return False
    steps = np.diff([year_of(row[k]) or 0 for k in places])
    if not ((steps >= 0).all() or (steps <= 0).all()):
        return False
    largest_step = abs(steps).max()
    if len(places) >= _PROVING_RUN and largest_step <= 1:
        return True

    allowed_step = _LONGEST_GAP if len(places) > 2 else 1
    first_place = places[0]
    if largest_step > allowed_step or first_place == 0 or not is_first:
        return False
    below = [cells for _, cells in rows[position + 1 :]]
    under_first_year = [cells[first_place] for cells in below if len(cells) > first_place]
    if all(map(is_calendar_year, under_first_year)):
        return False
    headings = [cells for cells in below[:2] if not any(map(looks_numeric, cells))]
    return not any(names_a_year(cells, layout) for cells in headings)


def _table_under_years(name: str, grid: Grid, layout: Layout, position: int) -> Table:
    """Return the table of the rows that have numbers under the header of years at `position`."""
    heading_row, header = grid.rows[position]
    first_year = next(k for k, cell in enumerate(header) if is_calendar_year(cell))
    below = without_comments(grid.rows[position + 1 :])
    body = [(line, row) for line, row in below if any(map(looks_numeric, row[first_year:]))]
    columns = numbered_where_blank([text_of(cell) for cell in header])
    _check_widths(body, len(columns), grid.separator)
    rows = padded(body, len(columns))
    return Table(name, columns, rows, "", layout, grid.separator, heading_row=heading_row)


def _upright_table(name: str, grid: Grid, layout: Layout) -> Table:
    """Return the table of a grid that has a column of years, with only its rows of data."""
    header, body = split_header(grid, layout)
    width = len(header.columns)
    table = Table(
        name, header.columns, padded(body, width), "", layout, grid.separator, header.aliases
    )
    year = _year_column(table)
    kept = _data_rows(_rows_switched_on(table, year), header.columns.index(year), header.texts)
    unpadded = dict(body)
    _check_widths([(line, unpadded[line]) for line, _ in kept], width, grid.separator)
    if not kept:
        raise InputError(f"column {quote(year)} holds no years. Name another with `year_column`.")
    return replace(table, rows=kept, year=year, remarks=header.remarks, heading_row=header.row)


def _year_column(table: Table) -> str:
    """Return the column that the user named for the years, or else the one that looks most so.

    The signs are tried from the surest down, and the first that fits any column must fit only one.
    Under a heading that plainly means time, the years may be counted from 0.
    """
    named = table.layout.year_column
    if named is not None:
        if not table.find(named):
            raise Unmatched(unknown("column", named, table.columns), "year_column", named)
        return table.column(named)

    def holds_years(position: int, earliest: int = FIRST_YEAR) -> bool:
        years = [year_of(row[position]) for _, row in table.rows]
        in_range = [year for year in years if year is not None and earliest <= year <= LAST_YEAR]
        return len(in_range) > len(years) / 2

    columns = list(enumerate(table.columns))
    by_sign = [
        [name for _, name in columns if key(name) in ("year", "years", "yr")],
        [name for k, name in columns if key(name) in YEAR_WORDS and holds_years(k, earliest=0)],
        [name for k, name in columns if words(name) & YEAR_WORDS and holds_years(k)],
        [name for k, name in columns if key(name) == "t" and holds_years(k, earliest=0)],
        [name for k, name in columns[:1] if holds_years(k)],
        [name for k, name in columns if holds_years(k)],
    ]
    candidates = next((names for names in by_sign if names), [])
    if len(candidates) != 1:
        raise InputError(
            f"cannot tell which column holds the years: {listing(candidates or table.columns)}. "
            "Name it with `year_column`."
        )
    return candidates[0]


def _rows_switched_on(table: Table, year: str) -> Rows:
    """Return the rows, without any that are switched off in a table laid out for Stock Synthesis.

    That program switches a row off by a negative year or fleet, and ends a block in the same way.
    """
    fleets = [column for column in table.columns if key(column) in ("fleet", "index", "flt")]
    has_seasons = any(key(column) in ("seas", "season", "month") for column in table.columns)
    if not (fleets and has_seasons):
        return table.rows
    codes = zip(table.labels(year), table.labels(fleets[0]))
    is_off = [any(re.fullmatch(r"-\d+", code) for code in pair) for pair in codes]
    return table.without(is_off, "for a negative year or fleet").rows


def _data_rows(rows: Rows, year_position: int, header: list[str]) -> Rows:
    """Return the rows without totals, units, repeated headers and footnotes.

    None of those has a year. Any other row without one is kept, so that reading its year raises
    an error. But if the `header` is empty, every row counts as repeating it.
    """
    dated = [k for k, (_, row) in enumerate(rows) if year_of(row[year_position]) is not None]
    last_dated = dated[-1] if dated else -1
    kept: Rows = []
    for position, (line, row) in enumerate(rows):
        if year_of(row[year_position]) is None:
            has_numbers = any(looks_numeric(row[k]) for k in range(len(row)) if k != year_position)
            repeats_header = row[: len(header)] == header
            if not has_numbers or repeats_header or any(map(is_total, row)):
                continue
            is_at_foot = position > last_dated
            if is_at_foot and _is_footnote(row):
                continue
            if is_at_foot and row[year_position] == "" and _adds_up_a_column(row, kept):
                continue
        kept.append((line, row))
    return kept


def _is_footnote(row: list[Cell]) -> bool:
    """Return whether the row begins with three letters, an asterisk or a bracket."""
    first = str(next(cell for cell in row if cell != ""))
    return re.match(r"[^\W\d]{3}|[*(]", first) is not None


def _adds_up_a_column(row: list[Cell], above: Rows) -> bool:
    """Return whether a cell of `row` is the sum of those `above` it, with either decimal mark."""
    for decimal in ".,":
        for position, cell in enumerate(row):
            column = [cells[position] for _, cells in above if position < len(cells)]
            values = [to_number(part, decimal) or 0.0 for part in column]
            total = to_number(cell, decimal)
            if total and np.isclose(total, np.nansum(values), rtol=_SUM_TOLERANCE):
                return True
    return False


def _check_widths(rows: Rows, width: int, separator: str | None) -> None:
    """Raise an input error for a row of a text file whose cells may be in the wrong columns.

    It has numbers beyond the last column, or too few cells where spaces cannot show which is blank.
    """
    for line, row in rows:
        is_too_long = separator is not None and any(map(looks_numeric, row[width:]))
        is_too_short = separator == " " and 1 < len(row) < width
        if is_too_long or is_too_short:
            raise InputError(
                f"row {line} has {len(row)} cells where {width} columns are named. Name every "
                "column, put quotes round any cell that holds the separator, and NA for a missing "
                "value."
            )
