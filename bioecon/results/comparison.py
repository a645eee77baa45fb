"""The `compare` result: SymPy's steady states beside Ipopt's paths and Bellman's policy."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bioecon.errors import BioeconError, InputError, listing
from bioecon.model.model import Model
from bioecon.optimum.compare import Compared
from bioecon.output.terminal import View
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.verdicts import course
from bioecon.results.wording import abridged, defined, describe, units_of

_COLUMNS = ["discount", "check", "kind", "verdict", "quantity", "analytic", "numeric"]
_COLUMNS += ["relative_error", "value_lost", "horizon", "status", "bellman"]
_CAPTIONS = {
    "pinned": "(a) Short programs pinned at both ends. Errors are relative, and the largest of "
    "each kind. Value lost is the present value given up by staying.",
    "free": "(b) Long free runs from the initial stock, read just past their middle.",
}
_METHOD = (
    "Analytic values solve the Lagrangian's conditions. Numeric ones are from the middle of a "
    "short "
    "program that is pinned at both ends and started from wrong guesses, or else of a long free "
    "run."
)
_BELLMAN = "(c) Bellman's policy: its stock in the same year as (b), and the value for ever."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """A row for each state, control and shadow price, in each check at each discount rate."""

    _model: Model
    _source: str  # of `details["published"]`

    def _views(self, verbose: bool) -> list[View]:
        rows = _side_by_side(self._model, self._table, self._details.get("published"), self._source)
        caption = f"{defined(rows['discount'])} {units_of(self._model, rows)}".strip()
        starred = rows.rename(columns={n: f"{n}*" for n in self._model.equations.variable_names})
        return [View(starred, caption, 2), *(self._checks() if verbose else ())]

    def _checks(self) -> list[View]:
        states = self._model.equations.state_names
        views = []
        kinds = {"state": states, "control": self._model.equations.control_names}
        kinds["shadow"] = [f"shadow_{name}" for name in states]
        for check, caption in _CAPTIONS.items():
            rows = []
            table = self._table[self._table["check"] == check]
            for _, part in table.groupby((table["quantity"] == states[0]).cumsum()):
                first = part.iloc[0]
                errors = part.set_index("quantity")["relative_error"]
                row = {"discount": first["discount"], "kind": first["kind"]}
                row |= {f"{states[0]} {way}": first[way] for way in ("analytic", "numeric")}
                row |= {f"{kind}_error": errors[names].max() for kind, names in kinds.items()}
                label, last = ("years", "horizon") if check == "free" else ("value_lost",) * 2
                rows.append(row | {label: first[last]})
            if rows:
                views.append(
                    View(pd.DataFrame(rows).sort_values("kind", kind="stable"), caption, 2)
                )
        if len(values := self._details["bellman"]):
            ends = self._table[
                (self._table["check"] == "free") & (self._table["quantity"] == states[0])
            ]
            shown = values.rename(columns={"numeric": "value numeric", "bellman": "value bellman"})
            stocks = ends.set_index("discount")["bellman"]
            shown.insert(1, f"{states[0]} bellman", values["discount"].map(stocks))
            views.append(View(shown, _BELLMAN))
        return views

    def _draw(self) -> Figure:
        from bioecon.results.plots import optimum as plots

        return plots.paths(
            self._model, self._details["paths"], (), "free runs beside the steady states"
        )


def _paper_row(published: pd.DataFrame | None, row: pd.Series) -> pd.Series | None:
    """A paper's steady states are taken to be the interior ones."""
    if published is None or row["kind"] != "interior":
        return None
    own = published[np.isclose(published["discount"], row["discount"])]
    return own.iloc[0].drop("discount") if len(own) else None


def _points(model: Model, table: pd.DataFrame) -> list[pd.DataFrame]:
    """The rows of each steady state: from its pinned program, or else from a free run."""
    starts = (table["quantity"] == model.equations.state_names[0]).cumsum()
    pinned = {*table.loc[table["check"] == "pinned", ["discount", "kind"]].itertuples(index=False)}
    parts = [part.set_index("quantity") for _, part in table.groupby(starts)]
    return [
        part
        for part in parts
        if part["check"].iloc[0] == "pinned" or (*part[["discount", "kind"]].iloc[0],) not in pinned
    ]


def _side_by_side(
    model: Model, table: pd.DataFrame, published: pd.DataFrame | None, source: str
) -> pd.DataFrame:
    """Under a heading for each kind. A state that no rate changes is shown once, at its worst."""
    names = model.equations.variable_names
    groups = dict[str, dict[tuple, list[pd.DataFrame]]]()
    for part in _points(model, table):
        first = part.iloc[0]
        key = (
            *map("{:.7g}".format, part["analytic"].fillna(part["numeric"])[names]),
            first["verdict"],
        )
        groups.setdefault(first["kind"], {}).setdefault(key, []).append(part)
    rows = list[dict[str, Any]]()
    rates = table["discount"].nunique()
    for kind in sorted(groups, key=lambda kind: kind != "interior"):
        rows.append({"discount": kind})
        for alike in groups[kind].values():
            worst = [max(alike, key=lambda part: part["relative_error"].max())]
            for part in worst if (is_any := len(alike) == rates > 1) else alike:
                first = part.iloc[0]
                head = {
                    "discount": "any" if is_any else first["discount"],
                    "verdict": first["verdict"],
                }
                rows.append(head | {"from": "analytic", **part["analytic"][names]})
                rows.append({"from": "numeric", **part["numeric"][names]})
                if (paper := _paper_row(published, first)) is not None:
                    rows.append({"from": source, **paper})
    return abridged(model, pd.DataFrame(rows, columns=["discount", "from", *names, "verdict"]))


