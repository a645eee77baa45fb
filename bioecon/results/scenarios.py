"""The result of `scenarios`: what each policy earns, and what it risks."""

from dataclasses import dataclass

import numpy as np

from bioecon.model.model import Model
from bioecon.output.terminal import View, significant
from bioecon.policy.choice import Recommendation
from bioecon.policy.zones import Zones
from bioecon.results.advice import recommendation
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.scenario_notes import scenario_notes
from bioecon.results.wording import from_year, units_of

# The tables of verbose output: each caption, with the names of the columns under it.
_VERBOSE_TABLES = {
    "What each earns": "npv value_lost first_harvest mean_harvest harvest_cv cuts",
    "What becomes of the stock; zones are shares of the years": "lowest final years_to_recover "
    "healthy cautious critical",
    "What each risks; errors are Monte Carlo standard errors": "p_collapse p_collapse_error "
    "p_healthy p_healthy_error",
    "ICES's risks of a critical stock, the share of years in Kobe's green quadrant, and the "
    "variation in catch": "knows risk_1 risk_2 risk_3 green aav failed_fits",
    "95% intervals": "npv_lower npv_upper final_lower final_upper",
}
# The columns of brief output: with no replicates, with some, and when the stock is uncertain.
_CERTAIN = ["scenario", "npv", "value_lost", "mean_harvest", "lowest", "final", "zone"]
_UNDER_RISK = ["scenario", "npv", "value_lost", "mean_harvest", "final", "healthy", "p_collapse"]
_MANAGED = ["scenario", "knows", "npv", "mean_harvest", "aav", "final", "risk_3", "p_collapse"]
# The decimals to which shares, and mean numbers of years, are shown.
_DECIMALS = {
    **dict.fromkeys(["harvest_cv", "healthy", "cautious", "critical", "green", "aav"], 2),
    **dict.fromkeys(["cuts", "years_to_recover"], 1),
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Scenarios(Result):
    """Several policies projected side by side, as `Problem.scenarios` returns them.

    `table` has a row for each `scenario`, in each case of any varied parameters. Under risk, a
    measure is a mean over the replicates. These are the main columns.

    - `npv` is the present value, and `value_lost` is its shortfall from the optimum.
    - `first_harvest` and `mean_harvest` are catches, and `lowest` and `final` are stocks.
    - `healthy`, `cautious` and `critical` are the shares of the years spent in each zone.
    - `p_collapse` is the chance of collapse, and `risk_3` is the greatest chance of a critical
      stock in any one year.
    - `knows` is "truth" if the policy sees the true stock, and otherwise "data".

    `details` has these tables.

    - `paths` follows each scenario year by year.
    - `percentiles`, under risk, describes the distribution of the measures.
    - `advice`, under risk, has the figures on which the recommendation rests, the best first.
    - `runs`, for management procedures, follows a few single replicates.

    `passed` is false if any scenario failed.
    """

    _model: Model
    _zones: Zones
    _varied: tuple[str, ...]  # the parameters and designs that were varied
    _is_managed: bool  # whether a quota is sought for an uncertain stock, so that `knows` matters

    @property
    def quota(self) -> float | None:
        """The recommended quota for the first year of management, or None if there is none."""
        advice = self._details.get("advice")
        if advice is None or not advice["recommended"][0] or np.isnan(advice["quota"][0]):
            return None
        return float(advice["quota"][0])

    def _views(self, verbose: bool) -> list[View]:
        """Return one table of the main measures or, if `verbose`, one for each group of them."""
        table = self._table.dropna(axis=1, how="all").round(_DECIMALS)
        if not self._model.is_harvest:
            harvests = ["first_harvest", "mean_harvest", "harvest_cv", "cuts", "aav"]
            table = table.drop(columns=harvests)
        if not table["failed_fits"].any():
            table = table.drop(columns="failed_fits")
        keys = [*self._varied, "scenario"]

        if verbose:
            views = []
            for caption, names in _VERBOSE_TABLES.items():
                present = [name for name in names.split() if name in table]
                if present:
                    views.append(View(table[keys + present], caption, len(keys)))
            return views

        has_replicates = "failed" in table
        if self._is_managed:
            columns = _MANAGED
        elif has_replicates:
            columns = _UNDER_RISK
        else:
            columns = _CERTAIN
        shown = table.filter([*self._varied, *columns])
        if has_replicates:
            shown = significant(shown)
        return [View(shown, units_of(self._model, shown), len(keys))]

    def _draw(self) -> Figure:
        from bioecon.results.plots import policy as plots

        if self._varied:
            return plots.grid(self._model, self._table, self._varied)
        return plots.scenarios(self._model, self._table, self._details, self._zones)


def scenarios(advice: Recommendation) -> Scenarios:
    """Return a finished trial of policies as a result, with its recommendation as the answer."""
    trial = advice.trial
    model = trial.model
    details = dict(advice.details)
    if len(advice.judged):
        details["advice"] = advice.judged
    span = f"{trial.horizon - trial.start:,} years{from_year(model.first_year + trial.start)}"
    return Scenarios(
        title=f"{model.title}: scenarios over {span}",
        _table=advice.table,
        notes=(
            Answer(" ".join(recommendation(advice))),
            *scenario_notes(trial, advice.table),
        ),
        _details=details,
        passed=not trial.remarks.failures,
        _model=model,
        _zones=trial.zones,
        _varied=tuple(trial.cases[0].labels),
        _is_managed=bool(trial.judged and trial.is_stock_uncertain),
    )
