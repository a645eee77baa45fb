"""Tries to prove that a program is concave, so that the optimum found is the global one.

By Mangasarian's theorem, a path that meets the KKT conditions is best if, at its multipliers, the
Lagrangian is concave on a convex set that holds every feasible path. That set is the variables' own
bounds, with any row that says that one variable is at least another.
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
        nonlinear = [group for group in nlp.bridge.groups if not group.shape.is_linear]
        self._groups = sorted(nonlinear, key=lambda group: -group.rows.max())
        self._curvatures: dict[int, float] = {}

    @cached_property
    def _orderings(self) -> set[tuple[int, int]]:
        return _orderings_in(self.nlp.bridge)

    def _curvature(self, index: int) -> float:
        """Return the curvature of the group at `index`, which is proved only once."""
        if index not in self._curvatures:
            self._curvatures[index] = self._prove_curvature(self._groups[index])
        return self._curvatures[index]

    def _prove_curvature(self, group: Group) -> float:
        """Return 0 if the group's rows are linear, 1 if convex, -1 if concave, or else NaN.

        One proof serves for all of its rows, on a box that holds the arguments of each.
        """
        bridge = self.nlp.bridge
        symbols = sp.symbols(f"v:{len(group.variables)}")
        lows = group.arguments(bridge.lower, bridge.constants)
        highs = group.arguments(bridge.upper, bridge.constants)
        box = {name: (lows[name].min(), highs[name].max()) for name in lows}
        orderings = []
        for greater, greater_positions in zip(symbols, group.variables):
            for lesser, lesser_positions in zip(symbols, group.variables):
                pairs = zip(greater_positions.tolist(), lesser_positions.tolist())
                if self._orderings.issuperset(pairs):
                    orderings.append((greater, lesser))
        return curvature(group.shape.expression, box, symbols, orderings)

    def holds_at(self, y: np.ndarray) -> bool:
        """Return whether the Lagrangian is proved concave at the multipliers `y`.

        Those belong to minimising minus the value, so each row times its weight must be convex.
        """
        bridge = self.nlp.bridge
        of_constraints = np.where(np.abs(y) > tolerances.ZERO, y, 0)
        of_objective = np.full(bridge.row_count - len(y), -bridge.sense)
        row_weights = np.concatenate([of_constraints, of_objective])
        for index, group in enumerate(self._groups):
            weights = row_weights[group.rows]
            if weights.any() and not (weights * self._curvature(index) >= 0).all():
                return False
        return True

    def may_hold(self) -> bool:
        """Return whether the objective is concave and the curvature of every row is known.

        The proof then rests on the multipliers' signs alone, so one start is worth trying first.
        """
        if not self.holds_at(np.zeros(self.nlp.constraint_count)):
            return False
        return all(np.isfinite(self._curvature(index)) for index in range(len(self._groups)))


def _orderings_in(bridge: Bridge) -> set[tuple[int, int]]:
    """Return the pairs (a, b) of positions in x for which a row implies x[a] >= x[b].

    A stock and its harvest are such a pair. The row is  k (x[a] - x[b]) + constant,  with k > 0.
    """
    orderings: set[tuple[int, int]] = set()
    for group in bridge.groups:
        if len(group.variables) != 2 or not group.shape.is_linear:
            continue
        constraints = group.only(group.rows < len(bridge.constraints))
        rows = constraints.rows
        at_zero = constraints.arguments(np.zeros(len(bridge.variables)), bridge.constants)
        (constant,) = group.shape.value.stacked(at_zero, rows.shape)
        first_slope, second_slope = group.shape.first.stacked(at_zero, rows.shape)
        is_difference = (first_slope == -second_slope) & (first_slope != 0)
        variables = constraints.variables
        added, subtracted = np.where(first_slope > 0, variables, variables[::-1])
        at_least = is_difference & (bridge.row_lower[rows] >= constant)
        at_most = is_difference & (bridge.row_upper[rows] <= constant)
        orderings.update(zip(added[at_least].tolist(), subtracted[at_least].tolist()))
        orderings.update(zip(subtracted[at_most].tolist(), added[at_most].tolist()))
    return orderings
