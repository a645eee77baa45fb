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

# From each unknown to its formula, which is in the parameters and the unknowns before it.
ClosedForm = dict[sp.Symbol, sp.Expr]
Root = tuple[sp.Symbol, sp.Expr]  # an unknown, and a value of it that solves one equation

MOST_UNKNOWNS = 12  # with more, no search is made
MOST_NODES = 400  # distinct subexpressions in a condition
MOST_TERMS = 5000  # of a condition multiplied out
WORK = 8000  # the budget of a whole search, in units of about one term handled
STEP_WORK = 40  # the charge for each step of it
SHORT_CONSTANT = 3  # terms: a quadratic with a longer constant term is not factored
# Caps on an exponent and on the result, which keep a count of terms from overflowing.
HIGHEST_POWER = 20
HIGHEST_COUNT = 1e12


class OutOfWork(Exception):
    """The signal that a `Budget` is spent."""


@dataclass
class Budget:
    """An allowance of algebra. It counts work, not time, so a busy machine gets the same answer."""

    left: float = WORK
    skipped: bool = False  # whether a branch was too large to try

    def spend(self, work: float) -> None:
        """Take `work` from what is left, or raise OutOfWork if there is not enough."""
        if work > self.left:
            raise OutOfWork
        self.left -= work

    def factor(self, expression: sp.Expr, deep: bool = False) -> sp.Expr:
        """Factor `expression`, at a charge that grows with its terms, symbols and degree."""
        powers = [
            abs(node.exp) for node in nodes([expression]) if node.is_Pow and node.exp.is_Integer
        ]
        half_degree = float(max([2, *powers])) / 2
        self.spend(_count_terms(expression) * len(expression.free_symbols) * half_degree)
        return factored(expression, deep)


class Forms(NamedTuple):
    """The closed forms that a search found."""

    solutions: list[ClosedForm]
    ran_out: bool  # whether it stopped short for lack of work, so that there may be more


@lru_cache(maxsize=64)
def closed_forms(conditions: Conditions) -> Forms:
    """Return the closed forms of the steady states at which no limit binds."""
    budget = Budget()
    forms = _run_search(conditions, _interior_solutions(conditions, budget))
    return Forms(forms.solutions, forms.ran_out or budget.skipped)


def unharvested_forms(conditions: Conditions) -> list[ClosedForm]:
    """Return the equilibria other than zero when every control is 0, in the parameters alone."""
    states = [state.symbol for state in conditions.equations.states]
    no_harvest = {control.symbol: sp.S.Zero for control in conditions.equations.controls}
    balance = [equation.xreplace(no_harvest) for equation in conditions.balance]
    search = map(explicit, _eliminate(balance, states, Budget()))
    return [
        {state: solution[state] for state in states}
        for solution in _run_search(conditions, search).solutions
        if set(solution.values()) != {0}
    ]


def explicit(solution: ClosedForm) -> ClosedForm:
    """Return the solution with every unknown in the parameters alone."""
    substituted: ClosedForm = {}
    for unknown, value in solution.items():
        substituted[unknown] = value.xreplace(substituted)
    return substituted


def _run_search(conditions: Conditions, search: Iterator[ClosedForm]) -> Forms:
    """Return what a lazy `search` yields within its budget, or nothing if the model is too big."""
    solutions: list[ClosedForm] = []
    if len(conditions.unknowns) > MOST_UNKNOWNS:
        return Forms(solutions, ran_out=True)
    try:
        for solution in search:
            solutions.append(solution)
    except OutOfWork:
        return Forms(solutions, ran_out=True)
    return Forms(solutions, ran_out=False)


def _interior_solutions(conditions: Conditions, budget: Budget) -> Iterator[ClosedForm]:
    """Yield the solutions with a shadow price, and then the satiated ones, which have none.

    Where a sum like X - H stands under a power or a log, that sum is solved for instead of H.
    """
    equations = conditions.interior
    unknowns = list(conditions.unknowns)
    control_formula: ClosedForm = {}
    if substitution := _find_escapement(conditions):
        control, total = substitution
        escapement = internal("escapement")
        control_formula[control] = total + control - escapement
        equations = [
            equation.xreplace({total: escapement}).xreplace(control_formula)
            for equation in equations
        ]
        unknowns = [escapement, *(unknown for unknown in unknowns if unknown != control)]
    for solution in _eliminate(equations, unknowns, budget):
        if not _is_satiated(solution, conditions):
            yield solution | control_formula

    # With the shadow prices set to zero, the satiated branches come out in much shorter forms.
    zero_prices: ClosedForm = dict.fromkeys(conditions.shadows, sp.S.Zero)
    variables = [unknown for unknown in unknowns if unknown not in zero_prices]
    unpriced = [equation.xreplace(zero_prices) for equation in equations]
    for solution in _eliminate(unpriced, variables, budget):
        yield zero_prices | solution | control_formula


