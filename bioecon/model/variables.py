"""The symbols and piecewise functions that expressions are made of.

A lag is a symbol named like `X[t-3]`. Symbols that bioecon adds begin with `@`, which no user's
name can.
"""

import re

import sympy as sp

from bioecon.compile.functions import nodes

T = sp.Symbol("t")
YEAR = sp.Symbol("year")
TIME = {T.name, YEAR.name}


def internal(name: str) -> sp.Symbol:
    return sp.Symbol(f"@{name}")


def lag_name(name: str, lag: int) -> str:
    return f"{name}[t-{lag}]" if lag else name


def split_lag(name: str) -> tuple[str, int]:
    match = re.fullmatch(r"(.+)\[t-(\d+)\]", name)
    return (match[1], int(match[2])) if match else (name, 0)


def names_in(*expressions: sp.Expr) -> set[str]:
    return {node.name for node in nodes(expressions) if node.is_Symbol}


def bases_in(*expressions: sp.Expr) -> set[str]:
    """The names in `expressions`, with lags dropped."""
    return {split_lag(name)[0] for name in names_in(*expressions)}


def without_lags(expression: sp.Expr) -> sp.Expr:
    """The expression in a steady state, where X[t-k] is X."""
    return expression.xreplace(
        {sp.Symbol(name): sp.Symbol(split_lag(name)[0]) for name in names_in(expression)}
    )
