"""The controls that are allowed in a state, as the image of the unit box.

Each control is given as a share of its range. It runs from its lowest allowed value at a share of 0
to its highest at 1, given the state and the controls before it. In between, the share is linear in
asinh(control/unit), so that a wide range is still resolved near zero.

A constraint narrows the range of the last control that it involves, so that it binds on a face of
the box. A limit on the stock alone applies to the stock that the decision leads to, before that
year's shocks.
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

SCALES_IN_UNIT = 3  # a control's unit, as a multiple of its scale
WIDEST = 1e4  # in its units: the range of a control with no bound
AT_WIDEST = 0.99  # of that: a control beyond this has run to the end of the range
HALVINGS = 45  # of a range, in the search for the root of a curved limit
SCANS = {1: 41, 2: 9, 3: 5}  # shares tried for each continuous control, by the number of those
SMALLEST_SCAN = 3  # with more controls than that
# A log or a root can put a narrow peak beside a bound. So a single continuous control is also tried
# at these distances from each end.
NEAR_ENDS = np.array([0.001, 0.003, 0.006, 0.011, 0.017])


@dataclass(frozen=True)
class _ControlRange:
    """What limits one control."""

    name: str
    bounds: Tape  # gives its lowest and highest values
    slacks: Sequence[Tape]  # of the limits in which it is the last control; none may be negative
    unit: float  # the range is even up to about this size, and logarithmic beyond
    values: tuple[float, ...]  # the only ones that it may take, if they are listed


class Chosen(NamedTuple):
    """The controls that are chosen at each point."""

    controls: np.ndarray  # [control, point]
    shares: np.ndarray  # [control, point], that give them
    breach: np.ndarray  # [point], the total by which limits could not be kept


class Choices:
    """The map from shares to controls, for a model and any further `constraints`.

    `scan` holds the shares that a search should try for each control. `continuous` holds the
    positions of the controls that are not limited to listed values.
    """

    def __init__(
        self,
        model: Model,
        constraints: Sequence[Constraint],
        scales: Scales,
        time: Time,
        states: Sequence[str],
    ) -> None:
        """Assign each limit to its control. `states` names the dimensions of the state."""
        equations = model.equations
        slacks = _slacks(model, [*equations.constraints, *constraints], scales, time)
        slacks += _slacks(model, _state_bounds(model), scales, time)
        self._ranges: list[_ControlRange] = []
        for k, (control, scale) in enumerate(zip(equations.controls, scales.controls)):
            later = [other.symbol for other in equations.controls[k + 1 :]]
            tapes = [tape_of(g) for g in slacks if g.has(control.symbol) and not g.has(*later)]
            bounds = tape_of(control.lower, ceiling(equations, control))
            unit = SCALES_IN_UNIT * scale
            self._ranges.append(
                _ControlRange(control.name, bounds, tapes, unit, tuple(control.values))
            )
        used: set[str] = set()
        for allowed in self._ranges:
            for tape in (allowed.bounds, *allowed.slacks):
                used.update(tape.inputs)
        self._states = states
        self._constants = sorted(used - {*states, *equations.control_names})
        self._listed = np.array([value for allowed in self._ranges for value in allowed.values])

        self.continuous = np.array(
            [k for k, allowed in enumerate(self._ranges) if not allowed.values], int
        )
        continuous_scan = np.linspace(0, 1, SCANS.get(len(self.continuous), SMALLEST_SCAN))
        if len(self.continuous) == 1:
            continuous_scan = np.union1d(continuous_scan, np.append(NEAR_ENDS, 1 - NEAR_ENDS))
        self.scan = [
            np.linspace(0, 1, len(allowed.values)) if allowed.values else continuous_scan
            for allowed in self._ranges
        ]
        if math.prod(map(len, self.scan)) > limits.POLICY_CHOICES:
            raise InputError(
                f"{model.name}: there are too many controls, or listed values, to try them all at "
                "every stock. Use `tune` to find the best rule of a given form."
            )

    def at(
        self,
        values: Mapping[str, Any],
        x: np.ndarray,
        shares: np.ndarray,
        wanted: np.ndarray | None = None,
    ) -> Chosen:
        """Return the controls for the `shares` in the states x, given the constants in `values`.

        A share that is strictly between 0 and 1 is first moved to give any `wanted` control.
        """
        numbers = np.array([wanted is not None, *(values[name] for name in self._constants)], float)
        if wanted is None:
            wanted = shares  # it only fills the place, and is not read
        if x.shape != (len(self._states), shares.shape[1]) or wanted.shape != shares.shape:
            raise ValueError("each point needs a state and a choice")
        rows = at_points(_choose, self, x, shares, wanted, numbers, self._listed)
        count = len(shares)
        return Chosen(rows[:count], rows[count:-1], rows[-1])

    def is_unbounded(self, controls: np.ndarray) -> bool:
        """Return whether any of `controls` [control, ...] is at the end of an unbounded range."""
        return any(
            (abs(row) > AT_WIDEST * WIDEST * allowed.unit).any()
            for allowed, row in zip(self._ranges, controls)
        )


def _choose(
    code: Code,
    choices: Choices,
    x: Table,
    shares: Table,
    wanted: Table,
    numbers: Table,
    listed: Table,
) -> list[Number]:
    """Write the code that gives the fields of `Chosen` at one point.

    The first of the `numbers` is 1 if any controls are `wanted`, and the rest are the constants.
    `listed` holds the listed values of one control after another.
    """
    values = {name: numbers[k] for k, name in enumerate(choices._constants, 1)}
    values |= {name: x.own(k) for k, name in enumerate(choices._states)}
    final_shares = []
    breach = code.constant(0)

    def slack_at(slack: Tape, name: str, value: Number) -> Number:
        return code.run(slack, values | {name: value})[0]

    for k, allowed in enumerate(choices._ranges):
        unit = allowed.unit
        low, high = code.run(allowed.bounds, values)
        share = shares.own(k)
        if allowed.values:
            # Take the nearest listed value. A share of NaN counts as 0, to stay within the table.
            position = code.where(share > 0, code.minimum(share, 1), 0) * (len(allowed.values) - 1)
            nearest = -code.call("floor", 0.5 - position)
            value = listed.after(nearest)[0]
            listed = listed.after(code.constant(len(allowed.values)))
            breach += code.maximum(code.maximum(low - value, value - high), 0) / unit
        else:
            low = code.maximum(low, -WIDEST * unit)
            high = code.minimum(high, code.maximum(low, 0) + WIDEST * unit)
            high = code.where(high > low, high, low)
            for slack in allowed.slacks:
                low, high = _narrow(code, partial(slack_at, slack, allowed.name), low, high)
            # `start`, `width` and `offset` are in asinh(control/unit).
            start = code.asinh(low / unit)
            width = code.asinh(high / unit) - start
            moved_share = code.variable(share)
            is_inside = (share > tolerances.ZERO) & (share < 1 - tolerances.ZERO) & (width > 0)
            is_wanted = numbers[0] > 0
            with code.when(is_wanted & is_inside):
                offset = code.asinh(wanted.own(k) / unit) - start
                moved_share[0] = code.clip(offset / width, 0, 1)
            share = moved_share[0]
            value = code.sinh(start + share * width) * unit
            # The ends are met exactly, free of the rounding in sinh and asinh.
            value = code.where(share <= 0, low, value)
            value = code.where(share >= 1, high, value)
        values[allowed.name] = value
        final_shares.append(share)
        for slack in allowed.slacks:
            excess = -code.run(slack, values)[0] - tolerances.ZERO
            breach += code.where(excess > 0, excess, 0)
    controls = [values[allowed.name] for allowed in choices._ranges]
    return [*controls, *final_shares, breach]


def _narrow(
    code: Code, slack: Callable[[Number], Number], low: Number, high: Number
) -> tuple[Number, Number]:
    """Write the code that narrows a range to where `slack` is not negative, and return its ends.

    If the slack is negative at just one end, that end moves in to its root. One secant step is
    tried, and then bisection. Otherwise the range is left as it is.
    """
    at_low = slack(low)
    at_high = slack(high)
    fails_high = at_high < 0
    is_cut = (at_low < 0) ^ fails_high
    root = code.variable(low + (high - low) * at_low / (at_low - at_high))
    with code.when(is_cut):
        # That is exact for a linear limit. It may also be a second root, at the allowed end.
        allowed_end = code.where(fails_high, low, high)
        residual = slack(root[0])
        is_root = (residual < tolerances.ROUNDING) & (residual > -tolerances.ROUNDING)
        with code.when(~is_root | code.compare("oeq", root[0], allowed_end)):
            root[0] = allowed_end
            outside = code.variable(code.where(fails_high, high, low))
            with code.repeated(HALVINGS):
                middle = (root[0] + outside[0]) / 2
                fails = slack(middle) < 0
                outside[0] = code.where(fails, middle, outside[0])
                root[0] = code.where(fails, root[0], middle)
    new_low = code.where(is_cut & ~fails_high, root[0], low)
    new_high = code.where(is_cut & fails_high, root[0], high)
    return new_low, new_high


def _state_bounds(model: Model) -> list[Constraint]:
    """Return each state's `min` and `max` as constraints."""
    states = model.equations.states
    slacks = [state.symbol - state.lower for state in states if state.lower != -sp.oo]
    slacks += [state.upper - state.symbol for state in states if state.upper is not None]
    return [Constraint("", slack) for slack in slacks]


