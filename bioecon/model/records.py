"""This module reads a problem's recorded catches and its yearly series from their tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields

import pandas as pd
import sympy as sp

from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.model import schema
from bioecon.model.equations import Equations
from bioecon.model.expression import Scope, is_name, parse
from bioecon.model.names import Names
from bioecon.model.variables import YEAR, internal
from bioecon.output.terminal import number
from bioecon.tables.account import columns_left_out
from bioecon.tables.book import Purpose, open_book
from bioecon.tables.layout import Layout
from bioecon.tables.numbers import looks_numeric
from bioecon.tables.reader import read_table
from bioecon.tables.table import Table
from bioecon.tables.text import log
from bioecon.tables.yearly import catch_column, yearly

TOTAL = "harvest"  # stands in place of the controls, for a record of what they took together
_TOTAL_DIGITS = 8  # of the sums of catches that the log reports


@dataclass(frozen=True, eq=False)
class History:
    """The recorded controls, or their TOTAL, as expressions in columns of `data` and parameters."""

    data: pd.DataFrame  # indexed by consecutive years
    controls: Mapping[str, str]  # the text of the expression for each control, or for the TOTAL
    table: Table  # which `data` was read from
    hold_before: bool = False  # whether years before the first row repeat it

    def expressions(self, names: Names | None) -> dict[str, sp.Expr]:
        """Return each control's expression, with a `column_symbol` for each column in it.

        Without the `names` of a problem, the only other name that can occur is `year`.
        """

        def resolve(name: str) -> sp.Expr:
            if name in self.data:
                return column_symbol(name)
            return names.resolve(name, {}) if names else YEAR

        return {control: parse(text, Scope(resolve)) for control, text in self.controls.items()}


def column_symbol(name: str) -> sp.Symbol:
    """Return the symbol that stands for a column of a history's data."""
    return internal(f"column {name}")


def layout_of(section: schema.Data | None) -> Layout:
    """Return the options for reading a table that `section` gives; the others are None."""
    return Layout(**{field.name: getattr(section, field.name, None) for field in fields(Layout)})


def table_of(section: schema.Data) -> Table:
    """Read the table of a section, from its `file` or from its own `data`."""
    if (section.file is None) == (section.data is None):
        raise InputError("give either `file` or `data`.")
    purpose: Purpose = "index" if isinstance(section, schema.Survey) else "catch"
    if section.file is not None:
        return read_table(section.file, layout_of(section), purpose)
    if len({len(column) for column in (section.data or {}).values()}) > 1:
        raise InputError(
            "the lists under `data` differ in length. Give each a value for every year."
        )
    book = open_book(pd.DataFrame(section.data), "the problem's own data")
    return read_table(book, layout_of(section))


def report_read(table: Table, what: str) -> None:
    """Log `what` was read from the table, with the table's remarks, and then clear those."""
    log.info("Read %s: %s.", table.name, "; ".join([what, *dict.fromkeys(table.remarks)]))
    table.remarks.clear()


def catch_key(equations: Equations) -> str:
    """Return what a single column of catches records: a sole control that is a catch, or TOTAL."""
    first, *others = equations.controls
    return TOTAL if others or equations.by_effort else first.name


def read_history(
    table: Table,
    equations: Equations | None,
    chosen: Mapping[str, str],
    usual: Mapping[str, str] | None = None,
) -> History:
    """Read the catches in `table`, and log what was read.

    `chosen` maps controls to columns or expressions, and a control that it leaves out is 0. If it
    is empty, the problem's `usual` expressions are used if the table has their columns, then
    columns named like the controls, then the one column that can be a catch. Without `equations`,
    the one control is "catch".
    """
    names = equations.names if equations else None
    controls = list(names.spec.controls) if names else ["catch"]
    original_table = table
    with located(table.name):
        texts = dict(chosen)
        if not texts:
            table, texts = _default_columns(table, equations, controls, usual or {})
        if texts.keys() == {TOTAL} and TOTAL not in controls:
            controls = [TOTAL]
        strays = texts.keys() - set(controls)
        if strays:
            raise unknown("control", min(strays, key=str), controls)
        columns: dict[str, str] = {}  # the table's column for each name in the expressions
        for control, text in texts.items():
            if table.find(text):
                plain = f"recorded_{control}"
                columns[plain] = table.column(text)
            else:
                plain, used = columns_in(text, table, names)
                columns |= used
            texts[control] = plain
        if not columns:
            choices = listing(map(quote, table.value_columns))
            raise InputError(
                f"the catch must use a column: {choices}. If its name is a number, quote it."
            )
        if table.stock_column not in (None, *columns.values()):
            raise InputError(
                f"`stock` picks the column {quote(table.stock_column)}, but the catch does not use "
                "it. Drop `stock` or `column`."
            )
        catches = yearly(table, list(dict.fromkeys(columns.values())))
    _report_catches(table, catches, [control for control in controls if control not in texts])
    data = pd.DataFrame({name: catches[column] for name, column in columns.items()})
    return History(data, {control: texts.get(control, "0") for control in controls}, original_table)


