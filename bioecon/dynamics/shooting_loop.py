"""One period of a `Shooting` run as expressions, and the compiled loop over periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import sympy as sp

from bioecon.compile.adjoint import Block, Cell, Compiled, Loop
from bioecon.compile.derivatives import gradient_of
from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.compile.tape import Tape
from bioecon.dynamics.year import UNLIMITED, ceiling
from bioecon.model.equations import Constraint, Equations
from bioecon.model.variables import (
    Control,
    Variable,
    dated,
    every_lag,
    internal,
    lagged,
    longest_lags,
    symbols_in,
)

WIDEST = 1e3  # times that: the range of a control with no bound
WEIGHT, IS_LAST, SCRAP_WEIGHT, BREACH, COST = map(
    internal, ("weight", "is last", "scrap weight", "breach", "cost of a breach")
)


def share_of(control: Control) -> sp.Symbol:
    return internal(f"share {control.name}")


def stretch_of(variable: Variable) -> sp.Symbol:
    return internal(f"stretch {variable.name}")


def size_of(limit: int) -> sp.Symbol:
    return internal(f"size {limit}")


def applies(limit: int) -> sp.Symbol:
    return internal(f"applies {limit}")


def next_of(name: str) -> sp.Symbol:
    return internal(f"later {name}")


@dataclass(frozen=True)
class Layout:
    """Its memory holds the value, the number of periods, the `constants`, and then a table.

    The table has a row for each period, after `reach` rows for the lags. Its columns are the
    variables, the shares, and then whatever else changes with time.
    """

    compiled: Compiled
    constants: list[str]
    columns: dict[str, int]
    varying: int  # columns, of variables and shares
    lags: dict[str, int]
    dates: dict[str, tuple[str, int]]  # the column of each name, and how many rows back
    carried: list[str]  # the states and the lags
    tape: Tape  # the same period for arrays: its gain, and then what is carried

    @property
    def head(self) -> int:
        return 2 + len(self.constants)

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def reach(self) -> int:
        return max(self.lags.values(), default=0)


@lru_cache(maxsize=32)
def compiled_loop(equations: Equations, limits: tuple[Constraint, ...]) -> Layout:
    """Lay one period's names out in memory, and compile the loop over periods."""
    period = _Period(equations, limits)
    outputs = [period.gain, *period.written.values()]
    symbols = Tape(outputs, period.steps).symbols
    lags = longest_lags([*symbols, *(lagged(*pair) for pair in equations.lags.items())])
    reach = max(lags.values(), default=0)

    varying = [
        *equations.variable_names,
        *(share_of(control).name for control in equations.controls),
    ]
    timed = [WEIGHT, IS_LAST, SCRAP_WEIGHT, BREACH, *map(applies, range(len(limits)))]
    names = [*varying, *sorted(equations.names.clocks), *(symbol.name for symbol in timed)]
    columns = {name: k for k, name in enumerate(names)}
    dates = {symbol.name: dated(symbol) for symbol in symbols} | {n: (n, 0) for n in names}
    dates |= {next_of(name).name: (name, -1) for name in names}
    dates |= {lagged(n, k).name: (n, k) for n, most in lags.items() for k in range(1, most + 1)}
    constants = [symbol.name for symbol in symbols if dates[symbol.name][0] not in columns]

    def cell(key: str) -> Cell:
        name, lag = dates[key]
        if name not in columns:
            return Cell(2 + constants.index(name), is_data=True)
        place = 2 + len(constants) + (reach - lag) * len(columns) + columns[name]
        return Cell(place, outer=len(columns), is_data=name not in varying)

    reads = {symbol.name: cell(symbol.name) for symbol in symbols}
    writes = [(cell(name), value) for name, value in period.written.items()]
    block = Block(reads, writes, period.gain, period.steps)
    compiled = Compiled([Loop(Cell(1), [block])], optimised=False)
    carried = {name: period.written[next_of(name).name] for name in equations.state_names}
    carried |= {lag.name: lagged(lag.variable, lag.years - 1) for lag in every_lag(lags)}
    tape = Tape([period.gain, *carried.values()], period.steps)
    return Layout(compiled, constants, columns, len(varying), lags, dates, [*carried], tape)


