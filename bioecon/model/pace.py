"""How fast a continuous model moves, which sets the steps that solve it.

The speed is the largest eigenvalue of the motion, at the initial state and at fractions of it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bioecon import limits
from bioecon.compile.derivatives import jacobian_of
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError
from bioecon.model.equations import Equations
from bioecon.model.time import Continuous
from bioecon.model.values import Values
from bioecon.numerics import tolerances

SHARES = np.array([1, 0.5, 0.05])
STRIDE = 1 / 8  # the most that speed times step may be


def paced(equations: Equations, values: Values, present: Mapping[str, float]) -> Equations:
    start = {s.name: (evaluate(s.initial, values) or 1.0) * SHARES for s in equations.states}
    point = values.plus({**present, **start, **dict.fromkeys(equations.control_names, 0.0)})
    motion = [state.motion for state in equations.states]
    slopes = jacobian_of(motion, point, dict.fromkeys(start, 1.0), len(SHARES))
    speed = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max()
    if speed > limits.FASTEST_RATE:
        raise InputError(
            f"the states change at a rate of {speed:.3g} a year, and at most {limits.FASTEST_RATE} "
            "can be followed. Count time in shorter units, or put a fast state at its equilibrium."
        )
    speed = max(speed, 1.0 * equations.has_seasons)
    return _at(equations, 2 ** math.ceil(math.log2(max(speed / STRIDE, 1)) - tolerances.ZERO))


@lru_cache(maxsize=64)
def _at(equations: Equations, pace: int) -> Equations:
    return replace(equations, time=Continuous(pace=pace))
