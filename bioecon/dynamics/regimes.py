"""The equilibria that a harvest can sustain, solved by Newton's method for one regime at a time.

The unknowns are the states, the fishing pressure h that the harvesting controls share, and any
investments: controls that take nothing, but maintain a state such as a fleet. A regime says which
species are absent and which bounds bind. Its equations are

    drift = 0 for each state that is present,    slack = 0 for each bound that binds,

where a drift is a state's change. With one binding bound for each investment, the solutions form a
curve, and one more equation, a `Condition`, picks a point on that curve.

Points are arrays z [unknown, member] in scaled units, with NaN where a member has none. An
argument called `members` gives the member of the batch to which each column belongs.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import structural_rank

from bioecon.compile.derivatives import derivative
from bioecon.compile.functions import Greatest
from bioecon.compile.tape import Tape
from bioecon.dynamics.production import NEWTON_ITERATIONS, Production, Sustained, settling_motion
from bioecon.dynamics.taking import PRESSURE, split_by_shares
from bioecon.model.equations import Equations
from bioecon.model.variables import bases_in, without_lags
from bioecon.numerics import tolerances
from bioecon.numerics.newton import newton

MOST_STATES = 12  # with more, no derivatives are written out, and no species is taken to be lost
RARE = 1e-30  # stands for an absent stock, whose growth rate may have no value at exactly zero
NEGLIGIBLE = RARE**0.5  # separates what rare stocks alone produce from what ordinary ones do
ORDINARY_POINTS = 3  # random points, at which the sizes of the harvest and the slacks are measured
SAMPLED_MEMBERS = 50  # the most that are examined to find which states form a species
LARGE_STARTS = (3, 10, 100, 1e4)  # scaled stocks, tried in turn for a species not yet found

Indices = tuple[int, ...]
Condition = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a residual, from z and its members


class Regime(NamedTuple):
    """The states that are held at zero, and the bounds that hold with equality."""

    absent: Indices  # among the states
    binding: Indices  # among the slacks


class Outcome(NamedTuple):
    """The model's quantities at some points. The drifts and the slacks are scaled."""

    harvest: np.ndarray  # in one period
    abundance: np.ndarray
    drifts: np.ndarray
    slacks: np.ndarray
    controls: np.ndarray


class _Formulas:
    """A model's harvest, drifts and slacks at an equilibrium, in terms of the unknowns.

    The slacks are those of each `min`, `max` and constraint, which must not be negative. They are
    followed by the investments themselves, so that making none counts as a binding bound.
    """

    def __init__(self, equations: Equations, floors: frozenset[str]) -> None:
        """Build the formulas. `floors` names the states that are not empty at their origin."""
        controls, investments = _control_formulas(equations)

        def stationary(expression: sp.Expr) -> sp.Expr:
            return without_lags(expression).xreplace(controls)

        self.unknowns = [*(state.symbol for state in equations.states), PRESSURE, *investments]
        self.names = [symbol.name for symbol in self.unknowns]
        self.harvest = stationary(equations.harvest)
        self.drifts = [
            stationary(equations.time.drift(settling_motion(equations, state), state.symbol))
            for state in equations.states
        ]
        stated_slacks = list(dict.fromkeys(_stated_slacks(equations)))
        self.limit_count = len(stated_slacks)
        self.slacks = [*map(stationary, stated_slacks), *investments]
        # A stock or a harvest of zero yields nothing, so a bound of zero need not be tried, unless
        # that zero is one of the `floors`.
        self.may_bind = [
            k for k, slack in enumerate(stated_slacks) if not slack.is_Atom or str(slack) in floors
        ]
        self.may_bind.extend(range(self.limit_count, len(self.slacks)))
        # Its outputs are in the order of the fields of `Outcome`.
        self.tape = Tape(
            [
                self.harvest,
                stationary(equations.abundance),
                *self.drifts,
                *self.slacks,
                *(stationary(control.symbol) for control in equations.controls),
            ]
        )

    @cached_property
    def pattern(self) -> np.ndarray:
        """Whether each drift, and then each slack, depends on each unknown."""
        return Tape([*self.drifts, *self.slacks]).pattern(self.names)


