"""Solving batches of cases for the parameter that meets a target, and saying why none does.

A target is a known size of the stock in a known year.
"""

from itertools import chain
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

Target = str | tuple[int, float]  # "YEAR=SIZE", or the year and the size
CASES_PER_TASK = 128


def read_target(model: Model, target: Target | None) -> tuple[int, str]:
    """Return the year and the size of the `target`, or else of the problem's own.

    The size is left as text, since it may be a distribution.
    """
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
    """Return a target's size as a number, or raise InputError if it is not above 0."""
    with located("`target`"):
        value = to_float(size)
        if value <= 0:
            raise InputError(f"the size is {size}. It must be above 0.")
    return value


def _solve_batch(
    model: Model, name: str, year: int, cases: pd.DataFrame
) -> list[list[dict[str, Any]]]:
    """Return what `solve_cases` does, for `cases` that share their lags and ages."""
    replay = Replay(model)
    summarise = Statistics(replay)
    others = {column: cases[column].to_numpy() for column in cases if column != "@target"}
    search = Search(replay, name, others, year, cases["@target"].to_numpy())
    roots = search.all_roots()
    by_case: list[list[dict[str, Any]]] = [[] for _ in range(len(cases))]
    if len(roots.values):
        batch = {column: values[roots.cases] for column, values in search.others.items()}
        statistics = summarise(batch | {name: roots.values})
        for k, case in enumerate(roots.cases):
            at_root = {column: values[k] for column, values in statistics.items()}
            by_case[case].append({name: roots.values[k], **at_root, "root": len(by_case[case]) + 1})
    for case, rows in enumerate(by_case):
        for row in rows:
            row["roots"] = len(rows)
        if not rows:
            why = _why_no_root(search, roots.size_range[:, case], roots.jumps[case])
            rows.append({name: np.nan, "roots": 0, "@why": why})
    return by_case


def _why_no_root(search: Search, size_range: np.ndarray, jump: float) -> str:
    """Return the reason that a case has no root, from its entries in `Roots`."""
    lowest, highest = size_range
    span = f"{search.name} from {search.low:.4g} to {search.high:.4g}"
    if np.isnan(lowest):
        return (
            f"for every {span} the catches wipe the stock out by {search.year}. Check their "
            "units, or widen [ranges]."
        )
    if np.isfinite(jump):
        return (
            f"at {search.name} = {jump:.10g} the size in {search.year} jumps past the target; "
            f"surviving runs come no lower than {number(lowest)}."
        )
    return (
        f"with {span}, surviving runs end between {number(lowest)} and {number(highest)} in "
        f"{search.year}. Change the target, or widen [ranges]."
    )


def solve_cases(
    model: Model, name: str, year: int, cases: pd.DataFrame
) -> list[list[dict[str, Any]]]:
    """Return each case's solutions for the parameter `name`, in rising order.

    `cases` has a column for each changed parameter, and `@target` for the size in `year`. A
    solution is a row with the parameter, the history's statistics, its own number as `root` and the
    count of `roots`. A case with no solution has one row, with no `roots` and the reason as `@why`.
    """
    model.need_free([name], "solved for")
    # A parameter that sets a lag or an age changes the equations, so cannot vary within a batch.
    structural = [column for column in cases if column in model.structural]
    groups = cases.groupby(structural, sort=False) if structural else [((), cases)]
    tasks = []
    labels = []
    for values, group in groups:
        changed = model.with_parameters(dict(zip(structural, values)))
        changed.need_history()
        for first in range(0, len(group), CASES_PER_TASK):
            batch = group.iloc[first : first + CASES_PER_TASK]
            tasks.append((changed, name, year, batch.drop(columns=structural)))
            labels += batch.index.tolist()
    batches = spread(_solve_batch, tasks, "Reconstructing")
    by_label = dict(zip(labels, chain.from_iterable(batches)))
    return [by_label[label] for label in cases.index]
