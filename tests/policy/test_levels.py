"""Every level may name `bmsy`, and a control's past comes from the record."""

import numpy as np
import pandas as pd
import pytest

import bioecon

RISK = {"reference": "K", "risk": {"shocks": {"X": "lognormal(1, 0.1)"}}}
# With logistic growth and K = 100, bmsy is 50.
USES = {
    "quota": lambda p, level: p.quota(above=level, replicates=200),
    "constraint": lambda p, level: p.optimize(horizon=8, constraints=[f"X >= {level}"]),
    "terminal limit": lambda p, level: p.optimize(horizon=8, terminal=f"X >= {level}"),
    "terminal stock": lambda p, level: p.optimize(horizon=8, terminal={"X": level}),
    "initial": lambda p, level: p.with_initial(X=level).simulate(horizon=2),
    "require": lambda p, level: p.tune(
        "quota(a)", {"a": "0:20"}, require=f"lowest >= {level}", horizon=5, replicates=0
    ),
}


@pytest.mark.parametrize("use", USES)
def test_bmsy_is_its_number_wherever_a_level_is_given(make, use):
    problem = make(payoff="p*H - 0.1*H^2", sections=RISK)
    named, plain = (USES[use](problem, level).table for level in ("0.8*bmsy", "40"))
    pd.testing.assert_frame_equal(named, plain, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_collapse_is_a_share_or_a_level(make):
    chances = [
        make(sections=RISK)
        .scenarios({"q": "quota(12)"}, horizon=10, replicates=300, collapse=level)
        .table["p_collapse"][0]
        for level in (0.4, "0.4", "0.8*bmsy", "0.4*unfished")
    ]
    assert 0 < chances[0] < 1 and len({*chances}) == 1


def test_a_plausible_history_may_be_judged_against_each_draws_own_bmsy():
    catches = pd.DataFrame({"year": range(2000, 2010), "catch": 900})  # synthetic
    stock = bioecon.load("schaefer").with_catches(catches)
    result = stock.montecarlo({"K": "uniform(6000, 12000)"}, require="final >= bmsy", draws=200)
    draws = result.details["draws"]
    assert draws["plausible"].equals(draws["final"] >= draws["K"] / 2)
    assert 0 < draws["plausible"].mean() < 1


@pytest.fixture
def recorded(make):
    def after(*equations, **settings):
        catches = pd.DataFrame({"year": range(2000, 2004), "catch": [3, 5, 7, 4]})  # synthetic
        return make(*equations, **settings).with_catches(catches).after_history()

    return after


def test_a_rule_reads_past_catches_from_the_record(recorded):
    result = recorded().scenarios({"mean": {"H": "(H[t-1] + H[t-3])/2"}}, horizon=3)
    np.testing.assert_allclose(result.details["paths"]["H"][:3], [4.5, 5.75, 4.875])


def test_a_constraint_on_change_binds_in_the_first_year(recorded):
    problem = recorded(payoff="p*H - 0.01*H^2")
    limit = ["H <= 1.15*H[t-1]"]
    assert problem.optimize(horizon=3, constraints=limit).table["H"][0] == pytest.approx(4.6)
    first = problem.policy(horizon=3, constraints=limit).table["H"][0]
    assert first == pytest.approx(4.6, rel=1e-3)


def test_the_last_effort_is_that_which_took_the_last_catch(recorded):
    problem = recorded("X + r*X*(1 - X/K) - 0.01*H*X", None, most=None)
    stock = problem.simulate().table["X"]
    paths = problem.scenarios({"same": {"H": "H[t-1]"}}, horizon=1).details["paths"]
    assert paths["H"][0] == pytest.approx(4 / (0.01 * stock.iloc[-2]))


def test_a_season_takes_its_part_of_the_last_recorded_catch(recorded):
    problem = recorded("X + step*r*X*(1 - X/K) - H", sections={"step": "1/4"})
    table = problem.scenarios({"same": {"H": "H[t-1]"}}, horizon=2).table
    assert table["mean_harvest"][0] == pytest.approx(4)


def test_lists_and_ranges_of_catches_and_the_zones_are_levels_too(make):
    problem = make(sections={"zones": {"healthy": "0.8*bmsy"}})
    assert problem.kobe("0.5*msy,msy", horizon=1).table["catch"].tolist() == pytest.approx(
        [6.25, 12.5]
    )
    assert problem.tune("quota(a)", {"a": "0:msy"}, horizon=1).estimates["a"] == pytest.approx(12.5)
    assert problem.quota(above="healthy").table["level"][0] == pytest.approx(40)


def test_a_level_that_looks_like_a_share_gets_a_warning(make):
    problem = make()
    assert "0.5*unfished" in problem.quota(above=0.5).warnings[0]
    assert "0.3*unfished" in problem.with_zones(critical=0.3).scenarios(only="msy").warnings[0]
    assert not make(K=1, initial=0.6).quota(above=0.5).warnings
