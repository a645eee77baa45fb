"""This module writes a model as one problem file that needs no other, with its data inside it.

A document is the contents of such a file, as a dictionary.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from bioecon.errors import unknown
from bioecon.model.flatten import as_written
from bioecon.model.loading import load_model
from bioecon.model.model import SAVED, Model
from bioecon.model.problem_file import bundled_problems
from bioecon.model.schema import FORMAT
from bioecon.model.surveys import Survey
from bioecon.version import __version__

_TIE_BREAK = 1e-7  # in years: sets apart two values of a survey that were taken at one time
_END_OF_YEAR = 1 - 1e-5  # the end of a year, as a time that is still in it


def _survey_section(survey: Survey) -> dict[str, Any]:
    """Return the [surveys.NAME] table of a survey. Its timing is written as fractional years."""
    observations = survey.observations
    times = observations.years + np.minimum(observations.timing, _END_OF_YEAR)
    earlier_at_same_time = pd.Series(times).groupby(times).cumcount().to_numpy()
    times += _TIE_BREAK * earlier_at_same_time
    has_fractions = (times != observations.years).any()
    data = {
        "year": times.tolist() if has_fractions else observations.years.tolist(),
        "estimate": observations.values.tolist(),
    }
    if observations.cv is not None:
        data["cv"] = observations.cv.tolist()
    section = {
        "absolute": observations.absolute,
        "sd": survey.sd,
        "q_prior": None if survey.q_prior is None else survey.q_prior.model_dump(),
        "data": data,
    }
    return {key: value for key, value in section.items() if value}


def _data_of(frame: pd.DataFrame) -> dict[str, list[float]]:
    """Return a frame that is indexed by year as the `data` of a section."""
    return {"year": frame.index.tolist(), **frame.to_dict("list")}


def document_of(model: Model) -> dict[str, Any]:
    """Return the document of a model, with its current parameters, discount rate and data.

    An assessment's model that is in another file is written out inside its scenario.
    """
    written = as_written(model.spec, model.parameters)
    document: dict[str, Any] = {"format": FORMAT, "start": model.start}  # so that these come first
    document |= written.model_dump(exclude_defaults=True, by_alias=True)
    document |= {"start": model.start, "parameters": written.parameters}
    if model.discount is not None:
        economics = document.setdefault("economics", {})
        economics["discount"] = model.discount
        economics.pop("discount_factor", None)
    for name, series in model.file.series.items():
        document["series"][name] = {
            "after": model.spec.series[name].after,
            "column": "value",
            "data": _data_of(series.to_frame("value")),
        }
    for scenario in document.get("scenarios", {}).values():
        assessed = scenario.get("assessment", {}).get("model")
        if isinstance(assessed, str) and assessed not in bundled_problems():
            scenario["assessment"]["model"] = document_of(load_model(assessed))
    history = model.history
    if history is not None:
        document["history"] = {"controls": dict(history.controls), "data": _data_of(history.data)}
        if history.hold_before:
            document["history"]["before"] = "hold"
        if history.table.layout.missing:
            document["history"]["missing"] = "zero"
        document["surveys"] = {
            survey.observations.name: _survey_section(survey) for survey in model.surveys
        }
    return document


def estimates_of(model: Model, method: str, seed: int, warnings: Iterable[str]) -> dict[str, Any]:
    """Return the [estimates] section of a model that has been moved to the end of its history."""
    draws = model.saved_draws()
    current = {**model.parameters, **model.given}
    columns = {} if draws is None else draws.to_dict("list")
    saved = model.spec.estimates
    surveys = saved.model_dump(include={"surveys"}, exclude_defaults=True) if saved else {}
    return {
        "method": method,
        "version": __version__,
        "seed": seed,
        "year": model.first_year,
        "warnings": [warning.removeprefix(SAVED) for warning in warnings],
        "as_saved": [f"{name}={float(current[name])!r}" for name in columns if name in current],
        "final": dict(model.given),
        "draws": columns,
        **surveys,
    }


def as_toml(document: dict[str, Any]) -> str:
    """Return a document as TOML, with each list of numbers on one line.

    `tomli_w` alone would give every number a line of its own.
    """

    def on_one_line(match: re.Match[str]) -> str:
        numbers = " ".join(match[1].split()).rstrip(",")
        return f"[{numbers}]"

    return re.sub(r"\[\n((?:    [-+.\de]+,\n)+)\]", on_one_line, tomli_w.dumps(document))


def copy_of(name: str) -> str:
    """Return a bundled problem's own text or, if that names other files, one that needs none."""
    bundled = bundled_problems()
    if name not in bundled:
        raise unknown("problem", name, bundled)
    text = bundled[name].read_text(encoding="utf-8")
    stands_alone = not re.search(r"(?m)^(file|extends) *=", text)
    return text if stands_alone else as_toml(document_of(load_model(bundled[name])))
