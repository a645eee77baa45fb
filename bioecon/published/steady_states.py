"""This module finds the table of steady states that a paper gives for a bundled problem."""

import pandas as pd

from bioecon.model.loading import load_model
from bioecon.model.model import Model
from bioecon.model.problem_file import bundled_problems
from bioecon.published.checks import published_table

_TABLES = {"harp-seal": ("Table 6", "table6")}  # its name in the paper, and that of its file


def published_states(model: Model) -> tuple[str, pd.DataFrame] | None:
    """Return the name of the paper's table of steady states, and its row for each rate.

    Return None if there is none, or if the model's structure or parameters are not the paper's.
    """
    if model.name not in _TABLES:
        return None
    original = load_model(bundled_problems()[model.name])
    if original.file.structure != model.file.structure or original.parameters != model.parameters:
        return None
    label, file = _TABLES[model.name]
    return label, published_table(model.name, file)
