"""The `optimize` result: optimal paths, and their spread over a saved fit's draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bioecon.compile.tape import evaluate
from bioecon.dynamics.shown import as_columns, shown_along
from bioecon.dynamics.year import yearly_payoff
from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.path.dense_output import Switch
from bioecon.optimum.path.goal import Path
from bioecon.optimum.paths import HORIZON, OptimalPaths
from bioecon.optimum.steady.verdict import Known
from bioecon.optimum.sweep import Solved
from bioecon.output.terminal import SCREEN_ROWS, View, selected, significant, thinned
from bioecon.results.path_notes import ERRORS, horizon_notes, path_notes, shown_switches
from bioecon.results.result import Figure, Result
from bioecon.results.wording import abridged, units_of


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Result):
    """A row for each year with a decision. `details["summary"]` has one for each path."""

    _model: Model
    _varied: tuple[str, ...]
    _drawn: pd.DataFrame  # the table, or a continuous path more finely
    _paths: tuple[Path, ...]  # those over a finite horizon
    _steady: Known | None = None  # spares the picture a search

    @property
    def npv(self) -> float | pd.Series:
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

    def _views(self, verbose: bool) -> list[View]:
        summary = self._details["summary"]
        most = 60 if verbose else SCREEN_ROWS
        if len(summary) > 1:
            shown = _by_path(self._model, summary, verbose)
            caption = (
                f"One row for each path; `.table` gives every year. {units_of(self._model, shown)}"
            )
            return [
                View(shown if verbose else thinned(shown, most), caption, 1 + len(self._varied))
            ]
        table = abridged(self._model, self._table.drop(columns=["discount", *self._varied]))
        if "npv_lower" in summary:
            table = significant(table)
        view = selected(table, most)
        return [replace(view, caption=f"{view.caption} {units_of(self._model, table)}".strip())]

    def _draw(self) -> Figure:
        from bioecon.results.plots import optimum as plots

        if "best" in (summary := self._details["summary"]):
            return plots.horizons(self._model, summary, ["discount", *self._varied[:-1]])
        return plots.paths(self._model, self._drawn, self._varied, known=self._steady)


def _by_path(model: Model, summary: pd.DataFrame, verbose: bool) -> pd.DataFrame:
    """Return the columns of the summary that a reader is shown, with totals for large families.

    The stocks at the horizon take the place of the long run if no path settles.
    """
    equations = model.equations

    def part(prefix: str, names: Sequence[str]) -> pd.DataFrame:
        columns = summary[[f"{prefix}{name}" for name in names]].set_axis(names, axis=1)
        return abridged(model, columns).add_prefix(prefix).dropna(axis=1, how="all")

    long_run = part("long_run_", equations.variable_names)
    parts = [
        abridged(model, summary.loc[:, :"npv"]),
        summary.filter(["npv_lower", "npv_upper"]),
        part("first_", equations.control_names),
        significant(long_run, 4) if len(long_run.columns) else long_run,
    ]
    if verbose or long_run.empty:
        parts.append(part("final_", equations.state_names))
    if verbose:
        errors = summary.filter(["residual", *ERRORS])
        parts.append(errors.rename(columns={"residual": "residual_error"}))
    shown = pd.concat([*parts, summary.filter(["years", "period", "grounds"])], axis=1)
    if "best" in summary:
        shown["best"] = np.where(summary["best"], "best", "")
    return shown


def optimum(model: Model, found: OptimalPaths) -> Optimum:
    """Put optimal paths into a table and into words."""
    result = _tabulated(model, found)
    if found.failed_horizons is None:
        return result
    return _with_best_horizon(result, found.failed_horizons)


def _with_best_horizon(result: Optimum, failures: Mapping[float, str]) -> Optimum:
    """Among paths that differ only in their horizon, the `best` has the greatest value."""
    model = result._model
    summary = result._details["summary"]
    keys = ["discount", *result._varied[:-1]]
    is_best = summary.index.isin(summary.groupby(keys)["npv"].idxmax())
    summary = summary.assign(best=is_best)
    return replace(
        result,
        title=f"{model.title}: optimal paths over {summary[HORIZON].nunique():,} horizons",
        notes=(*horizon_notes(model, summary, keys, failures), *result.notes[1:]),
        _details={**result._details, "summary": summary},
    )


def _tabulated(model: Model, found: OptimalPaths) -> Optimum:
    solved = found.solved
    labels = found.labels
    paths = [one.path for one in solved]
    states = model.equations.state_names
    if any(path.values.keys() != paths[0].values.keys() for path in paths):
        raise InputError(
            "the varied parameter changes the model's states. Run each value "
            "with `with_parameters()`."
        )
    keys = {"discount": [path.discount for path in paths]}
    keys |= {name: [label[name] for label in labels] for name in labels[0]}
    yearly = [_yearly(model, one, found.step, label) for one, label in zip(solved, labels)]
    lengths = [len(columns["year"]) for columns in yearly]
    time = model.time()
    table = {name: np.repeat(column, lengths) for name, column in keys.items()}
    for name in dict.fromkeys(name for columns in yearly for name in columns):
        table[name] = np.concatenate(
            [c.get(name, np.full(n, np.nan)) for c, n in zip(yearly, lengths)]
        )
    rows = [
        {
            "npv": one.path.npv,
            **{f"final_{name}": one.path.values[name][-1] for name in states},
            "optimum": "global" if one.path.is_global and not one.ending else "local",
            **{name: getattr(one.path, name) for name in ("residual", "starts", "failed_starts")},
            "grounds": "proved" if one.path.is_global and not one.ending else "evidence",
            **(
                {
                    "years": time.years(one.ending.years),
                    "period": one.ending.period
                    if one.ending.period < 2
                    else time.years(one.ending.period),
                }
                if one.ending
                else {}
            ),
            **(dict(zip(("npv_lower", "npv_upper"), one.spread.npv)) if one.spread else {}),
            **(
                {name: getattr(one.path.dense_output, name) for name in ERRORS}
                if one.path.dense_output
                else {}
            ),
        }
        for one in solved
    ]
    summary = pd.concat([pd.DataFrame(keys), pd.DataFrame(rows)], axis=1)
    if model.equations.minimises:
        table.setdefault("cost", 0 - table["payoff"])
        summary["present_cost"] = 0 - summary["npv"]
    first = [
        {name: path.decided[name][0] for name in model.equations.control_names} for path in paths
    ]
    summary = pd.concat(
        [
            summary,
            pd.DataFrame(first).add_prefix("first_"),
            pd.DataFrame(found.long_run).add_prefix("long_run_"),
        ],
        axis=1,
    )
    return Optimum(
        title=f"{model.title}: {'optimal paths' if len(paths) > 1 else 'optimal path'} "
        + (
            "for ever"
            if solved[0].ending
            else f"over {time.years(paths[0].horizon) * paths[0].pace:,g} years"
        ),
        _table=pd.DataFrame(table),
        notes=tuple(path_notes(model, found, {name: column[0] for name, column in table.items()})),
        _details={"summary": summary}
        | (_switches(model, solved, keys) if time.is_continuous else {}),
        _model=model,
        _varied=tuple(labels[0]),
        _paths=tuple(one.path for one in solved if not one.ending),
        _drawn=_finely(model, solved, keys, labels) if time.is_continuous else pd.DataFrame(table),
    )


def _yearly(
    model: Model, one: Solved, step: float, case: Mapping[str, float]
) -> dict[str, np.ndarray]:
    path = one.path
    times: np.ndarray = np.arange(path.horizon)
    columns = {"year": model.dates(path.horizon), **path.decided, "payoff": path.payoff}
    columns |= {f"shadow_{name}": prices + 0.0 for name, prices in path.shadows.items()}
    if path.dense_output:
        end = path.horizon * path.pace
        times = times if step == 1 else np.arange(0, end - tolerances.MOMENT, step).round(9)
        found = path.dense_output.at(times)
        own = _case_of(model, case)
        known = own.values().plus(own.inputs_at(times) | found)
        found |= {
            "year": model.first_year + times,
            "payoff": evaluate(yearly_payoff(own.equations), known) + 0 * times,
        }
        columns = {name: found[name] for name in columns}
    if model.shown:
        shown = shown_along(_case_of(model, case), columns, columns["year"] - model.first_year)
        taken = {*columns, "discount", *["cost"] * model.equations.minimises}
        columns |= as_columns(shown, taken)
    for name, ends in one.spread.values.items() if one.spread else ():
        columns[f"{name}_lower"], columns[f"{name}_upper"] = ends[:, times.astype(int)]
    return columns


def _case_of(model: Model, labels: Mapping[str, float]) -> Model:
    changed = {n: v for n, v in labels.items() if n != HORIZON or n in model.parameters}
    return model.varied(changed)


def _finely(
    model: Model,
    solved: Sequence[Solved],
    keys: Mapping[str, list[float]],
    cases: Sequence[Mapping[str, float]],
) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {name: column[k] for name, column in keys.items()}
            | _yearly(model, one, one.path.horizon / 1000, case)
        )
        for k, (one, case) in enumerate(zip(solved, cases))
    ]
    return pd.concat(parts, ignore_index=True)


def _switches(
    model: Model, solved: Sequence[Solved], keys: Mapping[str, list[float]]
) -> dict[str, pd.DataFrame]:
    rows = [
        (*head, model.first_year + switch.time, *switch[1:])
        for one, head in zip(solved, zip(*keys.values()))
        for switch in shown_switches(one.path)
    ]
    return {"switches": pd.DataFrame(rows, columns=[*keys, "year", *Switch._fields[1:]])}
