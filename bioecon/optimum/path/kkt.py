"""Newton's method on the Karush-Kuhn-Tucker (KKT) conditions, in current value.

Dividing each year's conditions by its discount weight w makes every year count alike:

    r = (grad F + J' (w y))/w,    z = clip(z - r, bounds),    c = clip(c + y, row bounds).

The largest violation of these is the residual reported with every path. This is one large system
whose active set changes from step to step, unlike the many small smooth ones of `numerics.newton`.
Ordered by year it is banded, so a step takes time in proportion to the horizon.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.linalg import splu

from bioecon.numerics import tolerances
from bioecon.optimum.path.nlp import NLP, Solution
from bioecon.optimum.path.subproblem import Subproblem, Window

WIDEST_BAND = 80  # a wider system goes to a general sparse solver
PATIENCE = 5  # steps without progress
ROUNDS, ROUND = 20, 20  # of further steps, and the steps in each
NEARLY = 1e-3  # a residual from which freeing a near bound may finish the job
# Whether steps are damped, and how readily a bound counts as active: see `_step` and `_iterate`.
PASSES = ((False, 1.0), (True, 1.0), (False, 1e-4))


@dataclass(frozen=True)
class _Iterate:
    z: np.ndarray
    y: np.ndarray
    residuals: np.ndarray
    active: np.ndarray  # variables off their bounds, then rows that bind
    size: float


class KKT:
    """The pattern of the matrix [[Hessian, J'], [J, 0]] over the whole horizon."""

    def __init__(self, nlp: NLP) -> None:
        self.nlp = nlp
        self.window = Window(nlp, 0, nlp.horizon)
        (rows, columns) = self.window.jacobian
        (left, right) = self.window.hessian
        count = len(nlp.stages)
        self._mirrored = left != right
        diagonal = np.arange(count + nlp.count)
        self._rows = np.concatenate([left, right[self._mirrored], columns, count + rows, diagonal])
        across = np.concatenate([right, left[self._mirrored], count + rows, columns, diagonal])
        stages = np.concatenate([nlp.stages, nlp.row_stages[: nlp.count]])
        self._shares = np.append(nlp.shares, nlp.row_shares)
        self._order = np.argsort(stages, kind="stable")
        self._rank = np.argsort(self._order)
        self._places = self._rank[self._rows], self._rank[across]
        self._solve: Callable[[np.ndarray], np.ndarray] | None = None
        self._band = int(np.abs(np.subtract(*self._places)).max())

    def newton(self, start: Solution, iterations: int = 25) -> Solution:
        """The best point reached from `start`, with its value and its residual."""
        whole = Subproblem(self.window, start.x, start.scaling)
        with np.errstate(all="ignore"):
            best = self._iterate(whole, whole.start, start.y)
            # So near, the factors from the problem before usually serve, and save half the work.
            if tolerances.EXACT < best.size < tolerances.TRACE and (
                moved := self._searched(whole, best, False, [1])
            ):
                best = min(best, moved, key=lambda iterate: iterate.size)
            for damped, lean in PASSES:
                if lean < 1 and not tolerances.ZERO < best.size < NEARLY:
                    break
                here = best if lean == 1 else self._iterate(whole, best.z, best.y, lean)
                waited = 0
                for _ in range(iterations):
                    if best.size < tolerances.EXACT or waited > PATIENCE:
                        break
                    if not (moved := self._step(whole, here, damped)):
                        break
                    waited = 0 if moved.size < 0.9 * min(here.size, 10 * best.size) else waited + 1
                    here = moved
                    best = min(best, moved, key=lambda iterate: iterate.size)
            value = whole.objective(best.z) * whole.objective_unit
        return Solution(best.z * whole.units, best.y, start.scaling, value, best.size)

    def persisted(self, start: Solution) -> Solution:
        """For a point at which Newton's method stalled, near to the answer.

        Where many limits all but bind, as under a cost of change, a step frees only a few of them.
        So steps go on for as long as each round of them gains a tenth.
        """
        if not tolerances.TRACE < start.residual < NEARLY:
            return start
        whole = Subproblem(self.window, start.x, start.scaling)
        with np.errstate(all="ignore"):
            here = best = self._iterate(whole, whole.start, start.y)
            for _ in range(ROUNDS):
                before = best.size
                for _ in range(ROUND):
                    if best.size < tolerances.EXACT or not (
                        moved := self._step(whole, here, False)
                    ):
                        break
                    here = moved
                    best = min(best, moved, key=lambda iterate: iterate.size)
                if not best.size < 0.9 * before:
                    break
        return self.newton(Solution(best.z * whole.units, best.y, start.scaling))

    def _lowest(self, whole: Subproblem, z: np.ndarray) -> np.ndarray:
        """The lower bounds, with the argument of a log or a fractional power kept off zero."""
        floor = np.where(z > tolerances.STALLED / 2, tolerances.STALLED, z * tolerances.FADED)
        return np.where(self.nlp.positive, np.maximum(whole.lower, floor), whole.lower)

    def _iterate(
        self, whole: Subproblem, z: np.ndarray, y: np.ndarray, lean: float = 1
    ) -> _Iterate:
        """A small `lean` frees a bound that is near but not reached, as when two almost meet."""
        rows, columns = self.window.jacobian
        gradient = whole.gradient(z)
        terms = whole.jacobian(z) * (y * whole.row_weights)[rows]
        r = (gradient + np.bincount(columns, terms, len(z))) / whole.weights
        # Where large terms cancel, what is left is judged against them.
        gross = (np.abs(gradient) + np.bincount(columns, np.abs(terms), len(z))) / whole.weights
        magnitude = np.maximum(1, gross)
        lowest = self._lowest(whole, z)
        c = whole.constraints(z)
        nudged = z - lean * r / magnitude
        pressed = c + lean * y
        inside = (nudged > lowest) & (nudged < whole.upper)
        off_bound = z - np.clip(z - r / magnitude, lowest, whole.upper)
        binds = (pressed <= whole.row_lower) | (pressed >= whole.row_upper)
        off_row = np.where(binds, c - np.clip(pressed, whole.row_lower, whole.row_upper), y)
        size = float(np.abs(np.concatenate([off_bound, off_row]) * self._shares).max())
        residuals = np.concatenate([np.where(inside, r, off_bound), off_row])
        active = np.concatenate([inside, binds])
        return _Iterate(z, y, residuals, active, size if math.isfinite(size) else math.inf)

    def _step(self, whole: Subproblem, here: _Iterate, damped: bool) -> _Iterate | None:
        """One step, with a line search. Damping copes with flat or degenerate optima."""
        (rows, columns) = self.window.jacobian
        (left, right) = self.window.hessian
        count = len(here.z)
        jacobian = whole.jacobian(here.z)
        hessian = whole.hessian(here.z, here.y * whole.row_weights, 1.0)
        damping = min(max(here.size, tolerances.ZERO), 0.01) if damped else tolerances.STALLED
        diagonal = np.where(np.arange(len(here.active)) < count, damping, -damping)
        blocks = [
            hessian / whole.weights[left],
            (hessian / whole.weights[right])[self._mirrored],
            jacobian * whole.row_weights[rows] / whole.weights[columns],
            jacobian,
            diagonal,
        ]
        entries = np.where(here.active[self._rows], np.concatenate(blocks), 0.0)
        entries[-len(diagonal) :] += ~here.active
        self._solve = self._factorised(entries)
        return self._searched(whole, here, damped)

    def _searched(
        self,
        whole: Subproblem,
        here: _Iterate,
        damped: bool,
        lengths: Sequence[float] = (1, 0.5, 0.1, 0.01),
    ) -> _Iterate | None:
        """Along the step that the last factors give."""
        if self._solve is None or not np.isfinite(here.residuals).all():
            return None
        step = self._solve(-here.residuals[self._order])[self._rank]
        count = len(here.z)
        for length in lengths:
            z = np.clip(here.z + length * step[:count], self._lowest(whole, here.z), whole.upper)
            moved = self._iterate(whole, z, here.y + length * step[count:])
            if moved.size < (2 * here.size if damped else max(2, here.size)):
                return moved
        return None

    def _factorised(self, entries: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """A solver for right-hand sides ordered by year. None if the matrix is singular."""
        size = len(self._order)
        band = self._band
        (rows, columns) = self._places
        if not np.isfinite(entries).all():
            return None
        if band > WIDEST_BAND:
            with suppress(RuntimeError):
                return splu(sparse.csc_array((entries, self._places), (size, size))).solve
            return None
        height = 3 * band + 1
        packed = np.bincount(columns * height + 2 * band + rows - columns, entries, height * size)
        factors, pivots, singular = dgbtrf(
            packed.reshape(size, -1).T, band, band, overwrite_ab=True
        )
        return None if singular else lambda target: dgbtrs(factors, band, band, target, pivots)[0]
