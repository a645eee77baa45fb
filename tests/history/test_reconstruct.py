import numpy as np
import pandas as pd
import pytest
import synthetic
from scipy import stats

import bioecon
from bioecon import InputError, SolveError

CATCHES = synthetic.fishery()[["year", "catch"]]
STEPS = {
    "recruitment": lambda n, old, K, c: 1.05 * (n - c),
    "exponential": lambda n, old, K, c: 1.02 * n - c,
    "schaefer": lambda n, old, K, c: n + 0.3 * n * (1 - n / K) - c,
    "fox": lambda n, old, K, c: n + 0.2 * n * np.log(K / n) - c,
    "pella-tomlinson": lambda n, old, K, c: n + 0.04 * n * (1 - (n / K) ** 2.39) - c,
    "delay-difference": lambda n, old, K, c: (
        0.95 * n + 0.07 * old * (1 - (old / K) ** 2.4 * (1 - 0.05 / 0.07)) - c
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_each_general_model_equals_a_plain_loop_and_is_inverted(name):
    sizes = [0.9 * 4000] * 16
    for catch in synthetic.CATCH:
        sizes.append(STEPS[name](sizes[-1], sizes[-16], 4000, 1.1 * catch))
    problem = bioecon.load(name).with_catches(CATCHES).with_parameters(loss=1.1, depletion=0.9)
    np.testing.assert_allclose(problem.with_parameters(K=4000).simulate().table["N"], sizes[15:])
    (row,) = problem.reconstruct((2020, sizes[-1])).table.to_dict("records")
    assert (row["K"], row["nadir"]) == pytest.approx((4000, min(sizes)))
    assert row["nadir_year"] == 1990 + np.argmin(sizes[15:])
    assert problem.with_parameters(K=4000).reconstruct((2020, sizes[-1]), solve="loss").table[
        "loss"
    ].tolist() == pytest.approx([1.1])


@pytest.mark.parametrize("name", STEPS)
def test_a_stock_that_reaches_zero_stays_there(name):
    catches = pd.Series([1e6] + [0] * 400, index=range(1600, 2001))
    result = bioecon.load(name).with_catches(catches).simulate()
    assert not result.table["N"][1:].any() and "could not supply" in result.notes[0]


def test_the_bering_bowhead():
    table = bioecon.load("bering-bowhead").reconstruct(vary={"target": [1000, 100, 3000]}).table
    assert table["K"].round().tolist() == [10_369, 10_333, 10_449]


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_no_starting_value_is_needed(unit):
    problem = (
        bioecon.load("schaefer")
        .with_parameters(r=synthetic.R)
        .with_catches(CATCHES.assign(catch=unit * synthetic.CATCH))
    )
    assert problem.reconstruct((2010, unit * synthetic.schaefer()[20])).table[
        "K"
    ].tolist() == pytest.approx([unit * synthetic.K])


def test_no_solution_says_why():
    problem = bioecon.load("schaefer").with_catches(CATCHES)
    with pytest.raises(SolveError, match="surviving runs end between"):
        problem.reconstruct("2020=50000", solve="loss")
    with pytest.raises(SolveError, match="wipe the stock out"):
        problem.with_parameters(K=20).reconstruct("2020=10", solve="loss")
    result = problem.reconstruct("2020=9000", solve="loss", vary={"K": [9500, 20]})
    assert (
        result.table["roots"].tolist() == [1, 0]
        and "1 of the 2 cases have no solution" in result.notes[0]
    )


def test_losses_need_their_convention_and_may_differ_by_period():
    def killed(loss, basis):
        problem = bioecon.load("schaefer").with_catches(CATCHES, loss=loss, loss_basis=basis)
        return (problem.simulate().table["C"][:-1] / synthetic.CATCH).tolist()

    assert killed(0.2, "kill") == pytest.approx([1.25] * 30)
    assert killed({"1990-1999": 0.2, "2000-2004": 0.1}, "landed") == pytest.approx(
        [1.2] * 10 + [1.1] * 5 + [1] * 15
    )
    with pytest.raises(InputError, match="`loss_basis="):
        killed(0.2, None)


@pytest.mark.long
def test_allen_and_keays_table_runs_on_any_series():
    problem = bioecon.load("eastern-arctic-bowhead")
    with pytest.raises(InputError, match="only as a figure"):
        problem.reconstruct()
    series = pd.DataFrame({"year": range(1611, 1911), "catch": 300.0, "other": 400.0})
    table = (
        problem.with_catches(series)
        .sensitivity(other_catches="other")
        .table.set_index(["changed", "value"])
    )

    def exponential(r=0.02, loss=1.2, catch=300, left=1000):
        return loss * catch * (1 - (1 + r) ** -300) / r + left / (1 + r) ** 300

    expected = [
        exponential(),
        exponential(catch=400),
        exponential(loss=1.15),
        exponential(loss=1.25),
        exponential(left=100),
        exponential(left=5000),
        exponential(r=0.01),
        exponential(r=0.05),
    ]
    assert table["exponential"].tolist() == pytest.approx([*expected, *[np.nan] * 4], nan_ok=True)
    assert table.notna().sum().tolist() == [12, 8, 8, 10]
    assert "sensitivity" in problem.with_catches(series).reconstruct().details


def test_mitchell_and_catch_over_r_from_a_series():
    table = bioecon.classical(
        CATCHES, loss=0.2, loss_basis="kill", residual=100, r=0.05
    ).table.set_index("method")
    decades = np.convolve(synthetic.CATCH, np.ones(10), "valid")
    assert table["estimate"].tolist() == pytest.approx(
        [decades.max() / 0.8 + 100, synthetic.CATCH.mean() / 0.04]
    )
    assert table["first_year"]["mitchell"] == 1990 + decades.argmax()


def test_leslie_delury_and_its_interval():
    effort, stock, catches = np.array([5.0, 8, 6, 9, 7, 10, 8, 6]), 1000, []
    for days, luck in zip(effort, np.random.default_rng(0).normal(1, 0.05, 8)):
        catches.append(0.02 * days * stock * luck)
        stock -= catches[-1]
    row = bioecon.classical(
        pd.DataFrame({"year": range(2000, 2008), "catch": catches, "effort": effort})
    ).table.iloc[-1]
    before, rate = np.cumsum(catches) - catches, catches / effort
    assert row["lower"] < 1000 < row["upper"] and row["estimate"] == pytest.approx(
        np.roots(np.polyfit(before, rate, 1))[0]
    )
    for limit in row[["lower", "upper"]]:  # the fitted line is just significantly off zero there
        line = stats.linregress(before - limit, rate)
        assert abs(line.intercept / line.intercept_stderr) == pytest.approx(stats.t.ppf(0.975, 6))


def test_a_jump_past_the_target_is_not_a_root(make):
    problem = make("where(X < 50, X, 2*X) - H", None, "K", sections={"ranges": {"K": [1, 200]}})
    with pytest.raises(SolveError, match=r"K = 50 .* jumps past"):
        problem.with_catches(pd.Series({2000: 1.0})).reconstruct((2001, 70))
