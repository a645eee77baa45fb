"""One period of a `Shooting` run, written as expressions in its stocks and its shares.

Each control is set at a share of the range that its limits leave it. The states then move, by their
equations or by one Runge-Kutta step, and the period adds to the present value

    weight * (payoff - penalty for breached limits) + scrap_weight * scrap(next states).
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.dynamics.year import UNLIMITED, ceiling
from bioecon.model.equations import Constraint, Equations
from bioecon.model.variables import Control, Variable, internal, lagged, name_and_lag, symbols_in

WIDEST = 1e3  # times its linear range: the range of a control with no bound

WEIGHT = internal("weight")  # of the period's payoff in the present value
SCRAP_WEIGHT = internal("scrap weight")  # of the scrap value; 0 in all but the last period
PERIOD_PENALTY = internal("breach")  # for the limits that the period breaches, undiscounted
BREACH_COST = internal("cost of a breach")  # the penalty for a breach of the limit's own size


def share_of(control: Control) -> sp.Symbol:
    """Return the symbol for the share of its range, from 0 to 1, at which a control is set."""
    return internal(f"share {control.name}")


def linear_range(variable: Variable) -> sp.Symbol:
    """Return the symbol for the amount up to which a control rises about evenly with its share.

    For a state, it is the size beyond which those amounts grow with the state.
    """
    return internal(f"stretch {variable.name}")


def limit_size(index: int) -> sp.Symbol:
    """Return the symbol for the typical size of a limit's slack."""
    return internal(f"size {index}")


def limit_applies(index: int) -> sp.Symbol:
    """Return the symbol that is 1 in the periods in which a limit is in force, and else 0."""
    return internal(f"applies {index}")


def in_next_period(name: str) -> sp.Symbol:
    """Return the symbol for the next period's value of a state or an input."""
    return internal(f"later {name}")


