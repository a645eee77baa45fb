"""The result of `assess`: a posterior, its checks, and the file that carries it into advice."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bioecon.errors import listing
from bioecon.history.bayes.assessment import Assessed
from bioecon.history.bayes.posterior import Posterior
from bioecon.history.retrospective import determined_peels
from bioecon.model.model import Model
from bioecon.model.shocks import PROCESS_SD
from bioecon.output.files import PathLike
from bioecon.output.terminal import View, significant
from bioecon.results.result import Answer, Caution, Figure, Result
from bioecon.results.status import initial_depletion_warning, msy_subject
from bioecon.results.wording import chance, estimated

if TYPE_CHECKING:
    import xarray

MANY_DIVERGENCES = 0.005  # the share of the draws beyond which divergences get a warning
MANY_SHORTFALLS = 0.05  # the share of the draws from which unmet catches get a warning
MOSTLY_PRIOR = 0.8  # a posterior that keeps over this share of its prior's width has learnt little
_DRAW_DIMS = ("chain", "draw")  # ArviZ's names for the axes of a sample


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Assessment(Result):
    """A Bayesian state-space assessment of a stock, as `Problem.assess` returns it.

    `table` has a row for each parameter and derived quantity. It gives the `name`, the posterior
    median as the `estimate`, and the 95% credible limits `lower` and `upper`. The effective sample
    size `ess` and the convergence statistic `rhat` say how well the quantity was sampled.

    `details` has these tables.

    - `checks` has each diagnostic, with its value, its limit, and whether it passes.
    - `priors` sets each prior beside its posterior.
    - `trajectory` has each year's median stock, its 95% limits, and the catch.
    - `residuals` sets each survey value beside its fitted value.
    - `process_errors` has each year's departure from the model's equation, in logs.
    - `retrospective` has the stock as it is estimated without the last years of surveys.
    - `hindcast` has the forecasts that those refits make of the next survey value.
    - `draws` has a row for each draw from the posterior.
    - `kobe`, if the model has an MSY, has the chance of each quadrant of the Kobe plot.
    - `kobe_matrix`, likewise, has the chances of meeting the MSY targets under constant catches.
    """

    _found: Assessed

    @property
    def estimates(self) -> dict[str, float]:
        """The posterior median of each estimated parameter, `process_sd` included."""
        sample = self._found.posterior
        return {name: sample.model.parameters[name] for name in sample.batch}

    @property
    def posterior(self) -> "xarray.Dataset":
        """The draws from the posterior, as an xarray `Dataset` that ArviZ can read.

        It has each quantity of the table by `chain` and `draw`, and the `abundance` by `year` too.
        """
        import xarray

        sample = self._found.posterior
        by_chain = sample.draws.by_chain
        arrays: dict[str, Any] = {
            name: (_DRAW_DIMS, by_chain(draws).copy()) for name, draws in sample.quantities.items()
        }
        abundance = np.moveaxis(by_chain(sample.records[0]), 0, -1)  # [chain, draw, year]
        arrays["abundance"] = ((*_DRAW_DIMS, "year"), abundance.copy())
        chains, draws_per_chain = by_chain(sample.draws.diverged).shape
        coordinates = {
            "chain": np.arange(chains),
            "draw": np.arange(draws_per_chain),
            "year": sample.replay.years,
        }
        return xarray.Dataset(arrays, coordinates)

    @property
    def inference_data(self) -> Any:
        """The `posterior` with each survey value's log likelihood, for `az.loo` and `az.compare`.

        That likelihood is the density of the value's log, given each draw's stock. The result is an
        `InferenceData` if the ArviZ that is installed has that class, and else an xarray
        `DataTree`.
        """
        import xarray

        sample = self._found.posterior
        by_chain = sample.draws.by_chain
        posterior = self.posterior
        groups: dict[str, dict[str, Any]] = {
            "sample_stats": {"diverging": (_DRAW_DIMS, by_chain(sample.draws.diverged))},
        }
        if sample.space.indices:
            terms = np.moveaxis(by_chain(sample.log_likelihood), 0, -1)
            groups["log_likelihood"] = {"surveys": ((*_DRAW_DIMS, "observation"), terms.copy())}
        coordinates = {name: posterior[name] for name in _DRAW_DIMS}
        datasets = {name: xarray.Dataset(arrays, coordinates) for name, arrays in groups.items()}
        tree = xarray.DataTree.from_dict(datasets | {"posterior": posterior})
        with suppress(ImportError, AttributeError):
            return import_module("arviz").from_datatree(tree)
        return tree

    def save(self, file: PathLike) -> None:
        """Write a problem file with the data, the priors, and 1,000 draws of the posterior.

        Its projections start from each draw's last stock, with that draw's process error.

        Args:
            file: Where to write it.

        Raises:
            InputError: The file cannot be written.

        Examples:
            >>> catches = pd.DataFrame({"year": range(2000, 2010), "catch": 500})  # synthetic
            >>> stock = bioecon.load("schaefer").with_catches(catches)
            >>> stock.assess(priors={"final_over_unfished": "beta(6, 4)"}).save("stock.toml")
            >>> "process_sd" in bioecon.load("stock.toml").parameters
            True
        """
        self._found.estimates().save(file, self._saved_warnings)

    @property
    def _saved_warnings(self) -> list[str]:
        return [*self._failures, *self._doubts]

    @property
    def _failures(self) -> list[str]:
        """A warning for whatever is made from this assessment if any check failed, or else none."""
        checks = self._details["checks"]
        count = (checks["result"] == "fail").sum()
        if not count:
            return []
        return [
            f"{count} of the assessment's {len(checks)} checks failed, so advice from it may be "
            f"wrong: {_failed_checks(checks)}."
        ]

    def _views(self, verbose: bool) -> list[View]:
        table = self._table.round({"ess": 0, "rhat": 3})
        if not verbose:
            return [View(significant(table.drop(columns=["ess", "rhat"])), mixed=True)]
        checks = self._details["checks"].astype({"value": object})
        priors = self._details["priors"][["name", "prior", "default"]]
        return [
            View(table, mixed=True),
            View(checks, "Checks", keys=2, mixed=True),
            View(priors, "Priors"),
        ]

    def _draw(self) -> Figure:
        from bioecon.results.plots import assessment as plots

        return plots.assessment(self._found.posterior, self._details)


def assessment(model: Model, assessed: Assessed) -> Assessment:
    """Return a sampled posterior as a result, with the stock's status and any warnings in words."""
    survey_values = len(assessed.details["residuals"])
    data = f"{survey_values} survey values" if survey_values else "catches alone"
    return Assessment(
        title=f"{model.title}: assessment from {data}",
        _table=assessed.table,
        notes=(
            *_status_notes(assessed.posterior, assessed.details),
            *map(Caution, _warnings(assessed)),
            *_method_notes(assessed),
        ),
        _details=assessed.details,
        _found=assessed,
    )


