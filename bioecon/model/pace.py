"""This module measures how fast a continuous model moves, which sets the steps that solve it.

The speed is the largest modulus among the eigenvalues of the motion's Jacobian. It is taken with
the controls at zero, at the initial state and at fractions of it.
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

_STATE_FRACTIONS = np.array([1, 0.5, 0.05])  # of the initial state, at which the speed is taken
_MOST_SPEED_TIMES_STEP = 1 / 8
_LEAST_SEASONAL_SPEED = 1.0  # a year: the steps must follow the seasons, however slow the stock


def with_pace(equations: Equations, values: Values, inputs: Mapping[str, float]) -> Equations:
    """Return the equations with a pace that suits their speed, at these parameters and inputs.

    The pace is the least power of 2 at which speed / pace <= 1/8. A state that starts at 0 is
    taken at 1 instead.
    """
    states = {
        state.name: (evaluate(state.initial, values) or 1.0) * _STATE_FRACTIONS
        for state in equations.states
    }
    points = values.plus({**inputs, **states, **dict.fromkeys(equations.control_names, 0.0)})
    motions = [state.motion for state in equations.states]
    jacobians = jacobian_of(motions, points, dict.fromkeys(states, 1.0), len(_STATE_FRACTIONS))
    speed = np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max()
    if speed > limits.FASTEST_RATE:
        raise InputError(
            f"the states change at a rate of {speed:.3g} a year, and at most {limits.FASTEST_RATE} "
            "can be followed. Count time in shorter units, or put a fast state at its equilibrium."
        )
    if equations.has_seasons:
        speed = max(speed, _LEAST_SEASONAL_SPEED)
    steps_needed = max(speed / _MOST_SPEED_TIMES_STEP, 1)
    pace = 2 ** math.ceil(math.log2(steps_needed) - tolerances.ZERO)
    return _at_pace(equations, pace)


@lru_cache(maxsize=64)
def _at_pace(equations: Equations, pace: int) -> Equations:
    """Return the equations at this pace, as one shared object, since caches go by identity."""
    return replace(equations, time=Continuous(pace=pace))
