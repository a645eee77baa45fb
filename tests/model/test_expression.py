import math

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from bioecon import InputError
from bioecon.compile.tape import evaluate
from bioecon.model.expression import Scope, parse
from bioecon.model.lists import to_list

SCOPE = Scope(sp.Symbol)
VALUES = {"x": 1.7, "y": 0.4}


def value(text, **values):
    return float(evaluate(parse(text, SCOPE), VALUES | values))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-x^2", -2.89),
        ("x**2 - 1e-1", 2.79),
        ("x \u00d7 y \u2212 1", -0.32),
        ("x\u00b2 \u00f7\u00a02", 1.445),
        ("min(x, y, 3) + max(x,\n 2)", 2.4),
        ("ln(exp(x)) + sqrt(4)", 3.7),
        ("where(1 < x <= 1.7, 1, 2) + where(y == 0.4, 10, 20) + where(y >= x, 100, 0)", 11),
        (" + ".join(["x"] * 500), 850),
    ],
    ids=lambda case: str(case)[:20],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name",
    ["E", "I", "N", "S", "Q", "gamma", "beta", "lambda", "in", "None", "\u03b4", "e1", "exp", "v0"],
)
def test_any_identifier_is_a_plain_name(name):
    assert value(f"{name}*2 + 1e1", **{name: 3.0}) == 16


@pytest.mark.parametrize(
    "text",
    [
        *(
            "__import__('os').system('true')",
            "x.real",
            "x if y else 1",
            "lambda: 1",
            "[x for x in y]",
        ),
        *(
            "open(x)",
            "x; y",
            "5% + x",
            "x // 2",
            "'a'",
            "2x",
            "1j",
            "0x10",
            "x y",
            "(x",
            "",
            "1,000",
            "x < y",
        ),
        *(
            "1/0",
            "log(-1)",
            "sqrt(-2)",
            "(-8)^0.5",
            "1e999",
            "9^9^9^9",
            "(((2*x)^999)^999)^999",
            "exp(1e9*log(2))",
        ),
        *(
            "min(x)",
            "log(x, 2)",
            "where(x, 1, 2)",
            "(" * 300 + "x" + ")" * 300,
            "-" * 3000 + "x",
            "x+" * 6000 + "1",
        ),
        *(math.nan, True),
    ],
    ids=lambda case: str(case)[:20],
)
def test_anything_else_is_refused_briefly(text):
    with pytest.raises(InputError) as refusal:
        parse(text, SCOPE)
    assert len(str(refusal.value)) < 300


@given(st.text("xy12.e+-*/^()[],<= lmaxinog", max_size=16))
def test_no_text_crashes_the_parser(text):
    try:
        assert isinstance(parse(text, SCOPE), sp.Expr)
    except InputError as error:
        assert str(error)


def test_ranges_include_both_ends_exactly():
    assert to_list("0:0.1:0.02") == [0, 0.02, 0.04, 0.06, 0.08, 0.1]
    assert to_list("3:1:-1, 7") == [3, 2, 1, 7]
