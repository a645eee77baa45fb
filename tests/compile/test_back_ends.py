import math

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from bioecon.compile.kernel import Recurrence
from bioecon.compile.tape import evaluate
from bioecon.model.expression import Scope, parse

SCOPE = Scope(sp.Symbol)
VALUES = {"x": 1.7, "y": 0.4}


def _joined(children):
    pairs = st.tuples(children, children)
    return st.one_of(
        pairs.map(lambda p: (f"({p[0][0]} - {p[1][0]})", p[0][1] - p[1][1])),
        pairs.map(lambda p: (f"({p[0][0]} * {p[1][0]})", p[0][1] * p[1][1])),
        pairs.map(lambda p: (f"({p[0][0]} / (1 + {p[1][0]}^2))", p[0][1] / (1 + p[1][1] ** 2))),
        pairs.map(lambda p: (f"min({p[0][0]}, {p[1][0]})", min(p[0][1], p[1][1]))),
        children.map(lambda c: (f"log(2 + {c[0]}^2)", math.log(2 + c[1] ** 2))),
        children.map(lambda c: (f"((1 + {c[0]}^2)^y)", (1 + c[1] ** 2) ** 0.4)),
    )


@given(st.recursive(st.sampled_from([*VALUES.items(), ("2.5", 2.5)]), _joined, max_leaves=8))
@pytest.mark.slow
def test_numpy_and_machine_code_agree_with_plain_arithmetic(case):
    text, expected = case
    recurrence = Recurrence((), (), (parse(text, SCOPE),), frozenset())
    assert evaluate(parse(text, SCOPE), VALUES) == pytest.approx(expected, abs=1e-9)
    assert recurrence.run(VALUES, 1, 3, [0])[1].ravel() == pytest.approx([expected] * 3, abs=1e-9)


@pytest.mark.parametrize("runs", [1, 7, 8, 9, 100])
def test_a_recurrence_carries_values_for_any_number_of_runs(runs):
    total, noise, step = sp.symbols("total noise step")
    recurrence = Recurrence(
        (), ((total, total + step * noise),), (total,), frozenset({"step"}), frozenset({"noise"})
    )
    shocks, steps = np.random.default_rng(0).random((6, runs)), np.arange(6.0)
    final, records = recurrence.run({"total": 1.0, "noise": shocks, "step": steps}, 6, runs, [4, 2])
    sums = 1 + np.cumsum(steps[:, None] * shocks, axis=0)
    np.testing.assert_allclose(final["total"], sums[-1])
    np.testing.assert_allclose(records[0], sums[[3, 1]])
