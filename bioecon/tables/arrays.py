"""Reading vectors and matrices from tables whose rows are labelled by the members of sets.

In the long layout a column is headed like each set, and one more holds the values. Otherwise the
first column has the rows' members and, for a matrix, the other headings are the columns' members.
"""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np

from bioecon.errors import InputError, listing, located, quote
from bioecon.tables.book import Book, Source, open_book
from bioecon.tables.grid import Rows, padded
from bioecon.tables.layout import Layout
from bioecon.tables.numbers import text_of
from bioecon.tables.table import Table
from bioecon.tables.text import log

Entry = tuple[tuple[str, ...], float]  # a label from each set, and the value for those members
_BEGINS_WITH_DIGIT = re.compile(r"\W*\d")  # after any sign


def read_array(
    source: Source, layout: Layout, name: str, column: str | None, sets: Mapping[str, Sequence[str]]
) -> np.ndarray:
    """Return the array `name`, with an axis for each of `sets` in the order of its members.

    `sets` gives the members of each set by its name. `column` is that of the values, if the user
    has named it. Every combination of members must have exactly one value.
    """
    book = open_book(source)
    with located(book.name):
        table = _plain_table(book, layout)
        set_columns = [table.find(set_name) for set_name in sets]
        if len(sets) == 2 and not all(set_columns):
            if column:
                raise InputError(f"`column` needs columns headed {listing(sets)}. Add them.")
            description = name
            entries = _matrix_entries(table)
        else:
            label_columns = [heading or table.columns[0] for heading in set_columns]
            value_column = _value_column(table, label_columns, name, column)
            description = f"{name} from {quote(value_column)}"
            labels_by_row = zip(*map(table.labels, label_columns))
            entries = list(zip(labels_by_row, table.numbers(value_column)))
        array = _arranged_by_members(entries, sets)
    summary = "; ".join([description, *table.remarks])
    log.info("Read %s: %s, for %s.", book.name, summary, listing(sets))
    return array


def _plain_table(book: Book, layout: Layout) -> Table:
    """Return the table in `book`, which has one row of headings and no column of years.

    Comments and empty columns are passed over. So are titles and notes above the headings, which
    are known by being narrower than the table.
    """
    grid = book.grid(layout.sheet, "array")
    rows = [(line, row) for line, row in grid.rows if not str(row[0]).startswith("#")]
    rows = _without_empty_columns(rows)
    rows = list(itertools.dropwhile(lambda numbered: "" in numbered[1][1:], rows))
    if len(rows) < 2 or len(rows[0][1]) < 2:
        raise InputError("give a row of headings, and then a row for each member with its label.")
    first, *others = [text_of(cell) for cell in rows[0][1]]
    repeated = [heading for heading in others if others.count(heading) > 1]
    if repeated:
        raise InputError(f"two columns are headed {quote(repeated[0])}. Keep one.")
    if not first or first in others:
        first = "(labels)"
    return Table(book.name, [first, *others], rows[1:], "", layout, grid.separator)


def _without_empty_columns(rows: Rows) -> Rows:
    """Return the rows at one width, with only the columns in which some cell is filled."""
    width = max((len(row) for _, row in rows), default=0)
    rows = padded(rows, width)
    filled = [k for k in range(width) if any(row[k] != "" for _, row in rows)]
    return [(line, [row[k] for k in filled]) for line, row in rows]


def _matrix_entries(table: Table) -> list[Entry]:
    """Return the entries of a table whose first column and other headings are the labels."""
    entries: list[Entry] = []
    for heading in table.columns[1:]:
        for label, value in zip(table.labels(table.columns[0]), table.numbers(heading)):
            entries.append(((label, heading), value))
    return entries


def _value_column(table: Table, label_columns: list[str], name: str, chosen: str | None) -> str:
    """Return the column `chosen`, or else the only one with values, or else that called `name`."""
    others = [heading for heading in table.columns if heading not in label_columns]
    if len(others) > 1:  # there may be remarks beside the values
        others = [
            heading
            for heading in others
            if any(map(_BEGINS_WITH_DIGIT.match, table.labels(heading)))
        ]
    if chosen:
        return chosen
    column = others[0] if len(others) == 1 else table.find(name)
    if not column:
        raise InputError(
            f"say which column holds {name}: add column = NAME, from {listing(table.columns[1:])}."
        )
    return column


def _arranged_by_members(entries: Sequence[Entry], sets: Mapping[str, Sequence[str]]) -> np.ndarray:
    """Return the array of the entries, whose labels match the members of `sets` in any case."""
    positions_by_set = [
        {member.casefold(): k for k, member in enumerate(members)} for members in sets.values()
    ]
    array = np.full([len(positions) for positions in positions_by_set], np.nan)
    seen = set()
    for labels, value in entries:
        for (name, members), positions, label in zip(sets.items(), positions_by_set, labels):
            if label.casefold() not in positions:
                raise InputError(
                    f"{quote(label)} is not in the set {name} ({listing(members, 6)}). Correct the "
                    "label, or the set."
                )
        index = tuple(
            positions[label.casefold()] for positions, label in zip(positions_by_set, labels)
        )
        if index in seen:
            raise InputError(f"{listing(labels)} is given twice. Keep one.")
        seen.add(index)
        array[index] = value
    gaps = np.argwhere(~np.isfinite(array))
    if len(gaps):
        lacking = [members[k] for members, k in zip(sets.values(), gaps[0])]
        raise InputError(f"there is no value for {listing(lacking)}. Add one.")
    return array
