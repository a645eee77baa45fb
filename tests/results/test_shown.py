"""Definitions that get a column and a panel."""

import numpy as np
import pandas as pd
import pytest

import bioecon
from bioecon import InputError

FISHERY = {
    "start": 2000,
    "show": ["price", "change"],
    "parameters": {"a": 10},
    "definitions": {"price": "a - 0.1*H", "change": "X - X[t-1] + t", "payoff": "price*H"},
    "states": {"X": {"initial": 80, "next": "X + 0.5*X*(1 - X/100) - H"}},
    "controls": {"H": {"max": "X"}},
    "economics": {"payoff": "price*H", "discount": 0.05},
    "units": {"price": "$"},
}


def need_columns(table, a=10):
    np.testing.assert_allclose(table["price"], a - 0.1 * table["H"])
    change = table["X"].diff().fillna(0) + table["year"] - 2000
    np.testing.assert_allclose(table["change"], change, atol=1e-9)


def labels(result):
    return [axes.get_ylabel() for axes in result.plot().axes]


def test_in_paths_simulations_and_scenarios():
    problem = bioecon.load(FISHERY)
    catches = pd.DataFrame({"year": [2000, 2001, 2002], "catch": [5.0, 9.0, 7.0]})
    scenarios = problem.scenarios(only="msy", horizon=5)
    results = [problem.optimize(horizon=5), problem.simulate(horizon=5)]
    results.append(problem.with_catches(catches).simulate())
    for table in (*(one.table for one in results), scenarios.details["paths"]):
        need_columns(table)
    for result in (*results, scenarios):
        assert {"price ($)", "change"} <= {*labels(result)}


def test_each_case_has_its_own_parameters():
    problem = bioecon.load(FISHERY)
    for a, rows in problem.optimize(horizon=5, vary={"a": [8, 9]}).table.groupby("a"):
        need_columns(rows, a)
    result = problem.steady_state(vary={"a": [8, 9]})
    np.testing.assert_allclose(result.table["price"], result.table["a"] - 0.1 * result.table["H"])
    assert "price" in str(result) and "price ($)" in labels(result)


def test_a_name_that_is_taken_keeps_the_old_column():
    table = bioecon.load(FISHERY).with_shown("payoff").optimize(horizon=3).table
    np.testing.assert_allclose(table["shown_payoff"], table["payoff"])


def test_one_of_many_states_can_be_shown():
    result = bioecon.load("dice-2016r").with_shown("MAT").simulate(horizon=10)
    assert "MAT" in str(result) and "MUP" not in str(result)
    assert "Carbon in the air" in labels(result)


def test_a_family_gives_all_its_members():
    table = bioecon.load("uneven-aged-forest").with_shown("larger").simulate(horizon=5).table
    assert table["larger_12"][0] == 0
    assert table["larger_11"][0] == pytest.approx(0.5 * np.pi * (625 / 2000) ** 2)


@pytest.mark.parametrize(("name", "said"), [("prize", "price"), ("H", "has a column already")])
def test_only_a_definition_can_be_shown(name, said):
    with pytest.raises(InputError, match=f"show: .*{said}"):
        bioecon.load(FISHERY).with_shown(name)
