"""One quota, from what a manager knows."""

import html
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic

import bioecon
from bioecon.history.refit.record import recorded_surveys

STORED = Path(__file__).parents[1] / "stored"
ASSESSED = STORED / "release-0.2.0-assess.toml"
PROCEDURES = ["2-over-3", "index target", "refit 40-10", "refit ices", "last catch", "half msy"]


def document(path=ASSESSED):
    return tomllib.loads(path.read_text())


def first_quotas(problem, names=PROCEDURES, **settings):
    runs = problem.scenarios(only=names, horizon=1, replicates=8, **settings).details["runs"]
    by_scenario = runs.groupby("scenario", sort=False)["quota"]
    assert (by_scenario.nunique() == 1).all()
    return by_scenario.first().to_dict()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """An assessment, and the file that it saves."""
    path = tmp_path_factory.mktemp("advice") / "stock.toml"
    stock = bioecon.load("schaefer").with_catches(synthetic.fishery())
    stock = stock.with_payoff("10*C - 0.02*C^2").with_discount(0.05)
    result = stock.with_zones(critical="0.4*bmsy").assess(draws=200, peels=0)
    result.save(path)
    return result, path


@pytest.mark.long
def test_a_procedure_cannot_see_the_truth(saved):
    """The true stock, growth, shocks and catchability change, and the record does not."""
    names = [*PROCEDURES, "refit optimum"]
    problem = bioecon.load(saved[1])
    other = document(saved[1])
    other["estimates"]["draws"]["K"] = [2 * size for size in other["estimates"]["draws"]["K"]]
    for survey in other["estimates"]["surveys"].values():
        survey["q"] = [3 * q for q in survey["q"]]
    changed = bioecon.load(other).with_parameters(r=0.1, process_sd=0.4).with_initial(N=300)
    assert first_quotas(changed, names, seed=5) == first_quotas(problem, names)


@pytest.mark.slow
def test_a_later_quota_ignores_what_happened_within_the_lag():
    """A blow during year 22 first shows in the survey of 23, which is seen in 25."""
    loop = tomllib.loads((STORED.parent / "cases/advice/loop.toml").read_text())
    loop["scenarios"]["refit"]["every"] = loop["scenarios"]["trend"]["every"] = 1
    loop["parameters"]["blow"] = 0
    loop["controls"]["C"] = {}
    loop["states"]["B"]["next"] += " + where(year == 22, blow, 0)"
    result = bioecon.load(loop).scenarios(
        only=["refit", "trend", "rate"], horizon=25, replicates=3, vary={"blow": [0, -60]}
    )
    runs = result.details["runs"].dropna(subset="quota")
    quotas = runs.pivot_table("quota", ["scenario", "replicate", "year"], "blow")
    is_same = (quotas[0] == quotas[-60]).groupby("year").all()
    assert is_same.to_dict() == {21: True, 22: True, 23: True, 24: True, 25: False}


@pytest.mark.long
def test_a_grid_of_truths_is_hidden_from_the_procedures_and_pooled(saved):
    problem = bioecon.load(saved[1])
    result = problem.scenarios(
        only=["refit ices", "half msy"], horizon=50, replicates=40, vary={"r": [0.15, 0.5]}
    )
    table, advice = result.table, result.details["advice"].set_index("scenario")
    assert [*table["r"]] == [0.15, 0.15, 0.5, 0.5] and advice["quota"].notna().all()
    for name, rows in table.groupby("scenario"):
        assert advice["npv"][name] == pytest.approx(rows["npv"].mean())
        assert advice["worst_risk_3"][name] == rows["risk_3"].max() >= advice["risk_3"][name]
    assert len(result.plot().axes) == 2


