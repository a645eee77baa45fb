"""The measures of a policy, such as its present value and its risks, from a projection's runs.

`measure_block` sums each quantity over one block of replicates, `add_sums` adds up the blocks, and
`summarise` turns the totals into means, chances and percentiles. A replicate in which an equation
had no value has failed, and is left out. docs/commands.md defines each measure.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bioecon.dynamics.msy import yearly_targets
from bioecon.dynamics.replay import NEVER
from bioecon.history.refit.record import recorded_catches
from bioecon.numerics import tolerances
from bioecon.policy.procedures.loop import Decisions, previous_catch
from bioecon.policy.projection import Projection
from bioecon.policy.zones import SHARE_DECIMALS

KEPT = ("npv", "lowest", "final")  # these are kept for each replicate, to give exact percentiles
PERCENTILES = (2.5, 10, 50, 90, 97.5)
RISKS = ("risk_1", "risk_2", "risk_3")  # ICES's three risks of the critical zone
YEARLY = (*RISKS, "green", "aav")  # these need every year of every run
_OF_ZONES = ("years_to_recover", "healthy", "cautious", "critical", "zone")
_CHANCES = ("p_collapse", "p_healthy", "p_recover")
# The measures that one run with no uncertainty has.
CERTAIN_MEASURES = (
    "npv",
    "first_harvest",
    "mean_harvest",
    "harvest_cv",
    "lowest",
    "final",
    "cuts",
    *_OF_ZONES,
    *YEARLY,
    "failed_fits",
)
MEASURES = (
    *CERTAIN_MEASURES,
    *_CHANCES,
    "failed",
    *(f"{name}_{end}" for name in KEPT for end in ("lower", "median", "upper")),
)
Sums = dict[str, Any]  # over replicates: numbers, and under "critical_years" one for each year


def needs_unfished_size(measure: str) -> bool:
    """Return whether a measure is meaningless for a model that has no unfished size."""
    return measure in (*_OF_ZONES, *RISKS) or measure.startswith("p_")


class ReferencePoints(NamedTuple):
    """The levels with which the `YEARLY` measures compare a block of replicates."""

    bmsy: np.ndarray  # [year, run], each replicate's own; NaN where there is none
    msy: np.ndarray  # [year, run]
    last_catch: float  # before the first year; NaN if it is not known


def reference_points_of(projection: Projection, noise: Mapping[str, np.ndarray]) -> ReferencePoints:
    """Return the reference points of the replicates that `noise` describes."""
    model = projection.risk.model
    bmsy, msy = yearly_targets(model, projection.drawn_parameters(noise), projection.horizon)
    catches, _ = recorded_catches(model)
    last_catch = catches[-1] if len(catches) else previous_catch(model)[0]
    return ReferencePoints(bmsy, msy, last_catch)


class Block(NamedTuple):
    """The results of one block of replicates. All but `records` leave out those that failed."""

    sums: Sums
    kept: np.ndarray  # [quantity, run], of the quantities in `KEPT`
    records: np.ndarray  # [what, year, run], from `Projection.run`
    first_quotas: np.ndarray  # [run]


def measure_block(
    projection: Projection,
    prepared: ChainMap[str, Any],
    decisions: Decisions | None,
    size: int,
    collapse: float,
    reference_points: ReferencePoints | None,
    end: int,
) -> Block:
    """Run a block of `size` replicates for `end` years, and sum each measure over them.

    `collapse` is a share of the unfished size. Without `reference_points` the `YEARLY` measures
    are left out, and the run need not record every year.
    """
    end = projection.risk.model.time().spans(end)
    every_year = reference_points is not None
    tallies, records = projection.run(prepared, size, every_year, end)
    is_defined = (tallies["undefined"] == 0) & ~np.isnan(tallies["npv"])
    defined = slice(None) if is_defined.all() else is_defined  # a slice copies nothing
    tallies = {name: value[defined] for name, value in tallies.items()}
    years = end - projection.start
    unfished = tallies["unfished"]
    mean_harvest = tallies["harvest"] / years
    recovers = tallies["recovered"] < NEVER
    by_replicate = {
        "first_harvest": tallies["first_harvest"],
        "mean_harvest": mean_harvest,
        "harvest_cv": _coefficient_of_variation(mean_harvest, tallies["harvest_squared"] / years),
        "recovered": tallies["recovered"][recovers],
        "healthy": tallies["healthy"] / years,
        "critical": tallies["critical"] / years,
        "cuts": tallies["cuts"],
        "p_collapse": tallies["lowest"] < collapse * unfished,
        "p_healthy": tallies["healthy"] == years,
        "p_recover": recovers,
        "failed_fits": np.zeros(0) if decisions is None else decisions.failed[:end],
    }
    sums: Sums = {name: float(value.sum()) for name, value in by_replicate.items()}
    if reference_points is not None:
        sums |= _yearly_sums(projection, records[:2, :end], defined, unfished, reference_points)
    # The initial stock counts in the lowest that is reported, but not in the chance of collapse.
    tallies["lowest"] = np.minimum(tallies["lowest"], tallies["initial"])
    kept = np.array([tallies[name] for name in KEPT])
    return Block(sums, kept, records, tallies["first_quota"])


def _coefficient_of_variation(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    """Return sd/mean from two moments. A variance that is only rounding error counts as 0."""
    variance = np.maximum(mean_square - mean**2, 0)
    sd = np.sqrt(np.where(variance > tolerances.STALLED * mean**2, variance, 0))
    return sd / np.where(mean > 0, mean, 1)


@np.errstate(all="ignore")
def _yearly_sums(
    projection: Projection,
    records: np.ndarray,
    defined: Any,
    unfished: np.ndarray,
    reference_points: ReferencePoints,
) -> Sums:
    """Return the sums behind the `YEARLY` measures, over the runs that `defined` selects.

    `records` are the abundance and the harvest, as [what, year, run]. Each sum counts the stock at
    the start of every managed year, with that year's catch. A year is green, as on a Kobe plot, if
    the stock is at least BMSY and the harvest rate at most MSY/BMSY. The average annual variation
    (aav) is the sum of the absolute changes in catch, over the sum of the catches.
    """
    start = projection.start
    end = records.shape[1]
    stock, catch = records[:, start:, defined]
    shape = records[0, start:].shape
    bmsy = np.broadcast_to(reference_points.bmsy[start:end], shape)[:, defined]
    msy = np.broadcast_to(reference_points.msy[start:end], shape)[:, defined]
    is_critical = stock < projection.zones.critical * unfished
    leeway = 1 + tolerances.RESIDUAL  # a rule may hold a stock exactly at MSY
    no_overfishing = catch * bmsy <= leeway * msy * stock
    is_green = no_overfishing & (stock * leeway >= bmsy)
    last_catch = records[1, start - 1, defined] if start else reference_points.last_catch
    first_change = np.nan_to_num(np.abs(catch[0] - last_catch))
    changes = np.abs(np.diff(catch, axis=0)).sum(axis=0) + first_change
    total_catch = catch.sum(axis=0)
    return {
        "critical_years": is_critical.sum(axis=1),
        "risk_2": is_critical.any(axis=0).sum(),
        "green": is_green.sum() / len(stock),
        "first_overfishing": (~no_overfishing[0]).sum(),
        "has_msy": np.isfinite(reference_points.bmsy).sum(),
        "aav": np.where(total_catch > 0, changes / total_catch, 0.0).sum(),
    }


def add_sums(parts: Sequence[Sums]) -> Sums:
    """Return the totals of several blocks' sums."""
    return {name: sum(part[name] for part in parts) for name in parts[0]}


