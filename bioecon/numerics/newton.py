"""Newton's method on many small systems at once, which no library offers.

Jacobians come from the complex step, F'(z) = Im F(z + ih)/h, and are exact to rounding.
"""

from collections.abc import Callable

import numpy as np

from bioecon.numerics import tolerances

# residual(z, which): z is [unknown, ..., system] for the systems numbered in `which`.
Residual = Callable[[np.ndarray, np.ndarray], np.ndarray]
STEP = 1e-40


class Sparsity:
    """Unknowns that share no equation get one colour, and are stepped together."""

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
    """Derivatives as [system, equation, unknown]."""
    colours = sparsity.colours if sparsity else np.arange(len(z))
    steps = 1j * STEP * (colours[:, None] == np.arange(colours.max(initial=-1) + 1))
    found = residual(z[:, None, :] + steps[:, :, None], which).imag.transpose(2, 0, 1) / STEP
    return np.where(sparsity.pattern, found[:, :, colours], 0.0) if sparsity else found


def newton(
    residual: Residual, start: np.ndarray, iterations: int = 50, sparsity: Sparsity | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The roots from `start` [unknown, system], all of order 1, and which converged."""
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
            size = np.abs(value).max(axis=0, initial=0)
            reach = (np.abs(step) / np.maximum(1, np.abs(z[:, which]))).max(axis=0, initial=0)
            done = (size < tolerances.EXACT) | (
                (reach < tolerances.STALLED) & (size < tolerances.TRACE)
            )
            height = np.abs(z[:, which])
            # Near a double root at zero the residual is tiny while each step still halves z.
            sinking = (height > tolerances.ROUNDING) & (height < tolerances.EXTINCT)
            sinking &= np.abs(z[:, which] + step) < 0.9 * height
            done &= ~sinking.any(axis=0)
            last = done & (reach < tolerances.RESIDUAL)
            z[:, which[last]] += step[:, last]
            converged[which[done]] = True
            which = which[~done]
            size = size[~done]
            step = (step / np.maximum(1, reach))[:, ~done]
            if not len(which):
                break
            value = residual(z[:, which] + step, which)
            for _ in range(5):
                worse = np.flatnonzero(~(np.abs(value).max(axis=0) < 2 * size))
                if not len(worse):
                    break
                step[:, worse] /= 3
                value[:, worse] = residual(z[:, which[worse]] + step[:, worse], which[worse])
            z[:, which] += step
    return z, converged
