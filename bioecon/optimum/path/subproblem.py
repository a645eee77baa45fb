"""A window of years as a program of its own, scaled, in the form that Ipopt calls.

A window frees the variables of some stages, holds earlier ones where they are, and ignores later
rows. Its subproblem minimises

    -(objective)/(payoff scale x weight of its first stage)    subject to    low <= c(z) <= high.
"""

from typing import Literal

import numpy as np

from bioecon.optimum.path.nlp import NLP, Scaling


class Window:
    """Which variables and rows belong to the stages `first` to `end`, and where entries go."""

    def __init__(self, nlp: NLP, first: int, end: int) -> None:
        self.nlp = nlp
        self.first = first
        self.free = np.flatnonzero((nlp.stages >= first) & (nlp.stages < end))
        inside = (nlp.row_stages >= first) & (nlp.row_stages < end)
        self.rows = np.flatnonzero(inside[: nlp.count])
        self.groups = [g.only(inside[g.rows]) for g in nlp.bridge.groups if inside[g.rows].any()]
        column = np.full(len(nlp.stages), -1)
        column[self.free] = np.arange(len(self.free))
        # Objective terms all get the row after the last constraint.
        row = np.full(nlp.bridge.row_count, len(self.rows))
        row[self.rows] = np.arange(len(self.rows))
        self.value_rows = row[_joined([g.rows for g in self.groups])]
        rows = row[_joined([np.tile(g.rows, len(g.variables)) for g in self.groups])]
        columns = column[_joined([g.variables.ravel() for g in self.groups])]
        self.in_gradient = np.flatnonzero((columns >= 0) & (rows == len(self.rows)))
        self.in_jacobian = np.flatnonzero((columns >= 0) & (rows < len(self.rows)))
        self.gradient_columns = columns[self.in_gradient]
        self.jacobian = rows[self.in_jacobian], columns[self.in_jacobian]
        pairs = [(g, i, j) for g in self.groups for i, j in g.shape.pairs]
        left = column[_joined([g.variables[i] for g, i, _ in pairs])]
        right = column[_joined([g.variables[j] for g, _, j in pairs])]
        self.in_hessian = kept = np.flatnonzero((left >= 0) & (right >= 0))
        self.hessian_rows = row[_joined([g.rows for g, _, _ in pairs])][kept]
        self.hessian = np.maximum(left, right)[kept], np.minimum(left, right)[kept]


class Subproblem:
    """A window with the other variables held at `x`. `start` is `x` in its scaled unknowns z."""

    def __init__(self, window: Window, x: np.ndarray, scaling: Scaling) -> None:
        nlp = window.nlp
        bridge = window.nlp.bridge
        first = window.first
        self.window = window
        self._x = x.copy()
        self.units = scaling.units[window.free]
        self.start = x[window.free] / self.units
        self.objective_unit = (
            -bridge.sense * scaling.payoff * scaling.weights(first) * scaling.levels[0]
        )
        self.row_units = np.append(scaling.rows[window.rows], self.objective_unit)
        self.lower = bridge.lower[window.free] / self.units
        self.upper = bridge.upper[window.free] / self.units
        self.row_lower = bridge.row_lower[window.rows] / self.row_units[:-1]
        self.row_upper = bridge.row_upper[window.rows] / self.row_units[:-1]
        self.weights = scaling.weights(nlp.stages[window.free], first) * nlp.shares[window.free]
        row_stages = np.maximum(nlp.row_weight_stages[window.rows], first)
        self.row_weights = scaling.weights(row_stages, first) * nlp.row_shares[window.rows]
        self._z: np.ndarray | None = None

    def _evaluate(self, z: np.ndarray, order: Literal["value", "first", "second"]) -> np.ndarray:
        """Values, first or second derivatives of every group, in the model's units."""
        groups = self.window.groups
        constants = self.window.nlp.bridge.constants
        if self._z is None or not np.array_equal(z, self._z):
            self._z, self._x[self.window.free] = z.copy(), z * self.units
            self._arguments = [group.arguments(self._x, constants) for group in groups]
            self._known: dict[str, np.ndarray] = {}
        if order not in self._known:
            parts = [
                output if np.ndim(output) else np.full(len(group.rows), output)
                for group, arguments in zip(groups, self._arguments)
                for output in getattr(group.shape, order)(arguments)
            ]
            self._known[order] = _joined(parts)
        return self._known[order]

    def _sums(self, z: np.ndarray) -> np.ndarray:
        terms = self._evaluate(z, "value")
        return np.bincount(self.window.value_rows, terms, len(self.row_units)) / self.row_units

    def objective(self, z: np.ndarray) -> float:
        return float(self._sums(z)[-1])

    def constraints(self, z: np.ndarray) -> np.ndarray:
        return self._sums(z)[:-1]

    def breach(self, z: np.ndarray) -> float:
        """How far `z` is from meeting the constraints; infinite where one has no value."""
        c = self.constraints(z)
        gaps = np.maximum(self.row_lower - c, c - self.row_upper)
        return float(np.nan_to_num(gaps, nan=np.inf).max(initial=0))

    def gradient(self, z: np.ndarray) -> np.ndarray:
        terms = self._evaluate(z, "first")[self.window.in_gradient]
        sums = np.bincount(self.window.gradient_columns, terms, len(z))
        return sums * (self.units / self.objective_unit)

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.window.jacobian

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        rows, columns = self.window.jacobian
        entries = self._evaluate(z, "first")[self.window.in_jacobian]
        return entries * self.units[columns] / self.row_units[rows]

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.window.hessian

    def hessian(self, z: np.ndarray, multipliers: np.ndarray, objective: float) -> np.ndarray:
        """Of the Lagrangian, with the objective weighted by `objective`."""
        factors = (np.append(multipliers, objective) / self.row_units)[self.window.hessian_rows]
        left, right = self.window.hessian
        entries = self._evaluate(z, "second")[self.window.in_hessian]
        return entries * factors * self.units[left] * self.units[right]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if parts else np.zeros(0, dtype=int)
