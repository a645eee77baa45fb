"""The first-order conditions of a steady state, derived from any model.

With rho = 1/(1 + discount), the current-value Lagrangian is

    L = sum_t rho^t { payoff + rho lambda[t+1] . (next - x[t+1]) + mu . g },

where g >= 0 are the bounds and constraints. Writing H = payoff + rho lambda . next + mu . g, a
steady state satisfies

    sum_k rho^k dH/du[t-k] = 0,    sum_k rho^k dH/dx[t-k] = lambda,    next = x,

with mu >= 0, and mu = 0 wherever g > 0. A limit on the stock alone binds the year before, so its
term is left out of the shadow price, which is lambda - mu . dg/dx over such limits.

In continuous time H = payoff + lambda . rate + mu . g, and dH/du = 0, dH/dx = discount lambda and
rate = 0. There the symbol rho stands for the discount rate, and lambda is the shadow price.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from bioecon.compile.derivatives import gradient_of
from bioecon.errors import InputError, listing
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.variables import internal, name_and_lag, names_in, without_lags
from bioecon.optimum.domain import bounds
from bioecon.optimum.smooth import smooth

RHO = internal("rho")  # a period's discount factor, or in continuous time the discount rate


class ChangesWithTime(InputError):
    """The error for a problem that depends on time, and so has no steady state."""


def shadow(state: str) -> sp.Symbol:
    """Return the symbol for lambda, the costate of the state with this name."""
    return internal(f"shadow {state}")


@dataclass(frozen=True, eq=False)
class Conditions:
    """The steady-state conditions as SymPy expressions, each derived when it is first needed."""

    equations: Equations
    payoff: sp.Expr
    transition: tuple[sp.Expr, ...]  # each state's motion
    limits: tuple[Constraint, ...]  # the bounds, and then the constraints

    @cached_property
    def shadows(self) -> list[sp.Symbol]:
        """The costates lambda, one for each state."""
        return [shadow(state.name) for state in self.equations.states]

    @cached_property
    def multipliers(self) -> list[sp.Symbol]:
        """The multipliers mu, one for each limit."""
        return [internal(f"multiplier {k}") for k in range(len(self.limits))]

    @property
    def equalities(self) -> np.ndarray:
        """The mask of the limits that are equalities, and so always bind."""
        return np.array([limit.equality for limit in self.limits], dtype=bool)

    @cached_property
    def prices(self) -> list[sp.Expr]:
        """The shadow prices as they are reported.

        In discrete time each is lambda - mu . dg/dx, over the limits that involve no control.
        """
        if self.equations.time.is_continuous:
            return self.shadows
        controls = {control.symbol for control in self.equations.controls}
        stock_terms = [
            multiplier * limit.expression
            for multiplier, limit in zip(self.multipliers, self.limits)
            if controls.isdisjoint(limit.expression.free_symbols)
        ]
        slopes = gradient_of(sp.Add(*stock_terms), self.equations.varies)
        return [
            shadow(state.name) - without_lags(slopes.get(state.symbol, sp.S.Zero))
            for state in self.equations.states
        ]

    @cached_property
    def gradient(self) -> dict[sp.Symbol, sp.Expr]:
        """The derivatives of the Hamiltonian by each variable, and then by each lag in it."""
        weighted_terms = [(sp.S.One, self.payoff)]
        for costate, motion in zip(self.shadows, self.transition):
            weighted_terms.append((self.equations.time.lead(RHO) * costate, motion))
        for multiplier, limit in zip(self.multipliers, self.limits):
            weighted_terms.append((multiplier, limit.expression))

        gradient = {variable.symbol: sp.S.Zero for variable in self.equations.variables}
        for weight, term in weighted_terms:
            slopes = gradient_of(term, self.equations.varies)
            for symbol in sorted(slopes, key=lambda symbol: symbol.name):
                gradient[symbol] = gradient.get(symbol, 0) + weight * slopes[symbol]
        return gradient

    @cached_property
    def stationarity(self) -> list[sp.Expr]:
        """The residuals of the conditions on dH/dx for each state, then dH/du for each control."""
        sums = dict.fromkeys(self.equations.variable_names, sp.S.Zero)
        for symbol, derivative in self.gradient.items():
            name, lag = name_and_lag(symbol)
            sums[name] += RHO**lag * without_lags(derivative)
        for state in self.equations.states:
            sums[state.name] -= self.equations.time.interest(RHO) * shadow(state.name)
        return list(sums.values())

    @cached_property
    def balance(self) -> list[sp.Expr]:
        """The change in each state, next - x or its rate, which is zero in a steady state."""
        return [
            self.equations.time.drift(without_lags(motion), state.symbol)
            for motion, state in zip(self.transition, self.equations.states)
        ]

    @cached_property
    def slacks(self) -> list[sp.Expr]:
        """The value g of each limit in a steady state, which is zero where the limit binds."""
        return [without_lags(limit.expression) for limit in self.limits]

    @cached_property
    def interior(self) -> list[sp.Expr]:
        """The `stationarity` and `balance` conditions where no limit binds, so that mu = 0."""
        no_multipliers = dict.fromkeys(self.multipliers, sp.S.Zero)
        stationarity = [condition.xreplace(no_multipliers) for condition in self.stationarity]
        return [*stationarity, *self.balance]

    @cached_property
    def unknowns(self) -> list[sp.Symbol]:
        """The unknowns of the `interior` conditions: states, controls and costates."""
        return [*(variable.symbol for variable in self.equations.variables), *self.shadows]


def conditions_of(model: Model) -> Conditions:
    """Return the model's steady-state conditions. Raise ChangesWithTime if it depends on time."""
    equations = model.equations
    limits = [*bounds(equations), *equations.constraints]
    expressions = smooth(
        model,
        model.need_payoff(),
        *(state.motion for state in equations.states),
        *(limit.expression for limit in limits),
    )
    time_inputs = equations.names.time_inputs
    if names_in(*expressions) & time_inputs:
        expressions = tuple(
            _without_time(model, expression, time_inputs) for expression in expressions
        )
    return _shared_conditions(equations, expressions, tuple(limits))


def switches(model: Model) -> dict[sp.Symbol, sp.Expr]:
    """Return the parameters that are 0 or 1, with those values as exact integers."""
    return {
        sp.Symbol(name): sp.Integer(int(value))
        for name, value in model.parameters.items()
        if value in (0, 1)
    }


def _without_time(model: Model, expression: sp.Expr, time_inputs: set[str]) -> sp.Expr:
    """Drop a dependence on time that parameters of 0 or 1 switch off, and refuse any other."""
    if not names_in(expression) & time_inputs:
        return expression
    expression = expression.xreplace(switches(model))
    if remaining := names_in(expression) & time_inputs:
        raise ChangesWithTime(
            f"{model.name}: the problem changes with {listing(sorted(remaining))}, so it has no "
            "steady state. Use `optimize` for its path."
        )
    return expression


@lru_cache(maxsize=64)
def _shared_conditions(
    equations: Equations, expressions: tuple[sp.Expr, ...], limits: tuple[Constraint, ...]
) -> Conditions:
    """Return one object for all models with these expressions, so that they share its algebra.

    `expressions` holds the smoothed payoff, then each state's motion, then each limit's slack.
    """
    first_slack = 1 + len(equations.states)
    payoff = expressions[0]
    motions = expressions[1:first_slack]
    smooth_limits = tuple(
        Constraint(limit.text, slack, limit.equality)
        for limit, slack in zip(limits, expressions[first_slack:])
    )
    return Conditions(equations, payoff, motions, smooth_limits)
