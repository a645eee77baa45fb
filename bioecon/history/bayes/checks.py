"""The tables and checks that reviewers ask of an assessment (Carvalho et al. 2021).

Residuals are in logs. `summary` judges each check against its limit.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bioecon.history.bayes import nuts
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.posterior import EFFECTIVE, QUANTILES, RHAT, Posterior, drawn
from bioecon.history.bayes.statespace import StateSpace
from bioecon.history.derived import status_by_year
from bioecon.history.retrospective import Peel, mohns_rho, peel_ends, retrospective_table
from bioecon.workers import progress

PEEL = nuts.Settings(chains=2, warm_up=60, draws=300, acceptance=0.8, depth=5)  # only for medians
PEEL_RHAT = 1.05  # below this, a peel's chains agree on its last stock
FEWEST_VALUES = 4  # of the surveys, for a peel or a runs test
PRIOR_POINTS = 2000  # evenly spaced quantiles, which give a prior's mean and variance

# The limits of the checks.
MOST_FLOORED = 0.05  # share of the draws in which a catch is not there
RUNS_LEVEL = 0.05  # of significance
MOST_RMSE = 30  # per cent
MOHN = (-0.15, 0.2)  # for a long-lived stock (Hurtado-Ferro et al. 2015)


def runs_test(residuals: np.ndarray) -> float:
    """Return the chance of so few runs of one sign, by Wald and Wolfowitz's normal approximation.

    Residuals that are all of one sign give 0.
    """
    signs = residuals > 0
    count = len(residuals)
    mean = 1 + 2 * signs.sum() * (~signs).sum() / count
    variance = (mean - 1) * (mean - 2) / (count - 1)
    runs = 1 + (signs[1:] != signs[:-1]).sum()
    return float(ndtr((runs - mean) / np.sqrt(variance))) if variance > 0 else 0.0


def residuals(found: Posterior) -> pd.DataFrame:
    """Return a row for each survey value, with the posterior medians of its fit, sd and q."""
    names = ["survey", "year", "observed", "fitted", "residual", "sd", "q", "timing"]
    tables = []
    for index, (logs, sd), sighted in zip(found.space.indices, found.fitted(), found.draws.sighted):
        median_logs = np.median(logs, axis=1)
        log_q = logs[0] - sighted[0]
        columns = [
            index.survey,
            found.replay.years,
            np.exp(index.logs),
            np.exp(median_logs),
            index.logs - median_logs,
            np.median(sd, axis=1),
            np.exp(np.median(log_q)),
            index.timing,
        ]
        tables.append(pd.DataFrame(dict(zip(names, columns))).dropna())
    if not tables:
        return pd.DataFrame(columns=names)
    return pd.concat(tables).sort_values(["survey", "year"], kind="stable", ignore_index=True)


def trajectory(found: Posterior) -> pd.DataFrame:
    """Return each year's median abundance with its 95% interval, catch, and status against MSY."""
    sizes, harvests, _ = found.records
    years = found.replay.years
    median, lower, upper = np.quantile(sizes, QUANTILES, axis=1)
    columns = {"year": years, "abundance": median, "lower": lower, "upper": upper}
    columns["catch"] = np.append(np.median(harvests[:-1], axis=1), np.nan)
    if "bmsy" in found.quantities:
        columns |= status_by_year(found.model, found.batch, years, sizes, harvests)
    return pd.DataFrame(columns)


def process_errors(found: Posterior) -> pd.DataFrame:
    """Return the median and 95% interval of each state's process error in each year, in logs."""
    rows = []
    for state, errors in found.draws.errors.items():
        for year, quantiles in zip(found.replay.years, np.quantile(errors, QUANTILES, axis=1).T):
            rows.append((state, year, *quantiles))
    return pd.DataFrame(rows, columns=["state", "year", "estimate", "lower", "upper"])


def quadrants(found: Posterior) -> pd.DataFrame:
    """Return the share of the draws in each quarter of the Kobe plot.

    A draw that has no MSY counts as overfished and overfishing.
    """
    is_overfished = ~(found.quantities["b_over_bmsy"] >= 1)
    is_overfishing = ~(found.quantities["f_over_fmsy"] <= 1)
    rows = []
    for overfished in (False, True):
        for overfishing in (False, True):
            is_inside = (is_overfished == overfished) & (is_overfishing == overfishing)
            rows.append((overfished, overfishing, np.mean(is_inside)))
    return pd.DataFrame(rows, columns=["overfished", "overfishing", "probability"])


