"""Each problem of the teaching library, against an answer found another way."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import bioecon


def golden_rule(r, size, ratio, rate):
    """Clark's, where `ratio` is the stock under open access."""
    u = ratio / size + 1 - rate / r
    return size / 4 * (u + np.sqrt(u**2 + 8 * ratio * rate / (size * r)))


@pytest.mark.long
def test_the_fin_whale():
    table = bioecon.load("fin-whale").steady_state([0, 0.01, 0.03, 0.05, 0.1, 0.15, 0.2]).table
    assert table["X"].round().tolist() == [220000, 200000, 163364, 132684, 86119, 67435, 58997]
    np.testing.assert_allclose(
        table["X"], golden_rule(0.08, 4e5, 4e4, table["discount"]), rtol=1e-10
    )
    assert set(table["verdict"]) == {"optimal"}


@pytest.mark.long
def test_irreversible_capital_overbuilds_and_ends_at_the_golden_rule_of_its_full_cost():
    result = bioecon.load("irreversible-capital").optimize(horizon="inf")
    last, full_cost = result.table.iloc[-1], 5000 + (0.1 + 0.15) * 10000
    assert last["X"] == pytest.approx(
        golden_rule(0.05, 4e5, full_cost / (7000 * 1.3e-5), 0.1), rel=1e-4
    )
    assert (
        result.table["K"][1] > 5 * last["K"] and "impulse" in repr(result) and not result.warnings
    )


def test_open_access_spirals_to_no_profit():
    problem = bioecon.load("open-access")
    exact = solve_ivp(
        lambda _, z: [0.1 * z[0] * (1 - z[0]) - 0.01 * z[0] * z[1], 0.3 * (2 * z[0] - 1) * z[1]],
        (0, 60),
        [1, 1],
        rtol=1e-11,
        atol=1e-13,
    )
    np.testing.assert_allclose(
        problem.simulate(horizon=60).table.iloc[-1, 1:], exact.y[:, -1], rtol=1e-6
    )
    np.testing.assert_allclose(problem.equilibria().table.query("stable")[["X", "E"]], [[0.5, 5]])


def saddle_path(end, stock):
    """The lake's value at `stock`, by running Pontryagin's equations back from the state `end`."""

    def motion(_, z):
        x, u = z
        return [u - 0.65 * x + x**2 / (1 + x**2), u * (x * u - 0.68 + 2 * x / (1 + x**2) ** 2)]

    def load(x):
        return 0.65 * x - x**2 / (1 + x**2)

    def arrives(_, z):
        return z[0] - stock

    arrives.terminal = True
    x = brentq(lambda x: motion(0, [x, load(x)])[1], end - 0.05, end + 0.05, xtol=1e-14)
    start = [x + 1e-7 * np.sign(stock - x), load(x)]
    (point,) = solve_ivp(motion, (0, -500), start, events=arrives, rtol=1e-11, atol=1e-13).y_events[
        0
    ]
    return x, (np.log(point[1]) - stock**2 / 2 - motion(0, point)[0] / point[1]) / 0.03


@pytest.mark.parametrize(("stock", "end"), [(0.8, 0.45), (0.84, 1.44)])
@pytest.mark.slow
def test_the_lake_takes_the_right_branch(stock, end):
    result, (rest, value) = (
        bioecon.load("shallow-lake").optimize(initial={"x": stock}),
        saddle_path(end, stock),
    )
    assert result.npv == pytest.approx(value, rel=1e-7)
    assert result.table["x"].iloc[-1] == pytest.approx(rest, rel=1e-4)


@pytest.mark.long
def test_the_lakes_threshold_is_where_the_branches_are_worth_the_same():
    result = bioecon.load("shallow-lake").steady_state()
    even = brentq(lambda x: saddle_path(0.45, x)[1] - saddle_path(1.44, x)[1], 0.8, 0.84, xtol=1e-6)
    assert result.details["thresholds"]["threshold"].tolist() == pytest.approx([even], abs=1e-3)
    optimal = result.table.query("verdict == 'optimal'")["x"]
    np.testing.assert_allclose(
        optimal, [saddle_path(end, 0.82)[0] for end in (1.44, 0.45)], rtol=1e-9
    )


