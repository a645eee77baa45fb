"""Whether a program is concave, so that the optimum found is the global one."""

import numpy as np

from bioecon.numerics import tolerances
from bioecon.numerics.concavity import curves, fractions
from bioecon.optimum.path.nlp import NLP


def curvature(nlp: NLP, units: np.ndarray) -> np.ndarray:
    """For each row: 0 if linear, 1 if convex, -1 if concave and NaN if neither.

    Each shape is tested at a thousand or more points, up to three times the variables' `units`.
    """
    bridge, random = nlp.bridge, np.random.default_rng(0)
    low = np.where(np.isfinite(bridge.lower), bridge.lower, np.where(nlp.stages > 0, -3, 0) * units)
    span = np.minimum(bridge.upper - low, 3 * units - np.minimum(low, 0))
    signs = np.zeros(bridge.row_count)
    for group in (group for group in bridge.groups if group.shape.pairs):
        group = group.only(np.resize(np.arange(len(group.rows)), max(1000, len(group.rows))))
        where = group.variables
        sample = low[where] + span[where] * fractions(random, where.shape, skew=4)
        arguments = group.arguments(low, bridge.constants)
        arguments |= {f"v{k}": row for k, row in enumerate(sample)}
        hessians = np.zeros((len(group.rows), len(where), len(where)))
        for (i, j), entries in zip(group.shape.pairs, group.shape.second(arguments)):
            hessians[:, i, j] = entries * units[where[i]] * units[where[j]]
        hessians = hessians[np.isfinite(hessians).all(axis=(1, 2))]
        up, down = curves(hessians)
        signs[group.rows] = np.nan if (up and down) or not len(hessians) else up - down
    return signs


def is_global(nlp: NLP, signs: np.ndarray, y: np.ndarray) -> bool:
    """Mangasarian's condition: with these multipliers, the Lagrangian is concave."""
    terms = np.full(len(signs) - len(y), -nlp.bridge.sense)
    weights = np.concatenate([np.where(np.abs(y) > tolerances.ZERO, y, 0), terms])
    return bool(np.all((weights == 0) | (weights * signs >= 0)))
