"""Curvature at sampled points. That is evidence of concavity, and can refute it."""

import numpy as np

from bioecon.numerics import tolerances


def fractions(random: np.random.Generator, shape: int | tuple[int, ...], skew: int) -> np.ndarray:
    """Of a range: half are uniform, and half crowd towards its low end, where curves bend most."""
    return random.random(shape) ** random.choice([1, skew], shape)


def curves(hessians: np.ndarray, floor: float = 0.0) -> tuple[bool, bool]:
    """Whether any of `hessians` curves up, and whether any curves down, by more than `floor`."""
    roots = np.linalg.eigvalsh(hessians)
    noise = tolerances.ZERO * np.abs(roots).max(axis=1, keepdims=True) + floor
    return bool((roots > noise).any()), bool((roots < -noise).any())
