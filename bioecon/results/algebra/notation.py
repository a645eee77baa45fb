"""How the user wrote the equations: their names, brackets and order, which SymPy forgets."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import replace

import sympy as sp

from bioecon.compile.functions import nodes
from bioecon.compile.tape import evaluate
from bioecon.model.equations import family_of
from bioecon.model.expression import Text, parse
from bioecon.model.model import Model
from bioecon.model.variables import T, bases_in, internal, lagged, names_in
from bioecon.optimum.conditions import RHO
from bioecon.results.algebra.indices import Equation, Line, Sets
from bioecon.results.algebra.lagrangian import DISCOUNT, Lagrangian
from bioecon.results.algebra.written import Written

_PRICES = ("@shadow", "@worth", "@multiplier")
MOST_DEFINITIONS = 20  # in a small model


def _core(part: sp.Expr) -> sp.Expr:
    """A term without its coefficient, or a factor without its power."""
    return part if part.is_Number else part.as_coeff_Mul()[1].as_base_exp()[0]


def _model_lines(lagrangian: Lagrangian) -> list[Equation]:
    """The equations of motion, the payoff, and the definitions that they use."""
    written = lagrangian.written
    found = [one._replace(left=lagrangian.moved(one.left)) for one in lagrangian.motions]
    if written.model.equations.payoff is not None:
        found.append(Equation(internal("payoff"), written.payoff))
    order = [family_of(name, written.spec) or name for name in written.spec.definitions]
    used = sorted(written.definitions, key=lambda key: order.index(key[0]))
    return [*found, *(one for key in used for one in written.definitions[key])]


class Notation:
    """A small model is derived with its definitions written out, and their names are put back.

    In any other, each definition keeps its name and has a marginal value of its own.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        equations = model.equations
        self.sets = Sets(model)
        self.definitions: dict[sp.Symbol, sp.Expr] = {}  # those written out; lags too
        self._before: tuple[set[Line], ...] = set(), set()  # among factors, and among terms
        self._scope = replace(model.scope(), watch=self._saw)
        self._spec = spec = equations.names.spec
        written = Written(model, watch=self._saw)
        self.lines = _model_lines(Lagrangian(written))
        is_large = spec.sets or equations.is_large or len(spec.definitions) > MOST_DEFINITIONS
        if not (is_large or written.foreseen):
            written = Written(model, expands=True)
            texts = [getattr(state, equations.time.law) for state in spec.states.values()]
            for text in filter(None, [*texts, spec.economics.payoff, spec.economics.cost]):
                self._read(text)
        self.lagrangian = Lagrangian(written)
        stated = [*(one.right for one in self.lines), *(one.right for one, _ in written.limits)]
        every = [*map(self.sets.printed, stated), *self.definitions.values()]
        self.groups = {node for node in nodes(every) if node.is_Add}
        order = [DISCOUNT.name, *spec.parameters, *equations.variable_names]
        self._rank = {name: k for k, name in enumerate(order)}
        for family in spec._indexing.families:
            self._rank[family] = self._rank.get(next(iter(spec._indexing.members(family))), 0)

    def _read(self, text: Text) -> None:
        """Note its order, and the definitions that it uses."""
        parse(text, self._scope)
        parse(text, replace(self._scope, name=self._name, index=self._lagged))

    def _name(self, name: str) -> sp.Expr:
        symbol = sp.Symbol(name)
        value = self._scope.name(name)
        if name not in self._spec.definitions or value.is_Atom:
            return value
        if symbol not in self.definitions:
            self._read(self._spec.definitions[name])
            self.definitions[symbol] = value
        return symbol

    def _lagged(self, name: str, index: sp.Expr) -> sp.Expr:
        assert self._scope.index is not None
        value = self._scope.index(name, index)
        if self._name(name) not in self.definitions or self._scope.whole(T - index) < 0:
            return value
        symbol = lagged(name, self._scope.whole(T - index))
        self.definitions[symbol] = value
        return symbol

    def _saw(self, left: sp.Expr, right: sp.Expr, is_sum: bool) -> None:
        """The terms, or the factors, on the left were written before those on the right."""
        kind = sp.Add if is_sum else sp.Mul
        before = self._before[is_sum]
        pairs = itertools.product(
            *(
                [*map(_core, kind.make_args(side))][-8:]
                for side in map(self.sets.printed, (left, right))
            )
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
        names = bases_in(part)
        core = _core(part)
        prices = {name for name in names if name.startswith(_PRICES)}
        if is_sum:
            has_root = any(n.is_Pow and n.exp == sp.S.Half for n in nodes([part]))
            is_next = core.is_Symbol and core.name.startswith("@next")
            kind = (is_next, prices or has_root, part.as_coeff_Mul()[0] < 0)
        else:
            kind = (not core.is_Atom, core not in (RHO, DISCOUNT), not prices)
        plain = (re.sub(r"@\w+ |_\{.*|\[.*", "", name) for name in prices or names)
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
            expression = sp.powsimp(expression, combine="exp")
        for symbol, value in reversed(self.definitions.items()):
            expression = min(expression, expression.subs(value, symbol), key=length)
        return expression


def length(expression: sp.Expr) -> float:
    """What a reader must take in: the names, and at less weight the numbers and operations."""
    if expression.is_Atom:
        return 1 if expression.is_Symbol else 0.2 * (expression != -1)
    return 0.1 + sum(map(length, expression.args))
