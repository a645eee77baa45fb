"""Rows that add up other rows of their year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bioecon.errors import InputError, quote
from bioecon.tables.names import is_remark, is_total, is_whole_total
from bioecon.tables.nesting import AGREE, rounding_in, without_parts
from bioecon.tables.repeats import how_to_pick, telling_apart
from bioecon.tables.table import Table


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
