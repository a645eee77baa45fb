"""A maximum-likelihood fit, and the refits that measure its uncertainty."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bioecon import defaults
from bioecon.dynamics.equilibria import eigenvalues
from bioecon.dynamics.production import Production
from bioecon.dynamics.replay import Replay
from bioecon.dynamics.scales import Scales, scales_of
from bioecon.errors import InputError, listing
from bioecon.history.derived import derived_quantities
from bioecon.history.likelihood import Data, Likelihood
from bioecon.history.optimiser import Optimiser
from bioecon.history.priors import Prior
from bioecon.history.profile import open_ends, profiles, threshold
from bioecon.history.retrospective import Peel, peel_ends, retrospective_table
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.workers import blocks_of, spread

BETTER, REFIT_GAIN = 1e-4, 1e-7  # in the nll: a new optimum, and the end of a bootstrap refit
REFITS_PER_TASK = 250


class Estimation:
    """`best` is the optimum [parameter, 1]; `inside` are known points of its 95% region."""

    def __init__(
        self, model: Model, names: Sequence[str], priors: Mapping[str, Prior] | None = None
    ) -> None:
        model.need_free(names, "estimated")
        self.replay = Replay(model)
        self.likelihood = Likelihood(self.replay, priors)
        if self.likelihood.spare_observations(len(names)) < (
            1 if self.likelihood.unknown_errors else 0
        ):
            raise InputError(
                f"{model.name}: {self.likelihood.observed.sum()} survey values are too few to "
                f"estimate {listing(names)}. Estimate fewer parameters."
            )
        surveys = self.likelihood.surveys
        self.suffixes = [f"_{survey.name}" if len(surveys) > 1 else "" for survey in surveys]
        self.optimiser = optimiser = Optimiser(self.likelihood, names)
        points = optimiser.starts()
        for _ in range(4):  # a profile can come upon a better optimum
            points, nll, converged = optimiser.least_squares().minimise(points)
            first = int(nll.argmin())
            self.best = points[:, [first]]
            self.nll = float(nll[first])
            self.converged = bool(converged[first])
            self.paths = profiles(optimiser, self.best, self.nll)
            points = self.inside = np.hstack(
                [*self.paths, points[:, nll <= self.nll + threshold(optimiser)]]
            )
            heights = optimiser.score(points).nll
            if heights.min() > self.nll - BETTER:
                break
            points = points[:, [heights.argmin()]]
        self.model = self.replay.model.with_parameters(
            {n: v[0] for n, v in optimiser.decode(self.best).items()}
        )

    @cached_property
    def _scales(self) -> Scales:
        return scales_of(self.model)

    def quantities(self, points: np.ndarray, data: Data | None = None) -> dict[str, np.ndarray]:
        """The parameters at `points`, and what follows from them."""
        batch = self.optimiser.decode(points)
        replay = self.replay
        totals = [self.model.equations.abundance, self.model.equations.harvest]
        size, harvest = replay.run(batch, [len(replay.years) - 2], totals).records[:, 0]
        found = derived_quantities(replay, batch, self._scales, size, harvest, self.model)
        score = self.likelihood(batch, data)
        for survey, rows, log_q, suffix in zip(
            self.likelihood.surveys, self.likelihood.rows, score.log_q, self.suffixes
        ):
            if not survey.absolute:
                found[f"q{suffix}"] = np.exp(log_q)
            if np.isnan(self.likelihood.errors[rows][0]):
                found[f"sigma{suffix}"] = score.errors[rows][0]
        return batch | {
            name if name not in batch else f"{name}_": value for name, value in found.items()
        }

    def swings(self) -> bool:
        """Whether the fitted stock oscillates of itself, which can imitate noise."""
        rest = Production(self.model, scales=self._scales).unharvested
        point = dict(
            zip(self.model.equations.variable_names, [*rest.states[:, 0], *rest.controls[:, 0]])
        )
        root = eigenvalues(self.model, point, self._scales)[0]
        return self.model.time().stability(root) == "unstable" and root != abs(root)

    def excess_scatter(self) -> float | None:
        """The surveys' scatter over their stated errors, if chance cannot explain it."""
        score = self.optimiser.score(self.best)
        squares = (score.residuals / score.errors)[~np.isnan(self.likelihood.errors)] ** 2
        unlikely = len(squares) and chdtrc(len(squares), squares.sum()) <= 0.001
        return float(np.sqrt(squares.mean())) if unlikely else None

    def persistence(self) -> float | None:
        """The correlation of successive residuals, if it is significant at 5%."""
        score = self.optimiser.score(self.best)
        likelihood = self.likelihood
        standard = (score.residuals / score.errors)[:, 0]
        runs = [
            standard[rows][: len(survey.years)]
            for survey, rows in zip(likelihood.surveys, likelihood.rows)
        ]
        pairs = sum(len(run) - 1 for run in runs)
        total = sum(run @ run for run in runs)
        if pairs < 8 or np.abs(score.residuals).max() < tolerances.FADED:
            return None
        correlation = float(sum(run[1:] @ run[:-1] for run in runs) / total)
        # Each quantity that is fitted makes it lower, by about 1/n.
        return (
            correlation
            if (correlation * pairs + len(self.best) + len(runs)) / pairs**0.5 > 1.645
            else None
        )

    def _refitted(self, data: Data, least_gain: float) -> tuple[np.ndarray, np.ndarray]:
        starts = self.optimiser.best_of(self.inside, data)
        method = self.optimiser.least_squares(data)
        return method.minimise(starts, least_gain=least_gain)[::2]

    def _refit(self, seed: int, block: int, count: int) -> pd.DataFrame:
        random = np.random.default_rng([seed, block])
        noise = random.standard_normal((count, len(self.likelihood.years))).T
        data = self.likelihood.resampled(self.optimiser.score(self.best), len(self.best), noise)
        points, converged = self._refitted(data, REFIT_GAIN)
        kept = np.flatnonzero(converged)
        return pd.DataFrame(self.quantities(points[:, kept], data.of(kept)) if len(kept) else {})

    def bootstrap(self, count: int, seed: int) -> pd.DataFrame:
        """The quantities of each parametric refit that converged."""
        tasks = [(self, seed, *block) for block in blocks_of(count, REFITS_PER_TASK)]
        return pd.concat(spread(Estimation._refit, tasks, "Bootstrap"), ignore_index=True)

    def retrospective(self) -> pd.DataFrame:
        """Refits without the last 1 to 5 years: the stock in each year up to each peel's last."""
        likelihood = self.likelihood
        years = self.replay.years
        latest = int(likelihood.years.max())

        def enough(end: int) -> bool:
            counts = [(likelihood.years[rows] <= end).sum() for rows in likelihood.rows]
            guessed = [np.isnan(likelihood.errors[rows][0]) for rows in likelihood.rows]
            lost = len(likelihood.years) - sum(counts)
            return likelihood.spare_observations(len(self.best)) > lost and not any(
                g and 0 < n < 3 for g, n in zip(guessed, counts)
            )

        ends = {
            depth: end for depth, end in peel_ends(latest, defaults.PEELS).items() if enough(end)
        }
        if not ends:
            return retrospective_table([])
        logs = np.repeat(likelihood.data.logs, len(ends), axis=1)
        data = Data(logs, np.array([*ends.values()], dtype=int))
        points, converged = self._refitted(data, tolerances.ZERO)
        sizes = self.replay.run(self.optimiser.decode(points)).records[0]
        is_determined = converged & self._determined(points, data)
        return retrospective_table(
            Peel(depth, years[years <= end], sizes[:, k], is_determined[k])
            for k, (depth, end) in enumerate(ends.items())
        )

    def _determined(self, points: np.ndarray, data: Data) -> np.ndarray:
        """As for the fit itself: a limit may rest on one end of a stated range, but on no other."""
        reached = open_ends(self.optimiser, points, data).sum(axis=0)
        names = self.optimiser.names
        lenient = {
            *self.model.spec.ranges,
            *self.likelihood.priors,
            *self.likelihood.error_parameters,
        }
        return (reached <= np.array([[name in lenient] for name in names])).all(axis=0)
