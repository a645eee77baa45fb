"""Bellman's operator on a grid, and its fixed point.

    (T V)(x) = max over u of  E[ payoff(x, u) + rho W(y(x, u)) ],    W(y) = E V(Z y).

For ever, V = T V is solved by policy iteration, which is Newton's method on that equation. Over a
finite horizon, T is applied backwards from the scrap value.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, spsolve

from bioecon.numerics.maximise import maximise
from bioecon.optimum.bellman.grid import Grid, Surface, along
from bioecon.optimum.bellman.stage import Stage
from bioecon.workers import progress

ITERATIONS, PATIENCE = 60, 4  # at most, and without a new least residual
BATCH = 16_000  # points valued together, which then fit in the processor's cache
PENALTY = 1e9  # in payoff scales, for each unit of a limit that is broken
HOPELESS = -1e3  # in payoff scales: stands for the payoff where every choice gives minus infinity
MULTIPLIER_NODES = 97
REMOTE = 0.01  # the weight of an error at a node that no path comes near
ASTRAY = 10  # a step that multiplies the residual by this much is taken back
LEAP = 0.03  # of a control's range: a choice that moves further may have found another peak
CALM = 4  # years between scans for other peaks, while no choice leaps
REST = 9  # years for which a finite horizon keeps a policy that has stopped changing


@dataclass(frozen=True)
class Solved:
    """For each year, or one for all years."""

    continuations: list[np.ndarray]  # W at the nodes
    choices: list[np.ndarray]  # t [control, node]
    controls: list[np.ndarray]  # that they give
    value: np.ndarray  # V at the nodes, in the first year


class _Year(NamedTuple):
    """One year of a finite horizon, at the nodes."""

    continuation: np.ndarray
    choices: np.ndarray
    controls: np.ndarray
    value: np.ndarray
    is_settled: bool  # whether the next year's choices would have done as well
    unscanned: int  # earlier years for which it is enough to climb from these choices


class Operator:
    def __init__(self, stage: Stage, grid: Grid) -> None:
        self.stage = stage
        self.grid = grid
        self._rho = stage.time.factor
        self._expectations = {}
        for k, multiplier in stage.multipliers.items():
            axis = grid.axes[k]
            noise, chances = multiplier.quadrature(max(MULTIPLIER_NODES, len(axis.nodes) // 2))
            shocked = np.maximum(multiplier.at(noise), 0)[:, None] * axis.nodes
            self._expectations[k] = (
                Grid((axis,)).mean_over(shocked[None], chances) @ axis.interleaving()
            )

    def expected(self, value: np.ndarray) -> np.ndarray:
        """W from V."""
        value = value.reshape(self.grid.shape)
        for k, matrix in self._expectations.items():
            value = along(matrix, value, k)
        return value.ravel()

    def worth(
        self, later: Surface, x: np.ndarray, t: np.ndarray, year: int, penalty: float = 0
    ) -> np.ndarray:
        """Of choosing `t` in each state, with `later` as W."""
        stage = self.stage
        found = np.empty(x.shape[1])
        size = max(BATCH // len(stage.chances), 1)
        for part in (slice(k, k + size) for k in range(0, len(found), size)):
            outcome = stage.outcome(x[:, part], t[:, part], year)
            with np.errstate(all="ignore"):
                total = stage.chances @ (outcome.payoff + self._rho * later(outcome.following))
            found[part] = total - penalty * stage.scales.payoff * outcome.breach
        return np.where(found < np.inf, found, -np.inf)

    def best(
        self,
        later: Surface,
        x: np.ndarray,
        t: np.ndarray,
        year: int,
        precision: float,
        everywhere: bool = True,
    ) -> np.ndarray:
        """The best choice in each state, starting from `t`."""
        if (choices := self.stage.choices) is None:
            return t

        def objective(trials: np.ndarray, which: np.ndarray) -> np.ndarray:
            states = np.tile(x[:, which], trials.shape[1])
            flat = trials.reshape(len(trials), -1)
            return self.worth(later, states, flat, year, PENALTY).reshape(trials.shape[1:])

        return maximise(objective, choices.scan, choices.free, t, precision, everywhere)

    def _applied(self, later: Surface, t: np.ndarray, year: int) -> np.ndarray:
        """T V at the nodes, for the choices `t`."""
        found = self.worth(later, self.grid.nodes, t, year)
        if (lost := np.isinf(found)).any():
            following = self.stage.outcome(self.grid.nodes[:, lost], t[:, lost], year).following
            found[lost] = (
                HOPELESS * self.stage.scales.payoff
                + self._rho * self.stage.chances @ later(following)
            )
        return found

    def _scale(self, value: np.ndarray) -> np.ndarray:
        return np.abs(value) + self.stage.scales.payoff

    def for_ever(
        self, value: np.ndarray, t: np.ndarray, tolerance: float, near: np.ndarray
    ) -> Solved:
        """From a guess at V and the choices, to about `tolerance` at the nodes `near` the paths."""
        least = math.inf
        waited = 0
        everywhere = True
        retreat = None
        for _ in range(ITERATIONS):
            later = Surface(self.grid, continuation := self.expected(value))
            before = t
            t = self.best(later, self.grid.nodes, t, 0, tolerance / 30, everywhere)
            gain = self._applied(later, t, 0) - value
            errors = np.abs(gain / self._scale(value)) * np.where(near, 1, REMOTE)
            residual = errors.max() / (1 - self._rho)
            if retreat is not None and not residual < ASTRAY * max(least, 1):
                # Choices that leave the grid can make P no contraction. Value iteration moves them.
                value = retreat
                t = before
                retreat = None
                everywhere = True
                continue
            waited += 1
            if residual < least or not np.isfinite(least):
                least = residual
                waited = 0
                best = (continuation, t, value)
            if residual < tolerance / 10 or waited > PATIENCE:
                break
            # Peaks are sought again for as long as some state's choice leaps to another.
            everywhere = np.abs(t - before)[:, near].max(initial=0) > LEAP
            retreat = value + gain
            value = value + self._correction(later, t, gain, self._scale(value))
        continuation, t, value = best
        return Solved([continuation], [t], [self.stage.decided(self.grid.nodes, t, 0)], value)

    def _correction(
        self, later: Surface, t: np.ndarray, gain: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """Solve (I - rho P) d = gain, where P takes V to its expectation under the choices `t`."""
        following = self.stage.outcome(self.grid.nodes, t, 0).following
        motion = self._rho * self.grid.mean_over(following, self.stage.chances)
        count = len(gain)
        if len(self.grid.axes) == 1:
            motion = motion @ self.grid.axes[0].interleaving(later.shares[0])
            if self._expectations:
                return np.linalg.solve(
                    np.eye(count) - motion @ self._expectations[0].toarray(), gain
                )
            return spsolve((sparse.eye_array(count) - motion).tocsc(), gain)

        def apply(d: np.ndarray) -> np.ndarray:
            return d - motion @ later.table_of(self.expected(d * scale)).ravel() / scale

        system = LinearOperator((count, count), apply, dtype=float)
        return scale * gmres(system, gain / scale, rtol=1e-4, restart=40, maxiter=4)[0]

    def backwards(self, horizon: int, tolerance: float) -> Solved:
        """A policy that has stopped changing is kept for some years, if it is still best then."""
        nodes = self.grid.nodes
        scrap = self.stage.scrap(nodes)
        scrap = np.where(np.isfinite(scrap), scrap, HOPELESS * self.stage.scales.payoff)
        middle = np.full((self.stage.size, nodes.shape[1]), 0.5)
        last = _Year(scrap, middle, middle, scrap, is_settled=False, unscanned=0)
        years: list[_Year] = []  # the latest first
        rests_from = horizon  # a rest that failed is not tried again until it has been passed
        for year in progress(range(horizon)[::-1], horizon, "Years"):
            if len(years) >= horizon - year:
                continue
            if last.is_settled and year < rests_from:
                rest = self._rested(last, year, tolerance)
                if rest[-1].is_settled:
                    years += rest
                    last = years[-1]
                    continue
                rests_from = year - REST
            last = self._decided(last, year, tolerance)
            years.append(last)
        years.reverse()
        return Solved(
            [one.continuation for one in years],
            [one.choices for one in years],
            [one.controls for one in years],
            last.value,
        )

    def _rested(self, following: _Year, year: int, tolerance: float) -> list[_Year]:
        """Years with the `following` one's choices, back from `year`; then one decided afresh."""
        rest = [following]
        first = max(year - REST, 0)
        for held in range(year, first, -1):
            continuation = self.expected(rest[-1].value)
            value = self._applied(Surface(self.grid, continuation), following.choices, held)
            rest.append(following._replace(continuation=continuation, value=value))
        return [*rest[1:], self._decided(rest[-1], first, tolerance)]

    def _decided(self, following: _Year, year: int, tolerance: float) -> _Year:
        nodes = self.grid.nodes
        before = following.choices
        continuation = self.expected(following.value)
        later = Surface(self.grid, continuation)
        kept = self._applied(later, before, year)
        t = self.best(later, nodes, before, year, tolerance / 30, not following.unscanned)
        value = self._applied(later, t, year)
        is_timeless = not self.stage.clocks
        is_calm = np.abs(t - before).max(initial=0) < LEAP and is_timeless
        gain = np.abs((value - kept) / self._scale(value)).max()
        return _Year(
            continuation=continuation,
            choices=t,
            controls=self.stage.decided(nodes, t, year),
            value=value,
            is_settled=bool(gain < tolerance**2 and is_timeless),
            unscanned=(following.unscanned - 1) % CALM * int(is_calm),
        )
