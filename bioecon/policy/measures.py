"""The measures of a policy: sums over a block of replicates, and the means that follow."""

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
Sums = dict[str, Any]  # over replicates: numbers, and under "critical_years" one for each year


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
    end = projection.risk.model.time().spans(end)
    tallies, records = projection.run(prepared, size, yardsticks is not None, end)
    is_sound = (tallies["undefined"] == 0) & ~np.isnan(tallies["npv"])
    sound = slice(None) if is_sound.all() else is_sound
    tallies = {name: value[sound] for name, value in tallies.items()}
    years = end - projection.start
    full = tallies["unfished"]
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
    start = projection.start
    end = records.shape[1]
    stock, catch = records[:, start:, sound]
    bmsy, msy = (
        np.broadcast_to(rows[start:end], records[0, start:].shape)[:, sound]
        for rows in (against.bmsy, against.msy)
    )
    is_critical = stock < projection.zones.critical * full
    near = 1 + tolerances.RESIDUAL  # a rule may hold a stock exactly at MSY
    is_gentle = catch * bmsy <= near * msy * stock
    is_green = is_gentle & (stock * near >= bmsy)
    last = records[1, start - 1, sound] if start else against.last_catch
    changes = np.abs(np.diff(catch, axis=0)).sum(axis=0) + np.nan_to_num(np.abs(catch[0] - last))
    total = catch.sum(axis=0)
    return {
        "critical_years": is_critical.sum(axis=1),
        "risk_2": is_critical.any(axis=0).sum(),
        "green": is_green.sum() / len(stock),
        "first_overfishing": (~is_gentle[0]).sum(),
        "has_msy": np.isfinite(against.bmsy).sum(),
        "aav": np.where(total > 0, changes / total, 0.0).sum(),
    }


def added(parts: Sequence[Sums]) -> Sums:
    return {name: sum(part[name] for part in parts) for name in parts[0]}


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
