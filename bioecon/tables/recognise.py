"""Recognising the table in a grid of cells: its header, its years and its rows of data."""

import re
from dataclasses import replace

import numpy as np

from bioecon.errors import InputError, listing, quote, unknown
from bioecon.tables.grid import Grid, is_comment, is_data
from bioecon.tables.headers import (
    counts_rows,
    header_row,
    is_short,
    names_a_year,
    names_ages,
    stacked,
)
from bioecon.tables.layout import Layout, Unmatched
from bioecon.tables.names import YEAR_WORDS, is_total, key, words
from bioecon.tables.numbers import (
    Cell,
    is_calendar_year,
    is_missing,
    looks_numeric,
    text_of,
    to_number,
    year_of,
)
from bioecon.tables.table import Rows, Table


def recognise(name: str, grid: Grid, layout: Layout) -> Table:
    """A table whose years run along a row has no `year` column until it is turned."""
    at = _row_of_years(grid.rows, layout)
    table = _upright(name, grid, layout) if at is None else _across(name, grid, layout, at)
    return replace(table, strays=_strays(table, grid))


def _strays(table: Table, grid: Grid) -> Rows:
    """The rows with numbers that are neither in the table nor comments."""
    taken = {table.heading_row, *(line for line, _ in table.rows)}
    found = [
        (line, row)
        for line, row in grid.rows
        if line not in taken and not is_comment(row) and any(map(looks_numeric, row))
    ]
    for line, row in found:
        if line < table.heading_row:
            table.reasons[line] = "as above the headings"
        elif any(map(is_total, row)):
            table.reasons[line] = "as totals"
        table.reasons.setdefault(line, "for want of a year")
    return _padded(found, len(table.columns))


def _across(name: str, grid: Grid, layout: Layout, at: int) -> Table:
    """The years are in the row at the position `at`."""
    line, header = grid.rows[at]
    first = next(k for k, cell in enumerate(header) if is_calendar_year(cell))
    body = [
        (n, row)
        for n, row in grid.rows[at + 1 :]
        if not is_comment(row) and any(map(looks_numeric, row[first:]))
    ]
    names = [text_of(cell) or f"column{k + 1}" for k, cell in enumerate(header)]
    _check_widths(body, len(names), grid.separator)
    rows = _padded(body, len(names))
    return Table(name, names, rows, "", layout, grid.separator, heading_row=line)


def _row_of_years(rows: Rows, layout: Layout) -> int | None:
    """The header of a table whose years run along it, if this is one.

    Four years in a run are proof. Fewer, or years with gaps, might be a row of data: they must
    follow labels, be the first numbers in the file, and have no year below them.
    """
    is_first = True
    for k, (_, row) in enumerate(rows[:30]):
        places = [j for j, cell in enumerate(row) if is_calendar_year(cell)]
        only_years = len({row[j] for j in places}) == sum(map(_is_number_or_year, row)) > 1
        steps = np.diff([year_of(row[j]) or 0 for j in places])
        if only_years and not is_comment(row) and ((steps >= 0).all() or (steps <= 0).all()):
            if len(places) > 3 and abs(steps).max() <= 1:
                return k
            below = [line[places[0]] for _, line in rows[k + 1 :] if len(line) > places[0]]
            dated = sum(map(is_calendar_year, below)) == len(below)
            headings = [
                line for _, line in rows[k + 1 : k + 3] if not any(map(looks_numeric, line))
            ]
            headed = any(names_a_year(line, layout) for line in headings)
            close = abs(steps).max() <= (10 if len(places) > 2 else 1)
            if is_first and places[0] and close and not (dated or headed):
                return k
        is_first = is_first and not (is_data(row) or names_a_year(row, layout))
    return None


def _is_number_or_year(cell: Cell) -> bool:
    return looks_numeric(cell) or year_of(cell) is not None


