"""A stretch of a program's years, scaled to order 1, in the form that Ipopt calls.

Each variable belongs to the stage (year) whose decisions settle it, and each row to the latest
stage among its variables. A window frees the variables of some stages, holds earlier ones where
they are, and ignores later rows. It minimises

    -(objective)/(payoff scale x weight of its first stage)    subject to    low <= c(z) <= high.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bioecon.optimum.path.bridge import Bridge, Group


class Staged:
    """A bridged model, with the stage and scale of each variable and row."""

    def __init__(
        self,
        bridge: Bridge,
        stages: np.ndarray,
        positive: np.ndarray,
        series: list[np.ndarray],
        states: int,
        reach: int,
    ) -> None:
        """`positive` marks variables that may not touch 0, and `reach` is the longest lag.

        Each of `series` has one quantity's positions through time. The first `states` are stocks.
        """
        self.bridge, self.stages, self.positive = bridge, stages, positive
        self.series, self.states = series, states
        self.count = len(bridge.constraints)
        self.row_stages = np.zeros(bridge.row_count, dtype=int)
        self.row_firsts = np.zeros(bridge.row_count, dtype=int)
        for group in bridge.groups:
            if len(group.variables):
                self.row_stages[group.rows] = stages[group.variables].max(axis=0)
                self.row_firsts[group.rows] = stages[group.variables].min(axis=0)
        # A row that ties distant years together, like a cap on a total, weighs as its first.
        self.sweeping = self.row_stages - self.row_firsts > reach + 1
        self.row_weight_stages = np.where(self.sweeping, self.row_firsts, self.row_stages)
        self.horizon = int(stages.max()) + 1
        self.rho = self.payoff_unit = 1.0

    def rescale(self, units: np.ndarray, payoff_unit: float) -> None:
        self.usual_units, self.payoff_unit = units, payoff_unit
        self._usual_sizes = self._sizes(units)
        self.shrink(units)

    def shrink(self, units: np.ndarray) -> None:
        """Take units that fall with a dwindling stock. Each year's payoff is scaled to match."""
        sizes = self._usual_sizes if units is self.usual_units else self._sizes(units)
        self.units, self.row_units = units, np.where(sizes > 0, sizes, 1.0)[: self.count]
        now, usual = (
            np.bincount(self.row_stages[self.count :], s[self.count :], self.horizon)
            for s in (sizes, self._usual_sizes)
        )
        self.levels = np.divide(
            now, usual, out=np.ones(self.horizon), where=(now > 0) & (usual > 0)
        )

    def _sizes(self, units: np.ndarray) -> np.ndarray:
        """How much each row moves for one unit of the variable that matters most to it."""
        sizes = np.zeros(self.bridge.row_count)
        for group in self.bridge.groups:
            if len(group.variables):
                slopes = group.shape.first.stacked(
                    group.arguments(0.5 * units, self.bridge.constants), group.rows.shape
                )
                sizes[group.rows] = np.abs(
                    np.nan_to_num(slopes, posinf=0, neginf=0) * units[group.variables]
                ).max(axis=0)
        return sizes

    def weights(self, stages: np.ndarray | int, first: int = 0) -> np.ndarray:
        """What a unit of scaled payoff in `stages` is worth, against one in stage `first`."""
        return self.rho ** (stages - first) * self.levels[stages] / self.levels[first]

    @cached_property
    def whole(self) -> "Window":
        return Window(self, 0, self.horizon)


@dataclass(frozen=True)
class Solution:
    x: np.ndarray  # in the model's units
    y: np.ndarray  # multipliers of the scaled rows, in current value
    value: float = np.nan
    residual: float = np.nan


