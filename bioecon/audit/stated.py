"""What a problem states, as the audit reads it: its limits, when each applies, and its payoff.

A limit is a bound or a constraint. Its slack is an expression that must be zero or more, or for an
equality exactly zero.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from bioecon.audit.terms import Term, evaluate_term
from bioecon.compile.functions import Greatest, Least
from bioecon.compile.tape import evaluate
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.variables import Control, longest_lags, name_and_lag, names_in, symbols_in


def limits_of(equations: Equations, further: Sequence[Constraint] = ()) -> list[Constraint]:
    """Return every finite bound as a constraint, then the file's constraints, then `further`."""
    bounds = []
    for variable in equations.variables:
        name = variable.name
        symbol = variable.symbol
        # The bounds of a control that replaces a kink define it, so they apply from the start.
        is_kink = isinstance(variable, Control) and variable.stands_for is not None
        for low in _simple_bounds(variable.lower, Greatest):
            bounds.append(Constraint(f"{name} >= {low}", symbol - low, waits=not is_kink))
        for high in _simple_bounds(variable.upper, Least):
            bounds.append(Constraint(f"{name} <= {high}", high - symbol, waits=not is_kink))
    return [*bounds, *equations.constraints, *further]


def _simple_bounds(bound: sp.Expr | None, tightest: type) -> Iterator[sp.Expr]:
    """Yield the finite bounds that `bound` joins: to be below min(a, b) is to be below both.

    `tightest` is the function that joins them: min for an upper bound, and max for a lower one.
    """
    if bound is None or bound.is_infinite:
        return
    if bound.func is not tightest:
        yield bound
        return
    for argument in bound.args:
        yield from _simple_bounds(argument, tightest)


def shortfall_of(limit: Constraint, slack: Term) -> Any:
    """Return by how much a limit with this `slack` is broken. It is zero or less where it holds."""
    return np.abs(slack.value) if limit.equality else -slack.value


def payoff_of(equations: Equations, known: Mapping[str, Any]) -> Term:
    """Return the payoff at the `known` values, or 0 where it is undefined and every control is 0.

    With nothing taken from no stock, a payoff like log(X/(X - H)) is 0/0, and counts as 0.
    """
    payoff = evaluate_term(equations.payoff or sp.S.Zero, known)
    if np.isfinite(payoff.value).all():
        return payoff
    plain_values = {}
    for name in names_in(equations.payoff):
        entry = known[name]
        plain_values[name] = entry.value if isinstance(entry, Term) else entry
    counts_as_zero = np.isnan(evaluate(equations.payoff, plain_values))
    for name in equations.control_names:
        counts_as_zero = counts_as_zero & (known[name].value == 0)
    return replace(payoff, value=np.where(counts_as_zero, 0.0, payoff.value))


def is_on_a_decision(equations: Equations, limit: Constraint) -> bool:
    """Return whether a limit involves this year's controls. If not, it limits last year's."""
    return not names_in(limit.expression).isdisjoint(equations.control_names)


def first_period(model: Model, limit: Constraint) -> int:
    """Return the first period in which a limit applies.

    A limit on an earlier year's control waits until that control is known, if it `waits` at all.
    """
    without_past = {
        control.name for control in model.equations.controls if not model.knows_previous(control)
    }
    first = limit.since
    for name, lag in map(name_and_lag, symbols_in(limit.expression)):
        if limit.waits and name in without_past:
            first = max(first, lag)
    return first


def lags_with(equations: Equations, limits: Iterable[Constraint]) -> dict[str, int]:
    """Return the longest lag of each variable, in the equations or in any of these limits."""
    lags = longest_lags(limit.expression for limit in limits)
    return lags | {name: max(years, lags.get(name, 0)) for name, years in equations.lags.items()}
