"""A path is checked before it is returned."""

import numpy as np
import pytest

import bioecon
from bioecon import SolveError
from bioecon.optimum.path import kkt, solver


@pytest.fixture
def no_newton(monkeypatch):
    def singular(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(kkt, "solve_banded", singular)


def test_a_path_that_misses_its_conditions_is_an_error(no_newton, monkeypatch):
    loose = dict.fromkeys(["tol", "constr_viol_tol", "compl_inf_tol"], 0.1)
    monkeypatch.setattr(solver, "_OPTIONS", solver._OPTIONS | loose)
    with pytest.raises(SolveError, match="conditions are met only to"):
        bioecon.load("miranda-fackler").optimize(horizon=20)


def test_a_path_on_which_an_emptied_stock_returns_is_an_error(make, monkeypatch):
    monkeypatch.setattr(solver, "grows_back", lambda *_: True)
    with pytest.raises(SolveError, match="grows back"):
        make().optimize(horizon=5)


def test_the_best_of_several_local_optima_is_kept(make):
    """Each year's payoff has a low peak near H = 2 and a high one near 8."""
    payoff = "exp(-(H - 2)^2) + 2*exp(-(H - 8)^2)"
    result = make("X + 0*H", payoff, most=10).optimize(horizon=3)
    np.testing.assert_allclose(result.table["H"], 8, rtol=1e-6)
    assert result.details["summary"]["optimum"][0] == "local"
