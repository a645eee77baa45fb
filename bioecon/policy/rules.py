"""Harvest rules, which give the harvest that is wanted in a year from the stock that is seen.

A rule is written as an expression for each control, or by name. A named rule sets a total harvest
from the abundance N, which the controls divide by their shares:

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
    open_access                   no total: each control grows while it pays (see open_access.py)

A `Manager` parses a rule into a `Formula`, and turns that into a `Rule` that can be compiled.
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
from bioecon.policy.open_access import LARGEST_CONTROL, open_access
from bioecon.policy.protocol import Rule, Seen

FREE_PREFIX = "@free "  # begins the symbol of a value that is being tuned
CLOSING_RATE = 8  # a year: how fast, in continuous time, an escapement rule closes its gap
NORMAL_80TH_PERCENTILE = 0.842  # PBR's Nmin lies this many standard deviations down, in logs


def free_value(name: str) -> sp.Symbol:
    """Return the symbol for a value that is being tuned, which is an input of each run."""
    return sp.Symbol(FREE_PREFIX + name)


def _hockey_stick(size: sp.Expr, rate: sp.Expr, limit: sp.Expr, trigger: sp.Expr) -> sp.Expr:
    """Return the harvest at a rate that rises linearly, from 0 at `limit` to all at `trigger`."""
    ramp = IfLess(limit, size, (size - limit) / (trigger - limit), 0)
    return rate * IfLess(size, trigger, ramp, 1) * size


def _forty_ten(size: sp.Expr, rate: sp.Expr = "fmsy") -> sp.Expr:
    """Return the harvest under a hockey stick that bends at 10% and 40% of the unfished size."""
    return _hockey_stick(size, rate, 0.1 * UNFISHED, 0.4 * UNFISHED)


def _pbr(
    size: sp.Expr, cv: sp.Expr = 0.2, rmax: sp.Expr = 0.04, recovery: sp.Expr = 0.5
) -> sp.Expr:
    """Return the potential biological removal, Nmin rmax/2 recovery.

    Nmin is the 20th percentile of a lognormal estimate whose median is `size` and whose CV is `cv`.
    """
    log_sd = sp.sqrt(sp.log(1 + cv**2))
    minimum_size = size / sp.exp(NORMAL_80TH_PERCENTILE * log_sd)
    return minimum_size * rmax / 2 * recovery


def _ices(size: sp.Expr, rate: sp.Expr = "fmsy") -> sp.Expr:
    """Return ICES's MSY advice, whose trigger is half of BMSY and whose limit is 0.3 BMSY."""
    share_of_rate = Least(1, 2 * size / BMSY)
    return IfLess(size, 0.3 * BMSY, 0, rate * share_of_rate * size)


# The total harvest of each named rule, from the abundance and the rule's own arguments. Users write
# those arguments by these names, and a default is parsed as if they had written it.
RULES: dict[str, Callable[..., sp.Expr]] = {
    "moratorium": lambda size: sp.S.Zero,
    "quota": lambda size, amount: amount,
    "rate": lambda size, fraction: fraction * size,
    "escapement": lambda size, level: Greatest(0, size - level),
    "msy": lambda size: FMSY * size,
    "pbr": _pbr,
    "hockey_stick": _hockey_stick,
    "forty_ten": _forty_ten,
    "ices": _ices,
}
# Each named rule's arguments with their defaults; None marks one that is required.
FORMS: dict[str, dict[str, Text | None]] = forms_of(RULES) | {"open_access": {}}
WrittenRule = str | Mapping[str, Text]  # a named rule, or an expression for each control


@dataclass(frozen=True)
class Formula:
    """A parsed rule: an expression for the `total` a year, or else for each of the `controls`.

    A control's expression may use the controls before it.
    """

    total: sp.Expr | None
    controls: Mapping[str, sp.Expr]
    measure: sp.Expr | None = None  # what the total is of, if not the harvest

    @property
    def amounts(self) -> list[sp.Expr]:
        """The expressions that the rule sets: the total alone, or one for each control."""
        return list(self.controls.values()) if self.total is None else [self.total]

    def map(self, change: Callable[[sp.Expr], sp.Expr]) -> "Formula":
        """Return the formula with `change` applied to each of its expressions."""
        return Formula(
            None if self.total is None else change(self.total),
            {name: change(amount) for name, amount in self.controls.items()},
            None if self.measure is None else change(self.measure),
        )