@pytest.mark.slow
def test_a_saved_fit_goes_on_with_each_draws_catchability_and_error(saved):
    result, path = saved
    (name,) = document(path)["surveys"]
    draws = result.details["draws"]
    seen = []
    bioecon.load(path).scenarios(
        {"look": {"procedure": lambda data: seen.append(data.surveys[name][-1]) or 0}},
        horizon=2,
        replicates=1000,
    )
    first = np.log(seen[1])  # the survey of the first projected year
    level = np.log(draws["q"] * draws["final"])
    assert first.mean() == pytest.approx(level.mean(), abs=0.02)
    assert first.var() == pytest.approx(level.var() + (draws["sigma"] ** 2).mean(), rel=0.15)


@pytest.mark.slow
def test_a_file_without_catchabilities_gets_nearly_the_same(saved):
    older = document(saved[1])
    (kept,) = older["estimates"].pop("surveys").values()
    (found,) = recorded_surveys(bioecon.load(older)._model)
    assert np.log(found.q / kept["q"]).std() < 0.3 * np.log(kept["q"]).std() + 0.03
    assert np.median(found.sigma) == pytest.approx(np.median(kept["sigma"]), rel=0.15)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.toml")), ids=lambda path: path.name)
def test_every_stored_fit_gives_advice_with_no_set_up(path):
    result = bioecon.load(path).scenarios(
        only=["half msy", "last catch", "msy"], horizon=3, replicates=30
    )
    assert result.table["knows"].tolist() == ["data", "data", "truth"]
    assert result.details["advice"]["knows"][0] == "data"


@pytest.mark.slow
def test_the_quota_is_one_figure_whatever_the_horizon_and_the_report_agrees(saved, tmp_path):
    text = saved[1].read_text() + (
        '\n[scenarios.truth]\nrule = "msy"\n[scenarios.trend]\nrule = "two_over_three"\n'
        '[scenarios.refit]\nassessment = true\nrule = "rate(0.1)"\nevery = 5\n'
    )
    (tmp_path / "own.toml").write_text(text)
    problem = bioecon.load(tmp_path / "own.toml")
    short, long = (problem.scenarios(horizon=years, replicates=60) for years in (4, 70))
    pd.testing.assert_frame_equal(short.details["advice"], long.details["advice"])
    assert short.notes[0] == long.notes[0] and short.notes[0].startswith("Set a quota of")
    advice = short.details["advice"].set_index("scenario")
    name = advice.index[0]
    assert name != "truth" and advice["recommended"].sum() == 1
    assert advice["cost_of_ignorance"][name] == advice["npv"]["truth"] - advice["npv"][name]
    runs = short.details["runs"].query("scenario == @name").groupby("replicate")["quota"].first()
    assert runs.to_numpy() == pytest.approx(short.quota)


@pytest.mark.long
def test_the_report_opens_with_that_quota_and_no_other(saved, tmp_path):
    problem = bioecon.load(saved[1])
    answer = problem.scenarios(horizon=50, replicates=100).notes[0]
    problem.report(tmp_path / "r.html", horizon=10, replicates=100)
    page = html.unescape((tmp_path / "r.html").read_text())
    end = page.index("</section>", page.index("<h2>Findings"))
    opening = page[page.index("<h2>Recommendation") : end]
    assert answer.startswith("Set a quota of") and answer in opening
    assert "path starts with" not in opening and "A total harvest of" not in opening


UNKNOWN_SCALE = {
    "start": 2021,
    "reference": "K",
    "parameters": {"K": 10000},
    "states": {"N": {"initial": "K/2", "next": "N + 2000/K*N*(1 - N/K) - C"}},
    "controls": {"C": {"max": "N"}},
    "risk": {"parameters": {"K": "lognormal(10000, 0.7)"}, "replicates": 300},
}


def test_a_rule_that_sees_an_uncertain_stock_is_not_recommended():
    """MSY is 500 whatever K is, and the stock is at BMSY."""
    problem = bioecon.load(UNKNOWN_SCALE)
    alone = problem.scenarios(only="msy", horizon=20)
    assert alone.quota is None and "at the stated stock 500" in alone.notes[0]
    assert problem.scenarios(horizon=20).quota == pytest.approx(375)


