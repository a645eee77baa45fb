"""The `scenarios` result: what each policy earns, and what it risks."""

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

_GROUPS = {
    "What each earns": "npv value_lost first_harvest mean_harvest harvest_cv cuts",
    "What becomes of the stock; zones are shares of the years": "lowest final years_to_recover "
    "healthy cautious critical",
    "What each risks; errors are Monte Carlo standard errors": "p_collapse p_collapse_error "
    "p_healthy p_healthy_error",
    "ICES's risks of a critical stock, the share of years in Kobe's green quadrant, and the "
    "variation in catch": "knows risk_1 risk_2 risk_3 green aav failed_fits",
    "95% intervals": "npv_lower npv_upper final_lower final_upper",
}
_CERTAIN = ["scenario", "npv", "value_lost", "mean_harvest", "lowest", "final", "zone"]
_UNDER_RISK = [*_CERTAIN[:4], "final", "healthy", "p_collapse"]
_MANAGED = ["scenario", "knows", "npv", "mean_harvest", "aav", "final", "risk_3", "p_collapse"]
_DECIMALS = dict.fromkeys(["harvest_cv", "healthy", "cautious", "critical", "green", "aav"], 2)
_DECIMALS |= {"cuts": 1, "years_to_recover": 1}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Scenarios(Result):
    """A row for each scenario.

    `details` has the yearly `paths`; under risk, `percentiles` and the `advice`; and for
    procedures, some single `runs`.
    """

    _model: Model
    _zones: Zones
    _varied: tuple[str, ...]
    _is_managed: bool  # whether it matters what a policy knows

    @property
    def quota(self) -> float | None:
        """The recommended quota for the first year of management, or None if there is none."""
        advice = self._details.get("advice")
        if advice is None or not advice["recommended"][0] or np.isnan(advice["quota"][0]):
            return None
        return float(advice["quota"][0])

    def _views(self, verbose: bool) -> list[View]:
        table = self._table.dropna(axis=1, how="all").round(_DECIMALS)
        if not self._model.is_harvest:
            harvests = ["first_harvest", "mean_harvest", "harvest_cv", "cuts", "aav"]
            table = table.drop(columns=harvests)
        if not table["failed_fits"].any():
            table = table.drop(columns="failed_fits")
        keys = [*self._varied, "scenario"]
        if not verbose:
            columns = _UNDER_RISK if "failed" in table else _CERTAIN
            shown = table.filter([*self._varied, *(_MANAGED if self._is_managed else columns)])
            shown = significant(shown) if "failed" in table else shown
            return [View(shown, units_of(self._model, shown), len(keys))]
        chosen = {
            title: [c for c in names.split() if c in table] for title, names in _GROUPS.items()
        }
        return [
            View(table[keys + names], title, len(keys)) for title, names in chosen.items() if names
        ]

    def _draw(self) -> Figure:
        from bioecon.results.plots import policy as plots

        if self._varied:
            return plots.grid(self._model, self._table, self._varied)
        return plots.scenarios(self._model, self._table, self._details, self._zones)


def scenarios(advice: Recommendation) -> Scenarios:
    """Put a finished trial of policies into words."""
    study = advice.trial
    model = study.model
    table = advice.table
    details = dict(advice.details)
    if len(advice.judged):
        details["advice"] = advice.judged
    return Scenarios(
        title=f"{model.title}: scenarios over {study.horizon - study.start:,} years"
        f"{from_year(model.first_year + study.start)}",
        _table=table,
        notes=(
            Answer(" ".join(recommendation(advice))),
            *scenario_notes(study, table),
        ),
        _details=details,
        passed=not study.remarks.failures,
        _model=model,
        _zones=study.zones,
        _varied=tuple(study.cases[0].labels),
        _is_managed=bool(study.judged and study.is_stock_uncertain),
    )
