"""Newton's method on many small systems at once, which no library offers.

Jacobians come from the complex step, F'(z) = Im F(z + ih)/h, and are exact to rounding.
"""

from collections.abc import Callable

import numpy as np

from bioecon.numerics import tolerances

# residual(z, which): z is [unknown, ..., system] for the systems numbered in `which`.
Residual = Callable[[np.ndarray, np.ndarray], np.ndarray]
STEP = 1e-40  # the h of the complex step, which subtracts nothing and so may be tiny
BACKTRACKS = 5  # the most times that one step is shortened
SHORTENING = 3  # divides the step each time
MOST_GROWTH = 2  # a step is shortened unless it leaves the residual under this multiple of itself
SINKING = 0.9  # an unknown that a step takes below this share of itself may be on its way to zero


class Sparsity:
    """A colouring of the unknowns, from a Jacobian's `pattern` [equation, unknown].

    Unknowns that share no equation can have one colour, and are then stepped together. Each takes
    the first colour that none of its equations has yet.
    """

    def __init__(self, pattern: np.ndarray) -> None:
        self.pattern = pattern
        self.colours = np.zeros(pattern.shape[1], dtype=int)
        taken = np.zeros(pattern.shape, dtype=bool)  # [equation, colour]
        for k, column in enumerate(pattern.T):
            self.colours[k] = taken[column].any(axis=0).argmin()
            taken[column, self.colours[k]] = True


def jacobian(
    residual: Residual, z: np.ndarray, which: np.ndarray, sparsity: Sparsity | None = None
) -> np.ndarray:
    """Return the Jacobians at `z` [unknown, system], as [system, equation, unknown]."""
    colours = sparsity.colours if sparsity else np.arange(len(z))
    has_colour = colours[:, None] == np.arange(colours.max(initial=-1) + 1)  # [unknown, colour]
    steps = 1j * STEP * has_colour
    by_colour = residual(z[:, None, :] + steps[:, :, None], which).imag.transpose(2, 0, 1) / STEP
    return np.where(sparsity.pattern, by_colour[:, :, colours], 0.0) if sparsity else by_colour


def newton(
    residual: Residual, start: np.ndarray, iterations: int = 50, sparsity: Sparsity | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the roots that are reached from `start` [unknown, system], and which converged.

    Unknowns and residuals should be of order 1. No step moves an unknown by more than 1 or its own
    size, whichever is greater. A system is given up when its residual or Jacobian is not finite.
    """
    z = np.array(start, dtype=float)
    converged = np.zeros(z.shape[1], dtype=bool)
    which = np.arange(z.shape[1])
    ridge = np.diag(tolerances.STALLED * np.linspace(1, 2, len(z)))  # for a singular system
    with np.errstate(all="ignore"):
        value = residual(z, which)
        for _ in range(iterations):
            matrix = jacobian(residual, z[:, which], which, sparsity)
            usable = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(value).all(axis=0)
            which = which[usable]
            value = value[:, usable]
            matrix = matrix[usable]
            try:
                step = np.linalg.solve(matrix + ridge, -value.T[:, :, None])[:, :, 0].T
            except np.linalg.LinAlgError:
                step = (np.linalg.pinv(matrix) @ -value.T[:, :, None])[:, :, 0].T

            here = z[:, which]
            norm = np.abs(value).max(axis=0, initial=0)
            relative_step = (np.abs(step) / np.maximum(1, np.abs(here))).max(axis=0, initial=0)
            has_stalled = (relative_step < tolerances.STALLED) & (norm < tolerances.TRACE)
            done = ((norm < tolerances.EXACT) | has_stalled) & ~_is_sinking(here, step)
            takes_last_step = done & (relative_step < tolerances.RESIDUAL)
            z[:, which[takes_last_step]] += step[:, takes_last_step]
            converged[which[done]] = True
            which = which[~done]
            norm = norm[~done]
            step = (step / np.maximum(1, relative_step))[:, ~done]
            if not len(which):
                break

            value = residual(z[:, which] + step, which)
            for _ in range(BACKTRACKS):
                is_acceptable = np.abs(value).max(axis=0) < MOST_GROWTH * norm
                worse = np.flatnonzero(~is_acceptable)
                if not len(worse):
                    break
                step[:, worse] /= SHORTENING
                value[:, worse] = residual(z[:, which[worse]] + step[:, worse], which[worse])
            z[:, which] += step
    return z, converged


def _is_sinking(z: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return, for each system, whether some tiny unknown is still falling towards zero.

    Near a double root at zero the residual is tiny while each step still halves the unknown.
    """
    size = np.abs(z)
    is_tiny = (size > tolerances.ROUNDING) & (size < tolerances.EXTINCT)
    return (is_tiny & (np.abs(z + step) < SINKING * size)).any(axis=0)
