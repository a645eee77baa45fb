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
from bioecon.model.model import Model
from bioecon.model.variables import name_and_lag, names_in
from bioecon.optimum.bellman.choices import WIDEST
from bioecon.optimum.bellman.grid import Axis
from bioecon.optimum.bellman.stage import Stage

CROWDED = 0.7  # the share of the nodes that lie among the visited states
TROUBLED = 0.6  # nodes that are drawn to the largest errors, for each one elsewhere
SAMPLES_PER_NODE = 20  # at which the density of the nodes is integrated
MARGIN = 0.15  # of the visited range, to be kept between it and an end of the grid
VISITED = [0.001, 0.999]  # the quantiles that bound the visited range
# The limits of a range's `resolution`.
FINEST = 1e-7
COARSEST = 0.1

# The first range of a state, in multiples of its scale or of its initial value if that is larger.
HEADROOM = 1.5  # its top, if it cannot be negative; or so many times the most that trial runs reach
SIGNED_REACH = 4  # its ends, if it can be negative
FIRST_FOCUS = 1.2  # the top of the focus
LOGGED_DEPTH = 300  # a logged axis begins this many times below the stock
LARGEST_SHOCK = 30  # the most by which a multiplier's highest values raise the top

TRIAL_YEARS = 200
EARLY_YEARS = 150  # a variable that still grows after these is taken to grow without end
STILL_GROWING = 1.1  # times its most in those years
HEAVY_USE = 30  # times its scale: the most that is tried of a control with no `max`
# A payoff is steep at zero if, when the stock falls a hundredfold towards it, the distance from the
# payoff at zero falls by less than this. For a straight line it falls by 100, and for a root by 10.
STEEP_RATIO = 50


@dataclass(frozen=True)
class Range:
    """The span of one dimension of the state, and what decides the spacing of its nodes."""

    low: float
    high: float
    floor: float  # the state's own bounds
    cap: float
    logged: bool  # whether the payoff falls without limit as the state vanishes
    steep: bool  # whether it stays finite there but is steep, like a square root
    focus: tuple[float, float]  # where the paths go, and so where most nodes do
    resolution: float = COARSEST  # of the focus's top: below this stock, nodes come no closer
    trouble_spots: tuple[float, ...] = ()  # where earlier grids were most in error

    def _warp(self, x: np.ndarray) -> np.ndarray:
        """Return the coordinate in which nodes are placed: straight near a centre, and then log."""
        if self.logged:
            return np.log(x)
        centre, unit = self._centre_and_unit
        return np.arcsinh((x - centre) / unit)

    def _unwarp(self, y: np.ndarray) -> np.ndarray:
        if self.logged:
            return np.exp(y)
        centre, unit = self._centre_and_unit
        return centre + unit * np.sinh(y)

    @property
    def _centre_and_unit(self) -> tuple[float, float]:
        """The centre of the warp, and the distance from it over which the warp is straight."""
        first, last = self.focus
        if self.floor == 0:
            return 0.0, last * self.resolution
        return (first + last) / 2, (last - first) / 2

    def axis(self, count: int, curved: bool, alone: bool) -> Axis:
        """Return an axis of `count` nodes, at even quantiles of a density in the warped coordinate.

        The density is uniform, plus a plateau over the focus and a peak at each trouble spot.
        Unless the state is `alone`, its few outer nodes are too far apart to bend a curve through,
        so the axis is curved only within the focus.
        """
        ends = self._warp(np.array([self.low, self.high]))
        first, last = self._warp(np.array(self.focus))
        y = np.linspace(ends[0], ends[1], SAMPLES_PER_NODE * count)
        shoulder = (last - first) / 10
        plateau = np.tanh((y - first) / shoulder + 1) - np.tanh((y - last) / shoulder - 1)
        density = CROWDED * plateau / plateau.sum() + (1 - CROWDED) / len(y)
        if self.trouble_spots:
            spots = self._warp(np.array(self.trouble_spots))
            cells_away = (y[:, None] - spots) * count / (last - first)
            peaks = np.exp(-((cells_away / 2) ** 2)).sum(axis=1) + np.finfo(float).tiny
            density += TROUBLED * peaks / peaks.sum()
        cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
        nodes = self._unwarp(np.interp(np.linspace(0, cumulative[-1], count), cumulative, y))
        nodes[0] = self.low
        nodes[-1] = self.high
        curved_within = (-math.inf, math.inf) if alone else self.focus
        return Axis(nodes, self.logged, curved, curved_within)

    def focused_on(self, visited: np.ndarray) -> "Range":
        """Return the range with its focus on the `visited` values, and wider if they near an end.

        An end that moves goes well past them, so that few widenings are needed.
        """
        first, last = np.quantile(visited, VISITED)
        if self.logged:
            first = max(first, self.low * 1e-6)  # a stock that is gone has no log
            last = max(last, first)
            focus_low = first / (1 + MARGIN)
            focus_high = last * (1 + MARGIN)
            low = first / 30 if first < 5 * self.low else self.low
            high = 3 * last if focus_high > self.high else self.high
        else:
            width = max(last - first, MARGIN * max(abs(first), abs(last)))
            if not width:  # the paths never leave zero
                width = np.ptp(self.focus)
            focus_low = first - MARGIN * width
            focus_high = last + MARGIN * width
            low = first - 2 * width if focus_low < self.low else self.low
            high = last + 2 * width if focus_high > self.high else self.high
        low = max(low, self.floor)
        high = min(high, self.cap)
        focus = (max(focus_low, low), min(focus_high, high))
        # A stock that fades away needs nodes all the way down. One that is simply gone does not,
        # unless it is steep: then it may be gone only because the last grid was too coarse.
        if self.steep:
            small_stock = first
        else:
            small_stock = np.quantile(np.append(visited[visited > 0], focus[1]), 0.1)
        resolution = np.clip(small_stock / (focus[1] or 1), FINEST, COARSEST)
        return replace(self, low=low, high=high, focus=focus, resolution=resolution)


