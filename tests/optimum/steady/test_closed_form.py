import time

import pytest

from bioecon.optimum.steady import closed_form


@pytest.mark.slow
def test_closed_forms_do_not_depend_on_the_clock(make, monkeypatch):
    factor = closed_form.Budget.factor

    def slowly(*arguments, **settings):
        time.sleep(2.1 * (not calls))
        calls.append(1)
        return factor(*arguments, **settings)

    calls = []
    monkeypatch.setattr(closed_form.Budget, "factor", slowly)
    assert len(make(payoff="p*H - H^2/1234").derive().closed_forms) == 3 and calls


def test_a_search_that_runs_out_of_work_says_so(make):
    problem = make("X + r*X*(1 - (X/K)^400)*(1 + X/c)^3 - H", "log(H)")
    assert "limit of work" in problem.derive().notes[0]


@pytest.mark.long
def test_the_search_for_closed_forms_gives_up(make):
    problem = make(
        "X*exp(r*(1 - X/K) - 0.1*sqrt(X/K))/(1 + (X/K)^3.3) - H", "log(1 + H)*X^0.2 + exp(-H/K)"
    )
    assert problem.derive().closed_forms == []
    assert problem.compare().passed
