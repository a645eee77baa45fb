"""Singular arcs: steady states in continuous time of a control that enters linearly.

With one state and one control, payoff = A(x) + B(x) dx/dt. By parts, a path is then worth a
constant and the integral of exp(-rate t) G(x), where G' = A' + rate B. If G rises up to x* and
falls beyond it, the most rapid approach to x* is optimal, and so is staying there.
"""

from functools import lru_cache

import numpy as np
import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.intervals import Interval, enclosure
from bioecon.optimum.conditions import RHO, Conditions
from bioecon.optimum.steady.closed_form import Budget, OutOfWork
from bioecon.optimum.steady.proof import reachable
from bioecon.optimum.steady.search import Point, System

NEAR, PIECES = 0.01, 2000  # as a share of x*, the span in which G'' is bounded instead of G'


def linear_controls(conditions: Conditions) -> list[str]:
    """Those in which the Hamiltonian's slope involves no control."""
    controls = {control.symbol for control in conditions.equations.controls}
    released = dict.fromkeys(conditions.multipliers, sp.S.Zero)
    return [
        control.name
        for control in conditions.equations.controls
        if controls.isdisjoint(conditions.gradient[control.symbol].xreplace(released).free_symbols)
    ]


@lru_cache(maxsize=64)
def _slopes(conditions: Conditions) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """B, G' and G''."""
    (x, u) = conditions.unknowns[:2]
    (motion,) = conditions.transition
    budget = Budget()
    price = budget.factor(derivative(conditions.payoff, u) / derivative(motion, u))
    level = (conditions.payoff - price * motion).xreplace({u: sp.S.Zero})
    slope = budget.factor(derivative(level, x) + RHO * price)
    return price, slope, derivative(slope, x)


def is_fastest_approach(system: System, point: Point) -> bool:
    conditions = system.conditions
    equations = system.model.equations
    simple = equations.time.is_continuous and len(equations.variables) == 2
    if not (simple and point.kind != "corner" and point.discount and linear_controls(conditions)):
        return False
    try:
        price, slope, bend = _slopes(conditions)
    except OutOfWork:
        return False
    name = equations.state_names[0]
    box = reachable(system, point)
    (low, high) = box[name]
    x = point.values[name]
    box[RHO.name] = (point.discount, point.discount)
    if not np.isfinite([low, high]).all() or slope.has(sp.nan, sp.zoo):
        return False

    def over(expression: sp.Expr, first: float, last: float) -> Interval:
        edges = np.linspace(max(first, low), min(last, high), PIECES + 1)
        least, most = enclosure(expression, box | {name: (edges[:-1], edges[1:])})
        return np.min(least), np.max(most)

    below = x - NEAR * abs(x)
    above = x + NEAR * abs(x)
    # The integral of B, which the end of a path adds, must be bounded above.
    bounded = over(price, low, x)[0] > -np.inf and over(price, x, high)[1] < np.inf
    peaks = over(slope, low, below)[0] >= 0 and over(slope, above, high)[1] <= 0
    return bool(bounded and peaks and over(bend, below, above)[1] < 0)
