"""The controls that take a given total harvest, which matters when they are efforts.

The controls divide one fishing pressure h by their shares, and h solves

    harvest(x, h share(x)) = total.

That takes one division if the harvest is linear in h, and otherwise bisection on log h. The search
is written out as assignments of a `Year`, so that it is compiled with the rest of the year.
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

PRESSURE = internal("pressure")  # h, the sum of the controls
BISECTIONS = 50  # leave about 1e-15 of an interval, which is near rounding error
LOG_SPAN = 70  # the range of log h that is searched: about 30 orders of magnitude
SCAN_POINTS = 60  # spaced geometrically over an interval, before it is bisected
SCAN_START = 1e-3  # the share of the interval at which the first of them lies


def split_by_shares(equations: Equations, total: sp.Expr) -> dict[str, sp.Expr]:
    """Return each control's part of `total`, in proportion to its `share`."""
    shares = sp.Add(*(control.share for control in equations.controls))
    return {control.name: total * control.share / shares for control in equations.controls}


def controls_for(
    year: Year, total: sp.Expr, top: float, measure: sp.Expr | None = None
) -> dict[str, sp.Expr]:
    """Return the controls at which the harvest, or another `measure`, comes to `total` a year.

    Bisection goes no higher than a pressure of `top`. A total that needs more counts as a cut.
    """
    equations = year.equations
    if total == 0:
        return split_by_shares(equations, total)
    if not equations.harvest_known:
        raise InputError(UNCLEAR_HARVEST)
    target = year.let(internal(f"total {len(year.steps)}"), total / equations.time.per_year)
    controls = split_by_shares(equations, PRESSURE)
    in_pressure = {sp.Symbol(name): value for name, value in controls.items()}
    harvest = (measure or equations.harvest).xreplace(in_pressure)
    slope = derivative(harvest, PRESSURE)
    if not slope.has(PRESSURE):
        return split_by_shares(equations, IfLess(0, target, target / slope, 0))

    def shortfall(log_pressure: sp.Expr) -> sp.Expr:
        return target - harvest.xreplace({PRESSURE: sp.exp(log_pressure)})

    log_top = sp.Float(math.log(top))
    log_root = largest(year, shortfall, log_top - LOG_SPAN, log_top)
    year.shortfalls.append(flag(log_top - tolerances.ZERO, log_root))
    # A last Newton step changes nothing, but gives the pressure its derivatives.
    root = _new_step(year, sp.exp(log_root))
    newton_step = ((target - harvest) / slope).xreplace({PRESSURE: root})
    pressure = root + IfLess(Magnitude(newton_step), tolerances.RESIDUAL * root, newton_step, 0)
    return split_by_shares(equations, IfLess(0, target, pressure, 0))


def largest(year: Year, test: Callable[[sp.Expr], sp.Expr], low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """Return the largest value from `low` to `high` at which `test` is still positive.

    The bisection that finds it is added to `year`. It takes `test` to change sign only once.
    """

    def test_middle(middle: sp.Expr) -> sp.Expr:
        return test(_new_step(year, middle))

    def where_positive(tested: sp.Expr, yes: sp.Expr, no: sp.Expr) -> sp.Symbol:
        return _new_step(year, IfLess(0, tested, yes, no))

    inside = _new_step(year, low)
    outside = _new_step(year, high)
    return bisect(test_middle, inside, outside, BISECTIONS, where_positive)


def last_positive(
    year: Year, test: Callable[[sp.Expr], sp.Expr], low: sp.Expr, high: sp.Expr
) -> sp.Expr:
    """Return the largest value up to `high` at which `test` is positive, or `low` if none is found.

    Unlike `largest`, this allows `test` to be negative at first. A scan brackets the last change
    of sign, and bisection then refines it.
    """
    width = _new_step(year, high - low)
    start = low
    end = low
    for share, next_share in pairwise([*np.geomspace(SCAN_START, 1, SCAN_POINTS), 1.0]):
        name = f"scan {len(year.steps)}"
        level = low + share * width
        next_level = low + next_share * width
        level_symbol = year.let(internal(f"{name} level"), level)
        tested = year.let(internal(name), test(level_symbol))
        start = year.let(internal(f"{name} start"), IfLess(0, tested, level, start))
        end = year.let(internal(f"{name} end"), IfLess(0, tested, next_level, end))
    return largest(year, test, start, end)


def _new_step(year: Year, value: sp.Expr) -> sp.Symbol:
    """Assign `value` to a new symbol in `year`, and return that symbol."""
    return year.let(internal(f"step {len(year.steps)}"), value)
