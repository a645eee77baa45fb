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
from bioecon.optimum.conditions import Conditions
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System

WIDEST = 100  # in scales: how far from zero the proof reaches in each variable
CUTS = 4  # the pieces into which a round cuts each side of a box
ROUNDS = 18
MOST_BOXES = 100_000  # in a round; the proof gives up if it would need more


@lru_cache(maxsize=64)
def _eliminate_costate(conditions: Conditions) -> tuple[sp.Expr, list[sp.Expr]]:
    """Return D, and the G_k of each limit, in the condition that is left without the costate."""
    (costate,) = conditions.shadows
    by_state, by_control = conditions.stationarity

    def combine(state_term: sp.Expr, control_term: sp.Expr) -> sp.Expr:
        """Weight a term of each condition so that the costate's own terms would cancel."""
        return state_term * by_control.diff(costate) - control_term * by_state.diff(costate)

    no_duals = dict.fromkeys([costate, *conditions.multipliers], sp.S.Zero)
    constant = combine(by_state.xreplace(no_duals), by_control.xreplace(no_duals))
    coefficients = [
        combine(by_state.diff(multiplier), by_control.diff(multiplier))
        for multiplier in conditions.multipliers
    ]
    return constant, coefficients


def searched_range(system: System) -> np.ndarray:
    """Return the box that the proof covers, as [low or high, variable] in the model's units.

    A stock whose `min` is zero stops short of extinction, where the conditions may be undefined.
    """
    ends = np.outer([-WIDEST, WIDEST], system.scales.variables)
    for k, variable in enumerate(system.model.equations.variables):
        if variable.lower == 0:
            is_state = k == 0
            ends[0, k] = tolerances.EXTINCT * system.scales.states[0] if is_state else 0
    return ends


def is_complete(system: System, rate: float, points: Sequence[Point]) -> bool:
    """Return whether each steady state in the `searched_range` is proved to be beside a listed one.

    The method is branch and bound in interval arithmetic. It is tried only for a model with one
    state and one control.
    """
    conditions = system.conditions
    equations = system.model.equations
    if len(equations.states) != 1 or len(equations.controls) != 1:
        return False
    constants = {name: system.parameters[name] for name in equations.names.constants}
    constants |= system.discounting(rate)
    beside = tolerances.EXTINCT * system.scales.variables
    low, high = searched_range(system)
    # All the boxes of a round have one size. They are held as their low corners [variable, box].
    corners = low[:, None]
    size = high - low
    offsets = np.indices((CUTS, CUTS)).reshape(2, -1, 1)
    for _ in range(ROUNDS):
        size = size / CUTS
        corners = (corners[:, None] + offsets * size[:, None, None]).reshape(2, -1)
        boxes = {name: (value, value) for name, value in constants.items()}
        for name, lows, width in zip(equations.variable_names, corners, size):
            boxes[name] = (lows, lows + width)
        is_open = _may_hold_steady_state(conditions, boxes) & np.ones(corners.shape[1], dtype=bool)
        for point in points:
            farthest = np.abs(corners.T + size / 2 - list(point.values.values())) + size / 2
            is_open &= (farthest > beside).any(axis=1)
        corners = corners[:, is_open]
        if not 0 < corners.shape[1] < MOST_BOXES / CUTS**2:
            break
    return not corners.size


def _may_hold_steady_state(conditions: Conditions, boxes: Mapping[str, Interval]) -> np.ndarray:
    """Return, for each of the `boxes`, whether interval arithmetic fails to rule out a root."""
    constant, coefficients = _eliminate_costate(conditions)
    low, high = enclosure(conditions.balance[0], boxes)
    is_possible = (low <= 0) & (high >= 0)
    # These say whether D + sum_k mu_k G_k keeps one sign, whatever the multipliers are.
    low, high = enclosure(constant, boxes)
    is_positive = low > 0
    is_negative = high < 0
    for limit, slack, coefficient in zip(conditions.limits, conditions.slacks, coefficients):
        least_slack, most_slack = enclosure(slack, boxes)
        never_binds = least_slack > 0
        is_possible = is_possible & (most_slack >= 0)
        if limit.equality:  # it must bind, and its multiplier may have either sign
            is_possible = is_possible & (least_slack <= 0)
            is_positive = is_positive & never_binds
            is_negative = is_negative & never_binds
        else:
            low, high = enclosure(coefficient, boxes)
            is_positive = is_positive & (never_binds | (low >= 0))
            is_negative = is_negative & (never_binds | (high <= 0))
    return is_possible & ~is_positive & ~is_negative
