"""Stocks that are awkward as real ones are, and the advice that follows. All data are synthetic."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic
from scipy.integrate import solve_ivp

import bioecon
from bioecon.history.bayes import geometry, nuts, tries
from bioecon.history.bayes.density import Density
from bioecon.history.bayes.posterior import drawn
from bioecon.history.bayes.statespace import state_space
from bioecon.history.priors import read_priors

CASES = Path(__file__).parents[1] / "cases"
CATCHES = np.array([50, 120, 200, 240, 260, 230, 180, 90, 60, 60, 120, 200, 220, 150, 100.0])
YEARS = np.arange(2001, 2001 + len(CATCHES))


def stock_in(folder, catches, problem=None):
    model = bioecon.load(CASES / folder / problem if problem else "schaefer")
    return model.with_catches(CASES / folder / catches)


def density_of(problem, priors):
    model = problem._model
    density = Density(state_space(model, ["r", "K"], read_priors(model, priors)))
    geometry.settle(density, density.space)
    return density


@pytest.mark.slow
def test_a_december_survey_gives_the_true_growth_rate(cli, case):
    case("survey-timing")
    by_fraction = cli("fit schaefer --catch data.csv --save s.toml --format csv").estimates
    assert by_fraction[["r", "K", "msy"]].tolist() == pytest.approx([0.8, 1000, 200], rel=0.02)
    assert cli("fit s.toml --format csv").estimates["r"] == pytest.approx(
        by_fraction["r"], rel=1e-5
    )
    pd.read_csv("data.csv").drop(columns="year.index1").to_csv("plain.csv", index=False)
    by_flag = cli("fit schaefer --catch plain.csv --timing index1=0.95 --format csv").estimates
    assert by_flag["r"] == pytest.approx(by_fraction["r"], rel=1e-5)
    assert "Did you mean 'index1'" in cli("fit schaefer --catch plain.csv --timing index=1").err
    assert "Give 0 to 1" in cli("fit schaefer --catch plain.csv --timing index1=7").err


def pulsed_in_spring():
    """The stock after six months, where all growth comes in the second quarter."""
    size, seen = 1000.0, []
    for catch in CATCHES:
        for quarter in range(4):
            seen += [size] * (quarter == 2)
            size += 0.8 * size * (1 - size / 1000) * (quarter == 1) - catch / 4
    motion = "N + where(sin(2*pi*t) > 0.9, r, 0)*N*(1 - N/K) - C"
    return {"next": motion}, {"step": 0.25}, seen


def flowing():
    size, seen = 1000.0, []
    for catch in CATCHES:
        rate = lambda _, n, catch=catch: 0.8 * n * (1 - n / 1000) - catch  # noqa: E731
        middle, size = solve_ivp(rate, (0, 1), [size], t_eval=[0.5, 1], rtol=1e-11).y[0]
        seen.append(middle)
    return {"rate": "r*N*(1 - N/K) - C"}, {}, seen


@pytest.mark.parametrize("kind", [pulsed_in_spring, flowing])
def test_a_survey_sees_the_stock_that_the_model_has_within_the_year(kind):
    motion, top, seen = kind()
    counts = {"year": YEARS, "index": seen, "cv": [0.01] * len(seen)}
    problem = bioecon.load(
        top
        | {
            "parameters": {"r": 0.5, "K": 1500},
            "states": {"N": {"initial": "K"} | motion},
            "controls": {"C": {}},
            "history": {"data": {"year": YEARS, "catch": CATCHES}},
            "surveys": {"july": {"timing": 0.5, "data": counts}},
        }
    )
    assert problem.fit().estimates == pytest.approx({"r": 0.8, "K": 1000}, rel=1e-3)
    density = density_of(problem, {"process_sd": 0})
    density.whiten(np.zeros(density.mixed), np.eye(density.mixed))
    density(np.array([density.space.priors["r"].raw(0.8), np.log(1000), 0, 0]))
    np.testing.assert_allclose(np.exp(density.by_year("sighted 0")[:-1]), seen, rtol=1e-4)


def test_reference_points_are_those_of_the_present_regime():
    result = stock_in("regime-msy", "data.csv", "model.toml").fit("r_early,r_late,K")
    rows = result.table.set_index("name")["estimate"]
    assert rows["msy"] == pytest.approx(50, rel=0.02) and "productivity of 2020" in result.notes[0]
    years = result.details["trajectory"].set_index("year").dropna()
    fmsy = np.where(years.index < 2005, rows["r_early"], rows["r_late"]) / 2
    np.testing.assert_allclose(
        years["f_over_fmsy"], years.eval("catch/abundance") / fmsy, rtol=1e-6
    )


def test_kobe_judges_each_year_by_its_own_productivity(make):
    following = "X + where(year < 3, r, r/5)*X*(1 - X/K) - H"
    table = make(following, initial=80).kobe([6], horizon=5).table  # FMSY falls to 0.05
    assert table["p_no_overfishing"].tolist() == [1, 1, 1, 0, 0]


def test_a_change_that_is_past_leaves_a_steady_state(make):
    following = "X + where(year < 2005, 2*r, r)*X*(1 - X/K) - H"
    state = make(following, sections={"start": 2005}).steady_state().table.iloc[-1]
    assert state["X"] == pytest.approx(100 * (1 - 0.05 / 0.5) / 2)
    with pytest.raises(bioecon.InputError, match="changes with year"):
        make(following, sections={"start": 2004}).steady_state()


def test_a_year_with_no_catch_has_a_gradient():
    density = density_of(stock_in("nan-gradient-zero-catch", "catches.csv", "p.toml"), None)
    point, way = np.random.default_rng(0).normal(0, 0.3, (2, density.size))
    slope = (density(point + 1e-6 * way)[0] - density(point - 1e-6 * way)[0]) / 2e-6
    assert density(point)[1] @ way == pytest.approx(slope, rel=1e-5)


@pytest.mark.long
def test_divergences_bring_smaller_steps(monkeypatch):
    sample, acceptances = nuts.sample, []

    def diverging_once(density, starts, settings, *others):
        acceptances.extend([settings.acceptance] * (settings != tries.PILOT))
        chains = sample(density, starts, settings, *others)
        chains.diverged[:] = False
        chains.diverged[0, 0] = len(acceptances) == 1
        return chains

    monkeypatch.setattr(nuts, "sample", diverging_once)
    stock = bioecon.load("schaefer").with_catches(synthetic.fishery())
    found = tries.posterior(density_of(stock, {"process_sd": 0}), 1000, 0)
    assert acceptances == [0.9, 0.98] and not found.draws.diverged.any()


def test_chains_that_are_too_short_are_pooled_chain_by_chain():
    density = density_of(
        bioecon.load("schaefer").with_catches(synthetic.fishery()), {"process_sd": 0}
    )
    first, second = (drawn(density, nuts.Settings(2, 30, n, 0.8), [n]) for n in (5, 7))
    both = first.then(second)
    assert both.by_chain(both.values["r"])[1].tolist() == [
        *first.values["r"][5:],
        *second.values["r"][7:],
    ]
    np.testing.assert_array_equal(both.levels[:, 5:12], second.levels[:, :7])


def saved(problem, draws, **final):
    """As `assess` would save it, with these draws."""
    estimates = {"method": "assess", "version": "0.3.0", "seed": 0, "year": 0, "final": final}
    return bioecon.load(problem | {"estimates": estimates | {"draws": draws}})


LOGISTIC = {
    "reference": "K",
    "parameters": {"r": 0.08, "K": 1000, "process_sd": 0},
    "states": {"N": {"initial": "K", "next": "N + step*r*N*(1 - N/K) - C"}},
    "controls": {"C": {}},
}


@pytest.mark.parametrize("step", [1, "1/4", "1/12"])
@pytest.mark.long
def test_a_yearly_process_error_stays_yearly(step):
    parameters = {"r": 1e-9, "K": 1000, "process_sd": 0.1}
    problem = saved(LOGISTIC | {"step": step, "parameters": parameters}, {"N": [500] * 2}, N=500)
    row = problem.scenarios({"none": "moratorium"}, horizon=1, replicates=20_000).table.iloc[0]
    assert np.log(row["final_upper"] / row["final_lower"]) / 3.92 == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize("median", [0.08, 0.04])
@pytest.mark.long
def test_draws_whose_optimum_is_extinction_are_in_the_interval(median):
    rates = np.linspace(0.02, 0.14, 40)  # the optimum is K (1 - 0.05/r)/2, or else 0
    document = LOGISTIC | {"step": 1, "parameters": {"r": median, "K": 1000}}
    problem = saved(document, {"r": rates}, N=500).with_payoff("5*C")
    result = problem.steady_state(0.05)
    row = result.table.query("verdict == 'optimal'").iloc[0]
    assert row["N_lower"] == 0 and row["N_upper"] == pytest.approx(317.5, rel=0.01)
    assert f"extinction in about {(rates < 0.05).sum()} of the 40" in result._answer


@pytest.mark.slow
def test_draws_with_no_msy_are_never_healthy():
    dying = {
        "parameters": {"a": 0.4, "process_sd": 0},
        "states": {"N": {"initial": 900, "next": "0.8*N + a*N/(1 + N/1000) - C"}},
        "controls": {"C": {}},
    }
    problem = saved(dying, {"a": [0.4, 0.4, 0.4, 0.19]}, N=900)
    assert problem.kobe([0], horizon=2).table["p_both"].tolist() == pytest.approx([0.75] * 2, 0.04)
    row = problem.scenarios({"none": "moratorium"}, horizon=2, replicates=4000).table.iloc[0]
    assert row["p_collapse"] == pytest.approx(0.25, abs=0.03)
    assert problem.quota(probability=0.6, above="0.5*unfished", horizon=2).table["quota"][0] > 0
    with pytest.raises(bioecon.SolveError):
        problem.quota(probability=0.9, above="0.5*unfished", horizon=2)


def test_kobes_own_catches_are_a_twentieth_of_msy_apart():
    catches = bioecon.load("schaefer").with_parameters(r=0.4).kobe().table["catch"].unique()
    assert catches[-1] == 1500 and np.diff(catches).max() == 50


@pytest.mark.long
def test_an_assessment_says_which_draws_have_no_msy():
    result = stock_in("kobe-no-msy-is-green", "declining.csv", "declining.toml").assess(peels=0)
    green = result.details["kobe"].query("not overfished and not overfishing")["probability"]
    assert green.item() < 0.01 and "has no MSY" in " ".join(result.warnings)


@pytest.mark.long
def test_a_depleted_start_is_named_and_failed_checks_lead_the_advice(cli, case):
    case("starts-depleted")
    run = cli("assess schaefer --catch data.csv --peels 2 --save s.toml")
    assert "--estimate r,K,depletion" in " ".join(run.out.split())
    assert "Checks that fail" in " ".join(run.out.split())
    for command in ("kobe", "scenarios --horizon 5", "quota --horizon 5"):
        first_note = " ".join(cli(f"{command} s.toml").out.split("\n\n")[1].split())
        assert first_note.startswith("Warning") and "checks failed" in first_note


@pytest.mark.long
def test_surveys_that_start_late_converge():
    table = stock_in("late-survey-slow", "data.csv").assess(peels=0).table
    assert table["rhat"].max() < 1.01


@pytest.mark.long
def test_the_sampler_needs_no_cache_folder(write):
    blocked = write("not-a-folder", "x") / "cache"
    code = "from bioecon.history.bayes import nuts; nuts._import_nutpie()"
    environment = os.environ | {"XDG_CACHE_HOME": str(blocked)}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0
