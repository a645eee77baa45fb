"""The best time to stop."""

import numpy as np
import pytest

import bioecon
from bioecon import InputError


def stand(law, growth, **more):
    """Timber grows by 2 a year from 1, and is sold at the end. Tending only costs."""
    return bioecon.load(
        {
            "states": {"V": {"initial": 1, law: growth}},
            "controls": {"u": {"max": 1}},
            "economics": {"payoff": "-u^2 - u", "scrap": "V", "discount": 0.25},
            **more,
        }
    )


def test_wicksells_rule_is_found_within_a_year():
    """(1 + 2T) exp(-T/4) is greatest at T = 3.5."""
    result = stand("rate", "2 + 0.01*u").optimize(vary={"horizon": "3:4:0.25"})
    summary = result.details["summary"]
    years = summary["horizon"]
    np.testing.assert_allclose(summary["npv"], (1 + 2 * years) * np.exp(-years / 4), rtol=1e-8)
    np.testing.assert_allclose(summary["final_V"], 1 + 2 * years, rtol=1e-8)
    assert years[summary["best"]].tolist() == [3.5]
    assert result.notes[0].startswith("The best of these horizons is 3.5 years")
    assert result.plot().axes[0].get_xlabel() == "Horizon, in years"


def test_the_clock_and_the_prices_are_true_within_a_year():
    path = stand("rate", "2*t + 0.01*u").optimize(horizon=2.5, step=0.5).table
    assert path["year"].tolist() == [0, 0.5, 1, 1.5, 2]
    np.testing.assert_allclose(path["V"], 1 + path["year"] ** 2, rtol=1e-8)
    np.testing.assert_allclose(path["shadow_V"], np.exp((path["year"] - 2.5) / 4), rtol=1e-4)


def test_seasons_end_at_any_step_and_each_rate_has_its_best():
    problem = stand("next", "V + 2*step + 0.001*u", step="1/4")
    summary = problem.optimize([0.25, 0.5], vary={"horizon": "1:5:0.25"}).details["summary"]
    worth = (1 + 2 * summary["horizon"]) * (1 + summary["discount"]) ** -summary["horizon"]
    np.testing.assert_allclose(summary["npv"], worth, rtol=1e-8)
    assert summary[summary["best"]].set_index("discount")["horizon"].to_dict() == {0.25: 4, 0.5: 2}
    with pytest.raises(InputError, match="ends within a step"):
        problem.optimize(horizon=1.1)


def test_a_horizon_that_fails_is_named_and_a_best_at_the_end_is_doubted():
    result = stand("next", "V + 2 + 0.01*u").optimize(terminal="V >= 6", vary={"horizon": "1:4:1"})
    assert result.details["summary"]["horizon"].tolist() == [3, 4]
    assert "no path was found for 1" in str(result) and "may lie beyond" in " ".join(result.notes)


def test_the_horizon_is_given_once():
    with pytest.raises(InputError, match="once"):
        stand("next", "V + u").optimize(horizon=3, vary={"horizon": [1, 2]})
