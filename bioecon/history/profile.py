"""The 95% likelihood region: the points whose nll is within a threshold of the minimum.

A parameter's range over the region is its profile-likelihood interval, and so is the range of
anything computed from the parameters. The threshold is chi-square(1)/2 = 1.92 when errors are
known. When they are estimated from n observations with d degrees of freedom, it is
(n/2) log(1 + F(1, d)/d), which is exact for a linear model. Without that, intervals from short
series are too narrow.

Points are arrays [parameter, run], in an `Optimiser`'s coordinates.
"""

import numpy as np
from scipy.special import chdtri, fdtri

from bioecon.history.likelihood import Data
from bioecon.history.optimiser import Optimiser
from bioecon.numerics.roots import bisect

ROUNDS = 80  # of steps along the profiles, at most
ON_EDGE = 1e-3  # in the square root of the rise in nll: a point this near the threshold is on it
SHORTEST_STEP = 1e-7  # a profile ends when its step has shrunk to this
LEAST_GAIN = 1e-5  # in the nll, at which the minimisation at a point of a profile ends
ITERATIONS = 30  # of a minimisation with one parameter held, at most
LEAST_RETRY = 0.25  # the share of a step that is tried again, if it left the region
MOST_RETRY = 0.98
NUDGES = np.geomspace(1e-6, 1, 25)  # the moves that are tried, each way, to improve a start
ORIGINS_PER_PROFILE = 24  # from which rays set out
LOG_RAY_LENGTHS = (-12.0, 3.0)  # between which the edge is sought; 0 is about a standard error
RAY_HALVINGS = 14  # in that bisection


def threshold(optimiser: Optimiser, lost: int = 0) -> float:
    """Return the rise in the nll that bounds the region, with `lost` observations left out."""
    likelihood = optimiser.likelihood
    if not likelihood.unknown_errors:
        return float(chdtri(1, 0.05) / 2)
    observations = len(likelihood.years) - lost
    freedom = likelihood.degrees_of_freedom(len(optimiser.names)) - lost
    return float(observations / 2 * np.log1p(fdtri(1, freedom, 0.95) / freedom))


def _ellipse_axes(optimiser: Optimiser, best: np.ndarray) -> np.ndarray:
    """Return the axes of the one-standard-error ellipse at `best`, as columns.

    They come from the Jacobian of the standardised residuals, and none is longer than 1.
    """
    jacobian = optimiser.least_squares().jacobian(best, optimiser.score(best), np.arange(1))[0]
    _, singular_values, directions = np.linalg.svd(jacobian, full_matrices=False)
    return directions.T / np.sqrt(1 + singular_values**2)


def _best_neighbours(
    optimiser: Optimiser, points: np.ndarray, fixed: np.ndarray, data: Data | None = None
) -> np.ndarray:
    """Return the best of each point and its neighbours along each parameter that is not `fixed`.

    The stock may be extinct at the point itself, and no minimisation can start from there.
    """
    count, runs = points.shape
    nudges = np.kron(np.eye(count), np.concatenate([NUDGES, -NUDGES]))
    moves = np.hstack([np.zeros((count, 1)), nudges])  # [parameter, move]
    free_moves = moves[:, None, :] * ~fixed[:, :, None]  # [parameter, run, move]
    neighbours = optimiser.clip((points[:, :, None] + free_moves).reshape(count, -1))
    if data is not None:
        data = data.of(np.repeat(np.arange(runs), moves.shape[1]))
    best = optimiser.score(neighbours, data).nll.reshape(runs, -1).argmin(axis=1)
    return neighbours.reshape(count, runs, -1)[:, np.arange(runs), best]


