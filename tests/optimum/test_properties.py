"""Random parameters, against plain loops and dynamic programming."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bioecon

SEASON, TEXTBOOK = bioecon.load("gordon-schaefer"), bioecon.load("gordon-schaefer-textbook")
CROWDED = TEXTBOOK.with_payoff("(p - c/X)*Y - 8*Y^2")
few = settings(max_examples=8)
growth, cost, rates = st.floats(0.25, 0.9), st.floats(0.2, 2.5), st.floats(0.03, 0.15)


@few
@given(growth, cost, rates, st.floats(-3, 9))
@pytest.mark.long
def test_analytic_agrees_with_numeric(r, c, rate, power):
    table = SEASON.with_parameters(r=r, K=10**power, c=c * 10**power).compare(rate).table
    assert set(table["check"]) == {"pinned", "free"} and table["relative_error"].max() < 1e-7


@few
@given(st.floats(0.3, 0.5), st.floats(15, 40), rates, st.integers(0, 99))
def test_no_feasible_perturbation_beats_the_optimum(seal, r, a, rate, seed):
    result = seal.with_parameters(r=r, a=a).optimize(rate, horizon=30)
    random = np.random.default_rng(seed)
    sizes = np.append(0, 10 ** random.uniform(-5, -0.5, 300))
    X, P, value = 2530208, 566323, 0
    for t, row in result.table.iterrows():
        H, Y = (
            np.clip(row[n] + 1e5 * sizes * random.normal(size=301), 0, most)
            for n, most in (("H", P), ("Y", X))
        )
        value += (a * H - 5.47e-5 * H**2 + 19 * Y - 2.53e-4 * Y**2) / (1 + rate) ** t
        X, P = 0.775 * (P - H) + 0.925 * (X - Y), r * X * (1 - X / 4e6)
    assert value[0] == pytest.approx(result.npv, rel=1e-9)
    assert value.max() <= result.npv * (1 + 1e-11)


def programmed_value(payoffs, rate, start):
    """By policy iteration on `payoffs` [this stock, next stock]."""
    states, policy = np.arange(len(payoffs)), payoffs.argmax(axis=1)
    for _ in range(100):
        value = np.linalg.solve(
            np.eye(len(states)) - np.eye(len(states))[policy] / (1 + rate), payoffs[states, policy]
        )
        policy, before = (payoffs + value / (1 + rate)).argmax(axis=1), policy
        if (policy == before).all():
            break
    return value[start]


@few
@given(growth, cost, rates)
@pytest.mark.parametrize("form", ["season", "textbook", "crowded"])
@pytest.mark.long
def test_verdicts_agree_with_dynamic_programming(form, r, c, rate):
    problem = {"season": SEASON, "textbook": TEXTBOOK, "crowded": CROWDED}[form]
    row = problem.with_parameters(r=r, c=c).steady_state(rate).table.iloc[0]
    stocks = np.append(np.linspace(0.005, 1, 400), row["X"])
    now, following = stocks[:, None], stocks[None, :]
    if form == "season":
        left = (1 + r - np.sqrt((1 + r) ** 2 - 4 * r * following)) / (2 * r)
        taken = now - left
        payoffs = 5 * taken - c * np.log(now / left)
    else:
        taken = now + r * now * (1 - now) - following
        payoffs = (5 - c / now) * taken - 8 * taken**2 * (form == "crowded")
    best = programmed_value(np.where((taken >= 0) & (taken <= now), payoffs, -1e3), rate, -1)
    gain = best / (row["payoff"] * (1 + rate) / rate) - 1
    assert row["verdict"] == ("not optimal" if gain > 1e-7 else "optimal")
