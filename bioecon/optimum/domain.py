"""Where a problem's variables may lie, and what its logs and roots require of them."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from bioecon.compile.functions import Greatest, Least
from bioecon.compile.intervals import Interval, enclosure
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.variables import dated, symbols_in

Signed = tuple[sp.Expr, int]  # an expression, and 1 or -1: their product is not negative


def bounds(equations: Equations) -> list[Constraint]:
    """Every variable's bounds, as constraints."""
    found = []
    for variable in (*equations.controls, *equations.states):
        name = variable.name
        symbol = variable.symbol
        waits = getattr(variable, "stands_for", None) is None
        for low in _each(variable.lower, Greatest, equations):
            found.append(Constraint(f"{name} >= {low}", symbol - low, waits=waits))
        for high in _each(variable.upper, Least, equations):
            found.append(Constraint(f"{name} <= {high}", high - symbol, waits=waits))
    return found


def _each(bound: sp.Expr | None, tightest: type, equations: Equations) -> list[sp.Expr]:
    """A bound like min(X, 400) is two bounds, neither with a kink."""
    if bound is None or bound == -sp.oo:
        return []
    if bound.func is tightest and equations.varies(bound):
        return [part for side in bound.args for part in _each(side, tightest, equations)]
    return [bound]


def is_restricted(node: sp.Expr) -> bool:
    """Whether it is a log or a fractional power, whose argument may not be negative."""
    return isinstance(node, sp.log) or bool(node.is_Pow and not node.exp.is_Integer)


def factors_of(product: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """Each as a base and an exponent."""
    return [f.args if f.is_Pow else (f, sp.S.One) for f in sp.Mul.make_args(product)]


class Domain:
    """Signs that hold wherever the variables keep their own bounds."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._ranges: dict[str, Interval] = {}

    @cached_property
    def _slacks(self) -> set[sp.Expr]:
        return {bound.expression for bound in bounds(self.model.equations)}

    def _range(self, name: str) -> Interval:
        model = self.model
        if name in model.equations.names.constants:
            return model.values()[name], model.values()[name]
        if name not in model.equations.variable_names:
            return model.input_range(name)
        if name not in self._ranges:
            self._ranges[name] = -math.inf, math.inf  # in case its bounds lead back to it
            variable = model.equations.variables[model.equations.variable_names.index(name)]
            upper = sp.oo if variable.upper is None else variable.upper
            self._ranges[name] = self.span(variable.lower)[0], self.span(upper)[1]
        return self._ranges[name]

    def span(self, expression: sp.Expr) -> Interval:
        box = {symbol.name: self._range(dated(symbol)[0]) for symbol in symbols_in(expression)}
        return enclosure(expression, box)

    def sign(self, expression: sp.Expr) -> int:
        """1 if it is never negative, -1 if it is never positive, and 0 if neither is known."""
        low, high = self.span(expression)
        if low >= 0 or expression in self._slacks:
            return 1
        if high <= 0 or -expression in self._slacks:
            return -1
        return 0

    def required_by(self, argument: sp.Expr) -> Sequence[Signed]:
        """The sums and variables whose signs follow from `argument` not being negative.

        A factor's sign is fixed only if all the others' are known: two may be negative together.
        """
        if self.span(argument) == (0, 0):
            return []
        found = []
        unknown = []
        signs = []
        for base, exponent in factors_of(argument):
            sign = self.sign(base)
            if sign and base.is_Add:
                found.append((base, sign))
            if exponent.is_odd and not sign:
                unknown.append(base)
            elif exponent.is_odd:
                signs.append(sign)
        if len(unknown) == 1 and (unknown[0].is_Add or unknown[0].is_Symbol):
            found.append((unknown[0], int(np.prod(signs))))
        return [(base, sign) for base, sign in found if self.model.equations.varies(base)]

    def is_kink(self, root: sp.Expr) -> bool:
        """Whether a fractional power is an absolute value in disguise, like sqrt(x^2)."""
        return any(
            exponent.is_even
            and self.model.equations.varies(base)
            and not self.sign(base)
            and 0 < self.span(exponent * root.exp)[0] <= 1
            for base, exponent in factors_of(root.base)
        )


def dwindling_stocks(model: Model) -> list[str]:
    """Those that the controls can lower and nothing can raise, like a mine or a single cohort."""
    equations = model.equations
    domain = Domain(model)
    found = []
    for state in equations.states:
        if state.name in equations.controlled and np.isfinite(domain.span(state.lower)[0]):
            drift = sp.factor_terms(equations.time.drift(state.motion, state.symbol))
            low, high = domain.span(drift)
            if low < 0 and high <= 0:
                found.append(state.name)
    return found
