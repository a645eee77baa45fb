"""A span of a model's time as a recurrence: harvests are cut to what is there, and the stock moves.

    u = max(min, min(wanted, available)),    x' = next(x, u), held within its bounds

What is available is the control's `max`, and no more than leaves the stock at its `min`. In
continuous time, x' is the next stage of the classical Runge-Kutta method.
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
    BEGINS,
    CLOSES,
    ENDS,
    INSIDE,
    OFFSET,
    OPENS,
    REACH,
    WEIGHT,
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

UNLIMITED = sp.Float(1e300)
CUT = internal("cut")  # 1 in a year when a wanted harvest was not there
UNDEFINED = internal("undefined")  # 1 in a year when an equation had no value


FORCE = internal("force")  # of discounting, within a span


def available(control: Control) -> sp.Symbol:
    return internal(f"available {control.name}")


def flag(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """1 where a < b, and 0 elsewhere."""
    return IfLess(a, b, 1, 0)


@lru_cache(maxsize=256)
def ceiling(equations: Equations, control: Control) -> sp.Expr:
    """The most that `control` can be, given the states and the controls before it."""
    caps = [] if control.upper is None else [control.upper]
    if not any(map(equations.varies, caps)):
        later = equations.controls[equations.controls.index(control) :]
        unspent = {c.symbol: sp.S.Zero for c in later}
        for remainder in _remainders(equations, control):
            slope = derivative(remainder, control.symbol)
            if slope != 0 and not slope.has(control.symbol):
                slope = slope.xreplace(unspent)
                rest = remainder.xreplace(unspent)
                caps.append(IfLess(slope, 0, -rest / slope, UNLIMITED))
    return reduce(Least, dict.fromkeys(caps)) if caps else UNLIMITED


@lru_cache(maxsize=1024)
def _symbols(expression: sp.Expr) -> set[sp.Symbol]:
    return {*symbols_in(expression)}


def _remainders(equations: Equations, control: Control) -> list[sp.Expr]:
    """Quantities that a harvest must not make negative: next year's stock, and sums like X - H."""
    found = []
    for state in equations.states:
        if control.symbol not in _symbols(state.motion):
            continue
        found += [equations.following(state) - state.lower] * (state.lower != -sp.oo)
        if equations.time.is_continuous:
            continue
        exponents = set(nodes(n.args[0] for n in nodes([state.motion]) if isinstance(n, sp.exp)))
        stock_names = {s.name for s in equations.states if s.lower == 0}
        for node in nodes([state.motion]):
            if (
                node.is_Add
                and node not in exponents
                and node.has(control.symbol)
                and names_in(node) & stock_names
            ):
                empty = {symbol: 0 for symbol in symbols_in(node) if equations.varies(symbol)}
                if node.xreplace(empty) == 0:
                    found.append(node)
    return list(dict.fromkeys(found))


