"""Every bound and constraint that a problem states, and the years in which each applies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from bioecon.audit.terms import Term, measured
from bioecon.compile.functions import Greatest, Least
from bioecon.compile.tape import evaluate
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.variables import dated, names_in, symbols_in


def limits_of(equations: Equations, further: Sequence[Constraint] = ()) -> list[Constraint]:
    found = []
    for variable in equations.variables:
        name = variable.name
        symbol = variable.symbol
        waits = getattr(variable, "stands_for", None) is None
        for low in _arguments(variable.lower, Greatest):
            found.append(Constraint(f"{name} >= {low}", symbol - low, waits=waits))
        for high in _arguments(variable.upper, Least):
            found.append(Constraint(f"{name} <= {high}", high - symbol, waits=waits))
    return [*found, *equations.constraints, *further]


def _arguments(bound: sp.Expr | None, tightest: type) -> Iterator[sp.Expr]:
    """To be below min(a, b) is to be below both."""
    if bound is None or bound.is_infinite:
        return
    if bound.func is not tightest:
        yield bound
        return
    for argument in bound.args:
        yield from _arguments(argument, tightest)


def payoff_of(equations: Equations, known: Mapping[str, Any]) -> Term:
    """With nothing taken from no stock, a payoff like log(X/(X - H)) is 0/0, and counts as 0."""
    payoff = measured(equations.payoff or sp.S.Zero, known)
    if np.isfinite(payoff.value).all():
        return payoff
    plain = {
        name: getattr(known[name], "value", known[name]) for name in names_in(equations.payoff)
    }
    is_empty = np.isnan(evaluate(equations.payoff, plain))
    for name in equations.control_names:
        is_empty = is_empty & (known[name].value == 0)
    return replace(payoff, value=np.where(is_empty, 0.0, payoff.value))


def is_on_a_decision(equations: Equations, limit: Constraint) -> bool:
    """Whether it involves this year's controls. If not, it limits last year's decision."""
    return not names_in(limit.expression).isdisjoint(equations.control_names)


def first_period(model: Model, limit: Constraint) -> int:
    """A limit on an earlier year's control waits until that control is known."""
    unknown = {
        control.name for control in model.equations.controls if not model.knows_previous(control)
    }
    used = map(dated, symbols_in(limit.expression))
    return max([limit.since, *(lag for name, lag in used if name in unknown and limit.waits)])
