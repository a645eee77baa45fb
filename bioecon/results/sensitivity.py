"""The result of `sensitivity`: a reconstruction with one change at a time, in several models."""

from dataclasses import dataclass

from bioecon.history.sensitivity import SensitivityTable
from bioecon.model.model import Model
from bioecon.output.terminal import View, number
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.wording import counted, rounded

_KEY_COLUMNS = 2  # `changed` and `value`, which come before the models' columns


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sensitivity(Result):
    """A reconstruction repeated with one change at a time, as `Problem.sensitivity` returns it.

    `table` has a row for each change, which says what was `changed` and to what `value`. A column
    for each model then gives the solved parameter. A cell is blank if the change does not apply to
    that model, or if there is no solution. Of several solutions, it has the largest.
    """

    _solved: str  # the parameter that is solved for

    def _views(self, verbose: bool) -> list[View]:
        values = self._table["value"].map(lambda v: v if isinstance(v, str) else number(v))
        caption = f"{self._solved} in each model, after each change"
        return [View(self._table.assign(value=values), caption, keys=_KEY_COLUMNS)]

    def _draw(self) -> Figure:
        from bioecon.results.plots import history as plots

        return plots.sensitivity(self.title, self._table, self._solved)


def sensitivity(model: Model, changes: SensitivityTable) -> Sensitivity:
    """Return a table of sensitivities as a result, with the range of its solutions in words."""
    by_model = changes.table.iloc[:, _KEY_COLUMNS:]
    values = by_model.stack()
    span = f"{rounded(values.min(), 4)} to {rounded(values.max(), 4)}"
    notes: list[str] = [Answer(f"Over these changes, {changes.solved} runs from {span}.")]
    if len(by_model.columns) > 1:
        notes.append(
            "Other models take the values of parameters and definitions that share a name with "
            "theirs. A blank is a change that does not apply to that model."
        )
    if changes.several:
        cells = counted(changes.several, "cell has", "cells have")
        notes.append(f"{cells} several solutions; the largest is shown.")
    if changes.unsolved:
        cells = counted(changes.unsolved, "cell is", "cells are")
        notes.append(f"{cells} blank, as there is no solution.")
    return Sensitivity(
        title=f"{model.title}: {changes.solved}, with one change at a time",
        _table=changes.table,
        notes=tuple(notes),
        _solved=changes.solved,
    )
