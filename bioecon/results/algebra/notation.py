"""This module remembers the user's names, brackets and order of terms, which SymPy forgets.

The problem's texts are read again, and each operation in them is noted. A derived equation can then
be printed with r*X*(1 - X/K) where the user wrote that, and not with X*r*(-X/K + 1).
"""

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
from bioecon.results.algebra.indices import Equation, Sets
from bioecon.results.algebra.lagrangian import DISCOUNT, Lagrangian
from bioecon.results.algebra.written import Written

MOST_DEFINITIONS = 20  # in a small model

_PRICES = ("@shadow", "@worth", "@multiplier")  # how the names of lambda, v, w and mu begin
# What a symbol's name may hold besides its quantity: a kind like "@shadow ", subscripts and a date.
_DECORATIONS = r"@\w+ |_\{.*|\[.*"
_MOST_PARTS_ORDERED = 8  # on each side of an operation, since every pair of them is noted
_TYPICAL_DISCOUNT = 0.05  # gives a bracket its sign, if the problem has no rate or a rate of zero

# A reader's effort for each part of an expression, where that for a name is 1.
_NUMBER_LENGTH = 0.2
_OPERATION_LENGTH = 0.1


def length(expression: sp.Expr) -> float:
    """Return how much a reader must take in: the names, and at less weight numbers and operations.

    The number -1 is free, as it is usually printed as a mere sign.
    """
    if not expression.is_Atom:
        return _OPERATION_LENGTH + sum(map(length, expression.args))
    if expression.is_Symbol:
        return 1
    return 0.0 if expression == -1 else _NUMBER_LENGTH


def _core(part: sp.Expr) -> sp.Expr:
    """Return a term without its coefficient, or a factor without its power."""
    if part.is_Number:
        return part
    _, power = part.as_coeff_Mul()
    base, _ = power.as_base_exp()
    return base


def _model_lines(lagrangian: Lagrangian) -> list[Equation]:
    """Return the equations of motion, the payoff, and the definitions that are used, in order."""
    written = lagrangian.written
    lines = [
        Equation(lagrangian.left_side(state), motion, indices)
        for state, motion, indices in lagrangian.motions
    ]
    if written.model.equations.payoff is not None:
        lines.append(Equation(internal("payoff"), written.payoff))
    file_order = [family_of(name, written.spec) or name for name in written.spec.definitions]
    for family, date in sorted(written.definitions, key=lambda key: file_order.index(key[0])):
        lines += written.definitions[family, date]
    return lines


def _name_ranks(model: Model) -> dict[str, int]:
    """Return the place of each name in the order: discount rate, parameters, states, controls.

    A family has the place of its first member.
    """
    spec = model.equations.names.spec
    order = [DISCOUNT.name, *spec.parameters, *model.equations.variable_names]
    ranks = {name: place for place, name in enumerate(order)}
    for family in spec._indexing.families:
        first_member = next(iter(spec._indexing.members(family)))
        ranks[family] = ranks.get(first_member, 0)
    return ranks