def test_it_says_when_nothing_is_safe_enough():
    problem = bioecon.load(UNKNOWN_SCALE)
    result = problem.scenarios({"much": "quota(900)", "more": "quota(990)"}, horizon=20)
    assert result.quota is None and not result.details["advice"]["recommended"].any()
    assert "safe enough" in result.notes[0] and 'The safest is "much"' in result.notes[0]


@pytest.mark.long
def test_with_a_known_stock_an_optimum_that_mines_it_is_passed_over(make):
    problem = make(
        payoff="p*H - 0.1*H^2", sections={"risk": {"shocks": {"X": "lognormal(1, 0.05)"}}}
    )
    quotas = [
        problem.scenarios(only=["optimum", "lasting optimum"], horizon=years, replicates=50).quota
        for years in (1, 30)
    ]
    assert quotas[0] == pytest.approx(quotas[1], rel=1e-3)


@pytest.mark.slow
def test_a_better_survey_is_worth_more_until_it_costs_more(saved):
    result = bioecon.load(saved[1]).scenarios(
        {"it": {"C": "12*cpue[t-1]"}},
        horizon=10,
        replicates=200,
        vary={"sd": [0.05, 1], "cost": [0, 1000]},
    )
    npv = result.table.set_index(["sd", "cost"])["npv"]
    assert npv[0.05, 0] > npv[1, 0]
    assert npv[1, 0] - npv[1, 1000] == pytest.approx(1000 * (1.05 ** -np.arange(10.0)).sum())
    assert result.details["advice"].loc[0, ["sd", "cost"]].tolist() == [0.05, 0]


@pytest.mark.slow
def test_tuning_for_each_truth(make):
    tuned = make().tune(
        "rate(f)", {"f": "0:1"}, require="final >= 50", horizon=1, vary={"r": [0.5, 1]}
    )
    assert tuned.estimates["f"] == pytest.approx([22 / 60, 34 / 60], rel=1e-3)
    assert len(tuned.plot().axes) == 2 and "with r = 1" in tuned.text()


@pytest.mark.slow
def test_the_flags_make_a_procedure(cli, saved):
    rule = "--rule forty_ten --horizon 4 --replicates 10 --format csv"
    run = cli(f"scenarios {saved[1]} {rule} --refit --every 2 --change -0.01,0.02 --table runs")
    last = document(saved[1])["history"]["data"]["recorded_C"][-1]
    quotas = run.table.query("replicate == 1")["quota"].to_numpy()
    assert 0.99 <= round(quotas[0] / last, 9) <= 1.02 and quotas[0] == quotas[1] != quotas[2]
    assert cli(f"scenarios {saved[1]} --refit").status == 2


def test_a_depleted_stock_gets_no_quota_but_a_way_to_rebuild():
    problem = bioecon.load(UNKNOWN_SCALE).with_zones(critical="0.55*unfished")
    result = problem.scenarios(only=["moratorium", "half msy", "msy"], horizon=50)
    assert result.quota is None and "already over 99%" in result.notes[0]
    assert "and takes 250 in 2021" in result.notes[0] and "Not knowing" not in result.notes[0]


def test_a_quota_that_overfishes_says_so_as_kobe_does():
    problem = bioecon.load(UNKNOWN_SCALE).with_zones(critical="0.01*unfished")
    result = problem.scenarios({"once": {"C": "where(year == 2021, 600, 0)"}}, horizon=2)
    assert result.details["advice"]["first_overfishing"][0] == 1
    assert problem.kobe(600, horizon=1).table["p_no_overfishing"][0] == 0
    assert "above the MSY of 500" in result.notes[0]


@pytest.mark.slow
def test_old_surveys_get_a_warning(saved):
    newer = pd.DataFrame({"year": [2020, 2021, 2022], "catch": 40})  # synthetic
    problem = bioecon.load(saved[1])
    for stock, is_old in ((problem, False), (problem.with_catches(newer), True)):
        warnings = stock.scenarios(only="2-over-3", horizon=2, replicates=60).warnings
        assert any("last survey value is from 2019" in warning for warning in warnings) == is_old
