import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import bioecon
from bioecon import InputError, SolveError
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.path.subproblem import Subproblem, Window


def test_a_floor_binds_and_costs(seal):
    result = seal.optimize(horizon=200, constraints="X >= 2.4e6")
    assert result.table["X"].min() == pytest.approx(2.4e6, rel=1e-10)
    assert result.npv < seal.optimize(horizon=200).npv


def test_a_limit_on_change_waits_for_a_previous_harvest(make):
    problem, limit = make(initial=20), "H <= 1.15*H[t-1]"
    harvest = problem.optimize(constraints=limit).table["H"].to_numpy()
    assert harvest[0] > 0 and (harvest[1:] / harvest[:-1]).max() == pytest.approx(1.15)
    known = make(initial=90, sections={"controls": {"H": {"max": "X", "previous": 2}}})
    assert known.optimize(constraints=limit).table["H"][:2].tolist() == pytest.approx([2.3, 2.645])


def test_a_steady_end(make):
    summary = make(initial=90).optimize(horizon=10, terminal="steady").details["summary"]
    assert summary["final_X"][0] == pytest.approx(45)


def test_a_scrap_value_at_the_steady_price_removes_the_end_effect(make):
    result = make(initial=45, sections={"economics": {"scrap": "6*X - X^2/120"}}).optimize(
        horizon=10
    )
    np.testing.assert_allclose(result.table["H"], 12.375)
    assert result.npv == pytest.approx(
        61.875 * (1.05 ** -np.arange(10.0)).sum() + 253.125 / 1.05**10
    )


def test_prices_from_a_file_or_from_time(make, write):
    write(
        "prices.csv", "year;Price\n" + "".join(f"{2000 + t};{5 * 1.02**t!r}\n" for t in range(30))
    )
    sections = {"start": 2000, "series": {"price": {"file": "prices.csv"}}}
    filed = make(payoff="price*H", sections=sections)
    for result in (filed.optimize(), make(payoff="p*1.02^t*H").optimize(horizon=30)):
        assert len(result.table) == 30
        np.testing.assert_allclose(result.table["X"][2:25], 100 * (1.5 - 1.05 / 1.02))
    with pytest.raises(InputError, match="covers 2000-2029"):
        filed.optimize(horizon=31)
    with pytest.raises(InputError, match="no steady state"):
        filed.steady_state()


@pytest.mark.slow
def test_a_grid_equals_its_separate_solves(seal):
    grid = seal.optimize([0.02, 0.1], horizon=60, vary={"a": [15, 25], "K": "3e6,4e6"})
    assert len(grid.npv) == 8
    for (rate, a, K), npv in grid.npv.items():
        assert npv == pytest.approx(
            seal.with_parameters(a=a, K=K).optimize(rate, horizon=60).npv, rel=1e-10
        )


def test_users_can_change_the_pyomo_model(seal):
    program = seal.program(horizon=50)
    model = program.model
    assert isinstance(model, pyo.ConcreteModel)
    model.cap = pyo.Constraint(model.years, rule=lambda m, t: m.H[t] <= 1e5)
    assert program.solve().npv == pytest.approx(
        seal.optimize(horizon=50, constraints="H <= 1e5").npv
    )
    model.cap.deactivate()
    model.a.set_value(20)
    result, expected = program.solve(), seal.with_parameters(a=20).optimize(horizon=50)
    np.testing.assert_allclose(result.table, expected.table, rtol=1e-7, atol=1e-6)
    assert pyo.value(model.present_value) == pytest.approx(result.npv)


@pytest.mark.slow
def test_a_cap_on_the_total_of_all_years(seal):
    program = seal.program(horizon=300)
    program.model.total = pyo.Constraint(expr=sum(program.model.H.values()) <= 3e6)
    harvest = program.solve().table["H"]
    taken = harvest[harvest > 1]
    assert harvest.sum() == pytest.approx(3e6)
    margins = (15 - 2 * 5.47e-5 * taken) / 1.04**taken.index  # Hotelling's rule
    np.testing.assert_allclose(margins, margins[0], rtol=1e-7)