def _find_escapement(conditions: Conditions) -> tuple[sp.Symbol, sp.Expr] | None:
    """Return the first control H, and sum like X - H, that a motion has under a power or a log."""
    arguments = [
        node.args[0]
        for node in nodes(conditions.balance)
        if node.is_Pow or isinstance(node, sp.log)
    ]
    for control in conditions.equations.controls:
        for argument in arguments:
            if argument.is_Add and argument.diff(control.symbol) == -1:
                return control.symbol, argument
    return None


def _is_satiated(solution: ClosedForm, conditions: Conditions) -> bool:
    """Return whether every shadow price vanishes, tested at arbitrary values of the parameters.

    Those are complex numbers, so that the root of a negative number still has a value.
    """
    tape = Tape(conditions.shadows, list(solution.items()))
    arbitrary = np.random.default_rng(0).uniform(0.3, 0.9, len(tape.inputs)) + 0j
    prices = tape(dict(zip(tape.inputs, arbitrary)))
    return bool(np.abs(prices).max() < tolerances.ZERO)


def _eliminate(
    equations: list[sp.Expr], unknowns: list[sp.Symbol], budget: Budget
) -> Iterator[ClosedForm]:
    """Yield solutions of `equations` = 0, by eliminating one unknown and recursing on the rest.

    A branch is dropped if it divides by zero, or leaves an equation unsatisfied.
    """
    budget.spend(STEP_WORK)
    equations = [equation for equation in equations if equation != 0]
    if not unknowns:
        if all(budget.factor(equation) == 0 for equation in equations):
            yield {}
        return
    if any(equation.has(sp.zoo, sp.nan) for equation in equations):
        return
    if any(len(nodes([equation])) > MOST_NODES for equation in equations):
        budget.skipped = True
        return
    for position, unknown, value in _simplest_step(equations, unknowns, budget):
        other_equations = [
            equation.xreplace({unknown: value})
            for k, equation in enumerate(equations)
            if k != position
        ]
        other_unknowns = [other for other in unknowns if other != unknown]
        for partial in _eliminate(other_equations, other_unknowns, budget):
            solution = {**partial, unknown: value}
            if not any(formula.has(sp.zoo, sp.nan) for formula in explicit(solution).values()):
                yield solution


def _simplest_step(
    equations: list[sp.Expr], unknowns: list[sp.Symbol], budget: Budget
) -> list[tuple[int, sp.Symbol, sp.Expr]]:
    """Return the branches of one step, each as (the equation's position, an unknown, its value).

    An equation that is linear in an unknown, with a slope in the parameters alone, is best. Failing
    that, the step is the simplest equation whose numerator has roots that can be written down.
    """

    def complexity(k: int) -> tuple[int, int]:
        present = [unknown for unknown in unknowns if equations[k].has(unknown)]
        return len(present), len(nodes([equations[k]]))

    order = sorted(range(len(equations)), key=complexity)
    # States come first among the unknowns, and are best kept until last.
    states_last = unknowns[::-1]
    for unknown in states_last:
        for k in order:
            slope = derivative(equations[k], unknown)
            if slope != 0 and not slope.has(*unknowns) and _is_nonzero(slope, budget):
                return [(k, unknown, -equations[k].xreplace({unknown: 0}) / slope)]
    for k in order:
        numerator = _numerator(equations[k])
        terms = _count_terms(numerator)
        if terms > MOST_TERMS:
            budget.skipped = True
            continue
        budget.spend(terms)
        if _is_long_quadratic(numerator, unknowns):
            return [(k, *root) for root in _solve_factor(numerator, states_last, budget)]
        if roots := _solve_by_factoring(numerator, states_last, budget):
            return [(k, *root) for root in roots]
    return []


def _numerator(expression: sp.Expr) -> sp.Expr:
    """Return the numerator of `expression` over a common denominator."""
    return sp.together(expression).as_numer_denom()[0]


def _is_nonzero(expression: sp.Expr, budget: Budget) -> bool:
    """Return whether anything is left of `expression` when it is multiplied out."""
    budget.spend(_count_terms(expression))
    return sp.expand(expression) != 0


def _is_long_quadratic(numerator: sp.Expr, unknowns: list[sp.Symbol]) -> bool:
    """Return whether `numerator` is a quadratic in one unknown, with a long constant term.

    Such an equation is slow to factor, and the quadratic formula solves it anyway.
    """
    present = [unknown for unknown in unknowns if numerator.has(unknown)]
    if len(present) != 1 or _degree(numerator, present[0]) > 2:
        return False
    polynomial = numerator.as_poly(present[0])
    if polynomial is None or polynomial.degree() != 2:
        return False
    return _count_terms(polynomial.TC()) > SHORT_CONSTANT


