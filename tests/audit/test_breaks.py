"""Each solver is broken on purpose. The audit alone must then stop its answer."""

import threading
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp

import bioecon
from bioecon import SolveError
from bioecon.audit.terms import Rejected
from bioecon.model.variables import Lag
from bioecon.optimum.bellman import audited as policy_audit
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.path import audited, planner, programs, reading
from bioecon.optimum.path.collocation import Collocation
from bioecon.optimum.path.transcription import Transcription
from bioecon.optimum.steady import search
from bioecon.problem import program as edited

X, H = sp.symbols("X H")


@pytest.fixture(autouse=True)
def no_program_is_kept(monkeypatch):
    monkeypatch.setattr(programs, "_recent", threading.local())
    monkeypatch.setattr(programs, "LARGEST_KEPT", 0)


def fishery(law="next", unit=1.0):
    """Concave. The cap binds at first, the floor and the scrap value at the end."""
    growth = f"0.5*X*(1 - X/{100 * unit}) - H"
    lagged = f" - 0.01*((H - H[t-1])/{unit})^2" * (law == "next")
    motion = f"X + {growth}" if law == "next" else growth
    return bioecon.load(
        {
            "states": {"X": {"initial": 90 * unit, "min": 40 * unit, law: motion}},
            "controls": {"H": {"max": 19 * unit}},
            "economics": {
                "payoff": f"(5 + t/20)*H/{unit} - 0.05*(H/{unit})^2{lagged}",
                "scrap": f"X/{unit}",
                "discount": 0.05,
            },
        }
    )


def in_form(change):
    def apply(monkeypatch):
        usual = programs.form_of
        monkeypatch.setattr(programs, "form_of", lambda *given: change(usual(*given)))

    return apply


def in_method(name, change):
    def apply(monkeypatch):
        for owner in (Transcription, Collocation):
            if usual := vars(owner).get(name):
                monkeypatch.setattr(owner, name, lambda *given, f=usual: change(f(*given)))

    return apply


def without_limit(text):
    return in_form(
        lambda form: replace(
            form,
            limits=tuple(
                replace(one, expression=H + X) if one.text.startswith(text) else one
                for one in form.limits
            ),
        )
    )


def with_motion(change):
    return in_form(lambda form: replace(form, transition=tuple(map(change, form.transition))))


def with_payoff(change):
    return in_form(lambda form: replace(form, payoff=change(form.payoff)))


def tighter(form):
    """A limit that the user never wrote, so the answer is feasible and worth what it says."""
    (cap,) = (one for one in form.limits if one.text.startswith("H <="))
    return replace(form, limits=(*form.limits, replace(cap, expression=cap.expression - H / 20)))


BREAKS = {
    "a cap dropped": without_limit("H <="),
    "a floor dropped": without_limit("X >="),
    "a limit added": in_form(tighter),
    "a limit a year short": in_method("_years_of", lambda years: years[:-2]),
    "inputs a year late": in_method("inputs", lambda found: {n: v - 1 for n, v in found.items()}),
    "a lag shifted": with_payoff(lambda payoff: payoff.xreplace({Lag("H", 1): H / 2})),
    "a sign flipped": with_motion(lambda motion: motion + 2 * H),
    "a harvest mis-scaled": with_motion(lambda motion: motion - H / 1000),
    "the payoff mis-scaled": with_payoff(lambda payoff: payoff * sp.Float(1.0001)),
    "the scrap dropped": in_form(lambda form: replace(form, scrap=sp.S.Zero)),
    "a year discounted twice": in_method("_weighted", lambda pairs: ((t, w * w) for t, w in pairs)),
}
CASES = [("next", name) for name in BREAKS]
CASES += [("rate", name) for name in ("a cap dropped", "a limit added", "a harvest mis-scaled")]


