"""An extended Kalman smoother, which says where each year's stock is likely to be.

The model is taken to be linear in the log abundance about a reference path, from which the stock
departs by d. With the slope a, and `miss` for how far the model takes the reference from itself,

    d[t+1] = a d[t] + miss + an error of variance v.

A survey at the part f of year t sees (1 - f) d[t] + f d[t+1], and differs from the reference by e.
A, B and C sum (1 - f)^2, f (1 - f) and f^2 over its variance; g and k sum (1 - f) e and f e over
it. Going backwards, the surveys from year t on give d[t] a precision and an information:

    J = precision[t+1] + C,    H = information[t+1] + k,
    precision[t] = A + (a^2 J + 2 a B - v B^2)/(1 + v J),
    information[t] = g + (a (H - J miss) - B (miss + v H))/(1 + v J).

Going forwards, a predicted departure p then has the mean (p + v (H - B d[t]))/(1 + v J).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from bioecon.compile.adjoint import Block, Cell, Loop
from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.history.bayes.memory import OPENING, Memory, following, now
from bioecon.model.variables import bases_in, dated, internal

NUDGE = 0.1  # of the log abundance, to find the slope; a wide one smooths over kinks
SLOPES = (-1, 2)  # one beyond these is too near a crash to be a guide
_RUNS = {"reference": 0.0, "nudged": NUDGE}
_YEARLY = ("level", "slope", "miss", "precision", "information", "process variance")
_FROM_LAST_YEAR = ("added precision", "added information", "coupling", "departure", "line")
LEEWAY = 0.006  # see `steered`


class Observation(NamedTuple):
    """Expressions in one year's values."""

    seen: sp.Expr  # 1 or 0
    log: sp.Expr  # the log abundance that it implies
    variance: sp.Expr
    timing: sp.Expr = sp.S.Zero
    usual_bend: sp.Expr = sp.S.Zero  # of the reference, from a straight line through the year


class Smoother:
    """The reference is a `base` path, which `follows` the first so many coordinates in a line."""

    def __init__(self, memory: Memory, coordinates: int, is_timed: bool) -> None:
        self.memory = memory
        self._coordinates = coordinates
        self._is_timed = is_timed
        memory.add_yearly([*_YEARLY, *_FROM_LAST_YEAR])
        data = ["base", *(f"base {symbol.name}" for symbol in memory.carried)]
        memory.add_yearly([*data, *(f"follows {k}" for k in range(coordinates))], is_data=True)
        for k in range(coordinates):
            memory.add_single(f"@centre {k}", is_data=True)
        for run in _RUNS:
            memory.add_run(run)

    def reference(self, abundance: sp.Expr) -> Loop:
        """Its log abundance, or `level`. Each year of it is run, and so is one a little above."""
        memory = self.memory
        shift = sp.S.Zero
        for k in range(self._coordinates):
            shift += now(f"follows {k}") * (internal(f"raw {k}") - internal(f"centre {k}"))
        counted = bases_in(abundance)
        writes = [(memory.yearly("level"), now("base") + shift)]
        for run, nudge in _RUNS.items():
            for symbol in memory.carried:
                factor = math.exp(nudge) * sp.exp(shift) if dated(symbol)[0] in counted else 1
                value = now(f"base {symbol.name}") * factor
                writes.append((memory.slot(run, symbol, OPENING), value))
        return Loop(memory.years, [Block(memory.reads(), writes), *map(memory.through_year, _RUNS)])

    def linearised(self, abundance: sp.Expr) -> Loop:
        """Find `miss` and the slope, from where those runs end."""
        memory = self.memory
        reads = memory.reads()
        misses = []
        for run in _RUNS:
            ends = {symbol: now(f"{run} {symbol.name}") for symbol in memory.carried}
            for symbol, renamed in ends.items():
                reads[renamed.name] = memory.slot(run, symbol, memory.slots)
            ratio = abundance.xreplace(ends) * sp.exp(-following("level"))
            # Below a half, the log's tangent stands in for it, which is finite at a crash.
            miss = IfLess(ratio, 0.5, 2 * ratio - 1 - math.log(2), sp.log(ratio))
            misses.append(IfLess(0, now("has next year"), miss, 0))
        slope = Least(Greatest((misses[1] - misses[0]) / NUDGE, SLOPES[0]), SLOPES[1])
        writes = [(memory.yearly("miss"), misses[0]), (memory.yearly("slope"), slope)]
        return Loop(memory.years, [Block(reads, writes)])

    def backwards(self, observations: Sequence[Observation], variance: sp.Expr) -> Loop:
        """The equations above, under the same letters. `variance` is this year's v."""
        level = now("level")
        next_level = following("level")
        A = B = C = g = k = sp.S.Zero
        for one in observations:
            f = one.timing
            weight = one.seen / one.variance
            e = one.log - one.usual_bend - level - f * (next_level - level)
            A += weight * (1 - f) ** 2
            B += weight * (1 - f) * f
            C += weight * f**2
            g += weight * (1 - f) * e
            k += weight * f * e
        a = now("slope")
        miss = now("miss")
        v = following("process variance")
        J = following("precision") + C
        H = following("information") + k
        found = {
            "precision": A + (a**2 * J + 2 * a * B - v * B**2) / (1 + v * J),
            "information": g + (a * (H - J * miss) - B * (miss + v * H)) / (1 + v * J),
            "process variance": variance,
        }
        passed_on = {"added precision": C, "added information": k, "coupling": B}
        memory = self.memory
        writes = [(memory.yearly(n, 0, True), value) for n, value in found.items()]
        for name, value in passed_on.items() if self._is_timed else ():
            writes.append((memory.yearly(name, 1, True), value))
        return Loop(memory.years, [Block(memory.reads(backwards=True), writes)])

    @property
    def precision(self) -> sp.Expr:
        """J/(1 + v J), for this year's departure."""
        return self._total_precision / self._damping

    @property
    def _total_precision(self) -> sp.Expr:
        return now("precision") + now("added precision") * int(self._is_timed)

    @property
    def _damping(self) -> sp.Expr:
        return 1 + now("process variance") * self._total_precision

    def correction(self, predicted: sp.Expr) -> sp.Expr:
        """How far the surveys move a `predicted` log abundance, for each unit of v."""
        information = now("information")
        if self._is_timed:
            information += now("added information") - now("coupling") * now("departure")
        return information / self._damping - self.precision * (predicted - now("level"))

    def steered(self, predicted: sp.Expr) -> sp.Expr:
        """The same, from a prediction that is first drawn towards the linear model's.

        A crash then shows as one year's large error, and does not carry all later years with it.
        The gap that may remain is LEEWAY/v, so small errors follow the model itself.
        """
        v = now("process variance")
        gap = predicted - now("line")
        shrinkage = sp.sqrt(1 + (v * gap / LEEWAY) ** 2)
        # This is (gap - gap/shrinkage)/v, written so that v may be 0.
        held_back = v * gap**3 / (LEEWAY**2 * shrinkage * (1 + shrinkage))
        return self.correction(predicted - v * held_back) - held_back

    def passed_on(self, size: sp.Expr) -> list[tuple[Cell, sp.Expr]]:
        """For next year: this year's departure, and the `line`, the linear model's prediction."""
        departure = size - now("level")
        line = following("level") + now("miss") + now("slope") * departure
        return [
            (self.memory.yearly("departure", 1), departure),
            (self.memory.yearly("line", 1), line),
        ]
