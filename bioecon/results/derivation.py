"""The `derive` result: a model's Lagrangian, its conditions and their closed forms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd
import sympy as sp

from bioecon.compile.functions import factored
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.model.variables import dated, internal, lagged
from bioecon.optimum.conditions import RHO, Conditions, conditions_of, shadow
from bioecon.optimum.steady.closed_form import (
    WORK,
    Budget,
    ClosedForm,
    OutOfWork,
    closed_forms,
    explicit,
    unharvested_forms,
)
from bioecon.output import terminal
from bioecon.output.terminal import Spelling
from bioecon.results.algebra.folding import Line, Over
from bioecon.results.algebra.typeset import model_lines, typeset
from bioecon.results.result import Result

DISCOUNT = internal("discount")
TIDYING = 5 * WORK  # for each expression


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

    def _text(self, width: int = 80, spell: Spelling = str) -> str:
        if self._typeset:
            return self.latex
        parts = [terminal.paragraph(spell(text), width) for text in (self.title, *self.warnings)]
        for section, rows in self._table.groupby("section", sort=False):
            lines = (
                "  " + terminal.paragraph(line, width - 6).replace("\n", "\n      ")
                for line in rows["text"]
            )
            parts.append("\n".join([terminal.paragraph(str(section), width), *lines]))
        return "\n\n".join([*parts, *(terminal.paragraph(note, width) for note in self.notes[-1:])])

    def _repr_html_(self) -> str | None:
        return None  # Jupyter then uses the LaTeX

    def _repr_latex_(self) -> str:
        return self.latex


def _length(expression: sp.Expr) -> int:
    """Fractions within fractions count as long."""
    return sp.count_ops(expression) + 4 * sum(p.exp == -1 for p in expression.atoms(sp.Pow))


def _tidy(time: Time, expression: sp.Expr) -> sp.Expr:
    """In terms of the discount rate, and in the shortest of a few forms."""
    plain = expression.xreplace({RHO: replace(time, rate=DISCOUNT).rho})
    try:
        factored = _gathered(Budget(TIDYING).factor(plain, deep=True))
    except OutOfWork:
        factored = plain
    return min(factored, sp.signsimp(plain), key=_length)


def _gathered(expression: sp.Expr) -> sp.Expr:
    """Gather each long sum by whichever symbol shortens it most."""
    if expression.is_Atom:
        return expression
    if not expression.is_Add or not expression.is_polynomial():
        return expression.func(*map(_gathered, expression.args))
    if len(expression.args) < 4:
        return expression
    forms = [
        sp.collect(expression, symbol, factored) for symbol in sp.ordered(expression.free_symbols)
    ]
    best = min(expression, *forms, key=sp.count_ops)
    return best if best == expression else best.func(*map(_gathered, best.args))


def _branch_lines(conditions: Conditions, solution: ClosedForm) -> list[Line]:
    """Each unknown in the parameters and, where that is shorter, in the states above it."""
    order = [
        *(unknown for unknown in solution if unknown not in conditions.unknowns),
        *conditions.unknowns,
    ]
    written, lines = explicit(solution), []
    for position, unknown in enumerate(order):
        value = solution[unknown]
        for later in reversed(solution):
            if later not in order[:position]:
                value = value.xreplace({later: solution[later]})
        forms = (
            [value]
            if sp.count_ops(written[unknown]) > 45 and position
            else [written[unknown], value]
        )
        lines.append(
            (
                unknown,
                min(
                    (_tidy(conditions.equations.time, form) for form in dict.fromkeys(forms)),
                    key=_length,
                ),
            )
        )
    return lines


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


def _hamiltonian(model: Model, conditions: Conditions) -> Iterator[tuple[str, list[Line]]]:
    equations, released = model.equations, dict.fromkeys(conditions.multipliers, 0)
    terms = [
        sp.Mul(*pair, evaluate=False) for pair in zip(conditions.shadows, conditions.transition)
    ]
    if equations.is_large:
        terms = [Over(shadow("x") * internal("rate x"), sp.Symbol("x"))]
    yield (
        "Current-value Hamiltonian, with bounds left aside",
        [(internal("Hamiltonian"), sp.Add(internal("payoff"), *terms, evaluate=False))],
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


def _lagrangian(model: Model, conditions: Conditions) -> Iterator[tuple[str, list[Line]]]:
    states = model.equations.states
    gaps = [
        sp.Mul(
            internal(f"shadow {s.name}[t+1]"),
            following - internal(f"next {s.name}"),
            evaluate=False,
        )
        for s, following in zip(states, conditions.transition)
    ]
    if model.equations.is_large:  # one term stands for all
        gap = internal("shadow x[t+1]") * (sp.Function("next")(sp.Symbol("x")) - internal("next x"))
        gaps = [Over(gap, sp.Symbol("x"))]
    term = sp.Add(
        internal("payoff"),
        sp.Mul(RHO, sp.Add(*gaps, evaluate=False), evaluate=False),
        evaluate=False,
    )
    yield (
        "Current-value Lagrangian: the sum over t of rho^t L, with bounds left aside",
        [(RHO, model.time(DISCOUNT).factor), (internal("L"), term)],
    )
    yield (
        "First-order conditions in year t, for each state and then each control",
        _yearly(conditions),
    )


def _sections(model: Model, conditions: Conditions) -> Iterator[tuple[str, list[Line]]]:
    yield "Model", model_lines(model)
    is_continuous = model.time().is_continuous
    yield from (_hamiltonian if is_continuous else _lagrangian)(model, conditions)
    named = {RHO: DISCOUNT} if is_continuous else {}
    yield (
        "Conditions for a steady state in which no bound binds",
        [(condition.xreplace(named), sp.S.Zero) for condition in conditions.interior],
    )
    for number, solution in enumerate(closed_forms(conditions).solutions, 1):
        satiated = all(solution[price] == 0 for price in conditions.shadows)
        yield (
            f"Closed form {number}: {'satiated' if satiated else 'interior'}",
            _branch_lines(conditions, solution),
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
    sections = list(_sections(model, conditions))
    sections += [
        (
            f"Equilibrium {k} {'without harvest' if model.is_harvest else 'left alone'}",
            [(n, _tidy(model.time(), v)) for n, v in found.items()],
        )
        for k, found in enumerate(unharvested_forms(conditions), 1)
    ]
    rows = [
        (section, *forms)
        for section, lines in sections
        for forms in typeset(model, lines, _owners(model, lines))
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
