"""The work behind the `fit` command: estimates with intervals, a trajectory and diagnostics.

A quantity's interval is its range over the 95% likelihood region (see `profile`), or else the
percentiles of a parametric bootstrap. Its status says whether the data determine it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.errors import InputError, SolveError, listing, unknown
from bioecon.history.derived import HighStock, high_stock, status_by_year
from bioecon.history.estimation import Estimation
from bioecon.history.priors import Prior, as_texts, is_stock_size, names_to_estimate, read_priors
from bioecon.history.profile import edge_points
from bioecon.history.retrospective import mohns_rho
from bioecon.history.saved import SAVED_DRAWS, Estimates
from bioecon.model.expression import Text
from bioecon.model.model import Model
from bioecon.model.shocks import PROCESS_SD
from bioecon.tables.surveys import has_surveys
from bioecon.tables.text import log

UNDETERMINED = "not determined"
AT_BOUND = "at a bound"
ENDS = ("lower", "upper")
RAYS_PER_PARAMETER = 300  # by which the edge of the likelihood region is found
LARGE_MODEL_RAYS = 80  # in all, for a model with many states
LEAST_CONVERGED = 0.5  # the share of bootstrap refits below which the bootstrap is an error
# A derived quantity is not determined if its limits are further apart than this factor, and a
# search bound sets one of them.
WIDEST_RATIO = 100


@dataclass(frozen=True)
class OpenLimit:
    """A parameter whose likelihood region reaches an end of its search range."""

    name: str
    ends: list[str]  # those of `ENDS` that it reaches
    on_bound: bool  # whether its best value is itself on one
    range: np.ndarray  # the lowest and highest values that were searched


@dataclass(frozen=True)
class Fitted:
    """A maximum-likelihood fit, with its intervals and its diagnostics."""

    estimation: Estimation
    table: pd.DataFrame  # a row for each quantity, with its estimate, limits and status
    details: dict[str, pd.DataFrame]  # trajectory, residuals, retrospective and any draws
    open_limits: list[OpenLimit]
    refits: int  # of the bootstrap; 0 if the limits are from the profile likelihood
    seed: int
    excess_scatter: float | None  # of the surveys, over their stated errors
    autocorrelation: float | None  # the correlation of successive residuals, if it is significant
    high_stock: HighStock | None
    oscillates: bool  # whether the fitted stock oscillates without harvest

    def estimates(self) -> Estimates:
        """Return what is to be saved. Without a bootstrap, one is run for the draws."""
        estimation = self.estimation
        names = list(estimation.optimiser.names)
        draws = self.details.get("draws")
        if draws is None:
            draws = estimation.bootstrap(SAVED_DRAWS, self.seed)
            log.info(
                "The draws are %s bootstrap refits; %d failed and are left out.",
                f"{SAVED_DRAWS:,}",
                SAVED_DRAWS - len(draws),
            )
        sections: dict[str, Any] = {"fit": {"estimate": names}}
        if priors := as_texts({**estimation.likelihood.priors}):
            sections["priors"] = priors
        return Estimates(estimation.model, draws.reindex(columns=names), "fit", self.seed, sections)


def fitted(
    model: Model,
    estimate: Sequence[str] | str,
    bootstrap: int,
    seed: int,
    priors: Mapping[str, Text] | None = None,
) -> Fitted:
    """Estimate parameters by maximum likelihood, with intervals, diagnostics and peels."""
    bootstrap = limits.count("`bootstrap`", bootstrap, limits.BOOTSTRAP, least=0)
    seed = limits.seed(seed)
    estimation = _estimate(model, estimate, priors)
    optimiser = estimation.optimiser
    if estimation.replay.model.equations.is_large:
        rays = LARGE_MODEL_RAYS
    else:
        rays = RAYS_PER_PARAMETER * len(optimiser.names)
    edge = edge_points(optimiser, estimation.profiles, estimation.nll, rays)
    points = np.hstack([estimation.best, estimation.inside, edge])
    table, open_limits = _profile_intervals(estimation, points)
    trajectory = _trajectory(estimation, points)
    residuals = _residuals(estimation)
    peels = estimation.retrospective()
    details = {"trajectory": trajectory, "residuals": residuals, "retrospective": peels}
    measures = {"nll": estimation.nll}
    if peels["determined"].any() and not (table["status"] == UNDETERMINED).any():
        measures["mohns_rho"] = mohns_rho(peels, trajectory)
    if bootstrap:
        draws = estimation.bootstrap(bootstrap, seed)
        if len(draws) < LEAST_CONVERGED * bootstrap:
            raise SolveError(
                f"{model.name}: only {len(draws)} of {bootstrap} bootstrap refits converged. "
                "Estimate fewer parameters."
            )
        details["draws"] = draws
        table = _with_bootstrap_limits(table, draws)
    last_rows = pd.DataFrame(
        {"name": list(measures), "estimate": list(measures.values()), "status": ""}
    )
    surveyed_stock = (residuals["observed"] / residuals["q"]).groupby(residuals["year"]).median()
    return Fitted(
        estimation=estimation,
        table=pd.concat([table, last_rows], ignore_index=True),
        details=details,
        open_limits=open_limits,
        refits=bootstrap,
        seed=seed,
        excess_scatter=estimation.excess_scatter(),
        autocorrelation=estimation.autocorrelation(),
        high_stock=high_stock(estimation.model, optimiser.names, surveyed_stock),
        oscillates=estimation.oscillates(),
    )


def _estimate(
    model: Model, estimate: Sequence[str] | str, priors: Mapping[str, Text] | None
) -> Estimation:
    """Read the priors and the parameters to estimate, and find the optimum or raise SolveError."""
    history = model.need_history()
    has_only_new_catches = model.own_history and model.spec.surveys and not model.own_surveys
    if has_only_new_catches and has_surveys(history.table):
        log.info("The fit uses the problem's own surveys. For the new ones, use `with_surveys()`.")
    model = model.reaching_surveys()
    stated = read_priors(model, priors)
    names = names_to_estimate(model, estimate, stated)
    fixed = {
        name: value
        for name, value in stated.items()
        if isinstance(value, float) and name in model.parameters
    }
    if unused := sorted(stated.keys() - {*names, *fixed}):
        for name in unused:
            is_nuisance = name.partition("_")[0] in ("q", "sigma") or name == PROCESS_SD.name
            if not (is_nuisance or is_stock_size(name)):
                raise InputError(
                    f"{model.name}: a prior: {unknown('parameter', name, model.parameters)}"
                )
        log.info("The priors on %s are for `assess`, and are not used here.", listing(unused))
    penalties = {}
    for name in names:
        prior = stated.get(name)
        if isinstance(prior, Prior):
            penalties[name] = prior
    estimation = Estimation(model.with_parameters(fixed), names, penalties)
    if not estimation.converged:
        raise SolveError(
            f"{model.name}: the fit did not converge. Estimate fewer parameters, or narrow their "
            "[ranges]."
        )
    return estimation


def _profile_intervals(
    estimation: Estimation, points: np.ndarray
) -> tuple[pd.DataFrame, list[OpenLimit]]:
    """Return each quantity's range and status over `points`, and the parameters with open limits.

    The `points` cover the likelihood region, and the first is the optimum. A limit that only a
    search bound sets is no limit, and is left blank.
    """
    optimiser = estimation.optimiser
    touches = optimiser.on_bounds(points)  # [lower or upper, parameter, point]
    # That an added error may be zero casts no doubt on anything else.
    error_parameters = estimation.likelihood.error_parameters
    may_vanish = set()
    for k, name in enumerate(optimiser.names):
        if name in error_parameters and touches[0, k].any():
            may_vanish.add(name)
            touches[0, k] = False
    is_on_bound = np.asarray(touches.any(axis=(0, 1)))  # [point]
    nuisance = {kind + suffix for kind in ("q", "sigma") for suffix in estimation.suffixes}
    nuisance -= set(optimiser.names)

    open_limits = []
    rows: list[dict[str, Any]] = []
    for name, values in estimation.quantities(points).items():
        if np.isnan(values[0]):
            continue
        extremes = [np.nanargmin(values), np.nanargmax(values)]
        lower, upper = values[extremes]
        parameter_rows = rows[: len(optimiser.names)]
        status = ""
        open_ends: list[str] = []
        if name in optimiser.names:
            k = optimiser.names.index(name)
            open_ends = [end for end, side in zip(ENDS, touches[:, k]) if side.any()]
            if open_ends:
                limit = OpenLimit(name, open_ends, any(touches[:, k, 0]), optimiser.ranges[k])
                open_limits.append(limit)
                status = _open_status(estimation, limit)
            elif name in may_vanish:
                status = "no lower limit"
                open_ends = ["lower"]
        elif upper > WIDEST_RATIO * lower >= 0 and is_on_bound[extremes].any():
            status = UNDETERMINED
            open_ends = [end for end, point in zip(ENDS, extremes) if is_on_bound[point]]
        elif name not in nuisance and any(row["status"] == UNDETERMINED for row in parameter_rows):
            status = UNDETERMINED
        row = {
            "name": name,
            "estimate": values[0],
            "lower": lower,
            "upper": upper,
            "status": status,
        }
        # A nuisance parameter is profiled out, so the region does not show its spread.
        blank_ends = ENDS if name in nuisance else open_ends
        rows.append(row | dict.fromkeys(blank_ends, np.nan))
    table = pd.DataFrame(rows)
    if (table["status"] == AT_BOUND).any():
        is_affected = (table["status"] == "") & ~table["name"].isin(nuisance)
        table.loc[is_affected, "status"] = "rests on a bound"
    return table, open_limits


def _open_status(estimation: Estimation, limit: OpenLimit) -> str:
    """Return the status of a parameter whose likelihood region reaches a search bound.

    It is not determined, unless it reaches only one end of a range that the user stated, under
    [ranges] or as a prior.
    """
    stated = {*estimation.model.spec.ranges, *estimation.likelihood.priors}
    if len(limit.ends) == len(ENDS) or limit.name not in stated:
        return UNDETERMINED
    if limit.on_bound:
        return AT_BOUND
    return f"no {limit.ends[0]} limit"


def _with_bootstrap_limits(table: pd.DataFrame, draws: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the 95% limits and CVs of the `draws`, beside its profile limits.

    A limit that the profile left open stays blank.
    """
    draws = draws[table["name"]]
    lower, upper = draws.quantile([0.025, 0.975]).to_numpy()
    is_determined = table["status"] == ""
    return table.assign(
        lower=np.where(is_determined | table["lower"].notna(), lower, np.nan),
        upper=np.where(is_determined | table["upper"].notna(), upper, np.nan),
        cv=(draws.std() / draws.mean().abs()).to_numpy(),
        profile_lower=table["lower"],
        profile_upper=table["upper"],
    )