def _slacks(
    model: Model, constraints: Sequence[Constraint], scales: Scales, time: Time
) -> list[sp.Expr]:
    """Return each limit as an expression of order 1 that must not be negative.

    An equality gives two. A limit with no control in it is written for the next period's state.
    """
    equations = model.equations
    slacks = []
    controls = {control.name: control for control in equations.controls}
    sizes = spreads_of(model, scales, [limit.expression for limit in constraints], model.values())
    for limit, size in zip(constraints, sizes.tolist()):
        slack = limit.expression
        lags = longest_lags([slack])
        for name in lags.keys() & controls.keys():
            if not model.knows_previous(controls[name]):
                raise InputError(
                    f"{model.name}: {quote(limit.text)} needs last year's {name} from the start. "
                    f"Give controls.{name} a `previous`."
                )
        if names_in(slack).isdisjoint(controls):
            ahead = {lag: lagged(lag.variable, lag.years - 1) for lag in every_lag(lags)}
            ahead |= {
                state.symbol: equations.following(state, time.steps) for state in equations.states
            }
            ahead |= {clock: clock + time.years(sp.S.One) for clock in (T, YEAR)}
            slack = slack.xreplace(ahead)
        slacks.append(slack / size)
        if limit.equality:
            slacks.append(-slack / size)
    return slacks
