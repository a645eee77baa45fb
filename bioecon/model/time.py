"""How time passes: discounting, and what it means to stand still and to be stable.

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


@dataclass(frozen=True)
class Time:
    """`rate` is the discount rate: a number, an array, a SymPy symbol or a Pyomo Param."""

    rate: Any = 0.0
    steps: int = 1
    length: int = 1

    is_continuous: ClassVar[bool] = False
    law: ClassVar[str] = "next"  # the key of a state's motion in a problem file
    payoff_date: ClassVar[float] = 0.0  # the share of an interval at which a simulation dates it
    points_per_interval: ClassVar[int] = 1  # at which a program holds each variable

    def years(self, periods: Any) -> Any:
        return periods * self.length if self.steps == 1 else periods / self.steps

    def periods(self, years: float) -> int:
        """As many as cover those years."""
        return math.ceil(years * self.steps / self.length - TYPED)

    def spans(self, years: int) -> int:
        """As many as cover those years."""
        return math.ceil(years / self.length)

    def whole_years(self, periods: int) -> int:
        return periods * self.length // self.steps

    @property
    def per_year(self) -> float:
        """The periods in a year."""
        return self.steps if self.length == 1 else 1 / self.length

    @property
    def each(self) -> str:
        """What follows the amount of one period, in words."""
        return "a year" if self.length == 1 else f"every {self.length} years"

    @property
    def cuts(self) -> int:
        """The intervals into which a solver first cuts a period."""
        return 1

    @property
    def force(self) -> float:
        """The instantaneous rate that discounts alike."""
        return math.log1p(self.rate)

    @property
    def factor(self) -> Any:
        """What the next period weighs."""
        if self.per_year == 1:
            return 1 / (1 + self.rate)
        return self.weight(sp.S.One if isinstance(self.rate, sp.Expr) else 1)

    @staticmethod
    def rate_of(factor: float) -> float:
        """From what the next year weighs."""
        return 1 / factor - 1

    def weight(self, periods: Any) -> Any:
        return (1 + self.rate) ** -self.years(periods)

    def weights(self, count: int) -> np.ndarray:
        return self.weight(np.arange(float(count)))

    @property
    def perpetuity(self) -> float:
        """What 1 a period is worth, from the next period on for ever."""
        return 1 / math.expm1(self.force / self.per_year)

    @property
    def annuity(self) -> float:
        """What a period of a steady payoff of 1 is worth at its start."""
        return 1.0

    def periods_until(self, weight: float) -> float:
        """How long the discount weight takes to fall to `weight`."""
        return -math.log(weight) / self.force * self.per_year if self.rate and weight else math.inf

    def span(self, weight: float, least: float, most: float) -> int:
        """The same in whole periods, but from `least` to `most` spans."""
        return int(np.clip(self.periods_until(weight), least * self.steps, most * self.steps))

    @property
    def longest_horizon(self) -> float:
        """Beyond this, a period's weight is too small for floating point."""
        return self.periods_until(limits.SMALLEST_WEIGHT)

    @property
    def rho(self) -> Any:
        """The number by which discounting enters the conditions of a steady state."""
        return self.factor

    @staticmethod
    def lead(rho: Any) -> Any:
        """The weight of price times motion in the Hamiltonian."""
        return rho

    @staticmethod
    def interest(rho: Any) -> Any:
        """In a steady state, the Hamiltonian's slope in a state over that state's price."""
        return 1

    @property
    def frequencies(self) -> np.ndarray:
        """Of the periodic perturbations that could beat a steady state, in radians a period."""
        return np.linspace(0, math.pi, 97)

    def perturbation(self, frequency: float) -> complex:
        """The eigenvalue of a periodic perturbation whose discounted square stays constant."""
        return np.exp(1j * frequency) / math.sqrt(self.factor)

    @staticmethod
    def stationary_motion(state: Any) -> Any:
        """The motion that leaves a state where it is."""
        return state

    @staticmethod
    def drift(motion: Any, state: Any) -> Any:
        """Zero where the state is stationary."""
        return motion - state

    def following(self, motion: Any, state: Any, per_year: int = 0) -> Any:
        """The state one step later; in continuous time, to first order."""
        return motion

    @staticmethod
    def draws_in(steps: int) -> int:
        """How often a shock is drawn in a span of so many simulated steps."""
        return steps

    @staticmethod
    def costate_terms(rho: float) -> dict[int, float]:
        """How a shadow price enters its own first-order condition, by the power of the shift.

        Here the shift is one period forward, and the term is -price[t-1] / rho.
        """
        return {-1: -1 / rho}

    @staticmethod
    def size(eigenvalue: Any) -> Any:
        """What decides its stability."""
        return np.abs(eigenvalue)

    def growth(self, eigenvalue: Any) -> Any:
        """The factor by which it multiplies a distance in one period."""
        return np.abs(eigenvalue)

    def period_of(self, eigenvalue: complex) -> float:
        """In years, of the cycle that a complex eigenvalue gives."""
        return self.years(2 * math.pi / abs(np.angle(eigenvalue)))

    def stability(self, eigenvalue: complex) -> Stability:
        growth = self.growth(eigenvalue) - 1
        if abs(growth) <= tolerances.NEUTRAL:
            return "neutral"
        return "stable" if growth < 0 else "unstable"


@dataclass(frozen=True)
class Continuous(Time):
    """A period is a year, unless a solver cuts it. In 1/`pace` of a year the state moves little."""

    pace: int = 1

    is_continuous: ClassVar[bool] = True
    law: ClassVar[str] = "rate"
    payoff_date: ClassVar[float] = 0.5
    points_per_interval: ClassVar[int] = 3

    @property
    def substeps(self) -> int:
        """Runge-Kutta steps in a simulated year."""
        return max(8, 2 * self.pace)

    @property
    def cuts(self) -> int:
        return max(self.pace // 8, 1)

    @property
    def force(self) -> float:
        return self.rate

    @property
    def factor(self) -> Any:
        return self.weight(1)

    @staticmethod
    def rate_of(factor: float) -> float:
        return 0 - math.log(factor)

    def weight(self, periods: Any) -> Any:
        return math.e ** (self.rate * -self.years(periods))

    @property
    def annuity(self) -> float:
        return -math.expm1(-self.rate / self.steps) / self.rate if self.rate else 1 / self.steps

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
        return np.append(0, np.geomspace(1e-3, 30, 96) * self.pace)

    def perturbation(self, frequency: float) -> complex:
        return self.rate / 2 + 1j * frequency

    @staticmethod
    def stationary_motion(state: Any) -> Any:
        return sp.S.Zero

    @staticmethod
    def drift(motion: Any, state: Any) -> Any:
        return motion

    def following(self, motion: Any, state: Any, per_year: int = 0) -> Any:
        return state + motion / (per_year or self.substeps)

    @staticmethod
    def draws_in(steps: int) -> int:
        return 1

    @staticmethod
    def costate_terms(rho: float) -> dict[int, float]:
        """Here the shift is d/dt, and the terms are d(price)/dt - rho * price."""
        return {0: -rho, 1: 1}

    @staticmethod
    def size(eigenvalue: Any) -> Any:
        return np.real(eigenvalue)

    def growth(self, eigenvalue: Any) -> Any:
        return np.exp(np.minimum(self.years(np.real(eigenvalue)), 700))

    def period_of(self, eigenvalue: complex) -> float:
        return 2 * math.pi / abs(eigenvalue.imag)
