"""A problem file's text as checked SymPy equations, apart from any parameter values.

x[t+1] = next(x[t], u[t], lags, t),    min <= x <= max,    min <= u <= max
"""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from bioecon import limits
from bioecon.compile.functions import IfLess, Remainder, nodes
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, listing, located, quote, unknown
from bioecon.model import age_structure, schema
from bioecon.model.expression import Scope, Text, exact, is_name, parse, parse_constraint
from bioecon.model.indexing import Bound
from bioecon.model.removals import harvest_in, kill_factor, takes_nothing
from bioecon.model.schema import Spec
from bioecon.model.time import Continuous, Time
from bioecon.model.variables import (
    TIME,
    YEAR,
    Control,
    State,
    T,
    Variable,
    bases_in,
    dated,
    lagged,
    longest_lags,
    names_in,
    symbols_in,
)
from bioecon.numerics import tolerances

_COLUMN_NAMES = {"discount", "payoff", "kind", "verdict", "method", "reason"}
UNCLEAR_HARVEST = (
    "the equations do not show how much is harvested. Say so at the top of the problem file, like "
    'harvest = "q*E*X".'
)


@dataclass(frozen=True)
class Constraint:
    """expression >= 0, or expression = 0."""

    text: str
    expression: sp.Expr
    equality: bool = False
    since: int = 0  # the first period of a path in which it applies
    final: bool = False  # whether it applies only at the end


@dataclass(frozen=True)
class Root:
    """A parameter defined by equation = 0."""

    name: str
    equation: sp.Expr
    between: tuple[float, float]


class Names:
    """Resolves the names of a problem, and records the parameters that set lags and ages."""

    def __init__(self, spec: Spec, values: Mapping[str, float]) -> None:
        self.spec, self.values = spec, values
        self.structural: dict[str, float] = {}
        self._defined: dict[str, sp.Expr] = {}
        self._open: list[str] = []

    @property
    def constants(self) -> set[str]:
        return {*self.spec.parameters, *self.spec.roots}

    @property
    def inputs(self) -> set[str]:
        """Names whose values are known in advance for every year."""
        return {*self.constants, *self.spec.series, *TIME}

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
            return self._definition(name)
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
            return sp.Rational(1, self.steps)
        error = unknown("name", name, sorted({*itertools.chain(*known), *spec.definitions, *extra}))
        raise error if spec.controls else InputError(f"{error} A control needs a [controls.NAME].")

    @cached_property
    def steps(self) -> int:
        """In a year."""
        if self.spec.step is None:
            return 1
        with located("step"):
            length = self._fixed(self.spec.step)
            count = round(1 / length) if 1 / (limits.STEPS + 1) < length <= 1 else 0
            if abs(count * length - 1) > tolerances.EXTINCT * 10:
                raise InputError(
                    f'it must divide a year into 1 to {limits.STEPS} parts, like "1/12".'
                )
        return count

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
            period = self._fixed(series.period) if series.period else len(values) / self.steps
            if not period > 0:
                raise InputError("its `period` must be above 0.")
        place = Remainder(T * (len(values) / period), len(values)) + 10 * tolerances.MOMENT

        def among(first: int, end: int) -> sp.Expr:
            if end - first == 1:
                return exact(values[first])
            middle = (first + end) // 2
            return IfLess(place, middle, among(first, middle), among(middle, end))

        return among(0, len(values))

    def _definition(self, name: str) -> sp.Expr:
        if name not in self._defined:
            if name in self._open:
                circle = " -> ".join([*self._open[self._open.index(name) :], name])
                raise InputError(f"definitions go in a circle ({circle}). Break it.")
            if len(self._open) > limits.EXPRESSION_DEPTH // 2:
                raise InputError("definitions nest too deeply. Put each after those that it uses.")
            self._open.append(name)
            with located(f"definitions.{getattr(self.spec.definitions[name], 'key', name)}"):
                self._defined[name] = parse(self.spec.definitions[name], self.scope())
            self._open.pop()
        return self._defined[name]

    def _lagged(self, name: str, index: sp.Expr) -> sp.Expr:
        expression = self.resolve(name, {})
        if not index.has(T) or (T - index).has(T):
            raise InputError(f"write a lag like {name}[t-1] or {name}[t-tau].")
        lag = self.whole(T - index)
        if lag < 0:
            raise InputError(
                f"{name}[{index}] lies in the future. Only lags, like {name}[t-1], are allowed."
            )
        if any(state.rate is not None for state in self.spec.states.values()):
            raise InputError(
                "continuous time has no lags. Add a state that follows it, or use `next`."
            )
        shifts = {clock: clock - sp.Rational(lag, self.steps) for clock in (T, YEAR)}
        for used in symbols_in(expression):
            base, earlier = dated(used)
            if base in self.spec.series and lag:
                raise InputError(
                    f"the series {base} cannot be lagged. Shift its years in the file."
                )
            if base in self.spec.states or base in self.spec.controls:
                limits.count(f"the lag of {base}", lag + earlier, limits.LAG, least=0)
                shifts[used] = lagged(base, lag + earlier)
        return expression.xreplace(shifts)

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
        """`t`, `year` and the series."""
        return self.inputs - self.constants


