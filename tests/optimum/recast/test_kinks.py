"""abs, min and max, beside the same model with an extra control and two inequalities."""

import numpy as np
import pytest

import bioecon
from bioecon import InputError
from bioecon.optimum.recast.kinks import relaxed

GROWTH = "X + 0.5*X*(1 - X/100)"


def stock(payoff, taken="H", controls=None, constraints=(), law="next", initial=80, **more):
    motion = f"{GROWTH} - {taken}" if law == "next" else f"0.5*X*(1 - X/100) - {taken}"
    return bioecon.load(
        {
            "parameters": {"c": 0.3},
            "states": {"X": {"initial": initial, law: motion}},
            "controls": {"H": {"max": 40}} | (controls or {}),
            "economics": {"payoff": payoff, "discount": 0.05, "constraints": [*constraints]},
            **more,
        }
    )


def cost_of_change(previous):
    harvest = {"H": {"max": 40} | previous}
    known = {"H": {"max": 40, "previous": 0} | previous, "Z": {}}
    return (
        stock("4*sqrt(H) - c*abs(H - H[t-1])", controls=harvest),
        stock("4*sqrt(H) - c*Z", "H", known, ["Z >= H - H[t-1]", "Z >= H[t-1] - H"]),
    )


def kinked_demand(law):
    return (
        stock("min(3*H, 20 + H) - 0.02*H^2", law=law),
        stock("Z - 0.02*H^2", "H", {"Z": {}}, ["Z <= 3*H", "Z <= 20 + H"], law),
    )


def capacity(cost):
    catch = "min(0.01*H*X, 11)"
    return (
        stock(f"4*sqrt({catch}) - {cost}*H", catch),
        stock(f"4*sqrt(Z) - {cost}*H", "Z", {"Z": {"max": "min(0.01*H*X, 11)"}}),
    )


PAIRS = {
    "a cost of change": lambda: cost_of_change({"previous": 5}),
    "a cost of change from nothing": lambda: cost_of_change({}),
    "a demand with a kink": lambda: kinked_demand("next"),
    "the same in continuous time": lambda: kinked_demand("rate"),
    "a capacity": lambda: capacity("c/10"),
    "a capacity for a free effort": lambda: capacity(0),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_path_is_that_of_the_long_way(name):
    short, long = PAIRS[name]()
    ours, theirs = short.optimize(horizon=25), long.optimize(horizon=25)
    close = 1e-3 if "continuous" in name else 1e-6
    assert ours.npv == pytest.approx(theirs.npv, rel=close / 100)
    np.testing.assert_allclose(ours.table["X"], theirs.table["X"], rtol=close)
    assert [*ours.table] == ["discount", "year", "X", "H", "payoff", "shadow_X"]


@pytest.mark.parametrize("name", ["a cost of change", "a demand with a kink"])
def test_it_can_still_be_proved(name):
    summary = PAIRS[name]()[0].optimize(horizon=25).details["summary"]
    assert summary["grounds"][0] == "proved"


@pytest.mark.parametrize(
    "name", ["a demand with a kink", pytest.param("a capacity", marks=pytest.mark.slow)]
)
@pytest.mark.long
def test_the_long_run_is_that_of_the_long_way(name):
    short, long = PAIRS[name]()
    ours, theirs = (one.steady_state().table.query("verdict == 'optimal'") for one in (short, long))
    columns = ["X", "H", "payoff", "shadow_X"]
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=1e-6, atol=1e-9)
    assert "@" not in str(short.steady_state(elasticities=True))
    assert short.optimize(horizon="inf").npv == pytest.approx(long.optimize(horizon="inf").npv)
    assert short.compare().passed


@pytest.mark.parametrize(("cost", "initial"), [(0.3, 80), (1, 60), (0.03, 90)])
@pytest.mark.long
def test_a_cost_of_change_is_followed_until_the_changes_die_away(cost, initial):
    problem = cost_of_change({"previous": 5})[0].with_parameters(c=cost).with_initial(X=initial)
    result = problem.optimize(horizon="inf")
    assert result.table["X"].iloc[-1] == pytest.approx(45, rel=1e-3)


def test_a_steady_state_off_the_kink_is_interior_and_one_on_it_is_a_corner():
    """Off it, growth's slope is the discount rate. On it, the harvest is 10."""
    off = stock("min(3*H, 20 + H) - 0.02*H^2").steady_state().table.iloc[0]
    assert (off["kind"], off["X"]) == ("interior", pytest.approx(45))
    on = stock("min(3*H, 30) - H").steady_state().table.iloc[0]
    assert (on["kind"], on["H"]) == ("corner", pytest.approx(10))
    assert "the kink of min" in on["reason"]


