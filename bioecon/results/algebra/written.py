"""This module reads a problem's equations as its file has them.

The solvers' equations have every set and definition written out. These keep their indices and
sums, and by default they keep each definition as a name with an equation of its own.
"""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import sympy as sp

from bioecon.compile.functions import Greatest, Least
from bioecon.model.expression import Reader, Text
from bioecon.model.indexing import split_key
from bioecon.model.model import Model
from bioecon.model.variables import TIME, T
from bioecon.results.algebra.indices import Equation, Index, Line, Ref, Sets, Total

# It is called with the two sides of each arithmetic operation, and whether they are terms of a sum.
Watch = Callable[[sp.Expr, sp.Expr, bool], None]

_MOST_GROUPED_SETS = 2  # that `Sets.group_members` can split into blocks


class Limit(NamedTuple):
    """A bound or a constraint, as slack >= 0 or slack = 0, for every member of its `indices`."""

    slack: sp.Expr
    indices: tuple[Index, ...]
    is_equality: bool


class Written:
    """A problem's equations by index, as the user wrote them.

    Attributes:
        states, controls: The names of their families. A name in no family is its own.
        motions: The equations of each family of states. The left side is the state itself, and the
            right is its next value, or in continuous time its rate.
        payoff: What is maximised, so a cost has its sign changed.
        limits: The controls' bounds that involve other variables, and then the constraints.
        definitions: The equations of the definitions in use, by family and date. The date is 1
            where the next value of one that varies is used, and otherwise 0.
        foreseen: The families of states whose next value, like X[t+1], is used in an expression.
    """

    def __init__(
        self, model: Model, expands: bool = False, watch: Watch | None = None, at_end: bool = False
    ) -> None:
        """Read the model's texts, showing each operation in them to `watch`.

        If `expands`, definitions are written out. If `at_end`, the problem is read as it stands at
        the horizon: its payoff is the scrap value, and it has no motions or limits.
        """
        spec = model.equations.names.spec
        self.model = model
        self.expands = expands
        self.sets = Sets(model)
        self.scope = replace(model.scope(), watch=watch, is_seasonal=False)
        self.spec = spec
        self.indexing = spec._indexing
        # From a plain name like N_2 to its family and its members, like ("N", ("2",)).
        self._membership = {
            name: (family, members)
            for family in self.indexing.families
            for name, members in self.indexing.members(family).items()
        }
        self.states = self._families(spec.states)
        self.controls = self._families(spec.controls)
        self._defined_families = self._families(spec.definitions)

        self.motions: dict[str, list[Equation]] = {}
        self.limits: list[Limit] = []
        if at_end:
            self.payoff = self.sets.choose_branches(self.read(spec.economics.scrap or 0), {})
        else:
            law = model.time().law
            motion_texts = {name: getattr(state, law) for name, state in spec.states.items()}
            for family in self.states:
                self.motions[family] = self._read_family(family, motion_texts)
            objective = spec.economics.payoff or spec.economics.cost or "0"
            sign = -1 if model.equations.minimises else 1
            self.payoff = sign * self.sets.choose_branches(self.read(objective), {})
            self.limits = [*self._bounds(), *self._constraints()]

        self.definitions: dict[tuple[str, int], list[Equation]] = {}
        self.foreseen: set[str] = set()
        self._read_dependencies(self.payoff)
        for limit in self.limits:
            self._read_dependencies(limit.slack)
        for motions in self.motions.values():
            for motion in motions:
                self._read_dependencies(motion.right)

    def _families(self, names: Mapping[str, object]) -> list[str]:
        """Return the families of these plain names, in order. A name in no family is its own."""
        families = (self._membership[n][0] if n in self._membership else n for n in names)
        return list(dict.fromkeys(families))

    def members(self, family: str) -> dict[str, tuple[str, ...]]:
        """Return the plain name of each member of `family`, with the values of its indices."""
        return self.indexing.members(family) if family in self.indexing.families else {family: ()}

    def new_indices(self, family: str) -> tuple[Index, ...]:
        """Return a new index for each of the family's sets, which runs over all of that set."""
        sets = self.indexing.families.get(family, ())
        return tuple(Index.of(name, self.indexing.sets[name]) for name in sets)

    def varies(self, family: str) -> bool:
        """Return whether any member of `family` involves a state or a control."""
        equations = self.model.equations
        values = (equations.names.resolve(name, {}) for name in self.members(family))
        return any(map(equations.varies, values))

    def _is_constant(self, family: str) -> bool:
        """Return whether every member of `family` is the same in all periods."""
        names = self.model.equations.names
        if family in self.spec.series:
            return False
        used = (names.resolve(name, {}).free_symbols for name in self.members(family))
        return all(symbol.name in names.constants for symbols in used for symbol in symbols)

    def shift(self, expression: sp.Expr, periods: int) -> sp.Expr:
        """Return `expression` as it is so many periods later. `t` and `year` move on in years."""
        if not periods:
            return expression
        step = self.model.equations.names.step
        shifted = {sp.Symbol(clock): sp.Symbol(clock) + periods * step for clock in TIME}
        for ref in expression.atoms(Ref):
            if ref.family.startswith("@") or not self._is_constant(ref.family):
                shifted[ref] = Ref.to(ref.family, ref.date + periods, ref.subscripts)
        return expression.xreplace(shifted)

    def read(self, text: Text, indices: Mapping[str, Index] | None = None) -> sp.Expr:
        """Return the expression in `text`, where the names of sets stand for these `indices`."""
        reader = _IndexReader(text, self, dict(indices or {}))
        return reader.expression(reader.tree)

    def resolve(self, name: str, date: int = 0) -> sp.Expr:
        """Return what a name without a subscript stands for, `date` periods after t."""
        spec = self.spec
        if name in self._membership:
            family, members = self._membership[name]
            return Ref.to(family, date, [self.sets.subscript(member) for member in members])
        if name in spec.definitions and self.expands:
            return self.shift(self.read(spec.definitions[name]), date)
        tables = (spec.definitions, spec.states, spec.controls, spec.series)
        if any(name in table for table in tables):
            return Ref.to(name, date)
        return self.shift(self.scope.name(name), date)

    def _read_family(self, family: str, texts: Mapping[str, Text | None]) -> list[Equation]:
        """Return the equation quantity = expression for each block of members that share one.

        `texts` gives the expression of each member by its plain name. One without is left out.
        """
        indices = self.new_indices(family)
        expressions: dict[tuple[str, str], sp.Expr] = {}  # by text and key, so each is read once
        forms: dict[tuple[str, ...], Line] = {}
        for name, members in self.members(family).items():
            text = texts.get(name)
            if text is None:
                continue
            key = getattr(text, "key", "")
            source = (str(text), key)
            if source not in expressions:
                expressions[source] = self.read(text, self._indices_by_name(key, indices))
            right = self.sets.choose_branches(expressions[source], dict(zip(indices, members)))
            forms[members] = (Ref.to(family, 0, indices), right)
        return list(self.sets.group_members(indices, forms))

    def _indices_by_name(self, key: str, indices: tuple[Index, ...]) -> dict[str, Index]:
        """Return a family's `indices` by the names of their sets, and by those in a key like N[a].

        The key may call a set by another name than the family does.
        """
        by_name = {index.over: index for index in indices}
        _, words = split_key(key)
        for word, index in zip(words, indices):
            if word in self.indexing.sets:
                by_name[word] = index
        return by_name

    def _bounds(self) -> Iterator[Limit]:
        """Yield the bounds of the controls that involve other variables, like H <= X."""
        for family in self.controls:
            yield from self._family_bounds(family, is_lower=True)
            yield from self._family_bounds(family, is_lower=False)

    def _family_bounds(self, family: str, is_lower: bool) -> Iterator[Limit]:
        """Yield a family of controls' lower bounds, or its upper, that involve other variables."""
        equations = self.model.equations
        controls = {control.name: control for control in equations.controls}
        texts = {}
        for name in self.members(family):
            bound = controls[name].lower if is_lower else controls[name].upper
            if equations.varies(bound or sp.S.Zero):
                stated = self.spec.controls[name]
                texts[name] = stated.min if is_lower else stated.max
        sign = 1 if is_lower else -1
        tightest = Greatest if is_lower else Least
        for control, whole_bound, indices in self._read_family(family, texts):
            for part in _separate_bounds(whole_bound, tightest):
                if any(self.varies(ref.family) for ref in part.atoms(Ref)):
                    yield Limit(sign * (control - part), indices, is_equality=False)

    def _constraints(self) -> Iterator[Limit]:
        """Yield each comparison in the constraints, unless it involves only parameters and time."""
        for text in self.spec.economics.constraints:
            with_double_equals = re.sub(r"(?<![<>=!])=(?!=)", "==", text)
            reader = _IndexReader(with_double_equals, self, {})
            chain = reader.tree
            assert isinstance(chain, ast.Compare)
            sides = [reader.expression(side) for side in (chain.left, *chain.comparators)]
            free_indices = tuple(reader.indices.values())
            for sign, (left, right) in zip(chain.ops, pairwise(sides)):
                slack = right - left if isinstance(sign, ast.Lt | ast.LtE) else left - right
                for _, block_slack, indices in self._slack_by_block(slack, free_indices):
                    if block_slack.atoms(Ref):
                        yield Limit(block_slack, indices, is_equality=isinstance(sign, ast.Eq))

    def _slack_by_block(self, slack: sp.Expr, indices: tuple[Index, ...]) -> list[Equation]:
        """Return 0 = slack for each block of members in which the same `where` branches apply."""
        if not 0 < len(indices) <= _MOST_GROUPED_SETS:
            return [Equation(sp.S.Zero, self.sets.choose_branches(slack, {}), indices)]
        forms = {
            row: (sp.S.Zero, self.sets.choose_branches(slack, dict(zip(indices, row))))
            for row in product(*(index.members for index in indices))
        }
        return list(self.sets.group_members(indices, forms))

    def _read_dependencies(self, expression: sp.Expr) -> None:
        """Add to `definitions` and `foreseen` what `expression` uses, even indirectly."""
        for ref in sorted(expression.atoms(Ref), key=sp.default_sort_key):
            family = ref.family
            if family in self.states and ref.date > 0:
                self.foreseen.add(family)
            if family not in self._defined_families:
                continue
            date = 1 if ref.date > 0 and self.varies(family) else 0
            if (family, date) not in self.definitions:
                undated = self._read_family(family, self.spec.definitions)
                dated = [equation.mapped(partial(self.shift, periods=date)) for equation in undated]
                self.definitions[family, date] = dated
                for equation in dated:
                    self._read_dependencies(equation.right)


