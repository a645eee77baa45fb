"""The `fit` result: estimates with intervals, status against MSY, and diagnostics."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from bioecon.errors import listing
from bioecon.history.fit import UNDETERMINED, Fitted
from bioecon.history.profile import threshold
from bioecon.history.retrospective import determined_peels
from bioecon.model.model import Model
from bioecon.output.files import PathLike
from bioecon.output.terminal import View, significant
from bioecon.results.result import Answer, Aside, Caution, Figure, Result
from bioecon.results.status import doubt_about_the_start, msy_of
from bioecon.results.wording import estimated, joined


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Result):
    """A row for each parameter and derived quantity.

    `details` has `trajectory`, `residuals`, `retrospective` and, after a bootstrap, `draws`.
    """

    _found: Fitted

    @property
    def estimates(self) -> dict[str, float]:
        """The estimated parameters."""
        estimation = self._found.estimation
        return {name: estimation.model.parameters[name] for name in estimation.optimiser.names}

    def save(self, file: PathLike) -> None:
        """Write a problem file with the data, the estimates, the final stock and bootstrap draws.

        Without a bootstrap of its own, the fit runs 1,000 refits for them.

        Args:
            file: Where to write it.

        Raises:
            InputError: The file cannot be written.
            SolveError: No refit converged.

        Examples:
            >>> whales = bioecon.load("gray-whale").with_parameters(msyr=0.05)
            >>> whales.fit("K", bootstrap=10).save("whales.toml")
            >>> bioecon.load("whales.toml").parameters["msyr"]
            0.05
        """
        self._found.estimates().save(file, self._saved_warnings)

    def _views(self, verbose: bool) -> list[View]:
        table = self.table if verbose else significant(self._table, 4)
        doubtful = table["status"] == UNDETERMINED
        table["estimate"] = table["estimate"].astype(object).mask(doubtful, "?")
        return [
            View(table.drop(columns=["status"] * bool((table["status"] == "").all())), mixed=True)
        ]

    def _draw(self) -> Figure:
        from bioecon.results.plots import history as plots

        return plots.fit(
            self._found.estimation.model, self._table.set_index("name")["estimate"], self._details
        )


def fit(model: Model, found: Fitted) -> Fit:
    """Put a maximum-likelihood fit into words."""
    bootstrap = found.refits
    estimation = found.estimation
    details = found.details
    if bootstrap:
        method = (
            f"Limits are the 2.5 and 97.5 percentiles of {bootstrap:,} parametric bootstrap refits "
            f"(seed {found.seed}); {bootstrap - len(details['draws'])} failed and are left out."
        )
    else:
        rise = f"nll within {threshold(estimation.optimiser):.3g} of its minimum"
        method = f"Limits are 95% profile-likelihood intervals ({rise})."
    method += f" `final` is the stock at the start of {estimation.replay.years[-1]}."
    scope = "The stock is taken to follow its equation exactly; `assess` allows for process error."
    if used := estimation.likelihood.priors:
        scope += (
            f" Priors are penalties in the nll: {'; '.join(f'{n} ~ {p}' for n, p in used.items())}."
        )
    peels = determined_peels(details["retrospective"])
    if (found.table["name"] == "mohns_rho").any():
        method += f" Mohn's rho is over {peels.sum()} peel{'s' * int(peels.sum() > 1)}."
    if not peels.all() and not (found.table["status"] == UNDETERMINED).any():
        method += (
            f" Peels that the data do not determine are left out of Mohn's rho: "
            f"{listing(peels.index[~peels])}."
        )
    return Fit(
        title=f"{model.title}: fit to {estimation.likelihood.observed.sum()} survey values",
        _table=found.table,
        notes=(
            *([] if found.open_limits else [_answer(found)]),
            *map(Caution, _doubts(found)),
            scope,
            method if bootstrap else Aside(method),
        ),
        _details=details,
        _found=found,
    )


def _doubts(found: Fitted) -> Iterator[str]:
    if (scatter := found.excess_scatter) is not None:
        yield (
            f"the surveys scatter {scatter:.1f} times as much as their stated errors allow, so the "
            "model fits poorly or the errors are too small, and the intervals are too narrow."
        )
    if (correlation := found.autocorrelation) is not None:
        yield (
            f"successive residuals are alike (correlation {correlation:.2f}), as process error "
            "would make "
            "them, so the intervals may be too narrow. Use `assess`."
        )
    if found.high_stock:
        yield doubt_about_the_start(found.estimation.model, found.high_stock)
    if found.oscillates:
        yield (
            "at these estimates the stock swings from year to year even without harvest, so the "
            "fit may be tracing the surveys' noise. If that is implausible, narrow [ranges]."
        )
    for one in found.open_limits:
        why = f"they set no {' or '.join(one.ends)} limit within"
        why = "its best value is on a bound of" if one.on_bound else why
        span = "{:.4g} to {:.4g}".format(*one.range)
        yield f"the data do not determine {one.name}: {why} its range, {span}."


def _answer(found: Fitted) -> Answer:
    model = found.estimation.model
    names = found.estimation.optimiser.names
    rows = found.table.set_index("name")
    interval = partial(estimated, model, rows)
    words = f"The surveys give {joined([f'{name} = {interval(name)}' for name in names])}."
    wanted = ["msy", "b_over_bmsy", "f_over_fmsy"]
    if set(wanted) <= set(rows.index) and (rows["status"][wanted] == "").all():
        _, size, rate = rows.loc[wanted, "estimate"]
        words += (
            f" {msy_of(model, found.estimation.replay.years[-2])} is {interval('msy')} a year. "
            f"The stock ends at {size:.0%} of its size at MSY, and the last harvest rate "
            f"was {rate:.0%} of the rate at MSY."
        )
    return Answer(words)
