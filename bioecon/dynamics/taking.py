"""From a total harvest to the controls that take it, which matters when they are efforts.

The controls divide one pressure h by their shares, and h solves harvest(x, h share(x)) = total:
at once if the harvest is linear in h, and otherwise by bisection on log h.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import IfLess, Magnitude
from bioecon.dynamics.year import Year, flag
from bioecon.errors import InputError
from bioecon.model.equations import UNCLEAR_HARVEST, Equations
from bioecon.model.variables import internal
from bioecon.numerics import tolerances
from bioecon.numerics.roots import bisect

PRESSURE = internal("pressure")
BISECTIONS = 50
SCANNED = 60
LOG_SPAN = 70  # of the pressures that are searched


def divided(equations: Equations, total: sp.Expr) -> dict[str, sp.Expr]:
    """`total` split among the controls by their shares."""
    shares = sp.Add(*(control.share for control in equations.controls))
    return {control.name: total * control.share / shares for control in equations.controls}


def controls_for(
    year: Year, total: sp.Expr, top: float, measure: sp.Expr | None = None
) -> dict[str, sp.Expr]:
    """`total` a year is of the harvest, or another `measure`. It is cut at a pressure of `top`."""
    equations = year.equations
    if total == 0:
        return divided(equations, total)
    if not equations.harvest_known:
        raise InputError(UNCLEAR_HARVEST)
    total = year.let(internal(f"total {len(year.steps)}"), total / equations.time.per_year)
    harvest = (measure or equations.harvest).xreplace(
        {sp.Symbol(name): value for name, value in divided(equations, PRESSURE).items()}
    )
    catchability = derivative(harvest, PRESSURE)
    if not catchability.has(PRESSURE):
        return divided(equations, IfLess(0, total, total / catchability, 0))
    high = sp.Float(math.log(top))
    level = largest(
        year, lambda z: total - harvest.xreplace({PRESSURE: sp.exp(z)}), high - LOG_SPAN, high
    )
    year.shortfalls.append(flag(high - tolerances.ZERO, level))
    # A last Newton step changes nothing, but gives the pressure its derivatives.
    found = year.let(internal(f"step {len(year.steps)}"), sp.exp(level))
    step = ((total - harvest) / catchability).xreplace({PRESSURE: found})
    polished = found + IfLess(Magnitude(step), tolerances.RESIDUAL * found, step, 0)
    return divided(equations, IfLess(0, total, polished, 0))


def largest(year: Year, test: Callable[[sp.Expr], sp.Expr], low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """Steps that bisect for the largest value at which `test` is still positive."""

    def named(value: sp.Expr) -> sp.Symbol:
        return year.let(internal(f"step {len(year.steps)}"), value)

    def where(tested: sp.Expr, yes: sp.Expr, no: sp.Expr) -> sp.Symbol:
        return named(IfLess(0, tested, yes, no))

    return bisect(lambda middle: test(named(middle)), named(low), named(high), BISECTIONS, where)


def last_positive(
    year: Year, test: Callable[[sp.Expr], sp.Expr], low: sp.Expr, high: sp.Expr
) -> sp.Expr:
    """As `largest`, for a `test` that may be negative at first. It is `low` if none is found."""
    start = low
    span = year.let(internal(f"step {len(year.steps)}"), high - low)
    end = low
    for share, following in pairwise([*np.geomspace(1e-3, 1, SCANNED), 1.0]):
        name = f"scan {len(year.steps)}"
        level = low + share * span
        holds = year.let(internal(name), test(year.let(internal(f"{name} level"), level)))
        start = year.let(internal(f"{name} start"), IfLess(0, holds, level, start))
        end = year.let(internal(f"{name} end"), IfLess(0, holds, low + following * span, end))
    return largest(year, test, start, end)
