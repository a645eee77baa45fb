"""This module prints equations as plain text and as LaTeX, in the user's own notation."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from bioecon.compile.functions import nodes
from bioecon.model.model import Model
from bioecon.results.algebra.indices import Equation
from bioecon.results.algebra.notation import Notation

# The names for which LaTeX has a Greek letter.
_GREEK = {*greek_letters_set, "Gamma", "Delta", "Theta", "Lambda", "Phi", "Omega"} - {"omicron"}
_LARGEST_DENOMINATOR = 12  # of a number that is printed as a fraction
_DECIMAL_DIGITS = 12  # the most that any other number shows


class _SymbolNames:
    """The printed names of symbols. Those that a derivation adds avoid the problem's own names."""

    def __init__(self, model: Model) -> None:
        names = model.equations.names
        self.taken = {*names.observed, *names.spec.controls, *names.spec.definitions}

    def _unused(self, name: str) -> str:
        """Return `name`, followed by as many underscores as set it apart from the problem's."""
        while name in self.taken:
            name += "_"
        return name

    def text(self, name: str) -> str:
        """Return a symbol's name as plain text: `@shadow X[t+1]` is lambda_X[t+1]."""
        if not name.startswith("@"):
            return name
        kind, _, rest = name[1:].partition(" ")
        if kind == "rate":
            return f"d{self.text(rest)}/dt"
        quantity, bracket, date = rest.partition("[")
        if kind == "next":
            return rest if date else f"{quantity}[t+1]"
        multiplier = "nu" if "mu" in self.taken else "mu"
        words = {
            "shadow": f"lambda_{quantity}",
            "worth": f"v_{quantity}",
            "worth_next": f"w_{quantity}",
            "multiplier": f"{multiplier}_{quantity}",
            "discount": "delta",
        }
        return self._unused(words.get(kind, kind)) + bracket + date

    def latex(self, name: str) -> str:
        """Return a symbol's name as LaTeX.

        The subscript holds any digits that end the stem, what follows an underscore, and the date.
        A name that only ends in an underscore gets a prime.
        """
        if name.startswith("@rate "):
            quantity = self.latex(name.removeprefix("@rate "))
            return rf"\frac{{d {quantity}}}{{dt}}"
        if name == "@Hamiltonian":
            return r"\mathcal{H}"
        undated, _, date = self.text(name).partition("[")
        stem, _, suffix = undated.partition("_")
        if numbered := re.fullmatch(r"(\D+)(\d+)", stem):
            stem, digits = numbered.groups()
            suffix = f"{digits}_{suffix}" if suffix else digits
        if len(stem) > 1:
            stem = f"\\{stem}" if stem in _GREEK else rf"\mathrm{{{stem}}}"
        if undated.endswith("_") and not suffix:
            stem += "'"
        subscripts = suffix.strip("{}").replace("_{", ",").replace("_", r"\_")
        below = ",".join(part for part in (subscripts, date.rstrip("]")) if part)
        return f"{stem}_{{{below}}}" if below else stem


class _Term(NamedTuple):
    """A product as it is to be printed."""

    is_negative: bool
    coefficient: sp.Expr  # without its sign
    factors: list[tuple[sp.Expr, sp.Expr]]  # the base and the power of each, in order


def _was_decimal(denominator: sp.Expr | int) -> bool:
    """Return whether a fraction with this denominator was probably typed as a decimal."""
    return bool(denominator > _LARGEST_DENOMINATOR or denominator % 5 == 0)


def _is_sum_of_fractions(base: sp.Expr) -> bool:
    """Return whether `base` is a sum with a division somewhere inside it, and so is set tall."""
    return base.is_Add and any(node.is_Pow and node.exp.is_negative for node in nodes([base]))


