"""What is asked of the planner, and the path with which it answers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from bioecon import defaults, limits
from bioecon.errors import InputError
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.optimum.path.dense_output import DenseOutput


@dataclass(frozen=True)
class Goal:
    horizon: int  # in periods
    constraints: tuple[Constraint, ...] = ()  # beside the problem's own
    terminal: Mapping[sp.Symbol, float] | None = field(default=None, hash=False)  # states and lags
    scrap: bool = True  # whether the scrap value counts
    starts: int = defaults.STARTS
    edges: tuple[float, ...] = ()  # of the mesh in continuous time, if it is fixed
    is_sketch: bool = False  # if so the mesh is not refined, and a faded stock is not followed

    @property
    def is_cut(self) -> bool:
        """Whether it stands for a longer path, so that its end means nothing."""
        return not self.scrap and self.terminal is None


@dataclass(frozen=True)
class Path:
    discount: float
    values: Mapping[str, np.ndarray]  # states have one more year than controls
    payoff: np.ndarray
    shadows: Mapping[str, np.ndarray]
    npv: float
    residual: float
    is_global: bool  # proved
    starts: int
    failed_starts: int
    dense_output: DenseOutput | None = (
        None  # in continuous time; a period's `payoff` is then its present value
    )
    spent: int | None = None  # the period from which it is not followed, as every stock has faded
    pace: float = 1  # the share of its horizon that it lasts, if it ends within a year

    @property
    def horizon(self) -> int:
        return len(self.payoff)

    @property
    def decided(self) -> dict[str, np.ndarray]:
        """`values` in the years that have a decision."""
        return {name: series[: self.horizon] for name, series in self.values.items()}


def variables_per_period(model: Model) -> int:
    """Of the program, on its first mesh."""
    time = model.time()
    points = time.points_per_interval * time.cuts
    return points * len(model.equations.variables)


def affordable(model: Model, periods: int, variables: int) -> int:
    """As many of those `periods` as a program with so many `variables` can have."""
    return min(periods, max(variables // variables_per_period(model), 4))


def check_horizon(model: Model, horizon: int, rates: Sequence[float]) -> int:
    time = model.time(max(rates))
    limits.count("the horizon", math.ceil(horizon / time.steps), limits.YEARS)
    if horizon * variables_per_period(model) > limits.PROGRAM_VARIABLES:
        raise InputError(
            f"the program would have over {limits.PROGRAM_VARIABLES:,} variables. Shorten the "
            "horizon."
        )
    longest = time.years(time.longest_horizon)
    if horizon > time.longest_horizon:
        raise InputError(
            f"at a discount rate of {max(rates):g} the horizon can be at most {longest:,.0f} "
            "years. Shorten it."
        )
    return horizon


def check_starts(starts: int | None) -> int:
    return defaults.STARTS if starts is None else limits.count("`starts`", starts, limits.STARTS)
