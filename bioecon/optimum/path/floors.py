"""Takes the price off a floor that a stock's equation of motion cannot cross.

A stock that starts empty and only fills, like a pollutant, never goes below zero. Its collocation
polynomial would, where the inflow is switched on. The floor then binds in the program but not in
the problem, and its multiplier spoils the earlier shadow prices, however fine the mesh.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.domain import Domain
from bioecon.optimum.path.costates import Costates
from bioecon.optimum.path.nlp import Solution
from bioecon.optimum.path.unknowns import Unknowns


def without_redundant_floors(
    model: Model, program: Unknowns, costates: Costates, solution: Solution
) -> Solution:
    """Return `solution` with the multipliers of the dynamics that hold without such floors.

    They solve the adjoint equations, which say that the Lagrangian is stationary in every stock.
    Every other row and bound keeps its multiplier. Nothing changes if a user has removed an
    equation, or if a derivative is not finite.
    """
    nlp = program.nlp
    units = solution.scaling.units
    stocks = program.stocks_by_point
    at_floor = (solution.x - nlp.bridge.lower) / units < tolerances.RESIDUAL
    at_cap = (nlp.bridge.upper - solution.x) / units < tolerances.RESIDUAL
    is_redundant = (at_floor & ~nlp.is_positive)[stocks]
    for state in np.flatnonzero(is_redundant.any(axis=1)).tolist():
        is_redundant[state] &= _cannot_cross_floor(model, state)
    dynamics = program.dynamics.ravel()
    if not is_redundant.any() or (dynamics < 0).any():
        return solution

    whole, gradient, entries = costates.linearised(solution)
    shape = (nlp.constraint_count, len(solution.x))
    jacobian = sparse.csr_array((entries, whole.jacobianstructure()), shape)[:, stocks.ravel()]
    gradient = gradient[stocks.ravel()]
    if not (np.isfinite(jacobian.data).all() and np.isfinite(gradient).all()):
        return solution
    is_at_true_bound = ((at_floor | at_cap)[stocks] & ~is_redundant).ravel()
    of_bounds = np.where(is_at_true_bound, gradient + solution.y @ jacobian, 0.0)
    y = solution.y.copy()
    y[dynamics] = 0.0
    prices = spsolve(jacobian[dynamics].T, of_bounds - gradient - y @ jacobian)
    y[dynamics] = np.where(np.abs(prices) < tolerances.ROUNDING, 0.0, prices)
    return replace(solution, y=y)


def _cannot_cross_floor(model: Model, index: int) -> bool:
    """Return whether a state's floor is a constant at which the state can never be falling."""
    state = model.equations.states[index]
    domain = Domain(model)
    lowest, highest = domain.span(state.lower)
    rate_at_floor = state.motion.xreplace({state.symbol: state.lower})
    return bool(np.isfinite(lowest) and lowest == highest and domain.span(rate_at_floor)[0] >= 0)
