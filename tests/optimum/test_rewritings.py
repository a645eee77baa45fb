"""One problem has one answer, however it is written. `benchmarks/rewritings.py` runs many more."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import pytest
from rewritings.comparison import UNDETERMINED, Comparison
from rewritings.rewrite import COMMANDS, REWRITINGS, Rewritten
from rewritings.trials import Trial

import bioecon

CAPITAL = 11  # the seed of a problem with one state
STAGES = 4  # and of a harvest with several

trial_of = cache(Trial)


def assert_same(seed, name, commands):
    trial = trial_of(seed)
    rewritten = trial.rewritten(name)
    assert repr(rewritten.document) != repr(trial.source.document)
    for command in commands:
        if command in rewritten.commands:
            assert trial.findings(rewritten, command) == [], command


def kinds_against(command, other):
    """What is found when the capital problem's answer is set beside another."""
    trial = trial_of(CAPITAL)
    as_written = Rewritten(trial.source.document)
    comparison = Comparison(trial.source, as_written, trial.original(command), other)
    return [finding.kind for finding in comparison.findings(command)]


def with_column(command, column, value):
    original = trial_of(CAPITAL).original(command)
    return replace(original, table=original.table.assign(**{column: value}))


@pytest.mark.parametrize("name", REWRITINGS)
def test_a_rewriting_changes_no_answer(name):
    assert_same(CAPITAL, name, ["optimize", "steady_state", "equilibria"])


@pytest.mark.parametrize("name", ["units", "order"])
def test_a_rewriting_changes_no_path_of_several_states(name):
    assert_same(STAGES, name, ["optimize"])


@pytest.mark.slow
def test_other_units_change_no_policy():
    assert_same(CAPITAL, "units", ["policy"])


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_a_problem_that_was_really_changed_is_reported(command):
    trial = trial_of(CAPITAL)
    document = deepcopy(trial.source.document)
    document["parameters"]["wear"] += 0.02
    findings = trial.findings(Rewritten(document), command)
    assert any(finding.is_disagreement for finding in findings)


@pytest.mark.parametrize(
    ("command", "column", "value", "kind"),
    [
        ("optimize", "I", 0.01, "path"),
        ("optimize", "shadow_k", 0.01, "shadow price"),
        ("steady_state", "verdict", "not optimal", "opposite verdicts"),
        ("steady_state", "verdict", "undetermined", UNDETERMINED),
        ("policy", "I", 0.01, "policy"),
    ],
)
def test_one_wrong_column_is_reported(command, column, value, kind):
    assert kind in kinds_against(command, with_column(command, column, value))


def test_an_error_on_one_side_is_reported():
    assert kinds_against("optimize", bioecon.SolveError("no path")) == ["error on one side"]
    assert kinds_against("optimize", ZeroDivisionError()) == ["crash"]
