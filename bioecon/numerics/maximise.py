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

# f(trials, which) gives the heights [trial, function] at trials [coordinate, trial, function], for
# the functions numbered in `which`.
Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]
ROUNDS = 60  # of a climb, at most
SCAN_SIZE = 400_000  # trials held in memory at once
PEAKS = 2  # of each function's scan that are climbed
LARGEST_RADIUS = 0.25  # of the stencil
SHRINKAGE = 4  # divides the radius after a round that gained nothing
MOST_SHRINKAGE = 50  # of the radius in one round, when the quadratic fits well
LONGEST_STEP = 8  # in radii, along each axis of the quadratic


def maximise(
    f: Objective,
    scan: Sequence[np.ndarray],
    free: np.ndarray,
    start: np.ndarray,
    precision: float,
    everywhere: bool = True,
) -> np.ndarray:
    """Return the highest point that is found for each function, as [coordinate, function].

    Each is climbed from its `start` and, if `everywhere`, from the two highest peaks of a scan.
    `scan` has the values to try for each coordinate. Only the coordinates numbered in `free` move
    between those values. A climb ends when its stencil's radius is within the `precision`.
    """
    count = start.shape[1]
    which = np.arange(count)
    spacing = max((1 / (len(scan[k]) - 1) for k in free), default=0)
    radius = np.full(count, spacing / 8)  # a start is taken to be nearer its top than a peak is
    if everywhere:
        peaks, owners = _peaks(f, scan, free, count)
        # A peak beside the start is the start's own, and is climbed only if it is higher.
        is_free = np.isin(np.arange(len(scan)), free)
        near = np.where(is_free, spacing, 0)[:, None]
        is_apart = (np.abs(peaks - start[:, owners]) > near).any(axis=0)
        is_higher = f(peaks[:, None], owners)[0] > f(start[:, None], which)[0][owners]
        keep = is_apart | is_higher
        start = np.hstack([start, peaks[:, keep]])
        which = np.append(which, owners[keep])
        radius = np.append(radius, np.full(keep.sum(), spacing / 2))
    points, heights = _climb(f, start, which, free, radius, precision)
    order = np.lexsort((-heights, which))  # by function, and within each the highest first
    highest = order[np.searchsorted(which[order], np.arange(count))]
    return points[:, highest]


