"""The second-order condition of an optimal steady state: no small periodic perturbation gains.

H is the Hamiltonian at the state's prices. Along a perturbation v[t] = Re(a z^t) with
|z| = rho^(-1/2), a lag of k years is a factor z^-k.

The perturbation must keep to the linearised dynamics and binding limits, C(z) a = 0. It then
changes the value in proportion to a* Q(z) a, where Q is the Hessian of H with those factors. So Q
must be negative semidefinite on the null space of C at every frequency. In continuous time the
perturbation is Re(a exp(z t)), and z has half the discount rate as its real part.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space

from bioecon.compile.derivatives import jacobian_of
from bioecon.model.model import Model
from bioecon.model.time import Continuous
from bioecon.model.variables import name_and_lag
from bioecon.numerics import tolerances
from bioecon.optimum.conditions import RHO
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System


def has_continuous_analogue(model: Model) -> bool:
    """Return whether reading each period's change as a rate alters nothing but the timing.

    With lags, or several stocks such as ages, it also blurs what passes from one to the next.
    """
    equations = model.equations
    stocks = equations.controlled.intersection(equations.state_names)
    return len(stocks) == 1 and not (equations.time.is_continuous or equations.lags)


class Neighbourhood:
    """The derivatives of a problem at a steady state, in scaled units.

    They are taken by each argument of the Hamiltonian: the variables, and then their lags.
    """

    def __init__(self, system: System, point: Point) -> None:
        """Gather the values and units at `point`. Derivatives are taken when first needed."""
        self.system = system
        self.point = point
        self.conditions = system.conditions
        self.time = system.model.time(point.discount)
        self.rho = self.time.rho
        unknowns = point.scaled * system.units
        duals = dict(zip(system.names[system.dual_rows], unknowns[system.dual_rows]))
        self.given: dict[str, Any] = {**point.values, **duals, RHO.name: self.rho}

        # For each argument: the position of its variable, its lag, and its unit.
        arguments = list(self.conditions.gradient)
        names = system.model.equations.variable_names
        self.positions = np.array(
            [names.index(name_and_lag(argument)[0]) for argument in arguments]
        )
        self.lags = np.array([name_and_lag(argument)[1] for argument in arguments])
        units = system.scales.variables[self.positions]
        self.units = {argument.name: unit for argument, unit in zip(arguments, units)}

    @cached_property
    def hessian(self) -> np.ndarray:
        """The Hessian of the Hamiltonian, as [argument, argument]."""
        values = self.system.model.held_at(self.given)
        slopes = jacobian_of(list(self.conditions.gradient.values()), values, self.units)
        units = np.array(list(self.units.values()))
        return (slopes * units[:, None] / self.system.scales.payoff)[0]

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The Jacobian [row, argument] of the states' motions, and then of the limits that bind."""
        system = self.system
        outputs = system.outputs(self.point.scaled[:, None], {RHO.name: self.rho})
        touching = np.flatnonzero(outputs[system.limit_rows, 0] < tolerances.ZERO)
        rows = [
            *self.conditions.transition,
            *(self.conditions.limits[k].expression for k in touching),
        ]
        sizes = np.concatenate([system.scales.states, system.slack_units[touching]])
        return jacobian_of(rows, system.model.held_at(self.given), self.units)[0] / sizes[:, None]

    def _lag_factors(self, z: complex) -> np.ndarray:
        """Return the matrix [argument, variable] that gives a lag of k the factor z^-k."""
        n_arguments = len(self.positions)
        factors = np.zeros((n_arguments, self.system.n_variables), dtype=complex)
        # z is 0 only in continuous time, which has no lags.
        factors[np.arange(n_arguments), self.positions] = z ** -self.lags.astype(float) if z else 1
        return factors

    def gaining_period(self, as_continuous: bool = False) -> float | None:
        """Return the period in years of the perturbation that gains most, or None if none gains.

        A steady drift has an infinite period. The answer is also None if a derivative is undefined.
        If `as_continuous`, each period's change in a discrete model is read as a rate.
        """
        time = Continuous(1 / self.time.factor - 1) if as_continuous else self.time
        if not (np.isfinite(self.hessian).all() and np.isfinite(self.jacobian).all()):
            return None
        n_states = self.system.n_states
        # A gain must be more than rounding error in the Hessian.
        best_gain = tolerances.TRACE * np.abs(self.hessian).max() + tolerances.EXACT
        period = None
        for frequency in time.frequencies:
            z = time.perturbation(frequency)
            if as_continuous:
                z = z + 1  # the Jacobian is of next, and the rate is next - x
            factors = self._lag_factors(z)
            restrictions = self.jacobian @ factors
            restrictions[:n_states, :n_states] -= z * np.eye(n_states)
            directions = factors @ null_space(restrictions)
            reduced_hessian = directions.conj().T @ self.hessian @ directions
            gain = np.linalg.eigvalsh(reduced_hessian).max(initial=0)
            if gain > best_gain:
                best_gain = gain
                period = self.time.years(2 * math.pi / frequency) if frequency else math.inf
        return period

    def pulses_by_timing(self) -> bool:
        """Return whether a perturbation gains here, and none would in continuous time."""
        return (
            has_continuous_analogue(self.system.model)
            and self.gaining_period() is not None
            and self.gaining_period(as_continuous=True) is None
        )

    def linearised_conditions(self) -> np.ndarray:
        """Return the first-order conditions near the point, as a matrix polynomial in the root z.

        The coefficients are [power, equation, unknown], from z^-(L + 1) to z^(L + 1), where L is
        the longest lag. The unknowns are the variables, then the costates and the multipliers of
        the limits that bind. The equations are stationarity, then the motions and those limits.
        """
        n_variables = self.system.n_variables
        longest_lag = int(self.lags.max())
        size = n_variables + len(self.jacobian)
        # powers[now + n] multiplies z^n. A lead of k years is (rho z)^k.
        powers = np.zeros((2 * longest_lag + 3, size, size))
        now = longest_lag + 1
        for i, (variable, lag) in enumerate(zip(self.positions, self.lags)):
            weight = self.rho**lag
            for j, (other, other_lag) in enumerate(zip(self.positions, self.lags)):
                powers[now + lag - other_lag, variable, other] += weight * self.hessian[i, j]
            powers[now + lag, variable, n_variables:] += weight * self.jacobian[:, i]
            powers[now - lag, n_variables:, variable] += self.jacobian[:, i]
        states = np.arange(self.system.n_states)
        costates = n_variables + states
        for shift, coefficient in self.time.costate_terms(self.rho).items():
            powers[now + shift, states, costates] += coefficient
        powers[now + 1, costates, states] -= 1  # next - x[t+1], or rate - dx/dt
        return powers
