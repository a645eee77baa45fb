"""Costates, or shadow prices: what one more unit of x[t] adds to the value from year t on.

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


class Costates:
    def __init__(self, kkt: KKT, dynamics: np.ndarray, nodes: np.ndarray) -> None:
        """`dynamics` [state, point] are the rows that give the stocks, or else -1."""
        self._dynamics = dynamics
        equations = dynamics[:, nodes[:-1]]
        stocks = np.array(kkt.nlp.stocks)[:, :-1]
        self.kkt = kkt
        self.nlp = kkt.nlp
        self._given = equations >= 0
        self._stocks, self._equations = stocks[self._given], equations[self._given]
        self._rows, self._columns = rows, columns = kkt.window.jacobian
        own = np.full(len(self.nlp.stages), -1)
        own[self._stocks] = self._equations
        self._own = rows == own[columns]  # entries of a stock in the equation that gives it
        # The stock of the first year is given, so nothing binds before it.
        settled = self.nlp.row_stages[rows] <= self.nlp.stages[columns]
        self._earlier = settled & np.isin(columns, stocks[:, 1:]) & ~self._own

    def linearised(self, path: Solution) -> tuple[Subproblem, np.ndarray, np.ndarray]:
        """The program at `path`, and its gradient and Jacobian there in current value."""
        whole = Subproblem(self.kkt.window, path.x, path.scaling)
        with np.errstate(all="ignore"):
            entries = whole.jacobian(whole.start) * whole.row_weights[self._rows]
            gradient = whole.gradient(whole.start) / whole.weights
            return whole, gradient, entries / whole.weights[self._columns]

    def _per_stock(self, entries: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        sums = np.bincount(self._columns[chosen], entries[chosen], len(self.nlp.stages))
        return sums[self._stocks]

    def along(self, path: Solution) -> np.ndarray:
        """As [state, year], in current value."""
        nlp = self.nlp
        scaling = path.scaling
        stocks = self._stocks
        rows = self._equations
        x, lower, upper = (
            v[stocks] / scaling.units[stocks] for v in (path.x, nlp.bridge.lower, nlp.bridge.upper)
        )
        near_zero = nlp.positive[stocks] & (lower <= 0)  # kept off zero, but not by a bound
        binds = np.minimum(np.where(near_zero, 1, x - lower), upper - x) < tolerances.RESIDUAL
        y = path.y[rows]
        if self._earlier.any() or binds.any():
            _, gradient, jacobian = self.linearised(path)
            with np.errstate(all="ignore"):
                terms = jacobian * path.y[self._rows]
                of_bound = gradient[stocks] + self._per_stock(terms, slice(None))
                before = self._per_stock(terms, self._earlier) - np.where(binds, of_bound, 0)
                y = y + before / self._per_stock(jacobian, self._own)
        unit = scaling.payoff * scaling.levels[nlp.row_stages[rows]] / scaling.rows[rows]
        prices = np.full(self._given.shape, np.nan)
        prices[self._given] = nlp.bridge.sense * np.where(abs(y) < tolerances.ROUNDING, 0, y) * unit
        prices[:, 1:] /= scaling.time.factor  # the row that gives x[t] belongs to stage t - 1
        return prices

    def least(self, path: Solution) -> Solution:
        """Of all multipliers that fit a degenerate optimum, those with the least costates.

        At extinction a stock, its harvest and their bounds all meet, and Ipopt's multipliers can
        be arbitrarily large. The least is what one more unit adds.
        """
        sizes = (path.x - self.nlp.bridge.lower) / path.scaling.units
        at_floor = sizes[np.array(self.nlp.stocks)] < tolerances.RESIDUAL
        # The price of the year before is open too, if its harvest meets two limits at once.
        empty = (at_floor[:, :-1] | np.pad(at_floor[:, 1:-1], ((0, 0), (0, 1))))[self._given]
        y = self._least_multipliers(path, empty) if empty.any() else None
        if y is None:
            return path
        least = self.kkt.newton(replace(path, y=y))
        if least.residual < tolerances.ZERO < path.residual:  # Newton moved the multipliers too
            return self.least(least)
        return least if least.residual <= max(path.residual, tolerances.TRACE) else path

    def _least_multipliers(self, path: Solution, empty: np.ndarray) -> np.ndarray | None:
        """The unknowns are the multipliers of the rows, the upper bounds and the lower bounds."""
        whole, gradient, jacobian = self.linearised(path)
        if not (np.abs(np.concatenate([jacobian, gradient])) < LARGEST_ENTRY).all():
            return None
        with np.errstate(all="ignore"):
            z = whole.start
            c = whole.constraints(whole.start)
        transposed = sparse.csc_array((jacobian, (self._columns, self._rows)), (len(z), len(c)))
        columns = sparse.hstack([transposed, sparse.eye_array(len(z)), -sparse.eye_array(len(z))])
        # A bound that does not bind may still take up rounding, at a high cost.
        loose = np.concatenate([whole.upper - z, z - whole.lower]) > tolerances.RESIDUAL
        cost = np.concatenate([np.zeros(len(c)), 1e4 * loose])
        cost[self._equations[empty]] = self._per_stock(jacobian, self._own)[empty]
        if path.scaling.time.is_continuous:  # the price counts at every point of those years
            years = np.zeros(self._given.shape, dtype=bool)
            years[self._given] = empty
            stages = self.nlp.row_stages[self._dynamics]
            is_open = np.take_along_axis(years, stages, axis=1) & (self._dynamics >= 0)
            cost[self._dynamics[is_open]] = 1
        else:  # a floor's own multiplier is no part of a price
            cost[len(c) + len(z) + self._stocks[empty]] -= 1
        may_fall = np.append(c - whole.row_lower < tolerances.RESIDUAL, np.zeros_like(loose))
        may_rise = np.append(whole.row_upper - c < tolerances.RESIDUAL, np.ones_like(loose))
        y = least_multipliers(cost, gradient, columns, may_fall, may_rise)
        return None if y is None else y[: len(c)]
