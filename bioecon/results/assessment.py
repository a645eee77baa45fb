"""The `assess` result: a posterior, its checks, and the file that carries it into advice."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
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
from bioecon.results.status import doubt_about_the_start, msy_of
from bioecon.results.wording import chance, estimated

if TYPE_CHECKING:
    import xarray

DIVERGENT = 0.005  # the share of the draws beyond which divergences get a warning
UNMOVED = 0.8  # a posterior that keeps this share of its prior's width has learnt little


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Assessment(Result):
    """A row for each parameter and derived quantity: its median, 95% interval, `ess` and `rhat`.

    `details` has `checks`, `priors`, `trajectory`, `residuals`, `process_errors`, `retrospective`,
    `hindcast`, `draws` and, where there is an MSY, `kobe` and `kobe_matrix`.
    """

    _found: Assessed

    @property
    def estimates(self) -> dict[str, float]:
        """The median of each estimated parameter, `process_sd` included."""
        posterior = self._found.posterior
        return {name: posterior.model.parameters[name] for name in posterior.batch}

    @property
    def posterior(self) -> "xarray.Dataset":
        """For ArviZ: each row of the table by `chain` and `draw`, and `abundance` by `year`."""
        import xarray

        found = self._found.posterior
        dims = ("chain", "draw")
        by_chain = found.draws.by_chain
        arrays: dict[str, Any] = {
            n: (dims, by_chain(v).copy()) for n, v in found.quantities.items()
        }
        arrays["abundance"] = (*dims, "year"), np.moveaxis(by_chain(found.records[0]), 0, -1).copy()
        coordinates = dict(zip(dims, map(np.arange, by_chain(found.draws.diverged).shape)))
        return xarray.Dataset(arrays, coordinates | {"year": found.replay.years})

    @property
    def inference_data(self) -> Any:
        """For `az.loo` and `az.compare`: the `posterior`, with each survey value's log likelihood.

        That is the density of the value's log, given each draw's stock. The result is an
        `InferenceData` if the ArviZ that is installed has those, and else an xarray `DataTree`.
        """
        import xarray

        found = self._found.posterior
        dims = ("chain", "draw")
        posterior = self.posterior
        groups: dict[str, dict[str, Any]] = {
            "sample_stats": {"diverging": (dims, found.draws.by_chain(found.draws.diverged))},
        }
        if found.space.indices:
            terms = np.moveaxis(found.draws.by_chain(found.log_likelihood), 0, -1)
            groups["log_likelihood"] = {"surveys": ((*dims, "observation"), terms.copy())}
        coordinates = {name: posterior[name] for name in dims}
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
        """A warning for whatever is made from this assessment, if any check failed."""
        table = self._details["checks"]
        count = (table["result"] == "fail").sum()
        warning = (
            f"{count} of the assessment's {len(table)} checks failed, so advice from it may be "
            f"wrong: {_failed(table)}."
        )
        return [warning] if count else []

    def _views(self, verbose: bool) -> list[View]:
        table = self._table.round({"ess": 0, "rhat": 3})
        priors = self._details["priors"]
        if not verbose:
            return [View(significant(table.drop(columns=["ess", "rhat"])), mixed=True)]
        return [
            View(table, mixed=True),
            View(self._details["checks"].astype({"value": object}), "Checks", 2, mixed=True),
            View(priors[["name", "prior", "default"]], "Priors"),
        ]

    def _draw(self) -> Figure:
        from bioecon.results.plots import assessment as plots

        return plots.assessment(self._found.posterior, self._details)


def assessment(model: Model, assessed: Assessed) -> Assessment:
    """Put an assessment into words."""
    found = assessed.posterior
    details = assessed.details
    count = len(details["residuals"])
    return Assessment(
        title=f"{model.title}: assessment from "
        + (f"{count} survey values" if count else "catches alone"),
        _table=assessed.table,
        notes=(
            *_status(found, details),
            *map(Caution, _doubts(assessed)),
            *_method(found, details, assessed.peels, assessed.seed),
        ),
        _details=details,
        _found=assessed,
    )


def _failed(table: pd.DataFrame) -> str:
    """The checks that fail, each with its subject."""
    failed = table.query("result == 'fail'")
    return listing(failed["check"] + " (" + failed["subject"] + ")")


def _status(found: Posterior, details: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    rows = found.table.set_index("name")
    interval = partial(estimated, found.model, rows)
    words = f"At the start of {found.replay.years[-1]} the stock is {interval('final')}."
    if "kobe" in details:
        chances = details["kobe"].set_index(["overfished", "overfishing"])["probability"]
        low, fast = (chances.xs(True, level=level).sum() for level in chances.index.names)
        words += (
            f" {msy_of(found.model, found.replay.years[-2])} is {interval('msy')} a year. The "
            f"chance that the stock is overfished, or below its size at MSY, is {chance(low)}. The "
            "chance of overfishing, or a last harvest rate above the rate at MSY, is "
            f"{chance(fast)}."
        )
    yield Answer(words)
    if failed := _failed(details["checks"]):
        yield Answer(f"Checks that fail: {failed}.")
    else:
        yield Answer(f"All {len(details['checks'])} checks pass.")
    if len(defaults := details["priors"].query("default")):
        priors = "; ".join(defaults["name"] + " ~ " + defaults["prior"])
        yield f"These priors are defaults: {priors}."


def _doubts(assessed: Assessed) -> Iterator[str]:
    found = assessed.posterior
    details = assessed.details
    priors = details["priors"].set_index("name")
    logged = (priors["prior_lower"] > 0) & (priors["lower"] > 0)
    with np.errstate(all="ignore"):
        after, before = (
            np.where(
                logged,
                np.log(priors[f"{at}upper"] / priors[f"{at}lower"]),
                priors[f"{at}upper"] - priors[f"{at}lower"],
            )
            for at in ("", "prior_")
        )
    kept = pd.Series(after / before, priors.index)
    if not found.space.indices:
        shares = listing(f"{min(share, 1):.0%} for {name}" for name, share in kept.items())
        yield (
            "with no survey, this is mostly the priors. The share of each prior's width "
            f"that is left is {shares}."
        )
    elif names := [
        n
        for n in found.batch
        if n != PROCESS_SD.name and priors["default"][n] and kept[n] > UNMOVED
    ]:
        yield (
            f"the data say little about {listing(names)}, so the result rests on a default "
            "prior. State your own with `priors`."
        )
    if assessed.high_stock:
        yield doubt_about_the_start(found.model, assessed.high_stock)
    if "kobe" in details and (share := np.isnan(found.quantities["bmsy"]).mean()):
        yield (
            f"in {chance(share)} of the draws the stock has no MSY, as it can sustain no harvest. "
            "They count as overfished and overfishing, and are not in the limits of MSY."
        )
    if (share := found.draws.diverged.mean()) > DIVERGENT:
        yield (
            f"{share:.1%} of the sampler's steps diverged, so part of the posterior may be "
            "missed. Narrower `priors` help."
        )
    if (short := assessed.shortfall_share) >= 0.05:
        yield (
            f"in {short:.0%} of the draws the stock cannot supply a recorded catch, and is "
            "held at a floor."
        )


def _method(
    found: Posterior, details: Mapping[str, pd.DataFrame], asked: int, seed: int
) -> Iterator[str]:
    peels = determined_peels(details["retrospective"])
    yield (
        "Estimates are medians, and limits 95% credible intervals, of "
        f"{len(found.draws.diverged):,} draws "
        f"in {found.draws.chains} chains (seed {seed})."
    )
    if not peels.all():
        yield (
            "Peels whose chains disagree are left out of the checks: "
            f"{listing(peels.index[~peels])}."
        )
    if found.space.indices and len(peels) < asked:
        yield f"The surveys allow only {len(peels)} of the {asked} peels."
