"""A span of a model's time, usually a year, written as a recurrence that can be compiled.

Each control u is cut to what is available, and then the states x move:

    u = max(min, min(wanted, available)),    x' = next(x, u), held within its bounds.

What is available is the control's `max`, and no more than leaves the stock at its `min`. In
continuous time, x' is the next stage of the classical Runge-Kutta method.

Nothing here computes a number. It builds SymPy expressions, in which `IfLess(a, b, x, y)` is x
where a < b and y elsewhere, also where a or b is NaN.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess, Least, nodes
from bioecon.compile.kernel import SCRATCH, Recurrence
from bioecon.compile.tape import Tape
from bioecon.dynamics.ticks import (
    CLOSES,
    FIRST_STAGE,
    INSIDE,
    LAST_STAGE,
    NEXT_STAGE_TIME,
    OFFSET,
    OPENS,
    TICK_WEIGHT,
    cycle_of,
)
from bioecon.model.equations import Equations
from bioecon.model.variables import (
    YEAR,
    Control,
    State,
    T,
    every_lag,
    internal,
    lagged,
    longest_lags,
    names_in,
    symbols_in,
)
from bioecon.numerics import tolerances

UNLIMITED = sp.Float(1e300)  # stands for no bound, and is finite so that arithmetic on it is safe
CUT = internal("cut")  # 1 in a year when a wanted harvest was not there
UNDEFINED = internal("undefined")  # 1 in a year when an equation had no value
FORCE = internal("force")  # the instantaneous discount rate, which applies within a span


def flag(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """Return an expression that is 1 where a < b, and 0 elsewhere."""
    return IfLess(a, b, 1, 0)


@lru_cache(maxsize=256)
def ceiling(equations: Equations, control: Control) -> sp.Expr:
    """Return the most that `control` can be, given the states and the controls before it.

    A `max` that depends on a variable is taken as it stands. Otherwise the control also stops
    where it would empty any remainder that is linear in it, with the later controls at zero.
    """
    caps = [] if control.upper is None else [control.upper]
    if not any(map(equations.varies, caps)):
        undecided = equations.controls[equations.controls.index(control) :]
        at_zero = {other.symbol: sp.S.Zero for other in undecided}
        for remainder in _remainders(equations, control):
            slope = derivative(remainder, control.symbol)
            if slope != 0 and not slope.has(control.symbol):
                slope = slope.xreplace(at_zero)
                intercept = remainder.xreplace(at_zero)
                caps.append(IfLess(slope, 0, -intercept / slope, UNLIMITED))
    return reduce(Least, dict.fromkeys(caps)) if caps else UNLIMITED


@lru_cache(maxsize=1024)
def _symbols(expression: sp.Expr) -> set[sp.Symbol]:
    return set(symbols_in(expression))


def _remainders(equations: Equations, control: Control) -> list[sp.Expr]:
    """Return the quantities that `control` must not make negative.

    They are each next stock above its `min` and, in discrete time, escapements like X - H.
    """
    remainders = []
    for state in equations.states:
        if control.symbol not in _symbols(state.motion):
            continue
        if state.lower != -sp.oo:
            remainders.append(equations.following(state) - state.lower)
        if not equations.time.is_continuous:
            remainders.extend(_escapements(equations, state.motion, control))
    return list(dict.fromkeys(remainders))


def _escapements(equations: Equations, motion: sp.Expr, control: Control) -> list[sp.Expr]:
    """Return the sums like X - H within `motion`.

    Such a sum holds the control and a stock whose `min` is zero, vanishes when all its variables
    do, and is not inside an exponential.
    """
    parts = nodes([motion])
    in_exponents = set(nodes(part.args[0] for part in parts if isinstance(part, sp.exp)))
    stock_names = {state.name for state in equations.states if state.lower == 0}
    escapements = []
    for part in parts:
        if not part.is_Add or part in in_exponents:
            continue
        if part.has(control.symbol) and names_in(part) & stock_names:
            at_zero = {symbol: 0 for symbol in symbols_in(part) if equations.varies(symbol)}
            if part.xreplace(at_zero) == 0:
                escapements.append(part)
    return escapements


def _available(control: Control) -> sp.Symbol:
    """Return the symbol for the most that `control` can be in the current tick."""
    return internal(f"available {control.name}")


class Year:
    """A builder of the recurrence for a span of so many `periods`.

    Add assignments with `let`, `carry` and `harvest`, and then call `recurrence` or `function`.
    The assignments are made in every tick (see `ticks.py`). `opening`, `closing`, `at_moment`,
    `total`, `ever` and `tally` turn values in a tick into values for the whole span, which are
    complete in its last tick. A single discrete period has no `cycle` of ticks, and needs no such
    conversion.
    """

    def __init__(self, equations: Equations, periods: float = 1, substeps: int = 0) -> None:
        self.equations = equations
        self.periods = periods
        self.cycle = cycle_of(equations.time, periods, substeps)
        self.steps: list[tuple[sp.Symbol, sp.Expr]] = []  # the assignments of a tick, in order
        self.carried: list[tuple[sp.Symbol, sp.Expr]] = []  # symbols, and their next tick's values
        self.following: dict[str, sp.Expr] = {}  # each state after the tick
        self.shortfalls: list[sp.Expr] = []  # further flags that count as a cut
        self.gaps: list[sp.Expr] = []  # flags that are 1 where a rule has no value
        self._span_names: set[str] = set()  # of symbols that already describe the whole span
        self.date = self.closing(YEAR)  # the year in which the span opens
        if self.cycle:
            self.let(T, T + OFFSET)
            self.let(YEAR, YEAR + OFFSET)

    def let(self, symbol: sp.Symbol, value: sp.Expr) -> sp.Symbol:
        """Assign `value` to `symbol` for the rest of each tick, and return the symbol."""
        value = sp.S(value)
        self.steps.append((symbol, value))
        # What is computed from a value for the whole span is such a value too. The date is exempt.
        if self._span_names and names_in(value) & (self._span_names - {self.date.name}):
            self._span_names.add(symbol.name)
        return symbol

    def carry(self, symbol: sp.Symbol, following: sp.Expr) -> None:
        """Give `symbol` the value `following` in the next tick."""
        self.carried.append((symbol, sp.S(following)))

    def tally(self, symbol: sp.Symbol, following: sp.Expr) -> None:
        """Give `symbol` the value `following` once in each span, after its last tick."""
        if self.cycle:
            following = IfLess(0, CLOSES, following, symbol)
        self.carry(symbol, following)

    def closing(self, value: sp.Expr) -> sp.Expr:
        """Return `value` as it is in the span's last tick."""
        if not self.cycle:
            return value
        symbol = self.let(internal(f"whole {len(self.steps)}"), value)
        self._span_names.add(symbol.name)
        return symbol

    def _accumulate(self, first: sp.Expr, update: Callable[[sp.Symbol], sp.Expr]) -> sp.Expr:
        """Return a running value: `first` in the first tick, and then `update` of the last one."""
        previous = sp.Symbol(f"{SCRATCH} {len(self.carried)}")
        current = self.closing(IfLess(0, OPENS, first, update(previous)))
        self.carry(previous, current)
        return current

    def opening(self, value: sp.Expr) -> sp.Expr:
        """Return `value` as it is in the span's first tick."""
        if not self.cycle:
            return value
        return self._accumulate(value, lambda previous: previous)

    def at_moment(self, moment: float, value: sp.Expr) -> sp.Expr:
        """Return `value` as it is in the tick that begins `moment` years into the span."""
        just_after = moment + 2 * INSIDE
        return self._accumulate(value, lambda previous: IfLess(OFFSET, just_after, value, previous))

    def total(self, flow: sp.Expr) -> sp.Expr:
        """Return the sum of `flow` over the span's periods, or in continuous time its integral."""
        if not self.cycle:
            return flow
        amount = TICK_WEIGHT * flow
        return self._accumulate(amount, lambda previous: previous + amount)

    def ever(self, raised: sp.Expr) -> sp.Expr:
        """Return the greatest value that the flag `raised` has in any tick of the span."""
        if not self.cycle:
            return raised
        return self._accumulate(raised, lambda previous: Greatest(previous, raised))

    def earned(self) -> sp.Expr:
        """Return the payoff of the span, discounted to its start."""
        discount = sp.exp(-FORCE * OFFSET) if self.cycle else 1
        return self.total(yearly_payoff(self.equations) * discount)

    def harvest(
        self, wanted: Mapping[str, sp.Expr], shocks: Mapping[str, sp.Expr] | None = None
    ) -> None:
        """Take the `wanted` controls and advance the states, each times its entry in `shocks`.

        This also assigns the flags `CUT` and `UNDEFINED`.
        """
        equations = self.equations
        shocks = shocks or {}
        least_stock = reduce(Least, [state.symbol - state.lower for state in equations.states])
        self._take_controls(wanted, least_stock)

        next_values = []
        for state in equations.states:
            motion = self._next_value(state, shocks.get(state.name, sp.S.One))
            next_value = self.let(internal(f"next {state.name}"), motion)
            next_values.append(next_value)
            self.following[state.name] = self._within_bounds(state, next_value)
            self.carry(state.symbol, self.following[state.name])

        # 0*log(0) and the like are expected once a stock is gone, or all that is available is
        # taken. They count as 0, and raise no flag.
        untaken = [_available(control) - control.symbol for control in equations.controls]
        least_left = reduce(Least, untaken, least_stock)
        is_undefined = IfLess(sp.Add(*next_values), UNLIMITED, 0, 1)
        self.let(UNDEFINED, self.ever(IfLess(0, least_left, is_undefined, 0)))

    def _take_controls(self, wanted: Mapping[str, sp.Expr], least_stock: sp.Expr) -> None:
        """Assign each control its `wanted` value, cut to its range, and then assign `CUT`.

        `least_stock` is the smallest height of any state above its `min`.
        """
        cuts = [*self.shortfalls, sp.S.Zero]
        for control in self.equations.controls:
            if control.stands_for is not None:
                self.let(control.symbol, control.stands_for)
                self.let(_available(control), control.symbol)
                continue
            cap = ceiling(self.equations, control)
            # These differ only for a cap of NaN, which counts as the `min` once a stock is gone.
            while_present = Greatest(cap, control.lower)
            once_gone = IfLess(control.lower, cap, cap, control.lower)
            most = self.let(_available(control), IfLess(0, least_stock, while_present, once_gone))
            wish = self.let(internal(f"wanted {control.name}"), wanted[control.name])
            taken = IfLess(control.lower, wish, Least(wish, most), control.lower)
            if control.values:
                taken = self._round_down(control, taken)
            self.let(control.symbol, taken)
            cuts.append(flag(most * (1 + tolerances.ROUNDING), wish))
        self.let(CUT, self.ever(reduce(Greatest, cuts)))

    def _round_down(self, control: Control, taken: sp.Expr) -> sp.Expr:
        """Return the largest of the control's listed values not above `taken`, or the smallest."""
        chosen = sp.Float(control.values[0])
        for k, value in enumerate(control.values[1:]):
            threshold = value - tolerances.ZERO * abs(value)
            best_so_far = IfLess(taken, threshold, chosen, value)
            chosen = self.let(internal(f"listed {control.name} {k}"), best_so_far)
        return chosen

    def _next_value(self, state: State, shock: sp.Expr) -> sp.Expr:
        """Return the state in the next tick, times its `shock`, before its bounds apply.

        In continuous time that is the next Runge-Kutta stage, or the end of the step after the
        last stage. The shock then falls once, at the end of the span.
        """
        if not self.equations.time.is_continuous:
            return state.motion * shock
        # The state at the step's start, and the weighted sum of the step's rates so far.
        carried_start = sp.Symbol(f"{SCRATCH} base {state.name}")
        carried_increment = sp.Symbol(f"{SCRATCH} gain {state.name}")
        rate = self.let(internal(f"rate {state.name}"), state.motion)
        start = self.let(
            internal(f"base {state.name}"), IfLess(0, FIRST_STAGE, state.symbol, carried_start)
        )
        earlier_stages = IfLess(0, FIRST_STAGE, 0, carried_increment)
        increment = self.let(internal(f"gain {state.name}"), earlier_stages + TICK_WEIGHT * rate)
        self.carry(carried_start, start)
        self.carry(carried_increment, increment)
        value = start + IfLess(0, LAST_STAGE, increment, NEXT_STAGE_TIME * rate)
        return value if shock == 1 else value * IfLess(0, CLOSES, shock, 1)

    def _within_bounds(self, state: State, value: sp.Expr) -> sp.Expr:
        """Return the state's next `value` held within its bounds.

        A harvested stock that falls to a rounding error of its last size is taken to be empty. NaN
        becomes the `min`, if the state has one.
        """
        if state.upper is not None:
            value = Least(value, state.upper)
        control_names = self.equations.control_names
        is_harvested = state.lower == 0 and not names_in(state.motion).isdisjoint(control_names)
        floor = tolerances.ROUNDING * state.symbol if is_harvested else state.lower
        if floor != -sp.oo:
            value = IfLess(floor, value, value, state.lower)
        if state.absorbing:
            value = IfLess(state.lower, state.symbol, value, state.lower)
        return value

    def lags(self, recorded: Iterable[sp.Expr] = ()) -> dict[str, int]:
        """Return each variable's longest lag in the equations, the assignments and `recorded`."""
        assigned = [value for _, value in [*self.steps, *self.carried]]
        used = longest_lags([*assigned, *recorded])
        stated = self.equations.lags
        names = sorted({*used, *stated})
        return {name: max(used.get(name, 0), stated.get(name, 0)) for name in names}

    def _over_span(self, value: sp.Expr) -> sp.Expr:
        """Return what is recorded of `value` for the whole span.

        What involves a control is a flow, and is totalled. All else is a stock, and is taken at
        the span's start.
        """
        if not self.cycle or names_in(value) & self._span_names:
            return value
        is_flow = not names_in(value).isdisjoint(self.equations.control_names)
        return self.total(value) if is_flow else self.opening(value)

    def recurrence(
        self, recorded: Sequence[sp.Expr], yearly: Iterable[str] = (), noisy: Iterable[str] = ()
    ) -> Recurrence:
        """Return the finished recurrence, which writes `recorded` in each span and shifts the lags.

        `yearly` names the inputs that have a value for each span, besides the model's own.
        `noisy` names those that also have one for each run.
        """
        recorded = [self._over_span(sp.S(value)) for value in recorded]
        lags = every_lag(self.lags(recorded))
        shifts = [(lag, lagged(lag.variable, lag.years - 1)) for lag in lags]
        return Recurrence(
            steps=tuple(self.steps),
            carried=(*self.carried, *shifts),
            recorded=tuple(recorded),
            yearly=frozenset({*yearly, *self.equations.names.time_inputs, *self.cycle}),
            noisy=frozenset(noisy),
            cycle=self.cycle,
            draws=self.equations.time.draws_in(int(self.periods)),
        )

    def function(self, outputs: Sequence[sp.Expr]) -> "Tape | Span":
        """Return a function that gives the `outputs` of one span, for inputs of any shape."""
        return Span(self.recurrence(outputs)) if self.cycle else Tape(outputs, self.steps)