class Year:
    """Collects the steps of so many `periods`. Add to them, then take `recurrence`.

    Steps are done in every tick. `opening`, `total`, `ever` and `tally` speak of the whole span.
    """

    def __init__(self, equations: Equations, periods: float = 1, substeps: int = 0) -> None:
        self.equations = equations
        self.periods = periods
        self.cycle = cycle_of(equations.time, periods, substeps)
        self.steps: list[tuple[sp.Symbol, sp.Expr]] = []
        self.carried: list[tuple[sp.Symbol, sp.Expr]] = []
        self.following: dict[str, sp.Expr] = {}  # each state after the tick
        self.shortfalls: list[sp.Expr] = []  # further flags that count as a cut
        self.gaps: list[sp.Expr] = []  # flags that are 1 where a rule has no value
        self._whole: set[str] = set()  # symbols that already speak of the whole span
        self.date = self.closing(YEAR)  # at which the span opens
        for clock in (T, YEAR) if self.cycle else ():
            self.let(clock, clock + OFFSET)

    def let(self, symbol: sp.Symbol, value: sp.Expr) -> sp.Symbol:
        self.steps.append((symbol, sp.S(value)))
        if self._whole and names_in(sp.S(value)) & self._whole - {self.date.name}:
            self._whole.add(symbol.name)
        return symbol

    def carry(self, symbol: sp.Symbol, following: sp.Expr) -> None:
        self.carried.append((symbol, sp.S(following)))

    def tally(self, symbol: sp.Symbol, following: sp.Expr) -> None:
        """Carry it once, at the end."""
        self.carry(symbol, IfLess(0, CLOSES, following, symbol) if self.cycle else following)

    def closing(self, value: sp.Expr) -> sp.Expr:
        """As it is in the last tick."""
        if not self.cycle:
            return value
        self._whole.add((symbol := self.let(internal(f"whole {len(self.steps)}"), value)).name)
        return symbol

    def _gathered(self, first: sp.Expr, later: Callable[[sp.Symbol], sp.Expr]) -> sp.Expr:
        kept = sp.Symbol(f"{SCRATCH} {len(self.carried)}")
        self.carry(kept, now := self.closing(IfLess(0, OPENS, first, later(kept))))
        return now

    def opening(self, value: sp.Expr) -> sp.Expr:
        return self._gathered(value, lambda kept: kept) if self.cycle else value

    def at(self, moment: float, value: sp.Expr) -> sp.Expr:
        """As it is in the tick that begins so many years into the span."""
        return self._gathered(value, lambda kept: IfLess(OFFSET, moment + 2 * INSIDE, value, kept))

    def total(self, flow: sp.Expr) -> sp.Expr:
        return (
            self._gathered(WEIGHT * flow, lambda kept: kept + WEIGHT * flow) if self.cycle else flow
        )

    def ever(self, raised: sp.Expr) -> sp.Expr:
        return self._gathered(raised, lambda kept: Greatest(kept, raised)) if self.cycle else raised

    def earned(self) -> sp.Expr:
        """The payoff of the span, discounted to its start."""
        discount = sp.exp(-FORCE * OFFSET) if self.cycle else 1
        return self.total(yearly_payoff(self.equations) * discount)

    def harvest(
        self, wanted: Mapping[str, sp.Expr], shocks: Mapping[str, sp.Expr] | None = None
    ) -> None:
        """Take the `wanted` controls and advance the states, each times its entry in `shocks`."""
        cuts = [*self.shortfalls, sp.S.Zero]
        equations = self.equations
        # 0*log(0) and the like are expected once a stock is gone, and count as 0.
        present = reduce(Least, [state.symbol - state.lower for state in equations.states])
        for control in equations.controls:
            if control.stands_for is not None:
                self.let(available(control), self.let(control.symbol, control.stands_for))
                continue
            cap = ceiling(equations, control)
            once_gone = IfLess(control.lower, cap, cap, control.lower)
            most = IfLess(0, present, Greatest(cap, control.lower), once_gone)
            most = self.let(available(control), most)
            wish = self.let(internal(f"wanted {control.name}"), wanted[control.name])
            taken = IfLess(control.lower, wish, Least(wish, most), control.lower)
            self.let(control.symbol, self._listed(control, taken) if control.values else taken)
            cuts.append(flag(most * (1 + tolerances.ROUNDING), wish))
        self.let(CUT, self.ever(reduce(Greatest, cuts)))
        totals = []
        controls = {*equations.control_names}
        for state in equations.states:
            moved = self._moved(state, (shocks or {}).get(state.name, sp.S.One))
            totals.append(value := self.let(internal(f"next {state.name}"), moved))
            if state.upper is not None:
                value = Least(value, state.upper)
            taken_from = state.lower == 0 and names_in(state.motion) & controls
            floor = tolerances.ROUNDING * state.symbol if taken_from else state.lower
            value = value if floor == -sp.oo else IfLess(floor, value, value, state.lower)
            if state.absorbing:
                value = IfLess(state.lower, state.symbol, value, state.lower)
            self.following[state.name] = value
            self.carry(state.symbol, value)
        left = reduce(Least, [available(c) - c.symbol for c in equations.controls], present)
        undefined = IfLess(sp.Add(*totals), UNLIMITED, 0, 1)
        self.let(UNDEFINED, self.ever(IfLess(0, left, undefined, 0)))

    def _moved(self, state: State, shock: sp.Expr) -> sp.Expr:
        if not self.equations.time.is_continuous:
            return state.motion * shock
        base, gain = (sp.Symbol(f"{SCRATCH} {part} {state.name}") for part in ("base", "gain"))
        rate = self.let(internal(f"rate {state.name}"), state.motion)
        start = self.let(internal(f"base {state.name}"), IfLess(0, BEGINS, state.symbol, base))
        gained = self.let(
            internal(f"gain {state.name}"), IfLess(0, BEGINS, 0, gain) + WEIGHT * rate
        )
        self.carry(base, start)
        self.carry(gain, gained)
        moved = start + IfLess(0, ENDS, gained, REACH * rate)
        return moved if shock == 1 else moved * IfLess(0, CLOSES, shock, 1)

    def _listed(self, control: Control, taken: sp.Expr) -> sp.Expr:
        """The largest of the control's values that is not above `taken`."""
        chosen = sp.Float(control.values[0])
        for k, value in enumerate(control.values[1:]):
            below = IfLess(taken, value - tolerances.ZERO * abs(value), chosen, value)
            chosen = self.let(internal(f"listed {control.name} {k}"), below)
        return chosen

    def lags(self, recorded: Iterable[sp.Expr] = ()) -> dict[str, int]:
        used = [value for _, value in [*self.steps, *self.carried]]
        found = longest_lags([*used, *recorded])
        return {
            name: max(found.get(name, 0), self.equations.lags.get(name, 0))
            for name in sorted({*found, *self.equations.lags})
        }

    def _summary(self, value: sp.Expr) -> sp.Expr:
        """What involves a control is a flow, and all else a stock."""
        if not self.cycle or names_in(value) & self._whole:
            return value
        flows = names_in(value) & {*self.equations.control_names}
        return self.total(value) if flows else self.opening(value)

    def recurrence(
        self, recorded: Sequence[sp.Expr], yearly: Iterable[str] = (), noisy: Iterable[str] = ()
    ) -> Recurrence:
        recorded = [self._summary(sp.S(value)) for value in recorded]
        lags = every_lag(self.lags(recorded))
        shifts = [(lag, lagged(lag.variable, lag.years - 1)) for lag in lags]
        return Recurrence(
            steps=tuple(self.steps),
            carried=(*self.carried, *shifts),
            recorded=tuple(recorded),
            yearly=frozenset({*yearly, *self.equations.names.clocks, *self.cycle}),
            noisy=frozenset(noisy),
            cycle=self.cycle,
            draws=self.equations.time.draws_in(int(self.periods)),
        )

    def function(self, outputs: Sequence[sp.Expr]) -> "Tape | Span":
        """The `outputs` of one span, for inputs of any shape."""
        return Span(self.recurrence(outputs)) if self.cycle else Tape(outputs, self.steps)