def percentile_with_error(ordered: np.ndarray, share: float) -> tuple[float, float]:
    """Return the quantile at `share` of a sorted sample, and its Monte Carlo standard error.

    The number of n values that fall below the true quantile is binomial, with a standard deviation
    of sqrt(n share (1 - share)). The error is half the gap between the order statistics that lie
    so many ranks to either side.
    """
    count = len(ordered)
    rank_sd = np.sqrt(count * share * (1 - share))
    ranks = np.ceil(count * share + np.array([-1, 0, 1]) * rank_sd - tolerances.ZERO)
    positions = np.clip(ranks - 1, 0, count - 1).astype(int)
    low, value, high = ordered[positions]
    error = float(high - low) / 2 if np.isfinite(low) else np.nan
    return float(value), error


def summarise(
    projection: Projection, sums: Sums, kept: np.ndarray, replicates: int
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the measures by name, and the rows of a table of percentiles.

    `sums` and `kept` cover all blocks, and the rows of `kept` may be sorted in place. With no
    `replicates` there are no chances or percentiles. If every run failed, `failed` is the only
    measure.
    """
    count = kept.shape[1]
    if not count:
        return {"failed": max(replicates, 1)}, []
    means = {name: total / count for name, total in sums.items()}
    npv, lowest, final = kept.mean(axis=1)
    measures = {
        "npv": npv,
        "first_harvest": means["first_harvest"],
        "mean_harvest": means["mean_harvest"],
        "harvest_cv": means["harvest_cv"],
        "lowest": lowest,
        "final": final,
        "years_to_recover": sums["recovered"] / sums["p_recover"] if sums["p_recover"] else np.nan,
        "healthy": means["healthy"],
        "cautious": max(0.0, round(1 - means["healthy"] - means["critical"], SHARE_DECIMALS)),
        "critical": means["critical"],
        "zone": projection.zones.zone_of(final),
        "cuts": means["cuts"],
    }
    percentiles: list[dict[str, Any]] = []
    if replicates:
        for name in _CHANCES:
            chance = means[name]
            measures[name] = chance
            measures[f"{name}_error"] = np.sqrt(chance * (1 - chance) / count)
        measures["npv_error"] = kept[0].std() / np.sqrt(count) if np.isfinite(npv) else np.nan
        intervals, percentiles = _percentiles(kept)
        measures |= intervals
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


def _percentiles(kept: np.ndarray) -> tuple[dict[str, float], list[dict[str, Any]]]:
    """Return each kept quantity's median and 95% interval, and a row for each of its percentiles.

    The rows of `kept` are sorted in place.
    """
    intervals = {}
    rows = []
    for name, values in zip(KEPT, kept):
        values.sort()
        by_level = {}
        for level in PERCENTILES:
            value, error = percentile_with_error(values, level / 100)
            by_level[level] = value
            rows.append({"quantity": name, "percentile": level, "value": value, "error": error})
        intervals[f"{name}_lower"] = by_level[2.5]
        intervals[f"{name}_median"] = by_level[50]
        intervals[f"{name}_upper"] = by_level[97.5]
    return intervals, rows
