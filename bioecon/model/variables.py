"""This module defines states and controls, and the symbols for their present and past values.

Symbols that bioecon adds begin with `@`, which no user's name can.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import sympy as sp

from bioecon.compile.functions import nodes

T = sp.Symbol("t")  # years from the problem's start
YEAR = sp.Symbol("year")  # start + t
TIME = {T.name, YEAR.name}


@dataclass(frozen=True, kw_only=True)
class Variable:
    """A state or a control, with its bounds."""

    name: str
    label: str  # what tables and plots call it
    lower: sp.Expr  # -oo if there is no lower bound
    upper: sp.Expr | None  # None if there is no upper bound

    @property
    def symbol(self) -> sp.Symbol:
        return sp.Symbol(self.name)


@dataclass(frozen=True, kw_only=True)
class State(Variable):
    """A variable that follows an equation of motion, such as a stock."""

    initial: sp.Expr
    motion: sp.Expr  # its next value, or in continuous time its rate of change
    absorbing: bool  # whether a simulation keeps it at its lower bound once it gets there


@dataclass(frozen=True, kw_only=True)
class Control(Variable):
    """A variable that is chosen in each period, such as a harvest."""

    share: sp.Expr  # its weight when a total is divided among the controls
    previous: sp.Expr | None  # its value before the first period, if that is stated
    values: tuple[float, ...] = ()  # in rising order, if it can take no others
    stands_for: sp.Expr | None = None  # the kink that it replaces; a simulation gives it that value


class Lag(sp.Symbol):
    """A variable as it was some periods ago. Its name, like `X[t-3]`, keys its value."""

    variable: str
    years: int  # counts periods, which are years unless the problem has a `step`

    def __new__(cls, variable: str, years: int) -> "Lag":
        symbol = super().__new__(cls, f"{variable}[t-{years}]")
        symbol.variable = variable
        symbol.years = years
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[str, int], dict[str, bool]]:
        """Return the arguments from which unpickling makes this lag again."""
        return (self.variable, self.years), {}


Lag.__name__ = "Symbol"  # SymPy sorts terms by their class's name, and should not set lags apart


def internal(name: str) -> sp.Symbol:
    """Return a symbol for bioecon's own use, which cannot clash with a user's name."""
    return sp.Symbol(f"@{name}")


def lagged(name: str, years: int) -> sp.Symbol:
    """Return the symbol for a variable so many periods ago; for 0, its plain symbol."""
    return Lag(name, years) if years else sp.Symbol(name)


def name_and_lag(symbol: sp.Symbol) -> tuple[str, int]:
    """Return the name of the quantity that `symbol` stands for, and its lag in periods."""
    return (symbol.variable, symbol.years) if isinstance(symbol, Lag) else (symbol.name, 0)


def read_key(key: str) -> tuple[str, int]:
    """Return the name and the lag in the key of a starting value, like X or X[t-3]."""
    match = re.fullmatch(r"(.+)\[t-(\d+)\]", key)
    return (match[1], int(match[2])) if match else (key, 0)


def every_lag(longest: Mapping[str, int]) -> list[Lag]:
    """Return each variable's lags in order, from 1 up to its `longest`."""
    return [Lag(name, years) for name in longest for years in range(1, longest[name] + 1)]


def symbols_in(*expressions: sp.Expr) -> list[sp.Symbol]:
    """Return the symbols in `expressions`, sorted by name."""
    symbols = (node for node in nodes(expressions) if node.is_Symbol)
    return sorted(symbols, key=lambda symbol: symbol.name)


def names_in(*expressions: sp.Expr) -> set[str]:
    """Return the names of the symbols in `expressions`, where X[t-1] is another name than X."""
    return {node.name for node in nodes(expressions) if node.is_Symbol}


def bases_in(*expressions: sp.Expr) -> set[str]:
    """Return the names of the quantities in `expressions`, where X[t-1] counts as X."""
    return {name_and_lag(node)[0] for node in nodes(expressions) if node.is_Symbol}


def longest_lags(expressions: Iterable[sp.Expr]) -> dict[str, int]:
    """Return the longest lag of each variable that is lagged in `expressions`, sorted by name."""
    lags = [name_and_lag(node) for node in nodes(expressions) if isinstance(node, Lag)]
    return dict(sorted(lags))  # a variable's longest lag comes last, and overwrites the others


def without_lags(expression: sp.Expr) -> sp.Expr:
    """Return `expression` as it is in a steady state, where X[t-k] is X."""
    return expression.xreplace(
        {lag: sp.Symbol(lag.variable) for lag in nodes([expression]) if isinstance(lag, Lag)}
    )
