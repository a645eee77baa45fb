"""The result of `derive`: a model's Lagrangian, its conditions, and their closed forms.

This module chooses the sections, with their headings and notes. The package `algebra` derives and
typesets the equations in them.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd
import sympy as sp

from bioecon.compile.functions import IfLess, nodes
from bioecon.model.model import Model
from bioecon.model.variables import internal
from bioecon.optimum.conditions import RHO, switches
from bioecon.optimum.steady.closed_form import explicit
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
from bioecon.results.wording import define_kinds

# A section is known by its heading. The first two begin headings that go on with a number.
_CLOSED_FORM = "Closed form"  # its heading ends with the kind of steady state
_EQUILIBRIUM = "Equilibrium"
_STEADY_CONDITIONS = "Conditions for a steady state in which no bound binds"
_STEADY_CONDITIONS_WITH_LIMITS = "Conditions for a steady state in which no other bound binds"
_CONTINUATION = " " * 6  # the indent of an equation's second and later lines


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Derivation(Result):
    """A model's optimality conditions in symbols, as `Problem.derive` returns them.

    `table` has a row for each equation, with the heading of its `section`, and the equation as
    plain `text` and as `latex`. The sections give the model, its Lagrangian or Hamiltonian, the
    first-order conditions, and any closed forms of the steady state that were found.
    """

    _solutions: tuple[Mapping[str, sp.Expr], ...]
    _prints_latex: bool = False

    @property
    def closed_forms(self) -> list[dict[str, sp.Expr]]:
        """The steady states that were found in closed form, each as a dict of SymPy expressions.

        The keys are the states, the controls and each `shadow_<state>`. The expressions are in
        plain symbols that are named like the parameters, and one that is named `discount`.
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
        """Return a copy that prints as LaTeX."""
        return replace(self, _prints_latex=True)

    def _text(self, width: int = 80, spell: Spelling = str, verbose: bool = False) -> str:
        """Return the title and any warnings, the equations under their headings, and the notes."""
        if self._prints_latex:
            return self.latex
        by_section = self._table.groupby("section", sort=False)
        sections = {heading: rows["text"] for heading, rows in by_section}
        headings = _shown_headings(sections, verbose)

        blocks = [terminal.paragraph(spell(text), width) for text in (self.title, *self.warnings)]
        for heading in headings:
            lines = [terminal.paragraph(heading, width)]
            for equation in sections[heading]:
                wrapped = terminal.paragraph(equation, width - len(_CONTINUATION))
                lines.append("  " + wrapped.replace("\n", "\n" + _CONTINUATION))
            blocks.append("\n".join(lines))

        notes = [note for note in self.notes if note not in self.warnings]
        kinds = [heading.split()[-1] for heading in headings if heading.startswith(_CLOSED_FORM)]
        notes[-1] = f"{notes[-1]} {define_kinds(kinds)}"
        if len(headings) < len(sections):
            notes.append(MORE)
        blocks += [terminal.paragraph(spell(note), width) for note in notes]
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str | None:
        return None  # Jupyter then uses the LaTeX

    def _repr_latex_(self) -> str:
        return self.latex


def _shown_headings(headings: Collection[str], verbose: bool) -> list[str]:
    """Return the headings to print: the closed forms, with interior ones first, and then the rest.

    Brief output leaves out the equilibria without harvest. If there is a closed form, it also
    leaves out the conditions which that solves.
    """
    closed_forms = [heading for heading in headings if heading.startswith(_CLOSED_FORM)]
    closed_forms.sort(key=lambda heading: not heading.endswith("interior"))
    others = [heading for heading in headings if heading not in closed_forms]
    if not verbose:
        left_out = [heading for heading in others if heading.startswith(_EQUILIBRIUM)]
        if closed_forms:
            left_out += [_STEADY_CONDITIONS, _STEADY_CONDITIONS_WITH_LIMITS]
        others = [heading for heading in others if heading not in left_out]
    return [*closed_forms, *others]


def derivation(model: Model, symbolic: Symbolic) -> Derivation:
    """Return the model, its first-order conditions and their closed forms as a result."""
    notation = Notation(model)
    sections = {"Model": typeset(notation, notation.lines)}
    for heading, equations in _condition_sections(notation, symbolic.is_timed):
        sections[heading] = typeset(notation, equations, puts_names_back=True)
    for heading, lines in _closed_form_sections(notation, symbolic):
        sections[heading] = typeset(notation, [Equation(*line) for line in lines])
    rows = []
    for heading, typeset_lines in sections.items():
        for text, latex in typeset_lines:
            rows.append((heading, text, latex))
    return Derivation(
        title=f"{model.title}: derivation",
        _table=pd.DataFrame(rows, columns=["section", "text", "latex"]),
        notes=tuple(_notes(notation, symbolic)),
        _solutions=tuple(_public_solutions(model, symbolic)),
    )


