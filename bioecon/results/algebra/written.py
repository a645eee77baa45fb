"""A problem's equations as its file has them: by index, and with definitions kept as names."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import sympy as sp

from bioecon.compile.functions import Greatest, Least
from bioecon.model.expression import Reader, Text
from bioecon.model.indexing import split_key
from bioecon.model.model import Model
from bioecon.model.variables import TIME, T
from bioecon.results.algebra.indices import Equation, Index, Line, Ref, Sets, Total

Watch = Callable[[sp.Expr, sp.Expr, bool], None]


class Written:
    """If `expands`, definitions are written out. `watch` is as in `Scope`.

    What is written `at_end` has the scrap value for its payoff, and no motion or limit.
    """

    def __init__(
        self, model: Model, expands: bool = False, watch: Watch | None = None, at_end: bool = False
    ) -> None:
        self.model = model
        self.expands = expands
        self.sets = Sets(model)
        self.scope = replace(model.scope(), watch=watch, is_seasonal=False)
        self.spec = spec = model.equations.names.spec
        self.indexing = indexing = spec._indexing
        self._family = {
            name: (family, members)
            for family in indexing.families
            for name, members in indexing.members(family).items()
        }
        self.states = self._families(spec.states)
        self.controls = self._families(spec.controls)
        self._defined = self._families(spec.definitions)

        law = model.time().law
        self.motions = {
            family: self._pieces(family, lambda name: getattr(spec.states[name], law))
            for family in (() if at_end else self.states)
        }
        stated = spec.economics.payoff or spec.economics.cost or "0"
        sign = -1 if model.equations.minimises else 1
        self.payoff = sign * self.sets.settled(self.read(stated), {})
        if at_end:
            self.payoff = self.sets.settled(self.read(spec.economics.scrap or 0), {})
        self.limits = [] if at_end else [*self._bounds(), *self._constraints()]
        self.definitions: dict[tuple[str, int], list[Equation]] = {}  # by family, and date 0 or 1
        self.foreseen: set[str] = set()  # the states whose next value is used
        for expression in (self.payoff, *(one.right for one, _ in self.limits)):
            self._follow(expression)
        for one in (one for pieces in self.motions.values() for one in pieces):
            self._follow(one.right)

    def _families(self, names: Mapping[str, object]) -> list[str]:
        """With a name that is in no family as a family of its own."""
        return [*dict.fromkeys(self._family.get(name, (name,))[0] for name in names)]

    def members(self, family: str) -> dict[str, tuple[str, ...]]:
        return self.indexing.members(family) if family in self.indexing.families else {family: ()}

    def indices(self, family: str) -> tuple[Index, ...]:
        """New ones, over all its members."""
        sets = self.indexing.families.get(family, ())
        return tuple(Index.of(name, self.indexing.sets[name]) for name in sets)

    def varies(self, family: str) -> bool:
        """Whether it involves a state or a control."""
        equations = self.model.equations
        values = (equations.names.resolve(name, {}) for name in self.members(family))
        return any(map(equations.varies, values))

    def is_constant(self, family: str) -> bool:
        names = self.model.equations.names
        if family in self.spec.series:
            return False
        used = (names.resolve(name, {}).free_symbols for name in self.members(family))
        return all(symbol.name in names.constants for symbols in used for symbol in symbols)

    def later(self, expression: sp.Expr, periods: int) -> sp.Expr:
        """As it is so many periods on."""
        if not periods:
            return expression
        step = self.model.equations.names.step
        moved = {sp.Symbol(clock): sp.Symbol(clock) + periods * step for clock in TIME}
        for ref in expression.atoms(Ref):
            if ref.family.startswith("@") or not self.is_constant(ref.family):
                moved[ref] = Ref.to(ref.family, ref.date + periods, ref.subscripts)
        return expression.xreplace(moved)

    def read(self, text: Text, bound: Mapping[str, Index] | None = None) -> sp.Expr:
        reader = _IndexReader(text, self, dict(bound or {}))
        return reader.expression(reader.tree)

    def name(self, name: str, date: int = 0) -> sp.Expr:
        """What a name without a subscript stands for."""
        spec = self.spec
        if name in self._family:
            family, members = self._family[name]
            return Ref.to(family, date, [*map(self.sets.subscript, members)])
        if name in spec.definitions and self.expands:
            return self.later(self.read(spec.definitions[name]), date)
        if any(name in one for one in (spec.definitions, spec.states, spec.controls, spec.series)):
            return Ref.to(name, date)
        return self.later(self.scope.name(name), date)

    def _pieces(self, family: str, text_of: Callable[[str], Text | None]) -> list[Equation]:
        """The family's quantity and its expression, for each block of members that share one."""
        indices = self.indices(family)
        read: dict[tuple[str, str], sp.Expr] = {}
        forms: dict[tuple[str, ...], Line] = {}
        for name, members in self.members(family).items():
            if (text := text_of(name)) is None:
                continue
            key = str(text), getattr(text, "key", "")
            if key not in read:
                bound = dict(zip(split_key(key[1])[1], indices))
                bound = {word: index for word, index in bound.items() if word in self.indexing.sets}
                read[key] = self.read(text, {index.over: index for index in indices} | bound)
            right = self.sets.settled(read[key], dict(zip(indices, members)))
            forms[members] = Ref.to(family, 0, indices), right
        return [*self.sets.grouped(indices, forms)]

    def _bounds(self) -> Iterator[tuple[Equation, bool]]:
        """Those that involve other variables, as 0 <= right, and that they are no equalities."""
        equations = self.model.equations
        controls = {control.name: control for control in equations.controls}
        for family in self.controls:
            for key, field, sign in (("min", "lower", 1), ("max", "upper", -1)):
                texts = {
                    name: getattr(self.spec.controls[name], key)
                    for name in self.members(family)
                    if equations.varies(getattr(controls[name], field) or sp.S.Zero)
                }
                for one in self._pieces(family, texts.get):
                    for side in _sides(one.right, Greatest if sign > 0 else Least):
                        if any(self.varies(ref.family) for ref in side.atoms(Ref)):
                            yield Equation(sp.S.Zero, sign * (one.left - side), one.indices), False

    def _constraints(self) -> Iterator[tuple[Equation, bool]]:
        """Each as 0 <= right, with whether it is an equality."""
        for text in self.spec.economics.constraints:
            reader = _IndexReader(re.sub(r"(?<![<>=!])=(?!=)", "==", text), self, {})
            test = reader.tree
            assert isinstance(test, ast.Compare)
            sides = [reader.expression(side) for side in (test.left, *test.comparators)]
            for sign, (left, right) in zip(test.ops, pairwise(sides)):
                slack = right - left if isinstance(sign, ast.Lt | ast.LtE) else left - right
                indices = tuple(reader.bound.values())
                pieces = [Equation(sp.S.Zero, self.sets.settled(slack, {}), indices)]
                if 0 < len(indices) <= 2:
                    rows = product(*(index.members for index in indices))
                    settled = {
                        row: self.sets.settled(slack, dict(zip(indices, row))) for row in rows
                    }
                    forms = {row: (sp.S.Zero, one) for row, one in settled.items()}
                    pieces = [*self.sets.grouped(indices, forms)]
                yield from (
                    (one, isinstance(sign, ast.Eq)) for one in pieces if one.right.atoms(Ref)
                )

    def _follow(self, expression: sp.Expr) -> None:
        """Read each definition that it uses, directly or through others."""
        for ref in sorted(expression.atoms(Ref), key=sp.default_sort_key):
            family = ref.family
            if family in self.states and ref.date > 0:
                self.foreseen.add(family)
            if family not in self._defined:
                continue
            date = int(ref.date > 0 and self.varies(family))
            if (family, date) not in self.definitions:
                pieces = self._pieces(family, self.spec.definitions.get)
                moved = [one.mapped(partial(self.later, periods=date)) for one in pieces]
                self.definitions[family, date] = moved
                for one in moved:
                    self._follow(one.right)