def _report_catches(table: Table, catches: pd.DataFrame, absent: list[str]) -> None:
    """Log the years and totals of the `catches`, the `absent` controls and the unused columns."""
    if absent:
        table.remarks.append(f"no column was given for {listing(absent)}, taken as 0")
    table.remarks.extend(columns_left_out(table, catches.columns, "catches"))
    totals = listing(
        f"{quote(column)} (total {number(catches[column].sum(), _TOTAL_DIGITS)})"
        for column in catches
    )
    summary = f"{catches.index[0]}-{catches.index[-1]}, catches from {totals}"
    if len(catches.columns) > 1:
        summary += f"; together {number(catches.to_numpy().sum(), _TOTAL_DIGITS)}"
    report_read(table, summary)


def columns_in(text: str, table: Table, names: Names | None) -> tuple[str, dict[str, str]]:
    """Return the expression `text` with a plain name for each column, and the column of each name.

    Raise InputError unless every name in it is a column of `table`, `year`, or one of the problem's
    `names` whose value is known in advance.
    """
    plain, used = _with_plain_names(text, table)

    def resolve(name: str) -> sp.Expr:
        if name == YEAR.name:
            return YEAR
        problem_names = [*names.inputs, *names.spec.definitions] if names else []
        if names and name in problem_names and name not in table.columns:
            expression = names.resolve(name, {})
            names.restrict(expression, names.inputs)
            return expression
        column = used.get(name) or table.find(name)
        if not column:
            raise unknown("column", name, [*table.columns, *problem_names])
        used[name] = column
        return column_symbol(name)

    try:
        parse(plain, Scope(resolve))
    except InputError:
        if not set(text) & set("+*/"):
            table.column(text)  # it was meant as one column's name, so this raises a better error
        raise
    return plain, used


def _with_plain_names(text: str, table: Table) -> tuple[str, dict[str, str]]:
    """Return `text` with names for its quoted or irregular headings, and the column of each name.

    A column may be written as it is headed or as a message quotes it: Shore.N, 'Catch (t)'.
    """
    by_spelling = {}  # a plain name, and its column
    for position, column in enumerate(table.columns, 1):
        spellings = [quote(column), f"'{column}'", f'"{column}"']
        if not (is_name(column) or looks_numeric(column)):
            spellings.insert(0, column)
        for spelling in spellings:
            by_spelling[spelling.lower()] = (f"recorded_{position}", column)
    used: dict[str, str] = {}

    def rename(match: re.Match[str]) -> str:
        name, column = by_spelling[match[0].lower()]
        used[name] = column
        return name

    longest_first = "|".join(map(re.escape, sorted(by_spelling, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])(?:{longest_first})(?![\w.])", rename, text, flags=re.I)
    return plain, used


def _default_columns(
    table: Table, equations: Equations | None, controls: list[str], usual: Mapping[str, str]
) -> tuple[Table, dict[str, str]]:
    """Return the table to read and the text for each control, by the defaults of `read_history`.

    The table is another one if `catch_column` has had to combine several columns.
    """
    if usual and _has_columns_for(usual, table, equations.names if equations else None):
        return table, dict(usual)
    if all(table.find(control) for control in controls):
        return table, {control: control for control in controls}
    if len(controls) == 1:
        table, column = catch_column(table)
        key = catch_key(equations) if equations else controls[0]
        return table, {key: column}
    raise InputError(
        f"the model has the controls {listing(controls)}, and the table the columns "
        f"{listing(table.value_columns)}. Pair each with its own, like "
        f'`column={{"{controls[0]}": "COLUMN"}}`, or name their total with '
        f'`column={{"{TOTAL}": "COLUMN"}}`.'
    )


def _has_columns_for(texts: Mapping[str, str], table: Table, names: Names | None) -> bool:
    """Return whether each control's text is a column of `table`, or an expression in them."""
    try:
        for text in texts.values():
            if not table.find(text):
                columns_in(text, table, names)
    except InputError:
        return False
    return True


def read_series(name: str, section: schema.Series) -> pd.Series:
    """Read a series by year, from its `column` or else from the column that is named like it."""
    table = table_of(section)
    with located(table.name):
        column = table.column(section.column or name)
        values = yearly(table, [column], signed=True)[column]
    table.remarks.extend(columns_left_out(table, [column], name))
    report_read(table, f"{values.index[0]}-{values.index[-1]}, {name} from {quote(column)}")
    return values
