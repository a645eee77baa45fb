"""Several rows for one year: what tells them apart, and whether they may be added up."""

from collections.abc import Sequence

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
    is_remark,
    is_total,
    is_whole_total,
    key,
    words,
)
from bioecon.tables.nesting import AGREE, refuse_groups, rounding_in, without_parts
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


def without_totals(table: Table, columns: Sequence[str]) -> Table:
    """Without the rows that add up others of their year. They must agree with those others."""
    apart = [column for column in telling_apart(table) if column != table.year]
    if not apart:
        return table
    apart = _without_remarks(table, apart)
    table = without_parts(table, columns, apart)
    values = pd.DataFrame({column: table.numbers(column) for column in columns})
    marks = pd.DataFrame({column: [*map(is_total, table.cells(column))] for column in apart})
    for column in apart:
        if not table.is_filtered_by(column):
            marks[column] |= _unlabelled_totals(table, column, values)
    # In each year, the rows with the fewest labels of totals are parts.
    depth = marks.sum(axis=1)
    totals = (depth > depth.groupby(table.years()).transform("min")).to_numpy(copy=True)
    kinds = marks[totals].drop_duplicates()
    for _, kind in sorted(kinds.iterrows(), key=lambda pair: pair[1].sum()):
        rows = totals & (marks == kind).all(axis=1).to_numpy()
        shared = [table.labels(column) for column in apart if not kind[column]]
        groups = pd.factorize(pd.Series([*zip(table.years(), *shared)]))[0]
        has_parts = np.isin(groups, groups[~totals])
        if has_parts[rows].any():  # then a total with no parts, like a country's only row, is one
            totals[rows & ~has_parts] = False
        else:
            groups = table.years()
        summed = [column for column in apart if kind[column]]
        _check_totals(table, values, groups, rows & totals, ~totals, summed)
    return table.without(totals, "as totals")


def _without_remarks(table: Table, apart: Sequence[str]) -> list[str]:
    """Flags and notes do not say which row is which, unless nothing else does."""
    kept = [column for column in apart if not is_remark(column, table.labels(column))]
    cases = {*zip(table.labels(table.year), *map(table.labels, kept))}
    return kept if kept and len(cases) == len(table.rows) else list(apart)


def _check_totals(
    table: Table,
    values: pd.DataFrame,
    groups: np.ndarray,
    totals: np.ndarray,
    parts: np.ndarray,
    summed: Sequence[str],
) -> None:
    """No total may exceed the parts in its group, and the one total of them all must equal them."""
    sums = values[parts].groupby(groups[parts]).sum().reindex(groups).to_numpy()
    counts = pd.Series(groups).groupby(groups).transform("size").to_numpy()
    excess = values.to_numpy() - sums
    slack = rounding_in(sums, counts[:, None])
    is_alone = pd.Series(totals).groupby(groups).transform("sum").to_numpy() == 1
    is_whole = np.all([[*map(is_whole_total, table.labels(column))] for column in summed], axis=0)
    falls_short = (excess < -slack) & (is_alone & is_whole)[:, None] & (values.to_numpy() > 0)
    for position, k in np.argwhere(totals[:, None] & ((excess > slack) | falls_short))[:1]:
        than = "more" if excess[position, k] > 0 else "less"
        raise InputError(
            f"{table.place(position, values.columns[k])}: this total is {than} than the other rows "
            f"of {table.years()[position]:.0f}, which add up to {sums[position, k]:g}. "
            f"{how_to_pick(table)}."
        )


def _unlabelled_totals(table: Table, column: str, values: pd.DataFrame) -> np.ndarray:
    """Rows with no label that always equal the rest together. With a label, they are a doubt."""
    labels = np.array(table.labels(column))
    named = ~np.array([*map(is_total, labels)])
    sums = values.sum(axis=1)[named].groupby([table.years()[named], labels[named]]).sum().unstack()
    label = _sum_of_the_rest(sums)
    if label:
        raise InputError(
            f"the rows with {quote(column)} = {quote(label)} equal all the others together, so "
            f'they may be totals. Pick them with `where={{"{column}": "{label}"}}`, or pick '
            "each of the others."
        )
    return (labels == "") & (label is not None)


def _sum_of_the_rest(sums: pd.DataFrame) -> str | None:
    """The column that equals two or more others together, in each of two or more years."""
    if len(sums) < 2 or len(sums.columns) < 3:
        return None
    whole = sums.sum(axis=1)
    found = [c for c in sums if np.allclose(2 * sums[c].fillna(0), whole, rtol=AGREE / 10)]
    return found[0] if len(found) == 1 and whole.any() else None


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