def _answer(
    model: Model, table: pd.DataFrame, published: pd.DataFrame | None, source: str
) -> Iterator[Answer]:
    pinned = table[table["check"] == "pinned"]
    if len(pinned) and (pinned["status"] == "agrees").all():
        error = 10 ** math.ceil(math.log10(max(pinned["relative_error"].max(), 1e-12)))
        yield Answer(
            "Ipopt returns every steady state that SymPy derived, to a relative error under "
            f"{error:.0e}."
        )
    elif not len(pinned):
        yield Answer("No steady state is free of its bounds, so only long runs are compared.")
    gaps = [
        (part["analytic"] - paper).abs().max()
        for part in _points(model, table)
        if (paper := _paper_row(published, part.iloc[0])) is not None
    ]
    if gaps:
        yield Answer(
            f"The analytic values are within {math.ceil(max(gaps)):,} of {source} in "
            f"{model.spec.source}."
        )


def comparison(
    model: Model, parts: Sequence[Compared], paper: tuple[str, pd.DataFrame] | None
) -> Comparison:
    """Put the checks at each rate into words, beside a `paper`'s named table of steady states."""
    rates = [part.rate for part in parts]
    table = pd.DataFrame([row for part in parts for row in part.rows], columns=_COLUMNS)
    pinned = table[table["check"] == "pinned"]
    values = pd.DataFrame(
        [
            {"discount": rate} | p.values
            for rate, p in zip(rates, parts)
            if isinstance(p.values, dict)
        ],
        columns=["discount", "numeric", "bellman", "relative_error", "status"],
    )

    def rates_where(rows: pd.Series) -> str:
        return listing((f"{rate:g}" for rate in pinned.loc[rows, "discount"].unique()), 6)

    source, published = paper or ("", None)
    notes: list[str] = [*_answer(model, table, published, source)]
    if at := rates_where(pinned["status"] == "differs"):
        notes.append(
            Answer(
                f"FAILED: at discount {at}, the pinned program does not return the steady state."
            )
        )
    if at := rates_where(pinned["status"] == "beaten"):
        notes.append(
            Answer(f"At discount {at}, even the pinned program leaves a steady state to earn more.")
        )
    if at := rates_where(pinned["verdict"] == "not optimal"):
        notes.append(Answer(f"At discount {at}, a steady state is not optimal; `steady` says why."))
    ends: dict[str, list[float]] = {}
    for rate, goes in zip(rates, (part.goes for part in parts)):
        place = f" {describe(model, goes.point.values)}" if goes.point else ""
        ends.setdefault(course(model, goes) + place * (goes.kind == "steady"), []).append(rate)
    if len(ends) > 3 and (table.loc[table["check"] == "free", "status"] == "agrees").all():
        notes.append("From the initial stock the optimum settles at these steady states.")
    else:
        notes += [
            f"At discount {listing((f'{r:g}' for r in at), 6)}, the optimum from the initial stock "
            f"{words}."
            for words, at in list(ends.items())[:8]
        ]
    return Comparison(
        title=f"{model.title}: analytic beside numeric",
        _table=table,
        notes=(*notes, *_on_bellman(model, rates, parts, values), _METHOD),
        _details={
            "paths": pd.concat([part.years for part in parts], ignore_index=True),
            "bellman": values,
        }
        | ({} if published is None else {"published": published}),
        passed="differs" not in {*pinned["status"], *values["status"]},
        _model=model,
        _source=source,
    )


def _on_bellman(
    model: Model, rates: Sequence[float], parts: Sequence[Compared], values: pd.DataFrame
) -> Iterator[str]:
    if len(wrong := values[values["status"] == "differs"]):
        at = listing((f"{rate:g}" for rate in wrong["discount"]), 6)
        yield Answer(f"FAILED: at discount {at}, Bellman's value is not that of Ipopt's path.")
    elif len(values):
        yield (
            "Bellman's equation, a third method, gives the value of Ipopt's path to a relative "
            f"error of {values['relative_error'].max():.0e}."
        )
    reasons: dict[str, list[str]] = {}
    for rate, part in zip(rates, parts):
        if isinstance(part.values, BioeconError):
            why = str(part.values).removeprefix(f"{model.name}: ")
            cause = why.partition(". ")[0] if isinstance(part.values, InputError) else why[:-1]
            reasons.setdefault(cause, []).append(f"{rate:g}")
    for cause, listed in reasons.items():
        yield f"At discount {listing(listed, 6)}, Bellman's method is left out: {cause}."
