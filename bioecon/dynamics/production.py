"""The production curve: the harvest that each stock size can sustain, whatever the bounds.

The curve fixes the abundance N, and Newton's method solves for the stationary states x and one
total fishing pressure h, which the controls divide by their shares:

    x is stationary under h share(x),    abundance(x) = N.

A stock that overcompensates, like Ricker's, is larger for a little harvest, so N does not fix
its equilibrium. Its curve fixes the escapement, abundance - harvest, instead. The maximum
sustainable yield must keep the bounds, and comes only from `msy.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.tape import Tape, evaluate
from bioecon.dynamics.origins import origins_of
from bioecon.dynamics.scales import Scales, scales_of
from bioecon.dynamics.taking import PRESSURE, split_by_shares
from bioecon.errors import InputError
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.variables import State, bases_in, internal, without_lags
from bioecon.numerics import tolerances
from bioecon.numerics.newton import Sparsity, newton

SLIGHT_PRESSURE = 1e-5  # in scaled units: enough to show which way the equilibrium first moves
NEWTON_ITERATIONS = 30  # allowed for an equilibrium under harvest
# Multiples of the simulated unharvested stock, from which Newton's method starts in turn.
START_FACTORS = (1, 3, 0.3, 10)
# The search for all unharvested equilibria has so many starts with every state alike, and as many
# random ones again for each of up to four states.
SEARCH_STARTS = 40
DISTINCT_DECIMALS = 6  # scaled equilibria that agree to so many are the same


def settling_motion(equations: Equations, state: State) -> sp.Expr:
    """Return the state's motion in the form that is solved for its equilibrium.

    A state that nothing moves is stationary anywhere, so it is drawn to where it starts.
    """
    if equations.time.drift(state.motion, state.symbol) != 0:
        return state.motion
    return state.motion + _initial_symbol(state.name) - state.symbol


def _initial_symbol(name: str) -> sp.Symbol:
    return internal(f"start {name}")


@lru_cache(maxsize=64)
def _equilibrium_tape(equations: Equations) -> Tape:
    """Return the tape of the motions, abundance, harvest and controls under a constant pressure."""
    controls = {
        sp.Symbol(name): without_lags(value)
        for name, value in split_by_shares(equations, PRESSURE).items()
    }
    outputs = [
        *(settling_motion(equations, state) for state in equations.states),
        equations.abundance,
        equations.harvest,
        *controls,
    ]
    return Tape(map(without_lags, outputs), list(controls.items()))


def _initial_size(model: Model, batch: Mapping[str, np.ndarray] | None) -> Any:
    """Return the sum of the states' absolute initial values, for each member of `batch`."""
    initial = model.starting_values(model.values(batch), {})
    return sum(map(np.abs, initial.values()))


@dataclass(frozen=True)
class Sustained:
    """An equilibrium for each member of a batch, in the file's units. NaN where there is none."""

    states: np.ndarray  # [state, member]
    controls: np.ndarray  # [control, member]
    abundance: np.ndarray
    harvest: np.ndarray  # a year


