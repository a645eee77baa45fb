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

# A back end: a function for each operation's name. That for "number" converts a constant.
Operations = Mapping[str, Callable[..., Any]]

# The operations that Python's own operators do, on any type that has them.
ARITHMETIC: Operations = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "square": lambda x: x**2,
}
# Every operation, on NumPy arrays. They may be complex, for derivatives by the complex step.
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
# The operation for each SymPy function.
_FUNCTIONS = {function: name for name, (function, _) in UNARY.items()}
_FUNCTIONS |= {Least: "min", Greatest: "max", IfLess: "if_less"}


class Tape:
    """A program that computes `outputs`, after giving each symbol of `steps` its expression.

    Each input, number and result has a numbered slot. `symbols` are the inputs that the outputs
    need, and `inputs` are their names.
    """

    def __init__(
        self, outputs: Iterable[sp.Expr], steps: Sequence[tuple[sp.Symbol, sp.Expr]] = ()
    ) -> None:
        """Translate the expressions, and keep only the operations that the outputs need."""
        # While the tape is built: the slot of each expression or operation that has been met.
        self._slots: dict[sp.Expr | tuple[str, tuple[int, ...]], int] = {}
        self._inputs: list[tuple[int, sp.Symbol]] = []
        self._numbers: list[tuple[int, float]] = []
        self._program: list[tuple[int, str, tuple[int, ...]]] = []  # result, operation, arguments
        self._size = 0
        for symbol, expression in steps:
            self._slots[symbol] = self._slot(sp.S(expression))
        self._outputs = [self._slot(sp.S(output)) for output in outputs]
        self._slots = {}
        self._prune()
        self._reuse_slots()
        self.symbols = [symbol for _, symbol in self._inputs]
        self.inputs = [symbol.name for symbol in self.symbols]

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        """Return the outputs in NumPy arithmetic. NaN and infinity pass without a warning."""
        with np.errstate(all="ignore"):
            return self.run(NUMPY, values)

    def stacked(self, values: Mapping[str, Any], shape: tuple[int, ...] = ()) -> np.ndarray:
        """Return the outputs as one array [output, ...], broadcast to each other and to `shape`."""
        broadcast = np.broadcast_arrays(*self(values), np.empty(shape))
        return np.array(broadcast[:-1])

    def pattern(self, names: Sequence[str]) -> np.ndarray:
        """Return whether each output depends on each of `names`, as [output, name]."""
        # The tape runs on sets of names' positions, and every operation is their union.
        nothing = frozenset[int]()
        operations = defaultdict(lambda: nothing.union, number=lambda _: nothing)
        positions = defaultdict(frozenset, {name: frozenset([k]) for k, name in enumerate(names)})
        depends = np.zeros((len(self._outputs), len(names)), dtype=bool)
        for row, used in zip(depends, self.run(operations, positions)):
            row[list(used)] = True
        return depends

    def run(self, operations: Operations, values: Mapping[str, Any]) -> list[Any]:
        """Return the outputs by these `operations`, from the `values` of the inputs by name."""
        slots: list[Any] = [None] * self._size
        for slot, symbol in self._inputs:
            slots[slot] = values[symbol.name]
        for slot, number in self._numbers:
            slots[slot] = operations["number"](number)
        for slot, operation, arguments in self._program:
            slots[slot] = operations[operation](*[slots[a] for a in arguments])
        return [slots[slot] for slot in self._outputs]

    def _prune(self) -> None:
        """Drop the operations, inputs and numbers that no output needs."""
        needed = set(self._outputs)
        for slot, _, arguments in reversed(self._program):
            if slot in needed:
                needed.update(arguments)
        self._program = [step for step in self._program if step[0] in needed]
        self._inputs = [(slot, symbol) for slot, symbol in self._inputs if slot in needed]
        self._numbers = [(slot, number) for slot, number in self._numbers if slot in needed]

    def _reuse_slots(self) -> None:
        """Let each result take the slot of one that is no longer needed, which frees its memory."""
        last_use = {a: k for k, (_, _, arguments) in enumerate(self._program) for a in arguments}
        last_use |= dict.fromkeys(self._outputs, -1)  # so that an output's slot is never freed
        moved = dict[int, int]()  # the new slot of each result
        free = list[int]()
        for k, (slot, operation, arguments) in enumerate(self._program):
            for argument in dict.fromkeys(arguments):
                if argument in moved and last_use[argument] == k:
                    free.append(moved[argument])
            moved[slot] = free.pop() if free else slot
            self._program[k] = (moved[slot], operation, tuple(moved.get(a, a) for a in arguments))
        self._outputs = [moved.get(slot, slot) for slot in self._outputs]

    def _new_slot(self) -> int:
        self._size += 1
        return self._size - 1

    def _emit(self, operation: str, *arguments: int) -> int:
        """Return the slot of an operation's result, adding it to the program if it is new."""
        key = (operation, arguments)
        if key not in self._slots:
            self._slots[key] = self._new_slot()
            self._program.append((self._slots[key], operation, arguments))
        return self._slots[key]

    def _slot(self, node: sp.Expr) -> int:
        """Return the slot of an expression, translating it if it is new."""
        if node not in self._slots:
            self._slots[node] = self._translate(node)
        return self._slots[node]

    def _translate(self, node: sp.Expr) -> int:
        """Add the operations that compute `node`, and return the slot of their result."""
        if node.is_Symbol:
            slot = self._new_slot()
            self._inputs.append((slot, node))
            return slot
        if node.is_Atom:
            slot = self._new_slot()
            self._numbers.append((slot, float(node) if node.is_extended_real else np.nan))
            return slot
        if node.is_Add:
            # Terms with a minus sign come last, and are subtracted.
            first, *others = sorted(node.args, key=_is_negated)
            total = self._slot(first)
            for term in others:
                if _is_negated(term):
                    total = self._emit("sub", total, self._slot(-term))
                else:
                    total = self._emit("add", total, self._slot(term))
            return total
        if node.is_Mul or _is_divisor(node):
            return self._product(node)
        if node.is_Pow:
            return self._power(node.base, node.exp)
        slots = list(map(self._slot, node.args))
        if node.func is Magnitude:
            return self._emit("max", slots[0], self._emit("neg", slots[0]))
        if node.func is Remainder:
            return self._remainder(*slots)
        return self._emit(_FUNCTIONS[node.func], *slots)

    def _product(self, node: sp.Expr) -> int:
        """Return the slot of a product, in which a factor with a negative power divides."""
        factors = [factor for factor in sp.Mul.make_args(node) if factor != -1]
        numerator = [self._slot(factor) for factor in factors if not _is_divisor(factor)]
        value = numerator[0] if numerator else self._slot(sp.S.One)
        for slot in numerator[1:]:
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

    def _remainder(self, a: int, b: int) -> int:
        """Return the slot of a - b floor(a/b), with a/b nudged up past any rounding error."""
        nudge = self._slot(sp.Float(tolerances.MOMENT))
        quotient = self._emit("add", self._emit("div", a, b), nudge)
        whole = self._emit("floor", quotient)
        return self._emit("sub", a, self._emit("mul", whole, b))


def _is_negated(term: sp.Expr) -> bool:
    """Return whether a term is a product with a negative number in front."""
    return bool(term.is_Mul and term.args[0].is_Number and term.args[0].is_negative)


def _is_divisor(factor: sp.Expr) -> bool:
    """Return whether a factor is a power whose exponent is a negative number."""
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative)


@lru_cache(maxsize=1024)
def tape_of(*outputs: sp.Expr) -> Tape:
    """Return the tape of these outputs, from a cache if it was built lately."""
    return Tape(outputs)


def evaluate(expression: sp.Expr, values: Mapping[str, Any]) -> Any:
    """Return an expression's value in NumPy arithmetic, from its symbols' `values` by name."""
    return tape_of(expression)(values)[0]
