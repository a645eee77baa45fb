"""Searches for the best path by simulation. Ipopt then finishes what it finds.

A plan gives each control in each period as a share of its range. A peak is a local optimum of the
simulated value of a plan.

1. Screen  Simulate many `patterns` of controls: constant shares, pulses, and seeded random ones.
2. Climb   From the best of each kind, take a few steps of L-BFGS-B on the simulation's gradient.
           Climb on from the highest to their peaks.
3. Retime  With few states or several peaks, a `beam` search joins the peaks' shares in the best
           order. Climb from its path too.

A period of little weight hardly moves the value, so a long horizon is searched a window at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice, zip_longest

import numpy as np
from scipy.optimize import Bounds, minimize

from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.shooting import OFF_BOUND, Run, Shooting
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.domain import bounds
from bioecon.optimum.path.beam import best_in_beam, broad_choices, pulse_choices
from bioecon.optimum.path.cycles import mismatches
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.path.patterns import LEVELS, pulse_patterns, random_patterns, spell_patterns
from bioecon.workers import doing

NARROW = 4  # starts: with no more than this, fewer patterns are screened
FEWER_STARTS = 4  # times fewer, where an earlier case or window supplies a plan
FEW_STATES = 2  # with no more than this, even a lone peak is retimed
BASIN_GAP = 0.25  # of a stock's size: screened paths this far apart may be in two basins
DISTINCT = 0.02  # of a variable's size: paths that differ by less are on one peak
MOST_BASINS = 4  # that supply a start, and one more for every 16 starts
MOST_PEAKS = 8  # that are kept
MOST_CARRIED = 3  # peaks, from one case of a sweep to the next
MOST_CONTENDERS = 3  # peaks, from which Ipopt first starts
COARSENESS = 1e-3  # of a continuous path's value: what one step in an interval may miss

TRIAL_STEPS = 8  # of L-BFGS-B, from every start
FULL_STEPS = 120  # from the best
FIRST_STEP = 0.1  # of L-BFGS-B, as a part of the norm of the shares that it starts from
LEAST_NORM = 0.03  # at which that norm is counted, so that shares near zero can still move

WINDOW_END = 1e-5  # the discount weight at which a window ends
NEXT_WINDOW = 1e-3  # and that at which the next begins


@lru_cache(maxsize=4)
def peaks_of(model: Model, rate: float, goal: Goal) -> list[Run]:
    """Return distinct peaks, the highest first. They are cached, as several callers may ask."""
    return peaks_after(model, rate, goal, ())


@doing("Searching for the best path by simulation")
def peaks_after(model: Model, rate: float, goal: Goal, neighbour: Sequence[Run]) -> list[Run]:
    """Return distinct peaks, the highest first, given the peaks of a `neighbour` in a sweep.

    The highest of those serve as starts, so that fewer new ones are needed.
    """
    equations = model.equations
    scales = scales_of(model)
    periods = goal.horizon * model.time().cuts
    limits = [*bounds(equations), *equations.constraints, *goal.constraints]
    shooting = Shooting(model, rate, periods, limits, scales, goal.scrap, goal.terminal or {})
    weights = shooting.weights
    shape = (periods, len(equations.controls))
    carried = [run.shares for run in neighbour[:MOST_CARRIED] if run.shares.shape == shape]
    starts = goal.starts // FEWER_STARTS if carried else goal.starts

    def period_at(weight: float, first: int) -> int:
        """Return the first period that weighs less than `weight`, against the period `first`."""
        return first + int(np.sum(weights[first:] >= weight * weights[first]))

    first = 0
    end = period_at(WINDOW_END, first)
    shooting.select(first, end)
    search = _WindowSearch(shooting, weights[first:end], scales.payoff)
    peaks = search.peaks(starts, [shares[:end] for shares in carried])
    if end == periods or not peaks:
        return peaks

    # The later periods are searched for the highest peak alone, and lent to the others.
    plans = [np.resize(run.shares, shape) for run in peaks]
    best = plans[0]
    while end < periods:
        shooting.value(best[first:end])  # the next window starts on this path
        first = period_at(NEXT_WINDOW, first)
        end = period_at(WINDOW_END, first)
        shooting.select(first, end)
        search = _WindowSearch(shooting, weights[first:end], scales.payoff)
        best[first:end] = _continue_cycle(best[:first], end - first)
        later_peaks = search.peaks(starts // FEWER_STARTS, [best[first:end]])
        if later_peaks:
            for plan in plans:
                plan[first:end] = later_peaks[0].shares
    shooting.select(0, periods)
    return _best_first([shooting.run(plan) for plan in plans])


def _continue_cycle(shares: np.ndarray, periods: int) -> np.ndarray:
    """Return so many more `periods` of the cycle that best fits the second half of `shares`.

    A longer cycle is charged a little for its length, so it must fit better than a shorter one.
    """
    recent = shares[-max(len(shares) // 2, 2) :].T
    misfits = {
        length: mismatch.mean() + tolerances.FADED * length
        for length, mismatch in mismatches(recent, recent.shape[1] // 2)
    }
    cycle = min(misfits, key=lambda length: misfits[length], default=1)
    return np.resize(shares[-cycle:], (periods, shares.shape[1]))


def contenders(model: Model, peaks: Sequence[Run]) -> list[Run]:
    """Return the `peaks` that may prove highest, once no limit is breached and time is exact.

    A simulated value is in doubt by twice its penalty, and in continuous time by its coarse steps.
    """
    if not peaks:
        return []

    def doubt(run: Run) -> float:
        if model.time().is_continuous:
            return 2 * run.penalty + COARSENESS * abs(run.value)
        return 2 * run.penalty

    to_beat = peaks[0].value - doubt(peaks[0])
    return [run for run in peaks[:MOST_CONTENDERS] if run.value + doubt(run) >= to_beat]


@dataclass(frozen=True)
class _WindowSearch:
    """The search for peaks in the periods that the `shooting` has selected."""

    shooting: Shooting
    weights: np.ndarray  # the discount weight of each of those periods
    payoff_scale: float  # the typical size of a period's payoff

    def peaks(self, starts: int, seeds: Sequence[np.ndarray]) -> list[Run]:
        """Return distinct peaks, highest first, from so many new `starts` and the plans `seeds`."""
        patterns = self._screen(starts)
        if starts > 2:
            trials = _best_first([self._climb(shares, TRIAL_STEPS) for shares in patterns])
            finalists = _distinct(trials)[: 1 + starts // 5]
            patterns = [run.shares for run in finalists]
        climbs = [self._climb(shares, FULL_STEPS) for shares in (*seeds, *patterns)]
        peaks = _distinct(_best_first(climbs))
        has_few_states = len(self.shooting.model.equations.states) <= FEW_STATES
        if starts > 1 and peaks and (has_few_states or len(peaks) > 1):
            peaks = self._retime(peaks, broad_choices(peaks))
            depths = pulse_choices(peaks[0])
            if depths is not None:
                peaks = self._retime(peaks, depths)
        return peaks

    def _retime(self, peaks: Sequence[Run], choices: np.ndarray) -> list[Run]:
        """Return the `peaks`, and any that are reached from a beam search over the `choices`."""
        plans = best_in_beam(self.shooting, peaks[0], choices)
        runs = [self.shooting.run(shares) for shares in plans]
        new_runs = [run for run in runs if peaks[0].distance(run.stocks) > DISTINCT / 4]
        climbs = [self._climb(run.shares, FULL_STEPS) for run in new_runs]
        return _distinct(_best_first([*peaks, *climbs]))

    def _value(self, shares: np.ndarray) -> float:
        """Return the value of `shares` kept just off their bounds, or -inf if it is not finite."""
        value = self.shooting.value(np.clip(shares, OFF_BOUND, 1 - OFF_BOUND))
        return value if np.isfinite(value) else -np.inf

    def _screen(self, starts: int) -> list[np.ndarray]:
        """Return up to so many `starts`: the most promising patterns of each kind, taken in turn.

        The best constant share comes first. A pattern with no finite value is left out.
        """
        if not starts:
            return []
        shape = (len(self.weights), len(self.shooting.model.equations.controls))
        best_constant = max((np.full(shape, level) for level in LEVELS), key=self._value)
        if starts == 1 and self._value(best_constant) > -np.inf:
            return [best_constant]

        is_wide = starts > NARROW
        runs = _best_first([self.shooting.run(shares) for shares in spell_patterns(shape, is_wide)])
        basins = [run.shares for run in _distinct(runs, BASIN_GAP, MOST_BASINS + starts // 16)]
        pulses = [max(depths, key=self._value) for depths in pulse_patterns(shape, is_wide)]
        pulses.sort(key=self._value, reverse=True)
        drawn_or_none: list[np.ndarray | None] = []
        for shares in random_patterns(shape, starts):
            drawn_or_none += [shares, None]

        # Each round takes two patterns of pulses and one of another basin. Every second round also
        # takes a random one.
        rounds = zip_longest(pulses[::2], basins[1:], pulses[1::2], drawn_or_none)
        in_turn = [shares for shares in chain.from_iterable(rounds) if shares is not None]
        patterns = [best_constant, *basins[:1], *in_turn]
        with_a_value = (shares for shares in patterns if self._value(shares) > -np.inf)
        return list(islice(with_a_value, starts))

    def _climb(self, start: np.ndarray, steps: int) -> Run:
        """Return the run that L-BFGS-B reaches from the shares `start`, in at most so many `steps`.

        It works on the shares times a `stretch`. That is the root of each period's weight, so that
        all periods count alike, over the length that the first step should have.
        """
        shooting = self.shooting
        stretch = np.repeat(np.sqrt(self.weights / self.weights[0]), start.shape[1])
        stretch /= FIRST_STEP * max(float(np.linalg.norm(stretch * start.ravel())), LEAST_NORM)
        unit = self.payoff_scale * self.weights[0]
        start = np.clip(start, OFF_BOUND, 1 - OFF_BOUND)
        start_value = self._value(start)
        if start_value == -np.inf:
            return shooting.run(start)

        def loss_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
            value = shooting.value((z / stretch).reshape(start.shape))
            gradient = shooting.gradient().ravel()
            if not np.isfinite(value + gradient.sum()):
                return 1.0, np.zeros(len(z))  # worse than the start, whose loss is 0
            return (start_value - value) / unit, -gradient / (stretch * unit)

        with np.errstate(all="ignore"):
            result = minimize(
                loss_and_gradient,
                start.ravel() * stretch,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(OFF_BOUND * stretch, (1 - OFF_BOUND) * stretch),
                options={"maxiter": steps, "maxfun": 2 * steps + 10, "ftol": 1e-8, "gtol": 1e-6},
            )
        return self._run_on_bounds((result.x / stretch).reshape(start.shape))

    def _run_on_bounds(self, shares: np.ndarray) -> Run:
        """Simulate `shares`, with those beside 0 or 1 put exactly there if that costs nothing.

        Units are read off the path, and a mere trace of a control would give it a false one.
        """
        inside = self.shooting.run(shares)
        is_at_bound = np.minimum(shares, 1 - shares) < 2 * OFF_BOUND
        on_bounds = self.shooting.run(np.where(is_at_bound, shares.round(), shares))
        noise = tolerances.RESIDUAL * self.payoff_scale * self.weights[0]
        return on_bounds if on_bounds.value > inside.value - noise else inside


def _best_first(runs: Sequence[Run]) -> list[Run]:
    """Return the `runs` that have a finite value, the highest first."""
    return sorted((run for run in runs if np.isfinite(run.value)), key=lambda run: -run.value)


def _distinct(runs: Sequence[Run], gap: float = DISTINCT, most: int = MOST_PEAKS) -> list[Run]:
    """Return up to `most` of the `runs` in order, each with stocks over `gap` from those before."""
    kept: list[Run] = []
    for run in runs:
        if len(kept) < most and all(other.distance(run.stocks) > gap for other in kept):
            kept.append(run)
    return kept
