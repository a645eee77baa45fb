"""Formulas with branches and table look-ups, compiled to a machine-code loop over points.

Bellman's equation values millions of trials, a few hundred at a time, and NumPy's cost for each
call would dominate. A formula is a Python function of `Number`s. It runs once, and each operation
on them writes a line of LLVM's text form.
"""

import ctypes
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from bioecon.compile.native import INTRINSICS, SCALAR_DECLARATIONS, engine_for, literal
from bioecon.compile.tape import Operations, Tape

SMALL = 0.01  # below this, four terms give sinh and asinh in full, and exp and log lose digits


@dataclass(frozen=True)
class Condition:
    """A truth value at the current point, under its `name` in the `code`."""

    code: "Code"
    name: str

    def __and__(self, other: "Condition") -> "Condition":
        return Condition(self.code, self.code.emit(f"and i1 {self.name}, {other.name}"))

    def __or__(self, other: "Condition") -> "Condition":
        return Condition(self.code, self.code.emit(f"or i1 {self.name}, {other.name}"))

    def __xor__(self, other: "Condition") -> "Condition":
        return Condition(self.code, self.code.emit(f"xor i1 {self.name}, {other.name}"))

    def __invert__(self) -> "Condition":
        return Condition(self.code, self.code.emit(f"xor i1 {self.name}, true"))


@dataclass(frozen=True)
class Number:
    """A value at the current point. As in NumPy, a comparison with NaN is false."""

    code: "Code"
    name: str

    def __add__(self, other: "Operand") -> "Number":
        return self.code.arithmetic("add", self, other)

    def __sub__(self, other: "Operand") -> "Number":
        return self.code.arithmetic("sub", self, other)

    def __rsub__(self, other: float) -> "Number":
        return self.code.arithmetic("sub", other, self)

    def __mul__(self, other: "Operand") -> "Number":
        return self.code.arithmetic("mul", self, other)

    def __truediv__(self, other: "Operand") -> "Number":
        return self.code.arithmetic("div", self, other)

    def __neg__(self) -> "Number":
        return self.code.number(f"fneg double {self.name}")

    def __lt__(self, other: "Operand") -> Condition:
        return self.code.compare("olt", self, other)

    def __gt__(self, other: "Operand") -> Condition:
        return self.code.compare("ogt", self, other)

    def __le__(self, other: "Operand") -> Condition:
        return self.code.compare("ole", self, other)

    def __ge__(self, other: "Operand") -> Condition:
        return self.code.compare("oge", self, other)


Operand = Number | float


def _text(operand: Operand) -> str:
    """Return an operand as LLVM's text has it: by name, or as a literal."""
    return operand.name if isinstance(operand, Number) else literal(operand)


@dataclass(frozen=True)
class Table:
    """An array, flattened. Nothing checks a position in it, so the formula must bound each one."""

    code: "Code"
    address: str

    def __getitem__(self, position: int) -> Number:
        return self.code.number(f"load double, ptr {self._moved(position).address}")

    def __setitem__(self, position: int, value: Operand) -> None:
        self.code.lines.append(f"store double {_text(value)}, ptr {self._moved(position).address}")

    def after(self, count: Number) -> "Table":
        """Return the table without its first `count` entries."""
        return self._moved(self.code.emit(f"fptosi double {count.name} to i64"))

    def rows_from(self, k: int) -> "Table":
        """Return a table [row, point] without its first k rows."""
        return self._moved(self.code.emit(f"mul i64 {k}, %points"))

    def own(self, k: int) -> Number:
        """Return the current point's entry in row k of a table [row, point]."""
        return self.rows_from(k)._moved("%point")[0]

    def cell(self, size: Number, value: Number) -> Number:
        """Return the number of the interval that holds `value`, or else of the nearest interval.

        The intervals lie between the table's first `size` entries, which must rise.
        """
        entries = self.code.emit(f"fptosi double {size.name} to i64")
        return self.code.number(
            f"call double @cell(ptr {self.address}, i64 {entries}, double {value.name})"
        )

    def _moved(self, offset: int | str) -> "Table":
        address = self.code.emit(f"getelementptr double, ptr {self.address}, i64 {offset}")
        return Table(self.code, address)


