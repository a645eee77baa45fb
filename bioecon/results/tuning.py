"""The `tune` result: the best values in a rule, and what they earn and risk."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from bioecon.errors import listing
from bioecon.model.shocks import read_risk
from bioecon.output.terminal import View, number, significant
from bioecon.policy.tuning import Tuner
from bioecon.results.result import Answer, Caution, Figure, Result
from bioecon.results.wording import amount, joined, rounded

EDGE = 1e-3  # of a range: a value this near to an end is at it


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Tuning(Result):
    """A row for each free value and measure. `details` has the `trials` and the `frontier`."""

    _free: tuple[str, ...]
    _aim: str
    _headlines: tuple[str, ...]

    @property
    def estimates(self) -> dict[str, float]:
        """The best free values, by name."""
        return dict(zip(self._free, self._table["estimate"].tolist()))

    def _views(self, verbose: bool) -> list[View]:
        shown = self._table[~self._table["name"].str.endswith(("_lower", "_median", "_upper"))]
        if not verbose:
            shown = significant(shown[shown["name"].isin([*self._free, *self._headlines])], 4)
        return [View(shown.dropna(axis=1, how="all"), mixed=True)]

    def _draw(self) -> Figure:
        from bioecon.results.plots import feedback as plots

        trials, frontier = self._details["trials"], self._details["frontier"]
        return plots.tuning(self.title, trials, trials.iloc[0], [*self._free], self._aim, frontier)


def tuning(tuner: Tuner) -> Tuning:
    trials = tuner.search()
    best = trials.iloc[0].to_dict()
    fresh, model = tuner.fresh(best), tuner.model
    names = [name for name in fresh if name in tuner.ranges or not name.endswith("_error")]
    rows = [(name, fresh[name], fresh.get(f"{name}_error")) for name in names]
    return Tuning(
        title=f"{model.title}: a rule tuned over {tuner.horizon:,} years from {model.first_year}",
        _table=pd.DataFrame(rows, columns=["name", "estimate", "error"]).astype({"error": float}),
        notes=tuple(_notes(tuner, best, fresh, len(trials))),
        _details={"trials": trials, "frontier": tuner.frontier(trials)},
        _free=tuple(tuner.ranges),
        _aim=tuner.aim,
        _headlines=("npv", "mean_harvest", "lowest", "final", "p_collapse", *tuner.limited),
    )


def _notes(
    tuner: Tuner, best: Mapping[str, float], fresh: Mapping[str, float], tried: int
) -> Iterator[str]:
    for name, (low, high) in tuner.ranges.items():
        if min(best[name] - low, high - best[name]) < EDGE * (high - low):
            yield Caution(
                f"{name} is at an end of its range, so a better value may lie outside `free`."
            )
    aim = "present value" if tuner.aim == "npv" else "mean harvest (there is no payoff)"
    within = f", among those with {listing(dict.fromkeys(c.text for c in tuner.limits))}"
    values = joined([f"{name} = {rounded(best[name], 4)}" for name in tuner.ranges])
    yield Answer(
        f"Of {tried:,} candidates, {values} has the greatest {aim}{within * bool(tuner.limits)}: "
        f"{amount(tuner.model, tuner.aim, fresh)}."
    )
    if not tuner.replicates:
        if read_risk(tuner.model).exists:
            yield "This run has no uncertainty in it. Add `replicates=1000` for the risks."
        return
    yield (
        f"The search used {tuner.replicates:,} replicates, the same for every candidate. The table "
        f"is from {tuner.replicates:,} fresh ones (seed {tuner.seed}), of which "
        f"{fresh['failed']:.0f} failed and are left out. Errors are Monte Carlo standard errors. "
        f"Collapse is falling below {tuner.collapse:.0%} of the unfished size."
    )
    missed = [limit.text for limit, slack in zip(tuner.limits, tuner.slacks(fresh)) if slack < 0]
    if missed:
        moves = (f"{n} is {number(fresh[n], 3)}, not {number(best[n], 3)}" for n in tuner.limited)
        yield (
            f"{listing(dict.fromkeys(missed))} holds in the search but not on the fresh "
            f"replicates, where {listing(moves)}. A limit that binds is missed by chance about "
            "half the time; more `replicates` make the miss smaller."
        )
