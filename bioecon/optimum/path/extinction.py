"""A stock that the optimum takes to the last animal.

Ipopt stays inside its bounds, so it leaves a trace of the stock, and over many years a trace grows
back. Where every stock is gone the rest of the path is set to zero. Where only some are, their
traces are cut back between windows, and a path on which one has still returned is refused.
"""

from dataclasses import replace

import numpy as np

from bioecon.numerics import tolerances
from bioecon.optimum.path.nlp import NLP, Scaling, Solution
from bioecon.optimum.path.subproblem import Subproblem, Window

NOTHING = 1e-30  # stands for zero under a fractional power


def _gone(nlp: NLP, x: np.ndarray, scaling: Scaling, stock: np.ndarray) -> np.ndarray:
    largest = np.minimum(scaling.units[stock], np.maximum.accumulate(x[stock]))
    return (x[stock] < tolerances.TRACE * largest) & (nlp.bridge.lower[stock] == 0)


def emptied(window: Window, path: Solution, end: int) -> Solution | None:
    """Nothing is left once all stocks are gone, if that is before `end` and loses nothing."""
    nlp = window.nlp
    scaling = path.scaling
    stocks = np.array(window.nlp.stocks)
    gone = np.all([_gone(nlp, path.x, scaling, stock) for stock in stocks], axis=0)
    stage = nlp.stages[stocks[0, gone.argmax()]]
    if not gone.any() or not window.first <= stage < end:
        return None
    after = nlp.stages > stage
    after[stocks[:, gone.argmax()]] = True
    x = np.where(after, NOTHING * scaling.units * nlp.positive, path.x)
    old = Subproblem(window, path.x, scaling)
    new = Subproblem(window, x, scaling)
    with np.errstate(all="ignore"):
        loss = new.objective(new.start) - old.objective(old.start)
        faults = np.append(new.lower - new.start, [new.breach(new.start), loss])
    return replace(path, x=x) if faults.max() < tolerances.RESIDUAL else None


def cut_back(nlp: NLP, x: np.ndarray, scaling: Scaling, end: int) -> np.ndarray:
    """`x` with smaller traces before the stage `end`. Ipopt needs some, as an interior."""
    x = x.copy()
    for stock in nlp.stocks:
        traces = stock[_gone(nlp, x, scaling, stock) & (nlp.stages[stock] < end)]
        traces = traces[~nlp.positive[traces]]
        x[traces] = np.minimum(x[traces], tolerances.EXACT * scaling.units[traces])
    return x


def grows_back(nlp: NLP, path: Solution) -> bool:
    """Whether a stock returns from a trace more slowly than the discount. Faster, a seed pays."""
    for stock in nlp.stocks:
        sizes = path.x[stock] / path.scaling.units[stock]
        gone = np.flatnonzero(_gone(nlp, path.x, path.scaling, stock) & (sizes < tolerances.ZERO))
        later = sizes[gone[0] :] if len(gone) else sizes[:0]
        returns = (later[1:] > tolerances.EXTINCT) & (later[:-1] <= tolerances.EXTINCT)
        if (returns & (path.scaling.time.factor * later[1:] < later[:-1])).any():
            return True
    return False