_formulas_of = lru_cache(maxsize=64)(_Formulas)


def _control_formulas(equations: Equations) -> tuple[dict[sp.Symbol, sp.Expr], list[sp.Symbol]]:
    """Return each control in terms of the unknowns, and the controls that are investments.

    A control with a share takes that share of the pressure. One without is an investment, and so
    an unknown itself, unless it acts directly on a stock that the abundance counts. In that case it
    is zero, or its `min` if that is more.
    """
    stocks = bases_in(equations.abundance)
    stock_inputs = bases_in(*(state.motion for state in equations.states if state.name in stocks))
    by_name = split_by_shares(equations, PRESSURE)
    investments = []
    for control in equations.controls:
        if control.share != 0:
            continue
        if control.name not in stock_inputs:
            investments.append(control.symbol)
            by_name[control.name] = control.symbol
        elif control.lower not in (0, -sp.oo):
            by_name[control.name] = Greatest(0, control.lower)
    formulas = {sp.Symbol(name): without_lags(value) for name, value in by_name.items()}
    return formulas, investments


def _stated_slacks(equations: Equations) -> Iterator[sp.Expr]:
    """Yield, without lags, what each bound and constraint requires to be zero or more."""
    for variable in equations.variables:
        if variable.lower != -sp.oo:
            yield without_lags(variable.symbol - variable.lower)
        if variable.upper is not None:
            yield without_lags(variable.upper - variable.symbol)
    for constraint in equations.constraints:
        yield without_lags(constraint.expression)
        if constraint.equality:
            yield without_lags(-constraint.expression)


@lru_cache(maxsize=1024)
def _jacobian_tape(rows: tuple[sp.Expr, ...], unknowns: tuple[sp.Symbol, ...]) -> Tape:
    """Return the tape of each row's derivative by each unknown, one row after another."""
    return Tape(derivative(row, unknown) for row in rows for unknown in unknowns)


