"""Running projections over their replicates, and the measures that result."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bioecon.dynamics.msy import yearly_targets
from bioecon.dynamics.replay import NEVER
from bioecon.history.refit.record import recorded_catches
from bioecon.model.shocks import blocks
from bioecon.numerics import tolerances
from bioecon.policy.procedures.loop import Decisions, previous_catch
from bioecon.policy.projection import Projection
from bioecon.policy.protocol import NoValue
from bioecon.workers import spread

KEPT = ("npv", "lowest", "final")  # for each replicate, to give exact percentiles
PERCENTILES = (2.5, 10, 50, 90, 97.5)
RISKS = ("risk_1", "risk_2", "risk_3")
YEARLY = (*RISKS, "green", "aav")  # these need every year of every run
_ZONES = ("years_to_recover", "healthy", "cautious", "critical", "zone")
CERTAIN_MEASURES = (
    *("npv", "first_harvest", "mean_harvest", "harvest_cv", "lowest", "final", "cuts"),
    *_ZONES,
    *YEARLY,
    "failed_fits",
)
MEASURES = (
    *CERTAIN_MEASURES,
    *("p_collapse", "p_healthy", "p_recover", "failed"),
    *(f"{name}_{end}" for name in KEPT for end in ("lower", "median", "upper")),
)
MOST_KEPT = 2_000_000  # replicates times scenarios held in memory at once
SHOWN_RUNS = 3  # of a procedure, which are given year by year
Sums = dict[str, Any]  # over replicates: numbers, and under "critical_years" one for each year


@dataclass(frozen=True)
class Outcome:
    measures: dict[str, Any]
    percentiles: list[dict[str, Any]]
    critical_years: np.ndarray  # the chance of being critical in each
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # `paths`, and any single `runs`
    first_quota: Sequence[float] = ()  # its 2.5, 50 and 97.5 percentiles


class Span(NamedTuple):
    """A projection, measured up to each of the `ends`, in years."""

    projection: Projection
    ends: tuple[int, ...]


def is_zonal(measure: str) -> bool:
    """Whether it needs an unfished size."""
    return measure in (*_ZONES, *RISKS) or measure.startswith("p_")


class Yardsticks(NamedTuple):
    """What the yearly measures of a block of replicates refer to."""

    bmsy: np.ndarray  # [year, run], each replicate's own; NaN where there is none
    msy: np.ndarray
    last_catch: float  # before the first year; NaN if it is not known


def yardsticks_of(projection: Projection, noise: Mapping[str, np.ndarray]) -> Yardsticks:
    model = projection.risk.model
    bmsy, msy = yearly_targets(model, projection.drawn(noise), projection.horizon)
    catches, _ = recorded_catches(model)
    return Yardsticks(bmsy, msy, catches[-1] if len(catches) else previous_catch(model)[0])


class Block(NamedTuple):
    """Of the replicates that stayed defined."""

    sums: Sums
    kept: np.ndarray  # their `KEPT` values
    records: np.ndarray
    first_quotas: np.ndarray


def measured(
    projection: Projection,
    prepared: ChainMap[str, Any],
    decisions: Decisions | None,
    size: int,
    collapse: float,
    yardsticks: Yardsticks | None,
    end: int,
) -> Block:
    """One block's run of so many years. Without `yardsticks` the yearly measures are left out."""
    tallies, records = projection.run(prepared, size, yardsticks is not None, end)
    is_sound = (tallies["undefined"] == 0) & ~np.isnan(tallies["npv"])
    sound = slice(None) if is_sound.all() else is_sound
    tallies = {name: value[sound] for name, value in tallies.items()}
    years, full = end - projection.start, tallies["unfished"]
    mean = tallies["harvest"] / years
    variance = np.maximum(tallies["harvest_squared"] / years - mean**2, 0)
    recovers = tallies["recovered"] < NEVER
    each = {
        "first_harvest": tallies["first_harvest"],
        "mean_harvest": mean,
        "harvest_cv": np.sqrt(np.where(variance > tolerances.STALLED * mean**2, variance, 0))
        / np.where(mean > 0, mean, 1),
        "recovered": tallies["recovered"][recovers],
        "healthy": tallies["healthy"] / years,
        "critical": tallies["critical"] / years,
        "cuts": tallies["cuts"],
        "p_collapse": tallies["lowest"] < collapse * full,
        "p_healthy": tallies["healthy"] == years,
        "p_recover": recovers,
        "failed_fits": np.zeros(0) if decisions is None else decisions.failed[:end],
    }
    sums: Sums = {name: float(value.sum()) for name, value in each.items()}
    if yardsticks is not None:
        sums |= _yearly_sums(projection, records[:2, :end], sound, full, yardsticks)
    tallies["lowest"] = np.minimum(tallies["lowest"], tallies["initial"])
    return Block(sums, np.array([tallies[name] for name in KEPT]), records, tallies["first_quota"])


