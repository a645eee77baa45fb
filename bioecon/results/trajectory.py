"""The result of `simulate`: the stock under its recorded catches, or left alone."""

from dataclasses import dataclass

from bioecon import limits
from bioecon.errors import listing
from bioecon.model.model import Model
from bioecon.output.terminal import SCREEN_ROWS, View, selected, thinned
from bioecon.policy.simulated import Simulated
from bioecon.results.result import VERBOSE_ROWS, Answer, Figure, Result
from bioecon.results.wording import abridged, amount, describe, rounded


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Trajectory(Result):
    """A run of the model under its recorded catches or with none, from `Problem.simulate`.

    `table` has a row for each `year`, with the states at its start and the controls taken in it.
    If parameters were varied, there is a run for each case, and their values come first.

    `details["summary"]` has a row for each run. For a history, it gives the lowest stock as `nadir`
    with its `nadir_year`, the `final` stock, and the number of `years_cut`, in which the stock
    could not supply the catch.
    """

    _model: Model
    _keys: tuple[str, ...] = ()  # the columns that tell several trajectories apart

    def _views(self, verbose: bool) -> list[View]:
        if self._keys:
            summary = thinned(self._details["summary"], limits.GRID if verbose else SCREEN_ROWS)
            caption = "One row for each trajectory; `.table` gives every year."
            return [View(summary, caption, keys=len(self._keys))]
        table = abridged(self._model, self._table)
        return [selected(table, VERBOSE_ROWS if verbose else SCREEN_ROWS)]

    def _draw(self) -> Figure:
        from bioecon.results.plots import dynamics as plots

        return plots.trajectories(self._model, self._table, self._keys)


def trajectory(model: Model, simulated: Simulated) -> Trajectory:
    """Return a simulation as a result, with what became of the stock in words."""
    notes: list[str]
    if simulated.horizon is None:
        subject = "simulated history"
        notes = [_history_answer(model, simulated)]
    else:
        subject = f"{model.time().years(simulated.horizon):,g} years left alone"
        notes = [_unharvested_answer(model, simulated)]
        if model.equations.controls:
            notes.append("With a `horizon`, no catches are used and every control rests at zero.")
    table = simulated.table
    return Trajectory(
        title=f"{model.title}: {subject}",
        _table=table,
        notes=tuple(notes),
        _details={"summary": simulated.summary},
        _model=model,
        _keys=tuple(table.columns[: table.columns.get_loc("year")]),
    )


def _history_answer(model: Model, simulated: Simulated) -> Answer:
    """Return where the stock could not supply the catch, or else its lowest and its last size."""
    summary = simulated.summary
    if simulated.is_grid:
        runs_cut = (summary["years_cut"] > 0).sum()
        if runs_cut:
            runs = f"{runs_cut} of {len(summary)} runs"
            return Answer(f"In {runs} the stock could not supply the recorded catch.")
        lowest = rounded(summary["final"].min(), 4)
        highest = rounded(summary["final"].max(), 4)
        return Answer(f"The runs end with a stock of {lowest} to {highest}.")
    if simulated.years_cut:
        return Answer(
            f"The stock could not supply the recorded catch in {listing(simulated.years_cut, 5)}, "
            "so it was cut to what was there."
        )
    return Answer(
        f"The stock is lowest in {summary['nadir_year'][0]}, at "
        f"{amount(model, 'nadir', summary.iloc[0])}, and ends at "
        f"{amount(model, 'final', summary.iloc[0])}."
    )


def _unharvested_answer(model: Model, simulated: Simulated) -> Answer:
    """Return where a run without catches ends, or for a grid the range of the last abundances."""
    table = simulated.table
    if not simulated.is_grid:
        return Answer(f"The run ends at {describe(model, table.iloc[-1])}.")
    last_year = table[table["year"] == table["year"].max()]
    ends = sorted(model.abundance_at(last_year))
    return Answer(
        f"The runs end with an abundance of {rounded(ends[0], 4)} to {rounded(ends[-1], 4)}."
    )
