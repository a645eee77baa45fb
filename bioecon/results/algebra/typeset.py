"""Equations as plain text and as LaTeX."""

import re
from collections.abc import Callable, Sequence

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from bioecon.compile.functions import nodes
from bioecon.model.model import Model
from bioecon.results.algebra.indices import Equation
from bioecon.results.algebra.notation import Notation

_GREEK = {*greek_letters_set, "Gamma", "Delta", "Theta", "Lambda", "Phi", "Omega"} - {"omicron"}


class _Words:
    """Printed names for the symbols that a derivation adds, clear of the problem's own."""

    def __init__(self, model: Model) -> None:
        names = model.equations.names
        self.taken = {*names.observed, *names.spec.controls, *names.spec.definitions}

    def _free(self, name: str) -> str:
        return name if name not in self.taken else self._free(name + "_")

    def text(self, name: str) -> str:
        if not name.startswith("@"):
            return name
        kind, _, rest = name[1:].partition(" ")
        if kind == "rate":
            return f"d{self.text(rest)}/dt"
        state, _, when = rest.partition("[")
        multiplier = "nu" if "mu" in self.taken else "mu"
        word = {
            "shadow": f"lambda_{state}",
            "worth": f"v_{state}",
            "worth_next": f"w_{state}",
            "multiplier": f"{multiplier}_{state}",
            "discount": "delta",
            "next": state,
        }.get(kind, kind)
        when = when or "t+1]" * (kind == "next")
        return (word if kind == "next" else self._free(word)) + f"[{when}" * bool(when)

    def latex(self, name: str) -> str:
        if name.startswith("@rate "):
            return rf"\frac{{d{self.latex(name.removeprefix('@rate '))}}}{{dt}}".replace(
                "{d", "{d ", 1
            )
        if name == "@Hamiltonian":
            return r"\mathcal{H}"
        base, _, when = self.text(name).partition("[")
        head, _, tail = base.partition("_")
        if digits := re.fullmatch(r"(\D+)(\d+)", head):
            head = digits[1]
            tail = digits[2] + ("_" + tail if tail else "")
        if len(head) > 1:
            head = f"\\{head}" if head in _GREEK else rf"\mathrm{{{head}}}"
        below = ",".join(
            part
            for part in (tail.strip("{}").replace("_{", ",").replace("_", r"\_"), when.rstrip("]"))
            if part
        )
        return (
            head
            + ("'" if base.endswith("_") and not tail else "")
            + (f"_{{{below}}}" if below else "")
        )


