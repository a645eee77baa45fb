"""The `compare` result: SymPy's steady states beside Ipopt's paths."""

from dataclasses import dataclass

import pandas as pd

from bioecon.errors import listing
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.optimum.compare import compare_at
from bioecon.output.terminal import View
from bioecon.results.result import Figure, Result
from bioecon.results.verdicts import course
from bioecon.results.wording import describe
from bioecon.workers import spread

_COLUMNS = ["discount", "check", "kind", "verdict", "quantity", "analytic", "numeric"]
_COLUMNS += ["relative_error", "value_lost", "horizon", "status"]
_CAPTIONS = {
    "pinned": "(a) Short programs pinned at both ends. Errors are relative, and the largest of "
    "each kind.",
    "free": "(b) Long free runs from the initial stock, read just past their middle.",
}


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
    table = pd.DataFrame([row for rows, _, _ in parts for row in rows], columns=_COLUMNS)
    pinned = table[table["check"] == "pinned"]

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
    for rate, (_, _, goes) in zip(rates, parts):
        place = f" {describe(model, goes.point.values)}" if goes.point else ""
        ends.setdefault(course(goes) + place * (goes.kind == "steady"), []).append(rate)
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
        notes=tuple(notes),
        _details={"paths": pd.concat([frame for _, frame, _ in parts], ignore_index=True)},
        passed=not (pinned["status"] == "differs").any(),
        _model=model,
    )
