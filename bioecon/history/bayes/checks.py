"""The checks that reviewers ask of an assessment (Carvalho et al. 2021). Residuals are in logs."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bioecon.history.bayes import nuts
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.posterior import EFFECTIVE, RHAT, Posterior, drawn
from bioecon.history.derived import status_by_year
from bioecon.history.retrospective import mohns_rho
from bioecon.workers import progress

PEEL = nuts.Settings(chains=2, warm_up=60, draws=300, acceptance=0.8, depth=5)  # only for medians
PEEL_RHAT = 1.05
MOHN = (-0.15, 0.2)  # for a long-lived stock (Hurtado-Ferro et al. 2015)
COLUMNS = ["check", "subject", "value", "limit", "result"]
ENDS = [0.5, 0.025, 0.975]


def runs_test(residuals: np.ndarray) -> float:
    """The chance of so few runs of one sign (Wald and Wolfowitz). All of one sign gives 0."""
    signs = residuals > 0
    count = len(residuals)
    mean = 1 + 2 * signs.sum() * (~signs).sum() / count
    variance = (mean - 1) * (mean - 2) / (count - 1)
    runs = 1 + (signs[1:] != signs[:-1]).sum()
    return float(ndtr((runs - mean) / np.sqrt(variance))) if variance > 0 else 0.0


def residuals(found: Posterior) -> pd.DataFrame:
    names = ["survey", "year", "observed", "fitted", "residual", "sd", "q", "timing"]
    parts = []
    for index, (logs, sd), sighted in zip(found.space.indices, found.fitted(), found.draws.sighted):
        middle = np.median(logs, axis=1)
        columns = [
            index.survey,
            found.replay.years,
            np.exp(index.logs),
            np.exp(middle),
            index.logs - middle,
            np.median(sd, axis=1),
            np.exp(np.median(logs[0] - sighted[0])),
            index.timing,
        ]
        parts.append(pd.DataFrame(dict(zip(names, columns))).dropna())
    if not parts:
        return pd.DataFrame(columns=names)
    return pd.concat(parts).sort_values(["survey", "year"], kind="stable", ignore_index=True)


def trajectory(found: Posterior) -> pd.DataFrame:
    (sizes, harvests, _) = found.records
    known = found.quantities
    columns = {
        "year": found.replay.years,
        **dict(zip(("abundance", "lower", "upper"), np.quantile(sizes, ENDS, axis=1))),
    }
    columns["catch"] = np.append(np.median(harvests[:-1], axis=1), np.nan)
    if "bmsy" in known:
        years = found.replay.years
        columns |= status_by_year(found.model, found.batch, years, sizes, harvests)
    return pd.DataFrame(columns)


def process_errors(found: Posterior) -> pd.DataFrame:
    rows = [
        (state, year, *ends)
        for state, errors in found.draws.errors.items()
        for year, ends in zip(found.replay.years, np.quantile(errors, ENDS, axis=1).T)
    ]
    return pd.DataFrame(rows, columns=["state", "year", "estimate", "lower", "upper"])


def quadrants(found: Posterior) -> pd.DataFrame:
    """The share of the draws in each quarter of the Kobe plot. One with no MSY is in the worst."""
    has_enough = found.quantities["b_over_bmsy"] >= 1
    is_gentle = found.quantities["f_over_fmsy"] <= 1
    rows = [
        (low, fast, np.mean((has_enough != low) & (is_gentle != fast)))
        for low in (False, True)
        for fast in (False, True)
    ]
    return pd.DataFrame(rows, columns=["overfished", "overfishing", "probability"])


def against_priors(found: Posterior) -> pd.DataFrame:
    """`ppmr` is the ratio of the means, and `ppvr` that of the squared CVs."""
    rows = []
    space = found.space
    for name, prior in space.priors.items():
        before = prior.quantiles((np.arange(2000) + 0.5) / 2000)
        after = found.quantities[name]
        with np.errstate(all="ignore"):
            means = after.mean() / before.mean()
            ratios = means, after.var() / before.var() / means**2
        rows.append(
            (
                name,
                str(prior),
                prior.is_default,
                *prior.quantiles(np.array(ENDS)),
                *np.quantile(after, ENDS),
                *ratios,
            )
        )
    ends = [f"{when}{end}" for when in ("prior_", "") for end in ("median", "lower", "upper")]
    return pd.DataFrame(rows, columns=["name", "prior", "default", *ends, "ppmr", "ppvr"])


def retrospective(
    found: Posterior, density: Density, count: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Without the last 1 to `count` years of surveys: the stock, and each forecast a year ahead."""
    space = found.space
    years = found.replay.years
    stocks = []
    forecasts = []
    last = max((years[np.isfinite(index.logs)][-1] for index in space.indices), default=0)
    for peel in progress(range(1, count + 1), count, "Retrospective"):
        cut = space.through(end := last - peel)
        left = Counter[str]()
        for index in cut.indices:
            left[index.survey] += int(np.isfinite(index.logs).sum())
        if not left or min(left.values()) < 1 or left.total() < 4:
            break
        density.observe(cut.indices)
        own = Posterior(cut, drawn(density, PEEL, (seed, 0, peel), found.draws.raws))
        at = int(end - years[0])
        agrees = nuts.convergence(own.draws.by_chain(own.draws.levels[at]))[0] < PEEL_RHAT
        sizes = np.exp(np.median(own.draws.levels, axis=1))
        stocks += [(peel, year, size, agrees) for year, size in zip(years[: at + 1], sizes)]
        for index, (logs, _) in zip(space.indices, own.fitted()):
            earlier = index.logs[: at + 1][np.isfinite(index.logs[: at + 1])]
            if agrees and len(earlier) and np.isfinite(index.logs[at + 1]):
                levels = [index.logs[at + 1], np.median(logs[at + 1]), earlier[-1]]
                forecasts.append((index.survey, end + 1, *np.exp(levels)))
    return (
        pd.DataFrame(stocks, columns=["peel", "year", "abundance", "determined"]).astype(
            {"determined": bool}
        ),
        pd.DataFrame(forecasts, columns=["survey", "year", "observed", "forecast", "previous"]),
    )


