"""Derivatives of expressions: symbolic ones, and numerical ones by the complex step on a tape."""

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
    """Return the Jacobian of the `expressions` at `values`, as [point, expression, name].

    The names are those of `units`, and each derivative is for a change of one such unit.
    """
    tape = tape_of(*expressions)

    def outputs(z: np.ndarray, _: np.ndarray) -> np.ndarray:
        moved = {name: values[name] + unit * row for (name, unit), row in zip(units.items(), z)}
        return tape.stacked(ChainMap(moved, values), z.shape[1:])  # type: ignore[arg-type]

    return jacobian(outputs, np.zeros((len(units), points)), np.arange(points))


def gradient_of(
    expression: sp.Expr, wanted: Callable[[sp.Symbol], bool]
) -> dict[sp.Symbol, sp.Expr]:
    """Return the derivative by each `wanted` symbol that the expression contains.

    One forward pass of the chain rule serves them all, where SymPy's `diff` takes one for each.
    """
    gradients: dict[sp.Expr, dict[sp.Symbol, sp.Expr]] = {}
    for node in nodes([expression]):
        terms = defaultdict(list)
        if node.is_Symbol and wanted(node):
            terms[node].append(sp.S.One)
        for k, argument in enumerate(node.args):
            for symbol, inner in gradients[argument].items():
                terms[symbol].append(_chain_rule(node, k, inner))
        gradients[node] = {symbol: sp.Add(*parts) for symbol, parts in terms.items()}
    return gradients[expression]


def _chain_rule(node: sp.Expr, k: int, inner: sp.Expr) -> sp.Expr:
    """Return the change in `node` for a change of `inner` in its argument `k`."""
    if node.is_Add:
        return inner
    if node.is_Mul:
        return sp.Mul(*node.args[:k], inner, *node.args[k + 1 :])
    if node.is_Pow and k == 0:
        return node * (inner * node.exp / node.base)
    if node.is_Pow:
        return node * (inner * sp.log(node.base))
    return node.fdiff(k + 1) * inner


def derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return the derivative by one symbol, which is 0 if the expression does not contain it."""
    return gradient_of(expression, symbol.__eq__).get(symbol, sp.S.Zero)
