"""Floors that an equation of motion cannot cross, and so have no price.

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


def without_idle_floors(
    model: Model, program: Unknowns, costates: Costates, path: Solution
) -> Solution:
    """With the multipliers that the adjoint equations give when those floors are left out."""
    nlp = program.nlp
    stocks = program.stocks_by_point
    at_floor = (path.x - nlp.bridge.lower) / path.scaling.units < tolerances.RESIDUAL
    at_cap = (nlp.bridge.upper - path.x) / path.scaling.units < tolerances.RESIDUAL
    is_idle = (at_floor & ~nlp.positive)[stocks]
    for k in np.flatnonzero(is_idle.any(axis=1)).tolist():
        is_idle[k] &= _cannot_cross(model, k)
    dynamics = program.dynamics.ravel()
    if not is_idle.any() or (dynamics < 0).any():
        return path

    whole, gradient, entries = costates.linearised(path)
    shape = (nlp.count, len(path.x))
    jacobian = sparse.csr_array((entries, whole.jacobianstructure()), shape)[:, stocks.ravel()]
    gradient = gradient[stocks.ravel()]
    if not (np.isfinite(jacobian.data).all() and np.isfinite(gradient).all()):
        return path
    is_bound = ((at_floor | at_cap)[stocks] & ~is_idle).ravel()
    of_bounds = np.where(is_bound, gradient + path.y @ jacobian, 0.0)
    y = path.y.copy()
    y[dynamics] = 0.0
    prices = spsolve(jacobian[dynamics].T, of_bounds - gradient - y @ jacobian)
    y[dynamics] = np.where(np.abs(prices) < tolerances.ROUNDING, 0.0, prices)
    return replace(path, y=y)


def _cannot_cross(model: Model, index: int) -> bool:
    """Whether a state's floor is a constant at which its rate of change is never negative."""
    state = model.equations.states[index]
    domain = Domain(model)
    lowest, highest = domain.span(state.lower)
    rate_at_floor = state.motion.xreplace({state.symbol: state.lower})
    return bool(np.isfinite(lowest) and lowest == highest and domain.span(rate_at_floor)[0] >= 0)
