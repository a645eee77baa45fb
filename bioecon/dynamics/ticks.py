"""The ticks into which a span of time is cut when it is compiled.

A tick is one pass through the compiled equations. In discrete time it is a period, such as a
season. In continuous time it is one of the four stages of a classical Runge-Kutta step of length h:

    stage                              1      2      3      4
    time from the step's start         0     h/2    h/2     h
    weight of its rate in the step    h/6    h/3    h/3    h/6

The symbols below have a value in each tick, and tell the equations where in the span they are.
"""

import math

import numpy as np
import sympy as sp

from bioecon.model.time import Continuous, Time
from bioecon.model.variables import internal
from bioecon.numerics import tolerances

OFFSET = internal("offset")  # the time since the span's start, in years
TICK_WEIGHT = internal("tick weight")  # the tick's weight in a total over the span
OPENS = internal("opens")  # 1 in the span's first tick
CLOSES = internal("closes")  # 1 in the span's last tick
FIRST_STAGE = internal("begins")  # 1 in the first stage of a Runge-Kutta step
LAST_STAGE = internal("ends")  # 1 in its last stage
NEXT_STAGE_TIME = internal("reach")  # the time from the step's start to its next stage

# In years: the first and last stages are dated this far inside their step, so that both see the
# step's own side of any jump in the inputs.
INSIDE = 100 * tolerances.MOMENT


def cycle_of(time: Time, periods: float, substeps: int = 0) -> dict[str, np.ndarray]:
    """Return the value of each tick symbol, by its name, in every tick of so many `periods`.

    `substeps` replaces the model's own number of Runge-Kutta steps in a year. The result is empty
    for a single discrete period, which needs no ticks.
    """
    if isinstance(time, Continuous):
        step_count = math.ceil(periods * (substeps or time.substeps) - tolerances.ZERO)
        h = periods / step_count
        stages: dict[sp.Symbol, list[float]] = {
            TICK_WEIGHT: [h / 6, h / 3, h / 3, h / 6],
            NEXT_STAGE_TIME: [h / 2, h / 2, h, 0],
            FIRST_STAGE: [1, 0, 0, 0],
            LAST_STAGE: [0, 0, 0, 1],
        }
        cycle = {symbol: np.tile(values, step_count) for symbol, values in stages.items()}
        step_starts = h * np.arange(step_count)
        stage_times = [INSIDE, h / 2, h / 2, h - INSIDE]
        cycle[OFFSET] = np.add.outer(step_starts, stage_times).ravel()
    elif periods > 1:
        cycle = {OFFSET: time.years(np.arange(periods)), TICK_WEIGHT: np.ones(int(periods))}
    else:
        return {}
    ticks = np.arange(len(cycle[OFFSET]))
    cycle |= {OPENS: ticks == 0, CLOSES: ticks == ticks[-1]}
    return {symbol.name: values.astype(float) for symbol, values in cycle.items()}
