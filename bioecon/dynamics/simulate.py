"""The stock under its recorded catches, year by year."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bioecon.dynamics.replay import NEVER, Replay
from bioecon.dynamics.statistics import Statistics
from bioecon.dynamics.year import CUT
from bioecon.errors import SolveError
from bioecon.model.lists import Numbers, grid
from bioecon.model.model import Model
from bioecon.workers import progress


def yearly_table(model: Model) -> tuple[pd.DataFrame, list[int]]:
    """The states and controls in each year, and the years whose catch had to be cut."""
    replay, equations = Replay(model), model.equations
    columns = {variable.name: variable.symbol for variable in equations.variables}
    if not equations.abundance.is_Symbol:
        columns[equations.abundance_name] = equations.abundance
    runs = replay.run(recorded=[*columns.values(), CUT])
    if runs.undefined[0] < min(NEVER, runs.failed[0]):
        raise SolveError(
            f"{model.name}: an equation has no value in {runs.undefined[0]:.0f}. Look for a log, "
            "a root or a division of zero or less, or for growth without limit."
        )
    table = pd.DataFrame({"year": replay.years, **dict(zip(columns, runs.records[:-1, :, 0]))})
    table.loc[table.index[-1], equations.control_names] = np.nan
    return table, replay.years[:-1][runs.records[-1, :-1, 0] > 0].tolist()


def trajectories(
    model: Model, vary: Mapping[str, Numbers] | None
) -> tuple[pd.DataFrame, pd.DataFrame, list[int]]:
    """Every year of each case, a summary of each, and the years that were cut in the last."""
    cases, tables, rows = grid(vary), [], []
    for case in progress(cases, len(cases), "Simulating"):
        changed = model.with_parameters(case)
        table, cut = yearly_table(changed)
        tables.append(pd.concat([pd.DataFrame(case, index=table.index), table], axis=1))
        found = {n: v[0] for n, v in Statistics(Replay(changed))().items() if not n.startswith("@")}
        rows.append({**case, **found, "years_cut": len(cut)})
    return pd.concat(tables, ignore_index=True), pd.DataFrame(rows).astype({"nadir_year": int}), cut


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