class Window:
    def __init__(self, staged: Staged, first: int, end: int) -> None:
        self.staged, self.first = staged, first
        self.free = np.flatnonzero((staged.stages >= first) & (staged.stages < end))
        inside = (staged.row_stages >= first) & (staged.row_stages < end)
        self.rows = np.flatnonzero(inside[: staged.count])
        self.groups: list[Group] = [
            g.only(inside[g.rows]) for g in staged.bridge.groups if inside[g.rows].any()
        ]
        self._all_rows = _joined([g.rows for g in self.groups])
        column = np.full(len(staged.stages), -1)
        column[self.free] = np.arange(len(self.free))
        # Objective terms all get the row after the last constraint.
        self._row = np.full(staged.bridge.row_count, len(self.rows))
        self._row[self.rows] = np.arange(len(self.rows))
        rows = self._row[_joined([np.tile(g.rows, len(g.variables)) for g in self.groups])]
        columns = column[_joined([g.variables.ravel() for g in self.groups])]
        self._in_gradient = np.flatnonzero((columns >= 0) & (rows == len(self.rows)))
        self._in_jacobian = np.flatnonzero((columns >= 0) & (rows < len(self.rows)))
        self._gradient_columns = columns[self._in_gradient]
        self._jacobian = rows[self._in_jacobian], columns[self._in_jacobian]
        pairs = [(g, i, j) for g in self.groups for i, j in g.shape.pairs]
        left = column[_joined([g.variables[i] for g, i, _ in pairs])]
        right = column[_joined([g.variables[j] for g, _, j in pairs])]
        self._in_hessian = np.flatnonzero((left >= 0) & (right >= 0))
        self._hessian_rows = self._row[_joined([g.rows for g, _, _ in pairs])][self._in_hessian]
        self._hessian = (
            np.maximum(left, right)[self._in_hessian],
            np.minimum(left, right)[self._in_hessian],
        )

    def start_at(self, x: np.ndarray) -> np.ndarray:
        """Hold other variables at `x`, take up the present scales, and give the scaled start."""
        staged, bridge = self.staged, self.staged.bridge
        self.x, self.units = x.copy(), staged.units[self.free]
        self.objective_unit = (
            -bridge.sense * staged.payoff_unit * staged.weights(self.first) * staged.levels[0]
        )
        self.row_units = np.append(staged.row_units[self.rows], self.objective_unit)
        self.lower, self.upper = (
            bridge.lower[self.free] / self.units,
            bridge.upper[self.free] / self.units,
        )
        self.row_lower = bridge.row_lower[self.rows] / self.row_units[:-1]
        self.row_upper = bridge.row_upper[self.rows] / self.row_units[:-1]
        self.weights = staged.weights(staged.stages[self.free], self.first)
        self.row_weights = staged.weights(
            np.maximum(staged.row_weight_stages[self.rows], self.first), self.first
        )
        self._z: np.ndarray | None = None
        return x[self.free] / self.units

    def _evaluate(self, z: np.ndarray, order: str) -> np.ndarray:
        """Values, first or second derivatives of every group, in the model's units."""
        if self._z is None or not np.array_equal(z, self._z):
            self._z, self.x[self.free] = z.copy(), z * self.units
            self._arguments = [
                g.arguments(self.x, self.staged.bridge.constants) for g in self.groups
            ]
            self._known: dict[str, np.ndarray] = {}
        if order not in self._known:
            parts = [
                output if np.ndim(output) else np.full(len(group.rows), output)
                for group, arguments in zip(self.groups, self._arguments)
                for output in getattr(group.shape, order)(arguments)
            ]
            self._known[order] = np.concatenate(parts) if parts else np.zeros(0)
        return self._known[order]

    def _sums(self, z: np.ndarray) -> np.ndarray:
        return (
            np.bincount(self._row[self._all_rows], self._evaluate(z, "value"), len(self.row_units))
            / self.row_units
        )

    def objective(self, z: np.ndarray) -> float:
        return float(self._sums(z)[-1])

    def constraints(self, z: np.ndarray) -> np.ndarray:
        return self._sums(z)[:-1]

    def gradient(self, z: np.ndarray) -> np.ndarray:
        slopes = self._evaluate(z, "first")[self._in_gradient]
        return np.bincount(self._gradient_columns, slopes, len(z)) * (
            self.units / self.objective_unit
        )

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        rows, columns = self._jacobian
        return (
            self._evaluate(z, "first")[self._in_jacobian]
            * self.units[columns]
            / self.row_units[rows]
        )

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian

    def hessian(
        self, z: np.ndarray, multipliers: np.ndarray, objective_factor: float
    ) -> np.ndarray:
        factors = (np.append(multipliers, objective_factor) / self.row_units)[self._hessian_rows]
        left, right = self._hessian
        return (
            self._evaluate(z, "second")[self._in_hessian]
            * factors
            * self.units[left]
            * self.units[right]
        )


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if parts else np.zeros(0, dtype=int)
