"""Following a stock that dwindles towards zero without ever reaching it.

Ipopt's tolerances are absolute, so it loses sight of such a stock, as it does of a year with
little weight. The kept part of a window ends where a stock has faded, and the years after that
get smaller units.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bioecon.numerics import tolerances
from bioecon.optimum.path.nlp import NLP, Scaling, Solution, objective_at

STEEPEST = 0.02  # a fall to less than this share in one year is extinction, not fading
AHEAD = 6  # years in which such a fall is looked for
SMALLEST = 1e-120  # of the usual unit; the square of this must not underflow


def faded_by(nlp: NLP, x: np.ndarray, scaling: Scaling, first: int, end: int) -> int:
    """The stage after the one in which a stock first fades, or else `end`."""
    for stock in nlp.stocks:
        now = x[stock[1:]]
        before = x[stock[:-1]]
        stages = nlp.stages[stock[1:]]
        units = scaling.units[stock[1:]]
        usual = scaling.usual[stock[1:]]
        gradual = (
            (now < before) & (now > STEEPEST * before) & (before > tolerances.RESIDUAL * units)
        )
        # A fall that is about to steepen ends in extinction too.
        is_steep = (now < STEEPEST * before) & (before > tolerances.ZERO * units)
        gradual &= ~sliding_window_view(np.pad(is_steep, (0, AHEAD)), AHEAD + 1).any(axis=1)
        fading = gradual & (now < tolerances.FADED * units) & (now > SMALLEST * usual)
        end = min([end, *(stages[fading & (stages >= first)][:1] + 1)])
    return int(end)


def refitted(nlp: NLP, x: np.ndarray, scaling: Scaling, stage: int) -> Scaling:
    """From `stage` on, each fading quantity is measured by its last value."""
    shares = []
    lasts = []
    series = [where for where in nlp.series if len(where)]
    for where in series:
        at = max(int(np.searchsorted(nlp.stages[where], stage)) - 1, 0)
        before, now = x[where[[max(at - 1, 0), at]]]
        unit = scaling.units[where[at]]
        usual = scaling.usual[where[at]]
        fades = max(STEEPEST * before, tolerances.TRACE * unit) < now < min(before, 0.1 * usual)
        shares.append(min(1.0, now / usual) if fades or now > unit else unit / usual)
        lasts.append(now)
    # If every stock is fading, so is a harvest that happens to be zero.
    ceiling = max(shares[: len(nlp.stocks)])
    units = scaling.units.copy()
    for where, share, last in zip(series, shares, lasts):
        later = where[nlp.stages[where] >= stage]
        idle = last < tolerances.TRACE * units[where[0]] * share
        units[later] = scaling.usual[later] * (min(share, ceiling) if idle else share)
    return scaling.shrunk_to(nlp, units)


def years_in_sight(scaling: Scaling, first: int, end: int) -> int:
    """A payoff that fades with the stock makes later years weigh less, at the pace it has had."""
    pace = math.log(scaling.weights(end, first)) / (end - first)
    return 20 + int(math.log(tolerances.ZERO) / min(pace, -tolerances.ZERO))


def spent(nlp: NLP, path: Solution, end: int) -> Solution | None:
    """With nothing after the stage `end`, if all stocks have faded by then."""
    stocks = path.x[np.array(nlp.stocks)[:, : end + 1]]
    if (np.abs(stocks[:, -1]) > tolerances.EXTINCT * stocks.max(axis=1)).any():
        return None
    x = np.where(nlp.stages < end, path.x, 0.0)
    value = objective_at(nlp, x)
    return (
        replace(path, x=x, value=value, spent=end) if np.isfinite(value) and not nlp.reach else None
    )
