"""A fit's estimates with their intervals, its trajectory, its residuals and its retrospective."""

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
from bioecon.history.profile import region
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


@dataclass(frozen=True)
class OpenLimit:
    """A parameter whose likelihood region reaches an end of its search range."""

    name: str
    ends: list[str]
    on_bound: bool  # whether its best value does
    range: np.ndarray


@dataclass(frozen=True)
class Fitted:
    estimation: Estimation
    table: pd.DataFrame
    details: dict[str, pd.DataFrame]
    open_limits: list[OpenLimit]
    refits: int  # of the bootstrap; 0 if the limits are from the profile likelihood
    seed: int
    excess_scatter: float | None  # of the surveys, over their stated errors
    persistence: float | None  # the correlation of successive residuals, if it is significant
    high_stock: HighStock | None
    swings: bool  # whether the fitted stock oscillates without harvest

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
    history = model.need_history()
    if (
        model.own_history
        and model.spec.surveys
        and not model.own_surveys
        and has_surveys(history.table)
    ):
        log.info("The fit uses the problem's own surveys. For the new ones, use `with_surveys()`.")
    model = model.reaching_surveys()
    stated = read_priors(model, priors)
    names = names_to_estimate(model, estimate, stated)
    fixed = {n: v for n, v in stated.items() if isinstance(v, float)}
    if others := sorted(stated.keys() - {*names, *(fixed.keys() & model.parameters.keys())}):
        for name in others:
            is_nuisance = name.partition("_")[0] in ("q", "sigma") or name == PROCESS_SD.name
            if not (is_nuisance or is_stock_size(name)):
                raise InputError(
                    f"{model.name}: a prior: {unknown('parameter', name, model.parameters)}"
                )
        log.info("The priors on %s are for `assess`, and are not used here.", listing(others))
    model = model.with_parameters({n: v for n, v in fixed.items() if n in model.parameters})
    estimation = Estimation(
        model, names, {n: p for n in names if isinstance(p := stated.get(n), Prior)}
    )
    if not estimation.converged:
        raise SolveError(
            f"{model.name}: the fit did not converge. Estimate fewer parameters, or narrow their "
            "[ranges]."
        )
    rays = 80 if model.equations.is_large else 300 * len(names)
    edge = region(estimation.optimiser, estimation.paths, estimation.nll, rays)
    points = np.hstack([estimation.best, estimation.inside, edge])
    table, open_limits = _intervals(estimation, points)
    details = {"trajectory": _trajectory(estimation, points), "residuals": _residuals(estimation)}
    details["retrospective"] = peels = estimation.retrospective()
    rows = {"nll": estimation.nll}
    if peels["determined"].any() and not (table["status"] == UNDETERMINED).any():
        rows["mohns_rho"] = mohns_rho(peels, details["trajectory"])
    if bootstrap:
        details["draws"] = draws = estimation.bootstrap(bootstrap, seed)
        if len(draws) < 0.5 * bootstrap:
            raise SolveError(
                f"{model.name}: only {len(draws)} of {bootstrap} bootstrap refits converged. "
                "Estimate fewer parameters."
            )
        table = _with_bootstrap(table, draws)
    extra = pd.DataFrame({"name": list(rows), "estimate": list(rows.values()), "status": ""})
    surveys = details["residuals"]
    surveyed_stock = (surveys["observed"] / surveys["q"]).groupby(surveys["year"]).median()
    return Fitted(
        estimation=estimation,
        table=pd.concat([table, extra], ignore_index=True),
        details=details,
        open_limits=open_limits,
        refits=bootstrap,
        seed=seed,
        excess_scatter=estimation.excess_scatter(),
        persistence=estimation.persistence(),
        high_stock=high_stock(estimation.model, estimation.optimiser.names, surveyed_stock),
        swings=estimation.swings(),
    )


def _intervals(estimation: Estimation, points: np.ndarray) -> tuple[pd.DataFrame, list[OpenLimit]]:
    """Ranges over the likelihood region. A limit that only a search bound sets is no limit."""
    optimiser = estimation.optimiser
    open_limits = []
    touching = optimiser.on_bounds(points)
    spreads = estimation.likelihood.error_parameters
    # That an added error may be zero casts no doubt on anything else.
    harmless = {
        name for name, low in zip(optimiser.names, touching[0]) if name in spreads and low.any()
    }
    touching[0, [name in harmless for name in optimiser.names]] = False
    on_bound = np.asarray(touching.any(axis=(0, 1)))
    nuisance = {kind + suffix for kind in ("q", "sigma") for suffix in estimation.suffixes}
    nuisance -= {*optimiser.names}
    rows: list[dict[str, Any]] = []
    for name, values in estimation.quantities(points).items():
        if np.isnan(values[0]):
            continue
        extremes = [np.nanargmin(values), np.nanargmax(values)]
        status = ""
        (lower, upper) = values[extremes]
        open_ends = []
        if name in optimiser.names:
            k = optimiser.names.index(name)
            if open_ends := [end for end, side in zip(ENDS, touching[:, k]) if side.any()]:
                limit = OpenLimit(name, open_ends, any(touching[:, k, 0]), optimiser.ranges[k])
                status = AT_BOUND if limit.on_bound else f"no {open_ends[0]} limit"
                if len(open_ends) == 2 or name not in {
                    *estimation.model.spec.ranges,
                    *estimation.likelihood.priors,
                }:
                    status = UNDETERMINED
                open_limits.append(limit)
            elif name in harmless:
                status = "no lower limit"
                open_ends = ["lower"]
        elif upper > 100 * lower >= 0 and on_bound[extremes].any():
            status = UNDETERMINED
            open_ends = [e for e, at in zip(ENDS, extremes) if on_bound[at]]
        elif name not in nuisance and any(r["status"] == UNDETERMINED for r in rows[: len(points)]):
            status = UNDETERMINED
        row = {
            "name": name,
            "estimate": values[0],
            "lower": lower,
            "upper": upper,
            "status": status,
        }
        # A nuisance parameter is profiled out, so the region does not show its spread.
        rows.append(row | dict.fromkeys(ENDS if name in nuisance else open_ends, np.nan))
    table = pd.DataFrame(rows)
    if (table["status"] == AT_BOUND).any():
        resting = (table["status"] == "") & ~table["name"].isin(nuisance)
        table.loc[resting, "status"] = "rests on a bound"
    return table, open_limits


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


def _trajectory(estimation: Estimation, points: np.ndarray) -> pd.DataFrame:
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
    likelihood = estimation.likelihood
    score = estimation.optimiser.score(estimation.best)
    parts = []
    each = zip(likelihood.surveys, likelihood.rows, score.log_q[:, 0], likelihood.timing)
    for survey, rows, log_q, timing in each:
        residual, error = (
            part[rows, 0][: len(survey.years)] for part in (score.residuals, score.errors)
        )
        columns = {
            "survey": survey.name,
            "year": survey.years,
            "observed": survey.values,
            "fitted": survey.values / np.exp(residual),
        }
        columns |= {"residual": residual, "sd": error, "q": np.exp(log_q), "timing": timing}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
