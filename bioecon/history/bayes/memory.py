"""The buffer in which a compiled density keeps all its numbers, and the layout of that buffer.

A `Layout` says where each array lies, and gives the compiled loops its cells and symbols. A
`Buffer` holds the numbers, and gives Python a named view of each array. No other module of the
assessment computes an offset or a stride in the buffer.

A loop makes one pass for each year, forwards or backwards, and uses three kinds of array:

- A single value, like a parameter.
- A `Yearly` array, whose symbols `now` and `following` stand for this year's entry and the next.
- A `Run` of the model, which holds the states at each moment of each year.

An array that `is_data` is filled in by Python. The loops only read it, and take no derivative by
it. They work out every other array afresh from the point and the data.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from bioecon.compile.adjoint import Block, Cell
from bioecon.compile.kernel import Recurrence
from bioecon.history.bayes.statespace import StateSpace
from bioecon.model.variables import internal

UNFISHED_SIZE = internal("full")
_OPENING = 1  # the slot of a `Run` that follows the year's prediction
T = TypeVar("T")


@dataclass(frozen=True)
class Array:
    """A stretch of `size` consecutive places in the buffer."""

    offset: int
    size: int
    is_data: bool

    def cell(self, at: int = 0, outer: int = 0, inner: int = 0) -> Cell:
        """Return entry `at`, moving on by `outer` in each pass of a loop and `inner` of a block."""
        return Cell(self.offset + at, outer, inner, self.is_data)

    def cell_by_year(self, at: int, stride: int, years: int, backwards: bool) -> Cell:
        """Return entry `at` of each year's `stride` entries, from the first year or the last."""
        if backwards:
            return self.cell((years - 1) * stride + at, -stride)
        return self.cell(at, stride)

    def view(self, numbers: np.ndarray) -> np.ndarray:
        return numbers[self.offset : self.offset + self.size]


@dataclass(frozen=True)
class Yearly:
    """An array with an entry for each year, and a spare one for the last year's `following`."""

    name: str
    array: Array
    years: int

    @property
    def now(self) -> sp.Symbol:
        return internal(self.name)

    @property
    def following(self) -> sp.Symbol:
        return internal(f"next {self.name} entry")

    def cell(self, backwards: bool = False) -> Cell:
        """Return the cell of the year that a loop has reached."""
        return self.array.cell_by_year(0, 1, self.years, backwards)

    def following_cell(self, backwards: bool = False) -> Cell:
        """Return the cell of the year after the one that a loop has reached."""
        return self.array.cell_by_year(1, 1, self.years, backwards)

    def view(self, numbers: np.ndarray) -> np.ndarray:
        """Return the entries as [year], without the spare one."""
        return self.array.view(numbers)[: self.years]


@dataclass(frozen=True)
class Run:
    """A run of the model, with an array for each state and lag.

    Each year has a slot for the value as predicted, one for it as it opens the year after its
    process error, and one for it after each tick. The last of those is next year's prediction.
    """

    name: str
    arrays: Mapping[sp.Symbol, Array]
    ticks: int  # in a year

    def predicted(self, symbol: sp.Symbol) -> Cell:
        return self._slot(symbol, 0)

    def opening(self, symbol: sp.Symbol) -> Cell:
        return self._slot(symbol, _OPENING)

    def after(self, symbol: sp.Symbol, ticks: int) -> Cell:
        """Return the cell of a state after so many `ticks` of the year."""
        return self._slot(symbol, _OPENING + ticks)

    def closing(self, symbol: sp.Symbol) -> Cell:
        return self.after(symbol, self.ticks)

    def before_each_tick(self, symbol: sp.Symbol) -> Cell:
        return self.opening(symbol)._replace(inner=1)

    def after_each_tick(self, symbol: sp.Symbol) -> Cell:
        return self.after(symbol, 1)._replace(inner=1)

    def opening_view(self, numbers: np.ndarray, symbol: sp.Symbol) -> np.ndarray:
        """Return a state as it opens each year, as [year]."""
        return self.arrays[symbol].view(numbers)[_OPENING :: _OPENING + self.ticks]

    def _slot(self, symbol: sp.Symbol, slot: int) -> Cell:
        return self.arrays[symbol].cell(slot, outer=_OPENING + self.ticks)


