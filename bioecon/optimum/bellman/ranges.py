"""The range of each state that a grid must cover, and where in it the nodes crowd.

The first range is what the model's own trial runs reach. After that it follows the policy's paths:
it widens whenever they come near an end, and most nodes go where they are. If that is not
enough, more go where the error is largest.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bioecon.compile.tape import evaluate
from bioecon.dynamics.scales import trial_runs
from bioecon.model.variables import dated, names_in
from bioecon.optimum.bellman.choices import WIDEST
from bioecon.optimum.bellman.grid import Axis
from bioecon.optimum.bellman.stage import Stage

CROWDED = 0.7  # the share of the nodes that lie among the visited states
KINKED = 0.6  # nodes beside the kinks, for each one elsewhere
MARGIN = 0.15  # of the visited range, to be kept between it and an end of the grid
FINEST = 1e-7


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    floor: float  # the state's own bounds
    cap: float
    logged: bool
    steep: bool  # at zero, like a square root
    focus: tuple[float, float]
    fine: float = 0.1  # of the focus: the size of stock below which nodes come no closer
    kinks: tuple[float, ...] = ()  # where the last grid was most in error

    def _warped(self, x: np.ndarray) -> np.ndarray:
        """Nodes are even in this: straight near the origin, and logarithmic far from it."""
        return np.log(x) if self.logged else np.arcsinh((x - self._origin[0]) / self._origin[1])

    @property
    def _origin(self) -> tuple[float, float]:
        first, last = self.focus
        return (
            (0.0, last * self.fine) if self.floor == 0 else ((first + last) / 2, (last - first) / 2)
        )

    def axis(self, count: int, curved: bool, alone: bool) -> Axis:
        """Unless it is `alone`, its few outer nodes are too far apart to bend a curve through."""
        ends = self._warped(np.array([self.low, self.high]))
        (first, last) = self._warped(np.array(self.focus))
        y = np.linspace(ends[0], ends[1], 20 * count)
        edge = (last - first) / 10
        bump = np.tanh((y - first) / edge + 1) - np.tanh((y - last) / edge - 1)
        density = CROWDED * bump / bump.sum() + (1 - CROWDED) / len(y)
        if self.kinks:
            gaps = (y[:, None] - self._warped(np.array(self.kinks))) * count / (last - first)
            bump = np.exp(-((gaps / 2) ** 2)).sum(axis=1) + np.finfo(float).tiny
            density += KINKED * bump / bump.sum()
        total = np.append(0, np.cumsum(density[1:] + density[:-1]))
        y = np.interp(np.linspace(0, total[-1], count), total, y)
        nodes = np.exp(y) if self.logged else self._origin[0] + self._origin[1] * np.sinh(y)
        nodes[[0, -1]] = self.low, self.high
        return Axis(nodes, self.logged, curved, (-math.inf, math.inf) if alone else self.focus)

    def holding(self, visited: np.ndarray) -> "Range":
        """Focused on the `visited` values, and wider if they came near an end."""
        first, last = np.quantile(visited, [0.001, 0.999])
        if self.logged:
            first = max(first, self.low * 1e-6)
            last = max(last, first)
            focus = first / (1 + MARGIN), last * (1 + MARGIN)
            low = first / 30 if first < 5 * self.low else self.low
            high = 3 * last if focus[1] > self.high else self.high
        else:
            width = max(last - first, MARGIN * max(abs(first), abs(last))) or np.ptp(self.focus)
            focus = first - MARGIN * width, last + MARGIN * width
            low = first - 2 * width if focus[0] < self.low else self.low
            high = last + 2 * width if focus[1] > self.high else self.high
        low = max(low, self.floor)
        high = min(high, self.cap)
        focus = max(focus[0], low), min(focus[1], high)
        # A stock that fades away needs nodes all the way down. One that is simply gone does not,
        # unless it is steep: then it may be gone only because the last grid was too coarse.
        least = first if self.steep else np.quantile(np.append(visited[visited > 0], focus[1]), 0.1)
        small = least / (focus[1] or 1)
        return replace(self, low=low, high=high, focus=focus, fine=np.clip(small, FINEST, 0.1))


def first_ranges(stage: Stage) -> list[Range]:
    model = stage.model
    ranges = []
    names = model.equations.variable_names
    reached = _reached(stage)
    constants = model.equations.names.constants
    values = model.values()

    def fixed(bound: sp.Expr | None, otherwise: float) -> float:
        return (
            otherwise
            if bound is None or names_in(bound) - constants
            else float(evaluate(bound, values))
        )

    for k, symbol in enumerate(stage.symbols):
        at = names.index(dated(symbol)[0])
        variable = model.equations.variables[at]
        size = max(stage.scales.variables[at], abs(stage.start[k]))
        floor, cap = fixed(variable.lower, -math.inf), fixed(variable.upper, math.inf)
        high = 1.5 * max(size, reached[at]) if floor >= 0 else 4 * size
        if at in stage.multipliers:
            high *= np.clip(
                stage.multipliers[at].at(stage.multipliers[at].quadrature(7)[0]).max(), 1, 30
            )
        logged, steep = _near_zero(stage, k) if floor == 0 else (False, False)
        low = min(size, stage.start[k] or size) / 300 if logged else max(floor, -4 * size)
        high = min(high, cap) if min(high, cap) > low else low + size
        focus = (
            (size / 10, min(size * 1.2, high))
            if logged
            else (low, min(max(size * 1.2, low + size), high))
        )
        ranges.append(
            Range(low, high, floor, max(cap, high) if cap <= low else cap, logged, steep, focus)
        )
    return ranges


def _reached(stage: Stage) -> np.ndarray:
    """The most that each variable comes to under constant controls, unless it grows without end."""
    equations = stage.model.equations
    scales = stage.scales.controls
    greatest = [
        WIDEST if control.upper is not None else 30 for control in equations.controls
    ] * scales
    levels = np.column_stack([0 * scales, scales, greatest, np.diag(greatest)])
    runs = trial_runs(
        stage.model,
        np.repeat(levels[:, None], 200 * (steps := equations.time.steps), axis=1),
        frozen=True,
    )[:-1, ::steps]
    early = runs[:, :150].max(axis=1)
    late = runs[:, 150:].max(axis=1)
    return np.where(
        (late <= 1.1 * early) & (early < WIDEST * stage.scales.variables[:, None]), early, 0
    ).max(axis=1)


def _near_zero(stage: Stage, k: int) -> tuple[bool, bool]:
    """Whether, as this stock alone vanishes, the best payoff falls without limit, and steeply."""
    names = stage.model.equations.variable_names
    sizes = stage.scales.variables
    x = np.array([[sizes[names.index(dated(symbol)[0])] / 2] * 5 for symbol in stage.symbols])
    t = np.tile(np.linspace(0, 1, 5), (stage.size, 1))
    best = []
    for stock in x[k, 0] * np.array([1, 1e-4, 1e-6, 0]):
        x[k] = stock
        best.append(stage.outcome(x, t, 0).payoff.min(axis=0).max())
    usual, small, tiny, none = best
    if not np.isfinite(none):
        return bool(np.isfinite(usual)), False
    return False, bool(abs(small - none) < 50 * abs(tiny - none))
