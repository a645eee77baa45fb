"""Following a stock that dwindles towards zero without ever reaching it.

Ipopt's tolerances are absolute, so it loses sight of such a stock, as it does of a year with
little weight. The kept part of a window ends where a stock has faded, and the years after that
get smaller units.
"""

import numpy as np

from bioecon.optimum.path.nlp import Staged

FADED = 1e-3  # of its unit
STEEPEST = 0.02  # a fall to less than this share in one year is extinction, not fading
SMALLEST = 1e-120  # of the usual unit; the square of this must not underflow


def _around(
    staged: Staged, where: np.ndarray, x: np.ndarray, stage: int
) -> tuple[float, float, int]:
    """A quantity's values in the two stages before `stage`, and the position of the later."""
    at = max(int(np.searchsorted(staged.stages[where], stage)) - 1, 0)
    return x[where[max(at - 1, 0)]], x[where[at]], where[at]


def faded_by(staged: Staged, x: np.ndarray, first: int, end: int) -> int:
    """The stage after the one in which a stock first fades, or else `end`."""
    for where in staged.series[: staged.states]:
        now, before, stages = x[where[1:]], x[where[:-1]], staged.stages[where[1:]]
        units = staged.units[where[1:]]
        gradual = (now < before) & (now > STEEPEST * before) & (before > 1e-3 * FADED * units)
        fading = gradual & (now < FADED * units) & (now > SMALLEST * staged.usual_units[where[1:]])
        end = min([end, *(stages[fading & (stages >= first)][:1] + 1)])
    return int(end)


def refit_units(staged: Staged, x: np.ndarray, stage: int) -> None:
    """From `stage` on, measure each fading quantity by its last value."""
    shares = []
    for where in staged.series:
        before, now, position = _around(staged, where, x, stage) if len(where) else (0.0, 0.0, 0)
        unit, usual = staged.units[position], staged.usual_units[position]
        fades = max(STEEPEST * before, 1e-7 * unit) < now < min(before, 0.1 * usual)
        shares.append(min(1.0, now / usual) if fades or now > unit else unit / usual)
    # If every stock is fading, so is a harvest that happens to be zero.
    ceiling = max(shares[: staged.states])
    units = staged.units.copy()
    for where, share in zip(staged.series, shares):
        later = where[staged.stages[where] >= stage]
        idle = len(where) and _around(staged, where, x, stage)[1] < 1e-7 * units[where[0]] * share
        units[later] = staged.usual_units[later] * (min(share, ceiling) if idle else share)
    staged.shrink(units)