@dataclass(frozen=True)
class Whitening:
    """The arrays of  coordinates = centre + root @ point,  for the first `size` coordinates.

    Each row of `sums` starts with an entry of the centre, and adds one term of the product in each
    later column, so that its last column holds the coordinate. A loop passes over the rows, and
    its block over the terms.
    """

    size: int
    point: Array  # the whole of the sampler's point
    sums: Array  # [size, size + 1]
    root: Array  # [size, size]

    @property
    def _row_length(self) -> int:
        return self.size + 1

    @property
    def sum_before_term(self) -> Cell:
        return self.sums.cell(0, outer=self._row_length, inner=1)

    @property
    def sum_after_term(self) -> Cell:
        return self.sums.cell(1, outer=self._row_length, inner=1)

    @property
    def root_entry(self) -> Cell:
        return self.root.cell(outer=self.size, inner=1)

    @property
    def point_entry(self) -> Cell:
        return self.point.cell(inner=1)

    def coordinate(self, first: int, per_year: int = 0) -> Cell:
        """Return the cell of coordinate `first`, which moves on by `per_year` coordinates."""
        if first >= self.size:
            return self.point.cell(first, outer=per_year)
        end_of_row = (first + 1) * self._row_length - 1
        return self.sums.cell(end_of_row, outer=per_year * self._row_length)

    def sums_view(self, numbers: np.ndarray) -> np.ndarray:
        return self.sums.view(numbers).reshape(self.size, self._row_length)

    def root_view(self, numbers: np.ndarray) -> np.ndarray:
        return self.root.view(numbers).reshape(self.size, self.size)


class IndexData(NamedTuple, Generic[T]):
    """The data of one survey index, each by year: as `Yearly` arrays, or as views of them.

    A bend is the gap between the log abundance at the time of the survey and a straight line
    through the year.
    """

    seen: T  # 1 in a year with a value, and else 0
    log: T
    cv: T
    timing: T  # the part of the year that had passed
    base_bend: T  # that of the smoother's base path
    bend_weights: dict[int, T]  # of the log abundance at each step of the year, in the bend


