"""A sum over loops of tapes, and its gradient, compiled to one function.

All values lie in one array, and each is written once. The gradient runs the loops backwards: each
block is worked again from its inputs, and passes the adjoints of its outputs back to them.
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

from bioecon.compile.native import INTRINSICS, engine_for, literal
from bioecon.compile.tape import NUMPY, Tape


class Cell(NamedTuple):
    """The place offset + outer i + inner k, in pass i of a loop and pass k of its block."""

    offset: int
    outer: int = 0
    inner: int = 0
    is_data: bool = False  # then no derivative is taken by it


@dataclass(frozen=True)
class Block:
    reads: Mapping[str, Cell]
    writes: Sequence[tuple[Cell, sp.Expr]] = ()
    gain: sp.Expr = field(default=sp.S.Zero)  # added to the sum
    steps: Sequence[tuple[sp.Symbol, sp.Expr]] = ()
    count: int = 1


class Loop(NamedTuple):
    passes: int | Cell  # a number, or where to read it
    blocks: Sequence[Block]


class Arrays:
    """Where each named array lies. The first place holds the sum."""

    def __init__(self) -> None:
        self.size = 1
        self._arrays = dict[str, tuple[int, tuple[int, ...], bool]]()

    def add(self, name: str, *shape: int, is_data: bool = False) -> None:
        self._arrays[name] = self.size, shape, is_data
        self.size += math.prod(shape)

    def cell(self, name: str, at: int = 0, outer: int = 0, inner: int = 0) -> Cell:
        offset, _, is_data = self._arrays[name]
        return Cell(offset + at, outer, inner, is_data)

    def view(self, memory: np.ndarray, name: str) -> np.ndarray:
        offset, shape, _ = self._arrays[name]
        return memory[offset : offset + math.prod(shape)].reshape(shape)


class Compiled:
    """Call `bound` for a function of no arguments, which works on two arrays of a layout's size."""

    def __init__(self, loops: Sequence[Loop], optimised: bool = True) -> None:
        self._engine = engine_for(_Writer().module(loops), optimised)

    def bound(
        self, values: np.ndarray, adjoints: np.ndarray, skipped: int = 0
    ) -> Callable[[], float]:
        """Cells that move with a loop's passes lie so many `skipped` places further on."""
        # It is too brief to be worth releasing the interpreter's lock for.
        pointer = ctypes.c_void_p
        count = ctypes.c_int64
        signature = ctypes.PYFUNCTYPE(ctypes.c_double, pointer, pointer, count, count)
        function = signature(self._engine.get_function_address("total"))
        arrays = (array.ctypes.data_as(pointer) for array in (values, adjoints))
        return partial(function, *arrays, adjoints.nbytes, skipped)


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._label = "entry"

    def emit(self, text: str) -> str:
        self.lines.append(f"{(name := f'%x{len(self.lines)}')} = {text}")
        return name

    @contextmanager
    def repeated(self, count: int | str, backwards: bool) -> Iterator[str]:
        if count == 1:
            yield "0"
            return
        name = f"loop{len(self.lines)}"
        before = self._label
        self.lines += [f"br label %{name}", f"{name}:", ""]
        place = len(self.lines) - 1
        self._label = name
        last = self.emit(f"sub i64 {count}, 1")
        yield self.emit(f"sub i64 {last}, %{name}.i") if backwards else f"%{name}.i"
        following = self.emit(f"add i64 %{name}.i, 1")
        self.lines[place] = f"%{name}.i = phi i64 [0, %{before}], [{following}, %{self._label}]"
        more = self.emit(f"icmp slt i64 {following}, {count}")
        self._label = f"{name}.end"
        self.lines += [f"br i1 {more}, label %{name}, label %{name}.end", f"{name}.end:"]

    def address(self, array: str, cell: Cell, passes: Sequence[str]) -> str:
        place = self.emit(f"add i64 {cell.offset}, %skipped") if cell.outer else str(cell.offset)
        for stride, index in zip((cell.outer, cell.inner), passes):
            if stride:
                place = self.emit(f"add i64 {place}, {self.emit(f'mul i64 {index}, {stride}')}")
        return self.emit(f"getelementptr double, ptr {array}, i64 {place}")

    def count(self, passes: int | Cell) -> int | str:
        if isinstance(passes, int):
            return passes
        number = self.emit(f"load double, ptr {self.address('%values', passes, ())}")
        return self.emit(f"fptosi double {number} to i64")

    def add_to(self, address: str, value: str) -> None:
        total = self.op("add", self.emit(f"load double, ptr {address}"), value)
        self.lines.append(f"store double {total}, ptr {address}")

    def choose(self, test: str, a: str, b: str, x: str, y: str) -> str:
        return self.emit(
            f"select i1 {self.emit(f'fcmp {test} double {a}, {b}')}, double {x}, double {y}"
        )

    def op(self, name: str, *x: str) -> str:
        if name in ("add", "sub", "mul", "div", "neg"):
            return self.emit(f"f{name} double {', '.join(x)}")
        if name == "square":
            return self.op("mul", *x, *x)
        if name in ("min", "max", "if_less"):
            return self.choose("olt", *_as_choice(name, x))
        return self.emit(f"call double @llvm.{name}.f64({', '.join(f'double {one}' for one in x)})")

    def passed(self, name: str, x: Sequence[str], y: str, adjoint: str, k: int) -> str | None:
        """What the adjoint of y = name(*x) adds to that of x[k]."""
        op = self.op
        if name in ("add", "sub", "neg"):
            return (
                adjoint if (name, k) in (("add", 0), ("add", 1), ("sub", 0)) else op("neg", adjoint)
            )
        if name in ("min", "max", "if_less"):
            first = k == (2 if name == "if_less" else 1)
            branches = (adjoint, "0.0") if first else ("0.0", adjoint)
            a, b, *_ = _as_choice(name, x)
            return None if name == "if_less" and k < 2 else self.choose("olt", a, b, *branches)
        slopes: dict[str, Callable[[], str]] = {
            "mul": lambda: x[1 - k],
            "div": lambda: op("div", op("neg", y) if k else "1.0", x[1]),
            "square": lambda: op("add", x[0], x[0]),
            "pow": lambda: self.slope_in_power(x, y) if k else self.slope_in_base(x, y),
            "exp": lambda: y,
            "log": lambda: op("div", "1.0", x[0]),
            "sqrt": lambda: op("div", "0.5", y),
            "sin": lambda: op("cos", x[0]),
            "cos": lambda: op("neg", op("sin", x[0])),
            "floor": lambda: "0.0",
        }
        # A branch that was not taken passes nothing back, even where it has no value. Nor does a
        # product with zero, like a year's catch of 0 times 1/N, however steep a root of it is.
        slope = slopes[name]()
        passed = self.choose("oeq", slope, "0.0", "0.0", op("mul", adjoint, slope))
        return self.choose("oeq", adjoint, "0.0", "0.0", passed)

    def slope_in_base(self, x: Sequence[str], y: str) -> str:
        """Of y = base^power. The quick y power/base is 0/0 at a base of 0."""
        base, power = x
        at_zero = self.choose("olt", power, "1.0", literal(math.inf), "0.0")
        at_zero = self.choose("oeq", power, "1.0", "1.0", at_zero)
        quick = self.op("mul", y, self.op("div", power, base))
        return self.choose("oeq", base, "0.0", at_zero, quick)

    def slope_in_power(self, x: Sequence[str], y: str) -> str:
        return self.choose("oeq", y, "0.0", "0.0", self.op("mul", y, self.op("log", x[0])))

    def block(self, block: Block, tape: Tape, passes: Sequence[str], backwards: bool) -> None:
        done: list[tuple[str, tuple[str, ...], str]] = []

        def record(name: str, *x: str) -> str:
            done.append((name, x, self.op(name, *x)))
            return done[-1][2]

        cells = {name: block.reads[name] for name in tape.inputs}
        inputs = {
            n: self.emit(f"load double, ptr {self.address('%values', c, passes)}")
            for n, c in cells.items()
        }
        gain, *outputs = tape.run(
            {name: partial(record, name) for name in NUMPY} | {"number": literal}, inputs
        )
        if not backwards:
            self.add_to("%values", gain)
            for (cell, _), value in zip(block.writes, outputs):
                self.lines.append(
                    f"store double {value}, ptr {self.address('%values', cell, passes)}"
                )
            return
        active = {inputs[name] for name, cell in cells.items() if not cell.is_data}
        for _, x, y in done:
            active |= set() if active.isdisjoint(x) else {y}
        adjoints = {gain: "1.0"}

        def gather(value: str, adjoint: str | None) -> None:
            if adjoint is not None:
                adjoints[value] = (
                    self.op("add", adjoints[value], adjoint) if value in adjoints else adjoint
                )

        for (cell, _), value in zip(block.writes, outputs):
            gather(value, self.emit(f"load double, ptr {self.address('%adjoints', cell, passes)}"))
        for name, x, y in reversed(done):
            for k, argument in enumerate(x if y in adjoints else ()):
                if argument in active:
                    gather(argument, self.passed(name, x, y, adjoints[y], k))
        for name, value in inputs.items():
            if value in active and value in adjoints:
                self.add_to(self.address("%adjoints", cells[name], passes), adjoints[value])

    def module(self, loops: Sequence[Loop]) -> str:
        tapes = {
            id(block): Tape([block.gain, *(value for _, value in block.writes)], block.steps)
            for loop in loops
            for block in loop.blocks
        }
        for backwards, order in ((False, 1), (True, -1)):
            for loop in loops[::order]:
                with self.repeated(self.count(loop.passes), backwards) as outer:
                    for block in loop.blocks[::order]:
                        with self.repeated(block.count, backwards) as inner:
                            self.block(block, tapes[id(block)], (outer, inner), backwards)
        return "\n".join(
            [
                *(f"declare double @llvm.{name}.f64(double)" for name in INTRINSICS),
                "declare double @llvm.pow.f64(double, double)",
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


def _as_choice(name: str, x: Sequence[str]) -> tuple[str, ...]:
    """(a, b, p, q), which is p where a < b, and else q."""
    return (
        tuple(x)
        if name == "if_less"
        else (x[1], x[0], x[1], x[0])
        if name == "min"
        else (*x, x[1], x[0])
    )
