"""A point that satisfies the steady-state conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Point:
    discount: float
    values: Mapping[str, float]  # states and controls
    shadows: Mapping[str, float]
    payoff: float
    kind: Literal["interior", "satiated", "corner"]
    method: str
    binding: tuple[str, ...]
    scaled: np.ndarray  # the unknowns of `System`
    isolated: bool = True

    @property
    def quantities(self) -> dict[str, float]:
        prices = {f"shadow_{name}": price for name, price in self.shadows.items()}
        return {**self.values, "payoff": self.payoff, **prices}

    @property
    def is_alive(self) -> bool:
        return any(self.values.values())