class Regimes:
    """The equilibria of each member of a batch, in units suited to those near `typical`."""

    def __init__(self, production: Production, typical: Sustained) -> None:
        """Choose the units of the unknowns, the harvest and the slacks, for each member."""
        equations = production.origins.model.equations
        self.production = production
        self.all_members = np.arange(production.size)
        self.state_count = len(equations.states)  # which is also the pressure's row in a point
        self.is_small = self.state_count <= MOST_STATES
        self._formulas = _formulas_of(equations, production.origins.floors)
        investments = self._formulas.names[self.state_count + 1 :]
        self.investment_count = len(investments)

        pressure = typical.controls.sum(axis=0)
        pressure_unit = np.where(pressure > 0, pressure, production.pressure_unit)
        units = [*production.state_units, pressure_unit]
        for name in investments:
            scale = production.scales.controls[equations.control_names.index(name)]
            units.append(np.full(production.size, scale))
        self._units = np.array(units)  # [unknown, member]

        # The harvest and each slack are scaled by their largest size at a few ordinary points.
        shape = (len(units), ORDINARY_POINTS, 1)
        self._ordinary_points = np.random.default_rng(0).uniform(0.2, 1, shape)
        outputs = self._evaluate(self._formulas.tape, self._ordinary_points, self.all_members)
        sizes = np.fmax.reduce(np.abs(outputs), axis=1)
        sizes = np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)
        self._harvest_unit = sizes[0]
        first_slack = 2 + self.state_count  # after the harvest, the abundance and the drifts
        self._slack_units = sizes[first_slack : first_slack + len(self._formulas.slacks)]

    def _evaluate(self, tape: Tape, z: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the tape's outputs, unscaled, at the scaled points `z` [unknown, ..., member]."""
        inputs = {}
        for name, row, unit in zip(self._formulas.names, z, self._units):
            inputs[name] = row * unit[members]
        for name in set(tape.inputs) - inputs.keys():
            value = self.production.values[name]
            inputs[name] = value[members] if np.ndim(value) else value
        return tape.stacked(inputs, (*z.shape[1:-1], len(members)))

    def outcome(self, z: np.ndarray, members: np.ndarray) -> Outcome:
        """Return the harvest, abundance, drifts, slacks and controls at the points `z`."""
        outputs = self._evaluate(self._formulas.tape, z, members)
        ends = np.cumsum([2, self.state_count, len(self._slack_units)])
        totals, drifts, slacks, controls = np.split(outputs, ends)
        for drift, unit in zip(drifts, self._units):
            drift /= unit[members]
        for slack, unit in zip(slacks, self._slack_units):
            slack /= unit[members]
        return Outcome(totals[0], totals[1], drifts, slacks, controls)

    def _jacobian(
        self, rows: Sequence[sp.Expr], columns: Sequence[int], z: np.ndarray, members: np.ndarray
    ) -> np.ndarray:
        """Return the unscaled derivatives of `rows` by the unknowns that are numbered in `columns`.

        The shape is [..., member, row, column].
        """
        unknowns = tuple(self._formulas.unknowns[k] for k in columns)
        flat = self._evaluate(_jacobian_tape(tuple(rows), unknowns), z, members)
        return np.moveaxis(flat, 0, -1).reshape(*flat.shape[1:], len(rows), len(columns))

    def scaled(self, point: Sustained, members: np.ndarray) -> np.ndarray:
        """Return points of the production curve as z. Nothing is invested on that curve."""
        investments = np.zeros((self.investment_count, len(members)))
        pressure = point.controls.sum(axis=0) / self._units[self.state_count, members]
        return np.vstack([self.production.scaled(point.states, members), pressure, investments])

    def unscaled(self, z: np.ndarray, members: np.ndarray) -> Sustained:
        """Return the points `z` in the file's units, with their controls, abundance and harvest."""
        outcome = self.outcome(_rare_for_zero(z, self.state_count), members)
        stocks = (z * self._units[:, members])[: self.state_count]
        # An abundance that only absent species make up is zero. Multiplying by zero keeps a NaN.
        is_present = np.abs(outcome.abundance) > NEGLIGIBLE * np.abs(stocks).max(axis=0)
        abundance = np.where(is_present, outcome.abundance, 0 * outcome.abundance)
        controls = np.where(np.isfinite(outcome.harvest), outcome.controls, np.nan)
        harvest = outcome.harvest * self.production.model.time().per_year
        states = self.production.unscaled(z[: self.state_count], members)
        return Sustained(states, controls, abundance, harvest)

    @cached_property
    def species(self) -> list[Indices]:
        """The species that can be lost while a harvest goes on.

        Each is a least group of states that stays at zero once it is there, such as the ages of
        one fish. It is found from the largest such group, by dropping other states in turn.
        """
        if not self.is_small or self.state_count == 1:
            return []
        groups = set()
        for state in range(self.state_count):
            group = self._staying_absent(set(range(self.state_count)))
            for other in sorted(group - {state}):
                smaller = self._staying_absent(group - {other})
                if state in smaller:
                    group = smaller
            if state in group and self.has_yield_without(group):
                groups.add(tuple(sorted(group)))
        return sorted(groups)

    def _outcome_without(self, absent: set[int]) -> Outcome:
        """Return the outcome at an ordinary point with the `absent` states rare.

        It covers an evenly spaced sample of the members.
        """
        z = self._ordinary_points[:, 0].copy()
        z[list(absent)] = RARE
        stride = 1 + len(self.all_members) // SAMPLED_MEMBERS
        return self.outcome(z, self.all_members[::stride])

    def _staying_absent(self, absent: set[int]) -> set[int]:
        """Return the largest part of `absent` that the other states and controls do not refill."""
        while True:
            is_refilled = (np.abs(self._outcome_without(absent).drifts) > NEGLIGIBLE).any(axis=1)
            if not is_refilled[list(absent)].any():
                return absent
            absent = {state for state in absent if not is_refilled[state]}

    def has_yield_without(self, absent: set[int]) -> bool:
        """Return whether anything is left to harvest once the `absent` states are gone."""
        with_all = np.abs(self._outcome_without(set()).harvest)
        remaining = np.abs(self._outcome_without(absent).harvest)
        return bool((remaining > tolerances.ZERO * with_all).any())

    def with_binding(self, absent: Indices, count: int) -> Iterator[Regime]:
        """Yield each regime in which these states are `absent` and `count` bounds bind.

        A regime is left out if its equations are structurally singular.
        """
        for binding in combinations(self._formulas.may_bind, count):
            regime = Regime(absent, binding)
            block = np.ix_(self._equation_rows(regime), self._free_unknowns(regime))
            pattern = self._formulas.pattern[block]
            if structural_rank(csr_matrix(pattern)) == len(pattern):
                yield regime

    def _free_unknowns(self, regime: Regime) -> list[int]:
        """Return the positions of the unknowns that the regime does not hold at zero."""
        return [k for k in range(len(self._units)) if k not in regime.absent]

    def _equation_rows(self, regime: Regime) -> list[int]:
        """Return the positions of the regime's equations, among the drifts and then the slacks."""
        present = [k for k in range(self.state_count) if k not in regime.absent]
        return present + [self.state_count + k for k in regime.binding]

    def _species_of_states(self, regime: Regime) -> dict[int, list[int]]:
        """Return, for each present state that could be lost, the present states of its species.

        Its drift is divided by their sum, so that the species' absence is no longer a root. A
        state that is in several species gets the smallest.
        """
        species_of: dict[int, list[int]] = {}
        for species in sorted(self.species, key=len, reverse=True):
            present = [state for state in species if state not in regime.absent]
            species_of |= dict.fromkeys(present, present)
        return species_of

    def peak_condition(self, regime: Regime) -> Condition:
        """Return Lagrange's condition for a peak of the harvest along the regime's curve.

        The harvest's gradient must be a combination of the equations' gradients. So the residual
        is the determinant of them all, with each scaled to a largest entry of 1.
        """
        formulas = self._formulas
        equations = [*formulas.drifts, *formulas.slacks]
        for state, species in self._species_of_states(regime).items():
            equations[state] /= sp.Add(*(formulas.unknowns[k] for k in species))
        rows = [formulas.harvest, *(equations[row] for row in self._equation_rows(regime))]
        free = self._free_unknowns(regime)
        units = self._units[free].T[:, None, :]  # [member, 1, unknown]

        def determinant(z: np.ndarray, members: np.ndarray) -> np.ndarray:
            gradients = self._jacobian(rows, free, z, members) * units[members]
            return np.linalg.det(gradients / np.abs(gradients.real).max(axis=-1, keepdims=True))

        return determinant

    def loss_condition(self, lost: Sequence[int]) -> Condition:
        """Return the condition that the absent states `lost` are just kept out.

        When rare they then neither grow nor decline, so the Jacobian of their drifts is singular.
        """
        rows = [self._formulas.drifts[state] for state in lost]
        return lambda z, members: np.linalg.det(self._jacobian(rows, lost, z, members))

    def no_harvest_condition(self, z: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the pressure, which is the residual of the condition that nothing is taken."""
        return z[self.state_count]

    @cached_property
    def _largest_unharvested(self) -> np.ndarray:
        """A point with each state at its largest size without harvest, and 1 for what has none.

        From too small a start, Newton's method finds a species at zero, so larger ones are tried.
        """
        production = self.production
        z = self.scaled(production.unharvested, self.all_members)
        states = z[: self.state_count]  # a view, so that updates reach z
        for size in LARGE_STARTS:
            has_every_state = (np.abs(states) > tolerances.RESIDUAL).all(axis=0)
            members = np.flatnonzero(~has_every_state)
            starts = np.full((self.state_count, len(members)), size)
            equilibria = production.unharvested_from(starts, members)
            states[:, members] = np.fmax(states[:, members], equilibria)
        return np.where(np.abs(z) > tolerances.RESIDUAL, z, 1.0)

    def solve(
        self, regime: Regime, condition: Condition | None, depletion: float, members: np.ndarray
    ) -> np.ndarray:
        """Return the regime's equilibrium for each member, or NaN where Newton's method fails.

        It starts from the share `depletion` of the unharvested stocks. A `condition` supplies the
        last equation, if the binding bounds do not.
        """
        free = self._free_unknowns(regime)
        rows = self._equation_rows(regime)
        species_of = self._species_of_states(regime)

        def with_absent(unknowns: np.ndarray, absent_size: float) -> np.ndarray:
            z = np.full((len(self._units), *unknowns.shape[1:]), absent_size, dtype=unknowns.dtype)
            z[free] = unknowns
            return z

        def residual(unknowns: np.ndarray, which: np.ndarray) -> np.ndarray:
            z = with_absent(unknowns, RARE)
            outcome = self.outcome(z, members[which])
            for state, species in species_of.items():
                outcome.drifts[state] /= z[species].sum(axis=0)
            equations = np.concatenate([outcome.drifts, outcome.slacks])[rows]
            if condition is None:
                return equations
            return np.concatenate([equations, condition(z, members[which])[None]])

        start = depletion * self._largest_unharvested[:, members]
        # In Schaefer's model, this multiple of the effort at MSY holds a stock at that depletion.
        start[self.state_count] = 2 * (1 - depletion)
        unknowns, converged = newton(residual, start[free], iterations=NEWTON_ITERATIONS)
        unknowns = np.where(np.abs(unknowns) < tolerances.STALLED, 0.0, unknowns)
        return np.where(converged, with_absent(unknowns, 0.0), np.nan)

    def check(self, z: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each point persists, and whether it also keeps every bound.

        It persists if it is stationary, no stock is negative, and no absent species would grow
        back. The last is decided by the eigenvalues of the drifts' Jacobian among absent states.
        """
        states = z[: self.state_count]
        z = _rare_for_zero(z, self.state_count)
        outcome = self.outcome(z, members)
        persists = (np.abs(outcome.drifts) < tolerances.TRACE).all(axis=0)
        persists &= ((states > -tolerances.ZERO) | self.production.is_signed).all(axis=0)

        is_lost = np.zeros(states.shape, dtype=bool)
        for species in map(list, self.species):
            is_lost[species] |= (np.abs(states[species]) < tolerances.ZERO).all(axis=0)
        tested = np.flatnonzero(persists & is_lost.any(axis=0))
        if len(tested):
            columns = range(self.state_count)
            jacobians = self._jacobian(
                self._formulas.drifts, columns, z[:, tested], members[tested]
            )
            among_lost = is_lost.T[tested, :, None] & is_lost.T[tested, None, :]
            growth_rates = np.linalg.eigvals(np.where(among_lost, np.nan_to_num(jacobians), 0.0))
            persists[tested] = growth_rates.real.max(axis=1) < tolerances.ZERO

        stated_slacks = outcome.slacks[: self._formulas.limit_count]
        keeps_bounds = (stated_slacks > -tolerances.ZERO).all(axis=0)
        return persists, persists & keeps_bounds

    def is_real_yield(self, harvest: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return whether each harvest is more than rounding error."""
        return harvest > tolerances.EXACT * self._harvest_unit[members]


def _rare_for_zero(z: np.ndarray, state_count: int) -> np.ndarray:
    """Return a copy of the points `z`, with `RARE` in place of each state that is exactly zero."""
    z = z.copy()
    z[:state_count] = np.where(z[:state_count] == 0, RARE, z[:state_count])
    return z
