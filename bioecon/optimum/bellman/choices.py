"""The controls that are allowed in a state, as the image of the unit box.

Each control in turn runs from its lowest allowed value at t = 0 to its highest at t = 1, given the
state and the controls before it. A constraint narrows the range of the last control that it
involves, so that it binds on a face of the box. A limit on the stock alone applies to the stock
that the decision leads to, before that year's shocks.
"""

import math
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.compile.tape import Tape, tape_of
from bioecon.dynamics.scales import Scales
from bioecon.dynamics.year import ceiling
from bioecon.errors import InputError, quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.model.variables import (
    YEAR,
    Lag,
    T,
    every_lag,
    lagged,
    longest_lags,
    names_in,
    without_lags,
)
from bioecon.numerics import tolerances
from bioecon.numerics.roots import bisect

WIDEST = 1e4  # times its scale: the range of a control with no bound
NEAR_ENDS = np.array([0.001, 0.003, 0.006, 0.011, 0.017])
SCANS = {1: 41, 2: 9, 3: 5}  # values tried for each of so many continuous controls; or else 3


@dataclass(frozen=True)
class _Range:
    name: str
    bounds: Tape
    slacks: Sequence[Tape]  # each must not be negative
    unit: float  # the range is even up to about this size, and logarithmic beyond
    values: np.ndarray  # the listed ones, if any


class Choices:
    def __init__(
        self, model: Model, constraints: Sequence[Constraint], scales: Scales, time: Time
    ) -> None:
        equations, self._ranges = model.equations, list[_Range]()
        stated = _slacks(model, [*equations.constraints, *constraints], scales, time)
        bounds = [s.symbol - s.lower for s in equations.states if s.lower != -sp.oo]
        bounds += [
            state.upper - state.symbol for state in equations.states if state.upper is not None
        ]
        slacks = [*stated, *_slacks(model, [Constraint("", g) for g in bounds], scales, time)]
        self._stated = [tape_of(g) for g in stated]  # these may fail between two ends that hold
        for k, (control, scale) in enumerate(zip(equations.controls, scales.controls)):
            later = [other.symbol for other in equations.controls[k + 1 :]]
            own = [tape_of(g) for g in slacks if g.has(control.symbol) and not g.has(*later)]
            ends = tape_of(control.lower, ceiling(equations, control))
            self._ranges.append(
                _Range(control.name, ends, own, 3 * scale, np.array(control.values))
            )
        self.free = np.array([k for k, one in enumerate(self._ranges) if not len(one.values)], int)
        even = np.linspace(0, 1, SCANS.get(len(self.free), 3))
        if len(self.free) == 1:  # a log or a root can put a narrow peak beside a bound
            even = np.union1d(even, np.append(NEAR_ENDS, 1 - NEAR_ENDS))
        self.scan = [
            np.linspace(0, 1, len(r.values)) if len(r.values) else even for r in self._ranges
        ]
        if math.prod(map(len, self.scan)) > limits.POLICY_CHOICES:
            raise InputError(
                f"{model.name}: there are too many controls, or listed values, to try them all at "
                "every stock. Use `tune` to find the best rule of a given form."
            )

    def at(
        self, known: MutableMapping[str, Any], t: np.ndarray, wanted: np.ndarray | None = None
    ) -> np.ndarray:
        """Put the controls for `t` [control, point] into `known`. Gives any breach of a limit.

        Where t is inside its range, it is first moved to give any `wanted` controls.
        """
        breach = np.zeros(t.shape[1])
        for k, (one, share) in enumerate(zip(self._ranges, t)):
            low, high = one.bounds.stacked(known, share.shape)
            slacks = one.slacks
            if len(one.values):
                known[one.name] = value = one.values[
                    np.rint(share * (len(one.values) - 1)).astype(int)
                ]
                breach += np.maximum(np.maximum(low - value, value - high), 0) / one.unit
            else:
                low = np.maximum(low, -WIDEST * one.unit)
                high = np.fmax(low, np.minimum(high, np.maximum(low, 0) + WIDEST * one.unit))
                slacks = [
                    g for g in slacks if _narrow(g, one.name, known, low, high) or g in self._stated
                ]
                first, last = np.arcsinh(low / one.unit), np.arcsinh(high / one.unit)
                if wanted is not None:
                    moves = (
                        (share > tolerances.ZERO) & (share < 1 - tolerances.ZERO) & (last > first)
                    )
                    offset = np.arcsinh(wanted[k] / one.unit) - first
                    share[moves] = np.clip(offset[moves] / (last - first)[moves], 0, 1)
                inside = one.unit * np.sinh(first + share * (last - first))
                known[one.name] = np.where(share >= 1, high, np.where(share <= 0, low, inside))
            for slack in slacks:
                breach += np.fmax(-slack(known)[0] - tolerances.ZERO, 0)
        return breach

    def is_unbounded(self, controls: np.ndarray) -> bool:
        """Whether any of `controls` [control, ...] is at the end of a range with no bound."""
        return any(
            (abs(row) > 0.99 * WIDEST * r.unit).any() for r, row in zip(self._ranges, controls)
        )


