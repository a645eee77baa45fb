"""The long-run level of each state and control on an optimal path.

A path over a finite horizon is read in its middle years, when the initial stock has been forgotten
and the end is not yet felt. If it repeats there, its level is the mean over one period.
"""

import numpy as np

from bioecon.optimum.path.cycles import LONGEST_CYCLE
from bioecon.optimum.path.endless import Ending
from bioecon.optimum.path.goal import Path

MIDDLE = (0.45, 0.7)  # of the horizon; the end is felt for a shorter time than the start
FEWEST_STEPS = 4  # in that middle, to show that nothing moves
SETTLED = 0.01  # of its size: a series that drifts by less over the middle years has settled
NEGLIGIBLE = 1e-3  # of its largest value: the least that a series' size is taken to be


def long_run_levels(path: Path, ending: Ending | None) -> dict[str, float]:
    """Return each variable's mean over the period with which the path repeats.

    A path for ever has an `ending`, which gives that period. All are NaN if the path is not seen
    to repeat.
    """
    series = np.array([*path.decided.values()])
    if ending is None:
        period = _middle_period(series)
    elif ending.period:
        period = series[:, -ending.period :]
    else:
        period = None
    if period is None:
        return dict.fromkeys(path.decided, np.nan)
    return dict(zip(path.decided, period.mean(axis=1).tolist()))


def _middle_period(series: np.ndarray) -> np.ndarray | None:
    """Return the shortest stretch of `series` [variable, step] that its middle years repeat."""
    first, last = (int(share * series.shape[1]) for share in MIDDLE)
    if last - first < FEWEST_STEPS:
        return None
    middle = series[:, first:last]
    sizes = np.maximum(np.abs(middle).max(axis=1), NEGLIGIBLE * np.abs(series).max(axis=1))
    for length in range(1, min(LONGEST_CYCLE, middle.shape[1] // 2) + 1):
        count = middle.shape[1] // length
        periods = middle[:, : count * length].reshape(len(middle), count, length)
        drift = np.ptp(periods, axis=1).max(axis=1)
        is_cycle = length == 1 or (np.ptp(periods[:, 0], axis=1) > 10 * drift).any()
        if is_cycle and (drift <= SETTLED * sizes).all():
            return periods[:, count // 2]
    return None
