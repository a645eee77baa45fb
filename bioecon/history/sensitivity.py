"""A reconstruction with one change at a time, in several models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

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
class Changes:
    solved: str
    table: pd.DataFrame
    several: int  # cells with more than one solution
    unsolved: int


def _rival(text: str) -> tuple[Model, dict[str, str]]:
    """Read NAME or NAME:a=1,b=2."""
    name, settings = text.rsplit(":", 1) if "=" in text and ":" in text else (text, "")
    return load_model(name), dict(map(pair, settings.split(","))) if settings else {}


def _like(rival: Model, settings: Mapping[str, str], model: Model) -> Model:
    """`rival` with `model`'s catches, and its values wherever their names agree."""
    names = model.equations.names
    constant = {n: names.resolve(n, {}) for n in names.spec.definitions if n in rival.parameters}
    values = {n: model.constant(e) for n, e in constant.items() if names_in(e) <= names.constants}
    values |= {n: value for n, value in model.parameters.items() if n in rival.parameters}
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


def one_at_a_time(
    model: Model,
    target: Target | None = None,
    solve: str | None = None,
    vary: Mapping[str, Numbers] | None = None,
    models: Sequence[str] = (),
    catches: Mapping[str, History] | None = None,
) -> Changes:
    model.need_history()
    stated = model.spec.reconstruct
    name = solve or stated.solve
    (year, text) = read_target(model, target)
    model = model.reaching(year)
    size = target_size(text)
    cases: list[tuple[str, Any, Model, float]] = [("none", np.nan, model, size)]
    cases += [
        ("catch", label, replace(model, own_history=history).reaching(year), size)
        for label, history in (catches or {}).items()
    ]
    for changed, values in (vary or stated.sensitivity).items():
        if changed not in (*model.parameters, "target") or changed == name:
            raise unknown(
                "parameter to vary", changed, sorted({*model.parameters, "target"} - {name})
            )
        with located(f'`vary["{changed}"]`'):
            for value in to_list(values):
                if changed in model.parameters:
                    cases.append((changed, value, model.with_parameters({changed: value}), size))
                else:
                    cases.append((changed, value, model, target_size(value)))
    rivals = {label: _rival(label) for label in models or stated.models}
    rows = []
    several = 0
    unsolved = 0
    for changed, value, case, wanted in progress(cases, len(cases), "Sensitivity"):
        row = {"changed": changed, "value": value}
        for label, one in {
            model.name: case,
            **{label: _like(*rival, case) for label, rival in rivals.items()},
        }.items():
            inert = (
                changed in model.parameters
                and label in rivals
                and one.parameters == _like(*rivals[label], model).parameters
            )
            if inert and value != model.parameters[changed]:
                continue
            found = solve_cases(one, name, year, pd.DataFrame({"@target": [wanted]}))[0]
            row[label] = found[-1][name]
            several = several + (len(found) > 1)
            unsolved = unsolved + (not found[0]["roots"])
        rows.append(row)
    table = pd.DataFrame(rows)
    if table.iloc[:, 2:].isna().all(axis=None):
        raise SolveError(f"{model.name}: no solution: {found[0]['@why']}")
    return Changes(name, table, several, unsolved)
