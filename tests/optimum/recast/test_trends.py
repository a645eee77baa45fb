"""States that nothing can reach, beside the same values as a formula in time."""

import numpy as np
import pytest

import bioecon

TRENDS = {
    "A": {"initial": 2, "next": "1.02*A"},
    "L": {"initial": 1, "next": "L + 0.1"},
    "P": {"initial": 1e-30, "next": "4*P"},
}
SHOCKS = {"shocks": {"K": "lognormal(1, 0.1)"}, "replicates": 100}


def economy(output, trends, law="next", risk=None):
    kept = "0.9*K" if law == "next" else "-0.1*K"
    return bioecon.load(
        {
            "states": {"K": {"initial": 3, law: f"{kept} + {output}*K^0.3 - C"}, **trends},
            "controls": {"C": {"max": 30}},
            "economics": {"payoff": "log(C)", "scrap": "log(K)", "discount": 0.05},
            "risk": risk or {},
        }
    )


def pair(risk=None):
    return (
        economy("A*L*(1 + P)", TRENDS, risk=risk),
        economy("2*1.02^t*(1 + 0.1*t)*(1 + 1e-30*4^t)", {}, risk=risk),
    )


def test_a_path_is_that_of_the_formula_and_is_proved():
    ours, theirs = (problem.optimize(horizon=30) for problem in pair())
    np.testing.assert_allclose(ours.table[theirs.table.columns], theirs.table, rtol=1e-6)
    np.testing.assert_allclose(ours.table["A"], 2 * 1.02 ** np.arange(30))
    assert ours.details["summary"]["grounds"][0] == "proved"


@pytest.mark.parametrize(("law", "growth"), [("next", "1.02*A"), ("rate", "0.02*A")])
def test_its_shadow_price_is_the_slope_of_the_value(law, growth):
    problem = economy("A", {"A": {"initial": 2, law: growth}}, law)
    low, high = problem.optimize(horizon=10, vary={"A": [1.999, 2.001]}).npv
    assert problem.optimize(horizon=10).table["shadow_A"][0] == pytest.approx(
        (high - low) / 0.002, rel=1e-3
    )


@pytest.mark.parametrize("law", ["next", "rate"])
@pytest.mark.parametrize("limit", ["C <= 0.8*A", "K >= 1.4*A", "C == A/2 + 0.1*K"])
def test_so_it_is_where_it_sets_a_limit_and_feeds_another(law, limit):
    motions = {"next": ("A*exp(0.02*B)", "0.9*B"), "rate": ("0.02*A*B", "-0.1*B")}[law]
    trends = {"A": {"initial": 2, law: motions[0]}, "B": {"initial": 1, law: motions[1]}}
    problem = economy("A", trends, law)
    first = problem.optimize(horizon=6, constraints=limit).table.iloc[0]
    for name in trends:
        ends = {name: first[name] + np.array([-1e-3, 1e-3])}
        low, high = problem.optimize(horizon=6, constraints=limit, vary=ends).npv
        assert first[f"shadow_{name}"] == pytest.approx((high - low) / 2e-3, rel=2e-3)


@pytest.mark.long
def test_a_mine_with_a_rising_price_has_its_value_for_ever():
    """The value is A sqrt(X/(1 - q^2)), where q is the price's growth over the discount's."""
    mine = {
        "states": {"X": {"initial": 100, "next": "X - H"}, "A": {"initial": 1, "next": "1.02*A"}},
        "controls": {"H": {"max": "X"}},
        "economics": {"payoff": "A*sqrt(H)", "discount": 0.05},
    }
    value = (100 / (1 - (1.02 / 1.05) ** 2)) ** 0.5
    result = bioecon.load(mine).optimize(horizon="inf")
    assert [result.npv, result.table["shadow_A"][0]] == pytest.approx([value, value], rel=1e-6)


def test_so_it_is_in_continuous_time():
    ours = economy("A", {"A": {"initial": 2, "rate": "0.02*A"}}, "rate").optimize(horizon=10)
    theirs = economy("2*exp(0.02*t)", {}, "rate").optimize(horizon=10)
    assert ours.npv == pytest.approx(theirs.npv, rel=1e-8)
    np.testing.assert_allclose(ours.table["A"], 2 * np.exp(0.02 * np.arange(10)), rtol=1e-9)


@pytest.mark.slow
def test_they_are_no_states_of_a_policy():
    short, long = pair()
    ours, theirs = (one.policy(horizon=8, at={"K": [3, 5]}).table for one in (short, long))
    np.testing.assert_allclose(ours[["K", "C", "value"]], theirs[["K", "C", "value"]], rtol=1e-4)
    path = short.optimize(horizon=8).table.iloc[0]
    prices = ["A", "L", "shadow_A", "shadow_L"]
    np.testing.assert_allclose(ours[prices].iloc[0], path[prices], rtol=2e-3)


@pytest.mark.long
def test_nor_of_an_optimal_scenario_under_shocks():
    ours, theirs = (one.scenarios(only="optimum", horizon=8) for one in pair(SHOCKS))
    assert ours.table["npv"][0] == pytest.approx(theirs.table["npv"][0], rel=1e-4)


@pytest.mark.slow
def test_one_that_is_shocked_or_asked_about_is_a_state():
    trend = {"A": TRENDS["A"]}
    asked = economy("A", trend).policy(horizon=3, at={"A": [2, 3]}).table
    assert asked["value"][1] > asked["value"][0]
    shocked = economy("A", trend, risk={"shocks": {"A": "lognormal(1, 0.1)"}})
    assert shocked.policy(horizon=3).table["A"].nunique() > 1


def test_one_that_leaves_its_bounds_is_still_infeasible():
    with pytest.raises(bioecon.SolveError, match="A"):
        economy("A", {"A": TRENDS["A"] | {"max": 2.1}}).optimize(horizon=10)


@pytest.mark.slow
def test_dice_has_its_published_figures():
    """From CasADi and Ipopt, on the equations of DICE-2016R-091916ap.gms."""
    dice = bioecon.load("dice-2016r")
    result = dice.optimize()
    table = result.table.set_index("year")
    assert result.npv == pytest.approx(4517.3147, abs=5e-5)
    assert table["carbon_price"][2020] == pytest.approx(36.72, abs=5e-3)
    assert table["T"][2100] == pytest.approx(3.483, abs=5e-4)


@pytest.mark.long
def test_so_has_dice_under_a_ceiling_and_the_forest():
    dice = bioecon.load("dice-2016r").optimize(constraints="T <= 2.5")
    assert dice.npv == pytest.approx(4439.6161, abs=5e-5)
    assert bioecon.load("uneven-aged-forest").optimize().npv == pytest.approx(19596.551, rel=1e-6)
