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
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.proof import reachable_box
from bioecon.optimum.steady.search import System

# Within this share of x*, G' is too near zero to be given a sign, so G'' is bounded instead.
NEAR = 0.01
PIECES = 2000  # into which a range of stocks is cut, to tighten the interval arithmetic


def linear_controls(conditions: Conditions) -> list[str]:
    """Return the names of the controls in which the Hamiltonian's slope involves no control."""
    controls = {control.symbol for control in conditions.equations.controls}
    no_multipliers = dict.fromkeys(conditions.multipliers, sp.S.Zero)
    names = []
    for control in conditions.equations.controls:
        slope = conditions.gradient[control.symbol].xreplace(no_multipliers)
        if controls.isdisjoint(slope.free_symbols):
            names.append(control.name)
    return names


@lru_cache(maxsize=64)
def _decompose_payoff(conditions: Conditions) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """Return B, G' and G''. Raise OutOfWork if they are too long to factor."""
    x, u = conditions.unknowns[:2]
    (motion,) = conditions.transition
    budget = Budget()
    b = budget.factor(derivative(conditions.payoff, u) / derivative(motion, u))
    a = (conditions.payoff - b * motion).xreplace({u: sp.S.Zero})
    slope = budget.factor(derivative(a, x) + RHO * b)
    return b, slope, derivative(slope, x)


def is_fastest_approach(system: System, point: Point) -> bool:
    """Return whether the most rapid approach to `point` is proved optimal.

    Interval arithmetic must show that G peaks there, over all the stocks that can be reached. The
    proof needs continuous time, discounting, one state, one linear control and no binding limit.
    """
    conditions = system.conditions
    equations = system.model.equations
    if not equations.time.is_continuous or len(equations.variables) != 2:
        return False
    if point.kind == "corner" or not point.discount or not linear_controls(conditions):
        return False
    try:
        b, slope, second_derivative = _decompose_payoff(conditions)
    except OutOfWork:
        return False
    name = equations.state_names[0]
    box = reachable_box(system, point)
    box[RHO.name] = (point.discount, point.discount)
    low, high = box[name]
    if not np.isfinite([low, high]).all() or slope.has(sp.nan, sp.zoo):
        return False

    def range_over(expression: sp.Expr, first: float, last: float) -> Interval:
        """Return bounds on `expression` over the reachable stocks from `first` to `last`."""
        edges = np.linspace(max(first, low), min(last, high), PIECES + 1)
        least, most = enclosure(expression, box | {name: (edges[:-1], edges[1:])})
        return np.min(least), np.max(most)

    x = point.values[name]
    below = x - NEAR * abs(x)
    above = x + NEAR * abs(x)
    # The integral of B, which the end of a path adds, must be bounded above.
    is_bounded = range_over(b, low, x)[0] > -np.inf and range_over(b, x, high)[1] < np.inf
    peaks = range_over(slope, low, below)[0] >= 0 and range_over(slope, above, high)[1] <= 0
    return bool(is_bounded and peaks and range_over(second_derivative, below, above)[1] < 0)
