"""Measures how nearly a path repeats itself, for each length of cycle. A steady state's is 1."""

from collections.abc import Iterator

import numpy as np

LONGEST_CYCLE = 60  # periods


def mismatches(scaled: np.ndarray, longest: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each length of cycle p up to `longest`, with how far the path is from having it.

    For `scaled` [variable, time], that is the largest |scaled[:, t + p] - scaled[:, t]| at each t.
    """
    for period in range(1, min(LONGEST_CYCLE, longest) + 1):
        yield period, np.abs(scaled[:, period:] - scaled[:, :-period]).max(axis=0)
