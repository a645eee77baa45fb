"""Models that are not harvests: costs, negative states, and no control at all."""

import re

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import bioecon
from bioecon import InputError

REGULATOR = {
    "states": {"x": {"initial": -2, "next": "0.9*x - u", "min": "-inf"}},
    "controls": {"u": {"min": "-inf"}},
    "economics": {"cost": "x^2 + 3*u^2", "discount_factor": 0.95},
}
SMITH = {
    "states": {
        "X": {"initial": 1, "next": "X + 0.1*X*(1 - X) - 0.01*X*E"},
        "E": {"initial": 1, "next": "E + 0.3*(2*X*E - E)"},
    }
}
PEST = {
    "states": {"X": {"initial": 0.5, "next": "X + 0.3*X*(1 - X) - H"}},
    "controls": {"H": {"max": "X"}},
    "economics": {"cost": "10*X + H^2", "discount": 0.05},
}


def test_a_cost_over_states_of_either_sign_gives_riccatis_answer():
    root = 0.95**0.5
    (price,), result = (
        solve_discrete_are(0.9 * root, -root, 1, 3)[0],
        bioecon.load(REGULATOR).optimize(),
    )
    assert result.details["summary"]["present_cost"][0] == pytest.approx(4 * price) == -result.npv
    assert result.table["u"][0] == pytest.approx(-2 * 0.9 * 0.95 * price / (3 + 0.95 * price))
    assert "present cost" in repr(result) and "payoff" not in repr(result)
    assert bioecon.load(REGULATOR).policy({"x": -2}).table["value"][0] == pytest.approx(
        -4 * price, rel=1e-4
    )


@pytest.mark.parametrize("document", [REGULATOR, PEST])
@pytest.mark.long
def test_they_get_no_talk_of_harvests(document):
    problem = bioecon.load(document)
    results = [
        problem.steady_state(),
        problem.equilibria(),
        problem.optimize(horizon=40),
        problem.scenarios(horizon=10),
    ]
    assert not re.findall("(?i)msy|extinct|healthy|harvest", " ".join(map(repr, results)))
    assert all(result.plot().axes for result in results)


def test_a_model_with_no_control_spirals_to_its_open_access_equilibrium():
    problem, x, e = bioecon.load(SMITH), 1.0, 1.0
    rest = problem.equilibria()
    np.testing.assert_allclose(rest.table.query("stable")[["X", "E"]], [[0.5, 5]])
    assert "a stable equilibrium" in rest.notes[0] and "with swings" in rest.notes[0]
    for _ in range(30):
        x, e = x + 0.1 * x * (1 - x) - 0.01 * x * e, e + 0.3 * (2 * x * e - e)
    np.testing.assert_allclose(problem.simulate(horizon=30).table.iloc[-1], [30, x, e])
    for refused in (
        problem.optimize,
        problem.scenarios,
        problem.quota,
        problem.fit,
        problem.policy,
    ):
        with pytest.raises(InputError, match="no control"):
            refused()


@pytest.mark.slow
def test_a_limit_at_the_end_binds_only_if_it_must(cli):
    def npv(end):
        command = (
            f"optimize gordon-schaefer --horizon 8 --terminal '{end}' --table summary --format csv"
        )
        return cli(command).table["npv"][0]

    assert (
        npv("X>=0.6")
        == pytest.approx(npv("X=0.6"))
        == pytest.approx(npv("X >= 0.6*unfished, X <= max(1, 2)"))
    )
    assert npv("X<=0.6") == pytest.approx(npv("free")) and npv("free") > npv("X=0.6") + 0.1


def test_initial_stocks_and_discount_factors_can_be_varied(make):
    problem = make(payoff="log(H)", following="X - H")
    table = problem.optimize(horizon=2, vary={"X": [10, 20], "discount_factor": [0.8]}).table
    first = table[table["year"] == 0]
    np.testing.assert_allclose(first["H"], first["initial_X"] / 1.8)
    assert problem.simulate(horizon=1, vary={"X": [1, 2]}).table["X"].tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize("extra", [{"payoff": "u"}, {"discount": 0.1}, {"discount_factor": 1.2}])
def test_alternatives_are_not_given_together(extra):
    with pytest.raises(InputError, match=r"not both|up to 1"):
        bioecon.load(REGULATOR | {"economics": REGULATOR["economics"] | extra})
