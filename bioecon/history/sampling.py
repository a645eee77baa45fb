"""Drawing parameters, replaying the history for each draw, and weighting the draws.

A draw's weight is its likelihood, exp(-nll), scaled so that the weights sum to 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bioecon.dynamics.production import unfished
from bioecon.dynamics.replay import Replay
from bioecon.dynamics.statistics import Statistics
from bioecon.history.likelihood import Likelihood
from bioecon.history.search import Search
from bioecon.model.distributions import Distribution
from bioecon.model.model import Model
from bioecon.workers import blocks_of, spread

DRAWS_PER_TASK = 10_000
RECOVERED = 0.7  # the final stock that counts as recovered, as a share of the unfished size
FULLY_RECOVERED = 0.9  # likewise
FATES = ("extinct", "recovered", "fully_recovered")
RESAMPLING_STREAM = 2**32  # follows the seed, where no block of draws has that number


@dataclass(frozen=True)
class Design:
    """What a Monte Carlo run draws, solves for and weights by."""

    model: Model
    drawn: Mapping[str, Distribution]  # by parameter
    target: tuple[int, Distribution] | None  # a year, and the stock's size in it
    solve: str  # the parameter that is solved for in each draw, if there is a target
    weighted: bool  # whether surveys weight the draws
    seed: int

    @property
    def varying(self) -> list[str]:
        """The parameters that differ between draws."""
        if self.target:
            return [*self.drawn, self.solve]
        return list(self.drawn)

    def sample(self, count: int) -> pd.DataFrame:
        """Return a row for each draw, with its parameters, statistics, fates and `@nll`.

        The nll is NaN for a draw that has no solution or an undefined equation. Otherwise it is 0
        if the draws are not weighted.
        """
        tasks = [(self, block, size) for block, size in blocks_of(count, DRAWS_PER_TASK)]
        return pd.concat(spread(Design._sample_block, tasks, "Drawing"), ignore_index=True)

    def _sample_block(self, block: int, count: int) -> pd.DataFrame:
        """Return the rows of one block. The target and each parameter have their own streams."""
        replay = Replay(self.model)
        random = np.random.default_rng([self.seed, block])
        target_stream, *streams = random.spawn(len(self.drawn) + 1)
        batch = {
            name: distribution.draw(stream, count)
            for (name, distribution), stream in zip(self.drawn.items(), streams)
        }
        columns = dict(batch)
        if self.target is not None:
            year, size_distribution = self.target
            sizes = size_distribution.draw(target_stream, count)
            possible = np.flatnonzero(sizes > 0)
            roots = np.full(count, np.nan)
            if len(possible):
                others = {name: values[possible] for name, values in batch.items()}
                search = Search(replay, self.solve, others, year, sizes[possible])
                roots[possible] = search.one_root_each()
            batch[self.solve] = roots
            columns |= {"target": sizes, self.solve: roots}
        statistics = Statistics(replay)(batch)
        is_unsolved = np.isnan(list(batch.values())).any(axis=0)
        is_undefined = statistics["@undefined"] < statistics["@failed"]
        with np.errstate(all="ignore"):
            status = statistics["final"] / unfished(replay.model, batch)
        columns |= {name: value for name, value in statistics.items() if not name.startswith("@")}
        columns["final_over_unfished"] = status
        columns["extinct"] = statistics["@failed"] <= replay.years[-1]
        columns["recovered"] = status >= RECOVERED
        columns["fully_recovered"] = status >= FULLY_RECOVERED
        nll = Likelihood(replay)(batch).nll if self.weighted else 0.0
        columns["@nll"] = np.where(is_unsolved | is_undefined, np.nan, nll)
        return pd.DataFrame(columns)


def weights_of(nll: np.ndarray) -> np.ndarray:
    """Return the likelihoods scaled to sum to 1, or all zeros if no `nll` is finite."""
    possible = np.isfinite(nll)
    weights = np.zeros(len(nll))
    if possible.any():
        weights[possible] = np.exp(nll[possible].min() - nll[possible])
        weights /= weights.sum()
    return weights


def effective_size(weights: np.ndarray) -> float:
    """Return Kish's effective sample size, (sum w)^2 / sum(w^2), or 0 if nothing has weight."""
    if not weights.any():
        return 0.0
    return float(weights.sum() ** 2 / (weights**2).sum())


def resample(weights: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Return the positions of `count` equally weighted draws, by systematic resampling.

    They come in random order.
    """
    random = np.random.default_rng([seed, RESAMPLING_STREAM])
    cumulative = np.cumsum(weights) / weights.sum()
    levels = (random.random() + np.arange(count)) / count * cumulative[-1]
    return random.permutation(np.searchsorted(cumulative, levels))


def summary(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """Return the weighted mean, sd, median and 95% limits of the `values` that are finite."""
    is_counted = np.isfinite(values) & (weights > 0)
    if not is_counted.any():
        return dict.fromkeys(("mean", "sd", "median", "lower", "upper"), np.nan)
    values = values[is_counted].astype(float)
    weights = weights[is_counted]
    mean = np.average(values, weights=weights)
    median, lower, upper = np.quantile(
        values, [0.5, 0.025, 0.975], weights=weights, method="inverted_cdf"
    )
    return {
        "mean": mean,
        "sd": np.sqrt(np.average((values - mean) ** 2, weights=weights)),
        "median": median,
        "lower": lower,
        "upper": upper,
    }
