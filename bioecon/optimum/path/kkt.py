"""Solves the Karush-Kuhn-Tucker (KKT) conditions in current value, by Newton's method.

F, c and z are the objective, constraints and unknowns of the `Subproblem` for the whole horizon.
J is the Jacobian of c, and y has the multipliers. Dividing each year's conditions by its discount
weight w makes every year count alike:

    r = (grad F + J' (w y))/w,    z = clip(z - r, bounds),    c = clip(c + y, row bounds).

The largest violation of these is the residual reported with every path. The clips make this a
semismooth Newton method: one large system whose active set changes from step to step, unlike the
many small smooth ones of `numerics.newton`. Ordered by year it is banded, so a step takes time in
proportion to the horizon.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.linalg import splu

from bioecon.numerics import tolerances
from bioecon.optimum.path.nlp import NLP, Solution
from bioecon.optimum.path.subproblem import Subproblem, Window

WIDEST_BAND = 80  # a wider system goes to a general sparse solver
STEP_LENGTHS = (1, 0.5, 0.1, 0.01)  # that the line search tries, as shares of Newton's step
MOST_DAMPING = 0.01  # that is put on the matrix's diagonal
PROGRESS = 0.9  # a residual must fall below this share of the last to count as progress
PATIENCE = 5  # steps in a row without progress that a pass allows
NEARLY = 1e-3  # a residual from which freeing a near bound, or more steps, may finish the job
EXTRA_ROUNDS = 20  # of further steps, after Newton's method has stalled
STEPS_PER_ROUND = 20
# For each pass of Newton's method: whether its steps are damped, and the `readiness` with which a
# bound counts as active in the first of them.
PASSES = ((False, 1.0), (True, 1.0), (False, 1e-4))

LinearSolver = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Iterate:
    """A point (z, y), and how far it is from meeting the conditions."""

    z: np.ndarray
    y: np.ndarray
    errors: np.ndarray  # of the equations that a step solves: each variable's, then each row's
    in_system: np.ndarray  # marks the variables off their bounds, then the rows that bind
    residual: float  # the largest violation


class KKT:
    """Newton's method for one program, whose matrix is [[Hessian, J'], [J, 0]]."""

    def __init__(self, nlp: NLP) -> None:
        """Lay out the matrix's sparsity pattern, and the order by stage that makes it banded."""
        self.nlp = nlp
        self.window = Window(nlp, 0, nlp.horizon)
        rows, columns = self.window.jacobian_pattern
        left, right = self.window.hessian_pattern
        count = len(nlp.stages)
        diagonal = np.arange(count + nlp.constraint_count)
        self._is_off_diagonal = left != right
        # The rows and columns of each block's entries. `_step` gives their values in this order.
        blocks = [
            (left, right),  # the Hessian's lower triangle
            (right[self._is_off_diagonal], left[self._is_off_diagonal]),  # its upper triangle
            (columns, count + rows),  # J'
            (count + rows, columns),  # J
            (diagonal, diagonal),  # the damping
        ]
        self._entry_rows = np.concatenate([block_rows for block_rows, _ in blocks])
        entry_columns = np.concatenate([block_columns for _, block_columns in blocks])

        stages = np.concatenate([nlp.stages, nlp.row_stages[: nlp.constraint_count]])
        self._order = np.argsort(stages, kind="stable")
        self._rank = np.argsort(self._order)  # the inverse of that permutation
        self._banded_rows = self._rank[self._entry_rows]
        self._banded_columns = self._rank[entry_columns]
        self._bandwidth = int(np.abs(self._banded_rows - self._banded_columns).max())

        self._durations = np.append(nlp.durations, nlp.row_durations)
        self._solve: LinearSolver | None = None  # by the last LU factors, even of an earlier call

    def newton(self, start: Solution, iterations: int = 25) -> Solution:
        """Return the best point reached from `start`, with its value and its residual.

        Each of the PASSES takes at most `iterations` steps from the best point so far.
        """
        whole = Subproblem(self.window, start.x, start.scaling)
        with np.errstate(all="ignore"):
            best = self._iterate_at(whole, whole.start, start.y)
            # So near, the factors from the problem before usually serve, and save half the work.
            if tolerances.EXACT < best.residual < tolerances.TRACE:
                moved = self._line_search(whole, best, damped=False, lengths=[1])
                if moved is not None:
                    best = _better(best, moved)
            for damped, readiness in PASSES:
                if readiness == 1:
                    current = best
                elif tolerances.ZERO < best.residual < NEARLY:
                    current = self._iterate_at(whole, best.z, best.y, readiness)
                else:
                    break
                best = self._run_pass(whole, current, best, damped, iterations)
            value = whole.objective(best.z) * whole.objective_unit
        return Solution(best.z * whole.units, best.y, start.scaling, value, best.residual)

    def _run_pass(
        self, whole: Subproblem, current: _Iterate, best: _Iterate, damped: bool, iterations: int
    ) -> _Iterate:
        """Step from `current` until it is exact or stalls, and return the best iterate so far."""
        idle_steps = 0
        for _ in range(iterations):
            if best.residual < tolerances.EXACT or idle_steps > PATIENCE:
                break
            moved = self._step(whole, current, damped)
            if moved is None:
                break
            # A fall is no progress while the residual is still far above the best.
            if moved.residual < PROGRESS * min(current.residual, 10 * best.residual):
                idle_steps = 0
            else:
                idle_steps += 1
            current = moved
            best = _better(best, moved)
        return best

    def resume_if_stalled(self, start: Solution) -> Solution:
        """Take further steps from `start`, if Newton's method stalled there near to the answer.

        Where many limits all but bind, as under a cost of change, a step frees only a few of them.
        So steps go on for as long as each round of them cuts the residual by a tenth.
        """
        if not tolerances.TRACE < start.residual < NEARLY:
            return start
        whole = Subproblem(self.window, start.x, start.scaling)
        with np.errstate(all="ignore"):
            current = self._iterate_at(whole, whole.start, start.y)
            best = current
            for _ in range(EXTRA_ROUNDS):
                before = best.residual
                for _ in range(STEPS_PER_ROUND):
                    if best.residual < tolerances.EXACT:
                        break
                    moved = self._step(whole, current, damped=False)
                    if moved is None:
                        break
                    current = moved
                    best = _better(best, moved)
                if not best.residual < PROGRESS * before:
                    break
        return self.newton(Solution(best.z * whole.units, best.y, start.scaling))

    def _lower_bounds(self, whole: Subproblem, z: np.ndarray) -> np.ndarray:
        """Return the lower bounds, with the argument of a log or a fractional power kept off zero.

        Such a variable has a tiny floor. One that is well below that already may fall only to a
        share of its value in `z`.
        """
        floor = np.where(z > tolerances.STALLED / 2, tolerances.STALLED, z * tolerances.FADED)
        return np.where(self.nlp.is_positive, np.maximum(whole.lower, floor), whole.lower)

    def _iterate_at(
        self, whole: Subproblem, z: np.ndarray, y: np.ndarray, readiness: float = 1
    ) -> _Iterate:
        """Evaluate the conditions at (z, y), and guess which bounds and rows are active.

        A bound is active if a step of `readiness` times r would reach it, and a row if a step of
        `readiness` times y would. So a small `readiness` frees a limit that is near but not
        reached, as when two almost meet.
        """
        rows, columns = self.window.jacobian_pattern
        gradient = whole.gradient(z)
        terms = whole.jacobian(z) * (y * whole.row_weights)[rows]
        r = (gradient + np.bincount(columns, terms, len(z))) / whole.weights
        # Where large terms cancel, what is left is judged against them.
        gross = (np.abs(gradient) + np.bincount(columns, np.abs(terms), len(z))) / whole.weights
        magnitude = np.maximum(1, gross)

        lower = self._lower_bounds(whole, z)
        trial_z = z - readiness * r / magnitude
        is_interior = (trial_z > lower) & (trial_z < whole.upper)
        variable_errors = z - np.clip(z - r / magnitude, lower, whole.upper)

        c = whole.constraints(z)
        trial_c = c + readiness * y
        binds = (trial_c <= whole.row_lower) | (trial_c >= whole.row_upper)
        row_errors = np.where(binds, c - np.clip(trial_c, whole.row_lower, whole.row_upper), y)

        violations = np.abs(np.concatenate([variable_errors, row_errors]) * self._durations)
        residual = float(violations.max())
        errors = np.concatenate([np.where(is_interior, r, variable_errors), row_errors])
        in_system = np.concatenate([is_interior, binds])
        return _Iterate(z, y, errors, in_system, residual if math.isfinite(residual) else math.inf)

    def _step(self, whole: Subproblem, current: _Iterate, damped: bool) -> _Iterate | None:
        """Factorise the matrix at `current` and take one step. Return None if that fails.

        Damping adds about the residual to the diagonal, which copes with flat or degenerate optima.
        """
        rows, columns = self.window.jacobian_pattern
        left, right = self.window.hessian_pattern
        jacobian = whole.jacobian(current.z)
        hessian = whole.hessian(current.z, current.y * whole.row_weights, 1.0)
        if damped:
            damping = min(max(current.residual, tolerances.ZERO), MOST_DAMPING)
        else:
            damping = tolerances.STALLED
        is_variable = np.arange(len(current.in_system)) < len(current.z)
        diagonal = np.where(is_variable, damping, -damping)
        blocks = [
            hessian / whole.weights[left],
            (hessian / whole.weights[right])[self._is_off_diagonal],
            jacobian * whole.row_weights[rows] / whole.weights[columns],
            jacobian,
            diagonal,
        ]
        # A variable at a bound, or the multiplier of a slack row, gets a row of the identity. The
        # step then takes it straight to that bound, or to zero.
        entries = np.where(current.in_system[self._entry_rows], np.concatenate(blocks), 0.0)
        entries[-len(diagonal) :] = np.where(current.in_system, diagonal, 1.0)
        self._solve = self._factorise(entries)
        return self._line_search(whole, current, damped)

    def _line_search(
        self,
        whole: Subproblem,
        current: _Iterate,
        damped: bool,
        lengths: Sequence[float] = STEP_LENGTHS,
    ) -> _Iterate | None:
        """Return the first acceptable point along the step that the last factors give, or None.

        The residual may rise: a damped step may double it, and a plain one may take it up to 2.
        """
        if self._solve is None or not np.isfinite(current.errors).all():
            return None
        step = self._solve(-current.errors[self._order])[self._rank]
        count = len(current.z)
        lower = self._lower_bounds(whole, current.z)
        acceptable = 2 * current.residual if damped else max(2, current.residual)
        for length in lengths:
            z = np.clip(current.z + length * step[:count], lower, whole.upper)
            moved = self._iterate_at(whole, z, current.y + length * step[count:])
            if moved.residual < acceptable:
                return moved
        return None

    def _factorise(self, entries: np.ndarray) -> LinearSolver | None:
        """Return a solver by LU factors, for right-hand sides that are ordered by stage.

        Return None if the matrix with these `entries` is singular or not finite.
        """
        size = len(self._order)
        band = self._bandwidth
        rows = self._banded_rows
        columns = self._banded_columns
        if not np.isfinite(entries).all():
            return None
        if band > WIDEST_BAND:
            try:
                return splu(sparse.csc_array((entries, (rows, columns)), (size, size))).solve
            except RuntimeError:
                return None
        # LAPACK's band storage has entry (i, j) in row 2 band + i - j of column j.
        height = 3 * band + 1
        packed = np.bincount(columns * height + 2 * band + rows - columns, entries, height * size)
        banded = packed.reshape(size, -1).T
        factors, pivots, is_singular = dgbtrf(banded, band, band, overwrite_ab=True)
        if is_singular:
            return None
        return lambda target: dgbtrs(factors, band, band, target, pivots)[0]


def _better(best: _Iterate, rival: _Iterate) -> _Iterate:
    """Return the iterate with the smaller residual, or `best` if they tie."""
    return rival if rival.residual < best.residual else best
