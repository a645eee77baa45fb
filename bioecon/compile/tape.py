"""Expressions flattened to a list of operations, each shared subexpression done once.

One tape runs on NumPy arrays, builds Pyomo expressions or emits machine code, depending on the
table of operations that it is given. No source text is generated.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.functions import UNARY, Greatest, IfLess, Least, Magnitude, Remainder
from bioecon.numerics import tolerances

Operations = Mapping[str, Callable[..., Any]]

ARITHMETIC: Operations = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "square": lambda x: x**2,
}
NUMPY: Operations = {
    **ARITHMETIC,
    "number": np.float64,
    "div": np.divide,
    "pow": np.power,
    "square": np.square,
    **{name: function for name, (_, function) in UNARY.items()},
    "floor": lambda x: np.floor(np.real(x)),
    "min": np.minimum,
    "max": np.maximum,
    "if_less": lambda a, b, x, y: np.where(np.real(a) < np.real(b), x, y),
}
_FUNCTIONS = {function: name for name, (function, _) in UNARY.items()}
_FUNCTIONS |= {Least: "min", Greatest: "max", IfLess: "if_less"}


class Tape:
    """Computes `outputs`, after giving each symbol of `steps` the value of its expression."""

    def __init__(
        self, outputs: Iterable[sp.Expr], steps: Sequence[tuple[sp.Symbol, sp.Expr]] = ()
    ) -> None:
        self._slots: dict[sp.Expr | tuple[str, tuple[int, ...]], int] = {}
        self._inputs: list[tuple[int, sp.Symbol]] = []
        self._numbers: list[tuple[int, float]] = []
        self._program: list[tuple[int, str, tuple[int, ...]]] = []
        self._size = 0
        for symbol, expression in steps:
            self._slots[symbol] = self._slot(sp.S(expression))
        self._outputs = [self._slot(sp.S(output)) for output in outputs]
        self._prune()
        self.symbols = [symbol for _, symbol in self._inputs]
        self.inputs = [symbol.name for symbol in self.symbols]

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        """The outputs in NumPy arithmetic: NaN and infinity pass through without a warning."""
        with np.errstate(all="ignore"):
            return self.run(NUMPY, values)

    def stacked(self, values: Mapping[str, Any], shape: tuple[int, ...] = ()) -> np.ndarray:
        """The outputs as one array, broadcast against each other and `shape`."""
        return np.array(np.broadcast_arrays(*self(values), np.empty(shape))[:-1])

    def pattern(self, names: Sequence[str]) -> np.ndarray:
        """Whether each output depends on each of `names`."""
        union = defaultdict(lambda: frozenset[int]().union, number=lambda _: frozenset[int]())
        own = defaultdict(frozenset, {name: frozenset([k]) for k, name in enumerate(names)})
        found = np.zeros((len(self._outputs), len(names)), dtype=bool)
        for row, used in zip(found, self.run(union, own)):
            row[list(used)] = True
        return found

    def run(self, operations: Operations, values: Mapping[str, Any]) -> list[Any]:
        slots: list[Any] = [None] * self._size
        for slot, symbol in self._inputs:
            slots[slot] = values[symbol.name]
        for slot, number in self._numbers:
            slots[slot] = operations["number"](number)
        for slot, operation, arguments in self._program:
            slots[slot] = operations[operation](*[slots[a] for a in arguments])
        return [slots[slot] for slot in self._outputs]

    def _prune(self) -> None:
        needed = set(self._outputs)
        for slot, _, arguments in reversed(self._program):
            if slot in needed:
                needed.update(arguments)
        self._program = [step for step in self._program if step[0] in needed]
        self._inputs = [item for item in self._inputs if item[0] in needed]
        self._numbers = [item for item in self._numbers if item[0] in needed]
        self._slots = {}
        self._reuse_slots()

    def _reuse_slots(self) -> None:
        """A result takes the place of one that is no longer needed, which frees its memory."""
        last_use = {a: k for k, (_, _, arguments) in enumerate(self._program) for a in arguments}
        last_use |= dict.fromkeys(self._outputs, -1)
        home = dict[int, int]()
        spare = list[int]()
        for k, (slot, operation, arguments) in enumerate(self._program):
            spare += [home[a] for a in dict.fromkeys(arguments) if a in home and last_use[a] == k]
            home[slot] = spare.pop() if spare else slot
            self._program[k] = home[slot], operation, tuple(home.get(a, a) for a in arguments)
        self._outputs = [home.get(slot, slot) for slot in self._outputs]

    def _new(self) -> int:
        self._size += 1
        return self._size - 1

    def _emit(self, operation: str, *arguments: int) -> int:
        key = (operation, arguments)
        if key not in self._slots:
            self._slots[key] = self._new()
            self._program.append((self._slots[key], operation, arguments))
        return self._slots[key]

    def _slot(self, node: sp.Expr) -> int:
        if node not in self._slots:
            self._slots[node] = self._translate(node)
        return self._slots[node]

    def _translate(self, node: sp.Expr) -> int:
        if node.is_Symbol:
            self._inputs.append((self._new(), node))
            return self._size - 1
        if node.is_Atom:
            self._numbers.append((self._new(), float(node) if node.is_extended_real else np.nan))
            return self._size - 1
        if node.is_Add:
            terms = sorted(node.args, key=_is_negated)
            total = self._slot(terms[0])
            for term in terms[1:]:
                minus = _is_negated(term)
                total = self._emit(
                    "sub" if minus else "add", total, self._slot(-term if minus else term)
                )
            return total
        if node.is_Mul or (node.is_Pow and _is_divisor(node)):
            return self._product(node)
        if node.is_Pow:
            return self._power(node.base, node.exp)
        slots = [*map(self._slot, node.args)]
        if node.func is Magnitude:
            return self._emit("max", *slots, self._emit("neg", *slots))
        if node.func is Remainder:
            nudge = self._slot(sp.Float(tolerances.MOMENT))
            whole = self._emit("floor", self._emit("add", self._emit("div", *slots), nudge))
            return self._emit("sub", slots[0], self._emit("mul", whole, slots[1]))
        return self._emit(_FUNCTIONS[node.func], *slots)

    def _product(self, node: sp.Expr) -> int:
        factors = [f for f in sp.Mul.make_args(node) if f != -1]
        above = [self._slot(f) for f in factors if not _is_divisor(f)] or [self._slot(sp.S.One)]
        value = above[0]
        for slot in above[1:]:
            value = self._emit("mul", value, slot)
        for factor in filter(_is_divisor, factors):
            value = self._emit("div", value, self._power(factor.base, -factor.exp))
        return self._emit("neg", value) if node.args[0] == -1 and node.is_Mul else value

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> int:
        slot = self._slot(base)
        if exponent == 1:
            return slot
        if exponent == 2:
            return self._emit("square", slot)
        if exponent == sp.S.Half:
            return self._emit("sqrt", slot)
        return self._emit("pow", slot, self._slot(exponent))


def _is_negated(term: sp.Expr) -> bool:
    return bool(term.is_Mul and term.args[0].is_Number and term.args[0].is_negative)


def _is_divisor(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative)


@lru_cache(maxsize=1024)
def tape_of(*outputs: sp.Expr) -> Tape:
    return Tape(outputs)


def evaluate(expression: sp.Expr, values: Mapping[str, Any]) -> Any:
    return tape_of(expression)(values)[0]
