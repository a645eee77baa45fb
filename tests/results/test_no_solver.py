"""`results` words what the solvers found, and runs none of them."""

import traceback
from pathlib import Path

import pytest
import synthetic

import bioecon
from bioecon.compile.kernel import Recurrence
from bioecon.dynamics.production import Production
from bioecon.optimum.bellman.operator import Operator
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.steady.closed_form import Budget
from bioecon.optimum.steady.search import System

RESULTS = Path(bioecon.__file__).with_name("results")
ENGINES = [
    (Recurrence, "run"),
    (Production, "__init__"),
    (Operator, "best_shares"),
    (Planner, "__init__"),
    (System, "__init__"),
    (Budget, "__init__"),
]
RISK = {"risk": {"shocks": {"X": "lognormal(1, 0.1)"}, "observation_cv": 0.2}}
ANALYSES = {
    "steady": lambda make: make().steady_state(),
    "pulses": lambda make: bioecon.load("gordon-schaefer-textbook").optimize(horizon=40),
    "equilibria": lambda make: make().equilibria(),
    "policy": lambda make: make(sections=RISK).policy(horizon=3),
    "scenarios": lambda make: make(sections=RISK).scenarios(only="msy", horizon=5, replicates=9),
    "advice": lambda make: make(sections=RISK).scenarios({"one": "quota(1)"}, replicates=9),
    "tune": lambda make: make().tune("rate(f)", {"f": "0:1"}, horizon=3),
    "quota": lambda make: make().quota(above=10),
    "kobe": lambda make: make().kobe(),
    "fit": lambda make: bioecon.load("schaefer").with_catches(synthetic.fishery()).fit(),
    "reconstruct": lambda make: bioecon.load("bering-bowhead").reconstruct(),
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_no_solver_is_called_from_the_wording_of_a_result(monkeypatch, make, analysis):
    callers = set()

    def watched(method):
        def call(*arguments, **keywords):
            callers.update(frame.f_code.co_filename for frame, _ in traceback.walk_stack(None))
            return method(*arguments, **keywords)

        return call

    for engine, name in ENGINES:
        monkeypatch.setattr(engine, name, watched(getattr(engine, name)))
    ANALYSES[analysis](make).text(verbose=True)
    assert callers
    assert not [file for file in callers if Path(file).is_relative_to(RESULTS)]
