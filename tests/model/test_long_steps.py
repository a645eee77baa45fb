"""A step of several years, beside the same model with each step called a year."""

import numpy as np
import pandas as pd
import pytest

import bioecon
from bioecon import InputError

STOCK = """
start = 2000
{head}
[parameters]
r = 0.8
[states.X]
initial = 60
next = "X - H + r*(X - H)*(1 - (X - H)/100)"
[controls.H]
[economics]
payoff = "{price}*sqrt(H)"
discount = {rate}
{tail}
"""
RISK = '[risk]\nshocks = { X = "lognormal(1, 0.1)" }\nreplicates = 200'


@pytest.fixture
def pair(tmp_path):
    def both(price="1", long_price="1", tail=""):
        short, long = tmp_path / "short.toml", tmp_path / "long.toml"
        short.write_text(STOCK.format(head="step = 5", price=price, rate=0.02, tail=tail))
        long.write_text(STOCK.format(head="", price=long_price, rate=1.02**5 - 1, tail=tail))
        return bioecon.load(short), bioecon.load(long)

    return both


def test_a_path_is_the_same_with_its_years_named(pair):
    short, long = pair("exp(0.01*t)*step", "exp(0.05*t)*5")
    ours, theirs = short.optimize(horizon=60), long.optimize(horizon=12)
    assert ours.table["year"].tolist() == list(range(2000, 2060, 5))
    assert "over 60 years" in ours.title
    columns = ["X", "H", "payoff", "shadow_X"]
    np.testing.assert_allclose(ours.table[columns], theirs.table[columns], rtol=1e-6)
    assert ours.npv == pytest.approx(theirs.npv, rel=1e-9)


@pytest.mark.slow
def test_the_long_run_is_the_same(pair):
    short, long = pair()
    ours, theirs = short.steady_state(), long.steady_state()
    columns = ["X", "H", "payoff", "shadow_X"]
    np.testing.assert_allclose(ours.table[columns], theirs.table[columns], rtol=1e-8)
    assert "every 5 years" in ours.notes[0]
    assert short.optimize(horizon="inf").npv == pytest.approx(long.optimize(horizon="inf").npv)
    assert short.compare().passed


@pytest.mark.slow
def test_a_policy_is_the_same(pair):
    short, long = pair(tail=RISK)
    ours, theirs = short.policy(horizon=50), long.policy(horizon=10)
    assert "over 50 years" in ours.title
    np.testing.assert_allclose(ours.table, theirs.table, rtol=1e-6, atol=1e-7)


def test_msy_and_quotas_are_so_much_a_year(pair):
    short, long = pair(tail=RISK)
    assert short.equilibria().table["harvest"].max() == pytest.approx(0.8 * 100 / 4 / 5)
    ours, theirs = short.quota(above=40, horizon=50), long.quota(above=40, horizon=10)
    assert 5 * ours.table["quota"][0] == pytest.approx(theirs.table["quota"][0])
    ours, theirs = short.kobe([3, 4], horizon=20).table, long.kobe([15, 20], horizon=4).table
    assert ours["year"].unique().tolist() == [2000, 2005, 2010, 2015]
    assert ours["p_both"].tolist() == theirs["p_both"].tolist()


@pytest.mark.parametrize("tail", ["", RISK])
@pytest.mark.slow
def test_scenarios_are_the_same(pair, tail):
    short, long = pair(tail=tail)
    only = ["optimum", "msy", "70% rule", "moratorium"]
    ours, theirs = short.scenarios(only=only, horizon=50), long.scenarios(only=only, horizon=10)
    alike = ["npv", "final", "lowest", "healthy"]
    np.testing.assert_allclose(ours.table[alike], theirs.table[alike], rtol=1e-6)
    np.testing.assert_allclose(5 * ours.table["mean_harvest"], theirs.table["mean_harvest"], 1e-6)
    np.testing.assert_allclose(ours.table["years_to_recover"], 5 * theirs.table["years_to_recover"])
    assert ours.details["paths"]["year"].max() == 2050


def test_a_lag_is_a_step_and_a_simulation_names_its_years(pair):
    short, _ = pair()
    table = short.simulate(horizon=10).table
    assert table["year"].tolist() == [2000, 2005, 2010]
    assert table["X"][1] == pytest.approx(60 + 0.8 * 60 * 0.4)


def test_what_goes_by_years_is_refused(pair):
    short, _ = pair()
    with pytest.raises(InputError, match=r"ends within a step.*like 15 years"):
        short.optimize(horizon=12)
    with pytest.raises(InputError, match="year by year, but a step is 5 years"):
        short.with_catches(pd.DataFrame({"year": [2000, 2001], "catch": 1.0})).simulate()
    with pytest.raises(InputError, match="year by year, but a step is 5 years"):
        short.scenarios({"late": {"rule": "msy", "every": 3}})


@pytest.mark.parametrize("step", ["2.5", "0", "-5", "1000"])
def test_a_step_is_whole_years_or_an_equal_part_of_one(tmp_path, step):
    (file := tmp_path / "a.toml").write_text(
        STOCK.format(head=f"step = {step}", price=1, rate=0.1, tail="")
    )
    with pytest.raises(InputError, match="whole number of years up to 100"):
        bioecon.load(file)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 5])
def test_a_standard_scenario_that_needs_msy_is_left_out_if_there_is_none(make, step):
    sections = {"step": step, "reference": "K", "risk": {"observation_cv": 0.2}}
    stock = make("1.1*X - H", payoff=None, sections=sections)
    names = stock.scenarios(horizon=10, replicates=5).table["scenario"].tolist()
    assert "moratorium" in names and "3/4 msy" not in names
