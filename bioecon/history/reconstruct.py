"""The values of a parameter that take a stock through a known size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bioecon.dynamics.simulate import yearly_table
from bioecon.errors import InputError, SolveError
from bioecon.history.sensitivity import Changes, one_at_a_time
from bioecon.history.solutions import Target, read_target, solve_cases, target_size
from bioecon.model.lists import Numbers, grid
from bioecon.model.model import Model

TRAJECTORIES_KEPT = 200


@dataclass(frozen=True)
class Reconstructed:
    """Every value of the parameter `name` that gives the stock a known `size` in a `year`."""

    model: Model
    name: str
    year: int
    size: float
    cases: Sequence[dict[str, float]]  # of the grid
    table: pd.DataFrame  # a row for each solution of each case
    trajectories: pd.DataFrame
    changes: Changes | None  # the problem's own sensitivity table, if it has one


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
    model = model.reaching(year)
    size = target_size(text)
    cases = grid(vary)
    table, trajectories = _solutions(model, name, year, size, cases)
    changes = None
    if model.spec.reconstruct.sensitivity and not vary:
        changes = one_at_a_time(model, (year, size), name)
    return Reconstructed(model, name, year, size, cases, table, trajectories, changes)


def _solutions(
    model: Model, name: str, year: int, size: float, cases: Sequence[dict[str, float]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each solution of each case, and the years of each solution."""
    varied = list(cases[0])
    if name in varied:
        raise InputError(
            f"{name} is solved for, so it cannot also be varied. Use `solve` for another."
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
    return table, _trajectories(model, table.dropna(subset=name), [*varied, name])


def _trajectories(model: Model, solutions: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    parts = []
    for values in solutions[list(keys)].head(TRAJECTORIES_KEPT).to_dict("records"):
        table, _ = yearly_table(
            model.with_parameters({n: v for n, v in values.items() if n in model.parameters})
        )
        parts.append(pd.concat([pd.DataFrame(values, index=table.index), table], axis=1))
    return pd.concat(parts, ignore_index=True)
