"""The optimal path for ever, from finite programs that are long enough.

Away from both of its ends a long path repeats itself, with period p = 1 at a steady state. If it
does so from year k, its whole present value is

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

FIRST, WATCHED = 160, 5  # years, or steps if those are longer
SHOWN = 1e-5  # in scaled units: a path is printed until it repeats this closely


@dataclass(frozen=True)
class Ending:
    years: int  # worth printing
    period: int  # with which the last of them repeat; 0 if they do not


def endless(
    model: Model, rate: float, solve: Callable[[int], Path], timed: bool
) -> tuple[Path, Ending]:
    """The years that are free of end effects, with the whole present value.

    `solve` gives a path of at least so many years. A `timed` problem can rest for a while and
    then change, so no repeat is trusted.
    """
    model.need_discounting(rate)
    time = model.time(rate)
    horizon = FIRST * time.steps
    longest = int(
        min(
            time.longest_horizon,
            min(limits.YEARS * time.steps, limits.PERIODS),
            limits.PROGRAM_VARIABLES / len(model.equations.variables),
        )
    )
    while True:
        path = solve(min(horizon, longest))
        horizon = path.horizon
        weights = time.weights(horizon)
        half = horizon // 2
        worth = weights * path.payoff
        if not timed and (found := _repeat(path, weights)):
            start, ending = found
            end = start + ending.period
            npv = worth[:start].sum() + worth[start:end].sum() / (1 - weights[ending.period])
            return replace(head(path, max(end, ending.years)), npv=npv), ending
        if np.abs(worth[half:]).sum() <= tolerances.TRACE * np.abs(worth).sum():
            npv = worth.sum()
            years = min(half, int(time.periods_until(tolerances.FADED)) + 1)
            return replace(head(path, half), npv=npv), Ending(years, 0)
        if horizon >= longest:
            raise SolveError(
                f"{model.name}, discount {rate:g}: after {time.whole_years(horizon):,} years the "
                "path has not "
                "settled and its payoffs still count, so the value may be infinite. Give a "
                "`horizon` in years."
            )
        horizon *= 2


def _repeat(path: Path, weights: np.ndarray) -> tuple[int, Ending] | None:
    """The year in the middle half from which the path repeats best, if that is well enough."""
    series = np.array([*path.decided.values(), path.payoff])
    first = path.horizon // 4
    last = 3 * path.horizon // 4
    sizes = np.abs(series[:, :last]).max(axis=1, keepdims=True)
    scaled = series / np.where(sizes > 0, sizes, 1)
    for period, moves in mismatches(scaled, first // 2):
        gaps = sliding_window_view(moves[:last], max(period, WATCHED)).max(axis=1)
        start = first + int(gaps[first:].argmin())
        # What is left of the approach, summed over the years to come, must not move the value.
        drift = gaps[start] * weights[start] / (1 - weights[1])
        if gaps[start] < SHOWN / 10 and drift < tolerances.TRACE:
            settled = 1 + np.flatnonzero(np.append(True, gaps[:start] > SHOWN)).max()
            return start, Ending(int(settled) - 1 + 2 * period, period)
    return None


def head(path: Path, years: int) -> Path:
    """The first `years` of a path. If it is shorter, its last year is held."""

    def first(series: np.ndarray) -> np.ndarray:
        return series.take(np.arange(years + len(series) - path.horizon), mode="clip")

    return replace(
        path,
        values={name: first(series) for name, series in path.values.items()},
        payoff=first(path.payoff),
        shadows={name: first(series) for name, series in path.shadows.items()},
    )
