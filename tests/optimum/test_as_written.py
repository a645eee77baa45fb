"""The program is the user's problem: no bound is lost, no sign is added, and no kink is a line."""

import itertools
import tomllib
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import bioecon
from bioecon import InputError
from bioecon.compile.curvature import curvature
from bioecon.compile.intervals import enclosure
from bioecon.model.expression import parse

ANNUITY = (1.05 ** -np.arange(6.0)).sum()


def document(name):
    return tomllib.loads((Path(__file__).parents[1] / f"cases/claims/{name}.toml").read_text())


def load(name):
    return bioecon.load(document(name))


def signed(payoff, following="0.5*X + U", initial=0, **economics):
    return bioecon.load(
        {
            "states": {"X": {"initial": initial, "min": -100, "next": following}},
            "controls": {"U": {"min": -10, "max": 2}},
            "economics": {"payoff": payoff, "discount": 0.05, **economics},
        }
    )


def test_a_bound_under_a_log_holds_in_the_last_year_too():
    summary = load("cap-under-a-log").optimize(horizon=6).details["summary"].iloc[0]
    assert summary["final_P"] == pytest.approx(100)
    assert summary["npv"] == pytest.approx(1177.24, abs=0.005)  # by SLSQP


@pytest.mark.parametrize(
    "arguments", [*itertools.permutations(["X", "40", "300 - t"])], ids=" ".join
)
def test_every_argument_of_a_min_is_a_bound(arguments):
    problem = document("min-of-three")
    problem["controls"]["H"]["max"] = f"min({', '.join(arguments)})"
    assert bioecon.load(problem).optimize(horizon=6).npv == pytest.approx(39.84 * ANNUITY)


def test_every_argument_of_a_max_is_a_floor():
    problem = document("min-of-three")
    problem["controls"]["H"] = {"min": "max(X/1000, 7, 2)"}
    problem["economics"]["payoff"] = "-H"
    assert bioecon.load(problem).optimize(horizon=6).npv == pytest.approx(-7 * ANNUITY)


@pytest.mark.long
def test_a_rival_path_keeps_every_argument_of_a_min():
    row = load("min-of-three-growing").steady_state().table.iloc[0]
    assert (row["X"], row["verdict"]) == (pytest.approx(500 + 170_000**0.5), "optimal")


@pytest.mark.parametrize("name", ["cost-of-change", "kink"])
def test_a_root_of_a_square_is_refused_as_a_kink(name):
    with pytest.raises(InputError, match="kink"):
        load(name).optimize(horizon=6)


@pytest.mark.parametrize("kink", ["(U^4)^0.25", "sqrt(U^2*(X + 101))", "((U - 1)^2)^0.3"])
def test_so_are_other_absolute_values_in_disguise(kink):
    with pytest.raises(InputError, match="kink"):
        signed(f"3*{kink} + U").steady_state()


def test_a_root_of_a_square_that_keeps_its_sign_is_no_kink():
    assert signed("sqrt((U + 10)^2)").optimize(horizon=6).npv == pytest.approx(12 * ANNUITY)


def test_a_kink_that_is_multiplied_out_is_never_proved():
    summary = signed("3*sqrt(U^2 + 2*U + 1) + U").optimize(horizon=6).details["summary"].iloc[0]
    assert (summary["npv"], summary["grounds"]) == (pytest.approx(17 * ANNUITY), "evidence")


def test_a_log_binds_only_in_the_years_that_use_it():
    problem = signed("where(t < 2, log(U + 1), -(U + 1) - (U + 5)^2)")
    np.testing.assert_allclose(problem.optimize(horizon=4).table["U"], [2, 2, -5.5, -5.5])


def test_a_branch_that_is_not_taken_needs_no_value():
    problem = signed("where(t > 0, -(U + 1/t)^2, -U^2)")
    np.testing.assert_allclose(problem.optimize(horizon=3).table["U"], [0, -1, -0.5], atol=1e-9)


