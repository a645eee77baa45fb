"""The `optimize` result: optimal paths, and their spread over a saved fit's draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bioecon.dynamics.equilibria import hidden_states
from bioecon.errors import InputError, SolveError
from bioecon.model.lists import Numbers, grid
from bioecon.model.model import Model
from bioecon.optimum.chain import Chain
from bioecon.optimum.path.planner import Path, check_horizon
from bioecon.optimum.request import (
    Terminal,
    default_horizon,
)
from bioecon.optimum.steady.long_run import Destination, destination
from bioecon.optimum.sweeps import check_sweep, split_discount
from bioecon.output.terminal import View, number, thinned
from bioecon.results.result import Result
from bioecon.workers import progress, spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHAIN = 128  # solves of a concave problem that start from one another
DRAWS_SOLVED = 200


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Result):
    """A row for each year with a decision. `details["summary"]` has one for each path."""

    _model: Model
    _varied: tuple[str, ...]

    @property
    def npv(self) -> Any:
        """The present value: a number, or a Series when there are several paths."""
        summary = self._details["summary"]
        return (
            float(summary["npv"].iloc[0])
            if len(summary) == 1
            else summary.set_index(["discount", *self._varied])["npv"]
        )

    @property
    def residual(self) -> float:
        """The largest violation of the current-value optimality conditions, in scaled units."""
        return float(self._details["summary"]["residual"].max())

    def _views(self) -> list[View]:
        summary, hidden = self._details["summary"], hidden_states(self._model)
        if len(summary) > 1:
            shown = summary.drop(
                columns=["starts", "failed_starts", *(f"final_{name}" for name in hidden)]
            )
            caption = "One row for each path; --format csv gives every year."
            return [
                View(
                    shown.rename(columns={"residual": "residual_error"}),
                    caption,
                    keys=1 + len(self._varied),
                )
            ]
        table = self._table.drop(columns=["discount", *self._varied])
        if hidden:
            table.insert(1, "abundance", self._model.abundance_at(table))
            table = table[
                [
                    c
                    for c in table
                    if not any(c in (n, f"shadow_{n}", f"{n}_lower", f"{n}_upper") for n in hidden)
                ]
            ]
        shown = thinned(table)
        return [
            View(
                shown, "Selected years; --format csv gives all." if len(shown) < len(table) else ""
            )
        ]

    def _draw(self) -> "Figure":
        from bioecon.results.plots import optimum as plots

        return plots.paths(self._model, self._table, self._varied)


def optimize(
    model: Model,
    discount: Numbers | None = None,
    horizon: int | None = None,
    terminal: Terminal = "free",
    constraints: Sequence[str] = (),
    vary: Mapping[str, Numbers] | None = None,
) -> Optimum:
    model.need_payoff()
    discount, vary = split_discount(model, discount, vary)
    rates, changes = model.rates(discount), grid(vary)
    check_sweep(len(rates) * len(changes))
    horizon = check_horizon(model, default_horizon(model, horizon), rates)
    models = [model.with_parameters(change) if change else model for change in changes]
    cases = [(one, rate) for one in models for rate in rates]
    chain = Chain(horizon, terminal, constraints)
    solved = [chain.solve(*cases[0])]
    size = CHAIN if solved[0][0].is_global and terminal != "steady" else 1
    solved += [
        chain.solve(*case) for case in progress(cases[1:size], len(cases[1:size]), "Optimal paths")
    ]
    tasks = [
        (Chain(horizon, terminal, constraints), cases[k : k + size])
        for k in range(size, len(cases), size)
    ]
    solved += [one for part in spread(Chain.solve_all, tasks, "Optimal paths") for one in part]
    labels = [change for change in changes for _ in rates]
    notes = list(dict.fromkeys(note for _, said in solved for note in said))[:6]
    result = result_of(model, [path for path, _ in solved], labels, notes)
    if model.saved_draws() is None:
        return result
    # One draw's smooth optimum can start the next. A cycle's period may change, so it cannot.
    smooth = all((goes := _course(model, path)) and goes.kind != "cycle" for path, _ in solved)
    return _with_intervals(
        result, cases, Chain(horizon, terminal, constraints, follows_local=smooth)
    )


def result_of(
    model: Model, paths: Sequence[Path], labels: Sequence[Mapping[str, float]], notes: Sequence[str]
) -> Optimum:
    horizon, states = paths[0].horizon, model.equations.state_names
    if any(path.values.keys() != paths[0].values.keys() for path in paths):
        raise InputError(
            "the varied parameter changes the model's states. Run each value with --set."
        )
    keys = {
        "discount": [path.discount for path in paths],
        **{name: [label[name] for label in labels] for name in labels[0]},
    }
    table = {name: np.repeat(column, horizon) for name, column in keys.items()}
    table["year"] = np.concatenate([path.first_year + np.arange(horizon) for path in paths])
    table |= {
        name: np.concatenate([path.values[name][:horizon] for path in paths])
        for name in paths[0].values
    }
    table["payoff"] = np.concatenate([path.payoff for path in paths])
    table |= {
        f"shadow_{name}": np.concatenate([path.shadows[name] for path in paths]) + 0.0
        for name in states
    }
    summary = pd.DataFrame(
        {
            **keys,
            "npv": [path.npv for path in paths],
            **{f"final_{name}": [path.values[name][-1] for path in paths] for name in states},
            "optimum": ["global" if path.is_global else "local" for path in paths],
            "residual": [path.residual for path in paths],
            "starts": [path.starts for path in paths],
            "failed_starts": [path.failed_starts for path in paths],
        }
    )
    return Optimum(
        title=f"{model.title}: optimal path over {horizon:,} years",
        _table=pd.DataFrame(table),
        notes=(*_findings(model, paths, summary), *notes),
        _details={"summary": summary},
        _model=model,
        _varied=tuple(labels[0]),
    )


def _course(model: Model, path: Path) -> Destination | None:
    """None for a path too short to tell."""
    units = np.array([np.abs(series).max() or 1.0 for series in path.values.values()])
    return destination(model, path, [], units) if path.horizon >= 30 else None


def _findings(model: Model, paths: Sequence[Path], summary: pd.DataFrame) -> list[str]:
    notes = []
    if len(paths) == 1:
        path = paths[0]
        notes.append(
            f"Present value {number(path.npv, 8)} at a discount rate of {path.discount:g}."
        )
        goes = _course(model, path)
        if goes and goes.kind in ("cycle", "extinction"):
            notes[0] += f" The optimum {goes.words}."
    local = summary[summary["optimum"] == "local"]
    if local.empty:
        quality = "The program is concave at these shadow prices, so the optimum is global."
    else:
        where = (
            "" if len(local) == len(summary) else f" for {len(local)} of the {len(summary)} paths"
        )
        failed = (
            f" Ipopt did not converge from {local['failed_starts'].sum()} of them."
            if local["failed_starts"].any()
            else ""
        )
        quality = (
            f"The program is not concave{where}, so the optimum is local: the best of "
            f"{local['starts'].max()} starts.{failed}"
        )
    return [
        *notes,
        (
            f"{quality} Largest residual of the current-value conditions: "
            f"{summary['residual'].max():.1e}."
        ),
    ]


def drawn_models(model: Model, draws: pd.DataFrame) -> list[Model]:
    def drawn(row: Mapping[str, float]) -> Model:
        parameters = {name: row.get(name, value) for name, value in model.parameters.items()}
        given = {
            **model.given,
            **{name: value for name, value in row.items() if name not in parameters},
        }
        return replace(model, parameters=parameters, given=given, draws=None)

    return [drawn(row) for row in draws.to_dict("records")]


def _with_intervals(result: Optimum, cases: Sequence[tuple[Model, float]], chain: Chain) -> Optimum:
    """Solve again for each saved draw, as if it were known to be the truth."""
    table, summary, notes = result.table, result.details["summary"], list(result.notes)
    names, failures, total = result._model.equations.variable_names, 0, 0
    for k, (model, rate) in enumerate(cases):
        draws = model.saved_draws()
        if draws is None:
            continue
        drawn = [(one, rate) for one in drawn_models(model, draws.head(DRAWS_SOLVED))]
        tasks = [(replace(chain), drawn[first : first + 50]) for first in range(0, len(drawn), 50)]
        paths = [
            p for part in spread(Chain.attempt_all, tasks, "Draws") for p in part if p is not None
        ]
        failures, total = failures + len(drawn) - len(paths), total + len(drawn)
        if not paths:
            raise SolveError(f"{model.name}: no optimum was found for any of the saved draws.")
        rows = table.index[k * chain.horizon : (k + 1) * chain.horizon]
        for name in names:
            ends = np.percentile(
                [p.values[name][: chain.horizon] for p in paths], [2.5, 97.5], axis=0
            )
            table.loc[rows, f"{name}_lower"], table.loc[rows, f"{name}_upper"] = ends
        summary.loc[k, ["npv_lower", "npv_upper"]] = np.percentile(
            [p.npv for p in paths], [2.5, 97.5]
        )
    if len(summary) == 1:
        notes[0] += (
            f" Its 95% interval is {number(summary['npv_lower'][0])} to "
            f"{number(summary['npv_upper'][0])}."
        )
    notes.append(
        f"Intervals hold 95% of the optima of {total} saved draws, each solved as if it were the "
        f"truth; {failures} failed."
    )
    return replace(result, _table=table, _details={"summary": summary}, notes=tuple(notes))
