"""The `verify` result: published values beside those computed now."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass

import pandas as pd

from bioecon.errors import listing, unknown
from bioecon.model.model import Model, load_model
from bioecon.model.problem_file import bundled_problems
from bioecon.output.terminal import View
from bioecon.published import bowheads, gray_whale, harp_seal
from bioecon.published.checks import (
    DIFFERS,
    MISPRINT,
    NOT_CHECKABLE,
    OWN_INPUT,
    REPRODUCED,
    UNMATCHED,
    Check,
)
from bioecon.results.result import Result
from bioecon.workers import spread

PAPERS: dict[str, Callable[[Model], Iterator[Check]]] = {
    "harp-seal": harp_seal.checks,
    "bering-bowhead": bowheads.woodby_botkin,
    "eastern-arctic-bowhead": bowheads.allen_keay,
    "canada-greenland-bowhead": bowheads.higdon_ferguson,
    "gray-whale": gray_whale.checks,
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Verification(Result):
    """A row for each published value. `passed` is false if any differs without a known reason."""

    def _views(self) -> list[View]:
        views = []
        for problem, rows in self._table.groupby("problem", sort=False):
            shown = rows[["table", "item", "published", "computed", "status"]]
            if len(rows) > 40:
                counts = pd.crosstab(rows["table"], rows["status"]).reindex(rows["table"].unique())
                order = [
                    s
                    for s in (REPRODUCED, OWN_INPUT, MISPRINT, UNMATCHED, NOT_CHECKABLE, DIFFERS)
                    if s in counts
                ]
                views.append(
                    View(
                        counts[order].reset_index(),
                        f"{problem}: values in each table; `.table` lists every one.",
                    )
                )
                shown, problem = (
                    shown[rows["status"] != REPRODUCED],
                    f"{problem}: values not reproduced",
                )
            if len(shown):
                views.append(View(shown.head(100), str(problem), keys=2, mixed=True))
        return views


def _checked(name: str, model: Model) -> list[dict]:
    return [asdict(check) | {"problem": name} for check in PAPERS[name](model)]


def verify(name: str | None = None, parameters: Mapping[str, float] | None = None) -> Verification:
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
        )
        for each, model in models.items()
    ]
    table = pd.DataFrame([row for rows in spread(_checked, tasks, "Verifying") for row in rows])
    notes = []
    for (problem, note), rows in table[table["note"] != ""].groupby(
        ["problem", "note"], sort=False
    ):
        where = f"{problem}, " if name is None else ""
        notes.append(
            f"{where}{listing(rows['table'].unique(), 6)} ({len(rows)} "
            f"value{'s' * (len(rows) > 1)}): {note}"
        )
    counts = ", ".join(
        f"{count:,} {status}" for status, count in table["status"].value_counts().items()
    )
    passed = not (table["status"] == DIFFERS).any()
    return Verification(
        title="Published values beside those computed now",
        _table=table,
        notes=(*notes, f"{'Passed' if passed else 'FAILED'}: {counts}."),
        passed=passed,
    )