@pytest.mark.parametrize(
    "name", ["harp-seal", "gordon-schaefer", "delayed-recruitment", "log-utility"]
)
def test_the_bridge_matches_pyomo_and_finite_differences(name):
    model = bioecon.load(name)._model
    planner = Planner(Goal(6))
    planner.solve(model, 0.05)
    bridge, random, path = planner.program.nlp.bridge, np.random.default_rng(0), planner.solution
    window = Subproblem(Window(planner.program.nlp, 0, 6), path.x, path.scaling)
    z = random.uniform(0.3, 0.9, len(path.x))
    y, step = random.normal(size=len(path.y)), 1e-6 * np.eye(len(z))
    for variable, value in zip(bridge.variables, z * window.units):
        variable.set_value(value, skip_validation=True)
    bodies = [pyo.value(constraint.body) for constraint in bridge.constraints]
    np.testing.assert_allclose(window.constraints(z) * window.row_units[:-1], bodies, rtol=1e-10)

    def jacobian(z):
        return sparse.coo_array(
            (window.jacobian(z), window.jacobianstructure()), (len(y), len(z))
        ).toarray()

    def differences(function):
        return np.array([function(z + h) - function(z - h) for h in step]).T / 2e-6

    lower = sparse.coo_array(
        (window.hessian(z, y, 0.7), window.hessianstructure()), (len(z),) * 2
    ).toarray()
    close = {"atol": 1e-6, "rtol": 1e-6}
    np.testing.assert_allclose(window.gradient(z), differences(window.objective), **close)
    np.testing.assert_allclose(jacobian(z), differences(window.constraints), **close)
    np.testing.assert_allclose(
        lower + np.tril(lower, -1).T,
        differences(lambda z: 0.7 * window.gradient(z) + y @ jacobian(z)),
        **close,
    )


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"sections": {"economics": {"constraints": ["X >= 500"]}}}, "no feasible path.*X >= 500"),
        ({"following": "0.9*X", "most": None}, "without limit"),
        ({"payoff": "log(X - 1000) + H"}, "no value|no feasible"),
    ],
)
def test_a_failed_solve_is_an_error(make, changes, said):
    with pytest.raises(SolveError, match=said):
        make(**changes).optimize(horizon=20)


def test_a_kink_is_refused_but_a_switch_in_time_is_not(make):
    with pytest.raises(InputError, match="kink"):
        make(payoff="max(H, 3)").optimize()
    assert make(payoff="where(t < 5, -H, H)").optimize(horizon=9).table["H"][:5].sum() == 0


@pytest.mark.parametrize(
    "limit",
    [
        {"states": {"X": {"initial": 90, "next": "S + r*S*(1 - S/K)", "min": 80}}},
        {"states": {"X": {"initial": 30, "next": "S + r*S*(1 - S/K)", "max": 40}}},
        {"economics": {"constraints": ["X^2 >= 3600"]}, "parameters": {"r": 0.2}},
    ],
)
@pytest.mark.slow
def test_a_shadow_price_at_a_limit_is_the_value_of_a_unit_from_that_year_on(make, limit):
    problem = make("S + r*S*(1 - S/K)", "p*H - 0.1*H^2", 90, sections=limit)
    row = problem.optimize(horizon=40).table.iloc[20]
    assert min(abs(row["X"] - level) for level in (80, 40, 60)) < 1e-8
    step = -1e-5 if row["X"] < 50 else 1e-5
    first, second = (
        problem.optimize(horizon=20, initial={"X": round(row["X"]) + k * step}).npv for k in (1, 2)
    )
    assert row["shadow_X"] == pytest.approx((second - first) / step, rel=1e-4)
    steady = problem.steady_state().table.set_index("kind").loc["corner"]
    assert steady["shadow_X"] == pytest.approx(row["shadow_X"])


@pytest.mark.long
def test_a_unit_of_a_shrinking_extinct_stock_is_worth_what_can_be_taken_of_it(make):
    problem = make("X + X*(X/20 - 1)*(1 - X/K)/8 - H", "12*H - H^2/5", 10)
    steady = problem.steady_state().table
    assert steady.loc[steady["X"] == 0, "shadow_X"].tolist() == pytest.approx([12 * 7 / 8])
    assert problem.optimize(horizon=30).table["shadow_X"][20] == pytest.approx(12 * 7 / 8)


def test_a_bound_that_is_the_tighter_of_two(make):
    both = make(most="min(0.2*X, 11)").optimize(horizon=30)
    apart = make(most="0.2*X").optimize(horizon=30, constraints="H <= 11")
    assert both.npv == pytest.approx(apart.npv)
    assert both.table["H"].max() == pytest.approx(11)


def test_an_equality_constraint_holds_from_both_sides(make):
    for level in (3, 12):  # the best harvest is 6.25
        table = make(payoff="p*H - 0.4*H^2").optimize(horizon=8, constraints=f"H == {level}").table
        np.testing.assert_allclose(table["H"], level)


def test_a_sweep_over_very_different_units_is_right_in_each(make):
    found = make(payoff="p*(sqrt(H) - X^2/1e4)").optimize(horizon=9, vary={"p": [1e12, 1, 1e-12]})
    values = found.npv.to_numpy() / [1e12, 1, 1e-12]
    np.testing.assert_allclose(values, values[0], rtol=1e-9)
