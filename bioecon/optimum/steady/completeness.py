"""The proof that a list of steady states misses none, for one state and one control.

The two stationarity conditions are linear in the shadow price. Eliminating it leaves

    D(x, u) + sum_k mu_k G_k(x, u) = 0,    mu_k >= 0,

over the limits k that bind. A box of (x, u) holds no steady state if, throughout it, the stock
moves, or a limit is broken, or D and every G_k that may bind keep one sign. Other boxes are cut up
until only those beside a listed point are left.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from bioecon.compile.intervals import Interval, enclosure
from bioecon.numerics import tolerances
from bioecon.optimum.conditions import RHO, Conditions
from bioecon.optimum.steady.search import Point, System

WIDEST, CUTS, ROUNDS, MOST_BOXES = 100, 4, 18, 100_000  # the first is in scales


@lru_cache(maxsize=64)
def _eliminated(conditions: Conditions) -> tuple[sp.Expr, list[sp.Expr]]:
    """D, and each G_k."""
    (price,) = conditions.shadows
    weights = conditions.multipliers
    by_state, by_control = conditions.stationarity
    nothing = dict.fromkeys([price, *weights], sp.S.Zero)

    def crossed(a: sp.Expr, b: sp.Expr) -> sp.Expr:
        return a * by_control.diff(price) - b * by_state.diff(price)

    return crossed(by_state.xreplace(nothing), by_control.xreplace(nothing)), [
        crossed(by_state.diff(weight), by_control.diff(weight)) for weight in weights
    ]


def searched_range(system: System) -> np.ndarray:
    """[low or high, variable]. It stops short of extinction, where conditions are undefined."""
    ends = np.outer([-WIDEST, WIDEST], system.scales.variables)
    for k, variable in enumerate(system.model.equations.variables):
        if variable.lower == 0:
            ends[0, k] = 0 if k else tolerances.EXTINCT * system.scales.states[0]
    return ends


def is_complete(system: System, rate: float, points: Sequence[Point]) -> bool:
    """Whether every steady state in the `searched_range` is proved to be beside one of `points`."""
    conditions = system.conditions
    names = system.model.equations.variable_names
    if (len(names), len(conditions.shadows)) != (2, 1):
        return False
    constants = {name: system.values[name] for name in system.model.equations.names.constants}
    constants[RHO.name] = system.model.time(rate).rho
    (low, high) = searched_range(system)
    reach = tolerances.EXTINCT * system.scales.variables
    lows = low[:, None]
    size = high - low
    corners = np.indices((CUTS, CUTS)).reshape(2, -1, 1)
    for _ in range(ROUNDS):
        size = size / CUTS
        lows = (lows[:, None] + corners * size[:, None, None]).reshape(2, -1)
        box = {name: (value, value) for name, value in constants.items()}
        box |= {name: (row, row + step) for name, row, step in zip(names, lows, size)}
        open_ = _may_hold_one(conditions, box) & np.ones(lows.shape[1], dtype=bool)
        for point in points:
            gaps = np.abs(lows.T + size / 2 - [*point.values.values()]) + size / 2
            open_ &= (gaps > reach).any(axis=1)
        lows = lows[:, open_]
        if not 0 < lows.shape[1] < MOST_BOXES / CUTS**2:
            break
    return not lows.size


def _may_hold_one(conditions: Conditions, box: Mapping[str, Interval]) -> np.ndarray:
    gain, pressures = _eliminated(conditions)
    low, high = enclosure(conditions.balance[0], box)
    possible = (low <= 0) & (high >= 0)
    low, high = enclosure(gain, box)
    rises = low > 0
    falls = high < 0
    for limit, slack, pressure in zip(conditions.limits, conditions.slacks, pressures):
        (least, most) = enclosure(slack, box)
        (low, high) = enclosure(pressure, box)
        possible = possible & (most >= 0) & ((least <= 0) | (not limit.equality))
        rises = rises & ((least > 0) | ((low >= 0) & (not limit.equality)))
        falls = falls & ((least > 0) | ((high <= 0) & (not limit.equality)))
    return possible & ~rises & ~falls
