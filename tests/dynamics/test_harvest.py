"""What counts as the harvest, and its maximum, however the equations are written."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import bioecon


def logistic(stock):
    return f"{stock} + r*{stock}*(1 - {stock}/K)"


# Each has an MSY of rK/4 = 12.5. The control H is an effort in all but the first two.
SPELLINGS = [
    logistic("X") + " - H",
    "X*(1 - H/X) + r*X*(1 - X/K)",
    logistic("X") + " - 0.01*H*X",
    "X*(1 + r*(1 - X/K) - 0.01*H)",
    logistic("X") + " - 0.02*H^0.6*X^0.8",
    logistic("X") + " - X*(1 - exp(-0.01*H))",
    f"({logistic('X')})*(1 - H)",
    logistic("(X - 0.01*H*X)"),
    logistic("(X*(1 - H))"),
    logistic("(X*exp(-H))"),
]


def msy(problem):
    return problem.equilibria().table.set_index("kind").loc["msy"]


@pytest.mark.parametrize("following", SPELLINGS)
def test_msy_and_quotas_are_catches_whatever_the_control(make, following):
    problem = make(following, None, most=None)
    assert msy(problem)["harvest"] == pytest.approx(12.5)
    row = problem.scenarios({"nine": "quota(9)"}, horizon=300).table.iloc[0]
    assert row["mean_harvest"] == pytest.approx(9)
    assert row["cuts"] == 0


@pytest.mark.parametrize("r", [0.5, 0.99, 1.01, 1.5, 2, 2.8, 4])
@pytest.mark.parametrize("escaped", ["S", "(X*exp(-H))"])
def test_msy_of_a_stock_that_overcompensates(make, r, escaped):
    best = minimize_scalar(lambda s: s - s * np.exp(r * (1 - s / 100)), bounds=(0, 100))
    row = msy(make(f"{escaped}*exp(r*(1 - {escaped}/K))", None, most=None, r=r))
    assert (row["harvest"], row["abundance"]) == pytest.approx((-best.fun, best.x - best.fun), 1e-5)


def test_a_control_that_adds_stock_is_no_harvest(make):
    problem = make(logistic("X") + " - H + U/2", None, sections={"controls": {"U": {}}})
    assert msy(problem)[["harvest", "U"]].tolist() == pytest.approx([12.5, 0])


def test_an_unclear_harvest_is_asked_for_and_never_guessed(make):
    following = logistic("X") + " - min(0.01*H*X, X)"
    unclear = make(following, None, most=None)
    assert "msy" not in set(unclear.equilibria().table["kind"])
    assert "harvest =" in unclear.equilibria().notes[0]
    with pytest.raises(bioecon.InputError, match="harvest ="):
        unclear.scenarios({"nine": "quota(9)"})
    stated = make(following, None, most=None, sections={"harvest": "0.01*H*X"})
    assert msy(stated)["harvest"] == pytest.approx(12.5)


def test_a_catch_that_no_effort_can_take_counts_as_cut(make):
    problem = make(logistic("X") + " - X*(1 - exp(-H))/2", None, most=None)
    assert problem.scenarios({"greedy": "quota(80)"}, horizon=3).table["cuts"][0] == 3


@pytest.mark.parametrize("following", SPELLINGS[:6])
def test_recorded_catches_are_catches_whatever_the_control(make, following, tmp_path):
    catches, stock = [9.0, 0, 14, 20, 3, 11, 18, 6], [60.0]
    for catch in catches:
        stock.append(stock[-1] * (1.5 - stock[-1] / 200) - catch)
    table = pd.DataFrame({"year": range(2000, 2008), "catch": catches})
    problem = make(following, None, most=None).with_catches(table)
    np.testing.assert_allclose(problem.simulate().table["X"], stock, rtol=1e-9)
    assert problem.reconstruct((2008, stock[-1])).table["K"].tolist() == pytest.approx([100])
    problem.montecarlo({"r": "uniform(0.5, 0.5001)"}, draws=5).save(tmp_path / "saved.toml")
    saved = bioecon.load(tmp_path / "saved.toml").simulate().table
    np.testing.assert_allclose(saved["X"], stock, rtol=1e-3)


def test_a_record_of_effort_or_of_a_total(make, seal):
    table = pd.DataFrame({"year": [1952], "days": [10.0], "total": [174_586.0]})
    fishery = make(SPELLINGS[2], None, most=None).with_catches(table, {"H": "days"})
    assert fishery.simulate().table["X"][1] == pytest.approx(60 + 12 - 6)
    first = seal.with_catches(table, {"harvest": "total"}).simulate().table.iloc[0]
    assert first[["H", "Y"]].tolist() == pytest.approx([136_981, 37_605])