def test_a_where_that_moves_with_a_parameter_is_solved_afresh(make):
    problem = make("X", "where(t < c, -H, H)", most=1, discount=0)
    assert problem.optimize(horizon=6, vary={"c": [1, 4]}).npv.tolist() == pytest.approx([5, 2])


@pytest.mark.parametrize(
    ("payoff", "best"),
    [
        ("log(-U) + U/4", -4),
        ("log((U - 3)*(X - 500)) + U/8 - log(500 - X)", -5),
        ("log(-2*(U + 1)) + U", -2),
        ("1/(U - 2.5) + U/25", -2.5),
    ],
)
def test_a_factor_under_a_log_or_in_a_divisor_may_be_negative(payoff, best):
    np.testing.assert_allclose(signed(payoff).optimize(horizon=3).table["U"], best, rtol=1e-6)


def test_a_stock_in_a_divisor_may_be_negative():
    def loss(controls):
        stocks = [-5.0]
        for control in controls:
            stocks.append(0.5 * stocks[-1] + control)
        return -((4 / np.array(stocks[:-1]) - (controls + 3) ** 2) @ 1.05 ** -np.arange(4.0))

    found = signed("4/X - (U + 3)^2", initial=-5, constraints=["X <= -1"]).optimize(horizon=4)
    assert found.npv == pytest.approx(-minimize(loss, np.full(4, -3.0)).fun)


@pytest.mark.slow
def test_a_variable_exponent_gives_evidence():
    table = load("variable-exponent").steady_state().table
    assert "optimal" in {*table["verdict"]}


PARTS = st.sampled_from(["X", "H", "X - H", "1 + H", "0.99", "2", "c", "X/K", "-H", "H*X"])


@given(PARTS, PARTS, PARTS, st.sampled_from([0.0, 1.0, 2.5, -1.0]))
def test_the_prover_never_raises(base, exponent, factor, c):
    model = signed("U")._model
    names = {name: sp.Symbol(name) for name in ("X", "H", "c", "K")}
    expression = parse(f"({factor})*({base})^({exponent})", model.scope(names))
    box = {"X": (0, np.inf), "H": (0, np.inf), "c": (c, c), "K": (100, 100)}
    found = curvature(expression, box, [names["X"], names["H"]])
    assert np.isnan(found) or found in (-1, 0, 1)
    low, high = enclosure(expression, box | {"X": (np.arange(3.0), np.arange(1.0, 4))})
    assert np.all(low <= high)


def test_a_state_that_starts_at_zero_has_its_own_size():
    summary = load("damage-from-zero").optimize().details["summary"].iloc[0]
    assert (summary["npv"], summary["grounds"]) == (pytest.approx(2238.3648), "proved")  # CasADi


@pytest.mark.slow
def test_so_does_one_that_only_shocks_move():
    problem = load("price-from-zero")
    assert problem.optimize().npv == pytest.approx(1189.50176)
    assert problem.steady_state().table["X"].tolist() == pytest.approx([604.26], abs=0.005)


@pytest.mark.long
def test_its_policy_and_its_comparison_are_right_too():
    problem = load("price-from-zero")
    value = problem.policy({"X": 400}).table["value"][0]
    assert value == pytest.approx(1341.66, rel=1e-4)  # by value iteration
    comparison = problem.compare()
    assert comparison.passed
    assert comparison.details["bellman"]["relative_error"][0] > 1e-12


@pytest.mark.slow
def test_a_rival_path_may_not_be_held_up_at_zero():
    """Without harvest the stock falls by 115 a year from zero, so mining it is not feasible."""
    table = load("zero-cost").steady_state().table
    assert table[["X", "verdict"]].to_numpy().tolist() == [[pytest.approx(450), "optimal"]]


