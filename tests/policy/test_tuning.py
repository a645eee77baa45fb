import numpy as np
import pytest
from scipy.stats import norm

import bioecon

RISK = {"risk": {"shocks": {"X": f"lognormal({np.exp(-0.005)}, 0.1)"}}}


@pytest.fixture
def reed(make):
    return make("2*S/(1 + S)", "H", 1, sections=RISK)


@pytest.mark.long
def test_it_finds_reed_s_escapement_and_reports_on_fresh_numbers(reed):
    result = reed.tune("escapement(level)", {"level": "0:1"}, horizon=200, seed=3)
    level, table = result.estimates["level"], result.table.set_index("name")["estimate"]
    assert level == pytest.approx(np.sqrt(2 / 1.05) - 1, abs=2e-3)
    same = reed.scenarios(
        {"it": f"escapement({level!r})"},
        horizon=200,
        replicates=2000,
        seed=3,
    )
    assert table["npv"] == pytest.approx(same.table["npv"][0], rel=1e-12)
    assert table["npv"] != result.details["trials"]["npv"][0]


@pytest.mark.long
def test_a_limit_on_risk_binds_where_the_normal_distribution_says(reed):
    result = reed.tune(
        {"H": "Q"},
        {"Q": (0, 1)},
        require="p_collapse <= 0.05",
        horizon=1,
        replicates=20_000,
        collapse=0.5,
    )
    grown = 0.5 / np.exp(0.1 * norm.ppf(0.05) - 0.005)
    assert result.estimates["Q"] == pytest.approx(1 - grown / (2 - grown), abs=3e-3)
    frontier = result.details["frontier"]
    assert frontier["limit"].is_monotonic_increasing and frontier["npv"].is_monotonic_increasing
    assert len(result.plot().axes) == 2


def test_two_values_at_once(make):
    result = make("S^0.6", "log(H)", 0.2).tune(
        {"H": "a*X^b"}, {"a": (0.1, 0.9), "b": (0.5, 2)}, horizon=300
    )
    assert result.estimates == pytest.approx({"a": 1 - 0.6 / 1.05, "b": 1}, abs=0.01)


def test_with_no_payoff_it_finds_the_greatest_yield_and_an_edge_is_a_warning():
    result = bioecon.load("schaefer").tune("rate(f)", {"f": (0, 0.1)}, horizon=500)
    assert result.estimates["f"] == 0.1 and "end of its range" in result.warnings[0]
    assert "npv" not in result.table["name"].tolist()


def test_an_implementation_error_is_unbiased_and_has_its_cv(make):
    risky = make(payoff=None, initial=100, sections={"risk": {"implementation_cv": 0.3}})
    row = risky.scenarios({"it": "quota(1)"}, horizon=400, replicates=200).table.iloc[0]
    assert (row["mean_harvest"], row["harvest_cv"]) == pytest.approx((1, 0.3), abs=0.005)


@pytest.mark.parametrize(
    "flags, status, words",
    [
        ("", 2, "nothing is free"),
        ("--free size=0:1", 2, "does not use"),
        ("--free level=1:0", 2, "not a range"),
        ("--free level=0:1 --rule quota(K) --free K=0:1", 2, "does not use"),
        ("--rule quota(K) --free K=0:1", 2, "already has a meaning"),
        ("--free level=0:1 --require p_collapse<=0.1", 2, "--replicates"),
        ("--free level=0:1 --require risk<=0.1", 2, "risk"),
        ("--free level=0:1 --require final==1", 2, "exactly"),
        ("--free level=0:1 --require final>=1e9", 1, "nearest"),
    ],
)
def test_bad_requests(cli, flags, status, words):
    run = cli(f"tune schaefer --horizon 3 --rule escapement(level) {flags}")
    assert run.status == status and words in " ".join(run.err.split())


def test_a_free_value_may_share_its_name_with_a_column_of_the_frontier(make):
    rule = "hockey_stick(0.3, limit, 90)"
    result = make().tune(rule, {"limit": "0:80"}, require="final >= 60", horizon=20)
    frontier, trials = result.details["frontier"], result.details["trials"]
    assert list(frontier) == ["measure", "limit", "npv", "free_limit"]
    assert set(zip(frontier["free_limit"], frontier["limit"])) <= set(
        zip(trials["limit"], trials["final"])
    )


@pytest.mark.parametrize(
    ("rule", "require", "message"),
    [
        ({"rule": "rate(f)", "optimal": True}, (), "either a `rule`"),
        ("rate(f)", "failed_fits <= 0", "needs a procedure"),
        ("rate(f)", "zone <= 0", "needs to be a number"),
    ],
)
def test_a_request_that_cannot_be_tuned_says_why(make, rule, require, message):
    with pytest.raises(bioecon.InputError, match=message):
        make().tune(rule, {"f": "0:0.5"}, require=require, horizon=5)