def first_ranges(stage: Stage) -> list[Range]:
    """Return a first range for each dimension of the state, before any policy is known."""
    reached = _most_reached(stage)
    return [_first_range(stage, k, reached) for k in range(len(stage.symbols))]


def _first_range(stage: Stage, k: int, reached: np.ndarray) -> Range:
    """Return the first range of dimension k, given the most that each variable has `reached`."""
    model = stage.model
    position = _variable_position(stage, k)
    variable = model.equations.variables[position]
    size = max(stage.scales.variables[position], abs(stage.start[k]))
    floor = _constant_bound(model, variable.lower, -math.inf)
    cap = _constant_bound(model, variable.upper, math.inf)
    high = HEADROOM * max(size, reached[position]) if floor >= 0 else SIGNED_REACH * size
    if position in stage.multipliers:
        multiplier = stage.multipliers[position]
        noise, _ = multiplier.quadrature(7)
        high *= np.clip(multiplier.at(noise).max(), 1, LARGEST_SHOCK)
    logged, steep = _payoff_near_zero(stage, k) if floor == 0 else (False, False)
    if logged:
        low = min(size, stage.start[k] or size) / LOGGED_DEPTH
    else:
        low = max(floor, -SIGNED_REACH * size)
    high = min(high, cap)
    if not high > low:
        high = low + size
    if logged:
        focus = (size / 10, min(size * FIRST_FOCUS, high))
    else:
        focus = (low, min(max(size * FIRST_FOCUS, low + size), high))
    if cap <= low:  # a grid needs some width, even if the bounds leave none
        cap = max(cap, high)
    return Range(low, high, floor, cap, logged, steep, focus)


def _variable_position(stage: Stage, k: int) -> int:
    """Return the position among the model's variables of dimension k, which may be a lag of one."""
    name = name_and_lag(stage.symbols[k])[0]
    return stage.model.equations.variable_names.index(name)


def _constant_bound(model: Model, bound: sp.Expr | None, otherwise: float) -> float:
    """Return the value of a `bound`, or `otherwise` if there is none or if it is not constant."""
    if bound is None or names_in(bound) - model.equations.names.constants:
        return otherwise
    return float(evaluate(bound, model.values()))


def _most_reached(stage: Stage) -> np.ndarray:
    """Return the most that each variable comes to under constant controls.

    The runs use no control, each at its scale, each at its heaviest, and one at a time at its
    heaviest. A run counts as 0 for a variable that grows without end in it.
    """
    equations = stage.model.equations
    steps = equations.time.steps
    scales = stage.scales.controls
    # A control with a `max` is asked for in plenty, and the simulation cuts it to that.
    multiples = [HEAVY_USE if control.upper is None else WIDEST for control in equations.controls]
    heaviest = np.array(multiples) * scales
    levels = np.column_stack([0 * scales, scales, heaviest, np.diag(heaviest)])  # [control, run]
    amounts = np.repeat(levels[:, None], TRIAL_YEARS * steps, axis=1)
    runs = trial_runs(stage.model, amounts, frozen=True)[:-1, ::steps]  # [variable, year, run]
    early = runs[:, :EARLY_YEARS].max(axis=1)
    late = runs[:, EARLY_YEARS:].max(axis=1)
    has_levelled = late <= STILL_GROWING * early
    is_moderate = early < WIDEST * stage.scales.variables[:, None]
    return np.where(has_levelled & is_moderate, early, 0).max(axis=1)


def _payoff_near_zero(stage: Stage, k: int) -> tuple[bool, bool]:
    """Return whether the payoff falls without limit, or else steeply, as dimension k vanishes.

    The payoff is the best of a few choices under the worst shock, with the other dimensions at half
    their scales.
    """
    trials = np.linspace(0, 1, 5)
    positions = [_variable_position(stage, j) for j in range(len(stage.symbols))]
    halves = stage.scales.variables[positions] / 2
    x = np.repeat(halves[:, None], len(trials), axis=1)
    shares = np.tile(trials, (stage.size, 1))
    payoffs = []
    for stock in halves[k] * np.array([1, 1e-4, 1e-6, 0]):
        x[k] = stock
        payoffs.append(stage.outcome(x, shares, 0).payoff.min(axis=0).max())
    usual, small, tiny, at_zero = payoffs
    if not np.isfinite(at_zero):
        return bool(np.isfinite(usual)), False
    return False, bool(abs(small - at_zero) < STEEP_RATIO * abs(tiny - at_zero))