class Code:
    """The lines of LLVM's text form that are run at each point, and the means to write them."""

    def __init__(self) -> None:
        self.variables: list[str] = []  # the lines that allocate them, before the first point
        self.lines: list[str] = []

    def emit(self, instruction: str) -> str:
        """Write an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def number(self, instruction: str) -> Number:
        """Write an instruction whose result is a double, and return that result."""
        return Number(self, self.emit(instruction))

    def constant(self, value: float) -> Number:
        return Number(self, literal(value))

    def arithmetic(self, operation: str, a: Operand, b: Operand) -> Number:
        return self.number(f"f{operation} double {_text(a)}, {_text(b)}")

    def compare(self, test: str, a: Operand, b: Operand) -> Condition:
        """Return one of LLVM's comparisons, like "olt" for a < b or "uno" for either being NaN."""
        return Condition(self, self.emit(f"fcmp {test} double {_text(a)}, {_text(b)}"))

    def call(self, function: str, *arguments: Operand) -> Number:
        """Return the value of "pow", or of one of the `INTRINSICS`."""
        listed = ", ".join(f"double {_text(argument)}" for argument in arguments)
        return self.number(f"call double @llvm.{function}.f64({listed})")

    def where(self, condition: Condition, x: Operand, y: Operand) -> Number:
        return self.number(f"select i1 {condition.name}, double {_text(x)}, double {_text(y)}")

    def maximum(self, a: Operand, b: Operand) -> Number:
        """Return the greater of the two, or NaN if either is NaN."""
        return self.where(self.compare("olt", a, b) | self.compare("uno", b, b), b, a)

    def minimum(self, a: Operand, b: Operand) -> Number:
        """Return the lesser of the two, or NaN if either is NaN."""
        return self.where(self.compare("ogt", a, b) | self.compare("uno", b, b), b, a)

    def clip(self, value: Number, low: Operand, high: Operand) -> Number:
        return self.minimum(self.maximum(value, low), high)

    def sinh(self, x: Number) -> Number:
        """Return sinh x, by its Taylor series near 0 and elsewhere from `exp`.

        The C library's own is several times slower than its `exp`.
        """
        square = x * x
        result = self.variable(x + x * square * (square * (square * (1 / 5040) + 1 / 120) + 1 / 6))
        with self.when(square > SMALL**2):
            exponential = self.call("exp", x)
            result[0] = (exponential - self.constant(1) / exponential) * 0.5
        return result[0]

    def asinh(self, x: Number) -> Number:
        """Return asinh x, by its Taylor series near 0 and elsewhere from `log`."""
        square = x * x
        result = self.variable(x - x * square * (square * (square * (5 / 112) - 3 / 40) + 1 / 6))
        with self.when(square > SMALL**2):
            size = self.call("log", self.where(x < 0, -x, x) + self.call("sqrt", square + 1))
            result[0] = self.where(x < 0, -size, size)
        return result[0]

    def run(self, tape: Tape, values: Mapping[str, Number]) -> list[Number]:
        """Write a tape's operations on these `values` of its inputs, and return its outputs."""
        operations: Operations = {
            **{name: partial(self.arithmetic, name) for name in ("add", "sub", "mul", "div")},
            **{name: partial(self.call, name) for name in (*INTRINSICS, "pow")},
            "square": lambda x: x * x,
            "neg": lambda x: -x,
            "number": self.constant,
            "min": self.minimum,
            "max": self.maximum,
            "if_less": lambda a, b, x, y: self.where(a < b, x, y),
        }
        return tape.run(operations, values)

    def variable(self, value: Operand) -> Table:
        """Return a table of one entry, through which a value can leave a branch or a loop."""
        table = Table(self, f"%variable{len(self.variables)}")
        self.variables.append(f"{table.address} = alloca double")
        table[0] = value
        return table

    @contextmanager
    def when(self, condition: Condition) -> Iterator[None]:
        """Make the code that is written within run only at points where the `condition` holds."""
        label = f"when{len(self.lines)}"
        self.lines += [f"br i1 {condition.name}, label %{label}, label %{label}.end", f"{label}:"]
        yield
        self.lines += [f"br label %{label}.end", f"{label}.end:"]

    @contextmanager
    def repeated(self, times: int) -> Iterator[None]:
        """Make the code that is written within run so many `times`, and at least once."""
        left = self.variable(times)
        label = f"loop{len(self.lines)}"
        self.lines += [f"br label %{label}", f"{label}:"]
        yield
        left[0] = left[0] - 1
        again = left[0] > 0
        self.lines += [f"br i1 {again.name}, label %{label}, label %{label}.end", f"{label}.end:"]


