"""Problems with exact answers. The formulas here are the literature's, or derived by hand."""

import numpy as np
import pytest
from scipy.optimize import brentq

import bioecon

EXACT = {"rel": 1e-8}


def only(problem, *rates, **options):
    (row,) = problem.steady_state(*rates, **options).table.to_dict("records")
    return row


@pytest.mark.slow
def test_gordon_schaefer_with_cost_through_the_season():
    problem = bioecon.load("gordon-schaefer")
    row = only(problem)
    assert (row["X"], row["H"], row["shadow_X"]) == pytest.approx(
        (0.6735736868, 0.1237592615, 3.5153814354), **EXACT
    )
    assert (row["verdict"], row["method"]) == ("optimal", "numeric")
    table = problem.optimize(initial={"X": 0.1}).table[:-1]
    np.testing.assert_allclose(table["H"], np.maximum(0, table["X"] - 0.5498144252), atol=1e-9)


@pytest.mark.long
def test_the_textbook_payoff_is_beaten_by_a_four_year_pulse():
    problem = bioecon.load("gordon-schaefer-textbook")
    row = only(problem)
    assert (row["X"], row["Y"], row["shadow_X"]) == pytest.approx(
        (0.5676175, 0.1227139, 3.4001627), abs=1e-7
    )
    assert row["verdict"] == "not optimal"
    assert "second-order" in row["reason"] and "4-year cycle of pulse fishing" in row["reason"]
    path = problem.optimize(horizon=300, initial={"X": row["X"]})
    assert path.npv == pytest.approx(8.855, rel=1e-3)
    assert "local" in " ".join(path.notes)


@pytest.mark.long
def test_the_whale_sized_textbook_case():
    rates = np.array([0, 0.01, 0.03, 0.05, 0.1])
    table = (
        bioecon.load("gordon-schaefer-textbook")
        .with_parameters(r=0.08, K=4e5, p=1, c=4e4)
        .steady_state(rates)
        .table
    )
    table = table[table["kind"] == "interior"]
    u = 0.1 + 1 - rates / 0.08
    np.testing.assert_allclose(
        table["X"], 1e5 * (u + np.sqrt(u**2 + 8 * 0.1 * rates / 0.08)), rtol=1e-8
    )
    assert table["verdict"][3] == "not optimal" and "pulse" in table["reason"][3]


@pytest.mark.parametrize(
    ("rate", "years", "alpha"), [(0.1, 1000, 0.6), (0.3, 1500, 0.25), (0.0, 60, 0.9)]
)
def test_log_utility_is_right_in_every_year(rate, years, alpha):
    result = bioecon.load("log-utility").with_parameters(alpha=alpha).optimize(rate, horizon=years)
    table, share = result.table, alpha / (1 + rate)
    np.testing.assert_allclose(
        table["H"], table["X"] * (1 - share) / (1 - share ** np.arange(years, 0, -1)), rtol=1e-9
    )
    np.testing.assert_allclose(table["shadow_X"], 1 / table["H"], rtol=1e-9)
    assert result.residual < 1e-10


def test_miranda_fackler():
    problem = bioecon.load("miranda-fackler")
    row, path, left = only(problem), problem.optimize(horizon=300), 4 - 1 / 0.9
    assert (row["s"], row["q"]) == pytest.approx(
        (4 * left - left**2 / 2, 3 * left - left**2 / 2), **EXACT
    )
    assert row["shadow_s"] == pytest.approx(0.271728, abs=1e-6)
    assert path.npv == pytest.approx(32.985613, abs=1e-6)
    assert path.table["q"][0] == pytest.approx(3.3493, abs=1e-4)


@pytest.mark.long
def test_delayed_recruitment_for_each_lag():
    table = bioecon.load("delayed-recruitment").steady_state(vary={"tau": [0, 1, 3, 8]}).table
    left = table["X"] - table["H"]
    np.testing.assert_allclose(
        0.9 + 1.05 ** -table["tau"] * 0.3 * (1 - 2 * left / 1000), [1.05] * 4, rtol=1e-10
    )


