"""The symbols and piecewise functions that expressions are made of.

A lag is a symbol named like `X[t-3]`. Symbols that bioecon adds begin with `@`, which no user's
name can.
"""

import re
from collections.abc import Iterable
from typing import Any

import sympy as sp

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


def nodes(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Every distinct subexpression, each after its arguments."""
    seen: dict[sp.Expr, None] = {}

    def visit(node: sp.Expr) -> None:
        if node not in seen:
            for argument in node.args:
                visit(argument)
            seen[node] = None

    for expression in expressions:
        visit(expression)
    return list(seen)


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


class _Piecewise(sp.Function):
    """SymPy's own Min, Max and Piecewise reason about their arguments, which is slow."""

    word = ""

    def _sympystr(self, printer: Any) -> str:
        return f"{self.word}({', '.join(printer.doprint(a) for a in self.args)})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        inner = ", ".join(printer._print(a) for a in self.args)
        return rf"\mathrm{{{self.word}}}\left({inner}\right)" + (f"^{{{exp}}}" if exp else "")


class Least(_Piecewise):
    word = "min"


class Greatest(_Piecewise):
    word = "max"


class IfLess(_Piecewise):
    """IfLess(a, b, x, y) is x where a < b, and y elsewhere, also where a or b is NaN."""

    def _sympystr(self, printer: Any) -> str:
        return "where({} < {}, {}, {})".format(*map(printer.doprint, self.args))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = r"\mathrm{{where}}\left({} < {}, {}, {}\right)"
        return text.format(*map(printer._print, self.args)) + (f"^{{{exp}}}" if exp else "")


PIECEWISE = (Least, Greatest, IfLess)
