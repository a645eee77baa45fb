"""The controls that are allowed in a state, as the image of the unit box.

Each control in turn runs from its lowest allowed value at t = 0 to its highest at t = 1, given the
state and the controls before it. A constraint narrows the range of the last control that it
involves, so that it binds on a face of the box. A limit on the stock alone applies to the stock
that the decision leads to, before that year's shocks.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.compile.pointwise import Code, Number, Table, at_points
from bioecon.compile.tape import Tape, tape_of
from bioecon.dynamics.scales import Scales, spreads_of
from bioecon.dynamics.year import ceiling
from bioecon.errors import InputError, quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.time import Time
from bioecon.model.variables import (
    YEAR,
    T,
    every_lag,
    lagged,
    longest_lags,
    names_in,
)
from bioecon.numerics import tolerances

WIDEST = 1e4  # times its scale: the range of a control with no bound
NEAR_ENDS = np.array([0.001, 0.003, 0.006, 0.011, 0.017])
HALVINGS = 45  # of a range, in the search for the root of a curved limit
SCANS = {1: 41, 2: 9, 3: 5}  # values tried for each of so many continuous controls; or else 3


@dataclass(frozen=True)
class _Range:
    name: str
    bounds: Tape
    slacks: Sequence[Tape]  # each must not be negative
    unit: float  # the range is even up to about this size, and logarithmic beyond
    values: tuple[float, ...]  # the listed ones, if any


class Chosen(NamedTuple):
    controls: np.ndarray  # [control, point]
    t: np.ndarray  # that gives them
    breach: np.ndarray  # [point], of limits that could not be kept


class Choices:
    def __init__(
        self,
        model: Model,
        constraints: Sequence[Constraint],
        scales: Scales,
        time: Time,
        states: Sequence[str],
    ) -> None:
        equations = model.equations
        self._ranges = list[_Range]()
        stated = _slacks(model, [*equations.constraints, *constraints], scales, time)
        bounds = [s.symbol - s.lower for s in equations.states if s.lower != -sp.oo]
        bounds += [
            state.upper - state.symbol for state in equations.states if state.upper is not None
        ]
        slacks = [*stated, *_slacks(model, [Constraint("", g) for g in bounds], scales, time)]
        for k, (control, scale) in enumerate(zip(equations.controls, scales.controls)):
            later = [other.symbol for other in equations.controls[k + 1 :]]
            own = [tape_of(g) for g in slacks if g.has(control.symbol) and not g.has(*later)]
            ends = tape_of(control.lower, ceiling(equations, control))
            self._ranges.append(_Range(control.name, ends, own, 3 * scale, tuple(control.values)))
        self._states = states
        used = {n for one in self._ranges for g in (one.bounds, *one.slacks) for n in g.inputs}
        self._constants = sorted(used - {*states, *equations.control_names})
        self._listed = np.array([value for one in self._ranges for value in one.values])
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
        self,
        known: Mapping[str, Any],
        x: np.ndarray,
        t: np.ndarray,
        wanted: np.ndarray | None = None,
    ) -> Chosen:
        """The controls for `t` [control, point] in the states x, given the `known` constants.

        Where t is inside its range, it is first moved to give any `wanted` controls.
        """
        numbers = np.array([wanted is not None, *(known[name] for name in self._constants)], float)
        wanted = t if wanted is None else wanted
        if x.shape != (len(self._states), t.shape[1]) or wanted.shape != t.shape:
            raise ValueError("each point needs a state and a choice")
        found = at_points(_chosen, self, x, t, wanted, numbers, self._listed)
        return Chosen(found[: len(t)], found[len(t) : -1], found[-1])

    def is_unbounded(self, controls: np.ndarray) -> bool:
        """Whether any of `controls` [control, ...] is at the end of a range with no bound."""
        return any(
            (abs(row) > 0.99 * WIDEST * r.unit).any() for r, row in zip(self._ranges, controls)
        )


def _chosen(
    code: Code, choices: Choices, x: Table, t: Table, wanted: Table, numbers: Table, listed: Table
) -> list[Number]:
    """The fields of `Chosen` at one point. The first of the `numbers` says if any are `wanted`."""
    known = {name: numbers[k] for k, name in enumerate(choices._constants, 1)}
    known |= {name: x.own(k) for k, name in enumerate(choices._states)}
    shares = []
    breach = code.constant(0)

    def slack_at(slack: Tape, name: str, value: Number) -> Number:
        return code.run(slack, known | {name: value})[0]

    for k, one in enumerate(choices._ranges):
        low, high = code.run(one.bounds, known)
        share = t.own(k)
        if one.values:
            place = code.where(share > 0, code.minimum(share, 1), 0) * (len(one.values) - 1)
            value = listed.after(-code.call("floor", 0.5 - place))[0]
            listed = listed.after(code.constant(len(one.values)))
            breach += code.maximum(code.maximum(low - value, value - high), 0) / one.unit
        else:
            low = code.maximum(low, -WIDEST * one.unit)
            high = code.minimum(high, code.maximum(low, 0) + WIDEST * one.unit)
            high = code.where(high > low, high, low)
            for slack in one.slacks:
                low, high = _narrowed(code, partial(slack_at, slack, one.name), low, high)
            first = code.asinh(low / one.unit)
            width = code.asinh(high / one.unit) - first
            moved = code.variable(share)
            is_inside = (share > tolerances.ZERO) & (share < 1 - tolerances.ZERO) & (width > 0)
            with code.when((numbers[0] > 0) & is_inside):
                offset = code.asinh(wanted.own(k) / one.unit) - first
                moved[0] = code.clip(offset / width, 0, 1)
            share = moved[0]
            value = code.sinh(first + share * width) * one.unit
            value = code.where(share <= 0, low, value)
            value = code.where(share >= 1, high, value)
        known[one.name] = value
        shares.append(share)
        for slack in one.slacks:
            excess = -code.run(slack, known)[0] - tolerances.ZERO
            breach += code.where(excess > 0, excess, 0)
    return [*(known[one.name] for one in choices._ranges), *shares, breach]


def _narrowed(
    code: Code, slack: Callable[[Number], Number], low: Number, high: Number
) -> tuple[Number, Number]:
    """Where `slack` is negative at one end of the range only, that end is moved in to its root."""
    at_low = slack(low)
    at_high = slack(high)
    falls = at_high < 0
    is_cut = (at_low < 0) ^ falls
    root = code.variable(low + (high - low) * at_low / (at_low - at_high))
    with code.when(is_cut):
        # That is exact for a linear limit. It may also be a second root, at the allowed end.
        allowed = code.where(falls, low, high)
        left = slack(root[0])
        is_root = (left < tolerances.ROUNDING) & (left > -tolerances.ROUNDING)
        with code.when(~is_root | code.compare("oeq", root[0], allowed)):
            root[0] = allowed
            outside = code.variable(code.where(falls, high, low))
            with code.repeated(HALVINGS):
                middle = (root[0] + outside[0]) / 2
                fails = slack(middle) < 0
                outside[0] = code.where(fails, middle, outside[0])
                root[0] = code.where(fails, root[0], middle)
    return code.where(is_cut & ~falls, root[0], low), code.where(is_cut & falls, root[0], high)


def _slacks(
    model: Model, constraints: Sequence[Constraint], scales: Scales, time: Time
) -> list[sp.Expr]:
    """Each limit as an expression of order 1 that must not be negative."""
    equations = model.equations
    found = []
    controls = {control.name: control for control in equations.controls}
    sizes = spreads_of(model, scales, [limit.expression for limit in constraints], model.values())
    for limit, size in zip(constraints, sizes.tolist()):
        g = limit.expression
        lags = longest_lags([limit.expression])
        for name in lags.keys() & controls.keys():
            if not model.knows_previous(controls[name]):
                raise InputError(
                    f"{model.name}: {quote(limit.text)} needs last year's {name} from the start. "
                    f"Give controls.{name} a `previous`."
                )
        if names_in(g).isdisjoint(controls):
            ahead = {lag: lagged(lag.variable, lag.years - 1) for lag in every_lag(lags)}
            ahead |= {s.symbol: equations.following(s, time.steps) for s in equations.states}
            g = g.xreplace(ahead | {now: now + time.years(sp.S.One) for now in (T, YEAR)})
        found += [g / size, -g / size][: 1 + limit.equality]
    return found
