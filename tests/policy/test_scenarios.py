import numpy as np
import pytest
from scipy.stats import norm

import bioecon
from bioecon import InputError, SolveError

RULES = {
    "moratorium": lambda x: 0,
    "quota(14)": lambda x: 14,
    "rate(0.2)": lambda x: 0.2 * x,
    "escapement(0.65*K)": lambda x: max(0, x - 65),
    "msy": lambda x: 0.25 * x,
    "pbr(cv=0.3, rmax=0.12, recovery=1)": lambda x: (
        0.06 * x / np.exp(0.842 * np.sqrt(np.log(1.09)))
    ),
    "hockey_stick(0.3, 20, 80)": lambda x: 0.3 * x * np.clip((x - 20) / 60, 0, 1),
    "40-10": lambda x: 0.25 * x * np.clip((x - 10) / 30, 0, 1),
}


@pytest.mark.parametrize("initial", [25, 90])
def test_rules_equal_a_plain_loop(make, initial):
    table = (
        make(payoff="p*H - 0.1*H^2", initial=initial)
        .scenarios({text: text for text in RULES}, horizon=40)
        .table
    )
    for (_, row), rule in zip(table.iterrows(), RULES.values()):
        stocks, harvests, cuts = [initial], [], 0
        for _ in range(40):
            x = stocks[-1]
            cuts += rule(x) > x
            harvests.append(min(rule(x), x))
            stocks.append(x + 0.5 * x * (1 - x / 100) - harvests[-1])
        stocks, harvests = np.array(stocks), np.array(harvests)
        expected = {
            "npv": (5 * harvests - 0.1 * harvests**2) @ 1.05 ** -np.arange(40.0),
            "mean_harvest": harvests.mean(),
            "harvest_cv": harvests.std() / (harvests.mean() or 1),
            "lowest": stocks.min(),
            "final": stocks[-1],
            "years_to_recover": (stocks >= 70).argmax() if stocks.max() >= 70 else np.nan,
            "healthy": (stocks[1:] >= 70).mean(),
            "critical": (stocks[1:] < 30).mean(),
            "cuts": cuts,
        }
        assert row[list(expected)].to_dict() == pytest.approx(
            expected, rel=1e-6, abs=1e-9, nan_ok=True
        )


def test_a_rule_in_lags_and_time_with_its_own_parameters(make):
    policy = {"rule": {"H": "0.5*H[t-1] + 0.1*X[t-2] + t/10"}, "parameters": {"r": 0.7}}
    paths = make().scenarios({"mine": policy}, horizon=10).details["paths"]
    stocks, last = [60, 60, 60], 0
    for t in range(10):
        last = 0.5 * last + 0.1 * stocks[-3] + t / 10
        stocks.append(stocks[-1] + 0.7 * stocks[-1] * (1 - stocks[-1] / 100) - last)
    np.testing.assert_allclose(paths["X"], stocks[2:])


def test_potential_biological_removal():
    table = bioecon.load("schaefer").scenarios({"pbr": "pbr(cv=0.3)"}, horizon=1).table
    assert table["first_harvest"][0] == pytest.approx(78.10, abs=0.005)


@pytest.mark.parametrize(
    "following", ["X + r*X*(1 - X/K) - H", "S + r*S*(1 - S/K)", "S + r*S*log(K/S)"]
)
def test_a_harvest_is_cut_to_what_is_there_even_with_no_max(make, following):
    row = make(following, most=None).scenarios({"all": "quota(500)"}, horizon=5).table.iloc[0]
    assert row["first_harvest"] == pytest.approx(60 if "S" in following else 72)
    assert (row["final"], row["cuts"]) == (0, 5)


