"""The `fit` result: estimates with intervals, status against MSY, and diagnostics."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from bioecon import limits
from bioecon.errors import listing
from bioecon.history.estimation import Estimation
from bioecon.history.fit import UNDETERMINED, Fitted, fitted
from bioecon.history.priors import as_texts
from bioecon.history.profile import threshold
from bioecon.history.saved import SAVED_DRAWS, estimated_document, save
from bioecon.model.expression import Text
from bioecon.model.model import Model
from bioecon.output.files import PathLike
from bioecon.output.terminal import View, significant
from bioecon.results.result import Answer, Aside, Caution, Figure, Result
from bioecon.results.status import doubts_about_the_start, msy_of
from bioecon.results.wording import estimated, joined
from bioecon.tables.text import log


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Result):
    """A row for each parameter and derived quantity.

    `details` has `trajectory`, `residuals`, `retrospective` and, after a bootstrap, `draws`.
    """

    _estimation: Estimation
    _seed: int

    @property
    def estimates(self) -> dict[str, float]:
        """The estimated parameters."""
        return {
            name: self._estimation.model.parameters[name]
            for name in self._estimation.optimiser.names
        }

    def save(self, file: PathLike) -> None:
        """Write a problem file with the data, the estimates, the final stock and bootstrap draws.

        Without a bootstrap of its own, the fit runs 1,000 refits for them.

        Args:
            file: Where to write it.

        Raises:
            InputError: The file cannot be written.
            SolveError: No refit converged.

        Example:
            >>> whales = bioecon.load("gray-whale").with_parameters(msyr=0.05)
            >>> whales.fit("K", bootstrap=10).save("whales.toml")
            >>> bioecon.load("whales.toml").parameters["msyr"]
            0.05
        """
        save(file, self._estimation.model, self._document())

    def _document(self) -> dict[str, Any]:
        draws = self._details.get("draws")
        names = list(self.estimates)
        if draws is None:
            draws = self._estimation.bootstrap(SAVED_DRAWS, self._seed)
            log.info(
                "The draws are %s bootstrap refits; %d failed and are left out.",
                f"{SAVED_DRAWS:,}",
                SAVED_DRAWS - len(draws),
            )
        return estimated_document(
            self._estimation.model,
            draws.reindex(columns=names),
            ("fit", self._seed),
            self._doubts,
            {"fit": {"estimate": names}}
            | (
                {"priors": texts}
                if (texts := as_texts({**self._estimation.likelihood.priors}))
                else {}
            ),
        )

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
            self._estimation.model, self._table.set_index("name")["estimate"], self._details
        )


def fit(
    model: Model,
    estimate: Sequence[str] | str = (),
    bootstrap: int = 0,
    seed: int = 0,
    priors: Mapping[str, Text] | None = None,
) -> Fit:
    bootstrap = limits.count("`bootstrap`", bootstrap, limits.BOOTSTRAP, least=0)
    found = fitted(model, estimate, bootstrap, limits.seed(seed), priors)
    estimation = found.estimation
    details = found.details
    if bootstrap:
        method = (
            f"Limits are the 2.5 and 97.5 percentiles of {bootstrap:,} parametric bootstrap refits "
            f"(seed {seed}); {bootstrap - len(details['draws'])} failed and are left out."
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
    peels = details["retrospective"].groupby("peel")["determined"].first()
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
        _estimation=estimation,
        _seed=int(seed),
    )


def _doubts(found: Fitted) -> Iterator[str]:
    if (scatter := found.estimation.excess_scatter()) is not None:
        yield (
            f"the surveys scatter {scatter:.1f} times as much as their stated errors allow, so the "
            "model fits poorly or the errors are too small, and the intervals are too narrow."
        )
    if (correlation := found.estimation.persistence()) is not None:
        yield (
            f"successive residuals are alike (correlation {correlation:.2f}), as process error "
            "would make "
            "them, so the intervals may be too narrow. Use `assess`."
        )
    surveys = found.details["residuals"]
    surveyed = (surveys["observed"] / surveys["q"]).groupby(surveys["year"]).median()
    estimation = found.estimation
    yield from doubts_about_the_start(estimation.model, estimation.optimiser.names, surveyed)
    if found.estimation.swings():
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
            f"The stock ends at {size:.0%} of the size that gives it, and the last harvest rate "
            f"was {rate:.0%} of the rate that does."
        )
    return Answer(words)
