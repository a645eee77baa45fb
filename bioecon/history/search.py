"""Root finding for the values of one parameter at which a replayed history meets a target.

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

COARSE = 48  # values in the scan of the whole range, which brackets each edge of survival
FINE = 400  # values in the scan outward from an edge
EDGE_HALVINGS = 42  # in the bisection for an edge
# The distances of that scan from the edge, as multiples of the edge's own value.
EDGE_OFFSETS = np.append(0, np.geomspace(3e-11, 30, FINE - 1))
LEAST_EDGE_SIZE = 1e-6  # of a range that is not positive: it stands in for an edge at zero
LARGEST_GAP = 1e6  # a larger gap is cut to this, so that the root finder sees no infinity
JUMP = 1e-4  # a change of sign with a larger gap is not a root
DRAWN_GAP = 1e-8  # near enough for one of very many draws
ROOT_ITERATIONS = 200  # at most
PILOT_CASES = 48  # that are solved over the whole range, to find a bracket for the rest
# That bracket reaches beyond the pilots' roots by these shares of their range.
BRACKET_BELOW = 0.1
BRACKET_ABOVE = 0.3


def is_size(model: Model, name: str) -> bool:
    """Return whether the parameter sets the starting stock, and has no range under [ranges]."""
    if name in model.spec.ranges:
        return False
    return name in names_in(*(state.initial for state in model.equations.states))


def stock_per_unit(model: Model, name: str) -> float:
    """Return the starting abundance over a size parameter, if they are in proportion; or else 0."""

    def starting_abundance(value: float) -> float:
        return float(model.abundance_at(model.starting_values(model.values({name: value}), {})))

    stated = model.parameters[name]
    start = starting_abundance(stated)
    doubled = starting_abundance(2 * stated)
    if is_size(model, name) and start > 0 and np.isclose(doubled, 2 * start):
        return start / stated
    return 0.0


def search_range(replay: Replay, name: str, sizes: np.ndarray) -> tuple[float, float]:
    """Return the lowest and highest values of a parameter to search, by default its [ranges].

    Without those, a stock's size runs from 0.01 of the least to 1,000 times the greatest of the
    known `sizes`, the largest catch and the total catch. Any other parameter runs from 0.001 to 100
    times its own value, or from 0 to 1 if that is 0.
    """
    model = replay.model
    value = model.parameters[name]
    if name in model.spec.ranges:
        return model.spec.ranges[name]
    catch = replay.recorded_catch()
    per_unit = stock_per_unit(model, name)
    if per_unit and (catch.any() or len(sizes)):
        catch_sizes = [catch.max(), catch.sum()] if catch.any() else []
        guides = np.append(sizes, catch_sizes)
        return 1e-2 * guides.min() / per_unit, 1e3 * guides.max() / per_unit
    if not value:
        return 0.0, 1.0
    low, high = sorted((value / 1000, value * 100))
    return low, high


def _spaced(low: float, high: float, count: int) -> np.ndarray:
    """Return values that are even in their logs, or in themselves if `low` is not positive."""
    return np.geomspace(low, high, count) if low > 0 else np.linspace(low, high, count)


@dataclass(frozen=True)
class Roots:
    """Every root of a batch of cases, and what explains a case that has none."""

    cases: np.ndarray  # which case each root belongs to, in order
    values: np.ndarray  # rising within each case
    size_range: np.ndarray  # [lowest or highest, case], of the runs that survive; NaN if none does
    jumps: np.ndarray  # for each case, where the size jumps over the target; NaN if nowhere


class Search:
    """The search for values of the parameter `name` that give the stock its target size in `year`.

    It solves a batch of cases together. They differ in their `targets`, and in the parameters
    `others`, each of which has an entry for every case.
    """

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
        """Return the abundance in the target year, or 0 if the stock did not get there.

        The parameter's `values` and the numbers of their `cases` are broadcast together.
        """
        values, cases = np.broadcast_arrays(values, cases)
        batch = {name: column[cases.ravel()] for name, column in self.others.items()}
        batch[self.name] = values.ravel()
        runs = self.replay.run(batch, [self.position], steps=self.position + 1)
        is_alive = (runs.failed > self.year) & (runs.undefined >= self.year)
        return np.where(is_alive, runs.records[0, 0], 0.0).reshape(values.shape)

    def _gap(self, values: np.ndarray, cases: np.ndarray) -> np.ndarray:
        """Return N(year)/target - 1. The root finder may turn the `cases` into floats."""
        cases = cases.astype(int)
        return np.minimum(self.sizes(values, cases) / self.targets[cases] - 1, LARGEST_GAP)

    def all_roots(self) -> Roots:
        """Return every root that the scans bracket, for every case."""
        count = len(self.targets)
        cases, values, sizes = self._scan()
        survives = sizes > 0
        size_range = np.full((2, count), np.nan)
        np.fmin.at(size_range[0], cases[survives], sizes[survives])
        np.fmax.at(size_range[1], cases[survives], sizes[survives])
        is_above = sizes >= self.targets[cases]
        before = np.flatnonzero((is_above[:-1] != is_above[1:]) & (cases[:-1] == cases[1:]))
        crossing_cases = cases[before]
        crossings, is_root = self._refine(values[before], values[before + 1], crossing_cases)
        jumps = np.full(count, np.nan)
        jumps[crossing_cases[~is_root]] = crossings[~is_root]
        return Roots(crossing_cases[is_root], crossings[is_root], size_range, jumps)

    def _scan(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the case, value and size of each trial, sorted by case and then by value.

        Every case has a coarse scan, and a fine one from each edge of survival. A case that
        survives throughout has a fine scan of the whole range instead.
        """
        every_case = np.arange(len(self.targets))
        coarse = _spaced(self.low, self.high, COARSE)
        coarse_sizes = self.sizes(coarse, every_case[:, None])
        survives = coarse_sizes > 0
        edge_cases, beside_edges = self._values_beside_edges(coarse, survives)
        safe_cases = np.flatnonzero(survives.all(axis=1))
        whole_range = np.tile(_spaced(self.low, self.high, FINE), (len(safe_cases), 1))
        fine = np.vstack([beside_edges, whole_range])
        fine_cases = np.concatenate([edge_cases, safe_cases])
        fine_sizes = self.sizes(fine, fine_cases[:, None])

        cases = np.concatenate([np.repeat(every_case, COARSE), np.repeat(fine_cases, FINE)])
        values = np.concatenate([np.tile(coarse, len(every_case)), fine.ravel()])
        sizes = np.concatenate([coarse_sizes.ravel(), fine_sizes.ravel()])
        order = np.lexsort((values, cases))
        return cases[order], values[order], sizes[order]

    def _values_beside_edges(
        self, coarse: np.ndarray, survives: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the case of each edge of survival, and values [edge, trial] on its living side.

        `survives` [case, value] says whether the stock survives at each of the `coarse` values.
        """
        cases, left = np.nonzero(survives[:, :-1] != survives[:, 1:])
        lives_above = survives[cases, left + 1]
        living = np.where(lives_above, coarse[left + 1], coarse[left])
        dead = np.where(lives_above, coarse[left], coarse[left + 1])
        edges = bisect(lambda values: self.sizes(values, cases) > 0, living, dead, EDGE_HALVINGS)
        least_size = LEAST_EDGE_SIZE * (self.high - self.low) if self.low <= 0 else 0.0
        strides = np.where(lives_above, 1, -1) * np.maximum(np.abs(edges), least_size)
        trials = edges[:, None] + strides[:, None] * EDGE_OFFSETS
        return cases, np.clip(trials, self.low, self.high)

    def _refine(
        self,
        low: np.ndarray,
        high: np.ndarray,
        cases: np.ndarray,
        tolerance: float = tolerances.STALLED,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where the gap changes sign in each bracket, and whether that is a true root.

        The method is Chandrupatla's, and it stops at a gap below `tolerance`.
        """
        if not len(cases):
            return low, np.zeros(0, dtype=bool)
        with np.errstate(all="ignore"):
            result = find_root(
                self._gap,
                (low, high),
                args=(cases,),
                tolerances={"fatol": tolerance},
                maxiter=ROOT_ITERATIONS,
            )
        return result.x, result.success & (np.abs(result.f_x) < JUMP)

    def one_root_each(self) -> np.ndarray:
        """Return one root for every case, or NaN where none is found. It suits very many cases.

        A few cases solved over the whole range give a narrow bracket to try first for the rest.
        """
        cases = np.arange(len(self.targets))
        roots = np.full(len(cases), np.nan)

        def solve_between(which: np.ndarray, low: float, high: float) -> None:
            lows = np.full(len(which), low)
            highs = np.full(len(which), high)
            crossings, is_root = self._refine(lows, highs, which, DRAWN_GAP)
            roots[which] = np.where(is_root, crossings, np.nan)

        solve_between(cases[:PILOT_CASES], self.low, self.high)
        rest = cases[PILOT_CASES:]
        if np.isfinite(roots).any():
            lowest = np.nanmin(roots)
            highest = np.nanmax(roots)
            low = max(self.low, lowest - BRACKET_BELOW * (highest - lowest))
            high = min(self.high, highest + BRACKET_ABOVE * (highest - lowest))
            solve_between(rest, low, high)
        solve_between(rest[np.isnan(roots[rest])], self.low, self.high)
        return roots
