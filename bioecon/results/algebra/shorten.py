"""Closed forms as a person would write them: short, one from another, with repeated parts named."""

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

TIDYING = 5 * WORK  # for each expression
_RATE = sp.Dummy("rate", positive=True)  # so that its squares come out of roots
SHORT, LONG = 4, 150  # lengths: a form that may come first, and one that is not worth factoring


def tidy(time: Time, expression: sp.Expr) -> sp.Expr:
    """In terms of the discount rate, and in the shortest of a few forms."""
    has_root = any(n.is_Pow and n.exp == sp.S.Half and n.base.is_Add for n in nodes([expression]))
    with suppress(OutOfWork):  # what cancels does so at less cost in the discount factor
        if not has_root and length(expression) > LONG / 3:
            expression = min(expression, Budget(TIDYING).factor(expression), key=length)
    forms = [sp.powsimp(expression.xreplace({RHO: replace(time, rate=_RATE).rho}))]
    with suppress(OutOfWork):
        if length(expression) < LONG:
            forms.append((_by_parts if has_root else _factored)(forms[0], Budget(TIDYING)))
            forms += _divided(forms[-1])
    return min(forms, key=length).xreplace({_RATE: DISCOUNT})


def _factored(expression: sp.Expr, budget: Budget) -> sp.Expr:
    return _gathered(budget.factor(expression, deep=True))


def _by_parts(expression: sp.Expr, budget: Budget) -> sp.Expr:
    """With roots and squares kept whole, as in the formula for a quadratic."""

    def is_plain(part: sp.Expr) -> bool:
        return not any(n.is_Pow and n.exp != -1 and len(n.free_symbols) > 1 for n in nodes([part]))

    if is_plain(expression):
        return _factored(expression, budget)
    parts = expression.args
    if expression.is_Add:
        parts = [sp.Add(*filter(is_plain, parts)), *(part for part in parts if not is_plain(part))]
    return sp.factor_terms(expression.func(*(_by_parts(part, budget) for part in parts)))


@lru_cache(maxsize=1024)
def _gathered(expression: sp.Expr) -> sp.Expr:
    """Gather each long sum by whichever symbol shortens it most."""
    if expression.is_Atom:
        return expression
    if not expression.is_Add or not expression.is_polynomial():
        return expression.func(*map(_gathered, expression.args))
    if len(expression.args) < 3:
        return expression
    forms = [
        sp.collect(expression, symbol, factored) for symbol in sp.ordered(expression.free_symbols)
    ]
    best = min(expression, *forms, key=length)
    return best if best == expression else best.func(*map(_gathered, best.args))


def _divided(product: sp.Expr) -> Iterator[sp.Expr]:
    """c (a + b) as (c a)(1 + b/a), which is shorter where a cancels."""
    for total in sp.Mul.make_args(product):
        for term in total.args if total.is_Add and len(total.args) <= 4 else ():
            yield product / total * term * sp.Add(*(other / term for other in total.args))


def _from_conditions(
    conditions: Sequence[sp.Expr], unknown: sp.Symbol, later: set[sp.Symbol], point: Mapping
) -> Iterator[sp.Expr]:
    """From a condition that is linear in `unknown`, these keep the user's own brackets."""
    for condition in conditions:
        if condition.has(unknown) and not condition.has(*later):
            slope = derivative(condition, unknown)
            if not slope.has(unknown) and abs(evaluate(slope, point)) > tolerances.ZERO:
                yield -condition.xreplace({unknown: 0}) / slope


def _arbitrary(solution: ClosedForm, conditions: Conditions) -> dict[str, Any]:
    """The solution at arbitrary parameters, to tell which slopes vanish on its branch."""
    names = sorted(names_in(*conditions.interior))
    point = dict(zip(names, np.random.default_rng(0).uniform(0.3, 0.9, len(names)) + 0j))
    return point | dict(zip(map(str, solution), Tape([*solution], [*solution.items()])(point)))


def _escapements(
    notation: Notation, conditions: Conditions, solution: ClosedForm
) -> Iterator[tuple[sp.Symbol, sp.Symbol, sp.Expr]]:
    """A sum like X - H that was solved for, or that the user named: symbol, name and value."""
    named = {
        value: name for name, value in notation.definitions.items() if not name_and_lag(name)[1]
    }
    for helper in solution.keys() - {*conditions.unknowns}:
        control, rest = next((u, v) for u, v in reversed(solution.items()) if v.has(helper))
        yield helper, named.get(total := rest + helper - control, helper), total
        return
    for total, name in named.items():
        if total.is_Add and total.free_symbols <= solution.keys() and length(total) < SHORT:
            yield name, name, total


def branch_lines(notation: Notation, conditions: Conditions, solution: ClosedForm) -> list[Line]:
    """Each unknown in the parameters and, where that is shorter, in those above it."""
    known = list(conditions.interior)
    renamed = {}
    for helper, name, total in _escapements(notation, conditions, solution):
        known = [*(condition.subs(total, helper) for condition in known), total - helper]
        solution = {helper: total.xreplace(explicit(solution))} | solution
        renamed[helper] = name
    whole = explicit(solution)
    point = _arbitrary(solution, conditions)
    order = sorted([*renamed, *conditions.unknowns], key=lambda u: length(whole[u]) > SHORT)
    zeros = {unknown: value for unknown, value in whole.items() if value == 0}
    lines = {}
    for position, unknown in enumerate(order):
        later = set(order[position + 1 :])
        value = solution[unknown]
        for other in (other for other in reversed(solution) if other in later):
            value = value.xreplace({other: solution[other]})
        forms = sorted(
            {value, whole[unknown], *_from_conditions(known, unknown, later, point)},
            key=lambda form: (length(form), str(form)),
        )
        worthy = [forms[0], *(form for form in forms[1:] if length(form) < 45)]
        tidied = (tidy(conditions.equations.time, form.xreplace(zeros)) for form in worthy)
        lines[unknown] = min(tidied, key=length).xreplace(renamed)
    order.sort(key=lambda unknown: unknown in zeros)
    return with_names(notation, [(renamed.get(u, u), lines[u]) for u in order])


def with_names(notation: Notation, lines: list[Line]) -> list[Line]:
    """Parts that repeat get the name of a line above, the user's name, or a letter and a line."""
    constants = {*notation.model.equations.names.constants, DISCOUNT.name}
    known = [one for one in notation.definitions.items() if names_in(one[1]) <= constants]
    for left, right in lines:
        for name, value in reversed(known):
            right = min(right, right.subs(value, name), key=length) if value.args else right
        known.append((left, right))
    lines = known[len(known) - len(lines) :]
    letters = [*map(internal, "ABCD")]
    for name in letters:
        rights = [right for _, right in lines]
        if (size := sum(map(length, rights))) > 10 * LONG:
            break
        parts = [p for p in nodes(rights) if SHORT < length(p) < 40 and not p.is_Pow]
        trials = {part: [right.subs(part, name) for right in rights] for part in parts}
        gains = {p: size - sum(map(length, new)) - length(p) - 1 for p, new in trials.items()}
        if not gains or gains[best := max(gains, key=gains.__getitem__)] < 1:
            break
        flip = -1 if best.is_Add and notation.is_backwards(best) else 1
        lines = [
            (left, new.xreplace({name: flip * name})) for (left, _), new in zip(lines, trials[best])
        ]
        first = next(k for k, (_, right) in enumerate(lines) if right.has(name))
        lines.insert(first, (name, flip * best))
    in_order = dict(zip((left for left, _ in lines if left in letters), letters))
    return [(left.xreplace(in_order), right.xreplace(in_order)) for left, right in lines]
