"""The present value of a simulated path as a function of its controls, with its gradient.

A simulated path always obeys the equations, and its gradient costs about one more simulation. Each
control is a share, from 0 to 1, of the range that it has once the controls before it are known. A
limit that is linear in its last control narrows that range. Any breach of another is penalised:

    value = sum over t of weight_t (payoff_t - PENALTY scale sum of (breach/size)^2).

In continuous time a period is one Runge-Kutta step, through which the controls are held.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import sympy as sp

from bioecon.compile.adjoint import Block, Cell, Compiled, Loop
from bioecon.compile.derivatives import gradient_of
from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.compile.tape import Tape
from bioecon.dynamics.scales import Scales, spreads_of
from bioecon.dynamics.year import UNLIMITED, ceiling
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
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
from bioecon.numerics import tolerances

PENALTY = 1e3
INSIDE = 1e-7  # shares keep this far from 0 and 1 if a slope is wanted, as a root has none there
STRETCH = 10  # times a control's scale: up to about this, equal shares are equal amounts
WIDEST = 1e3  # times that: the range of a control with no bound
_WEIGHT, _IS_LAST, _SCRAP_WEIGHT, _BREACH, _COST = map(
    internal, ("weight", "is last", "scrap weight", "breach", "cost of a breach")
)


@dataclass(frozen=True)
class Run:
    shares: np.ndarray  # [period, control]
    value: float  # less the penalty
    penalty: float
    series: np.ndarray  # [variable, period], with a last column for the final stock
    weights: np.ndarray  # of each period in the value
    is_penalised: bool  # by more than rounding
    sizes: np.ndarray  # of each variable
    stocks: np.ndarray  # the rows of `series` that are states

    def distance(self, other: np.ndarray) -> float:
        """The weighted mean gap, for its size, of the variable that differs most.

        `other` [variable, period] may have only the first variables, and the first periods.
        """
        count = len(other)
        periods = min(other.shape[1], len(self.weights))
        gaps = np.abs(self.series[:count, :periods] - other[:, :periods])
        weights = self.weights[:periods]
        return float((gaps @ weights / self.sizes[:count]).max() / weights.sum())


class Shooting:
    """Runs of so many periods. `limits` has the bounds, and then any constraints."""

    def __init__(
        self,
        model: Model,
        rate: float,
        periods: int,
        limits: Sequence[Constraint],
        scales: Scales,
        has_scrap: bool,
        terminal: Mapping[sp.Symbol, float],
    ) -> None:
        equations = model.equations
        time = model.time(rate)
        self.model = model
        self._scales = scales
        ends = {symbol: internal(f"end {symbol.name}") for symbol in terminal}
        limits = [*limits, *(Constraint("", s - end, True, final=True) for s, end in ends.items())]
        self._program = program = _compiled(equations, tuple(limits))
        self._values = np.zeros(program.head + (program.reach + periods + 1) * program.width)
        self._adjoints = np.zeros_like(self._values)
        self._total = program.compiled.bound(self._values, self._adjoints)
        self._table = self._values[program.head :].reshape(-1, program.width)
        self._slopes = self._adjoints[program.head :].reshape(-1, program.width)
        self._shares = slice(len(equations.variables), program.varying)
        self._clocks = equations.names.clocks
        self._first = 0
        self._periods = periods

        values = model.values().plus({_COST.name: PENALTY * scales.payoff})
        for variable, size in zip(equations.variables, scales.variables):
            values[_stretch(variable).name] = STRETCH * size
        for symbol, end in ends.items():
            values[end.name] = terminal[symbol]
        sizes = spreads_of(model, scales, [limit.expression for limit in limits], values)
        values |= {_size(k).name: size for k, size in enumerate(sizes)}
        self._values[2 : program.head] = [values[name] for name in program.constants]

        cuts = time.cuts
        starts = np.arange(periods + 1) / cuts  # in the model's own periods
        middles = starts + 0.5 / cuts * time.is_continuous
        self.weights = time.weight(middles[:-1]) / cuts
        is_last = np.arange(periods + 1) == periods - 1
        columns = model.inputs_at(time.years(middles), needed=periods)
        columns[_WEIGHT.name] = np.append(self.weights, 0)
        columns[_IS_LAST.name] = is_last
        columns[_SCRAP_WEIGHT.name] = is_last * has_scrap * time.weight(starts[-1])
        for k, limit in enumerate(limits):
            judged = starts + (not equations.is_on_a_decision(limit)) / cuts
            applies = is_last if limit.final else judged >= model.first_period(limit)
            columns[_applies(k).name] = applies
        for name in columns.keys() & program.columns.keys():
            self._table[program.reach :, program.columns[name]] = columns[name]
        for name, value in model.starting_values(model.values(), program.lags).items():
            lagged, lag = program.dates[name]
            self._table[program.reach - lag, program.columns[lagged]] = value

    def select(self, first: int, end: int) -> None:
        """From now on run only these periods, from where the last run stood in the `first`."""
        program = self._program
        self._first = first
        self._periods = end - first
        self._values[1] = self._periods
        self._rows = slice(program.reach + first, program.reach + end)
        self._total = program.compiled.bound(self._values, self._adjoints, first * program.width)

    def value(self, shares: np.ndarray) -> float:
        """Of the `shares` [period, control]. It may be NaN."""
        self._table[self._rows, self._shares] = shares
        return self._total()

    def gradient(self) -> np.ndarray:
        """Of the last `value`."""
        return self._slopes[self._rows, self._shares]

    def run(self, shares: np.ndarray) -> Run:
        value = self.value(shares)
        columns = self._program.columns
        rows = self._table[self._rows.start : self._rows.stop + 1]
        series = rows[:, : self._shares.start].T.copy()
        controls = slice(len(self.model.equations.states), None)
        series[controls, -1] = series[controls, -2]
        weights = self.weights[self._first : self._first + self._periods]
        penalty = weights @ rows[:-1, columns[_BREACH.name]]
        is_penalised = bool(penalty > tolerances.ZERO * self._scales.payoff * weights[0])
        sizes = np.maximum(
            np.abs(series[:, :-1]).max(axis=1), tolerances.FADED * self._scales.variables
        )
        return Run(
            shares.copy(),
            value,
            penalty,
            series,
            weights,
            is_penalised,
            sizes,
            series[: controls.start],
        )

    def prices(self, shares: np.ndarray) -> np.ndarray:
        """What a unit of each state adds to the value of these `shares`, over all periods."""
        self.value(np.clip(shares, INSIDE, 1 - INSIDE))
        return np.nan_to_num(self._slopes[self._rows, : len(self.model.equations.states)]).sum(0)

    def opening(self) -> np.ndarray:
        """The states, and then their lags, in the first period. As [name, path] for one path."""
        program = self._program
        places = (program.dates[name] for name in program.carried)
        return np.c_[[self._table[self._rows.start - k, program.columns[n]] for n, k in places]]

    def advanced(
        self, period: int, stocks: np.ndarray, choices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One period for many paths, each with each of the `choices` of shares [choice, control].

        Gives the gains [path, choice], and the next `stocks` as [name, path and choice].
        """
        program = self._program
        now, later = self._table[self._rows.start + period :][:2]
        known = dict(zip(program.constants, self._values[2 : program.head]))
        known |= dict(zip(program.columns, now))
        known |= {_later(name).name: later[program.columns[name]] for name in self._clocks}
        known |= dict(zip(program.carried, stocks[:, :, None]))
        known |= dict(zip([*program.columns][self._shares], choices.T))
        found = program.tape.stacked(known, (stocks.shape[1], len(choices)))
        return found[0], found[1:].reshape(len(stocks), -1)


