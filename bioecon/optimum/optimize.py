"""The `optimize` result, and the `Program` that users can change before solving."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import sympy as sp

from bioecon.dynamics.equilibria import abundance_at, describe, hidden_states
from bioecon.dynamics.production import unfished
from bioecon.errors import InputError, SolveError, listing, quote, unknown
from bioecon.model.equations import Constraint
from bioecon.model.lists import Numbers, grid, to_float
from bioecon.model.model import Model
from bioecon.model.symbols import names_in
from bioecon.model.tape import evaluate
from bioecon.optimum.long_run import Destination, destination, free_run
from bioecon.optimum.path import Path, Planner, check_horizon
from bioecon.optimum.stationary import System
from bioecon.optimum.steady import judged_points
from bioecon.optimum.sweeps import check_sweep, split_discount
from bioecon.optimum.verdict import resting_values
from bioecon.output.result import Result
from bioecon.output.terminal import View, number, thinned
from bioecon.workers import progress, spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Terminal = str | Mapping[str, float]
DEFAULT_HORIZON = 100
CHAIN = 128  # solves of a concave problem that start from one another
DRAWS_SOLVED = 200


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Result):
    """Optimal paths: a row for each year with a decision. `details["summary"]` has one for each path."""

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
            table.insert(1, "abundance", abundance_at(self._model, table))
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
        from bioecon.optimum import plots

        return plots.paths(self._model, self._table, self._varied)


def stated_constraints(model: Model, texts: Sequence[str]) -> tuple[Constraint, ...]:
    """Users' constraints, in which `unfished` stands for the reference size."""
    size = sp.Dummy("unfished")
    found = model.constraints(texts, {"unfished": size})
    if not any(c.expression.has(size) for c in found):
        return found
    value = sp.Float(unfished(model), 17)
    return tuple(replace(c, expression=c.expression.xreplace({size: value})) for c in found)


def default_horizon(model: Model, horizon: int | None) -> int:
    """The problem's own, or else as far as its series go."""
    if horizon is None:
        horizon = model.spec.economics.horizon
    if horizon is not None:
        return horizon
    ends = [
        s.index[-1]
        for name, s in model.file.series.items()
        if model.spec.series[name].after != "hold"
    ]
    return max(1, int(min(ends)) - model.first_year + 1) if ends else DEFAULT_HORIZON


def _terminal(model: Model, terminal: Terminal, rate: float) -> tuple[dict[str, float] | None, str]:
    """The values that the end is pinned to, and a note on them."""
    states = [state.name for state in model.equations.states]
    if not isinstance(terminal, str):
        for name in terminal.keys() - set(states):
            raise InputError(f"--terminal: {unknown('state', name, states)}")
        return {name: to_float(value) for name, value in terminal.items()}, ""
    if terminal == "free":
        return None, ""
    if terminal != "steady":
        raise InputError(
            f"--terminal is {quote(terminal)}. Give free, steady, or a stock like {states[0]}=1000."
        )
    judged = judged_points(model, [rate])[rate]
    start = model.starting_values(model.values(), {})
    here = [
        pair
        for pair in judged
        if all(np.isclose(pair[0].values[n], start[n], rtol=1e-4, atol=0) for n in states)
    ]
    choices = here or [pair for pair in judged if pair[1].word == "optimal"] or judged
    if not choices:
        raise SolveError(f"{model.name}: there is no steady state to end at. Use --terminal free.")
    point, verdict = choices[0]
    if len(choices) > 1:
        reached = free_run(System(model), rate, [point for point, _ in choices])[1].point
        point, verdict = next((pair for pair in choices if pair[0] is reached), choices[0])
    note = f"At {rate:g} the path ends at the {point.kind} steady state {describe(model, point.values)} ({verdict.word})."
    return resting_values(model, point), note


@dataclass
class _Chain:
    """Solves cases in turn, keeping the Pyomo model for as long as it fits."""

    horizon: int
    terminal: Terminal
    texts: Sequence[str]
    planner: Planner | None = None
    follows_local: bool = False

    def solve(self, model: Model, rate: float) -> tuple[Path, list[str]]:
        planner = self.planner
        same = planner is not None and planner.model is model
        constraints = (
            planner.constraints if planner and same else stated_constraints(model, self.texts)
        )
        terminal, note = _terminal(model, self.terminal, rate)
        if (
            planner is None
            or (planner.terminal, planner.constraints) != (terminal, constraints)
            or not planner.fits(model)
        ):
            planner = self.planner = Planner(model, self.horizon, constraints, terminal)
        planner.follows_local = self.follows_local
        notes = [] if same else _breaches(model, constraints)
        return planner.solve(model, rate), [*notes, note] if note else notes

    def solve_all(self, cases: Sequence[tuple[Model, float]]) -> list[tuple[Path, list[str]]]:
        return [self.solve(*case) for case in cases]

    def attempt_all(self, cases: Sequence[tuple[Model, float]]) -> list[Path | None]:
        paths: list[Path | None] = []
        for model, rate in cases:
            try:
                paths.append(self.solve(model.checked(), rate)[0])
            except (SolveError, InputError):
                paths.append(None)
        return paths


