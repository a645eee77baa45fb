import numpy as np
import pytest


@pytest.mark.parametrize(("r", "stable"), [(0.3, True), (0.9, True), (1.2, False)])
def test_stability_with_a_lag_follows_the_characteristic_equation(make, r, stable):
    table = make("X + r*X*(1 - X[t-1]/K) - H", None, r=r).equilibria().table
    extinct, full = table[table["kind"] == "no harvest"].to_dict("records")
    assert full["eigenvalue"] == pytest.approx(np.abs(np.roots([1, -1, r])).max())
    assert (extinct["eigenvalue"], extinct["stable"]) == (pytest.approx(1 + r), False)
    assert full["stable"] == stable


def test_a_constant_catch_at_msy_is_not_stable(make):
    assert not make().equilibria().table.set_index("kind")["stable"]["msy"]