def _narrow(
    slack: Tape, name: str, known: Mapping[str, Any], low: np.ndarray, high: np.ndarray
) -> bool:
    """Where `slack` is negative at one end of the range only, move that end in to its root.

    Says whether it is anywhere negative at both.
    """
    others = {n: known[n] for n in slack.inputs if n != name}
    at_low, at_high = slack(others | {name: np.array([low, high])})[0]
    cut = np.flatnonzero((at_low < 0) != (at_high < 0))
    hopeless = bool(((at_low < 0) & (at_high < 0)).any())
    if not len(cut):
        return hopeless

    def slack_at(value: np.ndarray, where: np.ndarray) -> np.ndarray:
        return slack({n: v[where] if np.ndim(v) else v for n, v in others.items()} | {name: value})[
            0
        ]

    falls = at_high[cut] < 0
    with np.errstate(all="ignore"):
        root = low[cut] + (high - low)[cut] * at_low[cut] / (at_low - at_high)[cut]
    # That is exact for a linear limit. It may also be a second root, at the end that is allowed.
    inside, outside = np.where(falls, low[cut], high[cut]), np.where(falls, high[cut], low[cut])
    curved = ~(np.abs(slack_at(root, cut)) < tolerances.ROUNDING) | (root == inside)
    if curved.any():
        root[curved] = bisect(
            lambda value: ~(slack_at(value, cut[curved]) < 0), inside[curved], outside[curved], 45
        )
    high[cut[falls]], low[cut[~falls]] = root[falls], root[~falls]
    return hopeless


def _slacks(
    model: Model, constraints: Sequence[Constraint], scales: Scales, time: Time
) -> list[sp.Expr]:
    """Each limit as an expression of order 1 that must not be negative."""
    equations, found = model.equations, []
    controls = {control.name: control for control in equations.controls}
    sample = scales.variables[:, None] * np.random.default_rng(0).uniform(
        0.1, 1, (len(scales.variables), 16)
    )
    typical = model.values().plus(model.present | dict(zip(equations.variable_names, sample)))
    for limit in constraints:
        g, lags = limit.expression, longest_lags([limit.expression])
        for name in lags.keys() & controls.keys():
            if controls[name].previous is None and Lag(name, 1).name not in model.given:
                raise InputError(
                    f"{model.name}: {quote(limit.text)} needs last year's {name} from the start. "
                    f"Give controls.{name} a `previous`."
                )
        size = np.ptp(np.nan_to_num(tape_of(without_lags(g)).stacked(typical, (16,)))) or 1.0
        if names_in(g).isdisjoint(controls):
            ahead = {lag: lagged(lag.variable, lag.years - 1) for lag in every_lag(lags)}
            ahead |= {s.symbol: equations.following(s, time.steps) for s in equations.states}
            g = g.xreplace(ahead | {now: now + time.years(sp.S.One) for now in (T, YEAR)})
        found += [g / size, -g / size][: 1 + limit.equality]
    return found