class _Period:
    """One period as `steps`, the `gain` that it adds to the value, and the cells that it fills."""

    def __init__(self, equations: Equations, limits: Sequence[Constraint]) -> None:
        self.equations = equations
        self.steps: list[tuple[sp.Symbol, sp.Expr]] = []
        cuts = equations.time.cuts
        predicted = {state.symbol: equations.following(state, cuts) for state in equations.states}
        slacks = [self._judged(limit, predicted) for limit in limits]
        # Controls grow with a stock that has outgrown its scale.
        stocks = [state for state in equations.states if state.name in equations.controlled]
        outgrown = [state.symbol / stretch_of(state) for state in stocks]
        self._growth = self._let(reduce(Greatest, outgrown, sp.S.One))
        self._choose_controls(limits, slacks)

        if equations.time.is_continuous:
            reached, payoff = self._runge_kutta(sp.Rational(1, cuts))
        else:
            reached = {state.symbol: self._let(state.motion) for state in equations.states}
            payoff = equations.payoff
        breach = self._let(COST * self._breaches(limits, reached))
        # A state is held within its bounds, so that the next period still has a value.
        kept = {
            state.symbol: self._let(self._within(reached[state.symbol], state.lower, state.upper))
            for state in equations.states
        }
        scrap = SCRAP_WEIGHT * self._next(equations.scrap or sp.S.Zero, kept)
        self.gain = WEIGHT * (payoff - breach) + IfLess(0, SCRAP_WEIGHT, scrap, 0)
        self.written = {next_of(symbol.name).name: value for symbol, value in kept.items()}
        self.written |= {control.name: control.symbol for control in equations.controls}
        self.written |= {BREACH.name: breach}

    def _let(self, value: sp.Expr) -> sp.Symbol:
        symbol = internal(f"step {len(self.steps)}")
        self.steps.append((symbol, value))
        return symbol

    def _within(self, value: sp.Expr, low: sp.Expr, high: sp.Expr | None) -> sp.Expr:
        if low != -sp.oo and not self.equations.varies(low):
            value = Greatest(value, low)
        if high is not None and not self.equations.varies(high):
            value = Least(value, high)
        return value

    def _next(self, expression: sp.Expr, states: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        """`expression` a period later, when the states have these values."""
        later = dict(states)
        for symbol in symbols_in(expression):
            name, lag = dated(symbol)
            if lag:
                later[symbol] = lagged(name, lag - 1)
            elif name in self.equations.names.clocks:
                later[symbol] = next_of(name)
        return expression.xreplace(later)

    def _judged(self, limit: Constraint, states: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        """A limit on the stock alone applies to where this period's decision leads."""
        if self.equations.is_on_a_decision(limit):
            return limit.expression
        return self._next(limit.expression, states)

    def _choose_controls(self, limits: Sequence[Constraint], slacks: Sequence[sp.Expr]) -> None:
        """Each limit that is linear in a control narrows its range. Earlier limits prevail."""
        order = {control.symbol: k for k, control in enumerate(self.equations.controls)}
        linear: dict[sp.Symbol, list[tuple[int, sp.Expr]]] = {symbol: [] for symbol in order}
        for k, slack in enumerate(slacks):
            if involved := order.keys() & slack.free_symbols:
                last = max(involved, key=order.__getitem__)
                slope = gradient_of(slack, last.__eq__)[last]
                if not slope.has(last):
                    linear[last].append((k, slope))

        for control in self.equations.controls:
            if control.stands_for is not None:
                self.steps.append((control.symbol, control.stands_for))
                continue
            low = -UNLIMITED
            high = UNLIMITED
            for k, slope in linear[control.symbol]:
                root = self._let(-slacks[k].xreplace({control.symbol: sp.S.Zero}) / slope)
                root = self._let(Greatest(low, Least(high, root)))
                # A limit that does not apply yet counts as having no slope.
                pull = self._let(applies(k) * slope)
                falls = -(pull**2) if limits[k].equality else pull
                rises = pull**2 if limits[k].equality else pull
                if limits[k].equality or not slope.is_negative:
                    low = self._let(IfLess(0, rises, root, low))
                if limits[k].equality or not slope.is_positive:
                    high = self._let(IfLess(falls, 0, root, high))
            if control.upper is None or not self.equations.varies(control.upper):
                high = self._let(Greatest(low, Least(high, ceiling(self.equations, control))))
            self.steps.append((control.symbol, self._at_share(control, low, high)))

    def _at_share(self, control: Control, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        """From `low` at a share of 0 to `high` at 1, most slowly near zero or the nearer bound."""
        stretch = self._let(stretch_of(control) * self._growth)

        def part_of(span: sp.Expr, share: sp.Expr) -> sp.Expr:
            span = self._let(Least(span, WIDEST * stretch))
            return span * share / (1 + (1 - share) * span / stretch)

        if control.lower == 0:
            return low + part_of(high - low, share_of(control))
        origin = self._let(Greatest(low, Least(high, 0)))
        above = part_of(high - origin, share_of(control))
        return origin + above - part_of(origin - low, 1 - share_of(control))

    def _runge_kutta(self, step: sp.Expr) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr]:
        """The states after the step, and the mean payoff through it."""
        states = self.equations.states
        reached = {state.symbol: state.symbol for state in states}
        payoff = sp.S.Zero
        stage: dict[sp.Symbol, sp.Expr] = {}
        for weight, ahead in ((1, step / 2), (2, step / 2), (2, step), (1, 0)):
            rates = [self._let(state.motion.xreplace(stage)) for state in states]
            payoff += self._let(self.equations.payoff.xreplace(stage)) * weight / 6  # type: ignore[union-attr]
            for state, rate in zip(states, rates):
                reached[state.symbol] += step * weight / 6 * rate
                moved = self._within(state.symbol + ahead * rate, state.lower, state.upper)
                stage[state.symbol] = self._let(moved)
        return {symbol: self._let(value) for symbol, value in reached.items()}, payoff

    def _breaches(
        self, limits: Sequence[Constraint], reached: Mapping[sp.Symbol, sp.Expr]
    ) -> sp.Expr:
        squares = []
        for k, limit in enumerate(limits):
            slack = self._judged(limit, reached)
            if slack.is_Symbol and slack.name in self.equations.control_names:
                continue  # its range starts at zero
            shortfall = slack if limit.equality else Least(slack, 0)
            squares.append(IfLess(0, applies(k), (shortfall / size_of(k)) ** 2, 0))
        return sp.Add(*squares)
