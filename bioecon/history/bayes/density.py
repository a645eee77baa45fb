"""The log posterior of a `StateSpace` and its gradient, in coordinates that are nearly N(0, I).

Sampling the states fails when the process error is small, and sampling the errors when it is large.
So each state is drawn from where a `Smoother` puts it, for the parameters at hand. With that one's
precision J and correction c, a state with the share w of the abundance has the error, in sds,

    sd w c + sqrt(1 - sd^2 w^2 J) z.

This is only a change of variables, so the posterior is exact however rough the smoother is.
"""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from bioecon.compile.adjoint import Block, Cell, Compiled, Loop
from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.dynamics.replay import Replay, take_catches
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.year import Year, flag
from bioecon.history.bayes.memory import OPENING, PREDICTED, Memory, following, now
from bioecon.history.bayes.smoother import Observation, Smoother
from bioecon.history.bayes.statespace import CV, Index, StateSpace
from bioecon.history.timing import bends
from bioecon.model.variables import YEAR, dated, internal, names_in

FLOOR = 1e-3  # of the unfished size: the least that a predicted stock is taken to be
TIE = 0.01  # the sd of the log with which a prior on the stock is blurred
CATCH_SD = 0.3  # the sd of the log of a catch that the stock cannot supply
MOST_MIXED = 200  # coordinates that one matrix whitens
NEWTON_STEPS = 8  # for a parameter that is the root of an equation
FULL = internal("full")  # the unfished size
Steps = list[tuple[sp.Symbol, sp.Expr]]