@pytest.mark.slow
def test_named_rules_set_the_catch_when_the_control_is_effort(make):
    for catch in ("0.01*H*X", "X*(1 - exp(-0.01*H))"):
        problem = make(f"X + r*X*(1 - X/K) - {catch}", None, most=None, sections={"harvest": catch})
        assert problem.scenarios({"q": "quota(9)"}, horizon=5).table["mean_harvest"][
            0
        ] == pytest.approx(9)


@pytest.mark.slow
def test_open_access_ends_where_fishing_stops_paying():
    table = bioecon.load("gordon-schaefer-textbook").scenarios({"open": "open_access"}).table
    assert table["final"][0] == pytest.approx(1 / 5)


@pytest.mark.slow
def test_the_harp_seal_scenarios(seal):
    table = seal.scenarios(horizon=200).table.set_index("scenario")
    assert table["npv"]["optimum"] == pytest.approx(35_997_331, abs=0.5)
    assert table["npv"]["table-6"] == pytest.approx(34_288_044, rel=1e-5)
    later = seal.after_history().scenarios()
    floor = later.details["paths"].query("scenario == 'floor-70'")
    assert (floor["year"].iloc[0], floor["X"].iloc[0]) == (
        1981,
        seal.simulate().table["X"].iloc[-1],
    )
    assert floor["X"][floor["year"] >= 1987].min() == pytest.approx(0.7 * 3_032_258.06)
    assert "X >= 0.7*unfished costs" in " ".join(later.notes)


def random_walk(make, **risk):
    return make("X - H", initial=100, sections={"reference": "K", "risk": risk})


@pytest.mark.long
def test_risk_figures_match_their_exact_values(make):
    walk = random_walk(make, shocks={"X": "lognormal(1, 0.3)"})
    row = walk.scenarios(
        {"none": "moratorium"}, horizon=1, replicates=50_000, collapse=0.5
    ).table.iloc[0]
    for name, exact in (
        ("p_collapse", norm.cdf(np.log(0.5) / 0.3)),
        ("p_healthy", norm.sf(np.log(0.7) / 0.3)),
    ):
        assert row[f"{name}_error"] == pytest.approx(np.sqrt(exact * (1 - exact) / 50_000), rel=0.1)
        assert abs(row[name] - exact) < 4 * row[f"{name}_error"]
    finals = (
        walk.scenarios({"none": "moratorium"}, horizon=9, replicates=50_000)
        .details["percentiles"]
        .query("quantity == 'final'")
    )
    assert (
        abs(finals["value"] - 100 * np.exp(0.9 * norm.ppf(finals["percentile"] / 100)))
        < 4 * finals["error"]
    ).all()


@pytest.mark.long
def test_a_rule_sees_the_stock_with_an_unbiased_error(make):
    row = (
        random_walk(make, observation_cv=0.3)
        .scenarios({"tenth": "rate(0.1)"}, horizon=1, replicates=50_000)
        .table.iloc[0]
    )
    sd = np.sqrt(np.log(1.09))
    assert row["mean_harvest"] == pytest.approx(10, rel=0.005)
    assert 100 - row["final_lower"] == pytest.approx(10 * np.exp(1.96 * sd - sd**2 / 2), rel=0.015)


@pytest.mark.slow
def test_drawn_parameters_move_the_stock_and_its_zones_but_not_the_rule(make):
    problem = make(initial="K", sections={"risk": {"parameters": {"K": "uniform(50, 150)"}}})
    row = problem.scenarios({"q": "quota(K/100)"}, horizon=60, replicates=4000).table.iloc[0]
    assert (row["mean_harvest"], row["harvest_cv"], row["p_healthy"]) == (pytest.approx(1), 0, 1)
    assert (row["final_lower"], row["final_upper"]) == pytest.approx((50.4, 145.5), abs=1)


@pytest.mark.long
def test_every_scenario_gets_the_same_random_numbers(seal):
    policies = {"a": "rate(0.05)", "b": "rate(0.025*2) "}
    first, again, other = (
        seal.scenarios(policies, horizon=20, replicates=300, seed=seed).table for seed in (1, 1, 2)
    )
    assert first.iloc[0, 1:].equals(first.iloc[1, 1:]) and first.equals(again)
    assert first["npv"][0] != other["npv"][0]


