"""Bisection and root finding in one unknown, on many intervals at once."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bioecon.numerics import tolerances

V = TypeVar("V")  # arrays, or SymPy expressions that a compiled year will compute
SCAN = 33  # points that bracket a root; they crowd towards the lower end of its range
SECANT_STEPS = 12


def bisect(
    holds: Callable[[V], V], inside: V, outside: V, steps: int, where: Callable[..., Any] = np.where
) -> V:
    """Return the point just inside the edge of the region where `holds` is true.

    Each of the `steps` halves the interval from `inside` to `outside`. `where` is like NumPy's.
    """
    for _ in range(steps):
        middle = (inside + outside) / 2  # type: ignore[operator]
        held = holds(middle)
        inside = where(held, middle, inside)
        outside = where(held, outside, middle)
    return inside


def lowest_root(
    equation: Callable[..., np.ndarray], between: tuple[float, float], *given: ArrayLike
) -> np.ndarray:
    """Return the lowest root of `equation(x, *given)` in a range, for each entry of `given`.

    A scan brackets it, and it is NaN if the scan finds no change of sign. The secant method is then
    ten times quicker than a bracketing one, which serves a lone entry and any that stray.
    """
    from scipy.optimize import newton
    from scipy.optimize.elementwise import find_root

    scan = between[0] + np.ptp(between) * np.linspace(0, 1, SCAN) ** 3
    signs = np.sign(equation(scan[:, None], *given))
    crosses = signs[:-1] * signs[1:] <= 0
    first_crossing = crosses.argmax(axis=0)
    low = scan[first_crossing]
    high = scan[first_crossing + 1]
    roots = np.full(len(low), np.nan)
    if len(low) > 1:
        # SciPy warns if the secant fails for some entries, and raises if it fails for all.
        with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(RuntimeError):
            warnings.simplefilter("ignore", RuntimeWarning)
            tol = tolerances.STALLED * np.abs(high).min() + np.finfo(float).tiny
            middle = (low + high) / 2
            x, converged, _ = newton(
                equation, middle, args=given, tol=tol, maxiter=SECANT_STEPS, full_output=True
            )
            roots = np.where(converged & (low <= x) & (x <= high), x, np.nan)
    unsolved = np.isnan(roots) & crosses.any(axis=0)
    if unsolved.any():
        arguments = tuple(np.broadcast_to(values, low.shape)[unsolved] for values in given)
        with np.errstate(all="ignore"):
            result = find_root(equation, (low[unsolved], high[unsolved]), args=arguments)
        roots[unsolved] = np.where(result.success, result.x, np.nan)
    return roots
