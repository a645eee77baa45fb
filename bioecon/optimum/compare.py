"""The `compare` result: SymPy's steady states beside Ipopt's paths.

Neither run starts from the answer. A short program pinned at both ends to a stationary point
must return it. A long free run from the initial stock shows where the optimum really goes.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bioecon.dynamics.equilibria import describe, hidden_states
from bioecon.dynamics.scales import scales_near, scales_of
from bioecon.errors import listing
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.optimum.path.planner import Path, Planner
from bioecon.optimum.steady.long_run import free_run
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.verdict import Verdict, placed_at, resting_values
from bioecon.optimum.steady_states import judged_points
from bioecon.output.terminal import View
from bioecon.results.result import Result
from bioecon.workers import spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PINNED_TOLERANCE = 1e-6
WRONG_GUESSES = [(1.5, 0.5), (0.8, 0.7), (1.2, 1.1)]  # multiples of the states and of the controls
_COLUMNS = [
    "discount",
    "check",
    "kind",
    "verdict",
    "quantity",
    "analytic",
    "numeric",
    "relative_error",
    "value_lost",
    "horizon",
    "status",
]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """A row for each state, control and shadow price, in each check at each discount rate."""

    _model: Model

    def _views(self) -> list[View]:
        equations, views = self._model.equations, []
        states = equations.state_names
        captions = {
            "pinned": (
                "(a) Short programs pinned at both ends. Errors are relative, and the largest of "
                "each kind."
            ),
            "free": "(b) Long free runs from the initial stock, read just past their middle.",
        }
        for check, caption in captions.items():
            rows = []
            table = self._table[self._table["check"] == check]
            for _, part in table.groupby((table["quantity"] == states[0]).cumsum()):
                first, errors = part.iloc[0], part.set_index("quantity")["relative_error"]
                row = {"discount": first["discount"], "kind": first["kind"]}
                row |= {
                    f"{states[0]} analytic": first["analytic"],
                    f"{states[0]} numeric": first["numeric"],
                }
                row |= {
                    "state_error": errors[states].max(),
                    "control_error": errors[equations.control_names].max(),
                }
                row["shadow_error"] = errors[[f"shadow_{name}" for name in states]].max()
                rows.append(
                    row
                    | (
                        {"years": first["horizon"]}
                        if check == "free"
                        else {"value_lost": first["value_lost"]}
                    )
                )
            if rows:
                views.append(
                    View(pd.DataFrame(rows).sort_values("kind", kind="stable"), caption, keys=2)
                )
        return views

    def _draw(self) -> "Figure":
        from bioecon.results.plots import optimum as plots

        return plots.paths(
            self._model, self._details["paths"], (), "free runs beside the steady states"
        )


def pinned_path(model: Model, point: Point, horizon: int | None = None) -> Path:
    """The optimum between two ends pinned at `point`, from guesses that are all wrong."""
    placed, states = placed_at(model, point), len(model.equations.states)
    horizon = horizon or 12 + 4 * max(model.equations.lags.values(), default=0) + 2 * len(
        hidden_states(model)
    )
    scales = scales_near(placed, scales_of(placed), point.values)
    planner = Planner(
        placed, horizon, terminal=resting_values(model, point), scrap=False, scales=scales
    )
    answer = np.tile(np.array([*point.values.values()])[:, None], horizon + 1)
    is_state = np.arange(len(answer))[:, None] < states
    return planner.solve(
        placed, point.discount, [answer * np.where(is_state, *off) for off in WRONG_GUESSES]
    )


def _beside(system: System, point: Point | None, path: Path, index: int) -> list[dict[str, Any]]:
    """An error is relative to the analytic value or, where that is 0, to the quantity's scale."""
    numeric = {name: series[index] for name, series in path.values.items()}
    numeric |= {f"shadow_{name}": series[index] for name, series in path.shadows.items()}
    analytic = (
        [*point.values.values(), *point.shadows.values()] if point else [math.nan] * len(numeric)
    )
    return [
        {
            "quantity": name,
            "analytic": exact,
            "numeric": value,
            "relative_error": abs(value - exact) / (abs(exact) or unit),
        }
        for (name, value), exact, unit in zip(numeric.items(), analytic, system.units)
    ]


def _pinned_rows(system: System, point: Point, verdict: Verdict) -> list[dict[str, Any]]:
    path = pinned_path(system.model, point)
    rows = _beside(system, point, path, path.horizon // 3)
    agrees = max(row["relative_error"] for row in rows) < PINNED_TOLERANCE
    weights = system.model.time(point.discount).weights(path.horizon)
    unit = scales_near(system.model, system.scales, point.values).payoff
    gain = (path.payoff - point.payoff) @ weights / unit
    beaten = verdict.word != "optimal" and gain > 1e-9
    # A payoff can be flat, so that other paths tie with the steady one.
    status = (
        "agrees"
        if agrees
        else "beaten"
        if beaten
        else "ties"
        if abs(gain) < 1e-9 and not point.isolated
        else "differs"
    )
    head = {
        "check": "pinned",
        "kind": point.kind,
        "verdict": verdict.word,
        "value_lost": verdict.value_lost,
    }
    return [head | row | {"horizon": path.horizon, "status": status} for row in rows]


def _compare_rate(model: Model, rate: float) -> tuple[list[dict[str, Any]], pd.DataFrame, str]:
    system, judged = System(model), judged_points(model, [rate])[rate]
    # With a bound binding, the pinned end leaves the shadow prices undetermined.
    rows = [
        row
        for point, verdict in judged
        if point.kind != "corner"
        for row in _pinned_rows(system, point, verdict)
    ]
    path, goes = free_run(system, rate, [point for point, _ in judged], precise=True)
    verdict = next((verdict.word for point, verdict in judged if point is goes.point), "")
    head = {
        "check": "free",
        "kind": goes.point.kind if goes.point else goes.kind,
        "verdict": verdict,
        "horizon": path.horizon,
    }
    head["status"] = "agrees" if goes.point else goes.kind
    rows += [head | row for row in _beside(system, goes.point, path, goes.index)]
    series = {name: values[: path.horizon] for name, values in path.values.items()}
    frame = pd.DataFrame(
        {"discount": rate, "year": path.first_year + np.arange(path.horizon), **series}
    )
    place = f" {describe(model, goes.point.values)}" if goes.kind == "steady" and goes.point else ""
    return [{"discount": rate, **row} for row in rows], frame, goes.words + place


def compare(model: Model, discount: Numbers | None = None) -> Comparison:
    model.need_payoff()
    rates = model.rates(discount)
    parts = list(spread(_compare_rate, [(model, rate) for rate in rates], "Comparing"))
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
    for rate, (_, _, words) in zip(rates, parts):
        ends.setdefault(words, []).append(rate)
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
