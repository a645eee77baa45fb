"""A grid of states, and functions interpolated on it.

Between two nodes, with a + b = 1 the usual linear weights and h their distance,

    f = a f0 + b f1 + ((a^3 - a) M0 + (b^3 - b) M1) h^2/6,

where M is the second difference at a node. That is exact to fourth order where f is smooth. A
limiter cuts M back towards 0 wherever its neighbours are much smaller or differ in sign, so that
beside a kink or a jump the curve is nearly straight and does not overshoot. Axes are taken one
after another.

A function is held as a table in which f and M alternate along each axis: f0, M0, f1, M1, ...
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bioecon.compile.pointwise import Code, Number, Table, at_points

SMOOTH = 3.0  # a second difference may be this many times its neighbours' before it is cut back
UNEVEN = 2.0  # a cell may be this many times as long as the next, and still be fully curved
REACH = 3.0  # cells beyond the grid over which a function goes on straight; further out it is flat
DEEPEST = 30.0  # in log x: how far below a logged axis a function goes on straight


@dataclass(frozen=True, eq=False)
class Axis:
    """The nodes along one dimension of the state, and how to interpolate between them."""

    nodes: np.ndarray
    logged: bool  # for a stock whose value falls without limit at zero, f is smooth in log x
    curved: bool = True  # if not, interpolation is linear and stops at the ends, so is monotone
    curved_within: tuple[float, float] = (-math.inf, math.inf)  # outside this, it is linear too

    @cached_property
    def knots(self) -> np.ndarray:
        """The nodes in the coordinate that is interpolated in, which is x or log x."""
        return np.log(self.nodes) if self.logged else self.nodes

    @cached_property
    def _lowest(self) -> float:
        """The value to which any smaller one is raised, before its log is taken."""
        return self.nodes[0] * math.exp(-DEEPEST)

    def cells(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell of each point, and the share of the way across it that the point lies.

        A point beyond the axis is in the nearest cell, with a share below 0 or above 1.
        """
        knots = self.knots
        z = np.log(np.maximum(x, self._lowest)) if self.logged else x
        cell = np.searchsorted(knots[1:-1], z, side="right")
        return cell, (z - knots[cell]) / (knots[cell + 1] - knots[cell])

    def weights(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell of each point, and the weights [point, 4] of f0, M0, f1 and M1."""
        rows = at_points(_weights, (self.logged, self.curved), x, self.packed)
        return rows[0].astype(int), rows[1:].T

    @cached_property
    def packed(self) -> np.ndarray:
        """The axis as one array for compiled code: the count of knots, `_lowest`, and the knots."""
        return np.append([len(self.nodes), self._lowest], self.knots)

    @cached_property
    def second_differences(self) -> sparse.csr_array:
        """The matrix from the values at the nodes to M at each, before the limiter.

        An end takes the M of its neighbour. M is damped where a short cell would bend a long one,
        and is 0 where the axis is not curved.
        """
        count = len(self.nodes)
        widths = np.diff(self.knots)
        below = widths[:-1]  # the cells on each side of each inner node
        above = widths[1:]
        left = 2 / (below * (below + above))
        right = 2 / (above * (below + above))
        damping = np.minimum(UNEVEN * np.minimum(below / above, above / below), 1) ** 2
        first, last = self.curved_within
        is_within = (self.nodes[2:] >= first) & (self.nodes[:-2] <= last)
        damping[~is_within] = 0
        stencils = (np.array([left, -left - right, right]) * damping).T  # [inner node, 3]
        curvature = 1.0 if self.curved else 0.0
        stencil_of = np.clip(np.arange(count) - 1, 0, count - 3)  # for each node
        columns = stencil_of[:, None] + np.arange(3)
        return _sparse_rows(stencils[stencil_of] * curvature, columns, count)

    def table_matrix(self, limiter: np.ndarray | float = 1.0) -> sparse.csr_array:
        """Return the matrix from the values at the nodes to their table, with this `limiter`."""
        count = len(self.nodes)
        limited = sparse.diags_array(limiter * np.ones(count)) @ self.second_differences
        stacked = sparse.vstack([sparse.eye_array(count), limited], format="csr")
        alternating = np.arange(2 * count).reshape(2, -1).T.ravel()
        return stacked[alternating]


def _weights(code: Code, kind: tuple[bool, bool], x: Table, axis: Table) -> list[Number]:
    """Write the code that gives a point's cell on one axis, and the weights of f0, M0, f1 and M1.

    `kind` says whether the axis is logged and curved, and `axis` is as `Axis.packed` lays it out.
    """
    logged, curved = kind
    z = x.own(0)
    if logged:
        z = code.call("log", code.maximum(z, axis[1]))
    knots = axis.after(code.constant(2))
    cell = knots.cell(axis[0], z)
    ends = knots.after(cell)
    width = ends[1] - ends[0]
    across = (z - ends[0]) / width
    b = code.clip(across, 0, 1)
    a = 1 - b
    bend = -width * width / 6 * a * b
    if curved:  # beyond the grid, the straight part goes on
        furthest_below = -math.inf if logged else -REACH
        across = code.clip(across, furthest_below, 1 + REACH)
    else:
        across = b
    return [cell, 1 - across, bend * (a + 1), across, bend * (b + 1)]


def _interpolate(
    code: Code, kinds: tuple[tuple[bool, bool], ...], x: Table, table: Table, *axes: Table
) -> list[Number]:
    """Write the code that sums four entries of a `Surface`'s table along each axis, by weight."""
    by_axis = [_weights(code, kinds[k], x.rows_from(k), axis) for k, axis in enumerate(axes)]

    def along_axis(k: int, outer: Number) -> Number:
        """Sum over axis k and the later ones, at the flat position `outer` in the earlier ones."""
        cell, *weights = by_axis[k]
        node_count = axes[k][0]
        first = (outer * node_count + cell) * 2
        if k == len(axes) - 1:
            entries = table.after(first)
            terms = [entries[j] * weights[j] for j in range(4)]
        else:
            terms = [along_axis(k + 1, first + j) * weights[j] for j in range(4)]
        return (terms[0] + terms[1]) + (terms[2] + terms[3])

    return [along_axis(0, code.constant(0))]


def _sparse_rows(entries: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """Return the sparse matrix with these `entries` in these `columns`, both [row, entry]."""
    starts = np.arange(len(entries) + 1) * entries.shape[1]
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), width))


