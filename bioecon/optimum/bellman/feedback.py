"""The policy function that a solved grid gives, and the paths that it leads to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bioecon.numerics import tolerances
from bioecon.optimum.bellman.grid import Surface
from bioecon.optimum.bellman.operator import PENALTY, Operator, Solved
from bioecon.optimum.bellman.stage import Stage

# By the number of states: choices that differ by more within one cell may be on different peaks.
LEAPS = {1: 0.02, 2: 0.1, 3: 0.1}


class Decision(NamedTuple):
    controls: np.ndarray  # [control, point]
    value: np.ndarray


class Paths(NamedTuple):
    states: np.ndarray  # [dimension, year, run], with one more year than the rest
    controls: np.ndarray  # [control, year, run]
    payoff: np.ndarray  # [year, run]
    breach: np.ndarray


@dataclass(frozen=True)
class Feedback:
    """It is also a `Policy`, which scenarios can follow."""

    operator: Operator
    solved: Solved

    @property
    def stage(self) -> Stage:
        return self.operator.stage

    def later(self, year: int) -> Surface:
        continuations = self.solved.continuations
        return Surface(self.operator.grid, continuations[min(year, len(continuations) - 1)])

    def choice(self, x: np.ndarray, year: int = 0) -> np.ndarray:
        """Interpolated between the nodes' controls. Across a leap, the best of those is taken."""
        stage = self.stage
        choices = self.solved.choices
        if stage.choices is None:
            return np.zeros((0, x.shape[1]))
        corners, weights = self.operator.grid.corners(x)
        stored = min(year, len(choices) - 1)
        around = choices[stored][:, corners]
        t = (around * weights).sum(axis=1)
        spread = np.ptp(around, axis=1)
        wanted = (self.solved.controls[stored][:, corners] * weights).sum(axis=1)
        t = stage.choices.at(stage.known(x, year), x, t, wanted).t
        spread[stage.choices.free] -= LEAPS[len(x)]
        if len(leaps := np.flatnonzero((spread > 0).any(axis=0))):
            trials = np.hstack([t[:, None, leaps], around[:, :, leaps]])
            states = np.tile(x[:, leaps], trials.shape[1])
            flat = trials.reshape(len(t), -1)
            worth = self.operator.worth(self.later(year), states, flat, year, PENALTY)
            t[:, leaps] = trials[
                :, worth.reshape(-1, len(leaps)).argmax(axis=0), np.arange(len(leaps))
            ]
        return t

    def __call__(self, seen: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        stage = self.stage
        x = np.array([seen[name] for name in stage.names])
        year = round((seen["t"][0] - stage.model.elapsed) * stage.time.per_year)
        x = np.where(np.isfinite(x), x, stage.start[:, None])  # such a replicate has already failed
        controls = stage.decided(x, self.choice(x, year), year)
        return dict(zip(stage.model.equations.control_names, np.nan_to_num(controls)))

    def decision(self, x: np.ndarray, precision: float = tolerances.TRACE) -> Decision:
        """In the first year. It is maximised afresh in each state, so on no node."""
        stage = self.stage
        (t, value) = self._best(x, precision)
        controls = stage.decided(x, t, 0)
        if stage.is_brief:  # a control that is held through a step is right for the step's middle
            before = x - (stage.outcome(x, t, 0).following[:, 0] - x) / 2
            before = np.array(
                [
                    np.clip(row, *axis.nodes[[0, -1]])
                    for row, axis in zip(before, self.operator.grid.axes)
                ]
            )
            earlier = self._best(before, precision)[0]
            inside = (np.minimum(t, earlier) > 0) & (np.maximum(t, earlier) < 1)
            controls = np.where(inside, stage.decided(before, earlier, 0), controls)
        return Decision(controls, value)

    def _best(self, x: np.ndarray, precision: float) -> tuple[np.ndarray, np.ndarray]:
        later = self.later(0)
        t = self.operator.best(later, x, self.choice(x), 0, precision)
        return t, self.operator.worth(later, x, t, 0)

    def shadow_prices(self, x: np.ndarray) -> np.ndarray:
        """V'(x) as [state, point], by differences that stay on the grid."""
        prices = []
        for k, axis in enumerate(self.operator.grid.axes[: len(self.stage.model.equations.states)]):
            step = np.diff(axis.nodes)[axis.cells(x[k])[0]] / 200
            above = x.copy()
            below = x.copy()
            above[k], below[k] = (
                x[k] + step,
                np.maximum(x[k] - step, np.minimum(x[k], axis.nodes[0])),
            )
            values = self._best(np.hstack([above, below]), tolerances.EXACT)[1]
            with np.errstate(invalid="ignore"):
                prices.append(np.subtract(*values.reshape(2, -1)) / (above - below)[k])
        return np.array(prices)

    def paths(self, starts: np.ndarray, years: int, seed: int = 0) -> Paths:
        random = np.random.default_rng(seed)
        states = [starts]
        outcomes = []
        may_rest = not (self.stage.is_random or self.stage.horizon)
        for year in range(years):
            outcomes.append(
                self.stage.step(states[-1], self.choice(states[-1], year), year, random)
            )
            states.append(np.clip(outcomes[-1].following[:, 0], -1e150, 1e150))
            if (
                year % 8 == 0
                and may_rest
                and np.allclose(states[-2], states[-1], rtol=tolerances.EXACT, atol=0)
            ):
                states += states[-1:] * (years - 1 - year)
                outcomes += outcomes[-1:] * (years - 1 - year)
                break
        payoff, _, controls, breach = (np.stack(part, axis=-2) for part in zip(*outcomes))
        return Paths(np.stack(states, axis=1), controls[:, 0], payoff[0], breach)

    def earned(self, paths: Paths) -> np.ndarray:
        """The present value of each run, with the value of where it ends."""
        years = len(paths.payoff)
        ends = paths.states[:, -1]
        stage = self.stage
        if years == stage.horizon:
            tail = stage.scrap(ends)
        else:
            tail = self.operator.worth(self.later(years), ends, self.choice(ends, years), years)
        with np.errstate(all="ignore"):
            return stage.time.weights(years + 1) @ np.vstack([paths.payoff, tail])
