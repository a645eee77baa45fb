"""Defines what is asked of the planner and the path with which it answers, and checks a request."""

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

FEWEST_PERIODS = 4  # to which a program is shortened, however large the model is


@dataclass(frozen=True)
class Goal:
    """All that is asked of the planner, apart from the model and the discount rate."""

    horizon: int  # in periods
    constraints: tuple[Constraint, ...] = ()  # beside the problem's own
    # The values that states and lags must have at the end.
    terminal: Mapping[sp.Symbol, float] | None = field(default=None, hash=False)
    scrap: bool = True  # whether the scrap value counts
    starts: int = defaults.STARTS  # how wide the search is; 1 is a single local solve
    edges: tuple[float, ...] = ()  # of the mesh in continuous time, if it is fixed
    is_sketch: bool = False  # if so the mesh is not refined, and a faded stock is not followed

    @property
    def is_cut(self) -> bool:
        """Whether the path stands for a longer one, so that its end means nothing."""
        return not self.scrap and self.terminal is None


@dataclass(frozen=True)
class Path:
    """An optimal path by period, in the problem's own names and units."""

    discount: float  # the rate
    values: Mapping[str, np.ndarray]  # states have one more period than controls
    payoff: np.ndarray  # in continuous time, all that a period earns, discounted to its start
    shadows: Mapping[str, np.ndarray]  # each state's shadow price, in current value
    npv: float  # the net present value
    residual: float  # the largest violation of the optimality conditions, in scaled units
    is_global: bool  # whether it is proved to be the global optimum
    starts: int  # the number that were tried
    failed_starts: int  # the number from which Ipopt failed
    dense_output: DenseOutput | None = None  # in continuous time, the path at every moment
    spent: int | None = None  # the period from which it is not followed, as every stock has faded
    pace: float = 1  # the share of its horizon that it lasts, if it ends within a year

    @property
    def horizon(self) -> int:
        return len(self.payoff)

    @property
    def decided(self) -> dict[str, np.ndarray]:
        """The `values` in the periods that have a decision, so without the final stock."""
        return {name: series[: self.horizon] for name, series in self.values.items()}


def variables_per_period(model: Model) -> int:
    """Return the number of the program's states and controls in a period, on its first mesh."""
    time = model.time()
    points = time.points_per_interval * time.cuts
    return points * len(model.equations.variables)


def affordable(model: Model, periods: int, variables: int) -> int:
    """Return `periods`, or fewer if the program would otherwise have over so many `variables`."""
    return min(periods, max(variables // variables_per_period(model), FEWEST_PERIODS))


def check_horizon(model: Model, horizon: int, rates: Sequence[float]) -> int:
    """Return the `horizon`, in periods, or raise `InputError` if it is out of range.

    It is too long if the program would be too large, or if at the highest of the `rates` the last
    period's discount weight would be too small for floating point.
    """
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
    """Return the number of `starts`, or the default for None. Raise an error if out of range."""
    return defaults.STARTS if starts is None else limits.count("`starts`", starts, limits.STARTS)
