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

LINEAR = 0.0
CONVEX = 1.0
CONCAVE = -1.0
UNPROVED = math.nan  # every comparison with it is false, so `<= 0` means proved concave or linear

# A second derivative is worth factoring if it has no more nodes, and no higher power, than these.
MOST_NODES = 60
MOST_POWER = 6
MOST_VARIABLES = 12  # in a quadratic whose Hessian is worked out
# Where a variable's range is cut into pieces: at shares of a finite range, which crowd towards its
# lower end, and at distances from the end of an infinite one.
_SHARES = np.unique(np.concatenate([np.linspace(0, 1, 257), np.geomspace(1e-12, 1, 200)]))
_DISTANCES = np.concatenate([[0], np.geomspace(1e-15, 1e15, 1200), [np.inf]])


def curvature(
    expression: sp.Expr,
    box: Mapping[str, Interval],
    variables: Collection[sp.Symbol],
    orderings: Iterable[tuple[sp.Symbol, sp.Symbol]] = (),
) -> float:
    """Return the curvature in the `variables` that is proved for all values of symbols in `box`.

    For each pair (a, b) of the `orderings`, a >= b is known. They are used if the box alone fails.
    """
    in_box = _Prover(box, frozenset(variables)).curvature(expression)
    lesser = {a: b for a, b in orderings if expression.has(a) and expression.has(b)}
    if not math.isnan(in_box) or not lesser:
        return in_box
    if lesser.keys() & set(lesser.values()):  # a chain like a >= b >= c is not used
        return in_box
    # A linear change of variables, after which each a stands for a - b.
    gaps = {a.name: (0.0, box[a.name][1] - box[b.name][0]) for a, b in lesser.items()}
    in_gaps = expression.xreplace({a: a + b for a, b in lesser.items()})
    return _Prover({**box, **gaps}, frozenset(variables)).curvature(in_gaps)


def _of_sum(curvatures: Iterable[float]) -> float:
    """Return the curvature of a sum whose terms have these `curvatures`."""
    kinds = set(curvatures) - {LINEAR}
    if not kinds:
        return LINEAR
    return kinds.pop() if len(kinds) == 1 else UNPROVED


@lru_cache(maxsize=512)
def _hessian(expression: sp.Expr, variables: tuple[sp.Symbol, ...]) -> list[list[sp.Expr]]:
    rows = [gradient_of(derivative(expression, a), variables.__contains__) for a in variables]
    return [[row.get(b, sp.S.Zero) for b in variables] for row in rows]


@lru_cache(maxsize=512)
def _factored_if_small(expression: sp.Expr) -> sp.Expr:
    """Factor a small expression, since intervals are tighter if each symbol appears less often."""
    parts = nodes([expression])
    if len(parts) > MOST_NODES:
        return expression
    if any(part.is_Pow and part.exp.is_Number and abs(part.exp) > MOST_POWER for part in parts):
        return expression
    return factored(expression)