def standard_spelling(rule: str) -> str:
    """Return the text of a rule with names like 40-10 or open-access spelled as identifiers."""
    rule = rule.replace("40-10", "forty_ten").replace("2-over-3", "two_over_three")
    return re.sub(r"(hockey|open|index)-(stick|access|slope|target)", r"\1_\2", rule)


def undefined_flag(amount: sp.Expr) -> sp.Expr:
    """Return an expression that is 1 where `amount` is undefined, and 0 elsewhere.

    It is undefined where it is not finite. It is so too where it depends on a comparison with NaN,
    which a min, a max or a condition could otherwise hide.
    """
    nan_counts: dict[sp.Expr, sp.Expr] = {}  # for each node, the comparisons with NaN beneath it
    for node in nodes([amount]):
        terms = [nan_counts[argument] for argument in node.args]
        if isinstance(node, IfLess) and any(terms[2:]):  # only the branch that is taken counts
            left, right = node.args[:2]
            if_less, otherwise = terms[2:]
            terms[2:] = [IfLess(left, right, if_less, otherwise)]
        if isinstance(node, Least | Greatest | IfLess):
            terms += [_nan_flag(side) for side in node.args[:2] if not side.is_Atom]
        nan_counts[node] = sp.Add(*terms)
    not_finite = IfLess(amount, UNLIMITED, IfLess(-UNLIMITED, amount, 0, 1), 1)
    return flag(0, nan_counts[amount] + not_finite)


def _nan_flag(value: sp.Expr) -> sp.Expr:
    """Return an expression that is 1 at NaN, which alone is neither below 1 nor above 0."""
    return IfLess(value, 1, 0, IfLess(0, value, 0, 1))


