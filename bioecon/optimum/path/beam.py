"""A beam search, for the timing of pulses and of moves between basins, which no climb can change.

Many simulated paths grow together. In each period every one is continued with each of some shares,
and of those that then hold about the same stock, the one that has earned most is kept.
"""

from collections.abc import Sequence

import numpy as np

from bioecon.dynamics.shooting import Run, Shooting

WIDTH = 160  # paths that are kept
TIMINGS = 3  # of the best paths, which rest in different periods
SPREAD, BORROWED = 33, 12  # shares that are tried: over the whole range, and from the peaks


def best_in_beam(shooting: Shooting, peaks: Sequence[Run]) -> list[np.ndarray]:
    """The shares [period, control] of the best few paths. The `peaks` lend shares and prices."""
    choices = _choices(peaks)
    prices = shooting.prices(peaks[0].shares)
    periods = len(peaks[0].shares)
    stocks = shooting.opening()
    earned = np.zeros(1)
    history = []
    for period in range(periods):
        gains, stocks = shooting.advanced(period, stocks, choices)
        earned = (earned[:, None] + gains).ravel()
        if period < periods - 1:
            kept = _survivors(prices @ stocks[: len(prices)], earned)
        else:  # each path's best end
            kept = np.nan_to_num(gains, nan=-np.inf).argmax(1) + len(choices) * np.arange(
                len(gains)
            )
        if not len(kept):
            return []
        history.append(np.divmod(kept, len(choices)))
        stocks = stocks[:, kept]
        earned = earned[kept]

    paths = np.argsort(-earned)
    chosen = []
    for parents, choice in reversed(history):
        chosen.append(choice[paths])
        paths = parents[paths]
    plans = choices[np.array(chosen[::-1]).T]
    _, firsts = np.unique(plans.any(axis=2), axis=0, return_index=True)
    return [plans[k] for k in np.sort(firsts)[:TIMINGS]]


def _choices(peaks: Sequence[Run]) -> np.ndarray:
    """As [choice, control]."""
    used = np.unique(np.vstack([run.shares for run in peaks[:4]]).round(3), axis=0)
    borrowed = used[np.linspace(0, len(used) - 1, BORROWED).astype(int)]
    # What is left can matter as much as what is taken, so these crowd towards both ends.
    spread = np.sin(np.linspace(0, np.pi / 2, SPREAD))[:, None] ** 2 + np.zeros(used.shape[1])
    return np.unique(np.vstack([borrowed, spread]), axis=0)


def _survivors(worth: np.ndarray, earned: np.ndarray) -> np.ndarray:
    """Of the paths that no other beats both in earnings and in its stock's `worth`, the best few.

    One is kept from each band of worth. There a path with less stock has earned more, so they are
    compared by how far they lie above the curve through the bands' highest earners.
    """
    sound = np.flatnonzero(np.isfinite(worth + earned))
    sound = sound[np.lexsort((earned[sound], worth[sound]))]
    richer = np.maximum.accumulate(np.append(earned[sound], -np.inf)[::-1])[::-1]
    sound = sound[earned[sound] > richer[1:]]
    if len(sound) <= WIDTH:
        return sound
    worth = worth[sound]
    earned = earned[sound]
    # Half of the bands are of equal width, and half hold equal numbers.
    places = (worth - worth[0]) / (np.ptp(worth) or 1) + np.linspace(0, 1, len(worth))
    bands = (places * WIDTH / 2).astype(int)
    highest = _best_of_each(bands, earned)
    excess = earned - np.interp(worth, worth[highest], earned[highest])
    return sound[np.union1d(_best_of_each(bands, excess), earned.argmax())]


def _best_of_each(bands: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The position of the highest score in each run of equal `bands`."""
    firsts = np.flatnonzero(np.diff(bands, prepend=-1))
    best = np.maximum.reduceat(scores, firsts).repeat(np.diff(firsts, append=len(bands)))
    winners = np.flatnonzero(scores == best)
    return winners[np.diff(bands[winners], prepend=-1) > 0]
