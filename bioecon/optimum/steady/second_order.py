"""The second-order condition that an optimal steady state must meet: no small wave gains.

H is the Hamiltonian at the state's prices. Along a wave v[t] = Re(a z^t) with |z| = rho^(-1/2), a
lag of k years is a factor z^-k.

The wave must keep to the linearised dynamics and binding limits,
C(z) a = 0, and then changes the value in proportion to a* Q(z) a, where Q is the Hessian of H
with those factors. So Q must be negative semidefinite on the null space of C at every frequency.
In continuous time the wave is Re(a exp(z t)), and z has half the discount rate as its real part.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space

from bioecon.compile.derivatives import jacobian_of
from bioecon.model.model import Model
from bioecon.model.time import Continuous
from bioecon.model.variables import dated
from bioecon.numerics import tolerances
from bioecon.optimum.conditions import RHO
from bioecon.optimum.steady.search import Point, System


def has_a_continuous_twin(model: Model) -> bool:
    """Whether reading each period's change as a rate alters nothing but the timing.

    With lags, or several stocks such as ages, it also blurs what passes from one to the next.
    """
    equations = model.equations
    stocks = equations.controlled.intersection(equations.state_names)
    return len(stocks) == 1 and not (equations.time.is_continuous or equations.lags)


class Neighbourhood:
    """Derivatives around a steady state, in scaled units, by each variable and each lag."""

    def __init__(self, system: System, point: Point) -> None:
        self.system = system
        self.point = point
        self.conditions = system.conditions
        self.time = system.model.time(point.discount)
        self.rho = self.time.rho
        prices = dict(
            zip(system.names[system.primal :], (point.scaled * system.units)[system.primal :])
        )
        self.given: dict[str, Any] = {**point.values, **prices, RHO.name: self.rho}
        order = system.model.equations.variable_names
        self.bases, self.lags = np.array(
            [(order.index(b), lag) for b, lag in map(dated, self.conditions.gradient)]
        ).T
        self.units = {
            symbol.name: unit
            for symbol, unit in zip(self.conditions.gradient, system.scales.variables[self.bases])
        }

    def _hessians(self, values: Any, points: int) -> np.ndarray:
        found = jacobian_of(list(self.conditions.gradient.values()), values, self.units, points)
        return found * np.array([*self.units.values()])[:, None] / self.system.scales.payoff

    @cached_property
    def hessian(self) -> np.ndarray:
        return self._hessians(self.system.model.held_at(self.given), 1)[0]

    @cached_property
    def jacobian(self) -> np.ndarray:
        """Of next year's states, then of the limits that bind."""
        system = self.system
        slacks = system.outputs(self.point.scaled[:, None], {RHO.name: self.rho})[
            system.interior :, 0
        ]
        touching = np.flatnonzero(slacks < tolerances.ZERO)
        rows = [
            *self.conditions.transition,
            *(self.conditions.limits[k].expression for k in touching),
        ]
        sizes = np.concatenate([system.scales.states, system.slack_units[touching]])
        return jacobian_of(rows, system.model.held_at(self.given), self.units)[0] / sizes[:, None]

    def _lag_factors(self, z: complex) -> np.ndarray:
        factors = np.zeros((len(self.bases), self.system.primal), dtype=complex)
        factors[np.arange(len(self.bases)), self.bases] = z ** -self.lags.astype(float) if z else 1
        return factors

    def best_wave(self, smoothed: bool = False) -> float | None:
        """The period in years of the wave that gains most; None if none gains.

        If `smoothed`, each period's change in a discrete model is read as a rate.
        """
        time = Continuous(1 / self.time.factor - 1) if smoothed else self.time
        if not (np.isfinite(self.hessian).all() and np.isfinite(self.jacobian).all()):
            return None
        states = len(self.system.scales.states)
        best = tolerances.TRACE * np.abs(self.hessian).max() + tolerances.EXACT
        period = None
        for frequency in time.frequencies:
            z = time.perturbation(frequency) + smoothed
            factors = self._lag_factors(z)
            restrictions = self.jacobian @ factors
            restrictions[:states, :states] -= z * np.eye(states)
            waves = factors @ null_space(restrictions)
            gain = np.linalg.eigvalsh(waves.conj().T @ self.hessian @ waves).max(initial=0)
            if gain > best:
                best = gain
                period = self.time.years(2 * math.pi / frequency) if frequency else math.inf
        return period

    def pulses_by_timing(self) -> bool:
        """Whether a wave gains here, and none would in continuous time."""
        has_twin = has_a_continuous_twin(self.system.model)
        return has_twin and self.best_wave() is not None and self.best_wave(smoothed=True) is None

    def linearised_conditions(self) -> np.ndarray:
        """The conditions near the point, as a matrix polynomial in the eigenvalue z."""
        primal = self.system.primal
        states = len(self.system.scales.states)
        reach = int(self.lags.max())
        size = primal + len(self.jacobian)
        # powers[reach + 1 + n] multiplies z^n. A lead of k years is (rho z)^k.
        powers = np.zeros((2 * reach + 3, size, size))
        now = reach + 1
        for i, (base, lag) in enumerate(zip(self.bases, self.lags)):
            for j, (other, other_lag) in enumerate(zip(self.bases, self.lags)):
                powers[now + lag - other_lag, base, other] += self.rho**lag * self.hessian[i, j]
            powers[now + lag, base, primal:] += self.rho**lag * self.jacobian[:, i]
            powers[now - lag, primal:, base] += self.jacobian[:, i]
        each = np.arange(states)
        for shift, coefficient in self.time.costate_terms(self.rho).items():
            powers[now + shift, each, primal + each] += coefficient
        powers[now + 1, primal + each, each] -= 1
        return powers
