"""A stock that the optimum takes to the last animal.

Ipopt stays inside its bounds, so it leaves a trace of the stock, and over many years a trace grows
back. Where every stock is gone the rest of the path is set to zero. Where only some are, their
traces are cut back between windows, and a path on which one has still returned is refused.
"""

import numpy as np

from bioecon.optimum.path.nlp import Staged, Window

GONE, TRACE = 1e-7, 1e-11  # of its unit: what Ipopt may leave of a stock, and what is kept of that
NOTHING = 1e-30  # stands for zero under a fractional power


def _gone(staged: Staged, x: np.ndarray, where: np.ndarray) -> np.ndarray:
    largest = np.minimum(staged.units[where], np.maximum.accumulate(x[where]))
    return (x[where] < GONE * largest) & (staged.bridge.lower[where] == 0)


def zeroed(window: Window, x: np.ndarray, end: int) -> np.ndarray | None:
    """`x` with nothing left once all stocks are gone, if that is before `end` and loses nothing."""
    staged = window.staged
    stocks = np.array(staged.series[: staged.states])
    gone = np.all([_gone(staged, x, where) for where in stocks], axis=0)
    stage = staged.stages[stocks[0, gone.argmax()]]
    if not gone.any() or not window.first <= stage < end:
        return None
    after = staged.stages > stage
    after[stocks[:, gone.argmax()]] = True
    empty = np.where(after, NOTHING * staged.units * staged.positive, x)
    with np.errstate(all="ignore"):
        before, z = window.objective(window.start_at(x)), window.start_at(empty)
        c = window.constraints(z)
        breach = np.concatenate([window.lower - z, window.row_lower - c, c - window.row_upper])
        return empty if breach.max() < 1e-6 and window.objective(z) < before + 1e-6 else None


def cut_back(staged: Staged, x: np.ndarray, end: int) -> None:
    """Reduce traces before the stage `end`. The next window needs some, as an interior."""
    for where in staged.series[: staged.states]:
        where = where[
            _gone(staged, x, where) & (staged.stages[where] < end) & ~staged.positive[where]
        ]
        x[where] = np.minimum(x[where], TRACE * staged.units[where])


def grows_back(staged: Staged, x: np.ndarray) -> bool:
    """Whether a stock returns from a trace more slowly than the discount. Faster, a seed pays."""
    for where in staged.series[: staged.states]:
        sizes = x[where] / staged.units[where]
        gone = np.flatnonzero(_gone(staged, x, where) & (sizes < 1e-9))
        later = sizes[gone[0] :] if len(gone) else sizes[:0]
        returns = (later[1:] > 1e-4) & (later[:-1] <= 1e-4)
        if (returns & (staged.rho * later[1:] < later[:-1])).any():
            return True
    return False
