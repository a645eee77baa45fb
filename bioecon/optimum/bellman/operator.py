"""Bellman's operator on a grid, and its fixed point.

    (T V)(x) = max over u of  E[ payoff(x, u) + rho W(y(x, u)) ],    W(y) = E V(Z y).

V is the value function and rho the discount factor. y is the state that the controls u lead to, Z
holds the shocks that then multiply its stocks, and W is the continuation value.

For ever, V = T V is solved by policy iteration, which is Newton's method on that equation. Over a
finite horizon, it is solved by backward induction: T is applied year by year from the scrap value.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, spsolve

from bioecon.numerics.maximise import maximise
from bioecon.optimum.bellman.grid import Grid, Surface, multiply_along
from bioecon.optimum.bellman.stage import Stage
from bioecon.workers import progress

ITERATIONS = 60  # of policy iteration, at most
PATIENCE = 4  # iterations that may pass without a new least residual
RESIDUAL_MARGIN = 10  # policy iteration ends at a residual this many times below its tolerance
SHARE_MARGIN = 30  # the best shares are found this many times more closely than the tolerance
BATCH = 16_000  # points valued together, which then fit in the processor's cache
PENALTY = 1e9  # in payoff scales, for each unit of a limit that is broken
HOPELESS = -1e3  # in payoff scales: stands for the payoff where every choice gives minus infinity
MULTIPLIER_NODES = 97  # of the quadrature for a multiplier, at least
REMOTE = 0.01  # the weight of an error at a node that no path comes near
DIVERGENCE = 10  # a Newton step that multiplies the residual by this much is taken back
LEAP = 0.03  # of a control's range: a choice that moves further may have found another peak
SCAN_YEARS = 4  # between scans for other peaks, while no choice leaps
HELD_YEARS = 9  # for which a finite horizon holds a policy that has stopped changing


@dataclass(frozen=True)
class Solution:
    """The value and the policy at a grid's nodes.

    Each list has an entry for each year of a finite horizon, or a single entry for ever.
    """

    continuations: list[np.ndarray]  # W [node]
    shares: list[np.ndarray]  # [control, node], the best choice
    controls: list[np.ndarray]  # [control, node], which those shares give
    value: np.ndarray  # V [node], in the first year


class _Year(NamedTuple):
    """One year of a finite horizon, at the nodes."""

    continuation: np.ndarray
    shares: np.ndarray
    controls: np.ndarray
    value: np.ndarray
    is_settled: bool  # whether the next year's shares would have done as well
    years_to_scan: int  # earlier years for which it is enough to climb from these shares


class Operator:
    """Bellman's operator T for one stage on one grid."""

    def __init__(self, stage: Stage, grid: Grid) -> None:
        self.stage = stage
        self.grid = grid
        self._rho = stage.time.factor
        # For each dimension with a multiplier Z, the matrix from f(x) to E f(Z x) along its axis.
        self._expectations = {}
        for k, multiplier in stage.multipliers.items():
            axis = grid.axes[k]
            noise, chances = multiplier.quadrature(max(MULTIPLIER_NODES, len(axis.nodes) // 2))
            shocked = np.maximum(multiplier.at(noise), 0)[:, None] * axis.nodes
            from_table = Grid((axis,)).expectation_matrix(shocked[None], chances)
            self._expectations[k] = from_table @ axis.table_matrix()

    def expected(self, value: np.ndarray) -> np.ndarray:
        """Return the continuation value W at the nodes, from the `value` V there."""
        value = value.reshape(self.grid.shape)
        for k, matrix in self._expectations.items():
            value = multiply_along(matrix, value, k)
        return value.ravel()

    def action_value(
        self,
        continuation: Surface,
        x: np.ndarray,
        shares: np.ndarray,
        year: int,
        penalty: float = 0,
    ) -> np.ndarray:
        """Return E[payoff + rho W] of choosing the `shares` in each state x.

        Each unit of a broken limit costs `penalty` payoff scales. A result that is not finite is
        given as minus infinity.
        """
        stage = self.stage
        values = np.empty(x.shape[1])
        batch_size = max(BATCH // len(stage.chances), 1)
        for first in range(0, len(values), batch_size):
            batch = slice(first, first + batch_size)
            outcome = stage.outcome(x[:, batch], shares[:, batch], year)
            with np.errstate(all="ignore"):
                by_outcome = outcome.payoff + self._rho * continuation(outcome.following)
                mean = stage.chances @ by_outcome
            values[batch] = mean - penalty * stage.scales.payoff * outcome.breach
        return np.where(values < np.inf, values, -np.inf)

    def best_shares(
        self,
        continuation: Surface,
        x: np.ndarray,
        shares: np.ndarray,
        year: int,
        precision: float,
        scan: bool = True,
    ) -> np.ndarray:
        """Return the shares with the highest action value in each state x, to that `precision`.

        The search climbs from `shares`. With `scan`, it also climbs from the two highest peaks of a
        scan of the whole range.
        """
        choices = self.stage.choices
        if choices is None:
            return shares

        def objective(trials: np.ndarray, which: np.ndarray) -> np.ndarray:
            states = np.tile(x[:, which], trials.shape[1])
            flat_trials = trials.reshape(len(trials), -1)
            values = self.action_value(continuation, states, flat_trials, year, PENALTY)
            return values.reshape(trials.shape[1:])

        return maximise(objective, choices.scan, choices.continuous, shares, precision, scan)

    def _apply(self, continuation: Surface, shares: np.ndarray, year: int) -> np.ndarray:
        """Return the action value of the `shares` at the nodes, which is T V if they are the best.

        Minus infinity cannot be interpolated, so where it occurs the payoff counts as `HOPELESS`.
        """
        stage = self.stage
        nodes = self.grid.nodes
        values = self.action_value(continuation, nodes, shares, year)
        is_hopeless = np.isinf(values)
        if is_hopeless.any():
            following = stage.outcome(nodes[:, is_hopeless], shares[:, is_hopeless], year).following
            future = self._rho * stage.chances @ continuation(following)
            values[is_hopeless] = HOPELESS * stage.scales.payoff + future
        return values

    def _scale(self, value: np.ndarray) -> np.ndarray:
        """Return the size, which is never 0, against which an error in each `value` is measured."""
        return np.abs(value) + self.stage.scales.payoff

    def policy_iteration(
        self, value: np.ndarray, shares: np.ndarray, tolerance: float, is_near: np.ndarray
    ) -> Solution:
        """Solve V = T V by policy iteration, from a guess at the `value` and the `shares`.

        The relative error should be about `tolerance` at each node that `is_near` the paths. The
        iterate with the least residual is returned, whether or not it is that good.
        """
        nodes = self.grid.nodes
        least_residual = math.inf
        since_least = 0
        scan = True
        fallback: np.ndarray | None = None  # what value iteration would have given in the last step
        for _ in range(ITERATIONS):
            expected = self.expected(value)
            continuation = Surface(self.grid, expected)
            last_shares = shares
            shares = self.best_shares(
                continuation, nodes, shares, 0, tolerance / SHARE_MARGIN, scan
            )
            gain = self._apply(continuation, shares, 0) - value
            errors = np.abs(gain / self._scale(value)) * np.where(is_near, 1, REMOTE)
            residual = errors.max() / (1 - self._rho)
            if fallback is not None and not residual < DIVERGENCE * max(least_residual, 1):
                # Choices that leave the grid can make P no contraction. Value iteration moves them.
                value = fallback
                shares = last_shares
                fallback = None
                scan = True
                continue
            since_least += 1
            if residual < least_residual or not np.isfinite(least_residual):
                least_residual = residual
                since_least = 0
                best_iterate = (expected, shares, value)
            if residual < tolerance / RESIDUAL_MARGIN or since_least > PATIENCE:
                break
            # Peaks are sought again for as long as some state's choice leaps to another.
            scan = np.abs(shares - last_shares)[:, is_near].max(initial=0) > LEAP
            fallback = value + gain
            value = value + self._newton_step(continuation, shares, gain, self._scale(value))
        expected, shares, value = best_iterate
        return Solution([expected], [shares], [self.stage.controls(nodes, shares, 0)], value)

    def _newton_step(
        self, continuation: Surface, shares: np.ndarray, gain: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """Return the change d in V that solves (I - rho P) d = gain, where gain = T V - V.

        P takes V to its expectation next year under the `shares`, with the limiters of the
        `continuation` held fixed. With one state the system is solved directly. With more it is
        solved by GMRES, in units of `scale`.
        """
        following = self.stage.outcome(self.grid.nodes, shares, 0).following
        transition = self._rho * self.grid.expectation_matrix(following, self.stage.chances)
        count = len(gain)
        if len(self.grid.axes) == 1:
            transition = transition @ self.grid.axes[0].table_matrix(continuation.limiters[0])
            if self._expectations:  # a multiplier makes the matrix dense
                transition = transition @ self._expectations[0].toarray()
                return np.linalg.solve(np.eye(count) - transition, gain)
            return spsolve((sparse.eye_array(count) - transition).tocsc(), gain)

        def multiply(change: np.ndarray) -> np.ndarray:
            table = continuation.table_of(self.expected(change * scale))
            return change - transition @ table.ravel() / scale

        system = LinearOperator((count, count), multiply, dtype=float)
        scaled_change, _ = gmres(system, gain / scale, rtol=1e-4, restart=40, maxiter=4)
        return scale * scaled_change

    def backward_induction(self, horizon: int, tolerance: float) -> Solution:
        """Solve a finite `horizon` by backward induction from the scrap value.

        A policy that has stopped changing is held for some years without a search. Those years are
        kept if the policy is still the best in the year before them.
        """
        nodes = self.grid.nodes
        scrap = self.stage.scrap(nodes)
        scrap = np.where(np.isfinite(scrap), scrap, HOPELESS * self.stage.scales.payoff)
        middle = np.full((self.stage.size, nodes.shape[1]), 0.5)
        following = _Year(scrap, middle, middle, scrap, is_settled=False, years_to_scan=0)
        years: list[_Year] = []  # the latest first
        may_hold_before = horizon  # a hold that failed is not tried again until it has been passed
        for year in progress(range(horizon)[::-1], horizon, "Years"):
            if len(years) >= horizon - year:  # a hold has covered this year
                continue
            if following.is_settled and year < may_hold_before:
                held = self._hold_policy(following, year, tolerance)
                if held[-1].is_settled:
                    years += held
                    following = years[-1]
                    continue
                may_hold_before = year - HELD_YEARS
            following = self._solve_year(following, year, tolerance)
            years.append(following)
        years.reverse()
        return Solution(
            continuations=[solved.continuation for solved in years],
            shares=[solved.shares for solved in years],
            controls=[solved.controls for solved in years],
            value=following.value,
        )

    def _hold_policy(self, following: _Year, year: int, tolerance: float) -> list[_Year]:
        """Return years that keep the `following` one's shares, back from `year`, latest first.

        The earliest of them is solved afresh, which tests whether the shares were still the best.
        """
        earliest = max(year - HELD_YEARS, 0)
        years = []
        last = following
        for held_year in range(year, earliest, -1):
            expected = self.expected(last.value)
            value = self._apply(Surface(self.grid, expected), following.shares, held_year)
            last = following._replace(continuation=expected, value=value)
            years.append(last)
        years.append(self._solve_year(last, earliest, tolerance))
        return years

    def _solve_year(self, following: _Year, year: int, tolerance: float) -> _Year:
        """Apply T once to the `following` year's value, with a search from that year's shares."""
        nodes = self.grid.nodes
        expected = self.expected(following.value)
        continuation = Surface(self.grid, expected)
        unchanged_value = self._apply(continuation, following.shares, year)
        precision = tolerance / SHARE_MARGIN
        scan = following.years_to_scan == 0
        shares = self.best_shares(continuation, nodes, following.shares, year, precision, scan)
        value = self._apply(continuation, shares, year)
        gain = np.abs((value - unchanged_value) / self._scale(value)).max()
        is_autonomous = not self.stage.time_inputs
        years_to_scan = 0
        if np.abs(shares - following.shares).max(initial=0) < LEAP and is_autonomous:
            years_to_scan = (following.years_to_scan - 1) % SCAN_YEARS
        return _Year(
            continuation=expected,
            shares=shares,
            controls=self.stage.controls(nodes, shares, year),
            value=value,
            is_settled=bool(gain < tolerance**2 and is_autonomous),
            years_to_scan=years_to_scan,
        )
