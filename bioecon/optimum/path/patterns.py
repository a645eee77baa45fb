"""Makes the patterns of controls that the search screens for its starts.

A pattern is an array [period, control] of shares of each control's range, from 0 to 1.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from bioecon.dynamics.shooting import OFF_BOUND

# The constant shares that are screened.
LEVELS = np.array([0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.55, 0.7, 0.85, 1])
SPELLS = (0.02, 0.08, 0.25)  # parts of the horizon for which a pattern may open at another share
OPENINGS = (0.001, 0.02, 0.4, 0.99)  # the shares in such a spell
PULSE_PERIODS = (*range(2, 13), 15, 20, 30)
PULSE_DEPTHS = (0.15, 0.35, 0.55, 0.7, 0.85, 1)  # the shares that a pulse takes
BETWEEN_PULSES = 0.001  # the share in the other periods
MOST_PHASES = 12  # of the pulses with one period


def spell_patterns(shape: tuple[int, int], is_wide: bool) -> Iterator[np.ndarray]:
    """Yield each constant share, alone and after an opening spell at another share.

    A spell of rest or of heavy use can move the stock to another basin of attraction. A search that
    is not wide tries one length of spell, at the lowest and the highest opening.
    """
    periods = shape[0]
    times = np.arange(periods)[:, None] + np.zeros(shape)
    if is_wide:
        spells = sorted({max(int(part * periods), 1) for part in SPELLS})
        openings = list(OPENINGS)
    else:
        spells = [periods // 8]
        openings = [OPENINGS[0], OPENINGS[-1]]
    for level in np.clip(LEVELS, OFF_BOUND, 1 - OFF_BOUND):
        yield np.full(shape, level)
        for spell, opening in product(spells, openings):
            yield np.where(times < spell, opening, level)


def pulse_patterns(shape: tuple[int, int], is_wide: bool) -> Iterator[list[np.ndarray]]:
    """Yield, for each period and phase, the patterns of pulses of every depth.

    A search that is not wide tries only the phase that begins with a pulse.
    """
    times = np.arange(shape[0])[:, None] + np.zeros(shape)
    for period in PULSE_PERIODS:
        if period >= shape[0]:
            continue
        phases = range(0, period, math.ceil(period / MOST_PHASES)) if is_wide else (0,)
        for phase in phases:
            is_pulse = times % period == phase
            yield [np.where(is_pulse, depth, BETWEEN_PULSES) for depth in PULSE_DEPTHS]


def random_patterns(shape: tuple[int, int], count: int) -> Iterator[np.ndarray]:
    """Yield `count` seeded random patterns, each with a random ceiling for each control.

    In turn they are constant at that ceiling, uniform below it, and skewed towards zero.
    """
    random = np.random.default_rng(0)
    for k in range(count):
        ceilings = random.random(shape[1])
        yield ceilings * random.random(shape) ** (k % 3)
