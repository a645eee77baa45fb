"""Deals with a stock that the optimum takes to the last animal.

Ipopt stays inside its bounds, so it leaves a trace of the stock, and over many years a trace grows
back. Where every stock is gone the rest of the path is set to zero. Where only some are, their
traces are cut back between windows, and a path on which one has still returned is refused.
"""

from dataclasses import replace

import numpy as np

from bioecon.numerics import tolerances
from bioecon.optimum.path.nlp import NLP, Scaling, Solution
from bioecon.optimum.path.subproblem import Subproblem, Window

NOTHING = 1e-30  # in scaled units: stands for zero under a fractional power


def _is_gone(nlp: NLP, x: np.ndarray, scaling: Scaling, stock: np.ndarray) -> np.ndarray:
    """Mark the dates at which a stock with a floor of 0 is only a trace.

    `stock` has its positions in `x`. A trace is tiny beside both its unit and its peak so far.
    """
    reference = np.minimum(scaling.units[stock], np.maximum.accumulate(x[stock]))
    return (x[stock] < tolerances.TRACE * reference) & (nlp.bridge.lower[stock] == 0)


def emptied_after_extinction(window: Window, solution: Solution, end: int) -> Solution | None:
    """Return `solution` with everything at zero from the date at which all stocks are gone.

    Return None unless that happens in `window` before the stage `end`, and the emptied path is
    feasible there and earns as much.
    """
    nlp = window.nlp
    scaling = solution.scaling
    stocks = np.array(nlp.stocks)
    all_gone = np.all([_is_gone(nlp, solution.x, scaling, stock) for stock in stocks], axis=0)
    if not all_gone.any():
        return None
    first_empty = stocks[:, all_gone.argmax()]
    stage = nlp.stages[first_empty[0]]
    if not window.first <= stage < end:
        return None

    is_emptied = nlp.stages > stage
    is_emptied[first_empty] = True
    zeros = np.where(nlp.is_positive, NOTHING * scaling.units, 0.0)
    x = np.where(is_emptied, zeros, solution.x)
    old = Subproblem(window, solution.x, scaling)
    new = Subproblem(window, x, scaling)
    with np.errstate(all="ignore"):
        loss = new.objective(new.start) - old.objective(old.start)
        faults = np.append(new.lower - new.start, [new.breach(new.start), loss])
    return replace(solution, x=x) if faults.max() < tolerances.RESIDUAL else None


def with_smaller_traces(nlp: NLP, x: np.ndarray, scaling: Scaling, end: int) -> np.ndarray:
    """Return a copy of `x` in which the traces of stocks before the stage `end` are cut back.

    They are not set to zero, because Ipopt needs an interior. A stock that must stay positive is
    left as it is.
    """
    x = x.copy()
    for stock in nlp.stocks:
        traces = stock[_is_gone(nlp, x, scaling, stock) & (nlp.stages[stock] < end)]
        traces = traces[~nlp.is_positive[traces]]
        x[traces] = np.minimum(x[traces], tolerances.EXACT * scaling.units[traces])
    return x


def grows_back(nlp: NLP, solution: Solution) -> bool:
    """Return whether a stock comes back from a trace, growing more slowly than the discount rate.

    That can only be rounding error. If the stock grew faster, it could pay to keep a seed of it.
    """
    scaling = solution.scaling
    for stock in nlp.stocks:
        sizes = solution.x[stock] / scaling.units[stock]
        is_empty = _is_gone(nlp, solution.x, scaling, stock) & (sizes < tolerances.ZERO)
        if not is_empty.any():
            continue
        since_empty = sizes[is_empty.argmax() :]
        before = since_empty[:-1]
        after = since_empty[1:]
        returns = (after > tolerances.EXTINCT) & (before <= tolerances.EXTINCT)
        is_slow = scaling.time.factor * after < before
        if (returns & is_slow).any():
            return True
    return False