def floored(found: Posterior) -> float:
    """The share of the draws in which the stock could not supply some year's catch."""
    return float(found.records[2, :-1].any(axis=0).mean())


def summary(found: Posterior, details: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    table = found.table
    misses = details["residuals"]
    rhat = table["rhat"].max()
    least = table[["ess", "ess_tail"]].min().min()
    diverged = found.draws.diverged.sum()
    short = floored(found)
    rows = [
        ("R-hat", "chains", rhat, f"< {RHAT}", rhat < RHAT),
        ("effective draws", "chains", round(least), f"> {EFFECTIVE}", least > EFFECTIVE),
        ("divergences", "chains", diverged, "0", not diverged),
        ("catch not there", "share of draws", short, "< 0.05", short < 0.05),
    ]
    for survey, own in misses.groupby("survey")["residual"]:
        if len(own) >= 4:
            rows.append(
                (
                    "runs test",
                    survey,
                    chance := runs_test(own.to_numpy()),
                    ">= 0.05",
                    chance >= 0.05,
                )
            )
    if len(misses):
        rmse = 100 * np.sqrt((misses["residual"] ** 2).mean())
        rows.append(("RMSE, %", "surveys", rmse, "<= 30", rmse <= 30))
    if len(peels := details["retrospective"]):
        rho = mohns_rho(peels, details["trajectory"])
        rows.append(
            ("Mohn's rho", "stock", rho, "{} to {}".format(*MOHN), MOHN[0] <= rho <= MOHN[1])
        )
    for survey, own in details["hindcast"].groupby("survey"):
        missed, naive = (
            np.abs(np.log(own["observed"] / own[way])).mean() for way in ("forecast", "previous")
        )
        rows.append(
            ("hindcast MASE", survey, missed / naive if naive else np.inf, "< 1", missed < naive)
        )
    return pd.DataFrame(
        [(*row[:-1], "pass" if row[-1] else "fail") for row in rows], columns=COLUMNS
    )
