"""Writing an estimated model as a problem file that needs no other file."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from bioecon.dynamics.replay import Replay
from bioecon.errors import SolveError
from bioecon.model.model import Model
from bioecon.model.records import Survey
from bioecon.model.schema import FORMAT
from bioecon.output.files import PathLike, write_whole
from bioecon.version import __version__

SAVED_DRAWS = 1000
_HEADER = """\
# Saved by bioecon. `steady`, `optimize`, `scenarios` and `report` start from the final stock
# under [estimates], and carry its draws through. For an optimum, they need a payoff and a
# discount rate under [economics], or --payoff and --discount.

"""


def _survey(survey: Survey) -> dict[str, Any]:
    seen = survey.observations
    # Two surveys in one year are told apart by a fraction of it.
    repeats = pd.Series(seen.years).groupby(seen.years).cumcount().to_numpy()
    data = {"year": (seen.years + repeats / 100 if repeats.any() else seen.years).tolist(), "estimate": seen.values.tolist()}
    section = {
        "absolute": seen.absolute,
        "sd": survey.sd,
        "q_prior": survey.q_prior and survey.q_prior.model_dump(),
        "data": data if seen.cv is None else data | {"cv": seen.cv.tolist()},
    }
    return {key: value for key, value in section.items() if value}


def _columns(frame: pd.DataFrame) -> dict[str, list[float]]:
    return {"year": frame.index.tolist(), **frame.to_dict("list")}


def save_problem(file: PathLike, model: Model, draws: pd.DataFrame, method: str, seed: int, sections: Mapping[str, Any]) -> None:
    """`model` holds the estimates, `draws` their uncertainty, and `sections` how to repeat them."""
    if draws.empty:
        raise SolveError(f"{model.name}: there are no draws to save.")
    replay, history = Replay(model), model.need_history()
    batch = {name: draws[name].to_numpy() for name in draws}
    document = model.spec.model_dump(exclude_defaults=True, exclude={"format", "fit", "montecarlo", "estimates"})
    document = {"format": FORMAT, **document, "start": model.start, "parameters": dict(model.parameters), **sections}
    if model.discount is not None:
        document.setdefault("economics", {})["discount"] = model.discount
    for name, series in model.file.series.items():
        document["series"][name] = {"after": model.spec.series[name].after, "data": _columns(series.to_frame(name))}
    document["history"] = {
        "before": "hold" if history.hold_before else "refuse",
        "controls": dict(history.controls),
        "data": _columns(history.data),
    }
    document["surveys"] = {survey.observations.name: _survey(survey) for survey in model.surveys}
    document["estimates"] = {
        "method": method,
        "version": __version__,
        "seed": seed,
        "year": int(replay.years[-1]),
        "final": {name: float(value[0]) for name, value in replay.final().items()},
        "draws": {name: np.asarray(column).tolist() for name, column in (batch | replay.final(batch)).items()},
    }
    write_whole(file, _HEADER + _compact(tomli_w.dumps(document)))


def _compact(text: str) -> str:
    """Put each list of numbers on one line, where the writer gives every number its own."""
    return re.sub(r"\[\n((?:    [-+.\de]+,\n)+)\]", lambda m: "[" + " ".join(m[1].split()).rstrip(",") + "]", text)
