"""These methods of `Problem` learn the history of a stock from its catches and surveys."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from bioecon import defaults
from bioecon.problem.base import Names, Priors, Vary, several
from bioecon.problem.inputs import Inputs
from bioecon.workers import doing

if TYPE_CHECKING:
    from bioecon import (
        Assessment,
        Fit,
        MonteCarlo,
        Reconstruction,
        Sensitivity,
    )
    from bioecon.history.solutions import Target


class Estimation(Inputs):
    """The methods that reconstruct or estimate a stock's history."""

    @doing("Reconstructing the stock")
    def reconstruct(
        self, target: Target | None = None, *, solve: str | None = None, vary: Vary = None
    ) -> Reconstruction:
        """Find every value of a parameter that takes the stock through a known size.

        Args:
            target: A known size, like `(1915, 1000)` or `"1915=1000"`. By default the problem's.
            solve: The parameter that is set to meet the target. By default the problem's, or K.
            vary: Values to try for each parameter, or for `"target"`. Several give a grid.

        Returns:
            A row for each solution, and the `trajectory` of each.

        Raises:
            InputError: There are no catches or no target, or the target's year is outside them.
            SolveError: No case has a solution.

        Examples:
            >>> whales = bioecon.load("bering-bowhead")
            >>> print(round(whales.reconstruct((1915, 1000)).table["K"][0]))
            10369
        """
        from bioecon.history.reconstruct import reconstruct
        from bioecon.results.reconstruction import reconstruction

        solutions = reconstruct(self._model, target, solve, vary)
        return reconstruction(solutions)._with_warnings(self._model.warnings)

    @doing("Reconstructing with each change")
    def sensitivity(
        self,
        target: Target | None = None,
        *,
        solve: str | None = None,
        vary: Vary = None,
        models: Names = (),
        other_catches: Names = (),
    ) -> Sensitivity:
        """Reconstruct with one change at a time, in one or more models.

        Args:
            target: A known size, like `(1915, 1000)` or `"1915=1000"`. By default the problem's.
            solve: The parameter that is set to meet the target. By default the problem's, or K.
            vary: Values to try, one at a time, for each parameter or for `"target"`.
            models: Other problems to give the same catches, like `"pella-tomlinson:z=1"`.
            other_catches: Other columns, or expressions in columns, to try as the catch.

        Returns:
            A row for each change, and a column for each model.

        Raises:
            InputError: There are no catches or no target, or a name is unknown.
            SolveError: No cell has a solution.

        Examples:
            >>> whales = bioecon.load("bering-bowhead")
            >>> whales.sensitivity(vary={"target": [100]}).table.iloc[:, 2].round().tolist()
            [10369.0, 10333.0]
        """
        from bioecon.history.sensitivity import one_at_a_time
        from bioecon.results.sensitivity import sensitivity

        catches = {
            column: self.with_catches(column=column)._model.need_history()
            for column in several(other_catches)
        }
        changes = one_at_a_time(self._model, target, solve, vary, several(models), catches)
        return sensitivity(self._model, changes)._with_warnings(self._model.warnings)

    @doing("Fitting the model")
    def fit(
        self,
        estimate: Names = (),
        *,
        bootstrap: int = 0,
        seed: int = defaults.SEED,
        priors: Priors = None,
    ) -> Fit:
        """Estimate parameters from the surveys by maximum likelihood, with observation error only.

        Args:
            estimate: The parameters, like `"r,K,depletion"`. By default the problem's, or r and K.
            bootstrap: The number of refits that give the intervals; 0 uses the profile likelihood.
            seed: The same seed gives the same result.
            priors: Penalties on parameters, like `{"r": "lognormal(0.25, 0.5)"}`.

        Returns:
            A row for each estimate and derived quantity. Read its `warnings`.

        Raises:
            InputError: There are no catches, or too few survey values.
            SolveError: The fit, or over half of the refits, did not converge.

        Examples:
            >>> list(bioecon.load("gray-whale").with_parameters(msyr=0.05).fit("K").estimates)
            ['K']
        """
        from bioecon.history.fit import fitted
        from bioecon.results.fit import fit

        return fit(self._model, fitted(self._model, estimate, bootstrap, seed, priors))

    @doing("Assessing the stock")
    def assess(
        self,
        estimate: Names = (),
        *,
        priors: Priors = None,
        draws: int = defaults.CHAIN_DRAWS,
        peels: int = defaults.PEELS,
        seed: int = defaults.SEED,
    ) -> Assessment:
        """Sample the posterior of the parameters and the stock, with process and observation error.

        Args:
            estimate: The parameters, like `"r,K,depletion"`. By default the problem's, or r and K.
            priors: A distribution or a fixed value by name, like `{"r": "lognormal(0.25, 0.5)"}`,
                beside the problem's own. The rest get weak ones.
            draws: The first number of draws in each of four chains. It doubles until they converge.
            peels: The number of refits without the last years, for the retrospective and hindcast.
            seed: The same seed gives the same result.

        Returns:
            A row for each parameter and derived quantity, with `checks` among its `details`.

        Raises:
            InputError: There are no catches, or neither surveys nor a prior on the last stock.
            SolveError: The chains did not converge.

        Examples:
            >>> catches = pd.DataFrame({"year": range(2000, 2010), "catch": 500})  # synthetic
            >>> stock = bioecon.load("schaefer").with_catches(catches)
            >>> list(stock.assess(priors={"final_over_unfished": "beta(6, 4)"}).estimates)
            ['r', 'K', 'process_sd']
        """
        from bioecon.history.bayes.assessment import assess
        from bioecon.policy.outlook import with_kobe_matrix
        from bioecon.results.assessment import assessment

        assessed = assess(self._model, estimate, priors, draws, peels, seed)
        return assessment(self._model, with_kobe_matrix(assessed))

    @doing("Drawing histories")
    def montecarlo(
        self,
        draw: Mapping[str, str] | None = None,
        *,
        target: Target | None = None,
        solve: str | None = None,
        require: Names = (),
        draws: int | None = None,
        seed: int = defaults.SEED,
    ) -> MonteCarlo:
        """Replay the history under drawn parameters, weighted by any surveys that were named.

        Args:
            draw: A distribution for each parameter, like `{"r": "uniform(0.03, 0.05)"}`.
            target: A known size, which may be a distribution: `"1915=uniform(100, 3000)"`.
            solve: The parameter that is set to meet the target. By default the problem's, or K.
            require: What makes a draw plausible, like `"nadir <= 2000"`.
            draws: The number of histories. By default the problem's number, or 10,000.
            seed: The same seed gives the same result.

        Returns:
            A row for each quantity and fate, and the `draws` themselves.

        Raises:
            InputError: There are no catches, nothing is drawn, or a distribution cannot be read.
            SolveError: No draw has a solution that could explain the surveys.

        Examples:
            >>> whales = bioecon.load("bering-bowhead")
            >>> round(whales.montecarlo({"K": "uniform(11000, 12000)"}, draws=100).effective_size)
            100
        """
        from bioecon.history.montecarlo import sample
        from bioecon.results.montecarlo import montecarlo

        histories = sample(self._model, draw, target, solve, several(require), draws, seed)
        return montecarlo(histories)._with_warnings(self._model.warnings)