def _condition_sections(notation: Notation, is_timed: bool) -> Iterator[tuple[str, list[Equation]]]:
    """Yield the heading and equations of the Lagrangian, and of each set of conditions from it.

    There are no conditions for a steady state if the problem `is_timed`, which means that it
    changes with time, or if a steady state would lie on a kink.
    """
    model = notation.model
    lagrangian = notation.lagrangian
    aside = "with other bounds left aside" if lagrangian.slackness else "with bounds left aside"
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
    if lagrangian.defined or lagrangian.written.foreseen:
        heading += ", and then each marginal value"
    yield heading, lagrangian.conditions

    if lagrangian.slackness:
        yield (
            "Complementary slackness: neither a limit nor its multiplier is negative, except that "
            "an equality's multiplier may be",
            lagrangian.slackness,
        )
    if model.equations.scrap is not None:
        at_end = Lagrangian(Written(model, lagrangian.written.expands, at_end=True))
        yield "At the horizon, if the end is free and no bound binds", at_end.transversality

    # A kink such as that of abs(H - H[t-1]) has equal sides once the variables stand still.
    parts = nodes(equation.left for equation in lagrangian.steady_conditions)
    is_on_a_kink = any(isinstance(part, IfLess) and part.args[0] == part.args[1] for part in parts)
    if not (is_timed or is_on_a_kink):
        # Time is named but has no effect, as a parameter of 0 or 1 switches it off. Show that.
        switch_values = switches(model) if model.equations.time_inputs() else {}
        steady = [
            equation.mapped(lambda side: side.xreplace(switch_values))
            for equation in lagrangian.steady_conditions
        ]
        heading = _STEADY_CONDITIONS_WITH_LIMITS if lagrangian.slackness else _STEADY_CONDITIONS
        yield heading, steady


def _closed_form_sections(
    notation: Notation, symbolic: Symbolic
) -> Iterator[tuple[str, list[Line]]]:
    """Yield the heading and lines of each closed form, and of each equilibrium without harvest."""
    conditions = symbolic.conditions
    if conditions is None:
        return
    model = notation.model
    for number, solution in enumerate(symbolic.optima, 1):
        is_satiated = all(solution[price] == 0 for price in conditions.shadows)
        kind = "satiated" if is_satiated else "interior"
        yield f"{_CLOSED_FORM} {number}: {kind}", branch_lines(notation, conditions, solution)
    for number, equilibrium in enumerate(symbolic.unharvested, 1):
        setting = "without harvest" if model.is_harvest else "left alone"
        lines = [(state, tidy(model.time(), value)) for state, value in equilibrium.items()]
        yield f"{_EQUILIBRIUM} {number} {setting}", with_names(notation, lines)


def _public_solutions(model: Model, symbolic: Symbolic) -> Iterator[dict[str, sp.Expr]]:
    """Yield each closed form by the names of its columns, in the parameters and the discount rate.

    The rate's symbol is `discount`, or `discount_` if a parameter has that name.
    """
    conditions = symbolic.conditions
    if conditions is None:
        return
    rate = sp.Symbol("discount_" if "discount" in model.parameters else "discount")
    in_the_rate = {RHO: model.time(rate).rho}
    equations = model.equations
    names = [*equations.variable_names, *(f"shadow_{name}" for name in equations.state_names)]
    for solution in map(explicit, symbolic.optima):
        yield {
            name: solution[unknown].xreplace(in_the_rate)
            for name, unknown in zip(names, conditions.unknowns)
        }


def _notes(notation: Notation, symbolic: Symbolic) -> Iterator[str]:
    """Yield notes on the added symbols and on kinks, and last a note on the closed forms."""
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
    if symbolic.optima:
        note = (
            "A closed form satisfies the conditions where no limit binds. Whether it is feasible "
            "and optimal depends on the parameters: `steady` tells."
        )
    else:
        note = "No closed form was found. `steady` solves these conditions numerically."
    if symbolic.ran_out:
        note += " The search reached its limit of work, so it may have missed some."
    yield note
