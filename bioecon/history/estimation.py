"""A maximum-likelihood fit, the checks of its residuals, and the refits that test it.

The negative log likelihood (nll) is minimised by Levenberg-Marquardt from several starts. The
parametric bootstrap refits the model to surveys that are simulated from the fit. The retrospective
refits it without the last years of surveys.
"""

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
from bioecon.history.likelihood import FEWEST_FOR_AN_ERROR, Data, Likelihood
from bioecon.history.optimiser import Optimiser
from bioecon.history.priors import Prior
from bioecon.history.profile import bounds_reached, threshold, trace_profiles
from bioecon.history.retrospective import Peel, peel_ends, retrospective_table
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.workers import blocks_of, spread

FIT_ROUNDS = 4  # at most: the fit starts again whenever a profile comes upon a better optimum
IMPROVEMENT = 1e-4  # the fall in the nll that counts as a better optimum
REFIT_GAIN = 1e-7  # a bootstrap refit ends when its steps lower the nll by less than this
REFITS_PER_TASK = 250
SCATTER_P_VALUE = 0.001  # at or below this, chance does not explain the surveys' scatter
FEWEST_PAIRS = 8  # of successive residuals, for their correlation to be tested
ONE_SIDED_5_PERCENT = 1.645  # the point of the standard normal that has 5% above it


