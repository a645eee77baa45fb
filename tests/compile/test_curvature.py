import math

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from bioecon.compile.curvature import curvature
from bioecon.compile.intervals import enclosure
from bioecon.compile.tape import evaluate

x, y = sp.symbols("x y")
POSITIVE, ALL = (0, math.inf), (-math.inf, math.inf)


@pytest.mark.parametrize(
    "expression, side, expected",
    [
        (x * (1 - x / 4e6), ALL, -1),
        (sp.log(x - y) + sp.sqrt(y), POSITIVE, -1),
        (2 * (x - y) / (1 + x - y), POSITIVE, -1),
        (x**0.3 * y**0.7, POSITIVE, -1),
        (y**2 / x, POSITIVE, 1),
        (x * sp.log(3 / x), POSITIVE, -1),
        (x * y - x**2 - y**2, ALL, -1),
        (x * sp.exp(-x), (0, 1.9), -1),
        (x * sp.exp(-x), (0, 2.001), None),
        (x**0.5 * y**0.6, POSITIVE, None),
        (x**8 / (1 + x**8), POSITIVE, None),
        (1 / x**2, ALL, None),
        (sp.sqrt(x**2 - 1), ALL, None),
        (x**3, ALL, None),
        (x * y * 1e-6 - x**2, ALL, None),
    ],
)
def test_known_curvatures(expression, side, expected):
    found = curvature(expression, {"x": side, "y": side}, [x, y], [(x, y)])
    assert math.isnan(found) if expected is None else found == expected


EXPRESSIONS = st.recursive(
    st.sampled_from([x, y, x - y, 1 + x, sp.Rational(3, 2), sp.S(-2)]),
    lambda parts: st.one_of(
        st.builds(sp.Add, parts, parts),
        st.builds(sp.Mul, parts, parts),
        st.builds(sp.Pow, parts, st.sampled_from([-2, -1, sp.Rational(1, 3), 2, 3])),
        st.builds(sp.exp, parts),
        st.builds(sp.log, parts),
    ),
    max_leaves=4,
)


@settings(max_examples=200)
@given(EXPRESSIONS, st.sampled_from([-2.0, 0.0, 0.5]))
def test_no_sample_refutes_a_bound_or_a_proof(expression, low):
    box = dict.fromkeys("xy", (low, 2.0))
    ends = np.random.default_rng(0).uniform(low, 2, (2, 2, 500))
    a, b, middle = (
        evaluate(expression, dict(zip("xy", p))) + np.zeros(500) for p in (*ends, ends.mean(axis=0))
    )
    kept = (np.abs(a) < 1e12) & (np.abs(b) < 1e12)
    a, b, middle = a[kept], b[kept], middle[kept]
    least, most = enclosure(expression, box)
    noise = 1e-9 * (1 + np.abs(a) + np.abs(b))
    assert ((least <= a + noise) & (a - noise <= most)).all()
    if not math.isnan(sign := curvature(expression, box, [x, y])):
        gap = (a + b) / 2 - middle
        assert ((sign * gap if sign else -np.abs(gap)) >= -noise).all()
