"""A point that satisfies the steady-state conditions, and the kinds that it can be."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bioecon.numerics import tolerances

Kind = Literal["interior", "satiated", "corner"]


@dataclass(frozen=True)
class Point:
    """A steady state of the first-order conditions at one discount rate. It may not be optimal."""

    discount: float
    values: Mapping[str, float]  # the states, and then the controls
    shadows: Mapping[str, float]  # each state's shadow price; NaN where it is undefined
    payoff: float
    kind: Kind
    method: str  # by which it was found: "closed form" or "numeric"
    binding: tuple[str, ...]  # the text of each inequality that binds
    scaled: np.ndarray  # the unknowns z of its `ScaledSystem`
    isolated: bool = True  # if not, it is an example from a continuum of steady states

    @property
    def quantities(self) -> dict[str, float]:
        """The states, controls, payoff and shadow prices, under the names of their columns."""
        prices = {f"shadow_{name}": price for name, price in self.shadows.items()}
        return {**self.values, "payoff": self.payoff, **prices}

    @property
    def stocks(self) -> np.ndarray:
        """The values of the states alone, in the model's units."""
        return np.array([self.values[name] for name in self.shadows])

    @property
    def is_alive(self) -> bool:
        """Whether any state or control is not zero."""
        return any(self.values.values())


def kind_of(binding: Sequence[str], scaled_costates: np.ndarray) -> Kind:
    """Return "corner" if an inequality binds, "satiated" if no state has a price, or "interior"."""
    if binding:
        return "corner"
    is_priced = np.abs(scaled_costates).max() > tolerances.ZERO
    return "interior" if is_priced else "satiated"
