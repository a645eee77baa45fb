"""Finds the optimal path over an infinite horizon, from finite programs that are long enough.

Away from both of its ends a long path repeats itself, with period p = 1 at a steady state. If it
does so from year k, and rho is the discount factor, its whole present value is

    sum over t < k of rho^t payoff_t  +  (sum over k <= t < k + p of rho^t payoff_t)/(1 - rho^p).

A path that never repeats is followed until its discounted payoffs are too small to count.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bioecon import limits
from bioecon.errors import SolveError
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.path.cycles import mismatches
from bioecon.optimum.path.goal import Path

FIRST_HORIZON = 160  # years, or steps if those are longer
SHORTEST_REPEAT = 5  # periods for which a path must go on repeating, if its cycle is shorter
SHOWN_GAP = 1e-5  # in scaled units: a path is printed until it repeats this closely


@dataclass(frozen=True)
class Ending:
    """How much of an endless path to show, and how it goes on."""

    years: int  # the number of periods that are worth printing
    period: int  # the length of the cycle in which the last of them repeat; 0 if they do not


def endless(
    model: Model, rate: float, solve: Callable[[int], Path], timed: bool
) -> tuple[Path, Ending]:
    """Return the years of the endless path that are free of end effects, with its whole value.

    `solve` gives a path of at least so many periods. The horizon doubles until the middle of that
    path repeats, or its second half is worth nothing. A `timed` problem can stand still for a while
    and then change, so no repeat is trusted.
    """
    model.need_discounting(rate)
    time = model.time(rate)
    horizon = FIRST_HORIZON * time.steps
    longest = int(
        min(
            time.longest_horizon,
            limits.YEARS * time.steps,
            limits.PERIODS,
            limits.PROGRAM_VARIABLES / len(model.equations.variables),
        )
    )
    while True:
        path = solve(min(horizon, longest))
        horizon = path.horizon
        weights = time.weights(horizon)
        discounted = weights * path.payoff

        repeat = None if timed else _find_repeat(path, weights)
        if repeat is not None:
            start, ending = repeat
            end = start + ending.period
            all_cycles = discounted[start:end].sum() / (1 - weights[ending.period])
            npv = discounted[:start].sum() + all_cycles
            return replace(head(path, max(end, ending.years)), npv=npv), ending

        half = horizon // 2
        if np.abs(discounted[half:]).sum() <= tolerances.TRACE * np.abs(discounted).sum():
            years = min(half, int(time.periods_until(tolerances.FADED)) + 1)
            return replace(head(path, half), npv=discounted.sum()), Ending(years, 0)

        if horizon >= longest:
            raise SolveError(
                f"{model.name}, discount {rate:g}: after {time.whole_years(horizon):,} years the "
                "path has not settled and its payoffs still count, so the value may be infinite. "
                "Give a `horizon` in years."
            )
        horizon *= 2


def _find_repeat(path: Path, weights: np.ndarray) -> tuple[int, Ending] | None:
    """Return the year in the middle half from which the path repeats best, and its ending.

    The shortest cycle that fits well enough is taken, and is shown twice once the path has settled.
    Return None if no cycle fits. `weights` has each period's discount weight.
    """
    series = np.array([*path.decided.values(), path.payoff])
    first = path.horizon // 4
    last = 3 * path.horizon // 4
    sizes = np.abs(series[:, :last]).max(axis=1, keepdims=True)
    scaled = series / np.where(sizes > 0, sizes, 1)
    for period, mismatch in mismatches(scaled, first // 2):
        gaps = sliding_window_view(mismatch[:last], max(period, SHORTEST_REPEAT)).max(axis=1)
        start = first + int(gaps[first:].argmin())
        # What is left of the approach, summed over the years to come, must not move the value.
        drift = gaps[start] * weights[start] / (1 - weights[1])
        if gaps[start] < SHOWN_GAP / 10 and drift < tolerances.TRACE:
            unsettled = np.flatnonzero(gaps[:start] > SHOWN_GAP)
            settled_from = int(unsettled[-1]) + 1 if len(unsettled) else 0
            return start, Ending(settled_from + 2 * period, period)
    return None


def head(path: Path, years: int) -> Path:
    """Return the first `years` of a path. If it is shorter, its last year is held."""

    def cut(series: np.ndarray) -> np.ndarray:
        extra = len(series) - path.horizon  # 1 for a state, which also has a final value
        return series.take(np.arange(years + extra), mode="clip")

    return replace(
        path,
        values={name: cut(series) for name, series in path.values.items()},
        payoff=cut(path.payoff),
        shadows={name: cut(series) for name, series in path.shadows.items()},
    )
