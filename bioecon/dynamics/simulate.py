"""The `simulate` result: the stock under its recorded catches."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bioecon.dynamics.equilibria import hidden_states
from bioecon.dynamics.replay import NEVER, Replay
from bioecon.dynamics.statistics import Statistics
from bioecon.dynamics.year import CUT
from bioecon.errors import SolveError, listing
from bioecon.model.lists import Numbers, grid
from bioecon.model.model import Model
from bioecon.output.terminal import View, number, thinned
from bioecon.results.result import Result
from bioecon.workers import progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Trajectory(Result):
    """A row for each year: states at its start, and the controls taken in it."""

    _model: Model
    _keys: tuple[str, ...] = ()  # the columns that tell several trajectories apart

    def _views(self) -> list[View]:
        if self._keys:
            return [
                View(
                    self._details["summary"],
                    "One row for each trajectory; --format csv gives every year.",
                    len(self._keys),
                )
            ]
        shown = thinned(
            self._table.drop(columns=hidden_states(self._model), errors="ignore"), most=60
        )
        return [
            View(
                shown,
                "Selected years; --format csv gives all." if len(shown) < len(self._table) else "",
            )
        ]

    def _draw(self) -> "Figure":
        from bioecon.results.plots import dynamics as plots

        return plots.trajectories(self._model, self._table, self._keys)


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


def summary_row(model: Model) -> dict[str, float]:
    return {
        name: value[0]
        for name, value in Statistics(Replay(model))().items()
        if not name.startswith("@")
    }


def simulate(model: Model, vary: Mapping[str, Numbers] | None = None) -> Trajectory:
    cases, tables, rows, notes = grid(vary), [], [], []
    for case in progress(cases, len(cases), "Simulating"):
        changed = model.with_parameters(case)
        table, cut = yearly_table(changed)
        tables.append(pd.concat([pd.DataFrame(case, index=table.index), table], axis=1))
        rows.append({**case, **summary_row(changed), "years_cut": len(cut)})
    summary = pd.DataFrame(rows).astype({"nadir_year": int})
    if vary:
        notes.append(
            f"In {(summary['years_cut'] > 0).sum()} of {len(cases)} runs the stock could not "
            "supply the recorded catch."
        )
    elif cut:
        notes.append(
            f"The stock could not supply the recorded catch in {listing(cut, 5)}, so it was cut "
            "to what was there."
        )
    else:
        notes.append(
            f"The stock is lowest in {summary['nadir_year'][0]}, at "
            f"{number(summary['nadir'][0])}, and ends at {number(summary['final'][0])}."
        )
    return Trajectory(
        title=f"{model.title}: simulated history",
        _table=pd.concat(tables, ignore_index=True),
        notes=tuple(notes),
        _details={"summary": summary},
        _model=model,
        _keys=tuple(vary or ()),
    )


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