@pytest.mark.slow
def test_bellmans_equation_agrees():
    short, _ = kinked_demand("next")
    value = short.policy(horizon=25).details["summary"]["value"][0]
    assert short.optimize(horizon=25).npv == pytest.approx(value, rel=1e-4)
    best = short.scenarios(only="optimum", horizon=25).table["npv"][0]
    assert best == pytest.approx(short.optimize(horizon=25).npv)


@pytest.mark.slow
def test_a_kink_that_nothing_feels_in_the_last_year_leaves_true_states():
    problem = bioecon.load(
        {
            "states": {"P": {"initial": 5, "next": "0.8*P + max(E - 2, 0)"}},
            "controls": {"E": {"max": 6}},
            "economics": {"payoff": "3*sqrt(E) - 0.02*P^2", "discount": 0.05},
        }
    )
    result = problem.optimize(horizon=10)
    last = result.table.iloc[-1]
    assert result.details["summary"]["final_P"][0] == pytest.approx(0.8 * last["P"] + 4)
    assert result.npv == pytest.approx(
        problem.policy(horizon=10).details["summary"]["value"][0], 1e-4
    )


@pytest.mark.slow
def test_a_limit_with_a_kink_is_two_limits():
    harvest = {"H": {"max": "0.5*min(X, 30)", "previous": 5}}
    short = stock("sqrt(H)", controls=harvest).optimize(constraints="abs(H - H[t-1]) <= 1")
    both = ["H - H[t-1] <= 1", "H[t-1] - H <= 1", "H <= X/2"]
    long = stock("sqrt(H)", controls={"H": {"max": 15, "previous": 5}}).optimize(constraints=both)
    assert short.npv == pytest.approx(long.npv, rel=1e-8)


def test_a_cost_that_falls_beyond_its_true_range_is_not_taken_on_trust():
    """Up to 31 the cost rises, but a relaxed control could go on to where it falls."""
    exact = stock("H - max(0, H - 9, 2*H - 30)")
    assert not relaxed(exact._model)[0].doubtful
    assert relaxed(stock("H - 100*abs(H - 9) + abs(H - 9)^2")._model)[0].doubtful


def test_kinks_at_one_place_count_together():
    tiers = stock("5*H - 2*min(H, 10) - 4*max(H - 10, 0)").optimize(horizon=10)
    assert tiers.npv == pytest.approx(stock("3*H - 2*max(H - 10, 0)").optimize(horizon=10).npv)
    assert tiers.details["summary"]["grounds"][0] == "proved"


@pytest.mark.slow
def test_the_optimal_scenario_is_the_optimal_path_or_else_bellmans():
    exact = cost_of_change({"previous": 5})[0]
    best = exact.scenarios(only="optimum", horizon=12).table["npv"][0]
    assert best == pytest.approx(exact.optimize(horizon=12).npv, rel=1e-9)
    inexact = stock("sqrt(H)", "H - min(X, 50)/100 + 2*min(X, 60)/100")
    value = inexact.policy(horizon=5).details["summary"]["value"][0]
    assert inexact.scenarios(only="optimum", horizon=5).table["npv"][0] == pytest.approx(
        value, 1e-4
    )


@pytest.mark.slow
def test_steady_refuses_what_a_path_does():
    with pytest.raises(InputError, match=r"with c = 2: .*If it only guards a value"):
        stock("sqrt(H)", "H + max(X - 50, 0)/100").with_parameters(c=2).steady_state()


def test_a_parameter_may_switch_a_kink_off():
    values = cost_of_change({})[0].optimize(horizon=10, vary={"c": [0, 0.3]}).npv
    assert values.iloc[0] == pytest.approx(stock("4*sqrt(H)").optimize(horizon=10).npv)
    assert values.iloc[1] < values.iloc[0]


@pytest.mark.parametrize(
    ("problem", "why"),
    [
        (lambda: stock("max(H, 2*H - 10)"), "gain if it could be more than its true value"),
        (lambda: stock("H - min(H, 5)"), "gain if it could be less than its true value"),
        (lambda: stock("sqrt(H)", "H + max(X - 50, 0)/100"), "cannot replace"),
        (lambda: stock("sqrt(H)", "H - min(X, 50)/100"), "cannot replace"),
        (lambda: stock("sqrt(H)", constraints=["abs(H - 10) >= 1"]), "It may hold for either"),
        (lambda: stock("where(H < 5, H, 2*H)"), "Only abs, min and max"),
    ],
)
def test_elsewhere_the_refusal_says_why(problem, why):
    with pytest.raises(InputError, match=f"kink.*{why}"):
        problem().optimize(horizon=20)


@pytest.mark.long
def test_extinction_under_a_root_is_a_corner_with_or_without_an_idle_kink(make):
    for payoff in ("sqrt(H)", "sqrt(H) - max(H - 500, 0)"):
        table = make(payoff=payoff, discount=0.2, r=0.1).steady_state().table
        assert table.loc[table["X"] == 0, "kind"].tolist() == ["corner"]
