"""`Time` and `Continuous` define discounting, and what it means to be stationary and stable.

Solvers count periods: `steps` of them take `length` years, and one of those two numbers is 1.
Policies are projected in spans of `length` years. Rates, and all that users read, are in years.

                    discrete                        continuous
    motion f        the next value of x             dx/dt
    year t weighs   (1 + rate)^-t                   exp(-rate t)
    stationary      f = x                           f = 0
    stable          eigenvalues inside the circle   eigenvalues left of the imaginary axis
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.numerics import tolerances

Stability = Literal["stable", "neutral", "unstable"]
TYPED = 1e-3  # of a step: a number of years this near a whole number of steps was meant to be it
_FREQUENCIES = 97  # at which the second-order condition of a steady state is tested
_LEAST_SUBSTEPS = 8  # Runge-Kutta steps in a year, however slow the model
_PACES_PER_CUT = 8  # so that a solver's first interval is about the fastest time scale
_LARGEST_EXPONENT = 700  # of e, short of overflow


@dataclass(frozen=True)
class Time:
    """Discrete time, with its discount rate."""

    rate: Any = 0.0  # a year: a number, an array, a SymPy symbol or a Pyomo Param
    steps: int = 1  # periods in a span
    length: int = 1  # years in a span

    is_continuous: ClassVar[bool] = False
    law: ClassVar[str] = "next"  # the key of a state's motion in a problem file
    payoff_date: ClassVar[float] = 0.0  # the share of an interval at which a simulation dates it
    points_per_interval: ClassVar[int] = 1  # at which a program holds each variable

    def years(self, periods: Any) -> Any:
        """Return the years that so many `periods` take."""
        return periods * self.length if self.steps == 1 else periods / self.steps

    def periods(self, years: float) -> int:
        """Return the least number of periods that covers `years`, to within TYPED of a step."""
        return math.ceil(years * self.steps / self.length - TYPED)

    def spans(self, years: int) -> int:
        """Return the least number of spans that covers `years`."""
        return math.ceil(years / self.length)

    def whole_years(self, periods: int) -> int:
        """Return the years that so many `periods` take, rounded down."""
        return periods * self.length // self.steps

    @property
    def per_year(self) -> float:
        """The number of periods in a year."""
        return self.steps if self.length == 1 else 1 / self.length

    @property
    def each(self) -> str:
        """The words that follow an amount per span: "a year", or like "every 5 years"."""
        return "a year" if self.length == 1 else f"every {self.length} years"

    @property
    def cuts(self) -> int:
        """The number of intervals into which a solver first cuts a period."""
        return 1

    @property
    def force(self) -> float:
        """The force of interest: the instantaneous rate that discounts as `rate` does."""
        return math.log1p(self.rate)

    @property
    def factor(self) -> Any:
        """The discount factor of one period."""
        if self.per_year == 1:
            return 1 / (1 + self.rate)
        one_period = sp.S.One if isinstance(self.rate, sp.Expr) else 1  # keeps an exponent exact
        return self.weight(one_period)

    @staticmethod
    def rate_of(factor: float) -> float:
        """Return the discount rate that gives this yearly discount factor."""
        return 1 / factor - 1

    def weight(self, periods: Any) -> Any:
        """Return the discount weight of a payoff that lies so many `periods` ahead."""
        return (1 + self.rate) ** -self.years(periods)

    def weights(self, count: int) -> np.ndarray:
        """Return the discount weights of the first `count` periods, beginning with 1."""
        return self.weight(np.arange(float(count)))

    @property
    def perpetuity(self) -> float:
        """The present value of 1 in every period, from the next one on."""
        return 1 / math.expm1(self.force / self.per_year)

    @property
    def annuity(self) -> float:
        """The value, at the start of a period, of a steady payoff of 1 through that period."""
        return 1.0

    def periods_until(self, weight: float) -> float:
        """Return the periods that the discount weight takes to fall to `weight`, or infinity."""
        if not (self.rate and weight):
            return math.inf
        return -math.log(weight) / self.force * self.per_year

    def span(self, weight: float, least: float, most: float) -> int:
        """Return `periods_until(weight)` rounded down, and kept from `least` to `most` spans."""
        return int(np.clip(self.periods_until(weight), least * self.steps, most * self.steps))

    @property
    def longest_horizon(self) -> float:
        """The number of periods beyond which a discount weight is too small for floating point."""
        return self.periods_until(limits.SMALLEST_WEIGHT)

    @property
    def rho(self) -> Any:
        """The number by which discounting enters the conditions of a steady state.

        It is the discount factor in discrete time, and the discount rate in continuous time.
        """
        return self.factor

    @staticmethod
    def lead(rho: Any) -> Any:
        """Return the weight of costate times motion in the current-value Hamiltonian.

        H = payoff + lead * costate * motion
        """
        return rho

    @staticmethod
    def interest(rho: Any) -> Any:
        """Return the coefficient in the condition on the costate in a steady state.

        dH/dx = interest * costate
        """
        return 1

    @property
    def frequencies(self) -> np.ndarray:
        """The frequencies of the perturbations that test a steady state, in radians a period."""
        return np.linspace(0, math.pi, _FREQUENCIES)

    def perturbation(self, frequency: float) -> complex:
        """Return the eigenvalue of a periodic perturbation whose discounted square is constant."""
        return np.exp(1j * frequency) / math.sqrt(self.factor)

    @staticmethod
    def stationary_motion(state: Any) -> Any:
        """Return the motion that leaves a state where it is."""
        return state

    @staticmethod
    def drift(motion: Any, state: Any) -> Any:
        """Return the change in a state that its `motion` gives, which is zero if stationary."""
        return motion - state

    def following(self, motion: Any, state: Any, per_year: int = 0) -> Any:
        """Return the state one step later. `per_year` matters only in continuous time."""
        return motion

    @staticmethod
    def draws_in(steps: int) -> int:
        """Return how often a shock is drawn in a span of so many simulated steps."""
        return steps

    @staticmethod
    def costate_terms(rho: float) -> dict[int, float]:
        """Return a costate's coefficients in its own first-order condition, by power of the shift.

        The shift is one period forward, and the one term is -costate[t-1] / rho.
        """
        return {-1: -1 / rho}

    @staticmethod
    def size(eigenvalue: Any) -> Any:
        """Return the part of an eigenvalue that decides stability: its modulus."""
        return np.abs(eigenvalue)

    def growth(self, eigenvalue: Any) -> Any:
        """Return the factor by which an eigenvalue multiplies a distance in one period."""
        return np.abs(eigenvalue)

    def period_of(self, eigenvalue: complex) -> float:
        """Return the length in years of the cycle that a complex eigenvalue gives."""
        return self.years(2 * math.pi / abs(np.angle(eigenvalue)))

    def stability(self, eigenvalue: complex) -> Stability:
        """Return whether a distance shrinks, stays or grows under this eigenvalue."""
        growth = self.growth(eigenvalue) - 1
        if abs(growth) <= tolerances.NEUTRAL:
            return "neutral"
        return "stable" if growth < 0 else "unstable"


@dataclass(frozen=True)
class Continuous(Time):
    """Continuous time, whose `rate` is instantaneous. A period is a year, unless a solver cuts it.

    A method without a docstring means what it does in `Time`.
    """

    pace: int = 1  # in 1/pace of a year the state moves little; `pace.py` works it out

    is_continuous: ClassVar[bool] = True
    law: ClassVar[str] = "rate"
    payoff_date: ClassVar[float] = 0.5
    points_per_interval: ClassVar[int] = 3

    @property
    def substeps(self) -> int:
        """The number of Runge-Kutta steps in a simulated year."""
        return max(_LEAST_SUBSTEPS, 2 * self.pace)

    @property
    def cuts(self) -> int:
        return max(self.pace // _PACES_PER_CUT, 1)

    @property
    def force(self) -> float:
        return self.rate

    @property
    def factor(self) -> Any:
        return self.weight(1)

    @staticmethod
    def rate_of(factor: float) -> float:
        return 0 - math.log(factor)  # a bare minus would make the rate -0.0 for a factor of 1

    def weight(self, periods: Any) -> Any:
        return math.e ** (self.rate * -self.years(periods))

    @property
    def annuity(self) -> float:
        if not self.rate:
            return 1 / self.steps
        return -math.expm1(-self.rate / self.steps) / self.rate

    @property
    def rho(self) -> Any:
        return self.rate

    @staticmethod
    def lead(rho: Any) -> Any:
        return 1

    @staticmethod
    def interest(rho: Any) -> Any:
        return rho

    @property
    def frequencies(self) -> np.ndarray:
        """Zero, and frequencies on a log scale from far below the model's pace to far above it."""
        return np.append(0, np.geomspace(1e-3, 30, _FREQUENCIES - 1) * self.pace)

    def perturbation(self, frequency: float) -> complex:
        return self.rate / 2 + 1j * frequency

    @staticmethod
    def stationary_motion(state: Any) -> Any:
        return sp.S.Zero

    @staticmethod
    def drift(motion: Any, state: Any) -> Any:
        return motion

    def following(self, motion: Any, state: Any, per_year: int = 0) -> Any:
        """Return the state after an Euler step of 1/`per_year` years, or by default one substep."""
        return state + motion / (per_year or self.substeps)

    @staticmethod
    def draws_in(steps: int) -> int:
        return 1

    @staticmethod
    def costate_terms(rho: float) -> dict[int, float]:
        """Return the coefficients of d(costate)/dt - rho * costate, by the power of d/dt."""
        return {0: -rho, 1: 1}

    @staticmethod
    def size(eigenvalue: Any) -> Any:
        """Return the part of an eigenvalue that decides stability: its real part."""
        return np.real(eigenvalue)

    def growth(self, eigenvalue: Any) -> Any:
        return np.exp(np.minimum(self.years(np.real(eigenvalue)), _LARGEST_EXPONENT))

    def period_of(self, eigenvalue: complex) -> float:
        return 2 * math.pi / abs(eigenvalue.imag)
