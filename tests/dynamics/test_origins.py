"""Equilibria and MSY against closed forms, from any origin and beside idle states."""

import numpy as np
import pytest

import bioecon
from bioecon.audit.terms import Rejected
from bioecon.dynamics import equilibria
from bioecon.dynamics.msy import maximum_yield
from bioecon.dynamics.production import Production

LOGISTIC = "S + 0.5*S*(1 - S/100)"  # MSY is 12.5, from a stock of 50


def shifted(following, origin, floor=0, initial=60, control=None, others=None):
    """A stock S, which the file measures as X = S + origin."""
    state = {"initial": f"{initial} + x0", "next": f"{following} + x0", "min": f"{floor} + x0"}
    return bioecon.load(
        {
            "abundance": "S",
            "parameters": {"x0": origin},
            "definitions": {"S": "X - x0"},
            "states": {"X": state} | (others or {}),
            "controls": {"H": control or {}},
        }
    )


def column(problem, kind, name):
    return problem.equilibria().table.query("kind == @kind")[name].tolist()


@pytest.mark.parametrize("origin", [-890, -100, 240, 1e6])
def test_extinction_and_the_threshold_are_found_from_any_origin(origin):
    problem = shifted("S + 0.5*S*(S/20 - 1)*(1 - S/100) - H", origin)
    stocks = np.array(column(problem, "no harvest", "X")) - origin
    assert stocks == pytest.approx([0, 20, 100])


def test_msy_under_a_root_is_found_from_another_origin():
    problem = shifted("(S - H)^0.6", 2.4, initial=0.5)
    escapement = 0.6 ** (1 / 0.4)
    assert column(problem, "msy", "X") == pytest.approx([2.4 + escapement**0.6])
    assert column(problem, "msy", "harvest") == pytest.approx([escapement**0.6 - escapement])


@pytest.mark.parametrize("origin", [0, 240])
def test_a_min_that_protects_the_stock_binds_and_hides_extinction(origin):
    problem = shifted(f"{LOGISTIC} - H", origin, floor=70, initial=80)
    assert column(problem, "no harvest", "abundance") == pytest.approx([100])
    assert column(problem, "msy", "harvest") == pytest.approx([0.5 * 70 * 0.3])


@pytest.mark.parametrize(
    "following",
    [
        f"{LOGISTIC} - 0.01*H*S",
        f"{LOGISTIC} - 0.02*H^0.6*S^0.8",
        LOGISTIC.replace("S", "(S*exp(-H))"),
    ],
)
def test_the_catch_of_an_effort_is_read_from_another_origin(following):
    assert column(shifted(following, 240), "msy", "harvest") == pytest.approx([12.5])


def test_each_draw_has_its_own_origin():
    origins = np.array([240.0, 1000.0])
    model = shifted(f"{LOGISTIC} - H", 240)._model
    best = maximum_yield(Production(model, {"x0": origins}))
    assert best.states[0] == pytest.approx(origins + 50)


@pytest.mark.parametrize(
    ("initial", "following", "rest"), [(0, "Z", 0), (3, "Z", 3), (0, "Z/2", 0)]
)
def test_an_idle_state_changes_nothing(initial, following, rest):
    others = {"Z": {"initial": initial, "next": following}}
    result = shifted(f"{LOGISTIC} - H", 0, control={"max": 8}, others=others).equilibria()
    assert result.table["X"].tolist() == pytest.approx([0, 100, 80])
    assert result.table["Z"].tolist() == pytest.approx([rest] * 3)
    assert "equilibrium at X = 100" in result.notes[0]


def test_an_msy_that_does_not_stand_still_is_refused(monkeypatch):
    def overstated(production):
        best = maximum_yield(production)
        best.controls[:] *= 1.1
        return best

    monkeypatch.setattr(equilibria, "maximum_yield", overstated)
    with pytest.raises(Rejected, match="X does not stand still"):
        shifted(f"{LOGISTIC} - H", 0).equilibria()


@pytest.mark.slow
def test_a_stand_that_never_rests_keeps_its_msy_beside_an_idle_state():
    """The age is 1/cut, so each rotation yields 1 a year, and the oldest stand is chosen."""
    age = {"initial": 0, "max": 200, "next": "(1 - cut)*age + 1"}
    states = {"age": age, "Z": {"initial": 0, "next": "Z/2"}}
    problem = bioecon.load({"states": states, "controls": {"cut": {"max": 1}}})
    assert column(problem, "msy", "age") == pytest.approx([200])


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_stock_that_overcompensates_may_be_caught_in_other_units(unit):
    """An escapement E grows to 4 E - E^2/2, so the surplus peaks at E = 3."""
    escapement = f"(S - {unit}*H)"
    problem = shifted(f"4*{escapement} - {escapement}^2/2", 0, initial=6)
    assert column(problem, "msy", "X") == pytest.approx([7.5])
    assert column(problem, "msy", "H") == pytest.approx([4.5 / unit])
