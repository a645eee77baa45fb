"""A year-by-year recurrence compiled to machine code, for many runs at once.

NumPy pays a fixed cost for each operation in each year, which dominates a root search on a
400-year history. Here the whole loop is one LLVM function that advances eight runs together.
"""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.native import INTRINSICS, engine_for, literal
from bioecon.compile.tape import Tape

LANES = 8  # runs that advance together, in one vector
PREFETCH = 4  # how many draws ahead the noise is fetched into the processor's cache
SCRATCH = "@within"  # a carried value whose name starts so needs no starting value
Assignments = tuple[tuple[sp.Symbol, sp.Expr], ...]


@dataclass(frozen=True)
class Recurrence:
    """The equations of one year, which can be run for many years and many runs.

    Each year does the `steps` in order, writes `recorded`, and gives `carried` their next values.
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
        """The number of ticks in a year."""
        return max(map(len, self.cycle.values()), default=1)

    def series(self, values: Mapping[str, Any], name: str, ticks: np.ndarray) -> Any:
        """Return a yearly input at these `ticks`, which are counted from the first year.

        In `values` it may be one number, an array [year], or an array [year, tick].
        """
        if name in self.cycle:
            return self.cycle[name][ticks % self.ticks]
        given = np.asarray(values[name])
        if given.ndim == 0:
            return given
        positions = ticks if given.ndim == 2 else ticks // self.ticks
        return given.ravel()[positions]

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields alone, since the cached machine code cannot be pickled."""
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
        """Return the carried values after so many `years`, and the records [what, year, run].

        The records are of the years `keep`, counted from the `first`. To resume a run, put its
        carried values in `values`, and give the `first` year to go on from.
        """
        kernel = self._kernel
        ticks_in_year = self.ticks
        ticks = np.arange(int(first * ticks_in_year), int((first + years) * ticks_in_year))
        draws = slice(int(first * self.draws), int((first + years) * self.draws))
        width = (runs + LANES - 1) // LANES * LANES  # the runs, padded to fill whole vectors

        def by_run(names: Sequence[str]) -> np.ndarray:
            array = np.empty((len(names), width))
            for row, name in zip(array, names):
                row[:runs] = values.get(name, 0.0) if name.startswith(SCRATCH) else values[name]
            array[:, runs:] = array[:, :1]
            return array

        carried_names = [symbol.name for symbol, _ in self.carried]
        constants = by_run(kernel.constants)
        carried = by_run(carried_names)
        series = np.empty((len(ticks), len(kernel.yearly)))
        for column, name in enumerate(kernel.yearly):
            series[:, column] = self.series(values, name, ticks)

        noise = [
            np.ascontiguousarray(values[name][draws, :runs], dtype=float) for name in kernel.noisy
        ]
        if any(array.shape != (years * self.draws, runs) for array in noise):
            raise ValueError("noise needs a value for each year and run")
        if width > runs:
            noise = [np.hstack([array, np.zeros((len(array), width - runs))]) for array in noise]
        noise_addresses = np.array([array.ctypes.data for array in noise], dtype=np.uintp)

        # Each tick writes one row of the records. Those that are not wanted share a spare last row.
        rows = np.full(len(ticks), len(keep), dtype=np.int64)
        year_ends = (np.asarray(keep, dtype=int) + 1) * ticks_in_year
        rows[np.minimum(year_ends, len(ticks)) - 1] = np.arange(len(keep))
        records = np.empty((len(keep) + 1, len(self.recorded), width))
        if runs and years:
            arrays = (constants, carried, series, noise_addresses, rows, records)
            addresses = [array.ctypes.data for array in arrays]
            kernel.function(width, len(ticks), ticks_in_year // self.draws, *addresses)
        return dict(zip(carried_names, carried[:, :runs])), records[:-1, :, :runs].swapaxes(0, 1)


@dataclass(frozen=True)
class _Kernel:
    """A compiled recurrence, with the names of each kind of input in the order that it reads them.

    The `function` takes the numbers of runs, of ticks, and of ticks for each draw of the noise.
    Then come the addresses of the constants [name, run], the carried values [name, run], the yearly
    series [tick, name], the address of each noise [draw, run], each tick's row in the records, and
    the records [row, what, run].
    """

    constants: list[str]
    yearly: list[str]
    noisy: list[str]
    function: Callable[..., None]
    engine: Any  # owns the code that `function` points to


@lru_cache(maxsize=128)
def _compile(recurrence: Recurrence) -> _Kernel:
    next_values = [value for _, value in recurrence.carried]
    tape = Tape([*next_values, *recurrence.recorded], recurrence.steps)
    carried = [symbol.name for symbol, _ in recurrence.carried]
    yearly = [name for name in tape.inputs if name in recurrence.yearly]
    noisy = [name for name in tape.inputs if name in recurrence.noisy]
    varying = {*carried, *yearly, *noisy}
    constants = [name for name in tape.inputs if name not in varying]
    engine = engine_for(_Emitter().module(tape, constants, carried, yearly, noisy))
    counts = [ctypes.c_int64] * 3
    addresses = [ctypes.c_void_p] * 6
    signature = ctypes.CFUNCTYPE(None, *counts, *addresses)
    return _Kernel(constants, yearly, noisy, signature(engine.get_function_address("run")), engine)


class _Emitter:
    """A writer of a kernel in LLVM's text form.

    An outer loop takes the `%n` runs a vector at a time, starting at run `%i`. An inner loop takes
    those through each tick `%t`. Work that is the same in every tick goes `before` the inner loop.
    """

    VECTOR = f"<{LANES} x double>"

    def __init__(self) -> None:
        self.before: list[str] = []
        self.inside: list[str] = []
        self.changing: set[str] = {"%t"}  # the values that differ from tick to tick

    def emit(self, template: str, *operands: object) -> str:
        """Write an instruction, in which {V} is the vector type, and return its result's name."""
        name = f"%v{len(self.before) + len(self.inside)}"
        line = f"{name} = {template.format(*operands, V=self.VECTOR)}"
        if self.changing.isdisjoint(operands):
            self.before.append(line)
        else:
            self.changing.add(name)
            self.inside.append(line)
        return name

    def address(self, array: str, row: object, stride: object = "%n", offset: object = "%i") -> str:
        """Return the address of array[row stride + offset]: by default, these runs' in that row."""
        position = self.emit("add i64 {}, {}", self.emit("mul i64 {}, {}", row, stride), offset)
        return self.emit("getelementptr double, ptr {}, i64 {}", array, position)

    def load(self, address: str) -> str:
        return self.emit("load {V}, ptr {}, align 8", address)

    def broadcast(self, scalar: str) -> str:
        """Return a vector that has the `scalar` in every lane."""
        first = self.emit("insertelement {V} poison, double {}, i32 0", scalar)
        return self.emit(
            f"shufflevector {{V}} {{}}, {{V}} poison, <{LANES} x i32> zeroinitializer", first
        )

    def if_less(self, a: str, b: str, x: str, y: str) -> str:
        """Return x in the lanes where a < b, and y in the others."""
        test = self.emit("fcmp olt {V} {}, {}", a, b)
        return self.emit(f"select <{LANES} x i1> {{}}, {{V}} {{}}, {{V}} {{}}", test, x, y)

    def operations(self) -> dict[str, Callable[..., str]]:
        """Return the tape's operations, as functions that write their vector instructions."""
        templates = {
            "pow": f"call {{V}} @llvm.pow.v{LANES}f64({{V}} {{}}, {{V}} {{}})",
            "square": "fmul {V} {0}, {0}",
            "neg": "fneg {V} {}",
        }
        for name in ("add", "sub", "mul", "div"):
            templates[name] = f"f{name} {{V}} {{}}, {{}}"
        for name in INTRINSICS:
            templates[name] = f"call {{V}} @llvm.{name}.v{LANES}f64({{V}} {{}})"
        return {
            **{name: partial(self.emit, template) for name, template in templates.items()},
            "number": lambda value: self.broadcast(literal(value)),
            "min": lambda a, b: self.if_less(b, a, b, a),
            "max": lambda a, b: self.if_less(a, b, b, a),
            "if_less": self.if_less,
        }

    def load_noise(self, k: int) -> str:
        """Return this tick's draw of noise k for these runs, and prefetch a later draw."""
        entry = self.emit("getelementptr ptr, ptr %noise, i64 {}", k)
        array = self.emit("load ptr, ptr {}", entry)
        draw = self.emit("udiv i64 {}, %stride", "%t")
        noise = self.load(self.address(array, draw))
        # Years lie far apart in memory, where the processor would not look ahead by itself.
        later_draw = self.emit("add i64 {}, {}", draw, PREFETCH)
        last_lane = self.emit("add i64 %i, {}", LANES - 1)
        ahead = self.address(array, later_draw, offset=last_lane)
        self.inside.append(f"call void @llvm.prefetch.p0(ptr {ahead}, i32 0, i32 3, i32 1)")
        return noise

    def module(
        self,
        tape: Tape,
        constants: list[str],
        carried: list[str],
        yearly: list[str],
        noisy: list[str],
    ) -> str:
        """Return the text of the function `run`, whose arguments `_Kernel` describes.

        The tape's outputs are the next values of what is `carried`, and then the records.
        """
        vector = self.VECTOR
        inputs = {
            name: self.load(self.address("%constants", k)) for k, name in enumerate(constants)
        }
        carried_addresses = [self.address("%carried", k) for k in range(len(carried))]
        starts = [self.load(address) for address in carried_addresses]
        inputs |= {name: f"%c{k}" for k, name in enumerate(carried)}
        self.changing.update(inputs[name] for name in carried)
        for k, name in enumerate(yearly):
            address = self.address("%series", "%t", stride=len(yearly), offset=k)
            inputs[name] = self.broadcast(self.emit("load double, ptr {}", address))
        for k, name in enumerate(noisy):
            inputs[name] = self.load_noise(k)

        outputs = tape.run(self.operations(), inputs)
        next_values = outputs[: len(carried)]
        recorded = outputs[len(carried) :]
        row = self.emit("load i64, ptr {}", self.address("%rows", "%t", stride=1, offset=0))
        first_record = self.emit("mul i64 {}, {}", row, len(recorded))
        record_addresses = [
            self.address("%records", self.emit("add i64 {}, {}", first_record, k))
            for k in range(len(recorded))
        ]
        carried_now = [
            f"%c{k} = phi {vector} [{start}, %group], [{next_value}, %year]"
            for k, (start, next_value) in enumerate(zip(starts, next_values))
        ]

        def stores(values: list[str], addresses: list[str]) -> list[str]:
            return [f"store {vector} {v}, ptr {a}, align 8" for v, a in zip(values, addresses)]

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
                *carried_now,
                *self.inside,
                *stores(recorded, record_addresses),
                "%t.next = add i64 %t, 1",
                "%more.years = icmp slt i64 %t.next, %years",
                "br i1 %more.years, label %year, label %finish",
                "finish:",
                *stores(next_values, carried_addresses),
                f"%i.next = add i64 %i, {LANES}",
                "%more.runs = icmp slt i64 %i.next, %n",
                "br i1 %more.runs, label %group, label %done",
                "done: ret void",
                "}",
            ]
        )
