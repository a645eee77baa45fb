import pytest

from bioecon import SolveError
from bioecon.optimum.steady import verdict
from bioecon.optimum.steady.search import System


@pytest.mark.parametrize(("discount", "fails"), [(0.35, True), (0.44, False)])
@pytest.mark.long
def test_the_second_order_condition_is_discounted(make, discount, fails):
    """A wave in X gains q - (sqrt(1 + discount) - 1/2)^2 for each unit of its square."""
    problem = make("X/2 + 1 - H", "q*(X - 1)^2 - (H - 0.5)^2", 1, 1, discount, q=0.46)
    row = problem.steady_state().table.set_index("kind").loc["satiated"]
    assert ("second-order condition fails" in row["reason"]) == fails
    assert row["verdict"] == ("not optimal" if fails else "optimal")


def test_a_gain_lasts_for_ever(seal):
    """At this rate a third of the gain comes after the thousandth year."""
    row = seal.steady_state(0.001).table.iloc[0]
    assert row["value_lost"] == pytest.approx((1_385_055.747 - row["payoff"]) * 1001, rel=1e-6)


def test_a_failed_search_leaves_a_lone_steady_state_undetermined(make, monkeypatch):
    def fail(*_):
        raise SolveError("no path")

    monkeypatch.setattr(verdict, "_search_for_rival", fail)
    system = System(make("S + r*S*(1 - S/K)", "p*H - c*log(X/S)", c=20)._model)
    (point,) = (point for point in system.points([0.05])[0.05] if point.kind == "interior")
    assert verdict.judge(system, point, []).word == "undetermined"
