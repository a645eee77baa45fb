"""The `sensitivity` result: a reconstruction with one change at a time, in several models."""

from dataclasses import dataclass

from bioecon.history.sensitivity import SensitivityTable
from bioecon.model.model import Model
from bioecon.output.terminal import View, number
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.wording import rounded


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sensitivity(Result):
    """A row for each change, and a column for each model with the solved parameter in it."""

    _solved: str

    def _views(self, verbose: bool) -> list[View]:
        values = self._table["value"].map(lambda v: v if isinstance(v, str) else number(v))
        return [
            View(
                self._table.assign(value=values),
                f"{self._solved} in each model, after each change",
                keys=2,
            )
        ]

    def _draw(self) -> Figure:
        from bioecon.results.plots import history as plots

        return plots.sensitivity(self.title, self._table, self._solved)


def sensitivity(model: Model, changes: SensitivityTable) -> Sensitivity:
    values = changes.table.iloc[:, 2:].stack()
    span = f"{rounded(values.min(), 4)} to {rounded(values.max(), 4)}"
    notes: list[str] = [Answer(f"Over these changes, {changes.solved} runs from {span}.")]
    notes += [
        "Other models take the values of parameters and definitions that share a name with "
        "theirs. A blank is a change that does not apply to that model."
    ] * (len(changes.table.columns) > 3)
    if changes.several:
        notes.append(f"{changes.several} cells have several solutions; the largest is shown.")
    if changes.unsolved:
        notes.append(f"{changes.unsolved} cells are blank because they have no solution.")
    title = f"{model.title}: {changes.solved}, with one change at a time"
    return Sensitivity(
        title=title, _table=changes.table, notes=tuple(notes), _solved=changes.solved
    )
