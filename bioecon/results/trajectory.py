"""The `simulate` result: the stock under its recorded catches."""

from collections.abc import Mapping
from dataclasses import dataclass

from bioecon.dynamics.simulate import trajectories
from bioecon.errors import listing
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.output.terminal import View, number, selected
from bioecon.results.result import Figure, Result
from bioecon.results.wording import abridged
from bioecon.tables.text import log


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Trajectory(Result):
    """A row for each year: states at its start, and the controls taken in it."""

    _model: Model
    _keys: tuple[str, ...] = ()  # the columns that tell several trajectories apart

    def _views(self) -> list[View]:
        if self._keys:
            caption = "One row for each trajectory; `.table` gives every year."
            return [View(self._details["summary"], caption, len(self._keys))]
        return [selected(abridged(self._model, self._table), most=60)]

    def _draw(self) -> Figure:
        from bioecon.results.plots import dynamics as plots

        return plots.trajectories(self._model, self._table, self._keys)


def simulate(model: Model, vary: Mapping[str, Numbers] | None = None) -> Trajectory:
    if model.elapsed and model.fixed & {*model.equations.state_names}:
        log.info(
            "The stock that was set is that of %d. A history starts before it.", model.first_year
        )
    table, summary, cut = trajectories(model, vary)
    if vary:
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
            f"{number(summary['nadir'][0])}, and ends at {number(summary['final'][0])}."
        )
    return Trajectory(
        title=f"{model.title}: simulated history",
        _table=table,
        notes=(note,),
        _details={"summary": summary},
        _model=model,
        _keys=tuple(vary or ()),
    )
