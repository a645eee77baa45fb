"""Proofs that an expression is concave or convex throughout a box, wherever it is defined.

A curvature is 0 for linear, 1 for convex, -1 for concave, and NaN if neither is proved. In turn:

    a sum           by its terms; or by those that share variables, taken together
    c f             by the sign of the constant c
    g(f)            for exp, log and a power, by the rules of composition
    prod f_i^a_i    for linear f_i >= 0: concave if all a_i >= 0 and sum a <= 1; convex if all
                    a_i <= 0, or if one is positive and sum a >= 1
    a quadratic     by the eigenvalues of its Hessian
    one variable    by the sign of its second derivative, in interval arithmetic on many pieces

The domain stays convex: a root or a log may cut the box only where its argument is concave.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from bioecon.compile.derivatives import derivative, gradient_of
from bioecon.compile.functions import PIECEWISE, factored, nodes
from bioecon.compile.intervals import Interval, enclosure
from bioecon.numerics import tolerances

MOST_NODES = 60  # in a second derivative that is worth simplifying
_SHARES = np.unique(np.concatenate([np.linspace(0, 1, 257), np.geomspace(1e-12, 1, 200)]))
_DISTANCES = np.concatenate([[0], np.geomspace(1e-15, 1e15, 1200), [np.inf]])


def curvature(
    expression: sp.Expr,
    box: Mapping[str, Interval],
    variables: Collection[sp.Symbol],
    orderings: Iterable[tuple[sp.Symbol, sp.Symbol]] = (),
) -> float:
    """For all values of the other symbols in `box`. In each of `orderings`, a >= b is known."""
    plain = _Prover(box, frozenset(variables)).of(expression)
    gaps = {a: b for a, b in orderings if expression.has(a) and expression.has(b)}
    if not math.isnan(plain) or not gaps or gaps.keys() & {*gaps.values()}:
        return plain
    # A linear change of variables: each a now stands for a - b.
    box = {**box, **{a.name: (0.0, box[a.name][1] - box[b.name][0]) for a, b in gaps.items()}}
    return _Prover(box, frozenset(variables)).of(
        expression.xreplace({a: a + b for a, b in gaps.items()})
    )


def _together(curvatures: Iterable[float]) -> float:
    kinds = {*curvatures} - {0}
    return kinds.pop() if len(kinds) == 1 else math.nan if kinds else 0.0


@lru_cache(maxsize=512)
def _hessian(expression: sp.Expr, variables: tuple[sp.Symbol, ...]) -> list[list[sp.Expr]]:
    rows = [gradient_of(derivative(expression, a), variables.__contains__) for a in variables]
    return [[row.get(b, sp.S.Zero) for b in variables] for row in rows]


@lru_cache(maxsize=512)
def _simpler(expression: sp.Expr) -> sp.Expr:
    """Intervals are tighter when each symbol appears less often."""
    parts = nodes([expression])
    if len(parts) > MOST_NODES or any(
        n.is_Pow and n.exp.is_Number and abs(n.exp) > 6 for n in parts
    ):
        return expression
    return factored(expression)


class _Prover:
    def __init__(self, box: Mapping[str, Interval], variables: frozenset[sp.Symbol]) -> None:
        self.box = box
        self.variables = variables
        self._known: dict[sp.Expr, float] = {}

    def _in(self, node: sp.Expr) -> frozenset[sp.Symbol]:
        return self.variables & node.free_symbols

    def _sign(self, node: sp.Expr, box: Mapping[str, Interval] | None = None) -> float:
        low, high = enclosure(node, box or self.box)
        above = np.all(low >= 0)
        below = np.all(high <= 0)
        return float(above) - float(below) if above or below else math.nan

    def of(self, node: sp.Expr) -> float:
        if node.is_Atom or not self._in(node):
            return 0.0
        if node not in self._known:
            found = self._by_rules(node)
            self._known[node] = self._by_derivatives(node) if math.isnan(found) else found
        return self._known[node]

    def _by_rules(self, node: sp.Expr) -> float:
        if node.is_Add:
            found = _together(map(self.of, node.args))
            groups = self._groups(node.args) if math.isnan(found) else []
            return _together(map(self.of, groups)) if len(groups) > 1 else found
        if isinstance(node, sp.exp):
            return 1.0 if self.of(node.args[0]) >= 0 else math.nan
        if isinstance(node, sp.log):
            return -1.0 if self.of(node.args[0]) <= 0 else math.nan
        if node.is_Pow:
            return self._power(node.base, node.exp)
        if not node.is_Mul:
            return math.nan
        constant, rest = node.as_independent(*self.variables, as_Add=False)
        if constant == 1:
            return self._monomial(node.args)
        sign = self._sign(constant)
        inner = self.of(rest)
        # Even with a weight of zero, an unproved term may cut the domain.
        return 0.0 if inner == 0 else sign * inner + 0.0

    def _groups(self, terms: Sequence[sp.Expr]) -> list[sp.Expr]:
        groups: dict[frozenset[sp.Symbol], sp.Expr] = {}
        for term in (term for term in terms if self.of(term) != 0):
            own = self._in(term)
            for other in [other for other in groups if other & own]:
                own = own | other
                term = term + groups.pop(other)
            groups[own] = term
        return [*groups.values()]

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> float:
        if self._in(exponent):
            return math.nan
        (low, high) = enclosure(exponent, self.box)
        inner = self.of(base)
        whole = low == high and float(low).is_integer()
        positive = self._sign(base) >= 0
        if low == high == 1:
            return inner
        if whole and low % 2 == 0 and low > 0 and inner == 0:
            return 1.0
        if not (positive or (np.floor(high) < low and inner <= 0)):
            return math.nan
        if inner <= 0 and high <= 1 and (low >= 0 or high <= 0):
            return -1.0 if low >= 0 else 1.0
        return 1.0 if inner >= 0 and low >= 1 else math.nan

    def _monomial(self, factors: Sequence[sp.Expr]) -> float:
        bases, exponents = zip(*(factor.as_base_exp() for factor in factors))
        if any(map(self._in, exponents)) or not all(
            self.of(b) == 0 and self._sign(b) >= 0 for b in bases
        ):
            return math.nan
        low, high = np.array([enclosure(exponent, self.box) for exponent in exponents]).T
        if (low >= 0).all() and high.sum() <= 1 + tolerances.ROUNDING:
            return -1.0
        rising = (high > 0).sum()
        return (
            1.0
            if rising == 0 or (rising == 1 and low.sum() >= 1 - tolerances.ROUNDING)
            else math.nan
        )

    def _by_derivatives(self, node: sp.Expr) -> float:
        own = tuple(sp.ordered(self._in(node)))
        if node.has(*PIECEWISE) or not all(map(self._is_unbroken, nodes([node]))):
            return math.nan
        if len(own) == 1:
            second = _hessian(node, own)[0][0]
            edges = _edges(*self.box[own[0].name])
            pieces = {**self.box, own[0].name: (edges[:-1], edges[1:])}
            found = self._sign(second, pieces)
            return self._sign(_simpler(second), pieces) if math.isnan(found) else found
        if len(own) > 12 or not node.is_polynomial(*own):
            return math.nan
        ends = np.array(
            [[enclosure(entry, self.box) for entry in row] for row in _hessian(node, own)]
        )
        if not np.isfinite(ends).all() or (ends[..., 0] != ends[..., 1]).any():
            return math.nan
        sizes = np.sqrt(np.abs(np.diag(ends[..., 0])))
        if ends[sizes == 0].any():
            return math.nan
        sizes[sizes == 0] = 1
        roots = np.linalg.eigvalsh(ends[..., 0] / np.outer(sizes, sizes))
        return _together(np.sign(roots) * (np.abs(roots) > 8 * len(own) * np.finfo(float).eps))

    def _is_unbroken(self, node: sp.Expr) -> bool:
        """Whether no pole or gap in the domain splits the box."""
        if not (node.is_Pow or isinstance(node, sp.log)) or not self._in(base := node.args[0]):
            return True
        low, high = enclosure(node.exp, self.box) if node.is_Pow else (0.5, 0.5)
        if low == high and float(low).is_integer() and low >= 0:
            return True
        least, most = enclosure(base, self.box)
        if least > 0 or most < 0:
            return True
        factors = [factor.as_base_exp()[0] for factor in sp.Mul.make_args(base)]
        if all(self.of(factor) == 0 and self._sign(factor) >= 0 for factor in factors):
            return True
        # A linear base is zero only at an edge of the box, or of the domain.
        return self.of(base) == 0 and bool(least == 0 or most == 0 or np.floor(high) < low)


def _edges(low: float, high: float) -> np.ndarray:
    if np.isfinite([low, high]).all():
        return np.append(low + (high - low) * _SHARES[:-1], high)
    centre = low if np.isfinite(low) else high if np.isfinite(high) else 0.0
    return np.unique(np.clip(centre + np.append(-_DISTANCES, _DISTANCES), low, high))