GROWTH = {
    "Gompertz": ("S + r*S*log(K/S)", lambda s: 1 + 0.5 * (np.log(100 / s) - 1)),
    "Ricker": ("S*exp(r*(1 - S/K))", lambda s: np.exp(0.5 * (1 - s / 100)) * (1 - 0.005 * s)),
    "Beverton-Holt": ("(1 + r)*S/(1 + r*S/K)", lambda s: 1.5 / (1 + 0.005 * s) ** 2),
    "Pella-Tomlinson": ("S + r*S*(1 - (S/K)^2.39)", lambda s: 1.5 - 0.5 * 3.39 * (s / 100) ** 2.39),
}


@pytest.mark.parametrize("rate", [0, 0.05])
@pytest.mark.parametrize("name", GROWTH)
@pytest.mark.long
def test_escapement_follows_the_golden_rule(make, name, rate):
    problem, slope = make(GROWTH[name][0], discount=rate), GROWTH[name][1]
    best, row, middle = (
        brentq(lambda s: slope(s) - 1 - rate, 1, 100),
        only(problem),
        problem.optimize().table.iloc[50],
    )
    assert (row["X"] - row["H"], middle["X"] - middle["H"]) == pytest.approx((best, best), **EXACT)
    assert row["verdict"] == "optimal"


@pytest.mark.slow
def test_effort_as_the_control(make):
    problem = make("X + r*X*(1 - X/K) - q*H*X", "p*q*H*X - H", most=None, q=0.01)
    assert only(problem)["X"] == pytest.approx(56.76175, abs=1e-5)  # the textbook case again


@pytest.mark.long
def test_critical_depensation_has_several_steady_states(make):
    problem = make("S + 0.1*S*(S/20 - 1)*(1 - S/K)", "sqrt(H)", discount=0.1)
    table = problem.steady_state().table
    # 0.1 (-1 + 0.12 S - 0.0015 S^2) = discount
    escapements = [*np.roots([-0.0015, 0.12, -2]), 0]
    np.testing.assert_allclose(table["X"] - table["H"], escapements, rtol=1e-8)
    assert table["verdict"].tolist() == ["optimal", "not optimal", "optimal"]
    assert "extinction" in " ".join(problem.with_initial(X=22).steady_state().notes)


def test_a_harvest_that_is_best_at_zero(make):
    row = only(make(payoff="p*H + 2000*log(X)"))
    assert (row["X"], row["H"], row["kind"], row["verdict"]) == (
        pytest.approx(100),
        0,
        "corner",
        "optimal",
    )
    assert row["shadow_X"] == pytest.approx(20 / (1 - 0.5 / 1.05), **EXACT)


@pytest.mark.parametrize(
    ("following", "payoff"),
    [
        ("S + r*S*(1 - S/K)", "p*H"),
        ("S + r*S*(1 - S/K)", "p*H - c*log(X/S)"),
        ("X + r*X*(1 - X/K) - H", "p*H - 0.2*H^2"),
        ("X + r*X*(1 - X/K) - H", "sqrt(H)"),
    ],
)
@pytest.mark.slow
def test_extinction_is_optimal_when_discounting_outruns_growth(make, following, payoff):
    result = make(following, payoff, discount=0.1, r=0.04, c=0).steady_state()
    assert result.table[["X", "kind", "verdict"]].to_numpy().tolist() == [[0, "corner", "optimal"]]
    assert "extinction" in " ".join(result.notes)


@pytest.mark.slow
def test_an_extinct_stock_is_priced_at_what_one_unit_would_add(make):
    np.testing.assert_allclose(
        make("S + r*S*(1 - S/K)", discount=0.1, r=0.04).optimize().table["shadow_X"], 5
    )
    late = make(payoff="p*H - 0.2*H^2", discount=0.1, r=0.04).optimize(horizon=200).table[30:180]
    np.testing.assert_allclose(late["shadow_X"], 5 / (1 - 0.04 / 1.1), rtol=1e-6)


@pytest.mark.parametrize(("payoff", "share"), [("sqrt(H)", 1.1**-2), ("log(H)", 1 / 1.1)])
@pytest.mark.slow
def test_a_stock_that_fades_is_right_in_every_year(make, payoff, share):
    table = make("X - H", payoff, discount=0.1).optimize(horizon=400).table
    expected = 60 * share ** np.arange(400) * (1 - share) / (1 - share**400)
    np.testing.assert_allclose(table["H"], expected, rtol=1e-6)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.long
