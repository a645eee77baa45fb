"""With catches alone, independent draws: simulate from the priors, and keep those that fit.

A run is kept with a chance in proportion to the prior density of its stock sizes, times its
penalties. That is exact, and reaches tails in which a chain would stick.
"""

import numpy as np

from bioecon.compile.tape import evaluate
from bioecon.history.bayes.density import FULL, TIE, Density
from bioecon.history.bayes.posterior import Draws, draws_at
from bioecon.model.variables import internal
from bioecon.workers import progress

BATCH = 10_000  # runs
_RAW = internal("raw")


def by_rejection(density: Density, chains: int, draws: int, seed: int, most: float) -> Draws | None:
    """None if it would take more than `most` runs.

    The `density` must be new, so that its coordinates are the raw parameters and errors.
    """
    random = np.random.default_rng(seed)
    wanted = chains * draws
    batches = max(int(most // BATCH), 1)
    kept = np.empty((0, density.size))
    margins = np.empty(0)  # a run is kept while this is above the greatest log weight
    greatest = -np.inf
    for done in progress(range(1, batches + 1), batches, "Runs from the priors"):
        points = _from_priors(density, random)
        weights = _log_weights(density, points)
        greatest = max(greatest, weights.max())
        margins = np.append(margins, weights + random.exponential(size=BATCH))
        kept = np.vstack([kept, points])[margins > greatest]
        margins = margins[margins > greatest]
        if len(kept) >= wanted:
            shape = (chains, draws)
            return draws_at(density, kept[:wanted], np.zeros(shape, dtype=bool), done * BATCH)
        if len(kept) * batches < wanted * done:
            break
    return None


def _from_priors(density: Density, random: np.random.Generator) -> np.ndarray:
    """As [run, coordinate]. The coordinate of a size is left at 0."""
    points = random.standard_normal((BATCH, density.size))
    for k, (name, prior) in enumerate(density.space.priors.items()):
        is_size = name in density.space.sizes
        points[:, k] = 0 if is_size else prior.raw(prior.quantiles(random.random(BATCH)))
    return points


def _log_weights(density: Density, points: np.ndarray) -> np.ndarray:
    """The log density, with each size's prior in place of its tie and without the other priors.

    Each size's coordinate in `points` is set to that of the run's own stock.
    """
    space = density.space
    levels = density.by_year("log abundance")
    full = density[f"value {FULL.name}"]
    rows = np.array([(density(point)[0], full[0], *levels) for point in points])
    weights = rows[:, 0] + (points[:, density.count :] ** 2).sum(axis=1) / 2
    with np.errstate(all="ignore"):
        for k, (name, prior) in enumerate(space.priors.items()):
            value, log_density = (evaluate(x, {_RAW.name: points[:, k]}) for x in prior.of(_RAW))
            weights -= log_density
            if name in space.sizes:
                year, is_relative = space.sizes[name]
                size = np.exp(rows[:, 2 + year - density.replay.years[0]])
                size /= rows[:, 1] if is_relative else 1
                weights += (np.log(size / value) / TIE) ** 2 / 2 + prior.log_density(size)
                points[:, k] = prior.raw(size)
    return np.where(np.isnan(weights), -np.inf, weights)