# A formula takes the code, its own settings, and a table for each array. It gives its outputs.
Formula = Callable[..., Sequence[Number]]


def at_points(formula: Formula, settings: Hashable, *arrays: np.ndarray) -> np.ndarray:
    """Return a formula's outputs as [output, point], compiling it once for each `settings`.

    The last axis of the first array counts the points.
    """
    function, output_count, _engine = _compiled(formula, settings, len(arrays))
    points = arrays[0].shape[-1]
    outputs = np.empty((output_count, points))
    contiguous = [np.ascontiguousarray(array, dtype=float) for array in arrays]
    if points:
        function(points, outputs.ctypes.data, *[array.ctypes.data for array in contiguous])
    return outputs


def tape_at_points(
    tape: Tape, values: Mapping[str, Any], varying: Sequence[str], shape: tuple[int, ...]
) -> np.ndarray:
    """Return a tape's outputs as [output, *shape]. Inputs that are not `varying` are numbers."""
    names = tuple(name for name in tape.inputs if name in varying)
    rows = np.empty((len(names), *shape))
    for k, name in enumerate(names):
        rows[k] = values[name]
    numbers = np.array([values[name] for name in tape.inputs if name not in names], dtype=float)
    flat = rows.reshape(len(names), math.prod(shape))
    outputs = at_points(_tape_formula, (tape, names), flat, numbers)
    return outputs.reshape(len(outputs), *shape)


def _tape_formula(
    code: Code, settings: tuple[Tape, tuple[str, ...]], rows: Table, numbers: Table
) -> list[Number]:
    """Return a tape's outputs, from its varying inputs in `rows` and its others in `numbers`."""
    tape, varying = settings
    constants = [name for name in tape.inputs if name not in varying]
    values = {name: numbers[k] for k, name in enumerate(constants)}
    values |= {name: rows.own(k) for k, name in enumerate(varying)}
    return code.run(tape, values)


# The binary search of `Table.cell`. It halves the intervals that are left; NaN falls in the last.
_CELL = """
define internal double @cell(ptr %table, i64 %entries, double %value) {
entry:
  %intervals = sub i64 %entries, 1
  br label %halve
halve:
  %first = phi i64 [0, %entry], [%first.next, %halve]
  %left = phi i64 [%intervals, %entry], [%left.next, %halve]
  %half = lshr i64 %left, 1
  %middle = add i64 %first, %half
  %address = getelementptr double, ptr %table, i64 %middle
  %knot = load double, ptr %address
  %below = fcmp olt double %value, %knot
  %first.next = select i1 %below, i64 %first, i64 %middle
  %left.next = sub i64 %left, %half
  %more = icmp ugt i64 %left.next, 1
  br i1 %more, label %halve, label %done
done:
  %cell = sitofp i64 %first.next to double
  ret double %cell
}
"""
_engine_for = lru_cache(maxsize=128)(engine_for)  # equal formulas are compiled once


@lru_cache(maxsize=128)
def _compiled(formula: Formula, settings: Hashable, count: int) -> tuple[Any, int, Any]:
    """Return the function of `count` arrays, its number of outputs, and the engine that owns it."""
    code = Code()
    tables = [Table(code, f"%array{k}") for k in range(count)]
    outputs = formula(code, settings, *tables)
    for k, output in enumerate(outputs):
        Table(code, "%found").rows_from(k)._moved("%point")[0] = output
    arguments = ", ".join(f"ptr {table.address}" for table in tables)
    lines = [
        *SCALAR_DECLARATIONS,
        _CELL,
        f"define void @run(i64 %points, ptr %found, {arguments}) {{",
        "entry:",
        *code.variables,
        "br label %each",
        "each: %point = phi i64 [0, %entry], [%point.next, %next]",
        *code.lines,
        "br label %next",
        "next: %point.next = add i64 %point, 1",
        "%more = icmp slt i64 %point.next, %points",
        "br i1 %more, label %each, label %done",
        "done: ret void",
        "}",
    ]
    engine = _engine_for("\n".join(lines))
    addresses = [ctypes.c_void_p] * (count + 1)  # of the outputs, and of each array
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, *addresses)
    return signature(engine.get_function_address("run")), len(outputs), engine
