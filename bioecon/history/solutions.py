"""Solving batches of cases for the parameter that meets a target, and saying why none does."""

from typing import Any

import numpy as np
import pandas as pd

from bioecon.dynamics.replay import Replay
from bioecon.dynamics.statistics import Statistics
from bioecon.errors import InputError, located
from bioecon.history.search import Search
from bioecon.model.lists import pair, to_float
from bioecon.model.model import Model
from bioecon.output.terminal import number
from bioecon.workers import spread

Target = str | tuple[int, float]
CASES_PER_TASK = 128


def read_target(model: Model, target: Target | None) -> tuple[int, str]:
    """The year, and the size as text."""
    target = target or model.spec.reconstruct.target
    if target is None:
        raise InputError(
            f'{model.name}: there is no target. Give a known size, like `target="1915=1000"`.'
        )
    with located("`target`"):
        year, size = pair(target, "YEAR=SIZE") if isinstance(target, str) else target
        if not to_float(year).is_integer():
            raise InputError(f"{year} is not a whole year.")
    return int(to_float(year)), str(size)


def target_size(size: Any) -> float:
    with located("`target`"):
        if to_float(size) <= 0:
            raise InputError(f"the size is {size}. It must be above 0.")
    return to_float(size)


def _solve_alike(
    model: Model, name: str, year: int, cases: pd.DataFrame
) -> list[list[dict[str, Any]]]:
    """Rows for each of `cases`, which share their lags and ages. `@target` holds the sizes."""
    replay = Replay(model)
    summarise = Statistics(replay)
    others = {column: cases[column].to_numpy() for column in cases if column != "@target"}
    search = Search(replay, name, others, year, cases["@target"].to_numpy())
    roots = search.all_roots()
    rows: list[list[dict[str, Any]]] = [[] for _ in range(len(cases))]
    if len(roots.values):
        batch = {column: values[roots.cases] for column, values in search.others.items()}
        statistics = summarise(batch | {name: roots.values})
        for k, case in enumerate(roots.cases):
            found = {column: values[k] for column, values in statistics.items()}
            rows[case].append({name: roots.values[k], **found, "root": len(rows[case]) + 1})
    for case, found_rows in enumerate(rows):
        for row in found_rows:
            row["roots"] = len(found_rows)
        if not found_rows:
            why = _why_none(search, roots.reach[:, case], roots.jumps[case])
            found_rows.append({name: np.nan, "roots": 0, "@why": why})
    return rows


def _why_none(search: Search, reach: np.ndarray, jump: float) -> str:
    span = f"{search.name} from {search.low:.4g} to {search.high:.4g}"
    if np.isnan(reach[0]):
        return (
            f"for every {span} the catches wipe the stock out by {search.year}. Check their "
            "units, or widen [ranges]."
        )
    if np.isfinite(jump):
        return (
            f"at {search.name} = {jump:.10g} the size in {search.year} jumps past the target; "
            f"surviving runs come no lower than {number(reach[0])}."
        )
    return (
        f"with {span}, surviving runs end between {number(reach[0])} and {number(reach[1])} in "
        f"{search.year}. Change the target, or widen [ranges]."
    )


def solve_cases(
    model: Model, name: str, year: int, cases: pd.DataFrame
) -> list[list[dict[str, Any]]]:
    """For each row of parameters and `@target`, its solutions in rising order."""
    model.need_free([name], "solved for")
    structural = [column for column in cases if column in model.structural]
    groups = cases.groupby(structural, sort=False) if structural else [((), cases)]
    tasks = []
    order = []
    for values, group in groups:
        changed = model.with_parameters(dict(zip(structural, values)))
        changed.need_history()
        for first in range(0, len(group), CASES_PER_TASK):
            part = group.iloc[first : first + CASES_PER_TASK]
            tasks.append((changed, name, year, part.drop(columns=structural)))
            order += part.index.tolist()
    solved = dict(
        zip(
            order, (rows for part in spread(_solve_alike, tasks, "Reconstructing") for rows in part)
        )
    )
    return [solved[index] for index in cases.index]
