"""The measure of what a small feasible change to an answer would gain.

A linear program finds the best direction that keeps the linearised equations and limits. The true
objective is then evaluated along it. Where a curved equation or limit is missed by such a step,
the miss is charged at that row's multiplier. So a gain is one that exists, not only a slope.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bioecon.audit.terms import Rejected
from bioecon.numerics import tolerances

SMALL = 0.1  # the largest change, as a share of each variable's own size
STEP_LENGTHS = 4.0 ** -np.arange(10)  # the shares of the best change that are tried
FRICTION = 1e-6  # of the steepest slope: the cost of a move, so that none is made for nothing


@dataclass(frozen=True)
class Linearised:
    """The problem of maximising an objective with rows >= 0, or = 0, around an answer."""

    gradient: np.ndarray  # of the objective
    jacobian: sparse.csr_array  # of the rows, as [row, variable]
    equalities: np.ndarray  # which rows must be zero
    sizes: np.ndarray  # of the variables; zero for one that may not change
    # The true objective and the true rows, after a change to the variables.
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]]


def best_gain(problem: Linearised) -> tuple[float, int]:
    """Return the most that a small feasible change gains, and the variable that earns most of it.

    The gain is net of rounding error, and is never negative.
    """
    value, rows = problem.evaluate(np.zeros(len(problem.sizes)))
    entries = problem.jacobian.tocoo()
    # A variable with an undefined slope, or an infinite one, stays where it is.
    is_free = np.isfinite(problem.gradient)
    is_free[entries.col[~np.isfinite(entries.data)]] = False
    entries.data = np.where(is_free[entries.col], entries.data, 0.0)
    jacobian = entries.tocsr()
    gradient = np.where(is_free, problem.gradient, 0.0)
    largest_change = np.where(is_free, SMALL * problem.sizes, 0.0)
    if not (gradient * largest_change).any():
        return 0.0, 0

    change, multipliers = _best_change(gradient, jacobian, rows, problem.equalities, largest_change)
    gain = 0.0
    if change.any():
        for length in STEP_LENGTHS:
            new_value, new_rows = problem.evaluate(length * change)
            nonlinear_part = new_rows - rows - length * (jacobian @ change)
            with np.errstate(invalid="ignore"):
                gain = np.fmax(gain, new_value - value + multipliers @ nonlinear_part)
    first_order_gains = gradient * change
    rounding = tolerances.ZERO * np.abs(first_order_gains).sum()
    return max(float(gain - rounding), 0.0), int(np.argmax(first_order_gains))


def _best_change(
    gradient: np.ndarray,
    jacobian: sparse.csr_array,
    rows: np.ndarray,
    equalities: np.ndarray,
    largest_change: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the change d that solves the linear program, and each row's multiplier.

    The program maximises gradient . d, less friction, subject to |d| <= largest_change and

        jacobian d = 0 for an equality,    max(row, 0) + jacobian d >= 0 for any other row.

    Its unknowns are the variables' rises and then their falls, as shares of the largest change.
    """
    from scipy.optimize import linprog

    effects = jacobian @ sparse.diags_array(largest_change)
    row_sizes = abs(effects).sum(axis=1)  # the most that each row can move
    equal = np.flatnonzero(equalities & (row_sizes > 0))
    may_bind = np.flatnonzero(~equalities & (row_sizes > np.maximum(rows, 0)))
    effects = sparse.diags_array(1 / np.where(row_sizes > 0, row_sizes, 1)) @ effects
    effects = sparse.hstack([effects, -effects], format="csr")
    steepest = np.abs(gradient * largest_change).max()
    earnings = gradient * largest_change / steepest
    solution = linprog(
        FRICTION - np.concatenate([earnings, -earnings]),
        A_ub=-effects[may_bind],
        b_ub=np.maximum(rows[may_bind], 0) / row_sizes[may_bind],
        A_eq=-effects[equal],
        b_eq=np.zeros(len(equal)),
        bounds=(0, 1),
    )
    if not solution.success:
        raise Rejected("what a small change would gain could not be measured")
    multipliers = np.zeros(len(rows))
    multipliers[may_bind] = -solution.ineqlin.marginals * steepest / row_sizes[may_bind]
    multipliers[equal] = -solution.eqlin.marginals * steepest / row_sizes[equal]
    rises, falls = solution.x.reshape(2, -1)
    return (rises - falls) * largest_change, multipliers
