"""Values of one parameter for which a replayed history passes through a target.

The gap N(year)/target - 1 counts as -1 once the stock has failed. Just above the value at which
it first survives, the gap can swing many times within a millionth of that value. So the search
bisects for each such edge, scans outward from it on a logarithmic scale, and refines every
change of sign.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_root

from bioecon.dynamics.replay import Replay
from bioecon.model.model import Model
from bioecon.model.variables import names_in
from bioecon.numerics import tolerances
from bioecon.numerics.roots import bisect

COARSE = 48
FINE = 400
JUMP = 1e-4  # a change of sign with a larger gap is not a root
DRAWN_GAP = 1e-8  # near enough for one of very many draws


def is_size(model: Model, name: str) -> bool:
    """Whether the parameter sets the starting stock, with no range of its own."""
    return name not in model.spec.ranges and name in names_in(
        *(state.initial for state in model.equations.states)
    )


def stock_per_unit(model: Model, name: str) -> float:
    """The starting abundance over a size parameter, if they are in proportion; or else 0."""
    value = model.parameters[name]
    start, doubled = (
        float(model.abundance_at(model.starting_values(model.values({name: v}), {})))
        for v in (value, 2 * value)
    )
    return (
        start / value
        if is_size(model, name) and start > 0 and np.isclose(doubled, 2 * start)
        else 0.0
    )


def search_range(replay: Replay, name: str, sizes: np.ndarray) -> tuple[float, float]:
    """The problem's `[ranges]`; else for a stock size, one set by the catches and known `sizes`."""
    model = replay.model
    value = replay.model.parameters[name]
    if name in model.spec.ranges:
        return model.spec.ranges[name]
    catch = replay.recorded_catch()
    if (per_unit := stock_per_unit(model, name)) and (catch.any() or len(sizes)):
        known = np.append(sizes, [catch.max(), catch.sum()] if catch.any() else [])
        return 1e-2 * known.min() / per_unit, 1e3 * known.max() / per_unit
    low, high = sorted((value / 1000, value * 100))
    return (low, high) if value else (0.0, 1.0)


def spaced(low: float, high: float, count: int) -> np.ndarray:
    return np.geomspace(low, high, count) if low > 0 else np.linspace(low, high, count)


@dataclass(frozen=True)
class Roots:
    cases: np.ndarray  # which case each root belongs to, in order
    values: np.ndarray
    reach: np.ndarray  # [lowest or highest size of a surviving run, case]
    jumps: np.ndarray  # for each case, where the size jumps over the target; NaN if nowhere


class Search:
    """Solves a batch of cases, which differ in `others` and in their target sizes."""

    def __init__(
        self,
        replay: Replay,
        name: str,
        others: Mapping[str, np.ndarray],
        year: int,
        targets: np.ndarray,
    ) -> None:
        self.replay = replay
        self.name = name
        self.year = year
        self.targets = targets
        self.position = replay.position(year, "the target's year")
        self.others = replay.model.values(others).settled(others, free=[name])
        self.low, self.high = search_range(replay, name, targets)

    def sizes(self, values: np.ndarray, cases: np.ndarray) -> np.ndarray:
        """The abundance in the target year; 0 if the stock did not get there."""
        values, cases = np.broadcast_arrays(values, cases)
        batch = {name: column[cases.ravel()] for name, column in self.others.items()}
        runs = self.replay.run(
            batch | {self.name: values.ravel()}, [self.position], steps=self.position + 1
        )
        alive = (runs.failed > self.year) & (runs.undefined >= self.year)
        return np.where(alive, runs.records[0, 0], 0.0).reshape(values.shape)

    def _gap(self, values: np.ndarray, cases: np.ndarray) -> np.ndarray:
        return np.minimum(
            self.sizes(values, cases.astype(int)) / self.targets[cases.astype(int)] - 1, 1e6
        )

    def all_roots(self) -> Roots:
        count = len(self.targets)
        coarse = spaced(self.low, self.high, COARSE)
        coarse_sizes = self.sizes(coarse, np.arange(count)[:, None])
        alive = coarse_sizes > 0
        cases, left = np.nonzero(alive[:, :-1] != alive[:, 1:])
        rising = alive[cases, left + 1]
        living = coarse[left + rising]
        dead = coarse[left + ~rising]
        edges = bisect(lambda values: self.sizes(values, cases) > 0, living, dead, 42)
        widths = np.maximum(np.abs(edges), 1e-6 * (self.high - self.low) * (self.low <= 0))
        offsets = np.append(0, np.geomspace(3e-11, 30, FINE - 1))
        fine = np.clip(
            edges[:, None] + (np.where(rising, 1, -1) * widths)[:, None] * offsets,
            self.low,
            self.high,
        )
        plain = np.flatnonzero(alive.all(axis=1))
        fine = np.vstack([fine, np.tile(spaced(self.low, self.high, FINE), (len(plain), 1))])
        cases = np.concatenate([cases, plain])
        sizes = np.concatenate([coarse_sizes.ravel(), self.sizes(fine, cases[:, None]).ravel()])
        values = np.concatenate([np.tile(coarse, count), fine.ravel()])
        cases = np.concatenate([np.repeat(np.arange(count), COARSE), np.repeat(cases, FINE)])
        order = np.lexsort((values, cases))
        values = values[order]
        cases = cases[order]
        sizes = sizes[order]
        reach = np.full((2, count), np.nan)
        np.fmin.at(reach[0], cases[sizes > 0], sizes[sizes > 0])
        np.fmax.at(reach[1], cases[sizes > 0], sizes[sizes > 0])
        above = sizes >= self.targets[cases]
        at = np.flatnonzero((above[:-1] != above[1:]) & (cases[:-1] == cases[1:]))
        roots, exact = self._refined(values[at], values[at + 1], cases[at])
        jumps = np.full(count, np.nan)
        jumps[cases[at][~exact]] = roots[~exact]
        return Roots(cases[at][exact], roots[exact], reach, jumps)

    def _refined(
        self,
        low: np.ndarray,
        high: np.ndarray,
        cases: np.ndarray,
        enough: float = tolerances.STALLED,
    ) -> tuple[np.ndarray, np.ndarray]:
        if not len(cases):
            return low, np.zeros(0, dtype=bool)
        with np.errstate(all="ignore"):
            found = find_root(
                self._gap, (low, high), args=(cases,), tolerances={"fatol": enough}, maxiter=200
            )
        return found.x, found.success & (np.abs(found.f_x) < JUMP)

    def one_root_each(self) -> np.ndarray:
        """A root for every case, NaN where there is none. Quick for very many cases.

        A few cases solved over the whole range give a narrow bracket to try first for the rest.
        """
        cases = np.arange(len(self.targets))
        roots = np.full(len(cases), np.nan)

        def attempt(which: np.ndarray, low: float, high: float) -> None:
            found, exact = self._refined(
                np.full(len(which), low), np.full(len(which), high), which, DRAWN_GAP
            )
            roots[which] = np.where(exact, found, np.nan)

        attempt(cases[:48], self.low, self.high)
        if np.isfinite(roots).any():
            low = np.nanmin(roots)
            high = np.nanmax(roots)
            attempt(
                cases[48:],
                max(self.low, low - 0.1 * (high - low)),
                min(self.high, high + 0.3 * (high - low)),
            )
        attempt(cases[48:][np.isnan(roots[48:])], self.low, self.high)
        return roots
