"""The thresholds at which the basins of two optimal steady states meet, in a model with one state.

Bellman's equation gives the optimal policy. The threshold is then bracketed, ever more narrowly,
between a stock from which that policy falls and one from which it rises.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bioecon.model.model import Model
from bioecon.model.shocks import certain
from bioecon.numerics import tolerances
from bioecon.optimum.bellman.feedback import Feedback
from bioecon.optimum.bellman.solver import solve
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.steady.point import Point

ACCURATE_STOCKS = 7  # between two steady states, from which the policy must be accurate
SCANS = 3  # each of the bracket that the last one left
STOCKS_PER_SCAN = 41
# A path is simulated until its discount weight is negligible, but from LEAST_YEARS to MOST_YEARS.
LEAST_YEARS = 100
MOST_YEARS = 500
CONTINUOUS_YEARS = 10  # are enough in continuous time, where a path never turns back


@dataclass(frozen=True)
class Threshold:
    """A Skiba point: from either side of it the optimum goes to another steady state."""

    stock: float
    below: float  # the steady stock that is reached from below it
    above: float  # and from above it


def thresholds(model: Model, optimal: Sequence[Point]) -> list[Threshold]:
    """Return the Skiba points between neighbouring `optimal` steady states, without shocks."""
    stage = Stage(certain(model), optimal[0].discount, None)
    steady_stocks = np.sort([point.values[stage.names[0]] for point in optimal])
    stage.start = steady_stocks[-1:]
    pairs = list(pairwise(steady_stocks))
    between = [np.linspace(below, above, ACCURATE_STOCKS + 2)[1:-1] for below, above in pairs]
    policy = solve(stage, np.concatenate(between)[None]).feedback
    skiba_points = []
    for below, above in pairs:
        low, high = _bracket_threshold(policy, below, above)
        # Otherwise one of the two attracts nothing, and is itself the divide.
        if below < low and high < above:
            skiba_points.append(Threshold(float(low + high) / 2, below, above))
    return skiba_points


def _bracket_threshold(policy: Feedback, low: float, high: float) -> tuple[float, float]:
    """Narrow the range from `low` to `high` around the least stock from which the policy rises."""
    time = policy.stage.time
    if time.is_continuous:
        periods = time.span(tolerances.RESIDUAL, CONTINUOUS_YEARS, CONTINUOUS_YEARS)
    else:
        periods = time.span(tolerances.RESIDUAL, LEAST_YEARS, MOST_YEARS)
    for _ in range(SCANS):
        stocks = np.linspace(low, high, STOCKS_PER_SCAN)
        starts = stocks[1:-1]
        ends = policy.paths(starts[None], periods).states[0, -1]
        # A slow path is judged by the way that it moves. The top of the range is taken to rise.
        rises = np.append(ends > starts, True)
        first_rising = 1 + int(rises.argmax())
        low = stocks[first_rising - 1]
        high = stocks[first_rising]
    return low, high
