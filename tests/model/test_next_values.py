"""X[t+1] in another state's equation, a definition or the payoff."""

import numpy as np
import pytest

import bioecon
from bioecon import InputError

POLLUTED = """
[definitions]
damage = "0.01*{warming}^2"
[states.M]
initial = 10
next = "0.9*M + E"
[states.T]
initial = 1
next = "0.7*T + 0.1*{carbon}"
[controls.E]
max = 20
[economics]
payoff = "sqrt(E) - damage"
discount = 0.05
"""


@pytest.fixture
def written(tmp_path):
    def problem(text):
        (file := tmp_path / "a.toml").write_text(text)
        return bioecon.load(file)

    return problem


def test_it_is_that_states_equation(written):
    short = written(POLLUTED.format(carbon="M[t+1]", warming="T[t+1]"))
    long = written(POLLUTED.format(carbon="(0.9*M + E)", warming="(0.7*T + 0.1*(0.9*M + E))"))
    path = short.optimize(horizon=20).table
    np.testing.assert_allclose(path, long.optimize(horizon=20).table, rtol=1e-7)
    np.testing.assert_allclose(path["T"][1:], 0.7 * path["T"][:-1].to_numpy() + 0.1 * path["M"][1:])


def test_a_definition_moves_on_with_its_states_and_the_clock(written):
    problem = written("""
        step = 5
        [sets]
        a = "1:2"
        [definitions]
        forcing = "sum(N[a], a) + t"
        [states."N[a]"]
        initial = 1
        next = "(a + 1)*N[a]"
        [states.T]
        initial = 0
        next = "forcing[t+1] + N[2, t+1]"
    """)
    assert problem.simulate(horizon=5).table["T"][1] == (2 + 3 + 5) + 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.9*M + E", "0.9*M + E + T[t+1]", r"circle \(T\[t\+1\] -> M\[t\+1\] -> T\[t\+1\]\)"),
        ("0.7*T", "0.7*T[t+1]", r"circle \(T\[t\+1\] -> T\[t\+1\]\)"),
        ("0.9*M + E", "0.9*M + damage", r"circle \(damage -> T\[t\+1\] -> M\[t\+1\] -> damage\)"),
        ("sqrt(E)", "sqrt(E[t+1])", "not chosen yet"),
        ("sqrt(E)", "M[t+2]", "too far in the future"),
        ("next =", "rate =", "continuous time has no lags and no next step"),
    ],
)
def test_what_cannot_be_known_is_named(written, old, new, message):
    with pytest.raises(InputError, match=message):
        written(POLLUTED.format(carbon="M[t+1]", warming="T[t+1]").replace(old, new))