class _Printing:
    """The part of a SymPy printer that keeps the user's order and the signs of their brackets.

    SymPy calls the method `_print_<class>` for each part of an expression.
    """

    symbol_names: _SymbolNames
    notation: Notation
    times: str  # the sign between two factors
    brackets: str  # the format of a bracket
    leading_fraction: str  # the format of a fraction that multiplies a bracket of fractions
    _print: Callable[[sp.Expr], str]

    def _fraction(self, above: list[str], below: list[str]) -> str:
        """Return the text of a fraction, from those of the factors above and below its line."""
        raise NotImplementedError

    def _as_term(self, product: sp.Expr, is_alone: bool = False) -> _Term:
        """Split a product for printing, with each bracket turned the way that reads best.

        A product `is_alone` if it is not a term of a sum. A bracket may then absorb its minus sign.
        """
        coefficient, rest = product.as_coeff_Mul()
        is_negative = bool(coefficient < 0)
        factors = []
        for factor in self.notation.ordered(sp.Mul.make_args(rest), is_sum=False):
            base, power = factor.args if factor.is_Pow else (factor, sp.S.One)
            if base.is_Add and power.is_Integer:
                # SymPy multiplies numbers into brackets, so take out any that the user kept out.
                content, inside = base.primitive()
                if self.notation.brackets & {inside, -inside}:
                    base = inside
                    coefficient = coefficient * content**power
                if self._should_negate(base, has_minus_to_absorb=is_alone and is_negative):
                    base = -base
                    if power.is_odd:
                        is_negative = not is_negative
            if base != 1:
                factors.append((base, power))
        return _Term(is_negative, abs(coefficient), factors)

    def _should_negate(self, bracket: sp.Expr, has_minus_to_absorb: bool) -> bool:
        """Return whether a bracket reads better with its sign changed.

        Unless the notation decides, it does if all its terms are negative, or if some are and the
        product has a minus sign to absorb.
        """
        is_backwards = self.notation.is_backwards(bracket)
        if is_backwards is not None:
            return is_backwards
        negatives = [self._as_term(part).is_negative for part in bracket.args]
        return all(negatives) or (has_minus_to_absorb and any(negatives))

    def _unsigned_text(self, term: _Term) -> str:
        """Return the text of a term without its sign, as a fraction if it has a denominator.

        A bracket that holds fractions is put beside that fraction, as in (K/2)*(1 - M/r).
        """
        numerator, denominator = term.coefficient.as_numer_denom()
        if _was_decimal(denominator):
            numerator = sp.Float(term.coefficient, _DECIMAL_DIGITS)
            denominator = sp.S.One
        above = [self._print(numerator)] if numerator != 1 else []
        below = [self._print(denominator)] if denominator != 1 else []
        tall = []
        for base, power in term.factors:
            if power.is_Number and power < 0:
                below.append(self._factor_text(base, -power))
                continue
            text = self._factor_text(base, power)
            above.append(text)
            if _is_sum_of_fractions(base):
                tall.append(text)
        if not below:
            return self.times.join(above) or "1"
        short = [text for text in above if text not in tall]
        if tall and short:
            fraction = self.leading_fraction.format(self._fraction(short, below))
            return self.times.join([fraction, *tall])
        return self._fraction(above or ["1"], below)

    def _factor_text(self, base: sp.Expr, power: sp.Expr) -> str:
        """Return the text of base^power, in brackets if it is a bare sum or product."""
        if power != 1:
            return self._print(sp.Pow(base, power, evaluate=False))
        text = self._print(base)
        return self.brackets.format(text) if base.is_Add or base.is_Mul else text

    def _signed_text(self, term: _Term) -> str:
        """Return the text of a term that stands first or alone, and so shows no plus sign."""
        text = self._unsigned_text(term)
        return f"-{text}" if term.is_negative else text

    def _print_Rational(self, number: sp.Expr) -> str:
        if _was_decimal(number.q):
            return self._print(sp.Float(number, _DECIMAL_DIGITS))
        return super()._print_Rational(number)  # type: ignore[misc]

    def _print_Mul(self, product: sp.Expr) -> str:
        return self._signed_text(self._as_term(product, is_alone=True))

    def _print_Add(self, total: sp.Expr, order: str | None = None) -> str:
        """Return the text of a sum, with its first positive term moved to the front."""
        terms = [self._as_term(part) for part in self.notation.ordered(total.args, is_sum=True)]
        first_positive = next((k for k, term in enumerate(terms) if not term.is_negative), 0)
        text = self._signed_text(terms.pop(first_positive))
        for term in terms:
            sign = "-" if term.is_negative else "+"
            text += f" {sign} {self._unsigned_text(term)}"
        return text


class _Text(_Printing, StrPrinter):
    """The printer of plain text."""

    times = "*"
    brackets = "({})"
    leading_fraction = "({})"

    def _fraction(self, above: list[str], below: list[str]) -> str:
        numerator = "*".join(above)
        denominator = "*".join(below)
        return f"{numerator}/({denominator})" if len(below) > 1 else f"{numerator}/{denominator}"

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return self.symbol_names.text(symbol.name)


class _Latex(_Printing, LatexPrinter):
    """The printer of LaTeX."""

    times = r"\,"
    brackets = r"\left({}\right)"
    leading_fraction = "{}"

    def _fraction(self, above: list[str], below: list[str]) -> str:
        return rf"\frac{{{self._fraction_side(above)}}}{{{self._fraction_side(below)}}}"

    def _fraction_side(self, factors: list[str]) -> str:
        """Return a numerator or a denominator, in which a lone factor needs no brackets."""
        if len(factors) > 1:
            return self.times.join(factors)
        return re.sub(r"^\\left\((.*)\\right\)$", r"\1", factors[0])

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return "{" + self.symbol_names.latex(symbol.name) + "}"


def typeset(
    notation: Notation, equations: Sequence[Equation], puts_names_back: bool = False
) -> list[tuple[str, str]]:
    """Return each equation as (text, LaTeX), followed by the members for which it holds.

    If `puts_names_back`, definitions that were written out get their names again.
    """
    text_printer = _Text({"full_prec": False})
    latex_printer = _Latex({"mul_symbol": r"\,"})
    symbol_names = _SymbolNames(notation.model)
    for printer in (text_printer, latex_printer):
        printer.symbol_names = symbol_names
        printer.notation = notation
    sets = notation.sets
    lines = []
    for left, right, indices in equations:
        index_names = {index: index.over for index in indices}
        sides = [sets.printable(side, index_names) for side in (left, right)]
        if puts_names_back:
            sides = [notation.restore_names(side) for side in sides]
        text = " = ".join(map(text_printer.doprint, sides)).replace("**", "^")
        latex = " = ".join(map(latex_printer.doprint, sides))
        if indices:
            spans = " and ".join(f"{index.over} = {sets.span(index)}" for index in indices)
            escaped = spans.replace("_", r"\_")
            text += f", for {spans}"
            latex += rf",\quad\text{{for {escaped}}}"
        lines.append((text, latex))
    return lines
