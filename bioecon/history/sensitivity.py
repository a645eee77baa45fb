"""The work behind the `sensitivity` command: a reconstruction with one change at a time.

Each change is to a parameter, to the target or to the catches. It can also be made in rival
models, which are given the same catches and whichever values they share.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bioecon.errors import InputError, SolveError, located, unknown
from bioecon.history.solutions import Target, read_target, solve_cases, target_size
from bioecon.model.lists import Numbers, pair, to_list
from bioecon.model.loading import load_model
from bioecon.model.model import Model
from bioecon.model.records import History, catch_key
from bioecon.model.variables import names_in
from bioecon.workers import progress


@dataclass(frozen=True)
class SensitivityTable:
    """The value of the solved parameter after each change, in each model."""

    solved: str  # the parameter
    table: pd.DataFrame  # the columns `changed` and `value`, and then one for each model
    several: int  # cells with more than one solution, which show the largest
    unsolved: int  # cells with none


class _Case(NamedTuple):
    """The problem after one change."""

    changed: str  # a parameter, or else "target", "catch" or "none"
    value: Any  # its new value, or the label of the catches
    model: Model
    size: float  # of the target


def _read_rival(text: str) -> tuple[Model, dict[str, str]]:
    """Return the model and the settings of its parameters, from NAME or NAME:a=1,b=2."""
    if "=" not in text or ":" not in text:
        return load_model(text), {}
    name, settings = text.rsplit(":", 1)
    rival = load_model(name)
    if not settings:
        return rival, {}
    return rival, dict(map(pair, settings.split(",")))


def _match_rival(rival: Model, settings: Mapping[str, str], model: Model) -> Model:
    """Return `rival` with `model`'s catches, and with its values wherever their names agree.

    Those values are of `model`'s parameters and constant definitions. `settings` override them.
    """
    names = model.equations.names
    definitions = {
        name: names.resolve(name, {}) for name in names.spec.definitions if name in rival.parameters
    }
    values = {
        name: model.constant(expression)
        for name, expression in definitions.items()
        if names_in(expression) <= names.constants
    }
    values |= {name: value for name, value in model.parameters.items() if name in rival.parameters}
    history = model.need_history()
    keys = rival.equations.control_names
    if list(history.controls) == [catch_key(model.equations)]:
        keys = [catch_key(rival.equations)]
    if len(keys) != len(history.controls):
        raise InputError(
            f"{rival.name} and {model.name} have different numbers of controls, so they cannot "
            "share catches."
        )
    controls = dict(zip(keys, history.controls.values()))
    catches = replace(history, data=history.data.loc[model.start :], controls=controls)
    return replace(rival, own_history=catches).with_parameters({**values, **settings})


def _varied_cases(
    model: Model, vary: Mapping[str, Numbers], solved: str, size: float
) -> list[_Case]:
    """Return a case for each value in `vary`, of the target or of any parameter but `solved`."""
    choices = {*model.parameters, "target"} - {solved}
    cases = []
    for changed, values in vary.items():
        if changed not in choices:
            raise unknown("parameter to vary", changed, sorted(choices))
        with located(f'`vary["{changed}"]`'):
            for value in to_list(values):
                if changed in model.parameters:
                    case = _Case(changed, value, model.with_parameters({changed: value}), size)
                else:
                    case = _Case(changed, value, model, target_size(value))
                cases.append(case)
    return cases


def one_at_a_time(
    model: Model,
    target: Target | None = None,
    solve: str | None = None,
    vary: Mapping[str, Numbers] | None = None,
    models: Sequence[str] = (),
    catches: Mapping[str, History] | None = None,
) -> SensitivityTable:
    """Solve for the parameter that meets the target, with no change and then after each one.

    The changes are the other `catches`, by label, and the values in `vary`. Each is made in the
    `model` and in the rival `models`. What is not given comes from the problem's [reconstruct]
    section. A rival's cell is blank if the change of a parameter does not reach it.
    """
    model.need_history()
    section = model.spec.reconstruct
    name = solve or section.solve
    year, size_text = read_target(model, target)
    model = model.with_history_until(year)
    size = target_size(size_text)
    cases = [_Case("none", np.nan, model, size)]
    for label, history in (catches or {}).items():
        with_catches = replace(model, own_history=history).with_history_until(year)
        cases.append(_Case("catch", label, with_catches, size))
    cases += _varied_cases(model, vary or section.sensitivity, name, size)
    rivals = {label: _read_rival(label) for label in models or section.models}

    rows = []
    several = 0
    unsolved = 0
    for case in progress(cases, len(cases), "Sensitivity"):
        row = {"changed": case.changed, "value": case.value}
        changed_models = {model.name: case.model}
        for label, (rival, settings) in rivals.items():
            changed_models[label] = _match_rival(rival, settings, case.model)
        for label, changed_model in changed_models.items():
            if case.changed in model.parameters and label in rivals:
                rival, settings = rivals[label]
                unchanged = _match_rival(rival, settings, model)
                has_no_effect = changed_model.parameters == unchanged.parameters
                if has_no_effect and case.value != model.parameters[case.changed]:
                    continue
            targets = pd.DataFrame({"@target": [case.size]})
            (solutions,) = solve_cases(changed_model, name, year, targets)
            row[label] = solutions[-1][name]
            if len(solutions) > 1:
                several += 1
            if not solutions[0]["roots"]:
                unsolved += 1
        rows.append(row)
    table = pd.DataFrame(rows)
    if table.iloc[:, 2:].isna().all(axis=None):
        raise SolveError(f"{model.name}: no solution: {solutions[0]['@why']}")
    return SensitivityTable(name, table, several, unsolved)
