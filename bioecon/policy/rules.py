"""Harvest rules: what is wanted in a year, given the stock that the manager sees.

A named rule sets a total harvest from the abundance N, which the controls divide by their shares:

    moratorium                    0
    quota(amount)                 amount
    rate(fraction)                fraction N
    escapement(level)             max(0, N - level)
    msy                           the harvest rate that gives MSY, times N
    pbr(cv, rmax, recovery)       Nmin rmax/2 recovery,  Nmin = N/exp(0.842 sqrt(log(1 + cv^2)))
    hockey_stick(rate, limit, trigger)
                                  a rate that rises from 0 at the limit to `rate` at the trigger
    forty_ten(rate)               the same, with 10% and 40% of the unfished size
    open_access                   each control grows while its last unit pays, and while the
                                  stock that it leaves would still repay a first unit
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import sympy as sp

from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.dynamics.production import Production, unfished
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.taking import controls_for, largest
from bioecon.dynamics.year import Year, ceiling
from bioecon.errors import InputError, located, unknown
from bioecon.model.equations import UNCLEAR_HARVEST
from bioecon.model.expression import Text, parse, parse_call
from bioecon.model.model import Model
from bioecon.model.variables import Control, internal, names_in
from bioecon.numerics import tolerances
from bioecon.optimum.smooth import smooth

FORMS: dict[str, dict[str, Text | None]] = {
    "moratorium": {},
    "quota": {"amount": None},
    "rate": {"fraction": None},
    "escapement": {"level": None},
    "msy": {},
    "pbr": {"cv": 0.2, "rmax": 0.04, "recovery": 0.5},
    "hockey_stick": {"rate": None, "limit": None, "trigger": None},
    "forty_ten": {"rate": "fmsy"},
    "open_access": {},
}
_LANDMARKS = {name: internal(name) for name in ("unfished", "msy", "bmsy", "fmsy", "growth")}

# Adds its steps to a year, and gives the wanted controls. The callable turns the true value of
# an expression into the one that the manager sees.
Seen = Callable[[sp.Expr], sp.Expr]
Rule = Callable[[Year, Seen], dict[str, sp.Expr]]


@dataclass(frozen=True)
class Manager:
    """Knows the model with its stated parameters, not those that a replicate draws."""

    model: Model

    @cached_property
    def _landmarks(self) -> dict[str, float]:
        if not self.model.equations.harvest_known:
            raise InputError(UNCLEAR_HARVEST)
        production = Production(self.model)
        best, curve = production.maximum(), production.curve(2)
        found = {
            "msy": best.harvest[0],
            "bmsy": best.abundance[0],
            "fmsy": best.harvest[0] / best.abundance[0],
        }
        if not found["msy"] > 0:
            raise InputError(
                "the model has no maximum sustainable yield. Give the rule a rate of its own."
            )
        return found | {"growth": curve.harvest[0] / curve.abundance[0]}

    def believed(self, expression: sp.Expr) -> sp.Expr:
        """`expression` with numbers in place of parameters and landmarks."""
        values, numbers = self.model.values(), {}
        for name in names_in(expression):
            if name in self.model.equations.names.constants:
                numbers[name] = values[name]
            elif sp.Symbol(name) in _LANDMARKS.values():
                numbers[name] = (
                    unfished(self.model) if name == "@unfished" else self._landmarks[name[1:]]
                )
        return expression.xreplace(
            {sp.Symbol(name): sp.Float(float(value), 17) for name, value in numbers.items()}
        )

    def read(self, rule: str | Mapping[str, Text]) -> Rule:
        model, scope = self.model, self.model.scope(_LANDMARKS)
        controls = model.equations.control_names
        if isinstance(rule, str):
            plain = (
                rule.replace("40-10", "forty_ten")
                .replace("hockey-stick", "hockey_stick")
                .replace("open-access", "open_access")
            )
            name, arguments = parse_call(plain, scope, FORMS, "rule")
            if name == "open_access":
                return self._open_access()
            for argument, value in arguments.items():
                model.equations.names.restrict(
                    value, {*model.equations.names.observed, *map(str, _LANDMARKS.values())}
                )
                if (value := self.believed(value)).is_number and value.is_negative:
                    raise InputError(f"the {argument} of {name} cannot be negative.")
            total = self.believed(_total(name, arguments, model.equations.abundance))
            return lambda year, seen: self.controls_for(year, seen(total))
        for name in rule.keys() - set(controls):
            raise unknown("control", name, controls)
        wanted = {}
        for position, name in enumerate(controls):
            if name not in rule:
                raise InputError(f"the rule leaves out {name}. Add {name} = 0 if it is not used.")
            with located(name):
                expression = parse(rule[name], scope)
                model.equations.names.restrict(
                    expression,
                    {
                        *model.equations.names.observed,
                        *controls[:position],
                        *map(str, _LANDMARKS.values()),
                    },
                )
            wanted[name] = self.believed(expression)
        return lambda _, seen: {name: seen(expression) for name, expression in wanted.items()}

    def controls_for(self, year: Year, total: sp.Expr) -> dict[str, sp.Expr]:
        return controls_for(year, total, 1e3 * scales_of(self.model).controls.sum())

    def _open_access(self) -> Rule:
        model, equations = self.model, self.model.equations
        (payoff,) = smooth(model, model.need_payoff())
        scales = scales_of(model)

        def pays(
            control: Control, unit: float, chosen: Mapping[sp.Symbol, sp.Expr], level: sp.Expr
        ) -> sp.Expr:
            """Positive if the last unit pays now, and a first unit would pay next year."""
            margin, now = payoff.diff(control.symbol), {**chosen, control.symbol: level}
            idle = dict.fromkeys(chosen, sp.Float(tolerances.ROUNDING * unit))
            following = {state.symbol: state.next.xreplace(now) for state in equations.states}
            return (
                Least(margin.xreplace(now), margin.xreplace(idle | following))
                + tolerances.EXACT * scales.payoff / unit
            )

        def rule(year: Year, _: Seen) -> dict[str, sp.Expr]:
            chosen = {control.symbol: sp.S.Zero for control in equations.controls}
            for control, unit in zip(equations.controls, scales.controls):
                top = Least(ceiling(equations, control).xreplace(chosen), sp.Float(1e3 * unit))
                test = partial(pays, control, unit, chosen)
                chosen[control.symbol] = largest(year, test, control.lower.xreplace(chosen), top)
            return {symbol.name: value for symbol, value in chosen.items()}

        return rule


def _total(name: str, given: Mapping[str, sp.Expr], size: sp.Expr) -> sp.Expr:
    match name:
        case "moratorium":
            return sp.S.Zero
        case "quota":
            return given["amount"]
        case "rate":
            return given["fraction"] * size
        case "escapement":
            return Greatest(0, size - given["level"])
        case "msy":
            return _LANDMARKS["fmsy"] * size
        case "pbr":
            minimum = size / sp.exp(0.842 * sp.sqrt(sp.log(1 + given["cv"] ** 2)))
            return minimum * given["rmax"] / 2 * given["recovery"]
    full = _LANDMARKS["unfished"]
    limit, trigger = given.get("limit", 0.1 * full), given.get("trigger", 0.4 * full)
    ramp = IfLess(size, trigger, IfLess(limit, size, (size - limit) / (trigger - limit), 0), 1)
    return given["rate"] * ramp * size
