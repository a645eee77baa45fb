"""Whether a program is proved concave, so that the optimum found is the global one.

Mangasarian: a path that meets the KKT conditions is best if, at its multipliers, the Lagrangian is
concave on a convex set that holds every feasible path. That set is the variables' own bounds.
"""

from functools import cached_property

import numpy as np
import sympy as sp

from bioecon.compile.curvature import curvature
from bioecon.numerics import tolerances
from bioecon.optimum.path.bridge import Bridge, Group
from bioecon.optimum.path.nlp import NLP


class Concavity:
    """Proofs about one program with its present numbers. Each is tried only when it is needed."""

    def __init__(self, nlp: NLP) -> None:
        self.nlp = nlp
        # The objective's groups come first, as they most often settle the matter.
        curved = [group for group in nlp.bridge.groups if not group.shape.is_linear]
        self._groups = sorted(curved, key=lambda group: -group.rows.max())
        self._known: dict[int, float] = {}

    @cached_property
    def _ordered(self) -> set[tuple[int, int]]:
        return _orderings(self.nlp.bridge)

    def _curvature(self, index: int) -> float:
        """Of a group's rows: 0 if linear, 1 if convex, -1 if concave, NaN if neither is proved."""
        if index not in self._known:
            bridge = self.nlp.bridge
            group = self._groups[index]
            variables = sp.symbols(f"v:{len(group.variables)}")
            lows = group.arguments(bridge.lower, bridge.constants)
            highs = group.arguments(bridge.upper, bridge.constants)
            box = {name: (lows[name].min(), highs[name].max()) for name in lows}
            known = [
                (a, b)
                for a, above in zip(variables, group.variables)
                for b, below in zip(variables, group.variables)
                if self._ordered.issuperset(zip(above.tolist(), below.tolist()))
            ]
            self._known[index] = curvature(group.shape.expression, box, variables, known)
        return self._known[index]

    def holds_at(self, y: np.ndarray) -> bool:
        """Whether the Lagrangian is concave at the multipliers `y`."""
        terms = np.full(self.nlp.bridge.row_count - len(y), -self.nlp.bridge.sense)
        weights = np.concatenate([np.where(np.abs(y) > tolerances.ZERO, y, 0), terms])
        return all(
            not weights[group.rows].any() or (weights[group.rows] * self._curvature(k) >= 0).all()
            for k, group in enumerate(self._groups)
        )

    def may_hold(self) -> bool:
        """Whether it could be, at some multipliers. One start is then worth trying first."""
        is_known = (np.isfinite(self._curvature(k)) for k in range(len(self._groups)))
        return self.holds_at(np.zeros(self.nlp.count)) and all(is_known)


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
