"""The outcomes of projections: their measures and tables, gathered over all replicates.

Workers run the replicates a block at a time, with the same random numbers for every projection.
Measures and percentiles count every block. The yearly tables come from the first block alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bioecon.dynamics.shown import as_columns, decided_columns
from bioecon.policy.measures import (
    Block,
    ReferencePoints,
    Sums,
    add_sums,
    measure_block,
    reference_points_of,
    summarise,
)
from bioecon.policy.procedures.loop import Decisions
from bioecon.policy.projection import Projection
from bioecon.policy.protocol import NoValue
from bioecon.policy.replicates import Replicates

_PAST_THE_HORIZON = " That is past the horizon, but a recommendation is judged over more years."
MOST_KEPT = 2_000_000  # replicates times scenarios held in memory at once
SHOWN_RUNS = 3  # the replicates of a procedure that are given year by year


@dataclass(frozen=True)
class Outcome:
    """What one projection earns and risks over one span of years."""

    measures: dict[str, Any]
    percentiles: list[dict[str, Any]]  # the rows of their table
    critical_years: np.ndarray  # the chance of a critical stock in each managed year
    first_overfishing: float  # the chance that the first year's harvest rate is above that at MSY
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # `paths`, and any single `runs`
    first_quota: Sequence[float] = ()  # its 2.5, 50 and 97.5 percentiles, in the first block


class Span(NamedTuple):
    """A projection, and the years at which its measures end. The first end is the horizon."""

    projection: Projection
    ends: tuple[int, ...]


class _Part(NamedTuple):
    """What a worker returns of one block, for one end of one span."""

    sums: Sums
    kept: np.ndarray
    tables: dict[str, pd.DataFrame]  # empty in all blocks but the first
    first_quota: Sequence[float]  # likewise


def outcomes(
    spans: Sequence[Span], replicates: Replicates, collapse: float
) -> list[list[Outcome] | str]:
    """Return, for each span, its outcome at each of its ends, or else why its rule failed.

    With no replicates, one run stands for all. `collapse` is a share of the unfished size.
    """
    results: list[list[Outcome] | str] = []
    group_size = max(1, MOST_KEPT // replicates.runs)
    is_random = replicates.count > 0
    for first in range(0, len(spans), group_size):
        group = spans[first : first + group_size]
        is_slow = any(span.projection.procedure for span in group)
        by_task = replicates.share(_run_blocks, group, collapse, is_random, is_slow=is_slow)
        for span, from_tasks in zip(group, zip(*by_task)):
            results.append(_gather(span.projection, from_tasks, replicates.count))
    return results


def _run_blocks(
    spans: Sequence[Span],
    collapse: float,
    is_random: bool,
    seed: int,
    blocks: list[tuple[int, int]],
) -> list[list[list[_Part]] | str]:
    """Run one worker's `blocks`. Return each span's parts as [end][block], or why it failed."""
    parts: list[list[list[_Part]]] = [[[] for _ in span.ends] for span in spans]
    failures: dict[int, str] = {}
    longest = max((span.projection for span in spans), key=lambda projection: projection.horizon)
    for block, size in blocks:
        noise = longest.noise(seed, block, size)
        reference_points: dict[Any, ReferencePoints] = {}  # shared by spans of the same truth
        for k, (projection, ends) in enumerate(spans):
            if k in failures:
                continue
            model = projection.risk.model
            truth = (*model.parameters.values(), projection.horizon)
            if truth not in reference_points:
                reference_points[truth] = reference_points_of(projection, noise)
            points = reference_points[truth]
            try:
                prepared, decisions = projection.with_decisions(projection.prepare(noise), size)
                for parts_at_end, end in zip(parts[k], ends):
                    measured = measure_block(
                        projection, prepared, decisions, size, collapse, points, end
                    )
                    part = _part_of(projection, measured, decisions, block == 0, is_random)
                    parts_at_end.append(part)
            except NoValue as error:
                failures[k] = str(error)
                failed_year = error.args[0]
                if failed_year >= model.first_year + ends[0]:
                    failures[k] += _PAST_THE_HORIZON
    return [failures.get(k, span_parts) for k, span_parts in enumerate(parts)]


def _part_of(
    projection: Projection,
    block: Block,
    decisions: Decisions | None,
    is_first: bool,
    is_random: bool,
) -> _Part:
    """Drop a block's records, which are large, after making tables of them if it is the first."""
    if not (is_first and block.kept.size):
        return _Part(block.sums, block.kept, {}, ())
    tables = {"paths": _paths(projection, block.records, is_random)}
    if decisions is not None:
        tables["runs"] = _single_runs(projection, block.records, decisions)
    with np.errstate(invalid="ignore"):
        first_quota = np.percentile(block.first_quotas, [2.5, 50, 97.5]).tolist()
    return _Part(block.sums, block.kept, tables, first_quota)


def _gather(
    projection: Projection, from_tasks: Sequence[list[list[_Part]] | str], replicates: int
) -> list[Outcome] | str:
    """Return one span's outcome at each end, or else the first failure that a task met."""
    finished = []
    for result in from_tasks:
        if isinstance(result, str):
            return result
        finished.append(result)
    by_end = []
    for at_end in zip(*finished):
        parts = [part for task_parts in at_end for part in task_parts]
        by_end.append(_outcome(projection, parts, replicates))
    return by_end


def _outcome(projection: Projection, parts: Sequence[_Part], replicates: int) -> Outcome:
    """Return the outcome at one end, from the `parts` of all blocks in their order."""
    sums = add_sums([part.sums for part in parts])
    kept = np.hstack([part.kept for part in parts])
    measures, percentiles = summarise(projection, sums, kept, replicates)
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
    """Return a row for each year, with the median over the runs of all that was recorded.

    If the runs are random, `lower` and `upper` bound the central 95% of the abundance.
    """
    model = projection.risk.model
    horizon = records.shape[1] - 1
    middle = records.shape[2] // 2
    totals = ["abundance", "harvest", "payoff"]
    shown = as_columns(model.shown, {*totals, "scenario", "lower", "upper"})
    names = [*totals, *shown, *model.equations.variable_names]
    medians = np.partition(records, middle, axis=2)[:, :, middle]
    years = model.first_year + projection.length * np.arange(horizon + 1)
    table = pd.DataFrame({"year": years, **dict(zip(names, medians))})
    table.loc[horizon, ["harvest", *decided_columns(model, table)]] = np.nan
    if is_random:
        lower, upper = np.percentile(records[0], [2.5, 97.5], axis=1)
        table["lower"] = lower
        table["upper"] = upper
    return table


def _single_runs(projection: Projection, records: np.ndarray, decisions: Decisions) -> pd.DataFrame:
    """Return the first few replicates of a procedure by year, with estimates beside the truth."""
    years = records.shape[1] - 1
    model = projection.risk.model
    procedure = projection.procedure
    abundance, harvest = records[:2]
    quotas = decisions.amounts.sum(axis=0)
    is_total = procedure is not None and procedure.is_total
    if not (model.equations.by_effort or is_total):  # each amount is then the catch of one step
        quotas = quotas * model.equations.time.steps
    is_managed = np.arange(years) >= projection.start
    tables = []
    for run in range(min(SHOWN_RUNS, records.shape[2])):
        columns = {
            "replicate": run + 1,
            "year": model.first_year + np.arange(years),
            "abundance": abundance[:years, run],
            "estimate": decisions.estimates[:years, run],
            "quota": np.where(is_managed, quotas[:years, run], np.nan),
            "harvest": harvest[:years, run],
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
