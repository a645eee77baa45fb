"""A path is checked before it is returned."""

import signal

import numpy as np
import pytest

import bioecon
from bioecon import SolveError
from bioecon.optimum.path import ipopt, kkt, solver
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.path.subproblem import Subproblem


@pytest.fixture
def no_newton(monkeypatch):
    monkeypatch.setattr(kkt, "dgbtrf", lambda *_, **__: (None, None, 1))


def test_a_path_that_misses_its_conditions_is_an_error(no_newton, monkeypatch):
    loose = dict.fromkeys(["tol", "constr_viol_tol", "compl_inf_tol"], 0.1)
    monkeypatch.setattr(ipopt, "_OPTIONS", ipopt._OPTIONS | loose)
    with pytest.raises(SolveError, match="conditions are met only to"):
        bioecon.load("miranda-fackler").optimize(horizon=20)


def test_a_path_on_which_an_emptied_stock_returns_is_an_error(make, monkeypatch):
    monkeypatch.setattr(solver, "grows_back", lambda *_: True)
    with pytest.raises(SolveError, match="grows back"):
        make().optimize(horizon=5)


@pytest.mark.parametrize("harvests", [(2.1, 7.9), (7.9, 2.1)])
def test_the_best_of_several_local_optima_is_kept(make, harvests):
    """Each year's payoff has a low peak near H = 2 and a high one near 8."""
    model = make("X - H/100", "exp(-(H - 2)^2) + 2*exp(-(H - 8)^2)", most=10)._model
    guesses = [np.tile([[60], [harvest]], 4) for harvest in harvests]
    path = Planner(Goal(3)).solve(model, 0.05, guesses)
    np.testing.assert_allclose(path.values["H"], 8, rtol=1e-6)
    assert not path.is_global


@pytest.mark.slow
def test_a_sweep_over_a_fading_stock_is_right_at_every_rate(make):
    table = make("X - H", "sqrt(H)").optimize([0.05, 0.2, 0.1], horizon=150).table
    share, year = (1 + table["discount"]) ** -2, table["year"]
    np.testing.assert_allclose(table["H"], 60 * share**year * (1 - share) / (1 - share**150), 1e-6)


@pytest.mark.parametrize("by_signal", [True, False])
def test_ctrl_c_inside_the_hessian_stops_ipopt(make, monkeypatch, by_signal):
    usual, calls = Subproblem.hessian, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 2 and not by_signal:
            raise KeyboardInterrupt
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        return usual(*arguments)

    monkeypatch.setattr(Subproblem, "hessian", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        make().optimize(horizon=30)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler and len(calls) == 2
