"""Continuous time, against closed forms and SciPy's own integrator."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import bioecon
from bioecon import InputError
from bioecon.optimum.path.planner import Planner

EXACT = {"rtol": 1e-11, "atol": 1e-13}


def flow(rate="r*X*(1 - X/K) - H", payoff="(p - c/X)*H", initial=0.2, most=1, **sections):
    return bioecon.load(
        {
            "parameters": {"r": 0.5, "K": 1, "p": 5, "c": 1},
            "states": {"X": {"initial": initial, "rate": rate}},
            "controls": {"H": {"max": most} if most else {}},
            "economics": {"payoff": payoff, "discount": 0.05},
        }
        | sections
    )


U = 1 / 5 + 1 - 0.05 / 0.5
GOLDEN = (U + np.sqrt(U**2 + 8 * 0.05 / (5 * 0.5))) / 4
SWITCH = np.log(GOLDEN / (1 - GOLDEN) * 4) / 0.5
RENT = (5 - 1 / GOLDEN) * 0.5 * GOLDEN * (1 - GOLDEN)


@pytest.mark.slow
def test_the_golden_rule_is_derived_and_proved_optimal():
    (row,), derived = flow().steady_state().table.itertuples(), flow().derive()
    assert (row.X, row.shadow_X) == pytest.approx((GOLDEN, 5 - 1 / GOLDEN), rel=1e-10)
    assert (row.verdict, row.grounds) == ("optimal", "proved") and "singular arc" in row.reason
    values = {"r": 0.5, "K": 1, "p": 5, "c": 1, "discount": 0.05}
    assert max(float(form["X"].subs(values)) for form in derived.closed_forms) == pytest.approx(
        GOLDEN
    )
    assert "Hamiltonian = payoff + lambda_X*" in repr(derived) and "dlambda_X/dt = " in repr(
        derived
    )


@pytest.mark.long
def test_a_lower_peak_is_not_proved_optimal():
    """The stock earns on two humps, and is cheap to move to the higher."""
    humps = flow(
        payoff="X/50 - (X - 0.4)^2*(X - 1.2)^2",
        controls={"H": {"min": -1, "max": 1}},
        states={"X": {"initial": 0.5, "rate": "-H", "max": 2}},
    )
    table = humps.steady_state().table.query("kind != 'corner'").sort_values("X")
    assert table["verdict"].tolist() == ["not optimal", "not optimal", "optimal"]


@pytest.mark.slow
def test_the_most_rapid_approach_switches_when_the_stock_arrives():
    result = flow().optimize(horizon="inf", step=0.5)
    assert result.npv == pytest.approx(np.exp(-0.05 * SWITCH) * RENT / 0.05, rel=1e-7)
    (switch,), table = result.details["switches"].itertuples(), result.table
    assert (switch.before, switch.year) == ("min", pytest.approx(SWITCH, abs=0.005))
    np.testing.assert_allclose(
        table["X"], np.minimum(1 / (1 + 4 * np.exp(-table["year"] / 2)), GOLDEN), atol=1e-5
    )
    assert table["year"][1] == 0.5 and result.details["summary"]["value_error"][0] < 1e-6


def test_cake_eating_is_right_in_every_year():
    table = flow("-H", "log(H)", 1, None).optimize(horizon=20).table
    eaten = 0.05 * np.exp(-0.05 * table["year"]) / (1 - np.exp(-1))
    np.testing.assert_allclose(table[["H", "shadow_X"]].T, [eaten, 1 / eaten], rtol=1e-6)
    assert table["year"].tolist() == [*range(20)]


def test_a_program_can_be_edited_and_says_that_its_error_is_unknown():
    program = flow("-H", "log(H)", 1, None).program(horizon=5)
    program.model.X[program.model.dates.last()].setlb(0.5)
    result = program.solve()
    assert result.table["H"][0] == pytest.approx(0.025 / (1 - np.exp(-0.25)), rel=1e-5)
    assert "not known" in result.notes[-1]


@pytest.mark.long
def test_the_three_methods_agree():
    result = flow(payoff="log(H)").compare()
    assert result.passed and set(result.table["status"]) == {"agrees"}
    assert result.details["bellman"]["relative_error"][0] < 1e-4


@pytest.mark.slow
def test_the_policy_is_that_of_hamilton_jacobi_bellman():
    """With Gompertz growth at r and log H, H = (r + discount) X."""
    table = flow("0.1*X*log(1/X) - H", "log(H)", 0.5, None).policy({"X": [0.2, 0.5, 0.9]}).table
    np.testing.assert_allclose(table["H"], 0.15 * table["X"], rtol=1e-3)


@pytest.mark.slow
def test_rules_act_at_every_moment_and_none_beats_the_optimum():
    rules = {
        "rate": "rate(0.2)",
        "hold": f"escapement({GOLDEN})",
        "best": {"optimal": True},
        "yearly": lambda seen: {"H": 0.01},
    }
    table = flow().scenarios(rules, horizon=30).table.set_index("scenario")

    def motion(t, z):
        return [0.5 * z[0] * (1 - z[0]) - 0.2 * z[0], np.exp(-0.05 * t) * (z[0] - 0.2), 0.2 * z[0]]

    stock, value, caught = solve_ivp(motion, (0, 30), [0.2, 0, 0], **EXACT).y[:, -1]
    np.testing.assert_allclose(
        [*table.loc["rate", ["final", "npv", "mean_harvest"]]],
        [stock, value, caught / 30],
        rtol=1e-6,
    )
    assert table["final"]["hold"] == pytest.approx(GOLDEN) and table["mean_harvest"][
        "yearly"
    ] == pytest.approx(0.01)
    assert (
        table["npv"]["best"] == pytest.approx(flow().optimize(horizon=30).npv) == table["npv"].max()
    )


@pytest.mark.slow
def test_a_shock_falls_once_a_year():
    problem = flow("-H", risk={"shocks": {"X": "lognormal(2, 0)"}})
    assert problem.scenarios({"none": "moratorium"}, horizon=3, replicates=2).table["final"][
        0
    ] == pytest.approx(1.6)


def test_a_catch_is_spread_over_its_year_and_the_stock_is_recovered_from_it():
    catches, stocks = np.append(np.linspace(0.05, 0.17, 12), np.full(8, 0.04)), [1.0]
    for catch in catches:
        year = solve_ivp(lambda _, x, h=catch: 0.5 * x * (1 - x) - h, (0, 1), stocks[-1:], **EXACT)
        stocks.append(year.y[0, -1])
    data = pd.DataFrame({"year": range(20), "catch": catches, "cpue": stocks[:-1]})  # synthetic
    problem = flow(initial="K").with_catches(data)
    np.testing.assert_allclose(
        problem.simulate().table[["X", "H"]][:-1].T, [stocks[:-1], catches], rtol=1e-7
    )
    assert problem.with_parameters(K=3).reconstruct((20, stocks[-1])).table["K"][
        0
    ] == pytest.approx(1, rel=1e-5)
    assert problem.with_parameters(r=0.3, K=2).fit().estimates == pytest.approx(
        {"r": 0.5, "K": 1}, rel=1e-4
    )
    assert "could not supply" in problem.with_parameters(K=0.5).simulate().notes[0]


def test_stability_is_by_the_real_part():
    table = flow().with_parameters(r=3).equilibria().table.query("kind != 'msy'")
    assert table["stable"].tolist() == [False, True] and table[
        "eigenvalue"
    ].tolist() == pytest.approx([3, -3])


@pytest.mark.slow
def test_pulses_that_come_from_the_timing_point_to_continuous_time(make):
    assert "`rate`" in bioecon.load("gordon-schaefer-textbook").optimize().notes[0]
    increasing = make("S + r*S*(1 - S/K)", "H^2")
    assert "`rate`" not in repr(increasing.optimize(horizon=40))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": "X[t-1] - H"}, "no lags"),
        ({"step": 0.5}, "has no step"),
        ({"rate": "-1e4*X - H"}, "shorter units"),
        (
            {"states": {"X": {"initial": 1, "rate": "-H"}, "Y": {"initial": 1, "next": "Y"}}},
            "not both",
        ),
    ],
)
def test_what_it_cannot_take_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        flow(**changes)


@pytest.mark.slow
def test_a_mesh_that_cannot_be_solved_leaves_the_one_before_it_with_a_warning(monkeypatch):
    solve, calls = Planner.solve, []

    def first_only(planner, *given):
        calls.append(planner.goal.edges)
        if len(calls) > 1:
            raise bioecon.SolveError("stuck")
        return solve(planner, *given)

    whale = bioecon.load("fin-whale")
    right = whale.optimize(horizon=30).npv
    monkeypatch.setattr(Planner, "solve", first_only)
    result = whale.optimize(horizon=30)
    assert "failed on a finer mesh" in result.warnings[0] and len(calls) == 2
    assert result.npv == pytest.approx(right, rel=result.details["summary"]["value_error"][0])


@pytest.mark.long
def test_a_policy_beside_a_threshold_weighs_both_basins():
    lake = {
        "states": {"x": {"initial": 2.72, "rate": "20*u - 0.65*x + 3.4*x^2/(3.4^2 + x^2)"}},
        "controls": {"u": {}},
        "economics": {"payoff": "log(u/0.17) - 0.5*(x/3.4)^2", "discount": 0.03},
    }
    value = bioecon.load(lake).policy({"x": [2.72, 3.264]}).table["value"][0]
    assert value == pytest.approx(-76.43651, rel=1e-4)  # by shooting along the saddle path


@pytest.mark.parametrize("damage", [0.0, 0.002])
@pytest.mark.long
def test_a_floor_that_the_equation_cannot_cross_has_no_price(damage):
    """Waste starts at zero, and builds up only once the closed fishery opens."""
    states = {
        "X": {"initial": 0.05, "rate": "r*X*(1 - X/K) - X*sqrt(E)"},
        "W": {"initial": 0, "rate": "E - 0.5*W"},
    }
    payoff = f"p*X*sqrt(E) - 10*E - {damage}*W"
    problem = flow(payoff=payoff, states=states, controls={"E": {}})
    path = problem.optimize(horizon=15).table
    assert path["E"][0] < 1e-9 < path["E"][10]
    decay = 0.5 + 0.05
    price = -damage * (1 - np.exp(-decay * (15 - path["year"]))) / decay
    assert list(path["shadow_W"][:15]) == pytest.approx(list(price[:15]), abs=1e-6)


@pytest.mark.parametrize(("power", "initial"), [(0.5, 0.05), (0.7, 0.02)])
@pytest.mark.slow
def test_a_root_of_effort_in_a_fishery_that_opens_late(power, initial):
    """The same problem in u = E^power has no infinite slope."""

    def value(catch, cost):
        rate = f"r*X*(1 - X/K) - X*{catch}"
        problem = flow(rate, f"p*X*{catch} - 10*{cost}", initial, controls={"E": {}})
        return problem.optimize(horizon=15).npv

    assert value(f"E^{power}", "E") == pytest.approx(value("E", f"E^(1/{power})"), rel=1e-6)
