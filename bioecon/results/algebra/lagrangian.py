"""This module derives the Lagrangian of a problem as it is written, and its conditions by index.

In current value, the Lagrangian of one period is

    L = payoff + rho lambda[t+1] . (next - x[t+1]) + v . (definition - its name) + mu . g

Here v is the marginal value of a definition, and g >= 0 are the constraints and the bounds that
involve other variables. A quantity that is felt k periods later has a term from that period,
discounted by rho^k. In continuous time the Hamiltonian has lambda . rate for the second term.

Where an expression uses a state's next value x[t+1], that has a marginal value w of its own. It is
rho lambda[t+1] plus the slope of L through those uses, and it prices the state's motion.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bioecon.compile.derivatives import gradient_of
from bioecon.compile.functions import IfLess, Magnitude
from bioecon.model.variables import internal
from bioecon.optimum.conditions import RHO
from bioecon.results.algebra.indices import Equation, Index, Line, Ref, Total, sum_over
from bioecon.results.algebra.written import Written

DISCOUNT = internal("discount")  # the discount rate, which is printed as delta


@dataclass(frozen=True)
class _Use:
    """A place at which L depends on the quantity `ref`, with its slope there."""

    ref: Ref
    slope: sp.Expr
    indices: tuple[Index, ...]  # over which that place repeats


class _Term(NamedTuple):
    """A term in the slope of L by a member of a family, with the tests of which members have it."""

    slope: sp.Expr
    tests: list[tuple[sp.Expr, Index]]  # each is a subscript, and an index that it must match


def _uses(expression: sp.Expr, weight: sp.Expr, indices: tuple[Index, ...]) -> Iterator[_Use]:
    """Yield each use of a quantity in the term `weight` * `expression` of L, by the chain rule.

    The term repeats over the `indices`. Each quantity and each sum is replaced by a symbol, so that
    the expression can be differentiated by it, and the chain rule then goes on inside each sum.
    """
    stand_ins: dict[sp.Expr, sp.Symbol] = {}

    def with_stand_ins(node: sp.Expr) -> sp.Expr:
        if isinstance(node, Ref | Total):
            return stand_ins.setdefault(node, internal(f"part {len(stand_ins)}"))
        return node.func(*map(with_stand_ins, node.args)) if node.args else node

    plain = with_stand_ins(expression)
    parts = {symbol: node for node, symbol in stand_ins.items()}
    for symbol, slope in gradient_of(plain, parts.__contains__).items():
        part = parts[symbol]
        effect = weight * slope.xreplace(parts)
        if isinstance(part, Ref):
            yield _Use(part, effect, indices)
            continue
        term, index = part.args
        fresh = Index.of(index.over, index.members)  # the sum itself may stand in the slope
        yield from _uses(term.xreplace({index: fresh}), effect, (*indices, fresh))


def _shadow_price(state: Ref, date: int = 0) -> Ref:
    """Return lambda for a state, `date` periods after t."""
    return Ref.to(f"@shadow {state.family}", date, state.subscripts)


def _time_derivative(quantity: Ref) -> Ref:
    """Return the reference that is printed like dX/dt."""
    return Ref.to(f"@rate {quantity.family}", 0, quantity.subscripts)


def _marginal_value(quantity: Ref) -> Ref:
    """Return v for a definition, or w for the next value of a state or a definition."""
    kind = "worth_next" if quantity.date > 0 else "worth"
    return Ref.to(f"@{kind} {quantity.family}", 0, quantity.subscripts)


def _in_steady_state(expression: sp.Expr) -> sp.Expr:
    """Return `expression` with every quantity at the date t, and every time derivative zero."""
    steady = {}
    for ref in expression.atoms(Ref):
        if ref.family.startswith("@rate"):
            steady[ref] = sp.S.Zero
        else:
            steady[ref] = Ref.to(ref.family, 0, ref.subscripts)
    return expression.xreplace(steady)


class Lagrangian:
    """The Lagrangian, or in continuous time the Hamiltonian, with the conditions that it gives.

    Attributes:
        motions: The equations of all the states, as in `Written`.
        defined: The family and date of each definition that involves a state or a control. Only
            those have marginal values.
        definitions: The equations of those definitions.
        multipliers: The multiplier mu of each of the written `limits`.
    """

    def __init__(self, written: Written) -> None:
        self.written = written
        self.is_continuous = written.model.time().is_continuous
        self.motions = [motion for motions in written.motions.values() for motion in motions]
        self.defined = [
            (family, date) for family, date in written.definitions if written.varies(family)
        ]
        self.definitions = [
            definition for key in self.defined for definition in written.definitions[key]
        ]
        self.multipliers = [
            Ref.to(f"@multiplier {number}", 0, limit.indices)
            for number, limit in enumerate(written.limits, 1)
        ]

    def left_side(self, state: Ref) -> Ref:
        """Return the left side of a state's equation: x[t+1], or in continuous time dx/dt."""
        if self.is_continuous:
            return _time_derivative(state)
        return Ref.to(state.family, 1, state.subscripts)

    def _motion_price(self, state: Ref) -> sp.Expr:
        """Return the worth now of a unit of a state's motion: rho lambda[t+1], or lambda."""
        if self.is_continuous:
            return _shadow_price(state)
        return RHO * _shadow_price(state, 1)

    @cached_property
    def function(self) -> sp.Expr:
        """The expression L, or the Hamiltonian, in which the payoff is a single symbol."""
        priced_motions = []
        for state, motion, indices in self.motions:
            if self.is_continuous:
                priced = _shadow_price(state) * motion
            else:
                priced = _shadow_price(state, 1) * (motion - self.left_side(state))
            priced_motions.append(sum_over(priced, indices))
        discounting = 1 if self.is_continuous else RHO
        terms = [internal("payoff"), discounting * sp.Add(*priced_motions)]
        for name, value, indices in self.definitions:
            terms.append(sum_over(_marginal_value(name) * (value - name), indices))
        for multiplier, limit in zip(self.multipliers, self.written.limits):
            terms.append(sum_over(multiplier * limit.slack, limit.indices))
        return sp.Add(*terms)

    @cached_property
    def _all_uses(self) -> list[_Use]:
        """Every use of a quantity in the payoff, the motions, the definitions and the limits."""
        written = self.written
        uses = list(_uses(written.payoff, sp.S.One, ()))
        for state, motion, indices in self.motions:
            if state.family in written.foreseen:
                weight = _marginal_value(self.left_side(state))
            else:
                weight = self._motion_price(state)
            uses += _uses(motion, weight, indices)
        for name, value, indices in self.definitions:
            uses += _uses(value, _marginal_value(name), indices)
        for multiplier, limit in zip(self.multipliers, written.limits):
            uses += _uses(limit.slack, multiplier, limit.indices)
        return uses

    def _term(self, use: _Use, indices: tuple[Index, ...]) -> _Term:
        """Return what a use adds to the slope of L by the member of its family at `indices`.

        A use of a lag of k periods is felt k periods later, so its slope is shifted and discounted.
        Each subscript of the use must then equal the matching index, which is met in one of three
        ways:

        - A subscript that is an index of the use plus a constant is solved for that index. So
          N[a-1] in the equation of age a gives the slope by N[b] a term from age b + 1, provided
          that this equation covers that age.
        - Any other subscript with an index of the use leaves a sum over that index, in which an
          indicator picks the terms that match.
        - A subscript with no such index is tested against each member.
        """
        lag = max(-use.ref.date, 0)
        slope = RHO**lag * self.written.shift(use.slope, lag)
        unsolved = list(use.indices)
        solved: dict[Index, sp.Expr] = {}
        tests = []
        for subscript, target in zip(use.ref.subscripts, indices):
            subscript = subscript.xreplace(solved)
            present = [index for index in unsolved if subscript.has(index)]
            if len(present) == 1 and not (subscript - present[0]).has(Index):
                (index,) = present
                offset = subscript - index
                solved[index] = target - offset
                tests.append((solved[index], index))
                unsolved.remove(index)
            elif present:
                slope *= IfLess(Magnitude(subscript - target), sp.S.Half, 1, 0)
            else:
                tests.append((subscript, target))
        return _Term(sum_over(slope.xreplace(solved), unsolved), tests)

    def _slopes(
        self, family: str, date: int, equation: Callable[[Ref, sp.Expr], Line]
    ) -> Iterator[Equation]:
        """Return the conditions for a family, one for each block of members that share a form.

        `equation` makes a condition from a quantity and the slope of L by it. With a `date` of 0
        that quantity is the present value, whose lags count too. With 1 it is the next value.
        """
        written = self.written
        sets = written.sets
        indices = written.new_indices(family)
        terms = [
            self._term(use, indices)
            for use in self._all_uses
            if use.ref.family == family and max(use.ref.date, 0) == date
        ]
        forms: dict[tuple[str, ...], Line] = {}
        for members in written.members(family).values():
            at = dict(zip(indices, members))
            addends = [term.slope for term in terms if self._applies(term, at)]
            slope = sets.choose_branches(sp.Add(*addends), at)
            forms[members] = equation(Ref.to(family, date, indices), slope)
        return sets.group_members(indices, forms)

    def _applies(self, term: _Term, at: dict[Index, str]) -> bool:
        """Return whether the member `at` has this term, which is so if all its tests pass."""
        return all(self._matches(subscript, index, at) for subscript, index in term.tests)

    def _matches(self, subscript: sp.Expr, index: Index, at: dict[Index, str]) -> bool:
        """Return whether `subscript` is a member of `index`, and the one in `at` if it has one."""
        sets = self.written.sets
        if subscript in at:
            member = at[subscript]
        else:
            member = sets.member(sets.placed(subscript, at), index.over)
        if index in at:
            return member == at[index]
        return member in index.members

    def _costate_condition(self, state: Ref, slope: sp.Expr) -> Line:
        """Return lambda = slope, or in continuous time d lambda/dt = delta lambda - slope."""
        price = _shadow_price(state)
        if self.is_continuous:
            return _time_derivative(price), DISCOUNT * price - slope
        return price, slope

    def _next_value_condition(self, next_state: Ref, slope: sp.Expr) -> Line:
        """Return w = rho lambda[t+1] + slope, for a state whose next value is used."""
        return _marginal_value(next_state), self._motion_price(next_state) + slope

    def _definition_conditions(self) -> Iterator[Equation]:
        """Yield v = the slope of L by the name, for each definition that has a marginal value."""
        for family, date in self.defined:
            yield from self._slopes(
                family, date, lambda name, slope: (_marginal_value(name), slope)
            )

    @cached_property
    def conditions(self) -> list[Equation]:
        """The first-order conditions for the states, then the controls and the marginal values."""
        written = self.written
        conditions: list[Equation] = []
        for family in written.states:
            conditions += self._slopes(family, 0, self._costate_condition)
        for family in written.controls:
            conditions += self._slopes(family, 0, lambda _, slope: (sp.S.Zero, slope))
        conditions += self._definition_conditions()
        for family in written.states:
            if family in written.foreseen:
                conditions += self._slopes(family, 1, self._next_value_condition)
        return conditions

    @cached_property
    def transversality(self) -> list[Equation]:
        """The scrap value with its definitions, and each last shadow price as its slope.

        This is for a problem that was read `at_end`, whose payoff is the scrap value.
        """
        written = self.written
        equations = [Equation(internal("scrap"), written.payoff)]
        for definitions in written.definitions.values():
            equations += definitions
        for family in written.states:
            equations += self._slopes(family, 0, lambda state, slope: (_shadow_price(state), slope))
        equations += self._definition_conditions()
        return equations

    @cached_property
    def slackness(self) -> list[Equation]:
        """The complementary slackness mu g = 0 of each limit, or simply g = 0 for an equality."""
        equations = []
        for multiplier, limit in zip(self.multipliers, self.written.limits):
            left = limit.slack if limit.is_equality else limit.slack * multiplier
            equations.append(Equation(left, sp.S.Zero, limit.indices))
        return equations

    @cached_property
    def steady_conditions(self) -> list[Equation]:
        """The first-order conditions and then the motions in a steady state, each as left = 0."""
        equations = list(self.conditions)
        for state, motion, indices in self.motions:
            equations.append(Equation(self.left_side(state), motion, indices))
        return [
            Equation(_in_steady_state(right - left), sp.S.Zero, indices)
            for left, right, indices in equations
        ]
