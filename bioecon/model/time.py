"""How time passes: discounting, and what it means to stand still and to be stable.

Time is in whole years. With rho = 1/(1 + rate), year t weighs rho^t. A state x is stationary
where its transition returns it, next(x) = x, and stable where every eigenvalue of the linearised
transition lies inside the unit circle.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bioecon import limits
from bioecon.numerics import tolerances

Stability = Literal["stable", "neutral", "unstable"]


@dataclass(frozen=True)
class Time:
    """`rate` is the discount rate: a number, an array, a SymPy symbol or a Pyomo Param."""

    rate: Any = 0.0

    @property
    def factor(self) -> Any:
        return 1 / (1 + self.rate)

    @staticmethod
    def rate_of(factor: float) -> float:
        return 1 / factor - 1

    def weight(self, years: int | np.ndarray) -> Any:
        return (1 + self.rate) ** -years

    def weights(self, count: int) -> np.ndarray:
        return self.weight(np.arange(float(count)))

    @property
    def perpetuity(self) -> float:
        """What 1 a year is worth, from next year on for ever."""
        return 1 / self.rate

    def periods_until(self, weight: float) -> float:
        """How long the discount weight takes to fall to `weight`."""
        return -math.log(weight) / math.log1p(self.rate) if self.rate and weight else math.inf

    @property
    def longest_horizon(self) -> float:
        """Beyond this, a year's weight is too small for floating point."""
        return self.periods_until(limits.SMALLEST_WEIGHT)

    def wave(self, frequency: float) -> complex:
        """The yearly growth factor of a wave whose discounted square stays constant."""
        return np.exp(1j * frequency) / math.sqrt(self.factor)

    @staticmethod
    def drift(transition: Any, state: Any) -> Any:
        """Zero where the state is stationary."""
        return transition - state

    @staticmethod
    def size(eigenvalue: Any) -> Any:
        """What decides its stability."""
        return np.abs(eigenvalue)

    def period_of(self, eigenvalue: complex) -> float:
        """In years, of the cycle that a complex eigenvalue gives."""
        return 2 * math.pi / abs(np.angle(eigenvalue))

    def stability(self, eigenvalue: complex) -> Stability:
        growth = self.size(eigenvalue) - 1
        if abs(growth) <= tolerances.NEUTRAL:
            return "neutral"
        return "stable" if growth < 0 else "unstable"
