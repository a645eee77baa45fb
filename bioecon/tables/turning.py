"""Tables whose years run along their headings, turned so that each row becomes a column."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from bioecon.tables.account import rows_left_out
from bioecon.tables.book import Purpose
from bioecon.tables.names import Label, interpreted, is_total, label_of, words
from bioecon.tables.numbers import WITHHELD, Cell, text_of, year_of
from bioecon.tables.select import label_columns
from bioecon.tables.table import Origin, Table
from bioecon.tables.timing import is_timing


def with_keys_apart(table: Table) -> Table:
    """Eurostat joins a row's labels in one cell, under a heading like `unit,geo\\TIME_PERIOD`.

    Each gets a column, unless the user has picked a row by the whole cell.
    """
    joined = table.columns[0]
    headings = joined.partition("\\")[0].split(",")
    labels = [text_of(row[0]).split(",") for _, row in table.rows]
    is_picked_whole = table.is_filtered_by(joined) or "," in str(table.layout.stock)
    if len(headings) < 2 or {*map(len, labels)} != {len(headings)} or is_picked_whole:
        return table
    blanks: list[Cell] = [""] * (len(headings) - 1)
    return replace(
        table,
        columns=[*map(str.strip, headings), *table.columns[1:]],
        rows=[
            (line, [*map(str.strip, own), *row[1:]]) for (line, row), own in zip(table.rows, labels)
        ],
        strays=[(line, [*blanks, *row]) for line, row in table.strays],
    )


def turned(table: Table, purpose: Purpose) -> Table:
    labelled = label_columns(table)
    labels = [[text_of(cell) for cell in row[: len(labelled)]] for _, row in table.rows]
    names = _names(table, labelled, labels, purpose)
    after_labels = range(len(labelled), len(table.columns))
    years = [k for k in after_labels if year_of(table.columns[k])]
    table.remarks.extend(rows_left_out(table, table.rows, [table.columns[k] for k in years]))

    def value(row: list[Cell], k: int) -> Cell:
        flagged = k + 1 not in years and row[k + 1 : k + 2] and row[k + 1] in WITHHELD
        return "" if flagged and row[k] in (0, "0") else row[k]

    def as_row(k: int) -> tuple[int, list[Cell]]:
        return k + 1, [table.columns[k], *(value(row, k) for _, row in table.rows)]

    others = [k for k in after_labels if k not in years]
    return replace(
        table,
        columns=["year", *names],
        rows=[*map(as_row, years)],
        strays=[*map(as_row, others)],
        reasons={
            k + 1: "as totals" if is_total(table.columns[k]) else "for want of a year"
            for k in others
        },
        year="year",
        aliases={name: [*filter(None, row), ",".join(row)] for name, row in zip(names, labels)},
        turned={
            name: Origin(line, dict(zip(labelled, own)))
            for name, (line, _), own in zip(names, table.rows, labels)
        },
    )


def _names(
    table: Table, headings: Sequence[str], labels: Sequence[Sequence[str]], purpose: Purpose
) -> list[str]:
    """A name for each row, from the labels that tell it from the others."""
    by_column = [
        interpreted(heading, texts, may_be_codes=purpose == "catch")
        for heading, texts in zip(headings, zip(*labels))
        if purpose == "catch" or not is_timing(heading)
    ]
    if len(labels) == 1:
        first = next((texts[0] for texts in by_column if texts[0]), "value")
        return [str(table.layout.stock) if table.layout.stock else first]
    telling = [texts for texts in by_column if len({*texts}) > 1]
    parts = [[texts[k] for texts in telling if texts[k]] for k in range(len(labels))]
    counts = Counter(" ".join(own) for own in parts)
    names: list[str] = []
    for own, (line, _) in zip(parts, table.rows):
        name = " ".join(own)
        if not name or counts[name] > 1:
            name = f"{name} row {line}".lstrip()
        if any(isinstance(part, Label) for part in own):
            name = label_of(name, set().union(*map(words, own)))
        names.append(name)
    return names
