"""This module rewrites the closed forms of a steady state as a person would write them.

Each is put in the shortest of a few equal forms, by `notation.length`. It may use the unknowns on
the lines above it, and a part that repeats is given a name.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import factored, nodes
from bioecon.compile.tape import Tape, evaluate
from bioecon.model.time import Time
from bioecon.model.variables import internal, name_and_lag, names_in
from bioecon.numerics import tolerances
from bioecon.optimum.conditions import RHO, Conditions
from bioecon.optimum.steady.closed_form import WORK, Budget, ClosedForm, OutOfWork, explicit
from bioecon.results.algebra.indices import Line
from bioecon.results.algebra.notation import DISCOUNT, Notation, length

TIDYING = 5 * WORK  # the budget for each attempt to factor an expression

# These are lengths, as `notation.length` measures them.
SHORT = 4  # a form up to this long comes first, and a part up to this long gets no letter
LONGEST_LETTERED = 40  # a part must be shorter than this to get a letter
LONGEST_RIVAL = 45  # any form but the shortest must be shorter than this to be tidied too
FACTOR_FIRST = 50  # a longer form is factored before the discount rate is put in
LONG = 150  # from here, a form is not worth factoring after that
LONGEST_SEARCHED = 10 * LONG  # longer lines, taken together, are not searched for repeated parts

_FEWEST_TERMS_COLLECTED = 3
_MOST_TERMS_DIVIDED = 4
_RATE = sp.Dummy("rate", positive=True)  # so that its squares come out of roots


def tidy(time: Time, expression: sp.Expr) -> sp.Expr:
    """Return `expression` in the discount rate instead of rho, in the shortest of a few forms."""
    has_root = any(
        node.is_Pow and node.exp == sp.S.Half and node.base.is_Add for node in nodes([expression])
    )
    with suppress(OutOfWork):  # what cancels does so at less cost in the discount factor
        if not has_root and length(expression) > FACTOR_FIRST:
            expression = min(expression, Budget(TIDYING).factor(expression), key=length)
    in_rate = sp.powsimp(expression.xreplace({RHO: replace(time, rate=_RATE).rho}))
    forms = [in_rate]
    with suppress(OutOfWork):
        if length(expression) < LONG:
            factor = _factor_by_parts if has_root else _factor
            product = factor(in_rate, Budget(TIDYING))
            forms.append(product)
            forms += _with_a_term_taken_out(product)
    return min(forms, key=length).xreplace({_RATE: DISCOUNT})


def _factor(expression: sp.Expr, budget: Budget) -> sp.Expr:
    """Factor `expression` at every level, and collect the terms of the sums that are left."""
    return _collect_terms(budget.factor(expression, deep=True))


def _factor_by_parts(expression: sp.Expr, budget: Budget) -> sp.Expr:
    """Factor `expression` with its roots and squares kept whole, as in the quadratic formula."""

    def is_plain(part: sp.Expr) -> bool:
        """Return whether `part` has no power of several symbols, other than a reciprocal."""
        return not any(
            node.is_Pow and node.exp != -1 and len(node.free_symbols) > 1 for node in nodes([part])
        )

    if is_plain(expression):
        return _factor(expression, budget)
    parts = expression.args
    if expression.is_Add:
        plain_terms = [part for part in parts if is_plain(part)]
        other_terms = [part for part in parts if not is_plain(part)]
        parts = [sp.Add(*plain_terms), *other_terms]
    factored_parts = [_factor_by_parts(part, budget) for part in parts]
    return sp.factor_terms(expression.func(*factored_parts))


@lru_cache(maxsize=1024)
def _collect_terms(expression: sp.Expr) -> sp.Expr:
    """Collect the terms of each long polynomial by whichever symbol shortens it most."""
    if expression.is_Atom:
        return expression
    if not expression.is_Add or not expression.is_polynomial():
        return expression.func(*map(_collect_terms, expression.args))
    if len(expression.args) < _FEWEST_TERMS_COLLECTED:
        return expression
    forms = [
        sp.collect(expression, symbol, factored) for symbol in sp.ordered(expression.free_symbols)
    ]
    best = min(expression, *forms, key=length)
    return best if best == expression else best.func(*map(_collect_terms, best.args))


def _with_a_term_taken_out(product: sp.Expr) -> Iterator[sp.Expr]:
    """Yield c (a + b) as (c a)(1 + b/a), for each term a. That is shorter where a cancels."""
    for bracket in sp.Mul.make_args(product):
        if bracket.is_Add and len(bracket.args) <= _MOST_TERMS_DIVIDED:
            for term in bracket.args:
                divided = sp.Add(*(other / term for other in bracket.args))
                yield product / bracket * term * divided


def _forms_from_conditions(
    conditions: Sequence[sp.Expr], unknown: sp.Symbol, later: set[sp.Symbol], point: Mapping
) -> Iterator[sp.Expr]:
    """Yield `unknown` as solved from each condition that is linear in it and has no `later` one.

    These forms keep the user's own brackets. A condition whose slope vanishes at `point`, which
    lies on the branch, says nothing of the unknown.
    """
    for condition in conditions:
        if condition.has(unknown) and not condition.has(*later):
            slope = derivative(condition, unknown)
            if not slope.has(unknown) and abs(evaluate(slope, point)) > tolerances.ZERO:
                yield -condition.xreplace({unknown: 0}) / slope


def _arbitrary_point(solution: ClosedForm, conditions: Conditions) -> dict[str, Any]:
    """Return arbitrary values of the parameters, and those of the solution there, by name.

    They are complex numbers, so that the root of a negative number still has a value.
    """
    names = sorted(names_in(*conditions.interior))
    arbitrary = np.random.default_rng(0).uniform(0.3, 0.9, len(names)) + 0j
    point = dict(zip(names, arbitrary))
    tape = Tape(list(solution), list(solution.items()))
    return point | dict(zip(map(str, solution), tape(point)))


def _escapements(
    notation: Notation, conditions: Conditions, solution: ClosedForm
) -> Iterator[tuple[sp.Symbol, sp.Symbol, sp.Expr]]:
    """Yield each sum like X - H that deserves a line, as (its symbol, its printed name, the sum).

    That is the sum which the search solved for in place of a control, if there is one. Otherwise it
    is each short sum of unknowns that the user named.
    """
    user_names = {}
    for name, value in notation.definitions.items():
        _, lag = name_and_lag(name)
        if not lag:
            user_names[value] = name
    added_unknowns = solution.keys() - set(conditions.unknowns)
    if added_unknowns:
        escapement = next(iter(added_unknowns))
        # The last formula that uses it is the control's, like H = X - escapement.
        control = next(u for u in reversed(solution) if solution[u].has(escapement))
        total = solution[control] + escapement - control
        yield escapement, user_names.get(total, escapement), total
        return
    for total, name in user_names.items():
        if total.is_Add and total.free_symbols <= solution.keys() and length(total) < SHORT:
            yield name, name, total


def _without_later_unknowns(
    solution: ClosedForm, unknown: sp.Symbol, later: set[sp.Symbol]
) -> sp.Expr:
    """Return the formula for `unknown`, with each of the `later` ones replaced by its own."""
    formula = solution[unknown]
    for other in reversed(solution):
        if other in later:
            formula = formula.xreplace({other: solution[other]})
    return formula


def branch_lines(notation: Notation, conditions: Conditions, solution: ClosedForm) -> list[Line]:
    """Return a line unknown = formula for each unknown of one closed form.

    A formula is in the parameters and, where that is shorter, in the unknowns above it. Short
    formulas come first, and the unknowns that are zero come last.
    """
    equations = list(conditions.interior)
    printed_names = {}
    for escapement, name, total in _escapements(notation, conditions, solution):
        equations = [equation.subs(total, escapement) for equation in equations]
        equations.append(total - escapement)
        solution = {escapement: total.xreplace(explicit(solution))} | solution
        printed_names[escapement] = name
    in_parameters = explicit(solution)
    point = _arbitrary_point(solution, conditions)
    unknowns = [*printed_names, *conditions.unknowns]
    unknowns.sort(key=lambda unknown: length(in_parameters[unknown]) > SHORT)
    zeros = {unknown: value for unknown, value in in_parameters.items() if value == 0}
    formulas = {}
    for position, unknown in enumerate(unknowns):
        later = set(unknowns[position + 1 :])
        forms = {
            _without_later_unknowns(solution, unknown, later),
            in_parameters[unknown],
            *_forms_from_conditions(equations, unknown, later, point),
        }
        shortest, *rivals = sorted(forms, key=lambda form: (length(form), str(form)))
        candidates = [shortest, *(form for form in rivals if length(form) < LONGEST_RIVAL)]
        tidied = [tidy(conditions.equations.time, form.xreplace(zeros)) for form in candidates]
        formulas[unknown] = min(tidied, key=length).xreplace(printed_names)
    unknowns.sort(key=lambda unknown: unknown in zeros)
    lines = [(printed_names.get(unknown, unknown), formulas[unknown]) for unknown in unknowns]
    return with_names(notation, lines)


def with_names(notation: Notation, lines: list[Line]) -> list[Line]:
    """Return `lines` with names for the parts of their formulas, wherever that shortens them.

    A part may take the name of a line above or of a definition. Other parts that repeat get the
    letters A to D, in order from the top, each with a line of its own.
    """
    lines = _use_existing_names(notation, lines)
    letters = [internal(letter) for letter in "ABCD"]
    for letter in letters:
        lettered = _name_best_part(notation, lines, letter)
        if lettered is None:
            break
        lines = lettered
    from_the_top = [left for left, _ in lines if left in letters]
    renamed = dict(zip(from_the_top, letters))
    return [(left.xreplace(renamed), right.xreplace(renamed)) for left, right in lines]


def _use_existing_names(notation: Notation, lines: list[Line]) -> list[Line]:
    """Shorten each line with the names of the lines above it, and of the constant definitions."""
    constants = {*notation.model.equations.names.constants, DISCOUNT.name}
    definitions = [
        (name, value)
        for name, value in notation.definitions.items()
        if names_in(value) <= constants
    ]
    shortened: list[Line] = []
    for left, right in lines:
        for name, value in reversed(definitions + shortened):
            if value.args:
                right = min(right, right.subs(value, name), key=length)
        shortened.append((left, right))
    return shortened


def _name_best_part(notation: Notation, lines: list[Line], letter: sp.Symbol) -> list[Line] | None:
    """Return `lines` with `letter` for the part that is most worth naming, or None if none is.

    The letter's own line goes just above its first use. A part is worth naming if that saves at
    least the length of one name, after counting that line.
    """
    formulas = [right for _, right in lines]
    total_length = sum(map(length, formulas))
    if total_length > LONGEST_SEARCHED:
        return None
    trials = {
        part: [formula.subs(part, letter) for formula in formulas]
        for part in nodes(formulas)
        if SHORT < length(part) < LONGEST_LETTERED and not part.is_Pow
    }
    savings = {
        part: total_length - sum(map(length, trial)) - length(part) - length(letter)
        for part, trial in trials.items()
    }
    if not savings:
        return None
    best = max(savings, key=lambda part: savings[part])
    if savings[best] < 1:
        return None
    sign = -1 if best.is_Add and notation.is_backwards(best) else 1
    lettered = [
        (left, formula.xreplace({letter: sign * letter}))
        for (left, _), formula in zip(lines, trials[best])
    ]
    first_use = next(k for k, (_, right) in enumerate(lettered) if right.has(letter))
    lettered.insert(first_use, (letter, sign * best))
    return lettered
