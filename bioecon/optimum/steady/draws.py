"""A steady state over the saved draws of its parameters.

It is followed to each draw by Newton's method. Where it ceases to exist, a few draws are solved in
full, and each of the others counts with the nearest of those.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bioecon.model.model import Model
from bioecon.optimum.steady.search import Point, System

DRAWS_SOLVED = 8
Optima = Callable[[Model, float], list[Point]]  # a model's optimal steady states at a rate


class Spread(NamedTuple):
    rows: list[dict[str, Any]]  # each quantity's estimate and 95% interval
    lost: int  # draws that are not in the intervals
    extinct: int  # draws that are in them, with an optimum of extinction


def spread_of(system: System, point: Point, draws: pd.DataFrame, optima: Optima | None) -> Spread:
    """Given `optima`, a draw with no such steady state counts with the optimum that it has."""
    model = system.model
    draws = draws[[name for name in draws if name in model.parameters]]
    estimates = {**point.values, "payoff": point.payoff}
    moved = pd.DataFrame(np.nan, draws.index, [*estimates])
    if point.is_alive:
        moved = _followed(system, point, draws)
    elif optima:  # follow a living optimum from a draw that has one
        for drawn, other, _ in _solved(model, point, draws, optima):
            if other.is_alive:
                moved = _followed(System(drawn), other, draws)
                break
    is_lost = moved["payoff"].isna()
    extinct = 0
    if optima and is_lost.any():
        for _, other, alike in _solved(model, point, draws[is_lost], optima):
            moved.loc[alike] = [*other.values.values(), other.payoff]
            extinct += 0 if other.is_alive else len(alike)
    kept = moved.dropna(subset="payoff")
    ends = kept.quantile([0.025, 0.975], interpolation="nearest" if extinct else "linear")
    rows = [
        {"name": name, "estimate": estimate, "lower": lower, "upper": upper}
        for (name, estimate), lower, upper in zip(estimates.items(), *ends.to_numpy())
    ]
    return Spread(rows, len(moved) - len(kept), extinct)


def _followed(system: System, point: Point, draws: pd.DataFrame) -> pd.DataFrame:
    changes = {name: column.to_numpy() for name, column in draws.items()}
    moved = pd.DataFrame(system.moved(point, changes, steps=6), draws.index)
    return moved[[*point.values, "payoff"]]


def _solved(
    model: Model, point: Point, draws: pd.DataFrame, optima: Optima
) -> Iterator[tuple[Model, Point, pd.Index]]:
    """A few draws' models, each with its optimum nearest to `point`, and the draws like it."""
    size = model.abundance_at(point.values)
    for row, alike in _groups_of(draws):
        drawn = model.at_draw(row)
        if found := optima(drawn, point.discount):
            yield (
                drawn,
                min(found, key=lambda one: abs(model.abundance_at(one.values) - size)),
                alike,
            )


def _groups_of(draws: pd.DataFrame) -> list[tuple[dict[str, float], pd.Index]]:
    """A few draws that lie far apart, each with the labels of all that are nearest to it."""
    ranks = draws.rank().to_numpy()
    chosen = [0]
    distances = [np.linalg.norm(ranks - ranks[0], axis=1)]
    while len(chosen) < DRAWS_SOLVED and np.min(distances, axis=0).any():
        chosen.append(int(np.min(distances, axis=0).argmax()))
        distances.append(np.linalg.norm(ranks - ranks[chosen[-1]], axis=1))
    nearest = np.argmin(distances, axis=0)
    return [(draws.iloc[at].to_dict(), draws.index[nearest == k]) for k, at in enumerate(chosen)]
