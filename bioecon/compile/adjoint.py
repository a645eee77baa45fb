"""A sum over loops of tapes, and its gradient by the adjoint method, compiled to one function.

All values lie in one array, whose first place holds the sum, and each other value is written once.
A second array holds their adjoints: the derivatives of the sum by each value. The gradient runs the
loops backwards. Each block is worked again from its inputs, and passes the adjoints of its outputs
back to them.
"""

import ctypes
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from bioecon.compile.native import SCALAR_DECLARATIONS, engine_for, literal
from bioecon.compile.tape import NUMPY, Tape

_CHOICES = ("min", "max", "if_less")  # operations whose result is one of their arguments


class Cell(NamedTuple):
    """The place offset + outer i + inner k, in pass i of a loop and pass k of its block."""

    offset: int
    outer: int = 0
    inner: int = 0
    is_data: bool = False  # then no derivative is taken by it


@dataclass(frozen=True)
class Block:
    """Expressions that are worked out `count` times in each pass of a loop."""

    reads: Mapping[str, Cell]  # where each input lies, by the name of its symbol
    writes: Sequence[tuple[Cell, sp.Expr]] = ()
    gain: sp.Expr = field(default=sp.S.Zero)  # added to the sum
    steps: Sequence[tuple[sp.Symbol, sp.Expr]] = ()  # definitions that the expressions may use
    count: int = 1


class Loop(NamedTuple):
    """Blocks that are run in order, in each of one or more passes."""

    passes: int | Cell  # a number, or where to read it
    blocks: Sequence[Block]


class Compiled:
    """The machine code of some loops, which must be kept for as long as a `bound` function is."""

    def __init__(self, loops: Sequence[Loop], optimised: bool = True) -> None:
        self._engine = engine_for(_Writer().module(loops), optimised)

    def bound(
        self, values: np.ndarray, adjoints: np.ndarray, skipped: int = 0
    ) -> Callable[[], float]:
        """Return a function that runs the loops on `values`, fills `adjoints`, and returns the sum.

        Cells that move with a loop's passes lie so many `skipped` places further on.
        """
        pointer = ctypes.c_void_p
        integer = ctypes.c_int64
        # PYFUNCTYPE keeps the interpreter's lock: the call is too brief to be worth releasing it.
        signature = ctypes.PYFUNCTYPE(ctypes.c_double, pointer, pointer, integer, integer)
        function = signature(self._engine.get_function_address("total"))
        arrays = (array.ctypes.data_as(pointer) for array in (values, adjoints))
        return partial(function, *arrays, adjoints.nbytes, skipped)


class _Operation(NamedTuple):
    """The operation  result = name(*arguments),  on values that are named as LLVM has them."""

    name: str
    arguments: tuple[str, ...]
    result: str