@np.errstate(all="ignore")
def _yearly_sums(
    projection: Projection, records: np.ndarray, sound: Any, full: np.ndarray, against: Yardsticks
) -> Sums:
    """Each counts the stock at the start of every managed year, with that year's catch."""
    start, end = projection.start, records.shape[1]
    stock, catch = records[:, start:, sound]
    bmsy, msy = (
        np.broadcast_to(rows[start:end], records[0, start:].shape)[:, sound]
        for rows in (against.bmsy, against.msy)
    )
    is_critical = stock < projection.zones.critical * full
    near = 1 + tolerances.RESIDUAL  # a rule may hold a stock exactly at MSY
    is_green = (stock * near >= bmsy) & (catch * bmsy <= near * msy * stock)
    last = records[1, start - 1, sound] if start else against.last_catch
    changes = np.abs(np.diff(catch, axis=0)).sum(axis=0) + np.nan_to_num(np.abs(catch[0] - last))
    total = catch.sum(axis=0)
    return {
        "critical_years": is_critical.sum(axis=1),
        "risk_2": is_critical.any(axis=0).sum(),
        "green": is_green.sum() / len(stock),
        "has_msy": np.isfinite(against.bmsy).sum(),
        "aav": np.where(total > 0, changes / total, 0.0).sum(),
    }


def added(parts: Sequence[Sums]) -> Sums:
    return {name: sum(part[name] for part in parts) for name in parts[0]}


class _Part(NamedTuple):
    """What leaves a task, for one end of one span. Only the first block has the last two."""

    sums: Sums
    kept: np.ndarray
    tables: dict[str, pd.DataFrame]
    first_quota: Sequence[float]


def _task(
    spans: Sequence[Span], seed: int, sizes: list[tuple[int, int]], collapse: float, is_random: bool
) -> list[list[list[_Part]] | str]:
    """For each span, its parts as [end, block], or why its rule failed."""
    found: list[Any] = [[[] for _ in span.ends] for span in spans]
    longest = max((span.projection for span in spans), key=lambda one: one.horizon)
    for block, size in sizes:
        noise = longest.noise(seed, block, size)
        yardsticks: dict[Any, Yardsticks] = {}
        for k, (projection, ends) in enumerate(spans):
            if isinstance(found[k], str):
                continue
            truth = (*projection.risk.model.parameters.values(), projection.horizon)
            if truth not in yardsticks:
                yardsticks[truth] = yardsticks_of(projection, noise)
            try:
                prepared, decisions = projection.decided(projection.prepare(noise), size)
                for parts, end in zip(found[k], ends):
                    done = measured(
                        projection, prepared, decisions, size, collapse, yardsticks[truth], end
                    )
                    parts.append(_part(projection, done, decisions, block == 0, is_random))
            except NoValue as error:
                found[k] = str(error)
    return found


def _part(
    projection: Projection,
    done: Block,
    decisions: Decisions | None,
    is_first: bool,
    is_random: bool,
) -> _Part:
    if not (is_first and done.kept.size):
        return _Part(done.sums, done.kept, {}, ())
    tables = {"paths": _paths(projection, done.records, is_random)}
    if decisions is not None:
        tables["runs"] = _single_runs(projection, done.records, decisions)
    with np.errstate(invalid="ignore"):
        return _Part(
            done.sums, done.kept, tables, np.percentile(done.first_quotas, [2.5, 50, 97.5]).tolist()
        )


