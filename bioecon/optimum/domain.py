"""Where a problem's variables may lie, and what its logs and roots require of them.

The bounds of the states and controls make a box. Interval arithmetic on that box gives the range of
an expression, and so often its sign.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from bioecon.compile.functions import Greatest, Least
from bioecon.compile.intervals import Interval, enclosure
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.variables import name_and_lag, symbols_in

Signed = tuple[sp.Expr, int]  # an expression, and 1 or -1: their product is not negative


def bounds(equations: Equations) -> list[Constraint]:
    """Return the bounds of every control, and then of every state, as constraints."""
    constraints = []
    for variable in (*equations.controls, *equations.states):
        name = variable.name
        symbol = variable.symbol
        # The bounds of a control that stands for a kink define it, so they hold in every period.
        waits = getattr(variable, "stands_for", None) is None
        for low in _split_bound(variable.lower, Greatest, equations):
            constraints.append(Constraint(f"{name} >= {low}", symbol - low, waits=waits))
        for high in _split_bound(variable.upper, Least, equations):
            constraints.append(Constraint(f"{name} <= {high}", high - symbol, waits=waits))
    return constraints


def _split_bound(bound: sp.Expr | None, tightest: type, equations: Equations) -> list[sp.Expr]:
    """Return the separate bounds in `bound`: min(X, 400) is two, and neither has a kink.

    `tightest` is the function that joins them: Least in an upper bound, and Greatest in a lower.
    """
    if bound is None or bound == -sp.oo:
        return []
    if bound.func is tightest and equations.varies(bound):
        return [part for side in bound.args for part in _split_bound(side, tightest, equations)]
    return [bound]


def is_restricted(node: sp.Expr) -> bool:
    """Return whether `node` is a log or a fractional power, whose argument may not be negative."""
    return isinstance(node, sp.log) or bool(node.is_Pow and not node.exp.is_Integer)


def factors_of(product: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """Return the factors of `product`, each as a base and an exponent."""
    factors = sp.Mul.make_args(product)
    return [factor.args if factor.is_Pow else (factor, sp.S.One) for factor in factors]


class Domain:
    """The ranges and signs that hold wherever a model's variables keep their own bounds."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._ranges: dict[str, Interval] = {}

    @cached_property
    def _slacks(self) -> set[sp.Expr]:
        """The expressions that the bounds keep from being negative, like X - H for H <= X."""
        return {bound.expression for bound in bounds(self.model.equations)}

    def _range(self, name: str) -> Interval:
        """Return the least and greatest values of a parameter, an input or a variable."""
        model = self.model
        if name in model.equations.names.constants:
            return model.values()[name], model.values()[name]
        if name not in model.equations.variable_names:
            return model.input_range(name)
        if name not in self._ranges:
            self._ranges[name] = (-math.inf, math.inf)  # in case its bounds lead back to it
            variable = model.equations.variables[model.equations.variable_names.index(name)]
            upper = sp.oo if variable.upper is None else variable.upper
            lowest, _ = self.span(variable.lower)
            _, highest = self.span(upper)
            self._ranges[name] = (lowest, highest)
        return self._ranges[name]

    def span(self, expression: sp.Expr) -> Interval:
        """Return an interval that holds `expression`. A lag has the range of its variable."""
        box = {
            symbol.name: self._range(name_and_lag(symbol)[0]) for symbol in symbols_in(expression)
        }
        return enclosure(expression, box)

    def sign(self, expression: sp.Expr) -> int:
        """Return 1 if `expression` is never negative, -1 if never positive, and 0 if unknown."""
        low, high = self.span(expression)
        if low >= 0 or expression in self._slacks:
            return 1
        if high <= 0 or -expression in self._slacks:
            return -1
        return 0

    def required_by(self, argument: sp.Expr) -> Sequence[Signed]:
        """Return the sums and variables whose signs follow from `argument` not being negative.

        A factor's sign is fixed only if all the others' are known: two may be negative together.
        """
        if self.span(argument) == (0, 0):
            return []
        required = []
        # Only a factor with an odd exponent can change the sign of the product.
        odd_signs = []
        unsigned = []
        for base, exponent in factors_of(argument):
            sign = self.sign(base)
            if sign and base.is_Add:
                required.append((base, sign))
            if exponent.is_odd:
                if sign:
                    odd_signs.append(sign)
                else:
                    unsigned.append(base)
        if len(unsigned) == 1 and (unsigned[0].is_Add or unsigned[0].is_Symbol):
            required.append((unsigned[0], int(np.prod(odd_signs))))
        return [(base, sign) for base, sign in required if self.model.equations.varies(base)]

    def is_kink(self, root: sp.Expr) -> bool:
        """Return whether a fractional power is an absolute value in disguise, like sqrt(x^2).

        For even n, (x^n)^p is |x|^(n p). That has a kink if x can change sign and 0 < n p <= 1.
        """
        return any(
            exponent.is_even
            and self.model.equations.varies(base)
            and not self.sign(base)
            and 0 < self.span(exponent * root.exp)[0] <= 1
            for base, exponent in factors_of(root.base)
        )


def dwindling_stocks(model: Model) -> list[str]:
    """Return the names of the stocks that can fall and never rise, like a mine or one cohort.

    Only a stock that the controls reach, and that has a finite `min`, counts.
    """
    equations = model.equations
    domain = Domain(model)
    names = []
    for state in equations.states:
        if state.name in equations.controlled and np.isfinite(domain.span(state.lower)[0]):
            drift = sp.factor_terms(equations.time.drift(state.motion, state.symbol))
            low, high = domain.span(drift)
            if low < 0 and high <= 0:
                names.append(state.name)
    return names
