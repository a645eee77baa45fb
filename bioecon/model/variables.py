"""States, controls, and the symbols that stand for them now and in earlier years.

Symbols that bioecon adds begin with `@`, which no user's name can.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import sympy as sp

from bioecon.compile.functions import nodes

T = sp.Symbol("t")
YEAR = sp.Symbol("year")
TIME = {T.name, YEAR.name}


@dataclass(frozen=True, kw_only=True)
class Variable:
    name: str
    label: str
    lower: sp.Expr
    upper: sp.Expr | None

    @property
    def symbol(self) -> sp.Symbol:
        return sp.Symbol(self.name)


@dataclass(frozen=True, kw_only=True)
class State(Variable):
    initial: sp.Expr
    motion: sp.Expr  # its next value, or in continuous time its rate of change
    absorbing: bool


@dataclass(frozen=True, kw_only=True)
class Control(Variable):
    share: sp.Expr
    previous: sp.Expr | None
    values: tuple[float, ...] = ()  # in rising order, if it can take no others
    stands_for: sp.Expr | None = None  # the kink that it replaces; a simulation gives it that value


class Lag(sp.Symbol):
    """A variable as it was some periods ago. Its name, like `X[t-3]`, keys its value."""

    variable: str
    years: int

    def __new__(cls, variable: str, years: int) -> "Lag":
        symbol = super().__new__(cls, f"{variable}[t-{years}]")
        symbol.variable = variable
        symbol.years = years
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[str, int], dict[str, bool]]:
        return (self.variable, self.years), {}


Lag.__name__ = "Symbol"  # SymPy sorts terms by their class's name, and should not set lags apart


def internal(name: str) -> sp.Symbol:
    return sp.Symbol(f"@{name}")


def lagged(name: str, years: int) -> sp.Symbol:
    return Lag(name, years) if years else sp.Symbol(name)


def dated(symbol: sp.Symbol) -> tuple[str, int]:
    """The quantity that `symbol` stands for, and how many years ago."""
    return (symbol.variable, symbol.years) if isinstance(symbol, Lag) else (symbol.name, 0)


def read_key(key: str) -> tuple[str, int]:
    """The same for the key of a starting value, as a saved file holds it."""
    match = re.fullmatch(r"(.+)\[t-(\d+)\]", key)
    return (match[1], int(match[2])) if match else (key, 0)


def every_lag(longest: Mapping[str, int]) -> list[Lag]:
    return [Lag(name, years) for name in longest for years in range(1, longest[name] + 1)]


def symbols_in(*expressions: sp.Expr) -> list[sp.Symbol]:
    return sorted((node for node in nodes(expressions) if node.is_Symbol), key=lambda s: s.name)


def names_in(*expressions: sp.Expr) -> set[str]:
    return {node.name for node in nodes(expressions) if node.is_Symbol}


def bases_in(*expressions: sp.Expr) -> set[str]:
    """The names in `expressions`, with lags dropped."""
    return {dated(node)[0] for node in nodes(expressions) if node.is_Symbol}


def longest_lags(expressions: Iterable[sp.Expr]) -> dict[str, int]:
    return dict(sorted(dated(node) for node in nodes(expressions) if isinstance(node, Lag)))


def without_lags(expression: sp.Expr) -> sp.Expr:
    """The expression in a steady state, where X[t-k] is X."""
    return expression.xreplace(
        {lag: sp.Symbol(lag.variable) for lag in nodes([expression]) if isinstance(lag, Lag)}
    )
