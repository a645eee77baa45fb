"""Derivatives of expressions: as expressions, and by the complex step on their tape."""

from collections import ChainMap, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.functions import nodes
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


def gradient_of(
    expression: sp.Expr, wanted: Callable[[sp.Symbol], bool]
) -> dict[sp.Symbol, sp.Expr]:
    """By each `wanted` symbol in it. One pass serves them all, where `diff` takes one for each."""
    found: dict[sp.Expr, dict[sp.Symbol, sp.Expr]] = {}
    for node in nodes([expression]):
        terms = defaultdict(list, {node: [sp.S.One]} if node.is_Symbol and wanted(node) else {})
        for k, argument in enumerate(node.args):
            for symbol, inner in found[argument].items():
                terms[symbol].append(_chained(node, k, inner))
        found[node] = {symbol: sp.Add(*parts) for symbol, parts in terms.items()}
    return found[expression]


def _chained(node: sp.Expr, k: int, inner: sp.Expr) -> sp.Expr:
    """The change in `node` for a change of `inner` in its argument `k`."""
    if node.is_Add:
        return inner
    if node.is_Mul:
        return sp.Mul(*node.args[:k], inner, *node.args[k + 1 :])
    if node.is_Pow:
        return node * (inner * sp.log(node.base) if k else inner * node.exp / node.base)
    return node.fdiff(k + 1) * inner


def derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    return gradient_of(expression, symbol.__eq__).get(symbol, sp.S.Zero)