def _degree(expression: sp.Expr, unknown: sp.Symbol) -> int:
    """Return an upper bound on a polynomial's degree in `unknown`, without multiplying it out."""
    degrees: dict[sp.Expr, int] = {}
    for node in nodes([expression]):
        parts = [degrees[argument] for argument in node.args]
        if node.is_Pow and node.exp.is_Integer:
            degrees[node] = parts[0] * abs(int(node.exp))
        elif node.is_Mul:
            degrees[node] = sum(parts)
        elif parts:
            degrees[node] = max(parts)
        else:
            degrees[node] = 1 if node == unknown else 0
    return degrees[expression]


def _count_terms(expression: sp.Expr) -> float:
    """Return an upper bound on the number of terms when `expression` is multiplied out."""
    counts: dict[sp.Expr, float] = {}
    for node in nodes([expression]):
        parts = [counts[argument] for argument in node.args]
        if node.is_Pow and node.exp.is_Integer:
            count = parts[0] ** min(abs(int(node.exp)), HIGHEST_POWER)
        elif node.is_Mul:
            count = math.prod(parts)
        elif parts:
            count = sum(parts)
        else:
            count = 1.0
        counts[node] = min(count, HIGHEST_COUNT)
    return counts[expression]


def _solve_by_factoring(
    numerator: sp.Expr, unknowns: list[sp.Symbol], budget: Budget
) -> list[Root]:
    """Return the roots of each factor of `numerator` that can be solved. An exp has none."""
    roots = []
    for power in sp.Mul.make_args(budget.factor(numerator)):
        factor = power.base if power.is_Pow and power.exp.is_positive else power
        if factor.has(*unknowns) and not isinstance(factor, sp.exp):
            roots.extend(_solve_factor(factor, unknowns, budget))
    return roots


def _solve_factor(factor: sp.Expr, unknowns: list[sp.Symbol], budget: Budget) -> list[Root]:
    """Return the roots of `factor` = 0 in one of the `unknowns`, or none if it has no simple form.

    It is solved for the first unknown in which it is linear. If it has only one unknown, it may
    also be a quadratic, a single function that can be inverted, or a sum of two powers.
    """
    present = [unknown for unknown in unknowns if factor.has(unknown)]
    for unknown in present:
        polynomial = factor.as_poly(unknown)
        degree = polynomial.degree() if polynomial is not None else 0
        if degree == 1:
            slope, constant = map(budget.factor, polynomial.all_coeffs())
            return [(unknown, -constant / slope)]
        if degree == 2 and len(present) == 1:
            a, b, c = map(sp.factor_terms, polynomial.all_coeffs())
            radical = sp.sqrt(b**2 - 4 * a * c)
            return [(unknown, (-b + sign * radical) / (2 * a)) for sign in (1, -1)]
    if len(present) > 1:
        return []
    if roots := _solve_by_inverting(factor, present[0], budget):
        return roots
    return _solve_two_powers(factor, present[0], budget)


def _solve_two_powers(factor: sp.Expr, unknown: sp.Symbol, budget: Budget) -> list[Root]:
    """Return the root x = (-b/a)^(1/(p - q)) if `factor` is a x^p + b x^q, and otherwise none."""
    coefficients: dict[sp.Expr, sp.Expr] = {}  # by exponent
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


def _solve_by_inverting(factor: sp.Expr, unknown: sp.Symbol, budget: Budget) -> list[Root]:
    """Return the roots of `factor` if the unknown sits only inside one power, log or exp.

    With that function written f(g(x)), solve for f, invert it to get g, and solve g for x.
    """
    functions = [
        node
        for node in nodes([factor])
        if node.has(unknown) and (node.is_Function or (node.is_Pow and not node.exp.is_Integer))
    ]
    stand_in = sp.Dummy()
    if len(functions) != 1:
        return []
    (function,) = functions
    outer_equation = factor.xreplace({function: stand_in})
    if outer_equation.has(unknown):
        return []
    roots = []
    for _, value in _solve_factor(outer_equation, [stand_in], budget):
        argument = _invert(function, value, unknown)
        if argument is None:
            continue
        inner_equation = _numerator(function.args[0] - stand_in)
        for _, root in _solve_factor(inner_equation, [unknown], budget):
            roots.append((unknown, root.xreplace({stand_in: argument})))
    return roots


def _invert(function: sp.Expr, value: sp.Expr, unknown: sp.Symbol) -> sp.Expr | None:
    """Return the argument at which a power, log or exp has this `value`.

    Return None for any other function, and for a power with the `unknown` in its exponent.
    """
    if function.is_Pow:
        return None if function.exp.has(unknown) else value ** (1 / function.exp)
    if isinstance(function, sp.log):
        return sp.exp(value)
    if isinstance(function, sp.exp):
        return sp.log(value)
    return None
