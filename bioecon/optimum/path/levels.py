"""The long-run level of each state and control on an optimal path.

A path over a finite horizon is read in its middle years, when the initial stock has been forgotten
and the end is not yet felt. A small drift there is not enough, since a stock may be on its slow way
to extinction. Each variable must stand still, or be converging: it must drift much less in the
second half of those years than in the first. Its limit is then found by Aitken's extrapolation,
and is rounded to the digits that are known. For a cycle, the level is the mean over one period.
"""

import math
from typing import NamedTuple

import numpy as np

from bioecon.numerics import tolerances
from bioecon.optimum.path.cycles import LONGEST_CYCLE
from bioecon.optimum.path.endless import Ending
from bioecon.optimum.path.goal import Path

MIDDLE = (0.3, 0.6)  # of the horizon; the end is felt for a shorter time than the start
FEWEST_STEPS = 5  # in that middle
SETTLED = 0.01  # of its size: the most that a variable may drift in the second half of the middle
SLOWING = 1 / 3  # that drift may be at most this share of the drift in the first half
NEGLIGIBLE = 1e-3  # of its largest value: the least that a variable's size is taken to be
SWING = 10  # times its drift: how far a variable must move within a period, for that to be a cycle


class LongRun(NamedTuple):
    """Where a path settles."""

    levels: dict[str, float]  # of the states and controls; all NaN if it is not seen to settle
    period: int  # in steps: 1 at a steady state, and 0 if it is not seen to settle


def long_run_of(path: Path, ending: Ending | None) -> LongRun:
    """Return where the path settles. A path for ever has an `ending`, which gives its period."""
    series = np.array(list(path.decided.values()))
    if ending is None:
        periods = _middle_periods(series)
    elif ending.period:
        periods = _as_periods(series[:, -3 * ending.period :], ending.period)
    else:
        periods = None
    if periods is None:
        return LongRun(dict.fromkeys(path.decided, math.nan), 0)
    levels = list(map(_limit, periods.mean(axis=2), np.abs(series).max(axis=1)))
    return LongRun(dict(zip(path.decided, levels)), periods.shape[2])


def _as_periods(series: np.ndarray, length: int) -> np.ndarray:
    """Cut the end of `series` into an odd number of periods, as [variable, period, step]."""
    count = series.shape[1] // length
    if count % 2 == 0:
        count -= 1
    return series[:, -count * length :].reshape(len(series), count, length)


def _middle_periods(series: np.ndarray) -> np.ndarray | None:
    """Return the middle years, cut into the shortest periods that settle, or None if none do."""
    first, last = (int(share * series.shape[1]) for share in MIDDLE)
    middle = series[:, first:last]
    if last - first < FEWEST_STEPS:
        return None
    sizes = np.maximum(np.abs(middle).max(axis=1), NEGLIGIBLE * np.abs(series).max(axis=1))
    for length in range(1, min(LONGEST_CYCLE, middle.shape[1] // 3) + 1):
        periods = _as_periods(middle, length)
        half = periods.shape[1] // 2
        early_drift = np.ptp(periods[:, : half + 1], axis=1).max(axis=1)
        late_drift = np.ptp(periods[:, half:], axis=1).max(axis=1)
        is_still = early_drift <= tolerances.RESIDUAL * sizes
        is_slowing = late_drift <= SLOWING * early_drift
        has_settled = (is_still | is_slowing) & (late_drift <= SETTLED * sizes)
        swings = np.ptp(periods[:, -1], axis=1) > SWING * (late_drift + tolerances.RESIDUAL * sizes)
        if has_settled.all() and (length == 1 or swings.any()):
            return periods
    return None


def _limit(means: np.ndarray, largest: float) -> float:
    """Return the limit of a variable's means over successive periods, to the digits that are known.

    If its two last changes d1 and d2 shrink by the ratio q = d2/d1, then d2 q/(1 - q) is to come.
    A limit that is lost in rounding, beside the variable's `largest` value, is 0.
    """
    first = means[0]
    middle = means[len(means) // 2]
    last = means[-1]
    ratio = (last - middle) / (middle - first) if middle != first else 0.0
    to_come = (last - middle) * ratio / (1 - ratio) if 0 < ratio < 1 else 0.0
    limit = float(last + to_come)
    error = max(abs(last - middle), abs(to_come), tolerances.RESIDUAL * abs(last))
    if abs(limit) <= max(error, tolerances.ZERO * largest):
        return 0.0
    return round(limit, -math.floor(math.log10(error)))
