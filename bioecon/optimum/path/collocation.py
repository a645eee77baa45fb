"""A problem in continuous time as the same kind of Pyomo model, by Radau collocation.

In an interval of width h, each state is the cubic through its start x0 and its three points:

    sum_m SLOPES[j, m] x_m = h rate(x_j, u_j),
    value = the sum of h QUADRATURE[j] exp(-discount t_j) payoff_j.

Points are numbered through the whole horizon from the start, 0. A control that enters linearly has
one value in an interval, since more would chatter on a singular arc.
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
from bioecon.optimum.path.dense_output import NODES, QUADRATURE, SLOPES, TO_START, DenseOutput
from bioecon.optimum.path.form import Form
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.path.transcription import Transcription


class Collocation(Transcription):
    def __init__(self, source: Model, form: Form, edges: np.ndarray, goal: Goal) -> None:
        self.edges = edges
        self.widths = np.diff(edges)
        self.times = self.points_of(edges)
        self._held = _held(source.equations, form)
        whole = 3 * np.searchsorted(edges, np.arange(edges[-1] + 1) - tolerances.MOMENT)
        super().__init__(source, form, whole, goal)
        self._add(
            "@time", pyo.Param(self.model.dates, initialize=dict(enumerate(self.times.tolist())))
        )

    @staticmethod
    def points_of(edges: np.ndarray) -> np.ndarray:
        return np.append(0, edges[:-1, None] + np.diff(edges)[:, None] * NODES[1:])

    def _decisions(self, control: str | None = None) -> range:
        return range(1, self.last + 1, 3 if control in self._held else 1)

    def _place(self, name: str, point: int) -> int:
        return point - (point - 1) % 3 if name in self._held else point

    def stages(self, points: np.ndarray, is_state: bool) -> np.ndarray:
        return super().stages(points, True)

    def shares(self, points: np.ndarray) -> np.ndarray:
        return self.widths[(points - 1) // 3]

    def inputs(self, source: Model) -> dict[str, np.ndarray]:
        return source.inputs_at(np.maximum(self.times - INSIDE, 0))

    def spread(self, guess: np.ndarray) -> np.ndarray:
        if guess.shape[1] == len(self.times):
            return guess
        even = np.linspace(0, self.horizon, guess.shape[1])
        states = [np.interp(self.times, even, row) for row in guess[: len(self.states)]]
        intervals = np.searchsorted(even[1:-1], self.times - INSIDE)
        return np.vstack([states, guess[len(self.states) :, intervals]])

    def _add_dynamics(self) -> None:
        slopes = SLOPES.tolist()
        widths = self.widths.tolist()
        for name, rate in zip(self.states, self.form.transition):
            x = self.parts[name]
            self.model.dynamics[name, 0] = x[0] - self.start[name] == 0
            for point in range(1, self.last + 1):
                cell, j = divmod(point - 1, 3)
                rise = sum(slope * x[3 * cell + m] for m, slope in enumerate(slopes[j]))
                self.model.dynamics[name, point] = rise - widths[cell] * self.at(rate, point) == 0

    def _weighted(self, time: Time) -> Iterator[tuple[int, Any]]:
        shares = (self.widths[:, None] * QUADRATURE).ravel().tolist()
        for point, (share, when) in enumerate(zip(shares, self.times[1:].tolist()), 1):
            yield point, share * time.weight(when)

    def _years_of(self, limit: Constraint) -> range:
        first = self.last if limit.final else int(self.nodes[min(limit.since, self.horizon)])
        return range(max(first, 1), self.last + 1)

    def dense_output(
        self,
        source: Model,
        series: Mapping[str, np.ndarray],
        duals: np.ndarray,
        time: Time,
    ) -> DenseOutput:
        """From each variable by point, and the `duals` [state, point] of the dynamics."""
        found = {}
        regimes = {}
        for name, dual in zip(self.states, duals[:, 1:].reshape(len(duals), -1, 3)):
            found[name] = sliding_window_view(series[name], 4)[::3]
            prices = np.column_stack([-dual @ SLOPES[:, 0], dual / QUADRATURE])
            found[f"shadow_{name}"] = prices / time.weight(sliding_window_view(self.times, 4)[::3])
        known = source.values().plus({**self.inputs(source), **series})
        for control in self.equations.controls:
            bounds = tape_of(control.lower, sp.oo if control.upper is None else control.upper)
            low, high = bounds.stacked(known, self.times.shape)
            own = series[control.name]
            near = tolerances.RESIDUAL * (
                np.abs(own) @ np.append(0, self.widths.repeat(3)) / (3 * self.horizon)
            )
            regime = np.where(own - low <= near, -1, high - own <= near)
            regimes[control.name] = regime[1:].reshape(-1, 3)
            inside = own[1:].reshape(-1, 3)
            ends = own[:-1:3]
            starts = np.clip(
                inside[:, 0] + (inside - inside[:, :1]) @ TO_START, low[:-1:3], high[:-1:3]
            )
            # The end of the interval before is more exact, unless the control jumps there.
            smooth = np.abs(starts - ends) < 0.05 * np.ptp(inside, axis=1)
            smooth[0] = False
            found[control.name] = np.column_stack([np.where(smooth, ends, starts), inside])
        return DenseOutput(self.edges, found, regimes, frozenset(self._held))

    def earned(self, payoff: np.ndarray, time: Time) -> np.ndarray:
        """Each year's, discounted to its start, from the payoff by point."""
        years = self.stages(np.arange(1, self.last + 1), False)
        shares = (self.widths[:, None] * QUADRATURE).ravel() * time.weight(self.times[1:] - years)
        return np.bincount(years, shares * payoff[1:])


def _held(equations: Equations, form: Form) -> set[str]:
    """The controls that enter linearly, and have no limits but fixed bounds."""
    controls = {*equations.control_names}
    tied = set[str]()
    for part in (equations.payoff, *(state.motion for state in equations.states)):
        slopes = gradient_of(part, lambda symbol: symbol.name in controls)
        tied |= {symbol.name for symbol, slope in slopes.items() if names_in(slope) & controls}
    for limit in form.limits:
        if len(used := names_in(limit.expression) - equations.names.constants) > 1:
            tied |= used
    return controls - tied
