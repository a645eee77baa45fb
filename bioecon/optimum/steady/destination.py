"""The ends that an optimal path can come to."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bioecon.optimum.steady.search import Point

# A run is read a little past its middle: the pull of the end fades faster than that of the start.
READ_AT = 0.55


@dataclass(frozen=True)
class Cycle:
    period: int
    rests: bool  # whether the harvest stops between its peaks
    stocks: np.ndarray | None = None  # through one period; None if the peaks are irregular
    single: bool = False  # whether it harvests in one year only


@dataclass(frozen=True)
class Destination:
    kind: Literal["steady", "extinction", "cycle", "unsettled"]
    index: int  # of a year that shows it
    point: Point | None = None
    cycle: Cycle | None = None
    year: float = 0  # by which the stock is extinct, or else has only the share `left`
    left: float | None = None
