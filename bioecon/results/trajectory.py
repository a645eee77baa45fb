"""The `simulate` result: the stock under its recorded catches."""

from dataclasses import dataclass

import pandas as pd

from bioecon import limits
from bioecon.errors import listing
from bioecon.model.model import Model
from bioecon.output.terminal import SCREEN_ROWS, View, selected, thinned
from bioecon.policy.simulated import Simulated
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.wording import abridged, amount, describe, rounded


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Trajectory(Result):
    """A row for each year: states at its start, and the controls taken in it."""

    _model: Model
    _keys: tuple[str, ...] = ()  # the columns that tell several trajectories apart

    def _views(self, verbose: bool) -> list[View]:
        if self._keys:
            caption = "One row for each trajectory; `.table` gives every year."
            return [
                View(
                    thinned(self._details["summary"], limits.GRID if verbose else SCREEN_ROWS),
                    caption,
                    len(self._keys),
                )
            ]
        return [selected(abridged(self._model, self._table), 60 if verbose else SCREEN_ROWS)]

    def _draw(self) -> Figure:
        from bioecon.results.plots import dynamics as plots

        return plots.trajectories(self._model, self._table, self._keys)


def trajectory(model: Model, simulated: Simulated) -> Trajectory:
    """Put a simulation into words."""
    table, summary, cut, is_grid, horizon = simulated
    if horizon is not None:
        return _left_alone(model, simulated, horizon)
    if is_grid:
        short = f"{(summary['years_cut'] > 0).sum()} of {len(summary)}"
        note = f"In {short} runs the stock could not supply the recorded catch."
    elif cut:
        note = (
            f"The stock could not supply the recorded catch in {listing(cut, 5)}, so it was cut "
            "to what was there."
        )
    else:
        note = (
            f"The stock is lowest in {summary['nadir_year'][0]}, at "
            f"{amount(model, 'nadir', summary.iloc[0])}, and ends at "
            f"{amount(model, 'final', summary.iloc[0])}."
        )
    return _result(model, "simulated history", table, summary, [note])


def _left_alone(model: Model, simulated: Simulated, horizon: int) -> Trajectory:
    table = simulated.table
    summary = simulated.summary
    ends = sorted(model.abundance_at(table[table["year"] == table["year"].max()]))
    notes = [
        f"The runs end with an abundance of {rounded(ends[0], 4)} to {rounded(ends[-1], 4)}."
        if simulated.is_grid
        else f"The run ends at {describe(model, table.iloc[-1])}."
    ]
    if model.equations.controls:
        notes.append("With a `horizon`, no catches are used and every control rests at zero.")
    return _result(
        model, f"{model.time().years(horizon):,g} years left alone", table, summary, notes
    )


def _result(
    model: Model, title: str, table: pd.DataFrame, summary: pd.DataFrame, notes: list[str]
) -> Trajectory:
    return Trajectory(
        title=f"{model.title}: {title}",
        _table=table,
        notes=(*map(Answer, notes[:1]), *notes[1:]),
        _details={"summary": summary},
        _model=model,
        _keys=tuple(table.columns[: table.columns.get_loc("year")]),
    )
