"""A year-by-year recurrence compiled to machine code, for many runs at once.

NumPy pays a fixed cost for each operation in each year, which dominates a root search on a
400-year history. Here the whole loop is one LLVM function that advances eight runs together.
"""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.native import INTRINSICS, engine_for, literal
from bioecon.compile.tape import Tape

LANES = 8
SCRATCH = "@within"  # a carried value so named needs no start
Assignments = tuple[tuple[sp.Symbol, sp.Expr], ...]


@dataclass(frozen=True)
class Recurrence:
    """Each year: do `steps` in order, write `recorded`, and give `carried` their next values.

    Symbols named in `yearly` have a value for each year, those in `noisy` for each year and run,
    and all other inputs for each run.

    With a `cycle`, a year is several such ticks, and the symbols that it names have a value for
    each. The last tick's record is kept. Noise is drawn `draws` times a year.
    """

    steps: Assignments
    carried: Assignments
    recorded: tuple[sp.Expr, ...]
    yearly: frozenset[str]
    noisy: frozenset[str] = frozenset()
    cycle: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False)
    draws: int = field(default=1, compare=False)

    @property
    def ticks(self) -> int:
        return max(map(len, self.cycle.values()), default=1)

    def series(self, values: Mapping[str, Any], name: str, ticks: np.ndarray) -> Any:
        """A yearly input at these ticks. It may be one number, or an array [year, tick]."""
        if name in self.cycle:
            return self.cycle[name][ticks % self.ticks]
        given = np.asarray(values[name])
        return (
            given.ravel()[ticks if given.ndim == 2 else ticks // self.ticks]
            if given.ndim
            else given
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _kernel(self) -> "_Kernel":
        return _compile(self)

    def run(
        self,
        values: Mapping[str, Any],
        years: int | Fraction,
        runs: int,
        keep: Sequence[int] | np.ndarray = (),
        first: int | Fraction = 0,
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The carried values at the end, and records [what, year, run] of the years `keep`.

        To resume a run, put its carried values in `values`, and give the year to go on from.
        """
        kernel = self._kernel
        each = self.ticks
        ticks = np.arange(int(first * each), int((first + years) * each))
        span = slice(int(first * self.draws), int((first + years) * self.draws))
        width = -(-runs // LANES) * LANES

        def by_run(names: Sequence[str]) -> np.ndarray:
            array = np.empty((len(names), width))
            for row, name in zip(array, names):
                row[:runs] = values.get(name, 0.0) if name.startswith(SCRATCH) else values[name]
            array[:, runs:] = array[:, :1]
            return array

        carried_names = [symbol.name for symbol, _ in self.carried]
        constants, carried = by_run(kernel.constants), by_run(carried_names)
        series = np.empty((len(ticks), len(kernel.yearly)))
        for column, name in enumerate(kernel.yearly):
            series[:, column] = self.series(values, name, ticks)
        noise = [
            np.ascontiguousarray(values[name][span, :runs], dtype=float) for name in kernel.noisy
        ]
        if any(array.shape != (years * self.draws, runs) for array in noise):
            raise ValueError("noise needs a value for each year and run")
        if width > runs:
            noise = [np.hstack([array, np.zeros((len(array), width - runs))]) for array in noise]
        addresses = np.array([array.ctypes.data for array in noise], dtype=np.uintp)
        rows = np.full(len(ticks), len(keep), dtype=np.int64)  # unwanted years go to a spare row
        rows[np.minimum((np.asarray(keep, dtype=int) + 1) * each, len(ticks)) - 1] = np.arange(
            len(keep)
        )
        records = np.empty((len(keep) + 1, len(self.recorded), width))
        if runs and years:
            arrays = (constants, carried, series, addresses, rows, records)
            kernel.function(
                width, len(ticks), each // self.draws, *(array.ctypes.data for array in arrays)
            )
        return dict(zip(carried_names, carried[:, :runs])), records[:-1, :, :runs].swapaxes(0, 1)


@dataclass(frozen=True)
class _Kernel:
    constants: list[str]
    yearly: list[str]
    noisy: list[str]
    function: Callable[..., None]
    engine: Any  # owns the code that `function` points to


@lru_cache(maxsize=128)
def _compile(recurrence: Recurrence) -> _Kernel:
    tape = Tape(
        [*(value for _, value in recurrence.carried), *recurrence.recorded], recurrence.steps
    )
    carried = [symbol.name for symbol, _ in recurrence.carried]
    yearly = [name for name in tape.inputs if name in recurrence.yearly]
    noisy = [name for name in tape.inputs if name in recurrence.noisy]
    constants = [name for name in tape.inputs if name not in {*carried, *yearly, *noisy}]
    source = _Emitter().module(tape, constants, carried, yearly, noisy)
    engine = engine_for(source)
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 6)
    return _Kernel(constants, yearly, noisy, signature(engine.get_function_address("run")), engine)


class _Emitter:
    """Writes LLVM's text form. Work that is the same in every year goes before the year loop."""

    VECTOR = f"<{LANES} x double>"

    def __init__(self) -> None:
        self.before: list[str] = []
        self.inside: list[str] = []
        self.changing: set[str] = {"%t"}

    def emit(self, template: str, *operands: object) -> str:
        name = f"%v{len(self.before) + len(self.inside)}"
        changes = not self.changing.isdisjoint(operands)
        if changes:
            self.changing.add(name)
        (self.inside if changes else self.before).append(
            f"{name} = {template.format(*operands, V=self.VECTOR)}"
        )
        return name

    def address(self, array: str, row: object, stride: object = "%n", offset: object = "%i") -> str:
        position = self.emit("add i64 {}, {}", self.emit("mul i64 {}, {}", row, stride), offset)
        return self.emit("getelementptr double, ptr {}, i64 {}", array, position)

    def load(self, address: str) -> str:
        return self.emit("load {V}, ptr {}, align 8", address)

    def spread(self, scalar: str) -> str:
        first = self.emit("insertelement {V} poison, double {}, i32 0", scalar)
        return self.emit(
            f"shufflevector {{V}} {{}}, {{V}} poison, <{LANES} x i32> zeroinitializer", first
        )

    def choose(self, a: str, b: str, x: str, y: str) -> str:
        test = self.emit("fcmp olt {V} {}, {}", a, b)
        return self.emit(f"select <{LANES} x i1> {{}}, {{V}} {{}}, {{V}} {{}}", test, x, y)

    def operations(self) -> dict[str, Callable[..., str]]:
        def instruction(template: str) -> Callable[..., str]:
            return lambda *operands: self.emit(template, *operands)

        return {
            **{
                name: instruction(f"f{name} {{V}} {{}}, {{}}")
                for name in ("add", "sub", "mul", "div")
            },
            **{
                name: instruction(f"call {{V}} @llvm.{name}.v{LANES}f64({{V}} {{}})")
                for name in INTRINSICS
            },
            "pow": instruction(f"call {{V}} @llvm.pow.v{LANES}f64({{V}} {{}}, {{V}} {{}})"),
            "square": instruction("fmul {V} {0}, {0}"),
            "neg": instruction("fneg {V} {}"),
            "number": lambda value: self.spread(literal(value)),
            "min": lambda a, b: self.choose(b, a, b, a),
            "max": lambda a, b: self.choose(a, b, b, a),
            "if_less": self.choose,
        }

    def module(
        self,
        tape: Tape,
        constants: list[str],
        carried: list[str],
        yearly: list[str],
        noisy: list[str],
    ) -> str:
        vector = self.VECTOR
        inputs = {
            name: self.load(self.address("%constants", k)) for k, name in enumerate(constants)
        }
        homes = [self.address("%carried", k) for k in range(len(carried))]
        first = [self.load(home) for home in homes]
        inputs |= {name: f"%c{k}" for k, name in enumerate(carried)}
        self.changing.update(inputs[name] for name in carried)
        for k, name in enumerate(yearly):
            inputs[name] = self.spread(
                self.emit("load double, ptr {}", self.address("%series", "%t", len(yearly), k))
            )
        for k, name in enumerate(noisy):
            array = self.emit(
                "load ptr, ptr {}", self.emit("getelementptr ptr, ptr %noise, i64 {}", k)
            )
            draw = self.emit("udiv i64 {}, %stride", "%t")
            inputs[name] = self.load(self.address(array, draw))
            # Years lie far apart in memory, where the processor would not look ahead by itself.
            ahead = self.address(
                array,
                self.emit("add i64 {}, 4", draw),
                offset=self.emit("add i64 %i, {}", LANES - 1),
            )
            self.inside.append(f"call void @llvm.prefetch.p0(ptr {ahead}, i32 0, i32 3, i32 1)")
        outputs = tape.run(self.operations(), inputs)
        following = outputs[: len(carried)]
        recorded = outputs[len(carried) :]
        row = self.emit("load i64, ptr {}", self.address("%rows", "%t", 1, 0))
        row = self.emit("mul i64 {}, {}", row, len(recorded))
        places = [
            self.address("%records", self.emit("add i64 {}, {}", row, k))
            for k in range(len(recorded))
        ]
        return "\n".join(
            [
                *(f"declare {vector} @llvm.{name}.v{LANES}f64({vector})" for name in INTRINSICS),
                f"declare {vector} @llvm.pow.v{LANES}f64({vector}, {vector})",
                "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)",
                "define void @run(i64 %n, i64 %years, i64 %stride, ptr %constants, ptr %carried,",
                "                 ptr %series, ptr %noise, ptr %rows, ptr %records) {",
                "entry: br label %group",
                "group: %i = phi i64 [0, %entry], [%i.next, %finish]",
                *self.before,
                "br label %year",
                "year: %t = phi i64 [0, %group], [%t.next, %year]",
                *(
                    f"%c{k} = phi {vector} [{a}, %group], [{b}, %year]"
                    for k, (a, b) in enumerate(zip(first, following))
                ),
                *self.inside,
                *(
                    f"store {vector} {value}, ptr {place}, align 8"
                    for value, place in zip(recorded, places)
                ),
                "%t.next = add i64 %t, 1",
                "%more.years = icmp slt i64 %t.next, %years",
                "br i1 %more.years, label %year, label %finish",
                "finish:",
                *(
                    f"store {vector} {value}, ptr {home}, align 8"
                    for value, home in zip(following, homes)
                ),
                f"%i.next = add i64 %i, {LANES}",
                "%more.runs = icmp slt i64 %i.next, %n",
                "br i1 %more.runs, label %group, label %done",
                "done: ret void",
                "}",
            ]
        )
