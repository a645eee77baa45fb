"""One battery of tests, over every bundled problem."""

import numpy as np
import pytest

import bioecon

ALL = {name: bioecon.load(name) for name in bioecon.problems().table["name"]}
EQUATIONS = {name: problem._model.equations for name, problem in ALL.items()}
SMOOTH = [name for name, one in EQUATIONS.items() if one.payoff is not None and not one.listed]
TAUGHT = [name for name in SMOOTH if EQUATIONS[name].time.is_continuous or EQUATIONS[name].families]
# test_library.py and test_trends.py have the answers of the others.
PRICED = [name for name in SMOOTH if name not in TAUGHT and not EQUATIONS[name].time_inputs()]


@pytest.mark.parametrize("name", [name for name in ALL if ALL[name].controls])
def test_it_names_its_source_and_can_be_projected(name):
    assert ALL[name]._model.spec.source
    row = ALL[name].scenarios({"none": "moratorium"}, horizon=20).table.iloc[0]
    assert row["final"] > 0
    assert row["mean_harvest"] == 0 or not ALL[name]._model.is_harvest


@pytest.mark.parametrize("name", PRICED)
@pytest.mark.long
def test_analytic_agrees_with_numeric(name):
    result = ALL[name].compare()
    agreeing = result.table[result.table["status"] == "agrees"]
    assert result.passed
    if len(values := result.details["bellman"]):
        assert values["relative_error"][0] < 1e-3
    if name == "gordon-schaefer-textbook":
        assert set(result.table["status"]) == {"beaten", "cycle"}
    else:
        assert len(agreeing) == len(result.table) and agreeing["relative_error"].max() < 1e-4
        free = agreeing[~agreeing["quantity"].str.startswith("shadow")].dropna(subset="bellman")
        prices = agreeing.dropna(subset="bellman").drop(free.index)
        largest = max(prices["numeric"].abs().max(), 1)
        np.testing.assert_allclose(prices["bellman"], prices["numeric"], atol=1e-2 * largest)
        within = {1: 1e-4, 2: 1e-3}.get(len(ALL[name].states), 1e-2)
        np.testing.assert_allclose(free["bellman"], free["numeric"], rtol=within)


@pytest.mark.parametrize("name", PRICED)
def test_a_shadow_price_is_the_slope_of_the_value(name):
    problem = ALL[name].with_parameters(a=25) if name == "harp-seal" else ALL[name]
    first = problem.optimize(horizon=30).table.iloc[0]
    for state in problem.states:
        step = 1e-5 * first[state]
        above, below = (
            problem.optimize(horizon=30, initial={state: first[state] + h}).npv
            for h in (step, -step)
        )
        rounding = 4 * np.spacing(abs(above)) / step
        slope = (above - below) / (2 * step)
        assert slope == pytest.approx(first[f"shadow_{state}"], rel=1e-4, abs=rounding)


@pytest.mark.parametrize("name", [name for name in PRICED if name != "delayed-recruitment"])
def test_the_rest_of_an_optimal_path_is_optimal(name):
    problem = ALL[name]
    rest = problem.optimize(horizon=30).table[18:].reset_index(drop=True).drop(columns="year")
    again = problem.optimize(horizon=12, initial=rest.loc[0, list(problem.states)].to_dict()).table
    np.testing.assert_allclose(again[rest.columns], rest, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", PRICED)
def test_no_rule_beats_the_optimum(name):
    rules = {
        text: text
        for text in (
            "moratorium",
            "rate(0.05)",
            "rate(0.3)",
            "escapement(0.5*unfished)",
            "pbr",
            "open_access",
        )
    }
    table = (
        ALL[name]
        .scenarios(rules | {"best": {"optimal": True}}, horizon=25)
        .table.set_index("scenario")
    )
    assert table["npv"]["best"] == pytest.approx(ALL[name].optimize(horizon=25).npv, rel=1e-9)
    assert (table["value_lost"] >= 0).all()


@pytest.mark.parametrize("name", ["fin-whale", "hotelling", "stock-pollutant", "two-patch-reserve"])
@pytest.mark.long
def test_the_library_passes_its_own_checks(name):
    assert name in TAUGHT and ALL[name].compare().passed
