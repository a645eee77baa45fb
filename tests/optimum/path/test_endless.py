import numpy as np
import pytest

import bioecon


@pytest.mark.parametrize("rate", [0.001, 0.05, 0.5])
def test_the_whole_value_of_a_path_that_settles(make, rate):
    result = make("2*S/(1 + S)", "H", 1).optimize(rate, horizon="inf")
    level = np.sqrt(2 / (1 + rate)) - 1
    assert result.npv == pytest.approx(
        1 - level + (2 * level / (1 + level) - level) / rate, rel=1e-8
    )
    assert np.allclose(result.table["X"] - result.table["H"], level) and len(result.table) < 6


@pytest.mark.slow
def test_a_cycle_is_shown_twice_and_valued_for_ever():
    fishery = bioecon.load("gordon-schaefer-textbook").with_initial(X=0.5676175)
    result = fishery.optimize(horizon=float("inf"))
    assert result.npv == pytest.approx(8.855, abs=5e-4)
    assert result.details["summary"]["period"][0] == 4
    np.testing.assert_allclose(result.table["X"][-4:], result.table["X"][-8:-4], atol=1e-4)


@pytest.mark.slow
def test_a_path_that_never_settles_has_no_end_effect(make):
    result = make("S^0.6", "1.02^t*log(H)", 1).optimize(0.1, horizon="inf")
    np.testing.assert_allclose(
        result.table["H"] / result.table["X"], 1 - 0.6 * 1.02 / 1.1, rtol=1e-6
    )


@pytest.mark.slow
def test_a_rest_before_a_change_is_not_taken_for_the_end(make):
    resting = make("S^0.6", "log(H) + where(t < 150, 0, 1e6)", 1).optimize(0.1, horizon="inf")
    plain = make("S^0.6", "log(H)", 1).optimize(0.1, horizon="inf")
    assert resting.npv - plain.npv == pytest.approx(1e6 * 1.1**-150 * 11, rel=1e-5)


def test_many_states_and_rates_from_the_file_s_horizon():
    problem = bioecon.load({"extends": "delayed-recruitment", "economics": {"horizon": "inf"}})
    found = problem.optimize([0.05, 0.1])
    np.testing.assert_allclose(found.npv, problem.optimize([0.05, 0.1], horizon=500).npv, rtol=1e-7)
    assert len(found.table) == found.details["summary"]["years"].sum()


@pytest.mark.parametrize(
    "arguments, words", [({"discount": 0}, "no discounting"), ({"terminal": "steady"}, "no end")]
)
def test_what_has_no_meaning_for_ever_is_refused(make, arguments, words):
    with pytest.raises(bioecon.InputError, match=words):
        make().optimize(horizon="inf", **arguments)
