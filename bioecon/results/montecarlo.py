"""The result of `montecarlo`: histories under drawn parameters, weighted by any surveys."""

from collections.abc import Iterator
from dataclasses import dataclass

from bioecon.history.montecarlo import Sample
from bioecon.output.files import PathLike
from bioecon.output.terminal import View, significant, thinned
from bioecon.results.result import Answer, Caution, Figure, Result
from bioecon.results.wording import estimated

FEW_DRAWS = 200  # an effective sample size below this gets a warning
# The further tables that verbose output shows, with their captions.
_CAPTIONS = {
    "correlations": "Correlation of each input with the outcomes",
    "inputs": (
        "The draws themselves: autocorrelations, and the largest correlation with another input"
    ),
    "cases": "Shares of each fate in the problem's cases",
    "grid": "The deterministic grid",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MonteCarlo(Result):
    """A stock's history replayed under many drawn parameters, as `Problem.montecarlo` returns it.

    `table` has a row for each quantity, with its `name`, `mean`, `sd` and `median`, and its 2.5 and
    97.5 percentiles as `lower` and `upper`. Some rows are fates, such as `extinct` or `recovered`.
    For a fate, `mean` is the share of the draws that meet it, and `sd` is that share's error.

    If there are surveys, each draw is weighted by its likelihood. `effective_size` is the number of
    equally weighted draws that would be as precise.

    `details` has these tables.

    - `draws` has each draw's parameters, its outcomes and its `weight`.
    - `trajectory` has the stock's mean, median and 95% limits in each year.
    - `correlations` has the correlation of each drawn input with the outcomes.
    - `inputs` checks the random numbers, by their correlations with themselves and one another.
    - `cases`, if the problem lists any, has the share of each fate in each case.
    - `grid`, if the problem has one, has a run without randomness for each of its points.
    """

    effective_size: float
    _sample: Sample

    def save(self, file: PathLike) -> None:
        """Write a problem file with 1,000 resampled draws, centred on the one nearest the medians.

        Args:
            file: Where to write it.

        Raises:
            InputError: The file cannot be written.
            SolveError: No surviving, plausible draw is left.

        Examples:
            >>> whales = bioecon.load("bering-bowhead")
            >>> whales.montecarlo({"K": "uniform(11000, 12000)"}, draws=100).save("whales.toml")
            >>> 11000 < bioecon.load("whales.toml").parameters["K"] < 12000
            True
        """
        self._sample.estimates().save(file, self._saved_warnings)

    def _views(self, verbose: bool) -> list[View]:
        if not verbose:
            return [View(significant(self._table, 4), mixed=True)]
        views = [View(self._table, mixed=True)]
        for name, caption in _CAPTIONS.items():
            if name in self._details:
                views.append(View(thinned(self._details[name]), caption, mixed=name == "inputs"))
        return views

    def _draw(self) -> Figure:
        from bioecon.results.plots import history as plots

        return plots.montecarlo(self._sample.design, self._details)


def montecarlo(sample: Sample) -> MonteCarlo:
    """Return a weighted sample of histories as a result."""
    design = sample.design
    count = len(sample.details["draws"])
    return MonteCarlo(
        title=f"{design.model.title}: {count:,} Monte Carlo draws (seed {design.seed})",
        _table=sample.table,
        notes=tuple(_notes(sample, count)),
        _details=sample.details,
        effective_size=sample.effective_size,
        _sample=sample,
    )


def _notes(sample: Sample, count: int) -> Iterator[str]:
    """Yield the median final stock, and notes on which of the `count` draws count, and how much."""
    final = estimated(sample.design.model, sample.table.set_index("name"), "final", "median")
    yield Answer(f"The history ends with a median stock of {final}.")

    size = f"{sample.effective_size:,.0f}"
    if sample.design.weighted:
        weighting = "Draws are weighted by the surveys."
    else:
        weighting = (
            "No surveys weight the draws, so a drawn parameter's interval is only that of its "
            "input."
        )
    yield f"{weighting} Limits are 2.5 and 97.5 percentiles. The effective sample size is {size}."

    required = " and ".join(sample.settings["require"])
    if sample.filtered:
        yield (
            f"Quantities are over the plausible draws, which survive with {required}; fates are "
            "over all."
        )
    elif required:
        yield Caution(f"no draw survives with {required}, so the quantities are over all draws.")
    if sample.effective_size < FEW_DRAWS:
        yield Caution(
            f"an effective sample size of {size} is too small to trust. Raise `draws`, or narrow "
            "the distributions."
        )
    if sample.failures:
        yield (
            f"{sample.failures:,} of {count:,} draws failed, with no solution or an undefined "
            "equation, and are left out."
        )
