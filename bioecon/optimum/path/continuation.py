"""Predicts an optimum from the optima before it in a sweep, as a warm start for Newton's method."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bioecon.model.time import Time
from bioecon.optimum.path.nlp import Solution

WARM_STARTS = 6  # optima kept: the curve through them is usually one cheap step from the next
LARGEST_WEIGHT = 2**WARM_STARTS  # of an optimum in a prediction; beyond it, the new rate is too far


def predictions(optima: Sequence[Solution], time: Time) -> Iterator[Solution]:
    """Yield guesses at the optimum for the discount rate of `time`, the more promising first.

    The first extrapolates Lagrange's polynomial in the rate, through those of the `optima` that
    share the last one's units. It needs several, at distinct rates. The other is the last optimum.
    """
    if not optima:
        return
    last = optima[-1]
    scaling = replace(last.scaling, time=time)
    comparable = [optimum for optimum in optima if optimum.scaling.units is scaling.units]
    rates = [optimum.scaling.time.rate for optimum in comparable]
    if len(rates) > 1 and len(set(rates)) == len(rates):
        weights = [_lagrange_weight(rate, rates, time.rate) for rate in rates]
        if max(map(abs, weights)) < LARGEST_WEIGHT:
            x = np.dot(weights, [optimum.x for optimum in comparable])
            y = np.dot(weights, [optimum.y for optimum in comparable])
            keeps_sign = x * last.x > 0
            yield Solution(np.where(keeps_sign, x, last.x), y, scaling)
    yield Solution(last.x, last.y, scaling)


def _lagrange_weight(node: float, nodes: Sequence[float], at: float) -> float:
    """Evaluate the polynomial that is 1 at `node` and 0 at the other `nodes`."""
    return math.prod((at - other) / (node - other) for other in nodes if other != node)