class Density:
    """Coordinates are the unbounded form of each estimated quantity, then z by year and state."""

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.replay = Replay(space.model)
        self.equations = equations = space.model.equations
        year = Year(equations, equations.time.steps)
        take_catches(year, self.replay.catches)
        self.years = len(self.replay.years)
        self.memory = Memory(year.recurrence([], self.replay.inputs), self.years)
        self.count = len(space.priors)
        self.size = self.count + self.years * len(space.errors)
        # With several states or lags the smoother is rough, so the whitening takes in z too.
        self._is_simple = len(equations.states) == 1 and not equations.lags
        self.mixed = self.count if self._is_simple or self.size > MOST_MIXED else self.size
        self._bends = [bends(index.timing, self.replay.steps_in_year) for index in space.indices]
        self._smoother = Smoother(self.memory, self.count, space.is_timed)
        self._lay_out()
        loops = [self._whitening(), self._parameters(), *self._smoothing()]
        self._compiled = Compiled([*loops, self._history(), self._surveys()])
        self._values, adjoints = np.zeros((2, self.memory.size))
        self._total = self._compiled.bound(self._values, adjoints)
        self._point = self.memory.view(self._values, "point")
        self._gradient = self.memory.view(adjoints, "point")
        self._fill_in_data()

    def __getitem__(self, name: str) -> np.ndarray:
        """One of its arrays, as the last call left it."""
        return self.memory.view(self._values, name)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self._point[:] = point
        return self._total(), self._gradient.copy()

    def by_year(self, name: str) -> np.ndarray:
        return self[name][: self.years]

    def opening(self, name: str) -> np.ndarray:
        """A state or a lag at the start of each year, after its error."""
        return self[f"path {name}"][OPENING :: self.memory.slots]

    def observe(self, indices: Sequence[Index]) -> None:
        for k, index in enumerate(indices):
            self.by_year(f"seen {k}")[:] = np.isfinite(index.logs)
            self.by_year(f"log {k}")[:] = np.nan_to_num(index.logs)
            self.by_year(f"cv {k}")[:] = index.cv
            self.by_year(f"timing {k}")[:] = index.timing

    def whiten(self, centre: np.ndarray, root: np.ndarray) -> None:
        """The first `mixed` coordinates become centre + root @ point."""
        self["mixing"][:, 0] = centre
        self["root"][:] = root

    def whitened(self, coordinates: np.ndarray) -> np.ndarray:
        """The points that have these `coordinates` [point, coordinate]."""
        offsets = coordinates[:, : self.mixed] - self["mixing"][:, 0]
        return np.hstack([np.linalg.solve(self["root"], offsets.T).T, coordinates[:, self.mixed :]])

    def _lay_out(self) -> None:
        memory = self.memory
        space = self.space
        memory.add("point", self.size)
        memory.add("mixing", self.mixed, self.mixed + 1)  # running sums; the last is the result
        memory.add("root", self.mixed, self.mixed, is_data=True)
        memory.add_run("path")
        memory.add_yearly(["log abundance", *(f"error {name}" for name in space.errors)])
        memory.add_yearly(f"sighted {k}" for k in range(len(space.indices)))
        data = ["has next year"]
        data += [f"share {name}" for name in space.errors]
        for k, weights in enumerate(self._bends):
            data += [f"{part} {k}" for part in ("seen", "log", "cv", "timing", "usual bend")]
            data += [f"bend {k} {step}" for step in weights]
        memory.add_yearly(data, is_data=True)
        constants = sorted(self.equations.names.constants)
        self._named = [*dict.fromkeys([*space.priors, *space.constants, *constants])]
        self._catchabilities = [*dict.fromkeys(index.q for index in space.indices if index.q)]
        for name in [*self._named, *(f"@log {q}" for q in self._catchabilities), FULL.name]:
            memory.add_single(name)
        for k in range(self.count):
            memory.singles[f"@raw {k}"] = self._coordinate(k, 0)

    def _fill_in_data(self) -> None:
        year = self.memory.year
        for name in year.yearly & {*self.replay.inputs, *year.cycle}:
            self[name][:] = year.series(self.replay.inputs, name, np.arange(len(self[name])))
        self.by_year("has next year")[:-1] = 1
        for k, weights in enumerate(self._bends):
            for step, row in weights.items():
                self.by_year(f"bend {k} {step}")[:] = row
        self.observe(self.space.indices)
        self.whiten(np.zeros(self.mixed), np.eye(self.mixed))

    def _coordinate(self, first: int, stride: int) -> Cell:
        """After any whitening. It moves on by `stride` coordinates each year."""
        if first >= self.mixed:
            return self.memory.cell("point", first, stride)
        width = self.mixed + 1
        return self.memory.cell("mixing", (first + 1) * width - 1, stride * width)

    def _whitening(self) -> Loop:
        """The product of a matrix and a vector, a term at a time."""
        cell = self.memory.cell
        width = self.mixed + 1
        reads = {
            "sum": cell("mixing", 0, width, 1),
            "a": cell("root", 0, self.mixed, 1),
            "x": cell("point", 0, 0, 1),
        }
        total, a, x = map(sp.Symbol, reads)
        writes = [(cell("mixing", 1, width, 1), total + a * x)]
        return Loop(self.mixed, [Block(reads, writes, count=self.mixed)])

    def _parameters(self) -> Loop:
        """Their values and log prior, and the first year's predicted states."""
        space = self.space
        memory = self.memory
        steps = Steps()
        gain = sp.S.Zero
        for k, (name, prior) in enumerate(space.priors.items()):
            value, density = prior.of(internal(f"raw {k}"))
            steps.append((sp.Symbol(name), value))
            gain += density - (sp.log(value) if name in space.sizes else 0)
        steps += self._constants()
        first = {state.name: state.initial for state in self.equations.states}
        first |= {c.name: c.previous or sp.S.Zero for c in self.equations.controls}
        first |= {name: sp.Float(value) for name, value in space.model.given.items()}
        start = {symbol: first.get(dated(symbol)[0], sp.S.Zero) for symbol in memory.carried}
        abundance = self.equations.abundance.xreplace(start)
        steps.append((FULL, self.equations.reference or abundance))
        writes = [(memory.singles[name], sp.Symbol(name)) for name in (*self._named, FULL.name)]
        for q in self._catchabilities:
            writes.append((memory.singles[f"@log {q}"], sp.log(sp.Symbol(q))))
        for symbol, value in start.items():
            writes.append((memory.slot("path", symbol, PREDICTED), value))
        writes.append((memory.yearly("line"), _floored_log(abundance)))
        return Loop(1, [Block(memory.reads(), writes, gain, steps)])

    def _constants(self) -> Steps:
        """Those that are not estimated. A root that moves with an estimate is found by Newton."""
        roots = self.equations.roots
        values = self.space.model.values(self.space.constants)
        moving = {*self.space.priors}
        fixed = [name for name in self._named if name not in {*moving, *roots}]
        steps = [(sp.Symbol(name), sp.Float(values[name], 17)) for name in fixed]
        for name, root in roots.items():
            own = sp.Symbol(name)
            guess = sp.Float(values[name], 17)
            low, high = root.between
            for k in range(NEWTON_STEPS if names_in(root.equation) & moving else 0):
                last = internal(f"{name} {k}")
                steps.append((last, guess))
                moved = (own - root.equation / derivative(root.equation, own)).xreplace({own: last})
                guess = Least(Greatest(moved, (last + low) / 2), (last + high) / 2)
                moving.add(name)
            steps.append((own, guess))
        return steps

    def _smoothing(self) -> list[Loop]:
        if not self.space.errors:
            return []
        abundance = self.equations.abundance
        variance = sum((sd * now(f"share {name}")) ** 2 for name, sd in self.space.errors.items())
        return [
            self._smoother.reference(abundance),
            self._smoother.linearised(abundance),
            self._smoother.backwards(self._observations(), variance),
        ]

    def _observations(self) -> list[Observation]:
        """The indices, and then each size that has a prior: the stock is held to its estimate."""
        found = []
        for k, index in enumerate(self.space.indices):
            log_q = internal(f"log {index.q}") if index.q else 0
            stated = index.stated.xreplace({CV: now(f"cv {k}")})
            observation = Observation(
                seen=now(f"seen {k}"),
                log=now(f"log {k}") - log_q,
                variance=stated**2 + sp.Symbol(index.sigma) ** 2,
                timing=now(f"timing {k}") if index.timing.any() else sp.S.Zero,
                usual_bend=now(f"usual bend {k}") if self._bends[k] else sp.S.Zero,
            )
            found.append(observation)
        for name, (year, is_relative) in self.space.sizes.items():
            size = sp.Symbol(name) * (FULL if is_relative else 1)
            is_its_year = flag(year - 0.5, YEAR) * flag(YEAR, year + 0.5)
            found.append(Observation(is_its_year, sp.log(size), sp.Float(TIE**2)))
        return found

    def _history(self) -> Loop:
        """Give each year's predicted states their errors, and take them through that year."""
        memory = self.memory
        smoother = self._smoother
        errors = self.space.errors
        abundance = self.equations.abundance
        reads = memory.reads() | memory.states("path", PREDICTED)
        size = expected = _floored_log(abundance)
        correction = (smoother.steered if self._is_simple else smoother.correction)(expected)
        gain = sp.S.Zero
        moved = {}
        writes = []
        for k, (name, sd) in enumerate(errors.items()):
            reads[f"@z {k}"] = self._coordinate(self.count + k, len(errors))
            felt = sd * now(f"share {name}")
            left = 1 - felt**2 * smoother.precision
            error = felt * correction + sp.sqrt(left) * internal(f"z {k}")
            gain += (sp.log(left) - error**2) / 2
            state = sp.Symbol(name)
            moved[state] = Greatest(state, self._floor(name) * FULL) * sp.exp(sd * error)
            writes.append((memory.yearly(f"error {name}"), sd * error))
            if state == abundance:
                size = expected + sd * error
        if moved and abundance not in moved:
            size = sp.log(abundance.xreplace(moved))
        gain -= self.space.penalty.xreplace(moved)
        writes += [(memory.yearly("log abundance"), size), *smoother.passed_on(size)]
        for symbol in memory.carried:
            writes.append((memory.slot("path", symbol, OPENING), moved.get(symbol, symbol)))
        year = memory.through_year("path", self._catch_not_there())
        return Loop(self.years, [Block(reads, writes, gain), year])

    def _floor(self, state: str) -> float:
        """As a share of the unfished abundance."""
        model = self.space.model
        sizes = dict(zip(self.equations.state_names, scales_of(model).states.tolist()))
        return FLOOR * sizes[state] / float(model.abundance_at(sizes))

    def _catch_not_there(self) -> sp.Expr:
        """The log likelihood of one tick's catch, if the stock supplies less than the record."""
        least = FLOOR * FULL
        total = sp.S.Zero
        for control in self.equations.controls:
            wanted = internal(f"wanted {control.name}")
            total += sp.log(Greatest((wanted + least) / (control.symbol + least), 1)) ** 2
        return -total / (2 * CATCH_SD**2 * self.memory.year.ticks)

    def _surveys(self) -> Loop:
        """The log likelihood of the observations, given the history."""
        reads = self.memory.reads()
        opening = now("log abundance")
        gain = sp.S.Zero
        spread = sp.S.One  # a product, so that one log serves all
        writes = []
        for k, one in enumerate(self._observations()):
            sighted = opening + one.timing * (following("log abundance") - opening)
            if k < len(self.space.indices):
                for step in self._bends[k]:
                    sighted += now(f"bend {k} {step}") * self._log_abundance_at(step, reads)
                writes.append((self.memory.yearly(f"sighted {k}"), sighted))
            gain -= one.seen * (one.log - sighted) ** 2 / (2 * one.variance)
            spread *= IfLess(0, one.seen, 2 * math.pi * one.variance, 1)
        return Loop(self.years, [Block(reads, writes, gain - sp.log(spread) / 2)])

    def _log_abundance_at(self, step: int, reads: dict[str, Cell]) -> sp.Expr:
        """So many steps into the year. The states that it needs are added to `reads`."""
        slot = OPENING + step * self.memory.year.ticks // self.replay.steps_in_year
        then = {symbol: internal(f"{symbol.name} at {step}") for symbol in self.memory.carried}
        for symbol, renamed in then.items():
            reads[renamed.name] = self.memory.slot("path", symbol, slot)
        return _floored_log(self.equations.abundance.xreplace(then))


def _floored_log(abundance: sp.Expr) -> sp.Expr:
    return sp.log(Greatest(abundance, FLOOR * FULL))
