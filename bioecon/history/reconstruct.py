"""The work behind the `reconstruct` command: solving for the stock that the catches imply.

It finds each value of one parameter, usually K, at which the recorded catches take the stock
through a known size in a known year. `search` has the method.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bioecon.dynamics.simulate import yearly_table
from bioecon.errors import InputError, SolveError
from bioecon.history.sensitivity import SensitivityTable, one_at_a_time
from bioecon.history.solutions import Target, read_target, solve_cases, target_size
from bioecon.model.lists import Numbers, grid
from bioecon.model.model import Model

TRAJECTORIES_KEPT = 200  # solutions whose years are tabulated


@dataclass(frozen=True)
class Reconstructed:
    """Every value of the parameter `name` that gives the stock a known `size` in a `year`."""

    model: Model
    name: str
    year: int
    size: float
    cases: Sequence[dict[str, float]]  # the values that are varied, in each case of the grid
    table: pd.DataFrame  # a row for each solution of each case
    trajectories: pd.DataFrame  # a row for each year of each solution that is kept
    changes: SensitivityTable | None  # the problem's own sensitivity table, if it has one


def reconstruct(
    model: Model,
    target: Target | None = None,
    solve: str | None = None,
    vary: Mapping[str, Numbers] | None = None,
) -> Reconstructed:
    """Check the arguments of `Problem.reconstruct`, and solve each case that they ask for."""
    model.need_history()
    name = solve or model.spec.reconstruct.solve
    year, text = read_target(model, target)
    model = model.with_history_until(year)
    size = target_size(text)
    cases = grid(vary)
    table, trajectories = _solve_grid(model, name, year, size, cases)
    changes = None
    if model.spec.reconstruct.sensitivity and not vary:
        changes = one_at_a_time(model, (year, size), name)
    return Reconstructed(model, name, year, size, cases, table, trajectories, changes)


def _solve_grid(
    model: Model, name: str, year: int, size: float, cases: Sequence[dict[str, float]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each solution of each case, and the solutions' trajectories.

    A case may give its own `target` in place of `size`, unless a parameter has that name.
    """
    varied = list(cases[0])
    if name in varied:
        raise InputError(
            f"{name} is solved for, so it cannot also be varied. Use `solve` for another."
        )
    is_target_varied = "target" in varied and "target" not in model.parameters
    changes = [dict(case) for case in cases]
    if is_target_varied:
        for change in changes:
            del change["target"]
    model.with_parameters(changes[0])  # refuses a name that is no parameter
    frame = pd.DataFrame(changes, index=range(len(cases)))
    frame["@target"] = [target_size(case["target"]) if is_target_varied else size for case in cases]
    solutions = solve_cases(model, name, year, frame)
    table = pd.DataFrame([case | row for case, rows in zip(cases, solutions) for row in rows])
    if not table["roots"].any():
        raise SolveError(f"{model.name}: no solution: {table['@why'].iloc[0]}")
    return table, _trajectories(model, table.dropna(subset=name), [*varied, name])


def _trajectories(model: Model, solutions: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Return a row for each year of the first `solutions`, labelled by their columns `keys`."""
    tables = []
    for labels in solutions[list(keys)].head(TRAJECTORIES_KEPT).to_dict("records"):
        parameters = {name: value for name, value in labels.items() if name in model.parameters}
        years, _ = yearly_table(model.with_parameters(parameters))
        tables.append(pd.concat([pd.DataFrame(labels, index=years.index), years], axis=1))
    return pd.concat(tables, ignore_index=True)
