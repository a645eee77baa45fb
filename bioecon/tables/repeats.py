"""Several rows for one year: what tells them apart, and whether they may be added up."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bioecon.errors import InputError, listing, quote
from bioecon.tables.names import (
    ERROR_WORDS,
    INDEX_WORDS,
    OTHER_WORDS,
    QUANTITY_HEADINGS,
    YEAR_WORDS,
    interpret_labels,
    key,
    words,
)
from bioecon.tables.nesting import refuse_groups
from bioecon.tables.select import label_columns
from bioecon.tables.table import Table

_NOT_CATCH_WORDS = INDEX_WORDS | OTHER_WORDS | ERROR_WORDS


def distinguishing_columns(table: Table) -> dict[str, list[str]]:
    """Return the columns in which rows of the same year differ, each with its distinct labels.

    The column of years is one of them if it divides the years, as by months.
    """
    years = table.years()
    columns = {}
    for column in [table.year, *label_columns(table)]:
        labels = table.labels(column)
        if len(set(zip(years, labels))) > len(set(years)):
            columns[column] = list(dict.fromkeys(labels))
    return columns


def describe_difference(table: Table, opening: str = "differ in") -> str:
    """Return a clause for a message that lists, after `opening`, how the rows of a year differ."""
    columns = [
        f"{quote(column)} ({listing(map(quote, labels), 4)})"
        for column, labels in distinguishing_columns(table).items()
    ]
    return f"{opening} {listing(columns, 4)}" if columns else "no column tells them apart"


def how_to_pick(table: Table) -> str:
    """Return advice for a message on picking among the rows of a year, with an example."""
    for column, labels in distinguishing_columns(table).items():
        if column != table.year:
            return f'Pick some, like `where={{"{column}": "{labels[0]}"}}`'
    return "Keep one"


def without_instants(table: Table) -> Table:
    """Return the table without any series whose rows start and end at the same time.

    This applies where the rows have a start and an end. A catch takes time, so such a series is an
    index. Some column's labels must set its rows apart from all the others.
    """
    has_starts = bool(words(table.year) & {"start", "from", "begin"})
    end_columns = [
        column
        for column in table.value_columns
        if words(column) & {"end", "to", "stop"} and words(column) & YEAR_WORDS
    ]
    if not has_starts or len(end_columns) != 1:
        return table
    is_instant = np.array(table.labels(table.year)) == table.labels(end_columns[0])
    has_both_kinds = is_instant.any() and not is_instant.all()
    for column in sorted(distinguishing_columns(table).keys() - {table.year}):
        labels = np.array(table.labels(column))
        if has_both_kinds and set(labels[is_instant]).isdisjoint(labels[~is_instant]):
            series = f"{quote(column)} = {listing(dict.fromkeys(labels[is_instant]))}"
            return table.without(is_instant, f"as an index that lasts no time, with {series}")
    return table


def check_addable(table: Table) -> None:
    """Raise an input error if the rows of a year may not be added up; else remark on the adding.

    A column by which the user has picked the rows is taken on trust.
    """
    for column, labels in distinguishing_columns(table).items():
        if not table.is_filtered_by(column):
            refuse_groups(column, labels)
            _refuse_unlike_things(column, labels)
    table.remarks.append(f"the rows of each year are added up, and {describe_difference(table)}")
    _remark_on_short_years(table)


def _refuse_unlike_things(column: str, labels: Sequence[str]) -> None:
    """Raise an input error if the column names units or quantities, or mixes catches and others."""
    unlike = [
        label for label in interpret_labels(column, labels) if words(label) & _NOT_CATCH_WORDS
    ]
    if {"catch", "landings"} <= set(map(key, labels)):  # the catch contains the landings
        unlike += [label for label in labels if key(label) == "landings"]
    addable = [label for label in labels if label not in unlike]
    is_mixed = bool(unlike and addable)
    names_quantities = key(column).split("_")[0] in QUANTITY_HEADINGS
    if is_mixed or names_quantities:
        why = f" {quote(unlike[0])} is not like the others." if is_mixed else ""
        example = addable[0] if addable else labels[0]
        raise InputError(
            f"column {quote(column)} says that the rows of a year hold unlike things: "
            f"{listing(labels, 6)}.{why} Pick those to add, like "
            f'`where={{"{column}": "{example}"}}`.'
        )


def _remark_on_short_years(table: Table) -> None:
    """Remark on the years that have fewer rows than is usual, since their sums may be too low."""
    counts = pd.Series(table.years().astype(int)).value_counts().sort_index()
    usual = counts.mode().max()
    short_years = []
    for year, count in counts.items():
        if count < usual:
            noun = "rows" if count > 1 else "row"
            short_years.append(f"{year} has {count} {noun}")
    if short_years:
        table.remarks.append(f"{listing(short_years, 6)} where other years have {usual}")