def test_interacting_species(make, count):
    growth, prices = np.array([0.6, 0.3, 0.4])[:count], np.array([4.0, 9, 6])[:count]
    effects = np.array([[0.006, 0.002, 0], [-0.001, 0.006, 0.001], [0, -0.001, 0.01]])[
        :count, :count
    ]
    stocks, harvests = "XYZ"[:count], "HGF"[:count]
    crowding = [" + ".join(f"({e})*{s}" for e, s in zip(row, stocks)) for row in effects]
    sections = {
        "states": {
            s: {"initial": 30, "next": f"{s} + {s}*({g} - ({c})) - {h}"}
            for s, g, c, h in zip(stocks, growth, crowding, harvests)
        },
        "controls": {h: {"max": s} for h, s in zip(harvests, stocks)},
    }
    problem = make(
        payoff=" + ".join(f"{p}*{h}" for p, h in zip(prices, harvests)), sections=sections
    )
    weighted = prices[:, None] * effects
    expected = np.linalg.solve(weighted + weighted.T, prices * (growth - 0.05))
    np.testing.assert_allclose([only(problem)[s] for s in stocks], expected, rtol=1e-8)
    np.testing.assert_allclose(
        problem.optimize(horizon=60).table[list(stocks)].iloc[30], expected, rtol=1e-8
    )


@pytest.mark.slow
def test_a_mixed_fishery_sacrifices_its_weak_stock(make):
    sections = {
        "states": {
            "X": {"initial": 60, "next": "X + 0.6*X*(1 - X/K) - 0.01*H*X"},
            "Y": {"initial": 30, "next": "Y + 0.1*Y*(1 - Y/50) - 0.01*H*Y"},
        }
    }
    problem = make(payoff="0.04*H*X + 0.01*H*Y - 0.01*H^2", most=100, sections=sections)
    row, late = only(problem), problem.optimize(horizon=200).table.iloc[130]
    assert (row["Y"], row["kind"]) == (0, "corner")
    assert (late["X"], late["H"]) == pytest.approx((row["X"], row["H"]), rel=1e-7)
    assert 0 < late["Y"] < 1e-8


@pytest.mark.parametrize("unit", [1e-3, 1e12])
@pytest.mark.parametrize("money", [1e-6, 1e6])
@pytest.mark.long
def test_units_do_not_matter(unit, money):
    usual = bioecon.load("gordon-schaefer")
    other = usual.with_parameters(K=unit, p=5 * money / unit, c=money)
    columns, factors = ["X", "H", "payoff", "shadow_X"], [unit, unit, money, money / unit]
    for run in (
        lambda problem: problem.steady_state(),
        lambda problem: problem.optimize(horizon=40),
    ):
        np.testing.assert_allclose(
            run(other).table[columns] / factors, run(usual).table[columns], rtol=1e-8
        )


def test_elasticities(make):
    table = make().steady_state(elasticities=True).details["elasticities"].set_index("parameter")
    # X = K (r - discount)/(2 r)
    assert table["X"][["K", "r", "discount", "p"]].tolist() == pytest.approx(
        [1, 1 / 9, -1 / 9, 0], abs=1e-6
    )


@pytest.mark.long
def test_a_stationary_point_at_a_tiny_stock_is_judged_and_compared(make):
    size, catch = 5e7, "0.4*H^0.6*X^0.8"
    problem = make(
        f"X + r*X*(1 - X/K) - {catch}", f"900*{catch} - 4000*H", size / 5, None, 0.08, r=0.7, K=size
    )
    table = problem.steady_state().table
    assert table["verdict"].tolist() == ["optimal", "not optimal"]
    assert table["payoff"][1] < 0 and table["X"][1] < 5  # so a moratorium would beat it
    assert problem.compare().passed


@pytest.mark.parametrize("following", ["X", "X - H"])
@pytest.mark.long
def test_a_continuum_of_steady_states_is_shown_by_a_few(make, following):
    result = make(following, "p*H - H^2 - X*H/10 + log(X) - X/20").steady_state()
    assert 1 <= len(result.table) <= 6
    assert "whole range" in " ".join(result.notes)
