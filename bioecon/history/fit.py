"""The `fit` result: estimates with intervals, status against MSY, and diagnostics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bioecon import limits
from bioecon.dynamics.equilibria import hidden_states
from bioecon.errors import InputError, SolveError, listing
from bioecon.history.estimation import Estimation
from bioecon.history.profile import region, threshold
from bioecon.history.saved import SAVED_DRAWS, estimated_document, save
from bioecon.model.model import Model
from bioecon.output.files import PathLike
from bioecon.output.terminal import View, number
from bioecon.results.result import Result
from bioecon.tables.text import log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNDETERMINED, AT_BOUND = "not determined", "at a bound"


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
        """Write a problem file with the estimates, final stock, data and bootstrap draws."""
        save(file, self._document())

    def _document(self) -> dict[str, Any]:
        draws, names = self._details.get("draws"), list(self.estimates)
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
            "fit",
            self._seed,
            {"fit": {"estimate": names}},
        )

    def _views(self) -> list[View]:
        table = self._table.copy()
        doubtful = table["status"] == UNDETERMINED
        table["estimate"] = table["estimate"].astype(object).mask(doubtful, "?")
        return [
            View(table.drop(columns=["status"] * bool((table["status"] == "").all())), mixed=True)
        ]

    def _draw(self) -> "Figure":
        from bioecon.results.plots import history as plots

        return plots.fit(
            self._estimation.model, self._table.set_index("name")["estimate"], self._details
        )


def _default_names(model: Model) -> list[str]:
    names = model.spec.fit.estimate or [name for name in ("r", "K") if name in model.parameters]
    if not names:
        raise InputError(
            f"{model.name}: say which parameters to estimate, like --estimate "
            f"{listing(list(model.parameters)[:2]).replace(' ', '')}."
        )
    return names


def fit(model: Model, estimate: Sequence[str] | str = (), bootstrap: int = 0, seed: int = 0) -> Fit:
    model.need_history()
    names = estimate.split(",") if isinstance(estimate, str) else estimate
    names = list(dict.fromkeys(name.strip() for name in names if name.strip())) or _default_names(
        model
    )
    bootstrap, seed = (
        limits.count("--bootstrap", bootstrap, limits.BOOTSTRAP, least=0),
        limits.seed(seed),
    )
    estimation = Estimation(model, names)
    if not estimation.converged:
        raise SolveError(
            f"{model.name}: the fit did not converge. Estimate fewer parameters, or narrow their "
            "[ranges]."
        )
    edge = region(
        estimation.optimiser,
        estimation.paths,
        estimation.nll,
        80 if hidden_states(model) else 300 * len(names),
    )
    points = np.hstack([estimation.best, estimation.inside, edge])
    table, notes = _intervals(estimation, points)
    details = {"trajectory": _trajectory(estimation, points), "residuals": _residuals(estimation)}
    details["retrospective"] = peels = estimation.retrospective()
    rows = {"nll": estimation.nll}
    if len(peels) and not (table["status"] == UNDETERMINED).any():
        last = peels.groupby("peel").last()
        full = details["trajectory"].set_index("year")["abundance"][last["year"]].to_numpy()
        rows["mohns_rho"] = float(np.mean(last["abundance"].to_numpy() / full - 1))
    if bootstrap:
        details["draws"] = draws = estimation.bootstrap(bootstrap, seed)
        if len(draws) < 0.5 * bootstrap:
            raise SolveError(
                f"{model.name}: only {len(draws)} of {bootstrap} bootstrap refits converged. "
                "Estimate fewer parameters."
            )
        table = _with_bootstrap(table, draws)
        notes.append(
            f"Limits are the 2.5 and 97.5 percentiles of {bootstrap:,} parametric bootstrap "
            f"refits (seed {seed}); {bootstrap - len(draws)} failed and are left out."
        )
    else:
        notes.append(
            "Limits are 95% profile-likelihood intervals (nll within "
            f"{threshold(estimation.optimiser):.3g} of its minimum)."
        )
    notes[-1] += f" `final` is the stock at the start of {estimation.replay.years[-1]}."
    if "mohns_rho" in rows:
        notes[-1] += f" Mohn's rho is over {peels['peel'].nunique()} peels."
    extra = pd.DataFrame({"name": list(rows), "estimate": list(rows.values()), "status": ""})
    return Fit(
        title=f"{model.title}: fit to {estimation.likelihood.observed.sum()} survey values",
        _table=pd.concat([table, extra], ignore_index=True),
        notes=(*_status_in_words(table), *_misfit(estimation), *estimation.oscillation(), *notes),
        _details=details,
        _estimation=estimation,
        _seed=seed,
    )


def _intervals(estimation: Estimation, points: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """Ranges over the likelihood region. A limit that only a search bound sets is no limit."""
    optimiser, notes = estimation.optimiser, []
    touching = np.array([points <= optimiser.low + 1e-4, points >= optimiser.high - 1e-4])
    on_bound = np.asarray(touching.any(axis=(0, 1)))
    nuisance = {kind + suffix for kind in ("q", "sigma") for suffix in estimation.suffixes} - {
        *optimiser.names
    }
    rows: list[dict[str, Any]] = []
    for name, values in estimation.quantities(points).items():
        if np.isnan(values[0]):
            continue
        row = {
            "name": name,
            "estimate": values[0],
            "lower": np.nanmin(values),
            "upper": np.nanmax(values),
            "status": "",
        }
        if name in optimiser.names:
            k = optimiser.names.index(name)
            open_ends = [end for end, side in zip(("lower", "upper"), touching[:, k]) if side.any()]
            span = "{:.4g} to {:.4g}".format(*optimiser.ranges[k])
            if touching[:, k, 0].any():
                row["status"] = (
                    AT_BOUND
                    if len(open_ends) == 1 and name in estimation.model.spec.ranges
                    else UNDETERMINED
                )
                notes.append(
                    f"Warning: the data do not determine {name}: its best value is on a bound of "
                    f"its range, {span}."
                )
            elif open_ends:
                row["status"] = (
                    UNDETERMINED
                    if len(open_ends) == 2 or name not in estimation.model.spec.ranges
                    else f"no {open_ends[0]} limit"
                )
                notes.append(
                    f"Warning: the data do not determine {name}: they set no "
                    f"{' or '.join(open_ends)} limit within its range, {span}."
                )
            row |= dict.fromkeys(open_ends, np.nan)
        elif (
            on_bound.any()
            and row["upper"] > 100 * row["lower"] >= 0
            and on_bound[[np.nanargmin(values), np.nanargmax(values)]].any()
        ):
            row["status"] = UNDETERMINED
            row |= {
                end: np.nan
                for end, at in (("lower", np.nanargmin(values)), ("upper", np.nanargmax(values)))
                if on_bound[at]
            }
        elif (
            any(other["status"] == UNDETERMINED for other in rows[: len(points)])
            and name not in nuisance
        ):
            row["status"] = UNDETERMINED
        if name in nuisance:  # profiled out, so the region does not show their spread
            row |= {"lower": np.nan, "upper": np.nan}
        rows.append(row)
    table = pd.DataFrame(rows)
    if (table["status"] == AT_BOUND).any():
        table.loc[(table["status"] == "") & ~table["name"].isin(nuisance), "status"] = (
            "rests on a bound"
        )
    return table, notes


def _misfit(estimation: Estimation) -> list[str]:
    """A warning if the surveys scatter far more than their stated errors allow."""
    likelihood, score = estimation.likelihood, estimation.optimiser.score(estimation.best)
    standard = (score.residuals / score.errors)[~np.isnan(likelihood.errors)]
    if not len(standard) or chdtrc(len(standard), (standard**2).sum()) > 1e-3:
        return []
    return [
        f"Warning: the surveys scatter {np.sqrt((standard**2).mean()):.1f} times as much as their "
        "stated errors allow, "
        "so the model fits poorly or the errors are too small, and the intervals are too narrow."
    ]


def _with_bootstrap(table: pd.DataFrame, draws: pd.DataFrame) -> pd.DataFrame:
    draws = draws[table["name"]]
    lower, upper = draws.quantile([0.025, 0.975]).to_numpy()
    sure = table["status"] == ""
    return table.assign(
        lower=np.where(sure | table["lower"].notna(), lower, np.nan),
        upper=np.where(sure | table["upper"].notna(), upper, np.nan),
        cv=(draws.std() / draws.mean().abs()).to_numpy(),
        profile_lower=table["lower"],
        profile_upper=table["upper"],
    )


def _status_in_words(table: pd.DataFrame) -> list[str]:
    rows = table.set_index("name")
    wanted = ["msy", "b_over_bmsy", "f_over_fmsy"]
    if not set(wanted) <= set(rows.index) or (rows["status"] != "").any():
        return []
    msy, size, rate = rows.loc[wanted, "estimate"]
    return [
        (
            f"MSY is {number(msy, 4)} a year. The stock ends at {size:.0%} of the size that gives "
            f"it, and the last harvest rate was {rate:.0%} of the rate that does."
        )
    ]


def _trajectory(estimation: Estimation, points: np.ndarray) -> pd.DataFrame:
    replay, equations = estimation.replay, estimation.model.equations
    sizes, harvests = replay.run(
        estimation.optimiser.decode(points), recorded=[equations.abundance, equations.harvest]
    ).records
    catch = np.append(harvests[:-1, 0], np.nan)
    return pd.DataFrame(
        {
            "year": replay.years,
            "abundance": sizes[:, 0],
            "lower": sizes.min(axis=1),
            "upper": sizes.max(axis=1),
            "catch": catch,
        }
    )


def _residuals(estimation: Estimation) -> pd.DataFrame:
    likelihood, score = estimation.likelihood, estimation.optimiser.score(estimation.best)
    parts = []
    for survey, rows, log_q in zip(likelihood.surveys, likelihood.rows, score.log_q[:, 0]):
        residual, error = (
            part[rows, 0][: len(survey.years)] for part in (score.residuals, score.errors)
        )
        columns = {
            "survey": survey.name,
            "year": survey.years,
            "observed": survey.values,
            "fitted": survey.values / np.exp(residual),
        }
        parts.append(
            pd.DataFrame(columns | {"residual": residual, "sd": error, "q": np.exp(log_q)})
        )
    return pd.concat(parts, ignore_index=True)
