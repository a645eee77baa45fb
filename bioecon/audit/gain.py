"""What a small feasible change to an answer would gain.

A linear program finds the best direction that keeps the linearised equations and limits. The true
objective is then evaluated along it. Where a curved equation or limit is missed by such a step,
the miss is charged at that row's price. So a gain is one that exists, not only a slope.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bioecon.audit.terms import Rejected
from bioecon.numerics import tolerances

SMALL = 0.1  # the largest change, as a share of each variable's own size
LENGTHS = 4.0 ** -np.arange(10)  # of the steps that are tried along the direction
FRICTION = 1e-6  # of the steepest slope: the cost of a move, so that none is made for nothing


@dataclass(frozen=True)
class Linearised:
    """The problem of maximising an objective with rows >= 0, or = 0, around an answer."""

    gradient: np.ndarray
    jacobian: sparse.csr_array
    equalities: np.ndarray  # which rows must be zero
    sizes: np.ndarray  # of the variables; zero for one that may not change
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]]  # both, after a change


def best_gain(problem: Linearised) -> tuple[float, int]:
    """The gain, and the variable whose change earns most of it."""
    value, rows = problem.evaluate(np.zeros(len(problem.sizes)))
    entries = problem.jacobian.tocoo()
    # A variable with no slope, or an infinite one, stays where it is.
    free = np.isfinite(problem.gradient)
    free[entries.col[~np.isfinite(entries.data)]] = False
    entries.data = np.where(free[entries.col], entries.data, 0.0)
    jacobian = entries.tocsr()
    gradient = np.where(free, problem.gradient, 0.0)
    reach = np.where(free, SMALL * problem.sizes, 0.0)
    if not (gradient * reach).any():
        return 0.0, 0

    change, prices = _best_direction(gradient, jacobian, rows, problem.equalities, reach)
    gain = 0.0
    for length in LENGTHS if change.any() else ():
        new_value, new_rows = problem.evaluate(length * change)
        missed = new_rows - rows - length * (jacobian @ change)
        with np.errstate(invalid="ignore"):
            gain = np.fmax(gain, new_value - value + prices @ missed)
    rounding = tolerances.ZERO * np.abs(gradient * change).sum()
    return max(float(gain - rounding), 0.0), int(np.argmax(gradient * change))


def _best_direction(
    gradient: np.ndarray,
    jacobian: sparse.csr_array,
    rows: np.ndarray,
    equalities: np.ndarray,
    reach: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The change, and the price of each row. The unknowns are its rises, and then its falls."""
    from scipy.optimize import linprog

    moves = jacobian @ sparse.diags_array(reach)
    row_sizes = abs(moves).sum(axis=1)
    equal = np.flatnonzero(equalities & (row_sizes > 0))
    near = np.flatnonzero(~equalities & (row_sizes > np.maximum(rows, 0)))
    moves = sparse.diags_array(1 / np.where(row_sizes > 0, row_sizes, 1)) @ moves
    moves = sparse.hstack([moves, -moves], format="csr")
    steepest = np.abs(gradient * reach).max()
    earnings = gradient * reach / steepest
    found = linprog(
        FRICTION - np.concatenate([earnings, -earnings]),
        A_ub=-moves[near],
        b_ub=np.maximum(rows[near], 0) / row_sizes[near],
        A_eq=-moves[equal],
        b_eq=np.zeros(len(equal)),
        bounds=(0, 1),
    )
    if not found.success:
        raise Rejected("what a small change would gain could not be measured")
    prices = np.zeros(len(rows))
    prices[near] = -found.ineqlin.marginals * steepest / row_sizes[near]
    prices[equal] = -found.eqlin.marginals * steepest / row_sizes[equal]
    rises, falls = found.x.reshape(2, -1)
    return (rises - falls) * reach, prices
