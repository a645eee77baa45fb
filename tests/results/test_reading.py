"""Answers come first, fit a screen, and say no more digits than are known."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import synthetic

import bioecon
from bioecon import InputError
from bioecon.results.result import Answer, Result
from bioecon.results.wording import with_interval

FIT = Path(__file__).parents[1] / "stored/format-1-fit.toml"


@pytest.mark.parametrize(
    ("command", "answer"),
    [
        ("steady harp-seal", "2 steady states are optimal (proved)"),
        ("steady harp-seal --discount 0:0.1:0.002", "of the 51 cases"),
        ("optimize harp-seal", "present value is 35,298,421 Canadian dollars"),
        ("optimize harp-seal --discount 0:0.1:0.002", "Over 51 paths"),
        ("compare log-utility", "Ipopt returns every steady state"),
        ("equilibria schaefer", "MSY is 750 a year"),
        ("simulate harp-seal", "The stock is lowest in"),
        ("scenarios harp-seal", "earns most"),
        (f"scenarios {FIT} --horizon 10 --only msy --only pbr", "chance of collapse"),
        ("policy log-utility", "From the initial stock the value is"),
        ("tune schaefer --rule rate(f) --free f=0:1 --horizon 5", "candidates, f = "),
        ("quota schaefer", "A total harvest of"),
        ("kobe schaefer", "is the largest"),
        ("reconstruct bering-bowhead", "K = 10,369"),
        ("sensitivity bering-bowhead --vary target=100", "K runs from 10,330 to 10,370"),
        ("fit schaefer --catch data.csv", "The surveys give r = "),
        ("montecarlo bering-bowhead --draw K=uniform(11000,12000) --draws 300", "median stock"),
        ("classical --mean-catch 219 --r 0.05", "4,380 by catch over r"),
        ("verify bering-bowhead", "Passed"),
    ],
)
def test_the_answer_comes_first_and_all_fits_a_screen(cli, command, answer):
    synthetic.fishery().to_csv("data.csv", index=False)
    out = cli(command).out
    assert answer in " ".join(out.split("\n\n")[1].split()) and len(out.splitlines()) <= 45


def test_what_is_left_out_is_offered_and_verbose_gives_every_note(cli, seal):
    result = seal.scenarios(only=["optimum", "pbr"], horizon=10)
    brief, full = result.text(), " ".join(result.text(verbose=True).split())
    assert brief.endswith("gives more.") and "gives more" not in full
    assert all(note in full for note in result.notes) and "harvest_cv" not in brief
    command = "scenarios harp-seal --only pbr --horizon 5"
    assert "--verbose gives more" in cli(command).out
    assert "What each earns" in cli(f"{command} --verbose").out


@pytest.mark.long
def test_compare_leads_with_the_papers_table_only_for_the_papers_problem(cli):
    out = cli("compare harp-seal").out
    assert re.search(r"X\* +P\* +H\* +Y\*", out) and "(a)" not in out
    for source in ("analytic", "numeric", "Table 6"):
        assert re.search(f"{source} +1,228,387 +340,461 +167,430 +45,373", out)
    assert out.lower().index("satiated") == out.index("Satiated means")
    assert "Table 6" not in cli("compare harp-seal --set a=30").out


@pytest.mark.slow
def test_verify_still_says_where_a_paper_is_wrong(cli):
    assert "stationary point, but not optimal" in " ".join(cli("verify harp-seal").out.split())


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ((8104766, 7678386, 8529664), "8.1 million (95% interval 7.68 million to 8.53 million)"),
        ((0.35123, 0.2812, 0.4471), "0.35 (95% interval 0.28 to 0.45)"),
        ((100.2345, 100.2312, 100.2391), "100.2345 (95% interval 100.2312 to 100.2391)"),
        ((1234.5678, float("nan"), float("nan")), "1,235"),
    ],
)
def test_prose_is_rounded_to_what_is_known(figures, words):
    assert with_interval(*figures) == words


def test_units_reach_prose_tables_and_pictures_but_no_column(make):
    plain, stated = make(), make(sections={"units": {"X": "t", "H": "t", "payoff": "euros"}})
    result = stated.steady_state()
    assert "X at 45 t" in result.notes[
        0
    ] and "X and H are in t. The payoff a year is in euros." in result.text(width=200)
    assert result.table.equals(plain.steady_state().table)
    assert stated.optimize(horizon=3).plot().axes[0].get_ylabel() == "X (t)"
    assert "MSY is 12.5 t a year" in stated.equilibria().notes[0]
    with pytest.raises(InputError, match=r"units: unknown name 'x'\. Did you mean 'X'"):
        make(sections={"units": {"x": "t"}})


@pytest.mark.slow
def test_a_problem_sets_its_own_zones(cli, make):
    """At a rate f the logistic stock rests at K (1 - f/r): here 117% of BMSY."""
    rule, zones = {"f": "rate(0.2075)"}, {"healthy": "0.8*bmsy", "critical": "0.4*bmsy"}
    assert make().scenarios(rule).table["zone"][0] == "cautious"
    own = make(sections={"zones": zones}).scenarios(rule)
    assert own.table.loc[0, ["zone", "healthy"]].tolist() == ["healthy", 1]
    assert "healthy at 40% of its unfished size" in " ".join(own.notes)
    assert make().with_zones(critical=59).scenarios(rule).table["zone"][0] == "critical"
    synthetic.fishery().to_csv("data.csv", index=False)
    cli("fit schaefer --catch data.csv --bootstrap 9 --zone healthy=0.8*bmsy --save s.toml")
    assert "healthy at 40%" in cli("scenarios s.toml --only msy --horizon 3").out


@pytest.mark.parametrize(
    ("levels", "said"),
    [
        ({"healthy": 0.8}, "in that order"),
        ({"helthy": 50}, "Did you mean 'healthy'"),
        ({"healthy": "X/2"}, "zones.healthy: this cannot depend on X"),
    ],
)
def test_bad_zones_are_explained(make, levels, said):
    with pytest.raises(InputError, match=said):
        make().with_zones(**levels)


def test_the_advice_is_the_best_safe_policy_and_names_what_it_gives_up(make):
    policies = {"mine": "rate(1)", "keep": "rate(0.2)", "idle": "moratorium"}
    advice = make(discount=0.9).scenarios(policies, horizon=20).notes[0]
    assert (
        '"keep" earns most' in advice
        and '"mine" earns most of all' in advice
        and "critical zone." in advice
    )
    assert "The safest is" in make().scenarios({"a": "rate(1)", "b": "rate(0.4)"}).notes[0]


@pytest.mark.parametrize(
    ("line", "offered"), [("stea", "steady"), ("steady harp-seal-", "harp-seal-existence")]
)
@pytest.mark.slow
def test_the_shell_completes_commands_and_problems(line, offered):
    asked = {"COMP_WORDS": f"bioecon {line}", "COMP_CWORD": str(len(line.split()))}
    run = subprocess.run(
        [sys.executable, "-m", "bioecon"],
        env=os.environ | asked | {"_BIOECON_COMPLETE": "complete_bash"},
        capture_output=True,
        text=True,
    )
    assert run.stdout.split() == [offered]


def test_under_shocks_the_advice_passes_over_a_policy_that_risks_collapse(make):
    risky = make(discount=0.9, sections={"risk": {"shocks": {"X": "lognormal(1, 0.05)"}}})
    policies = {"mine": "rate(1)", "keep": "rate(0.2)"}
    advice = risky.scenarios(policies, horizon=20, replicates=200).notes[0]
    assert 'at most a 5% chance of collapse, "keep" earns most' in advice
    assert advice.endswith("but its chance of collapse is over 99%.")


def test_a_further_table_does_not_hide_that_its_check_failed():
    failed = Result(
        title="",
        _table=pd.DataFrame(),
        notes=(Answer("FAILED"),),
        passed=False,
        _details={"more": pd.DataFrame({"x": [1]})},
    )
    assert "FAILED" in failed._detail("more").text()


def test_a_sweep_of_rates_shows_the_first_and_the_long_run_harvests(make):
    """Clark's escapement model: the optimum goes at once to where F'(S) = discount."""
    stock = make("S + r*S*(1 - S/K)")
    result = stock.optimize([0.05, 0.1, 0.2], horizon=40)
    summary = result.details["summary"]
    escapement = 50 * (1 - summary["discount"] / 0.5)
    growth = 0.5 * escapement * (1 - escapement / 100)
    assert list(summary["first_H"]) == pytest.approx(list(60 - escapement))
    assert list(summary["long_run_H"]) == pytest.approx(list(growth), rel=1e-5)
    assert list(summary["long_run_X"]) == pytest.approx(list(escapement + growth), rel=1e-5)
    text = " ".join(result.text().split())
    assert "start with H at 15 to 30. In the long run they have H at 10.5 to 12.3" in text
    assert "12.375" in text and "residual" not in text


@pytest.mark.slow
def test_the_long_run_of_pulses_is_their_mean_with_or_without_an_end():
    fishery = bioecon.load("gordon-schaefer-textbook")
    endless = fishery.optimize(horizon="inf")
    cycle = endless.table["Y"].tail(4)
    assert (cycle > 1e-6).sum() == 1
    for result in (endless, fishery.optimize(horizon=100)):
        assert result.details["summary"]["long_run_Y"][0] == pytest.approx(cycle.mean(), rel=1e-2)
        assert result.details["summary"]["period"][0] == 4
    assert "round a cycle" in " ".join(fishery.optimize([0.05, 0.051]).notes)


@pytest.mark.parametrize(
    ("model", "request_"),
    [
        ({"following": "X - H", "payoff": "sqrt(H)"}, {}),
        ({"following": "X - H", "payoff": "sqrt(H)"}, {"horizon": 5}),
        ({"following": "X - H", "most": "0.01"}, {}),
        ({"r": 0.02, "initial": 50, "most": "0.515"}, {"horizon": 50}),
        ({"r": 0.01, "payoff": "log(H)", "initial": 30}, {"horizon": 20, "terminal": {"X": 30}}),
    ],
    ids=["mine", "short", "slow mine", "above MSY", "pinned"],
)
def test_a_path_that_drifts_however_slowly_has_no_long_run(make, model, request_):
    result = make(**model).optimize([0.03, 0.04], **request_)
    assert result.details["summary"]["long_run_H"].isna().all()
    assert any("not seen to settle" in note for note in result.notes)


@pytest.mark.parametrize("horizon", [100, 300, "inf"])
def test_a_long_run_has_only_the_digits_that_are_known(make, horizon):
    """The golden rule: r(1 - 2X/K) = discount, or extinction where the discount exceeds r."""
    stock = make(payoff="sqrt(H)", r=0.3)
    summary = stock.optimize([0.03, 0.1, 0.5], horizon=horizon).details["summary"]
    for found, exact in zip(summary["long_run_X"], [45, 100 / 3, 0]):
        digits = len(repr(found).partition(".")[2].rstrip("0"))
        assert abs(found - exact) <= 2 * 10.0**-digits
    assert summary["long_run_X"][2] == 0


def test_a_sweep_of_steady_states_says_what_discounting_does(make):
    answer = " ".join(make().steady_state([0.05, 0.25]).notes)
    assert "of 0.05 and 0.25, the optimal stock goes from 45 to 25." in answer


@pytest.mark.long
def test_a_comparison_prints_when_no_control_reaches_a_state(make):
    weather = {"states": {"W": {"initial": 1.2, "next": "0.5 + 0.5*W"}}}
    stock = make("X + W*r*X*(1 - X/K) - H", "sqrt(H)", sections=weather)
    assert "Short programs pinned" in stock.compare().text(verbose=True)


@pytest.mark.parametrize("method", ["derive", "equilibria", "steady_state"])
def test_a_warning_is_printed_once(make, method):
    result = getattr(make(), method)()._with_warnings(["the data are old."])
    assert result.text().count("the data are old") == 1
