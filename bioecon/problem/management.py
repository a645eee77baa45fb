"""These methods of `Problem` try policies: scenarios, tuned rules, quotas and the Kobe matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from bioecon import defaults
from bioecon.model.lists import Numbers
from bioecon.problem.base import Names, Subject, Vary, several
from bioecon.workers import doing

if TYPE_CHECKING:
    from bioecon import (
        Kobe,
        Quota,
        Scenarios,
        Tuning,
    )
    from bioecon.policy.free import Free
    from bioecon.policy.scenarios import Policies


class Management(Subject):
    """The methods that project a stock under harvest policies."""

    @doing("Running the scenarios")
    def scenarios(
        self,
        policies: Policies | None = None,
        *,
        only: Names = (),
        horizon: int | None = None,
        replicates: int | None = None,
        seed: int = defaults.SEED,
        collapse: float | str = defaults.COLLAPSE,
        vary: Vary = None,
    ) -> Scenarios:
        """Project harvest policies, and measure what each earns and risks.

        Args:
            policies: The policies by name. Each is a rule like `"quota(500)"`, an expression for
                each control, a `Policy` function, or a mapping with the keys of a
                `[scenarios.NAME]` table. There, `"procedure"` may be a function from `ManagerData`
                to a quota. By default the problem's own, or else a standard set.
            only: The names of those default policies that are to be run. By default all.
            horizon: Years with a decision. By default the problem's own, or 100.
            replicates: Runs under the problem's `[risk]` and saved draws; 0 for one run with none.
            seed: The same seed gives the same result.
            collapse: Where a stock collapses: a share of the unfished size, or like `"0.2*bmsy"`.
            vary: A grid of parameters, or of survey settings like `{"CPUE.sd": [0.1, 0.3]}`.

        Returns:
            A row for each policy, and the recommended `quota`. `passed` is false if any failed.

        Raises:
            InputError: A policy cannot be read, or replicates are asked for with nothing uncertain.
            SolveError: Every policy failed.

        Examples:
            >>> policies = {"fixed": "quota(500)", "tenth": lambda seen: {"C": seen["N"] / 10}}
            >>> bioecon.load("schaefer").scenarios(policies).table["first_harvest"].tolist()
            [500.0, 1000.0]
        """
        from bioecon.policy.choice import advise
        from bioecon.policy.scenarios import Trial
        from bioecon.results.scenarios import scenarios

        names = several(only)
        trial = Trial(self._model, policies, names, horizon, replicates, seed, collapse, vary)
        return scenarios(advise(trial))._with_warnings(self._model.warnings)

    @doing("Tuning the rule")
    def tune(
        self,
        rule: str | Mapping[str, Any],
        free: Free,
        *,
        require: Names = (),
        horizon: int | None = None,
        replicates: int | None = None,
        seed: int = defaults.SEED,
        collapse: float | str = defaults.COLLAPSE,
        vary: Vary = None,
    ) -> Tuning:
        """Find the values in a rule that earn most on average, within limits on its risks.

        Args:
            rule: A rule like `"escapement(level)"`, an expression for each control, a scenario's
                name, or a mapping with the keys of a `[scenarios.NAME]` table.
            free: The range of each name to be chosen, like `{"level": (0, 5000)}` or `"0:5000"`.
            require: One or more limits on the measures of `scenarios`, like `"p_collapse <= 0.05"`.
            horizon: Years with a decision. By default the problem's own, or 100.
            replicates: Runs under the problem's `[risk]` and saved draws. By default its own
                number, or 2,000.
            seed: The same seed gives the same result.
            collapse: Where a stock collapses: a share of the unfished size, or like `"0.2*bmsy"`.
            vary: A grid of parameters, or of survey settings like `{"CPUE.sd": [0.1, 0.3]}`.

        Returns:
            A row for each free value and each measure, on random numbers that the search did not
            use.

        Raises:
            InputError: The rule, a range or a limit cannot be read.
            SolveError: No values that were tried meet the limits.

        Examples:
            >>> stock = bioecon.load("schaefer")
            >>> tuned = stock.tune("quota(Q)", {"Q": (0, 5000)}, require="final >= 9000", horizon=1)
            >>> round(tuned.estimates["Q"])
            1000
        """
        from bioecon.policy.cases import cases_of
        from bioecon.policy.tuning import Tuner, tune_each
        from bioecon.results.tuning import tuning

        limits = several(require)
        tuners = [
            Tuner(case, rule, free, limits, horizon, replicates, seed, collapse)
            for case in cases_of(self._model, vary)
        ]
        return tuning(tune_each(tuners))._with_warnings(self._model.warnings)

    @doing("Finding the largest safe quota")
    def quota(
        self,
        probability: float = defaults.QUOTA_PROBABILITY,
        *,
        above: float | str = defaults.QUOTA_LEVEL,
        horizon: int = defaults.QUOTA_HORIZON,
        replicates: int | None = None,
        seed: int = defaults.SEED,
    ) -> Quota:
        """Find the largest constant quota that keeps the stock above a level.

        Args:
            probability: The chance with which the stock must stay above the level in every year.
            above: The level: a number, or an expression in parameters, `unfished` and `bmsy`.
            horizon: The number of years for which the quota is taken.
            replicates: Runs under the problem's `[risk]` and saved draws. By default its own
                number, or 10,000.
            seed: The same seed gives the same result.

        Returns:
            One row, and a `curve` of the quota against the probability.

        Raises:
            InputError: An argument is out of range.
            SolveError: Not even a moratorium is that safe.

        Examples:
            >>> stock = bioecon.load("schaefer")
            >>> print(round(stock.quota(above=9000, horizon=1).table["quota"][0]))
            1000
        """
        from bioecon.policy.quota import largest_safe_quota
        from bioecon.results.quota import quota

        safe = largest_safe_quota(self._model, probability, above, horizon, replicates, seed)
        return quota(self._model, safe)._with_warnings(self._model.warnings)

    @doing("Projecting each catch")
    def kobe(
        self,
        quotas: Numbers | None = None,
        *,
        horizon: int = defaults.KOBE_HORIZON,
        replicates: int | None = None,
        seed: int = defaults.SEED,
    ) -> Kobe:
        """Find the chance each year of meeting the MSY targets, under constant catches.

        Args:
            quotas: The catches. By default from none to 150% of MSY.
            horizon: The number of years for which each catch is taken.
            replicates: Runs under the problem's `[risk]` and saved draws. By default its own
                number, or 2,000.
            seed: The same seed gives the same result.

        Returns:
            A row for each catch and year: the Kobe II matrix.

        Raises:
            InputError: The model has no MSY, or an argument is out of range.
            SolveError: An equation has no value in every run.

        Examples:
            >>> bioecon.load("schaefer").kobe([500, 2000], horizon=1).table["p_both"].tolist()
            [1.0, 0.0]
        """
        from bioecon.policy.kobe import kobe_matrix
        from bioecon.results.kobe import kobe

        matrix = kobe_matrix(self._model, quotas, horizon, replicates, seed)
        return kobe(self._model, matrix)._with_warnings(self._model.warnings)
