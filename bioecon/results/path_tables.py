"""The tables of optimal paths: their years, a summary of each, and their switches."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bioecon.compile.tape import evaluate
from bioecon.dynamics.shown import as_columns, shown_along
from bioecon.dynamics.year import yearly_payoff
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.paths import HORIZON, OptimalPaths
from bioecon.optimum.sweep import Solved
from bioecon.results.path_notes import shown_switches

PLOTTED_POINTS = 1000  # at which a continuous path is drawn
TIME_DECIMALS = 9  # to which times within a year are rounded, so that 3*0.1 is shown as 0.3


def _key_columns(optima: OptimalPaths) -> dict[str, list[float]]:
    """Return the discount rate and each varied value, as lists with an entry for each path."""
    keys = {"discount": [solved.path.discount for solved in optima.solved]}
    for name in optima.labels[0]:
        keys[name] = [labels[name] for labels in optima.labels]
    return keys


def yearly_columns(model: Model, optima: OptimalPaths) -> dict[str, np.ndarray]:
    """Return the columns of the main table, with the paths one after another.

    A column that only some paths have is NaN in the others.
    """
    by_path = [
        _path_columns(model, solved, optima.step, labels)
        for solved, labels in zip(optima.solved, optima.labels)
    ]
    lengths = [len(columns["year"]) for columns in by_path]
    table = {name: np.repeat(values, lengths) for name, values in _key_columns(optima).items()}
    for name in dict.fromkeys(name for columns in by_path for name in columns):
        pieces = [
            columns.get(name, np.full(length, np.nan)) for columns, length in zip(by_path, lengths)
        ]
        table[name] = np.concatenate(pieces)
    if model.equations.minimises:
        table.setdefault("cost", 0 - table["payoff"])  # a bare minus would turn 0 into -0
    return table


def _path_columns(
    model: Model, solved: Solved, step: float, labels: Mapping[str, float]
) -> dict[str, np.ndarray]:
    """Return one path's years, variables, payoffs and shadow prices, and any further columns.

    Those are the definitions under `show`, and the limits over saved draws. A discrete path has a
    row for each period. A continuous one is read from its dense output every `step` years, and its
    payoff is the yearly rate at that instant.
    """
    path = solved.path
    times: np.ndarray = np.arange(path.horizon)
    columns = {"year": model.dates(path.horizon), **path.decided, "payoff": path.payoff}
    for name, prices in path.shadows.items():
        columns[f"shadow_{name}"] = prices + 0.0  # which turns -0 into 0
    if path.dense_output:
        if step != 1:
            end = path.horizon * path.pace
            times = np.arange(0, end - tolerances.MOMENT, step).round(TIME_DECIMALS)
        series = path.dense_output.at(times)
        case = _model_with(model, labels)
        values = case.values().plus(case.inputs_at(times) | series)
        series["year"] = model.first_year + times
        # The zeros give a constant payoff a value at every time.
        series["payoff"] = evaluate(yearly_payoff(case.equations), values) + 0 * times
        columns = {name: series[name] for name in columns}
    if model.shown:
        shown = shown_along(_model_with(model, labels), columns, columns["year"] - model.first_year)
        taken = {*columns, "discount"}
        if model.equations.minimises:
            taken.add("cost")
        columns |= as_columns(shown, taken)
    if solved.spread:
        for name, limits in solved.spread.values.items():
            lower, upper = limits[:, times.astype(int)]
            columns[f"{name}_lower"] = lower
            columns[f"{name}_upper"] = upper
    return columns


def _model_with(model: Model, labels: Mapping[str, float]) -> Model:
    """Return the model with one path's varied values, less a horizon that is not a parameter."""
    changes = {
        name: value for name, value in labels.items() if name != HORIZON or name in model.parameters
    }
    return model.varied(changes)


def summary_table(model: Model, optima: OptimalPaths) -> pd.DataFrame:
    """Return a row for each path, with its value, its quality, its first controls and long run."""
    rows = [_summary_row(model, solved) for solved in optima.solved]
    summary = pd.concat([pd.DataFrame(_key_columns(optima)), pd.DataFrame(rows)], axis=1)
    if model.equations.minimises:
        summary["present_cost"] = 0 - summary["npv"]
    first_controls = [
        {name: solved.path.decided[name][0] for name in model.equations.control_names}
        for solved in optima.solved
    ]
    first = pd.DataFrame(first_controls).add_prefix("first_")
    long_run = pd.DataFrame([run.levels for run in optima.long_run]).add_prefix("long_run_")
    if "period" not in summary:  # a path for ever has it already
        long_run["period"] = [_period_in_years(model, run.period) for run in optima.long_run]
    return pd.concat([summary, first, long_run], axis=1)


def _period_in_years(model: Model, period: int) -> float:
    """Return a cycle's length in years. 0 stands for no repeat, and 1 for a steady state."""
    return period if period < 2 else model.time().years(period)


def _summary_row(model: Model, solved: Solved) -> dict[str, Any]:
    """Return one path's present value, its final stocks, and how far it can be trusted.

    A path for ever is cut from a finite program, so it never counts as proved.
    """
    path = solved.path
    ending = solved.ending
    is_proved = path.is_global and not ending
    row: dict[str, Any] = {"npv": path.npv}
    for name in model.equations.state_names:
        row[f"final_{name}"] = path.values[name][-1]
    row["optimum"] = "global" if is_proved else "local"
    row["residual"] = path.residual
    row["starts"] = path.starts
    row["failed_starts"] = path.failed_starts
    row["grounds"] = "proved" if is_proved else "evidence"
    if ending:
        row["years"] = model.time().years(ending.years)
        row["period"] = _period_in_years(model, ending.period)
    if solved.spread:
        row["npv_lower"] = solved.spread.npv[0]
        row["npv_upper"] = solved.spread.npv[1]
    if path.dense_output:
        row["value_error"] = path.dense_output.value_error
        row["state_error"] = path.dense_output.state_error
    return row


def switches_table(model: Model, optima: OptimalPaths) -> pd.DataFrame:
    """Return a row for each moment at which a continuous path's control meets or leaves a bound."""
    keys = _key_columns(optima)
    rows = []
    for solved, key_values in zip(optima.solved, zip(*keys.values())):
        for switch in shown_switches(solved.path):
            year = model.first_year + switch.time
            rows.append((*key_values, year, switch.control, switch.before, switch.after))
    return pd.DataFrame(rows, columns=[*keys, "year", "control", "before", "after"])


def fine_table(model: Model, optima: OptimalPaths) -> pd.DataFrame:
    """Return continuous paths at steps that are short enough to draw them smoothly."""
    keys = _key_columns(optima)
    parts = []
    for k, (solved, labels) in enumerate(zip(optima.solved, optima.labels)):
        path_keys = {name: values[k] for name, values in keys.items()}
        columns = _path_columns(model, solved, solved.path.horizon / PLOTTED_POINTS, labels)
        parts.append(pd.DataFrame(path_keys | columns))
    return pd.concat(parts, ignore_index=True)
