"""The `compare` result: SymPy's steady states beside Ipopt's paths and Bellman's policy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from bioecon.errors import BioeconError, InputError, listing
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.optimum.compare import Compared, compare_at
from bioecon.output.terminal import View
from bioecon.results.result import Figure, Result
from bioecon.results.verdicts import course
from bioecon.results.wording import describe
from bioecon.workers import spread

_COLUMNS = ["discount", "check", "kind", "verdict", "quantity", "analytic", "numeric"]
_COLUMNS += ["relative_error", "value_lost", "horizon", "status", "bellman"]
_CAPTIONS = {
    "pinned": "(a) Short programs pinned at both ends. Errors are relative, and the largest of "
    "each kind.",
    "free": "(b) Long free runs from the initial stock, read just past their middle.",
}
_BELLMAN = "(c) Bellman's policy: its stock in the same year as (b), and the value for ever."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """A row for each state, control and shadow price, in each check at each discount rate."""

    _model: Model

    def _views(self) -> list[View]:
        states, views = self._model.equations.state_names, []
        kinds = {"state": states, "control": self._model.equations.control_names}
        kinds["shadow"] = [f"shadow_{name}" for name in states]
        for check, caption in _CAPTIONS.items():
            rows, table = [], self._table[self._table["check"] == check]
            for _, part in table.groupby((table["quantity"] == states[0]).cumsum()):
                first, errors = part.iloc[0], part.set_index("quantity")["relative_error"]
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


def compare(model: Model, discount: Numbers | None = None) -> Comparison:
    model.need_payoff()
    rates = model.rates(discount)
    parts = list(spread(compare_at, [(model, rate) for rate in rates], "Comparing"))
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

    notes = []
    if len(pinned) and (pinned["status"] == "agrees").all():
        notes.append("Ipopt returns every stationary point that SymPy derived.")
    if at := rates_where(pinned["status"] == "differs"):
        notes.append(f"FAILED: at {at} the pinned program does not return the stationary point.")
    if at := rates_where(pinned["status"] == "beaten"):
        notes.append(
            f"At {at} even the pinned program leaves the stationary point for a better path."
        )
    if at := rates_where(pinned["verdict"] == "not optimal"):
        notes.append(
            f"At {at} a stationary point is not optimal. Its value lost is the present value "
            "given up by staying there; `steady` says why."
        )
    ends: dict[str, list[float]] = {}
    for rate, goes in zip(rates, (part.goes for part in parts)):
        place = f" {describe(model, goes.point.values)}" if goes.point else ""
        ends.setdefault(course(model, goes) + place * (goes.kind == "steady"), []).append(rate)
    if len(ends) > 3 and (table.loc[table["check"] == "free", "status"] == "agrees").all():
        notes.append("From the initial stock the optimum settles at the steady states in (b).")
    else:
        notes += [
            f"From the initial stock, at {listing((f'{r:g}' for r in at), 6)}, the optimum {words}."
            for words, at in list(ends.items())[:8]
        ]
    return Comparison(
        title=f"{model.title}: analytic beside numeric",
        _table=table,
        notes=(*notes, *_on_bellman(model, rates, parts, values)),
        _details={
            "paths": pd.concat([part.years for part in parts], ignore_index=True),
            "bellman": values,
        },
        passed="differs" not in {*pinned["status"], *values["status"]},
        _model=model,
    )


def _on_bellman(
    model: Model, rates: Sequence[float], parts: Sequence[Compared], values: pd.DataFrame
) -> Iterator[str]:
    if len(wrong := values[values["status"] == "differs"]):
        at = listing((f"{rate:g}" for rate in wrong["discount"]), 6)
        yield f"FAILED: at {at} Bellman's value is not that of Ipopt's path."
    reasons: dict[str, list[str]] = {}
    for rate, part in zip(rates, parts):
        if isinstance(part.values, BioeconError):
            why = str(part.values).removeprefix(f"{model.name}: ")
            cause = why.partition(". ")[0] if isinstance(part.values, InputError) else why[:-1]
            reasons.setdefault(cause, []).append(f"{rate:g}")
    for cause, listed in reasons.items():
        yield f"At {listing(listed, 6)} Bellman's method is left out: {cause}."
