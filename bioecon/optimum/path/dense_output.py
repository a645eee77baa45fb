"""A path in continuous time: a cubic in each interval of a mesh, through Radau's three points."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from bioecon.numerics import tolerances

NODES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])  # the start, then the three points
QUADRATURE = np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36
CUBICS = np.linalg.inv(polynomial.polyvander(NODES, 3))  # from values to coefficients
SLOPES = polynomial.polyval(NODES[1:], polynomial.polyder(CUBICS)).T  # [point, node]
TO_START = np.linalg.inv(polynomial.polyvander(NODES[1:], 2))[0]  # extends a parabola back


class Switch(NamedTuple):
    time: float
    control: str
    before: str  # "min", "max" or "between"
    after: str


@dataclass(frozen=True)
class DenseOutput:
    edges: np.ndarray  # of the intervals, in years from the start
    series: Mapping[str, np.ndarray]  # [interval, node] of states, controls and shadow prices
    regimes: Mapping[
        str, np.ndarray
    ]  # [interval, point] of each control: -1 at its min, 1 at its max
    held: frozenset[str]  # the controls with one value in an interval, which may jump
    value_error: float = np.nan  # relative: the change at the last refinement
    state_error: float = np.nan
    is_stalled: bool = False  # whether a still finer mesh was wanted, and could not be solved

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def times(self) -> np.ndarray:
        """Of the values in `series`, as [interval, node]."""
        return self.edges[:-1, None] + self.widths[:, None] * NODES

    def _places(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell = np.searchsorted(self.edges[1:-1], times + tolerances.MOMENT, side="right")
        return cell, np.clip((times - self.edges[cell]) / self.widths[cell], 0, 1)

    def at(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Where a control jumps, it has its later value."""
        cell, share = self._places(times)
        basis = polynomial.polyvander(share, 3) @ CUBICS
        found = {}
        for name, values in self.series.items():
            own = values[cell]
            moved = (basis * (own - own[..., :1])).sum(axis=-1)
            found[name] = (
                np.clip(own[..., 0] + moved, own.min(axis=-1), own.max(axis=-1))
                if name in self.regimes
                else own[..., 0] + moved
            )
        return found

    def integral(self, name: str, times: np.ndarray) -> np.ndarray:
        """From the start until each of `times`."""
        (cell, share) = self._places(times)
        values = self.series[name]
        before = np.append(0, np.cumsum(values[:, 1:] @ QUADRATURE * self.widths))
        basis = polynomial.polyvander(share, 4) @ polynomial.polyint(CUBICS)
        return before[cell] + (basis * values[cell]).sum(axis=-1) * self.widths[cell]

    def by_tick(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """At the four stages of Runge-Kutta steps. A control has its mean over the step."""
        found = self.at(times)
        ends = times.reshape(-1, 4)[:, [0, 3]]
        for name in self.regimes:
            means = np.diff(self.integral(name, ends)) / np.diff(ends)
            found[name] = means.repeat(4).reshape(times.shape)
        return found

    def switches(self) -> list[Switch]:
        """Where a control meets a bound or leaves it. Changes within a few intervals are one."""
        words = {-1: "min", 0: "between", 1: "max"}
        found = []
        for name, regimes in self.regimes.items():
            for first, last in changes(regimes):
                before = regimes[first, 0]
                after = regimes[last, -1]
                if before != after or self.edges[last + 1] - self.edges[first] > 0.1:
                    found.append(
                        Switch(self._moment(name, first, last), name, words[before], words[after])
                    )
        return sorted(found)

    def _moment(self, name: str, first: int, last: int) -> float:
        """A jump is put where it would take the same total. A kink, between two points."""
        values = self.series[name]
        ends = self.edges[[first, last + 1]]
        before = values[first, 1]
        after = values[last, -1]
        steps = np.abs(np.diff(values[first : last + 1, 1:].ravel()))
        if (
            steps.max() > 0.45 * abs(after - before) > 0
            and steps.max() > 0.02 * np.abs(values).mean()
        ):
            excess = np.diff(self.integral(name, ends))[0] - after * np.ptp(ends)
            return float(ends[0] + np.clip(excess / (before - after), 0, np.ptp(ends)))
        times = self.times[first : last + 1, 1:].ravel()
        at = int(np.flatnonzero(np.diff(self.regimes[name][first : last + 1].ravel()))[0])
        return float(times[at : at + 2].mean())


def changes(regimes: np.ndarray) -> list[tuple[int, int]]:
    """The first and last interval of each stretch in which the regime changes, with a margin."""
    cells = np.flatnonzero(np.diff(regimes.ravel())) // 3
    groups = np.split(cells, np.flatnonzero(np.diff(cells) > 4) + 1) if len(cells) else []
    return [(max(g[0] - 1, 0), min(g[-1] + 3, len(regimes) - 1)) for g in groups]
