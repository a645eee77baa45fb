"""Tables of a simulated stock, year by year: under its recorded catches, or left alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bioecon.dynamics.replay import NEVER, Replay
from bioecon.dynamics.scales import trial_runs
from bioecon.dynamics.shown import as_columns, decided_columns, shown_along, shown_by_year
from bioecon.dynamics.statistics import Statistics
from bioecon.dynamics.year import CUT
from bioecon.errors import SolveError
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.workers import progress

OVERFLOW = 1e299  # a variable this large is about to overflow, and counts as having no value
DATE_DECIMALS = 9  # to which dates within a year are rounded, so that 3*0.1 is shown as 0.3
_UNDEFINED = (
    "{}: an equation has no value in {:.0f}. Look for a log, a root or a division of zero or less, "
    "or for growth without limit."
)


def yearly_table(model: Model) -> tuple[pd.DataFrame, list[int]]:
    """Return the states and controls under the recorded catches, and the years whose catch was cut.

    The table has a row for each year. Its last row has the final stock, and no controls.
    """
    replay = Replay(model)
    equations = model.equations
    columns = {variable.name: variable.symbol for variable in equations.variables}
    if not equations.abundance.is_Symbol:
        columns[equations.abundance_name] = equations.abundance
    columns |= as_columns(shown_by_year(model), {*columns, "year"})
    runs = replay.run(recorded=[*columns.values(), CUT])
    if runs.undefined[0] < min(NEVER, runs.failed[0]):
        raise SolveError(_UNDEFINED.format(model.name, runs.undefined[0]))
    table = pd.DataFrame({"year": replay.years, **dict(zip(columns, runs.records[:-1, :, 0]))})
    table.loc[table.index[-1], decided_columns(model, table)] = np.nan
    is_cut = runs.records[-1, :-1, 0] > 0
    return table, replay.years[:-1][is_cut].tolist()


def _unharvested_table(model: Model, horizon: int, step: float = 1) -> pd.DataFrame:
    """Return a run of `horizon` periods with each control as near to zero as it can be.

    The table has a row for every `step` periods. Controls and payoffs are given per period.
    """
    equations = model.equations
    row_count = round(horizon / step) + 1
    no_harvest = np.zeros((len(equations.controls), row_count, 1))
    run = trial_runs(model, no_harvest, periods=step)[:, :, 0]  # the variables, then the payoff
    run[len(equations.states) :] /= step
    if step == 1:
        dates = model.dates(row_count)
    else:
        dates = (model.first_year + step * np.arange(row_count)).round(DATE_DECIMALS)
    table = pd.DataFrame({"year": dates, **dict(zip(equations.variable_names, run))})
    has_values = (np.abs(run[:-1]) < OVERFLOW).all(axis=0)
    if not has_values.all():
        last_good_row = max(has_values.argmin() - 1, 0)
        raise SolveError(_UNDEFINED.format(model.name, dates[last_good_row]))
    if not equations.abundance.is_Symbol:
        table[equations.abundance_name] = model.abundance_at(table)
    if equations.payoff is not None:
        table["payoff"] = run[-1]
    shown = shown_along(model, table, dates - model.first_year)
    table = table.assign(**as_columns(shown, table))
    table.loc[row_count - 1, decided_columns(model, table)] = np.nan
    return table


def trajectories(
    model: Model, vary: Mapping[str, Numbers] | None, horizon: int | None = None, step: float = 1
) -> tuple[pd.DataFrame, pd.DataFrame, list[int]]:
    """Simulate each case of `vary`: left alone for a `horizon`, or else under the recorded catches.

    Return a table of every year of every case, a table with a summary of each case, and the years
    whose catch was cut in the last case.
    """
    cases = model.cases(vary)
    tables = []
    summaries = []
    cut_years: list[int] = []
    summary: dict[str, Any]
    for case in progress(cases, len(cases), "Simulating"):
        if horizon:
            table = _unharvested_table(model.varied(case), horizon, step)
            summary = {
                f"final_{name}": table[name].iloc[-1] for name in model.equations.state_names
            }
        else:
            varied = model.from_start().varied(case)
            table, cut_years = yearly_table(varied)
            statistics = Statistics(Replay(varied))()
            summary = {
                name: values[0] for name, values in statistics.items() if not name.startswith("@")
            }
            summary["nadir_year"] = int(summary["nadir_year"])
            summary["years_cut"] = len(cut_years)
        case_columns = pd.DataFrame(case, index=table.index)
        tables.append(pd.concat([case_columns, table], axis=1))
        summaries.append({**case, **summary})
    return pd.concat(tables, ignore_index=True), pd.DataFrame(summaries), cut_years


def after_history(model: Model) -> Model:
    """Return the model moved on to the year after its last recorded catch."""
    if model.elapsed:
        return model
    _, cut_years = yearly_table(model)
    if cut_years:
        raise SolveError(
            f"{model.name}: the stock cannot supply the catch recorded for {cut_years[0]}, so no "
            "run can start where the catches end. Check the parameters."
        )
    replay = Replay(model)
    given = {name: float(value[0]) for name, value in replay.final().items()}
    return replace(model, given=given, elapsed=len(replay.years) - 1)
