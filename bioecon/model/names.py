"""What each name in a problem file means: a symbol, a definition, a series or a lag."""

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
from bioecon.model.indexing import Bound
from bioecon.model.schema import Spec
from bioecon.model.variables import (
    TIME,
    YEAR,
    T,
    dated,
    lagged,
    names_in,
    symbols_in,
)
from bioecon.numerics import tolerances


class Names:
    """Resolves the names of a problem, and records the parameters that set lags and ages."""

    def __init__(self, spec: Spec, values: Mapping[str, float]) -> None:
        self.spec = spec
        self.values = values
        self.structural: dict[str, float] = {}
        self._defined: dict[str, sp.Expr] = {}
        self._open: list[str] = []
        self.trends: frozenset[str] = frozenset()  # states that have been worked out beforehand

    @property
    def constants(self) -> set[str]:
        return {*self.spec.parameters, *self.spec.roots}

    @property
    def inputs(self) -> set[str]:
        """Names whose values are known in advance for every year."""
        return {*self.constants, *self.spec.series, *TIME, *self.trends}

    @property
    def observed(self) -> set[str]:
        """Names whose values are known before a year's controls are chosen."""
        return {*self.inputs, *self.spec.states}

    def scope(self, extra: Mapping[str, sp.Expr] | None = None) -> Scope:
        """`extra` supplies names that the problem does not itself define."""
        return Scope(
            lambda name: self.resolve(name, extra or {}),
            self._lagged,
            {},
            self.spec._indexing,
            self.whole,
            self.spec.step is not None,
        )

    def resolve(self, name: str, extra: Mapping[str, sp.Expr]) -> sp.Expr:
        if name in self.spec.definitions:
            return self.definition(name)
        spec = self.spec
        if name in spec.series and (values := spec.series[name].values):
            return self._repeating(name, values)
        known = (spec.parameters, spec.roots, spec.series, TIME, spec.states, spec.controls)
        if any(name in names for names in known):
            return sp.Symbol(name)
        if name in extra:
            return extra[name]
        if name == "pi":
            return sp.pi
        if name == "step" and spec.step is not None:
            return self.step
        error = unknown("name", name, sorted({*itertools.chain(*known), *spec.definitions, *extra}))
        raise error if spec.controls else InputError(f"{error} A control needs a [controls.NAME].")

    @cached_property
    def step(self) -> sp.Rational:
        """In years: a whole number of them, or an equal part of one."""
        if self.spec.step is None:
            return sp.S.One
        with located("step"):
            length = self._fixed(self.spec.step)
            if 1 / (limits.STEPS + 1) < length < limits.STEP_YEARS + 1 / 2:
                step = sp.Rational(1, round(1 / length)) if length < 1 else sp.S(round(length))
                if abs(length / step - 1) <= tolerances.EXTINCT * 10:
                    return step
            raise InputError(
                f'it must divide a year into up to {limits.STEPS} parts, like "1/12", or be a '
                f"whole number of years up to {limits.STEP_YEARS}."
            )

    def _fixed(self, text: str) -> float:
        """The value of an expression in parameters that then shape the equations."""

        def parameter(name: str) -> sp.Expr:
            if name not in self.values:
                raise unknown("parameter", name, self.values)
            self.structural[name] = self.values[name]
            return sp.Symbol(name)

        return float(evaluate(parse(text, Scope(parameter)), self.values))

    def _repeating(self, name: str, values: Sequence[float]) -> sp.Expr:
        """Each value holds for an equal part of the period; by default, for one step."""
        series = self.spec.series[name]
        with located(f"series.{name}"):
            for other in series.model_fields_set - {"values", "period"}:
                raise InputError(f"`values` repeat by themselves. Drop `{other}`.")
            period = self._fixed(series.period) if series.period else float(len(values) * self.step)
            if not period > 0:
                raise InputError("its `period` must be above 0.")
        place = Remainder(T * (len(values) / period), len(values)) + 10 * tolerances.MOMENT

        def among(first: int, end: int) -> sp.Expr:
            if end - first == 1:
                return exact(values[first])
            middle = (first + end) // 2
            return IfLess(place, middle, among(first, middle), among(middle, end))

        return among(0, len(values))

    def definition(self, name: str) -> sp.Expr:
        if name in self.spec.controls:
            raise InputError(f"{name} has a column already. Name one of the [definitions].")
        if name not in self.spec.definitions:
            error = unknown("definition", name, self.spec.definitions)
            raise error if self.spec.definitions else InputError(f"add {name} to [definitions].")
        text = self.spec.definitions[name]
        return self._expanded(name, f"definitions.{getattr(text, 'key', name)}", text)

    def _expanded(self, name: str, place: str, text: Text | None) -> sp.Expr:
        """What a definition, or a state's next value, stands for. Each is read once."""
        if name not in self._defined:
            if name in self._open:
                circle = [*self._open[self._open.index(name) :], name]
                what = "equations" if any("[t+1]" in one for one in circle) else "definitions"
                raise InputError(f"{what} go in a circle ({' -> '.join(circle)}). Break it.")
            if len(self._open) > limits.EXPRESSION_DEPTH // 2:
                raise InputError("definitions nest too deeply. Put each after those that it uses.")
            if text is None:
                raise InputError(f"{place} is missing. Add it.")
            self._open.append(name)
            with located(place):
                self._defined[name] = parse(text, self.scope())
            self._open.pop()
        return self._defined[name]

    def _lagged(self, name: str, index: sp.Expr) -> sp.Expr:
        expression = self.resolve(name, {})
        if not index.has(T) or (T - index).has(T):
            raise InputError(f"write a lag like {name}[t-1] or {name}[t-tau].")
        lag = self.whole(T - index)
        if lag < -1:
            raise InputError(
                f"{name}[{index}] lies too far in the future. Only {name}[t+1] is known, from this "
                "step's states and controls."
            )
        if any(state.rate is not None for state in self.spec.states.values()):
            raise InputError(
                "continuous time has no lags and no next step. Add a state that follows it, or use "
                "`next`."
            )
        shifts = {clock: clock - lag * self.step for clock in (T, YEAR)}
        for used in symbols_in(expression):
            base, earlier = dated(used)
            if lag + earlier < 0 and base not in (*self.constants, *TIME):
                shifts[used] = self._next(base)
            elif base in self.spec.series and lag:
                raise InputError(
                    f"the series {base} cannot be lagged. Shift its years in the file."
                )
            elif base in self.spec.states or base in self.spec.controls:
                limits.count(f"the lag of {base}", lag + earlier, limits.LAG, least=0)
                shifts[used] = lagged(base, lag + earlier)
        return expression.xreplace(shifts)

    def _next(self, name: str) -> sp.Expr:
        """A state a step later, which is its `next`."""
        if name in self.spec.series:
            raise InputError(f"the series {name} has no [t+1]. Shift its years in the file.")
        if name not in self.spec.states:
            raise InputError(
                f"{name}[t+1] lies in the future: it is not chosen yet. Write this a step later, "
                f"with {name} and {name}[t-1]."
            )
        return self._expanded(f"{name}[t+1]", f"states.{name}.next", self.spec.states[name].next)

    def whole(self, expression: sp.Expr) -> int:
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
        """Parse `text`, which may use only the `allowed` names, and lags if any state is."""
        if isinstance(text, Bound):
            place = re.sub(r"(?<=\.)\w+(?=\.)", lambda _: text.key, place)
        if text is None:
            raise InputError(f"{place} is missing. Add it.")
        with located(place):
            expression = parse(text, self.scope())
            if allowed is not None:
                is_ahead = re.search(r"t\s*\+\s*1\s*\]", str(text))
                with located("through its [t+1]") if is_ahead else nullcontext():
                    self.restrict(expression, allowed)
        return expression

    def restrict(self, expression: sp.Expr, allowed: Iterable[str]) -> None:
        allowed = set(allowed)
        lags_allowed = bool(allowed & self.spec.states.keys())
        stray = {s.name for s in symbols_in(expression) if not (lags_allowed and dated(s)[1])}
        stray -= allowed
        if stray:
            what = "parameters, states and lags" if lags_allowed else "parameters"
            raise InputError(
                f"this cannot depend on {listing(sorted(stray))}. Write it in the {what}."
            )

    @property
    def clocks(self) -> set[str]:
        """`t`, `year`, the series and any trends."""
        return self.inputs - self.constants
