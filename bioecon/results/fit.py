"""The result of `fit`: estimates with their intervals, the status against MSY, and diagnostics."""

from collections.abc import Iterator
from dataclasses import dataclass

from bioecon.errors import joined, listing
from bioecon.history.fit import UNDETERMINED, Fitted
from bioecon.history.profile import threshold
from bioecon.history.retrospective import determined_peels
from bioecon.model.model import Model
from bioecon.output.files import PathLike
from bioecon.output.terminal import View, significant
from bioecon.results.result import Answer, Aside, Caution, Figure, Result
from bioecon.results.status import initial_depletion_warning, msy_subject
from bioecon.results.wording import estimated


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Result):
    """A maximum-likelihood fit of a model to surveys, as `Problem.fit` returns it.

    `table` has a row for each parameter and derived quantity. It gives the `name`, the `estimate`,
    and the 95% profile-likelihood limits `lower` and `upper`. The `status` is blank unless the data
    leave the quantity open. After a bootstrap the limits come from its refits, and the table gains
    their `cv` and keeps the other limits as `profile_lower` and `profile_upper`.

    `details` has these tables.

    - `trajectory` has the fitted stock in each year.
    - `residuals` sets each survey value beside its fitted value.
    - `retrospective` has the stock as it is estimated without the last years of surveys.
    - `draws`, after a bootstrap, has a row for each refit that succeeded.
    """

    _found: Fitted

    @property
    def estimates(self) -> dict[str, float]:
        """The maximum-likelihood estimate of each parameter that was fitted, by name."""
        estimation = self._found.estimation
        return {name: estimation.model.parameters[name] for name in estimation.optimiser.names}

    def save(self, file: PathLike) -> None:
        """Write a problem file with the data, the estimates, the final stock and bootstrap draws.

        If the fit has no bootstrap of its own, 1,000 refits are run to make those draws.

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
        """Return the table, with "?" for an estimate that the data do not determine."""
        table = self.table if verbose else significant(self._table, 4)
        is_undetermined = table["status"] == UNDETERMINED
        table["estimate"] = table["estimate"].astype(object).mask(is_undetermined, "?")
        if (table["status"] == "").all():
            table = table.drop(columns="status")
        return [View(table, mixed=True)]

    def _draw(self) -> Figure:
        from bioecon.results.plots import history as plots

        estimates = self._table.set_index("name")["estimate"]
        return plots.fit(self._found.estimation.model, estimates, self._details)


def fit(model: Model, fitted: Fitted) -> Fit:
    """Return a maximum-likelihood fit as a result, with its estimates and warnings in words.

    If the data leave any parameter open, there is a warning in place of the answer.
    """
    method = _method_note(fitted)
    notes: list[str] = []
    if not fitted.open_limits:
        notes.append(_answer(fitted))
    notes.extend(map(Caution, _warnings(fitted)))
    notes.append(_assumptions_note(fitted))
    notes.append(method if fitted.refits else Aside(method))
    survey_values = fitted.estimation.likelihood.observed.sum()
    return Fit(
        title=f"{model.title}: fit to {survey_values} survey values",
        _table=fitted.table,
        notes=tuple(notes),
        _details=fitted.details,
        _found=fitted,
    )


def _answer(fitted: Fitted) -> Answer:
    """Return the estimates in words, with the status against MSY if the data determine that."""
    estimation = fitted.estimation
    model = estimation.model
    rows = fitted.table.set_index("name")
    estimates = [f"{name} = {estimated(model, rows, name)}" for name in estimation.optimiser.names]
    words = f"The surveys give {joined(estimates)}."
    status_rows = ["msy", "b_over_bmsy", "f_over_fmsy"]
    if set(status_rows) <= set(rows.index) and (rows["status"][status_rows] == "").all():
        _, b_over_bmsy, f_over_fmsy = rows.loc[status_rows, "estimate"]
        last_catch_year = estimation.replay.years[-2]
        words += (
            f" {msy_subject(model, last_catch_year)} is {estimated(model, rows, 'msy')} a year. "
            f"The stock ends at {b_over_bmsy:.0%} of its size at MSY, and the last harvest rate "
            f"was {f_over_fmsy:.0%} of the rate at MSY."
        )
    return Answer(words)


def _warnings(fitted: Fitted) -> Iterator[str]:
    """Yield the text of each warning about the residuals, the fitted stock and open limits."""
    if fitted.excess_scatter is not None:
        yield (
            f"the surveys scatter {fitted.excess_scatter:.1f} times as much as their stated errors "
            "allow, so the model fits poorly or the errors are too small, and the intervals are "
            "too narrow."
        )
    if fitted.autocorrelation is not None:
        yield (
            f"successive residuals are alike (correlation {fitted.autocorrelation:.2f}), as "
            "process error would make them, so the intervals may be too narrow. Use `assess`."
        )
    if fitted.high_stock:
        yield initial_depletion_warning(fitted.estimation.model, fitted.high_stock)
    if fitted.oscillates:
        yield (
            "at these estimates the stock swings from year to year even without harvest, so the "
            "fit may be tracing the surveys' noise. If that is implausible, narrow [ranges]."
        )
    for limit in fitted.open_limits:
        if limit.on_bound:
            why = "its best value is on a bound of"
        else:
            why = f"they set no {' or '.join(limit.ends)} limit within"
        low, high = limit.range
        yield f"the data do not determine {limit.name}: {why} its range, {low:.4g} to {high:.4g}."


def _assumptions_note(fitted: Fitted) -> str:
    """Return the note that a fit has no process error, and that names any priors."""
    note = "The stock is taken to follow its equation exactly; `assess` allows for process error."
    priors = fitted.estimation.likelihood.priors
    if priors:
        listed = "; ".join(f"{name} ~ {prior}" for name, prior in priors.items())
        note += f" Priors are penalties in the nll: {listed}."
    return note


def _method_note(fitted: Fitted) -> str:
    """Return the note on how the limits were found, and on the peels that Mohn's rho counts."""
    estimation = fitted.estimation
    if fitted.refits:
        failed = fitted.refits - len(fitted.details["draws"])
        note = (
            f"Limits are the 2.5 and 97.5 percentiles of {fitted.refits:,} parametric bootstrap "
            f"refits (seed {fitted.seed}); {failed} failed and are left out."
        )
    else:
        region = f"nll within {threshold(estimation.optimiser):.3g} of its minimum"
        note = f"Limits are 95% profile-likelihood intervals ({region})."
    note += f" `final` is the stock at the start of {estimation.replay.years[-1]}."

    is_determined = determined_peels(fitted.details["retrospective"])
    if (fitted.table["name"] == "mohns_rho").any():
        count = is_determined.sum()
        noun = "peels" if count > 1 else "peel"
        note += f" Mohn's rho is over {count} {noun}."
    if not is_determined.all() and not (fitted.table["status"] == UNDETERMINED).any():
        note += (
            " Peels that the data do not determine are left out of Mohn's rho: "
            f"{listing(is_determined.index[~is_determined])}."
        )
    return note
