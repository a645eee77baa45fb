"""An estimated model as a problem file: the estimates, the final stock, the draws and the data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bioecon.dynamics.replay import Replay
from bioecon.errors import SolveError
from bioecon.model.model import Model
from bioecon.model.portable import as_toml, document_of
from bioecon.output.files import PathLike, write_whole
from bioecon.version import __version__

SAVED_DRAWS = 1000
_HEADER = """\
# Saved by bioecon. `steady`, `optimize`, `scenarios` and `report` start from the final stock
# under [estimates], and carry its draws through. For an optimum, they need a payoff and a
# discount rate under [economics], unless they are given one of each.

"""


def estimated_document(
    model: Model, draws: pd.DataFrame, method: str, seed: int, sections: Mapping[str, Any]
) -> dict[str, Any]:
    """`model` holds the estimates, `draws` their uncertainty, and `sections` how to repeat them."""
    if draws.empty:
        raise SolveError(f"{model.name}: there are no draws to save.")
    replay, batch = Replay(model), {name: draws[name].to_numpy() for name in draws}
    estimates = {
        "method": method,
        "version": __version__,
        "seed": seed,
        "year": int(replay.years[-1]),
        "final": {name: float(value[0]) for name, value in replay.final().items()},
        "draws": {name: column.tolist() for name, column in (batch | replay.final(batch)).items()},
    }
    document = {**document_of(model), **sections, "estimates": estimates}
    if model.own_history is not None and model.spec.estimates is None:
        document["title"] = (
            f"{model.title}, estimated from {Path(model.own_history.table.name).name}"
        )
    return document


def save(file: PathLike, document: dict[str, Any]) -> None:
    write_whole(file, _HEADER + as_toml(document))
