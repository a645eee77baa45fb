"""The spread of a steady state over the saved draws of its parameters.

It is followed to each draw by Newton's method. Where it ceases to exist, a few draws are solved in
full, and each of the others counts with the nearest of those.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bioecon.model.model import Model
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System

DRAWS_SOLVED = 8  # the most that are solved in full, to stand for the rest
CONTINUATION_STEPS = 6  # from a steady state's own parameters to those of a draw
Optima = Callable[[Model, float], list[Point]]  # a model's optimal steady states at a rate


class Spread(NamedTuple):
    """The intervals of a steady state's states, controls and payoff over the draws."""

    rows: list[dict[str, Any]]  # each quantity's estimate and 95% interval
    lost: int  # draws that are not in the intervals
    extinct: int  # draws that are in them, with an optimum of extinction


def spread_of(system: System, point: Point, draws: pd.DataFrame, optima: Optima | None) -> Spread:
    """Return the 95% intervals of the steady state `point` over the `draws`.

    A draw at which it does not exist is lost, unless `optima` is given. That draw then counts with
    the optimal steady state that it has, which may be extinction.
    """
    model = system.model
    draws = draws[[name for name in draws if name in model.parameters]]
    estimates = {**point.values, "payoff": point.payoff}
    by_draw = pd.DataFrame(np.nan, draws.index, list(estimates))
    if point.is_alive:
        by_draw = _follow_to_draws(system, point, draws)
    elif optima:  # follow a living optimum from a draw that has one
        for drawn_model, optimum, _ in _solve_representatives(model, point, draws, optima):
            if optimum.is_alive:
                by_draw = _follow_to_draws(System(drawn_model), optimum, draws)
                break

    is_lost = by_draw["payoff"].isna()
    extinct = 0
    if optima and is_lost.any():
        for _, optimum, cluster in _solve_representatives(model, point, draws[is_lost], optima):
            by_draw.loc[cluster] = [*optimum.values.values(), optimum.payoff]
            if not optimum.is_alive:
                extinct += len(cluster)

    kept = by_draw.dropna(subset="payoff")
    # A value between extinction and a living steady state would belong to no draw.
    interpolation = "nearest" if extinct else "linear"
    lowers, uppers = kept.quantile([0.025, 0.975], interpolation=interpolation).to_numpy()
    rows = [
        {"name": name, "estimate": estimate, "lower": lower, "upper": upper}
        for (name, estimate), lower, upper in zip(estimates.items(), lowers, uppers)
    ]
    return Spread(rows, len(by_draw) - len(kept), extinct)


def _follow_to_draws(system: System, point: Point, draws: pd.DataFrame) -> pd.DataFrame:
    """Return the point's variables and payoff at each draw; NaN where it ceases to exist."""
    changes = {name: column.to_numpy() for name, column in draws.items()}
    moved = pd.DataFrame(system.moved(point, changes, steps=CONTINUATION_STEPS), draws.index)
    return moved[[*point.values, "payoff"]]


def _solve_representatives(
    model: Model, point: Point, draws: pd.DataFrame, optima: Optima
) -> Iterator[tuple[Model, Point, pd.Index]]:
    """Yield, for a few of the draws: its model, its optimum, and the labels of the draws like it.

    Of several optima, the one nearest to `point` in abundance is taken. A draw with none is passed
    over.
    """
    abundance = model.abundance_at(point.values)

    def distance(other: Point) -> float:
        return abs(model.abundance_at(other.values) - abundance)

    for representative, cluster in _cluster_draws(draws):
        drawn_model = model.at_draw(representative)
        if candidates := optima(drawn_model, point.discount):
            yield drawn_model, min(candidates, key=distance), cluster


def _cluster_draws(draws: pd.DataFrame) -> list[tuple[dict[str, float], pd.Index]]:
    """Return a few draws that lie far apart, each with the labels of all that are nearest to it.

    The method is farthest-first traversal. Distances are in ranks, so units do not matter.
    """
    ranks = draws.rank().to_numpy()
    centres = [0]
    distances = [np.linalg.norm(ranks - ranks[0], axis=1)]  # [centre, draw]
    while len(centres) < DRAWS_SOLVED:
        to_nearest_centre = np.min(distances, axis=0)
        if not to_nearest_centre.any():
            break
        farthest = int(to_nearest_centre.argmax())
        centres.append(farthest)
        distances.append(np.linalg.norm(ranks - ranks[farthest], axis=1))
    nearest = np.argmin(distances, axis=0)
    return [
        (draws.iloc[centre].to_dict(), draws.index[nearest == k])
        for k, centre in enumerate(centres)
    ]
