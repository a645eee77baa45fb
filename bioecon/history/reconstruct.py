"""The values of a parameter that take a stock through a known size."""

from collections.abc import Sequence

import pandas as pd

from bioecon.dynamics.simulate import yearly_table
from bioecon.errors import InputError, SolveError
from bioecon.history.solutions import solve_cases, target_size
from bioecon.model.model import Model

TRAJECTORIES_KEPT = 200


def solutions(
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
