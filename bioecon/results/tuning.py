"""The result of `tune`: the best values in a rule, and what they earn and risk."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bioecon.errors import joined, listing
from bioecon.model.shocks import read_risk
from bioecon.output.terminal import View, number, significant
from bioecon.policy.procedures.monitoring import management_start
from bioecon.policy.setting import TRUTH
from bioecon.policy.tuning import Tuned, Tuner, case_in_words
from bioecon.results.result import Answer, Aside, Caution, Figure, Result
from bioecon.results.wording import amount, counted, from_year, rounded

EDGE = 1e-3  # as a share of its range: a value that is this near to an end counts as at it


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Tuning(Result):
    """The best values of the free numbers in a harvest rule, as `Problem.tune` returns them.

    `table` has a row for each free value, and then for each measure that `Scenarios` has. It gives
    the `name`, the `estimate`, and any Monte Carlo standard `error`. The measures come from other
    random numbers than the search did, so that the winner's luck does not count. If parameters were
    varied, these rows are repeated for each case.

    `details` has these tables.

    - `trials` has every candidate that was tried, the best first.
    - `frontier` has the best value that could be had at other levels of each limit.
    """

    _free: tuple[str, ...]  # the names of the values that were tuned
    _aim: str  # the measure that was maximised
    _headlines: tuple[str, ...]  # the measures that brief output shows
    _varied: tuple[str, ...] = ()  # the parameters that were varied

    @property
    def estimates(self) -> dict[str, Any]:
        """The best free values, by name. For a grid, each is a list with a value for each case."""
        table = self._table
        by_case = {
            name: table.loc[table["name"] == name, "estimate"].tolist() for name in self._free
        }
        if self._varied:
            return by_case
        return {name: values[0] for name, values in by_case.items()}

    def _views(self, verbose: bool) -> list[View]:
        """Return the table without its percentiles. In brief, a grid has a row for each case."""
        is_percentile = self._table["name"].str.endswith(("_lower", "_median", "_upper"))
        shown = self._table[~is_percentile]
        if not verbose:
            shown = shown[shown["name"].isin([*self._free, *self._headlines])]
            if self._varied:
                wide = shown.pivot_table(
                    "estimate", index=list(self._varied), columns="name", sort=False
                )
                return [View(significant(wide.reset_index(), 4), keys=len(self._varied))]
            shown = significant(shown, 4)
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
    """Return a tuned rule as a result. The cases of a grid share each table."""
    cases = [outcome.tuner.case for outcome in tuned]
    results = [_one_case(outcome) for outcome in tuned]
    first = results[0]
    varied = tuple(cases[0].labels)
    if not varied:
        return first

    def stacked(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        """Return the cases' tables one after another, with the varied values as first columns."""
        parts = [
            table.assign(**case.labels)[[*varied, *table]] for table, case in zip(tables, cases)
        ]
        return pd.concat(parts, ignore_index=True)

    table = stacked(result._table for result in results)
    details = {
        name: stacked(result._details[name] for result in results) for name in first._details
    }
    case_names = [case_in_words(case) for case in cases]
    values = table.loc[table["name"] == first._aim, "estimate"].to_numpy()
    aim = "present value" if first._aim == "npv" else "mean harvest"
    answer = Answer(
        f"Tuned for each case, the rule's {aim} runs from {rounded(values.min())}, with "
        f"{case_names[values.argmin()]}, to {rounded(values.max())}, with "
        f"{case_names[values.argmax()]}."
    )
    notes = (answer, *_merged_notes(results, case_names))
    return replace(first, _table=table, notes=notes, _details=details, _varied=varied)