class PeriodFormulas:
    """One period of a simulation, from its stocks and its shares.

    `steps` are its assignments, in order. `gain` is what it adds to the present value. `results`
    has the next states, the controls and the penalty, by the names under which they are stored.
    """

    def __init__(self, equations: Equations, limits: Sequence[Constraint]) -> None:
        """Choose the controls, move the states, and charge for any of the `limits` that break."""
        self.equations = equations
        self.steps: list[tuple[sp.Symbol, sp.Expr]] = []
        states = equations.states
        cuts = equations.time.cuts
        # The controls' ranges come from the next stock: in continuous time, by an Euler step.
        predicted = {state.symbol: equations.following(state, cuts) for state in states}
        self._choose_controls(limits, [self._slack(limit, predicted) for limit in limits])

        if equations.time.is_continuous:
            next_states, payoff = self._runge_kutta(sp.Rational(1, cuts))
        else:
            next_states = {state.symbol: self._let(state.motion) for state in states}
            payoff = equations.payoff
        penalty = self._let(BREACH_COST * self._squared_breaches(limits, next_states))
        # A state is held within its bounds, so that the next period still has a value.
        bounded = {
            state.symbol: self._let(self._within_bounds(state, next_states[state.symbol]))
            for state in states
        }
        scrap = SCRAP_WEIGHT * self._a_period_later(equations.scrap or sp.S.Zero, bounded)
        self.gain = WEIGHT * (payoff - penalty) + IfLess(0, SCRAP_WEIGHT, scrap, 0)
        self.results = {in_next_period(state.name).name: bounded[state.symbol] for state in states}
        self.results |= {control.name: control.symbol for control in equations.controls}
        self.results[PERIOD_PENALTY.name] = penalty

    def _let(self, value: sp.Expr) -> sp.Symbol:
        """Assign `value` to a new symbol, and return that symbol."""
        symbol = internal(f"step {len(self.steps)}")
        self.steps.append((symbol, value))
        return symbol

    def _within_bounds(self, state: Variable, value: sp.Expr) -> sp.Expr:
        """Return `value` held within those of the state's bounds that involve no variable."""
        if state.lower != -sp.oo and not self.equations.varies(state.lower):
            value = Greatest(value, state.lower)
        if state.upper is not None and not self.equations.varies(state.upper):
            value = Least(value, state.upper)
        return value

    def _a_period_later(
        self, expression: sp.Expr, next_states: Mapping[sp.Symbol, sp.Expr]
    ) -> sp.Expr:
        """Return `expression` a period later, when the states have reached `next_states`."""
        later = dict(next_states)
        for symbol in symbols_in(expression):
            name, lag = name_and_lag(symbol)
            if lag:
                later[symbol] = lagged(name, lag - 1)
            elif name in self.equations.names.time_inputs:
                later[symbol] = in_next_period(name)
        return expression.xreplace(later)

    def _slack(self, limit: Constraint, next_states: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        """Return a limit's slack. One on the stock alone applies to where the decision leads."""
        if self.equations.is_on_a_decision(limit):
            return limit.expression
        return self._a_period_later(limit.expression, next_states)

    def _linear_limits(
        self, slacks: Sequence[sp.Expr]
    ) -> dict[sp.Symbol, list[tuple[int, sp.Expr]]]:
        """Return, for each control, the position and slope of the slacks that bound it.

        A slack bounds the last control that it involves, if it is linear in that control.
        """
        order = {control.symbol: k for k, control in enumerate(self.equations.controls)}
        linear: dict[sp.Symbol, list[tuple[int, sp.Expr]]] = {symbol: [] for symbol in order}
        for k, slack in enumerate(slacks):
            involved = order.keys() & slack.free_symbols
            if not involved:
                continue
            last = max(involved, key=order.__getitem__)
            slope = derivative(slack, last)
            if not slope.has(last):
                linear[last].append((k, slope))
        return linear

    def _choose_controls(self, limits: Sequence[Constraint], slacks: Sequence[sp.Expr]) -> None:
        """Assign each control in turn, at its share of the range that its limits leave it.

        Each limit that is linear in the control narrows that range. Earlier limits prevail.
        """
        equations = self.equations
        # Controls grow with a stock that has outgrown its scale.
        stocks = [state for state in equations.states if state.name in equations.controlled]
        relative_sizes = [state.symbol / linear_range(state) for state in stocks]
        growth = self._let(reduce(Greatest, relative_sizes, sp.S.One))

        linear = self._linear_limits(slacks)
        for control in equations.controls:
            if control.stands_for is not None:
                self.steps.append((control.symbol, control.stands_for))
                continue
            low = -UNLIMITED
            high = UNLIMITED
            for k, slope in linear[control.symbol]:
                # The value at which the limit binds, brought within the range so far.
                root = self._let(-slacks[k].xreplace({control.symbol: sp.S.Zero}) / slope)
                root = self._let(Greatest(low, Least(high, root)))
                # A limit that does not apply yet counts as having no slope.
                slope_in_force = self._let(limit_applies(k) * slope)
                if limits[k].equality:  # any slope at all fixes both ends of the range
                    low = self._let(IfLess(0, slope_in_force**2, root, low))
                    high = self._let(IfLess(-(slope_in_force**2), 0, root, high))
                    continue
                if not slope.is_negative:
                    low = self._let(IfLess(0, slope_in_force, root, low))
                if not slope.is_positive:
                    high = self._let(IfLess(slope_in_force, 0, root, high))
            if control.upper is None or not equations.varies(control.upper):
                high = self._let(Greatest(low, Least(high, ceiling(equations, control))))
            scale = self._let(linear_range(control) * growth)
            self.steps.append((control.symbol, self._at_share(control, low, high, scale)))

    def _at_share(self, control: Control, low: sp.Expr, high: sp.Expr, scale: sp.Expr) -> sp.Expr:
        """Return the control at its share s, from `low` at s = 0 to `high` at s = 1.

        It moves most slowly near zero or the nearer bound. Of a width w it covers

            w s / (1 + (1 - s) w / scale),

        which is about w s if w is small beside `scale`. No width counts as over `WIDEST` scales.
        """

        def part_of(width: sp.Expr, share: sp.Expr) -> sp.Expr:
            width = self._let(Least(width, WIDEST * scale))
            return width * share / (1 + (1 - share) * width / scale)

        if control.lower == 0:
            return low + part_of(high - low, share_of(control))
        nearest_zero = self._let(Greatest(low, Least(high, 0)))
        above = part_of(high - nearest_zero, share_of(control))
        below = part_of(nearest_zero - low, 1 - share_of(control))
        return nearest_zero + above - below

    def _runge_kutta(self, step: sp.Expr) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr]:
        """Return the states after one classical Runge-Kutta step, and the mean payoff over it."""
        states = self.equations.states
        next_states = {state.symbol: state.symbol for state in states}
        mean_payoff = sp.S.Zero
        stage: dict[sp.Symbol, sp.Expr] = {}  # the states at which the rates are evaluated
        # Each stage's weight in sixths, and the time from the step's start to the next stage.
        for weight, ahead in ((1, step / 2), (2, step / 2), (2, step), (1, 0)):
            rates = [self._let(state.motion.xreplace(stage)) for state in states]
            payoff = self._let(self.equations.payoff.xreplace(stage))  # type: ignore[union-attr]
            mean_payoff += payoff * weight / 6
            for state, rate in zip(states, rates):
                next_states[state.symbol] += step * weight / 6 * rate
                at_next_stage = self._within_bounds(state, state.symbol + ahead * rate)
                stage[state.symbol] = self._let(at_next_stage)
        return {symbol: self._let(value) for symbol, value in next_states.items()}, mean_payoff

    def _squared_breaches(
        self, limits: Sequence[Constraint], next_states: Mapping[sp.Symbol, sp.Expr]
    ) -> sp.Expr:
        """Return the sum of (breach / size)^2 over the limits that are in force."""
        squares = []
        for k, limit in enumerate(limits):
            slack = self._slack(limit, next_states)
            if slack.is_Symbol and slack.name in self.equations.control_names:
                continue  # its range starts at zero
            breach = slack if limit.equality else Least(slack, 0)
            squares.append(IfLess(0, limit_applies(k), (breach / limit_size(k)) ** 2, 0))
        return sp.Add(*squares)