class Layout:
    """The place of every array in the buffer of a density.

    `year` is the model's year, and `bend_steps` are the steps of it that each index needs. The
    point has `coordinates` entries, of which the first `whitened` are whitened.
    """

    def __init__(
        self,
        space: StateSpace,
        year: Recurrence,
        years: int,
        bend_steps: Sequence[Iterable[int]],
        coordinates: int,
        whitened: int,
    ) -> None:
        """Place the arrays one after another, and count the buffer's `size`."""
        self.year = year
        self.years = years
        self.estimated = len(space.priors)
        self.carried = [symbol for symbol, _ in year.carried]  # the states and their lags
        self.size = 1  # the first place holds the log density
        self.yearly: dict[str, Yearly] = {}  # every yearly array, by name
        # The model's own inputs, like the catches, have an entry for each tick.
        self.inputs = {
            name: self._array(years * year.ticks, is_data=True) for name in sorted(year.yearly)
        }
        self._add_smoother()
        self.whitening = Whitening(
            whitened,
            point=self._array(coordinates),
            sums=self._array(whitened * (whitened + 1)),
            root=self._array(whitened * whitened, is_data=True),
        )
        self._add_history(space)
        self.indices = [self._index_data(k, steps) for k, steps in enumerate(bend_steps)]
        self._add_singles(space)

    def _add_smoother(self) -> None:
        """Add the smoother's arrays, which smoother.py explains."""
        self.level = self._yearly("level")
        self.slope = self._yearly("slope")
        self.miss = self._yearly("miss")
        self.precision = self._yearly("precision")
        self.information = self._yearly("information")
        self.process_variance = self._yearly("process variance")
        # The year before writes each entry of these five.
        self.added_precision = self._yearly("added precision")
        self.added_information = self._yearly("added information")
        self.coupling = self._yearly("coupling")
        self.last_departure = self._yearly("departure")
        self.linear_prediction = self._yearly("line")

        self.base_level = self._yearly("base", is_data=True)
        self.base_states = {
            symbol: self._yearly(f"base {symbol.name}", is_data=True) for symbol in self.carried
        }
        self.base_slopes = [
            self._yearly(f"follows {k}", is_data=True) for k in range(self.estimated)
        ]
        self.base_raws = self._array(self.estimated, is_data=True)
        self.reference_run = self._run("reference")
        self.nudged_run = self._run("nudged")

    def _add_history(self, space: StateSpace) -> None:
        """Add the arrays of the stock's path, which `Buffer` explains."""
        self.path = self._run("path")
        self.log_abundance = self._yearly("log abundance")
        self.process_errors = {name: self._yearly(f"error {name}") for name in space.errors}
        self.sighted = [self._yearly(f"sighted {k}") for k in range(len(space.indices))]
        self.has_next_year = self._yearly("has next year", is_data=True)
        self.shares = {name: self._yearly(f"share {name}", is_data=True) for name in space.errors}

    def _index_data(self, k: int, steps: Iterable[int]) -> IndexData[Yearly]:
        return IndexData(
            seen=self._yearly(f"seen {k}", is_data=True),
            log=self._yearly(f"log {k}", is_data=True),
            cv=self._yearly(f"cv {k}", is_data=True),
            timing=self._yearly(f"timing {k}", is_data=True),
            base_bend=self._yearly(f"usual bend {k}", is_data=True),
            bend_weights={step: self._yearly(f"bend {k} {step}", is_data=True) for step in steps},
        )

    def _add_singles(self, space: StateSpace) -> None:
        """Add the values that hold in every year: parameters, each log q, and the unfished size."""
        constants = sorted(space.model.equations.names.constants)
        names = dict.fromkeys([*space.priors, *space.constants, *constants])
        self.parameters = {name: self._array(1) for name in names}
        catchabilities = dict.fromkeys(index.q for index in space.indices if index.q)
        self.log_catchabilities = {q: self._array(1) for q in catchabilities}
        self.unfished_size = self._array(1)

    def _array(self, size: int, is_data: bool = False) -> Array:
        array = Array(self.size, size, is_data)
        self.size += size
        return array

    def _yearly(self, name: str, is_data: bool = False) -> Yearly:
        self.yearly[name] = Yearly(name, self._array(self.years + 1, is_data), self.years)
        return self.yearly[name]

    def _run(self, name: str) -> Run:
        ticks = self.year.ticks
        slots = self.years * (_OPENING + ticks) + 1
        return Run(name, {symbol: self._array(slots) for symbol in self.carried}, ticks)

    def raw(self, k: int) -> sp.Symbol:
        """Return the symbol of the unbounded form of estimated quantity k."""
        return internal(f"raw {k}")

    def base_raw(self, k: int) -> sp.Symbol:
        """Return the symbol of the value that `raw(k)` has on the smoother's base path."""
        return internal(f"centre {k}")

    def z(self, k: int) -> sp.Symbol:
        """Return the symbol of this year's coordinate for the process error of state k."""
        return internal(f"z {k}")

    def log_catchability(self, q: str) -> sp.Symbol:
        return internal(f"log {q}")

    def reads(self, backwards: bool = False) -> dict[str, Cell]:
        """Return the cell of each symbol that a year may use, except the states, by its name."""
        cells = {name: array.cell() for name, array in self.parameters.items()}
        for q, array in self.log_catchabilities.items():
            cells[self.log_catchability(q).name] = array.cell()
        cells[UNFISHED_SIZE.name] = self.unfished_size.cell()
        for k in range(self.estimated):
            cells[self.raw(k).name] = self.whitening.coordinate(k)
            cells[self.base_raw(k).name] = self.base_raws.cell(k)
        for name, array in self.inputs.items():
            cells[name] = array.cell_by_year(0, self.year.ticks, self.years, backwards)
        for yearly in self.yearly.values():
            cells[yearly.now.name] = yearly.cell(backwards)
            cells[yearly.following.name] = yearly.following_cell(backwards)
        return cells

    def z_reads(self) -> dict[str, Cell]:
        """Return the cell of each `z`, by its name, for a loop that runs forwards."""
        states = len(self.process_errors)
        return {
            self.z(k).name: self.whitening.coordinate(self.estimated + k, per_year=states)
            for k in range(states)
        }

    def through_year(self, run: Run, gain: sp.Expr = sp.S.Zero) -> Block:
        """Return the block that takes a run through a year. Each tick adds the `gain`."""
        reads = self.reads()
        for name in self.inputs:
            reads[name] = reads[name]._replace(inner=1)
        for symbol in self.carried:
            reads[symbol.name] = run.before_each_tick(symbol)
        writes = [(run.after_each_tick(symbol), value) for symbol, value in self.year.carried]
        return Block(reads, writes, gain, self.year.steps, self.year.ticks)


