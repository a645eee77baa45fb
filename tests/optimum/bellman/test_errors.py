"""The stated errors, against errors of a known size that are added to an exact solution.

With a payoff of log H and growth S^0.6, the value is V = A + B log X. The grids find that to
rounding error, so what is added to it is the whole error.
"""

from dataclasses import replace

import numpy as np
import pytest

from bioecon import InputError
from bioecon.optimum.bellman.operator import Operator
from bioecon.optimum.bellman.solver import Bellman

RHO = 1 / 1.05
SAVED = 0.6 * RHO
A = (np.log(1 - SAVED) + SAVED / (1 - SAVED) * np.log(SAVED)) / (1 - RHO)
B = 1 / (1 - SAVED)
STEADY = SAVED**1.5
# Errors are relative to V and H, but with floors set by their means. These stocks clear both.
STOCKS = np.array([0.16, 0.18, 0.2])
VALUES = A + B * np.log(STOCKS)


@pytest.fixture
def spoiled(make, monkeypatch):
    """The policy, and its errors by kind, when `error(X, nodes)` is added to each grid's V."""
    solve = Operator.policy_iteration
    measure = Bellman.errors

    def policy(error):
        measured = []

        def policy_iteration(operator, *arguments):
            solved = solve(operator, *arguments)
            (stocks,) = operator.grid.nodes
            value = solved.value + error(np.maximum(stocks, 1e-300), len(stocks))
            return replace(solved, value=value, continuations=[operator.expected(value)])

        def errors(found, x):
            decision, kinds = measure(found, x)
            if np.array_equal(x, [STOCKS]):
                measured.append(kinds)
            return decision, kinds

        monkeypatch.setattr(Operator, "policy_iteration", policy_iteration)
        monkeypatch.setattr(Bellman, "errors", errors)
        return make("S^0.6", "log(H)", 1).policy({"X": STOCKS}), measured[-1]

    return policy


def test_an_error_in_the_level_of_the_value_is_stated_at_its_size(spoiled):
    """A constant c leaves a residual of (1 - rho) c, which adds up to c over the years."""
    result, _ = spoiled(lambda stocks, nodes: 1e-3)
    np.testing.assert_allclose(result.table["error"], 1e-3 / np.abs(VALUES), rtol=0.05)
    assert result.details["summary"]["value_error"][0] == pytest.approx(
        1e-3 / abs(A + B * np.log(STEADY)), rel=0.05
    )


def test_an_error_that_falls_as_the_square_of_the_spacing_is_stated_at_its_size(spoiled):
    result, errors = spoiled(lambda stocks, nodes: 10 / nodes**2)
    true = np.abs(result.table["value"] / VALUES - 1)
    np.testing.assert_allclose(errors.value, true, rtol=0.05)


def test_the_error_in_the_controls_is_stated_at_its_size(spoiled):
    result, errors = spoiled(lambda stocks, nodes: np.log(stocks) / nodes**2)
    true = np.abs(result.table["H"] / ((1 - SAVED) * STOCKS) - 1)
    np.testing.assert_allclose(errors.controls, true, rtol=0.05)
    assert result.details["summary"]["control_error"][0] == pytest.approx(true.max(), rel=0.05)


def test_a_horizon_too_long_to_store_is_refused_at_once(make):
    stock = make("0.6*S + 0.4*X[t-2]", "sqrt(H)", discount=0, sections={"step": "1/12"})
    with pytest.raises(InputError, match="too large to store"):
        stock.policy(horizon=9000)
