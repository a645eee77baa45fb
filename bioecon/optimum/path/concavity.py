"""Whether a program is concave, so that the optimum found is the global one."""

import numpy as np

from bioecon.optimum.path.nlp import Staged


def curvature(staged: Staged) -> np.ndarray:
    """For each row: 0 if linear, 1 if convex, -1 if concave and NaN if neither.

    Each shape is tested at a thousand or more points, up to three times the variables' scales.
    """
    bridge, random = staged.bridge, np.random.default_rng(0)
    low = np.where(
        np.isfinite(bridge.lower), bridge.lower, np.where(staged.stages > 0, -3, 0) * staged.units
    )
    span = np.minimum(bridge.upper - low, 3 * staged.units - np.minimum(low, 0))
    signs = np.zeros(bridge.row_count)
    for group in bridge.groups:
        if group.shape.pairs:
            group = group.only(np.resize(np.arange(len(group.rows)), max(1000, len(group.rows))))
            where = group.variables
            sample = low[where] + span[where] * random.random(where.shape) ** random.choice(
                [1, 4], where.shape
            )
            arguments = group.arguments(low, bridge.constants) | {
                f"v{k}": row for k, row in enumerate(sample)
            }
            hessians = np.zeros((len(group.rows), len(where), len(where)))
            for (i, j), entries in zip(group.shape.pairs, group.shape.second(arguments)):
                hessians[:, i, j] = entries * staged.units[where[i]] * staged.units[where[j]]
            roots = np.linalg.eigvalsh(hessians[np.isfinite(hessians).all(axis=(1, 2))])
            noise = 1e-9 * np.abs(roots).max(axis=1, keepdims=True)
            up, down = (roots > noise).any(), (roots < -noise).any()
            signs[group.rows] = np.nan if (up and down) or not len(roots) else int(up) - int(down)
    return signs


def is_global(staged: Staged, signs: np.ndarray, y: np.ndarray) -> bool:
    """Mangasarian's condition: with these multipliers, the Lagrangian is concave."""
    weights = np.concatenate(
        [np.where(np.abs(y) > 1e-9, y, 0), np.full(len(signs) - len(y), -staged.bridge.sense)]
    )
    return bool(np.all((weights == 0) | (weights * signs >= 0)))