def _share(control: Control) -> sp.Symbol:
    return internal(f"share {control.name}")


def _stretch(variable: Variable) -> sp.Symbol:
    return internal(f"stretch {variable.name}")


def _size(limit: int) -> sp.Symbol:
    return internal(f"size {limit}")


def _applies(limit: int) -> sp.Symbol:
    return internal(f"applies {limit}")


def _later(name: str) -> sp.Symbol:
    return internal(f"later {name}")


@dataclass(frozen=True)
class _Program:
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
def _compiled(equations: Equations, limits: tuple[Constraint, ...]) -> _Program:
    """Lay one period's names out in memory, and compile the loop over periods."""
    period = _Period(equations, limits)
    outputs = [period.gain, *period.written.values()]
    symbols = Tape(outputs, period.steps).symbols
    lags = longest_lags([*symbols, *(lagged(*pair) for pair in equations.lags.items())])
    reach = max(lags.values(), default=0)

    varying = [*equations.variable_names, *(_share(control).name for control in equations.controls)]
    timed = [_WEIGHT, _IS_LAST, _SCRAP_WEIGHT, _BREACH, *map(_applies, range(len(limits)))]
    names = [*varying, *sorted(equations.names.clocks), *(symbol.name for symbol in timed)]
    columns = {name: k for k, name in enumerate(names)}
    dates = {symbol.name: dated(symbol) for symbol in symbols} | {n: (n, 0) for n in names}
    dates |= {_later(name).name: (name, -1) for name in names}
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
    carried = {name: period.written[_later(name).name] for name in equations.state_names}
    carried |= {lag.name: lagged(lag.variable, lag.years - 1) for lag in every_lag(lags)}
    tape = Tape([period.gain, *carried.values()], period.steps)
    return _Program(compiled, constants, columns, len(varying), lags, dates, [*carried], tape)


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
        outgrown = [state.symbol / _stretch(state) for state in stocks]
        self._growth = self._let(reduce(Greatest, outgrown, sp.S.One))
        self._choose_controls(limits, slacks)

        if equations.time.is_continuous:
            reached, payoff = self._runge_kutta(sp.Rational(1, cuts))
        else:
            reached = {state.symbol: self._let(state.motion) for state in equations.states}
            payoff = equations.payoff
        breach = self._let(_COST * self._breaches(limits, reached))
        # A state is held within its bounds, so that the next period still has a value.
        kept = {
            state.symbol: self._let(self._within(reached[state.symbol], state.lower, state.upper))
            for state in equations.states
        }
        scrap = _SCRAP_WEIGHT * self._next(equations.scrap or sp.S.Zero, kept)
        self.gain = _WEIGHT * (payoff - breach) + IfLess(0, _SCRAP_WEIGHT, scrap, 0)
        self.written = {_later(symbol.name).name: value for symbol, value in kept.items()}
        self.written |= {control.name: control.symbol for control in equations.controls}
        self.written |= {_BREACH.name: breach}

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
                later[symbol] = _later(name)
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
                if not slope.has(last, sp.Derivative):
                    linear[last].append((k, slope))

        for control in self.equations.controls:
            low, high = -UNLIMITED, UNLIMITED
            for k, slope in linear[control.symbol]:
                root = self._let(-slacks[k].xreplace({control.symbol: sp.S.Zero}) / slope)
                root = self._let(Greatest(low, Least(high, root)))
                # A limit that does not apply yet counts as having no slope.
                pull = self._let(_applies(k) * slope)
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
        stretch = self._let(_stretch(control) * self._growth)

        def part_of(span: sp.Expr, share: sp.Expr) -> sp.Expr:
            span = self._let(Least(span, WIDEST * stretch))
            return span * share / (1 + (1 - share) * span / stretch)

        if control.lower == 0:
            return low + part_of(high - low, _share(control))
        origin = self._let(Greatest(low, Least(high, 0)))
        above = part_of(high - origin, _share(control))
        return origin + above - part_of(origin - low, 1 - _share(control))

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
            squares.append(IfLess(0, _applies(k), (shortfall / _size(k)) ** 2, 0))
        return sp.Add(*squares)