class Buffer:
    """The numbers of one density and their adjoints, with a named view of each array.

    Each view is [year] unless its comment says otherwise. Assign to its entries, not to its name.
    """

    def __init__(self, layout: Layout, values: np.ndarray | None = None) -> None:
        """Start as zeros, or as a copy of some `values`, so that no two buffers share memory."""
        self.values = values = np.zeros(layout.size) if values is None else values.copy()
        self.adjoints = np.zeros(layout.size)

        # The point, and its whitening:  coordinates = centre + root @ point.
        whitening = layout.whitening
        self.point = whitening.point.view(values)  # [coordinate]
        self.gradient = whitening.point.view(self.adjoints)  # [coordinate]
        self.centre = whitening.sums_view(values)[:, 0]  # [whitened coordinate]
        self.root = whitening.root_view(values)  # [whitened coordinate, whitened coordinate]

        # The data.
        self.inputs = {name: array.view(values) for name, array in layout.inputs.items()}  # [tick]
        self.has_next_year = layout.has_next_year.view(values)
        self.indices = [_index_views(index, values) for index in layout.indices]

        # The smoother's base path: its log abundance, its states and lags, the unbounded
        # parameters that it belongs to, and the slope of its log abundance in each of those.
        self.base_level = layout.base_level.view(values)
        self.base_states = {s: yearly.view(values) for s, yearly in layout.base_states.items()}
        self.base_raws = layout.base_raws.view(values)  # [estimated quantity]
        self.base_slopes = [yearly.view(values) for yearly in layout.base_slopes]
        # Each state's share of the abundance on that path, as d log abundance / d log state.
        self.shares = {name: yearly.view(values) for name, yearly in layout.shares.items()}

        # The results of the last evaluation. A parameter or the unfished size has one entry.
        self.raws = whitening.sums_view(values)[: layout.estimated, -1]  # [estimated quantity]
        self.parameters = {name: array.view(values) for name, array in layout.parameters.items()}
        self.unfished_size = layout.unfished_size.view(values)
        # Each state and lag at the start of the year, after its process error.
        self.states = {s.name: layout.path.opening_view(values, s) for s in layout.carried}
        self.process_errors = {  # in logs
            name: yearly.view(values) for name, yearly in layout.process_errors.items()
        }
        self.log_abundance = layout.log_abundance.view(values)  # at the start of the year
        self.sighted = [yearly.view(values) for yearly in layout.sighted]  # at each index's time


def _index_views(index: IndexData[Yearly], values: np.ndarray) -> IndexData[np.ndarray]:
    return IndexData(
        seen=index.seen.view(values),
        log=index.log.view(values),
        cv=index.cv.view(values),
        timing=index.timing.view(values),
        base_bend=index.base_bend.view(values),
        bend_weights={step: yearly.view(values) for step, yearly in index.bend_weights.items()},
    )
