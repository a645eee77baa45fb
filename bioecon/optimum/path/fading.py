"""Follows a stock that fades, dwindling towards zero without ever reaching it.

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

STEEPEST = 0.02  # a fall to less than this share in one stage is extinction, not fading
LOOK_AHEAD = 6  # stages in which such a fall is looked for
SMALLEST = 1e-120  # of the usual unit; the square of this must not underflow
SMALL = 0.1  # of the usual unit: a quantity that is falling gets a smaller unit only below this
SPARE_STAGES = 20  # by which a shortened window outlasts the stages that still have weight


def end_at_fading(nlp: NLP, x: np.ndarray, scaling: Scaling, first: int, end: int) -> int:
    """Return the stage at which a window's kept part should end, which is at most `end`.

    That is the stage after the first one, from `first` on, in which a stock has fallen gradually
    to a small share of its unit.
    """
    for stock in nlp.stocks:
        now = x[stock[1:]]
        before = x[stock[:-1]]
        stages = nlp.stages[stock[1:]]
        units = scaling.units[stock[1:]]
        usual_units = scaling.usual_units[stock[1:]]
        was_in_sight = before > tolerances.RESIDUAL * units
        is_gradual = (now < before) & (now > STEEPEST * before) & was_in_sight
        # A fall that is about to steepen ends in extinction too.
        is_steep = (now < STEEPEST * before) & (before > tolerances.ZERO * units)
        coming = sliding_window_view(np.pad(is_steep, (0, LOOK_AHEAD)), LOOK_AHEAD + 1)
        will_steepen = coming.any(axis=1)
        is_small = (now < tolerances.FADED * units) & (now > SMALLEST * usual_units)
        faded_stages = stages[is_gradual & ~will_steepen & is_small & (stages >= first)]
        if len(faded_stages):
            end = min(end, faded_stages[0] + 1)
    return int(end)


def rescaled_for_fading(nlp: NLP, x: np.ndarray, scaling: Scaling, stage: int) -> Scaling:
    """Return a scaling that, from `stage` on, measures each fading quantity by its last value.

    A quantity that has outgrown its unit is measured in the same way, up to its usual unit.
    """
    series = [positions for positions in nlp.series if len(positions)]
    shares = []  # each quantity's new unit, over its usual one
    last_values = []
    for positions in series:
        last = max(int(np.searchsorted(nlp.stages[positions], stage)) - 1, 0)
        now = x[positions[last]]
        before = x[positions[max(last - 1, 0)]]
        unit = scaling.units[positions[last]]
        usual = scaling.usual_units[positions[last]]
        fades = max(STEEPEST * before, tolerances.TRACE * unit) < now < min(before, SMALL * usual)
        if fades or now > unit:
            shares.append(min(1.0, now / usual))
        else:
            shares.append(unit / usual)
        last_values.append(now)

    # If every stock is fading, so is a harvest that happens to be zero.
    largest_stock_share = max(shares[: len(nlp.stocks)])
    units = scaling.units.copy()
    for positions, share, last_value in zip(series, shares, last_values):
        is_idle = last_value < tolerances.TRACE * units[positions[0]] * share
        if is_idle:
            share = min(share, largest_stock_share)
        later = positions[nlp.stages[positions] >= stage]
        units[later] = scaling.usual_units[later] * share
    return scaling.shrunk_to(nlp, units)


def stages_in_sight(scaling: Scaling, first: int, end: int) -> int:
    """Return the length of a window beyond which the stages have no weight to speak of.

    A payoff that fades with the stock makes later stages weigh less. Their weight is taken to go
    on falling at the rate at which it fell from the stage `first` to `end`.
    """
    log_change = math.log(scaling.weights(end, first)) / (end - first)  # in each stage
    return SPARE_STAGES + int(math.log(tolerances.ZERO) / min(log_change, -tolerances.ZERO))


def cut_if_spent(nlp: NLP, solution: Solution, end: int) -> Solution | None:
    """Return `solution` with zeros from the stage `end` on, if all stocks have faded by then.

    Return None if they have not, if the model has lags, or if the cut path has no finite value.
    """
    stocks = solution.x[np.array(nlp.stocks)[:, : end + 1]]
    if (np.abs(stocks[:, -1]) > tolerances.EXTINCT * stocks.max(axis=1)).any():
        return None
    x = np.where(nlp.stages < end, solution.x, 0.0)
    value = objective_at(nlp, x)
    if not np.isfinite(value) or nlp.longest_lag:
        return None
    return replace(solution, x=x, value=value, spent=end)
