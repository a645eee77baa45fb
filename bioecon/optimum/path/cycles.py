"""Whether a path repeats itself, and after how many periods. A steady state does so after one."""

from collections.abc import Iterator

import numpy as np

LONGEST_CYCLE = 60


def mismatches(scaled: np.ndarray, longest: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each period up to the `longest`, with how far `scaled` [variable, time] moves over it."""
    for period in range(1, min(LONGEST_CYCLE, longest) + 1):
        yield period, np.abs(scaled[:, period:] - scaled[:, :-period]).max(axis=0)
