"""The stock year by year: under its recorded catches, or left alone."""

from collections.abc import Mapping
from dataclasses import replace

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

_UNDEFINED = (
    "{}: an equation has no value in {:.0f}. Look for a log, a root or a division of zero or less, "
    "or for growth without limit."
)


def yearly_table(model: Model) -> tuple[pd.DataFrame, list[int]]:
    """The states and controls in each year, and the years whose catch had to be cut."""
    replay = Replay(model)
    equations = model.equations
    columns = {variable.name: variable.symbol for variable in equations.variables}
    if not equations.abundance.is_Symbol:
        columns[equations.abundance_name] = equations.abundance
    shown = as_columns(shown_by_year(model), {*columns, "year"})
    columns |= shown
    runs = replay.run(recorded=[*columns.values(), CUT])
    if runs.undefined[0] < min(NEVER, runs.failed[0]):
        raise SolveError(_UNDEFINED.format(model.name, runs.undefined[0]))
    table = pd.DataFrame({"year": replay.years, **dict(zip(columns, runs.records[:-1, :, 0]))})
    table.loc[table.index[-1], decided_columns(model, table)] = np.nan
    return table, replay.years[:-1][runs.records[-1, :-1, 0] > 0].tolist()


def free_table(model: Model, horizon: int, step: float = 1) -> pd.DataFrame:
    """Every `step` periods, with each control as near to zero as it can be."""
    equations = model.equations
    count = round(horizon / step) + 1
    runs = trial_runs(model, np.zeros((len(equations.controls), count, 1)), periods=step)[:, :, 0]
    runs[len(equations.states) :] /= step
    dates = (
        model.dates(count) if step == 1 else (model.first_year + step * np.arange(count)).round(9)
    )
    table = pd.DataFrame({"year": dates, **dict(zip(equations.variable_names, runs))})
    if not (sound := (np.abs(runs[:-1]) < 1e299).all(axis=0)).all():
        raise SolveError(_UNDEFINED.format(model.name, dates[max(sound.argmin() - 1, 0)]))
    if not equations.abundance.is_Symbol:
        table[equations.abundance_name] = model.abundance_at(table)
    if equations.payoff is not None:
        table["payoff"] = runs[-1]
    table = table.assign(**as_columns(shown_along(model, table, dates - model.first_year), table))
    table.loc[count - 1, decided_columns(model, table)] = np.nan
    return table


def trajectories(
    model: Model, vary: Mapping[str, Numbers] | None, horizon: int | None = None, step: float = 1
) -> tuple[pd.DataFrame, pd.DataFrame, list[int]]:
    """Every year of each case, a summary of each, and the years that were cut in the last."""
    cases = model.cases(vary)
    tables = []
    rows = []
    cut = list[int]()
    for case in progress(cases, len(cases), "Simulating"):
        changed = (model if horizon else model.from_start()).varied(case)
        if horizon:
            table = free_table(changed, horizon, step)
            found = {f"final_{name}": table[name].iloc[-1] for name in model.equations.state_names}
        else:
            table, cut = yearly_table(changed)
            found = {n: v[0] for n, v in Statistics(Replay(changed))().items() if n[0] != "@"}
            found |= {"nadir_year": int(found["nadir_year"]), "years_cut": len(cut)}
        tables.append(pd.concat([pd.DataFrame(case, index=table.index), table], axis=1))
        rows.append({**case, **found})
    return pd.concat(tables, ignore_index=True), pd.DataFrame(rows), cut


def after_history(model: Model) -> Model:
    """The model moved on to the year after its last recorded catch."""
    if model.elapsed:
        return model
    _, cut = yearly_table(model)
    if cut:
        raise SolveError(
            f"{model.name}: the stock cannot supply the catch recorded for {cut[0]}, so its "
            "history has no end to start from. Check the parameters."
        )
    replay = Replay(model)
    given = {name: float(value[0]) for name, value in replay.final().items()}
    return replace(model, given=given, elapsed=len(replay.years) - 1)
