"""The `tune` result: the best values in a rule, and what they earn and risk."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bioecon.errors import listing
from bioecon.model.shocks import read_risk
from bioecon.output.terminal import View, number, significant
from bioecon.policy.procedures.monitoring import management_start
from bioecon.policy.setting import TRUTH
from bioecon.policy.tuning import Tuned, Tuner, case_in_words
from bioecon.results.result import Answer, Aside, Caution, Figure, Result
from bioecon.results.wording import amount, from_year, joined, rounded

EDGE = 1e-3  # of a range: a value this near to an end is at it


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Tuning(Result):
    """A row for each free value and measure. `details` has the `trials` and the `frontier`."""

    _free: tuple[str, ...]
    _aim: str
    _headlines: tuple[str, ...]
    _varied: tuple[str, ...] = ()

    @property
    def estimates(self) -> dict[str, Any]:
        """The best free values, by name. For a grid, each is a list with one for each case."""
        table = self._table
        found = {name: table.loc[table["name"] == name, "estimate"].tolist() for name in self._free}
        return found if self._varied else {name: values[0] for name, values in found.items()}

    def _views(self, verbose: bool) -> list[View]:
        shown = self._table[~self._table["name"].str.endswith(("_lower", "_median", "_upper"))]
        if not verbose:
            shown = shown[shown["name"].isin([*self._free, *self._headlines])]
        if self._varied and not verbose:
            wide = shown.pivot_table("estimate", [*self._varied], "name", sort=False).reset_index()
            return [View(significant(wide, 4), keys=len(self._varied))]
        shown = shown if verbose else significant(shown, 4)
        return [View(shown.dropna(axis=1, how="all"), keys=1 + len(self._varied), mixed=True)]

    def _draw(self) -> Figure:
        from bioecon.results.plots import feedback as plots
        from bioecon.results.plots import policy

        if self._varied:
            return policy.tuned_grid(
                self.title, self._table, self._varied, [*self._free, self._aim]
            )
        trials = self._details["trials"]
        frontier = self._details["frontier"]
        return plots.tuning(self.title, trials, trials.iloc[0], [*self._free], self._aim, frontier)


def tuning(tuned: Sequence[Tuned]) -> Tuning:
    """Put the tuned rule into words. The cases of a grid share one table."""
    tuners = [case.tuner for case in tuned]
    results = [_one_case(case) for case in tuned]
    varied = tuple(tuners[0].case.labels)
    if not varied:
        return results[0]
    cases = [case_in_words(tuner.case) for tuner in tuners]

    def stacked(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        parts = [
            table.assign(**one.case.labels)[[*varied, *table]] for table, one in zip(tables, tuners)
        ]
        return pd.concat(parts, ignore_index=True)

    first = results[0]
    table = stacked(result._table for result in results)
    values = table.loc[table["name"] == first._aim, "estimate"].to_numpy()
    aim = "present value" if first._aim == "npv" else "mean harvest"
    answer = (
        f"Tuned for each case, the rule's {aim} runs from {rounded(values.min())}, with "
        f"{cases[values.argmin()]}, to {rounded(values.max())}, with {cases[values.argmax()]}."
    )
    shared = [note for note in first.notes if all(note in result.notes for result in results)]
    own: list[str] = [
        Caution(f"with {case}, {doubt}")
        for case, result in zip(cases, results)
        for doubt in result._doubts
        if Caution(doubt) not in shared
    ]
    own += [
        f"With {case}: {note}"
        for case, result in zip(cases, results)
        for note in result.notes
        if type(note) is str and note not in shared
    ]
    return replace(
        first,
        _table=table,
        notes=(Answer(answer), *(note for note in shared if type(note) is not Answer), *own),
        _details={name: stacked(one._details[name] for one in results) for name in first._details},
        _varied=varied,
    )


def _one_case(tuned: Tuned) -> Tuning:
    tuner, trials, fresh, frontier = tuned
    best = trials.iloc[0].to_dict()
    model = tuner.model
    names = [name for name in fresh if name in tuner.ranges or not name.endswith("_error")]
    rows = [(name, fresh[name], fresh.get(f"{name}_error")) for name in names]
    start = management_start(model)
    span = f"{tuner.horizon - start:,} years{from_year(model.first_year + start)}"
    return Tuning(
        title=f"{model.title}: a rule tuned over {span}",
        _table=pd.DataFrame(rows, columns=["name", "estimate", "error"]).astype({"error": float}),
        notes=tuple(_notes(tuner, best, fresh, len(trials))),
        _details={"trials": trials, "frontier": frontier},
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
    has = "has" if len(tuner.ranges) == 1 else "have"
    yield Answer(
        f"Of {tried:,} candidates, {values} {has} the greatest {aim}{within * bool(tuner.limits)}: "
        f"{amount(tuner.model, tuner.aim, fresh)}."
    )
    if tuner.knows == TRUTH and tuner.model.saved_draws() is not None:
        yield "This rule sees the true stock, which no manager does. Give it an assessment."
    if tuner.without_value:
        yield f"{len(tuner.without_value)} candidates are left out, as {tuner.without_value[0]}"
    if tuner.used_all_generations:
        yield Aside(f"The search used all of its {tuner.effort.generations} generations.")
    if fresh.get("failed_fits"):
        yield f"{fresh['failed_fits']:,.0f} assessments failed, and kept the last quota."
    if not tuner.replicates.count:
        if read_risk(tuner.model).exists:
            yield "This run has no uncertainty in it. Add `replicates=1000` for the risks."
        return
    count = tuner.replicates.count
    yield (
        f"The search used {count:,} replicates, the same for every candidate. The table "
        f"is from {count:,} fresh ones (seed {tuner.replicates.seed}), of which "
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
