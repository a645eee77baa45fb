"""`Names` says what each name in a problem file means: a symbol, a definition, a series or a lag.

Definitions are written out as they are read, so that none remains in the equations.
"""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property

import sympy as sp

from bioecon import limits
from bioecon.compile.functions import IfLess, Remainder
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.model.expression import Scope, Text, exact, parse
from bioecon.model.indexing import MemberText
from bioecon.model.schema import Spec
from bioecon.model.variables import (
    TIME,
    YEAR,
    T,
    lagged,
    name_and_lag,
    names_in,
    symbols_in,
)
from bioecon.numerics import tolerances

_STEP_TOLERANCE = tolerances.EXTINCT * 10  # relative: it lets 0.0833 stand for 1/12


class Names:
    """The resolver of a problem's names, at the parameter `values`.

    It records in `structural` each parameter whose value has shaped an expression, such as one
    that sets a lag or an age.
    """

    def __init__(self, spec: Spec, values: Mapping[str, float]) -> None:
        self.spec = spec
        self.values = values
        self.structural: dict[str, float] = {}
        self._expansions: dict[str, sp.Expr] = {}  # of the definitions and next values read so far
        self._being_read: list[str] = []  # those that are open, outermost first
        self.trends: frozenset[str] = frozenset()  # states that have been worked out beforehand

    @property
    def constants(self) -> set[str]:
        """The names of the parameters and the roots."""
        return {*self.spec.parameters, *self.spec.roots}

    @property
    def inputs(self) -> set[str]:
        """The names whose values are known in advance for every year."""
        return {*self.constants, *self.spec.series, *TIME, *self.trends}

    @property
    def time_inputs(self) -> set[str]:
        """The inputs that change with time: `t`, `year`, the series and any trends."""
        return self.inputs - self.constants

    @property
    def observed(self) -> set[str]:
        """The names whose values are known before a year's controls are chosen."""
        return {*self.inputs, *self.spec.states}

    def scope(self, extra: Mapping[str, sp.Expr] | None = None) -> Scope:
        """Return a scope for parsing. `extra` supplies names that the problem does not define."""
        return Scope(
            name=lambda name: self.resolve(name, extra or {}),
            index=self._at_date,
            indexing=self.spec._indexing,
            whole=self.whole,
            is_seasonal=self.spec.step is not None,
        )

    def resolve(self, name: str, extra: Mapping[str, sp.Expr]) -> sp.Expr:
        """Return the expression that a plain name stands for, or raise InputError.

        The problem's own names come first, then those in `extra`, and then `pi` and `step`.
        """
        spec = self.spec
        if name in spec.definitions:
            return self.definition(name)
        if name in spec.series:
            values = spec.series[name].values
            if values:
                return self._repeating_series(name, values)
        sections = (spec.parameters, spec.roots, spec.series, TIME, spec.states, spec.controls)
        if any(name in section for section in sections):
            return sp.Symbol(name)
        if name in extra:
            return extra[name]
        if name == "pi":
            return sp.pi
        if name == "step" and spec.step is not None:
            return self.step
        choices = {*itertools.chain(*sections), *spec.definitions, *extra}
        error = unknown("name", name, sorted(choices))
        if not spec.controls:
            raise InputError(f"{error} A control needs a [controls.NAME].")
        raise error

    @cached_property
    def step(self) -> sp.Rational:
        """The length of a step in years: a whole number of them, or an equal part of one."""
        if self.spec.step is None:
            return sp.S.One
        with located("step"):
            length = self._structural_value(self.spec.step)
            if 1 / (limits.STEPS + 1) < length < limits.STEP_YEARS + 1 / 2:
                step = sp.Rational(1, round(1 / length)) if length < 1 else sp.S(round(length))
                if abs(length / step - 1) <= _STEP_TOLERANCE:
                    return step
            raise InputError(
                f'it must divide a year into up to {limits.STEPS} parts, like "1/12", or be a '
                f"whole number of years up to {limits.STEP_YEARS}."
            )

    def _structural_value(self, text: str) -> float:
        """Return the value of an expression in the parameters, and record those as structural."""

        def parameter(name: str) -> sp.Expr:
            if name not in self.values:
                raise unknown("parameter", name, self.values)
            self.structural[name] = self.values[name]
            return sp.Symbol(name)

        return float(evaluate(parse(text, Scope(parameter)), self.values))

    def _repeating_series(self, name: str, values: Sequence[float]) -> sp.Expr:
        """Return a series of repeating `values` as a step function of `t`.

        Each value holds for an equal part of the period; by default, for one step.
        """
        series = self.spec.series[name]
        with located(f"series.{name}"):
            other_keys = series.model_fields_set - {"values", "period"}
            if other_keys:
                raise InputError(f"`values` repeat by themselves. Drop `{min(other_keys)}`.")
            if series.period:
                period = self._structural_value(series.period)
            else:
                period = float(len(values) * self.step)
            if not period > 0:
                raise InputError("its `period` must be above 0.")
        # The margin keeps rounding error from putting a date just before its own value's turn.
        position = Remainder(T * (len(values) / period), len(values)) + 10 * tolerances.MOMENT

        def binary_search(first: int, end: int) -> sp.Expr:
            if end - first == 1:
                return exact(values[first])
            middle = (first + end) // 2
            return IfLess(
                position, middle, binary_search(first, middle), binary_search(middle, end)
            )

        return binary_search(0, len(values))

    def definition(self, name: str) -> sp.Expr:
        """Return the definition `name` written out, or raise InputError if there is none."""
        if name in self.spec.controls:
            raise InputError(f"{name} has a column already. Name one of the [definitions].")
        if not self.spec.definitions:
            raise InputError(f"add {name} to [definitions].")
        if name not in self.spec.definitions:
            raise unknown("definition", name, self.spec.definitions)
        text = self.spec.definitions[name]
        return self._expand(name, f"definitions.{getattr(text, 'key', name)}", text)

    def _expand(self, name: str, place: str, text: Text | None) -> sp.Expr:
        """Return what a definition, or a state's next value, stands for. Each is parsed once.

        Raise InputError if it depends on itself. `place` locates its `text` in the file.
        """
        if name not in self._expansions:
            if name in self._being_read:
                circle = [*self._being_read[self._being_read.index(name) :], name]
                what = "equations" if any("[t+1]" in link for link in circle) else "definitions"
                raise InputError(f"{what} go in a circle ({' -> '.join(circle)}). Break it.")
            if len(self._being_read) > limits.EXPRESSION_DEPTH // 2:
                raise InputError("definitions nest too deeply. Put each after those that it uses.")
            if text is None:
                raise InputError(f"{place} is missing. Add it.")
            self._being_read.append(name)
            with located(place):
                self._expansions[name] = parse(text, self.scope())
            self._being_read.pop()
        return self._expansions[name]

    def _at_date(self, name: str, date: sp.Expr) -> sp.Expr:
        """Return name[date], for a date like t-3 or t+1, by shifting all that the name involves.

        Time moves by whole steps, a variable becomes its lag, and a state at t+1 is its `next`.
        """
        expression = self.resolve(name, {})
        if not date.has(T) or (T - date).has(T):
            raise InputError(f"write a lag like {name}[t-1] or {name}[t-tau].")
        lag = self.whole(T - date)
        if lag < -1:
            raise InputError(
                f"{name}[{date}] lies too far in the future. Only {name}[t+1] is known, from this "
                "step's states and controls."
            )
        if any(state.rate is not None for state in self.spec.states.values()):
            raise InputError(
                "continuous time has no lags and no next step. Add a state that follows it, or use "
                "`next`."
            )
        shifts = {clock: clock - lag * self.step for clock in (T, YEAR)}
        for symbol in symbols_in(expression):
            base, inner_lag = name_and_lag(symbol)
            total_lag = lag + inner_lag
            if total_lag < 0 and base not in (*self.constants, *TIME):
                shifts[symbol] = self._next_value(base)
            elif base in self.spec.series and lag:
                raise InputError(
                    f"the series {base} cannot be lagged. Shift its years in the file."
                )
            elif base in self.spec.states or base in self.spec.controls:
                limits.count(f"the lag of {base}", total_lag, limits.LAG, least=0)
                shifts[symbol] = lagged(base, total_lag)
        return expression.xreplace(shifts)

    def _next_value(self, name: str) -> sp.Expr:
        """Return a state a step later, which is its `next`. No other name has a next value."""
        if name in self.spec.series:
            raise InputError(f"the series {name} has no [t+1]. Shift its years in the file.")
        if name not in self.spec.states:
            raise InputError(
                f"{name}[t+1] lies in the future: it is not chosen yet. Write this a step later, "
                f"with {name} and {name}[t-1]."
            )
        return self._expand(f"{name}[t+1]", f"states.{name}.next", self.spec.states[name].next)

    def whole(self, expression: sp.Expr) -> int:
        """Return the whole number that `expression` is, and record its parameters as structural."""
        used = names_in(expression)
        if not used <= self.values.keys():
            raise InputError(
                f"{quote(expression)} must be a whole number, in the parameters alone."
            )
        self.structural |= {name: self.values[name] for name in used}
        value = float(evaluate(expression, self.values))
        if not value.is_integer():
            raise InputError(
                f"{quote(expression)} counts years or members, so it must be a whole number, not "
                f"{value:g}."
            )
        return int(value)

    def read(self, place: str, text: Text | None, allowed: Iterable[str] | None = None) -> sp.Expr:
        """Parse the `text` at `place` in the file, and `restrict` it to any `allowed` names."""
        if isinstance(text, MemberText):
            # Messages give the key as it was written: states.N[a].next, and not states.N_2.next.
            place = re.sub(r"(?<=\.)\w+(?=\.)", lambda _: text.key, place)
        if text is None:
            raise InputError(f"{place} is missing. Add it.")
        with located(place):
            expression = parse(text, self.scope())
            if allowed is not None:
                has_next_value = re.search(r"t\s*\+\s*1\s*\]", str(text))
                with located("through its [t+1]") if has_next_value else nullcontext():
                    self.restrict(expression, allowed)
        return expression

    def restrict(self, expression: sp.Expr, allowed: Iterable[str]) -> None:
        """Raise InputError if `expression` uses a name that is not `allowed`.

        If any state is allowed, so is every lag, even that of a control.
        """
        allowed = set(allowed)
        lags_allowed = bool(allowed & self.spec.states.keys())
        symbols = symbols_in(expression)
        if lags_allowed:
            symbols = [symbol for symbol in symbols if name_and_lag(symbol)[1] == 0]
        stray = {symbol.name for symbol in symbols} - allowed
        if stray:
            what = "parameters, states and lags" if lags_allowed else "parameters"
            raise InputError(
                f"this cannot depend on {listing(sorted(stray))}. Write it in the {what}."
            )