def _breaches(model: Model, constraints: Sequence[Constraint]) -> list[str]:
    values = model.values()
    start = {
        **model.starting_values(values, {}),
        **{name: series[0] for name, series in model.yearly(1).items()},
    }
    known = {*start, *model.equations.names.constants}
    return [
        f"The initial stock breaks {quote(c.text)}, which applies from the second year."
        for c in constraints
        if names_in(c.expression) <= known and evaluate(c.expression, values.plus(start)) < 0
    ]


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
    chain = _Chain(horizon, terminal, constraints)
    solved = [chain.solve(*cases[0])]
    size = CHAIN if solved[0][0].is_global and terminal != "steady" else 1
    solved += [
        chain.solve(*case) for case in progress(cases[1:size], len(cases[1:size]), "Optimal paths")
    ]
    tasks = [
        (_Chain(horizon, terminal, constraints), cases[k : k + size])
        for k in range(size, len(cases), size)
    ]
    solved += [one for part in spread(_Chain.solve_all, tasks, "Optimal paths") for one in part]
    labels = [change for change in changes for _ in rates]
    notes = list(dict.fromkeys(note for _, said in solved for note in said))[:6]
    result = _result(model, [path for path, _ in solved], labels, notes)
    if model.saved_draws() is None:
        return result
    # One draw's smooth optimum can start the next. A cycle's period may change, so it cannot.
    smooth = all((goes := _course(model, path)) and goes.kind != "cycle" for path, _ in solved)
    return _with_intervals(
        result, cases, _Chain(horizon, terminal, constraints, follows_local=smooth)
    )


def _result(
    model: Model, paths: Sequence[Path], labels: Sequence[Mapping[str, float]], notes: Sequence[str]
) -> Optimum:
    horizon, states = paths[0].horizon, [state.name for state in model.equations.states]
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
        quality = f"The program is not concave{where}, so the optimum is local: the best of {local['starts'].max()} starts.{failed}"
    return [
        *notes,
        f"{quality} Largest residual of the current-value conditions: {summary['residual'].max():.1e}.",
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


def _with_intervals(
    result: Optimum, cases: Sequence[tuple[Model, float]], chain: _Chain
) -> Optimum:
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
            p for part in spread(_Chain.attempt_all, tasks, "Draws") for p in part if p is not None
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
            f" Its 95% interval is {number(summary['npv_lower'][0])} to {number(summary['npv_upper'][0])}."
        )
    notes.append(
        f"Intervals hold 95% of the optima of {total} saved draws, each solved as if it were the truth; {failures} failed."
    )
    return replace(result, _table=table, _details={"summary": summary}, notes=tuple(notes))


class Program:
    """A finite-horizon program. Change `model`, which is a Pyomo model, and then `solve`."""

    def __init__(
        self,
        source: Model,
        discount: float | None,
        horizon: int | None,
        terminal: Terminal,
        constraints: Sequence[str],
    ) -> None:
        rates = source.rates(discount)
        if len(rates) > 1:
            raise InputError(
                f"a program has one discount rate, not {listing(rates)}. Use optimize for a list."
            )
        horizon = check_horizon(source, default_horizon(source, horizon), rates)
        self._source = source
        self._planner = Planner(
            source,
            horizon,
            stated_constraints(source, constraints),
            _terminal(source, terminal, rates[0])[0],
        )
        self._planner.builder.update(source, rates[0])

    @property
    def model(self) -> Any:
        """The Pyomo `ConcreteModel`. States, controls and parameters have their own names in it."""
        return self._planner.builder.model

    def solve(self) -> Optimum:
        """Solve the model as it now stands, and leave the solution in its variables."""
        planner = self._planner
        source = planner.builder.current(self._source)
        planner.connect()
        path = planner.solve(source, source.rates(self.model.discount.value)[0], update=False)
        for variable, value in zip(planner.staged.bridge.variables, planner.solution.x):
            variable.set_value(float(value), skip_validation=True)
        return _result(source, [path], [{}], [])
