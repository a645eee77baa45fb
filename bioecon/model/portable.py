"""A model as one problem file that needs no other: its data are written out inside it."""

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

MOMENT = 1e-7  # in years
LATEST = 1 - 1e-5  # the end of a year, as a time that is still in it


def _survey(survey: Survey) -> dict[str, Any]:
    seen = survey.observations
    # Two values at one time are told apart by a moment.
    times = seen.years + np.minimum(seen.timing, LATEST)
    times += MOMENT * pd.Series(times).groupby(times).cumcount().to_numpy()
    data = {
        "year": (times if (times != seen.years).any() else seen.years).tolist(),
        "estimate": seen.values.tolist(),
    }
    section = {
        "absolute": seen.absolute,
        "sd": survey.sd,
        "q_prior": survey.q_prior and survey.q_prior.model_dump(),
        "data": data if seen.cv is None else data | {"cv": seen.cv.tolist()},
    }
    return {key: value for key, value in section.items() if value}


def _columns(frame: pd.DataFrame) -> dict[str, list[float]]:
    return {"year": frame.index.tolist(), **frame.to_dict("list")}


def document_of(model: Model) -> dict[str, Any]:
    written = as_written(model.spec, model.parameters)
    document: dict[str, Any] = {"format": FORMAT, "start": model.start}
    document |= written.model_dump(exclude_defaults=True, by_alias=True)
    document |= {"start": model.start, "parameters": written.parameters}
    if model.discount is not None:
        document.setdefault("economics", {})["discount"] = model.discount
        document["economics"].pop("discount_factor", None)
    for name, series in model.file.series.items():
        document["series"][name] = {
            "after": model.spec.series[name].after,
            "column": "value",
            "data": _columns(series.to_frame("value")),
        }
    for scenario in document.get("scenarios", {}).values():
        named = scenario.get("assessment", {}).get("model")
        if isinstance(named, str) and named not in bundled_problems():
            scenario["assessment"]["model"] = document_of(load_model(named))
    if (history := model.history) is not None:
        document["history"] = {"controls": dict(history.controls), "data": _columns(history.data)}
        document["history"] |= {"before": "hold"} if history.hold_before else {}
        document["history"] |= {"missing": "zero"} if history.table.layout.missing else {}
        document["surveys"] = {
            survey.observations.name: _survey(survey) for survey in model.surveys
        }
    return document


def estimates_of(model: Model, method: str, seed: int, warnings: Iterable[str]) -> dict[str, Any]:
    """The [estimates] section of a model that has been moved to the end of its history."""
    draws = model.saved_draws()
    now = {**model.parameters, **model.given}
    columns = {} if draws is None else draws.to_dict("list")
    saved = model.spec.estimates
    surveys = saved.model_dump(include={"surveys"}, exclude_defaults=True) if saved else {}
    return {
        "method": method,
        "version": __version__,
        "seed": seed,
        "year": model.first_year,
        "warnings": [warning.removeprefix(SAVED) for warning in warnings],
        "as_saved": [f"{name}={float(now[name])!r}" for name in columns if name in now],
        "final": dict(model.given),
        "draws": columns,
        **surveys,
    }


def as_toml(document: dict[str, Any]) -> str:
    """Each list of numbers goes on one line, where the writer would give every number its own."""
    text = tomli_w.dumps(document)
    return re.sub(
        r"\[\n((?:    [-+.\de]+,\n)+)\]",
        lambda m: "[" + " ".join(m[1].split()).rstrip(",") + "]",
        text,
    )


def copy_of(name: str) -> str:
    """A bundled problem's own text or, if that names other files, one that needs none."""
    if name not in (bundled := bundled_problems()):
        raise unknown("problem", name, bundled)
    text = bundled[name].read_text(encoding="utf-8")
    stands_alone = not re.search(r"(?m)^(file|extends) *=", text)
    return text if stands_alone else as_toml(document_of(load_model(bundled[name])))
