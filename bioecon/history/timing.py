"""The stock at the time of year when a survey was taken.

A survey's timing is the part of the year that had passed. A model gives its stock at the start of
each of its steps. Between two steps, the log of the stock is interpolated linearly.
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
    """Return the timing at which each of a survey's values is set against the replay's stock.

    After the last catch only the start of the year is known, so a value in that year is put there.
    """
    is_late = (seen.years == replay.years[-1]) & (seen.timing > 0)
    if is_late.any():
        log.info(
            "There is no catch for %d, so that year's %s is set against the stock at its start.",
            replay.years[-1],
            quote(seen.name),
        )
    return np.where(is_late, 0.0, seen.timing)


def _steps_around(timing: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the step before each time, the step after it, and its share of the way between them.

    The year has so many `steps`. A time that is on a step has that step on both sides.
    """
    before = np.floor(timing * steps + tolerances.RESIDUAL).astype(int)
    share = timing * steps - before
    is_between = share > tolerances.RESIDUAL
    after = np.where(is_between, before + 1, before)
    return before, after, np.where(is_between, share, 0.0)


def bends(timing: np.ndarray, steps: int) -> dict[int, np.ndarray]:
    """Return weights [year] on the log abundance at each step, from 0 to `steps`, that needs any.

    The weighted sum is the log abundance at that year's `timing`, less what a straight line from
    the start of the year to its end would give.
    """
    before, after, share = _steps_around(timing, steps)
    years = np.arange(len(timing))
    weights = np.zeros((steps + 1, len(timing)))
    weights[before, years] += 1 - share
    weights[after, years] += share
    weights[0] -= 1 - timing
    weights[-1] -= timing
    return {
        step: row for step, row in enumerate(weights) if np.abs(row).max() > tolerances.RESIDUAL
    }


class SurveyedStock:
    """A replay's abundance at the moments of some survey values, each with a year and a timing."""

    def __init__(self, replay: Replay, years: np.ndarray, timing: np.ndarray) -> None:
        self._replay = replay
        steps_in_year = replay.steps_in_year
        before, after, share = _steps_around(timing, steps_in_year)
        self._share = share[:, None]
        # These are [before or after, value]. The end of a year is step 0 of the next.
        years_on, steps = np.divmod([before, after], steps_in_year)
        positions = (years - replay.years[0]).astype(int) + years_on
        # Only the years and steps that are needed are recorded.
        self._recorded_years = np.unique(positions)
        self._recorded_steps = np.union1d(steps, 0)
        step_index = np.searchsorted(self._recorded_steps, steps)
        year_index = np.searchsorted(self._recorded_years, positions)
        self._index_before = (step_index[0], year_index[0])
        self._index_after = (step_index[1], year_index[1])

    def logs(self, batch: Mapping[str, Any]) -> tuple[np.ndarray, Runs]:
        """Replay the `batch`, and return the log abundance [value, run] and the runs themselves."""
        later_steps = tuple(self._recorded_steps[1:].tolist())
        runs = self._replay.run(batch, self._recorded_years, at_steps=later_steps)
        # The abundance at the start of the year is the first record, and the later steps come last.
        count = len(runs.records)
        rows = [0, *range(count - len(later_steps), count)]
        with np.errstate(all="ignore"):
            logs = np.log(runs.records[rows])
            before = logs[self._index_before]
            if not self._share.any():
                return before, runs
            after = logs[self._index_after]
            return (1 - self._share) * before + self._share * after, runs
