"""A policy written in Python does exactly what the same rule does when compiled."""

import numpy as np
import pytest

from bioecon import InputError

RISK = {
    "observation_cv": 0.2,
    "shocks": {"X": "lognormal(1, 0.1)"},
    "parameters": {"r": "normal(r, 0.05)"},
}


@pytest.mark.parametrize("replicates", [0, 1500])
@pytest.mark.slow
def test_a_function_equals_its_rule(make, replicates):
    problem = make("X + r*X[t-2]*(1 - X/K) - H", sections={"risk": RISK, "start": 2000})

    def smoothed(seen):
        return {"H": 0.1 * seen["X"] + 0.05 * seen["X[t-2]"] + (seen["year"] - 2000) / 10}

    policies = {"python": smoothed, "rule": {"H": "0.1*X + 0.05*X[t-2] + t/10"}}
    result = problem.scenarios(policies, horizon=12, replicates=replicates)
    table, paths = result.table.drop(columns=["scenario", "zone", "knows"]), result.details["paths"]
    np.testing.assert_allclose(table.iloc[0], table.iloc[1], rtol=1e-9)
    np.testing.assert_allclose(*np.split(paths.drop(columns="scenario").to_numpy(), 2), rtol=1e-9)


@pytest.mark.slow
def test_functions_keep_their_own_parameters_and_are_cut_to_what_is_there(make):
    policies = {
        "all": {"rule": lambda _: {"H": 500}, "parameters": {"p": 2}},
        "one": lambda _: {"H": 1},
    }
    table = make("X - H").scenarios(policies, horizon=1).table
    assert table[["npv", "cuts"]].to_numpy().tolist() == [[120, 1], [5, 0]]


@pytest.mark.parametrize(
    "answer", [3, {}, {"H": 1, "G": 1}, {"H": [1, 2]}, {"H": "x"}, {"H": np.nan}]
)
def test_a_wrong_answer_is_explained(make, answer):
    with pytest.raises(InputError, match="for each of H"):
        make().scenarios({"mine": lambda _: answer}, horizon=2)
