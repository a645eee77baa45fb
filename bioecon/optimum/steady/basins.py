"""Where the basins of two optimal steady states meet, from Bellman's policy for one state."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bioecon.model.model import Model
from bioecon.model.shocks import certain
from bioecon.numerics import tolerances
from bioecon.optimum.bellman.feedback import Feedback, Paths
from bioecon.optimum.bellman.solver import solve
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.steady.search import Point

LONGEST, SCANNED = 500, 41  # years that are simulated, and stocks in each scan for a threshold


@dataclass(frozen=True)
class Threshold:
    """A Skiba point: from either side of it the optimum goes to another steady state."""

    stock: float
    below: float
    above: float


def _followed(feedback: Feedback, starts: np.ndarray, most: int = LONGEST) -> Paths:
    return feedback.paths(
        starts, feedback.stage.time.span(tolerances.RESIDUAL, min(100, most), most)
    )


def thresholds(model: Model, optimal: Sequence[Point]) -> list[Threshold]:
    """Between the `optimal` steady states of a model with one state."""
    stage = Stage(certain(model), optimal[0].discount, None)
    rests = np.sort([point.values[stage.names[0]] for point in optimal])
    stage.start = rests[-1:]
    inside = np.concatenate([np.linspace(*pair, 9)[1:-1] for pair in pairwise(rests)])
    feedback = solve(stage, inside[None]).feedback
    found = []
    years = 10 if stage.time.is_continuous else LONGEST  # such a path never turns back
    for below, above in pairwise(rests):
        low = below
        high = above
        for _ in range(3):
            stocks = np.linspace(low, high, SCANNED)
            ends = _followed(feedback, stocks[None, 1:-1], years).states[0, -1]
            # A slow path is judged by the way that it moves.
            rises = np.append(ends > stocks[1:-1], True)
            low, high = stocks[rises.argmax() : rises.argmax() + 2]
        # Otherwise one of the two attracts nothing, and is itself the divide.
        if below < low and high < above:
            found.append(Threshold(float(low + high) / 2, below, above))
    return found
