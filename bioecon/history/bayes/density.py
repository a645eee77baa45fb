"""The log posterior of a `StateSpace` and its gradient, in coordinates that are nearly N(0, I).

Sampling the states fails when the process error is small, and sampling the errors when it is large.
So each state is drawn from where a Kalman smoother would put it. The model is taken to be linear in
the log abundance n, about a reference path that follows the parameters, with the slope a. Going
backwards, the observations from year t on give n[t] a precision J and a pull h:

    J[t] = sum 1/var + a^2 J'[t+1],    h[t] = sum (log I/q - n_ref)/var + a (h' - J' miss)[t+1],

where `miss` is how far the model takes the reference from itself, and a prime divides by 1 + v J
for the process variance v. A state with the share w of the abundance then has the error, in sds,

    sd w (h' - J' (n_predicted - n_ref)) + sqrt(1 - sd^2 w^2 J') z.

This is only a change of variables, so the posterior is exact whatever the reference.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from bioecon.compile.adjoint import Arrays, Block, Cell, Compiled, Loop
from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest, IfLess, Least
from bioecon.dynamics.replay import Replay, take_catches
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.year import Year, flag
from bioecon.history.bayes.statespace import CV, Index, StateSpace
from bioecon.history.priors import FINALS
from bioecon.model.variables import YEAR, bases_in, dated, internal, names_in

FLOOR = 1e-3  # of the unfished size: the least that a predicted stock is taken to be
TIE = 0.01  # the sd of the log with which a prior on the last stock is blurred
MOST_MIXED = 200  # coordinates that one matrix whitens
NEWTON_STEPS = 8  # for a parameter that is the root of an equation
Steps = list[tuple[sp.Symbol, sp.Expr]]


class Density:
    """Coordinates are the unbounded form of each estimated quantity, then z by year and state."""

    def __init__(self, space: StateSpace) -> None:
        self.space, self.replay, model = space, Replay(space.model), space.model
        self.equations = equations = model.equations
        year = Year(equations, equations.time.steps)
        take_catches(year, self.replay.catches)
        self.year = year.recurrence([], self.replay.inputs)
        self.carried = [symbol.name for symbol, _ in self.year.carried]
        self.years, self.count = len(self.replay.years), len(space.priors)
        self.size = self.count + self.years * len(space.errors)
        tangled = len(equations.states) > 1 or bool(equations.lags)  # then the smoother is rough
        self.mixed = self.size if tangled and self.size <= MOST_MIXED else self.count
        sizes = dict(zip(equations.state_names, scales_of(model).states.tolist()))
        self._floors = {
            n: FLOOR * size / float(model.abundance_at(sizes)) for n, size in sizes.items()
        }
        self.arrays, self._shared = Arrays(), dict[str, Cell]()
        self._lay_out()
        guide = [self._reference(), self._filter()] if space.errors else []
        loops = [self._whitening(), self._parameters(), *guide, self._history()]
        self._compiled = Compiled(loops)
        self._values, adjoints = np.zeros((2, self.arrays.size))
        self._total = self._compiled.bound(self._values, adjoints)
        self._point, self._gradient = self["point"], self.arrays.view(adjoints, "point")
        for name in self.year.yearly & {*self.replay.inputs, *self.year.cycle}:
            self[name][:] = self.year.series(self.replay.inputs, name, np.arange(len(self[name])))
        self.observe(space.indices)
        self.whiten(np.zeros(self.mixed), np.eye(self.mixed))

    def __getitem__(self, name: str) -> np.ndarray:
        """One of its arrays, as the last call left it."""
        return self.arrays.view(self._values, name)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self._point[:] = point
        return self._total(), self._gradient.copy()

    def observe(self, indices: Sequence[Index]) -> None:
        for k, index in enumerate(indices):
            self[f"seen {k}"][:], self[f"cv {k}"][:] = np.isfinite(index.logs), index.cv
            self[f"log {k}"][:] = np.nan_to_num(index.logs)

    def whiten(self, centre: np.ndarray, root: np.ndarray) -> None:
        """The first `mixed` coordinates become centre + root @ point."""
        self["mixing"][:, 0], self["root"][:] = centre, root

    def opening(self, name: str) -> np.ndarray:
        """A carried value at the start of each year, after its error."""
        return self[f"path {name}"][1 :: self.year.ticks + 1]

    def _lay_out(self) -> None:
        add, years, slots = self.arrays.add, self.years, self.years * (self.year.ticks + 1) + 1
        add("point", self.size)
        add("mixing", self.mixed, self.mixed + 1)
        add("root", self.mixed, self.mixed, is_data=True)
        add("centre", self.count, is_data=True)
        add("follows", years, self.count, is_data=True)  # the reference's slope in each coordinate
        add("shares", years, len(self.space.errors), is_data=True)
        add("errors", years, len(self.space.errors))
        for name in ("slope", "base", *(f"reference {name}" for name in self.carried)):
            add(name, years, is_data=True)
        for k, part in itertools.product(range(len(self.space.indices)), ("seen", "log", "cv")):
            add(f"{part} {k}", years, is_data=True)
        for name in ("level", "precision", "pull", "log abundance"):
            add(name, years + 1)
        for name, kind in itertools.product(self.carried, ("path", "trial")):
            add(f"{kind} {name}", slots)
        for name in sorted(self.year.yearly):
            add(name, years * self.year.ticks, is_data=True)
        self._named = [
            *dict.fromkeys(
                [*self.space.priors, *self.space.constants, *sorted(self.equations.names.constants)]
            )
        ]
        self._logs = [*dict.fromkeys(index.q for index in self.space.indices if index.q)]
        for name in [*self._named, *(f"@log {q}" for q in self._logs), "@full"]:
            add(f"value {name}", 1)
            self._shared[name] = self.arrays.cell(f"value {name}")
        width = self.mixed + 1
        self._shared |= {
            f"@raw {k}": self.arrays.cell("mixing", (k + 1) * width - 1) for k in range(self.count)
        }

    def _whitening(self) -> Loop:
        cell, width = self.arrays.cell, self.mixed + 1
        reads = {
            "sum": cell("mixing", 0, width, 1),
            "a": cell("root", 0, self.mixed, 1),
            "x": cell("point", 0, 0, 1),
        }
        total, a, x = map(sp.Symbol, reads)
        return Loop(
            self.mixed,
            [Block(reads, [(cell("mixing", 1, width, 1), total + a * x)], count=self.mixed)],
        )

    def _parameters(self) -> Loop:
        space, equations = self.space, self.equations
        values, steps, gain = space.model.values(space.constants), Steps(), sp.S.Zero
        for k, (name, prior) in enumerate(space.priors.items()):
            value, density = prior.of(internal(f"raw {k}"))
            steps.append((sp.Symbol(name), value))
            gain += density - (sp.log(value) if name in space.finals else 0)
        moving = {*space.priors}
        steps += [
            (sp.Symbol(n), sp.Float(values[n], 17))
            for n in self._named
            if n not in {*moving, *equations.roots}
        ]
        for name, root in equations.roots.items():
            guess, own = sp.Float(values[name], 17), sp.Symbol(name)
            for k in range(NEWTON_STEPS if names_in(root.equation) & moving else 0):
                steps.append((last := internal(f"{name} {k}"), guess))
                moved = (own - root.equation / derivative(root.equation, own)).xreplace({own: last})
                guess = Least(
                    Greatest(moved, (last + root.between[0]) / 2), (last + root.between[1]) / 2
                )
                moving.add(name)
            steps.append((own, guess))
        first = {state.name: state.initial for state in equations.states}
        first |= {c.name: c.previous or sp.S.Zero for c in equations.controls}
        first |= {name: sp.Float(value) for name, value in space.model.given.items()}
        start = {symbol: first.get(dated(symbol)[0], sp.S.Zero) for symbol, _ in self.year.carried}
        full = equations.reference or equations.abundance.xreplace(start)
        writes = [(self._shared[name], sp.Symbol(name)) for name in self._named]
        writes += [(self._shared[f"@log {q}"], sp.log(sp.Symbol(q))) for q in self._logs]
        writes += [
            (self.arrays.cell(f"path {symbol.name}"), value) for symbol, value in start.items()
        ]
        return Loop(
            1, [Block(self._reads(0, 0), [*writes, (self._shared["@full"], full)], gain, steps)]
        )

    def _reads(
        self, first: int, way: int, kind: str = "path", slot: int = 0, inner: int = 0
    ) -> dict[str, Cell]:
        """All that a year may use, in a loop from the year `first` in steps of `way`."""
        cell, ticks, noisy = self.arrays.cell, self.year.ticks, len(self.space.errors)
        reads = self._shared | {
            n: cell(n, first * ticks, way * ticks, inner) for n in self.year.yearly
        }
        reads |= {
            n: cell(f"{kind} {n}", first * (ticks + 1) + slot, way * (ticks + 1), inner)
            for n in self.carried
        }
        yearly = [
            "slope",
            "base",
            "level",
            "precision",
            "pull",
            *(f"reference {n}" for n in self.carried),
        ]
        yearly += [
            f"{part} {k}" for k in range(len(self.space.indices)) for part in ("seen", "log", "cv")
        ]
        reads |= {f"@{name}": cell(name, first, way) for name in yearly}
        reads |= {
            f"@next {name}": cell(name, first + 1, way) for name in ("level", "precision", "pull")
        }
        return reads | {
            f"@share {k}": cell("shares", first * noisy + k, way * noisy) for k in range(noisy)
        }

    def _ticks(self, kind: str, slot: int) -> Block:
        ticks = self.year.ticks
        writes = [
            (self.arrays.cell(f"{kind} {s.name}", slot + 1, ticks + 1, 1), v)
            for s, v in self.year.carried
        ]
        return Block(self._reads(0, 1, kind, slot, 1), writes, steps=self.year.steps, count=ticks)

    def _reference(self) -> Loop:
        """Move the reference with the parameters, and take each of its years one year on."""
        cell, reads, counted = (
            self.arrays.cell,
            self._reads(0, 1),
            bases_in(self.equations.abundance),
        )
        shift = sp.S.Zero
        for k in range(self.count):
            reads |= {
                f"@follows {k}": cell("follows", k, self.count),
                f"@centre {k}": cell("centre", k),
            }
            shift += internal(f"follows {k}") * (internal(f"raw {k}") - internal(f"centre {k}"))
        writes = [(cell("level", 0, 1), internal("base") + shift)]
        for symbol, _ in self.year.carried:
            value = internal(f"reference {symbol.name}") * (
                sp.exp(shift) if dated(symbol)[0] in counted else 1
            )
            writes.append((cell(f"trial {symbol.name}", 0, self.year.ticks + 1), value))
        return Loop(self.years, [Block(reads, writes), self._ticks("trial", 0)])

    def _observations(self) -> Iterator[tuple[sp.Expr, sp.Expr, sp.Expr]]:
        """For each index: 1 if it was seen, the log abundance that it implies, and its variance."""
        for k, index in enumerate(self.space.indices):
            level = internal(f"log {k}") - (internal(f"log {index.q}") if index.q else 0)
            stated = index.stated.xreplace({CV: internal(f"cv {k}")})
            yield internal(f"seen {k}"), level, stated**2 + sp.Symbol(index.sigma) ** 2
        for name in self.space.finals:  # it is estimated too, and the last stock is held to it
            size = sp.Symbol(name) * (internal("full") if name == FINALS[0] else 1)
            yield flag(self.replay.years[-1] - 0.5, YEAR), sp.log(size), sp.Float(TIE**2)

    def _filter(self) -> Loop:
        last, level, slope = self.years - 1, internal("level"), internal("slope")
        observations = [*self._observations()]
        ratio = self.equations.abundance * sp.exp(-internal("next level"))
        miss = IfLess(ratio, 0.5, 2 * ratio - 1 - math.log(2), sp.log(ratio))  # finite at a crash
        later = internal("next precision")
        precision = slope**2 * later + sum(seen / var for seen, _, var in observations)
        pull: sp.Expr = IfLess(0, later, slope * (internal("next pull") - later * miss), 0)
        pull += sum(seen * (log - level) / var for seen, log, var in observations)
        damping = 1 + precision * sum(
            (sd * internal(f"share {k}")) ** 2 for k, sd in enumerate(self.space.errors.values())
        )
        cell = self.arrays.cell
        writes = [
            (cell("precision", last, -1), precision / damping),
            (cell("pull", last, -1), pull / damping),
        ]
        return Loop(self.years, [Block(self._reads(last, -1, "trial", self.year.ticks), writes)])

    def _history(self) -> Loop:
        cell, reads, errors = self.arrays.cell, self._reads(0, 1), self.space.errors
        abundance, full, precision = (
            self.equations.abundance,
            internal("full"),
            internal("precision"),
        )
        predicted = {sp.Symbol(n): Greatest(sp.Symbol(n), self._floors[n] * full) for n in errors}
        expected = sp.log(Greatest(abundance, FLOOR * full))
        surprise = internal("pull") - precision * (expected - internal("level"))
        gain, spread, moved, writes = sp.S.Zero, sp.S.One, {}, []
        for k, ((state, before), sd) in enumerate(zip(predicted.items(), errors.values())):
            place, width, noisy = self.count + k, self.mixed + 1, len(errors)
            mixed = cell("mixing", (place + 1) * width - 1, noisy * width)
            reads[f"@z {k}"] = mixed if self.mixed > self.count else cell("point", place, noisy)
            felt = sd * internal(f"share {k}")
            left = 1 - felt**2 * precision
            error = felt * surprise + sp.sqrt(left) * internal(f"z {k}")
            gain, moved[state] = gain - error**2 / 2, before * sp.exp(sd * error)
            gain, spread = (gain + sp.log(left) / 2, spread) if k else (gain, 1 / left)
            writes.append((cell("errors", k, noisy), sd * error))
        size = sp.log(abundance.xreplace(moved) if moved else Greatest(abundance, FLOOR * full))
        if abundance in moved:
            size = expected + writes[[*moved].index(abundance)][1]
        for seen, log, variance in self._observations():
            gain -= seen * (log - size) ** 2 / (2 * variance)
            spread *= IfLess(0, seen, 2 * math.pi * variance, 1)
        gain -= sp.log(spread) / 2 + self.space.penalty.xreplace(moved)
        writes.append((cell("log abundance", 0, 1), size))
        writes += [
            (cell(f"path {s.name}", 1, self.year.ticks + 1), moved.get(s, s))
            for s, _ in self.year.carried
        ]
        return Loop(self.years, [Block(reads, writes, gain), self._ticks("path", 1)])
