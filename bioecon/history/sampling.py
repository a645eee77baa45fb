"""Drawing parameters, replaying the history for each draw, and weighting the draws."""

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
RECOVERED, FULLY_RECOVERED = 0.7, 0.9  # of the unfished size
FATES = ("extinct", "recovered", "fully_recovered")


@dataclass(frozen=True)
class Design:
    model: Model
    drawn: Mapping[str, Distribution]
    target: tuple[int, Distribution] | None
    solve: str
    weighted: bool
    seed: int

    @property
    def varying(self) -> list[str]:
        """The parameters that differ between draws."""
        return [*self.drawn, *([self.solve] if self.target else [])]

    def sample(self, count: int) -> pd.DataFrame:
        """A row for each draw. `@nll` is NaN for a draw that failed."""
        tasks = [(self, *block) for block in blocks_of(count, DRAWS_PER_TASK)]
        return pd.concat(spread(Design._block, tasks, "Drawing"), ignore_index=True)

    def _block(self, block: int, size: int) -> pd.DataFrame:
        replay = Replay(self.model)
        streams = np.random.default_rng([self.seed, block]).spawn(len(self.drawn) + 1)
        batch = {
            name: one.draw(stream, size)
            for (name, one), stream in zip(self.drawn.items(), streams[1:])
        }
        columns = dict(batch)
        if self.target is not None:
            year = self.target[0]
            sizes = self.target[1].draw(streams[0], size)
            possible = np.flatnonzero(sizes > 0)
            batch[self.solve] = np.full(size, np.nan)
            if len(possible):
                others = {name: columns[name][possible] for name in columns}
                batch[self.solve][possible] = Search(
                    replay, self.solve, others, year, sizes[possible]
                ).one_root_each()
            columns |= {"target": sizes, self.solve: batch[self.solve]}
        statistics = Statistics(replay)(batch)
        failed = np.isnan([*batch.values()]).any(axis=0) | (
            statistics["@undefined"] < statistics["@failed"]
        )
        with np.errstate(all="ignore"):
            status = statistics["final"] / unfished(replay.model, batch)
        columns |= {name: value for name, value in statistics.items() if not name.startswith("@")}
        columns |= {
            "final_over_unfished": status,
            "extinct": statistics["@failed"] <= replay.years[-1],
        }
        columns |= {"recovered": status >= RECOVERED, "fully_recovered": status >= FULLY_RECOVERED}
        nll = Likelihood(replay)(batch).nll if self.weighted else 0.0
        return pd.DataFrame(columns | {"@nll": np.where(failed, np.nan, nll)})


def weights_of(nll: np.ndarray) -> np.ndarray:
    """Normalised likelihoods; all zero if no draw is possible."""
    possible = np.isfinite(nll)
    weights = np.zeros(len(nll))
    if possible.any():
        weights[possible] = np.exp(nll[possible].min() - nll[possible])
        weights /= weights.sum()
    return weights


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def resample(weights: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Positions of `count` equally weighted draws, by systematic resampling, in random order."""
    random = np.random.default_rng([seed, 2**32])
    cumulative = np.cumsum(weights) / weights.sum()
    return random.permutation(
        np.searchsorted(cumulative, (random.random() + np.arange(count)) / count * cumulative[-1])
    )


def summary(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    known = np.isfinite(values) & (weights > 0)
    if not known.any():
        return dict.fromkeys(("mean", "sd", "median", "lower", "upper"), np.nan)
    values = values[known].astype(float)
    weights = weights[known]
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
