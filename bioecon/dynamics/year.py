"""One year of a model as a recurrence: harvests are cut to what is there, and the stock moves.

    u = max(min, min(wanted, available)),    x' = next(x, u), held within its bounds

What is available is the control's `max`, and no more than leaves the stock at its `min`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce

import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess, Least, nodes
from bioecon.compile.kernel import Recurrence
from bioecon.model.equations import Equations
from bioecon.model.variables import (
    TIME,
    Control,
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
                slope, rest = slope.xreplace(unspent), remainder.xreplace(unspent)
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
        found += [state.motion - state.lower] * (state.lower != -sp.oo)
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


@dataclass
class Year:
    """Collects the steps of a year. Add tallies with `let` and `carry`, then take `recurrence`."""

    equations: Equations
    steps: list[tuple[sp.Symbol, sp.Expr]] = field(default_factory=list)
    carried: list[tuple[sp.Symbol, sp.Expr]] = field(default_factory=list)
    shortfalls: list[sp.Expr] = field(default_factory=list)  # further flags that count as a cut

    def let(self, symbol: sp.Symbol, value: sp.Expr) -> sp.Symbol:
        self.steps.append((symbol, sp.S(value)))
        return symbol

    def carry(self, symbol: sp.Symbol, following: sp.Expr) -> None:
        self.carried.append((symbol, sp.S(following)))

    def harvest(
        self, wanted: Mapping[str, sp.Expr], shocks: Mapping[str, sp.Expr] | None = None
    ) -> None:
        """Take the `wanted` controls and advance the states, each times its entry in `shocks`."""
        cuts = [*self.shortfalls, sp.S.Zero]
        for control in self.equations.controls:
            most = self.let(
                available(control), Greatest(ceiling(self.equations, control), control.lower)
            )
            wish = self.let(internal(f"wanted {control.name}"), wanted[control.name])
            taken = IfLess(control.lower, wish, Least(wish, most), control.lower)
            self.let(control.symbol, self._listed(control, taken) if control.values else taken)
            cuts.append(flag(most * (1 + tolerances.ROUNDING), wish))
        self.let(CUT, reduce(Greatest, cuts))
        totals = []
        for state in self.equations.states:
            value = self.let(
                internal(f"next {state.name}"), state.motion * (shocks or {}).get(state.name, 1)
            )
            totals.append(value)
            if state.upper is not None:
                value = Least(value, state.upper)
            floor = (
                state.lower + tolerances.ROUNDING * (state.symbol - state.lower)
                if names_in(state.motion) & {*self.equations.control_names} and state.lower == 0
                else state.lower
            )
            value = value if floor == -sp.oo else IfLess(floor, value, value, state.lower)
            self.carry(
                state.symbol,
                IfLess(state.lower, state.symbol, value, state.lower) if state.absorbing else value,
            )
        # 0*log(0) and the like are expected once a stock is gone, and count as 0.
        present = reduce(Least, [state.symbol - state.lower for state in self.equations.states])
        left = reduce(Least, [available(c) - c.symbol for c in self.equations.controls], present)
        undefined = IfLess(sp.Add(*totals), UNLIMITED, 0, 1)
        self.let(UNDEFINED, IfLess(0, left, undefined, 0))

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

    def recurrence(
        self, recorded: Sequence[sp.Expr], yearly: Iterable[str] = (), noisy: Iterable[str] = ()
    ) -> Recurrence:
        lags = every_lag(self.lags(recorded))
        shifts = [(lag, lagged(lag.variable, lag.years - 1)) for lag in lags]
        return Recurrence(
            steps=tuple(self.steps),
            carried=(*self.carried, *shifts),
            recorded=tuple(recorded),
            yearly=frozenset({*yearly, *TIME, *self.equations.names.spec.series}),
            noisy=frozenset(noisy),
        )


def lags_of(recurrence: Recurrence) -> dict[str, int]:
    return longest_lags(symbol for symbol, _ in recurrence.carried)


def yearly_payoff(equations: Equations) -> sp.Expr:
    """The payoff, with 0/0 in a year of no stock and no harvest taken as nothing earned."""
    payoff = equations.payoff
    if payoff is None:
        return sp.S.Zero
    taken = sp.Add(*(control.symbol**2 for control in equations.controls))
    return IfLess(0, taken, payoff, IfLess(payoff, UNLIMITED, payoff, 0))
