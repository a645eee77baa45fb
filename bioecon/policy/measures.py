"""Running projections over their replicates, and the measures that result."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bioecon.dynamics.replay import NEVER
from bioecon.model.shocks import blocks
from bioecon.numerics import tolerances
from bioecon.policy.projection import Projection
from bioecon.workers import spread

KEPT = ("npv", "lowest", "final")  # for each replicate, to give exact percentiles
PERCENTILES = (2.5, 10, 50, 90, 97.5)
_ZONES = ("years_to_recover", "healthy", "cautious", "critical", "zone")
CERTAIN_MEASURES = (
    "npv",
    "first_harvest",
    "mean_harvest",
    "harvest_cv",
    "lowest",
    "final",
    "cuts",
    *_ZONES,
)
MEASURES = (
    *CERTAIN_MEASURES,
    *("p_collapse", "p_healthy", "p_recover", "failed"),
    *(f"{name}_{end}" for name in KEPT for end in ("lower", "median", "upper")),
)
MOST_KEPT = 2_000_000  # replicates times scenarios held in memory at once


@dataclass(frozen=True)
class Outcome:
    measures: dict[str, Any]
    percentiles: list[dict[str, Any]]
    paths: pd.DataFrame


def is_zonal(measure: str) -> bool:
    """Whether it needs an unfished size."""
    return measure in _ZONES or measure.startswith("p_")


def block_sums(
    projection: Projection, prepared: ChainMap[str, Any], size: int, collapse: float
) -> tuple[dict[str, float], np.ndarray]:
    """Sums over the replicates that stayed defined, and their `KEPT` values."""
    return _sums(projection, projection.run(prepared, size)[0], collapse)


def _sums(
    projection: Projection, tallies: dict[str, np.ndarray], collapse: float
) -> tuple[dict[str, float], np.ndarray]:
    sound = (tallies["undefined"] == 0) & ~np.isnan(tallies["npv"])
    tallies = {name: value[sound] for name, value in tallies.items()}
    years, full = projection.horizon, tallies["unfished"]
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
    }
    tallies["lowest"] = np.minimum(tallies["lowest"], tallies["initial"])
    return {name: float(value.sum()) for name, value in each.items()}, np.array(
        [tallies[name] for name in KEPT]
    )


class _Block(NamedTuple):
    sums: dict[str, float]
    kept: np.ndarray
    paths: pd.DataFrame | None  # only the first block has them


def _task(
    projections: Sequence[Projection],
    seed: int,
    sizes: list[tuple[int, int]],
    collapse: float,
    is_random: bool,
) -> list[list[_Block]]:
    """For each block of replicates, and in it for each projection."""
    found = []
    for block, size in sizes:
        noise = projections[0].noise(seed, block, size)
        parts = []
        for projection in projections:
            is_first = block == 0
            tallies, records = projection.run(projection.prepare(noise), size, every_year=is_first)
            paths = _paths(projection, records, is_random) if is_first else None
            parts.append(_Block(*_sums(projection, tallies, collapse), paths))
        found.append(parts)
    return found


def outcomes(
    projections: Sequence[Projection], replicates: int, seed: int, collapse: float
) -> list[Outcome]:
    """With no replicates, one run stands for all."""
    found, count = [], max(replicates, 1)
    together = max(1, MOST_KEPT // count)
    for first in range(0, len(projections), together):
        group = projections[first : first + together]
        sums = [pd.Series(dtype=float) for _ in group]
        kept, filled = np.empty((len(group), len(KEPT), count)), [0] * len(group)
        paths: list[pd.DataFrame] = []
        tasks = [(group, seed, sizes, collapse, replicates > 0) for sizes in blocks(count)]
        for task in spread(_task, tasks, "Replicates"):
            paths += [part.paths for part in task[0] if part.paths is not None]
            for k, parts in enumerate(zip(*task)):
                added = pd.DataFrame([part.sums for part in parts]).sum()
                sums[k] = sums[k].add(added, fill_value=0)
                values = np.hstack([part.kept for part in parts])
                kept[k, :, filled[k] : filled[k] + values.shape[1]] = values
                filled[k] += values.shape[1]
        found += [
            Outcome(
                *summarised(p, s.to_dict(), values[:, :n], replicates),
                years if n else pd.DataFrame(),
            )
            for p, s, values, n, years in zip(group, sums, kept, filled, paths)
        ]
    return found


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
    projection: Projection, sums: Mapping[str, float], kept: np.ndarray, replicates: int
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
    return measures, percentiles


@np.errstate(invalid="ignore")  # runs that failed are counted elsewhere
def _paths(projection: Projection, records: np.ndarray, is_random: bool) -> pd.DataFrame:
    """Each year's values; under risk, their medians and a band over the first block."""
    model, horizon = projection.risk.model, projection.horizon
    size = records.shape[2]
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
