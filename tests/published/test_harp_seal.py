"""Conrad & Bjørndal (1989): their closed forms, and runs measured with an independent program."""

import numpy as np
import pytest
import sympy as sp

import bioecon
from bioecon.optimum.compare import pinned_path
from bioecon.optimum.steady.search import System
from bioecon.published.checks import published_table

TABLE_6 = published_table("harp-seal", "table6").set_index("discount")
RATES = list(TABLE_6.index)
NAMES = ["X", "P", "H", "Y"]


@pytest.fixture(scope="module")
def states(seal):
    return seal.steady_state(RATES).table


@pytest.mark.long
def test_sympy_derives_the_papers_closed_forms(seal):
    r, K, M0, M, a, b, c, d, delta = sp.symbols("r K M0 M a b c d discount")
    X = K / 2 * (r * (1 - M0) - (M + delta) * (1 + delta)) / (r * (1 - M0))
    P = r * X * (1 - X / K)
    S, G = (1 - M0) * P - M * X, a * (1 - M) - c * (1 - M0)
    D = 2 * (1 - M) ** 2 * b + 2 * (1 - M0) ** 2 * d
    H, Y = (G * (1 - M) + 2 * S * (1 - M0) * d) / D, (2 * S * (1 - M) * b - G * (1 - M0)) / D
    interior, *satiated = seal.derive().closed_forms
    for name, expected in zip(NAMES, (X, P, H, Y)):
        assert sp.cancel(sp.together(interior[name] - expected)) == 0
    assert [(s["H"], s["Y"], s["shadow_X"]) for s in satiated] == [
        (a / (2 * b), c / (2 * d), 0)
    ] * 2


def test_table_6_and_the_truth_about_it(states):
    interior = states[states["kind"] == "interior"]
    np.testing.assert_allclose(interior[[*NAMES, "payoff"]], TABLE_6, atol=1, rtol=0)
    np.testing.assert_allclose(
        interior["shadow_X"], [-5.17, -5.06, -4.45, -3.28, -1.45, 1.13], atol=0.006
    )
    assert interior["verdict"].tolist() == ["not optimal"] * 5 + ["optimal"]
    assert set(states["method"]) == {"closed form"}


def test_the_satiated_states(states):
    satiated = states[states["kind"] == "satiated"]
    np.testing.assert_allclose(
        satiated[["H", "Y", "payoff"]], [[137_111.5, 37_549.4, 1_385_055.7]] * 12, atol=0.06, rtol=0
    )
    np.testing.assert_allclose(satiated["X"], [2_208_489, 823_770] * 6, atol=1, rtol=0)
    assert set(satiated["verdict"]) == {"optimal"}


def test_the_verdict_turns_where_the_shadow_price_does(seal):
    table = seal.steady_state([0.0915, 0.0925]).table
    assert table.loc[table["kind"] == "interior", "verdict"].tolist() == ["not optimal", "optimal"]


def test_the_herd_without_harvest_and_msy(seal):
    result = seal.equilibria()
    _, resting, best = result.table.to_dict("records")
    assert (resting["X"], resting["P"]) == pytest.approx((3_032_258, 293_444), abs=1)
    assert resting["stable"] and "0.6947, 0.2303" in result.notes[0]
    assert best["X"] == pytest.approx(resting["X"] / 2, rel=1e-8)


def test_from_1952_the_harvests_are_satiated_throughout(seal):
    result = seal.optimize(RATES, horizon=200)
    table = result.table
    np.testing.assert_allclose(
        table[["H", "Y"]], [[137_111.5, 37_549.4]] * len(table), atol=0.06, rtol=0
    )
    np.testing.assert_allclose(table.loc[table["year"] == 2052, "X"], 2_208_491, atol=0.5, rtol=0)
    assert result.npv[0.04] == pytest.approx(35_997_331, abs=0.5)


def start_at(states, rate):
    row = states[(states["kind"] == "interior") & (states["discount"] == rate)].iloc[0]
    return row, {"X": row["X"], "P": row["P"]}


def test_at_4_percent_the_optimum_leaves_table_6(seal, states):
    row, initial = start_at(states, 0.04)
    assert seal.optimize(0.04, horizon=200, initial=initial).npv == pytest.approx(
        35_997_331, abs=0.5
    )
    assert row["payoff"] * (1.04 ** -np.arange(200.0)).sum() == pytest.approx(34_288_044, abs=0.5)
    assert row["value_lost"] == pytest.approx((1_385_055.747 - row["payoff"]) * 26, rel=1e-6)


def test_at_10_percent_it_stays(seal, states):
    row, initial = start_at(states, 0.1)
    table = seal.optimize(0.1, horizon=200, initial=initial).table
    np.testing.assert_allclose(table[NAMES][:60], [row[NAMES].to_numpy(float)] * 60, rtol=1e-6)


@pytest.mark.parametrize("years", [10, 20, 40])
@pytest.mark.long
def test_a_short_pinned_program_returns_table_6(seal, years):
    for points in System(seal._model).points(RATES).values():
        path = pinned_path(seal._model, points[0], years)
        for name in NAMES:
            np.testing.assert_allclose(path.values[name], points[0].values[name], rtol=1e-10)


@pytest.mark.parametrize("rate", RATES[:5])
def test_at_80_years_the_false_rows_are_left_for_a_better_path(seal, states, rate):
    row, ends = start_at(states, rate)
    staying = row["payoff"] * ((1 + rate) ** -np.arange(80.0)).sum()
    assert seal.optimize(rate, horizon=80, initial=ends, terminal=ends).npv > staying + 1000


def test_shifted_prices_make_table_6_the_turnpike(seal):
    table = seal.with_parameters(a=22.75, c=28.25).optimize(RATES, horizon=400).table
    np.testing.assert_allclose(table.loc[table["year"] == 2152, NAMES], TABLE_6[NAMES], rtol=3e-4)


@pytest.mark.long
def test_compare_shows_both_checks(seal):
    result = seal.compare(RATES)
    pinned, free = (result.table[result.table["check"] == check] for check in ("pinned", "free"))
    assert result.passed and len(pinned) == 18 * 6 and pinned["relative_error"].max() < 1e-9
    assert set(free["kind"]) == {"satiated"} and free["relative_error"].max() < 1e-5


@pytest.mark.slow
def test_an_existence_value_raises_the_herd():
    table = bioecon.load("harp-seal-existence").steady_state(vary={"w": [1e5, 5e5, 2e6]}).table
    herds = table[table["verdict"] == "optimal"].groupby("w")["X"].max()
    assert len(herds) == 3 and herds.is_monotonic_increasing and herds.min() > 2_208_489
