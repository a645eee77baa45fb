"""How the user wrote the equations: their names, brackets and order, which SymPy forgets."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import replace

import sympy as sp

from bioecon.compile.functions import nodes
from bioecon.compile.tape import evaluate
from bioecon.model.expression import Text, parse
from bioecon.model.model import Model
from bioecon.model.variables import T, bases_in, internal, lagged, names_in
from bioecon.optimum.conditions import RHO
from bioecon.results.algebra.folding import Line

DISCOUNT = internal("discount")
MOST_DEFINITIONS = 20  # with more, they are written out


def _core(part: sp.Expr) -> sp.Expr:
    """A term without its coefficient, or a factor without its power."""
    return part if part.is_Number else part.as_coeff_Mul()[1].as_base_exp()[0]


class Notation:
    def __init__(self, model: Model) -> None:
        self.model, equations = model, model.equations
        self.definitions: dict[sp.Symbol, sp.Expr] = {}  # those in use, written out; lags too
        self._before: tuple[set[Line], ...] = set(), set()  # among factors, and among terms
        self._scope = replace(model.scope(), watch=self._saw)
        self._spec = spec = equations.names.spec
        self._names = (
            not (spec.sets or equations.is_large) and len(spec.definitions) <= MOST_DEFINITIONS
        )
        self._stated: list[Line] = []
        law = "rate" if equations.time.is_continuous else "next"
        self.lines: list[Line] = [
            (internal(f"{law} {name}"), self._read(getattr(state, law)))
            for name, state in spec.states.items()
        ]
        if text := spec.economics.payoff or spec.economics.cost:
            self.lines.append((internal("payoff"), self._read(text) * (-1) ** equations.minimises))
        self.lines += self._stated
        every = [*(value for _, value in self.lines), *self.definitions.values()]
        self.groups = {node for node in nodes(every) if node.is_Add}
        order = [DISCOUNT.name, *spec.parameters, *equations.variable_names]
        self._rank = {name: k for k, name in enumerate(order)}
        for family in spec._indexing.families:
            self._rank[family] = self._rank.get(next(iter(spec._indexing.members(family))), 0)

    def _read(self, text: Text) -> sp.Expr:
        plain = parse(text, self._scope)
        named = replace(self._scope, name=self._name, index=self._lagged)
        return parse(text, named) if self._names else plain

    def _name(self, name: str) -> sp.Expr:
        symbol, value = sp.Symbol(name), self._scope.name(name)
        if name not in self._spec.definitions or value.is_Atom:
            return value
        if symbol not in self.definitions:
            self._stated.append((symbol, self._read(self._spec.definitions[name])))
            self.definitions[symbol] = value
        return symbol

    def _lagged(self, name: str, index: sp.Expr) -> sp.Expr:
        assert self._scope.index is not None
        value = self._scope.index(name, index)
        if self._name(name) not in self.definitions:
            return value
        symbol = lagged(name, self._scope.whole(T - index))
        self.definitions[symbol] = value
        return symbol

    def _saw(self, left: sp.Expr, right: sp.Expr, is_sum: bool) -> None:
        """The terms, or the factors, on the left were written before those on the right."""
        kind, before = sp.Add if is_sum else sp.Mul, self._before[is_sum]
        pairs = itertools.product(
            *([*map(_core, kind.make_args(side))][-8:] for side in (left, right))
        )
        before |= {(a, b) for a, b in pairs if (b, a) not in before}

    def ordered(self, parts: Iterable[sp.Expr], is_sum: bool) -> list[sp.Expr]:
        """As they were written, and otherwise as is usual."""
        found: list[sp.Expr] = []
        for part in sorted(parts, key=lambda part: self._usual(part, is_sum)):
            later = (
                k
                for k, one in enumerate(found)
                if (_core(part), _core(one)) in self._before[is_sum]
            )
            found.insert(next(later, len(found)), part)
        return found

    def _usual(self, part: sp.Expr, is_sum: bool) -> tuple:
        """A sum has its gains first; a product its discounting, prices, names and then brackets."""
        names, core = bases_in(part), _core(part)
        prices = {name for name in names if name.startswith("@shadow")}
        if is_sum:
            has_root = any(n.is_Pow and n.exp == sp.S.Half for n in nodes([part]))
            is_next = core.is_Symbol and core.name.startswith("@next")
            kind = (is_next, prices or has_root, part.as_coeff_Mul()[0] < 0)
        else:
            kind = (not core.is_Atom, core not in (RHO, DISCOUNT), not prices)
        plain = (re.sub(r"@shadow |_\{.*|\[.*", "", name) for name in prices or names)
        ranks = sorted((self._rank.get(name, len(self._rank)) for name in plain), reverse=True)
        return *map(bool, kind), ranks, sp.default_sort_key(part)

    def is_backwards(self, total: sp.Expr) -> bool | None:
        """Whether a bracket reads better negated: as the user has it, or so that it is positive."""
        if total in self.groups or -total in self.groups:
            return total not in self.groups
        if names_in(total) <= {*self.model.parameters, DISCOUNT.name}:
            known = self.model.values().plus({DISCOUNT.name: self.model.discount or 0.05})
            return bool(evaluate(total, known) < 0)
        return None

    def named(self, expression: sp.Expr) -> sp.Expr:
        """With the user's definitions put back, the longest first."""
        if any(node.is_Pow and not node.exp.is_Integer for node in nodes([expression])):
            expression = sp.powsimp(expression)
        for symbol, value in reversed(self.definitions.items()):
            expression = min(expression, expression.subs(value, symbol), key=length)
        return expression


def length(expression: sp.Expr) -> float:
    """What a reader must take in: the names, and at less weight the numbers and operations."""
    if expression.is_Atom:
        return 1 if expression.is_Symbol else 0.2 * (expression != -1)
    return 0.1 + sum(map(length, expression.args))
