import pickle

import sympy as sp

from bioecon.model.variables import Lag, longest_lags, without_lags


def test_a_lag_knows_its_variable_even_on_another_worker():
    expression = pickle.loads(pickle.dumps(Lag("X", 3) * sp.Symbol("r") - Lag("X", 1)))
    assert longest_lags([expression]) == {"X": 3}
    assert without_lags(expression) == sp.Symbol("X") * sp.Symbol("r") - sp.Symbol("X")
    assert str(Lag("X", 1) * sp.Symbol("A") * sp.Symbol("Z")) == "A*X[t-1]*Z"