class _Writer:
    """A writer of LLVM's text form. A value is passed about as its name or literal in that text."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._label = "entry"  # of the basic block that is being written

    def module(self, loops: Sequence[Loop]) -> str:
        """Return the text of the function `total`, which runs the loops forwards and then back."""
        tapes = {}
        for loop in loops:
            for block in loop.blocks:
                outputs = [block.gain, *(value for _, value in block.writes)]
                tapes[id(block)] = Tape(outputs, block.steps)
        for write_block, backwards in ((self.forward, False), (self.backward, True)):
            order = -1 if backwards else 1
            for loop in loops[::order]:
                with self.repeated(self.count(loop.passes), backwards) as outer:
                    for block in loop.blocks[::order]:
                        with self.repeated(block.count, backwards) as inner:
                            write_block(block, tapes[id(block)], (outer, inner))
        return "\n".join(
            [
                *SCALAR_DECLARATIONS,
                "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
                "define double @total(ptr noalias %values, ptr noalias %adjoints, i64 %bytes,",
                "                     i64 %skipped) {",
                "entry: store double 0.0, ptr %values",
                "call void @llvm.memset.p0.i64(ptr %adjoints, i8 0, i64 %bytes, i1 false)",
                *self.lines,
                "%total = load double, ptr %values",
                "ret double %total }",
            ]
        )

    def forward(self, block: Block, tape: Tape, passes: Sequence[str]) -> None:
        """Write the code that adds a block's gain to the sum, and stores its outputs."""
        inputs = self.load_inputs(block, tape, passes)
        (gain, *outputs), _ = self.run(tape, inputs)
        self.add_to("%values", gain)
        for (cell, _), value in zip(block.writes, outputs):
            address = self.address("%values", cell, passes)
            self.lines.append(f"store double {value}, ptr {address}")

    def backward(self, block: Block, tape: Tape, passes: Sequence[str]) -> None:
        """Write the code that works a block again, and adds to the adjoints of its inputs."""
        inputs = self.load_inputs(block, tape, passes)
        (gain, *outputs), operations = self.run(tape, inputs)
        # A value is active if it depends on more than the data. Only those need adjoints.
        active = {value for name, value in inputs.items() if not block.reads[name].is_data}
        for operation in operations:
            if not active.isdisjoint(operation.arguments):
                active.add(operation.result)
        adjoints = {gain: "1.0"}

        def accumulate(value: str, term: str) -> None:
            adjoints[value] = self.op("add", adjoints[value], term) if value in adjoints else term

        for (cell, _), value in zip(block.writes, outputs):
            accumulate(value, self.load(self.address("%adjoints", cell, passes)))
        for operation in reversed(operations):
            if operation.result not in adjoints:
                continue
            for k, argument in enumerate(operation.arguments):
                is_compared = operation.name == "if_less" and k < 2
                if argument in active and not is_compared:
                    term = self.adjoint_term(operation, k, adjoints[operation.result])
                    accumulate(argument, term)
        for name, value in inputs.items():
            if value in active and value in adjoints:
                self.add_to(self.address("%adjoints", block.reads[name], passes), adjoints[value])

    def load_inputs(self, block: Block, tape: Tape, passes: Sequence[str]) -> dict[str, str]:
        return {
            name: self.load(self.address("%values", block.reads[name], passes))
            for name in tape.inputs
        }

    def run(self, tape: Tape, inputs: Mapping[str, str]) -> tuple[list[str], list[_Operation]]:
        """Write a tape's code, and return its outputs and its operations in order."""
        operations = []

        def record(name: str, *arguments: str) -> str:
            result = self.op(name, *arguments)
            operations.append(_Operation(name, arguments, result))
            return result

        table = {name: partial(record, name) for name in NUMPY} | {"number": literal}
        return tape.run(table, inputs), operations

    def adjoint_term(self, operation: _Operation, k: int, adjoint: str) -> str:
        """Return what the `adjoint` of an operation's result adds to that of its argument k."""
        name = operation.name
        if name == "add" or (name == "sub" and k == 0):
            return adjoint
        if name in ("sub", "neg"):
            return self.op("neg", adjoint)
        if name in _CHOICES:
            a, b, _, _ = _as_choice(name, operation.arguments)
            taken_if_less = 2 if name == "if_less" else 1
            if k == taken_if_less:
                return self.choose("olt", a, b, adjoint, "0.0")
            return self.choose("olt", a, b, "0.0", adjoint)
        # A branch that was not taken passes nothing back, even where it has no value. Nor does a
        # product with zero, like a year's catch of 0 times 1/N, however steep a root of it is.
        slope = self.slope(operation, k)
        term = self.choose("oeq", slope, "0.0", "0.0", self.op("mul", adjoint, slope))
        return self.choose("oeq", adjoint, "0.0", "0.0", term)

    def slope(self, operation: _Operation, k: int) -> str:
        """Return the derivative of y = name(*x) by x[k]."""
        name, x, y = operation
        op = self.op
        slopes: dict[str, Callable[[], str]] = {
            "mul": lambda: x[1 - k],
            "div": lambda: op("div", "1.0" if k == 0 else op("neg", y), x[1]),
            "square": lambda: op("add", x[0], x[0]),
            "pow": lambda: self.slope_in_base(x, y) if k == 0 else self.slope_in_power(x, y),
            "exp": lambda: y,
            "log": lambda: op("div", "1.0", x[0]),
            "sqrt": lambda: op("div", "0.5", y),
            "sin": lambda: op("cos", x[0]),
            "cos": lambda: op("neg", op("sin", x[0])),
            "floor": lambda: "0.0",
        }
        return slopes[name]()

    def slope_in_base(self, x: Sequence[str], y: str) -> str:
        """Return the derivative of y = base^power by the base: y power/base, or its limit at 0."""
        base, power = x
        at_zero = self.choose("olt", power, "1.0", literal(math.inf), "0.0")
        at_zero = self.choose("oeq", power, "1.0", "1.0", at_zero)
        elsewhere = self.op("mul", y, self.op("div", power, base))
        return self.choose("oeq", base, "0.0", at_zero, elsewhere)

    def slope_in_power(self, x: Sequence[str], y: str) -> str:
        """Return the derivative of y = base^power by the power: y log base, or 0 where y is 0."""
        return self.choose("oeq", y, "0.0", "0.0", self.op("mul", y, self.op("log", x[0])))

    def op(self, name: str, *x: str) -> str:
        """Write the tape's operation of that name on the arguments `x`, and return its result."""
        if name in ("add", "sub", "mul", "div", "neg"):
            return self.emit(f"f{name} double {', '.join(x)}")
        if name == "square":
            return self.op("mul", x[0], x[0])
        if name in _CHOICES:
            return self.choose("olt", *_as_choice(name, x))
        arguments = ", ".join(f"double {argument}" for argument in x)
        return self.emit(f"call double @llvm.{name}.f64({arguments})")

    def choose(self, test: str, a: str, b: str, x: str, y: str) -> str:
        """Return x where a and b pass the `test`, "olt" for < or "oeq" for ==, and else y."""
        passes = self.emit(f"fcmp {test} double {a}, {b}")
        return self.emit(f"select i1 {passes}, double {x}, double {y}")

    @contextmanager
    def repeated(self, count: int | str, backwards: bool) -> Iterator[str]:
        """Wrap the code that is written within in a loop, and yield the number of its pass."""
        if count == 1:
            yield "0"
            return
        name = f"loop{len(self.lines)}"
        counter = f"%{name}.i"
        label_before = self._label
        # The counter's line names the body's last label, so it is left blank until that is known.
        self.lines += [f"br label %{name}", f"{name}:", ""]
        counter_line = len(self.lines) - 1
        self._label = name
        last = self.emit(f"sub i64 {count}, 1")
        yield self.emit(f"sub i64 {last}, {counter}") if backwards else counter
        following = self.emit(f"add i64 {counter}, 1")
        self.lines[counter_line] = (
            f"{counter} = phi i64 [0, %{label_before}], [{following}, %{self._label}]"
        )
        more = self.emit(f"icmp slt i64 {following}, {count}")
        self._label = f"{name}.end"
        self.lines += [f"br i1 {more}, label %{name}, label %{name}.end", f"{name}.end:"]

    def count(self, passes: int | Cell) -> int | str:
        """Return a loop's number of passes, which may have to be read from a cell."""
        if isinstance(passes, int):
            return passes
        number = self.load(self.address("%values", passes, ()))
        return self.emit(f"fptosi double {number} to i64")

    def address(self, array: str, cell: Cell, passes: Sequence[str]) -> str:
        """Return the address of a cell in the `array`, in these `passes` of its loop and block."""
        place = self.emit(f"add i64 {cell.offset}, %skipped") if cell.outer else str(cell.offset)
        for stride, index in zip((cell.outer, cell.inner), passes):
            if stride:
                distance = self.emit(f"mul i64 {index}, {stride}")
                place = self.emit(f"add i64 {place}, {distance}")
        return self.emit(f"getelementptr double, ptr {array}, i64 {place}")

    def load(self, address: str) -> str:
        return self.emit(f"load double, ptr {address}")

    def add_to(self, address: str, value: str) -> None:
        total = self.op("add", self.load(address), value)
        self.lines.append(f"store double {total}, ptr {address}")

    def emit(self, instruction: str) -> str:
        """Write an instruction, and return the name of its result."""
        name = f"%x{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name


def _as_choice(name: str, x: Sequence[str]) -> tuple[str, ...]:
    """Return (a, b, p, q) such that name(*x) is p where a < b, and else q."""
    if name == "min":
        return x[1], x[0], x[1], x[0]
    if name == "max":
        return x[0], x[1], x[1], x[0]
    return tuple(x)