def _peaks(
    f: Objective, scan: Sequence[np.ndarray], free: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each function's highest peaks in the scan, as [coordinate, peak], and their functions.

    A peak is no lower than its neighbours in the `free` coordinates. Equal ones count as one.
    """
    trials = np.array(np.meshgrid(*scan, indexing="ij")).reshape(len(scan), -1)
    grid_shape = [len(values) for values in scan]
    window = [3 if k in free else 1 for k in range(len(scan))]
    batches = math.ceil(count * trials.shape[1] / SCAN_SIZE)
    peaks = []
    owners = []
    for which in np.array_split(np.arange(count), batches):
        heights = f(np.broadcast_to(trials[:, :, None], (*trials.shape, len(which))), which)
        around = maximum_filter(heights.reshape(*grid_shape, -1), [*window, 1], mode="nearest")
        heights = np.where(heights >= around.reshape(heights.shape), heights, -np.inf)
        for _ in range(PEAKS):
            best = heights.argmax(axis=0)
            highest = heights[best, np.arange(len(which))]
            exists = highest > -np.inf
            peaks.append(trials[:, best[exists]])
            owners.append(which[exists])
            heights[heights == highest] = -np.inf
    return np.hstack(peaks), np.concatenate(owners)


def _climb(
    f: Objective,
    start: np.ndarray,
    which: np.ndarray,
    free: np.ndarray,
    radius: np.ndarray,
    precision: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Climb from each `start` [coordinate, climb], and return the points and heights reached.

    `which` numbers each climb's function. The stencil is its centre, and a step of one `radius`
    each way along each free axis and along the diagonal of each pair of them.
    """
    points = start.copy()
    heights = f(start[:, None], which)[0]
    axes = np.eye(len(start))[:, free]
    pairs = list(itertools.combinations(range(len(free)), 2))
    diagonals = [axes[:, [i]] + axes[:, [j]] for i, j in pairs]
    ahead = np.hstack([axes, *diagonals])
    stencil = np.hstack([np.zeros((len(start), 1)), ahead, -ahead])[:, :, None]
    live = np.flatnonzero(radius > 0)
    for _ in range(ROUNDS):
        if not len(live):
            break
        here = points[:, live]
        h = radius[live]
        centre = here.copy()
        centre[free] = np.clip(here[free], h, 1 - h)  # so that the stencil stays in the box
        trials = centre[:, None] + h * stencil
        scores = f(trials, which[live])
        step = axes @ (h * _newton_step(scores, (here - centre)[free] / h, here[free], pairs))
        newton_point = np.clip(here + step, 0, 1)[:, None]

        trials = np.hstack([newton_point, trials])
        scores = np.vstack([f(newton_point, which[live]), scores])
        best = scores.argmax(axis=0)
        each = np.arange(len(live))
        gains = scores[best, each] > heights[live]
        points[:, live[gains]] = trials[:, best, each][:, gains]
        heights[live[gains]] = scores[best, each][gains]

        # The quadratic fits if Newton's step won, or if nothing did and that step was short. The
        # radius then follows the step's length. Otherwise it shrinks only if nothing gained.
        length = np.abs(newton_point[:, 0] - here).max(axis=0)
        fits = np.where(gains, best == 0, length < h / SHRINKAGE) & np.isfinite(scores).all(axis=0)
        by_newton = np.clip(length, h / MOST_SHRINKAGE, 2 * h)
        by_compass = np.where(gains, h, h / SHRINKAGE)
        radius[live] = np.minimum(np.where(fits, by_newton, by_compass), LARGEST_RADIUS)
        live = live[radius[live] > precision]
    return points, heights


def _newton_step(
    scores: np.ndarray, offset: np.ndarray, here: np.ndarray, pairs: Sequence[tuple[int, int]]
) -> np.ndarray:
    """Return the step [free coordinate, climb] to the top of the quadratic through the `scores`.

    It starts from `here`, which is `offset` from the stencil's centre. The step and the offset are
    in radii. A bound of the box holds any coordinate that presses on it.
    """
    size = len(here)
    with np.errstate(all="ignore"):
        ahead, behind = np.split(scores[1:] - scores[0], 2)
        second = np.nan_to_num(ahead + behind, posinf=0, neginf=0)
        gradient = np.nan_to_num((ahead - behind)[:size] / 2, posinf=0, neginf=0)
    hessian = second[:size].T[:, :, None] * np.eye(size)
    for k, (i, j) in enumerate(pairs):
        hessian[:, i, j] = hessian[:, j, i] = (second[size + k] - second[i] - second[j]) / 2
    gradient += np.einsum("pij,jp->ip", hessian, offset)
    is_held = ((here <= 0) & (gradient < 0)) | ((here >= 1) & (gradient > 0))
    moves = ~is_held.T
    matrix = -hessian * moves[:, :, None] * moves[:, None, :]
    gradient = gradient.T * moves
    if size > 1:
        curvatures, directions = np.linalg.eigh(matrix)
    else:
        curvatures = matrix[:, 0]
        directions = 1 + 0 * matrix
    # Where the quadratic has no peak within reach, the step follows its slope.
    slopes = np.einsum("pij,pi->pj", directions, gradient)
    least_curvatures = np.abs(slopes) / LONGEST_STEP + np.finfo(float).tiny
    lengths = slopes / np.maximum(curvatures, least_curvatures)
    return np.einsum("pij,pj->ip", directions, lengths) * moves.T
