"""The ticks into which a compiled period is cut: seasons, or the stages of Runge-Kutta steps."""

import math

import numpy as np

from bioecon.model.time import Continuous, Time
from bioecon.model.variables import internal
from bioecon.numerics import tolerances

OFFSET = internal("offset")  # in years, from the period's start
WEIGHT = internal("tick weight")  # in a total over the period
REACH = internal("reach")  # from a step's start to its next stage
OPENS, CLOSES = internal("opens"), internal("closes")  # 1 in the period's first or last tick
BEGINS, ENDS = internal("begins"), internal("ends")  # the same for a Runge-Kutta step
INSIDE = 100 * tolerances.MOMENT  # a stage at the end of a step keeps to this side of any jump


def cycle_of(time: Time, periods: float, substeps: int = 0) -> dict[str, np.ndarray]:
    """The value of each of those in each tick. It is empty for a single discrete period."""
    if isinstance(time, Continuous):
        count = math.ceil(periods * (substeps or time.substeps) - tolerances.ZERO)
        h = periods / count
        stages = {WEIGHT: [h / 6, h / 3, h / 3, h / 6], REACH: [h / 2, h / 2, h, 0]}
        stages |= {BEGINS: [1, 0, 0, 0], ENDS: [0, 0, 0, 1]}
        cycle = {symbol: np.tile(values, count) for symbol, values in stages.items()}
        cycle[OFFSET] = np.add.outer(
            h * np.arange(count), [INSIDE, h / 2, h / 2, h - INSIDE]
        ).ravel()
    elif periods > 1:
        cycle = {OFFSET: time.years(np.arange(periods)), WEIGHT: np.ones(int(periods))}
    else:
        return {}
    ticks = np.arange(len(cycle[OFFSET]))
    cycle |= {OPENS: ticks == 0, CLOSES: ticks == ticks[-1]}
    return {symbol.name: values.astype(float) for symbol, values in cycle.items()}
