"""Equations as plain text and as LaTeX."""

import re
from collections.abc import Sequence

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from bioecon.model.model import Model
from bioecon.model.variables import internal
from bioecon.results.algebra.folding import Folder, Line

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
        word = {"shadow": f"lambda_{state}", "discount": "delta", "next": state}.get(kind, kind)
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
            head, tail = digits[1], digits[2] + ("_" + tail if tail else "")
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
    words: _Words

    def _as_ordered_terms(self, expression: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        """P - H reads better than -H + P."""
        return sorted(
            expression.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign()
        )


class _Text(_Printing, StrPrinter):
    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return self.words.text(symbol.name)


class _Latex(_Printing, LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return "{" + self.words.latex(symbol.name) + "}"


def typeset(model: Model, lines: list[Line], owners: Sequence[str] = ()) -> list[tuple[str, str]]:
    """Each equation as (text, LaTeX). Those that `owners` of one family have are folded."""
    text, latex = _Text({"full_prec": False}), _Latex({"mul_symbol": r"\,"})
    text.words = latex.words = _Words(model)
    kept = [(line, "") for line in lines]
    if model.spec.sets:
        others = [f"@{k}" for k in range(len(lines) - len(owners))]
        kept = Folder(model.spec._indexing).folded(lines, [*owners, *others])
    return [
        (
            f"{text.doprint(left)} = {text.doprint(right)}".replace("**", "^")
            + f", {span}" * bool(span),
            f"{latex.doprint(left)} = {latex.doprint(right)}"
            + (r",\quad\text{{{}}}".format(span.replace("_", r"\_")) if span else ""),
        )
        for (left, right), span in kept
    ]


def model_lines(model: Model) -> list[Line]:
    """The dynamics and the payoff."""
    equations = model.equations
    law = "rate" if equations.time.is_continuous else "next"
    lines = [(internal(f"{law} {state.name}"), state.motion) for state in equations.states]
    return lines if equations.payoff is None else [*lines, (internal("payoff"), equations.payoff)]
