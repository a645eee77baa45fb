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

The reference path moves with the parameters. Its log abundance, the `level`, is that of a stored
base path, which geometry.py chooses, plus a term that is linear in the raw parameters:

    level[t] = base_level[t] + sum over i of base_slopes[i, t] (raw[i] - base_raws[i]).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from bioecon.compile.adjoint import Block, Cell, Loop
from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.history.bayes.memory import Layout
from bioecon.model.variables import bases_in, internal, name_and_lag

NUDGE = 0.1  # of the log abundance, to find the slope; a wide one smooths over kinks
# A slope beyond these is too near a crash to be a guide.
LEAST_SLOPE = -1
GREATEST_SLOPE = 2
LEEWAY = 0.006  # see `robust_correction`


class Observation(NamedTuple):
    """A normal observation of the log abundance, as expressions in one year's values."""

    seen: sp.Expr  # 1 in a year that has it, and else 0
    log: sp.Expr  # the log abundance that it implies
    variance: sp.Expr
    timing: sp.Expr = sp.S.Zero  # the part of the year that had passed
    base_bend: sp.Expr = sp.S.Zero  # the base path's gap then from a straight line through the year


class Smoother:
    """The smoother's equations, as loops and expressions on the arrays of a `layout`.

    It `is_timed` if any survey was taken after the start of its year. Otherwise B, C and k are 0.
    """

    def __init__(self, layout: Layout, abundance: sp.Expr, is_timed: bool) -> None:
        self._layout = layout
        self._abundance = abundance
        self._is_timed = is_timed

    def loops(self, observations: Sequence[Observation], variance: sp.Expr) -> list[Loop]:
        """Return the loops that find each year's precision and information. `variance` is v."""
        return [
            self._reference_loop(),
            self._linearising_loop(),
            self._backward_loop(observations, variance),
        ]

    def _reference_loop(self) -> Loop:
        """Return the loop that finds the `level`, and runs each year from it and from just above.

        The states that count in the abundance keep the proportions that they have on the base path.
        """
        layout = self._layout
        shift = sp.S.Zero
        for k, slope in enumerate(layout.base_slopes):
            shift += slope.now * (layout.raw(k) - layout.base_raw(k))
        counted = bases_in(self._abundance)
        writes = [(layout.level.cell(), layout.base_level.now + shift)]
        years = []
        for run, nudge in ((layout.reference_run, 0.0), (layout.nudged_run, NUDGE)):
            for symbol, base in layout.base_states.items():
                value = base.now
                if name_and_lag(symbol)[0] in counted:
                    value *= math.exp(nudge) * sp.exp(shift)
                writes.append((run.opening(symbol), value))
            years.append(layout.through_year(run))
        return Loop(layout.years, [Block(layout.reads(), writes), *years])

    def _linearising_loop(self) -> Loop:
        """Return the loop that finds `miss` and the slope, from where those two runs end."""
        layout = self._layout
        reads = layout.reads()
        misses = []
        for run in (layout.reference_run, layout.nudged_run):
            ends = {symbol: internal(f"{run.name} {symbol.name}") for symbol in layout.carried}
            for symbol, end in ends.items():
                reads[end.name] = run.closing(symbol)
            ratio = self._abundance.xreplace(ends) * sp.exp(-layout.level.following)
            # Below a half, the log's tangent stands in for it, which is finite at a crash.
            log_ratio = IfLess(ratio, 0.5, 2 * ratio - 1 - math.log(2), sp.log(ratio))
            misses.append(IfLess(0, layout.has_next_year.now, log_ratio, 0))
        miss, nudged_miss = misses
        slope = Least(Greatest((nudged_miss - miss) / NUDGE, LEAST_SLOPE), GREATEST_SLOPE)
        writes = [(layout.miss.cell(), miss), (layout.slope.cell(), slope)]
        return Loop(layout.years, [Block(reads, writes)])

    def _backward_loop(self, observations: Sequence[Observation], variance: sp.Expr) -> Loop:
        """Return the backward information filter, in the letters of the module's equations."""
        layout = self._layout
        level = layout.level.now
        next_level = layout.level.following
        A = B = C = g = k = sp.S.Zero
        for observation in observations:
            f = observation.timing
            weight = observation.seen / observation.variance
            e = observation.log - observation.base_bend - level - f * (next_level - level)
            A += weight * (1 - f) ** 2
            B += weight * (1 - f) * f
            C += weight * f**2
            g += weight * (1 - f) * e
            k += weight * f * e
        a = layout.slope.now
        miss = layout.miss.now
        v = layout.process_variance.following
        J = layout.precision.following + C
        H = layout.information.following + k
        precision = A + (a**2 * J + 2 * a * B - v * B**2) / (1 + v * J)
        information = g + (a * (H - J * miss) - B * (miss + v * H)) / (1 + v * J)
        writes = [
            (layout.precision.cell(backwards=True), precision),
            (layout.information.cell(backwards=True), information),
            (layout.process_variance.cell(backwards=True), variance),
        ]
        if self._is_timed:
            writes += [
                (layout.added_precision.following_cell(backwards=True), C),
                (layout.added_information.following_cell(backwards=True), k),
                (layout.coupling.following_cell(backwards=True), B),
            ]
        return Loop(layout.years, [Block(layout.reads(backwards=True), writes)])

    @property
    def precision(self) -> sp.Expr:
        """The precision J/(1 + v J) with which the surveys see this year's predicted departure."""
        return self._total_precision / self._damping

    @property
    def _total_precision(self) -> sp.Expr:
        """The precision J that the surveys give this year's departure."""
        if self._is_timed:
            return self._layout.precision.now + self._layout.added_precision.now
        return self._layout.precision.now

    @property
    def _damping(self) -> sp.Expr:
        """The divisor 1 + v J."""
        return 1 + self._layout.process_variance.now * self._total_precision

    def correction(self, predicted: sp.Expr) -> sp.Expr:
        """Return how far the surveys move a `predicted` log abundance, for each unit of v."""
        layout = self._layout
        information = layout.information.now
        if self._is_timed:
            coupled = layout.coupling.now * layout.last_departure.now
            information += layout.added_information.now - coupled
        return information / self._damping - self.precision * (predicted - layout.level.now)

    def robust_correction(self, predicted: sp.Expr) -> sp.Expr:
        """Return the `correction` of a prediction that is first drawn towards the linear model's.

        A crash then shows as one year's large error, and does not carry all later years with it.
        The gap that may remain is LEEWAY/v, so small errors follow the model itself.
        """
        v = self._layout.process_variance.now
        gap = predicted - self._layout.linear_prediction.now
        shrinkage = sp.sqrt(1 + (v * gap / LEEWAY) ** 2)
        # This is (gap - gap/shrinkage)/v, written so that v may be 0.
        held_back = v * gap**3 / (LEEWAY**2 * shrinkage * (1 + shrinkage))
        return self.correction(predicted - v * held_back) - held_back

    def writes_for_next_year(self, log_abundance: sp.Expr) -> list[tuple[Cell, sp.Expr]]:
        """Return the writes that give next year this one's departure and the linear prediction."""
        layout = self._layout
        departure = log_abundance - layout.level.now
        prediction = layout.level.following + layout.miss.now + layout.slope.now * departure
        return [
            (layout.last_departure.following_cell(), departure),
            (layout.linear_prediction.following_cell(), prediction),
        ]
