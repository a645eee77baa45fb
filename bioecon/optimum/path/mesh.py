"""Chooses the mesh of intervals on which a path in continuous time is solved.

The first mesh is even. Each round of refinement then cuts the intervals in which the path bends,
and those beside a switch, where a control meets a bound or leaves it. A control with no limit may
be an impulse, a finite amount in no time. That shows as a huge rate in an interval however narrow.
`planner.refined` runs the rounds.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from bioecon.model.time import Time
from bioecon.numerics import tolerances
from bioecon.optimum.path.dense_output import (
    BETWEEN,
    CUBICS,
    POINTS,
    QUADRATURE,
    DenseOutput,
    clusters,
)

VALUE = 1e-6  # the relative error in the present value that is aimed for
STATES = 1e-4  # and that in the states
MOST_ROUNDS = 7  # of refinement
MOST_PARTS = 8  # into which a round cuts one interval
FIXED_MESH_PARTS = 4  # a mesh that will not be refined starts this many times finer

# The width to which an interval is cut beside a control that jumps. It is a share of the widest
# interval, which is at most a year.
JUMP_WIDTH = 1 / 64
KINK_WIDTH = 1 / 16  # in years: the same beside a control that only bends as it meets a bound
IMPULSE_WIDTH = 8.0**-6  # in years: the same for an impulse
IMPULSE_RATE = 20  # times its typical size: a control above this may be an impulse
_ROUNDING_MARGIN = 1 + tolerances.ZERO  # keeps an interval of just the wanted width from being cut
_EDGE_DECIMALS = 13  # edges that agree to this many places are one


def first_mesh(time: Time, horizon: int, fixed: bool = False) -> tuple[float, ...]:
    """Return the edges of an even mesh from 0 to `horizon`, or none in discrete time.

    A mesh that is `fixed` will not be refined, so it starts finer.
    """
    if not time.is_continuous:
        return ()
    per_period = time.cuts * FIXED_MESH_PARTS if fixed else time.cuts
    return tuple(np.arange(horizon * per_period + 1) / per_period)


def finer_edges(
    dense_output: DenseOutput, sizes: Mapping[str, float], moved: np.ndarray | None, until: float
) -> np.ndarray | None:
    """Return the edges of the next mesh, or None if there is nothing to cut.

    `sizes` has each variable's typical size. `moved` is each interval's `movement` in the last
    round, and is None in the first round. Intervals from the time `until` on are left whole.
    """
    edges = dense_output.edges
    widths = dense_output.widths
    jump_width = JUMP_WIDTH * widths.max() * _ROUNDING_MARGIN
    kink_width = KINK_WIDTH * _ROUNDING_MARGIN

    parts = _parts_for_bends(dense_output, sizes, moved, jump_width)
    opening_edges = np.empty(0)
    for name, regimes in dense_output.regimes.items():
        may_be_impulse = _may_hold_impulse(dense_output, name, sizes[name])
        is_beside_switch = _is_beside_switch(regimes)

        # The time of an impulse at the start is known, so edges go straight there. They are
        # graded in the first round, and the narrowest is added if the control then proves huge.
        if _is_free_only_at_start(regimes):
            if moved is None:
                opening_edges = IMPULSE_WIDTH * MOST_PARTS ** np.arange(1.0, 5)
            elif may_be_impulse[0]:
                opening_edges = np.array([IMPULSE_WIDTH])
        parts[is_beside_switch & may_be_impulse & (edges[:-1] > 0)] = MOST_PARTS

        wanted_width = jump_width if name in dense_output.piecewise_constant else kink_width
        needed = np.minimum(np.ceil(widths / wanted_width), MOST_PARTS).astype(int)
        parts = np.where(is_beside_switch, np.maximum(parts, needed), parts)
    parts[edges[:-1] >= until] = 1

    if (parts == 1).all() and not len(opening_edges):
        return None
    left_edges = [edge + width * np.arange(n) / n for edge, width, n in zip(edges, widths, parts)]
    new_edges = np.concatenate([*left_edges, opening_edges, edges[-1:]])
    return np.unique(new_edges.round(_EDGE_DECIMALS))


def _parts_for_bends(
    dense_output: DenseOutput,
    sizes: Mapping[str, float],
    moved: np.ndarray | None,
    narrowest: float,
) -> np.ndarray:
    """Return the number of parts into which each interval is cut because the path bends in it.

    A bend is measured by the largest cubic coefficient of any variable, over that variable's size.
    The first round halves every interval that bends at all. Later rounds halve one only if the
    states there still moved, and its halves would be wider than `narrowest`.
    """
    cubic_terms = [
        np.abs(dense_output.series[name] @ CUBICS[3]) / size for name, size in sizes.items()
    ]
    bends = np.max(cubic_terms, axis=0)
    if moved is None:
        parts = np.where(bends > tolerances.RESIDUAL, 2, 1)
        if parts[0] > 1:
            parts[0] = MOST_PARTS  # the first control is extrapolated to this interval's start
        return parts
    is_unsettled = (moved > STATES / 10) & (bends > STATES)
    return np.where(is_unsettled & (dense_output.widths > 2 * narrowest), 2, 1)


def _may_hold_impulse(dense_output: DenseOutput, control: str, size: float) -> np.ndarray:
    """Mark the intervals, not yet the narrowest, in which `control` is huge and off its bounds."""
    is_huge = np.abs(dense_output.series[control]).max(axis=1) > IMPULSE_RATE * size
    is_free = (dense_output.regimes[control] == BETWEEN).any(axis=1)
    return is_huge & is_free & (dense_output.widths > IMPULSE_WIDTH * _ROUNDING_MARGIN)


def _is_beside_switch(regimes: np.ndarray) -> np.ndarray:
    """Mark the intervals that hold the point before or after a change in a control's `regimes`."""
    points_before = np.flatnonzero(np.diff(regimes.ravel()))
    intervals = [points_before // POINTS, (points_before + 1) // POINTS]
    return np.isin(np.arange(len(regimes)), intervals)


def _is_free_only_at_start(regimes: np.ndarray) -> bool:
    """Return whether a control is off its bounds in the first interval, but not in the next."""
    return bool((regimes[0] == BETWEEN).all() and (regimes[1:2] != BETWEEN).all())


def movement(coarse: DenseOutput, fine: DenseOutput, sizes: Mapping[str, float]) -> np.ndarray:
    """Return how far refinement moved the states, for each interval of `fine`.

    That is the largest change in a state, over its size, at either end of the interval's year.
    """
    years = np.arange(fine.edges[-1] + 1)
    before = coarse.at(years)
    after = fine.at(years)
    states = sizes.keys() - fine.regimes  # only controls have regimes
    changes = np.max([abs(before[name] - after[name]) / sizes[name] for name in states], axis=0)
    by_year = np.maximum(changes[:-1], changes[1:])
    return by_year[fine.edges[:-1].astype(int)]


def impulses(dense_output: DenseOutput) -> Iterator[tuple[str, float, float]]:
    """Yield the control, time and amount of each burst that no refinement could spread out.

    A burst is a rate far above the control's mean, in intervals far narrower than a jump needs.
    Such intervals that lie close together make one impulse.
    """
    widths = dense_output.widths
    is_narrow = widths < JUMP_WIDTH / MOST_PARTS
    for name in dense_output.regimes:
        amounts = dense_output.series[name][:, 1:] @ QUADRATURE * widths
        rates = np.abs(amounts / widths)
        huge_rate = IMPULSE_RATE * np.abs(amounts).sum() / dense_output.edges[-1]
        bursts = np.flatnonzero(is_narrow & (rates > huge_rate))
        for intervals in clusters(bursts, MOST_PARTS):
            yield name, dense_output.edges[intervals[0]], amounts[intervals].sum()
