"""The search by simulation, and the planner that is built on it."""

from dataclasses import replace

import numpy as np
import pytest
import research
from battery import BruteForce, Case

import bioecon
from bioecon import InputError, SolveError
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.shooting import Shooting
from bioecon.optimum.domain import bounds
from bioecon.optimum.path import programs, solver
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.path.search import peaks_of
from bioecon.optimum.steady import verdict

QUICK = ["age10", "capital", "aquaculture", "gisser"]


def model_of(name):
    return bioecon.load(research.path_of(name))


def shooting(problem, periods=6):
    model = problem._model
    limits = [*bounds(model.equations), *model.equations.constraints]
    found = Shooting(model, 0.05, periods, limits, scales_of(model), True, {})
    found.select(0, periods)
    return found


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name in QUICK else pytest.mark.long)
        for name in research.BEST
        if name not in research.BEATEN
    ],
)
def test_a_research_model_reaches_its_best_known_value(name):
    assert research.is_best(name, model_of(name).optimize().npv)


@pytest.mark.slow
def test_pulses_on_ten_ages_beat_the_best_known_value_in_a_plain_loop():
    result = model_of("age10").optimize()
    weight = np.array([0.1, 0.35, 0.8, 1.4, 2.2, 3.2, 4.4, 5.8, 7.3, 9.0])
    mature = np.array([0, 0, 0.05, 0.2, 0.5, 0.8, 0.95, 1, 1, 1])
    selected = np.array([0.05, 0.3, 0.6, 0.85, 1, 1, 1, 1, 1, 1])
    fish = 500 * np.exp(-0.5 * np.arange(10))
    value = 0
    for year, effort in enumerate(result.table["E"][:100]):
        assert 0 <= effort <= 0.95
        value += (weight @ (selected * effort * fish) - 300 * effort) / 1.03**year
        spawners = (mature * weight) @ fish
        left = np.exp(-0.2) * fish * (1 - selected * effort)
        fish = np.array([1.5 * spawners / (1 + spawners / 400), *left[:8], left[8] + left[9]])
    assert result.npv == pytest.approx(value, rel=1e-8)
    assert research.is_best("age10", value)


def test_a_simulated_path_is_worth_what_a_plain_loop_gives(make):
    sections = {"economics": {"scrap": "2*X", "constraints": ["H <= 0.5*X"]}}
    problem = make("X + r*X[t-1]*(1 - X/K) - H", "(p + t)*sqrt(H)", sections=sections)
    run = shooting(problem).run(np.array([[0.1], [1.0], [0.5], [0.0], [0.9], [0.3]]))
    stock, before, value = 60.0, 60.0, 0.0
    for year, harvest in enumerate(run.series[1, :6]):
        assert harvest == pytest.approx(stock / 2) if year == 1 else harvest < stock / 2
        value += (5 + year) * harvest**0.5 / 1.05**year
        stock, before = stock + 0.5 * before * (1 - stock / 100) - harvest, stock
    assert run.value == pytest.approx(value + 2 * stock / 1.05**6) and not run.is_penalised


@pytest.mark.parametrize("name", ["delayed-recruitment", "reef-fishery", "irreversible-capital"])
def test_its_gradient_is_that_of_its_value(name):
    simulation = shooting(bioecon.load(name), periods=12)
    shares = np.random.default_rng(0).uniform(0.05, 0.3, (12, len(bioecon.load(name).controls)))
    steps = 1e-6 * np.eye(shares.size).reshape(-1, *shares.shape)
    slopes = [(simulation.value(shares + h) - simulation.value(shares - h)) / 2e-6 for h in steps]
    simulation.value(shares)
    np.testing.assert_allclose(simulation.gradient().ravel(), slopes, 1e-5, 1e-6 * np.ptp(slopes))


def test_the_search_keeps_a_peak_in_each_basin():
    lake = bioecon.load(research.path_of("x").parents[1] / "models/lake-unbounded.toml")
    peaks = peaks_of(lake.with_initial(x=0.73)._model, 0.03, Goal(160, scrap=False))
    middles = [peak.series[0, 80] for peak in peaks]
    assert middles[0] == pytest.approx(0.32, abs=0.01) and max(middles) == pytest.approx(1.87, 0.01)


@pytest.mark.slow
def test_one_start_is_a_single_local_solve(make):
    """Each year's payoff has a broad low peak at H = 2, and a narrow high one near 9."""
    problem = make("X", "exp(-(H - 2)^2/9) + 2*exp(-40*(H - 9.3)^2)", most=10)
    local = problem.optimize(horizon=3, starts=1)
    np.testing.assert_allclose(local.table["H"], 2)
    assert local.details["summary"]["starts"][0] == 1 and "a local optimum" in local.notes[1]
    assert problem.optimize(horizon=3, starts=200).npv > 1.3 * local.npv
    with pytest.raises(InputError, match="starts"):
        problem.steady_state(starts=0)


