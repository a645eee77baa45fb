"""The `kobe` result: the strategy matrix that tuna commissions call Kobe II."""

from dataclasses import dataclass

import numpy as np

from bioecon.model.model import Model
from bioecon.output.terminal import View, number
from bioecon.policy.kobe import KobeMatrix
from bioecon.results.result import Answer, Figure, Result
from bioecon.results.wording import from_year

MOST_YEARS = 10  # that a reader is shown
_OWN_YEAR = "Productivity changes, so each year is judged against its own BMSY and FMSY."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Kobe(Result):
    """A row for each catch and year: the chances of no overfishing, enough stock, and both."""

    def _views(self, verbose: bool) -> list[View]:
        years = self._table["year"].unique()
        shown = years[np.unique(np.linspace(0, len(years) - 1, MOST_YEARS).round().astype(int))]
        matrix = self._table.pivot_table("p_both", "catch", "year")[shown].mul(100).round()
        is_like_neighbours = matrix.eq(matrix.shift(1)) & matrix.eq(matrix.shift(-1))
        if not verbose:
            matrix = matrix[~is_like_neighbours.all(axis=1)]
        caption = (
            "The chance, in %, of a stock of at least BMSY that is fished at no more than FMSY"
        )
        return [View(matrix.rename(columns=str).reset_index(), caption)]

    def _draw(self) -> Figure:
        from bioecon.results.plots import policy as plots

        return plots.kobe_matrix(self.title, self._table)


def kobe(model: Model, matrix: KobeMatrix) -> Kobe:
    """Put a Kobe II matrix into words."""
    table, replicates, failed = matrix
    count = replicates.count
    last = table[(table["year"] == table["year"].max()) & (table["p_both"] >= 0.6)]
    year = table["year"].max()
    aim = "a chance of 60% or more of meeting both MSY targets in "
    aim += str(year) if model.first_year else f"year {year}"
    if len(last):
        answer = f"Of these catches, {number(last['catch'].max())} is the largest with {aim}."
    else:
        answer = f"None of these catches has {aim}."
    failures = f"At most {failed} failed and are left out." if failed else "None failed."
    how = f"The chances are from {count:,} replicates (seed {replicates.seed}). {failures}"
    return Kobe(
        title=f"{model.title}: Kobe II matrix{from_year(model.first_year)}",
        _table=table,
        notes=(
            Answer(answer),
            how if count else "Nothing is uncertain, so each chance is 0 or 100.",
            *[_OWN_YEAR] * model.equations.has_changing_productivity,
        ),
    )
