"""Derivatives of expressions, by the complex step on their tape."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.tape import tape_of
from bioecon.numerics.newton import jacobian


def jacobian_of(
    expressions: Sequence[sp.Expr],
    values: Mapping[str, Any],
    units: Mapping[str, float],
    points: int = 1,
) -> np.ndarray:
    """Derivatives at `values` as [point, expression, name], each per its unit of that name."""
    tape = tape_of(*expressions)

    def outputs(z: np.ndarray, _: np.ndarray) -> np.ndarray:
        moved = {name: values[name] + unit * row for (name, unit), row in zip(units.items(), z)}
        return tape.stacked(ChainMap(moved, values), z.shape[1:])  # type: ignore[arg-type]

    return jacobian(outputs, np.zeros((len(units), points)), np.arange(points))
