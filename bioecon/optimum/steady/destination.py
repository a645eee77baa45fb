"""The ends that an optimal path can come to: a steady state, extinction, a cycle, or none yet."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bioecon.optimum.steady.point import Point

# The share of its horizon at which a path is read. That is a little past the middle, since the
# effect of the end fades faster than that of the start.
READ_AT = 0.55


@dataclass(frozen=True)
class Cycle:
    """A harvest that keeps rising and falling, as in pulse fishing."""

    period: int  # in the model's periods; if the peaks are irregular, the median gap between them
    has_closures: bool  # whether the harvest stops between its peaks
    stocks: np.ndarray | None = None  # the abundance through one cycle; None if it is irregular
    single: bool = False  # whether it harvests in one period only


@dataclass(frozen=True)
class Destination:
    """The long-run behaviour of one optimal path."""

    kind: Literal["steady", "extinction", "cycle", "unsettled"]
    index: int  # of a period of the path that shows it
    point: Point | None = None  # the listed steady state that the path reaches or tends to
    cycle: Cycle | None = None
    year: float = 0  # by which the stock is extinct, or else has only the share `left`
    left: float | None = None  # of its largest size, for a stock that is still falling
