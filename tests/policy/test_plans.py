"""What an optimal scenario does under risk."""

import numpy as np
import pytest

from bioecon.policy.plans import optimal_plan

SHOCKS = {"shocks": {"X": "lognormal(0.95, 0.3)"}}
WAYS = {way: {"optimal": True, "follow": way} for way in ("feedback", "rate", "harvest")}


@pytest.mark.slow
def test_feedback_earns_its_bellman_value_and_beats_both_plans(make):
    problem = make("2*S/(1 + S)", "H", 1, sections={"risk": SHOCKS})
    table = problem.scenarios(WAYS, horizon=30, replicates=2000).table.set_index("scenario")
    value = problem.policy({"X": 1}, horizon=30).table["value"][0]
    assert table["npv"]["feedback"] == pytest.approx(value, abs=4 * table["npv_error"]["feedback"])
    assert table["value_lost"]["feedback"] == 0 and (table["value_lost"][1:] > 0.1).all()


@pytest.mark.long
def test_no_harp_seal_rule_beats_the_optimum(seal):
    only = ["optimum", "harvests-1976", "table-6", "end-of-hunt", "pbr"]
    table = seal.scenarios(only=only, replicates=2000).table
    assert table["npv"].max() <= 1.001 * table["npv"][0]


def test_a_rule_that_wins_under_observation_error_is_named(make):
    problem = make("2*S/(1 + S)", "H", 1, sections={"risk": {"observation_cv": 0.6}})
    result = problem.scenarios(
        {"best": {"optimal": True}, "third": "rate(0.3)"}, replicates=200, horizon=40
    )
    assert "beaten by third" in (notes := " ".join(result.notes)) and "stock that it sees" in notes


def test_with_too_many_states_it_follows_a_plan_and_says_why(make):
    problem = make("0.8*S + 0.5*X[t-3]/(1 + X[t-3])", "sqrt(H)", 1, sections={"risk": SHOCKS})
    result = problem.scenarios(WAYS, horizon=15, replicates=50)
    assert result.table["npv"][0] == result.table["npv"][1]
    assert "no feedback policy could be computed: a policy takes at most 3" in " ".join(
        result.notes
    )


def test_feedback_remembers_the_harvest_that_a_constraint_needs(make):
    sections = {"risk": SHOCKS, "controls": {"H": {"max": "X", "previous": 0.05}}}
    slow = {"optimal": True, "constraints": ["H <= H[t-1] + 0.01"]}
    result = make("2*S/(1 + S)", "H", 1, sections=sections).scenarios(
        {"slow": slow}, horizon=4, replicates=20
    )
    np.testing.assert_allclose(
        result.details["paths"]["H"][:4], [0.06, 0.07, 0.08, 0.09], rtol=1e-3
    )


def test_a_rule_that_beats_the_optimum_without_risk_does_not_go_unnoticed(make, monkeypatch):
    capped = make(sections={"economics": {"constraints": ["H <= 1"]}})
    result = capped.scenarios({"it": "rate(0.25)"}, horizon=10)
    assert not result.warnings and "constraints bind the optimum" in " ".join(result.notes)
    poor = optimal_plan(capped._model, 0.05, 10, [])
    monkeypatch.setattr("bioecon.policy.scenarios.optimal_plan", lambda *_: poor)
    assert "missed the best path" in make().scenarios({"it": "msy"}, horizon=10).warnings[0]


@pytest.mark.parametrize(("most", "horizon"), [("X/2", 30), ("X/3", 14), ("0.4*X", 9)])
def test_a_policy_that_sits_at_its_bound_in_the_last_years_still_leaves_it_in_time(
    make, most, horizon
):
    """With a trace of a shock, the feedback policy must earn what Ipopt's path does."""
    shocks = {"risk": {"shocks": {"X": "lognormal(1, 1e-5)"}}}
    problem = make(initial=100, most=most, sections=shocks, r=0.4)
    result = problem.scenarios(only="optimum", horizon=horizon, replicates=2)
    assert "follows a plan" not in " ".join(result.notes)
    assert result.table["npv"][0] == pytest.approx(problem.optimize(horizon=horizon).npv, rel=2e-4)
