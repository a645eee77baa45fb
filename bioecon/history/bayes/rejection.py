"""Independent draws by rejection sampling, for an assessment from catches alone.

Runs are simulated from the priors. Each is kept with a chance in proportion to its weight: the
prior density of its stock sizes, times its penalties. That is exact, and reaches tails in which a
chain would stick.
"""

import numpy as np

from bioecon.compile.tape import evaluate
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.loops import SIZE_SD
from bioecon.history.bayes.posterior import Draws, draws_at
from bioecon.model.variables import internal
from bioecon.workers import progress

BATCH = 10_000  # runs
_RAW = internal("raw")


def by_rejection(density: Density, chains: int, draws: int, seed: int, most: float) -> Draws | None:
    """Return so many `chains` of `draws`, or None if they would take more than `most` runs.

    The `density` must be new, so that its coordinates are the raw parameters and errors.
    """
    random = np.random.default_rng(seed)
    wanted = chains * draws
    batches = max(int(most // BATCH), 1)
    kept = np.empty((0, density.size))
    # A run is accepted if u < weight/greatest weight, for a uniform u. Its threshold is
    # log weight - log u, so it can be judged again whenever a greater weight is met.
    thresholds = np.empty(0)
    greatest = -np.inf
    for done in progress(range(1, batches + 1), batches, "Runs from the priors"):
        points = _from_priors(density, random)
        log_weights = _log_weights(density, points)
        greatest = max(greatest, log_weights.max())
        thresholds = np.append(thresholds, log_weights + random.exponential(size=BATCH))
        is_kept = thresholds > greatest
        kept = np.vstack([kept, points])[is_kept]
        thresholds = thresholds[is_kept]
        if len(kept) >= wanted:
            diverged = np.zeros((chains, draws), dtype=bool)
            return draws_at(density, kept[:wanted], diverged, done * BATCH)
        is_too_slow = len(kept) * batches < wanted * done
        if is_too_slow:
            break
    return None


def _from_priors(density: Density, random: np.random.Generator) -> np.ndarray:
    """Return a batch of points [run, coordinate] from the priors, with each stock size's at 0."""
    points = random.standard_normal((BATCH, density.size))
    for k, (name, prior) in enumerate(density.space.priors.items()):
        if name in density.space.sizes:
            points[:, k] = 0
        else:
            points[:, k] = prior.raw(prior.quantiles(random.random(BATCH)))
    return points


def _log_weights(density: Density, points: np.ndarray) -> np.ndarray:
    """Return each run's log weight, and set each size in `points` to that of the run's own stock.

    The weight is the density without the priors that the run was drawn from. The term that ties
    the stock to a size is replaced by that size's prior at the stock itself.
    """
    space = density.space
    views = {"levels": density.buffer.log_abundance, "unfished": density.buffer.unfished_size}
    log_densities, recorded = density.record(points, views)
    z = points[:, density.estimated :]
    log_weights = log_densities + (z**2).sum(axis=1) / 2
    with np.errstate(all="ignore"):
        for k, (name, prior) in enumerate(space.priors.items()):
            value, log_prior = (evaluate(x, {_RAW.name: points[:, k]}) for x in prior.of(_RAW))
            log_weights -= log_prior
            if name in space.sizes:
                year, is_relative = space.sizes[name]
                size = np.exp(recorded["levels"][year - density.replay.years[0]])
                if is_relative:
                    size /= recorded["unfished"][0]
                log_weights += (np.log(size / value) / SIZE_SD) ** 2 / 2 + prior.log_density(size)
                points[:, k] = prior.raw(size)
    return np.where(np.isnan(log_weights), -np.inf, log_weights)
