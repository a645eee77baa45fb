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
    "sin": (sp.sin, np.sin),
    "cos": (sp.cos, np.cos),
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


def factored(expression: sp.Expr, deep: bool = False) -> sp.Expr:
    """SymPy reads x^0.713 as a polynomial of degree 713, so such powers are held whole."""

    def is_steep(node: sp.Expr) -> bool:
        exponent = node.as_base_exp()[1]
        numbers = () if exponent.is_Integer else exponent.atoms(sp.Rational)
        return any(max(abs(number.p), number.q) > 4 for number in numbers)

    held = {node: sp.Dummy() for node in nodes([expression]) if is_steep(node)}
    return sp.factor(expression.xreplace(held), deep=deep).xreplace({v: k for k, v in held.items()})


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

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """At the kink itself, this is the slope of the second argument."""
        return IfLess(*self.args, int(argindex == 1), int(argindex == 2))


class Greatest(_Piecewise):
    word = "max"

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return IfLess(*self.args, int(argindex == 2), int(argindex == 1))


class Magnitude(_Piecewise):
    word = "abs"

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return IfLess(self.args[0], 0, -1, 1)


class Remainder(_Piecewise):
    """Remainder(a, b) has the sign of b. Within rounding error of a multiple of b, it is zero."""

    word = "mod"


class IfLess(_Piecewise):
    """IfLess(a, b, x, y) is x where a < b, and y elsewhere, also where a or b is NaN."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """The jump itself has no slope."""
        if argindex < 3:
            return sp.S.Zero
        return IfLess(*self.args[:2], int(argindex == 3), int(argindex == 4))

    def _sympystr(self, printer: Any) -> str:
        return "where({} < {}, {}, {})".format(*map(printer.doprint, self.args))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = r"\mathrm{{where}}\left({} < {}, {}, {}\right)"
        return text.format(*map(printer._print, self.args)) + (f"^{{{exp}}}" if exp else "")


PIECEWISE = (Least, Greatest, Magnitude, Remainder, IfLess)
