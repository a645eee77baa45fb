"""Harvest rules: what is wanted in a year, given the stock that the manager sees.

A named rule sets a total harvest from the abundance N, which the controls divide by their shares:

    moratorium                    0
    quota(amount)                 amount
    rate(fraction)                fraction N
    escapement(level)             max(0, N - level), counting animals that are killed and lost
    msy                           the harvest rate that gives MSY, times N
    pbr(cv, rmax, recovery)       Nmin rmax/2 recovery,  Nmin = N/exp(0.842 sqrt(log(1 + cv^2)))
    hockey_stick(rate, limit, trigger)
                                  a rate that rises from 0 at the limit to `rate` at the trigger
    forty_ten(rate)               the same, with 10% and 40% of the unfished size
    open_access                   each control grows while its last unit pays, and while the
                                  stock that it leaves would still repay a first unit. Where returns
                                  increase, it grows while it profits on average in both years
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.compile.tape import evaluate
from bioecon.dynamics.landmarks import FMSY, LANDMARKS, UNFISHED, with_landmarks, with_numbers
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.taking import controls_for, largest, last_positive
from bioecon.dynamics.year import Year, ceiling
from bioecon.errors import InputError, located, unknown
from bioecon.model.expression import Text, forms_of, parse, parse_call
from bioecon.model.model import Model
from bioecon.model.variables import Control, internal, names_in, without_lags
from bioecon.numerics import tolerances
from bioecon.optimum.smooth import smooth
from bioecon.policy.protocol import Rule, Seen

CLOSING = 8  # a year: the rate at which, in continuous time, an escapement rule closes its gap


def free_value(name: str) -> sp.Symbol:
    return internal(f"free {name}")


def _hockey_stick(size: sp.Expr, rate: sp.Expr, limit: sp.Expr, trigger: sp.Expr) -> sp.Expr:
    return (
        rate
        * IfLess(size, trigger, IfLess(limit, size, (size - limit) / (trigger - limit), 0), 1)
        * size
    )


def _pbr(
    size: sp.Expr, cv: sp.Expr = 0.2, rmax: sp.Expr = 0.04, recovery: sp.Expr = 0.5
) -> sp.Expr:
    return size / sp.exp(0.842 * sp.sqrt(sp.log(1 + cv**2))) * rmax / 2 * recovery


# The total harvest of each named rule, from the abundance and the rule's own arguments.
RULES: dict[str, Callable[..., sp.Expr]] = {
    "moratorium": lambda size: sp.S.Zero,
    "quota": lambda size, amount: amount,
    "rate": lambda size, fraction: fraction * size,
    "escapement": lambda size, level: Greatest(0, size - level),
    "msy": lambda size: FMSY * size,
    "pbr": _pbr,
    "hockey_stick": _hockey_stick,
    "forty_ten": lambda size, rate="fmsy": _hockey_stick(
        size, rate, 0.1 * UNFISHED, 0.4 * UNFISHED
    ),
}


@dataclass(frozen=True)
class Manager:
    """Knows the model with its stated parameters, not those that a replicate draws."""

    model: Model
    free: Sequence[str] = ()  # names in a rule whose values are given when it is run

    def believed(self, expression: sp.Expr) -> sp.Expr:
        """`expression` with numbers in place of parameters and landmarks."""
        values = self.model.values()
        used = names_in(expression) & self.model.equations.names.constants
        return with_landmarks(self.model, with_numbers(expression, {n: values[n] for n in used}))

    def knows(self, name: str) -> bool:
        """Whether `name` already means something in a rule."""
        try:
            self.model.scope(LANDMARKS).name(name)
        except InputError:
            return False
        return True

    def read(self, rule: str | Mapping[str, Text]) -> Rule:
        self.model.need_control()
        names = LANDMARKS | {name: free_value(name) for name in self.free}
        model, scope = self.model, self.model.scope(names)
        controls = model.equations.control_names
        known = {*model.equations.names.observed, *map(str, names.values())}
        if isinstance(rule, str):
            plain = re.sub(
                r"(hockey|open)-(stick|access)", r"\1_\2", rule.replace("40-10", "forty_ten")
            )
            name, arguments = parse_call(
                plain, scope, forms_of(RULES) | {"open_access": {}}, "rule"
            )
            if name == "open_access":
                return self._open_access()
            for argument, value in arguments.items():
                model.equations.names.restrict(value, known)
                if (value := self.believed(value)).is_number and value.is_negative:
                    raise InputError(f"the {argument} of {name} cannot be negative.")
            equations = model.equations
            size = (
                self._surplus(arguments["level"]) if name == "escapement" else equations.abundance
            )
            total = self.believed(RULES[name](size, **arguments))
            lossy = name == "escapement" and equations.kill != equations.harvest
            measure = self.believed(equations.kill) if lossy else None
            return lambda year, seen: self.controls_for(year, seen(total), measure)
        rule = model.spread(rule)
        for name in rule.keys() - set(controls):
            raise unknown("control", name, controls)
        wanted = {}
        for position, name in enumerate(controls):
            if name not in rule:
                raise InputError(f"the rule leaves out {name}. Add {name} = 0 if it is not used.")
            with located(name):
                expression = parse(rule[name], scope)
                model.equations.names.restrict(expression, {*known, *controls[:position]})
            wanted[name] = self.believed(expression)
        return lambda _, seen: {name: seen(expression) for name, expression in wanted.items()}

    def _surplus(self, level: sp.Expr) -> sp.Expr:
        """The abundance whose excess over `level`, taken a year, brings the stock to that level."""
        equations = self.model.equations
        size, time = equations.abundance, equations.time
        if not time.is_continuous:
            return size if time.steps == 1 else level + time.steps * (size - level)
        idle = {control.symbol: sp.S.Zero for control in equations.controls}
        growth = sum(derivative(size, s.symbol) * s.motion.xreplace(idle) for s in equations.states)
        return level + growth + CLOSING * (size - level)

    def controls_for(
        self, year: Year, total: sp.Expr, measure: sp.Expr | None = None
    ) -> dict[str, sp.Expr]:
        return controls_for(year, total, 1e3 * scales_of(self.model).controls.sum(), measure)

    def _open_access(self) -> Rule:
        model, equations = self.model, self.model.equations
        (payoff,) = smooth(model, model.need_payoff())
        scales = scales_of(model)
        typical = model.held_at(dict(zip(equations.variable_names, scales.variables / 2)))

        def pays(
            control: Control, unit: float, chosen: Mapping[sp.Symbol, sp.Expr], level: sp.Expr
        ) -> sp.Expr:
            """Positive if the last unit pays now, and a first unit would pay next year."""
            margin, now = payoff.diff(control.symbol), {**chosen, control.symbol: level}
            idle = dict.fromkeys(chosen, sp.Float(tolerances.ROUNDING * unit))
            following = {
                state.symbol: equations.following(state).xreplace(now) for state in equations.states
            }
            return (
                Least(margin.xreplace(now), margin.xreplace(idle | following))
                + tolerances.EXACT * scales.payoff / unit
            )

        def profits(
            control: Control, chosen: Mapping[sp.Symbol, sp.Expr], level: sp.Expr
        ) -> sp.Expr:
            """Positive if this much earns more than none, now and from the stock that it leaves."""
            now = {**chosen, control.symbol: level}
            rent = payoff.xreplace(now) - payoff.xreplace(chosen)
            following = {
                state.symbol: equations.following(state).xreplace(now) for state in equations.states
            }
            later = payoff.xreplace(now | following) - payoff.xreplace(dict(chosen) | following)
            return IfLess(0, later, rent, -1)

        def rule(year: Year, _: Seen) -> dict[str, sp.Expr]:
            chosen = {control.symbol: sp.S.Zero for control in equations.controls}
            for control, unit in zip(equations.controls, scales.controls):
                top = Least(ceiling(equations, control).xreplace(chosen), sp.Float(1e3 * unit))
                low, bend = (
                    control.lower.xreplace(chosen),
                    without_lags(payoff.diff(control.symbol, 2)),
                )
                if evaluate(bend, typical) * unit**2 > tolerances.ZERO * scales.payoff:
                    level = last_positive(year, partial(profits, control, chosen), low, top)
                else:
                    level = largest(year, partial(pays, control, unit, chosen), low, top)
                chosen[control.symbol] = level
            return {symbol.name: value for symbol, value in chosen.items()}

        return rule
