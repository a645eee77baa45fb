"""The points in time at which a path is given, and how its equations of motion tie them.

In discrete time there is a point for each period, and one for the end. In continuous time each
interval has its start and three collocation points, the last of which starts the next interval.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from bioecon.model.model import Model
from bioecon.numerics import tolerances

POINTS = 3  # in each interval of a continuous path, after its start
# In years: inputs are read this much early, so that the end of an interval keeps to its own side
# of any jump in them.
JUST_BEFORE = 100 * tolerances.MOMENT


@dataclass(frozen=True)
class Timeline:
    """The points of a path, and the linear part of its equations of motion.

    For a state x at every point, with its stated motion f at the `decisions`, those equations are
    `motion @ x = f`.
    """

    periods: np.ndarray  # from the start, at each point
    decisions: slice  # the points that have controls and earn a payoff
    durations: np.ndarray  # for which each decision's payoff counts
    motion: sparse.csr_array  # [decision, point]
    inputs: dict[str, np.ndarray]  # `t`, `year` and the series at each point
    stride: int = 1  # decisions in an interval


def by_period(model: Model, horizon: int) -> Timeline:
    """Return the timeline of a path in discrete time, in which f is the state at the next point."""
    return Timeline(
        periods=np.arange(horizon + 1),
        decisions=slice(0, -1),
        durations=np.ones(horizon),
        motion=sparse.eye_array(horizon, horizon + 1, k=1, format="csr"),
        inputs=model.inputs(horizon + 1, needed=horizon),
    )


def by_interval(model: Model, times: np.ndarray) -> Timeline:
    """Return the timeline of a path in continuous time, which is given at `times`.

    Here f is the slope of the cubic through an interval's four points. The payoff is integrated as
    the parabola through the last three. Every interval must have its points at the same fractions
    of its width.
    """
    intervals = sliding_window_view(times, POINTS + 1)[::POINTS]  # [interval, point]
    widths = intervals[:, -1:] - intervals[:, :1]
    widest = intervals[np.argmax(widths)]  # in which rounding matters least
    fractions = (widest - widest[0]) / widths.max()

    # On an interval of width 1, the inverse of a Vandermonde matrix turns values at the points
    # into the coefficients of the polynomial through them.
    powers = np.arange(POINTS + 1)
    cubic_coefficients = np.linalg.inv(fractions[:, None] ** powers)
    lower_powers = fractions[1:, None] ** powers[:-1]  # 1, s and s^2 at each collocation point
    differentiation = (powers[1:] * lower_powers) @ cubic_coefficients[1:]
    quadrature_weights = (1 / powers[1:]) @ np.linalg.inv(lower_powers)

    entries = differentiation / widths[:, :, None]  # [interval, decision, point]
    starts = POINTS * np.arange(len(intervals))[:, None, None]
    rows, columns = np.broadcast_arrays(
        starts + np.arange(POINTS)[:, None], starts + np.arange(POINTS + 1)
    )
    return Timeline(
        periods=times,
        decisions=slice(1, None),
        durations=(widths * quadrature_weights).ravel(),
        motion=sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel()))),
        inputs=model.inputs_at(np.maximum(times - JUST_BEFORE, 0)),
        stride=POINTS,
    )
