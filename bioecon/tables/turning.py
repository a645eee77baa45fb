"""Turning a table whose years run along its header, so that each row becomes a column."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from bioecon.tables.account import rows_left_out
from bioecon.tables.book import Purpose
from bioecon.tables.grid import Rows
from bioecon.tables.names import Label, interpret_labels, is_total, label_of, words
from bioecon.tables.numbers import WITHHELD, Cell, text_of, year_of
from bioecon.tables.select import label_columns
from bioecon.tables.table import Origin, Table
from bioecon.tables.timing import is_timing


def split_joined_labels(table: Table) -> Table:
    """Return the table with a column for each label, if its first column joins several.

    Eurostat joins a row's labels by commas, under a heading like `unit,geo\\TIME_PERIOD`. They are
    left so if the user has picked a row by the whole cell.
    """
    joined = table.columns[0]
    headings = [heading.strip() for heading in joined.partition("\\")[0].split(",")]
    labels_by_row = [text_of(row[0]).split(",") for _, row in table.rows]
    is_joined = len(headings) > 1 and set(map(len, labels_by_row)) == {len(headings)}
    is_picked_whole = table.is_filtered_by(joined) or "," in str(table.layout.stock)
    if not is_joined or is_picked_whole:
        return table
    rows: Rows = [
        (line, [*map(str.strip, labels), *row[1:]])
        for (line, row), labels in zip(table.rows, labels_by_row)
    ]
    blanks: list[Cell] = [""] * (len(headings) - 1)
    strays = [(line, blanks + row) for line, row in table.strays]
    return replace(table, columns=[*headings, *table.columns[1:]], rows=rows, strays=strays)


def turn_upright(table: Table, purpose: Purpose) -> Table:
    """Return the table with a row for each year, and a column for each of its former rows.

    A column is named by that row's labels, each of which is also an alias. Former columns that
    follow the labels and are not years, like totals and flags, become stray rows.
    """
    headings = label_columns(table)
    labels_by_row = [[text_of(cell) for cell in row[: len(headings)]] for _, row in table.rows]
    names = _row_names(table, headings, labels_by_row, purpose)
    after_labels = range(len(headings), len(table.columns))
    year_positions = [k for k in after_labels if year_of(table.columns[k])]
    other_positions = [k for k in after_labels if k not in year_positions]
    # The file's stray rows have no place in the turned table, so they are accounted for here.
    year_columns = [table.columns[k] for k in year_positions]
    table.remarks.extend(rows_left_out(table, table.rows, year_columns))

    def value(row: list[Cell], k: int) -> Cell:
        """Return the cell at `k`, or a blank for a zero that the next column flags as withheld."""
        may_have_flag = k + 1 not in year_positions and k + 1 < len(row)
        if may_have_flag and row[k + 1] in WITHHELD and row[k] in (0, "0"):
            return ""
        return row[k]

    def as_row(k: int) -> tuple[int, list[Cell]]:
        """Return the column at `k` as a row, with that column's number in the file."""
        values = [value(row, k) for _, row in table.rows]
        return k + 1, [table.columns[k], *values]

    reasons: dict[int | str, str] = {
        k + 1: "as totals" if is_total(table.columns[k]) else "as they have no year"
        for k in other_positions
    }
    aliases = {}
    origins = {}
    for name, (line, _), labels in zip(names, table.rows, labels_by_row):
        aliases[name] = [*filter(None, labels), ",".join(labels)]
        origins[name] = Origin(line, dict(zip(headings, labels)))
    return replace(
        table,
        columns=["year", *names],
        rows=[as_row(k) for k in year_positions],
        strays=[as_row(k) for k in other_positions],
        reasons=reasons,
        year="year",
        aliases=aliases,
        turned=origins,
    )


def _row_names(
    table: Table, headings: Sequence[str], labels_by_row: Sequence[Sequence[str]], purpose: Purpose
) -> list[str]:
    """Return a name for each row, by joining its labels in the columns where rows differ.

    A name that is blank or shared gets the row's number too. An only row is named for the chosen
    stock, or else by its first label. A survey's time of year is no part of its name.
    """
    of_catches = purpose == "catch"
    columns = [
        interpret_labels(heading, labels, may_be_codes=of_catches)
        for heading, labels in zip(headings, zip(*labels_by_row))
        if of_catches or not is_timing(heading)
    ]
    if len(labels_by_row) == 1:
        if table.layout.stock:
            return [str(table.layout.stock)]
        return [next((column[0] for column in columns if column[0]), "value")]

    differing = [column for column in columns if len(set(column)) > 1]
    parts_by_row = [
        [column[k] for column in differing if column[k]] for k in range(len(labels_by_row))
    ]
    counts = Counter(" ".join(parts) for parts in parts_by_row)
    names: list[str] = []
    for parts, (line, _) in zip(parts_by_row, table.rows):
        name = " ".join(parts)
        if not name or counts[name] > 1:
            name = f"{name} row {line}".lstrip()
        if any(isinstance(part, Label) for part in parts):  # codes stay codes once joined
            meaning = [word for part in parts for word in words(part)]
            name = label_of(name, meaning)
        names.append(name)
    return names