def _trajectory(estimation: Estimation, points: np.ndarray) -> pd.DataFrame:
    """Return the stock, catch and status by year at the first of `points`, with the stock's range.

    That range is over all the `points`.
    """
    replay = estimation.replay
    equations = estimation.model.equations
    batch = estimation.optimiser.decode(points)
    sizes, harvests = replay.run(batch, recorded=[equations.abundance, equations.harvest]).records
    columns = {
        "year": replay.years,
        "abundance": sizes[:, 0],
        "lower": sizes.min(axis=1),
        "upper": sizes.max(axis=1),
        "catch": np.append(harvests[:-1, 0], np.nan),
    }
    status = status_by_year(estimation.model, {}, replay.years, sizes[:, :1], harvests[:, :1])
    if np.isfinite(status["b_over_bmsy"]).any():
        columns |= status
    return pd.DataFrame(columns)


def _residuals(estimation: Estimation) -> pd.DataFrame:
    """Return a row for each survey value, with its fitted value and log(observed/fitted)."""
    likelihood = estimation.likelihood
    score = estimation.optimiser.score(estimation.best)
    tables = []
    for survey, rows, log_q, timing in zip(
        likelihood.surveys, likelihood.rows, score.log_q[:, 0], likelihood.timing
    ):
        count = len(survey.years)  # any further row is the prior on q
        residuals = score.residuals[rows, 0][:count]
        columns = {
            "survey": survey.name,
            "year": survey.years,
            "observed": survey.values,
            "fitted": survey.values / np.exp(residuals),
            "residual": residuals,
            "sd": score.errors[rows, 0][:count],
            "q": np.exp(log_q),
            "timing": timing,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