@pytest.mark.slow
def test_hotellings_rent_rises_at_the_discount_rate_until_the_mine_is_empty():
    result = bioecon.load("hotelling").optimize()
    end = brentq(lambda t: 8 * (t - (1 - np.exp(-0.05 * t)) / 0.05) - 200, 1, 60)
    expected = np.maximum(8 * (1 - np.exp(0.05 * (result.table["year"] - end))), 0)
    np.testing.assert_allclose(result.table["q"], expected, atol=1e-5)
    assert result.details["switches"]["year"].tolist() == pytest.approx([end], abs=0.01)


@pytest.mark.slow
def test_the_pollutants_tax_is_linear_in_its_stock():
    """The cost to come is A S^2/2 + B S + constant, by Riccati's equation."""
    a = max(np.roots([1 / 2, 0.03 + 0.1, -0.01]))
    b = 10 * a / (0.03 + 0.05 + a / 2)
    table = bioecon.load("stock-pollutant").optimize().table
    np.testing.assert_allclose(-table["shadow_S"], a * table["S"] + b, rtol=1e-6)


def test_the_reef_fisherys_accounting_prices():
    stocks = [20e6, 50e6, 86_333_401, 100e6, 200e6]
    table = bioecon.load("reef-fishery").policy({"s": stocks}, rule={"E": "y*s^gamma"}).table
    np.testing.assert_allclose(
        table["shadow_s"], [5.97268, 3.85328, 3.07533, 2.90397, 2.24367], rtol=1e-5
    )


@pytest.mark.slow
def test_the_reserves_spillover_enters_the_golden_rule():
    def reserve(x):
        return brentq(lambda y: 0.4 * y * (1 - y / 30) + 6 * (x / 70 - y / 30), 1, 30, xtol=1e-14)

    def gap(x):
        price = (6 / 30) / (0.05 + 6 / 30 - 0.4 * (1 - 2 * reserve(x) / 30))
        return 0.4 * (1 - 2 * x / 70) + 6 / 70 * (price - 1) - 0.05

    row = bioecon.load("two-patch-reserve").steady_state().table.iloc[0]
    assert row["X_open"] == pytest.approx(brentq(gap, 10, 60), rel=1e-9)


def test_baranovs_msy_is_that_of_yield_per_recruit():
    problem = bioecon.load("baranov")
    w, selected, mature = (
        np.array([problem.parameters[f"{name}_{a}"] for a in range(1, 9)])
        for name in ("w", "selected", "mature")
    )

    def sustained(f):
        z = 0.25 + selected * f
        alive = np.exp(-np.append(0, z[:-1].cumsum())) / np.append(np.ones(7), 1 - np.exp(-z[-1]))
        return (
            (1000 - 500 / (alive @ (w * mature)))
            * alive
            @ (w * selected * f / z * (1 - np.exp(-z)))
        )

    best = minimize_scalar(lambda f: -sustained(f), bounds=(0, 1), options={"xatol": 1e-9})
    row = problem.equilibria().table.iloc[-1]
    assert (row["harvest"], row["F"]) == pytest.approx((-best.fun, best.x), rel=1e-5)


@pytest.mark.parametrize("name", bioecon.problems().table["name"])
def test_each_is_listed_in_a_group_and_can_be_copied(cli, name):
    assert cli(f"new mine.toml --from {name}").status == 0
    copy, original = bioecon.load("mine.toml"), bioecon.load(name)
    assert (copy.parameters, copy.states, copy.title) == (
        original.parameters,
        original.states,
        original.title,
    )
    assert copy._model.spec.group and copy._model.spec.summary and copy._model.spec.source
