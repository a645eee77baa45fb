"""Presents a window of years as a program of its own, scaled, in the form that Ipopt calls.

A window frees the variables of some stages, holds earlier ones where they are, and ignores later
rows. Its unknowns z are the free variables over their units. Its subproblem minimises

    F(z) = -(objective)/(payoff unit x weight of its first stage)

subject to the bounds on z and to  low <= c(z) <= high,  where c is the scaled constraints.
"""

from typing import Literal

import numpy as np

from bioecon.optimum.path.nlp import NLP, Scaling

_OUTSIDE = -1  # the column of a variable that the window does not free


class Window:
    """The variables and rows of the stages from `first` up to `end`, and their sparsity patterns.

    The window's `groups` give their values, first derivatives and second derivatives as three
    flat arrays. The index arrays here say where each entry of those goes.
    """

    def __init__(self, nlp: NLP, first: int, end: int) -> None:
        """Select the window's part of `nlp`, and number its rows and columns from 0."""
        self.nlp = nlp
        self.first = first
        self.free = np.flatnonzero((nlp.stages >= first) & (nlp.stages < end))  # positions in x
        is_inside = (nlp.row_stages >= first) & (nlp.row_stages < end)
        self.rows = np.flatnonzero(is_inside[: nlp.constraint_count])  # the constraints alone
        self.groups = [
            group.only(is_inside[group.rows])
            for group in nlp.bridge.groups
            if is_inside[group.rows].any()
        ]

        column_of = np.full(len(nlp.stages), _OUTSIDE)
        column_of[self.free] = np.arange(len(self.free))
        objective_row = len(self.rows)  # all of its terms get the row after the last constraint
        row_of = np.full(nlp.bridge.row_count, objective_row)
        row_of[self.rows] = np.arange(len(self.rows))
        self.value_rows = row_of[_joined([group.rows for group in self.groups])]

        # A first derivative by a free variable belongs to the gradient or to the Jacobian.
        rows = row_of[_joined([np.tile(group.rows, len(group.variables)) for group in self.groups])]
        columns = column_of[_joined([group.variables.ravel() for group in self.groups])]
        self.in_gradient = np.flatnonzero((columns != _OUTSIDE) & (rows == objective_row))
        self.in_jacobian = np.flatnonzero((columns != _OUTSIDE) & (rows < objective_row))
        self.gradient_columns = columns[self.in_gradient]
        self.jacobian_pattern = (rows[self.in_jacobian], columns[self.in_jacobian])

        # A second derivative by two free variables belongs to the Hessian's lower triangle.
        pairs = [(group, i, j) for group in self.groups for i, j in group.shape.pairs]
        left = column_of[_joined([group.variables[i] for group, i, _ in pairs])]
        right = column_of[_joined([group.variables[j] for group, _, j in pairs])]
        source_rows = row_of[_joined([group.rows for group, _, _ in pairs])]
        self.in_hessian = np.flatnonzero((left != _OUTSIDE) & (right != _OUTSIDE))
        self.hessian_source_rows = source_rows[self.in_hessian]  # whose multiplier weights each
        self.hessian_pattern = (
            np.maximum(left, right)[self.in_hessian],
            np.minimum(left, right)[self.in_hessian],
        )


class Subproblem:
    """A window's scaled program, with the methods that cyipopt calls by name."""

    def __init__(self, window: Window, x: np.ndarray, scaling: Scaling) -> None:
        """Hold the variables outside `window` at `x`, and take those inside as the `start`."""
        nlp = window.nlp
        bridge = nlp.bridge
        first = window.first
        self.window = window
        self.units = scaling.units[window.free]
        self.start = x[window.free] / self.units
        self.objective_unit = (
            -bridge.sense * scaling.payoff_unit * scaling.weights(first) * scaling.payoff_levels[0]
        )
        self.row_units = np.append(scaling.row_units[window.rows], self.objective_unit)
        self.lower = bridge.lower[window.free] / self.units
        self.upper = bridge.upper[window.free] / self.units
        self.row_lower = bridge.row_lower[window.rows] / self.row_units[:-1]
        self.row_upper = bridge.row_upper[window.rows] / self.row_units[:-1]

        # Dividing by these weights turns a variable's slope or a row's multiplier to current value.
        self.weights = scaling.weights(nlp.stages[window.free], first) * nlp.durations[window.free]
        row_stages = np.maximum(nlp.row_weight_stages[window.rows], first)
        self.row_weights = scaling.weights(row_stages, first) * nlp.row_durations[window.rows]

        # Ipopt asks for several things at one point, so the last point's results are kept.
        self._x = x.copy()
        self._z: np.ndarray | None = None
        self._arguments: list[dict[str, np.ndarray]] = []
        self._results: dict[str, np.ndarray] = {}

    def _evaluate(self, z: np.ndarray, order: Literal["value", "first", "second"]) -> np.ndarray:
        """Return every group's values, first or second derivatives, flat and not scaled."""
        groups = self.window.groups
        constants = self.window.nlp.bridge.constants
        if self._z is None or not np.array_equal(z, self._z):
            self._z = z.copy()
            self._x[self.window.free] = z * self.units
            self._arguments = [group.arguments(self._x, constants) for group in groups]
            self._results = {}
        if order not in self._results:
            parts = []
            for group, arguments in zip(groups, self._arguments):
                tape = getattr(group.shape, order)
                for output in tape(arguments):
                    # A constant comes back as one number, which holds for every row.
                    parts.append(output if np.ndim(output) else np.full(len(group.rows), output))
            self._results[order] = _joined(parts)
        return self._results[order]

    def _scaled_rows(self, z: np.ndarray) -> np.ndarray:
        """Return the constraints c(z), followed by the objective F(z)."""
        terms = self._evaluate(z, "value")
        return np.bincount(self.window.value_rows, terms, len(self.row_units)) / self.row_units

    def objective(self, z: np.ndarray) -> float:
        return float(self._scaled_rows(z)[-1])

    def constraints(self, z: np.ndarray) -> np.ndarray:
        return self._scaled_rows(z)[:-1]

    def breach(self, z: np.ndarray) -> float:
        """Return the largest violation of a constraint at `z`, or infinity if one has no value."""
        c = self.constraints(z)
        gaps = np.maximum(self.row_lower - c, c - self.row_upper)
        return float(np.nan_to_num(gaps, nan=np.inf).max(initial=0))

    def gradient(self, z: np.ndarray) -> np.ndarray:
        terms = self._evaluate(z, "first")[self.window.in_gradient]
        sums = np.bincount(self.window.gradient_columns, terms, len(z))
        return sums * (self.units / self.objective_unit)

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.window.jacobian_pattern

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the entries of the constraints' Jacobian, in the order of `jacobianstructure`."""
        rows, columns = self.window.jacobian_pattern
        entries = self._evaluate(z, "first")[self.window.in_jacobian]
        return entries * self.units[columns] / self.row_units[rows]

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.window.hessian_pattern

    def hessian(self, z: np.ndarray, multipliers: np.ndarray, objective: float) -> np.ndarray:
        """Return the Hessian of the Lagrangian, `objective` F + `multipliers` . c.

        Its entries are in the order of `hessianstructure`, and those at one place are to be added.
        """
        row_factors = np.append(multipliers, objective) / self.row_units
        factors = row_factors[self.window.hessian_source_rows]
        left, right = self.window.hessian_pattern
        entries = self._evaluate(z, "second")[self.window.in_hessian]
        return entries * factors * self.units[left] * self.units[right]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Return `parts` end to end. With none, return an empty array that can serve as an index."""
    return np.concatenate(parts) if parts else np.zeros(0, dtype=int)