class Span:
    """One compiled span of several ticks, with the `inputs` and `stacked` of a `Tape`."""

    def __init__(self, recurrence: Recurrence) -> None:
        self._recurrence = recurrence
        results = [*recurrence.recorded, *(value for _, value in recurrence.carried)]
        self.inputs = Tape(results, recurrence.steps).inputs
        self._run_inputs = [
            name
            for name in self.inputs
            if name not in recurrence.yearly and not name.startswith(SCRATCH)
        ]

    def stacked(self, values: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        """Return the outputs as [output, *shape], from one run for each entry of that shape."""
        flat = {
            name: np.broadcast_to(values[name], shape).ravel()
            for name in self._run_inputs
            if np.ndim(values[name])
        }
        inputs = ChainMap(flat, values)  # type: ignore[arg-type]
        _, records = self._recurrence.run(inputs, years=1, runs=math.prod(shape), keep=[0])
        return records.reshape(-1, *shape)


def lags_of(recurrence: Recurrence) -> dict[str, int]:
    """Return the longest lag of each variable whose past the recurrence carries."""
    return longest_lags(symbol for symbol, _ in recurrence.carried)


def yearly_payoff(equations: Equations) -> sp.Expr:
    """Return the payoff, with 0/0 in a year of no stock and no harvest taken as nothing earned."""
    payoff = equations.payoff
    if payoff is None:
        return sp.S.Zero
    squared_controls = sp.Add(*(control.symbol**2 for control in equations.controls))
    zero_if_undefined = IfLess(payoff, UNLIMITED, payoff, 0)
    return IfLess(0, squared_controls, payoff, zero_if_undefined)