def trace_profiles(optimiser: Optimiser, best: np.ndarray, nll: float) -> list[np.ndarray]:
    """Return points along each parameter's profile, from `best` to the threshold or a bound.

    There are two branches for each parameter, downwards and upwards, and all advance together by a
    predictor-corrector method. A step is predicted along the branch's last direction, and then the
    nll is minimised with that parameter held.

    A point's height is the square root of its rise above the least `nll`. That is nearly linear in
    the parameter, so the secant method gives the length of the next step.
    """
    count = len(best)
    edge_height = np.sqrt(threshold(optimiser))
    branches = np.arange(2 * count)
    held = np.repeat(np.arange(count), 2)  # the parameter of each branch
    sign = np.tile([-1, 1], count)
    fixed = np.eye(count, dtype=bool)[:, held]
    bound = np.where(sign > 0, optimiser.high[held, 0], optimiser.low[held, 0])
    axes = _ellipse_axes(optimiser, best)
    covariance = axes @ axes.T
    tangent = sign * covariance[:, held] / covariance[held, held]
    step = np.sqrt(covariance[held, held])
    tips = np.tile(best, 2 * count)  # each branch's furthest point in the region
    tip_height = np.zeros(2 * count)
    profiles = [[best[:, 0]] for _ in branches]
    for _ in range(ROUNDS):
        is_inside = tip_height < edge_height - ON_EDGE
        active = branches[is_inside & (step > SHORTEST_STEP) & (tips[held, branches] != bound)]
        if not len(active):
            break
        predicted = optimiser.clip(tips + step * tangent)[:, active]
        starts = _best_neighbours(optimiser, predicted, fixed[:, active])
        corrected, corrected_nll, _ = optimiser.least_squares().minimise(
            starts, fixed[:, active], LEAST_GAIN, ITERATIONS
        )
        heights = np.sqrt(np.maximum(corrected_nll - nll, 0))
        for branch, point, height in zip(active, corrected.T, heights):
            distance = abs(point[held[branch]] - tips[held[branch], branch])
            rise = height - tip_height[branch]
            if height <= edge_height + ON_EDGE:
                profiles[branch].append(point)
                tangent[:, branch] = (point - tips[:, branch]) / max(distance, 1e-300)
                tips[:, branch] = point
                tip_height[branch] = height
                to_edge = distance * (edge_height - height) / rise if rise > 0 else np.inf
                step[branch] = min(2 * distance, to_edge)
            else:
                share_inside = (edge_height - tip_height[branch]) / rise
                step[branch] = distance * np.clip(share_inside, LEAST_RETRY, MOST_RETRY)
    return [np.array(profile).T for profile in profiles]


def _interpolate_profile(profile: np.ndarray) -> list[np.ndarray]:
    """Return, for each parameter, its values at points that are spread along a `profile`."""
    length = profile.shape[1]
    positions = np.linspace(0, length - 1, ORIGINS_PER_PROFILE)
    return [np.interp(positions, np.arange(length), row) for row in profile]


def edge_points(
    optimiser: Optimiser, profiles: list[np.ndarray], nll: float, most: int
) -> np.ndarray:
    """Return up to `most` points on the edge of the region about the least `nll`.

    A derived quantity need not reach its limits on any parameter's profile. So rays set out from
    along the `profiles` in random directions, and bisection finds where each leaves the region.
    """
    ceiling = nll + threshold(optimiser)
    best = profiles[0][:, :1]
    random = np.random.default_rng(0)

    def are_inside(points: np.ndarray) -> np.ndarray:
        return optimiser.score(points).nll <= ceiling

    origins = np.hstack([_interpolate_profile(profile) for profile in profiles])
    origins = origins[:, are_inside(origins)]
    origins = origins[:, np.resize(random.permutation(origins.shape[1]), most)]
    rays = _ellipse_axes(optimiser, best) @ random.standard_normal((len(best), most))

    def tips(log_lengths: np.ndarray) -> np.ndarray:
        return optimiser.clip(origins + np.exp(log_lengths) * rays)

    shortest = np.full(most, LOG_RAY_LENGTHS[0])
    longest = np.full(most, LOG_RAY_LENGTHS[1])
    log_lengths = bisect(lambda trial: are_inside(tips(trial)), shortest, longest, RAY_HALVINGS)
    points = tips(log_lengths)
    return points[:, are_inside(points)]


def bounds_reached(optimiser: Optimiser, best: np.ndarray, data: Data) -> np.ndarray:
    """Return whether each run's region reaches each bound, as [low or high, parameter, run].

    It does if the nll, minimised with that parameter held on that bound, is within the threshold.
    `best` holds the optimum for each set of `data`.
    """
    count, runs = best.shape
    # There is one minimisation for each combination of these three.
    is_high, held, run = np.indices((2, count, runs)).reshape(3, -1)
    fixed = np.eye(count, dtype=bool)[:, held]
    repeated_data = data.of(run)
    starts = np.where(fixed, np.where(is_high, optimiser.high, optimiser.low), best[:, run])
    starts = _best_neighbours(optimiser, starts, fixed, repeated_data)
    _, nll, _ = optimiser.least_squares(repeated_data).minimise(starts, fixed, ON_EDGE, ITERATIONS)
    left_out = (optimiser.likelihood.years[:, None] > data.through).sum(axis=0)
    ceilings = optimiser.score(best, data).nll + [threshold(optimiser, lost) for lost in left_out]
    return (nll <= ceilings[run]).reshape(2, count, runs)
