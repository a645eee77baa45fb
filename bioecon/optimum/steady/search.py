"""Finding every point that satisfies the steady-state conditions.

For each guess at which bounds bind, Newton's method runs from many starts. A point is kept if it
is feasible and some non-negative multipliers support it. Closed forms, where they exist, are
among the starts and label the points that they give.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bioecon import defaults
from bioecon.audit.steady import need_stationary, need_supported
from bioecon.audit.terms import Rejected
from bioecon.compile.tape import Tape
from bioecon.dynamics.scales import Scales, scales_along, scales_at_rest
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.conditions import RHO, conditions_of
from bioecon.optimum.steady.closed_form import closed_forms
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.scaled import ScaledSystem
from bioecon.optimum.steady.starts import has_many_corners, starts_for
from bioecon.tables.text import log
from bioecon.workers import doing

EXAMPLES = 2  # of each kind, from a continuum of steady states
CORRECTIONS = 12  # of a guess at which limits bind
SEARCH_SPACING = 0.05  # rates closer than this to a searched rate start from its solutions


class System(ScaledSystem):
    """The scaled conditions of a model, with the search for their solutions."""

    def __init__(
        self, model: Model, scales: Scales | None = None, starts: int = defaults.STARTS
    ) -> None:
        """`starts` is the width of any search for a path from, or to, its steady states."""
        self.path_starts = starts
        super().__init__(model, conditions_of(model), scales or scales_at_rest(model))
        self._is_local = False

    @doing("Finding the steady states")
    def points(self, rates: Sequence[float]) -> dict[float, list[Point]]:
        searched: list[float] = []
        for rate in sorted(rates):
            if (
                not searched
                or rate - searched[-1] > SEARCH_SPACING - tolerances.ZERO
                or rate == max(rates)
            ):
                searched.append(rate)
        starts, binding = starts_for(self.model, self.conditions, self.scales, self.balance)
        roots = {rate: self._roots(rate, starts, binding) for rate in searched}
        for rate in set(rates) - set(searched):
            at = int(np.searchsorted(searched, rate))
            near = [roots[other] for other in searched[at - 1 : at + 1]]
            roots[rate] = self._roots(rate, *(np.hstack(part) for part in zip(*near)))
        return {rate: self._supported(rate, *roots[rate]) for rate in rates}

    def near(self, rate: float, values: np.ndarray) -> list[Point]:
        """The steady state beside these states and controls, at the bounds that they touch."""
        z = np.zeros(len(self.units))
        rho = {RHO.name: self.model.time(rate).rho}
        z[: self.primal] = values / self.scales.variables
        touching = self.outputs(z[:, None], rho)[self.interior :] < tolerances.RESIDUAL
        supported = self._least_prices(z, touching[:, 0], rho)
        if (
            supported is not None
            and np.abs(self.outputs(supported[:, None], rho)[: self.interior]).max()
            < tolerances.TRACE
        ):
            return self._audited([self._point(rate, supported, touching[:, 0], "numeric")])
        return self._supported(rate, *self._roots(rate, z[:, None], touching))

    def _closed(self, rate: float) -> np.ndarray:
        """The closed forms' values, scaled, as [unknown, solution]."""
        columns = []
        for solution in closed_forms(self.conditions).solutions:
            values = self.values.plus({RHO.name: np.float64(self.model.time(rate).rho)})
            columns.append(
                _closed_tape(tuple(solution.items()), tuple(self.conditions.unknowns))(values)
            )
        z = np.zeros((len(self.units), len(columns)))
        z[: self.interior] = (
            np.array(columns).reshape(-1, self.interior).T / self.units[: self.interior, None]
        )
        return z[:, np.isfinite(z).all(axis=0)]

    def _roots(
        self, rate: float, starts: np.ndarray, binding: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distinct solutions from `starts` and from the closed forms, admissible or not."""
        rho = {RHO.name: self.model.time(rate).rho}
        starts = starts.copy()
        bare = np.flatnonzero(~starts[self.primal :].any(axis=0))
        if len(bare):  # the conditions are linear in the prices, so least squares gives a start
            offset, matrix = self._price_equations(starts[:, bare], rho)
            matrix = (
                matrix
                * np.vstack(
                    [np.ones((self.interior - self.primal, len(bare))), binding[:, bare]]
                ).T[:, None, :]
            )
            normal = matrix.mT @ matrix
            ridge = tolerances.ZERO * normal.max(axis=(1, 2), keepdims=True) + tolerances.ROUNDING
            ridge = ridge * np.eye(normal.shape[1])
            starts[self.primal :, bare] = np.linalg.solve(
                normal + ridge, -matrix.mT @ offset[:, :, None]
            )[:, :, 0].T
        closed = self._closed(rate)
        starts = np.hstack([closed, starts])
        binding = np.hstack([np.tile(self.equalities[:, None], closed.shape[1]), binding])
        z, found = self.solve(starts, binding, {RHO.name: np.full(starts.shape[1], rho[RHO.name])})
        z, binding = self._distinct(z[:, found], binding[:, found])
        return (
            self._corrected(z, binding, rho) if has_many_corners(self.conditions) else (z, binding)
        )

    def _distinct(self, z: np.ndarray, binding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = np.where(np.abs(z) < tolerances.EXACT, 0.0, z)
        keys = np.vstack([z[: self.primal].round(7) + 0.0, binding])
        first = np.sort(np.unique(keys, axis=1, return_index=True)[1])
        return z[:, first], binding[:, first]

    def _corrected(
        self, z: np.ndarray, binding: np.ndarray, rho: Mapping[str, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Too many limits to guess at: bind those that are broken, and free those that pull."""
        for _ in range(CORRECTIONS):
            broken = self.outputs(z, rho)[self.interior :] < -tolerances.ZERO
            wanted = np.where(binding, z[self.interior :] > -tolerances.ZERO, broken)
            wanted |= self.equalities[:, None]
            if not (wrong := (wanted != binding).any(axis=0)).any():
                break
            given = {name: np.full(wrong.sum(), value) for name, value in rho.items()}
            z[:, wrong], found = self.solve(z[:, wrong], wanted[:, wrong], given)
            wrong[wrong] = ~found
            z, binding = self._distinct(z[:, ~wrong], wanted[:, ~wrong])
        return z, binding

    def _supported(self, rate: float, z: np.ndarray, binding: np.ndarray) -> list[Point]:
        rho = {RHO.name: self.model.time(rate).rho}
        outputs = self.outputs(z, rho)
        slacks = outputs[self.interior :]
        # Far out, a residual can vanish without a root: think of 1/X.
        feasible = (slacks > -tolerances.ZERO).all(axis=0) & (
            np.abs(z[: self.primal]).max(axis=0, initial=0) < 1e6
        )
        signs_right = self.admissible(z, rho)
        closed = self._closed(rate)
        points: list[Point] = []
        tried: list[np.ndarray] = []
        for k in np.flatnonzero(feasible):
            column = z[:, k]
            touching = slacks[:, k] < tolerances.ZERO
            if _is_among(column[: self.primal], tried):
                continue
            if touching.sum() > binding[:, k].sum() or not column[: len(self.scales.states)].all():
                tried.append(column[: self.primal])
                supported = self._least_prices(column, touching, rho)
            else:
                supported = column if signs_right[k] else None
            if supported is not None:
                tried.append(column[: self.primal])
                exact = _is_among(supported[: self.interior], closed[: self.interior].T)
                point = self._point(
                    rate, supported, touching, "closed form" if exact else "numeric"
                )
                twin = any(
                    not p.isolated
                    and np.isclose(
                        p.payoff,
                        point.payoff,
                        rtol=tolerances.TRACE,
                        atol=tolerances.ZERO * self.scales.payoff,
                    )
                    for p in points
                )
                shown = sum(not p.isolated and p.kind == point.kind for p in points)
                if np.isfinite(point.payoff) and not twin and (point.isolated or shown < EXAMPLES):
                    points.append(point)
        order = {"interior": 0, "satiated": 1, "corner": 2}
        return sorted(
            self._audited(points),
            key=lambda p: (order[p.kind], -p.scaled[: len(self.scales.states)].sum()),
        )

    def _audited(self, points: Sequence[Point]) -> list[Point]:
        """Those that pass, at once or when solved again in their own units. Others are no roots."""
        kept: list[Point] = []
        for point in points:
            for found in [point] if self._passes(point) else self._solved_again(point):
                own = found.scaled[: self.primal]
                if not _is_among(own, [other.scaled[: self.primal] for other in kept]):
                    kept.append(found)
        return kept

    def _passes(self, point: Point) -> bool:
        try:
            need_stationary(self.model, point.values, point.payoff)
            need_supported(self.model, point.discount, point.values, point.shadows)
        except Rejected as fault:
            log.debug("%s: %s is no steady state: %s.", self.model.name, point.values, fault)
            return False
        return True

    def _solved_again(self, point: Point) -> list[Point]:
        if self._is_local:
            return []
        values = np.array([*point.values.values()])
        local = System(self.model, scales_along(self.model, values[:, None]))
        local._is_local = True
        found = local.near(point.discount, values)
        return [replace(one, scaled=one.scaled * local.units / self.units) for one in found]


def _is_among(point: np.ndarray, others: Sequence[np.ndarray] | np.ndarray) -> bool:
    others = np.reshape(others, (-1, len(point)))
    allowed = tolerances.TRACE + tolerances.RESIDUAL * np.abs(others)
    return bool((np.abs(others - point) <= allowed).all(axis=1).any())


@lru_cache(maxsize=256)
def _closed_tape(steps: tuple, unknowns: tuple) -> Tape:
    return Tape(unknowns, steps)
