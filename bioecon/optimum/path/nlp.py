"""The nonlinear program (NLP), its scaling, and a solution of it.

Each variable belongs to the stage (year) whose decisions settle it, and each row to the latest
stage among its variables. Rows are the constraints, then the terms of the objective.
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
    def __init__(
        self,
        bridge: Bridge,
        stages: np.ndarray,
        positive: np.ndarray,
        series: list[np.ndarray],
        states: int,
        reach: int,
        shares: np.ndarray,
    ) -> None:
        """`positive` marks variables that may not touch 0, and `reach` is the longest lag.

        Each of `series` has one quantity's positions through time. The first `states` are stocks.
        A variable that acts for only part of its stage has that share of the stage's weight.
        """
        self.bridge = bridge
        self.stages = stages
        self.positive = positive
        self.series = series
        self.stocks = series[:states]
        self.reach = reach
        self.count = len(bridge.constraints)
        self.horizon = int(stages.max()) + 1
        firsts, self.row_stages = np.zeros((2, bridge.row_count), dtype=int)
        for group in bridge.groups:
            if len(group.variables):
                self.row_stages[group.rows] = stages[group.variables].max(axis=0)
                firsts[group.rows] = stages[group.variables].min(axis=0)
        # A row that ties distant years together, like a cap on a total, weighs as its first.
        self.sweeping = self.row_stages - firsts > reach + 1
        self.row_weight_stages = np.where(self.sweeping, firsts, self.row_stages)
        self.shares, self.row_shares = shares, np.ones(self.count)

    def row_sizes(self, units: np.ndarray) -> np.ndarray:
        """How much each row moves for one unit of the variable that matters most to it."""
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

    time: Time
    payoff: float
    usual: np.ndarray  # of each variable, while its stock is of ordinary size
    units: np.ndarray
    row_sizes: np.ndarray
    levels: np.ndarray  # of each stage's payoff, as a share of the usual
    is_shrunk: bool = False

    @classmethod
    def of(cls, nlp: NLP, time: Time, payoff: float, units: np.ndarray) -> "Scaling":
        return cls(time, payoff, units, units, nlp.row_sizes(units), np.ones(nlp.horizon))

    def grown_along(self, nlp: NLP, x: np.ndarray) -> "Scaling":
        """If a stock grows manyfold along the path `x`, with units that grow as it does."""
        reached = np.zeros(len(x))
        for where in nlp.series:
            reached[where] = np.maximum.accumulate(np.abs(x[where]))
        if not any(_grows_manyfold(reached[stock]) for stock in nlp.stocks):
            return self
        units = np.where(reached > 0, np.minimum(reached, self.units), self.units)
        grown = self._with_units(nlp, units)
        return replace(grown, usual=units, levels=grown.levels / grown.levels[0])

    def shrunk_to(self, nlp: NLP, units: np.ndarray) -> "Scaling":
        """With units that fall with a fading stock."""
        return replace(self._with_units(nlp, units), is_shrunk=True)

    def _with_units(self, nlp: NLP, units: np.ndarray) -> "Scaling":
        """Each year's payoff is scaled to match."""
        sizes = nlp.row_sizes(units)
        terms = slice(nlp.count, None)
        now, before = (
            np.bincount(nlp.row_stages[terms], each[terms], nlp.horizon)
            for each in (sizes, self.row_sizes)
        )
        change = np.divide(now, before, out=np.ones(nlp.horizon), where=(now > 0) & (before > 0))
        return replace(self, units=units, row_sizes=sizes, levels=self.levels * change)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.where(self.row_sizes > 0, self.row_sizes, 1.0)

    def weights(self, stages: np.ndarray | int, first: int = 0) -> np.ndarray:
        """What a unit of scaled payoff in `stages` is worth, against one in stage `first`."""
        return self.time.factor ** (stages - first) * self.levels[stages] / self.levels[first]


def _grows_manyfold(sizes: np.ndarray) -> bool:
    """Year on year. A leap up from zero, or from the rounding error about it, is not growth."""
    steps = np.diff(np.log(sizes[sizes > 0]))
    return bool(steps[steps < np.log(MANYFOLD)].sum() > np.log(MANYFOLD))


@dataclass(frozen=True)
class Solution:
    x: np.ndarray  # in the model's units
    y: np.ndarray  # multipliers of the scaled constraints, in current value
    scaling: Scaling
    value: float = np.nan
    residual: float = np.inf  # of the KKT conditions, once they have been measured
    spent: int | None = None  # the stage from which it is not followed, as every stock has faded


class Failure(SolveError):
    """Ipopt found no path from the stage `first`, or with no `first`, a whole path was refused."""

    def __init__(self, reason: str, was_fading: bool = False, first: int | None = None) -> None:
        super().__init__(reason)
        self.was_fading = was_fading
        self.first = first


class Infeasible(Failure):
    """Ipopt found no feasible path near its start."""


class OutOfWork(SolveError):
    """The budget of Ipopt's iterations is spent."""


def duals_of(nlp: NLP, solution: Solution) -> np.ndarray:
    """How much the objective rises with each constraint's bound."""
    scaling = solution.scaling
    weights = scaling.weights(nlp.row_weight_stages[: nlp.count]) * scaling.levels[0]
    units = scaling.payoff / scaling.rows[: nlp.count]
    return nlp.bridge.sense * solution.y * weights * nlp.row_shares * units


def _rows_at(nlp: NLP, x: np.ndarray) -> list[np.ndarray]:
    """The constraints' bodies, and the objective's terms."""
    rows = np.zeros(nlp.bridge.row_count)
    for group in nlp.bridge.groups:
        rows[group.rows] = group.shape.value(group.arguments(x, nlp.bridge.constants))[0]
    return np.split(rows, [nlp.count])


def objective_at(nlp: NLP, x: np.ndarray) -> float:
    return float(_rows_at(nlp, x)[1].sum())


def worth(nlp: NLP, x: np.ndarray, scaling: Scaling) -> float:
    """The objective at `x`, or minus infinity if that is not feasible."""
    bridge = nlp.bridge
    (bodies, terms) = _rows_at(nlp, x)
    with np.errstate(all="ignore"):
        breaches = np.append(
            np.maximum(bridge.row_lower - bodies, bodies - bridge.row_upper)
            / scaling.rows[: len(bodies)],
            np.maximum(bridge.lower - x, x - bridge.upper) / scaling.units,
        )
    sound = breaches.max() < tolerances.TRACE and np.isfinite(terms).all()
    # Near zero, a breach too small to see can be worth any amount under a log or in a divisor.
    sound &= (x > tolerances.RESIDUAL * scaling.units)[nlp.positive].all()
    return float(bridge.sense * terms.sum()) if sound else -np.inf
