"""Problems on which a local search, or a sample of the curvature, says too much."""

from pathlib import Path

import numpy as np
import pytest
from battery import faults, random_case

import bioecon
from bioecon.optimum.steady.completeness import is_complete
from bioecon.optimum.steady.search import System


def load(name, **parameters):
    return bioecon.load(Path(__file__).parents[1] / f"cases/models/{name}.toml").with_parameters(
        **parameters
    )


def verdicts(result):
    table = result.table.sort_values("x")
    return dict(zip(table["x"].round(3), table["verdict"] == "optimal"))


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 14])
@pytest.mark.long
def test_random_problems_against_brute_force(seed):
    assert faults(random_case(seed))[0] == []


@pytest.mark.long
def test_a_lake_that_is_concave_only_near_its_start():
    lake = load("bounded-lake")
    result, polluted = lake.optimize(), lake.scenarios({"most": {"u": 2}}).table["npv"][0]
    assert result.npv >= polluted - 1e-6 and result.details["summary"]["grounds"][0] == "evidence"
    assert "global" not in " ".join(result.notes)
    found = lake.steady_state()
    assert verdicts(found) == {0.712: False, 1.315: False, 4.0: True}
    assert "Mangasarian" not in (notes := " ".join(found.notes)) and "is negative" not in notes


@pytest.mark.parametrize("start", [1e-4, 30])
@pytest.mark.long
def test_verdicts_do_not_depend_on_the_initial_stock(start):
    found = load("shallow-lake").with_initial(x=start).steady_state()
    assert verdicts(found) == {0.354: False, 0.899: False, 2.0: True}


@pytest.mark.long
def test_two_optimal_states_and_the_threshold_between_them():
    lake = load("lake-unbounded")
    found = lake.steady_state()
    assert verdicts(found) == {0.32: True, 0.937: False, 1.871: True}
    (divide,) = found.details["thresholds"]["threshold"]
    for side, end in ((-0.01, 0.31987), (0.01, 1.87134)):
        path = lake.optimize(horizon="inf", initial={"x": divide + side}).table
        assert path["x"].iloc[-1] == pytest.approx(end, abs=1e-3)
    assert "Threshold (Skiba point)" in [line.get_label() for line in found.plot().axes[0].lines]


@pytest.mark.long
def test_the_policy_finds_a_narrow_peak_beside_a_bound():
    lake = load("lake-unbounded").with_initial(x=0.73)
    value = lake.policy({"x": 0.73}, horizon="inf").table["value"][0]
    assert value == pytest.approx(lake.optimize(horizon="inf").npv, rel=1e-4)


@pytest.mark.slow
def test_a_lake_that_is_always_feasible_is_not_called_infeasible():
    assert load("shallow-lake", b=0.52, c=0.38).optimize().npv == pytest.approx(-88.496, abs=0.01)


@pytest.mark.slow
def test_leaving_a_mine_unworked_fails_transversality():
    table = load("mine").steady_state().table
    assert set(table.loc[table["R"] > 0, "verdict"]) == {"not optimal"}


@pytest.mark.long
def test_a_normal_forest_has_a_conserved_area():
    row = load("normal-forest").steady_state().table.iloc[0]
    np.testing.assert_allclose(
        row[["A1", "A5", "h5", "payoff"]].astype(float), [0.2, 0.2, 0.2, 42**0.5]
    )


@pytest.mark.long
def test_a_longer_horizon_earns_no_less():
    # Buy the fleet that takes the whole stock in one year: 1/q boats, at 10,000 each.
    boats = 1 / 1.3e-5
    assert (
        load("capital").optimize(horizon=160).npv >= (2.8e9 - 5000 * boats) / 1.1 - 1e4 * boats - 1
    )


@pytest.mark.parametrize("name", ["harp-seal", "log-utility", "miranda-fackler"])
def test_concave_problems_are_proved(name):
    problem = bioecon.load(name)
    assert set(problem.steady_state().table["grounds"]) == {"proved"}
    assert problem.optimize(horizon=20).details["summary"]["grounds"][0] == "proved"


def test_msy_lies_past_the_loss_of_a_weak_species():
    row = load("bycatch").equilibria().table.iloc[-1]
    np.testing.assert_allclose(
        row[["harvest", "E", "X", "Y"]].astype(float), [20, 40, 50, 0], rtol=1e-5
    )


def test_msy_keeps_every_bound(make):
    row = load("seasonal-capital").equilibria().table.iloc[-1]
    assert (row["harvest"], row["K"], row["I"]) == pytest.approx((5000, row["E"], 0.15 * row["E"]))
    assert make(most=3).equilibria().table["harvest"].max() == pytest.approx(3)


@pytest.mark.slow
def test_with_increasing_returns_boats_enter_while_they_profit():
    first = load("herring").scenarios({"open": "open_access"}, horizon=1).details["paths"].iloc[0]
    assert first["K"] > 390 and first["payoff"] > 0


def test_a_debt_neither_dies_out_nor_has_a_yield():
    savings = load("negative-assets")
    result = savings.optimize()
    assert result.npv == pytest.approx(-20.034333) and "extinction" not in " ".join(result.notes)
    assert savings.equilibria().table.empty


def test_a_lagged_control_keeps_its_yearly_conditions(make):
    table = make(payoff="p*H - c*(H - H[t-1])^2").derive().table
    yearly = table.loc[table["section"].str.startswith("First-order"), "text"].tolist()
    assert len(yearly) == 2 and "H[t+1]" in yearly[1] and "H[t-1]" in yearly[1]


def test_a_stock_not_worth_taking_beside_one_that_does_not_matter(make):
    other = {"states": {"Z": {"initial": 30, "next": "Z + 0.3*Z*(1 - Z/K - 0.4*X/K)"}}}
    problem = make("S", "p*H - c*log(X/S)", 5, discount=0, sections=other)
    assert problem.optimize(horizon=250).npv == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_concavity_is_no_proof_where_transversality_is_open():
    table = bioecon.load("log-utility").steady_state([0, 0.1]).table
    assert table["grounds"].tolist() == ["evidence", "proved"]


@pytest.mark.parametrize("name", ["lake-unbounded", "shallow-lake"])
def test_a_list_is_proved_complete_only_when_it_is(name):
    system = System(load(name)._model)
    rate = system.model.discount
    points = system.points([rate])[rate]
    assert len(points) == 3 and is_complete(system, rate, points)
    assert not any(is_complete(system, rate, points[:k] + points[k + 1 :]) for k in range(3))


def test_the_note_says_whether_the_list_is_proved_complete(make, seal):
    assert "is proved complete for X" in make().steady_state().notes[-1]
    assert "not proved complete" in seal.steady_state().notes[-1]


@pytest.mark.slow
def test_a_last_control_that_nothing_holds_back_is_not_passed_off_as_an_optimum(make):
    def lake(most):
        return make("0.48*X + H + X^2/(1 + X^2)", "log(H) - 0.5*X^2", 0.3, most, 0.03)

    assert not lake("2").optimize(horizon=200).warnings
    with pytest.raises(bioecon.SolveError, match="Give each control a `max`"):
        lake(None).optimize(horizon=200)
