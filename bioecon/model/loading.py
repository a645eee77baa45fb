"""From a problem file, or a saved fit, to its `Model`."""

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
    with reading() as read:
        if isinstance(problem, Mapping):
            spec = spec_from(problem, "the problem")
            name = "the problem"
        else:
            spec = read_spec(path := find(problem))
            name = str(path)
            name = path.stem if path in bundled_problems().values() else name
        try:
            model = model_of(spec, name)
        except OutOfRange as error:
            line = None if isinstance(problem, Mapping) else line_of(path, error.text)
            raise InputError(str(error).replace(": ", f": line {line}, ", bool(line))) from None
    return replace(model, sources=frozenset(read))


def model_of(spec: Spec, name: str) -> Model:
    with located(name):
        spec = flatten(spec)
    if spec.economics.discount is not None:
        with located(f"{name}: economics.discount"):
            check_discount(spec.economics.discount)
    model = Model(ProblemFile(spec, name), dict(spec.parameters), spec.economics.discount).checked()
    if (factor := spec.economics.discount_factor) is not None:
        with located(f"{name}: economics.discount_factor"):
            if model.discount is not None:
                raise InputError("give this or `discount`, not both.")
            model = replace(model, discount=rate_of(factor, model.equations.time))
    return model if spec.estimates is None else _at_estimates(model)


def _at_estimates(model: Model) -> Model:
    """A saved fit begins where its history ended."""
    saved = model.spec.estimates
    assert saved is not None
    known = [*model.parameters, *model.equations.variable_names]
    with located(f"{model.name}: estimates"):
        for name in [*saved.final, *saved.draws]:
            if read_key(name)[0] not in known:
                raise unknown("name", name, known)
        before = {name: to_float(value) for name, value in map(pair, saved.as_saved or ())}
        columns = [*saved.draws.values()]
        columns += [column for one in saved.surveys.values() for column in (one.q, one.sigma)]
        if len({len(column) for column in columns}) > 1:
            raise InputError(
                f"the draws of {listing([*saved.draws, *saved.surveys])} differ in number. Save "
                "the fit again."
            )
    draws = pd.DataFrame(saved.draws) if any(saved.draws.values()) else None
    # A value that was edited by hand replaces its draws, as one that is set does.
    now = {**model.parameters, **saved.final}
    edited = {read_key(name)[0] for name, value in before.items() if now.get(name) != value}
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
