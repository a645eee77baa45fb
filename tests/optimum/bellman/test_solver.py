"""Policies against closed forms, and against Euler equations that were solved another way."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import brentq

import bioecon

RHO, GROWTH, STOCKS = 1 / 1.05, "2*S/(1 + S)", np.array([0.25, 0.5, 1, 1.5])


def shocks(sd, **more):
    return {"risk": {"shocks": {"X": f"lognormal({np.exp(-sd * sd / 2)}, {sd})"} | more}}


def close(found, exact, tolerance):
    np.testing.assert_allclose(found, exact, rtol=tolerance)


@pytest.mark.parametrize("payoff", ["H", "5*H - log(X/S)"])
@pytest.mark.slow
def test_reed_leaves_the_escapement_that_is_best_without_shocks(make, payoff):
    def condition(s):
        return RHO * 2 / (1 + s) ** 2 * (5 - (1 + s) / (2 * s)) - (5 - 1 / s)

    level = np.sqrt(2 * RHO) - 1 if payoff == "H" else brentq(condition, 0.3, 0.9)
    result = make(GROWTH, payoff, 1, sections=shocks(0.1)).policy({"X": "0.25:1.5:0.05"})
    table = result.table
    assert np.abs(table["H"] - np.maximum(table["X"] - level, 0)).max() < 2e-4
    assert result.passed and not result.warnings


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.slow
def test_log_utility_in_any_units(make, unit):
    problem = make("K*(S/K)^0.6", "log(H/K)", unit, sections=shocks(0.2), K=unit)
    table = problem.policy({"X": unit * STOCKS}).table
    close(table["H"], (1 - 0.6 * RHO) * table["X"], 1e-4)
    close(table["shadow_X"], 1 / table["H"], 1e-4)


@pytest.mark.slow
def test_the_square_root_matches_the_endogenous_grid_method_within_its_stated_error(make):
    table = make(GROWTH, "2*sqrt(H)", 1, sections=shocks(0.3)).policy({"X": STOCKS}).table
    close(table["H"], [0.044736, 0.146268, 0.436673, 0.787401], 1e-4)
    close(table["value"], [15.391, 16.250, 17.222, 17.870], 1e-4)
    assert table["error"].between(0, 1e-4, inclusive="right").all()


@pytest.mark.slow
def test_risk_cuts_the_harvest_of_a_prudent_manager(make):
    result = make(GROWTH, "-1/(2*H^2)", 1, sections=shocks(0.3)).policy({"X": STOCKS})
    risk = result.details["risk"]
    close(risk["H"], [0.070610, 0.129153, 0.228280, 0.313901], 1e-4)
    close(risk["H_certain"], [0.085005, 0.157097, 0.280898, 0.388814], 1e-4)
    assert "risk moves H by -19.3% to -16.9%" in " ".join(result.notes)


def species(a):
    names = range(len(a))
    following = ["*".join(f"(X{j} - H{j})^({a[i][j]})" for j in names) for i in names]
    return bioecon.load({
        "states": {f"X{i}": {"initial": 0.5, "next": following[i]} for i in names},
        "controls": {f"H{i}": {"max": f"X{i}"} for i in names},
        "economics": {"payoff": "+".join(f"log(H{i})" for i in names), "discount": 0.05},
        "risk": {"shocks": {f"X{i}": "lognormal(1, 0.1)" for i in names}},
    })  # fmt: skip


@pytest.mark.parametrize(
    "a, tolerance",
    [
        ([[0.5, -0.1], [0.2, 0.4]], 1e-3),
        ([[0.5, -0.1, 0.05], [0.2, 0.4, -0.1], [0, 0.1, 0.6]], 1e-2),
    ],
)
@pytest.mark.long
def test_fischer_and_mirman(a, tolerance):
    table = (result := species(a).policy()).table
    assert result.passed and not result.warnings
    for i, weight in enumerate(
        np.linalg.solve(np.eye(len(a)) - RHO * np.array(a).T, np.ones(len(a)))
    ):
        close(table[f"H{i}"], table[f"X{i}"] / weight, tolerance)


def test_too_many_states_or_lags_are_refused_with_a_way_on(make):
    for problem in (species(0.5 * np.eye(4)), make("S + 0.1*X[t-3]")):
        with pytest.raises(bioecon.InputError, match=r"at most 3 states.*has 4.*`tune`"):
            problem.policy()


@pytest.mark.slow
def test_a_chance_of_collapse_acts_as_discounting(make):
    risky = make(GROWTH, "H", 1, sections={"risk": {"shocks": {"X": "bernoulli(0.98)"}}})
    result = risky.policy({"X": STOCKS[1:]})
    close(result.table["H"], STOCKS[1:] - (np.sqrt(2 * RHO * 0.98) - 1), 1e-4)
    assert result.details["summary"]["p_collapse"][0] == pytest.approx(1 - 0.98**100, abs=0.03)


@pytest.mark.slow
def test_a_linear_quadratic_problem_with_an_autocorrelated_shock_gives_riccati():
    free = {"initial": 1, "min": -100}
    table = bioecon.load({
        "parameters": {"e": 0},
        "states": {"x": free | {"next": "0.9*x + z + u"}, "z": free | {"next": "0.5*z + e"}},
        "controls": {"u": {"min": -100, "max": 100}},
        "economics": {"payoff": "-x^2 - 2*u^2", "discount": 0.05},
        "risk": {"shocks": {"e": "normal(0, 0.3)"}},
    }).policy({"x": [-0.5, 1], "z": [-0.3, 0.6]}).table  # fmt: skip
    a, b = np.sqrt(RHO) * np.array([[0.9, 1], [0, 0.5]]), np.sqrt(RHO) * np.array([[1], [0]])
    p, x = solve_discrete_are(a, b, np.diag([1, 0]), 2), table[["x", "z"]].to_numpy().T
    close(table["u"], -(b.T @ p @ a @ x / (2 + b.T @ p @ b))[0], 1e-3)
    close(table["value"], -(x * (p @ x)).sum(axis=0) - 0.3**2 * p[1, 1] / 0.05, 1e-3)


def test_a_finite_horizon_with_a_changing_price(make):
    # With a weight w on each year's log, the first harvest is X/sum(w (alpha rho)^t).
    problem = make("S^0.6", "(1 + t)*log(H)", 1, sections=shocks(0.2))
    years, table = np.arange(6), problem.policy({"X": STOCKS}, horizon=6).table
    close(table["H"], STOCKS / ((1 + years) @ (0.6 * RHO) ** years), 1e-4)
    with pytest.raises(bioecon.InputError, match=r"changes with t.*`horizon`"):
        problem.policy()


def test_a_stock_that_fades_away(make):
    table = make("S", "sqrt(H)", 1).policy({"X": STOCKS}).table
    close(table["H"], (1 - RHO**2) * STOCKS, 1e-4)


def test_a_threshold_is_kept_to_and_a_stock_below_it_is_mined(make):
    table = make(f"where(S < 0.6, 0.5*S, {GROWTH})", "H", 1).policy({"X": [0.5, 1, 1.5]}).table
    close(table["H"], [0.5, 0.4, 0.9], 1e-4)
    close(table["value"], [0.5, 0.4 + 0.15 / 0.05, 0.9 + 0.15 / 0.05], 1e-4)


@pytest.mark.slow
def test_a_stock_that_is_doomed_is_still_spread_over_the_years(make):
    table = make(f"where(S < 0.6, 0.5*S, {GROWTH})", "sqrt(H)", 1).policy({"X": 0.25}).table
    close(table["value"], np.sqrt(0.25 / (1 - 0.5 * RHO**2)), 2e-4)


@pytest.mark.slow
def test_the_textbook_fishery_is_worth_its_cycle():
    table = bioecon.load("gordon-schaefer-textbook").policy({"X": 0.5676175}).table
    assert table["value"][0] == pytest.approx(8.855, abs=5e-4)


@pytest.mark.parametrize("constraint, harvests", [("H <= 0.3", [0.3, 0.3]), ("X >= 2/3", [0.5, 1])])
def test_constraints_bind(make, constraint, harvests):
    close(
        make(GROWTH, "H", 1).policy({"X": [1, 1.5]}, constraints=constraint).table["H"],
        harvests,
        1e-4,
    )


@pytest.mark.slow
def test_a_constraint_that_cannot_always_be_kept_is_a_warning(make):
    result = make(GROWTH, "H", 1, sections=shocks(0.3)).policy(constraints="X >= 0.9")
    assert "no choice keeps every constraint" in " ".join(result.warnings)


@pytest.mark.slow
def test_timber_is_felled_at_faustmann_s_age():
    ages = np.arange(1, 100)
    values = (50 * 800 * (1 - np.exp(-0.03 * ages)) ** 3 - 1000) / (1.03**ages - 1)
    table = bioecon.load("timber-rotation").policy({"age": "0:60:1"}).table
    assert (table["cut"] == (table["age"] >= ages[values.argmax()])).all()
    assert table["value"][0] == pytest.approx(
        values.max(), rel=1e-3
    )  # V has a kink at every whole age
    with pytest.raises(bioecon.InputError, match=r"listed values.*`policy`"):
        bioecon.load("timber-rotation").optimize()


def test_the_value_of_a_rule_and_its_accounting_price(make):
    result = make("S^0.6", "log(H)", 1, sections=shocks(0.2)).policy(
        {"X": STOCKS}, rule="rate(0.2)"
    )
    slope = 1 / (1 - 0.6 * RHO)
    level = (np.log(0.2) + RHO * slope * (0.6 * np.log(0.8) - 0.02)) / (1 - RHO)
    close(result.table["value"], level + slope * np.log(STOCKS), 1e-4)
    close(result.table["shadow_X"], slope / STOCKS, 1e-4)


def test_the_long_run_distribution(make):
    row = make(GROWTH, "H", 1, sections=shocks(0.1)).policy().details["distribution"].iloc[1]
    level = np.sqrt(2 * RHO) - 1
    exact = 2 * level / (1 + level) * np.exp(0.1 * np.array([-1.96, 0, 1.96]) - 0.005)
    close(row[["p2.5", "p50", "p97.5"]].astype(float), exact, 5e-3)


@pytest.mark.slow
def test_a_policy_that_does_not_earn_its_value_fails_its_check(make, monkeypatch):
    monkeypatch.setattr("bioecon.model.distributions.Distribution.draw", lambda *_: 0.9)
    result = make(GROWTH, "2*sqrt(H)", 1, sections=shocks(0.5)).policy()
    assert not result.passed and "does not earn its value" in result.warnings[0]


def test_an_iteration_that_stops_short_is_an_error(make, monkeypatch):
    monkeypatch.setattr("bioecon.optimum.bellman.operator.ITERATIONS", 1)
    with pytest.raises(bioecon.SolveError, match="not solved"):
        make(GROWTH, "2*sqrt(H)", 1).policy()


@pytest.mark.parametrize(
    "settings, arguments, error, words",
    [
        ({"following": "1.2*S"}, {}, bioecon.SolveError, "infinite|not solved"),
        ({"following": "0.5*X + 1", "most": None}, {}, bioecon.SolveError, "without limit"),
        ({"discount": 0}, {}, bioecon.InputError, "no discounting"),
        ({}, {"at": {"Y": 1}}, bioecon.InputError, "unknown state"),
        ({}, {"at": {"X": -1}}, bioecon.InputError, "outside its bounds"),
        ({}, {"rule": "msy", "constraints": "X >= 1"}, bioecon.InputError, "no constraints"),
        ({}, {"horizon": "long"}, bioecon.InputError, "whole number"),
    ],
)
def test_what_has_no_answer_is_an_error(make, settings, arguments, error, words):
    with pytest.raises(error, match=words):
        make(**settings).policy(**arguments)


@pytest.mark.parametrize(("in_motion", "in_limit"), [(2, 1), (1, 2)])
def test_a_limit_may_have_another_lag_than_the_motion(make, in_motion, in_limit):
    stock = make(f"0.6*S + 0.4*X[t-{in_motion}]", "sqrt(H)")
    slack = f"H <= 2*X[t-{in_limit}] + 1000"
    policy = stock.policy({"X": 60}, horizon=3, constraints=slack)
    assert policy.table["value"][0] == pytest.approx(stock.optimize(horizon=3).npv, rel=1e-2)
