from bioecon.optimum.steady.closed_form import within


def test_work_past_its_deadline_is_abandoned():
    def forever():
        while True:
            sum(range(100))

    assert within(0.05, forever, "gave up") == "gave up"
    assert within(5, lambda: "done", "gave up") == "done"


def test_the_search_for_closed_forms_gives_up(make):
    problem = make(
        "X*exp(r*(1 - X/K) - 0.1*sqrt(X/K))/(1 + (X/K)^3.3) - H", "log(1 + H)*X^0.2 + exp(-H/K)"
    )
    assert problem.derive().closed_forms == []
    assert problem.compare().passed
