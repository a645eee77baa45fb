"""Finding the rows that add up other rows of their year, and checking them against those rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bioecon.errors import InputError, quote
from bioecon.tables.names import is_remark, is_total, is_whole_total
from bioecon.tables.nesting import ROUNDING_SHARE, rounding_allowance, without_parts
from bioecon.tables.repeats import distinguishing_columns, how_to_pick
from bioecon.tables.table import Table

# Relative. A total that no label announces must agree more closely than one that is labelled.
_UNLABELLED_TOLERANCE = ROUNDING_SHARE / 10


def without_totals(table: Table, columns: Sequence[str]) -> Table:
    """Return the table without rows of totals, or nested parts, that would count a catch twice.

    `columns` hold the catches. A row may be a total over one column of labels, like the gear, or
    over several. In each year, the rows that are totals over the fewest columns are the parts.
    Raise an input error if a total does not agree with its parts.
    """
    distinguishing = [column for column in distinguishing_columns(table) if column != table.year]
    if not distinguishing:
        return table
    distinguishing = _without_remarks(table, distinguishing)
    table = without_parts(table, columns, distinguishing)
    values = pd.DataFrame({column: table.numbers(column) for column in columns})
    is_total_over = _totals_by_column(table, distinguishing, values)
    depth = is_total_over.sum(axis=1)
    least_depth = depth.groupby(table.years()).transform("min")
    is_total_row = (depth > least_depth).to_numpy(copy=True)

    # A kind of total is the set of columns that it sums over. Subtotals are taken first.
    kinds = [kind for _, kind in is_total_over[is_total_row].drop_duplicates().iterrows()]
    for kind in sorted(kinds, key=lambda kind: kind.sum()):
        is_of_kind = is_total_row & (is_total_over == kind).all(axis=1).to_numpy()
        summed_over = [column for column in distinguishing if kind[column]]
        # A total is grouped with the rows that share its year and its other labels.
        shared_labels = [table.labels(column) for column in distinguishing if not kind[column]]
        groups = pd.factorize(pd.Series(list(zip(table.years(), *shared_labels))))[0]
        has_parts = np.isin(groups, groups[~is_total_row])
        if has_parts[is_of_kind].any():
            # A total with no parts, like a country's only row, is then a part itself.
            is_total_row[is_of_kind & ~has_parts] = False
        else:
            groups = table.years()
        _check_totals(table, values, groups, is_of_kind & is_total_row, ~is_total_row, summed_over)
    return table.without(is_total_row, "as totals")


def _without_remarks(table: Table, distinguishing: Sequence[str]) -> list[str]:
    """Return the columns without those of flags and notes, if the rest tell every row apart."""
    kept = [column for column in distinguishing if not is_remark(column, table.labels(column))]
    cases = set(zip(table.labels(table.year), *map(table.labels, kept)))
    return kept if kept and len(cases) == len(table.rows) else list(distinguishing)


def _totals_by_column(
    table: Table, distinguishing: Sequence[str], values: pd.DataFrame
) -> pd.DataFrame:
    """Return whether each row is a total over each of these columns, by its label or its values."""
    is_total_over = pd.DataFrame(
        {column: list(map(is_total, table.cells(column))) for column in distinguishing}
    )
    for column in distinguishing:
        if not table.is_filtered_by(column):
            is_total_over[column] |= _unlabelled_totals(table, column, values)
    return is_total_over


def _check_totals(
    table: Table,
    values: pd.DataFrame,
    groups: np.ndarray,
    is_checked: np.ndarray,
    is_part: np.ndarray,
    summed_over: Sequence[str],
) -> None:
    """Raise an input error if a total that `is_checked` disagrees with the parts in its group.

    No total may exceed them. It may be less, as a subtotal or a mean is, unless it is the only one
    in its group and claims to be the sum of all. `values` has the catches, with a row for each of
    the table's, and the other arrays have an element for each row.
    """
    sums = values[is_part].groupby(groups[is_part]).sum().reindex(groups).to_numpy()
    group_sizes = pd.Series(groups).groupby(groups).transform("size").to_numpy()
    excess = values.to_numpy() - sums
    allowance = rounding_allowance(sums, group_sizes[:, None])

    is_alone = pd.Series(is_checked).groupby(groups).transform("sum").to_numpy() == 1
    claims_by_column = [list(map(is_whole_total, table.labels(column))) for column in summed_over]
    must_equal = is_alone & np.all(claims_by_column, axis=0)
    falls_short = (excess < -allowance) & must_equal[:, None] & (values.to_numpy() > 0)

    wrong_cells = np.argwhere(is_checked[:, None] & ((excess > allowance) | falls_short))
    if len(wrong_cells):
        position, k = wrong_cells[0]
        comparison = "more" if excess[position, k] > 0 else "less"
        raise InputError(
            f"{table.place(position, values.columns[k])}: this total is {comparison} than the "
            f"other rows of {table.years()[position]:.0f}, which add up to {sums[position, k]:g}. "
            f"{how_to_pick(table)}."
        )


def _unlabelled_totals(table: Table, column: str, values: pd.DataFrame) -> np.ndarray:
    """Return whether each row is blank in `column`, if the blank rows always equal all the rest.

    If the rows with some ordinary label do so, they may or may not be totals. Raise an input error.
    """
    labels = np.array(table.labels(column))
    is_ordinary = ~np.array(list(map(is_total, labels)))
    amounts = values.sum(axis=1)[is_ordinary]
    by_year_and_label = amounts.groupby([table.years()[is_ordinary], labels[is_ordinary]])
    label = _sum_of_the_rest(by_year_and_label.sum().unstack())
    if label is None:
        return np.zeros(len(labels), dtype=bool)
    if label:
        raise InputError(
            f"the rows with {quote(column)} = {quote(label)} equal all the others together, so "
            f'they may be totals. Pick them with `where={{"{column}": "{label}"}}`, or pick '
            "each of the others."
        )
    return labels == ""


def _sum_of_the_rest(sums: pd.DataFrame) -> str | None:
    """Return the one label that equals all the others together in every year, or else None.

    `sums` has a row for each year and a column for each label. So that it is no coincidence, there
    must be two or more years, and two or more other labels.
    """
    if len(sums) < 2 or len(sums.columns) < 3:
        return None
    whole = sums.sum(axis=1)
    halves = [
        label
        for label in sums
        if np.allclose(2 * sums[label].fillna(0), whole, rtol=_UNLABELLED_TOLERANCE)
    ]
    return halves[0] if len(halves) == 1 and whole.any() else None
