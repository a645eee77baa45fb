"""Finding the header of a table that has a column of years, and naming its columns."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bioecon.tables.grid import is_comment, is_data
from bioecon.tables.layout import Layout
from bioecon.tables.names import YEAR_WORDS, is_age, is_total, is_unit, key
from bioecon.tables.numbers import Cell, is_calendar_year, looks_numeric, text_of, year_of
from bioecon.tables.table import Rows


def names_ages(row: list[Cell], below: list[Cell]) -> bool:
    """Whether a row is like `year, 1, 2, 3+`, and has a year under its start."""
    texts = [text_of(cell) for cell in row if cell != "" and not is_total(cell)]
    headings = texts if texts and is_age(texts[0]) else texts[1:]
    if len(headings) < 2 or is_calendar_year(row[0]) or not is_calendar_year(below[0]):
        return False
    if not all(map(is_age, headings)):
        return False
    ages = [int(re.sub(r"\D", "", heading)) for heading in headings if re.search(r"\d", heading)]
    return bool((np.diff(ages) == 1).all())


def header_row(rows: Rows, data: list[int], layout: Layout) -> int:
    """The last row above the data that names the years, or else the last full one. -1 for none."""
    above = rows[: data[len(data) // 2]]
    dated = set(data)
    named = [k for k, (_, row) in enumerate(above) if names_a_year(row, layout) and k not in dated]
    named = [k for k in named if k < data[0]] or named[:1]
    least = max(2, _filled(rows[data[0]][1]) - 1)
    full = [k for k in range(data[0]) if _filled(rows[k][1]) >= least]
    found = named or [k for k in full if not _is_units(rows[k][1])] or full or [-1]
    return ([k for k in found if not is_comment(rows[k][1])] or found)[-1]


def _is_units(row: Sequence[Cell]) -> bool:
    texts = [text_of(cell) for cell in row if cell != "" and key(text_of(cell)) not in YEAR_WORDS]
    return bool(texts) and (key(texts[0]) in ("unit", "units") or all(map(is_unit, texts)))


def stacked(
    header: list[str], above: Rows, below: Rows, first: list[Cell]
) -> tuple[list[str], list[list[str]]]:
    """Each column's name and its other names. Where one row does not name all, the rows are joined.

    A heading that spans several columns stands over the first of them.
    """
    width = len(header)
    valued = [k for k, cell in enumerate(first) if looks_numeric(cell)]
    names = [header[k] if k < width else "" for k in valued if not is_calendar_year(first[k])]
    clear = all(names) and len({*names}) == len(names) and not _is_units(names)

    def texts(rows: Rows) -> list[list[str]]:
        """Of the rows that name columns, and not the table."""
        found = [
            [*map(text_of, row), *[""] * width][:width] for _, row in rows if not is_comment(row)
        ]
        return [row for row in found if any(row[1:]) and not any(map(looks_numeric, row))]

    levels = [*texts(above), header, *texts(below)]
    if clear or len(levels) == 1:
        return header, [[] for _ in header]
    levels = [row for row in levels if not _is_units(row)] or levels
    for upper, lower in pairwise(levels):
        for k in range(1, width):
            spans = lower[k] and lower[k - 1] and key(upper[k - 1]) not in YEAR_WORDS
            upper[k] = upper[k] or (upper[k - 1] if spans else "")
    parts = [list(dict.fromkeys(filter(None, column))) for column in zip(*levels)]
    joined = [own if key(own) in YEAR_WORDS else " ".join(p) for own, p in zip(header, parts)]
    return joined, [[*p, own] if own else p for own, p in zip(header, parts)]


def is_short(named: int, data: list[list[Cell]], separator: str | None) -> bool:
    """Whether every row has more numbers than the header has names, and none was split."""
    if (
        len({*map(len, data)}) > 1
        or len(data[0]) <= named
        or not all(looks_numeric(c) for row in data for c in row)
    ):
        return False
    if separator == "," and not any("." in str(cell) for row in data for cell in row):
        return False  # 1,5 may have a decimal comma
    pairs = zip(*(pairwise(map(str, row[1:])) for row in data))
    split = any(
        all(re.fullmatch(r"\d{1,3} \d{3}([.,]\d+)?", " ".join(p)) for p in c) for c in pairs
    )
    return not (split and separator in (" ", ","))


def _filled(row: list[Cell]) -> int:
    return sum(cell != "" for cell in row)


def names_a_year(row: list[Cell], layout: Layout) -> bool:
    names = [cell for cell in row if isinstance(cell, str)]
    wanted = layout.year_column and key(layout.year_column) in map(key, names)
    return _filled(row) > 1 and (bool(wanted) or any(key(name) in YEAR_WORDS for name in names))


def counts_rows(body: Rows) -> bool:
    counts = [year_of(row[0]) for _, row in body[:20] if is_data(row)]
    return all(count is not None and count < 1000 for count in counts) and any(
        (year_of(cell) or 0) >= 1000 for _, row in body[:3] for cell in row[1:2]
    )