def _sides(bound: sp.Expr, tightest: type) -> list[sp.Expr]:
    if bound.func is not tightest:
        return [bound]
    return [side for part in bound.args for side in _sides(part, tightest)]


class _IndexReader(Reader):
    """Reads an expression that has been checked already, and leaves its indices as symbols."""

    def __init__(self, text: Text, written: Written, bound: dict[str, Index]) -> None:
        super().__init__(str(text), written.scope)
        self.written = written
        self.bound = bound  # any other set that it meets is added, as in a constraint

    def expression(self, node: ast.expr) -> sp.Expr:
        return self._read(node, 0)

    def _read(self, node: ast.expr, depth: int) -> sp.Expr:
        if not isinstance(node, ast.Subscript):
            return super()._read(node, depth)
        assert isinstance(node.value, ast.Name)
        name = self.names[node.value.id]
        sets = self.indexing.families.get(name, ())
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        date = self.scope.whole(self._read(parts[-1], depth) - T) if len(parts) > len(sets) else 0
        if not sets:
            return self.written.name(name, date)
        return Ref.to(name, date, [self._subscript(*pair) for pair in zip(parts, sets)])

    def _subscript(self, node: ast.expr, over: str) -> sp.Expr:
        word = self.names[node.id] if isinstance(node, ast.Name) else ""
        if word in self.indexing.sets[over] and word not in self.bound:
            return Sets.subscript(word)
        return self._read(node, 0)

    def _name(self, name: str) -> sp.Expr:
        sets = self.indexing.sets
        spec = self.written.spec
        if name in sets:
            return self.bound.setdefault(name, Index.of(name, sets[name]))
        tables = (spec.parameters, spec.definitions, spec.states, spec.controls, spec.series)
        if any(name in table for table in tables):
            return self.written.name(name)
        return super()._name(name)

    def _sum(self, arguments: list[ast.expr], depth: int) -> sp.Expr:
        over = [self.names[one.id] for one in arguments[1:] if isinstance(one, ast.Name)]
        own = {name: Index.of(name, self.indexing.sets[name]) for name in over}
        outer = {name: self.bound[name] for name in over if name in self.bound}
        self.bound |= own
        term = self._read(arguments[0], depth)
        self.bound = {name: one for name, one in self.bound.items() if name not in own} | outer
        for index in own.values():
            term = Total(term, index)
        return term
