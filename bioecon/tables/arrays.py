"""Vectors and matrices, from tables whose rows are labelled by members of a set.

A column is headed like each set, and `column` holds the values. Or the first column has the rows'
members and, for a matrix, the other headings are the columns' members.
"""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np

from bioecon.errors import InputError, listing, located, quote
from bioecon.tables.book import Book, Source, open_book
from bioecon.tables.layout import Layout
from bioecon.tables.numbers import text_of
from bioecon.tables.table import Table
from bioecon.tables.text import log

_FIGURE = re.compile(r"\W*\d")


def read_array(
    source: Source, layout: Layout, name: str, column: str | None, sets: Mapping[str, Sequence[str]]
) -> np.ndarray:
    book = open_book(source)
    with located(book.name):
        table = _plain_table(book, layout)
        labels = [table.find(index) for index in sets]
        said = name
        if len(sets) == 2 and not all(labels):
            if column:
                raise InputError(f"`column` needs columns headed {listing(sets)}. Add them.")
            cells = [
                ((row, heading), value)
                for heading in table.columns[1:]
                for row, value in zip(table.labels(table.columns[0]), table.numbers(heading))
            ]
        else:
            keys = [label or table.columns[0] for label in labels]
            others = [heading for heading in table.columns if heading not in keys]
            if len(others) > 1:  # remarks beside the values
                others = [one for one in others if any(map(_FIGURE.match, table.labels(one)))]
            if not (wanted := column or (others[0] if len(others) == 1 else table.find(name))):
                raise InputError(
                    f"say which column holds {name}: add column = NAME, from "
                    f"{listing(table.columns[1:])}."
                )
            said = f"{name} from {quote(wanted)}"
            cells = [*zip(zip(*map(table.labels, keys)), table.numbers(wanted))]
        found = _by_members(cells, sets)
    log.info("Read %s: %s, for %s.", book.name, "; ".join([said, *table.remarks]), listing(sets))
    return found


def _plain_table(book: Book, layout: Layout) -> Table:
    """Titles and notes above the headings are narrower than the table, and are passed over."""
    grid = book.grid(layout.sheet, "array")
    filled = [(k, row) for k, row in grid.rows if not str(row[0]).startswith("#")]
    used = [
        j
        for j in range(max([0, *(len(row) for _, row in filled)]))
        if any(row[j : j + 1] not in ([], [""]) for _, row in filled)
    ]
    rows = [(k, [row[j] if j < len(row) else "" for j in used]) for k, row in filled]
    rows = [*itertools.dropwhile(lambda row: "" in row[1][1:], rows)]
    if len(rows) < 2 or len(used) < 2:
        raise InputError("give a row of headings, and then a row for each member with its label.")
    headings = [text_of(cell) for cell in rows[0][1]]
    for heading in (heading for heading in headings[1:] if headings[1:].count(heading) > 1):
        raise InputError(f"two columns are headed {quote(heading)}. Keep one.")
    first = headings[0] if headings[0] not in ["", *headings[1:]] else "(labels)"
    return Table(book.name, [first, *headings[1:]], rows[1:], "", layout, grid.separator)


def _by_members(
    cells: Sequence[tuple[tuple[str, ...], float]], sets: Mapping[str, Sequence[str]]
) -> np.ndarray:
    places = [{member.casefold(): k for k, member in enumerate(one)} for one in sets.values()]
    found = np.full([len(one) for one in places], np.nan)
    seen = set()
    for labels, value in cells:
        for (name, members), known, label in zip(sets.items(), places, labels):
            if label.casefold() not in known:
                raise InputError(
                    f"{quote(label)} is not in the set {name} ({listing(members, 6)}). Correct the "
                    "label, or the set."
                )
        at = tuple(known[label.casefold()] for known, label in zip(places, labels))
        if at in seen:
            raise InputError(f"{listing(labels)} is given twice. Keep one.")
        seen.add(at)
        found[at] = value
    for at in np.argwhere(~np.isfinite(found))[:1]:
        members = [one[k] for one, k in zip(sets.values(), at)]
        raise InputError(f"there is no value for {listing(members)}. Add one.")
    return found
