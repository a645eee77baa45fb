"""A beam search, for the timing of pulses and of moves between basins, which no climb can change.

Many simulated paths grow together. In each period every one is continued with each of some shares,
and of those that then hold about the same stock, the one that has earned most is kept.
"""

from collections.abc import Sequence

import numpy as np

from bioecon.dynamics.shooting import Run, Shooting

WIDTH = 160  # paths that are kept
TIMINGS = 3  # of the best paths, which rest in different periods
CHOICES = 25  # of shares, that each path tries in each period
REST = 1e-3  # a share that takes nothing


def best_in_beam(shooting: Shooting, peak: Run, choices: np.ndarray) -> list[np.ndarray]:
    """The shares [period, control] of the best few paths, with stocks at the `peak`'s prices."""
    prices = shooting.prices(peak.shares)
    periods = len(peak.shares)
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


def any_shares(peaks: Sequence[Run]) -> np.ndarray:
    """Choices [choice, control] over the whole range, and some that the `peaks` use."""
    used = np.unique(np.vstack([run.shares for run in peaks[:4]]).round(3), axis=0)
    borrowed = used[np.linspace(0, len(used) - 1, CHOICES // 2).astype(int)]
    # What is left can matter as much as what is taken, so these crowd towards both ends.
    spread = np.sin(np.linspace(0, np.pi / 2, CHOICES))[:, None] ** 2 + np.zeros(used.shape[1])
    return np.unique(np.vstack([borrowed, spread]), axis=0)


def pulse_shares(peaks: Sequence[Run]) -> np.ndarray | None:
    """Nothing, everything, and finely spaced depths about those of the highest peak's pulses."""
    shares = peaks[0].shares
    rests = (shares < REST).all(axis=1)
    pulses = shares[~rests & (shares < 1 - REST).any(axis=1)]
    if not len(pulses) or np.count_nonzero(np.diff(rests)) < 2:
        return None
    low, high = np.quantile(pulses, [0.1, 0.9], axis=0)
    depths = np.linspace(low - 0.3 * np.minimum(low, 1 - low), high + 0.4 * (1 - high), CHOICES)
    return np.vstack([0 * low, depths, 0 * low + 1])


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
