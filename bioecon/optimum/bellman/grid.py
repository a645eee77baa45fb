"""A grid of states, and functions interpolated on it.

Between two nodes, with a + b = 1 the usual linear weights and h their distance,

    f = a f0 + b f1 + ((a^3 - a) M0 + (b^3 - b) M1) h^2/6,

where M is the second difference at a node. That is exact to fourth order where f is smooth. M is
cut back towards 0 wherever its neighbours are much smaller or differ in sign, so that beside a kink
or a jump the curve is nearly straight and does not overshoot. Axes are taken one after another.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bioecon.compile.pointwise import Code, Number, Table, at_points

SMOOTH = 3.0  # a second difference may be this many times its neighbours'
UNEVEN = 2.0  # a cell may be this many times as long as the next, and still be fully curved
REACH = 3.0  # cells beyond the grid over which a function goes on straight; further out it is flat
DEEPEST = 30.0  # below the grid in a logged state, where it must go on falling


@dataclass(frozen=True, eq=False)
class Axis:
    nodes: np.ndarray
    logged: bool  # for a stock whose value falls without limit at zero, f is smooth in log x
    curved: bool = True  # if not, interpolation is linear and stops at the ends, so is monotone
    bent: tuple[float, float] = (-math.inf, math.inf)  # outside this, it is linear too

    @cached_property
    def knots(self) -> np.ndarray:
        return np.log(self.nodes) if self.logged else self.nodes

    def cells(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point, and how far across it the point is."""
        knots = self.knots
        z = np.log(np.maximum(x, self.packed[1])) if self.logged else x
        cell = np.searchsorted(knots[1:-1], z, side="right")
        return cell, (z - knots[cell]) / (knots[cell + 1] - knots[cell])

    def weights(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point, and the weights [point, 4] of f0, M0, f1 and M1."""
        found = at_points(_weights, (self.logged, self.curved), x, self.packed)
        return found[0].astype(int), found[1:].T

    @cached_property
    def packed(self) -> np.ndarray:
        """For compiled code: the number of knots, the lowest point of a log, and the knots."""
        return np.append([len(self.nodes), self.nodes[0] * math.exp(-DEEPEST)], self.knots)

    @cached_property
    def second_differences(self) -> sparse.csr_array:
        """At an end, that of its neighbour. Less where a short cell would bend a long one."""
        h = np.diff(self.knots)
        count = len(self.nodes)
        left = 2 / (h[:-1] * (h[:-1] + h[1:]))
        right = 2 / (h[1:] * (h[:-1] + h[1:]))
        inner = np.clip(np.arange(count) - 1, 0, count - 3)
        even = np.minimum(UNEVEN * np.minimum(h[:-1] / h[1:], h[1:] / h[:-1]), 1) ** 2
        even *= (self.nodes[2:] >= self.bent[0]) & (self.nodes[:-2] <= self.bent[1])
        entries = (np.array([left, -left - right, right]) * even).T[inner] * self.curved
        return _rows(entries, inner[:, None] + np.arange(3), count)

    def interleaving(self, shares: np.ndarray | float = 1.0) -> sparse.csr_array:
        """The matrix from values at the nodes to f0, M0, f1, M1, ..., with `shares` of each M."""
        count = len(self.nodes)
        moments = sparse.diags_array(shares * np.ones(count)) @ self.second_differences
        both = sparse.vstack([sparse.eye_array(count), moments], format="csr")
        return both[np.arange(2 * count).reshape(2, -1).T.ravel()]


def _weights(code: Code, kind: tuple[bool, bool], x: Table, axis: Table) -> list[Number]:
    """At a point on one axis: its cell, and then the weights of f0, M0, f1 and M1."""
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
    across = code.clip(across, -math.inf if logged else -REACH, 1 + REACH) if curved else b
    return [cell, 1 - across, bend * (a + 1), across, bend * (b + 1)]


def _interpolated(
    code: Code, kinds: tuple[tuple[bool, bool], ...], x: Table, table: Table, *axes: Table
) -> list[Number]:
    """The weighted sum of the four entries of a `Surface`'s table along each axis."""
    found = [_weights(code, kinds[k], x.rows_from(k), axis) for k, axis in enumerate(axes)]

    def along_axis(k: int, before: Number) -> Number:
        """`before` is the position that the earlier axes have fixed."""
        cell, *weights = found[k]
        first = (before * axes[k][0] + cell) * 2
        if k == len(axes) - 1:
            entries = table.after(first)
            terms = [entries[j] * weights[j] for j in range(4)]
        else:
            terms = [along_axis(k + 1, first + j) * weights[j] for j in range(4)]
        return (terms[0] + terms[1]) + (terms[2] + terms[3])

    return [along_axis(0, code.constant(0))]


def _rows(entries: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A matrix with the same number of entries in every row."""
    starts = np.arange(len(entries) + 1) * entries.shape[1]
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), width))


def along(matrix: sparse.csr_array, array: np.ndarray, axis: int) -> np.ndarray:
    moved = array.swapaxes(0, axis)
    product = matrix @ moved.reshape(len(moved), -1)
    return product.reshape(-1, *moved.shape[1:]).swapaxes(0, axis)


@dataclass(frozen=True, eq=False)
class Grid:
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    @cached_property
    def nodes(self) -> np.ndarray:
        """As [dimension, node]."""
        mesh = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij")
        return np.array(mesh).reshape(len(self.axes), -1)

    def corners(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes round each point, and their linear weights, as [corner, point]."""
        index = np.zeros((1, x.shape[1]), dtype=int)
        weights = np.ones((1, x.shape[1]))
        for axis, row in zip(self.axes, x):
            cell, across = axis.cells(row)
            index = index * len(axis.nodes) + cell
            across = np.minimum(np.maximum(across, 0), 1)
            index = np.concatenate([index, index + 1])
            weights = np.concatenate([weights * (1 - across), weights * across])
        return index, weights

    def mean_over(self, x: np.ndarray, chances: np.ndarray) -> sparse.csr_array:
        """The matrix from a `Surface`'s table to its means over x [dimension, outcome, point]."""
        outcomes, points = x.shape[1:]
        index = np.zeros((points * outcomes, 1), dtype=int)
        weights = np.tile(chances, points)[:, None]
        for axis, row in zip(self.axes, x):
            cell, own = axis.weights(row.T.ravel())
            places = (2 * cell[:, None] + np.arange(4))[:, None, :]
            index = (index[:, :, None] * 2 * len(axis.nodes) + places).reshape(len(cell), -1)
            weights = (weights[:, :, None] * own[:, None, :]).reshape(len(cell), -1)
        width = math.prod(self.shape) * 2 ** len(self.axes)
        return _rows(weights.reshape(points, -1), index.reshape(points, -1), width)


class Surface:
    """A function with the given `values` at a grid's nodes."""

    def __init__(self, grid: Grid, values: np.ndarray) -> None:
        self.grid = grid
        self.shares = list[np.ndarray]()
        self.table = np.ascontiguousarray(self.table_of(values))

    def table_of(self, values: np.ndarray) -> np.ndarray:
        """Values and second differences, interleaved. Other `values` are cut back as ours were."""
        table = values.reshape(self.grid.shape)
        for k, axis in enumerate(self.grid.axes):
            moments = along(axis.second_differences, table, k)
            if k == len(self.shares):
                self.shares.append(_kept_shares(moments.swapaxes(0, k)).swapaxes(0, k))
            both = np.stack([table, moments * self.shares[k]], axis=k + 1)
            table = both.reshape(*table.shape[:k], -1, *table.shape[k + 1 :])
        return table

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """At x [dimension, ...]. Above the grid, a function that is falling goes on falling."""
        found = self._interpolated(x)
        for k, axis in enumerate(self.grid.axes):
            last = axis.nodes[-1] - axis.nodes[-2]
            beyond = (x[k] - axis.nodes[-1]) / last - REACH * axis.curved
            if (far := beyond > 0).any():
                ends = np.repeat(x[:, None, far], 2, axis=1)
                ends[k] = axis.nodes[-2:, None]
                found[far] += (
                    np.minimum(np.diff(self._interpolated(ends), axis=0)[0], 0) * beyond[far]
                )
        return found

    def _interpolated(self, x: np.ndarray) -> np.ndarray:
        axes = self.grid.axes
        kinds = tuple((axis.logged, axis.curved) for axis in axes)
        tables = [self.table, *(axis.packed for axis in axes)]
        return at_points(_interpolated, kinds, x.reshape(len(x), -1), *tables).reshape(x.shape[1:])


def _kept_shares(moments: np.ndarray) -> np.ndarray:
    padded = np.concatenate([moments[:1], moments, moments[-1:]])
    with np.errstate(all="ignore"):
        ratios = np.minimum(padded[:-2] / moments, padded[2:] / moments)
    shares = np.clip(SMOOTH * np.nan_to_num(ratios, posinf=1, neginf=0), 0, 1)
    shares[[0, -1]] = shares[[1, -2]]
    return shares
