"""Steps shorter than a year, and what goes round with the calendar."""

import numpy as np
import pandas as pd
import pytest

import bioecon
from bioecon import InputError


def seasonal(following="X - H", payoff="log(H)", step="1/12", **sections):
    return bioecon.load(
        {
            "step": step,
            "start": 2000,
            "parameters": {"r": 0.4},
            "states": {"X": {"initial": 1, "next": following}},
            "controls": {"H": {"max": "X"}},
            "economics": {"payoff": payoff, "discount": 0.1},
        }
        | sections
    )


@pytest.mark.slow
def test_rates_horizons_and_labels_stay_in_years():
    result, weights = seasonal().optimize(horizon=2), 1.1 ** -(np.arange(24) / 12)
    np.testing.assert_allclose(result.table["year"], 2000 + np.arange(24) / 12)
    np.testing.assert_allclose(result.table["H"], weights / weights.sum(), rtol=1e-7)
    assert "over 2 years" in result.title
    first = seasonal().policy({"X": 1}, horizon=2).table["H"][0]
    assert first == pytest.approx(1 / weights.sum(), rel=1e-3)


@pytest.mark.slow
def test_a_steady_state_and_msy_are_by_the_year():
    problem = seasonal("X - H + step*r*(X - H)*(1 - (X - H))", step=0.25)
    row = problem.steady_state().table.iloc[0]
    assert 1 + 0.1 * (1 - 2 * (row["X"] - row["H"])) == pytest.approx(1.1**0.25)
    assert problem.equilibria().table["harvest"].max() == pytest.approx(0.1)
    assert problem.compare().passed


def test_a_year_of_catch_or_quota_is_spread_over_its_steps():
    history = seasonal().with_catches(pd.DataFrame({"year": [2000, 2001], "catch": [0.12, 0.24]}))
    np.testing.assert_allclose(
        history.simulate().table[["X", "H"]].T, [[1, 0.88, 0.64], [0.12, 0.24, np.nan]]
    )
    rules = {
        "quota": "quota(0.12)",
        "called": lambda seen: {"H": 0.02 * (seen["t"] % 1 < 0.49)},
        "best": {"optimal": True},
    }
    table = seasonal(payoff="H").scenarios(rules, horizon=3).table
    np.testing.assert_allclose(table["mean_harvest"], [0.12, 0.12, 1 / 3], rtol=1e-6)
    assert table["npv"][0] == pytest.approx(0.01 * (1.1 ** -(np.arange(36) / 12)).sum())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "sin(2*pi*t) + abs(cos(2*pi*t))",
            lambda k: np.sin(np.pi * k / 6) + abs(np.cos(np.pi * k / 6)),
        ),
        ("where(year % 1 < 1/12, 1, 0)", lambda k: k % 12 == 0),
        ("where(mod(t, 1) == 5/12, 1, 0)", lambda k: k % 12 == 5),
        ("monthly", lambda k: k % 12),
        ("halves", lambda k: k // 12 % 2),
        ("yearly", lambda k: k // 12 % 3),
    ],
)
def test_the_calendar_is_exact_in_every_step(text, expected):
    series = {
        "monthly": {"values": [*range(12)]},
        "halves": {"values": [0, 1], "period": 2},
        "yearly": {"data": {"year": [2000, 2001, 2002], "yearly": [0, 1, 2]}, "after": "repeat"},
    }
    problem = seasonal(
        series=series,
        states={"X": {"initial": 0, "next": f"{text} - H", "min": -9}},
        controls={"H": {}},
    )
    np.testing.assert_allclose(
        problem.simulate(horizon=50).table["X"][1:], expected(np.arange(600)), atol=1e-9
    )


def test_seasons_in_continuous_time():
    document = {"states": {"X": {"initial": 1, "rate": "X*cos(2*pi*t)"}}}
    table = bioecon.load(document).simulate(horizon=2, step=0.25).table
    np.testing.assert_allclose(
        table["X"], np.exp(np.sin(2 * np.pi * table["year"]) / (2 * np.pi)), rtol=1e-5
    )
    with pytest.raises(InputError, match="no equilibrium"):
        bioecon.load(document).equilibria()


@pytest.mark.parametrize("step", [0.3, 2.5, 0, "1/1000", "X"])
def test_a_step_must_divide_the_year(step):
    with pytest.raises(InputError, match="step: "):
        seasonal(step=step)
