"""Whether a program is proved concave, so that the optimum found is the global one.

Mangasarian: a path that meets the KKT conditions is best if, at its multipliers, the Lagrangian is
concave on a convex set that holds every feasible path. That set is the variables' own bounds.
"""

import numpy as np
import sympy as sp

from bioecon.compile.curvature import curvature
from bioecon.numerics import tolerances
from bioecon.optimum.path.bridge import Bridge, Group
from bioecon.optimum.path.nlp import NLP


def curvatures(nlp: NLP) -> np.ndarray:
    """For each row: 0 if linear, 1 if convex, -1 if concave and NaN if neither is proved."""
    bridge, signs = nlp.bridge, np.zeros(nlp.bridge.row_count)
    ordered = _orderings(bridge)
    for group in (group for group in bridge.groups if not group.shape.is_linear):
        variables = sp.symbols(f"v:{len(group.variables)}")
        lows = group.arguments(bridge.lower, bridge.constants)
        highs = group.arguments(bridge.upper, bridge.constants)
        box = {name: (lows[name].min(), highs[name].max()) for name in lows}
        known = [
            (a, b)
            for a, above in zip(variables, group.variables)
            for b, below in zip(variables, group.variables)
            if ordered.issuperset(zip(above.tolist(), below.tolist()))
        ]
        signs[group.rows] = curvature(group.shape.expression, box, variables, known)
    return signs


def _orderings(bridge: Bridge) -> set[tuple[int, int]]:
    """The pairs of variables for which a row says a >= b, like a stock and its harvest."""
    found: set[tuple[int, int]] = set()
    for whole in (g for g in bridge.groups if len(g.variables) == 2 and g.shape.is_linear):
        group: Group = whole.only(whole.rows < len(bridge.constraints))
        at_zero = group.arguments(np.zeros(len(bridge.variables)), bridge.constants)
        (level,) = group.shape.value.stacked(at_zero, group.rows.shape)
        first, second = group.shape.first.stacked(at_zero, group.rows.shape)
        rising = np.where(first > 0, group.variables, group.variables[::-1])
        alike = (first == -second) & (first != 0)
        found.update(zip(*rising[:, alike & (bridge.row_lower[group.rows] >= level)].tolist()))
        found.update(zip(*rising[::-1, alike & (bridge.row_upper[group.rows] <= level)].tolist()))
    return found


def is_global(nlp: NLP, signs: np.ndarray, y: np.ndarray) -> bool:
    """Whether the Lagrangian is concave at the multipliers `y`."""
    terms = np.full(len(signs) - len(y), -nlp.bridge.sense)
    weights = np.concatenate([np.where(np.abs(y) > tolerances.ZERO, y, 0), terms])
    return bool(np.all((weights == 0) | (weights * signs >= 0)))