class Notation:
    """The way in which the user wrote a model, and its Lagrangian in a form that suits its size.

    A small model is derived with its definitions written out, and their names are put back.
    In any other, each definition keeps its name and has a marginal value of its own.

    Attributes:
        lines: The model's own equations, with its definitions as names.
        definitions: The value of each definition that was written out, and of each lag of one, by
            its symbol. A definition comes after those that it uses.
        brackets: Every sum in the user's equations, in printable symbols.
    """

    def __init__(self, model: Model) -> None:
        """Read the texts of the model, noting how they are written, and build its Lagrangian."""
        equations = model.equations
        spec = equations.names.spec
        self.model = model
        self.sets = Sets(model)
        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        # Each holds the pair (a, b) if the user wrote a before b.
        self._term_order: set[tuple[sp.Expr, sp.Expr]] = set()
        self._factor_order: set[tuple[sp.Expr, sp.Expr]] = set()
        self._scope = replace(model.scope(), watch=self._note_order)
        self._spec = spec

        written = Written(model, watch=self._note_order)
        self.lines = _model_lines(Lagrangian(written))
        is_large = spec.sets or equations.is_large or len(spec.definitions) > MOST_DEFINITIONS
        if not (is_large or written.foreseen):
            written = Written(model, expands=True)
            motions = [getattr(state, equations.time.law) for state in spec.states.values()]
            for text in [*motions, spec.economics.payoff, spec.economics.cost]:
                if text:
                    self._note_text(text)
        self.lagrangian = Lagrangian(written)

        stated = [line.right for line in self.lines] + [limit.slack for limit in written.limits]
        expressions = [*map(self.sets.printable, stated), *self.definitions.values()]
        self.brackets = {node for node in nodes(expressions) if node.is_Add}
        self._ranks = _name_ranks(model)

    def _note_text(self, text: Text) -> None:
        """Note the order of the parts of `text`, and the definitions that it uses.

        It is read with its definitions written out and then as names, as both forms get printed.
        """
        parse(text, self._scope)
        parse(text, replace(self._scope, name=self._keep_name, index=self._keep_lag))

    def _keep_name(self, name: str) -> sp.Expr:
        """Return the meaning of a name, but note a definition and return its symbol.

        A definition that is only a number or another name is not worth keeping.
        """
        symbol = sp.Symbol(name)
        value = self._scope.name(name)
        if name not in self._spec.definitions or value.is_Atom:
            return value
        if symbol not in self.definitions:
            self._note_text(self._spec.definitions[name])
            self.definitions[symbol] = value
        return symbol

    def _keep_lag(self, name: str, date: sp.Expr) -> sp.Expr:
        """Return the meaning of name[date], but note a definition's lag and return its symbol."""
        assert self._scope.index is not None
        value = self._scope.index(name, date)
        if self._keep_name(name) not in self.definitions:
            return value
        lag = self._scope.whole(T - date)
        if lag < 0:
            return value
        symbol = lagged(name, lag)
        self.definitions[symbol] = value
        return symbol

    def _note_order(self, left: sp.Expr, right: sp.Expr, is_sum: bool) -> None:
        """Note that the terms, or the factors, of `left` were written before those of `right`.

        If two parts have been written both ways round, the first way is kept.
        """
        operation = sp.Add if is_sum else sp.Mul
        order = self._term_order if is_sum else self._factor_order

        def cores(side: sp.Expr) -> list[sp.Expr]:
            parts = operation.make_args(self.sets.printable(side))
            return [_core(part) for part in parts[-_MOST_PARTS_ORDERED:]]

        pairs = itertools.product(cores(left), cores(right))
        new_pairs = {(first, second) for first, second in pairs if (second, first) not in order}
        order.update(new_pairs)

    def ordered(self, parts: Iterable[sp.Expr], is_sum: bool) -> list[sp.Expr]:
        """Return terms, or factors, in the order that the user wrote, and otherwise the usual one.

        They are taken in the usual order, and each is put ahead of any that the user put after it.
        """
        order = self._term_order if is_sum else self._factor_order
        arranged: list[sp.Expr] = []
        for part in sorted(parts, key=lambda part: self._usual_order(part, is_sum)):
            followers = (
                place
                for place, other in enumerate(arranged)
                if (_core(part), _core(other)) in order
            )
            arranged.insert(next(followers, len(arranged)), part)
        return arranged

    def _usual_order(self, part: sp.Expr, is_sum: bool) -> tuple:
        """Return the key that sorts terms, or factors, as an economist usually writes them.

        A sum has its gains before its losses, with priced terms and square roots after the others,
        and next values last. A product has its discounting, prices, names and then brackets. Ties
        go by the order of the names in the file.
        """
        names = bases_in(part)
        core = _core(part)
        prices = {name for name in names if name.startswith(_PRICES)}
        if is_sum:
            is_next = bool(core.is_Symbol and core.name.startswith("@next"))
            has_root = any(node.is_Pow and node.exp == sp.S.Half for node in nodes([part]))
            is_loss = bool(part.as_coeff_Mul()[0] < 0)
            kind = (is_next, bool(prices) or has_root, is_loss)
        else:
            kind = (not core.is_Atom, core not in (RHO, DISCOUNT), not prices)
        quantities = [re.sub(_DECORATIONS, "", name) for name in prices or names]
        unranked = len(self._ranks)
        ranks = sorted((self._ranks.get(name, unranked) for name in quantities), reverse=True)
        return kind, ranks, sp.default_sort_key(part)

    def is_backwards(self, bracket: sp.Expr) -> bool | None:
        """Return whether a sum reads better negated, or None if nothing decides that.

        It does if the user wrote only its negative, or failing that if it is a negative constant.
        """
        if bracket in self.brackets:
            return False
        if -bracket in self.brackets:
            return True
        if names_in(bracket) <= {*self.model.parameters, DISCOUNT.name}:
            discount = self.model.discount or _TYPICAL_DISCOUNT
            values = self.model.values().plus({DISCOUNT.name: discount})
            return bool(evaluate(bracket, values) < 0)
        return None

    def restore_names(self, expression: sp.Expr) -> sp.Expr:
        """Return `expression` with the names of the user's definitions wherever they shorten it.

        A definition is tried before those that it uses, which would otherwise break it up.
        """
        if any(node.is_Pow and not node.exp.is_Integer for node in nodes([expression])):
            expression = sp.powsimp(expression, combine="exp")
        for symbol, value in reversed(self.definitions.items()):
            expression = min(expression, expression.subs(value, symbol), key=length)
        return expression
