"""Where a compiled density keeps its numbers, so that its equations can name them.

A loop makes one pass for each year, forwards or backwards. It finds three kinds of array:

- A single value, like a parameter.
- A yearly array. The symbols `now(name)` and `following(name)` are this year's entry and the next.
- A run of the model. Each year has a slot for the states as predicted, one for them as they open
  the year, and one for them after each of its ticks. The last is next year's prediction.
"""

from collections.abc import Iterable

import sympy as sp

from bioecon.compile.adjoint import Arrays, Block, Cell
from bioecon.compile.kernel import Recurrence
from bioecon.model.variables import internal

PREDICTED, OPENING = 0, 1  # slots


def now(name: str) -> sp.Symbol:
    return internal(name)


def following(name: str) -> sp.Symbol:
    return internal(f"next {name} entry")


class Memory(Arrays):
    def __init__(self, year: Recurrence, years: int) -> None:
        super().__init__()
        self.year = year
        self.years = years
        self.carried = [symbol for symbol, _ in year.carried]
        self.slots = year.ticks + 1  # by which a run moves on in a year
        self.singles: dict[str, Cell] = {}
        self._yearly: list[str] = []
        for name in sorted(year.yearly):  # the model's inputs, for each tick
            self.add(name, years * year.ticks, is_data=True)

    def add_single(self, name: str, is_data: bool = False) -> None:
        self.add(f"value {name}", 1, is_data=is_data)
        self.singles[name] = self.cell(f"value {name}")

    def add_yearly(self, names: Iterable[str], is_data: bool = False) -> None:
        for name in names:
            self.add(name, self.years + 1, is_data=is_data)
            self._yearly.append(name)

    def add_run(self, run: str) -> None:
        for symbol in self.carried:
            self.add(f"{run} {symbol.name}", self.years * self.slots + 1)

    def yearly(self, name: str, ahead: int = 0, backwards: bool = False) -> Cell:
        return self._moving(name, ahead, 1, backwards)

    def slot(self, run: str, symbol: sp.Symbol, slot: int, backwards: bool = False) -> Cell:
        return self._moving(f"{run} {symbol.name}", slot, self.slots, backwards)

    def _moving(self, name: str, offset: int, stride: int, backwards: bool) -> Cell:
        if backwards:
            return self.cell(name, (self.years - 1) * stride + offset, -stride)
        return self.cell(name, offset, stride)

    def reads(self, backwards: bool = False) -> dict[str, Cell]:
        """All that a year may use, except the states."""
        found = dict(self.singles)
        for name in self.year.yearly:
            found[name] = self._moving(name, 0, self.year.ticks, backwards)
        for name in self._yearly:
            found[now(name).name] = self.yearly(name, 0, backwards)
            found[following(name).name] = self.yearly(name, 1, backwards)
        return found

    def states(self, run: str, slot: int) -> dict[str, Cell]:
        """The states and lags in one slot of a run, under their own names."""
        return {symbol.name: self.slot(run, symbol, slot) for symbol in self.carried}

    def through_year(self, run: str, gain: sp.Expr = sp.S.Zero) -> Block:
        """Take a run from a year's opening to its end. Each tick adds the `gain`."""
        reads = self.reads() | self.states(run, OPENING)
        for name in [*self.year.yearly, *(symbol.name for symbol in self.carried)]:
            reads[name] = reads[name]._replace(inner=1)
        writes = [
            (self.slot(run, symbol, OPENING + 1)._replace(inner=1), value)
            for symbol, value in self.year.carried
        ]
        return Block(reads, writes, gain, self.year.steps, self.year.ticks)
