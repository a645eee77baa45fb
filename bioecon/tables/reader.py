"""Reading a table: open its book, recognise its layout, and select the rows that were asked for.

What is selected is converted to numbers later, as catches (`yearly`) or as surveys (`surveys`).
"""

from collections.abc import Sequence
from dataclasses import replace

from bioecon.errors import InputError, located, quote
from bioecon.tables.book import Book, Purpose, Source, open_book
from bioecon.tables.layout import Layout, Unmatched
from bioecon.tables.names import YEAR_WORDS, are_member_codes, key, label_of
from bioecon.tables.recognise import recognise
from bioecon.tables.select import select
from bioecon.tables.table import Table
from bioecon.tables.turning import split_joined_labels, turn_upright


def read_table(source: Source | Book, layout: Layout, purpose: Purpose = "catch") -> Table:
    """Return the selected rows of the table in `source`, turned if need be to run down the years.

    Raise `Unmatched` for an option in `layout` that has no place in this table.
    """
    book = open_book(source)
    with located(book.name):
        table = recognise(book.name, book.grid(layout.sheet, purpose), layout)
        if table.year:
            table = _with_codes_marked(select(table), purpose)
        else:
            if layout.year_column and key(layout.year_column) not in YEAR_WORDS:
                raise Unmatched(
                    "the years run along a row, so there is no column of them. Drop `year_column`.",
                    "year_column",
                    layout.year_column,
                )
            table = turn_upright(select(split_joined_labels(table)), purpose)
        return replace(table, book=book)


def _with_codes_marked(table: Table, purpose: Purpose) -> Table:
    """Return the table, with headings like DK, NO and SE made labels that have no meaning."""
    headings = table.value_columns
    if not are_member_codes(headings, of_catches=purpose == "catch"):
        return table
    columns = [label_of(name) if name in headings else name for name in table.columns]
    return replace(table, columns=columns)


def read_tables(requests: Sequence[tuple[Source | Book, Layout, Purpose]]) -> list[Table]:
    """Return a table for each request, where the layouts share options that may not suit them all.

    Each table takes the options that it can. One that no table takes is an error, and that is
    raised ahead of any other error in a table's content.
    """
    outcomes: list[Table | InputError] = []
    refusals: dict[tuple[str, str], list[Unmatched]] = {}  # by the option and its value
    for source, layout, purpose in requests:
        outcome, unmatched = _read_with_matching_options(open_book(source), layout, purpose)
        outcomes.append(outcome)
        for error in unmatched:
            refusals.setdefault((error.option, error.value), []).append(error)

    for (option, value), errors in refusals.items():
        times_given = sum(_has_option(layout, option, value) for _, layout, _ in requests)
        if len(errors) == times_given:
            raise errors[0]

    tables = []
    for outcome in outcomes:
        if isinstance(outcome, InputError):
            raise outcome
        tables.append(outcome)
    return tables


def _read_with_matching_options(
    book: Book, layout: Layout, purpose: Purpose
) -> tuple[Table | InputError, list[Unmatched]]:
    """Read the table, dropping each option that has no place in it and trying again.

    Return the table or the error that stopped it, and the error for each option that was dropped.
    """
    unmatched: list[Unmatched] = []
    while True:
        try:
            table = read_table(book, layout, purpose)
        except Unmatched as error:
            unmatched.append(error)
            layout = layout.without(error)
        except InputError as error:
            return error, unmatched
        else:
            for dropped in unmatched:
                table.remarks.append(
                    f"`{dropped.option}` {quote(dropped.value)} is not in this table"
                )
            return table, unmatched


def _has_option(layout: Layout, option: str, value: str) -> bool:
    """Return whether `layout` gives this `value` for the `option`, or this column for `where`."""
    given = getattr(layout, option)
    if given is None:
        return False
    return value in given if option == "where" else value == str(given)
