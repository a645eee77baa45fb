"""Running projections over their replicates, a block at a time, and gathering the outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bioecon.dynamics.shown import as_columns, decided_columns
from bioecon.policy.measures import (
    Block,
    Sums,
    Yardsticks,
    added,
    measured,
    summarised,
    yardsticks_of,
)
from bioecon.policy.procedures.loop import Decisions
from bioecon.policy.projection import Projection
from bioecon.policy.protocol import NoValue
from bioecon.policy.replicates import Replicates

_PAST_THE_HORIZON = " That is past the horizon, but a recommendation is judged over more years."
MOST_KEPT = 2_000_000  # replicates times scenarios held in memory at once
SHOWN_RUNS = 3  # of a procedure, which are given year by year


@dataclass(frozen=True)
class Outcome:
    measures: dict[str, Any]
    percentiles: list[dict[str, Any]]
    critical_years: np.ndarray  # the chance of being critical in each
    first_overfishing: float  # the chance that the first year's harvest rate is above that at MSY
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # `paths`, and any single `runs`
    first_quota: Sequence[float] = ()  # its 2.5, 50 and 97.5 percentiles


class Span(NamedTuple):
    """A projection, measured up to each of the `ends`, in years."""

    projection: Projection
    ends: tuple[int, ...]


class _Part(NamedTuple):
    """What leaves a task, for one end of one span. Only the first block has the last two."""

    sums: Sums
    kept: np.ndarray
    tables: dict[str, pd.DataFrame]
    first_quota: Sequence[float]


def _task(
    spans: Sequence[Span], collapse: float, is_random: bool, seed: int, sizes: list[tuple[int, int]]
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
                is_later = error.args[0] >= projection.risk.model.first_year + ends[0]
                found[k] = str(error) + _PAST_THE_HORIZON * is_later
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
    spans: Sequence[Span], replicates: Replicates, collapse: float
) -> list[list[Outcome] | str]:
    """Each span's outcome at each of its ends, or why its rule failed.

    With no replicates, one run stands for all.
    """
    found: list[list[Outcome] | str] = []
    together = max(1, MOST_KEPT // replicates.runs)
    for first in range(0, len(spans), together):
        group = spans[first : first + together]
        is_slow = any(span.projection.procedure for span in group)
        by_task = replicates.share(_task, group, collapse, replicates.count > 0, is_slow=is_slow)
        for span, results in zip(group, zip(*by_task)):
            if failures := [result for result in results if isinstance(result, str)]:
                found.append(failures[0])
                continue
            by_end = ([part for parts in each for part in parts] for each in zip(*results))
            found.append([_outcome(span.projection, parts, replicates.count) for parts in by_end])
    return found


def _outcome(projection: Projection, parts: Sequence[_Part], replicates: int) -> Outcome:
    sums = added([part.sums for part in parts])
    kept = np.hstack([part.kept for part in parts])
    measures, percentiles = summarised(projection, sums, kept, replicates)
    count = max(kept.shape[1], 1)
    return Outcome(
        measures=measures,
        percentiles=percentiles,
        critical_years=sums["critical_years"] / count,
        first_overfishing=sums["first_overfishing"] / count if sums["has_msy"] else np.nan,
        tables=parts[0].tables,
        first_quota=parts[0].first_quota,
    )


@np.errstate(invalid="ignore")  # runs that failed are counted elsewhere
def _paths(projection: Projection, records: np.ndarray, is_random: bool) -> pd.DataFrame:
    """Each year's values; under risk, their medians and a band over the first block."""
    model = projection.risk.model
    horizon = records.shape[1] - 1
    size = records.shape[2]
    totals = ["abundance", "harvest", "payoff"]
    shown = as_columns(model.shown, {*totals, "scenario", "lower", "upper"})
    names = [*totals, *shown, *model.equations.variable_names]
    middle = np.partition(records, size // 2, axis=2)[:, :, size // 2]
    table = pd.DataFrame(
        {
            "year": model.first_year + projection.length * np.arange(horizon + 1),
            **dict(zip(names, middle)),
        }
    )
    table.loc[horizon, ["harvest", *decided_columns(model, table)]] = np.nan
    if is_random:
        table["lower"], table["upper"] = np.percentile(records[0], [2.5, 97.5], axis=1)
    return table


def _single_runs(projection: Projection, records: np.ndarray, decisions: Decisions) -> pd.DataFrame:
    """The first few replicates of a procedure, with its estimates beside the truth."""
    years = records.shape[1] - 1
    equations = projection.risk.model.equations
    is_yearly = equations.by_effort or (projection.procedure and projection.procedure.is_total)
    quotas = decisions.amounts.sum(axis=0) * (1 if is_yearly else equations.time.steps)
    is_managed = np.arange(years) >= projection.start
    tables = [
        pd.DataFrame(
            {
                "replicate": run + 1,
                "year": projection.risk.model.first_year + np.arange(years),
                "abundance": records[0, :years, run],
                "estimate": decisions.estimates[:years, run],
                "quota": np.where(is_managed, quotas[:years, run], np.nan),
                "harvest": records[1, :years, run],
            }
        )
        for run in range(min(SHOWN_RUNS, records.shape[2]))
    ]
    return pd.concat(tables, ignore_index=True)