@pytest.mark.slow
def test_a_plan_can_follow_its_harvests_or_its_rates(make):
    problem = make(initial=45, sections={"risk": {"shocks": {"r": "normal(r, 0.1)"}}})
    result = problem.scenarios(
        {how: {"optimal": True, "follow": how, "beyond": 20} for how in ("harvest", "rate")},
        horizon=40,
        replicates=500,
    )
    fixed, adapting = result.table["p_collapse"]
    assert fixed > 0.3 and adapting == 0 and "not solved again" in " ".join(result.notes)


def test_the_largest_safe_quota(make):
    # One year: (100 - quota) x shock >= 70 with probability 0.8.
    row = (
        random_walk(make, shocks={"X": "lognormal(1, 0.2)"})
        .quota(horizon=1, replicates=20_000)
        .table.iloc[0]
    )
    assert abs(row["quota"] - (100 - 70 / np.exp(0.2 * norm.ppf(0.2)))) < 4 * row["quota_error"] < 1
    assert row["probability"] == pytest.approx(0.8)
    assert random_walk(make).quota(above=40).table["quota"][0] == pytest.approx(4)
    with pytest.raises(SolveError, match="a moratorium does so in"):
        random_walk(make, shocks={"X": "lognormal(1, 0.5)"}).quota(replicates=200)


@pytest.mark.parametrize("name", ["exponential", "recruitment"])
@pytest.mark.parametrize("r", [0, 0.02])
@pytest.mark.slow
def test_a_model_with_no_msy_reports_none_and_skips_the_rules_that_need_it(name, r):
    problem = bioecon.load(name).with_parameters(r=r)
    result = problem.scenarios(horizon=5)
    assert "msy" not in set(problem.equilibria().table["kind"])
    assert result.passed and result.table["scenario"].tolist() == ["70% rule", "moratorium"]


@pytest.mark.long
def test_failures_are_counted_and_shown(make):
    result = make().scenarios(
        {"ok": "msy", "impossible": {"optimal": True, "constraints": ["X >= 500"]}}
    )
    assert (
        not result.passed
        and np.isnan(result.table["npv"][1])
        and "impossible failed" in result.notes[-1]
    )
    risky = make(
        "X + sqrt(r) - H",
        None,
        sections={"reference": "K", "risk": {"parameters": {"r": "uniform(-1, 3)"}}},
    )
    assert risky.scenarios({"none": "moratorium"}, horizon=3, replicates=4000).table["failed"][
        0
    ] == pytest.approx(1000, abs=110)


@pytest.mark.parametrize(
    ("policy", "said"),
    [
        ("quotta(3)", "Did you mean 'quota'"),
        ("quota", r"quota\(amount\)"),
        ("quota(-1)", "negative"),
        ({"G": "1"}, "unknown control"),
        ({"H": "H"}, "cannot depend on H"),
        ({"label": "x"}, "either a `rule`"),
    ],
)
def test_a_bad_rule_is_explained(make, policy, said):
    with pytest.raises(InputError, match=said):
        make().scenarios({"mine": policy})


def test_a_scrap_value_counts_in_every_scenario(make):
    problem = make("X - H", initial=100, sections={"economics": {"scrap": "3*X"}})
    npv = problem.scenarios({"none": "moratorium", "ten": "quota(10)"}, horizon=4).table["npv"]
    assert npv.tolist() == pytest.approx(
        [300 / 1.05**4, 50 * (1.05 ** -np.arange(4.0)).sum() + 180 / 1.05**4]
    )