def _merged_notes(results: Sequence[Tuning], case_names: Sequence[str]) -> Iterator[str]:
    """Yield the notes that all cases share, and then each case's own warnings and plain notes.

    The cases' answers are left out, and so is an aside that only some of them have.
    """
    shared = [note for note in results[0].notes if all(note in result.notes for result in results)]
    for note in shared:
        if type(note) is not Answer:
            yield note
    for case, result in zip(case_names, results):
        for doubt in result._doubts:
            if Caution(doubt) not in shared:
                yield Caution(f"with {case}, {doubt}")
    for case, result in zip(case_names, results):
        for note in result.notes:
            if type(note) is str and note not in shared:
                yield f"With {case}: {note}"


def _one_case(tuned: Tuned) -> Tuning:
    """Return the search in one case as a result. A measure's error is in that measure's row."""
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
        notes=(
            *_search_notes(tuner, best, fresh, len(trials)),
            *_replicate_notes(tuner, best, fresh),
        ),
        _details={"trials": trials, "frontier": frontier},
        _free=tuple(tuner.ranges),
        _aim=tuner.aim,
        _headlines=("npv", "mean_harvest", "lowest", "final", "p_collapse", *tuner.limited),
    )


def _search_notes(
    tuner: Tuner, best: Mapping[str, float], fresh: Mapping[str, float], candidate_count: int
) -> Iterator[str]:
    """Yield the winning values, with any warning about their range, and notes on the search.

    `best` has the winner's values and measures in the search, and `fresh` on new random numbers.
    """
    for name, (low, high) in tuner.ranges.items():
        if min(best[name] - low, high - best[name]) < EDGE * (high - low):
            yield Caution(
                f"{name} is at an end of its range, so a better value may lie outside `free`."
            )
    values = joined([f"{name} = {rounded(best[name], 4)}" for name in tuner.ranges])
    verb = "has" if len(tuner.ranges) == 1 else "have"
    aim = "present value" if tuner.aim == "npv" else "mean harvest (there is no payoff)"
    if tuner.limits:
        aim += f", among those with {listing(dict.fromkeys(limit.text for limit in tuner.limits))}"
    yield Answer(
        f"Of {candidate_count:,} candidates, {values} {verb} the greatest {aim}: "
        f"{amount(tuner.model, tuner.aim, fresh)}."
    )
    if tuner.knows == TRUTH and tuner.model.saved_draws() is not None:
        yield "This rule sees the true stock, which no manager does. Give it an assessment."
    if tuner.without_value:
        candidates = counted(len(tuner.without_value), "candidate is", "candidates are")
        yield f"{candidates} left out, as {tuner.without_value[0]}"
    if tuner.used_all_generations:
        yield Aside(f"The search used all of its {tuner.effort.generations} generations.")
    if fresh.get("failed_fits"):
        refits = counted(int(fresh["failed_fits"]), "assessment", "assessments")
        yield f"{refits} failed, and kept the last quota."


def _replicate_notes(
    tuner: Tuner, best: Mapping[str, float], fresh: Mapping[str, float]
) -> Iterator[str]:
    """Yield how many replicates were used, and any limit that the fresh ones do not keep."""
    count = tuner.replicates.count
    if not count:
        if read_risk(tuner.model).exists:
            yield "This run has no uncertainty in it. Add `replicates=1000` for the risks."
        return
    yield (
        f"The search used {count:,} replicates, the same for every candidate. The table "
        f"is from {count:,} fresh ones (seed {tuner.replicates.seed}), of which "
        f"{fresh['failed']:.0f} failed and are left out. Errors are Monte Carlo standard errors. "
        f"Collapse is falling below {tuner.collapse:.0%} of the unfished size."
    )
    missed = [limit.text for limit, slack in zip(tuner.limits, tuner.slacks(fresh)) if slack < 0]
    if missed:
        changes = [
            f"{name} is {number(fresh[name], 3)}, not {number(best[name], 3)}"
            for name in tuner.limited
        ]
        yield (
            f"{listing(dict.fromkeys(missed))} holds in the search but not on the fresh "
            f"replicates, where {listing(changes)}. A limit that binds is missed by chance about "
            "half the time; more `replicates` make the miss smaller."
        )