class Estimation:
    """The maximum-likelihood estimate of the parameters `names`, which is found on construction.

    Points are arrays [parameter, run] in the `optimiser`'s coordinates.

        best       the optimum, as [parameter, 1]
        nll        the negative log likelihood there
        converged  whether the minimisation that reached it converged
        profiles   the points along each parameter's profile, downwards and upwards
        inside     all the points that are known to lie in the 95% region
        model      the model with the estimates as its parameters
        suffixes   for each survey, what follows `q` and `sigma` in the names of its estimates
    """

    def __init__(
        self, model: Model, names: Sequence[str], priors: Mapping[str, Prior] | None = None
    ) -> None:
        """Minimise the nll from each start, and trace the profiles from the best minimum."""
        model.need_free(names, "estimated")
        self.replay = Replay(model)
        self.likelihood = Likelihood(self.replay, priors)
        least_freedom = 1 if self.likelihood.unknown_errors else 0
        if self.likelihood.degrees_of_freedom(len(names)) < least_freedom:
            raise InputError(
                f"{model.name}: {self.likelihood.observed.sum()} survey values are too few to "
                f"estimate {listing(names)}. Estimate fewer parameters."
            )
        surveys = self.likelihood.surveys
        self.suffixes = [f"_{survey.name}" if len(surveys) > 1 else "" for survey in surveys]
        optimiser = Optimiser(self.likelihood, names)
        self.optimiser = optimiser
        starts = optimiser.starts()
        for _ in range(FIT_ROUNDS):
            minima, nll, converged = optimiser.least_squares().minimise(starts)
            lowest = int(nll.argmin())
            self.best = minima[:, [lowest]]
            self.nll = float(nll[lowest])
            self.converged = bool(converged[lowest])
            self.profiles = trace_profiles(optimiser, self.best, self.nll)
            is_inside = nll <= self.nll + threshold(optimiser)
            self.inside = np.hstack([*self.profiles, minima[:, is_inside]])
            nll_inside = optimiser.score(self.inside).nll
            if nll_inside.min() > self.nll - IMPROVEMENT:
                break
            starts = self.inside[:, [nll_inside.argmin()]]
        estimates = {name: values[0] for name, values in optimiser.decode(self.best).items()}
        self.model = self.replay.model.with_parameters(estimates)

    @cached_property
    def _scales(self) -> Scales:
        return scales_of(self.model)

    def quantities(self, points: np.ndarray, data: Data | None = None) -> dict[str, np.ndarray]:
        """Return the parameters at `points`, and then the quantities that follow from them.

        Those include each survey's catchability and estimated error, given `data` or else the real
        surveys. A quantity with the name of an estimated parameter gets a trailing underscore.
        """
        batch = self.optimiser.decode(points)
        replay = self.replay
        likelihood = self.likelihood
        totals = [self.model.equations.abundance, self.model.equations.harvest]
        last_catch = len(replay.years) - 2  # the position of that year
        size, harvest = replay.run(batch, [last_catch], totals).records[:, 0]
        derived = derived_quantities(replay, batch, self._scales, size, harvest, self.model)
        score = likelihood(batch, data)
        for survey, rows, log_q, suffix in zip(
            likelihood.surveys, likelihood.rows, score.log_q, self.suffixes
        ):
            if not survey.absolute:
                derived[f"q{suffix}"] = np.exp(log_q)
            if likelihood.has_unknown_error(rows):
                derived[f"sigma{suffix}"] = score.errors[rows][0]
        return batch | {
            f"{name}_" if name in batch else name: values for name, values in derived.items()
        }

    def oscillates(self) -> bool:
        """Return whether the fitted stock oscillates without harvest, which can imitate noise.

        It does if its equilibrium is unstable, with a leading eigenvalue that is negative or
        complex.
        """
        equilibrium = Production(self.model, scales=self._scales).unharvested
        values = [*equilibrium.states[:, 0], *equilibrium.controls[:, 0]]
        point = dict(zip(self.model.equations.variable_names, values))
        leading = eigenvalues(self.model, point, self._scales)[0]
        return self.model.time().stability(leading) == "unstable" and leading != abs(leading)

    def excess_scatter(self) -> float | None:
        """Return the surveys' scatter over their stated errors, if chance cannot explain it.

        That is the root mean square of the standardised residuals, tested by chi-square.
        """
        score = self.optimiser.score(self.best)
        is_stated = ~np.isnan(self.likelihood.errors)
        squares = (score.residuals / score.errors)[is_stated] ** 2
        if len(squares) and chdtrc(len(squares), squares.sum()) <= SCATTER_P_VALUE:
            return float(np.sqrt(squares.mean()))
        return None

    def autocorrelation(self) -> float | None:
        """Return the autocorrelation of successive residuals, if it is significant at 5%."""
        score = self.optimiser.score(self.best)
        likelihood = self.likelihood
        standardised = (score.residuals / score.errors)[:, 0]
        by_survey = [
            standardised[rows][: len(survey.years)]  # without the row of any prior on q
            for survey, rows in zip(likelihood.surveys, likelihood.rows)
        ]
        pairs = sum(len(series) - 1 for series in by_survey)
        sum_of_squares = sum(series @ series for series in by_survey)
        if pairs < FEWEST_PAIRS or np.abs(score.residuals).max() < tolerances.FADED:
            return None
        sum_of_products = sum(series[1:] @ series[:-1] for series in by_survey)
        correlation = float(sum_of_products / sum_of_squares)
        # Each fitted parameter, and each survey's catchability, lowers it by about 1/pairs.
        z_score = (correlation * pairs + len(self.best) + len(by_survey)) / pairs**0.5
        return correlation if z_score > ONE_SIDED_5_PERCENT else None

    def _refit(self, data: Data, least_gain: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the optimum [parameter, run] for each set of `data`, and whether it converged."""
        starts = self.optimiser.best_of(self.inside, data)
        least_squares = self.optimiser.least_squares(data)
        points, _, converged = least_squares.minimise(starts, least_gain=least_gain)
        return points, converged

    def _bootstrap_block(self, seed: int, block: int, count: int) -> pd.DataFrame:
        """Simulate `count` sets of surveys, and return a row for each whose refit converged."""
        random = np.random.default_rng([seed, block])
        noise = random.standard_normal((count, len(self.likelihood.years))).T
        data = self.likelihood.simulate(self.optimiser.score(self.best), len(self.best), noise)
        points, converged = self._refit(data, REFIT_GAIN)
        kept = np.flatnonzero(converged)
        if not len(kept):
            return pd.DataFrame({})
        return pd.DataFrame(self.quantities(points[:, kept], data.of(kept)))

    def bootstrap(self, count: int, seed: int) -> pd.DataFrame:
        """Run a parametric bootstrap, and return the quantities of each refit that converged."""
        tasks = [(self, seed, block, size) for block, size in blocks_of(count, REFITS_PER_TASK)]
        blocks = spread(Estimation._bootstrap_block, tasks, "Bootstrap")
        return pd.concat(blocks, ignore_index=True)

    def retrospective(self) -> pd.DataFrame:
        """Refit without the last 1 to 5 years of surveys, and return each peel's stock by year.

        A peel that would leave too few surveys is not made.
        """
        likelihood = self.likelihood
        years = self.replay.years
        every_end = peel_ends(int(likelihood.years.max()), defaults.PEELS)
        ends = {depth: end for depth, end in every_end.items() if self._has_enough_through(end)}
        if not ends:
            return retrospective_table([])
        logs = np.repeat(likelihood.data.logs, len(ends), axis=1)
        data = Data(logs, np.array(list(ends.values()), dtype=int))
        points, converged = self._refit(data, tolerances.ZERO)
        sizes = self.replay.run(self.optimiser.decode(points)).records[0]
        is_determined = converged & self._are_determined(points, data)
        return retrospective_table(
            Peel(depth, years[years <= end], sizes[:, k], is_determined[k])
            for k, (depth, end) in enumerate(ends.items())
        )

    def _has_enough_through(self, end: int) -> bool:
        """Return whether the surveys up to the year `end` are enough for a refit.

        A degree of freedom must remain. A survey whose error is estimated must keep enough values
        for that, or none at all.
        """
        likelihood = self.likelihood
        counts = [(likelihood.years[rows] <= end).sum() for rows in likelihood.rows]
        left_out = len(likelihood.years) - sum(counts)
        if likelihood.degrees_of_freedom(len(self.best)) <= left_out:
            return False
        return not any(
            likelihood.has_unknown_error(rows) and 0 < count < FEWEST_FOR_AN_ERROR
            for rows, count in zip(likelihood.rows, counts)
        )

    def _are_determined(self, points: np.ndarray, data: Data) -> np.ndarray:
        """Return whether each set of `data` determines every parameter, near its optimum `points`.

        The rule is that of the fit itself. A parameter's 95% region may reach one end of its search
        range if it has a stated range or a prior, or only sets an error. Otherwise it may reach
        neither.
        """
        ends_reached = bounds_reached(self.optimiser, points, data).sum(axis=0)
        lenient = {
            *self.model.spec.ranges,
            *self.likelihood.priors,
            *self.likelihood.error_parameters,
        }
        ends_allowed = np.array([[1 if name in lenient else 0] for name in self.optimiser.names])
        return (ends_reached <= ends_allowed).all(axis=0)
