"""Closed forms of the interior steady states, by elimination.

Each step solves one condition for one unknown and substitutes it into the rest. A condition that
factors splits the search, so no branch is lost by dividing by a shadow price. `sympy.solve` on
the whole system can run for hours; this search gives up as soon as no step is simple, or its
budget of work is spent.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import factored, nodes
from bioecon.compile.tape import Tape
from bioecon.model.variables import internal
from bioecon.numerics import tolerances
from bioecon.optimum.conditions import Conditions

ClosedForm = dict[sp.Symbol, sp.Expr]
MOST_UNKNOWNS = 12
MOST_NODES = 400
MOST_TERMS = 5000  # of a condition multiplied out
WORK, STEP = 8000, 40  # for a whole search, and the charge for each step of it


class OutOfWork(Exception):
    pass


@dataclass
class Budget:
    """Counts work, not time, so that a busy machine gets the same answer."""

    left: float = WORK
    skipped: bool = False  # whether a branch was too large to try

    def spend(self, work: float) -> None:
        if work > self.left:
            raise OutOfWork
        self.left -= work

    def factor(self, expression: sp.Expr, deep: bool = False) -> sp.Expr:
        """Its cost grows with the terms, the symbols and the degree."""
        powers = [abs(n.exp) for n in nodes([expression]) if n.is_Pow and n.exp.is_Integer]
        degree = float(max([2, *powers])) / 2
        self.spend(_terms(expression) * len(expression.free_symbols) * degree)
        return factored(expression, deep)


class Forms(NamedTuple):
    solutions: list[ClosedForm]
    ran_out: bool  # of work, so that there may be more


def _collected(conditions: Conditions, search: Iterator[ClosedForm]) -> Forms:
    found: list[ClosedForm] = []
    if len(conditions.unknowns) > MOST_UNKNOWNS:
        return Forms(found, True)
    try:
        found.extend(search)
    except OutOfWork:
        return Forms(found, True)
    return Forms(found, False)


@lru_cache(maxsize=64)
def closed_forms(conditions: Conditions) -> Forms:
    """Each solution lists the unknowns so that each is in the parameters and those before it."""
    found = _collected(conditions, _solutions(conditions, budget := Budget()))
    return Forms(found.solutions, found.ran_out or budget.skipped)


def unharvested_forms(conditions: Conditions) -> list[ClosedForm]:
    """The equilibria above zero when every control is 0, in the parameters alone."""
    states = [state.symbol for state in conditions.equations.states]
    nothing = {control.symbol: sp.S.Zero for control in conditions.equations.controls}
    balance = [equation.xreplace(nothing) for equation in conditions.balance]
    found = _collected(conditions, map(explicit, _eliminate(balance, states, Budget()))).solutions
    return [
        {state: solution[state] for state in states}
        for solution in found
        if set(solution.values()) != {0}
    ]


def _solutions(conditions: Conditions, budget: Budget) -> Iterator[ClosedForm]:
    """Where a sum like X - H stands under a power or a log, solve for that sum instead of H."""
    equations = conditions.interior
    unknowns = list(conditions.unknowns)
    recovered: ClosedForm = {}
    for control in (c.symbol for c in conditions.equations.controls):
        inside = (n.args[0] for n in nodes(conditions.balance) if n.is_Pow or isinstance(n, sp.log))
        total = next((s for s in inside if s.is_Add and s.diff(control) == -1), None)
        if total is not None and not recovered:
            left = internal("escapement")
            recovered[control] = total + control - left
            equations = [e.xreplace({total: left}).xreplace(recovered) for e in equations]
            unknowns = [left, *(unknown for unknown in unknowns if unknown != control)]
    free: ClosedForm = dict.fromkeys(conditions.shadows, sp.S.Zero)
    for solution in _eliminate(equations, unknowns, budget):
        if not _is_satiated(solution, conditions):
            yield solution | recovered
    # With no shadow prices, the same branches come out in much shorter forms.
    rest = [unknown for unknown in unknowns if unknown not in free]
    for solution in _eliminate([equation.xreplace(free) for equation in equations], rest, budget):
        yield free | solution | recovered


def _is_satiated(solution: ClosedForm, conditions: Conditions) -> bool:
    """Whether every shadow price vanishes, tested at arbitrary values of the parameters."""
    tape = Tape(conditions.shadows, list(solution.items()))
    arbitrary = np.random.default_rng(0).uniform(0.3, 0.9, len(tape.inputs)) + 0j
    return bool(np.abs(tape(dict(zip(tape.inputs, arbitrary)))).max() < tolerances.ZERO)


def explicit(solution: ClosedForm) -> ClosedForm:
    """The solution with every unknown in the parameters alone."""
    written: ClosedForm = {}
    for unknown, value in solution.items():
        written[unknown] = value.xreplace(written)
    return written


def _eliminate(
    equations: list[sp.Expr], unknowns: list[sp.Symbol], budget: Budget
) -> Iterator[ClosedForm]:
    budget.spend(STEP)
    equations = [equation for equation in equations if equation != 0]
    if not unknowns:
        if all(budget.factor(equation) == 0 for equation in equations):
            yield {}
        return
    if any(e.has(sp.zoo, sp.nan) for e in equations):
        return
    if any(len(nodes([e])) > MOST_NODES for e in equations):
        budget.skipped = True
        return
    for position, unknown, value in _steps(equations, unknowns, budget):
        rest = [e.xreplace({unknown: value}) for k, e in enumerate(equations) if k != position]
        for solution in _eliminate(rest, [other for other in unknowns if other != unknown], budget):
            solved = {**solution, unknown: value}
            if not any(v.has(sp.zoo, sp.nan) for v in explicit(solved).values()):
                yield solved


def _steps(
    equations: list[sp.Expr], unknowns: list[sp.Symbol], budget: Budget
) -> list[tuple[int, sp.Symbol, sp.Expr]]:
    """The branches of the simplest step: (which equation, unknown, its value)."""
    order = sorted(
        range(len(equations)),
        key=lambda k: (sum(map(equations[k].has, unknowns)), len(nodes([equations[k]]))),
    )
    # States come first among the unknowns, and are best kept until last.
    backwards = unknowns[::-1]
    for unknown in backwards:
        for k in order:
            slope = derivative(equations[k], unknown)
            if slope != 0 and not slope.has(*unknowns) and _is_nonzero(slope, budget):
                return [(k, unknown, -equations[k].xreplace({unknown: 0}) / slope)]
    for k in order:
        numerator = sp.together(equations[k]).as_numer_denom()[0]
        if _terms(numerator) > MOST_TERMS:
            budget.skipped = True
            continue
        budget.spend(_terms(numerator))
        if _is_long_quadratic(numerator, unknowns):
            return [(k, *root) for root in _roots(numerator, backwards, budget)]
        factors = [
            f.base if f.is_Pow and f.exp.is_positive else f
            for f in sp.Mul.make_args(budget.factor(numerator))
        ]
        branches = [
            _roots(f, backwards, budget)
            for f in factors
            if f.has(*unknowns) and not isinstance(f, sp.exp)
        ]
        if any(branches):
            return [(k, unknown, value) for roots in branches for unknown, value in roots]
    return []


def _is_nonzero(expression: sp.Expr, budget: Budget) -> bool:
    budget.spend(_terms(expression))
    return sp.expand(expression) != 0


def _is_long_quadratic(numerator: sp.Expr, unknowns: list[sp.Symbol]) -> bool:
    """Such an equation is slow to factor, and the formula solves it anyway."""
    present = [unknown for unknown in unknowns if numerator.has(unknown)]
    is_worth = len(present) == 1 and _degree(numerator, present[0]) <= 2
    polynomial = numerator.as_poly(*present) if is_worth else None
    return polynomial is not None and polynomial.degree() == 2 and _terms(polynomial.TC()) > 3


def _degree(expression: sp.Expr, unknown: sp.Symbol) -> float:
    """An upper bound, without multiplying out."""
    degrees: dict[sp.Expr, float] = {}
    for node in nodes([expression]):
        parts = [degrees[argument] for argument in node.args]
        if node.is_Pow and node.exp.is_Integer:
            degrees[node] = parts[0] * abs(int(node.exp))
        else:
            degrees[node] = sum(parts) if node.is_Mul else max(parts, default=node == unknown)
    return degrees[expression]


def _roots(
    factor: sp.Expr, unknowns: list[sp.Symbol], budget: Budget
) -> list[tuple[sp.Symbol, sp.Expr]]:
    present = [unknown for unknown in unknowns if factor.has(unknown)]
    for unknown in present:
        polynomial = factor.as_poly(unknown)
        degree = polynomial.degree() if polynomial is not None else 0
        if degree == 1 or (degree == 2 and len(present) == 1):
            *higher, b, c = map(
                budget.factor if degree == 1 else sp.factor_terms, polynomial.all_coeffs()
            )
            if not higher:
                return [(unknown, -c / b)]
            root = sp.sqrt(b**2 - 4 * higher[0] * c)
            return [(unknown, (-b + sign * root) / (2 * higher[0])) for sign in (1, -1)]
    if len(present) > 1:
        return []
    return _inverted(factor, present[0], budget) or _two_powers(factor, present[0], budget)


def _terms(expression: sp.Expr) -> float:
    """An upper bound on the number of terms when `expression` is multiplied out."""
    counts: dict[sp.Expr, float] = {}
    for node in nodes([expression]):
        parts = [counts[argument] for argument in node.args]
        if node.is_Pow and node.exp.is_Integer:
            counts[node] = parts[0] ** min(abs(int(node.exp)), 20)
        else:
            counts[node] = math.prod(parts) if node.is_Mul else sum(parts) or 1.0
        counts[node] = min(counts[node], 1e12)
    return counts[expression]


def _two_powers(
    factor: sp.Expr, unknown: sp.Symbol, budget: Budget
) -> list[tuple[sp.Symbol, sp.Expr]]:
    """Solve a x^p + b x^q = 0."""
    coefficients: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(sp.expand(factor)):
        coefficient, power = sp.powsimp(term).as_independent(unknown)
        base, exponent = (unknown, sp.S.Zero) if power == 1 else power.as_base_exp()
        if base != unknown or exponent.has(unknown):
            return []
        coefficients[exponent] = coefficients.get(exponent, 0) + coefficient
    if len(coefficients) != 2:
        return []
    (p, a), (q, b) = coefficients.items()
    return [(unknown, budget.factor(-b / a) ** (1 / (p - q)))]


def _inverted(
    factor: sp.Expr, unknown: sp.Symbol, budget: Budget
) -> list[tuple[sp.Symbol, sp.Expr]]:
    """Solve an equation in which the unknown sits inside a single power, log or exp."""
    inner = [
        n
        for n in nodes([factor])
        if n.has(unknown) and (n.is_Function or (n.is_Pow and not n.exp.is_Integer))
    ]
    stand_in = sp.Dummy()
    if len(inner) != 1 or factor.xreplace({inner[0]: stand_in}).has(unknown):
        return []
    node = inner[0]
    found = []
    for _, value in _roots(factor.xreplace({node: stand_in}), [stand_in], budget):
        if node.exp.has(unknown) if node.is_Pow else not isinstance(node, sp.exp | sp.log):
            continue
        inverse = (
            value ** (1 / node.exp)
            if node.is_Pow
            else sp.exp(value)
            if isinstance(node, sp.log)
            else sp.log(value)
        )
        found += _roots(sp.together(node.args[0] - stand_in).as_numer_denom()[0], [unknown], budget)
        found = [(name, root.xreplace({stand_in: inverse})) for name, root in found]
    return found
