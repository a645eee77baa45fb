"""Holds a path in continuous time, and evaluates it at any moment.

In each interval of a mesh, every variable is the cubic through four nodes: the interval's start,
and the three collocation points of the Radau IIA method, of which the last is the interval's end.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from bioecon.numerics import tolerances

# These describe an interval from 0 to 1.
POINTS = 3  # of collocation
NODES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])  # the start, then the three points
QUADRATURE = np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36  # the points' weights in an integral
# Each of these is a linear map from a variable's values. CUBICS [power, node] gives the cubic's
# coefficients, and SLOPES [point, node] its slope at each point. TO_START [point] gives the value
# at the start of the parabola through the three points alone.
CUBICS = np.linalg.inv(polynomial.polyvander(NODES, 3))
SLOPES = polynomial.polyval(NODES[1:], polynomial.polyder(CUBICS)).T
TO_START = np.linalg.inv(polynomial.polyvander(NODES[1:], 2))[0]

# A control's regime says where it lies in its range.
AT_MIN = -1
BETWEEN = 0
AT_MAX = 1
_REGIME_NAMES = {AT_MIN: "min", BETWEEN: "between", AT_MAX: "max"}

SWITCH_GAP = 4  # intervals: changes of regime no further apart than this are one switch
BRIEF = 0.1  # years: a control that is back in its regime this soon has not switched
# A switch is a jump if one step between points exceeds both of these shares.
JUMP_OF_CHANGE = 0.45  # of the control's whole change across the switch
JUMP_OF_MEAN = 0.02  # of the control's mean size

RUNGE_KUTTA_STAGES = 4


class Switch(NamedTuple):
    """A moment at which a control meets a bound or leaves it."""

    time: float
    control: str
    before: str  # "min", "max" or "between"
    after: str


@dataclass(frozen=True)
class DenseOutput:
    """The piecewise cubics of a path's variables, and what is known of their error."""

    edges: np.ndarray  # of the intervals, in years from the start
    series: Mapping[str, np.ndarray]  # [interval, node] of states, controls and shadow prices
    regimes: Mapping[str, np.ndarray]  # [interval, point] of each control, and of no state
    piecewise_constant: frozenset[str]  # the controls with one value in an interval, which may jump
    value_error: float = np.nan  # the relative change in the present value at the last refinement
    state_error: float = np.nan  # and the largest in a state
    is_stalled: bool = False  # whether a still finer mesh was wanted, and could not be solved

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def times(self) -> np.ndarray:
        """The times of the values in `series`, as [interval, node]."""
        return self.edges[:-1, None] + self.widths[:, None] * NODES

    def _locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval that holds each time, and the share of it that has then passed."""
        interval = np.searchsorted(self.edges[1:-1], times + tolerances.MOMENT, side="right")
        return interval, np.clip((times - self.edges[interval]) / self.widths[interval], 0, 1)

    def at(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return every series at `times`.

        Where a control jumps it has its later value. It is kept within the range of its values at
        the interval's nodes, which a cubic could overshoot.
        """
        interval, share = self._locate(times)
        basis = polynomial.polyvander(share, 3) @ CUBICS
        interpolated = {}
        for name, series in self.series.items():
            at_nodes = series[interval]
            # The change since the start is interpolated, so that a constant stays exact.
            change = (basis * (at_nodes - at_nodes[..., :1])).sum(axis=-1)
            values = at_nodes[..., 0] + change
            if name in self.regimes:
                values = np.clip(values, at_nodes.min(axis=-1), at_nodes.max(axis=-1))
            interpolated[name] = values
        return interpolated

    def integral(self, name: str, times: np.ndarray) -> np.ndarray:
        """Return the integral of a series from the start until each of `times`."""
        interval, share = self._locate(times)
        series = self.series[name]
        until_edge = np.append(0, np.cumsum(series[:, 1:] @ QUADRATURE * self.widths))
        basis = polynomial.polyvander(share, 4) @ polynomial.polyint(CUBICS)
        since_edge = (basis * series[interval]).sum(axis=-1) * self.widths[interval]
        return until_edge[interval] + since_edge

    def by_tick(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return every series at `times`, which are the stages of successive Runge-Kutta steps.

        At all four stages of a step, a control has its mean over that step.
        """
        values = self.at(times)
        step_ends = times.reshape(-1, RUNGE_KUTTA_STAGES)[:, [0, -1]]
        for name in self.regimes:
            means = np.diff(self.integral(name, step_ends)) / np.diff(step_ends)
            values[name] = means.repeat(RUNGE_KUTTA_STAGES).reshape(times.shape)
        return values

    def switches(self) -> list[Switch]:
        """Return the controls' switches in order of time. Changes close together count as one."""
        switches = []
        for name, regimes in self.regimes.items():
            for first, last in _spans_of_change(regimes):
                before = _REGIME_NAMES[regimes[first, 0]]
                after = _REGIME_NAMES[regimes[last, -1]]
                if before != after or self.edges[last + 1] - self.edges[first] > BRIEF:
                    time = self._switch_time(name, first, last)
                    switches.append(Switch(time, name, before, after))
        return sorted(switches)

    def _switch_time(self, control: str, first: int, last: int) -> float:
        """Return the time of a switch that lies in the intervals from `first` to `last`.

        A jump is put where a single step would give the control the same integral. A kink is put
        midway between the first two points whose regimes differ.
        """
        series = self.series[control]
        span = slice(first, last + 1)
        before = series[first, 1]
        after = series[last, -1]
        largest_step = np.abs(np.diff(series[span, 1:].ravel())).max()
        is_abrupt = largest_step > JUMP_OF_CHANGE * abs(after - before) > 0
        if is_abrupt and largest_step > JUMP_OF_MEAN * np.abs(series).mean():
            ends = self.edges[[first, last + 1]]
            duration = np.ptp(ends)
            excess = np.diff(self.integral(control, ends))[0] - after * duration
            return float(ends[0] + np.clip(excess / (before - after), 0, duration))
        times = self.times[span, 1:].ravel()
        point = int(np.flatnonzero(np.diff(self.regimes[control][span].ravel()))[0])
        return float(times[point : point + 2].mean())


def _spans_of_change(regimes: np.ndarray) -> list[tuple[int, int]]:
    """Return the first and last interval of each stretch in which a control's regime changes.

    Each stretch has a margin of one interval before it and three after, where the mesh allows.
    """
    intervals = np.flatnonzero(np.diff(regimes.ravel())) // POINTS
    return [
        (max(cluster[0] - 1, 0), min(cluster[-1] + 3, len(regimes) - 1))
        for cluster in clusters(intervals, SWITCH_GAP)
    ]


def clusters(intervals: np.ndarray, gap: int) -> list[np.ndarray]:
    """Split the rising indices `intervals` wherever two neighbours are more than `gap` apart."""
    if not len(intervals):
        return []
    return np.split(intervals, np.flatnonzero(np.diff(intervals) > gap) + 1)
