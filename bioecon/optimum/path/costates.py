"""Shadow prices along a path: what one more unit of x[t] adds to the value from year t on.

The multiplier of the equation that gives x[t] also counts a floor or cap on x[t], which binds the
year before. That part is taken out, so that the price is the first of a path begun in year t.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from bioecon.optimum.path.kkt import Polisher
from bioecon.optimum.path.nlp import Solution

EMPTY, TOUCHING = 1e-8, 1e-6  # how near a stock, and any other quantity, must be to its bound


class Pricer:
    def __init__(self, polisher: Polisher, stocks: np.ndarray, equations: np.ndarray) -> None:
        """As [state, year]: the stocks' positions, and the rows that give them, or else -1."""
        self.polisher, self.staged, self.window = polisher, polisher.staged, polisher.window
        self._given = equations >= 0
        self._stocks, self._equations = stocks[self._given], equations[self._given]
        rows, columns = self.window.jacobianstructure()
        own = np.full(len(self.staged.stages), -1)
        own[self._stocks] = self._equations
        self._own = rows == own[columns]
        # The stock of the first year is given, so nothing binds before it.
        settled = self.staged.row_stages[rows] <= self.staged.stages[columns]
        self._earlier = settled & np.isin(columns, stocks[:, 1:]) & ~self._own

    def _linearised(self, solution: Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scaled point, and the gradient and Jacobian there in current value."""
        window = self.window
        z = window.start_at(solution.x)
        rows, columns = window.jacobianstructure()
        with np.errstate(all="ignore"):
            pulls = window.jacobian(z) * window.row_weights[rows] / window.weights[columns]
            return z, window.gradient(z) / window.weights, pulls

    def _per_stock(self, entries: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        columns = self.window.jacobianstructure()[1]
        return np.bincount(columns[chosen], entries[chosen], len(self.staged.stages))[self._stocks]

    def shadow_prices(self, solution: Solution) -> np.ndarray:
        """As [state, year], in current value."""
        staged, window, stocks, rows = self.staged, self.window, self._stocks, self._equations
        z, gradient, pulls = self._linearised(solution)
        near_zero = staged.positive & (window.lower <= 0)  # kept off zero, but not by a bound
        held = (((z - window.lower < EMPTY) & ~near_zero) | (window.upper - z < EMPTY))[stocks]
        with np.errstate(all="ignore"):
            forces = pulls * solution.y[window.jacobianstructure()[0]]
            bound = np.where(held, gradient[stocks] + self._per_stock(forces, slice(None)), 0)
            before = self._per_stock(forces, self._earlier) - bound
            y = solution.y[rows] + before / self._per_stock(pulls, self._own)
        unit = staged.payoff_unit * staged.levels[staged.row_stages[rows]] / staged.row_units[rows]
        prices = np.full(self._given.shape, np.nan)
        prices[self._given] = staged.bridge.sense * np.where(np.abs(y) < 1e-12, 0.0, y) * unit
        prices[:, 1:] /= staged.rho  # the row that gives x[t] belongs to stage t - 1
        return prices

    def least_multipliers(self, solution: Solution) -> Solution:
        """Of all multipliers that fit a degenerate optimum, those with the least shadow prices.

        At extinction a stock, its harvest and their bounds all meet, and Ipopt's multipliers can
        be arbitrarily large. The least is what one more unit adds.
        """
        window = self.window
        empty = ((solution.x - self.staged.bridge.lower) / self.staged.units)[self._stocks] < EMPTY
        if not empty.any():
            return solution
        z, gradient, pulls = self._linearised(solution)
        if not (np.abs(np.concatenate([pulls, gradient])) < 1e8).all():
            return solution
        with np.errstate(all="ignore"):
            c = window.constraints(z)
        rows, columns = window.jacobianstructure()
        identity = sparse.eye_array(len(z))
        matrix = sparse.hstack(
            [sparse.csc_array((pulls, (columns, rows)), (len(z), len(c))), identity, -identity]
        )
        # A bound that does not bind may still take up rounding, at a high cost.
        loose = np.concatenate([window.upper - z, z - window.lower]) > TOUCHING
        cost = np.concatenate([np.zeros(len(c)), 1e4 * loose])
        cost[self._equations[empty]] = self._per_stock(pulls, self._own)[empty]
        cost[len(c) + len(z) + self._stocks[empty]] = -1
        ends = [
            np.where(c - window.row_lower < TOUCHING, -np.inf, 0),
            np.where(window.row_upper - c < TOUCHING, np.inf, 0),
        ]
        ranges = np.vstack([np.column_stack(ends), np.tile([0, np.inf], (len(loose), 1))])
        fit = linprog(cost, A_eq=matrix, b_eq=-gradient, bounds=ranges)
        if not fit.success:
            return solution
        least = self.polisher.polish(Solution(solution.x, fit.x[: len(c)]))
        if least.residual < 1e-9 < solution.residual:  # Newton's steps moved the multipliers too
            return self.least_multipliers(least)
        return least if least.residual <= max(solution.residual, 1e-9) else solution