@pytest.mark.parametrize(("law", "name"), CASES)
def test_a_broken_transcription_is_stopped(monkeypatch, law, name):
    unit = [1e-9, 1.0, 1e9][len(name) % 3]
    right = fishery(law, unit).optimize(horizon=8).npv
    BREAKS[name](monkeypatch)
    monkeypatch.setattr(planner, "SHORTFALL", np.inf)  # the search would notice some of these
    with pytest.raises(Rejected, match="fails its audit"):
        fishery(law, unit).optimize(horizon=8)
    monkeypatch.setattr(audited, "faults_of", lambda *_: {})
    assert fishery(law, unit).optimize(horizon=8).npv != pytest.approx(right, rel=1e-5)


def test_wrong_prices_only_lose_the_short_cut(monkeypatch):
    right = fishery().optimize(horizon=8).npv
    usual = reading.duals_of
    monkeypatch.setattr(reading, "duals_of", lambda *given: -3 * usual(*given))
    assert fishery().optimize(horizon=8).npv == right


@pytest.mark.parametrize("fault", ["constraint", "objective"])
def test_an_edited_model_is_audited_on_its_own_components(monkeypatch, seal, fault):
    program = seal.program(horizon=5)
    model = program.model
    model.cap = pyo.Constraint(expr=model.H[2] <= 1000)
    usual = edited.Unknowns

    def misread(transcription):
        model.cap.set_value(model.H[2] <= (2000 if fault == "constraint" else 500))
        found = usual(transcription)
        model.cap.set_value(model.H[2] <= 1000)
        return found

    monkeypatch.setattr(edited, "Unknowns", misread)
    monkeypatch.setattr(planner, "SHORTFALL", np.inf)
    with pytest.raises(Rejected, match="cap is broken" if fault == "constraint" else r"H\[2\]"):
        program.solve()


@pytest.mark.parametrize(
    "change",
    [
        lambda c: replace(c, transition=tuple(f - H / 1000 for f in c.transition)),
        lambda c: replace(c, payoff=c.payoff + X / 1000),
        lambda c: replace(c, limits=tuple(one for one in c.limits if "<=" not in one.text)),
    ],
)
def test_a_steady_state_of_the_wrong_conditions_is_not_shown(monkeypatch, make, change):
    usual = search.conditions_of
    monkeypatch.setattr(search, "conditions_of", lambda model: change(usual(model)))
    system = search.System(make(payoff="p*H - 0.1*H^2", most=12)._model)
    assert not [point for point in system.points([0.05])[0.05] if point.is_alive]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"payoff": "1.05*sqrt(H)"}, "value is off"),
        ({"following": "S + 1.2*r*S*(1 - S/K)"}, "value is off"),
        ({"most": "X"}, "H <= X/4"),
        ({"most": "X/8"}, "would gain"),
    ],
)
@pytest.mark.parametrize("horizon", [None, 12])
@pytest.mark.long
def test_the_policy_of_another_problem_is_stopped(monkeypatch, make, changes, said, horizon):
    shocks = {"risk": {"shocks": {"X": "lognormal(1, 0.1)"}}}
    stated = {"following": "S + r*S*(1 - S/K)", "payoff": "sqrt(H)", "most": "X/4", "initial": 95}
    asked = make(**stated, sections=shocks)._model
    usual = policy_audit._audit

    def against_the_stated(stage: Stage):
        return replace(usual(stage), risk=replace(stage.risk, model=asked))

    monkeypatch.setattr(policy_audit, "_audit", against_the_stated)
    with pytest.raises(SolveError, match=said):
        make(**stated | changes, sections=shocks).policy(horizon=horizon)


def test_an_answer_in_wrong_units_is_solved_again(monkeypatch):
    right = fishery().optimize(horizon=8).table
    usual = planner.scales_along
    payoffs = iter([1e200])

    def wrong_at_first(*given):
        right = usual(*given)
        return replace(right, payoff=next(payoffs, right.payoff))

    monkeypatch.setattr(planner, "scales_along", wrong_at_first)
    np.testing.assert_allclose(fishery().optimize(horizon=8).table, right, atol=1e-8)
