"""The `verify` result: published values beside those computed now."""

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

_SHOWN = ["table", "item", "published", "computed", "status"]
PAPERS: dict[str, Callable[[Model], Iterator[Check]]] = {
    "harp-seal": harp_seal.checks,
    "bering-bowhead": bowheads.woodby_botkin,
    "eastern-arctic-bowhead": bowheads.allen_keay,
    "canada-greenland-bowhead": bowheads.higdon_ferguson,
    "gray-whale": gray_whale.checks,
}
STEADY_TABLES: dict[str, Callable[[Model, Known], Iterator[Check]]] = {
    "harp-seal": harp_seal.table_6
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Verification(Result):
    """A row for each published value. `passed` is false if any differs without a known reason."""

    def _views(self, verbose: bool) -> list[View]:
        views = []
        table = self._table
        if not verbose:
            wrong = table.loc[table["status"] == DIFFERS, ["problem", *_SHOWN[:-1]]]
            views = [View(_counts(table, "problem" if table["problem"].nunique() > 1 else "table"))]
            return views + [View(wrong.head(10), "Values that differ", 3, mixed=True)] * bool(
                len(wrong)
            )
        for problem, rows in self._table.groupby("problem", sort=False):
            shown = rows[_SHOWN]
            if len(rows) > 40:
                caption = f"{problem}: values in each table; `.table` lists every one."
                views.append(View(_counts(rows, "table"), caption))
                shown = shown[rows["status"] != REPRODUCED]
                problem = f"{problem}: values not reproduced"
            if len(shown):
                views.append(View(shown.head(100), str(problem), keys=2, mixed=True))
        return views


def _counts(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    counts = pd.crosstab(rows[by], rows["status"]).reindex(rows[by].unique())
    return counts.filter(
        [REPRODUCED, OWN_INPUT, MISPRINT, UNMATCHED, NOT_CHECKABLE, DIFFERS]
    ).reset_index()


def _checked(name: str, model: Model, known: Known) -> list[dict]:
    checks = [*PAPERS[name](model)]
    if name in STEADY_TABLES:
        checks += STEADY_TABLES[name](model, known)
    return [vars(check) | {"problem": name} for check in checks]


@doing("Checking the published values")
def verify(
    name: str | None = None,
    parameters: Mapping[str, float] | None = None,
    steady: Known | None = None,
) -> Verification:
    """`steady` are steady states of that paper's own problem, which are not sought again."""
    if name is not None and name not in PAPERS:
        raise unknown("published problem", name, PAPERS)
    models = {each: load_model(bundled_problems()[each]) for each in ([name] if name else PAPERS)}
    known = sorted({parameter for model in models.values() for parameter in model.parameters})
    for parameter in set(parameters or ()) - set(known):
        raise unknown("parameter", parameter, known)
    tasks = [
        (
            each,
            model.with_parameters(
                {n: v for n, v in (parameters or {}).items() if n in model.parameters}
            ),
            steady or {},
        )
        for each, model in models.items()
    ]
    found = [row for rows in spread(_checked, tasks, "Verifying") for row in rows]
    findings = {row["note"] for row in found if isinstance(row["note"], Finding)}
    table = pd.DataFrame([row | {"note": str(row["note"])} for row in found])
    meanings = [
        f'"{status}" {words}' for status, words in MEANINGS.items() if status in {*table["status"]}
    ]
    notes: list[str] = [f"A value marked {'; '.join(meanings)}."] * bool(meanings)
    for (problem, note), rows in table[table["note"] != ""].groupby(
        ["problem", "note"], sort=False
    ):
        where = f"{problem}, " if name is None else ""
        notes.append(
            (str if note in findings else Aside)(
                f"{where}{listing(rows['table'].unique(), 6)} ({len(rows)} "
                f"value{'s' * (len(rows) > 1)}): {note}"
            )
        )
    counts = ", ".join(
        f"{count:,} {status}" for status, count in table["status"].value_counts().items()
    )
    passed = not (table["status"] == DIFFERS).any()
    return Verification(
        title="Published values beside those computed now",
        _table=table,
        notes=(*notes, Answer(f"{'Passed' if passed else 'FAILED'}: {counts}.")),
        passed=passed,
    )
