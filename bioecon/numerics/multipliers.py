"""Choosing among the KKT multipliers of a degenerate optimum.

Where more constraints bind than are needed, every y with  gradient + J' y = 0  and the right signs
fits. A linear program picks the one of least cost.
"""

from typing import Any

import numpy as np


def least_multipliers(
    cost: np.ndarray, gradient: np.ndarray, columns: Any, may_fall: np.ndarray, may_rise: np.ndarray
) -> np.ndarray | None:
    """`columns` is J', dense or sparse. None if no multipliers fit, or none is the least."""
    from scipy.optimize import linprog

    ranges = np.column_stack([np.where(may_fall, -np.inf, 0), np.where(may_rise, np.inf, 0)])
    fit = linprog(cost, A_eq=columns, b_eq=-gradient, bounds=ranges)
    return fit.x if fit.success else None
