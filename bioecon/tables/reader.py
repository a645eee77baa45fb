"""Reading a table: recognise its layout, then select from it.

What is selected is converted to numbers later, as catches (`yearly`) or as surveys (`surveys`).
"""

from collections.abc import Sequence
from dataclasses import replace

from bioecon.errors import InputError, located, quote
from bioecon.tables.book import Book, Purpose, Source, open_book
from bioecon.tables.layout import Layout, Unmatched
from bioecon.tables.names import YEAR_WORDS, are_members, key, label_of
from bioecon.tables.recognise import recognise
from bioecon.tables.select import select
from bioecon.tables.table import Table
from bioecon.tables.turning import turned, with_keys_apart


def read_table(source: Source | Book, layout: Layout, purpose: Purpose = "catch") -> Table:
    book = open_book(source)
    with located(book.name):
        table = recognise(book.name, book.grid(layout.sheet, purpose), layout)
        if not table.year and layout.year_column and key(layout.year_column) not in YEAR_WORDS:
            why = "the years run along a row, so there is no column of them. Drop `year_column`."
            raise Unmatched(why, "year_column", layout.year_column)
        if not table.year:
            return replace(turned(select(with_keys_apart(table)), purpose), book=book)
        table = select(table)
        if are_members(codes := table.value_columns, of_catches=purpose == "catch"):
            columns = [label_of(name) if name in codes else name for name in table.columns]
            table = replace(table, columns=columns)
        return replace(table, book=book)


def read_tables(requests: Sequence[tuple[Source | Book, Layout, Purpose]]) -> list[Table]:
    """Tables that share answers. Each takes those that it can, and every answer must be taken."""
    outcomes: list[Table | InputError] = []
    unmatched: dict[tuple[str, str], list[Unmatched]] = {}
    for source, layout, purpose in requests:
        book = open_book(source)
        passed = list[str]()
        while True:
            try:
                outcomes.append(table := read_table(book, layout, purpose))
                table.remarks.extend(passed)
                break
            except Unmatched as error:
                unmatched.setdefault((error.option, error.value), []).append(error)
                passed.append(f"`{error.option}` {quote(error.value)} is not in this table")
                layout = layout.without(error)
            except InputError as error:
                outcomes.append(error)
                break
    for (option, value), errors in unmatched.items():
        asked = [getattr(layout, option) for _, layout, _ in requests]
        if len(errors) == sum(
            value in a if option == "where" else value == str(a) for a in asked if a is not None
        ):
            raise errors[0]
    for outcome in outcomes:
        if isinstance(outcome, InputError):
            raise outcome
    return [outcome for outcome in outcomes if isinstance(outcome, Table)]
