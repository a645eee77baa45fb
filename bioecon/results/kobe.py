"""The result of `kobe`: the strategy matrix that tuna commissions call Kobe II."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bioecon.model.model import Model
from bioecon.output.terminal import View, number
from bioecon.policy.kobe import KobeMatrix
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.wording import from_year

MOST_YEARS = 10  # that the printed matrix has columns for
WANTED_CHANCE = 0.6  # of meeting both targets in the last year, for the catch that the answer names


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Kobe(Result):
    """The chances of meeting the MSY targets under constant catches, from `Problem.kobe`.

    `table` is the Kobe II strategy matrix, with a row for each `catch` and `year`.
    `p_no_overfishing` is the chance that the harvest rate is at most that at MSY, and
    `p_not_overfished` is the chance that the stock is at least its size at MSY. `p_both` is the
    chance of both at once.
    """

    def _views(self, verbose: bool) -> list[View]:
        """Return `p_both` as percentages, with a row for each catch and a column for some years.

        Unless `verbose`, a row is left out if it is the same as those on both sides of it.
        """
        years = self._table["year"].unique()
        positions = np.linspace(0, len(years) - 1, MOST_YEARS).round().astype(int)
        shown_years = years[np.unique(positions)]
        matrix = self._table.pivot_table("p_both", index="catch", columns="year")
        matrix = matrix[shown_years].mul(100).round()
        if not verbose:
            is_like_neighbours = matrix.eq(matrix.shift(1)) & matrix.eq(matrix.shift(-1))
            matrix = matrix[~is_like_neighbours.all(axis=1)]
        caption = (
            "The chance, in %, of a stock of at least BMSY that is fished at no more than FMSY"
        )
        return [View(matrix.rename(columns=str).reset_index(), caption)]

    def _draw(self) -> Figure:
        from bioecon.results.plots import policy as plots

        return plots.kobe_matrix(self.title, self._table)


def kobe(model: Model, matrix: KobeMatrix) -> Kobe:
    """Return a Kobe II matrix as a result."""
    table, replicates, failed = matrix
    notes: list[str] = [_answer(model, table)]
    if replicates.count:
        failures = f"At most {failed} failed and are left out." if failed else "None failed."
        notes.append(
            f"The chances are from {replicates.count:,} replicates (seed {replicates.seed}). "
            f"{failures}"
        )
    else:
        notes.append("Nothing is uncertain, so each chance is 0 or 100.")
    if model.equations.has_changing_productivity:
        notes.append("Productivity changes, so each year is judged against its own BMSY and FMSY.")
    return Kobe(
        title=f"{model.title}: Kobe II matrix{from_year(model.first_year)}",
        _table=table,
        notes=tuple(notes),
    )


def _answer(model: Model, table: pd.DataFrame) -> Answer:
    """Return the largest catch that is likely enough to meet both targets in the last year."""
    last_year = table["year"].max()
    when = str(last_year) if model.first_year else f"year {last_year}"
    aim = f"a chance of {WANTED_CHANCE:.0%} or more of meeting both MSY targets in {when}"
    meeting = table[(table["year"] == last_year) & (table["p_both"] >= WANTED_CHANCE)]
    if not len(meeting):
        return Answer(f"None of these catches has {aim}.")
    return Answer(f"Of these catches, {number(meeting['catch'].max())} is the largest with {aim}.")
