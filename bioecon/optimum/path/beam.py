"""Finds by beam search the timing of pulses and of moves between basins, which no climb can change.

Many simulated paths grow together. In each period every one is continued with each of some choices
of shares, and of those that then hold about the same stock, the one that has earned most is kept.
"""

from collections.abc import Sequence

import numpy as np

from bioecon.dynamics.shooting import Run, Shooting

WIDTH = 160  # about how many paths are kept in each period
TIMINGS = 3  # paths that are returned, each of which takes nothing in a different set of periods
CHOICES = 25  # shares that are spread over a range, for each path to try in each period
LENDING_PEAKS = 4  # the highest peaks, some of whose own shares are tried too
IDLE = 1e-3  # a share below this takes nothing, and one this near to 1 takes everything


def best_in_beam(shooting: Shooting, peak: Run, choices: np.ndarray) -> list[np.ndarray]:
    """Return the shares [period, control] of the best few paths that use only the `choices`.

    `choices` is [choice, control]. To compare paths, their stocks are summed at the shadow prices
    of the `peak`. The list is empty if, before the last period, no path has a finite value.
    """
    prices = shooting.prices(peak.shares)
    periods = len(peak.shares)
    stocks = shooting.opening()
    earned = np.zeros(1)
    history = []  # for each period, every kept path's parent and its choice
    for period in range(periods):
        # A path with a choice has the index  path * len(choices) + choice.
        gains, stocks = shooting.advance(period, stocks, choices)
        earned = (earned[:, None] + gains).ravel()
        if period < periods - 1:
            kept = _survivors(prices @ stocks[: len(prices)], earned)
        else:
            best_last_choices = np.nan_to_num(gains, nan=-np.inf).argmax(1)
            kept = np.arange(len(gains)) * len(choices) + best_last_choices
        if not len(kept):
            return []
        history.append(np.divmod(kept, len(choices)))
        stocks = stocks[:, kept]
        earned = earned[kept]

    # Trace each path back to the start, with the highest earners first.
    paths = np.argsort(-earned)
    chosen = []
    for parents, choice in reversed(history):
        chosen.append(choice[paths])
        paths = parents[paths]
    plans = choices[np.array(chosen[::-1]).T]
    timings = plans.any(axis=2)  # [path, period]: whether anything is taken
    _, best_of_each_timing = np.unique(timings, axis=0, return_index=True)
    return [plans[k] for k in np.sort(best_of_each_timing)[:TIMINGS]]


def broad_choices(peaks: Sequence[Run]) -> np.ndarray:
    """Return shares [choice, control] over the whole range, and some that the `peaks` use."""
    used = np.unique(np.vstack([run.shares for run in peaks[:LENDING_PEAKS]]).round(3), axis=0)
    borrowed = used[np.linspace(0, len(used) - 1, CHOICES // 2).astype(int)]
    # What is left can matter as much as what is taken, so these crowd towards both ends.
    levels = np.sin(np.linspace(0, np.pi / 2, CHOICES)) ** 2
    spread = np.tile(levels[:, None], used.shape[1])
    return np.unique(np.vstack([borrowed, spread]), axis=0)


def pulse_choices(peak: Run) -> np.ndarray | None:
    """Return shares [choice, control]: 0, 1, and finely spaced depths about the `peak`'s pulses.

    Return None unless the peak starts or stops at least twice, and at times takes only a part.
    """
    shares = peak.shares
    is_idle = (shares < IDLE).all(axis=1)
    pulses = shares[~is_idle & (shares < 1 - IDLE).any(axis=1)]
    if not len(pulses) or np.count_nonzero(np.diff(is_idle)) < 2:
        return None
    # The range of all but the extreme pulses is widened, staying within 0 and 1.
    low, high = np.quantile(pulses, [0.1, 0.9], axis=0)
    shallowest = low - 0.3 * np.minimum(low, 1 - low)
    deepest = high + 0.4 * (1 - high)
    depths = np.linspace(shallowest, deepest, CHOICES)
    return np.vstack([np.zeros_like(low), depths, np.ones_like(low)])


def _survivors(worth: np.ndarray, earned: np.ndarray) -> np.ndarray:
    """Return the indices of the paths to keep, from each one's stock's `worth` and its earnings.

    Only the Pareto frontier is kept: the paths that no other beats in both. If those are too many,
    one is kept from each band of worth. There a path with less stock has earned more, so they are
    compared by how far they lie above the curve through the bands' highest earners.
    """
    finite = np.flatnonzero(np.isfinite(worth + earned))
    by_worth = finite[np.lexsort((earned[finite], worth[finite]))]
    # The most that is earned by any path from each place in that order on.
    most_from = np.maximum.accumulate(np.append(earned[by_worth], -np.inf)[::-1])[::-1]
    frontier = by_worth[earned[by_worth] > most_from[1:]]
    if len(frontier) <= WIDTH:
        return frontier

    worth = worth[frontier]  # which rises strictly
    earned = earned[frontier]
    # The bands are a compromise between having equal widths and holding equal numbers.
    places = (worth - worth[0]) / np.ptp(worth) + np.linspace(0, 1, len(worth))
    bands = (places * WIDTH / 2).astype(int)
    highest = _best_of_each(bands, earned)
    excess = earned - np.interp(worth, worth[highest], earned[highest])
    return frontier[np.union1d(_best_of_each(bands, excess), earned.argmax())]


def _best_of_each(bands: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the position of the first highest score in each run of equal `bands`, which rise."""
    band_starts = np.flatnonzero(np.diff(bands, prepend=-1))
    band_lengths = np.diff(band_starts, append=len(bands))
    best_in_band = np.maximum.reduceat(scores, band_starts).repeat(band_lengths)
    winners = np.flatnonzero(scores == best_in_band)
    return winners[np.diff(bands[winners], prepend=-1) > 0]
