"""Printed equations look as a person would write them, and are still true."""

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import bioecon
from bioecon.model.expression import Scope, parse
from bioecon.results.algebra.indices import Equation
from bioecon.results.algebra.notation import Notation
from bioecon.results.algebra.typeset import typeset


def lines(problem, section):
    table = problem.derive().table
    return table.loc[table["section"].str.startswith(section), "text"].tolist()


def value(text, known):
    return complex(parse(text, Scope(sp.Symbol)).subs(known))


@pytest.mark.slow
def test_the_harp_seal_reads_like_the_paper(seal):
    assert lines(seal, "Closed form 1")[:2] == [
        "X = (K/2)*(1 - (1 + delta)*(delta + M)/(r*(1 - M0)))",
        "P = r*X*(1 - X/K)",
    ]


@pytest.mark.parametrize(
    "written",
    [
        "X*r*(1 - X/K) + X - H",
        "(1 - X/K)*X*r - H + X",
        "S + r*(K - S)*S/K",
        "X - H - r*X*(X/K - 1)",
    ],
)
def test_the_users_order_signs_and_names_are_kept(make, written):
    assert lines(make(written), "Model")[0] == f"X[t+1] = {written}"


@pytest.mark.slow
def test_a_repeated_part_is_named():
    first, second = lines(bioecon.load("fin-whale"), "Closed form 2")[:2]
    assert first.startswith("A = ") and second.count("A") == 2


@pytest.mark.parametrize(
    "name",
    [
        "harp-seal",
        "fin-whale",
        "delayed-recruitment",
        "miranda-fackler",
        "log-utility",
        "stock-pollutant",
    ],
)
@pytest.mark.long
def test_the_lines_read_from_the_top_give_the_steady_states(name):
    problem = bioecon.load(name)
    rows = problem.steady_state(0.03).table.query("kind != 'corner'")
    found = []
    for k, _ in enumerate(problem.derive().closed_forms, 1):
        known = {**problem.parameters, "delta": 0.03}
        for line in lines(problem, f"Closed form {k}"):
            left, right = line.split(" = ")
            known[left] = value(right, {sp.Symbol(n): v for n, v in known.items()})
        found.append(
            [known[n] for n in (*problem.states, *problem.controls, f"lambda_{problem.states[0]}")]
        )
    for row in rows[[*problem.states, *problem.controls, f"shadow_{problem.states[0]}"]].to_numpy():
        assert any(one == pytest.approx([*row], rel=1e-7, abs=1e-9) for one in found)
    assert len(rows)


TEXTS = st.recursive(
    st.sampled_from(["X", "H", "r", "K", "1", "2", "0.3", "(1 - X/K)", "(r - 1)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}/(3 + X - r)^{}".format, inner, st.sampled_from(["1", "2", "0.5", "r"]))
        | st.builds("(-{})^{}".format, inner, st.sampled_from("23"))
    ),
    max_leaves=8,
)


@given(TEXTS)
@pytest.mark.slow
def test_what_is_printed_reads_back_the_same(text):
    notation = Notation(bioecon.load("gordon-schaefer")._model)
    ((printed, _),) = typeset(notation, [Equation(sp.Symbol("y"), parse(text, Scope(sp.Symbol)))])
    known = {"X": 0.7, "H": 0.2, "r": 0.45, "K": 1.9}
    assert value(printed[4:], known) == pytest.approx(value(text, known))