@pytest.mark.long
def test_a_poverty_trap_is_listed_with_its_threshold():
    found = load("poverty-trap").steady_state()
    optimal = found.table[found.table["verdict"] == "optimal"]
    assert optimal["k"].tolist() == pytest.approx([1.801, 0], abs=5e-4)
    # By dynamic programming on 2,500 points.
    assert found.details["thresholds"]["threshold"].tolist() == pytest.approx([0.157], abs=0.004)


def test_zero_is_not_listed_where_small_stocks_grow():
    assert bioecon.load("log-utility").steady_state().table["X"].all()


@pytest.mark.slow
def test_pulses_of_an_age_structure_are_not_blamed_on_the_timing():
    note = load("baranov-pulses").optimize().notes[0]
    assert "pulse" in note and "timing" not in note


@pytest.mark.parametrize(("power", "first_price"), [(0.5, np.nan), (0.3, np.nan), (1.5, 0)])
def test_a_stock_under_a_root_may_start_at_zero(make, power, first_price):
    """The stock lasts a year, so each year's investment solves a problem of its own."""
    sign = 1 if power < 1 else -1
    problem = make("H", f"{sign}*(X^{power} - H)", initial=0, most=50)
    table = problem.optimize(horizon=4).table
    np.testing.assert_allclose(table["H"][:3], (1.05 / power) ** (1 / (power - 1)))
    np.testing.assert_allclose(table["shadow_X"][0], first_price, atol=1e-9)


def test_a_steady_state_far_from_the_scales_is_not_called_one_of_a_range():
    states = {f"X{k}": {"initial": 10.0**k, "next": f"(X{k} - H{k})^0.5"} for k in (0, 6)}
    controls = {f"H{k}": {"max": f"X{k}"} for k in (0, 6)}
    economics = {"payoff": "log(H0) + log(H6)", "discount": 0.05}
    found = bioecon.load({"states": states, "controls": controls, "economics": economics})
    result = found.steady_state()
    assert result.table["X6"].tolist() == pytest.approx([0.5 / 1.05])
    assert "whole range" not in " ".join(result.notes)


def test_an_exhausted_stock_is_priced_at_the_choke_price_in_continuous_time():
    mine = {"states": {"X": {"initial": 10, "rate": "-H"}}, "controls": {"H": {}}}
    mine["economics"] = {"payoff": "10*H - H^2/2", "discount": 0.1}
    prices = bioecon.load(mine).optimize(horizon=20).table["shadow_X"]
    np.testing.assert_allclose(prices[6:], 10, rtol=1e-4)


@pytest.mark.slow
def test_a_cake_that_is_eaten_for_ever_is_not_said_to_settle(make):
    assert "dwindles on" in make("S", "sqrt(H)").optimize(horizon="inf").notes[0]


@pytest.mark.parametrize("other", ["0.5*Z + E", "Z - Z*E/10"])
def test_a_clean_state_that_the_optimum_leaves_is_not_listed(other):
    """Beside the pollutant is an idle state, or one that can only fall."""
    states = {"P": {"initial": 4, "next": "0.833*P + E"}, "Z": {"initial": 1, "next": other}}
    economics = {"payoff": "log(0.1 + E) - 0.047*P^2", "discount": 0.074}
    problem = bioecon.load(
        {"states": states, "controls": {"E": {"max": 3}}, "economics": economics}
    )
    assert problem.steady_state().table["P"].min() > 3


@pytest.mark.parametrize("origin", [-160, 300])
def test_steady_states_are_sought_from_a_stock_s_own_min(origin):
    """At the cap H = 12, logistic growth stands still at 40 and at 60 above the origin."""
    stock = {"initial": 90 + origin, "min": origin, "next": "X + S/2*(1 - S/100) - H"}
    document = {"definitions": {"S": f"X - {origin}"}, "states": {"X": stock}}
    document |= {"controls": {"H": {"max": 12}}, "economics": {"payoff": "H", "discount": 0.05}}
    table = bioecon.load(document).steady_state().table
    assert table.loc[table["H"] > 11.9, "X"].tolist() == pytest.approx([60 + origin, 40 + origin])