def test_a_lagged_stock_is_remembered_with_the_error_that_it_was_seen_with(make):
    problem = make(
        "X + 0*H", initial=100, sections={"reference": "K", "risk": {"observation_cv": 0.3}}
    )
    policies = {"now": {"H": "X/100"}, "late": {"H": "X[t-1]/100"}}
    paths = problem.scenarios(policies, horizon=6, replicates=1).details["paths"]
    now, late = (paths.loc[paths["scenario"] == name, "H"].to_numpy() for name in policies)
    assert np.ptp(now[:-1]) > 0.1
    np.testing.assert_allclose(late[:-1], [1, *now[:-2]])


@pytest.mark.long
def test_the_error_of_a_mean_value(make):
    table = (
        random_walk(make, observation_cv=0.3)
        .scenarios({"tenth": "rate(0.1)"}, horizon=1, replicates=10_000)
        .table
    )
    assert table["npv_error"][0] == pytest.approx(50 * 0.3 / 100, rel=0.05)


def test_a_quota_that_cannot_be_taken_is_not_safe(make):
    capped = make("X - H", initial=100, most=2, sections={"reference": "K"})
    assert capped.quota(above=40).table["quota"][0] == pytest.approx(2)


@pytest.mark.slow
def test_a_planned_effort_is_not_scaled_by_the_stock_that_is_seen(make):
    risk = {"risk": {"observation_cv": 0.5}}
    problem = make("X + r*X*(1 - X/K) - H*X", "p*H*X - 50*H^2", most=1, sections=risk)
    row = problem.scenarios(
        {"best": {"optimal": True, "follow": "rate"}}, horizon=10, replicates=50
    ).table.iloc[0]
    assert row["npv"] == pytest.approx(problem.optimize(horizon=10).npv)


def test_value_lost_is_against_the_optimum_at_the_scenarios_own_prices(make):
    policies = {"cheap": {"rule": "moratorium", "parameters": {"p": 2}}}
    problem = make("X - H", initial=100)  # it is best to take it all at once
    assert problem.scenarios(policies, horizon=5).table["value_lost"][0] == pytest.approx(200)


def test_a_simulated_state_is_held_at_its_max(make):
    state = {"states": {"X": {"initial": 60, "next": "1.5*X - H", "max": 100}}}
    paths = make(payoff=None, sections=state).scenarios({"q": "quota(1)"}, horizon=3).details
    assert paths["paths"]["X"].tolist() == [60, 89, 100, 100]


@pytest.mark.parametrize(
    ("following", "harvest", "taken"),
    [
        ("X + r*X*(1 - X/K) - c*H", None, 16),
        ("(1 + r)*(X - c*H)", None, 16),
        ("0.9*X + r*X*(1 - X/K) - c*H", None, 16),
        ("X - 1.25*H + r*(X - 1.25*H)*(1 - (X - 1.25*H)/K)", None, 16),
        ("r*X - r*c*H + 40", None, 16),
        ("0.8*S + 20", None, 20),
        ("0.9*X + r*X*(1 - X/K) - H", None, 20),
        ("X + r*X*(1 - X/K) - c*H", "c*H", 20),
        ("X + r*X*(1 - X/K) - c*H*X/100", "H*X/100", 16),
    ],
)
def test_escapement_leaves_its_level_when_animals_are_lost(make, following, harvest, taken):
    problem = make(
        following, None, most=None, c=1.25, sections={"harvest": harvest} if harvest else {}
    )
    table = problem.scenarios({"level": "escapement(40)"}, horizon=1).table
    assert table["first_harvest"][0] == pytest.approx(taken)


@pytest.mark.parametrize("growth", ["r*X*log(K/X)", "r*X*(1 - X/K)", "r*X^2/X*(1 - X/K)"])
def test_nothing_is_caught_once_the_stock_is_gone(make, growth):
    result = make(f"X + {growth} - H", most=None).scenarios({"q": "quota(70)"}, horizon=6)
    paths = result.details["paths"]
    assert paths["X"][2] == 0 and (paths["H"][2:6] == 0).all()
