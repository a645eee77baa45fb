"""The tape in interval arithmetic: bounds that hold for every point of a box.

An interval is a pair of ends, which may be infinite, or arrays for many boxes at once. A root or a
log is bounded where it is defined. Rounding is not directed, so a bound is true to rounding error.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.tape import Operations, tape_of

Interval = tuple[Any, Any]


def _hull(*values: Any) -> Interval:
    """Return the least interval that holds all the `values`."""
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _product(a: Interval, b: Interval) -> Interval:
    """Return the bounds of a b. An infinite end is never reached, so zero times it is zero."""
    return _hull(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))


def _reciprocal(a: Interval) -> Interval:
    """Return the bounds of 1/a, which are infinite on any side from which `a` reaches zero."""
    low, high = a
    spans_zero = (low < 0) & (high > 0)
    return (
        np.where(spans_zero | (high == 0), -np.inf, np.divide(1.0, high)),
        np.where(spans_zero | (low == 0), np.inf, np.divide(1.0, low)),
    )


def _log(a: Interval) -> Interval:
    return np.log(np.maximum(a[0], 0)), np.log(np.maximum(a[1], 0))


def _power(a: Interval, b: Interval) -> Interval:
    """Return the bounds of a^b. Unless b is one finite number, they are those of exp(b log a)."""
    exponent = np.ravel(b[0])[0]
    exponent_varies = any(np.any(end != exponent) for end in b)
    if exponent_varies or np.isinf(exponent):
        low, high = _product(b, _log(a))
        signed = a[0] < 0  # a whole power of a negative number
        return np.where(signed, -np.inf, np.exp(low)), np.where(signed, np.inf, np.exp(high))
    if exponent < 0:
        return _reciprocal(_power(a, (-exponent, -exponent)))
    least_base = 0 if exponent % 1 else -np.inf  # a fractional power needs a base of 0 or more
    ends = np.maximum(np.broadcast_arrays(*a), least_base)
    nearest_zero = np.clip(0.0, *ends)
    return _hull(*np.power(ends, exponent), np.power(nearest_zero, exponent))


INTERVALS: Operations = {
    "number": lambda x: (np.float64(x), np.float64(x)),
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "neg": lambda a: (-a[1], -a[0]),
    "mul": _product,
    "div": lambda a, b: _product(a, _reciprocal(b)),
    "pow": _power,
    "square": lambda a: _power(a, (2.0, 2.0)),
    "sqrt": lambda a: _power(a, (0.5, 0.5)),
    "exp": lambda a: (np.exp(a[0]), np.exp(a[1])),
    "log": _log,
    **dict.fromkeys(("sin", "cos"), lambda _: (np.float64(-1), np.float64(1))),
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "if_less": lambda _a, _b, x, y: _hull(*x, *y),
}


def _unbounded(*_: Interval) -> Interval:
    return -np.inf, np.inf


def enclosure(expression: sp.Expr, box: Mapping[str, Interval]) -> Interval:
    """Return bounds on an expression, given the interval of each of its symbols in `box`.

    A bound is infinite where it is undefined, or where an operation has no entry in `INTERVALS`.
    """
    tape = tape_of(expression)
    given = {name: (np.float64(box[name][0]), np.float64(box[name][1])) for name in tape.inputs}
    operations = defaultdict(lambda: _unbounded, INTERVALS)
    with np.errstate(all="ignore"):
        low, high = tape.run(operations, given)[0]
    # Indexing by () turns an array of no dimensions into a number.
    return np.where(np.isnan(low), -np.inf, low)[()], np.where(np.isnan(high), np.inf, high)[()]