@dataclass(frozen=True, eq=False)
class Equations:
    names: Names
    states: tuple[State, ...]
    controls: tuple[Control, ...]
    roots: Mapping[str, Root]
    abundance: sp.Expr  # the total that targets, surveys and rules refer to
    harvest: sp.Expr  # the total that counts as yield
    harvest_known: bool  # if not, `harvest` is just the sum of the controls
    is_harvested: bool  # whether the controls may take something that counts as a yield
    reference: sp.Expr | None
    payoff: sp.Expr | None
    scrap: sp.Expr | None
    constraints: tuple[Constraint, ...]
    time: Time

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return (*self.states, *self.controls)

    @cached_property
    def variable_names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @cached_property
    def lags(self) -> dict[str, int]:
        """The longest lag of each lagged variable."""
        bounds = [b for v in self.variables for b in (v.lower, v.upper) if b is not None]
        others = [
            e for e in (self.payoff, self.scrap, self.abundance, self.harvest) if e is not None
        ]
        return longest_lags(
            [
                *(s.motion for s in self.states),
                *bounds,
                *others,
                *(c.expression for c in self.constraints),
            ]
        )

    @cached_property
    def abundance_name(self) -> str:
        stated = self.names.spec.abundance or _first_total(self.names.spec)
        return stated if is_name(stated) else "abundance"

    @cached_property
    def abundance_label(self) -> str:
        return next((s.label for s in self.states if s.symbol == self.abundance), "Abundance")

    def unit(self, name: str) -> str:
        """Of a variable, a family, `abundance`, `harvest` or `payoff`. Empty if not stated."""
        units = self.names.spec.units
        parts = {"abundance": self.abundance, "harvest": self.harvest}.get(name)
        if parts is not None and name not in (*units, *self.variable_names):
            terms = sp.Add.make_args(parts)
            own = {self.unit(term.name) if term.is_Symbol else "" for term in terms}
            return own.pop() if len(own) == 1 else ""
        return units.get(name) or units.get(_family_of(name, self.names.spec) or "", "")

    @cached_property
    def by_effort(self) -> bool:
        """Whether the harvest depends on the stock as well as on the controls."""
        return not self.harvest_known or any(s.name in bases_in(self.harvest) for s in self.states)

    @cached_property
    def kill(self) -> sp.Expr:
        """What the harvest removes from the abundance, animals that are lost included."""
        transitions, stocks = [state.motion for state in self.states], set(self.state_names)
        taken = harvest_in(transitions, stocks, [control.symbol for control in self.controls])
        if taken is None or (self.names.spec.harvest and not self.abundance.is_Symbol):
            return self.harvest
        amounts = [part for part in sp.Add.make_args(taken) if part.is_Symbol]
        return taken.xreplace({h: h * kill_factor(transitions, stocks, h) for h in amounts})

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def control_names(self) -> list[str]:
        return [control.name for control in self.controls]

    @property
    def listed(self) -> list[str]:
        """The controls that take only listed values."""
        return [control.name for control in self.controls if control.values]

    @cached_property
    def families(self) -> dict[str, dict[str, tuple[str, ...]]]:
        """The members of each indexed state and control."""
        indexing = self.names.spec._indexing
        every = {family: indexing.members(family) for family in indexing.families}
        return {f: names for f, names in every.items() if next(iter(names)) in self.variable_names}

    @property
    def is_large(self) -> bool:
        """Whether there are so many states that their total says more than they do."""
        return len(self.states) > 6

    @cached_property
    def has_seasons(self) -> bool:
        """Whether the stock's motion goes round with the calendar, so that it never rests."""
        cycles = (Remainder, sp.sin, sp.cos)
        parts = nodes(state.motion for state in self.states)
        waves = any(isinstance(part, cycles) and names_in(part) & TIME for part in parts)
        repeats = {name for name, one in self.names.spec.series.items() if one.after == "repeat"}
        return waves or not repeats.isdisjoint(names_in(*(state.motion for state in self.states)))

    def clocks(self, constraints: Iterable[Constraint] = ()) -> set[str]:
        """Those of `t`, `year` and the series on which the problem depends."""
        parts = [self.payoff, *(state.motion for state in self.states)]
        parts += [bound for v in self.variables for bound in (v.lower, v.upper)]
        parts += [c.expression for c in (*self.constraints, *constraints)]
        return names_in(*(part for part in parts if part is not None)) & self.names.clocks

    def following(self, state: State, per_year: int = 0) -> sp.Expr:
        return self.time.following(state.motion, state.symbol, per_year)

    @property
    def minimises(self) -> bool:
        """Whether the payoff is minus a stated cost."""
        return self.names.spec.economics.cost is not None

    @cached_property
    def _varying(self) -> frozenset[str]:
        return frozenset(self.variable_names)

    def varies(self, expression: sp.Expr) -> bool:
        """Whether `expression` involves a state or a control."""
        return not self._varying.isdisjoint(bases_in(expression))


