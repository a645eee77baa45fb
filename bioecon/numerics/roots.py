"""Bracketed searches on many intervals at once."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bioecon.numerics import tolerances

V = TypeVar("V")  # arrays, or SymPy expressions that a compiled year will compute


def bisect(
    holds: Callable[[V], V], inside: V, outside: V, steps: int, where: Callable[..., Any] = np.where
) -> V:
    """The edge of the region where `holds` is true, from the inside."""
    for _ in range(steps):
        middle = (inside + outside) / 2  # type: ignore[operator]
        held = holds(middle)
        inside = where(held, middle, inside)
        outside = where(held, outside, middle)
    return inside


def lowest_root(
    equation: Callable[..., np.ndarray], between: tuple[float, float], *given: ArrayLike
) -> np.ndarray:
    """The lowest root of `equation(x, *given)`, for each entry of `given`; NaN where there is none.

    A scan brackets it. The secant method is then ten times quicker than a bracketing one, which
    takes over only where the secant strays.
    """
    from scipy.optimize import newton
    from scipy.optimize.elementwise import find_root

    scan = between[0] + np.ptp(between) * np.linspace(0, 1, 33) ** 3
    signs = np.sign(equation(scan[:, None], *given))
    crosses = signs[:-1] * signs[1:] <= 0
    low = scan[crosses.argmax(axis=0)]
    high = scan[crosses.argmax(axis=0) + 1]
    found = np.full(len(low), np.nan)
    with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(RuntimeError):
        warnings.simplefilter("ignore", RuntimeWarning)
        if len(low) > 1:
            step = tolerances.STALLED * np.abs(high).min() + np.finfo(float).tiny
            x, converged, _ = newton(
                equation, (low + high) / 2, args=given, tol=step, maxiter=12, full_output=True
            )
            found = np.where(converged & (low <= x) & (x <= high), x, np.nan)
    lost = np.isnan(found) & crosses.any(axis=0)
    if lost.any():
        rest = tuple(np.broadcast_to(g, low.shape)[lost] for g in given)
        with np.errstate(all="ignore"):
            outcome = find_root(equation, (low[lost], high[lost]), args=rest)
        found[lost] = np.where(outcome.success, outcome.x, np.nan)
    return found
