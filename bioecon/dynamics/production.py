"""The production curve: the harvest that each stock size can sustain, whatever the bounds.

The curve fixes the abundance, and solves for the stationary states and one total pressure h,
which the controls divide by their shares:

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
from bioecon.dynamics.taking import PRESSURE, divided
from bioecon.errors import InputError
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.variables import State, bases_in, internal, without_lags
from bioecon.numerics import tolerances
from bioecon.numerics.newton import Sparsity, newton

SLIGHT = 1e-5  # a pressure that shows which way the equilibrium first moves


def settling_motion(equations: Equations, state: State) -> sp.Expr:
    """A state's motion, to be solved for its equilibrium.

    A state that nothing moves is stationary anywhere, so it is drawn to where it starts.
    """
    if equations.time.drift(state.motion, state.symbol) != 0:
        return state.motion
    return state.motion + _start_of(state.name) - state.symbol


def _start_of(name: str) -> sp.Symbol:
    return internal(f"start {name}")


@lru_cache(maxsize=64)
def _sustained(equations: Equations) -> Tape:
    """Next states, abundance, harvest and controls under a constant pressure."""
    controls = {
        sp.Symbol(name): without_lags(value) for name, value in divided(equations, PRESSURE).items()
    }
    outputs = [
        *(settling_motion(equations, state) for state in equations.states),
        equations.abundance,
        equations.harvest,
        *controls,
    ]
    return Tape(map(without_lags, outputs), list(controls.items()))


@dataclass(frozen=True)
class Sustained:
    """Equilibria, with one entry for each member of a batch. NaN where there is none."""

    states: np.ndarray
    controls: np.ndarray
    abundance: np.ndarray
    harvest: np.ndarray


class Production:
    """The production curve of a model, for one set of parameters or a batch of them.

    Without a `batch`, there are `size` members with the stated parameters. Points are solved for
    in scaled units, z = (x - origin) / unit, and `Sustained` holds them as the file measures them.
    """

    def __init__(
        self,
        model: Model,
        batch: Mapping[str, np.ndarray] | None = None,
        scales: Scales | None = None,
        size: int = 1,
    ) -> None:
        self.model = model
        self.names = model.equations.state_names
        self.origins = origins_of(model)
        shifted = self.origins.model
        self.scales = scales if scales and shifted is model else scales_of(shifted)
        self.size = max(map(len, batch.values())) if batch else size
        self._tape = _sustained(shifted.equations)
        parameters = model.values(batch)
        starts = model.starting_values(parameters, {})
        known = {name: now for name, now in model.present.items() if name not in parameters}
        self.state_origins = np.zeros((len(self.names), self.size))
        for k, name in enumerate(self.names):
            level = self.origins.levels[k]
            origin = evaluate(level, parameters) if level != 0 else 0.0
            self.state_origins[k] = origin
            known[_start_of(name).name] = starts[name] - origin
        self.values = parameters.plus(known)
        self._inputs = {
            n: self.values[n] for n in self._tape.inputs if n not in (*self.names, PRESSURE.name)
        }
        # A batch may span very different sizes; the initial stock shows each member's.
        own = shifted.from_start()
        sizes = [
            sum(map(np.abs, own.starting_values(own.values(b), {}).values()))
            for b in ({k: v for k, v in (batch or {}).items() if k in model.parameters}, None)
        ]
        self._factor = np.broadcast_to(sizes[0] / sizes[1] if sizes[1] else 1.0, self.size)
        self._counted = np.array(
            [name in bases_in(model.equations.abundance) for name in self.names]
        )[:, None]
        floors = self.origins.floors
        self.signed = np.array(
            [state.lower != 0 or state.name in floors for state in shifted.equations.states]
        )[:, None]
        self.state_units = self.scales.states[:, None] * self._factor
        self.pressure_unit = self.scales.controls.sum() * self._factor

    def scaled(self, states: np.ndarray, members: np.ndarray) -> np.ndarray:
        """States as the file measures them, in scaled units."""
        return (states - self.state_origins[:, members]) / self.state_units[:, members]

    def unscaled(self, z: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Scaled states, as the file measures them."""
        return self.state_origins[:, members] + z * self.state_units[:, members]

    def _outputs(self, z: np.ndarray, pressure: Any, members: np.ndarray) -> np.ndarray:
        """The tape's outputs at scaled states `z`, with next states scaled likewise."""
        unit = self.state_units[:, members]
        inputs = {
            name: value[members] if np.ndim(value) else value
            for name, value in self._inputs.items()
        }
        inputs |= {name: row * size for name, row, size in zip(self.names, z, unit)}
        inputs[PRESSURE.name] = pressure * self.pressure_unit[members]
        outputs = self._tape.stacked(inputs, z.shape[1:])
        for row, size in zip(outputs, unit):
            row /= size
        return outputs

    def _drift(self, outputs: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.model.time().drift(outputs[: len(self.names)], z[: len(self.names)])

    def _point(self, z: np.ndarray, pressure: Any, members: np.ndarray) -> Sustained:
        outputs = self._outputs(z, pressure, members)
        count = len(self.names)
        return Sustained(
            self.unscaled(z, members),
            outputs[count + 2 :],
            outputs[count],
            outputs[count + 1] * self.model.time().per_year,
        )

    def unharvested_from(self, starts: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The equilibria without harvest that are reached from `starts`, in scaled units."""
        pattern = self._tape.pattern(self.names)[: len(starts)] | np.eye(len(starts), dtype=bool)
        z, found = newton(
            lambda z, which: self._drift(self._outputs(z, 0.0, members[which]), z),
            starts,
            sparsity=Sparsity(pattern),
        )
        return np.where(found, z, np.nan)

    @cached_property
    def unharvested(self) -> Sustained:
        """The equilibrium at which the stock rests without harvest."""
        members = np.arange(self.size)
        rest = np.tile((self.scales.resting / self.scales.states)[:, None], self.size)
        z = np.full_like(rest, np.nan)
        for factor in () if self.model.equations.has_seasons else (1, 3, 0.3, 10):
            lost = ~(np.abs(z).max(axis=0) > tolerances.RESIDUAL)
            if lost.any():
                z[:, lost] = self.unharvested_from(factor * rest[:, lost], members[lost])
        return self._point(
            np.where(np.abs(z).max(axis=0) > tolerances.RESIDUAL, z, np.nan), 0.0, members
        )

    def all_unharvested(self) -> np.ndarray:
        """Every distinct equilibrium without harvest that a search from many starts finds."""
        count = len(self.names)
        random = np.random.default_rng(0)
        starts = np.hstack(
            [
                np.ones((count, 1)) * np.geomspace(1e-4, 3, 40),
                random.uniform(0, 1.5, (count, 40 * min(count, 4))),
            ]
        )
        if self.signed.any():
            starts = np.hstack([starts, np.where(self.signed, -starts, starts)])
        z = self.unharvested_from(starts, np.zeros(starts.shape[1], dtype=int))
        z = np.where(np.abs(z) < tolerances.ZERO, 0.0, z)
        z = z[:, ((z >= 0) | (self.signed & np.isfinite(z))).all(axis=0)]
        _, first = np.unique(z.round(6), axis=1, return_index=True)
        return self.unscaled(z[:, first], np.array([0]))

    @cached_property
    def _escapement_weight(self) -> np.ndarray:
        """The abundance that a unit of harvest removes if the stock overcompensates, or else 0.

        It is not 1 if the harvest has other units than the stock.
        """
        members = np.arange(self.size)
        z, found = newton(
            lambda z, which: self._drift(self._outputs(z, SLIGHT, which), z),
            self.scaled(self.unharvested.states, members),
        )
        point = self._point(z, SLIGHT, members)
        overcompensates = found & (point.abundance > self.unharvested.abundance)
        if not overcompensates.any():
            return np.zeros(self.size)
        equations = self.model.equations
        variables = dict(zip(equations.variable_names, [*point.states, *point.controls]))
        removed = evaluate(without_lags(equations.kill), self.values.new_child(variables))
        with np.errstate(all="ignore"):
            weight = removed * equations.time.per_year / point.harvest
        return np.where(overcompensates, weight, 0.0)

    def level(self, abundance: np.ndarray, harvest: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The abundance, or the escapement from a period's harvest, over the unharvested size."""
        size = abundance - self._escapement_weight[members] * harvest
        return size / self.unharvested.abundance[members]

    def at(
        self, fraction: np.ndarray, members: np.ndarray, near: Sustained | None = None
    ) -> Sustained:
        """The equilibria whose abundance, or escapement, is `fraction` of the unharvested size."""
        count = len(self.names)
        everyone = np.arange(self.size)
        full = self.scaled(self.unharvested.states, everyone)

        def residual(z: np.ndarray, which: np.ndarray) -> np.ndarray:
            outputs = self._outputs(z[:count], z[count], members[which])
            level = self.level(outputs[count], outputs[count + 1], members[which]) - fraction[which]
            return np.concatenate([self._drift(outputs, z), level[None]])

        states = full[:, members] * np.where(self._counted, fraction, 1)
        # Other species start from their own resting size, lest they be found at zero.
        start = np.vstack([states, np.zeros(len(members))])
        if near is not None:
            pressure = near.controls.sum(axis=0) / self.pressure_unit
            known = np.vstack([self.scaled(near.states, everyone), pressure])
            start = np.where(np.isfinite(known).all(axis=0)[members], known[:, members], start)
        z, found = newton(residual, start, iterations=30)
        z = np.where(np.abs(z) < tolerances.STALLED, 0.0, z)
        z = np.where(found & ((z[:count] > -tolerances.ZERO) | self.signed).all(axis=0), z, np.nan)
        return self._point(z[:count], z[count], members)

    def nothing(self) -> Sustained:
        """No equilibrium, for every member."""
        missing = np.full(self.size, np.nan)
        states = np.tile(missing, (len(self.names), 1))
        controls = np.tile(missing, (len(self.model.equations.controls), 1))
        return Sustained(states, controls, missing, missing)


def unfished(model: Model, batch: Mapping[str, np.ndarray] | None = None) -> Any:
    """The problem's `reference` size, or else the abundance at which the stock rests."""
    if model.equations.reference is not None:
        return evaluate(model.equations.reference, model.values(batch))
    size = Production(model, batch).unharvested.abundance
    if not batch and not size[0] > 0:
        raise InputError(
            f"{model.name}: the unharvested stock has no equilibrium to serve as its reference "
            'size. Give one at the top of the problem file, like reference = "K".'
        )
    return size if batch else float(size[0])
