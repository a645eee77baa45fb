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
    ices(rate)                    a rate that falls in proportion below bmsy/2, and is 0 below
                                  0.3 bmsy, as in ICES's guidelines for SPiCT
    open_access                   each control grows while its last unit pays, and while the
                                  stock that it leaves would still repay a first unit. Where returns
                                  increase, it grows while it profits on average in both years
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess, Least, nodes
from bioecon.dynamics.landmarks import BMSY, FMSY, LANDMARKS, UNFISHED, with_landmarks, with_numbers
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.taking import controls_for
from bioecon.dynamics.year import UNLIMITED, Year, flag
from bioecon.errors import InputError, located, unknown
from bioecon.model.expression import Scope, Text, forms_of, parse, parse_call
from bioecon.model.model import Model
from bioecon.model.variables import bases_in, longest_lags, names_in
from bioecon.policy.open_access import open_access
from bioecon.policy.protocol import Rule, Seen

FREE = "@free "  # begins the symbol of a value that is being tuned
CLOSING = 8  # a year: the rate at which, in continuous time, an escapement rule closes its gap


def free_value(name: str) -> sp.Symbol:
    return sp.Symbol(FREE + name)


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


def _ices(size: sp.Expr, rate: sp.Expr = "fmsy") -> sp.Expr:
    return IfLess(size, 0.3 * BMSY, 0, rate * Least(1, 2 * size / BMSY) * size)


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
    "ices": _ices,
}
FORMS: dict[str, dict[str, Text | None]] = forms_of(RULES) | {"open_access": {}}
Written = str | Mapping[str, Text]  # a named rule, or an expression for each control


@dataclass(frozen=True)
class Formula:
    """A rule's amounts: the `total` a year, or else each of the `controls` in turn."""

    total: sp.Expr | None
    controls: Mapping[str, sp.Expr]
    measure: sp.Expr | None = None  # what the total is of, if not the harvest

    @property
    def amounts(self) -> list[sp.Expr]:
        return [*self.controls.values()] if self.total is None else [self.total]

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> "Formula":
        return Formula(
            None if self.total is None else change(self.total),
            {name: change(amount) for name, amount in self.controls.items()},
            None if self.measure is None else change(self.measure),
        )


def plain_name(rule: str) -> str:
    """With other spellings of the rules' names replaced."""
    rule = rule.replace("40-10", "forty_ten").replace("2-over-3", "two_over_three")
    return re.sub(r"(hockey|open|index)-(stick|access|slope|target)", r"\1_\2", rule)


def lacks_a_value(amount: sp.Expr) -> sp.Expr:
    """1 where the amount is not finite, or rests on comparing something that is not a number."""
    flags: dict[sp.Expr, sp.Expr] = {}
    for node in nodes([amount]):
        inner = [flags[argument] for argument in node.args]
        if isinstance(node, IfLess) and any(inner[2:]):  # only the branch that is taken counts
            inner[2:] = [IfLess(*node.args[:2], *inner[2:])]
        compared = node.args[:2] if isinstance(node, Least | Greatest | IfLess) else ()
        inner += [IfLess(x, 1, 0, IfLess(0, x, 0, 1)) for x in compared if not x.is_Atom]
        flags[node] = sp.Add(*inner)
    is_infinite = IfLess(amount, UNLIMITED, IfLess(-UNLIMITED, amount, 0, 1), 1)
    return flag(0, flags[amount] + is_infinite)


