"""Guesses at an optimum from the optima of the problems before it in a sweep."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bioecon.optimum.path.nlp import Scaling, Solution

TRAIL = 6  # optima that are kept: the curve through them is usually one cheap step from the next


def continued(trail: Sequence[Solution], scaling: Scaling) -> Iterator[Solution]:
    """The most promising first."""
    if not trail:
        return
    last, rate = trail[-1], scaling.time.rate
    if last.scaling.usual is scaling.usual:  # only the rate changed: a stock fades as it did
        scaling = replace(last.scaling, time=scaling.time)
    alike = [one for one in trail if one.scaling.units is scaling.units]
    rates = [one.scaling.time.rate for one in alike]
    if len({*rates}) == len(rates) > 1:
        weights = [math.prod((rate - b) / (a - b) for b in rates if b != a) for a in rates]
        if max(map(abs, weights)) < 2**TRAIL:  # or else the new rate is far from these
            x, y = (np.dot(weights, [getattr(one, part) for one in alike]) for part in "xy")
            yield Solution(np.where(x * last.x > 0, x, last.x), y, scaling)
    yield Solution(last.x / last.scaling.units * scaling.units, last.y, scaling)
