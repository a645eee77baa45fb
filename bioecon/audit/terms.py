"""An expression evaluated on an answer: its value, its derivatives, and how far off it may be.

Each number in an answer is trusted to one part in a million. That error is carried through every
operation, so a tolerance comes from the sizes of the expression's own terms, in the user's units.
The derivatives are carried along with it, by forward-mode automatic differentiation.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.tape import NUMPY, Operations, tape_of
from bioecon.errors import SolveError
from bioecon.numerics import tolerances


class Rejected(SolveError):
    """An answer failed the audit."""


@dataclass(frozen=True)
class Term:
    """A number or an array, with its allowed error and its partial derivatives."""

    value: Any
    error: Any = 0.0  # absolute
    slopes: Mapping[str, Any] = field(default_factory=dict)  # by each variable and lag in it


def variable_term(name: str, value: Any, largest: Any = 0.0) -> Term:
    """Return the term for a variable's `value` in an answer, trusted to one part in a million.

    Rounding error is also allowed for, relative to the `largest` value of its kind.
    """
    error = tolerances.RESIDUAL * np.abs(value) + tolerances.EXACT * largest
    return Term(value, error, {name: 1.0})


def evaluate_term(expression: sp.Expr, known: Mapping[str, Any]) -> Term:
    """Return the value, error and derivatives of `expression`.

    `known` has a `Term` for each variable, and a plain number or array, which is taken as exact,
    for any other name.
    """
    tape = tape_of(expression)
    inputs = {name: _as_term(known[name]) for name in tape.inputs}
    with np.errstate(all="ignore"):
        return tape.run(_OPERATIONS, inputs)[0]


def _as_term(value: Any) -> Term:
    return value if isinstance(value, Term) else Term(np.asarray(value, dtype=float))


def _is_exact_constant(term: Term) -> bool:
    return not term.slopes and not np.any(term.error)


def _chain_rule(*parts: tuple[Term, Any]) -> dict[str, Any]:
    """Return a result's slopes, given each of its arguments with its derivative by that one."""
    slopes: dict[str, Any] = {}
    for argument, outer in parts:
        for name, inner in argument.slopes.items():
            slope = outer * inner
            slopes[name] = slopes[name] + slope if name in slopes else slope
    return slopes


def _sum(a: Term, b: Term) -> Term:
    return Term(a.value + b.value, a.error + b.error, _chain_rule((a, 1.0), (b, 1.0)))


def _difference(a: Term, b: Term) -> Term:
    return Term(a.value - b.value, a.error + b.error, _chain_rule((a, 1.0), (b, -1.0)))


def _product(a: Term, b: Term) -> Term:
    """Return a b. Zero times infinity is zero: no harvest costs nothing, even from no stock."""
    value = a.value * b.value
    error = np.abs(a.value) * b.error + np.abs(b.value) * a.error
    if np.isnan(error).any() or np.isnan(value).any():
        vanishes = ((a.value == 0) & np.isinf(b.value)) | ((b.value == 0) & np.isinf(a.value))
        value = np.where(vanishes, 0.0, value)
        error = np.where(np.isnan(error), 0.0, error)
    return Term(value, error, _chain_rule((a, b.value), (b, a.value)))


def _unary(function: Callable[[Any], Any], slope: Callable[[Any], Any]) -> Callable[..., Term]:
    """Return a function f of one number as a function of a `Term`, given f and its derivative.

    The error is |f(x + error) - f(x)| rather than the slope times the error, as a slope can be
    infinite. Where that has no finite value, no error is allowed.
    """

    def apply(a: Term) -> Term:
        value = function(a.value)
        if _is_exact_constant(a):
            return Term(value)
        error = np.abs(function(a.value + a.error) - value)
        error = np.where(np.isfinite(error), error, 0.0)
        return Term(value, error, _chain_rule((a, slope(a.value))))

    return apply


def _within_domain(a: Term) -> Term:
    """Return a divisor, or the argument of a root or a log, with rounding below zero made zero.

    A value counts as rounding if it is within a thousandth of its allowed error of zero.
    """
    if not np.any(a.value < 0):
        return a
    is_rounding = (a.value < 0) & (a.value >= -tolerances.FADED * a.error)
    return Term(np.where(is_rounding, 0.0, a.value), a.error, a.slopes)


def _power(base: Term, exponent: Term) -> Term:
    """Return base^exponent, with the errors and slopes that come through either."""
    p = exponent.value
    is_fractional = np.any(p % 1)
    if is_fractional:
        base = _within_domain(base)
    power = _unary(lambda x: np.power(x, p), lambda x: p * np.power(x, p - 1))(base)
    if _is_exact_constant(exponent):
        return power
    by_exponent = power.value * np.log(base.value)
    error = power.error + np.nan_to_num(np.abs(by_exponent)) * exponent.error
    return Term(power.value, error, _chain_rule((power, 1.0), (exponent, by_exponent)))


def _if_less(a: Term, b: Term, yes: Term, no: Term) -> Term:
    """Return `yes` where a < b, and `no` elsewhere. The branch not taken need have no value."""
    holds = a.value < b.value
    slopes = {
        name: np.where(holds, yes.slopes.get(name, 0.0), no.slopes.get(name, 0.0))
        for name in {**yes.slopes, **no.slopes}
    }
    value = np.where(holds, yes.value, no.value)
    return Term(value, np.where(holds, yes.error, no.error), slopes)


_reciprocal = _unary(lambda x: 1 / x, lambda x: -1 / x**2)
_log = _unary(np.log, lambda x: 1 / x)

# Each operation of a tape, on terms.
_OPERATIONS: Operations = {
    "number": _as_term,
    "add": _sum,
    "sub": _difference,
    "neg": lambda a: Term(-a.value, a.error, _chain_rule((a, -1.0))),
    "mul": _product,
    "div": lambda a, b: _product(a, _reciprocal(_within_domain(b))),
    "square": lambda a: _product(a, a),
    "pow": _power,
    "sqrt": lambda a: _power(a, Term(0.5)),
    "exp": _unary(np.exp, np.exp),
    "log": lambda a: _log(_within_domain(a)),
    "sin": _unary(np.sin, np.cos),
    "cos": _unary(np.cos, lambda x: -np.sin(x)),
    "floor": _unary(NUMPY["floor"], lambda _: 0.0),
    "min": lambda a, b: _if_less(b, a, b, a),
    "max": lambda a, b: _if_less(a, b, b, a),
    "if_less": _if_less,
}
