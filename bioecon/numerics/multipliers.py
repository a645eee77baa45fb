"""Choosing among the KKT multipliers of a degenerate optimum.

Where more constraints bind than are needed, every y with  gradient + J' y = 0  and the right signs
fits. A linear program picks the one of least cost.
"""

from typing import Any

import numpy as np


def least_multipliers(
    cost: np.ndarray, gradient: np.ndarray, columns: Any, may_fall: np.ndarray, may_rise: np.ndarray
) -> np.ndarray | None:
    """Return the y of least cost'y with  gradient + J' y = 0,  or None if there is no such least.

    `columns` is J', dense or sparse. An entry of y can be negative only where it `may_fall`, and
    positive only where it `may_rise`.
    """
    from scipy.optimize import linprog

    bounds = np.column_stack([np.where(may_fall, -np.inf, 0), np.where(may_rise, np.inf, 0)])
    fit = linprog(cost, A_eq=columns, b_eq=-gradient, bounds=bounds)
    return fit.x if fit.success else None
