"""Optima that run the stock out, at once or by degrees, and limits that nearly coincide."""

import numpy as np
import pytest


@pytest.mark.parametrize("payoff", ["(p - c/X)*H", "p*H - c*H/X"])
@pytest.mark.parametrize(
    ("r", "discount", "horizon"), [(0.1, 0.2, 10), (0.02, 0.1, 200), (0.08, 0.2, 600)]
)
@pytest.mark.long
def test_a_cost_per_unit_of_stock_allows_taking_it_all(make, payoff, r, discount, horizon):
    path = make(payoff=payoff, initial=100, discount=discount, r=r).optimize(horizon=horizon)
    assert path.npv == pytest.approx(5 * 100 - 100)  # the whole stock, in the first year
    assert not path.table[["X", "H", "payoff"]][1:].to_numpy().any()


@pytest.mark.parametrize("payoff", ["H^0.6", "-1/H"])
@pytest.mark.parametrize("discount", [0.05, 0.055])
@pytest.mark.long
def test_a_slow_decline_is_reported_as_extinction(make, payoff, discount):
    result = make("S + r*S*(1 - S/K)", payoff, discount=discount, r=0.05).steady_state()
    assert result.table[["X", "kind"]].to_numpy().tolist() == [[0, "corner"]]
    assert "extinction" in " ".join(result.notes)


@pytest.mark.parametrize("growth", ["X + r*X*(1 - X/K)", "(1 + r)*X/(1 + r*X/K)"])
@pytest.mark.long
def test_a_discount_rate_equal_to_the_growth_rate_leaves_no_false_steady_states(make, growth):
    problem = make(f"{growth} - H*X", "p*H*X", most="1", discount=0.1, r=0.1)
    assert not problem.steady_state().table["X"].any()
    assert problem.compare().passed


@pytest.mark.parametrize("horizon", [190, 210, 240])
def test_two_limits_that_nearly_meet_in_the_last_year(make, horizon):
    """The stock is a hair below K, so H <= X binds just before the next stock reaches 0."""
    problem = make("K^(r/(1 + r))*X^(1/(1 + r)) - H", "H + 8.7*log(X/K)", 20, discount=0.02, r=0.04)
    table = problem.optimize(horizon=horizon).table
    unfished = 100 * 0.2 ** (1.04 ** -np.arange(horizon))
    np.testing.assert_allclose(table["X"], unfished, rtol=1e-8)
    assert table["H"].iloc[-1] == pytest.approx(unfished[-1], rel=1e-8)


@pytest.mark.parametrize("growth", ["S + r*S*(1 - (S/K)^2.39)", "S + r*S*(1 - S/K)"])
@pytest.mark.parametrize("cost", [60, 150])
@pytest.mark.long
def test_an_emptied_stock_never_grows_back(make, growth, cost):
    problem = make(growth, "(p - c/X)*H", 40, discount=0.2, r=0.15, c=cost)
    stock = problem.optimize(horizon=500).table["X"].to_numpy()
    assert not stock[(stock < 1e-6).argmax() :].any()


@pytest.mark.long
def test_one_species_fades_while_its_competitor_lives_on(make):
    rival = {"states": {"Z": {"initial": 30, "next": "Z + 0.3*Z*(1 - Z/K - 0.4*X/K)"}}}
    problem = make("S + r*S*(1 - S/K - 0.3*Z/K)", "H^0.6", discount=0.1, r=0.05, sections=rival)
    table = problem.steady_state().table
    assert table[["X", "Z", "H"]].to_numpy().tolist() == [pytest.approx([0, 100, 0], rel=1e-3)]


@pytest.mark.slow
def test_a_seed_that_outgrows_the_discount_may_be_kept_for_the_last_years(make):
    predator = {
        "states": {"Z": {"initial": 30, "next": "(Z - G)*(1.2 - 0.2*(Z - G)/(30 + S/2))"}},
        "controls": {"G": {"max": "Z"}},
    }
    payoff = "100*log(H) + 2*G - 0.04*G^2"
    following = "X + r*X*(1 - X/K) - H - 0.3*r*S*Z/K"
    problem = make(following, payoff, 26, discount=0.02, r=0.3, sections=predator)
    stock = problem.optimize(horizon=160).table["Z"]
    assert stock.min() < 1e-4 and stock.iloc[-1] > 1