class Production:
    """The production curve of a model, for one set of parameters or a batch of them.

    Without a `batch`, there are `size` members with the stated parameters. Points are solved for
    in scaled units, z = (x - origin) / unit, and `Sustained` holds them as the file measures them.
    An argument called `members` gives the member of the batch to which each point belongs.
    """

    def __init__(
        self,
        model: Model,
        batch: Mapping[str, np.ndarray] | None = None,
        scales: Scales | None = None,
        size: int = 1,
    ) -> None:
        """Choose each member's origins and units. Given `scales` serve only if no origin moves."""
        self.model = model
        self.state_names = model.equations.state_names
        self.origins = origins_of(model)
        shifted = self.origins.model
        if scales is None or shifted is not model:
            scales = scales_of(shifted)
        self.scales = scales
        self.size = max(map(len, batch.values())) if batch else size
        self._tape = _equilibrium_tape(shifted.equations)

        parameters = model.values(batch)
        initial = model.starting_values(parameters, {})
        constants = {name: value for name, value in model.present.items() if name not in parameters}
        self.state_origins = np.zeros((len(self.state_names), self.size))
        for k, name in enumerate(self.state_names):
            level = self.origins.levels[k]
            origin = evaluate(level, parameters) if level != 0 else 0.0
            self.state_origins[k] = origin
            constants[_initial_symbol(name).name] = initial[name] - origin
        self.values = parameters.plus(constants)
        unknowns = {*self.state_names, PRESSURE.name}
        self._inputs = {
            name: self.values[name] for name in self._tape.inputs if name not in unknowns
        }

        # A batch may span very different sizes; the initial stock shows each member's.
        at_start = shifted.from_start()
        varied = {name: row for name, row in (batch or {}).items() if name in model.parameters}
        member_sizes = _initial_size(at_start, varied)
        stated_size = _initial_size(at_start, None)
        relative_sizes = member_sizes / stated_size if stated_size else 1.0
        factors = np.broadcast_to(relative_sizes, self.size)
        self.state_units = self.scales.states[:, None] * factors
        self.pressure_unit = self.scales.controls.sum() * factors

        # Two columns [state, 1]: the states that the abundance counts, and those whose scaled
        # value may be negative, because it is not measured from an empty stock.
        counted = bases_in(model.equations.abundance)
        self._is_counted = np.array([name in counted for name in self.state_names])[:, None]
        floors = self.origins.floors
        is_signed = [state.lower != 0 or state.name in floors for state in shifted.equations.states]
        self.is_signed = np.array(is_signed)[:, None]

    def scaled(self, states: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return `states` [state, point], which are as the file measures them, in scaled units."""
        return (states - self.state_origins[:, members]) / self.state_units[:, members]

    def unscaled(self, z: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the scaled states `z` [state, point] as the file measures them."""
        return self.state_origins[:, members] + z * self.state_units[:, members]

    def _outputs(self, z: np.ndarray, pressure: Any, members: np.ndarray) -> np.ndarray:
        """Return the tape's outputs at scaled states and pressure. Only the motions are scaled."""
        units = self.state_units[:, members]
        inputs = {
            name: value[members] if np.ndim(value) else value
            for name, value in self._inputs.items()
        }
        inputs |= {name: row * unit for name, row, unit in zip(self.state_names, z, units)}
        inputs[PRESSURE.name] = pressure * self.pressure_unit[members]
        outputs = self._tape.stacked(inputs, z.shape[1:])
        for motion, unit in zip(outputs, units):
            motion /= unit
        return outputs

    def _drift(self, outputs: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return each scaled state's change, which is zero at an equilibrium."""
        count = len(self.state_names)
        return self.model.time().drift(outputs[:count], z[:count])

    def _sustained(self, z: np.ndarray, pressure: Any, members: np.ndarray) -> Sustained:
        """Return the equilibria at these scaled states and pressure, in the file's units."""
        outputs = self._outputs(z, pressure, members)
        count = len(self.state_names)
        return Sustained(
            states=self.unscaled(z, members),
            controls=outputs[count + 2 :],
            abundance=outputs[count],
            harvest=outputs[count + 1] * self.model.time().per_year,
        )

    def unharvested_from(self, starts: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the equilibria without harvest that Newton's method finds from `starts`.

        Both are [state, point], in scaled units. A point that does not converge is NaN.
        """

        def residual(z: np.ndarray, which: np.ndarray) -> np.ndarray:
            return self._drift(self._outputs(z, 0.0, members[which]), z)

        count = len(starts)
        pattern = self._tape.pattern(self.state_names)[:count] | np.eye(count, dtype=bool)
        z, converged = newton(residual, starts, sparsity=Sparsity(pattern))
        return np.where(converged, z, np.nan)

    @cached_property
    def unharvested(self) -> Sustained:
        """The equilibrium away from zero at which each member's stock settles without harvest.

        A model with seasons has none.
        """

        def is_nonzero(z: np.ndarray) -> np.ndarray:
            return np.abs(z).max(axis=0) > tolerances.RESIDUAL

        members = np.arange(self.size)
        simulated = np.tile((self.scales.resting / self.scales.states)[:, None], self.size)
        z = np.full_like(simulated, np.nan)
        if not self.model.equations.has_seasons:
            for factor in START_FACTORS:
                unsolved = ~is_nonzero(z)
                if unsolved.any():
                    starts = factor * simulated[:, unsolved]
                    z[:, unsolved] = self.unharvested_from(starts, members[unsolved])
        return self._sustained(np.where(is_nonzero(z), z, np.nan), 0.0, members)

    def all_unharvested(self) -> np.ndarray:
        """Return every distinct equilibrium without harvest that a search from many starts finds.

        They are the first member's, as [state, equilibrium] in the file's units.
        """
        count = len(self.state_names)
        even_starts = np.ones((count, 1)) * np.geomspace(1e-4, 3, SEARCH_STARTS)
        random_count = SEARCH_STARTS * min(count, 4)
        random_starts = np.random.default_rng(0).uniform(0, 1.5, (count, random_count))
        starts = np.hstack([even_starts, random_starts])
        if self.is_signed.any():
            starts = np.hstack([starts, np.where(self.is_signed, -starts, starts)])
        z = self.unharvested_from(starts, np.zeros(starts.shape[1], dtype=int))
        z = np.where(np.abs(z) < tolerances.ZERO, 0.0, z)
        is_possible = (z >= 0) | (self.is_signed & np.isfinite(z))
        z = z[:, is_possible.all(axis=0)]
        _, distinct = np.unique(z.round(DISTINCT_DECIMALS), axis=1, return_index=True)
        return self.unscaled(z[:, distinct], np.array([0]))

    @cached_property
    def _escapement_weight(self) -> np.ndarray:
        """The abundance that a unit of harvest removes if the stock overcompensates, or else 0.

        It is not 1 if the harvest has other units than the stock.
        """

        def residual(z: np.ndarray, which: np.ndarray) -> np.ndarray:
            return self._drift(self._outputs(z, SLIGHT_PRESSURE, which), z)

        members = np.arange(self.size)
        z, converged = newton(residual, self.scaled(self.unharvested.states, members))
        point = self._sustained(z, SLIGHT_PRESSURE, members)
        overcompensates = converged & (point.abundance > self.unharvested.abundance)
        if not overcompensates.any():
            return np.zeros(self.size)
        equations = self.model.equations
        variables = dict(zip(equations.variable_names, [*point.states, *point.controls]))
        removed = evaluate(without_lags(equations.kill), self.values.new_child(variables))
        with np.errstate(all="ignore"):
            weight = removed * equations.time.per_year / point.harvest
        return np.where(overcompensates, weight, 0.0)

    def level(self, abundance: np.ndarray, harvest: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return a point's place along the curve: its abundance over the unharvested abundance.

        For a stock that overcompensates, it is the escapement from one period's `harvest` instead.
        """
        size = abundance - self._escapement_weight[members] * harvest
        return size / self.unharvested.abundance[members]

    def at_level(
        self, levels: np.ndarray, members: np.ndarray, warm_start: Sustained | None = None
    ) -> Sustained:
        """Return the equilibria whose `level` is each of `levels`.

        `warm_start` has a nearby equilibrium for every member of the batch. Where it has none,
        Newton's method starts from that share of the unharvested stock, with no pressure.
        """
        count = len(self.state_names)
        all_members = np.arange(self.size)
        unharvested = self.scaled(self.unharvested.states, all_members)

        def residual(z: np.ndarray, which: np.ndarray) -> np.ndarray:
            """Return the drifts and the error in the level. `z` has the states, then h."""
            outputs = self._outputs(z[:count], z[count], members[which])
            level = self.level(outputs[count], outputs[count + 1], members[which])
            level_error = level - levels[which]
            return np.concatenate([self._drift(outputs, z), level_error[None]])

        # Other species start from their full unharvested size, lest they be found at zero.
        states = unharvested[:, members] * np.where(self._is_counted, levels, 1)
        start = np.vstack([states, np.zeros(len(members))])
        if warm_start is not None:
            pressure = warm_start.controls.sum(axis=0) / self.pressure_unit
            nearby = np.vstack([self.scaled(warm_start.states, all_members), pressure])
            start = np.where(np.isfinite(nearby).all(axis=0)[members], nearby[:, members], start)
        z, converged = newton(residual, start, iterations=NEWTON_ITERATIONS)
        z = np.where(np.abs(z) < tolerances.STALLED, 0.0, z)
        is_possible = ((z[:count] > -tolerances.ZERO) | self.is_signed).all(axis=0)
        z = np.where(converged & is_possible, z, np.nan)
        return self._sustained(z[:count], z[count], members)

    def no_equilibrium(self) -> Sustained:
        """Return NaN in every field, for every member."""
        missing = np.full(self.size, np.nan)
        states = np.tile(missing, (len(self.state_names), 1))
        controls = np.tile(missing, (len(self.model.equations.controls), 1))
        return Sustained(states, controls, missing, missing)


def unfished(model: Model, batch: Mapping[str, np.ndarray] | None = None) -> Any:
    """Return the problem's `reference` size, or else its equilibrium abundance without harvest.

    A member of a `batch` that has neither gets NaN. Without a batch, that is an error.
    """
    if model.equations.reference is not None:
        return evaluate(model.equations.reference, model.values(batch))
    sizes = Production(model, batch).unharvested.abundance
    if batch:
        return sizes
    if not sizes[0] > 0:
        raise InputError(
            f"{model.name}: the unharvested stock has no equilibrium to serve as its reference "
            'size. Give one at the top of the problem file, like reference = "K".'
        )
    return float(sizes[0])
