"""This module runs the checks of every paper, and words them as the `verify` result."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from bioecon.errors import listing, unknown
from bioecon.model.loading import load_model
from bioecon.model.model import Model
from bioecon.model.problem_file import bundled_problems
from bioecon.optimum.steady.verdict import Known
from bioecon.output.terminal import View
from bioecon.published import bowheads, gray_whale, harp_seal
from bioecon.published.checks import (
    DIFFERS,
    MEANINGS,
    MISPRINT,
    NOT_CHECKABLE,
    OWN_INPUT,
    REPRODUCED,
    UNMATCHED,
    Check,
    Finding,
)
from bioecon.results.result import Answer, Aside, Result
from bioecon.workers import doing, spread

# The function that yields the checks of each bundled problem that comes from a paper.
PAPERS: dict[str, Callable[[Model], Iterator[Check]]] = {
    "harp-seal": harp_seal.checks,
    "bering-bowhead": bowheads.woodby_botkin,
    "eastern-arctic-bowhead": bowheads.allen_keay,
    "canada-greenland-bowhead": bowheads.higdon_ferguson,
    "gray-whale": gray_whale.checks,
}
# Further checks, which can use steady states that have been found already.
STEADY_TABLES: dict[str, Callable[[Model, Known], Iterator[Check]]] = {
    "harp-seal": harp_seal.table_6
}

_VALUE_COLUMNS = ["table", "item", "published", "computed"]
_MOST_BRIEF_ROWS = 10
_MOST_VERBOSE_ROWS = 100  # for each problem
_MOST_LISTED_IN_FULL = 40  # a problem with more values has those that are reproduced only counted
_MOST_TABLES_NAMED = 6  # in one note


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Verification(Result):
    """A row for each published value. `passed` is false if any differs without a known reason."""

    def _views(self, verbose: bool) -> list[View]:
        return self._verbose_views() if verbose else self._brief_views()

    def _brief_views(self) -> list[View]:
        """Return the count of each status, by problem or else by table, and values that differ."""
        table = self._table
        views = [View(_counts(table, "problem" if table["problem"].nunique() > 1 else "table"))]
        differing = table.loc[table["status"] == DIFFERS, ["problem", *_VALUE_COLUMNS]]
        if len(differing):
            views.append(
                View(differing.head(_MOST_BRIEF_ROWS), "Values that differ", 3, mixed=True)
            )
        return views

    def _verbose_views(self) -> list[View]:
        """Return each problem's values, or if it has many, their counts and any not reproduced."""
        views = []
        for problem, rows in self._table.groupby("problem", sort=False):
            listed = rows[[*_VALUE_COLUMNS, "status"]]
            caption = str(problem)
            if len(rows) > _MOST_LISTED_IN_FULL:
                counts_caption = f"{problem}: values in each table; `.table` lists every one."
                views.append(View(_counts(rows, "table"), counts_caption))
                listed = listed[rows["status"] != REPRODUCED]
                caption = f"{problem}: values not reproduced"
            if len(listed):
                views.append(View(listed.head(_MOST_VERBOSE_ROWS), caption, keys=2, mixed=True))
        return views


def _counts(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    """Return a row for each value of the column `by`, with its number of checks of each status."""
    counts = pd.crosstab(rows[by], rows["status"]).reindex(rows[by].unique())
    statuses = [REPRODUCED, OWN_INPUT, MISPRINT, UNMATCHED, NOT_CHECKABLE, DIFFERS]
    return counts.filter(statuses).reset_index()


def _check_problem(name: str, model: Model, known: Known) -> list[dict]:
    """Run all the checks of one problem, and return a row for each."""
    checks = list(PAPERS[name](model))
    if name in STEADY_TABLES:
        checks += STEADY_TABLES[name](model, known)
    return [vars(check) | {"problem": name} for check in checks]


def _load_models(names: list[str], changes: Mapping[str, float]) -> dict[str, Model]:
    """Return the bundled problems by name, each with those of the `changes` that it has.

    Raise InputError for a parameter that none of them has.
    """
    models = {name: load_model(bundled_problems()[name]) for name in names}
    parameters = {parameter for model in models.values() for parameter in model.parameters}
    strangers = set(changes) - parameters
    if strangers:
        raise unknown("parameter", strangers.pop(), sorted(parameters))
    changed = {}
    for name, model in models.items():
        values = {key: value for key, value in changes.items() if key in model.parameters}
        changed[name] = model.with_parameters(values)
    return changed


def _notes(table: pd.DataFrame, findings: set[Finding], names_problems: bool) -> list[str]:
    """Return what the statuses in `table` mean, and then each distinct note with where it applies.

    A note is an `Aside` unless it is among the `findings`.
    """
    notes = []
    statuses = set(table["status"])
    meanings = [f'"{status}" {words}' for status, words in MEANINGS.items() if status in statuses]
    if meanings:
        notes.append(f"A value marked {'; '.join(meanings)}.")
    noted = table[table["note"] != ""]
    for (problem, note), rows in noted.groupby(["problem", "note"], sort=False):
        where = listing(rows["table"].unique(), _MOST_TABLES_NAMED)
        if names_problems:
            where = f"{problem}, {where}"
        count = "1 value" if len(rows) == 1 else f"{len(rows)} values"
        text = f"{where} ({count}): {note}"
        notes.append(text if note in findings else Aside(text))
    return notes


@doing("Checking the published values")
def verify(
    name: str | None = None,
    parameters: Mapping[str, float] | None = None,
    steady: Known | None = None,
) -> Verification:
    """Check the published values of one problem, or of all, with any `parameters` changed.

    `steady` are steady states of that paper's own problem, which are not sought again.
    """
    if name is not None and name not in PAPERS:
        raise unknown("published problem", name, PAPERS)
    models = _load_models(list(PAPERS) if name is None else [name], parameters or {})
    tasks = [(problem, model, steady or {}) for problem, model in models.items()]
    rows = [row for batch in spread(_check_problem, tasks, "Verifying") for row in batch]
    findings = {row["note"] for row in rows if isinstance(row["note"], Finding)}
    table = pd.DataFrame([row | {"note": str(row["note"])} for row in rows])
    notes = _notes(table, findings, names_problems=name is None)
    counts = ", ".join(
        f"{count:,} {status}" for status, count in table["status"].value_counts().items()
    )
    passed = not (table["status"] == DIFFERS).any()
    return Verification(
        title="Published values beside those that bioecon computes",
        _table=table,
        notes=(*notes, Answer(f"{'Passed' if passed else 'FAILED'}: {counts}.")),
        passed=passed,
    )
