"""The `derive` result: a model's Lagrangian, its conditions and their closed forms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd
import sympy as sp

from bioecon.compile.functions import IfLess, nodes
from bioecon.model.model import Model
from bioecon.model.variables import internal
from bioecon.optimum.conditions import RHO, switches
from bioecon.optimum.steady.closed_form import (
    explicit,
)
from bioecon.optimum.symbolic import Symbolic
from bioecon.output import terminal
from bioecon.output.terminal import Spelling
from bioecon.results.algebra.indices import Equation, Line
from bioecon.results.algebra.lagrangian import Lagrangian
from bioecon.results.algebra.notation import DISCOUNT, Notation
from bioecon.results.algebra.shorten import branch_lines, tidy, with_names
from bioecon.results.algebra.typeset import typeset
from bioecon.results.algebra.written import Written
from bioecon.results.result import MORE, Result
from bioecon.results.wording import defined

_RESTING = "Conditions for a steady state in which no bound binds"
_LIMITED = "Conditions for a steady state in which no other bound binds"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Derivation(Result):
    """A row for each equation: its `section`, and the equation as `text` and as `latex`."""

    _solutions: tuple[Mapping[str, sp.Expr], ...]
    _typeset: bool = False

    @property
    def closed_forms(self) -> list[dict[str, sp.Expr]]:
        """For each branch, SymPy expressions for the states, controls and `shadow_<state>`.

        They are in plain symbols named like the parameters, and one named `discount`.
        """
        return [dict(solution) for solution in self._solutions]

    @property
    def latex(self) -> str:
        """The derivation as LaTeX, for a document that uses amsmath."""
        parts = []
        for section, rows in self._table.groupby("section", sort=False):
            body = " \\\\\n".join(rows["latex"])
            parts.append(f"% {section}\n\\begin{{gather*}}\n{body}\n\\end{{gather*}}")
        return "\n\n".join(parts)

    def _as_latex(self) -> "Derivation":
        return replace(self, _typeset=True)

    def _text(self, width: int = 80, spell: Spelling = str, verbose: bool = False) -> str:
        if self._typeset:
            return self.latex
        sections = dict([*self._table.groupby("section", sort=False)["text"]])
        forms = [name for name in sections if name.startswith("Closed")]
        forms.sort(key=lambda name: not name.endswith("interior"))
        further = [name for name in sections if name.startswith("Equilibrium")]
        further += [_RESTING, _LIMITED] if forms else []
        order = [*forms, *(name for name in sections if verbose or name not in further)]
        parts = [terminal.paragraph(spell(text), width) for text in (self.title, *self.warnings)]
        for name in dict.fromkeys(order):
            lines = (
                "  " + terminal.paragraph(line, width - 6).replace("\n", "\n      ")
                for line in sections[name]
            )
            parts.append("\n".join([terminal.paragraph(name, width), *lines]))
        last = [
            *self.notes[:-1],
            f"{self.notes[-1]} {defined(name.split()[-1] for name in order)}",
            *[MORE] * (len({*order}) < len(sections)),
        ]
        return "\n\n".join([*parts, *(terminal.paragraph(spell(note), width) for note in last)])

    def _repr_html_(self) -> str | None:
        return None  # Jupyter then uses the LaTeX

    def _repr_latex_(self) -> str:
        return self.latex


def _conditions(notation: Notation, is_timed: bool) -> Iterator[tuple[str, list[Equation]]]:
    model = notation.model
    lagrangian = notation.lagrangian
    aside = "with other bounds left aside" if lagrangian.slackness else "with bounds left aside"
    more = ", and then each marginal value" * bool(
        lagrangian.defined or lagrangian.written.foreseen
    )
    if lagrangian.is_continuous:
        yield (
            f"Current-value Hamiltonian, {aside}",
            [Equation(internal("Hamiltonian"), lagrangian.function)],
        )
        heading = (
            "The maximum principle: each costate's equation, and then each control's condition"
        )
    else:
        yield (
            f"Current-value Lagrangian: the discounted sum over the years of L, {aside}",
            [
                Equation(RHO, model.time(DISCOUNT).factor),
                Equation(internal("L"), lagrangian.function),
            ],
        )
        heading = "First-order conditions in year t, for each state and then each control"
    yield heading + more, lagrangian.conditions
    if lagrangian.slackness:
        yield (
            "Complementary slackness: neither a limit nor its multiplier is negative, except that "
            "an equality's multiplier may be",
            lagrangian.slackness,
        )
    if model.equations.scrap is not None:
        ending = Lagrangian(Written(model, lagrangian.written.expands, at_end=True))
        yield "At the horizon, if the end is free and no bound binds", ending.transversality
    parts = nodes(one.left for one in lagrangian.resting)
    rests_on_a_kink = any(isinstance(n, IfLess) and n.args[0] == n.args[1] for n in parts)
    if not (is_timed or rests_on_a_kink):
        off = switches(model) if model.equations.time_inputs() else {}
        resting = [one.mapped(lambda side: side.xreplace(off)) for one in lagrangian.resting]
        yield _LIMITED if lagrangian.slackness else _RESTING, resting


def _closed(notation: Notation, symbolic: Symbolic) -> Iterator[tuple[str, list[Line]]]:
    conditions = symbolic.conditions
    if conditions is None:
        return
    model = notation.model
    for number, solution in enumerate(symbolic.optima, 1):
        satiated = all(solution[price] == 0 for price in conditions.shadows)
        yield (
            f"Closed form {number}: {'satiated' if satiated else 'interior'}",
            branch_lines(notation, conditions, solution),
        )
    for k, found in enumerate(symbolic.unharvested, 1):
        yield (
            f"Equilibrium {k} {'without harvest' if model.is_harvest else 'left alone'}",
            with_names(notation, [(n, tidy(model.time(), v)) for n, v in found.items()]),
        )


def _solutions(model: Model, symbolic: Symbolic) -> Iterator[dict[str, sp.Expr]]:
    conditions = symbolic.conditions
    if conditions is None:
        return
    rate = sp.Symbol("discount_" if "discount" in model.parameters else "discount")
    public = {RHO: model.time(rate).rho}
    equations = model.equations
    names = [*equations.variable_names, *(f"shadow_{name}" for name in equations.state_names)]
    for solution in map(explicit, symbolic.optima):
        yield {name: solution[u].xreplace(public) for name, u in zip(names, conditions.unknowns)}


def _notes(notation: Notation, symbolic: Symbolic) -> Iterator[str]:
    model = notation.model
    lagrangian = notation.lagrangian
    if "delta" in {*model.parameters, *model.spec.definitions, *model.equations.variable_names}:
        yield "The discount rate is delta_, as the problem has a delta of its own."
    if lagrangian.defined:
        yield "v_NAME is the marginal value of the definition NAME."
    if lagrangian.written.foreseen:
        yield "w_NAME is the marginal value, in this step, of NAME[t+1]."
    if model.time().per_year != 1:
        yield f"Dates count steps of {model.equations.names.step} years, and t itself counts years."
    if symbolic.has_kinks:
        yield "On a kink, the conditions hold with some slope between those of its two sides."
    if symbolic.is_timed:
        yield "The problem changes with time, so it has no steady state. `optimize` gives its path."
        return
    note = "No closed form was found. `steady` solves these conditions numerically."
    if symbolic.optima:
        note = (
            "A closed form satisfies the conditions where no limit binds. Whether it is feasible "
            "and optimal depends on the parameters: `steady` tells."
        )
    if symbolic.ran_out:
        note += " The search reached its limit of work, so it may have missed some."
    yield note


def derivation(model: Model, symbolic: Symbolic) -> Derivation:
    """Write out the model, its first-order conditions and their closed forms."""
    notation = Notation(model)
    sections = {"Model": typeset(notation, notation.lines)}
    for heading, equations in _conditions(notation, symbolic.is_timed):
        sections[heading] = typeset(notation, equations, puts_names_back=True)
    for heading, lines in _closed(notation, symbolic):
        sections[heading] = typeset(notation, [Equation(*line) for line in lines])
    rows = [(heading, *forms) for heading, lines in sections.items() for forms in lines]
    return Derivation(
        title=f"{model.title}: derivation",
        _table=pd.DataFrame(rows, columns=["section", "text", "latex"]),
        notes=tuple(_notes(notation, symbolic)),
        _solutions=tuple(_solutions(model, symbolic)),
    )