@pytest.mark.parametrize("payoff", ["(5 - 1/(x + 1e-9))*u", "u**1.3"])
@pytest.mark.long
def test_pulses_in_a_sweep_earn_what_a_dynamic_programme_does(payoff):
    case = Case("pulses", {"x": "x + 0.35*x*(1 - x) - u"}, payoff, "x", [0.86], [1.3], 0.05)
    for rate, value in case.problem().optimize([0.03, 0.07, 0.11], horizon=24).npv.items():
        reached = BruteForce(replace(case, rate=rate)).payoffs(np.array([0.86]), range(24, 0, -1))
        assert value == pytest.approx(reached.sum(), rel=1e-3) and value > reached.sum() - 1e-9


def test_unstable_dynamics_are_solved_without_the_search():
    """A linear-quadratic regulator, whose value is given by Riccati's recursion."""
    document = {
        "states": {"x": {"initial": 1, "min": "-inf", "next": "1.8*x + u"}},
        "controls": {"u": {"min": "-inf"}},
        "economics": {"cost": "x^2 + u^2", "discount": 0.05},
    }
    cost = 0.0
    for _ in range(100):
        cost = 1 + 1.8**2 * cost / 1.05 / (1 + cost / 1.05)
    assert bioecon.load(document).optimize().npv == pytest.approx(-cost)


def test_a_program_is_built_once(monkeypatch, make):
    built, usual = [], programs.transcribe
    monkeypatch.setattr(programs, "transcribe", lambda *given: built.append(1) or usual(*given))
    problem = make(payoff="p*H - 0.123*H^2")
    values = [problem.optimize(horizon=9, terminal={"X": end}).npv for end in (50, 70, 50)]
    assert len(built) == 1 and values[0] == values[2] > values[1]


def test_a_spent_budget_is_an_error_that_says_so(monkeypatch, make):
    monkeypatch.setattr(solver, "ITERATIONS", 0)
    monkeypatch.setattr(solver, "LEAST_WORK", 0)
    with pytest.raises(SolveError, match="budget"):
        make().optimize(horizon=9)


@pytest.mark.long
def test_steady_states_outlive_a_spent_budget(monkeypatch):
    monkeypatch.setattr(solver, "ITERATIONS", 0)
    monkeypatch.setattr(solver, "LEAST_WORK", 0)
    found = bioecon.load("gordon-schaefer-textbook").steady_state()
    assert found.table["X"][0] == pytest.approx(0.5676175) and "budget" in " ".join(found.notes)


@pytest.mark.slow
def test_a_rival_too_short_to_tell_leaves_a_verdict_undetermined(monkeypatch):
    monkeypatch.setattr(verdict, "RIVAL_VARIABLES", 30)
    assert model_of("capital").steady_state().table["verdict"].tolist() == ["undetermined"]


def test_a_state_that_pays_minus_infinity_is_not_called_optimal():
    found = model_of("dasgupta-heal").steady_state()
    assert found.table[["payoff", "verdict"]].to_numpy().tolist() == [[-np.inf, "undetermined"]]
    assert "runs down: nothing can raise S" in " ".join(found.notes)


@pytest.mark.long
def test_a_steady_state_with_many_corners_is_found_where_the_path_rests():
    problem = model_of("forest12")
    (row,) = problem.steady_state().table.to_dict("records")
    middle = problem.optimize(horizon=110).table.iloc[75]
    assert [row[name] for name in problem.states] == pytest.approx(
        [*middle[[*problem.states]]], 1e-3
    )


@pytest.mark.parametrize(("growth", "horizon"), [(1.2, 200), (1.08, "inf")])
@pytest.mark.slow
def test_units_follow_a_stock_that_grows_without_limit(make, growth, horizon):
    """With log utility, a share of the stock is eaten that depends only on the years left."""
    problem = make(f"{growth}*S", "log(H)", initial=1)
    factor, years = 1 / 1.05, 2000 if horizon == "inf" else horizon
    shares = (1 - factor) / (1 - factor ** np.arange(years, 0, -1))
    stocks = np.append(0, np.cumsum(np.log(growth * (1 - shares[:-1]))))
    value = (stocks + np.log(shares)) @ factor ** np.arange(years)
    assert problem.optimize(horizon=horizon).npv == pytest.approx(value)
