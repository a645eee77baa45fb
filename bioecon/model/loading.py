"""This module makes a checked `Model` from a problem file or from a saved fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bioecon.errors import InputError, listing, located, unknown
from bioecon.model.contents import ProblemFile
from bioecon.model.flatten import flatten
from bioecon.model.indexing import OutOfRange
from bioecon.model.lists import pair, to_float
from bioecon.model.model import SAVED, Model
from bioecon.model.problem_file import bundled_problems, find, line_of, read_spec, spec_from
from bioecon.model.schema import Spec
from bioecon.model.sweeps import check_discount, rate_of
from bioecon.model.variables import read_key
from bioecon.output.files import reading
from bioecon.tables.text import log


def load_model(problem: str | os.PathLike[str] | Mapping[str, Any]) -> Model:
    """Read a problem, by path or bundled name, or from a mapping with a file's keys."""
    if not isinstance(problem, Mapping | str | os.PathLike):
        raise InputError(f"`problem` is a name, a path or a mapping, not {type(problem).__name__}.")
    with reading() as files_read:
        if isinstance(problem, Mapping):
            name = "the problem"
            spec = spec_from(problem, name)
        else:
            path = find(problem)
            spec = read_spec(path)
            name = path.stem if path in bundled_problems().values() else str(path)
        try:
            model = model_of(spec, name)
        except OutOfRange as error:
            message = str(error)
            line = None if isinstance(problem, Mapping) else line_of(path, error.text)
            if line:
                message = message.replace(": ", f": line {line}, ", 1)
            raise InputError(message) from None
    return replace(model, sources=frozenset(files_read))


def model_of(spec: Spec, name: str) -> Model:
    """Return the checked model of a `spec` as it was written. Messages call it `name`."""
    with located(name):
        spec = flatten(spec)
    if spec.economics.discount is not None:
        with located(f"{name}: economics.discount"):
            check_discount(spec.economics.discount)
    model = Model(ProblemFile(spec, name), dict(spec.parameters), spec.economics.discount).checked()
    factor = spec.economics.discount_factor
    if factor is not None:
        with located(f"{name}: economics.discount_factor"):
            if model.discount is not None:
                raise InputError("give this or `discount`, not both.")
            model = replace(model, discount=rate_of(factor, model.equations.time))
    return model if spec.estimates is None else _with_estimates(model)


def _with_estimates(model: Model) -> Model:
    """Return a saved fit's model at the end of its history, with its final states and its draws."""
    saved = model.spec.estimates
    assert saved is not None
    quantities = [*model.parameters, *model.equations.variable_names]
    with located(f"{model.name}: estimates"):
        for name in [*saved.final, *saved.draws]:
            if read_key(name)[0] not in quantities:
                raise unknown("name", name, quantities)
        as_saved = {name: to_float(value) for name, value in map(pair, saved.as_saved or ())}
        columns = list(saved.draws.values())
        for calibration in saved.surveys.values():
            columns += [calibration.q, calibration.sigma]
        if len({len(column) for column in columns}) > 1:
            raise InputError(
                f"the draws of {listing([*saved.draws, *saved.surveys])} differ in number. Save "
                "the fit again."
            )
    draws = pd.DataFrame(saved.draws) if any(saved.draws.values()) else None
    # A value that was edited by hand replaces its draws, as one that is set does.
    current = {**model.parameters, **saved.final}
    edited = {read_key(name)[0] for name, value in as_saved.items() if current.get(name) != value}
    if edited:
        log.info("Edited since saving, and so the same in every draw: %s.", listing(sorted(edited)))
    return replace(
        model,
        given=dict(saved.final),
        elapsed=saved.year - model.start,
        draws=draws,
        fixed=frozenset(edited),
        warnings=tuple(SAVED + warning for warning in saved.warnings),
    )
