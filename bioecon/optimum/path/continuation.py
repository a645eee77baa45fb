"""Guesses at an optimum from the optima of the problems before it in a sweep."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bioecon.model.time import Time
from bioecon.optimum.path.nlp import Solution

WARM_STARTS = 6  # optima kept: the curve through them is usually one cheap step from the next


def continued(optima: Sequence[Solution], time: Time) -> Iterator[Solution]:
    """At a new discount rate: the polynomial through the last `optima`, and then the last."""
    if not optima:
        return
    last = optima[-1]
    scaling = replace(last.scaling, time=time)
    alike = [one for one in optima if one.scaling.units is scaling.units]
    rates = [one.scaling.time.rate for one in alike]
    if len({*rates}) == len(rates) > 1:
        weights = [math.prod((time.rate - b) / (a - b) for b in rates if b != a) for a in rates]
        if max(map(abs, weights)) < 2**WARM_STARTS:  # or else the new rate is far from these
            x = np.dot(weights, [one.x for one in alike])
            y = np.dot(weights, [one.y for one in alike])
            yield Solution(np.where(x * last.x > 0, x, last.x), y, scaling)
    yield Solution(last.x, last.y, scaling)