def _failed_checks(checks: pd.DataFrame) -> str:
    """Return a list in prose of the checks that fail, each with its subject, or "" if none does."""
    failed = checks.query("result == 'fail'")
    return listing(failed["check"] + " (" + failed["subject"] + ")")


def _status_notes(sample: Posterior, details: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """Yield the last stock and its status against MSY, how the checks went, and default priors."""
    model = sample.model
    years = sample.replay.years  # the last is the one after the last catch
    rows = sample.table.set_index("name")
    words = f"At the start of {years[-1]} the stock is {estimated(model, rows, 'final')}."
    if "kobe" in details:
        quadrants = details["kobe"].set_index(["overfished", "overfishing"])["probability"]
        p_overfished = quadrants.xs(True, level="overfished").sum()
        p_overfishing = quadrants.xs(True, level="overfishing").sum()
        words += (
            f" {msy_subject(model, years[-2])} is {estimated(model, rows, 'msy')} a year. The "
            "chance that the stock is overfished, or below its size at MSY, is "
            f"{chance(p_overfished)}. The chance of overfishing, or a last harvest rate above the "
            f"rate at MSY, is {chance(p_overfishing)}."
        )
    yield Answer(words)

    if failed := _failed_checks(details["checks"]):
        yield Answer(f"Checks that fail: {failed}.")
    else:
        yield Answer(f"All {len(details['checks'])} checks pass.")

    defaults = details["priors"].query("default")
    if len(defaults):
        priors = "; ".join(defaults["name"] + " ~ " + defaults["prior"])
        yield f"These priors are defaults: {priors}."


def _share_of_prior_width(priors: pd.DataFrame) -> pd.Series:
    """Return the width of each posterior interval, as a share of that of the prior.

    Widths are measured in logs if both intervals lie above zero.
    """
    is_positive = (priors["prior_lower"] > 0) & (priors["lower"] > 0)

    def width(lower: pd.Series, upper: pd.Series) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(is_positive, np.log(upper / lower), upper - lower)

    posterior_width = width(priors["lower"], priors["upper"])
    prior_width = width(priors["prior_lower"], priors["prior_upper"])
    return pd.Series(posterior_width / prior_width, priors.index)


def _prior_warnings(sample: Posterior, priors: pd.DataFrame) -> Iterator[str]:
    """Yield a warning if there is no survey, or if the data hardly narrow some default prior.

    `priors` is the table of that name, indexed by the quantity.
    """
    share_left = _share_of_prior_width(priors)
    if not sample.space.indices:
        shares = listing(f"{min(share, 1):.0%} for {name}" for name, share in share_left.items())
        yield (
            "with no survey, this is mostly the priors. The share of each prior's width "
            f"that is left is {shares}."
        )
        return
    uninformed = [
        name
        for name in sample.batch
        if name != PROCESS_SD.name and priors["default"][name] and share_left[name] > MOSTLY_PRIOR
    ]
    if uninformed:
        yield (
            f"the data say little about {listing(uninformed)}, so the result rests on a default "
            "prior. State your own with `priors`."
        )


def _warnings(assessed: Assessed) -> Iterator[str]:
    """Yield the text of each warning about the priors, the model and the sampler."""
    sample = assessed.posterior
    yield from _prior_warnings(sample, assessed.details["priors"].set_index("name"))
    if assessed.high_stock:
        yield initial_depletion_warning(sample.model, assessed.high_stock)
    if "kobe" in assessed.details:
        without_msy = np.isnan(sample.quantities["bmsy"]).mean()
        if without_msy:
            yield (
                f"in {chance(without_msy)} of the draws the stock has no MSY, as it can sustain no "
                "harvest. Those draws count towards the chances of an overfished stock and of "
                "overfishing, and are left out of the limits of MSY."
            )
    diverged = sample.draws.diverged.mean()
    if diverged > MANY_DIVERGENCES:
        yield (
            f"{diverged:.1%} of the sampler's steps diverged, so part of the posterior may be "
            "missed. Narrower `priors` help."
        )
    if assessed.shortfall_share >= MANY_SHORTFALLS:
        yield (
            f"in {assessed.shortfall_share:.0%} of the draws the stock cannot supply a recorded "
            "catch, and is held at a floor."
        )


def _method_notes(assessed: Assessed) -> Iterator[str]:
    """Yield the size of the sample, and notes on any retrospective peels that are missing."""
    sample = assessed.posterior
    is_determined = determined_peels(assessed.details["retrospective"])
    yield (
        "Estimates are medians, and limits 95% credible intervals, of "
        f"{len(sample.draws.diverged):,} draws in {sample.draws.chains} chains "
        f"(seed {assessed.seed})."
    )
    if not is_determined.all():
        yield (
            "Peels whose chains disagree are left out of the checks: "
            f"{listing(is_determined.index[~is_determined])}."
        )
    if sample.space.indices and len(is_determined) < assessed.peels:
        yield f"The surveys allow only {len(is_determined)} of the {assessed.peels} peels."
