"""The 95% likelihood region: the points whose nll is within a threshold of the minimum.

A parameter's range over the region is its profile-likelihood interval, and so is the range of
anything computed from the parameters. The threshold is chi-square(1)/2 = 1.92 when errors are
known. When they are estimated from n observations with d degrees of freedom, it is
(n/2) log(1 + F(1, d)/d), which is exact for a linear model and keeps short series honest.
"""

import numpy as np
from scipy.special import chdtri, fdtri

from bioecon.history.likelihood import Data
from bioecon.history.optimiser import Optimiser
from bioecon.numerics.roots import bisect

ROUNDS = 80
ON_EDGE = 1e-3  # in the square root of the rise in nll
SHORTEST_STEP = 1e-7
LEAST_GAIN = 1e-5


def threshold(optimiser: Optimiser, lost: int = 0) -> float:
    """With `lost` of the observations left out."""
    likelihood = optimiser.likelihood
    if not likelihood.unknown_errors:
        return float(chdtri(1, 0.05) / 2)
    spare = likelihood.spare_observations(len(optimiser.names)) - lost
    return float((len(likelihood.years) - lost) / 2 * np.log1p(fdtri(1, spare, 0.95) / spare))


def _ellipse(optimiser: Optimiser, best: np.ndarray) -> np.ndarray:
    """The axes of the one-standard-error ellipse, as columns, none longer than 1."""
    jacobian = optimiser.least_squares().jacobian(best, optimiser.score(best), np.arange(1))[0]
    _, sizes, axes = np.linalg.svd(jacobian, full_matrices=False)
    return axes.T / np.sqrt(1 + sizes**2)


def _corrected(
    optimiser: Optimiser, points: np.ndarray, fixed: np.ndarray, data: Data | None = None
) -> np.ndarray:
    """Each point, or a neighbour in a free parameter if that is better: it may be extinct."""
    count, runs = points.shape
    sizes = np.geomspace(1e-6, 1, 25)
    moves = np.hstack(
        [np.zeros((count, 1)), np.kron(np.eye(count), np.concatenate([sizes, -sizes]))]
    )
    fan = optimiser.clip(
        (points[:, :, None] + moves[:, None, :] * ~fixed[:, :, None]).reshape(count, -1)
    )
    own = data and data.of(np.repeat(np.arange(runs), moves.shape[1]))
    best = optimiser.score(fan, own).nll.reshape(runs, -1).argmin(axis=1)
    return fan.reshape(count, runs, -1)[:, np.arange(runs), best]


def profiles(optimiser: Optimiser, best: np.ndarray, nll: float) -> list[np.ndarray]:
    """Points along each parameter's profile, each way, out to the threshold or a bound."""
    count = len(best)
    aim = np.sqrt(threshold(optimiser))
    held = np.repeat(np.arange(count), 2)
    sign = np.tile([-1, 1], count)
    tracks = np.arange(2 * count)
    fixed = np.eye(count, dtype=bool)[:, held]
    ellipse = _ellipse(optimiser, best)
    covariance = ellipse @ ellipse.T
    tangent = sign * covariance[:, held] / covariance[held, held]
    step = np.sqrt(covariance[held, held])
    # Heights are square roots of the rise in nll, which makes them nearly linear in the parameter.
    inner = np.tile(best, 2 * count)
    inner_height = np.zeros(2 * count)
    paths = [[best[:, 0]] for _ in tracks]
    bound = np.where(sign > 0, optimiser.high[held, 0], optimiser.low[held, 0])
    for _ in range(ROUNDS):
        live = tracks[
            (inner_height < aim - ON_EDGE) & (step > SHORTEST_STEP) & (inner[held, tracks] != bound)
        ]
        if not len(live):
            break
        start = _corrected(
            optimiser, optimiser.clip(inner + step * tangent)[:, live], fixed[:, live]
        )
        found, value, _ = optimiser.least_squares().minimise(start, fixed[:, live], LEAST_GAIN, 30)
        for track, point, height in zip(live, found.T, np.sqrt(np.maximum(value - nll, 0))):
            moved = abs(point[held[track]] - inner[held[track], track])
            rise = height - inner_height[track]
            if height <= aim + ON_EDGE:
                paths[track].append(point)
                tangent[:, track] = (point - inner[:, track]) / max(moved, 1e-300)
                inner[:, track] = point
                inner_height[track] = height
                step[track] = min(2 * moved, moved * (aim - height) / rise if rise > 0 else np.inf)
            else:
                step[track] = moved * np.clip((aim - inner_height[track]) / rise, 0.25, 0.98)
    return [np.array(path).T for path in paths]


def region(optimiser: Optimiser, paths: list[np.ndarray], nll: float, most: int) -> np.ndarray:
    """Up to `most` more points on the region's edge, by rays from along the profiles."""
    ceiling = nll + threshold(optimiser)
    count = len(paths[0])
    random = np.random.default_rng(0)
    along = [
        [np.interp(np.linspace(0, p.shape[1] - 1, 24), np.arange(p.shape[1]), row) for row in p]
        for p in paths
    ]
    origins = np.hstack(along)
    origins = origins[:, optimiser.score(origins).nll <= ceiling]
    origins = origins[:, np.resize(random.permutation(origins.shape[1]), most)]
    rays = _ellipse(optimiser, paths[0][:, :1]) @ random.standard_normal((count, most))

    def tips(log_lengths: np.ndarray) -> np.ndarray:
        return optimiser.clip(origins + np.exp(log_lengths) * rays)

    inside = np.full(most, -12.0)
    outside = np.full(most, 3.0)
    points = tips(bisect(lambda at: optimiser.score(tips(at)).nll <= ceiling, inside, outside, 14))
    return points[:, optimiser.score(points).nll <= ceiling]


def open_ends(optimiser: Optimiser, best: np.ndarray, data: Data) -> np.ndarray:
    """Whether the region of each of `best` reaches each bound, as [low or high, parameter, run].

    It does if the nll, minimised with that parameter held on that bound, is within the threshold.
    """
    count, runs = best.shape
    side, held, run = (axis.ravel() for axis in np.indices((2, count, runs)))
    fixed = np.eye(count, dtype=bool)[:, held]
    own = data.of(run)
    starts = np.where(fixed, np.where(side, optimiser.high, optimiser.low), best[:, run])
    starts = _corrected(optimiser, starts, fixed, own)
    nll = optimiser.least_squares(own).minimise(starts, fixed, ON_EDGE, 30)[1]
    lost = (optimiser.likelihood.years[:, None] > data.through).sum(axis=0)
    ceilings = optimiser.score(best, data).nll + [threshold(optimiser, n) for n in lost]
    return (nll <= ceilings[run]).reshape(2, count, runs)
