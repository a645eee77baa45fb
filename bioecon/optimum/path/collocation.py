"""Writes a problem in continuous time as a Pyomo model, by Radau collocation.

In an interval of width h, each state is the cubic through its start x0 and its three points:

    sum_m SLOPES[j, m] x_m = h rate(x_j, u_j),
    value = the sum of h QUADRATURE[j] exp(-discount t_j) payoff_j.

Points are numbered through the whole horizon from the start, 0, which has no control. A control
that enters linearly has one value in an interval, since more would chatter on a singular arc.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo
import sympy as sp
from numpy.lib.stride_tricks import sliding_window_view

from bioecon.compile.derivatives import gradient_of
from bioecon.compile.tape import tape_of
from bioecon.dynamics.ticks import INSIDE
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.model.variables import names_in
from bioecon.numerics import tolerances
from bioecon.optimum.path.dense_output import (
    AT_MAX,
    AT_MIN,
    BETWEEN,
    NODES,
    POINTS,
    QUADRATURE,
    SLOPES,
    TO_START,
    DenseOutput,
)
from bioecon.optimum.path.form import Form
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.path.transcription import Transcription

# Of a control's range within an interval: a smaller step at the interval's start is no jump.
SMALLEST_JUMP = 0.05


class Collocation(Transcription):
    """The Pyomo model of a form in continuous time, on one mesh."""

    def __init__(self, source: Model, form: Form, edges: np.ndarray, goal: Goal) -> None:
        """Build the Pyomo model on the mesh with these `edges`, which include every whole year."""
        self.edges = edges
        self.widths = np.diff(edges)
        self.times = self.points_of(edges)
        self._piecewise_constant = _piecewise_constant_controls(source.equations, form)
        first_intervals = np.searchsorted(edges, np.arange(edges[-1] + 1) - tolerances.MOMENT)
        super().__init__(source, form, POINTS * first_intervals, goal)
        times = dict(enumerate(self.times.tolist()))
        self._add("@time", pyo.Param(self.model.dates, initialize=times))

    @staticmethod
    def points_of(edges: np.ndarray) -> np.ndarray:
        """Return the time of every point of a mesh: 0, and then three in each interval."""
        return np.append(0, edges[:-1, None] + np.diff(edges)[:, None] * NODES[1:])

    def _decision_points(self, control: str | None = None) -> range:
        """Return all points after 0, or each interval's first for a piecewise constant control."""
        step = POINTS if control in self._piecewise_constant else 1
        return range(1, self.last_point + 1, step)

    def _index_at(self, name: str, point: int) -> int:
        if name in self._piecewise_constant:
            return point - (point - 1) % POINTS
        return point

    def stages(self, points: np.ndarray, is_state: bool) -> np.ndarray:
        """Return the period of each point. One that ends a period is in it, for a control too."""
        return super().stages(points, is_state=True)

    def durations(self, points: np.ndarray) -> np.ndarray:
        return self.widths[(points - 1) // POINTS]

    def inputs(self, source: Model) -> dict[str, np.ndarray]:
        """Return the inputs just before each point, so an interval's end is before any jump."""
        return source.inputs_at(np.maximum(self.times - INSIDE, 0))

    def at_points(self, guess: np.ndarray) -> np.ndarray:
        """Return a `guess` at evenly spaced times as [variable, point], unless it is that already.

        States are interpolated linearly, and controls are held from one time to the next.
        """
        if guess.shape[1] == len(self.times):
            return guess
        guess_times = np.linspace(0, self.horizon, guess.shape[1])
        states = [np.interp(self.times, guess_times, row) for row in guess[: len(self.states)]]
        intervals = np.searchsorted(guess_times[1:-1], self.times - INSIDE)
        return np.vstack([states, guess[len(self.states) :, intervals]])

    def _add_dynamics(self) -> None:
        """Add each state's start, and its collocation equation at every later point."""
        slopes = SLOPES.tolist()
        widths = self.widths.tolist()
        for name, rate in zip(self.states, self.form.transition):
            x = self.components[name]
            self.model.dynamics[name, 0] = x[0] - self.initial[name] == 0
            for point in range(1, self.last_point + 1):
                interval, j = divmod(point - 1, POINTS)
                of_cubic = sum(
                    slope * x[POINTS * interval + m] for m, slope in enumerate(slopes[j])
                )
                of_rate = widths[interval] * self._pyomo(rate, point)
                self.model.dynamics[name, point] = of_cubic - of_rate == 0

    @property
    def _quadrature_weights(self) -> np.ndarray:
        """The weight of each point after 0 in an integral over time."""
        return (self.widths[:, None] * QUADRATURE).ravel()

    def _weighted(self, time: Time) -> Iterator[tuple[int, Any]]:
        times = self.times.tolist()
        for point, weight in enumerate(self._quadrature_weights.tolist(), 1):
            yield point, weight * time.weight(times[point])

    def _years_of(self, limit: Constraint) -> range:
        """Return the points at which `limit` applies. Point 0 is given, so is never among them."""
        if limit.final:
            first = self.last_point
        else:
            first = int(self.period_starts[min(limit.since, self.horizon)])
        return range(max(first, 1), self.last_point + 1)

    def dense_output(
        self,
        source: Model,
        series: Mapping[str, np.ndarray],
        duals: np.ndarray,
        time: Time,
    ) -> DenseOutput:
        """Return the cubics of the variables and the shadow prices, and the controls' regimes.

        `series` has each variable by point, and `duals` [state, point] has the multipliers of the
        dynamics in present value. The costate at a point is its multiplier over its quadrature
        weight, and at an interval's start it is  -sum_j multiplier_j SLOPES[j, 0].  The shadow
        prices are those in current value.
        """
        by_node = {}
        duals_by_interval = duals[:, 1:].reshape(len(duals), -1, POINTS)
        for name, multipliers in zip(self.states, duals_by_interval):
            by_node[name] = _by_node(series[name])
            prices = np.column_stack([-multipliers @ SLOPES[:, 0], multipliers / QUADRATURE])
            by_node[f"shadow_{name}"] = prices / time.weight(_by_node(self.times))

        regimes = {}
        values = source.values().plus({**self.inputs(source), **series})
        for control in self.equations.controls:
            bounds = tape_of(control.lower, sp.oo if control.upper is None else control.upper)
            low, high = bounds.stacked(values, self.times.shape)
            regimes[control.name] = self._regimes(series[control.name], low, high)
            by_node[control.name] = _control_by_node(series[control.name], low, high)
        return DenseOutput(self.edges, by_node, regimes, frozenset(self._piecewise_constant))

    def _regimes(self, control: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return a control's regimes [interval, point], from its values and bounds by point."""
        widths = np.append(0, self.widths.repeat(POINTS))
        mean_size = np.abs(control) @ widths / (POINTS * self.horizon)
        near = tolerances.RESIDUAL * mean_size
        at_bounds = [control - low <= near, high - control <= near]
        return np.select(at_bounds, [AT_MIN, AT_MAX], BETWEEN)[1:].reshape(-1, POINTS)

    def payoff_by_period(self, payoff: np.ndarray, time: Time) -> np.ndarray:
        """Return each period's integral of the `payoff` by point, discounted to its start."""
        periods = self.stages(np.arange(1, self.last_point + 1), is_state=False)
        weights = self._quadrature_weights * time.weight(self.times[1:] - periods)
        return np.bincount(periods, weights * payoff[1:])


def _by_node(by_point: np.ndarray) -> np.ndarray:
    """Return a continuous series as [interval, node]: each interval starts where the last ends."""
    return sliding_window_view(by_point, POINTS + 1)[::POINTS]


def _control_by_node(control: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return a control as [interval, node], from its values and bounds by point.

    The program gives it no value at an interval's start. The end of the interval before is the
    most exact one, unless the control jumps there. Then, and in the first interval, the parabola
    through the three points is extended back, within the bounds.
    """
    at_starts = slice(0, -1, POINTS)
    inside = control[1:].reshape(-1, POINTS)
    previous_ends = control[at_starts]
    extended = inside[:, 0] + (inside - inside[:, :1]) @ TO_START
    extended = np.clip(extended, low[at_starts], high[at_starts])
    is_continuous = np.abs(extended - previous_ends) < SMALLEST_JUMP * np.ptp(inside, axis=1)
    is_continuous[0] = False
    return np.column_stack([np.where(is_continuous, previous_ends, extended), inside])


def _piecewise_constant_controls(equations: Equations, form: Form) -> set[str]:
    """Return the controls that enter linearly, and have no limits but fixed bounds."""
    controls = set(equations.control_names)
    excluded = set[str]()
    for part in (equations.payoff, *(state.motion for state in equations.states)):
        slopes = gradient_of(part, lambda symbol: symbol.name in controls)
        excluded |= {symbol.name for symbol, slope in slopes.items() if names_in(slope) & controls}
    for limit in form.limits:
        varying = names_in(limit.expression) - equations.names.constants
        if len(varying) > 1:
            excluded |= varying
    return controls - excluded
