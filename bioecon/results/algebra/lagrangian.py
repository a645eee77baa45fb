"""The Lagrangian of a problem as it is written, and its conditions in any period, by index.

    L = payoff + rho lambda[t+1] . (next - x[t+1]) + v . (definition - its name) + mu . g

Here v is the marginal value of a definition, and g >= 0 are the constraints and the bounds that
involve other variables. A quantity that is felt k periods later has a term from that period,
discounted by rho^k. In continuous time the Hamiltonian has lambda . rate for the second term.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from bioecon.compile.derivatives import gradient_of
from bioecon.compile.functions import IfLess, Magnitude
from bioecon.model.variables import internal
from bioecon.optimum.conditions import RHO
from bioecon.results.algebra.indices import Equation, Index, Line, Ref, Total, total
from bioecon.results.algebra.written import Written

DISCOUNT = internal("discount")


@dataclass(frozen=True)
class _Use:
    """A place at which L depends on the quantity `ref`, with its slope there."""

    ref: Ref
    slope: sp.Expr
    indices: tuple[Index, ...]  # over which that place repeats


def _uses(expression: sp.Expr, weight: sp.Expr, indices: tuple[Index, ...]) -> Iterator[_Use]:
    """By the chain rule, which goes inside each sum."""
    hidden: dict[sp.Expr, sp.Symbol] = {}

    def hide(node: sp.Expr) -> sp.Expr:
        if isinstance(node, Ref | Total):
            return hidden.setdefault(node, internal(f"part {len(hidden)}"))
        return node.func(*map(hide, node.args)) if node.args else node

    plain = hide(expression)
    parts = {symbol: node for node, symbol in hidden.items()}
    for symbol, slope in gradient_of(plain, parts.__contains__).items():
        part = parts[symbol]
        effect = weight * slope.xreplace(parts)
        if isinstance(part, Ref):
            yield _Use(part, effect, indices)
            continue
        term, index = part.args
        fresh = Index.of(index.over, index.members)  # the sum itself may stand in the slope
        yield from _uses(term.xreplace({index: fresh}), effect, (*indices, fresh))


def _marginal(kind: str, of: Ref, date: int = 0) -> Ref:
    return Ref.to(f"@{kind} {of.family}", date, of.subscripts)


def _worth(of: Ref) -> Ref:
    """The marginal value of a definition, or of a next value."""
    return _marginal("worth_next" if of.date > 0 else "worth", of)


class Lagrangian:
    def __init__(self, written: Written) -> None:
        self.written = written
        self.is_continuous = written.model.time().is_continuous
        self.motions = [one for pieces in written.motions.values() for one in pieces]
        self.defined = [key for key in written.definitions if written.varies(key[0])]
        self.definitions = [one for key in self.defined for one in written.definitions[key]]
        self.multipliers = [
            Ref.to(f"@multiplier {k}", 0, one.indices)
            for k, (one, _) in enumerate(written.limits, 1)
        ]

    def moved(self, state: Ref) -> Ref:
        """What the state's equation gives."""
        if self.is_continuous:
            return _marginal("rate", state)
        return Ref.to(state.family, 1, state.subscripts)

    def _price(self, state: Ref) -> sp.Expr:
        """What one more unit of the state's motion is worth now."""
        if self.is_continuous:
            return _marginal("shadow", state)
        return RHO * _marginal("shadow", state, 1)

    @cached_property
    def function(self) -> sp.Expr:
        """L, or the Hamiltonian."""
        gaps = []
        for state, motion, indices in self.motions:
            if self.is_continuous:
                gaps.append(total(self._price(state) * motion, indices))
            else:
                gaps.append(total(self._price(state) / RHO * (motion - self.moved(state)), indices))
        terms = [internal("payoff"), (1 if self.is_continuous else RHO) * sp.Add(*gaps)]
        for name, value, indices in self.definitions:
            terms.append(total(_worth(name) * (value - name), indices))
        for multiplier, (limit, _) in zip(self.multipliers, self.written.limits):
            terms.append(total(multiplier * limit.right, limit.indices))
        return sp.Add(*terms)

    @cached_property
    def _all_uses(self) -> list[_Use]:
        written = self.written
        found = [*_uses(written.payoff, sp.S.One, ())]
        for state, motion, indices in self.motions:
            is_foreseen = state.family in written.foreseen
            weight = _worth(self.moved(state)) if is_foreseen else self._price(state)
            found += _uses(motion, weight, indices)
        for name, value, indices in self.definitions:
            found += _uses(value, _worth(name), indices)
        for multiplier, (limit, _) in zip(self.multipliers, written.limits):
            found += _uses(limit.right, multiplier, limit.indices)
        return found

    def _term(
        self, use: _Use, indices: tuple[Index, ...]
    ) -> tuple[sp.Expr, list[tuple[sp.Expr, Index]]]:
        """What a use adds to the slope by the member at `indices`, and when it does so.

        It does if each expression in that list is among the members of the index beside it. An
        index of the use is solved for, where a subscript is that index plus a constant.
        """
        lag = max(-use.ref.date, 0)
        slope = RHO**lag * self.written.later(use.slope, lag)
        free = [*use.indices]
        solved = dict[Index, sp.Expr]()
        tests = []
        for subscript, target in zip(use.ref.subscripts, indices):
            subscript = subscript.xreplace(solved)
            own = [index for index in free if subscript.has(index)]
            if len(own) == 1 and not (subscript - own[0]).has(Index):
                solved[own[0]] = target - (subscript - own[0])
                tests.append((solved[own[0]], own[0]))
                free.remove(own[0])
            elif own:
                slope *= IfLess(Magnitude(subscript - target), sp.S.Half, 1, 0)
            else:
                tests.append((subscript, target))
        return total(slope.xreplace(solved), free), tests

    def _slopes(
        self, family: str, date: int, equation: Callable[[Ref, sp.Expr], Line]
    ) -> Iterator[Equation]:
        """The `equation` of a family's quantity and L's slope by it, for each block of members."""
        written = self.written
        sets = self.written.sets
        indices = written.indices(family)
        uses = [u for u in self._all_uses if u.ref.family == family and max(u.ref.date, 0) == date]
        terms = [self._term(use, indices) for use in uses]
        forms: dict[tuple[str, ...], Line] = {}
        for members in written.members(family).values():
            at = dict(zip(indices, members))
            active = [term for term, tests in terms if all(self._holds(*t, at) for t in tests)]
            forms[members] = equation(
                Ref.to(family, date, indices), sets.settled(sp.Add(*active), at)
            )
        return sets.grouped(indices, forms)

    def _holds(self, subscript: sp.Expr, index: Index, at: dict[Index, str]) -> bool:
        """Whether the subscript is a member of the index; or that member, if `at` gives one."""
        sets = self.written.sets
        member = at.get(subscript) or sets.member(sets.placed(subscript, at), index.over)
        return member == at[index] if index in at else member in index.members

    def _costate(self, state: Ref, slope: sp.Expr) -> Line:
        price = _marginal("shadow", state)
        if self.is_continuous:
            return _marginal("rate", price), DISCOUNT * price - slope
        return price, slope

    def _next_value(self, following: Ref, slope: sp.Expr) -> Line:
        return _worth(following), self._price(following) + slope

    @cached_property
    def conditions(self) -> list[Equation]:
        """For each state, then each control, and then each marginal value."""
        written = self.written
        found = list[Equation]()
        for family in written.states:
            found += self._slopes(family, 0, self._costate)
        for family in written.controls:
            found += self._slopes(family, 0, lambda _, slope: (sp.S.Zero, slope))
        for family, date in self.defined:
            found += self._slopes(family, date, lambda name, slope: (_worth(name), slope))
        for family in (name for name in written.states if name in written.foreseen):
            found += self._slopes(family, 1, self._next_value)
        return found

    @cached_property
    def transversality(self) -> list[Equation]:
        """For what is written at the end: each shadow price is the scrap value's slope."""
        written = self.written
        found = [Equation(internal("scrap"), written.payoff)]
        found += [one for pieces in written.definitions.values() for one in pieces]
        for family in written.states:
            found += self._slopes(family, 0, lambda x, slope: (_marginal("shadow", x), slope))
        for family, date in self.defined:
            found += self._slopes(family, date, lambda name, slope: (_worth(name), slope))
        return found

    @cached_property
    def slackness(self) -> list[Equation]:
        """A limit that does not bind has no multiplier. An equality simply holds."""
        return [
            Equation(limit.right * (1 if is_equality else multiplier), sp.S.Zero, limit.indices)
            for multiplier, (limit, is_equality) in zip(self.multipliers, self.written.limits)
        ]

    @cached_property
    def resting(self) -> list[Equation]:
        """The conditions in a steady state, and that each state stands still. Each side is 0."""
        found = [*self.conditions]
        found += [Equation(self.moved(state), motion, own) for state, motion, own in self.motions]
        return [
            Equation(_at_rest(right - left), sp.S.Zero, indices) for left, right, indices in found
        ]


def _at_rest(expression: sp.Expr) -> sp.Expr:
    return expression.xreplace(
        {
            ref: sp.S.Zero
            if ref.family.startswith("@rate")
            else Ref.to(ref.family, 0, ref.subscripts)
            for ref in expression.atoms(Ref)
        }
    )
