"""The `derive` result: a model's Lagrangian, its conditions and their closed forms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd
import sympy as sp

from bioecon.model.model import Model
from bioecon.model.variables import dated, internal, lagged
from bioecon.optimum.conditions import RHO, Conditions, conditions_of, shadow
from bioecon.optimum.steady.closed_form import (
    closed_forms,
    explicit,
    unharvested_forms,
)
from bioecon.output import terminal
from bioecon.output.terminal import Spelling
from bioecon.results.algebra.folding import Line, Over
from bioecon.results.algebra.notation import DISCOUNT, Notation
from bioecon.results.algebra.shorten import branch_lines, tidy, with_names
from bioecon.results.algebra.typeset import typeset
from bioecon.results.result import MORE, Result
from bioecon.results.wording import defined

_RESTING = "Conditions for a steady state in which no bound binds"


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
        first = [name for name in forms if name.endswith("interior")] or forms or [_RESTING]
        order = [*first, *forms, *sections] if verbose else [*first, *[*sections][:3]]
        parts = [terminal.paragraph(spell(text), width) for text in (self.title, *self.warnings)]
        for name in dict.fromkeys(order):
            lines = (
                "  " + terminal.paragraph(line, width - 6).replace("\n", "\n      ")
                for line in sections[name]
            )
            parts.append("\n".join([terminal.paragraph(name, width), *lines]))
        last = [
            f"{self.notes[-1]} {defined(name.split()[-1] for name in order)}",
            *[MORE] * (not verbose),
        ]
        return "\n\n".join([*parts, *(terminal.paragraph(spell(note), width) for note in last)])

    def _repr_html_(self) -> str | None:
        return None  # Jupyter then uses the LaTeX

    def _repr_latex_(self) -> str:
        return self.latex


def _yearly(conditions: Conditions) -> list[Line]:
    """A variable that is felt k years later has a term from that year, discounted by rho^k."""
    equations, released = conditions.equations, dict.fromkeys(conditions.multipliers, 0)
    sums = dict.fromkeys(equations.variable_names, sp.S.Zero)
    for symbol, derivative in conditions.gradient.items():
        name, lag = dated(symbol)
        ahead = {shadow(n): internal(f"shadow {n}[t+{lag + 1}]") for n in equations.state_names}
        for other in conditions.gradient.keys() & derivative.free_symbols:
            base, years = dated(other)
            ahead[other] = (
                lagged(base, years - lag)
                if years >= lag
                else internal(f"next {base}[t+{lag - years}]")
            )
        sums[name] += RHO**lag * derivative.xreplace(released | ahead)
    return [(shadow(n) if n in equations.state_names else sp.S.Zero, v) for n, v in sums.items()]


def _hamiltonian(notation: Notation, conditions: Conditions) -> Iterator[tuple[str, list[Line]]]:
    equations, released = conditions.equations, dict.fromkeys(conditions.multipliers, 0)
    terms = [price * rate for price, (_, rate) in zip(conditions.shadows, notation.lines)]
    if equations.is_large:
        terms = [Over(shadow("x") * internal("rate x"), sp.Symbol("x"))]
    yield (
        "Current-value Hamiltonian, with bounds left aside",
        [(internal("Hamiltonian"), sp.Add(internal("payoff"), *terms))],
    )
    slopes = {v.name: conditions.gradient[v.symbol].xreplace(released) for v in equations.variables}
    yield (
        "The maximum principle: each costate's equation, and then each control's condition",
        [
            (internal(f"rate @shadow {n}"), DISCOUNT * shadow(n) - slopes[n])
            for n in equations.state_names
        ]
        + [(sp.S.Zero, slopes[name]) for name in equations.control_names],
    )


def _lagrangian(notation: Notation, conditions: Conditions) -> Iterator[tuple[str, list[Line]]]:
    model, states = notation.model, conditions.equations.states
    gaps = [
        internal(f"shadow {s.name}[t+1]") * (following - name)
        for s, (name, following) in zip(states, notation.lines)
    ]
    if model.equations.is_large:  # one term stands for all
        gap = internal("shadow x[t+1]") * (sp.Function("next")(sp.Symbol("x")) - internal("next x"))
        gaps = [Over(gap, sp.Symbol("x"))]
    term = internal("payoff") + RHO * sp.Add(*gaps)
    yield (
        "Current-value Lagrangian: the discounted sum over the years of L, with bounds left aside",
        [(RHO, model.time(DISCOUNT).factor), (internal("L"), term)],
    )
    yield (
        "First-order conditions in year t, for each state and then each control",
        _yearly(conditions),
    )


def _sections(notation: Notation, conditions: Conditions) -> Iterator[tuple[str, list[Line]]]:
    model = notation.model
    yield "Model", notation.lines
    is_continuous = model.time().is_continuous
    named = {RHO: DISCOUNT} if is_continuous else {}
    resting = [(condition.xreplace(named), sp.S.Zero) for condition in conditions.interior]
    method = (_hamiltonian if is_continuous else _lagrangian)(notation, conditions)
    for section, lines in [*method, (_RESTING, resting)]:
        yield section, [(notation.named(left), notation.named(right)) for left, right in lines]
    for number, solution in enumerate(closed_forms(conditions).solutions, 1):
        satiated = all(solution[price] == 0 for price in conditions.shadows)
        yield (
            f"Closed form {number}: {'satiated' if satiated else 'interior'}",
            branch_lines(notation, conditions, solution),
        )
    for k, found in enumerate(unharvested_forms(conditions), 1):
        yield (
            f"Equilibrium {k} {'without harvest' if model.is_harvest else 'left alone'}",
            with_names(notation, [(n, tidy(model.time(), v)) for n, v in found.items()]),
        )


def _owners(model: Model, lines: Sequence[Line]) -> list[str]:
    """Long sections have a line for each state, then for each control, then for each state."""
    equations = model.equations
    order = [*equations.variable_names, *equations.state_names]
    if len(lines) in (len(equations.variables), len(order)) and lines[-1][0] != internal("payoff"):
        return order[: len(lines)]
    return equations.state_names if len(lines) == len(equations.states) + 1 else []


def derive(model: Model) -> Derivation:
    conditions = conditions_of(model)
    notation = Notation(model)
    rows = [
        (section, *forms)
        for section, lines in _sections(notation, conditions)
        for forms in typeset(notation, lines, _owners(model, lines) * (section[:6] != "Closed"))
    ]
    rate = sp.Symbol("discount_" if "discount" in model.parameters else "discount")
    public = {RHO: model.time(rate).rho}
    names = [
        *model.equations.variable_names,
        *(f"shadow_{state.name}" for state in model.equations.states),
    ]
    solutions = [
        {
            name: explicit(solution)[unknown].xreplace(public)
            for name, unknown in zip(names, conditions.unknowns)
        }
        for solution in closed_forms(conditions).solutions
    ]
    note = "No closed form was found. `steady` solves these conditions numerically."
    if solutions:
        note = (
            "A closed form satisfies the conditions. Whether it is feasible and optimal depends "
            "on the parameters: `steady` tells."
        )
    if closed_forms(conditions).ran_out:
        note += " The search reached its limit of work, so it may have missed some."
    return Derivation(
        title=f"{model.title}: derivation",
        _table=pd.DataFrame(rows, columns=["section", "text", "latex"]),
        notes=(note,),
        _solutions=tuple(solutions),
    )
