"""The steady-state conditions as a numerical system of equations, in units of order 1.

The unknowns z and the outputs F(z) have the same rows, in this order:

    rows           z              F(z)
    states         x              stationarity in x
    controls       u              stationarity in u
    costates       lambda         balance: next - x, or the rate
    limits         mu             the slack g

Further axes hold many systems, which are solved together. Given the limits that bind, the system
is square: each of those has g = 0, and every other has mu = 0.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bioecon.compile.tape import tape_of
from bioecon.dynamics.scales import Scales, spreads_of
from bioecon.model.model import Model
from bioecon.model.variables import without_lags
from bioecon.numerics import tolerances
from bioecon.numerics.multipliers import least_multipliers
from bioecon.numerics.newton import Sparsity, jacobian, newton
from bioecon.optimum.conditions import RHO, Conditions
from bioecon.optimum.steady.point import Point, kind_of

NEWTON_ITERATIONS = 40
OVERFLOW = 1e100  # a condition this large counts as undefined, since it is going to be squared


class ScaledSystem:
    """The steady-state conditions of one model, in scaled unknowns.

    Several methods take `given`, which holds the value of rho and any changed parameters.
    """

    def __init__(self, model: Model, conditions: Conditions, scales: Scales) -> None:
        """Lay out the rows, and find the unit of each unknown and output from the `scales`."""
        self.model = model
        self.conditions = conditions
        self.scales = scales
        self.names = [symbol.name for symbol in (*conditions.unknowns, *conditions.multipliers)]
        self.equalities = conditions.equalities

        self.n_states = len(scales.states)
        self.n_variables = len(scales.variables)
        n_interior = len(conditions.unknowns)
        self.state_rows = slice(self.n_states)
        self.variable_rows = slice(self.n_variables)  # states and controls
        self.costate_rows = slice(self.n_variables, n_interior)
        self.limit_rows = slice(n_interior, None)
        self.interior_rows = slice(n_interior)  # all but the limits
        self.dual_rows = slice(self.n_variables, None)  # costates and limits

        self.tape = tape_of(*conditions.stationarity, *conditions.balance, *conditions.slacks)
        self.parameters = model.values()
        self.slack_units = spreads_of(model, scales, conditions.slacks, self.parameters)
        self.units = np.concatenate(
            [scales.variables, scales.payoff / scales.states, scales.payoff / self.slack_units]
        )
        self.output_units = np.concatenate(
            [scales.payoff / scales.variables, scales.states, self.slack_units]
        )
        # The diagonal is for the equations mu = 0.
        pattern = self.tape.pattern(self.names) | np.eye(len(self.names), dtype=bool)
        self.sparsity = Sparsity(pattern)

    def discounting(self, rate: float) -> dict[str, Any]:
        """Return the `given` that sets rho for this discount rate."""
        return {RHO.name: self.model.time(rate).rho}

    def _inputs(self, z: np.ndarray, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the value of every symbol in the conditions, in the model's units."""
        unknowns = {name: row * unit for name, row, unit in zip(self.names, z, self.units)}
        return self.parameters.plus({**given, **unknowns})

    def outputs(self, z: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
        """Return F(z), scaled, in the shape of z: stationarity, balance and the slacks."""
        outputs = self.tape.stacked(self._inputs(z, given), z.shape[1:])
        return (outputs.T / self.output_units).T

    def balance(self, z: np.ndarray, _: object = None) -> np.ndarray:
        """Return the scaled change in each state, as a residual for Newton's method.

        It does not depend on rho, so any value serves.
        """
        return self.outputs(z, {RHO.name: 1.0})[self.costate_rows]

    def prices(self, z: np.ndarray, given: Mapping[str, Any] | None = None) -> np.ndarray:
        """Return the reported shadow prices [state, system], in the model's units."""
        inputs = self._inputs(z, given or {})
        prices = tape_of(*self.conditions.prices).stacked(inputs, z.shape[1:])
        return prices + 0.0  # which turns -0.0 into 0.0

    def solve(
        self, starts: np.ndarray, binding: np.ndarray, given: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the roots by Newton's method from `starts` [unknown, system], and which converged.

        The limits marked in `binding` [limit, system] are held at zero slack, and the others at a
        zero multiplier. Each entry of `given` has a value for each system.
        """
        rows = self.limit_rows

        def residual(z: np.ndarray, which: np.ndarray) -> np.ndarray:
            outputs = self.outputs(z, {name: value[which] for name, value in given.items()})
            middle_axes = (1,) * (z.ndim - 2)  # z has one while its Jacobian is being taken
            binds = binding[:, which].reshape(len(binding), *middle_axes, len(which))
            outputs[rows] = np.where(binds, outputs[rows], z[rows])
            return outputs

        return newton(residual, starts, NEWTON_ITERATIONS, self.sparsity)

    def admissible(self, z: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
        """Return whether each root is feasible, with no negative multiplier on an inequality."""
        slacks = self.outputs(z, given)[self.limit_rows]
        multipliers = z[self.limit_rows][~self.equalities]
        is_feasible = (slacks > -tolerances.ZERO).all(axis=0)
        return is_feasible & (multipliers > -tolerances.ZERO).all(axis=0)

    def dual_equations(
        self, z: np.ndarray, given: Mapping[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the stationarity conditions at the variables of z, as offset + matrix @ duals.

        The duals are the costates and the multipliers. The conditions are linear in them, so it is
        enough to probe at zero and at each unit vector. The offset is [system, variable] and the
        matrix [system, variable, dual]. Both are zero for a system in which they are undefined.
        """
        n_duals = len(z) - self.n_variables
        probes = np.repeat(z[:, None, :], n_duals + 1, axis=1)
        probes[self.dual_rows] = np.eye(n_duals, n_duals + 1, 1)[:, :, None]
        outputs = self.outputs(probes, given)[self.variable_rows].transpose(2, 0, 1)
        is_defined = (np.abs(outputs) < OVERFLOW).all(axis=(1, 2), keepdims=True)
        outputs = np.where(is_defined, outputs, 0.0)
        return outputs[:, :, 0], outputs[:, :, 1:] - outputs[:, :, :1]

    def with_least_prices(
        self, z: np.ndarray, touching: np.ndarray, given: Mapping[str, Any]
    ) -> np.ndarray | None:
        """Return one point z with the least shadow prices that satisfy stationarity there.

        Where more limits are `touching` than are needed, many prices fit, and the least is what one
        more unit of stock would add. A linear program finds it. Return None if no prices fit, or if
        none is the least, as for an extinct stock that would pay to restore, which is no optimum.
        """
        offset, matrix = self.dual_equations(z[:, None], given)
        if not matrix.any():
            return None
        every_costate = np.ones(self.n_states, dtype=bool)
        may_be_negative = np.concatenate([every_costate, self.equalities])
        may_be_positive = np.concatenate([every_costate, self.equalities | touching])
        # The cost of a dual is what a unit of it adds to the sum of the scaled shadow prices.
        n_duals = len(may_be_negative)
        probes = np.vstack([np.tile(z[self.variable_rows, None], n_duals), np.eye(n_duals)])
        cost = (1 / self.units[self.costate_rows]) @ np.nan_to_num(self.prices(probes))
        duals = least_multipliers(cost, offset[0], matrix[0], may_be_negative, may_be_positive)
        if duals is None:
            return None
        return np.concatenate([z[self.variable_rows], duals])

    def point_at(self, rate: float, z: np.ndarray, touching: np.ndarray, method: str) -> Point:
        """Return one root z as a `Point`. `touching` marks the limits that have no slack."""
        equations = self.model.equations
        values = dict(zip(equations.variable_names, map(float, z * self.units + 0.0)))
        prices = self.prices(z[:, None])[:, 0]
        at_bound = touching & ~self.equalities
        limits = self.conditions.limits
        binding = tuple(limit.text for limit, binds in zip(limits, at_bound) if binds)
        return Point(
            discount=rate,
            values=values,
            shadows=dict(zip(equations.state_names, map(float, prices))),
            payoff=float(self._payoff(self.parameters.plus(values))) + 0.0,
            kind=kind_of(binding, z[self.costate_rows]),
            method=method,
            binding=binding,
            scaled=z,
            isolated=self._is_isolated(z, touching, self.discounting(rate)),
        )

    def _payoff(self, inputs: Mapping[str, Any]) -> Any:
        """Return the steady payoff at these parameters, states and controls."""
        return tape_of(without_lags(self.conditions.payoff))(inputs)[0]

    def _is_isolated(self, z: np.ndarray, touching: np.ndarray, given: Mapping[str, Any]) -> bool:
        """Return whether no direction in the Jacobian's null space moves a state or a control."""
        matrix = jacobian(
            lambda z, _: self.outputs(z, given), z[:, None], np.zeros(1, dtype=int), self.sparsity
        )[0]
        is_active = np.ones(len(z), dtype=bool)
        is_active[self.limit_rows] = touching
        matrix = np.nan_to_num(matrix[np.ix_(is_active, is_active)])
        # The rank is judged in the point's own units, which may be far from the scales.
        sizes = np.where(np.abs(z) > tolerances.ZERO, np.abs(z), 1)
        matrix = matrix * sizes[is_active]
        largest = np.abs(matrix).max(axis=1, keepdims=True)
        matrix /= np.where(largest > tolerances.ROUNDING, largest, 1)
        _, singular_values, directions = np.linalg.svd(matrix)
        is_null = singular_values < tolerances.ROUNDING * singular_values[0]
        return not (np.abs(directions[is_null, self.variable_rows]) > tolerances.TRACE).any()

    def moved(
        self, point: Point, changes: Mapping[str, np.ndarray], steps: int = 1
    ) -> dict[str, np.ndarray]:
        """Follow a steady state to a batch of changed parameters, or of values of rho.

        The method is continuation: the change is made in so many equal `steps`, each solved by
        Newton's method from the last, with the same limits binding. Return the point's `quantities`
        for each member of the batch, with NaN where the steady state ceases to exist.
        """
        equations = self.model.equations
        size = len(next(iter(changes.values())))
        before = {**self.model.parameters, **self.discounting(point.discount)}
        has_multiplier = np.abs(point.scaled[self.limit_rows]) > tolerances.ZERO
        binding = np.tile((has_multiplier | self.equalities)[:, None], size)
        z = np.tile(point.scaled[:, None], size)
        exists = np.ones(size, dtype=bool)
        for share in np.arange(1, steps + 1) / steps:
            batch = {RHO.name: np.full(size, before[RHO.name])}
            for name, value in changes.items():
                batch[name] = before[name] + share * (value - before[name])
            # The parameters under `[roots]` move with the others.
            parameters = self.model.values(batch)
            batch |= {
                name: parameters[name] + np.zeros(size)
                for name in equations.roots
                if name in self.tape.inputs
            }
            z, converged = self.solve(z, binding, batch)
            exists &= converged
        z = np.where(exists & self.admissible(z, batch), z, np.nan)
        values = dict(zip(equations.variable_names, z * self.units[:, None]))
        payoff = self._payoff(parameters.plus(values))
        prices = self.prices(z, batch)
        shadows = {f"shadow_{name}": row for name, row in zip(equations.state_names, prices)}
        return {**values, "payoff": payoff + np.zeros(size), **shadows}
