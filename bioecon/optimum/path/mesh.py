"""Where to cut a continuous path's intervals, until its value and its states stop changing."""

from collections.abc import Iterator, Mapping

import numpy as np

from bioecon.model.time import Time
from bioecon.numerics import tolerances
from bioecon.optimum.path.dense_output import CUBICS, QUADRATURE, DenseOutput

VALUE, STATES = 1e-6, 1e-4  # relative errors that are aimed for
ROUNDS, SPLIT = 7, 8  # the second is into how many parts an interval beside a switch is cut
# In years, the width of an interval beside a control that jumps, one that only bends as it meets a
# bound, and one that has no limit.
FINEST = 1 / 64
BESIDE_A_KINK = 1 / 16
IMPULSE = 8.0**-6
HUGE = 20  # in scales: a control above this may be an impulse


def first_mesh(time: Time, horizon: int, fixed: bool = False) -> tuple[float, ...]:
    """A mesh that is `fixed` will not be refined, so starts finer. Discrete time has none."""
    count = time.cuts * (4 if fixed else 1)
    return tuple(np.arange(horizon * count + 1) / count) if time.is_continuous else ()


def refined(
    dense_output: DenseOutput, sizes: Mapping[str, float], moved: np.ndarray | None, until: float
) -> np.ndarray | None:
    """`moved` is each interval's change in the last round. None if there is nothing to cut."""
    widths = dense_output.widths
    finest = FINEST * dense_output.widths.max() * (1 + tolerances.ZERO)
    bends = np.max(
        [np.abs(dense_output.series[name] @ CUBICS[3]) / size for name, size in sizes.items()],
        axis=0,
    )
    if moved is None:
        parts = np.where(bends > tolerances.RESIDUAL, 2, 1)
        parts[0] = SPLIT if parts[0] > 1 else 1  # the first control is read at this one's start
    else:
        parts = np.where((moved > STATES / 10) & (bends > STATES) & (widths > 2 * finest), 2, 1)
    graded = np.empty(0)
    for name, regimes in dense_output.regimes.items():
        huge = np.abs(dense_output.series[name]).max(axis=1) > HUGE * sizes[name]
        huge &= (regimes == 0).any(axis=1) & (widths > IMPULSE * (1 + tolerances.ZERO))
        points = np.flatnonzero(np.diff(regimes.ravel()))
        beside = np.isin(np.arange(len(widths)), [points // 3, (points + 1) // 3])
        if not regimes[0].any() and regimes[1:2].all() and (moved is None or huge[0]):
            # This may be an impulse at the start, where there is no need to seek it.
            graded = IMPULSE * SPLIT ** (np.arange(1.0, 5) if moved is None else np.zeros(1))
        parts[beside & huge & (dense_output.edges[:-1] > 0)] = SPLIT
        wanted = finest if name in dense_output.held else BESIDE_A_KINK * (1 + tolerances.ZERO)
        needed = np.minimum(np.ceil(widths / wanted), SPLIT).astype(int)
        parts = np.where(beside, np.maximum(parts, needed), parts)
    parts[dense_output.edges[:-1] >= until] = 1
    if (parts == 1).all() and not len(graded):
        return None
    cut = [
        edge + width * np.arange(n) / n for edge, width, n in zip(dense_output.edges, widths, parts)
    ]
    return np.unique(np.concatenate([*cut, graded, dense_output.edges[-1:]]).round(13))


def movement(coarse: DenseOutput, fine: DenseOutput, sizes: Mapping[str, float]) -> np.ndarray:
    """For each interval of `fine`, the most that a state moved at the ends of its year."""
    years = np.arange(fine.edges[-1] + 1)
    before = coarse.at(years)
    after = fine.at(years)
    gaps = np.max(
        [abs(before[n] - after[n]) / sizes[n] for n in sizes.keys() - fine.regimes], axis=0
    )
    return np.maximum(gaps[:-1], gaps[1:])[fine.edges[:-1].astype(int)]


def impulses(dense_output: DenseOutput) -> Iterator[tuple[str, float, float]]:
    """The control, time and amount of each burst that no refinement could spread out."""
    for name in dense_output.regimes:
        amounts = dense_output.series[name][:, 1:] @ QUADRATURE * dense_output.widths
        rates = np.abs(amounts / dense_output.widths)
        bursts = (dense_output.widths < FINEST / SPLIT) & (
            rates > HUGE * np.abs(amounts).sum() / dense_output.edges[-1]
        )
        cells = np.flatnonzero(bursts)
        for group in (
            np.split(cells, np.flatnonzero(np.diff(cells) > SPLIT) + 1) if len(cells) else ()
        ):
            yield name, dense_output.edges[group[0]], amounts[group].sum()