class Span:
    """A compiled span that is used as a `Tape` is."""

    def __init__(self, recurrence: Recurrence) -> None:
        self._recurrence = recurrence
        results = [*recurrence.recorded, *(value for _, value in recurrence.carried)]
        self.inputs = Tape(results, recurrence.steps).inputs
        self._given = [
            n for n in self.inputs if n not in recurrence.yearly and not n.startswith(SCRATCH)
        ]

    def stacked(self, values: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        arrays = (name for name in self._given if np.ndim(values[name]))
        flat = {name: np.broadcast_to(values[name], shape).ravel() for name in arrays}
        _, records = self._recurrence.run(ChainMap(flat, values), 1, math.prod(shape), [0])  # type: ignore[arg-type]
        return records.reshape(-1, *shape)


def lags_of(recurrence: Recurrence) -> dict[str, int]:
    return longest_lags(symbol for symbol, _ in recurrence.carried)


def yearly_payoff(equations: Equations) -> sp.Expr:
    """The payoff, with 0/0 in a year of no stock and no harvest taken as nothing earned."""
    payoff = equations.payoff
    if payoff is None:
        return sp.S.Zero
    taken = sp.Add(*(control.symbol**2 for control in equations.controls))
    return IfLess(0, taken, payoff, IfLess(payoff, UNLIMITED, payoff, 0))