def against_priors(found: Posterior) -> pd.DataFrame:
    """Return each estimated quantity's prior beside its posterior.

    `ppmr` is the posterior's mean over the prior's, and `ppvr` the same ratio of squared CVs.
    """
    rows = []
    for name, prior in found.space.priors.items():
        before = prior.quantiles((np.arange(PRIOR_POINTS) + 0.5) / PRIOR_POINTS)
        after = found.quantities[name]
        with np.errstate(all="ignore"):
            ppmr = after.mean() / before.mean()
            ppvr = after.var() / before.var() / ppmr**2
        prior_quantiles = prior.quantiles(np.array(QUANTILES))
        quantiles = np.quantile(after, QUANTILES)
        rows.append((name, str(prior), prior.is_default, *prior_quantiles, *quantiles, ppmr, ppvr))
    columns = ["name", "prior", "default", "prior_median", "prior_lower", "prior_upper"]
    columns += ["median", "lower", "upper", "ppmr", "ppvr"]
    return pd.DataFrame(rows, columns=columns)


def retrospective(
    found: Posterior, density: Density, count: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Refit without the last 1 to `count` years of surveys, and return two tables of those peels.

    The first has each peel's median stock, and whether its chains agree. For those that do, the
    second has the forecast of each survey's next value, beside the value before it. Each peel
    samples a density of its own, so `density` is left as it was.
    """
    indices = found.space.indices
    years = found.replay.years
    peels = []
    forecasts = []
    last_surveyed = max((years[np.isfinite(index.logs)][-1] for index in indices), default=0)
    ends = peel_ends(last_surveyed, count)
    for depth, last_year in progress(ends.items(), count, "Retrospective"):
        peeled = density.through(last_year)
        if not _has_enough_values(peeled.space):
            break
        draws = drawn(peeled, PEEL, (seed, 0, depth), found.draws.raws)
        last = int(last_year - years[0])
        agrees = nuts.convergence(draws.by_chain(draws.levels[last]))[0] < PEEL_RHAT
        sizes = np.exp(np.median(draws.levels, axis=1))
        peels.append(Peel(depth, years[: last + 1], sizes, agrees))
        for index, (fitted_logs, _) in zip(indices, Posterior(peeled.space, draws).fitted()):
            past = index.logs[: last + 1]
            past = past[np.isfinite(past)]
            observed = index.logs[last + 1]
            if agrees and len(past) and np.isfinite(observed):
                logs = [observed, np.median(fitted_logs[last + 1]), past[-1]]
                forecasts.append((index.survey, last_year + 1, *np.exp(logs)))
    return (
        retrospective_table(peels),
        pd.DataFrame(forecasts, columns=["survey", "year", "observed", "forecast", "previous"]),
    )


def _has_enough_values(space: StateSpace) -> bool:
    """Return whether every survey has a value, and all together have enough for a peel."""
    counts = Counter[str]()
    for index in space.indices:
        counts[index.survey] += int(np.isfinite(index.logs).sum())
    return counts.total() >= FEWEST_VALUES and min(counts.values()) >= 1


def shortfall_share(found: Posterior) -> float:
    """Return the share of the draws in which the stock could not supply some year's catch."""
    _, _, is_cut = found.records
    return float(is_cut[:-1].any(axis=0).mean())


def summary(found: Posterior, details: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return a row for each check, with its value, its limit, and "pass" or "fail".

    `details` holds the residuals, the trajectory, and the two tables of `retrospective`. The mean
    absolute scaled error (MASE) is the forecasts' mean log error over that of "no change".
    """
    rows = []

    def add(check: str, subject: str, value: float, limit: str, passes: bool) -> None:
        rows.append((check, subject, value, limit, "pass" if passes else "fail"))

    rhat = found.table["rhat"].max()
    add("R-hat", "chains", rhat, f"< {RHAT}", rhat < RHAT)
    effective = found.table[["ess", "ess_tail"]].min().min()
    add("effective draws", "chains", round(effective), f"> {EFFECTIVE}", effective > EFFECTIVE)
    divergences = found.draws.diverged.sum()
    add("divergences", "chains", divergences, "0", divergences == 0)
    share = shortfall_share(found)
    add("catch not there", "share of draws", share, f"< {MOST_FLOORED}", share < MOST_FLOORED)

    fits = details["residuals"]
    for survey, series in fits.groupby("survey")["residual"]:
        if len(series) >= FEWEST_VALUES:
            chance = runs_test(series.to_numpy())
            add("runs test", survey, chance, f">= {RUNS_LEVEL}", chance >= RUNS_LEVEL)
    if len(fits):
        rmse = 100 * np.sqrt((fits["residual"] ** 2).mean())
        add("RMSE, %", "surveys", rmse, f"<= {MOST_RMSE}", rmse <= MOST_RMSE)

    peels = details["retrospective"]
    if len(peels):
        rho = mohns_rho(peels, details["trajectory"])
        low, high = MOHN
        add("Mohn's rho", "stock", rho, f"{low} to {high}", low <= rho <= high)
    for survey, hindcast in details["hindcast"].groupby("survey"):
        error = np.abs(np.log(hindcast["observed"] / hindcast["forecast"])).mean()
        naive_error = np.abs(np.log(hindcast["observed"] / hindcast["previous"])).mean()
        mase = error / naive_error if naive_error else np.inf
        add("hindcast MASE", survey, mase, "< 1", error < naive_error)
    return pd.DataFrame(rows, columns=["check", "subject", "value", "limit", "result"])
