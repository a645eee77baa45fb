"""The functions that expressions may use, and helpers that walk and factor an expression."""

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
MOST_DEGREE = 4  # of the numerator or denominator of a fractional power that SymPy may factor


def nodes(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Return every distinct subexpression, each after its arguments."""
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
    """Return the expression factored by SymPy, with awkward fractional powers held whole.

    SymPy would read x^0.713 as a polynomial of degree 713.
    """

    def has_high_degree(node: sp.Expr) -> bool:
        exponent = node.as_base_exp()[1]
        if exponent.is_Integer:
            return False
        numbers = exponent.atoms(sp.Rational)
        return any(max(abs(number.p), number.q) > MOST_DEGREE for number in numbers)

    dummies = {node: sp.Dummy() for node in nodes([expression]) if has_high_degree(node)}
    originals = {dummy: node for node, dummy in dummies.items()}
    return sp.factor(expression.xreplace(dummies), deep=deep).xreplace(originals)


class _Piecewise(sp.Function):
    """A function with a kink or a jump, which SymPy leaves as it is written.

    SymPy's own Min, Max and Piecewise reason about their arguments, which is slow.
    """

    word = ""  # its name in a problem file

    def _sympystr(self, printer: Any) -> str:
        return f"{self.word}({', '.join(printer.doprint(a) for a in self.args)})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        inner = ", ".join(printer._print(a) for a in self.args)
        return rf"\mathrm{{{self.word}}}\left({inner}\right)" + _superscript(exp)


def _superscript(exponent: str | None) -> str:
    return f"^{{{exponent}}}" if exponent else ""


class Least(_Piecewise):
    """The lesser of two values."""

    word = "min"

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Return the slope in argument 1 or 2. At the kink itself, the second has the slope."""
        return IfLess(*self.args, int(argindex == 1), int(argindex == 2))


class Greatest(_Piecewise):
    """The greater of two values."""

    word = "max"

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Return the slope in argument 1 or 2. At the kink itself, the first has the slope."""
        return IfLess(*self.args, int(argindex == 2), int(argindex == 1))


class Magnitude(_Piecewise):
    """The absolute value, whose slope at 0 is taken to be 1."""

    word = "abs"

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return IfLess(self.args[0], 0, -1, 1)


class Remainder(_Piecewise):
    """The remainder of a/b, with the sign of b. It is about 0 just short of a multiple of b."""

    word = "mod"


class IfLess(_Piecewise):
    """IfLess(a, b, x, y) is x where a < b, and y elsewhere, also where a or b is NaN."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Return the slope in an argument, counted from 1. The jump itself has no slope."""
        if argindex < 3:
            return sp.S.Zero
        return IfLess(*self.args[:2], int(argindex == 3), int(argindex == 4))

    def _sympystr(self, printer: Any) -> str:
        return "where({} < {}, {}, {})".format(*map(printer.doprint, self.args))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = r"\mathrm{{where}}\left({} < {}, {}, {}\right)"
        return text.format(*map(printer._print, self.args)) + _superscript(exp)


PIECEWISE = (Least, Greatest, Magnitude, Remainder, IfLess)
