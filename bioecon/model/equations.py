"""A problem's SymPy equations, apart from any parameter values.

x[t+1] = next(x[t], u[t], lags, t),    min <= x <= max,    min <= u <= max
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from bioecon.compile.functions import Remainder, nodes
from bioecon.model.expression import Scope, is_name, parse_constraint
from bioecon.model.names import Names
from bioecon.model.removals import harvest_in, kill_factor
from bioecon.model.schema import Spec
from bioecon.model.time import Time
from bioecon.model.variables import (
    TIME,
    Control,
    State,
    Variable,
    bases_in,
    dated,
    longest_lags,
    names_in,
)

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
    waits: bool = True  # for an earlier control that is not known; if not, that counts as 0


@dataclass(frozen=True)
class Root:
    """A parameter defined by equation = 0."""

    name: str
    equation: sp.Expr
    between: tuple[float, float]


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
    trends: tuple[State, ...] = ()  # former states, whose values are now inputs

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
        stated = self.names.spec.abundance or first_total(self.names.spec)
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
        return units.get(name) or units.get(family_of(name, self.names.spec) or "", "")

    @cached_property
    def by_effort(self) -> bool:
        """Whether the harvest depends on the stock as well as on the controls."""
        return not self.harvest_known or any(s.name in bases_in(self.harvest) for s in self.states)

    @cached_property
    def kill(self) -> sp.Expr:
        """What the harvest removes from the abundance, animals that are lost included."""
        transitions = [state.motion for state in self.states]
        stocks = set(self.state_names)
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

    @cached_property
    def controlled(self) -> set[str]:
        """The controls, and the states that they reach, directly or through other states."""
        reached = {*self.control_names}
        causes = {state.name: bases_in(state.motion) for state in self.states}
        while more := {name for name in causes.keys() - reached if causes[name] & reached}:
            reached |= more
        return reached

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

    @property
    def has_changing_productivity(self) -> bool:
        """Whether the stock's own equations depend on the year, so that MSY does."""
        motions = (state.motion for state in self.states)
        return not (self.has_seasons or names_in(*motions).isdisjoint(self.names.clocks))

    def is_on_a_decision(self, limit: Constraint) -> bool:
        """Whether it involves this period's controls. If not, it limits the decision before."""
        return not names_in(limit.expression).isdisjoint(self.control_names)

    def following(self, state: State, per_year: int = 0) -> sp.Expr:
        return self.time.following(state.motion, state.symbol, per_year)

    @property
    def minimises(self) -> bool:
        """Whether the payoff is minus a stated cost."""
        return self.names.spec.economics.cost is not None

    @cached_property
    def _varying(self) -> frozenset[str]:
        return frozenset(self.variable_names)

    @cached_property
    def _known_to_vary(self) -> dict[sp.Expr, bool]:
        return {}

    def varies(self, expression: sp.Expr) -> bool:
        """Whether `expression` involves a state or a control."""
        if expression.is_Atom:
            return expression.is_Symbol and dated(expression)[0] in self._varying
        if expression not in self._known_to_vary:
            self._known_to_vary[expression] = any(map(self.varies, expression.args))
        return self._known_to_vary[expression]


def read_constraints(texts: Iterable[str], scope: Scope) -> tuple[Constraint, ...]:
    return tuple(
        Constraint(text, *part) for text in texts for part in parse_constraint(text, scope)
    )


def family_of(name: str, spec: Spec) -> str | None:
    indexing = spec._indexing
    return next(
        (f for f in indexing.families if name.startswith(f) and name in indexing.members(f)), None
    )


def first_total(spec: Spec) -> str:
    """The first state, or the sum of its family."""
    first = next(iter(spec.states))
    if (family := family_of(first, spec)) is None:
        return first
    sets = ", ".join(spec._indexing.families[family])
    return f"sum({family}[{sets}], {sets})"