@dataclass(frozen=True)
class Manager:
    """The reader of rules, who knows the model's stated parameters but not a replicate's draws."""

    model: Model
    free: Sequence[str] = ()  # names in a rule whose values are given when it is run
    other_values: Mapping[str, float] = field(default_factory=dict)  # of further names in a rule

    def with_stated_values(self, expression: sp.Expr) -> sp.Expr:
        """Return `expression` with numbers for its landmarks and its untuned parameters."""
        expression = self.with_free_symbols(expression)
        values = self.model.values()
        used = names_in(expression) & self.model.equations.names.constants
        expression = with_numbers(expression, {name: values[name] for name in used})
        return with_landmarks(self.model, expression)

    def with_free_symbols(self, expression: sp.Expr) -> sp.Expr:
        """Return `expression` with each parameter that is being tuned replaced by its free symbol.

        A parameter may be tuned if only the rule uses it.
        """
        return expression.xreplace({sp.Symbol(name): free_value(name) for name in self.free})

    @property
    def extra_names(self) -> dict[str, sp.Expr]:
        """The names that a rule may use beside the problem's own, with what each stands for."""
        numbers = {name: sp.Float(value, 17) for name, value in self.other_values.items()}
        return numbers | LANDMARKS | {name: free_value(name) for name in self.free}

    def has_name(self, name: str) -> bool:
        """Return whether `name` already means something in a rule."""
        try:
            self.model.scope(LANDMARKS).name(name)
        except InputError:
            return False
        return True

    def read(self, rule: WrittenRule) -> Rule:
        """Return the `Rule` that follows a written one, ready to be added to a year."""
        formula = self.formula(rule)
        return open_access(self.model) if formula is None else self._as_rule(formula)

    def formula(
        self,
        rule: WrittenRule,
        scope: Scope | None = None,
        data: Iterable[str] = (),
        forms: Mapping[str, Mapping[str, Text | None]] = FORMS,
    ) -> Formula | None:
        """Parse a rule, leaving its parameters and landmarks as symbols. Open access gives None.

        A procedure passes a wider `scope`, and in `data` the further names that it may observe.
        """
        self.model.need_control()
        equations = self.model.equations
        scope = scope or self.model.scope(self.extra_names)
        allowed = {*equations.names.observed, *map(str, self.extra_names.values()), *data}
        if not isinstance(rule, str):
            return self._formula_by_control(rule, scope, allowed)
        first = rule.partition("=")[0].strip()
        if first in equations.control_names:
            raise InputError(f'give each control its own expression, like {{"{first}": "..."}}.')
        name, arguments = parse_call(standard_spelling(rule), scope, forms, "rule")
        for value in arguments.values():
            equations.names.restrict(value, allowed)
        return None if name == "open_access" else self._named_formula(name, arguments)

    def _formula_by_control(
        self, rule: Mapping[str, Text], scope: Scope, allowed: set[str]
    ) -> Formula:
        """Parse an expression for each control, in the `allowed` names and earlier controls."""
        equations = self.model.equations
        texts = self.model.spread(rule)
        controls = equations.control_names
        not_controls = texts.keys() - set(controls)
        if not_controls:
            raise unknown("control", min(not_controls, key=str), controls)
        wanted = {}
        for position, name in enumerate(controls):
            if name not in texts:
                raise InputError(f"the rule leaves out {name}. Add {name} = 0 if it is not used.")
            with located(name):
                wanted[name] = parse(texts[name], scope)
                equations.names.restrict(wanted[name], {*allowed, *controls[:position]})
        return Formula(None, wanted)

    def _named_formula(self, name: str, arguments: Mapping[str, sp.Expr]) -> Formula:
        """Return the total of a rule in `RULES`. Raise InputError for a negative constant in it."""
        equations = self.model.equations
        constants = {*equations.names.constants, *map(str, LANDMARKS.values())} - set(self.free)
        for argument, value in arguments.items():
            if names_in(value) <= constants and self.with_stated_values(value).is_negative:
                raise InputError(f"the {argument} of {name} cannot be negative.")
        size = equations.abundance
        measure = None
        if name == "escapement":
            size = self._size_for_escapement(arguments["level"])
            if equations.kill != equations.harvest:  # some animals are killed and not landed
                measure = equations.kill
        return Formula(RULES[name](size, **arguments), {}, measure)

    def sees_the_stock(self, formula: Formula | None) -> bool:
        """Return whether a rule depends on a state, now or lagged. Open access (None) does."""
        states = self.model.equations.state_names
        return formula is None or not bases_in(*formula.amounts).isdisjoint(states)

    def _as_rule(self, formula: Formula) -> Rule:
        """Return the `Rule` that applies `formula`, at the stated parameters, to the stock seen."""
        model = self.model
        stated = formula.map(self.with_stated_values)
        lags = longest_lags(stated.amounts)
        if model.elapsed:
            for control in model.equations.controls:
                if control.name in lags and not model.knows_previous(control):
                    raise InputError(
                        f"the record does not give last year's {control.name}. Save the fit "
                        f"again, or give controls.{control.name} a `previous`."
                    )

        def rule(year: Year, seen: Seen) -> dict[str, sp.Expr]:
            observed = stated.map(seen)
            year.gaps += [undefined_flag(amount) for amount in observed.amounts]
            if observed.total is None:
                return dict(observed.controls)
            return self.controls_for(year, observed.total, stated.measure)

        return rule

    def _size_for_escapement(self, level: sp.Expr) -> sp.Expr:
        """Return the size whose excess over `level`, as a yearly harvest, leaves that level.

        With one step a year it is the abundance N. With other steps the excess must be taken in
        one of them. In continuous time the harvest is the stock's natural growth, plus
        CLOSING_RATE (N - level).
        """
        equations = self.model.equations
        size = equations.abundance
        time = equations.time
        if not time.is_continuous:
            return size if time.per_year == 1 else level + time.per_year * (size - level)
        no_harvest = {control.symbol: sp.S.Zero for control in equations.controls}
        growth = sum(
            derivative(size, state.symbol) * state.motion.xreplace(no_harvest)
            for state in equations.states
        )
        return level + growth + CLOSING_RATE * (size - level)

    def controls_for(
        self, year: Year, total: sp.Expr, measure: sp.Expr | None = None
    ) -> dict[str, sp.Expr]:
        """Return the controls that take `total` a year of the harvest, or of another `measure`."""
        greatest_pressure = LARGEST_CONTROL * scales_of(self.model).controls.sum()
        return controls_for(year, total, greatest_pressure, measure)