def _separate_bounds(bound: sp.Expr, tightest: type) -> list[sp.Expr]:
    """Return the separate bounds in `bound`: min(X, 400) is two.

    `tightest` is the function that joins them: Least in an upper bound, and Greatest in a lower.
    """
    if bound.func is not tightest:
        return [bound]
    return [part for side in bound.args for part in _separate_bounds(side, tightest)]


class _IndexReader(Reader):
    """A reader that leaves indices as symbols and sums as sums, for a text that has been checked.

    `indices` gives the index for which each set's name stands. A set that is met outside any sum
    over it, as in the constraint N[a] >= 10, is added there.
    """

    def __init__(self, text: Text, written: Written, indices: dict[str, Index]) -> None:
        super().__init__(str(text), written.scope)
        self.written = written
        self.indices = indices

    def expression(self, node: ast.expr) -> sp.Expr:
        """Return the expression of a node of the text's syntax tree."""
        return self._read(node, 0)

    def _read(self, node: ast.expr, depth: int) -> sp.Expr:
        """Read a name with subscripts or a date, like N[a-1, t-2], and any other node as usual."""
        if not isinstance(node, ast.Subscript):
            return super()._read(node, depth)
        assert isinstance(node.value, ast.Name)
        name = self.names[node.value.id]
        sets = self.indexing.families.get(name, ())
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        has_date = len(parts) > len(sets)
        date = self.scope.whole(self._read(parts[-1], depth) - T) if has_date else 0
        if not sets:
            return self.written.resolve(name, date)
        return Ref.to(name, date, [self._subscript(part, over) for part, over in zip(parts, sets)])

    def _subscript(self, node: ast.expr, over: str) -> sp.Expr:
        """Return a subscript, which is a named member of the set `over` or else an expression."""
        word = self.names[node.id] if isinstance(node, ast.Name) else ""
        if word in self.indexing.sets[over] and word not in self.indices:
            return Sets.subscript(word)
        return self._read(node, 0)

    def _name(self, name: str) -> sp.Expr:
        """Return the meaning of a name that has no subscript. That of a set is its index."""
        sets = self.indexing.sets
        spec = self.written.spec
        if name in sets:
            return self.indices.setdefault(name, Index.of(name, sets[name]))
        tables = (spec.parameters, spec.definitions, spec.states, spec.controls, spec.series)
        if any(name in table for table in tables):
            return self.written.resolve(name)
        return super()._name(name)

    def _sum(self, arguments: list[ast.expr], depth: int) -> sp.Expr:
        """Return sum(EXPR, SET, ...) as a `Total` over a new index for each set.

        Inside the sum, those hide any outer indices over the same sets.
        """
        over = [self.names[node.id] for node in arguments[1:] if isinstance(node, ast.Name)]
        inner = {name: Index.of(name, self.indexing.sets[name]) for name in over}
        hidden = {name: self.indices[name] for name in over if name in self.indices}
        self.indices |= inner
        term = self._read(arguments[0], depth)
        self.indices = {name: index for name, index in self.indices.items() if name not in inner}
        self.indices |= hidden
        for index in inner.values():
            term = Total(term, index)
        return term