def read_constraints(texts: Iterable[str], scope: Scope) -> tuple[Constraint, ...]:
    return tuple(
        Constraint(text, *part) for text in texts for part in parse_constraint(text, scope)
    )


def build(spec: Spec, values: Mapping[str, float]) -> Equations:
    names = Names(spec, values)
    if spec.age_structure is not None:
        for key, text in spec.age_structure:
            names.read(f"age_structure.{key}", text, names.inputs)
        names.spec = spec = age_structure.expand(
            spec, spec.age_structure, lambda text: names.whole(parse(text, names.scope()))
        )
    _check_names(spec)
    law = _law(spec)
    for name in spec.definitions:
        names.resolve(name, {})

    def optional(place: str, text: str | None, allowed: set[str] | None = None) -> sp.Expr | None:
        return None if text is None else names.read(place, text, allowed)

    def limit(place: str, text: Text | None, allowed: set[str]) -> sp.Expr | None:
        """None for a max that is left out or infinite."""
        word = str(text).strip().lower().replace("\u2212", "-")
        if place.endswith("max") and (text is None or word in ("inf", "+inf")):
            return None
        return (
            -sp.oo if place.endswith("min") and word == "-inf" else names.read(place, text, allowed)
        )

    states = tuple(
        State(
            name=name,
            label=_label(name, state.label, spec),
            initial=names.read(f"states.{name}.initial", state.initial, names.constants),
            motion=names.read(f"states.{name}.{law}", getattr(state, law)),
            lower=limit(f"states.{name}.min", state.min, names.inputs),
            upper=limit(f"states.{name}.max", state.max, names.inputs),
            absorbing=state.absorbing,
        )
        for name, state in spec.states.items()
    )
    symbols = [sp.Symbol(name) for name in spec.controls]
    harvest, motion = optional("harvest", spec.harvest or None), [s.motion for s in states]
    is_harvested = harvest is not None or not (
        spec.harvest is False
        or spec.economics.cost
        or takes_nothing(motion, {*spec.states}, symbols)
    )
    if harvest is None and spec.harvest is not False:
        harvest = harvest_in(motion, set(spec.states), symbols)
    if spec.economics.payoff and spec.economics.cost:
        raise InputError("economics: give a `payoff` or a `cost`, not both.")
    cost = optional("economics.cost", spec.economics.cost)
    takers = (set() if harvest is None else bases_in(harvest)) & spec.controls.keys()
    if harvest is not None and not takers:
        raise InputError(f"harvest: it must depend on a control: {listing(spec.controls)}.")
    abundance = names.read("abundance", spec.abundance or _first_total(spec), names.observed)
    if bases_in(abundance).isdisjoint(spec.states):
        raise InputError(f"abundance: it must depend on a state: {listing(spec.states)}.")
    shares = {name: int(name in takers or not takers) for name in spec.controls}
    controls = tuple(
        Control(
            name=name,
            label=_label(name, control.label, spec),
            lower=limit(f"controls.{name}.min", _least(control), _known_before(name, names)),
            upper=limit(f"controls.{name}.max", _most(control), _known_before(name, names)),
            share=names.read(
                f"controls.{name}.share", control.share or shares[name], names.observed
            ),
            previous=optional(f"controls.{name}.previous", control.previous, names.constants),
            values=tuple(sorted({*(control.values or ())})),
        )
        for name, control in spec.controls.items()
    )
    with located("economics.constraints"):
        constraints = read_constraints(spec.economics.constraints, names.scope())
    return Equations(
        names=names,
        states=states,
        controls=controls,
        roots=_roots(spec, names.read),
        abundance=abundance,
        harvest=sp.Add(*symbols) if harvest is None else harvest,
        harvest_known=harvest is not None,
        is_harvested=is_harvested,
        reference=optional("reference", spec.reference, names.constants),
        payoff=optional("economics.payoff", spec.economics.payoff) if cost is None else -cost,
        scrap=optional("economics.scrap", spec.economics.scrap, names.observed),
        constraints=constraints,
        time=Continuous() if law == "rate" else Time(steps=names.steps),
    )


