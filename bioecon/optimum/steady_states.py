"""The `steady` result: every steady state, with its verdict."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bioecon.dynamics.equilibria import describe, equilibria, hidden_states
from bioecon.errors import SolveError, listing
from bioecon.model.lists import Numbers, grid
from bioecon.model.model import Model
from bioecon.optimum.conditions import RHO
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.verdict import Verdict, judge
from bioecon.optimum.sweeps import check_sweep, split_discount
from bioecon.output.terminal import View, number
from bioecon.results.result import Result
from bioecon.workers import spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RATES_PER_TASK = 12
Judged = list[tuple[Point, Verdict]]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SteadyStates(Result):
    """A row for each steady state at each discount rate."""

    _model: Model
    _varied: tuple[str, ...]

    def _views(self) -> list[View]:
        views = [View(_by_kind(self._model, self._table, self._varied), keys=1 + len(self._varied))]
        captions = {
            "intervals": "95% intervals over the saved draws",
            "elasticities": "Elasticities: the % change for a 1% rise in each parameter",
        }
        for name, caption in captions.items():
            if name in self._details:
                table = self._details[name].drop(
                    columns=hidden_states(self._model), errors="ignore"
                )
                views.append(
                    View(table, caption, keys=3 + len(self._varied), mixed=name == "intervals")
                )
        return views

    def _draw(self) -> "Figure":
        from bioecon.results.plots import optimum as plots

        return plots.steady_states(self._model, self._table, self._varied)


def _by_kind(model: Model, table: pd.DataFrame, varied: Sequence[str]) -> pd.DataFrame:
    """Rows under a heading for each kind. A state that no rate changes is shown once."""
    hidden = hidden_states(model)
    columns = [
        c
        for c in table.columns[: table.columns.get_loc("kind")]
        if c.removeprefix("shadow_") not in hidden
    ]
    if hidden:
        table = table.assign(abundance=model.abundance_at(table))
        columns.insert(1 + len(varied), "abundance")
    columns.append("verdict")
    rates, parts = table["discount"].nunique(), []
    for kind in ("interior", "satiated", "corner"):
        rows = table.loc[table["kind"] == kind, columns].astype({"discount": object})
        if len(rows):
            alike = rows[columns[1:]].map(
                lambda cell: cell if isinstance(cell, str) else f"{cell:.7g}"
            )
            constant = (alike.groupby(columns[1:])["verdict"].transform("size") == rates) & (
                rates > 1
            )
            rows.loc[constant, "discount"] = "any"
            parts += [pd.DataFrame({"discount": [kind]}), rows[~(constant & alike.duplicated())]]
    return pd.concat(parts)[columns]


def judged_points(model: Model, rates: Sequence[float]) -> dict[float, Judged]:
    system = System(model)
    return {
        rate: [(p, judge(system, p, points)) for p in points]
        for rate, points in system.points(rates).items()
    }


def _rows(
    model: Model, rates: Sequence[float], elasticities: bool
) -> tuple[list[dict], dict[str, list[dict]], list[tuple[float, str]]]:
    """Main rows, rows of the further tables, and remarks by rate."""
    rows, remarks = [], []
    details: dict[str, list[dict]] = {"elasticities": [], "intervals": []}
    system = System(model)
    for rate, judged in judged_points(model, rates).items():
        for point, verdict in judged:
            rows.append(_row(point, verdict))
            if not point.isolated:
                remarks.append(
                    (rate, "There is a whole range of steady states; only examples are shown.")
                )
            head = {"discount": rate, "kind": point.kind}
            if elasticities and any(point.values.values()):
                details["elasticities"] += [head | row for row in _elasticities(system, point)]
            if (draws := model.saved_draws()) is not None and any(point.values.values()):
                intervals, lost = _intervals(system, point, draws)
                details["intervals"] += [head | row for row in intervals]
                rows[-1] |= {
                    f"{row['name']}_{end}": row[end]
                    for row in intervals
                    for end in ("lower", "upper")
                }
                if lost:
                    remarks.append(
                        (
                            rate,
                            (
                                f"{lost} of {len(draws)} draws have no {point.kind} steady state "
                                "like this one, and are left out of its intervals."
                            ),
                        )
                    )
        extinct = any(not any(point.values.values()) for point, _ in judged)
        rivals = len(judged) > 1 and all(
            verdict.searched for _, verdict in judged if verdict.word == "optimal"
        )
        if (
            extinct
            or rivals
            or not any(verdict.word == "optimal" or verdict.cycle for _, verdict in judged)
        ):
            remark, limit = _from_initial_stock(system, rate, judged)
            remarks.append((rate, remark))
            rows += [limit] if limit else []
    return rows, details, remarks


def _row(point: Point, verdict: Verdict) -> dict[str, Any]:
    shadows = {f"shadow_{name}": price for name, price in point.shadows.items()}
    binds = (
        f" Binding: {listing(point.binding, 4)}."
        if point.binding and any(point.values.values())
        else ""
    )
    return {
        "discount": point.discount, **point.values, "payoff": point.payoff, **shadows,
        "kind": point.kind, "verdict": verdict.word, "method": point.method,
        "value_lost": verdict.value_lost, "reason": verdict.reason + binds,
    }  # fmt: skip


def _from_initial_stock(
    system: System, rate: float, judged: Judged
) -> tuple[str, dict[str, Any] | None]:
    """Where the optimum goes, and a row for extinction if the conditions are undefined there."""
    from bioecon.optimum.steady.long_run import extinct_limit, free_run

    model, points = system.model, [point for point, _ in judged]
    try:
        path, goes = free_run(system, rate, points)
    except SolveError as error:
        return (
            (
                "The optimal path from the initial stock was not found: "
                f"{str(error).split(': ', 1)[1]}"
            ),
            None,
        )
    place = (
        f" ({describe(model, goes.point.values)})" if goes.kind == "steady" and goes.point else ""
    )
    remark = f"From the initial stock the optimum {goes.words}{place}."
    limit = extinct_limit(system, path, goes)
    if limit is None:
        return remark, None
    reason = (
        "The optimal path tends to extinction, where shadow prices are undefined (numerical "
        "evidence)."
    )
    if any(limit.values.values()):
        reason += " The other stocks are read from that path, to about three digits."
    return remark, _row(limit, Verdict("optimal", reason))


def _elasticities(system: System, point: Point) -> list[dict[str, Any]]:
    """Central differences in the logarithm of each parameter, and of the discount rate."""
    model, step = system.model, 1e-5
    names = [name for name in model.parameters if name not in model.structural]
    factors = np.exp(step * np.kron(np.eye(len(names) + 1), [1, -1]))
    changes = {name: model.parameters[name] * row for name, row in zip(names, factors)}
    moved = system.moved(
        point, changes | {RHO.name: model.time(point.discount * factors[-1]).factor}
    )
    own = {
        **point.values,
        "payoff": point.payoff,
        **{f"shadow_{n}": v for n, v in point.shadows.items()},
    }
    slopes = {
        n: ((v[::2] - v[1::2]) / (2 * step * own[n])).round(7) + 0.0
        if own[n]
        else np.full(len(factors), np.nan)
        for n, v in moved.items()
    }
    return [
        {"parameter": name} | {n: row[k] for n, row in slopes.items()}
        for k, name in enumerate([*names, "discount"])
    ]


def _intervals(
    system: System, point: Point, draws: pd.DataFrame
) -> tuple[list[dict[str, Any]], int]:
    changes = {name: draws[name].to_numpy() for name in draws if name in system.model.parameters}
    if not changes:
        return [], 0
    moved = system.moved(point, changes, steps=6)
    own = {**point.values, "payoff": point.payoff}
    kept = np.isfinite(moved["payoff"])
    ends = {
        name: np.percentile(moved[name][kept], [2.5, 97.5]) if kept.any() else [np.nan] * 2
        for name in own
    }
    rows = [{"name": n, "estimate": own[n], "lower": ends[n][0], "upper": ends[n][1]} for n in own]
    return rows, int((~kept).sum())


def steady_states(
    model: Model,
    discount: Numbers | None = None,
    vary: Mapping[str, Numbers] | None = None,
    elasticities: bool = False,
) -> SteadyStates:
    model.need_payoff()
    discount, vary = split_discount(model, discount, vary)
    rates, cases = model.rates(discount), grid(vary)
    chunks = [rates[k : k + RATES_PER_TASK] for k in range(0, len(rates), RATES_PER_TASK)]
    work = [(case, chunk) for case in cases for chunk in chunks]
    check_sweep(len(cases) * len(rates))
    tasks = [(model.with_parameters(case), chunk, elasticities) for case, chunk in work]
    rows: list[dict] = []
    details: dict[str, list[dict]] = {}
    remarks: dict[str, list[str]] = {}
    for (case, _), (found, extra, said) in zip(work, spread(_rows, tasks, "Steady states")):
        rows += [{"discount": row["discount"], **case, **row} for row in found]
        for name, more in extra.items():
            details.setdefault(name, []).extend(
                {"discount": row["discount"], **case, **row} for row in more
            )
        for rate, remark in dict.fromkeys(said):
            remarks.setdefault(remark, []).append(_case_label(rate, case))
    if not rows:
        raise SolveError(
            f"{model.name}: no steady state satisfies the optimality conditions. "
            f"{' '.join(remarks)}"
        )
    table = pd.DataFrame(rows)
    notes = _explanations(model, table, list(vary), len(cases) * len(rates))
    notes += [
        f"At discount {listing(labels, 4)}, {remark[0].lower()}{remark[1:]}"
        for remark, labels in list(remarks.items())[:8]
    ]
    methods = set(table["method"])
    how = {
        "closed form": "from closed forms (see `derive`)",
        "numeric": "numerically, from many starts",
    }
    notes.append("Solved " + " and ".join(how[m] for m in how if m in methods) + ".")
    if not vary:
        notes[-1] += " " + equilibria(model).notes[0]
    return SteadyStates(
        title=f"{model.title}: steady states",
        _table=table,
        notes=tuple(notes),
        _details={name: pd.DataFrame(more) for name, more in details.items() if more},
        _model=model,
        _varied=tuple(vary),
    )


def _case_label(rate: float, case: Mapping[str, float]) -> str:
    return " ".join([f"{rate:g}", *(f"{name}={value:g}" for name, value in case.items())])


def _explanations(model: Model, table: pd.DataFrame, varied: list[str], cases: int) -> list[str]:
    notes = []
    for (kind, verdict, reason), rows in table.groupby(["kind", "verdict", "reason"], sort=False):
        rates = list(dict.fromkeys(rows["discount"]))
        where = f" at {listing((f'{rate:g}' for rate in rates), 6)}"
        if len(rates) > 6:
            where = f" at {len(rates)} rates from {min(rates):g} to {max(rates):g}"
        if varied:
            where = f" in {len(rows)} of the rows"
        elif len(rates) == cases:
            where = ""
        if len(rows) == 1 and not varied and (table["kind"] == kind).sum() > cases:
            where += f" ({describe(model, rows.iloc[0])})"
        lost = (
            f" Staying loses {number(rows['value_lost'].iloc[0])} in present value."
            if len(rows) == 1 and 0 < rows["value_lost"].iloc[0] < math.inf
            else ""
        )
        notes.append(f"{kind.title()}{where}: {verdict}. {reason}{lost}")
    return notes if len(notes) <= 8 else [*notes[:8], "Every row's reason is in --format csv."]
