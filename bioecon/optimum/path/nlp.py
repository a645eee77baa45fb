"""Defines the nonlinear program (NLP) as the solvers see it: its stages, scaling and solutions.

The vector x holds every variable of every period. A stage is a period, most often a year. Each
variable belongs to the stage whose decisions settle it, so next year's stock belongs to this year.
Rows are the constraints, then the terms of the objective. Each row belongs to the latest stage
among its variables.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bioecon.errors import SolveError
from bioecon.model.time import Time
from bioecon.numerics import tolerances
from bioecon.optimum.path.bridge import Bridge

MANYFOLD = 1e6  # growth beyond which one unit cannot serve for the whole horizon


class NLP:
    """A Pyomo model's arrays, with the place in time of each variable and each row."""

    def __init__(
        self,
        bridge: Bridge,
        stages: np.ndarray,
        is_positive: np.ndarray,
        series: list[np.ndarray],
        state_count: int,
        longest_lag: int,
        durations: np.ndarray,
    ) -> None:
        """Find the stage of each row from the `stages` of the variables.

        `is_positive` marks the variables that may not touch 0. Each of `series` has one quantity's
        positions in x through time, and the first `state_count` of them are the stocks. `durations`
        has the share of its stage for which each variable acts, and so of that stage's weight.
        """
        self.bridge = bridge
        self.stages = stages
        self.is_positive = is_positive
        self.series = series
        self.stocks = series[:state_count]
        self.longest_lag = longest_lag
        self.durations = durations
        self.constraint_count = len(bridge.constraints)
        self.row_durations = np.ones(self.constraint_count)  # `Unknowns` fills in those below 1
        self.horizon = int(stages.max()) + 1

        self.row_stages = np.zeros(bridge.row_count, dtype=int)
        earliest_stages = np.zeros(bridge.row_count, dtype=int)
        for group in bridge.groups:
            if len(group.variables):
                self.row_stages[group.rows] = stages[group.variables].max(axis=0)
                earliest_stages[group.rows] = stages[group.variables].min(axis=0)
        # A long-range row ties distant years together, like a cap on a total. It has the discount
        # weight of its first stage.
        self.is_long_range = self.row_stages - earliest_stages > longest_lag + 1
        self.row_weight_stages = np.where(self.is_long_range, earliest_stages, self.row_stages)

    def row_sizes(self, units: np.ndarray) -> np.ndarray:
        """Return how much each row moves for one unit of the variable that matters most to it.

        The slopes are taken with every variable at half of its unit.
        """
        sizes = np.zeros(self.bridge.row_count)
        for group in self.bridge.groups:
            if len(group.variables):
                arguments = group.arguments(0.5 * units, self.bridge.constants)
                jacobian = group.shape.first.stacked(arguments, group.rows.shape)
                moves = np.nan_to_num(jacobian, posinf=0, neginf=0) * units[group.variables]
                sizes[group.rows] = np.abs(moves).max(axis=0)
        return sizes


@dataclass(frozen=True)
class Scaling:
    """Units in which variables, constraints and each year's payoff are all of order 1."""

    time: Time  # with the discount rate
    payoff_unit: float  # the usual size of a period's payoff
    usual_units: np.ndarray  # of each variable, while its stock is of ordinary size
    units: np.ndarray  # of each variable; below the usual where a stock has faded
    row_sizes: np.ndarray  # see `NLP.row_sizes`
    payoff_levels: np.ndarray  # the size of each stage's payoff, as a multiple of the usual
    is_shrunk: bool = False  # whether the units follow a fading stock

    @classmethod
    def of(cls, nlp: NLP, time: Time, payoff_unit: float, units: np.ndarray) -> "Scaling":
        """Return the scaling with these usual `units`, and the same payoff level in every stage."""
        return cls(time, payoff_unit, units, units, nlp.row_sizes(units), np.ones(nlp.horizon))

    def grown_along(self, nlp: NLP, x: np.ndarray) -> "Scaling":
        """Return a scaling whose units grow with the path `x`, if a stock grows manyfold on it.

        Each unit is then cut to the largest size that its quantity has reached so far.
        """
        reached = np.zeros(len(x))
        for positions in nlp.series:
            reached[positions] = np.maximum.accumulate(np.abs(x[positions]))
        if not any(_grows_manyfold(reached[stock]) for stock in nlp.stocks):
            return self
        units = np.where(reached > 0, np.minimum(reached, self.units), self.units)
        grown = self._with_units(nlp, units)
        levels = grown.payoff_levels / grown.payoff_levels[0]
        return replace(grown, usual_units=units, payoff_levels=levels)

    def shrunk_to(self, nlp: NLP, units: np.ndarray) -> "Scaling":
        """Return the scaling with these `units`, which fall with a fading stock."""
        return replace(self._with_units(nlp, units), is_shrunk=True)

    def _with_units(self, nlp: NLP, units: np.ndarray) -> "Scaling":
        """Return the scaling with these `units`, and each stage's payoff level changed to match."""
        row_sizes = nlp.row_sizes(units)
        terms = slice(nlp.constraint_count, None)
        new = np.bincount(nlp.row_stages[terms], row_sizes[terms], nlp.horizon)
        old = np.bincount(nlp.row_stages[terms], self.row_sizes[terms], nlp.horizon)
        change = np.divide(new, old, out=np.ones(nlp.horizon), where=(new > 0) & (old > 0))
        levels = self.payoff_levels * change
        return replace(self, units=units, row_sizes=row_sizes, payoff_levels=levels)

    @cached_property
    def row_units(self) -> np.ndarray:
        """The unit of each row: its size, or 1 if no variable moves it."""
        return np.where(self.row_sizes > 0, self.row_sizes, 1.0)

    def weights(self, stages: np.ndarray | int, first: int = 0) -> np.ndarray:
        """Return what a unit of scaled payoff in `stages` is worth, against one in `first`."""
        levels = self.payoff_levels
        return self.time.factor ** (stages - first) * levels[stages] / levels[first]


