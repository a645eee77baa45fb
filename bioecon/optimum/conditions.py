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

import sympy as sp

from bioecon.compile.derivatives import gradient_of
from bioecon.errors import InputError, listing
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.variables import dated, internal, names_in, without_lags
from bioecon.optimum.domain import bounds
from bioecon.optimum.smooth import smooth

RHO = internal("rho")


class ChangesWithTime(InputError):
    """The problem has no steady state."""


def shadow(state: str) -> sp.Symbol:
    return internal(f"shadow {state}")


@dataclass(frozen=True, eq=False)
class Conditions:
    equations: Equations
    payoff: sp.Expr
    transition: tuple[sp.Expr, ...]  # each state's motion
    limits: tuple[Constraint, ...]

    @cached_property
    def shadows(self) -> list[sp.Symbol]:
        return [shadow(state.name) for state in self.equations.states]

    @cached_property
    def multipliers(self) -> list[sp.Symbol]:
        return [internal(f"multiplier {k}") for k in range(len(self.limits))]

    @cached_property
    def prices(self) -> list[sp.Expr]:
        """The shadow prices as they are reported."""
        if self.equations.time.is_continuous:
            return self.shadows
        controls = {control.symbol for control in self.equations.controls}
        earlier = sp.Add(
            *(
                weight * limit.expression
                for weight, limit in zip(self.multipliers, self.limits)
                if controls.isdisjoint(limit.expression.free_symbols)
            )
        )
        slopes = gradient_of(earlier, self.equations.varies)
        return [
            shadow(state.name) - without_lags(slopes.get(state.symbol, sp.S.Zero))
            for state in self.equations.states
        ]

    @cached_property
    def gradient(self) -> dict[sp.Symbol, sp.Expr]:
        """dH by each variable and each of its lags."""
        terms = [
            (sp.S.One, self.payoff),
            *(
                (self.equations.time.lead(RHO) * price, value)
                for price, value in zip(self.shadows, self.transition)
            ),
            *((weight, limit.expression) for weight, limit in zip(self.multipliers, self.limits)),
        ]
        gradient = {variable.symbol: sp.S.Zero for variable in self.equations.variables}
        for weight, term in terms:
            slopes = gradient_of(term, self.equations.varies)
            for symbol in sorted(slopes, key=lambda symbol: symbol.name):
                gradient[symbol] = gradient.get(symbol, 0) + weight * slopes[symbol]
        return gradient

    @cached_property
    def stationarity(self) -> list[sp.Expr]:
        """Zero in a steady state: one for each state, then one for each control."""
        sums = dict.fromkeys(self.equations.variable_names, sp.S.Zero)
        for symbol, derivative in self.gradient.items():
            name, lag = dated(symbol)
            sums[name] += RHO**lag * without_lags(derivative)
        for state in self.equations.states:
            sums[state.name] -= self.equations.time.interest(RHO) * shadow(state.name)
        return list(sums.values())

    @cached_property
    def balance(self) -> list[sp.Expr]:
        return [
            self.equations.time.drift(without_lags(value), state.symbol)
            for value, state in zip(self.transition, self.equations.states)
        ]

    @cached_property
    def slacks(self) -> list[sp.Expr]:
        return [without_lags(limit.expression) for limit in self.limits]

    @cached_property
    def interior(self) -> list[sp.Expr]:
        """The conditions where no bound binds."""
        released = dict.fromkeys(self.multipliers, sp.S.Zero)
        return [*(condition.xreplace(released) for condition in self.stationarity), *self.balance]

    @cached_property
    def unknowns(self) -> list[sp.Symbol]:
        return [*(variable.symbol for variable in self.equations.variables), *self.shadows]


def conditions_of(model: Model) -> Conditions:
    equations = model.equations
    limits = [*bounds(equations), *equations.constraints]
    expressions = smooth(
        model,
        model.need_payoff(),
        *(s.motion for s in equations.states),
        *(c.expression for c in limits),
    )
    clocks = equations.names.clocks
    if names_in(*expressions) & clocks:
        expressions = tuple(_timeless(model, expression, clocks) for expression in expressions)
    return _conditions(equations, expressions, tuple(limits))


def switches(model: Model) -> dict[sp.Symbol, sp.Expr]:
    """The parameters that are 0 or 1, with those values."""
    return {sp.Symbol(n): sp.Integer(int(v)) for n, v in model.parameters.items() if v in (0, 1)}


def _timeless(model: Model, expression: sp.Expr, clocks: set[str]) -> sp.Expr:
    """Drop a dependence on time that parameters of 0 or 1 switch off, and refuse any other."""
    if not names_in(expression) & clocks:
        return expression
    expression = expression.xreplace(switches(model))
    if left := names_in(expression) & clocks:
        raise ChangesWithTime(
            f"{model.name}: the problem changes with {listing(sorted(left))}, so it has no steady "
            "state. Use `optimize` for its path."
        )
    return expression


@lru_cache(maxsize=64)
def _conditions(
    equations: Equations, expressions: tuple[sp.Expr, ...], limits: tuple[Constraint, ...]
) -> Conditions:
    count = len(equations.states)
    smoothed = (Constraint(c.text, g, c.equality) for c, g in zip(limits, expressions[count + 1 :]))
    return Conditions(equations, expressions[0], expressions[1 : count + 1], tuple(smoothed))
