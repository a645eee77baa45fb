"""The functions that expressions may use, and a walk over an expression."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import sympy as sp

# Each function of one argument, in SymPy and in NumPy. Pyomo and LLVM know it by the same name.
UNARY: dict[str, tuple[Callable[[sp.Expr], sp.Expr], np.ufunc]] = {
    "exp": (sp.exp, np.exp),
    "log": (sp.log, np.log),
    "sqrt": (sp.sqrt, np.sqrt),
}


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
