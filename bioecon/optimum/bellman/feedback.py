"""The policy function that a solved grid gives, and the paths that it leads to.

Between the nodes, a simulation interpolates the controls, which is quick. A decision that is to be
reported is maximised afresh against the continuation value, which is more accurate.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bioecon.numerics import tolerances
from bioecon.optimum.bellman.grid import Surface
from bioecon.optimum.bellman.operator import PENALTY, Operator, Solution
from bioecon.optimum.bellman.stage import Stage

# By the number of states: shares that differ by more within one cell may be on different peaks.
LEAPS = {1: 0.02, 2: 0.1, 3: 0.1}
STEPS_IN_CELL = 200  # a shadow price is differenced over a step this many times shorter than a cell
LARGEST_STATE = 1e150  # a simulated state is cut to this, far short of overflow
STEADY_CHECK_YEARS = 8  # between the checks of whether a simulation has reached a steady state


class Decision(NamedTuple):
    """The best controls at each point, and the value there."""

    controls: np.ndarray  # [control, point]
    value: np.ndarray  # [point]


class Paths(NamedTuple):
    """Simulated runs of a policy."""

    states: np.ndarray  # [dimension, year, run], with one more year than the rest
    controls: np.ndarray  # [control, year, run]
    payoff: np.ndarray  # [year, run]
    breach: np.ndarray  # [year, run], the total by which limits could not be kept


@dataclass(frozen=True)
class Feedback:
    """A solution of Bellman's equation, as a function of any state.

    It is also a `Policy`, which scenarios can follow.
    """

    operator: Operator
    solution: Solution

    @property
    def stage(self) -> Stage:
        return self.operator.stage

    def continuation(self, year: int) -> Surface:
        """Return the continuation value W that the decision in that `year` looks ahead to."""
        continuations = self.solution.continuations
        return Surface(self.operator.grid, continuations[min(year, len(continuations) - 1)])

    def interpolated_value(self, x: np.ndarray) -> np.ndarray:
        """Return the first year's V at the states x, interpolated between the nodes."""
        return Surface(self.operator.grid, self.solution.value)(x)

    def value_of_choice(self, x: np.ndarray, year: int) -> np.ndarray:
        """Return the action value of the policy's own `choice` at the states x in that `year`."""
        return self.operator.action_value(self.continuation(year), x, self.choice(x, year), year)

    def choice(self, x: np.ndarray, year: int = 0) -> np.ndarray:
        """Return the shares [control, point] that give the controls interpolated between nodes.

        Where the policy leaps within a cell, a blend of two peaks may be poor. There the best is
        taken of the interpolated shares and those at the cell's corners.
        """
        stage = self.stage
        if stage.choices is None:
            return np.zeros((0, x.shape[1]))
        corners, weights = self.operator.grid.corners(x)
        stored_year = min(year, len(self.solution.shares) - 1)
        corner_shares = self.solution.shares[stored_year][:, corners]  # [control, corner, point]
        corner_controls = self.solution.controls[stored_year][:, corners]
        shares = (corner_shares * weights).sum(axis=1)
        wanted = (corner_controls * weights).sum(axis=1)
        shares = stage.choices.at(stage.known(x, year), x, shares, wanted).shares
        # For a control with listed values, any difference between the corners is a leap.
        excess = np.ptp(corner_shares, axis=1)
        excess[stage.choices.continuous] -= LEAPS[len(x)]
        leaps = np.flatnonzero((excess > 0).any(axis=0))
        if len(leaps):
            trials = np.hstack([shares[:, None, leaps], corner_shares[:, :, leaps]])
            states = np.tile(x[:, leaps], trials.shape[1])
            flat_trials = trials.reshape(len(shares), -1)
            continuation = self.continuation(year)
            values = self.operator.action_value(continuation, states, flat_trials, year, PENALTY)
            best = values.reshape(-1, len(leaps)).argmax(axis=0)
            shares[:, leaps] = trials[:, best, np.arange(len(leaps))]
        return shares

    def __call__(self, seen: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return each control for each replicate, from the states and the time `t` that it sees."""
        stage = self.stage
        x = np.array([seen[name] for name in stage.names])
        year = round((seen["t"][0] - stage.model.elapsed) * stage.time.per_year)
        x = np.where(np.isfinite(x), x, stage.start[:, None])  # such a replicate has already failed
        controls = stage.controls(x, self.choice(x, year), year)
        return dict(zip(stage.model.equations.control_names, np.nan_to_num(controls)))

    def decision(self, x: np.ndarray, precision: float = tolerances.TRACE) -> Decision:
        """Return the first year's best controls and value, maximised afresh at each state x.

        In continuous time, a control that is held through a step is right for the step's middle. So
        a control that is not at a bound is taken from the state half a step before x.
        """
        stage = self.stage
        shares, value = self._maximise(x, precision)
        controls = stage.controls(x, shares, 0)
        if stage.is_brief:
            following = stage.outcome(x, shares, 0).following[:, 0]
            earlier = x - (following - x) / 2
            for k, axis in enumerate(self.operator.grid.axes):
                earlier[k] = np.clip(earlier[k], axis.nodes[0], axis.nodes[-1])
            earlier_shares, _ = self._maximise(earlier, precision)
            is_above_bound = np.minimum(shares, earlier_shares) > 0
            is_below_bound = np.maximum(shares, earlier_shares) < 1
            earlier_controls = stage.controls(earlier, earlier_shares, 0)
            controls = np.where(is_above_bound & is_below_bound, earlier_controls, controls)
        return Decision(controls, value)

    def _maximise(self, x: np.ndarray, precision: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the first year's best shares at the states x, and their action value, T V."""
        continuation = self.continuation(0)
        shares = self.operator.best_shares(continuation, x, self.choice(x), 0, precision)
        return shares, self.operator.action_value(continuation, x, shares, 0)

    def shadow_prices(self, x: np.ndarray) -> np.ndarray:
        """Return V'(x) as [state, point], by central differences that do not go below the grid."""
        state_count = len(self.stage.model.equations.states)
        prices = []
        for k, axis in enumerate(self.operator.grid.axes[:state_count]):
            cell, _ = axis.cells(x[k])
            step = np.diff(axis.nodes)[cell] / STEPS_IN_CELL
            above = x.copy()
            below = x.copy()
            above[k] = x[k] + step
            below[k] = np.maximum(x[k] - step, np.minimum(x[k], axis.nodes[0]))
            _, values = self._maximise(np.hstack([above, below]), tolerances.EXACT)
            value_above, value_below = values.reshape(2, -1)
            with np.errstate(invalid="ignore"):
                prices.append((value_above - value_below) / (above - below)[k])
        return np.array(prices)

    def paths(self, starts: np.ndarray, years: int, seed: int = 0) -> Paths:
        """Simulate the policy for so many `years`, from the states `starts` [dimension, run].

        For ever and without shocks, runs that have all reached a steady state are continued by
        repeating their last year.
        """
        stage = self.stage
        random = np.random.default_rng(seed)
        states = [starts]
        outcomes = []
        may_settle = not (stage.is_random or stage.horizon)
        for year in range(years):
            x = states[-1]
            outcome = stage.drawn_outcome(x, self.choice(x, year), year, random)
            following = np.clip(outcome.following[:, 0], -LARGEST_STATE, LARGEST_STATE)
            outcomes.append(outcome)
            states.append(following)
            is_checked = may_settle and year % STEADY_CHECK_YEARS == 0
            if is_checked and np.allclose(x, following, rtol=tolerances.EXACT, atol=0):
                years_left = years - 1 - year
                states += [following] * years_left
                outcomes += [outcome] * years_left
                break
        return Paths(
            states=np.stack(states, axis=1),
            controls=np.stack([outcome.controls for outcome in outcomes], axis=-2)[:, 0],
            payoff=np.stack([outcome.payoff for outcome in outcomes], axis=-2)[0],
            breach=np.stack([outcome.breach for outcome in outcomes], axis=-2),
        )

    def earned(self, paths: Paths) -> np.ndarray:
        """Return the present value of each run's payoffs, and of the state in which it ends."""
        stage = self.stage
        years = len(paths.payoff)
        ends = paths.states[:, -1]
        tail = stage.scrap(ends) if years == stage.horizon else self.value_of_choice(ends, years)
        with np.errstate(all="ignore"):
            return stage.time.weights(years + 1) @ np.vstack([paths.payoff, tail])


def systematic_sample(cumulative: np.ndarray, count: int) -> np.ndarray:
    """Return `count` positions, at even quantiles of weights with these `cumulative` sums."""
    return np.searchsorted(cumulative / cumulative[-1], (np.arange(count) + 0.5) / count)
