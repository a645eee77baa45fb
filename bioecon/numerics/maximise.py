"""The maxima of many functions over the unit box at once, without derivatives.

A scan finds the peaks. Each is then climbed by Newton steps on a quadratic through a stencil of
neighbours. A step is kept only if it gains, and the stencil's own points compete with it, so at a
kink or a cliff the method becomes a compass search.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import maximum_filter

# f(t, which): t is [coordinate, trial, function] for the functions numbered in `which`.
Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]
ROUNDS = 60
SCAN_SIZE = 400_000  # trials held in memory at once


def maximise(
    f: Objective,
    scan: Sequence[np.ndarray],
    free: np.ndarray,
    start: np.ndarray,
    precision: float,
    everywhere: bool = True,
) -> np.ndarray:
    """The best of `start` [coordinate, function] and, if `everywhere`, of the two highest peaks.

    `scan` has the values to try for each coordinate. Only `free` ones move between those values.
    """
    count = start.shape[1]
    which = np.arange(count)
    spacing = max([0, *(1 / (len(scan[k]) - 1) for k in free)])
    radius = np.full(count, spacing / 8)
    if everywhere:
        peaks, owners = _peaks(f, scan, free, count)
        # A peak beside the start is the start's own.
        apart = (
            np.abs(peaks - start[:, owners])
            > np.isin(np.arange(len(scan)), free)[:, None] * spacing
        )
        better = f(peaks[:, None], owners)[0] > f(start[:, None], which)[0][owners]
        keep = apart.any(axis=0) | better
        start = np.hstack([start, peaks[:, keep]])
        which = np.append(which, owners[keep])
        radius = np.append(radius, np.full(keep.sum(), spacing / 2))
    points, heights = _climb(f, start, which, free, radius, precision)
    order = np.lexsort((-heights, which))
    return points[:, order[np.searchsorted(which[order], np.arange(count))]]


def _peaks(
    f: Objective, scan: Sequence[np.ndarray], free: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each function's highest peak in the scan and any second, with the functions' numbers."""
    trials = np.array(np.meshgrid(*scan, indexing="ij")).reshape(len(scan), -1)
    reach = [3 if k in free else 1 for k in range(len(scan))]
    found = []
    owners = []
    for which in np.array_split(np.arange(count), math.ceil(count * trials.shape[1] / SCAN_SIZE)):
        heights = f(np.broadcast_to(trials[:, :, None], (*trials.shape, len(which))), which)
        around = maximum_filter(heights.reshape(*map(len, scan), -1), [*reach, 1], mode="nearest")
        heights = np.where(heights >= around.reshape(heights.shape), heights, -np.inf)
        for _ in range(2):
            best = heights.argmax(axis=0)
            each = np.arange(len(which))
            exists = heights[best, each] > -np.inf
            found.append(trials[:, best[exists]])
            owners.append(which[exists])
            heights[heights == heights[best, each]] = -np.inf
    return np.hstack(found), np.concatenate(owners)


def _climb(
    f: Objective,
    start: np.ndarray,
    which: np.ndarray,
    free: np.ndarray,
    radius: np.ndarray,
    precision: float,
) -> tuple[np.ndarray, np.ndarray]:
    points = start.copy()
    heights = f(start[:, None], which)[0]
    axes = np.eye(len(start))[:, free]
    pairs = [*itertools.combinations(range(len(free)), 2)]
    ahead = np.hstack([axes, *(axes[:, [i]] + axes[:, [j]] for i, j in pairs)])
    stencil = np.hstack([np.zeros((len(start), 1)), ahead, -ahead])[:, :, None]
    live = np.flatnonzero(radius > 0)
    for _ in range(ROUNDS):
        if not len(live):
            break
        here = points[:, live]
        h = radius[live]
        each = np.arange(len(live))
        centre = here.copy()
        centre[free] = np.clip(here[free], h, 1 - h)
        trials = centre[:, None] + h * stencil
        scores = f(trials, which[live])
        step = axes @ (h * _newton_step(scores, (here - centre)[free] / h, here[free], pairs))
        leap = np.clip(here + step, 0, 1)[:, None]
        trials = np.hstack([leap, trials])
        scores = np.vstack([f(leap, which[live]), scores])
        best = scores.argmax(axis=0)
        gains = scores[best, each] > heights[live]
        points[:, live[gains]] = trials[:, best, each][:, gains]
        heights[live[gains]] = scores[best, each][gains]
        # The stencil shrinks to the length of a step that the quadratic foresaw.
        length = np.abs(leap[:, 0] - here).max(axis=0)
        foreseen = np.where(gains, best == 0, length < h / 4) & np.isfinite(scores).all(axis=0)
        shrunk = np.where(foreseen, np.clip(length, h / 50, 2 * h), np.where(gains, h, h / 4))
        radius[live] = np.minimum(shrunk, 0.25)
        live = live[radius[live] > precision]
    return points, heights


def _newton_step(
    scores: np.ndarray, offset: np.ndarray, here: np.ndarray, pairs: Sequence[tuple[int, int]]
) -> np.ndarray:
    """From `here`, which is `offset` from the stencil's centre; in radii, and at most eight."""
    size = len(here)
    with np.errstate(all="ignore"):
        ahead, behind = np.split(scores[1:] - scores[0], 2)
        second = np.nan_to_num(ahead + behind, posinf=0, neginf=0)
        gradient = np.nan_to_num((ahead - behind)[:size] / 2, posinf=0, neginf=0)
    hessian = second[:size].T[:, :, None] * np.eye(size)
    for k, (i, j) in enumerate(pairs):
        hessian[:, i, j] = hessian[:, j, i] = (second[size + k] - second[i] - second[j]) / 2
    gradient += np.einsum("pij,jp->ip", hessian, offset)
    moves = ~(((here <= 0) & (gradient < 0)) | ((here >= 1) & (gradient > 0))).T
    matrix = -hessian * moves[:, :, None] * moves[:, None, :]
    gradient = gradient.T * moves
    # Where the quadratic has no peak within reach, the step follows its slope.
    curvatures, directions = np.linalg.eigh(matrix) if size > 1 else (matrix[:, 0], 1 + 0 * matrix)
    slopes = np.einsum("pij,pi->pj", directions, gradient)
    lengths = slopes / np.maximum(curvatures, np.abs(slopes) / 8 + np.finfo(float).tiny)
    return np.einsum("pij,pj->ip", directions, lengths) * moves.T