class _Printing:
    """Sums and products in the user's order, with brackets turned the user's way."""

    words: _Words
    notation: Notation
    times: str
    brackets: str
    lead: str  # around a fraction that multiplies a bracket of fractions
    _print: Callable[[sp.Expr], str]

    def _fraction(self, above: list[str], below: list[str]) -> str:
        raise NotImplementedError

    def _signed(
        self, term: sp.Expr, is_alone: bool = False
    ) -> tuple[int, sp.Expr, list[tuple[sp.Expr, sp.Expr]]]:
        """The sign, the coefficient, and each factor's base and power."""
        coefficient, rest = term.as_coeff_Mul()
        sign = -1 if coefficient < 0 else 1
        factors = []
        for factor in self.notation.ordered(sp.Mul.make_args(rest), is_sum=False):
            base, power = factor.args if factor.is_Pow else (factor, sp.S.One)
            if base.is_Add and power.is_Integer:
                content, inside = base.primitive()
                if self.notation.groups & {inside, -inside}:  # SymPy multiplies numbers in
                    base = inside
                    coefficient = coefficient * content**power
                minus = [self._signed(part)[0] < 0 for part in base.args]
                if (backwards := self.notation.is_backwards(base)) is None:
                    backwards = all(minus) or (is_alone and sign < 0 and any(minus))
                if backwards:
                    base = -base
                    sign = sign * (-1) ** abs(int(power))
            factors += [(base, power)] * (base != 1)
        return sign, abs(coefficient), factors

    def _product(self, coefficient: sp.Expr, factors: list[tuple[sp.Expr, sp.Expr]]) -> str:
        top, bottom = coefficient.as_numer_denom()
        if bottom > 12 or bottom % 5 == 0:  # it was written as a decimal
            top = sp.Float(coefficient, 12)
            bottom = sp.S.One
        above, below = ([self._print(number)] * (number != 1) for number in (top, bottom))
        tall = []
        for base, power in factors:
            is_below = power.is_Number and power < 0
            power = -power if is_below else power
            text = self._print(base if power == 1 else sp.Pow(base, power, evaluate=False))
            text = (
                self.brackets.format(text) if power == 1 and (base.is_Add or base.is_Mul) else text
            )
            is_tall = base.is_Add and any(n.is_Pow and n.exp.is_negative for n in nodes([base]))
            (below if is_below else above).append(text)
            tall += [text] * (is_tall and not is_below)
        if not below:
            return self.times.join(above) or "1"
        if tall and (plain := [text for text in above if text not in tall]):
            return self.times.join([self.lead.format(self._fraction(plain, below)), *tall])
        return self._fraction(above or ["1"], below)

    def _print_Rational(self, number: sp.Expr) -> str:
        if number.q > 12 or number.q % 5 == 0:  # it was written as a decimal
            return self._print(sp.Float(number, 12))
        return super()._print_Rational(number)  # type: ignore[misc]

    def _print_Mul(self, product: sp.Expr) -> str:
        sign, *parts = self._signed(product, is_alone=True)
        return "-" * (sign < 0) + self._product(*parts)

    def _print_Add(self, total: sp.Expr, order: str | None = None) -> str:
        terms = [self._signed(term) for term in self.notation.ordered(total.args, is_sum=True)]
        terms.insert(0, terms.pop(next((k for k, t in enumerate(terms) if t[0] > 0), 0)))
        text = "".join(f" {'-+'[sign > 0]} {self._product(*parts)}" for sign, *parts in terms)
        return "-" * (terms[0][0] < 0) + text[3:]


class _Text(_Printing, StrPrinter):
    times = "*"
    brackets = "({})"
    lead = "({})"

    def _fraction(self, above: list[str], below: list[str]) -> str:
        return f"{'*'.join(above)}/" + (f"({'*'.join(below)})" if below[1:] else below[0])

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return self.words.text(symbol.name)


class _Latex(_Printing, LatexPrinter):
    times = r"\,"
    brackets = r"\left({}\right)"
    lead = "{}"

    def _fraction(self, above: list[str], below: list[str]) -> str:
        top, bottom = (
            self.times.join(side)
            if side[1:]
            else re.sub(r"^\\left\((.*)\\right\)$", r"\1", side[0])
            for side in (above, below)
        )
        return rf"\frac{{{top}}}{{{bottom}}}"

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return "{" + self.words.latex(symbol.name) + "}"


def typeset(
    notation: Notation, equations: Sequence[Equation], puts_names_back: bool = False
) -> list[tuple[str, str]]:
    """Each as (text, LaTeX), with the members for which it holds."""
    text = _Text({"full_prec": False})
    latex = _Latex({"mul_symbol": r"\,"})
    model = notation.model
    text.words = latex.words = _Words(model)
    text.notation = latex.notation = notation
    kept = []
    for left, right, indices in equations:
        names = {index: index.over for index in indices}
        sides = [notation.sets.printed(side, names) for side in (left, right)]
        spans = " and ".join(f"{index.over} = {notation.sets.span(index)}" for index in indices)
        kept.append(
            ([*map(notation.named, sides)] if puts_names_back else sides, spans and f"for {spans}")
        )
    return [
        (
            f"{text.doprint(left)} = {text.doprint(right)}".replace("**", "^")
            + f", {span}" * bool(span),
            f"{latex.doprint(left)} = {latex.doprint(right)}"
            + (r",\quad\text{{{}}}".format(span.replace("_", r"\_")) if span else ""),
        )
        for (left, right), span in kept
    ]
