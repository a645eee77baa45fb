"""The `reconstruct` result: the parameter that takes a stock through a known size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bioecon.dynamics.replay import NEVER, Replay
from bioecon.dynamics.simulate import yearly_table
from bioecon.dynamics.statistics import Statistics
from bioecon.errors import InputError, SolveError, located
from bioecon.history.search import Search
from bioecon.model.lists import Numbers, grid, pair, to_float
from bioecon.model.model import Model
from bioecon.output.result import Result
from bioecon.output.terminal import View, number
from bioecon.workers import spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Target = str | tuple[int, float]
CASES_PER_TASK = 128
TRAJECTORIES_KEPT = 200


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Reconstruction(Result):
    """A row for each solution. `details["trajectory"]` has their yearly stocks."""

    _model: Model
    _keys: tuple[str, ...]  # the varied parameters, then the solved one
    _target: tuple[int, float]

    def _views(self) -> list[View]:
        table = self._table.drop(
            columns=["roots"] + ["root"] * bool(self._table["roots"].max() <= 1)
        )
        return [View(table.dropna(axis=1, how="all"), keys=len(self._keys))]

    def _draw(self) -> "Figure":
        from bioecon.dynamics import plots

        return plots.trajectories(
            self._model, self._details["trajectory"], self._keys, self._target
        )


def read_target(model: Model, target: Target | None) -> tuple[int, str]:
    """The year, and the size as text."""
    target = target or model.spec.reconstruct.target
    if target is None:
        raise InputError(
            f"{model.name}: there is no target. Give a known size, like --target 1915=1000."
        )
    with located("--target"):
        year, size = pair(target, "YEAR=SIZE") if isinstance(target, str) else target
        if not to_float(year).is_integer():
            raise InputError(f"{year} is not a whole year.")
    return int(to_float(year)), str(size)


def target_size(size: Any) -> float:
    with located("--target"):
        if to_float(size) <= 0:
            raise InputError(f"the size is {size}. It must be above 0.")
    return to_float(size)


def _solve_alike(
    model: Model, name: str, year: int, cases: pd.DataFrame
) -> list[list[dict[str, Any]]]:
    """Rows for each of `cases`, which share their lags and ages. `@target` holds the sizes."""
    replay = Replay(model)
    others = {column: cases[column].to_numpy() for column in cases if column != "@target"}
    search = Search(replay, name, others, year, cases["@target"].to_numpy())
    roots = search.all_roots()
    rows: list[list[dict[str, Any]]] = [[] for _ in range(len(cases))]
    if len(roots.values):
        batch = {column: values[roots.cases] for column, values in search.others.items()}
        statistics = Statistics(replay)(batch | {name: roots.values})
        for k, case in enumerate(roots.cases):
            found = {column: values[k] for column, values in statistics.items()}
            rows[case].append({name: roots.values[k], **found, "root": len(rows[case]) + 1})
    for case, found_rows in enumerate(rows):
        for row in found_rows:
            row["roots"] = len(found_rows)
        if not found_rows:
            found_rows.append(
                {
                    name: np.nan,
                    "roots": 0,
                    "@why": _why_none(search, roots.reach[:, case], roots.jumps[case]),
                }
            )
    return rows


def _why_none(search: Search, reach: np.ndarray, jump: float) -> str:
    span = f"{search.name} from {search.low:.4g} to {search.high:.4g}"
    if np.isnan(reach[0]):
        return f"for every {span} the catches wipe the stock out by {search.year}. Check their units, or widen [ranges]."
    if np.isfinite(jump):
        return f"at {search.name} = {jump:.10g} the size in {search.year} jumps past the target; surviving runs come no lower than {number(reach[0])}."
    return f"with {span}, surviving runs end between {number(reach[0])} and {number(reach[1])} in {search.year}. Change the target, or widen [ranges]."


def solve_cases(
    model: Model, name: str, year: int, cases: pd.DataFrame
) -> list[list[dict[str, Any]]]:
    """For each row of parameters and `@target`, its solutions in rising order."""
    model.need_free([name], "solved for")
    structural = [column for column in cases if column in model.structural]
    groups = cases.groupby(structural, sort=False) if structural else [((), cases)]
    tasks, order = [], []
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


def reconstruct(
    model: Model,
    target: Target | None = None,
    solve: str | None = None,
    vary: Mapping[str, Numbers] | None = None,
) -> Reconstruction:
    model.need_history()
    name, (year, text) = solve or model.spec.reconstruct.solve, read_target(model, target)
    size, cases = target_size(text), grid(vary)
    varied = list(cases[0])
    if name in varied:
        raise InputError(
            f"{name} is solved for, so it cannot also be varied. Use --solve for another."
        )
    changes = [
        {n: v for n, v in case.items() if n != "target" or n in model.parameters} for case in cases
    ]
    model.with_parameters(changes[0])
    frame = pd.DataFrame(changes, index=range(len(cases)))
    frame["@target"] = [
        target_size(case["target"]) if len(case) > len(change) else size
        for case, change in zip(cases, changes)
    ]
    solved = solve_cases(model, name, year, frame)
    table = pd.DataFrame([case | row for case, rows in zip(cases, solved) for row in rows])
    if not table["roots"].any():
        raise SolveError(f"{model.name}: no solution: {table['@why'].iloc[0]}")
    shown = [c for c in table if not c.startswith("@") and c not in ("root", "roots")]
    return Reconstruction(
        title=f"{model.title}: {name} for "
        + (
            f"each target in {year}"
            if "target" in varied
            else f"a stock of {number(size)} in {year}"
        ),
        _table=table[[*shown, "root", "roots"]].astype({"nadir_year": "Int64", "root": "Int64"}),
        notes=tuple(_notes(table, varied, len(cases))),
        _details={"trajectory": _trajectories(model, table.dropna(subset=name), [*varied, name])},
        _model=model,
        _keys=(*varied, name),
        _target=(year, size),
    )


def _trajectories(model: Model, solutions: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    parts = []
    for values in solutions[list(keys)].head(TRAJECTORIES_KEPT).to_dict("records"):
        table, _ = yearly_table(
            model.with_parameters({n: v for n, v in values.items() if n in model.parameters})
        )
        parts.append(pd.concat([pd.DataFrame(values, index=table.index), table], axis=1))
    return pd.concat(parts, ignore_index=True)


def _notes(table: pd.DataFrame, varied: list[str], cases: int) -> list[str]:
    notes = []
    several = table[(table["roots"] > 1) & (table["root"] == 1)]
    if len(several):
        count = (
            f"{len(several)} of the {cases} cases have several solutions"
            if varied
            else f"There are {len(table)} solutions"
        )
        notes.append(f"{count}; the target alone cannot choose among them.")
    unsolved = table[table["roots"] == 0]
    if len(unsolved):
        first = ", ".join(f"{name}={unsolved[name].iloc[0]:g}" for name in varied)
        notes.append(
            f"{len(unsolved)} of the {cases} cases have no solution. At {first}: {unsolved['@why'].iloc[0]}"
        )
    if (later := table["@failed"] < NEVER).any():
        notes.append(
            f"In {later.sum()} of the rows the catches after the target wipe the stock out, so its nadir is 0."
        )
    if table["roots"].astype(bool).sum() > TRAJECTORIES_KEPT:
        notes.append(f"Trajectories are kept for the first {TRAJECTORIES_KEPT} solutions.")
    return notes
