"""The search for every point that satisfies the steady-state conditions.

For each guess at which limits bind, Newton's method runs from many starts. A root is kept if it is
feasible, some non-negative multipliers support it, and it passes the audit. Closed forms, where
they exist, are among the starts and label the points that they give.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bioecon import defaults
from bioecon.audit.steady import need_first_order_conditions, need_stationary
from bioecon.audit.terms import Rejected
from bioecon.compile.tape import Tape
from bioecon.dynamics.scales import Scales, scales_along, steady_state_scales
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.conditions import RHO, conditions_of
from bioecon.optimum.steady.closed_form import closed_forms
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.scaled import ScaledSystem
from bioecon.optimum.steady.starts import has_many_corners, starts_for
from bioecon.tables.text import log
from bioecon.workers import doing

EXAMPLES = 2  # of each kind that are listed from a continuum of steady states
CORRECTIONS = 12  # the most rounds in which a guess at the binding limits is corrected
SEARCH_SPACING = 0.05  # rates closer than this to a searched rate are warm-started from its roots
DECIMALS = 7  # to which two roots' scaled variables must agree to count as one
FARTHEST = 1e6  # in scales. Far out, a residual can vanish without a root: think of 1/X.
KIND_ORDER = {"interior": 0, "satiated": 1, "corner": 2}  # in which points are listed


class System(ScaledSystem):
    """The scaled steady-state conditions of a model, with the search for their solutions.

    Roots and starts go about as two arrays: the scaled unknowns z [unknown, root], and the mask
    `binding` [limit, root] of the limits that are held at zero slack.
    """

    def __init__(
        self, model: Model, scales: Scales | None = None, starts: int = defaults.STARTS
    ) -> None:
        """Set up the conditions. Any search for a path from or to a point has so many `starts`."""
        super().__init__(model, conditions_of(model), scales or steady_state_scales(model))
        self.path_starts = starts

    @doing("Finding the steady states")
    def points(self, rates: Sequence[float]) -> dict[float, list[Point]]:
        """Return the steady states at each discount rate, by kind and from the largest stock down.

        Only some rates get the full search. The others start from the roots on either side.
        """
        searched = _rates_to_search(rates)
        starts, binding = starts_for(self.model, self.conditions, self.scales, self.balance)
        roots = {rate: self._find_roots(rate, starts, binding) for rate in searched}
        for rate in set(rates) - set(searched):
            above = int(np.searchsorted(searched, rate))
            neighbours = [roots[other] for other in searched[above - 1 : above + 1]]
            warm_starts = np.hstack([z for z, _ in neighbours])
            warm_binding = np.hstack([mask for _, mask in neighbours])
            roots[rate] = self._find_roots(rate, warm_starts, warm_binding)
        return {rate: self._points_among(rate, *roots[rate]) for rate in rates}

    def near(self, rate: float, values: np.ndarray) -> list[Point]:
        """Return the steady state beside these states and controls, at the limits that they touch.

        If they are not one already, Newton's method starts from them. The list may then be empty,
        and may also hold the steady states that have closed forms.
        """
        rho = self.discounting(rate)
        z = np.zeros(len(self.units))
        z[self.variable_rows] = values / self.scales.variables
        touching = self.outputs(z[:, None], rho)[self.limit_rows] < tolerances.RESIDUAL
        priced = self.with_least_prices(z, touching[:, 0], rho)
        if priced is not None:
            residuals = self.outputs(priced[:, None], rho)[self.interior_rows]
            if np.abs(residuals).max() < tolerances.TRACE:
                return self._audit([self.point_at(rate, priced, touching[:, 0], "numeric")])
        roots, binding = self._find_roots(rate, z[:, None], touching)
        return self._points_among(rate, roots, binding)

    def _closed_form_roots(self, rate: float) -> np.ndarray:
        """Return the closed forms that are finite at this rate, as z [unknown, solution]."""
        unknowns = tuple(self.conditions.unknowns)
        solutions = []
        for solution in closed_forms(self.conditions).solutions:
            inputs = self.parameters.plus({RHO.name: np.float64(self.model.time(rate).rho)})
            tape = _closed_form_tape(tuple(solution.items()), unknowns)
            solutions.append(tape(inputs))
        unscaled = np.array(solutions).reshape(-1, len(unknowns)).T
        z = np.zeros((len(self.units), len(solutions)))
        z[self.interior_rows] = unscaled / self.units[self.interior_rows, None]
        return z[:, np.isfinite(z).all(axis=0)]

    def _find_roots(
        self, rate: float, starts: np.ndarray, binding: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct roots from `starts` and from the closed forms, admissible or not."""
        rho = self.discounting(rate)
        starts = self._with_fitted_duals(starts, binding, rho)
        closed = self._closed_form_roots(rate)
        starts = np.hstack([closed, starts])
        binding = np.hstack([np.tile(self.equalities[:, None], closed.shape[1]), binding])
        given = {RHO.name: np.full(starts.shape[1], rho[RHO.name])}
        z, converged = self.solve(starts, binding, given)
        z, binding = self._drop_duplicates(z[:, converged], binding[:, converged])
        if has_many_corners(self.conditions):
            return self._correct_active_sets(z, binding, rho)
        return z, binding

    def _with_fitted_duals(
        self, starts: np.ndarray, binding: np.ndarray, rho: Mapping[str, float]
    ) -> np.ndarray:
        """Return a copy of `starts`, with costates and multipliers for each start that has none.

        The conditions are linear in those, so they are fitted by least squares. A small ridge keeps
        the normal equations regular, and holds at zero the multiplier of a limit that is not bound.
        """
        starts = starts.copy()
        unpriced = np.flatnonzero(~starts[self.dual_rows].any(axis=0))
        if not len(unpriced):
            return starts
        offset, matrix = self.dual_equations(starts[:, unpriced], rho)
        is_fitted = np.vstack([np.ones((self.n_states, len(unpriced))), binding[:, unpriced]])
        matrix = matrix * is_fitted.T[:, None, :]
        normal = matrix.mT @ matrix
        ridge_size = tolerances.ZERO * normal.max(axis=(1, 2), keepdims=True) + tolerances.ROUNDING
        ridge = ridge_size * np.eye(normal.shape[1])
        duals = np.linalg.solve(normal + ridge, -matrix.mT @ offset[:, :, None])
        starts[self.dual_rows, unpriced] = duals[:, :, 0].T
        return starts

    def _drop_duplicates(self, z: np.ndarray, binding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep the first of the roots with the same variables and binding limits.

        Entries that Newton's method cannot tell from zero become zero.
        """
        z = np.where(np.abs(z) < tolerances.EXACT, 0.0, z)
        keys = np.vstack([z[self.variable_rows].round(DECIMALS) + 0.0, binding])
        first = np.sort(np.unique(keys, axis=1, return_index=True)[1])
        return z[:, first], binding[:, first]

    def _correct_active_sets(
        self, z: np.ndarray, binding: np.ndarray, rho: Mapping[str, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the roots after an active-set iteration, for a model with too many corners to try.

        Each round binds the limits that are broken, frees those whose multipliers are negative, and
        solves again. A root is dropped if that does not converge.
        """
        for _ in range(CORRECTIONS):
            is_broken = self.outputs(z, rho)[self.limit_rows] < -tolerances.ZERO
            has_right_sign = z[self.limit_rows] > -tolerances.ZERO
            corrected = np.where(binding, has_right_sign, is_broken)
            corrected |= self.equalities[:, None]
            is_changed = (corrected != binding).any(axis=0)
            if not is_changed.any():
                break
            given = {name: np.full(is_changed.sum(), value) for name, value in rho.items()}
            solved, converged = self.solve(z[:, is_changed], corrected[:, is_changed], given)
            z[:, is_changed] = solved
            is_kept = ~is_changed
            is_kept[is_changed] = converged
            z, binding = self._drop_duplicates(z[:, is_kept], corrected[:, is_kept])
        return z, binding

    def _points_among(self, rate: float, z: np.ndarray, binding: np.ndarray) -> list[Point]:
        """Return the roots that are feasible, have multipliers of the right sign and pass audit.

        A root is degenerate if a stock is zero, or more limits touch than were held to bind. Many
        prices may fit it, so those from Newton's method give way to the least.
        """
        rho = self.discounting(rate)
        slacks = self.outputs(z, rho)[self.limit_rows]
        is_feasible = (slacks > -tolerances.ZERO).all(axis=0)
        is_in_range = np.abs(z[self.variable_rows]).max(axis=0, initial=0) < FARTHEST
        is_admissible = self.admissible(z, rho)
        closed = self._closed_form_roots(rate)[self.interior_rows].T
        points: list[Point] = []
        seen: list[np.ndarray] = []
        for k in np.flatnonzero(is_feasible & is_in_range):
            root = z[:, k]
            if _is_among(root[self.variable_rows], seen):
                continue
            touching = slacks[:, k] < tolerances.ZERO
            is_degenerate = touching.sum() > binding[:, k].sum() or not root[self.state_rows].all()
            if not (is_degenerate or is_admissible[k]):
                continue
            seen.append(root[self.variable_rows])
            priced = self.with_least_prices(root, touching, rho) if is_degenerate else root
            if priced is None:
                continue
            method = "closed form" if _is_among(priced[self.interior_rows], closed) else "numeric"
            point = self.point_at(rate, priced, touching, method)
            if np.isfinite(point.payoff) and not self._is_redundant(point, points):
                points.append(point)
        return sorted(
            self._audit(points),
            key=lambda point: (KIND_ORDER[point.kind], -point.scaled[self.state_rows].sum()),
        )

    def _is_redundant(self, point: Point, listed: Sequence[Point]) -> bool:
        """Return whether the `listed` examples from a continuum already stand for `point`.

        They do if one has the same payoff, or if it is a further example of a kind that has enough.
        """
        examples = [other for other in listed if not other.isolated]
        atol = tolerances.ZERO * self.scales.payoff
        if any(
            np.isclose(example.payoff, point.payoff, rtol=tolerances.TRACE, atol=atol)
            for example in examples
        ):
            return True
        of_its_kind = [example for example in examples if example.kind == point.kind]
        return not point.isolated and len(of_its_kind) >= EXAMPLES

    def _audit(self, points: Sequence[Point]) -> list[Point]:
        """Return the distinct points that pass the audit, at once or when solved again.

        The others are false roots.
        """
        kept: list[Point] = []
        for point in points:
            confirmed = [point] if self._passes_audit(point) else self._solve_in_own_units(point)
            for candidate in confirmed:
                earlier = [other.scaled[self.variable_rows] for other in kept]
                if not _is_among(candidate.scaled[self.variable_rows], earlier):
                    kept.append(candidate)
        return kept

    def _passes_audit(self, point: Point) -> bool:
        """Return whether the point and its prices hold in the problem file's own expressions."""
        try:
            need_stationary(self.model, point.values, point.payoff)
            need_first_order_conditions(self.model, point.discount, point.values, point.shadows)
        except Rejected as fault:
            log.debug("%s: %s is no steady state: %s.", self.model.name, point.values, fault)
            return False
        return True

    def _solve_in_own_units(self, point: Point) -> list[Point]:
        """Return the steady states found from a rejected point, with scales read off that point."""
        values = np.array(list(point.values.values()))
        local = _SecondAttempt(self.model, scales_along(self.model, values[:, None]))
        return [
            replace(solved, scaled=solved.scaled * local.units / self.units)
            for solved in local.near(point.discount, values)
        ]


class _SecondAttempt(System):
    """A system in the units of one rejected point. What the audit rejects here is dropped."""

    def _solve_in_own_units(self, point: Point) -> list[Point]:
        return []


def _rates_to_search(rates: Sequence[float]) -> list[float]:
    """Return the lowest rate, the highest, and those between that are SEARCH_SPACING apart."""
    searched: list[float] = []
    for rate in sorted(rates):
        is_far = not searched or rate - searched[-1] > SEARCH_SPACING - tolerances.ZERO
        if is_far or rate == max(rates):
            searched.append(rate)
    return searched


def _is_among(vector: np.ndarray, others: Sequence[np.ndarray] | np.ndarray) -> bool:
    """Return whether a scaled `vector` equals any row of `others`, to the solvers' tolerance."""
    others = np.reshape(others, (-1, len(vector)))
    allowed = tolerances.TRACE + tolerances.RESIDUAL * np.abs(others)
    return bool((np.abs(others - vector) <= allowed).all(axis=1).any())


@lru_cache(maxsize=256)
def _closed_form_tape(steps: tuple, unknowns: tuple) -> Tape:
    """Return the tape that computes the `unknowns` from the (symbol, formula) `steps` in turn."""
    return Tape(unknowns, steps)