def multiply_along(matrix: sparse.csr_array, array: np.ndarray, axis: int) -> np.ndarray:
    """Return the `array` with the `matrix` applied to each of its vectors along that `axis`."""
    moved = array.swapaxes(0, axis)
    product = matrix @ moved.reshape(len(moved), -1)
    return product.reshape(-1, *moved.shape[1:]).swapaxes(0, axis)


@dataclass(frozen=True, eq=False)
class Grid:
    """The tensor product of an axis for each dimension of the state."""

    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The state at every node, as [dimension, node], with the last axis varying fastest."""
        mesh = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij")
        return np.array(mesh).reshape(len(self.axes), -1)

    def corners(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes round each point, and their multilinear weights, as [corner, point]."""
        index = np.zeros((1, x.shape[1]), dtype=int)
        weights = np.ones((1, x.shape[1]))
        for axis, row in zip(self.axes, x):
            cell, across = axis.cells(row)
            index = index * len(axis.nodes) + cell
            across = np.minimum(np.maximum(across, 0), 1)
            index = np.concatenate([index, index + 1])
            weights = np.concatenate([weights * (1 - across), weights * across])
        return index, weights

    def expectation_matrix(self, x: np.ndarray, chances: np.ndarray) -> sparse.csr_array:
        """Return the matrix from a `Surface`'s flattened table to its expectation at each point.

        The states x [dimension, outcome, point] have these `chances` [outcome].
        """
        outcomes, points = x.shape[1:]
        count = points * outcomes
        # Each axis multiplies the entries in every row by four.
        columns = np.zeros((count, 1), dtype=int)
        weights = np.tile(chances, points)[:, None]
        for axis, row in zip(self.axes, x):
            cell, axis_weights = axis.weights(row.T.ravel())
            axis_columns = (2 * cell[:, None] + np.arange(4))[:, None, :]
            columns = (columns[:, :, None] * 2 * len(axis.nodes) + axis_columns).reshape(count, -1)
            weights = (weights[:, :, None] * axis_weights[:, None, :]).reshape(count, -1)
        table_size = math.prod(self.shape) * 2 ** len(self.axes)
        return _sparse_rows(weights.reshape(points, -1), columns.reshape(points, -1), table_size)


