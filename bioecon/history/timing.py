"""The stock at the time of year when a survey was taken.

A model gives its stock at the start of each of its steps. Between two steps, the log of the stock
is taken to move in a straight line.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bioecon.dynamics.replay import Replay, Runs
from bioecon.errors import quote
from bioecon.numerics import tolerances
from bioecon.tables.surveys import Observations
from bioecon.tables.text import log


def timing_in(replay: Replay, seen: Observations) -> np.ndarray:
    """Of each value. After the last catch, only the start of the year is known."""
    is_late = (seen.years == replay.years[-1]) & (seen.timing > 0)
    if is_late.any():
        log.info(
            "There is no catch for %d, so that year's %s is set against the stock at its start.",
            replay.years[-1],
            quote(seen.name),
        )
    return np.where(is_late, 0.0, seen.timing)


def steps_around(timing: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In a year of so many `steps`: the step before each time, that after, and the share between.

    A time that is on a step has that step on both sides.
    """
    before = np.floor(timing * steps + tolerances.RESIDUAL).astype(int)
    share = timing * steps - before
    is_between = share > tolerances.RESIDUAL
    return before, before + is_between, share * is_between


def bends(timing: np.ndarray, steps: int) -> dict[int, np.ndarray]:
    """For each step of the year, the weight in each year of its log abundance.

    Their sum is how far the stock at that `timing` is from a straight line through the year.
    """
    before, after, share = steps_around(timing, steps)
    years = np.arange(len(timing))
    weights = np.zeros((steps + 1, len(timing)))
    weights[before, years] += 1 - share
    weights[after, years] += share
    weights[0] -= 1 - timing
    weights[-1] -= timing
    return {k: row for k, row in enumerate(weights) if np.abs(row).max() > tolerances.RESIDUAL}


class Sightings:
    """Runs of a replay, seen in these years at these times of the year."""

    def __init__(self, replay: Replay, years: np.ndarray, timing: np.ndarray) -> None:
        self._replay = replay
        steps = replay.steps_in_year
        before, after, share = steps_around(timing, steps)
        self._share = share[:, None]
        years_on, step = np.divmod([before, after], steps)
        positions = (years - replay.years[0]).astype(int) + years_on
        self._kept = np.unique(positions)
        self._steps = np.union1d(step, 0)
        self._places = np.searchsorted(self._steps, step), np.searchsorted(self._kept, positions)

    def logs(self, batch: Mapping[str, Any]) -> tuple[np.ndarray, Runs]:
        """The log abundance as [sighting, run], and the runs themselves."""
        later = tuple(self._steps[1:].tolist())
        runs = self._replay.run(batch, self._kept, at_steps=later)
        rows = [0, *range(len(runs.records) - len(later), len(runs.records))]
        with np.errstate(all="ignore"):
            logs = np.log(runs.records[rows])
            before = logs[self._places[0][0], self._places[1][0]]
            if not self._share.any():
                return before, runs
            after = logs[self._places[0][1], self._places[1][1]]
            return (1 - self._share) * before + self._share * after, runs