def _upright(name: str, grid: Grid, layout: Layout) -> Table:
    rows = grid.rows
    remarks = list[str]()
    data = [k for k, (_, row) in enumerate(rows) if not is_comment(row) and _starts_data(row)]
    if not data:
        raise InputError("found no rows with a year and a number. Give a column of each.")
    has_ages = len(data) > 1 and names_ages(rows[data[0]][1], rows[data[1]][1])
    at = data[0] if has_ages else header_row(rows, data, layout)
    data = [k for k in data if k > at]
    body = [(n, row) for n, row in rows[at + 1 if at >= 0 else data[0] :] if not is_comment(row)]
    numbers = [rows[k][1] for k in data]
    header = [text_of(cell).lstrip("#% ") for cell in rows[at][1]] if at >= 0 else []
    names, aliases = stacked(header, rows[max(at - 2, 0) : at], rows[at + 1 : data[0]], numbers[0])
    if header and grid.separator == " " and {*map(len, numbers)} == {len(header) + 1}:
        years_first = is_calendar_year(numbers[0][0]) and not names_a_year(rows[at][1], layout)
        if counts_rows(body) or years_first:  # R's row names have no heading
            names = ["year" * years_first, *names]
            aliases = [[], *aliases]
    if header and is_short(len(names), numbers, grid.separator):
        remarks.append(f"the header names only {len(names)} of the {len(numbers[0])} columns")
        names += [""] * (len(numbers[0]) - len(names))
    names = names or [""] * max(map(len, numbers))
    columns = [text or f"column{k + 1}" for k, text in enumerate(names)]
    if header and names[0] in ("", "Unnamed: 0") and counts_rows(body):
        columns[0] = "row"
    if has_ages:  # they may be named by position too, as in a file with no headings
        aliases = [[f"column{k + 1}"] for k in range(len(columns))]
    others = {column: texts for column, texts in zip(columns, aliases) if texts}
    table = Table(name, columns, _padded(body, len(columns)), "", layout, grid.separator, others)
    year = _year_column(table)
    kept = _data_rows(_in_use(table, year), columns.index(year), header)
    raw = dict(body)
    _check_widths([(number, raw[number]) for number, _ in kept], len(columns), grid.separator)
    if not kept:
        raise InputError(f"column {quote(year)} holds no years. Name another with `year_column`.")
    heading_row = rows[at][0] if at >= 0 else -1
    return replace(table, rows=kept, year=year, remarks=remarks, heading_row=heading_row)


def _padded(rows: Rows, width: int) -> Rows:
    return [(number, [*row, *[""] * (width - len(row))]) for number, row in rows]


def _in_use(table: Table, year: str) -> Rows:
    """Stock Synthesis switches a row off by a negative year or fleet, and ends a block so."""
    fleet = next((c for c in table.columns if key(c) in ("fleet", "index", "flt")), None)
    if not (fleet and {"seas", "season", "month"} & {*map(key, table.columns)}):
        return table.rows
    codes = zip(table.labels(year), table.labels(fleet))
    off = [any(re.fullmatch(r"-\d+", code) for code in pair) for pair in codes]
    return table.without(off, "for a negative year or fleet").rows


def _starts_data(row: list[Cell]) -> bool:
    blank_values = len(row) > 1 and year_of(row[0]) is not None and all(map(is_missing, row[1:]))
    return is_data(row) or blank_values


def _year_column(table: Table) -> str:
    if (named := table.layout.year_column) is not None:
        if not table.find(named):
            raise Unmatched(unknown("column", named, table.columns), "year_column", named)
        return table.column(named)

    def holds_years(position: int, least: int) -> bool:
        years = [year_of(row[position]) for _, row in table.rows]
        return sum(y is not None and least <= y <= 2500 for y in years) > len(years) / 2

    columns = list(enumerate(table.columns))
    for candidates in (
        [name for _, name in columns if key(name) in ("year", "years", "yr")],
        [name for k, name in columns if key(name) in YEAR_WORDS and holds_years(k, 0)],
        [name for k, name in columns if words(name) & YEAR_WORDS and holds_years(k, 1000)],
        [name for k, name in columns if key(name) == "t" and holds_years(k, 0)],
        [name for k, name in columns[:1] if holds_years(k, 1000)],
        [name for k, name in columns if holds_years(k, 1000)],
    ):
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            break
    raise InputError(
        f"cannot tell which column holds the years: {listing(candidates or table.columns)}. "
        "Name it with `year_column`."
    )


def _data_rows(rows: Rows, year: int, header: list[str]) -> Rows:
    """Drop totals, units, repeated headers and footnotes. Any other row must be data."""
    dated = [k for k, (_, row) in enumerate(rows) if year_of(row[year]) is not None]
    kept: Rows = []
    for k, (number, row) in enumerate(rows):
        if year_of(row[year]) is None:
            others = [cell for j, cell in enumerate(row) if j != year and looks_numeric(cell)]
            total = any(map(is_total, row))
            below = not dated or k > dated[-1]
            label = str(next(cell for cell in row if cell != ""))
            footnote = below and re.match(r"[^\W\d]{3}|[*(]", label) is not None
            if total or footnote or not others or row[: len(header)] == header:
                continue
            if below and row[year] == "" and _is_sum(row, [r for _, r in kept]):
                continue
        kept.append((number, row))
    return kept


def _is_sum(row: list[Cell], above: list[list[Cell]]) -> bool:
    """Whether an unlabelled last row adds up a column."""
    for decimal in ".,":
        for position, cell in enumerate(row):
            column = [
                to_number(line[position], decimal) or 0.0 for line in above if position < len(line)
            ]
            total = to_number(cell, decimal)
            if total and np.isclose(total, np.nansum(column), rtol=1e-4):
                return True
    return False


def _check_widths(rows: Rows, width: int, separator: str | None) -> None:
    for number, row in rows:
        spilled = separator is not None and any(map(looks_numeric, row[width:]))
        if spilled or (separator == " " and 1 < len(row) < width):
            raise InputError(
                f"row {number} has {len(row)} cells where {width} columns are named. Name every "
                "column, put quotes round any cell that holds the separator, and NA for a missing "
                "value."
            )