class _Prover:
    """A prover of curvature in some `variables` throughout a `box`, which remembers each result."""

    def __init__(self, box: Mapping[str, Interval], variables: frozenset[sp.Symbol]) -> None:
        self.box = box
        self.variables = variables
        self._curvatures: dict[sp.Expr, float] = {}

    def curvature(self, node: sp.Expr) -> float:
        """Return the curvature by the rules of composition, or else by second derivatives."""
        if node.is_Atom or not self._variables_in(node):
            return LINEAR
        if node not in self._curvatures:
            by_rules = self._by_rules(node)
            self._curvatures[node] = self._by_hessian(node) if math.isnan(by_rules) else by_rules
        return self._curvatures[node]

    def _variables_in(self, node: sp.Expr) -> frozenset[sp.Symbol]:
        return self.variables & node.free_symbols

    def _sign(self, node: sp.Expr, box: Mapping[str, Interval] | None = None) -> float:
        """Return 1 if `node` is never negative, -1 if never positive, 0 if both, and else NaN."""
        low, high = enclosure(node, box or self.box)
        is_never_negative = np.all(low >= 0)
        is_never_positive = np.all(high <= 0)
        if is_never_negative:
            return 0.0 if is_never_positive else 1.0
        return -1.0 if is_never_positive else math.nan

    def _is_nonnegative_linear(self, node: sp.Expr) -> bool:
        return self.curvature(node) == LINEAR and self._sign(node) >= 0

    def _by_rules(self, node: sp.Expr) -> float:
        """Return the curvature that follows from that of the node's arguments."""
        if node.is_Add:
            by_terms = _of_sum(map(self.curvature, node.args))
            if not math.isnan(by_terms):
                return by_terms
            groups = self._groups(node.args)
            return _of_sum(map(self.curvature, groups)) if len(groups) > 1 else UNPROVED
        if isinstance(node, sp.exp):
            return CONVEX if self.curvature(node.args[0]) >= 0 else UNPROVED
        if isinstance(node, sp.log):
            return CONCAVE if self.curvature(node.args[0]) <= 0 else UNPROVED
        if node.is_Pow:
            return self._of_power(node.base, node.exp)
        if not node.is_Mul:
            return UNPROVED
        constant, rest = node.as_independent(*self.variables, as_Add=False)
        if constant == 1:
            return self._of_monomial(node.args)
        sign = self._sign(constant)
        inner = self.curvature(rest)
        if inner == LINEAR:
            return LINEAR
        # Even with a weight of zero, an unproved term may cut the domain, and so stays unproved.
        return sign * inner + 0.0  # the sum turns -0.0 into 0.0

    def _groups(self, terms: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Return the nonlinear `terms` added up in groups, no two of which share a variable."""
        groups: dict[frozenset[sp.Symbol], sp.Expr] = {}
        for term in terms:
            if self.curvature(term) == LINEAR:
                continue
            variables = self._variables_in(term)
            overlapping = [others for others in groups if others & variables]
            for others in overlapping:
                variables = variables | others
                term = term + groups.pop(others)
            groups[variables] = term
        return list(groups.values())

    def _of_power(self, base: sp.Expr, exponent: sp.Expr) -> float:
        """Return the curvature of base^exponent, for an exponent that holds no variable."""
        if self._variables_in(exponent):
            return UNPROVED
        low, high = enclosure(exponent, self.box)
        inner = self.curvature(base)
        is_whole = low == high and float(low).is_integer()
        is_nonnegative = self._sign(base) >= 0
        if low == high == 1:
            return inner
        if is_whole and low % 2 == 0 and low > 0 and inner == LINEAR:
            return CONVEX
        # A power that is never whole needs base >= 0, which is a convex set if the base is concave.
        if not is_nonnegative:
            is_never_whole = np.floor(high) < low
            if not (is_never_whole and inner <= 0):
                return UNPROVED
        if inner <= 0 and low >= 0 and high <= 1:
            return CONCAVE
        if inner <= 0 and high <= 0:
            return CONVEX
        return CONVEX if inner >= 0 and low >= 1 else UNPROVED

    def _of_monomial(self, factors: Sequence[sp.Expr]) -> float:
        """Return the curvature of a product of powers of linear terms that are never negative."""
        bases, exponents = zip(*(factor.as_base_exp() for factor in factors))
        if any(map(self._variables_in, exponents)):
            return UNPROVED
        if not all(map(self._is_nonnegative_linear, bases)):
            return UNPROVED
        low, high = np.array([enclosure(exponent, self.box) for exponent in exponents]).T
        if (low >= 0).all() and high.sum() <= 1 + tolerances.ROUNDING:
            return CONCAVE
        positive = (high > 0).sum()
        if positive == 0 or (positive == 1 and low.sum() >= 1 - tolerances.ROUNDING):
            return CONVEX
        return UNPROVED

    def _by_hessian(self, node: sp.Expr) -> float:
        """Return the curvature of a smooth function of one variable, or of a quadratic."""
        variables = tuple(sp.ordered(self._variables_in(node)))
        if node.has(*PIECEWISE) or not all(map(self._is_unbroken, nodes([node]))):
            return UNPROVED
        if len(variables) == 1:
            return self._of_one_variable(node, variables[0])
        if len(variables) > MOST_VARIABLES or not node.is_polynomial(*variables):
            return UNPROVED
        return self._of_quadratic(node, variables)

    def _of_one_variable(self, node: sp.Expr, variable: sp.Symbol) -> float:
        """Return the sign that the second derivative has on every piece of the variable's range."""
        second = _hessian(node, (variable,))[0][0]
        edges = _edges(*self.box[variable.name])
        pieces = {**self.box, variable.name: (edges[:-1], edges[1:])}
        sign = self._sign(second, pieces)
        return self._sign(_factored_if_small(second), pieces) if math.isnan(sign) else sign

    def _of_quadratic(self, node: sp.Expr, variables: tuple[sp.Symbol, ...]) -> float:
        """Return a polynomial's curvature by the eigenvalues of its Hessian, if constant."""
        bounds = np.array(
            [[enclosure(entry, self.box) for entry in row] for row in _hessian(node, variables)]
        )
        hessian = bounds[..., 0]
        if not np.isfinite(bounds).all() or (hessian != bounds[..., 1]).any():
            return UNPROVED
        scales = np.sqrt(np.abs(np.diag(hessian)))
        if bounds[scales == 0].any():  # a cross term in a variable with no square makes a saddle
            return UNPROVED
        scales[scales == 0] = 1
        eigenvalues = np.linalg.eigvalsh(hessian / np.outer(scales, scales))
        rounding = 8 * len(variables) * np.finfo(float).eps
        return _of_sum(np.sign(eigenvalues) * (np.abs(eigenvalues) > rounding))

    def _is_unbroken(self, node: sp.Expr) -> bool:
        """Return whether the node's own operation has no pole or gap that splits the box."""
        if not (node.is_Pow or isinstance(node, sp.log)):
            return True
        base = node.args[0]
        if not self._variables_in(base):
            return True
        # A log cuts the domain where a square root does.
        low, high = enclosure(node.exp, self.box) if node.is_Pow else (0.5, 0.5)
        if low == high and float(low).is_integer() and low >= 0:
            return True
        least, most = enclosure(base, self.box)
        if least > 0 or most < 0:
            return True
        factors = [factor.as_base_exp()[0] for factor in sp.Mul.make_args(base)]
        if all(map(self._is_nonnegative_linear, factors)):
            return True
        if self.curvature(base) != LINEAR:
            return False
        # A linear base may be zero at an edge of the box, or of a fractional power's domain.
        return bool(least == 0 or most == 0 or np.floor(high) < low)


def _edges(low: float, high: float) -> np.ndarray:
    """Return the edges of many pieces that cover a range, which may be infinite."""
    if np.isfinite([low, high]).all():
        return np.append(low + (high - low) * _SHARES[:-1], high)
    if np.isfinite(low):
        centre = low
    elif np.isfinite(high):
        centre = high
    else:
        centre = 0.0
    return np.unique(np.clip(centre + np.append(-_DISTANCES, _DISTANCES), low, high))
