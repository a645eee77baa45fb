"""The search for the best path, by simulation. Ipopt then finishes what it finds.

1. Screen  Simulate many patterns of controls: constant shares, pulses, and seeded random ones.
2. Climb   From the best of each kind, take a few steps of L-BFGS-B on the simulation's gradient.
           Climb on from the highest to their peaks.
3. Retime  With few states or several peaks, a `beam` search joins the peaks' shares in the best
           order. Climb from its path too.

A period of little weight hardly moves the value, so a long horizon is searched a window at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, product, zip_longest

import numpy as np
from scipy.optimize import Bounds, minimize

from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.shooting import OFF_BOUND, Run, Shooting
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.domain import bounds
from bioecon.optimum.path.beam import any_shares, best_in_beam, pulse_shares
from bioecon.optimum.path.cycles import mismatches
from bioecon.optimum.path.goal import Goal
from bioecon.workers import doing

LEVELS = np.array([0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.55, 0.7, 0.85, 1])
PERIODS = (*range(2, 13), 15, 20, 30)  # of pulses
DEPTHS = (0.15, 0.35, 0.55, 0.7, 0.85, 1)  # of pulses
SPELLS = (0.02, 0.08, 0.25)  # parts of the horizon, with which a pattern may open
OPENINGS = (0.001, 0.02, 0.4, 0.99)  # the shares in such a spell
NARROW = 4  # starts, for which fewer patterns are screened
APART = 0.25  # of a stock's size: screened paths this far apart may be in two basins
MOST_BASINS = 4
CARRIED = 3  # peaks, from one case of a sweep to the next
TRIAL_STEPS = 8  # of L-BFGS-B, from every start
FULL_STEPS = 120  # from the best
SEEN = 1e-5  # the discount weight at which a window ends
KEPT = 1e-3  # and that at which the next begins
DISTINCT = 0.02  # of a variable's size: paths that differ by less are on one peak
FIRST_STEP = 0.1  # of L-BFGS-B, as a part of the shares that it starts from
COARSENESS = 1e-3  # of a continuous path's value: what one step in an interval may miss


@lru_cache(maxsize=4)
def peaks_of(model: Model, rate: float, goal: Goal) -> list[Run]:
    """Distinct local optima, the highest first. Several callers may ask for the same ones."""
    return peaks_after(model, rate, goal, ())


@doing("Searching for the best path by simulation")
def peaks_after(model: Model, rate: float, goal: Goal, neighbour: Sequence[Run]) -> list[Run]:
    """The same, given the peaks of a `neighbour` in a sweep. Fewer new starts are then needed."""
    equations = model.equations
    scales = scales_of(model)
    periods = goal.horizon * model.time().cuts
    limits = [*bounds(equations), *equations.constraints, *goal.constraints]
    shooting = Shooting(model, rate, periods, limits, scales, goal.scrap, goal.terminal or {})
    weights = shooting.weights
    shape = (periods, len(equations.controls))
    carried = [run.shares for run in neighbour[:CARRIED] if run.shares.shape == shape]
    starts = goal.starts // 4 if carried else goal.starts

    def window(first: int) -> Window:
        seen = first + int(np.sum(weights[first:] >= SEEN * weights[first]))
        shooting.select(first, seen)
        return Window(shooting, weights[first:seen], scales.payoff)

    opening = window(0)
    seen = len(opening.weights)
    found = opening.peaks(starts, [shares[:seen] for shares in carried])
    if seen == periods or not found:
        return found
    # The later periods are searched for the highest peak alone, and lent to the others.
    plans = [np.resize(run.shares, shape) for run in found]
    first = 0
    while seen < periods:
        shooting.value(plans[0][first:seen])  # the next window starts on this path
        first += int(np.sum(weights[first:] >= KEPT * weights[first]))
        later = window(first)
        seen = first + len(later.weights)
        plans[0][first:seen] = _repeated(plans[0][:first], seen - first)
        for run in later.peaks(starts // 4, [plans[0][first:seen]])[:1]:
            for plan in plans:
                plan[first:seen] = run.shares
    shooting.select(0, periods)
    return _best_first([shooting.run(plan) for plan in plans])


def _repeated(shares: np.ndarray, periods: int) -> np.ndarray:
    """So many more periods of the cycle that best fits the end of `shares`."""
    recent = shares[-max(len(shares) // 2, 2) :].T
    fits = {period: moves.mean() for period, moves in mismatches(recent, recent.shape[1] // 2)}
    period = min(fits, key=lambda period: fits[period] + tolerances.FADED * period, default=1)
    return np.resize(shares[-period:], (periods, shares.shape[1]))


def contenders(model: Model, peaks: Sequence[Run]) -> list[Run]:
    """Those that may prove highest, once no limit is breached and time is followed closely."""

    def doubt(run: Run) -> float:
        return 2 * run.penalty + COARSENESS * abs(run.value) * model.time().is_continuous

    least = peaks[0].value - doubt(peaks[0]) if peaks else np.inf
    return [run for run in peaks[:3] if run.value + doubt(run) >= least]


@dataclass(frozen=True)
class Window:
    """The periods that the `shooting` has selected, with their weights and a payoff's size."""

    shooting: Shooting
    weights: np.ndarray
    scale: float

    def peaks(self, starts: int, seeds: Sequence[np.ndarray]) -> list[Run]:
        """From so many `starts` of its own, and from the shares in `seeds`."""
        patterns = self._screened(starts)
        if starts > 2:
            trials = _best_first([self._climbed(shares, TRIAL_STEPS) for shares in patterns])
            patterns = [run.shares for run in _distinct(trials)[: 1 + starts // 5]]
        found = _best_first([self._climbed(shares, FULL_STEPS) for shares in (*seeds, *patterns)])
        found = _distinct(found)
        has_few_states = len(self.shooting.model.equations.states) <= 2
        if starts > 1 and found and (has_few_states or len(found) > 1):
            found = self._retimed(found, any_shares(found))
            if (depths := pulse_shares(found)) is not None:
                found = self._retimed(found, depths)
        return found

    def _retimed(self, found: Sequence[Run], choices: np.ndarray) -> list[Run]:
        plans = best_in_beam(self.shooting, found[0], choices)
        runs = (self.shooting.run(shares) for shares in plans)
        fresh = [run for run in runs if found[0].distance(run.stocks) > DISTINCT / 4]
        climbed = [self._climbed(run.shares, FULL_STEPS) for run in fresh]
        return _distinct(_best_first([*found, *climbed]))

    @property
    def _noise(self) -> float:
        return tolerances.RESIDUAL * self.scale * self.weights[0]

    def _value(self, shares: np.ndarray) -> float:
        value = self.shooting.value(np.clip(shares, OFF_BOUND, 1 - OFF_BOUND))
        return value if np.isfinite(value) else -np.inf

    def _screened(self, starts: int) -> list[np.ndarray]:
        """The most promising patterns of each kind. The first is the best constant share."""
        if not starts:
            return []
        shape = (len(self.weights), len(self.shooting.model.equations.controls))
        steady = max((np.full(shape, level) for level in LEVELS), key=self._value)
        if starts == 1 and self._value(steady) > -np.inf:
            return [steady]
        is_wide = starts > NARROW
        runs = _best_first([self.shooting.run(shares) for shares in _phases(shape, is_wide)])
        basins = [run.shares for run in _distinct(runs, APART, MOST_BASINS + starts // 16)]
        pulses = [max(depths, key=self._value) for depths in _pulses(shape, is_wide)]
        pulses.sort(key=self._value, reverse=True)
        random = np.random.default_rng(0)
        drawn = [random.random(shape[1]) * random.random(shape) ** (k % 3) for k in range(starts)]
        # Each round takes two patterns of pulses, one of another basin, and at times a random one.
        rounds = zip_longest(pulses[::2], basins[1:], pulses[1::2], _with_gaps(drawn))
        patterns = [
            steady,
            *basins[:1],
            *(one for each in rounds for one in each if one is not None),
        ]
        return [*islice((shares for shares in patterns if self._value(shares) > -np.inf), starts)]

    def _climbed(self, start: np.ndarray, steps: int) -> Run:
        """Each period's shares are stretched by the root of its weight, so that all count alike."""
        shooting = self.shooting
        stretch = np.repeat(np.sqrt(self.weights / self.weights[0]), start.shape[1])
        stretch /= FIRST_STEP * max(float(np.linalg.norm(stretch * start.ravel())), 0.03)
        unit = self.scale * self.weights[0]
        start = np.clip(start, OFF_BOUND, 1 - OFF_BOUND)
        level = self._value(start)
        if level == -np.inf:
            return shooting.run(start)

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value = shooting.value((z / stretch).reshape(start.shape))
            slope = shooting.gradient().ravel()
            if not np.isfinite(value + slope.sum()):
                return 1.0, np.zeros(len(z))  # worse than the start
            return (level - value) / unit, -slope / (stretch * unit)

        with np.errstate(all="ignore"):
            found = minimize(
                loss,
                start.ravel() * stretch,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(OFF_BOUND * stretch, (1 - OFF_BOUND) * stretch),
                options={"maxiter": steps, "maxfun": 2 * steps + 10, "ftol": 1e-8, "gtol": 1e-6},
            )
        return self._run((found.x / stretch).reshape(start.shape))

    def _run(self, shares: np.ndarray) -> Run:
        """With shares at their bounds exactly, if that costs nothing: a trace is a false unit."""
        inside = self.shooting.run(shares)
        is_at_bound = np.minimum(shares, 1 - shares) < 2 * OFF_BOUND
        exact = self.shooting.run(np.where(is_at_bound, shares.round(), shares))
        return exact if exact.value > inside.value - self._noise else inside


def _with_gaps(patterns: Sequence[np.ndarray]) -> list[np.ndarray | None]:
    return [one for pattern in patterns for one in (pattern, None)]


def _phases(shape: tuple[int, int], is_wide: bool) -> Iterator[np.ndarray]:
    """Constant shares, also after a spell at another: resting, or taking much, can change basin."""
    times = np.arange(shape[0])[:, None] + np.zeros(shape)
    spells = {max(int(part * shape[0]), 1) for part in SPELLS} if is_wide else {shape[0] // 8}
    for level in np.clip(LEVELS, OFF_BOUND, 1 - OFF_BOUND):
        yield np.full(shape, level)
        for spell, opening in product(sorted(spells), OPENINGS if is_wide else OPENINGS[::3]):
            yield np.where(times < spell, opening, level)


def _pulses(shape: tuple[int, int], is_wide: bool) -> Iterator[list[np.ndarray]]:
    """For each period and phase, pulses of several depths."""
    times = np.arange(shape[0])[:, None] + np.zeros(shape)
    for period in (period for period in PERIODS if period < shape[0]):
        phases = range(0, period, -(-period // 12)) if is_wide else (0,)
        for phase in phases:
            is_pulse = times % period == phase
            yield [np.where(is_pulse, depth, 0.001) for depth in DEPTHS]


def _best_first(runs: Sequence[Run]) -> list[Run]:
    return sorted((run for run in runs if np.isfinite(run.value)), key=lambda run: -run.value)


def _distinct(runs: Sequence[Run], gap: float = DISTINCT, most: int = 8) -> list[Run]:
    kept: list[Run] = []
    for run in runs:
        if len(kept) < most and all(other.distance(run.stocks) > gap for other in kept):
            kept.append(run)
    return kept
