"""The equilibria that a harvest can sustain, solved for one regime at a time.

The unknowns are the states, the pressure h that the taking controls share, and any investments:
controls that take nothing, but maintain a state such as a fleet. A regime says which species are
absent and which bounds bind. With one binding bound for each investment, its equilibria form a
curve, and one more equation picks a point on that curve.

Points are arrays [unknown, member] in scaled units, with NaN where a member has none.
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
from bioecon.dynamics.production import Production, Sustained, settling_motion
from bioecon.dynamics.taking import PRESSURE, divided
from bioecon.model.equations import Equations
from bioecon.model.variables import bases_in, without_lags
from bioecon.numerics import tolerances
from bioecon.numerics.newton import newton

MOST_STATES = 12  # with more, no derivatives are written out, and no species is taken to be lost
RARE = 1e-30  # stands for an absent stock, whose growth rate may have no value at exactly zero

Indices = tuple[int, ...]
Condition = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of points and their members


class Regime(NamedTuple):
    absent: Indices  # among the states
    binding: Indices  # among the slacks


class Outcome(NamedTuple):
    """What follows from a point. The drifts and the slacks are scaled."""

    harvest: np.ndarray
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
        stocks = bases_in(equations.abundance)
        stock_inputs = bases_in(*(s.motion for s in equations.states if s.name in stocks))
        controls = divided(equations, PRESSURE)
        investments = []
        for control in equations.controls:
            if control.share != 0:
                continue
            if control.name not in stock_inputs:
                investments.append(control.symbol)
                controls[control.name] = control.symbol
            elif control.lower not in (0, -sp.oo):
                controls[control.name] = Greatest(0, control.lower)

        def stationary(expression: sp.Expr) -> sp.Expr:
            settings = {sp.Symbol(name): without_lags(value) for name, value in controls.items()}
            return without_lags(expression).xreplace(settings)

        self.unknowns = [*(s.symbol for s in equations.states), PRESSURE, *investments]
        self.names = [symbol.name for symbol in self.unknowns]
        self.harvest = stationary(equations.harvest)
        self.drifts = [
            stationary(equations.time.drift(settling_motion(equations, s), s.symbol))
            for s in equations.states
        ]
        stated = dict.fromkeys(_slacks(equations))
        limits = [stationary(slack) for slack in stated]
        self.limit_count = len(limits)
        self.slacks = [*limits, *investments]
        # A stock or a harvest of zero yields nothing, so a bound of zero need not be tried, unless
        # that zero is one of the `floors`.
        self.may_bind = [
            k for k, slack in enumerate(stated) if not slack.is_Atom or str(slack) in floors
        ]
        self.may_bind += range(len(limits), len(self.slacks))
        outputs = [self.harvest, stationary(equations.abundance), *self.drifts, *self.slacks]
        self.tape = Tape([*outputs, *(stationary(c.symbol) for c in equations.controls)])

    @cached_property
    def pattern(self) -> np.ndarray:
        """Whether each drift, and then each slack, depends on each unknown."""
        return Tape([*self.drifts, *self.slacks]).pattern(self.names)


_formulas_of = lru_cache(maxsize=64)(_Formulas)


@lru_cache(maxsize=1024)
def _jacobian_tape(rows: tuple[sp.Expr, ...], unknowns: tuple[sp.Symbol, ...]) -> Tape:
    return Tape(derivative(row, unknown) for row in rows for unknown in unknowns)


def _slacks(equations: Equations) -> Iterator[sp.Expr]:
    for variable in equations.variables:
        if variable.lower != -sp.oo:
            yield without_lags(variable.symbol - variable.lower)
        if variable.upper is not None:
            yield without_lags(variable.upper - variable.symbol)
    for constraint in equations.constraints:
        yield without_lags(constraint.expression)
        if constraint.equality:
            yield without_lags(-constraint.expression)


class Regimes:
    """The equilibria of each member of a batch, in units suited to those near `typical`."""

    def __init__(self, production: Production, typical: Sustained) -> None:
        equations = production.origins.model.equations
        self.production = production
        self.everyone = np.arange(production.size)
        self.state_count = len(equations.states)
        self.is_small = self.state_count <= MOST_STATES
        self._formulas = _formulas_of(equations, production.origins.floors)
        investments = self._formulas.names[self.state_count + 1 :]
        self.investment_count = len(investments)

        pressure = typical.controls.sum(axis=0)
        units = [
            *production.state_units,
            np.where(pressure > 0, pressure, production.pressure_unit),
        ]
        for name in investments:
            scale = production.scales.controls[equations.control_names.index(name)]
            units.append(np.full(production.size, scale))
        self._units = np.array(units)

        # The harvest and each slack are scaled by their largest size at a few ordinary points.
        self._ordinary = np.random.default_rng(0).uniform(0.2, 1, (len(units), 3, 1))
        outputs = self._run(self._formulas.tape, self._ordinary, self.everyone)
        sizes = np.fmax.reduce(np.abs(outputs), axis=1)
        sizes = np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)
        self._harvest_unit = sizes[0]
        self._slack_units = sizes[2 + self.state_count :][: len(self._formulas.slacks)]

    def _run(self, tape: Tape, z: np.ndarray, members: np.ndarray) -> np.ndarray:
        inputs = {}
        for name, row, unit in zip(self._formulas.names, z, self._units):
            inputs[name] = row * unit[members]
        for name in set(tape.inputs) - inputs.keys():
            value = self.production.values[name]
            inputs[name] = value[members] if np.ndim(value) else value
        return tape.stacked(inputs, (*z.shape[1:-1], len(members)))

    def outcome(self, z: np.ndarray, members: np.ndarray) -> Outcome:
        outputs = self._run(self._formulas.tape, z, members)
        cuts = np.cumsum([2, self.state_count, len(self._slack_units)])
        totals, drifts, slacks, controls = np.split(outputs, cuts)
        for row, unit in zip(drifts, self._units):
            row /= unit[members]
        for row, unit in zip(slacks, self._slack_units):
            row /= unit[members]
        return Outcome(totals[0], totals[1], drifts, slacks, controls)

    def _jacobian(
        self, rows: Sequence[sp.Expr], columns: Sequence[int], z: np.ndarray, members: np.ndarray
    ) -> np.ndarray:
        """Of `rows` by the unknowns in `columns`, unscaled, as [..., member, row, column]."""
        unknowns = tuple(self._formulas.unknowns[k] for k in columns)
        flat = self._run(_jacobian_tape(tuple(rows), unknowns), z, members)
        return np.moveaxis(flat, 0, -1).reshape(*flat.shape[1:], len(rows), len(columns))

    def scaled(self, point: Sustained, members: np.ndarray) -> np.ndarray:
        """A point of the production curve, on which nothing is invested."""
        investments = np.zeros((self.investment_count, len(members)))
        pressure = point.controls.sum(axis=0) / self._units[self.state_count, members]
        return np.vstack([self.production.scaled(point.states, members), pressure, investments])

    def unscaled(self, z: np.ndarray, members: np.ndarray) -> Sustained:
        outcome = self.outcome(_rare_for_zero(z, self.state_count), members)
        stocks = (z * self._units[:, members])[: self.state_count]
        # What absent species add to the abundance is nothing.
        counted = np.abs(outcome.abundance) > RARE**0.5 * np.abs(stocks).max(axis=0)
        abundance = np.where(counted, outcome.abundance, 0 * outcome.abundance)
        controls = np.where(np.isfinite(outcome.harvest), outcome.controls, np.nan)
        harvest = outcome.harvest * self.production.model.time().per_year
        states = self.production.unscaled(z[: self.state_count], members)
        return Sustained(states, controls, abundance, harvest)

    @cached_property
    def species(self) -> list[Indices]:
        """The least groups of states that stay at zero once there, while a harvest goes on."""
        if not self.is_small or self.state_count == 1:
            return []
        groups = set()
        for state in range(self.state_count):
            group = self._staying_absent(set(range(self.state_count)))
            for other in sorted(group - {state}):
                smaller = self._staying_absent(group - {other})
                if state in smaller:
                    group = smaller
            if state in group and self.yields_without(group):
                groups.add(tuple(sorted(group)))
        return sorted(groups)

    def _without(self, absent: set[int]) -> Outcome:
        """At an ordinary point but for the `absent` states, in a sample of the members."""
        z = self._ordinary[:, 0].copy()
        z[list(absent)] = RARE
        return self.outcome(z, self.everyone[:: 1 + len(self.everyone) // 50])

    def _staying_absent(self, absent: set[int]) -> set[int]:
        """The largest part of `absent` that the other states and the controls do not refill."""
        while True:
            refilled = (np.abs(self._without(absent).drifts) > RARE**0.5).any(axis=1)
            if not refilled[list(absent)].any():
                return absent
            absent = {state for state in absent if not refilled[state]}

    def yields_without(self, absent: set[int]) -> bool:
        """Whether anything is left to harvest."""
        whole = np.abs(self._without(set()).harvest)
        return bool((np.abs(self._without(absent).harvest) > tolerances.ZERO * whole).any())

    def each(self, absent: Indices, count: int) -> Iterator[Regime]:
        """The regimes in which `count` bounds bind, unless their equations must be singular."""
        for binding in combinations(self._formulas.may_bind, count):
            regime = Regime(absent, binding)
            pattern = self._formulas.pattern[np.ix_(self._rows(regime), self._free(regime))]
            if structural_rank(csr_matrix(pattern)) == len(pattern):
                yield regime

    def _free(self, regime: Regime) -> list[int]:
        return [k for k in range(len(self._units)) if k not in regime.absent]

    def _rows(self, regime: Regime) -> list[int]:
        """The equations of a regime, among the drifts and then the slacks."""
        present = [k for k in range(self.state_count) if k not in regime.absent]
        return present + [self.state_count + k for k in regime.binding]

    def _present(self, regime: Regime) -> dict[int, list[int]]:
        """For each state of a species that is present but could be lost, that species' states.

        Their drifts are divided by the species' size, so that its absence is no longer a root.
        """
        found: dict[int, list[int]] = {}
        for species in sorted(self.species, key=len, reverse=True):
            states = [state for state in species if state not in regime.absent]
            found |= dict.fromkeys(states, states)
        return found

    def peak_condition(self, regime: Regime) -> Condition:
        """Lagrange's: the harvest's gradient is a combination of those of the equations."""
        formulas = self._formulas
        equations = [*formulas.drifts, *formulas.slacks]
        for state, species in self._present(regime).items():
            equations[state] /= sp.Add(*(formulas.unknowns[k] for k in species))
        rows = [formulas.harvest, *(equations[row] for row in self._rows(regime))]
        free = self._free(regime)
        units = self._units[free].T[:, None, :]

        def determinant(z: np.ndarray, members: np.ndarray) -> np.ndarray:
            matrices = self._jacobian(rows, free, z, members) * units[members]
            return np.linalg.det(matrices / np.abs(matrices.real).max(axis=-1, keepdims=True))

        return determinant

    def loss_condition(self, lost: Sequence[int]) -> Condition:
        """The absent states `lost` are just kept out: when rare, they neither grow nor decline."""
        rows = [self._formulas.drifts[state] for state in lost]
        return lambda z, members: np.linalg.det(self._jacobian(rows, lost, z, members))

    def rest_condition(self, z: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Nothing is harvested."""
        return z[self.state_count]

    @cached_property
    def _full(self) -> np.ndarray:
        """Each state's largest size without harvest, or 1 if it has none.

        From too small a start, Newton's method finds a species at zero, so larger ones are tried.
        """
        production = self.production
        full = self.scaled(production.unharvested, self.everyone)
        states = full[: self.state_count]
        for factor in (3, 10, 100, 1e4):
            members = np.flatnonzero(~(np.abs(states) > tolerances.RESIDUAL).all(axis=0))
            starts = np.full((self.state_count, len(members)), factor)
            found = production.unharvested_from(starts, members)
            states[:, members] = np.fmax(states[:, members], found)
        return np.where(np.abs(full) > tolerances.RESIDUAL, full, 1.0)

    def solve(
        self, regime: Regime, condition: Condition | None, depletion: float, members: np.ndarray
    ) -> np.ndarray:
        """By Newton's method, from the share `depletion` of the unharvested stocks.

        A `condition` supplies the last equation, if the binding bounds do not.
        """
        free = self._free(regime)
        rows = self._rows(regime)
        present = self._present(regime)

        def whole(unknowns: np.ndarray, absent: float) -> np.ndarray:
            z = np.full((len(self._units), *unknowns.shape[1:]), absent, dtype=unknowns.dtype)
            z[free] = unknowns
            return z

        def residual(unknowns: np.ndarray, which: np.ndarray) -> np.ndarray:
            z = whole(unknowns, RARE)
            outcome = self.outcome(z, members[which])
            for state, species in present.items():
                outcome.drifts[state] /= z[species].sum(axis=0)
            equations = np.concatenate([outcome.drifts, outcome.slacks])[rows]
            if condition is None:
                return equations
            return np.concatenate([equations, condition(z, members[which])[None]])

        start = depletion * self._full[:, members]
        start[self.state_count] = 2 * (1 - depletion)
        unknowns, converged = newton(residual, start[free], iterations=30)
        z = whole(np.where(np.abs(unknowns) < tolerances.STALLED, 0.0, unknowns), 0.0)
        return np.where(converged, z, np.nan)

    def judge(self, z: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each point is an equilibrium that lasts, and whether it also keeps every bound.

        It lasts if no stock is negative, and no absent species would grow back.
        """
        states = z[: self.state_count]
        z = _rare_for_zero(z, self.state_count)
        outcome = self.outcome(z, members)
        lasts = (np.abs(outcome.drifts) < tolerances.TRACE).all(axis=0)
        lasts &= ((states > -tolerances.ZERO) | self.production.signed).all(axis=0)
        lost = np.zeros(states.shape, dtype=bool)
        for species in map(list, self.species):
            lost[species] |= (np.abs(states[species]) < tolerances.ZERO).all(axis=0)
        tested = np.flatnonzero(lasts & lost.any(axis=0))
        if len(tested):
            columns = range(self.state_count)
            jacobians = self._jacobian(
                self._formulas.drifts, columns, z[:, tested], members[tested]
            )
            among_lost = lost.T[tested, :, None] & lost.T[tested, None, :]
            growth = np.linalg.eigvals(np.where(among_lost, np.nan_to_num(jacobians), 0.0))
            lasts[tested] = growth.real.max(axis=1) < tolerances.ZERO
        kept = (outcome.slacks[: self._formulas.limit_count] > -tolerances.ZERO).all(axis=0)
        return lasts, lasts & kept

    def yields(self, harvest: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Whether each harvest is more than rounding error."""
        return harvest > tolerances.EXACT * self._harvest_unit[members]


def _rare_for_zero(z: np.ndarray, state_count: int) -> np.ndarray:
    z = z.copy()
    z[:state_count] = np.where(z[:state_count] == 0, RARE, z[:state_count])
    return z
