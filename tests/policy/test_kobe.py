"""The Kobe matrix of a logistic stock, for which BMSY is K/2 and FMSY is r/2."""

import numpy as np
import pytest


def test_the_chances_in_the_first_year_follow_from_the_distribution_of_growth(make):
    """A catch C from a stock of 60 is no overfishing if r, uniform on 0.2 to 0.6, is over C/30."""
    problem = make(sections={"risk": {"parameters": {"r": "uniform(0.2, 0.6)"}}})
    table = problem.kobe([3, 9, 15, 21], horizon=1, replicates=4000).table
    error = 0.5 / np.sqrt(4000)  # at most, of a sampled share
    assert table["p_no_overfishing"].tolist() == pytest.approx([1, 0.75, 0.25, 0], abs=4 * error)
    assert table["p_not_overfished"].tolist() == [1, 1, 1, 1]
    assert table["p_both"].equals(table["p_no_overfishing"])


@pytest.mark.parametrize(("initial", "catch"), [(30, 9), (30, 6), (70, 16)])
def test_each_year_is_judged_by_its_own_stock(make, initial, catch):
    stock = [initial]
    for _ in range(7):
        stock.append(stock[-1] + 0.5 * stock[-1] * (1 - stock[-1] / 100) - catch)
    gentle = catch / np.array(stock) <= 0.25
    healthy = np.array(stock) >= 50
    table = make(initial=initial).kobe([catch], horizon=8).table
    np.testing.assert_array_equal(table["p_no_overfishing"], gentle)
    np.testing.assert_array_equal(table["p_not_overfished"], healthy)
    np.testing.assert_array_equal(table["p_both"], gentle & healthy)
