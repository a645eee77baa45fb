"""The tables of steady states that papers give for bundled problems."""

import pandas as pd

from bioecon.model.loading import load_model
from bioecon.model.model import Model
from bioecon.model.problem_file import bundled_problems
from bioecon.published.checks import published_table

_TABLES = {"harp-seal": ("Table 6", "table6")}


def published_states(model: Model) -> tuple[str, pd.DataFrame] | None:
    """The table's name, and a row for each rate. None if the problem is not the paper's own."""
    if model.name not in _TABLES:
        return None
    own = load_model(bundled_problems()[model.name])
    (label, file) = _TABLES[model.name]
    is_same = (own.file.structure, own.parameters) == (model.file.structure, model.parameters)
    return (label, published_table(model.name, file)) if is_same else None