def outcomes(
    spans: Sequence[Span], replicates: int, seed: int, collapse: float
) -> list[list[Outcome] | str]:
    """Each span's outcome at each of its ends, or why its rule failed.

    With no replicates, one run stands for all.
    """
    found: list[list[Outcome] | str] = []
    count = max(replicates, 1)
    together = max(1, MOST_KEPT // count)
    for first in range(0, len(spans), together):
        group = spans[first : first + together]
        is_slow = any(span.projection.procedure for span in group)
        tasks = [(group, seed, sizes, collapse, replicates > 0) for sizes in blocks(count, is_slow)]
        for span, results in zip(group, zip(*spread(_task, tasks, "Replicates"))):
            if failures := [result for result in results if isinstance(result, str)]:
                found.append(failures[0])
                continue
            by_end = ([part for parts in each for part in parts] for each in zip(*results))
            found.append([_outcome(span.projection, parts, replicates) for parts in by_end])
    return found


def _outcome(projection: Projection, parts: Sequence[_Part], replicates: int) -> Outcome:
    sums = added([part.sums for part in parts])
    kept = np.hstack([part.kept for part in parts])
    measures, percentiles = summarised(projection, sums, kept, replicates)
    critical_years = sums["critical_years"] / max(kept.shape[1], 1)
    return Outcome(measures, percentiles, critical_years, parts[0].tables, parts[0].first_quota)


def percentile_with_error(ordered: np.ndarray, share: float) -> tuple[float, float]:
    """The error is half the gap between the order statistics one standard error either side."""
    count = len(ordered)
    spread_of_rank = np.sqrt(count * share * (1 - share))
    ranks = np.clip(
        np.ceil(count * share + np.array([-1, 0, 1]) * spread_of_rank - tolerances.ZERO) - 1,
        0,
        count - 1,
    )
    low, value, high = ordered[ranks.astype(int)]
    return float(value), float(high - low) / 2 if np.isfinite(low) else np.nan


def summarised(
    projection: Projection, sums: Sums, kept: np.ndarray, replicates: int
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The measures and the percentiles."""
    count = kept.shape[1]
    if not count:
        return {"failed": max(replicates, 1)}, []
    means = {name: total / count for name, total in sums.items()}
    npv, lowest, final = kept.mean(axis=1)
    measures = {
        "npv": npv,
        **{name: means[name] for name in ("first_harvest", "mean_harvest", "harvest_cv")},
        "lowest": lowest,
        "final": final,
        "years_to_recover": sums["recovered"] / sums["p_recover"] if sums["p_recover"] else np.nan,
        "healthy": means["healthy"],
        "cautious": max(0.0, round(1 - means["healthy"] - means["critical"], 12)),
        "critical": means["critical"],
        "zone": projection.zones.of(final),
        "cuts": means["cuts"],
    }
    percentiles = []
    if replicates:
        for name in ("p_collapse", "p_healthy", "p_recover"):
            measures |= {
                name: means[name],
                f"{name}_error": np.sqrt(means[name] * (1 - means[name]) / count),
            }
        measures["npv_error"] = kept[0].std() / np.sqrt(count) if np.isfinite(npv) else np.nan
        for name, values in zip(KEPT, kept):
            values.sort()
            found = {level: percentile_with_error(values, level / 100) for level in PERCENTILES}
            percentiles += [
                {"quantity": name, "percentile": level, "value": v, "error": e}
                for level, (v, e) in found.items()
            ]
            measures |= {
                f"{name}_lower": found[2.5][0],
                f"{name}_median": found[50][0],
                f"{name}_upper": found[97.5][0],
            }
        measures["failed"] = replicates - count
    if "critical_years" in sums:
        measures |= {
            "risk_1": means["critical_years"].mean(),
            "risk_2": means["risk_2"],
            "risk_3": means["critical_years"].max(),
            "green": means["green"] if sums["has_msy"] else np.nan,
            "aav": means["aav"],
        }
    measures["failed_fits"] = int(sums["failed_fits"])
    return measures, percentiles


@np.errstate(invalid="ignore")  # runs that failed are counted elsewhere
def _paths(projection: Projection, records: np.ndarray, is_random: bool) -> pd.DataFrame:
    """Each year's values; under risk, their medians and a band over the first block."""
    model = projection.risk.model
    horizon, size = records.shape[1] - 1, records.shape[2]
    names = ["abundance", "harvest", "payoff", *model.equations.variable_names]
    middle = np.partition(records, size // 2, axis=2)[:, :, size // 2]
    table = pd.DataFrame(
        {"year": model.first_year + np.arange(horizon + 1), **dict(zip(names, middle))}
    )
    table.loc[
        horizon, ["harvest", "payoff", *(control.name for control in model.equations.controls)]
    ] = np.nan
    if is_random:
        table["lower"], table["upper"] = np.percentile(records[0], [2.5, 97.5], axis=1)
    return table


def _single_runs(projection: Projection, records: np.ndarray, decisions: Decisions) -> pd.DataFrame:
    """The first few replicates of a procedure, with its estimates beside the truth."""
    years = records.shape[1] - 1
    is_managed = np.arange(years) >= projection.start
    tables = [
        pd.DataFrame(
            {
                "replicate": run + 1,
                "year": projection.risk.model.first_year + np.arange(years),
                "abundance": records[0, :years, run],
                "estimate": decisions.estimates[:years, run],
                "quota": np.where(
                    is_managed, decisions.amounts[:, :years, run].sum(axis=0), np.nan
                ),
                "harvest": records[1, :years, run],
            }
        )
        for run in range(min(SHOWN_RUNS, records.shape[2]))
    ]
    return pd.concat(tables, ignore_index=True)
