"""The steady-state conditions as a scaled system of equations."""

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
from bioecon.optimum.steady.point import Point


class ScaledSystem:
    """The conditions in scaled unknowns: states, controls, shadow prices and multipliers."""

    def __init__(self, model: Model, conditions: Conditions, scales: Scales) -> None:
        self.model = model
        self.conditions = conditions
        self.scales = scales
        self.names = [symbol.name for symbol in (*conditions.unknowns, *conditions.multipliers)]
        self.primal = len(scales.variables)
        self.interior = len(conditions.unknowns)
        self.tape = tape_of(*conditions.stationarity, *conditions.balance, *conditions.slacks)
        self.values = model.values()
        self.slack_units = spreads_of(model, scales, conditions.slacks, self.values)
        self.units = np.concatenate(
            [scales.variables, scales.payoff / scales.states, scales.payoff / self.slack_units]
        )
        self.residual_units = np.concatenate(
            [scales.payoff / scales.variables, scales.states, self.slack_units]
        )
        self.equalities = np.array([limit.equality for limit in conditions.limits], dtype=bool)
        pattern = self.tape.pattern(self.names) | np.eye(len(self.names), dtype=bool)
        self.sparsity = Sparsity(pattern)

    def outputs(self, z: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
        """Stationarity, balance and slacks, scaled. `given` has rho and any changed parameters."""
        unknowns = {name: row * unit for name, row, unit in zip(self.names, z, self.units)}
        outputs = self.tape.stacked(self.values.plus({**given, **unknowns}), z.shape[1:])
        return (outputs.T / self.residual_units).T

    def balance(self, z: np.ndarray, _: object = None) -> np.ndarray:
        return self.outputs(z, {RHO.name: 1.0})[self.primal : self.interior]

    def prices(self, z: np.ndarray, given: Mapping[str, Any] | None = None) -> np.ndarray:
        """The shadow prices, in the model's units."""
        unknowns = {name: row * unit for name, row, unit in zip(self.names, z, self.units)}
        values = self.values.plus({**(given or {}), **unknowns})
        return tape_of(*self.conditions.prices).stacked(values, z.shape[1:]) + 0.0

    def solve(
        self, starts: np.ndarray, binding: np.ndarray, given: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's method, with the limits marked in `binding` [limit, system] at zero slack."""

        def residual(z: np.ndarray, which: np.ndarray) -> np.ndarray:
            outputs = self.outputs(z, {name: value[which] for name, value in given.items()})
            held = binding[:, which].reshape(len(binding), *[1] * (z.ndim - 2), len(which))
            outputs[self.interior :] = np.where(held, outputs[self.interior :], z[self.interior :])
            return outputs

        return newton(residual, starts, 40, self.sparsity)

    def admissible(self, z: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
        """Whether solutions are feasible, with multipliers of the right sign."""
        signed = z[self.interior :][~self.equalities]
        return (self.outputs(z, given)[self.interior :] > -tolerances.ZERO).all(axis=0) & (
            signed > -tolerances.ZERO
        ).all(axis=0)

    def _price_equations(
        self, z: np.ndarray, rho: Mapping[str, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Stationarity as offset + matrix @ prices, for each system; zeros where undefined."""
        prices = len(z) - self.primal
        probes = np.repeat(z[:, None, :], prices + 1, axis=1)
        probes[self.primal :] = np.eye(prices, prices + 1, 1)[:, :, None]
        outputs = self.outputs(probes, rho)[: self.primal].transpose(2, 0, 1)
        outputs = np.where((np.abs(outputs) < 1e100).all(axis=(1, 2), keepdims=True), outputs, 0.0)
        return outputs[:, :, 0], outputs[:, :, 1:] - outputs[:, :, :1]

    def _least_prices(
        self, z: np.ndarray, touching: np.ndarray, rho: Mapping[str, float]
    ) -> np.ndarray | None:
        """Where more bounds meet than are needed, many prices fit. The least is a unit's worth.

        There is no least for an extinct stock that would pay to restore, which is then no optimum.
        """
        offset, matrix = self._price_equations(z[:, None], rho)
        if not matrix.any():
            return None
        states = self.interior - self.primal
        unsigned = np.concatenate([np.ones(states, dtype=bool), self.equalities])
        may_rise = unsigned | np.concatenate([unsigned[:states], touching])
        probes = np.vstack([np.tile(z[: self.primal, None], len(unsigned)), np.eye(len(unsigned))])
        cost = (1 / self.units[self.primal : self.interior]) @ np.nan_to_num(self.prices(probes))
        least = least_multipliers(cost, offset[0], matrix[0], unsigned, may_rise)
        return None if least is None else np.concatenate([z[: self.primal], least])

    def _point(self, rate: float, z: np.ndarray, touching: np.ndarray, method: str) -> Point:
        equations = self.model.equations
        real = z * self.units + 0.0
        values = dict(zip(equations.variable_names, map(float, real)))
        shadows = z[self.primal : self.interior]
        at_bound = touching & ~self.equalities
        priced = np.abs(shadows).max() > tolerances.ZERO
        rho = {RHO.name: self.model.time(rate).rho}
        matrix = jacobian(
            lambda z, _: self.outputs(z, rho), z[:, None], np.zeros(1, dtype=int), self.sparsity
        )[0]
        kept = np.concatenate([np.ones(self.interior, dtype=bool), touching])
        matrix = np.nan_to_num(matrix[np.ix_(kept, kept)])
        # In the point's own units, which may be far from the scales.
        matrix = matrix * np.where(np.abs(z) > tolerances.ZERO, np.abs(z), 1)[kept]
        largest = np.abs(matrix).max(axis=1, keepdims=True)
        matrix /= np.where(largest > tolerances.ROUNDING, largest, 1)
        _, sizes, directions = np.linalg.svd(matrix)
        flat = directions[sizes < tolerances.ROUNDING * sizes[0], : self.primal]
        return Point(
            discount=rate,
            values=values,
            shadows={
                s.name: float(v) for s, v in zip(equations.states, self.prices(z[:, None])[:, 0])
            },
            payoff=float(tape_of(without_lags(self.conditions.payoff))(self.values.plus(values))[0])
            + 0.0,
            kind="corner" if at_bound.any() else "interior" if priced else "satiated",
            method=method,
            binding=tuple(
                limit.text for limit, touches in zip(self.conditions.limits, at_bound) if touches
            ),
            scaled=z,
            isolated=not (np.abs(flat) > tolerances.TRACE).any(),
        )

    def moved(
        self, point: Point, changes: Mapping[str, np.ndarray], steps: int = 1
    ) -> dict[str, np.ndarray]:
        """The same steady state under a batch of changed parameters, or a changed `rho`.

        Gives states, controls, payoff and shadow prices; NaN where the state ceases to exist.
        """
        size = len(next(iter(changes.values())))
        before = {**self.model.parameters, RHO.name: self.model.time(point.discount).rho}
        binding = np.tile(
            (np.abs(point.scaled[self.interior :]) > tolerances.ZERO)[:, None]
            | self.equalities[:, None],
            size,
        )
        z = np.tile(point.scaled[:, None], size)
        alive = np.ones(size, dtype=bool)
        for share in np.arange(1, steps + 1) / steps:
            batch = {RHO.name: np.full(size, before[RHO.name])}
            batch |= {
                name: before[name] + share * (value - before[name])
                for name, value in changes.items()
            }
            roots = self.model.values(batch)
            batch |= {
                name: roots[name] + np.zeros(size)
                for name in self.model.equations.roots
                if name in self.tape.inputs
            }
            z, found = self.solve(z, binding, batch)
            alive &= found
        z = np.where(alive & self.admissible(z, batch), z, np.nan)
        real = z * self.units[:, None]
        values = dict(zip(self.model.equations.variable_names, real))
        payoff = tape_of(without_lags(self.conditions.payoff))(roots.plus(values))[0]
        shadows = {
            f"shadow_{s.name}": row
            for s, row in zip(self.model.equations.states, self.prices(z, batch))
        }
        return {**values, "payoff": payoff + np.zeros(size), **shadows}
