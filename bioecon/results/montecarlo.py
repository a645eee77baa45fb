"""The `montecarlo` result: histories under drawn parameters, weighted by any surveys."""

from collections.abc import Iterator
from dataclasses import dataclass

from bioecon.history.montecarlo import Sample
from bioecon.output.files import PathLike
from bioecon.output.terminal import View, significant, thinned
from bioecon.results.result import Answer, Caution, Figure, Result
from bioecon.results.wording import estimated

FEW_DRAWS = 200  # an effective sample below this gets a warning


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MonteCarlo(Result):
    """A row for each quantity. For a fate, `mean` is its share and `sd` that share's error.

    `details` has `draws`, `trajectory`, `correlations`, `inputs`, and any `cases` and `grid`.
    """

    effective_size: float
    _found: Sample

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
        self._found.estimates().save(file, self._saved_warnings)

    def _views(self, verbose: bool) -> list[View]:
        captions = {
            "correlations": "Correlation of each input with the outcomes",
            "inputs": (
                "The draws themselves: autocorrelations, and the largest correlation with "
                "another input"
            ),
            "cases": "Shares of each fate in the problem's cases",
            "grid": "The deterministic grid",
        }
        tables = {
            name: self._details[name] for name in captions if name in self._details and verbose
        }
        return [
            View(self._table if verbose else significant(self._table, 4), mixed=True),
            *(
                View(thinned(table), captions[name], mixed=name == "inputs")
                for name, table in tables.items()
            ),
        ]

    def _draw(self) -> Figure:
        from bioecon.results.plots import history as plots

        return plots.montecarlo(self._found.design, self._details)


def montecarlo(sample: Sample) -> MonteCarlo:
    design = sample.design
    count = len(sample.details["draws"])
    return MonteCarlo(
        title=f"{design.model.title}: {count:,} Monte Carlo draws (seed {design.seed})",
        _table=sample.table,
        notes=tuple(_notes(sample, count)),
        _details=sample.details,
        effective_size=sample.effective_size,
        _found=sample,
    )


def _notes(sample: Sample, count: int) -> Iterator[str]:
    size = f"{sample.effective_size:,.0f}"
    required = " and ".join(sample.settings["require"])
    final = estimated(sample.design.model, sample.table.set_index("name"), "final", "median")
    yield Answer(f"The history ends with a median stock of {final}.")
    how = "No surveys weight the draws, so a drawn parameter's interval is only that of its input."
    how = "Draws are weighted by the surveys." if sample.design.weighted else how
    yield f"{how} Limits are 2.5 and 97.5 percentiles. The effective sample size is {size}."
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
