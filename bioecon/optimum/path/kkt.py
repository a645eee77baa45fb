"""Newton's method on the optimality conditions in current value.

Dividing each year's conditions by its discount weight w makes every year count alike:

    r = (grad F + J' (w y))/w,    z = clip(z - r, bounds),    c = clip(c + y, row bounds).

The largest violation of these is the residual reported with every path. Ordered by year, the
Newton system is banded, so a step takes time in proportion to the horizon.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, solve_banded
from scipy.sparse.linalg import splu

from bioecon.optimum.path.nlp import Solution, Staged

EXACT = 1e-11
FLOOR = 1e-13  # how near zero the argument of a log or a fractional power may come
WIDEST_BAND = 200


@dataclass(frozen=True)
class _State:
    z: np.ndarray
    y: np.ndarray
    residuals: np.ndarray
    free: np.ndarray  # variables off their bounds, then rows that bind
    size: float


class Polisher:
    def __init__(self, staged: Staged) -> None:
        self.staged, self.window = staged, staged.whole
        window, count = self.window, len(self.window.free)
        rows, columns = window.jacobianstructure()
        left, right = window.hessianstructure()
        self._mirrored = left != right
        diagonal = np.arange(count + len(window.rows))
        self._rows = np.concatenate([left, right[self._mirrored], columns, count + rows, diagonal])
        self._columns = np.concatenate(
            [right, left[self._mirrored], count + rows, columns, diagonal]
        )
        self._order = np.argsort(
            np.concatenate([staged.stages, staged.row_stages[window.rows]]), kind="stable"
        )
        self._rank = np.argsort(self._order)
        self._band = int(np.abs(self._rank[self._rows] - self._rank[self._columns]).max())

    def polish(self, start: Solution, iterations: int = 25) -> Solution:
        """The best point reached from `start`, with its residual."""
        with np.errstate(all="ignore"):
            best = self._state(self.window.start_at(start.x), start.y)
            for cautious, lean in ((False, 1), (True, 1), (False, 1e-4)):
                if lean < 1 and not 1e-9 < best.size < 1e-3:
                    break
                state = best if lean == 1 else self._state(best.z, best.y, lean)
                for _ in range(iterations):
                    if best.size < EXACT or (following := self._step(state, cautious)) is None:
                        break
                    state = following
                    best = min(best, state, key=lambda s: s.size)
            value = self.window.objective(best.z) * self.window.objective_unit
        return Solution(best.z * self.window.units, best.y, value, best.size)

    def _lowest(self, z: np.ndarray) -> np.ndarray:
        floor = np.where(z > FLOOR / 2, FLOOR, 1e-3 * z)
        return np.where(
            self.staged.positive, np.maximum(self.window.lower, floor), self.window.lower
        )

    def _state(self, z: np.ndarray, y: np.ndarray, lean: float = 1) -> _State:
        """A small `lean` frees a bound that is near but not reached, as when two almost meet."""
        window = self.window
        rows, columns = window.jacobianstructure()
        gradient, pulls = window.gradient(z), window.jacobian(z) * (y * window.row_weights)[rows]
        r = (gradient + np.bincount(columns, pulls, len(z))) / window.weights
        # Where large terms cancel, what is left is judged against them.
        magnitude = np.maximum(
            1, (np.abs(gradient) + np.bincount(columns, np.abs(pulls), len(z))) / window.weights
        )
        c = window.constraints(z)
        lowest, aim = self._lowest(z), z - r / magnitude
        nudged, pressed = z - lean * r / magnitude, c + lean * y
        inside = (nudged > lowest) & (nudged < window.upper)
        off_bound = z - np.clip(aim, lowest, window.upper)
        binds = (pressed <= window.row_lower) | (pressed >= window.row_upper)
        off_row = np.where(binds, c - np.clip(pressed, window.row_lower, window.row_upper), y)
        size = np.abs(np.concatenate([off_bound, off_row])).max()
        residuals = np.concatenate([np.where(inside, r, off_bound), off_row])
        return _State(
            z,
            y,
            residuals,
            np.concatenate([inside, binds]),
            float(size) if np.isfinite(size) else np.inf,
        )

    def _step(self, state: _State, cautious: bool) -> _State | None:
        """One step. A cautious one is damped, which copes with flat or degenerate optima."""
        window, count = self.window, len(state.z)
        rows, columns = window.jacobianstructure()
        left, right = window.hessianstructure()
        slopes = window.jacobian(state.z)
        bends = window.hessian(state.z, state.y * window.row_weights, 1.0)
        damping = min(max(state.size, 1e-9), 1e-2) if cautious else 1e-13
        signs = np.where(np.arange(len(state.free)) < count, damping, -damping)
        entries = np.concatenate(
            [
                bends / window.weights[left],
                (bends / window.weights[right])[self._mirrored],
                slopes * window.row_weights[rows] / window.weights[columns],
                slopes,
                signs,
            ]
        )
        entries = np.where(state.free[self._rows], entries, 0.0)
        entries[-len(signs) :] += ~state.free
        step = self._solve(entries, -state.residuals)
        if step is None:
            return None
        for length in (1, 0.5, 0.1, 0.01):
            z = np.clip(state.z + length * step[:count], self._lowest(state.z), window.upper)
            following = self._state(z, state.y + length * step[count:])
            if following.size < (2 * state.size if cautious else max(2, state.size)):
                return following
        return None

    def _solve(self, entries: np.ndarray, target: np.ndarray) -> np.ndarray | None:
        size, band = len(target), self._band
        rows, columns = self._rank[self._rows], self._rank[self._columns]
        if not (np.isfinite(entries).all() and np.isfinite(target).all()):
            return None
        try:
            if band <= WIDEST_BAND:
                packed = np.bincount(
                    (band + rows - columns) * size + columns, entries, (2 * band + 1) * size
                )
                ordered = solve_banded(
                    (band, band), packed.reshape(-1, size), target[self._order], check_finite=False
                )
            else:
                ordered = splu(sparse.csc_array((entries, (rows, columns)), (size, size))).solve(
                    target[self._order]
                )
        except (LinAlgError, RuntimeError):
            return None
        return ordered[self._rank]
