"""Several rows for one year: what tells them apart, and whether they may be added up."""

import numpy as np
import pandas as pd

from bioecon.errors import InputError, listing, quote
from bioecon.tables.names import (
    ERROR_WORDS,
    INDEX_WORDS,
    OTHER_WORDS,
    UNIT_NAMES,
    YEAR_WORDS,
    interpreted,
    key,
    words,
)
from bioecon.tables.nesting import refuse_groups
from bioecon.tables.select import label_columns
from bioecon.tables.table import Table


def telling_apart(table: Table) -> dict[str, list[str]]:
    """The columns in which rows of the same year differ, each with its labels."""
    years = table.years()
    found = {}
    for column in [table.year, *label_columns(table)]:
        labels = table.labels(column)
        if len({*zip(years, labels)}) > len({*years}):
            found[column] = [*dict.fromkeys(labels)]
    return found


def difference(table: Table) -> str:
    """Follows a mention of some rows."""
    apart = [f"{quote(c)} ({listing(map(quote, v), 4)})" for c, v in telling_apart(table).items()]
    return f"differ in {listing(apart, 4)}" if apart else "no column tells them apart"


def how_to_pick(table: Table) -> str:
    picks = [(c, labels[0]) for c, labels in telling_apart(table).items() if c != table.year]
    return 'Pick some, like `where={{"{}": "{}"}}`'.format(*picks[0]) if picks else "Keep one"


def without_instants(table: Table) -> Table:
    """Where rows have a start and an end, one series of them may last no time: that is an index."""
    starts = words(table.year) & {"start", "from", "begin"}
    ends = [
        c for c in table.value_columns if words(c) & {"end", "to", "stop"} and words(c) & YEAR_WORDS
    ]
    if not (starts and len(ends) == 1):
        return table
    instant = np.array(table.labels(table.year)) == table.labels(ends[0])
    for column in telling_apart(table).keys() - {table.year}:
        labels = np.array(table.labels(column))
        if instant.any() and not instant.all() and not {*labels[instant]} & {*labels[~instant]}:
            which = f"{quote(column)} = {listing(dict.fromkeys(labels[instant]))}"
            return table.without(instant, f"as an index that lasts no time, with {which}")
    return table


def check_addable(table: Table) -> None:
    """Refuse to add unlike things, and say what is being added."""
    for column, labels in telling_apart(table).items():
        if table.is_filtered_by(column):
            continue
        refuse_groups(table, column, labels)
        not_catches = INDEX_WORDS | OTHER_WORDS | ERROR_WORDS
        odd = [label for label in interpreted(column, labels) if words(label) & not_catches]
        if {"catch", "landings"} <= {*map(key, labels)}:  # one holds the other
            odd += [label for label in labels if key(label) == "landings"]
        plain = [label for label in labels if label not in odd]
        if (odd and plain) or key(column).split("_")[0] in UNIT_NAMES:
            why = f" {quote(odd[0])} is not like the others." if odd and plain else ""
            raise InputError(
                f"column {quote(column)} says that the rows of a year hold unlike things: "
                f"{listing(labels, 6)}.{why} Pick those to add, like "
                f'`where={{"{column}": "{(plain or labels)[0]}"}}`.'
            )
    table.remarks.append(f"the rows of each year are added up, and {difference(table)}")
    counts = pd.Series(table.years().astype(int)).value_counts().sort_index()
    usual = counts.mode().max()
    if fewer := [f"{year} has {n} row{'s' * (n > 1)}" for year, n in counts.items() if n < usual]:
        table.remarks.append(f"{listing(fewer, 6)} where other years have {usual}")