@dataclass(frozen=True)
class Manager:
    """Knows the model with its stated parameters, not those that a replicate draws."""

    model: Model
    free: Sequence[str] = ()  # names in a rule whose values are given when it is run
    others: Mapping[str, float] = field(default_factory=dict)  # further names, with their values

    def believed(self, expression: sp.Expr) -> sp.Expr:
        """`expression` with numbers in place of parameters and landmarks."""
        expression = self.freed(expression)
        values = self.model.values()
        used = names_in(expression) & self.model.equations.names.constants
        return with_landmarks(self.model, with_numbers(expression, {n: values[n] for n in used}))

    def freed(self, expression: sp.Expr) -> sp.Expr:
        """A parameter that only the rule uses may be among the free values."""
        return expression.xreplace({sp.Symbol(name): free_value(name) for name in self.free})

    @property
    def extra(self) -> dict[str, sp.Expr]:
        """The names that a rule has beside the problem's."""
        numbers = {name: sp.Float(value, 17) for name, value in self.others.items()}
        return numbers | LANDMARKS | {name: free_value(name) for name in self.free}

    def knows(self, name: str) -> bool:
        """Whether `name` already means something in a rule."""
        try:
            self.model.scope(LANDMARKS).name(name)
        except InputError:
            return False
        return True

    def read(self, rule: Written) -> Rule:
        formula = self.formula(rule)
        return open_access(self.model) if formula is None else self._compiled(formula)

    def formula(
        self,
        rule: Written,
        scope: Scope | None = None,
        data: Iterable[str] = (),
        forms: Mapping[str, Mapping[str, Text | None]] = FORMS,
    ) -> Formula | None:
        """As it is written; None for open access. A wider `scope` may add the names in `data`."""
        self.model.need_control()
        equations = self.model.equations
        scope = scope or self.model.scope(self.extra)
        known = {*equations.names.observed, *map(str, self.extra.values()), *data}
        if (
            isinstance(rule, str)
            and (first := rule.partition("=")[0].strip()) in equations.control_names
        ):
            raise InputError(f'give each control its own expression, like {{"{first}": "..."}}.')
        if isinstance(rule, str):
            name, arguments = parse_call(plain_name(rule), scope, forms, "rule")
            for value in arguments.values():
                equations.names.restrict(value, known)
            return None if name == "open_access" else self._named(name, arguments)
        rule = self.model.spread(rule)
        controls = equations.control_names
        for name in rule.keys() - set(controls):
            raise unknown("control", name, controls)
        wanted = {}
        for position, name in enumerate(controls):
            if name not in rule:
                raise InputError(f"the rule leaves out {name}. Add {name} = 0 if it is not used.")
            with located(name):
                wanted[name] = parse(rule[name], scope)
                equations.names.restrict(wanted[name], {*known, *controls[:position]})
        return Formula(None, wanted)

    def _named(self, name: str, arguments: Mapping[str, sp.Expr]) -> Formula:
        equations = self.model.equations
        constants = {*equations.names.constants, *map(str, LANDMARKS.values())} - {*self.free}
        for argument, value in arguments.items():
            if names_in(value) <= constants and self.believed(value).is_negative:
                raise InputError(f"the {argument} of {name} cannot be negative.")
        size = self._surplus(arguments["level"]) if name == "escapement" else equations.abundance
        is_lossy = name == "escapement" and equations.kill != equations.harvest
        return Formula(RULES[name](size, **arguments), {}, equations.kill if is_lossy else None)

    def sees_the_stock(self, formula: Formula | None) -> bool:
        states = self.model.equations.state_names
        return formula is None or not bases_in(*formula.amounts).isdisjoint(states)

    def _compiled(self, formula: Formula) -> Rule:
        model = self.model
        believed = formula.mapped(self.believed)
        past = longest_lags(believed.amounts)
        for control in model.equations.controls if model.elapsed else ():
            if control.name in past and not model.knows_previous(control):
                raise InputError(
                    f"the record does not give last year's {control.name}. Save the fit again, or "
                    f"give controls.{control.name} a `previous`."
                )

        def rule(year: Year, seen: Seen) -> dict[str, sp.Expr]:
            amounts = believed.mapped(seen)
            year.gaps += map(lacks_a_value, amounts.amounts)
            if amounts.total is None:
                return dict(amounts.controls)
            return self.controls_for(year, amounts.total, believed.measure)

        return rule

    def _surplus(self, level: sp.Expr) -> sp.Expr:
        """The abundance whose excess over `level`, taken a year, brings the stock to that level."""
        equations = self.model.equations
        size = equations.abundance
        time = equations.time
        if not time.is_continuous:
            return size if time.per_year == 1 else level + time.per_year * (size - level)
        idle = {control.symbol: sp.S.Zero for control in equations.controls}
        growth = sum(derivative(size, s.symbol) * s.motion.xreplace(idle) for s in equations.states)
        return level + growth + CLOSING * (size - level)

    def controls_for(
        self, year: Year, total: sp.Expr, measure: sp.Expr | None = None
    ) -> dict[str, sp.Expr]:
        return controls_for(year, total, 1e3 * scales_of(self.model).controls.sum(), measure)
