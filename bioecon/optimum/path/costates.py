"""Finds the costates, or shadow prices: what one more unit of x[t] adds to the value from t on.

The multiplier of the equation that gives x[t] also counts a floor or cap on x[t], which binds the
year before. That part is taken out, so that the price is the first of a path begun in year t.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bioecon.numerics import tolerances
from bioecon.numerics.multipliers import least_multipliers
from bioecon.optimum.path.kkt import KKT
from bioecon.optimum.path.nlp import Solution
from bioecon.optimum.path.subproblem import Subproblem

LARGEST_ENTRY = 1e8  # of a Jacobian that the linear program can still be trusted with
SLACK_BOUND_COST = 1e4  # in the linear program, of a multiplier on a bound that does not bind


class Costates:
    """The costates of one program, read from the multipliers of its solutions."""

    def __init__(self, kkt: KKT, dynamics: np.ndarray, period_starts: np.ndarray) -> None:
        """Find each stock's entries in the Jacobian, at the start of each period.

        `dynamics` [state, point] has the row that gives each stock, or -1 where a user has removed
        it. `period_starts` has the point at which each period begins, and then the last point.
        """
        self.kkt = kkt
        self.nlp = kkt.nlp
        self._dynamics = dynamics
        equations = dynamics[:, period_starts[:-1]]
        stocks = np.array(self.nlp.stocks)[:, :-1]
        self._has_equation = equations >= 0  # [state, period]
        # For each stock that has an equation, its position in x and that equation's row.
        self._stocks = stocks[self._has_equation]
        self._equations = equations[self._has_equation]

        rows, columns = kkt.window.jacobian_pattern
        self._rows = rows
        self._columns = columns
        equation_of = np.full(len(self.nlp.stages), -1)
        equation_of[self._stocks] = self._equations
        # Two masks on the Jacobian's entries: a stock's in the equation that gives it, and a
        # stock's in any other row that binds the period before. Nothing binds before the first.
        self._in_own_equation = rows == equation_of[columns]
        is_earlier = self.nlp.row_stages[rows] <= self.nlp.stages[columns]
        is_later_stock = np.isin(columns, stocks[:, 1:])
        self._in_earlier_limit = is_earlier & is_later_stock & ~self._in_own_equation

    def linearised(self, solution: Solution) -> tuple[Subproblem, np.ndarray, np.ndarray]:
        """Return the program at `solution`, its gradient and its Jacobian's entries.

        Both derivatives are scaled and in current value.
        """
        whole = Subproblem(self.kkt.window, solution.x, solution.scaling)
        with np.errstate(all="ignore"):
            entries = whole.jacobian(whole.start) * whole.row_weights[self._rows]
            gradient = whole.gradient(whole.start) / whole.weights
            return whole, gradient, entries / whole.weights[self._columns]

    def _sum_by_stock(self, entries: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        """Sum, in each stock's column, those of the Jacobian's `entries` that are `chosen`."""
        sums = np.bincount(self._columns[chosen], entries[chosen], len(self.nlp.stages))
        return sums[self._stocks]

    def along(self, solution: Solution) -> np.ndarray:
        """Return the costates [state, period], in current value and the model's units.

        One is NaN where a user has removed the equation that gives the stock.
        """
        nlp = self.nlp
        scaling = solution.scaling
        rows = self._equations
        y = self._without_earlier_limits(solution)
        y = np.where(abs(y) < tolerances.ROUNDING, 0, y)
        levels = scaling.payoff_levels[nlp.row_stages[rows]]
        units = scaling.payoff_unit * levels / scaling.row_units[rows]
        prices = np.full(self._has_equation.shape, np.nan)
        prices[self._has_equation] = nlp.bridge.sense * y * units
        prices[:, 1:] /= scaling.time.factor  # the row that gives x[t] belongs to stage t - 1
        return prices

    def _without_earlier_limits(self, solution: Solution) -> np.ndarray:
        """Return the multipliers of the stocks' equations, less what limits on those stocks add."""
        nlp = self.nlp
        stocks = self._stocks
        units = solution.scaling.units[stocks]
        z = solution.x[stocks] / units
        lower = nlp.bridge.lower[stocks] / units
        upper = nlp.bridge.upper[stocks] / units
        has_open_floor = nlp.is_positive[stocks] & (lower <= 0)  # kept off zero, but not by a bound
        room_below = np.where(has_open_floor, 1, z - lower)
        is_at_bound = np.minimum(room_below, upper - z) < tolerances.RESIDUAL
        y = solution.y[self._equations]
        if not (self._in_earlier_limit.any() or is_at_bound.any()):
            return y

        _, gradient, jacobian = self.linearised(solution)
        with np.errstate(all="ignore"):
            terms = jacobian * solution.y[self._rows]
            # What is left of the Lagrangian's slope in a stock is its bound's multiplier.
            lagrangian_slope = gradient[stocks] + self._sum_by_stock(terms, slice(None))
            of_bounds = np.where(is_at_bound, lagrangian_slope, 0)
            of_limits = self._sum_by_stock(terms, self._in_earlier_limit) - of_bounds
            return y + of_limits / self._sum_by_stock(jacobian, self._in_own_equation)

    def least(self, solution: Solution) -> Solution:
        """Return `solution` with the least costates that fit it, if it is degenerate.

        At extinction a stock, its harvest and their bounds all meet, and Ipopt's multipliers can
        be arbitrarily large. The least is what one more unit adds. The new multipliers are kept
        only if they meet the KKT conditions about as well as the old.
        """
        above_floor = (solution.x - self.nlp.bridge.lower) / solution.scaling.units
        at_floor = above_floor[np.array(self.nlp.stocks)] < tolerances.RESIDUAL
        # The price of the year before is open too, if its harvest meets two limits at once.
        next_at_floor = np.pad(at_floor[:, 1:-1], ((0, 0), (0, 1)))
        is_open = (at_floor[:, :-1] | next_at_floor)[self._has_equation]
        if not is_open.any():
            return solution
        y = self._least_multipliers(solution, is_open)
        if y is None:
            return solution
        repriced = self.kkt.newton(replace(solution, y=y))
        if repriced.residual < tolerances.ZERO < solution.residual:
            return self.least(repriced)  # Newton's method moved the multipliers too
        is_as_exact = repriced.residual <= max(solution.residual, tolerances.TRACE)
        return repriced if is_as_exact else solution

    def _least_multipliers(self, solution: Solution, is_open: np.ndarray) -> np.ndarray | None:
        """Return the rows' multipliers that make the sum of the open costates least, or None.

        A linear program finds them. Its unknowns are the multipliers of the rows, the upper bounds
        and the lower bounds, and its equations say that the Lagrangian is stationary.
        """
        whole, gradient, jacobian = self.linearised(solution)
        if not (np.abs(np.concatenate([jacobian, gradient])) < LARGEST_ENTRY).all():
            return None
        z = whole.start
        with np.errstate(all="ignore"):
            c = whole.constraints(z)
        transposed = sparse.csc_array((jacobian, (self._columns, self._rows)), (len(z), len(c)))
        identity = sparse.eye_array(len(z))
        columns = sparse.hstack([transposed, identity, -identity])

        # A bound that does not bind may still take up rounding, at a high cost.
        is_slack = np.concatenate([whole.upper - z, z - whole.lower]) > tolerances.RESIDUAL
        cost = np.concatenate([np.zeros(len(c)), np.where(is_slack, SLACK_BOUND_COST, 0.0)])
        own_slopes = self._sum_by_stock(jacobian, self._in_own_equation)
        cost[self._equations[is_open]] = own_slopes[is_open]
        if solution.scaling.time.is_continuous:
            cost[self._equations_within(is_open)] = 1  # the price counts throughout those periods
        else:
            floors = len(c) + len(z) + self._stocks[is_open]
            cost[floors] -= 1  # a floor's own multiplier is no part of a price

        # A row's multiplier may be negative only at the row's lower end, and positive only at its
        # upper end. A bound's is never negative.
        may_fall = np.append(c - whole.row_lower < tolerances.RESIDUAL, np.zeros_like(is_slack))
        may_rise = np.append(whole.row_upper - c < tolerances.RESIDUAL, np.ones_like(is_slack))
        y = least_multipliers(cost, gradient, columns, may_fall, may_rise)
        return None if y is None else y[: len(c)]

    def _equations_within(self, is_open: np.ndarray) -> np.ndarray:
        """Return the rows of a state's dynamics at all points of the periods that are marked."""
        by_period = np.zeros(self._has_equation.shape, dtype=bool)
        by_period[self._has_equation] = is_open
        stages = self.nlp.row_stages[self._dynamics]
        by_point = np.take_along_axis(by_period, stages, axis=1)
        return self._dynamics[by_point & (self._dynamics >= 0)]
