"""The points in time at which a path is given, and how its equations of motion tie them."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from bioecon.model.model import Model
from bioecon.numerics import tolerances

POINTS = 3  # in each interval of a continuous path, after its start


@dataclass(frozen=True)
class Timeline:
    """The equations of motion are `motion @ x = f`, with one row for each of the `decisions`."""

    periods: np.ndarray  # from the start, at each point
    decisions: slice  # the points that have controls and earn a payoff
    durations: np.ndarray  # for which each decision's payoff counts
    motion: sparse.csr_array
    inputs: dict[str, np.ndarray]  # `t`, `year` and the series at each point
    stride: int = 1  # decisions in an interval


def by_period(model: Model, horizon: int) -> Timeline:
    """Discrete time, in which f is the state at the next point."""
    following = sparse.eye_array(horizon, horizon + 1, k=1, format="csr")
    inputs = model.inputs(horizon + 1, needed=horizon)
    return Timeline(np.arange(horizon + 1), slice(0, -1), np.ones(horizon), following, inputs)


def by_interval(model: Model, times: np.ndarray) -> Timeline:
    """Continuous time, in which f is the slope of the cubic through an interval's points.

    The payoff is integrated as the parabola through the last three.
    """
    intervals = sliding_window_view(times, POINTS + 1)[::POINTS]
    widths = intervals[:, -1:] - intervals[:, :1]
    shares = (intervals[np.argmax(widths)] - intervals[np.argmax(widths), 0]) / widths.max()
    powers = np.arange(POINTS + 1)
    cubics = np.linalg.inv(shares[:, None] ** powers)
    slopes = (powers[1:] * shares[1:, None] ** powers[:-1]) @ cubics[1:]
    areas = (1 / powers[1:]) @ np.linalg.inv(shares[1:, None] ** powers[:-1])

    entries = slopes / widths[:, :, None]
    starts = POINTS * np.arange(len(intervals))[:, None, None]
    rows, columns = np.broadcast_arrays(starts + powers[:-1, None], starts + powers)
    motion = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
    # The end of an interval keeps to its own side of any jump in the inputs.
    inputs = model.inputs_at(np.maximum(times - 100 * tolerances.MOMENT, 0))
    return Timeline(times, slice(1, None), (widths * areas).ravel(), motion, inputs, POINTS)
