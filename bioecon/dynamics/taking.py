"""From a total harvest to the controls that take it, which matters when they are efforts.

The controls divide one pressure h by their shares, and h solves harvest(x, h share(x)) = total:
at once if the harvest is linear in h, and otherwise by bisection on log h.
"""

import math
from collections.abc import Callable

import sympy as sp

from bioecon.compile.functions import IfLess
from bioecon.dynamics.year import Year, flag
from bioecon.errors import InputError
from bioecon.model.equations import UNCLEAR_HARVEST, Equations
from bioecon.model.variables import internal

PRESSURE = internal("pressure")
BISECTIONS = 50
LOG_SPAN = 70  # of the pressures that are searched


def divided(equations: Equations, total: sp.Expr) -> dict[str, sp.Expr]:
    """`total` split among the controls by their shares."""
    shares = sp.Add(*(control.share for control in equations.controls))
    return {control.name: total * control.share / shares for control in equations.controls}


def controls_for(year: Year, total: sp.Expr, top: float) -> dict[str, sp.Expr]:
    """A total that needs a pressure above `top` counts as cut."""
    equations = year.equations
    if total == 0:
        return divided(equations, total)
    if not equations.harvest_known:
        raise InputError(UNCLEAR_HARVEST)
    total = year.let(internal("total"), total)
    harvest = equations.harvest.xreplace(
        {sp.Symbol(name): value for name, value in divided(equations, PRESSURE).items()}
    )
    slope = harvest.diff(PRESSURE)
    if not slope.has(PRESSURE):
        return divided(equations, IfLess(0, total, total / slope, 0))
    high = sp.Float(math.log(top))
    level = largest(
        year,
        "pressure",
        lambda z: total - harvest.xreplace({PRESSURE: sp.exp(z)}),
        high - LOG_SPAN,
        high,
    )
    year.shortfalls.append(flag(high - 1e-9, level))
    return divided(equations, IfLess(0, total, sp.exp(level), 0))


def largest(
    year: Year, name: str, test: Callable[[sp.Expr], sp.Expr], low: sp.Expr, high: sp.Expr
) -> sp.Expr:
    """Steps that bisect for the largest value at which `test` is still positive."""
    width = year.let(internal(f"{name} width"), high - low)
    for k in range(BISECTIONS):
        middle = year.let(internal(f"{name} middle {k}"), low + width / 2 ** (k + 1))
        low = year.let(internal(f"{name} low {k}"), IfLess(0, test(middle), middle, low))
    return low