class Surface:
    """The function that interpolates the given `values` at a grid's nodes.

    `limiters` holds, for each axis, the share of each second difference that is kept.
    """

    def __init__(self, grid: Grid, values: np.ndarray) -> None:
        self.grid = grid
        self.limiters: list[np.ndarray] = []
        table = values.reshape(grid.shape)
        for k, axis in enumerate(grid.axes):
            differences = multiply_along(axis.second_differences, table, k)
            limiter = _limiter(differences.swapaxes(0, k)).swapaxes(0, k)
            self.limiters.append(limiter)
            table = _interleave(table, differences * limiter, k)
        self.table = np.ascontiguousarray(table)

    def table_of(self, values: np.ndarray) -> np.ndarray:
        """Return the table of other `values` under this surface's limiters, as a linear map."""
        table = values.reshape(self.grid.shape)
        for k, (axis, limiter) in enumerate(zip(self.grid.axes, self.limiters)):
            differences = multiply_along(axis.second_differences, table, k)
            table = _interleave(table, differences * limiter, k)
        return table

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the function at x [dimension, ...].

        Far above the grid it is flat, unless it is falling. Then it goes on falling as it did
        across the last cell.
        """
        values = self._evaluate(x)
        for k, axis in enumerate(self.grid.axes):
            last_width = axis.nodes[-1] - axis.nodes[-2]
            reach = REACH if axis.curved else 0.0
            cells_beyond = (x[k] - axis.nodes[-1]) / last_width - reach
            is_far = cells_beyond > 0
            if is_far.any():
                last_cell = np.repeat(x[:, None, is_far], 2, axis=1)
                last_cell[k] = axis.nodes[-2:, None]
                change = np.diff(self._evaluate(last_cell), axis=0)[0]
                values[is_far] += np.minimum(change, 0) * cells_beyond[is_far]
        return values

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        """Return the interpolant at x [dimension, ...], which is flat far above the grid."""
        axes = self.grid.axes
        kinds = tuple((axis.logged, axis.curved) for axis in axes)
        tables = [self.table, *(axis.packed for axis in axes)]
        return at_points(_interpolate, kinds, x.reshape(len(x), -1), *tables).reshape(x.shape[1:])


def _interleave(values: np.ndarray, differences: np.ndarray, axis: int) -> np.ndarray:
    """Return an array twice as long in that `axis`, with the entries of the two in turn."""
    pairs = np.stack([values, differences], axis=axis + 1)
    return pairs.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])


def _limiter(differences: np.ndarray) -> np.ndarray:
    """Return the share to keep of each of the second `differences` [node, ...].

    What is kept is at most `SMOOTH` times the smaller neighbour, and nothing if their signs differ.
    """
    padded = np.concatenate([differences[:1], differences, differences[-1:]])
    with np.errstate(all="ignore"):
        ratios = np.minimum(padded[:-2] / differences, padded[2:] / differences)
    kept = np.clip(SMOOTH * np.nan_to_num(ratios, posinf=1, neginf=0), 0, 1)
    kept[[0, -1]] = kept[[1, -2]]
    return kept