def _law(spec: Spec) -> str:
    """The key that every state's motion has."""
    rates = [name for name, state in spec.states.items() if state.rate is not None]
    for name in (name for name, state in spec.states.items() if rates and state.next is not None):
        raise InputError(f"states.{name}: a file has `rate` or `next`, not both. Keep one kind.")
    if rates and spec.step is not None:
        raise InputError("step: continuous time has no step. Drop it, or write `next` for `rate`.")
    for name in (
        name for name, series in spec.series.items() if series.period and not series.values
    ):
        raise InputError(
            f'series.{name}: `period` needs `values`. For a table, use after = "repeat".'
        )
    return "rate" if rates else "next"


def _family_of(name: str, spec: Spec) -> str | None:
    indexing = spec._indexing
    return next(
        (f for f in indexing.families if name.startswith(f) and name in indexing.members(f)), None
    )


def _label(name: str, label: str | None, spec: Spec) -> str:
    family = _family_of(name, spec)
    return f"{label} {name[len(family) + 1 :]}" if label and family else label or name


def _first_total(spec: Spec) -> str:
    """The first state, or the sum of its family."""
    first = next(iter(spec.states))
    if (family := _family_of(first, spec)) is None:
        return first
    sets = ", ".join(spec._indexing.families[family])
    return f"sum({family}[{sets}], {sets})"


def _least(control: schema.Control) -> Text:
    return min(control.values) if control.values and control.min == "0" else control.min


def _most(control: schema.Control) -> str | None:
    return repr(max(control.values)) if control.values and control.max is None else control.max


def _known_before(control: str, names: Names) -> set[str]:
    """A control's bounds may use the controls above it in the file, which are chosen first."""
    order = list(names.spec.controls)
    return {*names.observed, *order[: order.index(control)]}


def _roots(spec: Spec, read: Callable[[str, str, Iterable[str]], sp.Expr]) -> dict[str, Root]:
    roots: dict[str, Root] = {}
    for name, root in spec.roots.items():
        equation = read(f"roots.{name}.equation", root.equation, [*spec.parameters, *roots, name])
        if name not in names_in(equation):
            raise InputError(f"roots.{name}.equation: it must contain {name}.")
        roots[name] = Root(name, equation, root.between)
    return roots


def _check_names(spec: Spec) -> None:
    if not 1 <= len(spec.states) <= limits.STATES:
        raise InputError(
            f"a problem needs from 1 to {limits.STATES} [states.NAME] tables. `bioecon new` "
            "shows one."
        )
    limits.count("the number of controls", len(spec.controls), limits.CONTROLS, least=0)
    seen: dict[str, str] = {}
    for kind in ("parameters", "roots", "series", "definitions", "states", "controls"):
        for name in getattr(spec, kind):
            if not is_name(name):
                raise InputError(
                    f"{kind}: {quote(name)} is not a name. Use letters, digits and underscores."
                )
            if name in TIME or (kind in ("states", "controls") and name in _COLUMN_NAMES):
                raise InputError(f"{kind}.{name}: bioecon uses this name itself. Choose another.")
            if name in seen:
                raise InputError(
                    f"{kind}.{name}: the name is already in [{seen[name]}]. Rename one."
                )
            seen[name] = kind
    measured = [
        *spec.states,
        *spec.controls,
        *spec._indexing.families,
        "abundance",
        "harvest",
        "payoff",
    ]
    for name in spec.units.keys() - {*measured}:
        raise InputError(f"units: {unknown('name', name, measured)}")
    for name, (low, high) in spec.ranges.items():
        if name not in spec.parameters:
            raise InputError(f"ranges: {unknown('parameter', name, spec.parameters)}")
        if not low < high:
            raise InputError(f"ranges.{name}: write it as [low, high].")