def _grows_manyfold(sizes: np.ndarray) -> bool:
    """Return whether `sizes` grow by more than MANYFOLD in all, and do so year by year.

    A leap up from zero, or from the rounding error about it, is not growth.
    """
    steps = np.diff(np.log(sizes[sizes > 0]))
    return bool(steps[steps < np.log(MANYFOLD)].sum() > np.log(MANYFOLD))


@dataclass(frozen=True)
class Solution:
    """The variables and multipliers at an optimum of the program, or at a guess at one."""

    x: np.ndarray  # in the model's units
    y: np.ndarray  # multipliers of the scaled constraints, in current value
    scaling: Scaling
    value: float = np.nan  # of the objective
    residual: float = np.inf  # of the KKT conditions, once they have been measured
    spent: int | None = None  # the stage from which it is not followed, as every stock has faded


class Failure(SolveError):
    """A failure of one way to cut the horizon, after which another may be tried.

    `first` is the first stage of the window in which Ipopt found no path. It is None if a whole
    path was found and refused. `was_fading` says whether the units were following a fading stock.
    """

    def __init__(self, reason: str, was_fading: bool = False, first: int | None = None) -> None:
        super().__init__(reason)
        self.was_fading = was_fading
        self.first = first


class Infeasible(Failure):
    """Ipopt found no feasible path near its start."""


class OutOfWork(SolveError):
    """The budget of Ipopt's iterations is spent."""


def duals_of(nlp: NLP, solution: Solution) -> np.ndarray:
    """Return how much the objective rises with each constraint's bound, in the model's units."""
    scaling = solution.scaling
    count = nlp.constraint_count
    weights = scaling.weights(nlp.row_weight_stages[:count]) * scaling.payoff_levels[0]
    units = scaling.payoff_unit / scaling.row_units[:count]
    return nlp.bridge.sense * solution.y * weights * nlp.row_durations * units


def _rows_at(nlp: NLP, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values at `x` of the constraints' bodies, and of the objective's terms."""
    rows = np.zeros(nlp.bridge.row_count)
    for group in nlp.bridge.groups:
        rows[group.rows] = group.shape.value(group.arguments(x, nlp.bridge.constants))[0]
    return rows[: nlp.constraint_count], rows[nlp.constraint_count :]


def objective_at(nlp: NLP, x: np.ndarray) -> float:
    _, terms = _rows_at(nlp, x)
    return float(terms.sum())


def value_if_feasible(nlp: NLP, x: np.ndarray, scaling: Scaling) -> float:
    """Return the objective at `x`, signed so that more is better, or -inf if `x` is infeasible."""
    bridge = nlp.bridge
    bodies, terms = _rows_at(nlp, x)
    with np.errstate(all="ignore"):
        of_rows = np.maximum(bridge.row_lower - bodies, bodies - bridge.row_upper)
        of_bounds = np.maximum(bridge.lower - x, x - bridge.upper)
        breaches = np.append(of_rows / scaling.row_units[: len(bodies)], of_bounds / scaling.units)
    # Near zero, a breach too small to see can be worth any amount under a log or in a divisor.
    is_clear_of_zero = (x > tolerances.RESIDUAL * scaling.units)[nlp.is_positive].all()
    if breaches.max() < tolerances.TRACE and np.isfinite(terms).all() and is_clear_of_zero:
        return float(bridge.sense * terms.sum())
    return -np.inf
