"""The data that a problem refers to: recorded catches and yearly series."""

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


@dataclass(frozen=True, eq=False)
class History:
    """Recorded controls, or their TOTAL, as expressions in columns of `data` and parameters."""

    data: pd.DataFrame  # indexed by consecutive years
    controls: Mapping[str, str]
    table: Table  # which `data` was read from
    hold_before: bool = False  # years before the first row repeat it

    def expressions(self, names: Names | None) -> dict[str, sp.Expr]:
        def resolve(name: str) -> sp.Expr:
            if name in self.data:
                return column_symbol(name)
            return names.resolve(name, {}) if names else YEAR

        return {control: parse(text, Scope(resolve)) for control, text in self.controls.items()}


def column_symbol(name: str) -> sp.Symbol:
    return internal(f"column {name}")


def layout_of(section: schema.Data | None) -> Layout:
    return Layout(**{f.name: getattr(section, f.name, None) for f in fields(Layout)})


def table_of(section: schema.Data) -> Table:
    if (section.file is None) == (section.data is None):
        raise InputError("give either `file` or `data`.")
    purpose: Purpose = "index" if isinstance(section, schema.Survey) else "catch"
    if section.file is not None:
        return read_table(section.file, layout_of(section), purpose)
    if len({len(column) for column in (section.data or {}).values()}) > 1:
        raise InputError(
            "the lists under `data` differ in length. Give each a value for every year."
        )
    return read_table(
        open_book(pd.DataFrame(section.data), "the problem's own data"), layout_of(section)
    )


def report_read(table: Table, what: str) -> None:
    log.info("Read %s: %s.", table.name, "; ".join([what, *dict.fromkeys(table.remarks)]))
    table.remarks.clear()


def catch_key(equations: Equations) -> str:
    """What a single column of catches records."""
    first, *others = equations.controls
    return TOTAL if others or equations.by_effort else first.name


def read_history(
    table: Table,
    equations: Equations | None,
    chosen: Mapping[str, str],
    usual: Mapping[str, str] | None = None,
) -> History:
    """Catches from `table`. `chosen` maps controls to columns or expressions.

    Without it, the problem's `usual` expressions are used if the table has their columns, then
    columns named like the controls, then the one column that can be a catch.
    """
    names = equations.names if equations else None
    controls = list(names.spec.controls) if names else ["catch"]
    with located(table.name):
        whole = table
        texts = dict(chosen)
        if not texts:
            table, texts = _default_columns(table, equations, controls, usual or {})
        if texts.keys() == {TOTAL} and TOTAL not in controls:
            controls = [TOTAL]
        for control in texts.keys() - set(controls):
            raise unknown("control", control, controls)
        columns: dict[str, str] = {}  # the table's column for each name in the expressions
        for control, text in texts.items():
            if table.find(text):
                texts[control] = f"recorded_{control}"
                columns[texts[control]] = table.column(text)
            else:
                texts[control], used = columns_in(text, table, names)
                columns |= used
        if not columns:
            known = listing(map(quote, table.value_columns))
            raise InputError(f"the catch must use a column: {known}. Put quotes round a number.")
        if table.stock_column not in (None, *columns.values()):
            raise InputError(
                f"`stock` picks the column {quote(table.stock_column)}, but the catch does not use "
                "it. Drop `stock` or `column`."
            )
        frame = yearly(table, list(dict.fromkeys(columns.values())))
    totals = (f"{quote(column)} (total {number(frame[column].sum(), 8)})" for column in frame)
    absent = [control for control in controls if control not in texts]
    if absent:
        table.remarks.append(f"no column was given for {listing(absent)}, taken as 0")
    table.remarks.extend(columns_left_out(table, frame.columns, "catches"))
    together = f"; together {number(frame.to_numpy().sum(), 8)}" * (len(frame.columns) > 1)
    report_read(
        table, f"{frame.index[0]}-{frame.index[-1]}, catches from {listing(totals)}{together}"
    )
    data = pd.DataFrame({name: frame[column] for name, column in columns.items()})
    return History(data, {control: texts.get(control, "0") for control in controls}, whole)


def columns_in(text: str, table: Table, names: Names | None) -> tuple[str, dict[str, str]]:
    """The expression with a plain name for each column, and the column for each of those names."""
    plain, used = _with_plain_names(text, table)

    def resolve(name: str) -> sp.Expr:
        if name == YEAR.name:
            return YEAR
        known = [*names.inputs, *names.spec.definitions] if names else []
        if names and name in known and name not in table.columns:
            expression = names.resolve(name, {})
            names.restrict(expression, names.inputs)
            return expression
        if not (column := used.get(name) or table.find(name)):
            raise unknown("column", name, [*table.columns, *known])
        used[name] = column
        return column_symbol(name)

    try:
        parse(plain, Scope(resolve))
    except InputError:
        if not set(text) & set("+*/"):  # meant as one column's name
            table.column(text)
        raise
    return plain, used


def _with_plain_names(text: str, table: Table) -> tuple[str, dict[str, str]]:
    """A column may be written as it is headed or as a message quotes it: Shore.N, 'Catch (t)'."""
    spellings = {}
    for k, column in enumerate(table.columns):
        bare = [] if is_name(column) or looks_numeric(column) else [column]
        for spelling in [*bare, quote(column), f"'{column}'", f'"{column}"']:
            spellings[spelling.lower()] = f"recorded_{k + 1}", column
    used = {}

    def renamed(match: re.Match[str]) -> str:
        name, used[name] = spellings[match[0].lower()]
        return name

    pattern = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])(?:{pattern})(?![\w.])", renamed, text, flags=re.I), used


def _default_columns(
    table: Table, equations: Equations | None, controls: list[str], usual: Mapping[str, str]
) -> tuple[Table, dict[str, str]]:
    try:
        for text in usual.values():
            if not table.find(text):
                columns_in(text, table, equations.names if equations else None)
    except InputError:
        usual = {}
    if usual:
        return table, dict(usual)
    if all(table.find(control) for control in controls):
        return table, {control: control for control in controls}
    if len(controls) == 1:
        table, column = catch_column(table)
        return table, {catch_key(equations) if equations else controls[0]: column}
    raise InputError(
        f"the model has the controls {listing(controls)}, and the table the columns "
        f"{listing(table.value_columns)}. Pair each with its own, like "
        f'`column={{"{controls[0]}": "COLUMN"}}`, or name their total with '
        f'`column={{"{TOTAL}": "COLUMN"}}`.'
    )


def read_series(name: str, section: schema.Series) -> pd.Series:
    table = table_of(section)
    with located(table.name):
        column = table.column(section.column or name)
        values = yearly(table, [column], signed=True)[column]
    table.remarks.extend(columns_left_out(table, [column], name))
    report_read(table, f"{values.index[0]}-{values.index[-1]}, {name} from {quote(column)}")
    return values
