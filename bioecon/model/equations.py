"""`Equations` holds a problem in SymPy, apart from the values of its parameters.

With states x and controls u, a problem in discrete time is

    x[t+1] = next(x[t], u[t], lags, t),    min <= x <= max,    min <= u <= max

and in continuous time the first equation is dx/dt = rate(x, u, t).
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
    longest_lags,
    name_and_lag,
    names_in,
)

UNCLEAR_HARVEST = (
    "the equations do not show how much is harvested. Say so at the top of the problem file, like "
    'harvest = "q*E*X".'
)
_MOST_STATES_SHOWN = 6  # with more, their total says more than they do


@dataclass(frozen=True)
class Constraint:
    """The condition expression >= 0, or for an `equality` expression = 0."""

    text: str  # what messages call it
    expression: sp.Expr
    equality: bool = False
    since: int = 0  # the first period of a path in which it applies
    final: bool = False  # whether it applies only at the end
    # Whether it waits until its lagged controls are known. If not, an unknown one counts as 0.
    waits: bool = True


@dataclass(frozen=True)
class Root:
    """A parameter that is defined as the lowest solution of equation = 0 `between` two values."""

    name: str
    equation: sp.Expr
    between: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Equations:
    """The variables, equations and objective of a problem, with its definitions written out.

    Instances are compared and hashed by identity, so they can key the caches of derived work.
    """

    names: Names
    states: tuple[State, ...]
    controls: tuple[Control, ...]
    roots: Mapping[str, Root]
    abundance: sp.Expr  # the total that targets, surveys and rules refer to
    harvest: sp.Expr  # the total that counts as yield
    harvest_known: bool  # if not, `harvest` is just the sum of the controls
    is_harvested: bool  # whether the controls may take something that counts as a yield
    reference: sp.Expr | None  # the unfished size, if the file states it
    payoff: sp.Expr | None  # of one period; in continuous time, a rate per year
    scrap: sp.Expr | None  # the value of the final stock
    constraints: tuple[Constraint, ...]
    time: Time  # without discounting; `Model.time` supplies a rate
    trends: tuple[State, ...] = ()  # former states, whose values are supplied as inputs

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The states, and then the controls."""
        return (*self.states, *self.controls)

    @cached_property
    def variable_names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def control_names(self) -> list[str]:
        return [control.name for control in self.controls]

    def _motions(self) -> list[sp.Expr]:
        return [state.motion for state in self.states]

    def _bounds(self) -> list[sp.Expr | None]:
        return [bound for variable in self.variables for bound in (variable.lower, variable.upper)]

    @cached_property
    def lags(self) -> dict[str, int]:
        """The longest lag of each lagged variable."""
        parts = [*self._motions(), *self._bounds()]
        parts += [self.payoff, self.scrap, self.abundance, self.harvest]
        parts += [constraint.expression for constraint in self.constraints]
        return longest_lags(part for part in parts if part is not None)

    @cached_property
    def abundance_name(self) -> str:
        """The name that the file gives as the abundance, or "abundance" if it is an expression."""
        stated = self.names.spec.abundance or default_abundance(self.names.spec)
        return stated if is_name(stated) else "abundance"

    @cached_property
    def abundance_label(self) -> str:
        """The label of the state that is the abundance, or "Abundance" if no single state is."""
        labels = (state.label for state in self.states if state.symbol == self.abundance)
        return next(labels, "Abundance")

    def unit(self, name: str) -> str:
        """Return the unit of a variable, a family, `abundance`, `harvest` or `payoff`, or "".

        A member has the unit of its family. Unless stated, the abundance and the harvest have the
        unit that all of their terms share.
        """
        units = self.names.spec.units
        total = {"abundance": self.abundance, "harvest": self.harvest}.get(name)
        if total is not None and name not in (*units, *self.variable_names):
            terms = sp.Add.make_args(total)
            term_units = {self.unit(term.name) if term.is_Symbol else "" for term in terms}
            return term_units.pop() if len(term_units) == 1 else ""
        if units.get(name):
            return units[name]
        family = family_of(name, self.names.spec)
        return units.get(family or "", "")

    @cached_property
    def by_effort(self) -> bool:
        """Whether the harvest is unknown, or depends on the stock as well as on the controls."""
        if not self.harvest_known:
            return True
        return not bases_in(self.harvest).isdisjoint(self.state_names)

    @cached_property
    def kill(self) -> sp.Expr:
        """The amount that the harvest removes from the abundance, lost animals included."""
        motions = self._motions()
        stocks = set(self.state_names)
        taken = harvest_in(motions, stocks, [control.symbol for control in self.controls])
        if taken is None or (self.names.spec.harvest and not self.abundance.is_Symbol):
            return self.harvest
        amounts = [term for term in sp.Add.make_args(taken) if term.is_Symbol]
        killed = {amount: amount * kill_factor(motions, stocks, amount) for amount in amounts}
        return taken.xreplace(killed)

    @cached_property
    def controlled(self) -> set[str]:
        """The controls, and the states that they reach, directly or through other states."""
        reached = set(self.control_names)
        causes = {state.name: bases_in(state.motion) for state in self.states}
        while True:
            newly_reached = {name for name in causes.keys() - reached if causes[name] & reached}
            if not newly_reached:
                return reached
            reached |= newly_reached

    @property
    def listed(self) -> list[str]:
        """The controls that take only listed values."""
        return [control.name for control in self.controls if control.values]

    @cached_property
    def families(self) -> dict[str, dict[str, tuple[str, ...]]]:
        """The members of each family of states or controls, as `Indexing.members` gives them."""
        indexing = self.names.spec._indexing
        families = {}
        for family in indexing.families:
            members = indexing.members(family)
            if next(iter(members)) in self.variable_names:
                families[family] = members
        return families

    @property
    def is_large(self) -> bool:
        """Whether there are so many states that their total says more than they do."""
        return len(self.states) > _MOST_STATES_SHOWN

    @cached_property
    def has_seasons(self) -> bool:
        """Whether the motion is periodic in time, so that there is no steady state.

        That is so if it has a mod, sin or cos of time, or a series that repeats.
        """
        motions = self._motions()
        periodic = (Remainder, sp.sin, sp.cos)
        if any(isinstance(part, periodic) and names_in(part) & TIME for part in nodes(motions)):
            return True
        series = self.names.spec.series
        repeating = {name for name in series if series[name].after == "repeat"}
        return not repeating.isdisjoint(names_in(*motions))

    def time_inputs(self, constraints: Iterable[Constraint] = ()) -> set[str]:
        """Return the time-varying inputs in the payoff, motions, bounds and constraints.

        Those are `t`, `year`, the series and any trends. The further `constraints` count too.
        """
        parts = [self.payoff, *self._motions(), *self._bounds()]
        parts += [constraint.expression for constraint in (*self.constraints, *constraints)]
        return names_in(*(part for part in parts if part is not None)) & self.names.time_inputs

    @property
    def has_changing_productivity(self) -> bool:
        """Whether the motion depends on the year, and not by seasons, so that MSY does too."""
        if self.has_seasons:
            return False
        return not names_in(*self._motions()).isdisjoint(self.names.time_inputs)

    def is_on_a_decision(self, limit: Constraint) -> bool:
        """Return whether the constraint `limit` involves this period's controls.

        If it does not, it restricts the decision of the period before.
        """
        return not names_in(limit.expression).isdisjoint(self.control_names)

    def following(self, state: State, per_year: int = 0) -> sp.Expr:
        """Return the expression for `state` one step later, as `Time.following` defines it."""
        return self.time.following(state.motion, state.symbol, per_year)

    @property
    def minimises(self) -> bool:
        """Whether the payoff is minus a stated cost."""
        return self.names.spec.economics.cost is not None

    @cached_property
    def _variable_name_set(self) -> frozenset[str]:
        return frozenset(self.variable_names)

    @cached_property
    def _varies_cache(self) -> dict[sp.Expr, bool]:
        return {}

    def varies(self, expression: sp.Expr) -> bool:
        """Return whether `expression` involves a state or a control, or a lag of one."""
        if expression.is_Atom:
            return expression.is_Symbol and name_and_lag(expression)[0] in self._variable_name_set
        if expression not in self._varies_cache:
            self._varies_cache[expression] = any(map(self.varies, expression.args))
        return self._varies_cache[expression]


def read_constraints(texts: Iterable[str], scope: Scope) -> tuple[Constraint, ...]:
    """Parse `texts` into a constraint for each comparison, and for each member of a free index."""
    return tuple(
        Constraint(text, expression, is_equality)
        for text in texts
        for expression, is_equality in parse_constraint(text, scope)
    )


def family_of(name: str, spec: Spec) -> str | None:
    """Return the family that has a member with this plain name, or None."""
    indexing = spec._indexing
    for family in indexing.families:
        if name.startswith(family) and name in indexing.members(family):
            return family
    return None


def default_abundance(spec: Spec) -> str:
    """Return the text of the default abundance: the first state, or the sum of its family."""
    first = next(iter(spec.states))
    family = family_of(first, spec)
    if family is None:
        return first
    sets = ", ".join(spec._indexing.families[family])
    return f"sum({family}[{sets}], {sets})"
