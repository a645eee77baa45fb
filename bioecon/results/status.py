"""Sentences on a stock's status that `fit` and `assess` share."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import pandas as pd

from bioecon.dynamics.production import unfished
from bioecon.errors import InputError
from bioecon.history.derived import starts_unfished
from bioecon.model.model import Model
from bioecon.model.shocks import PROCESS_SD

FAR_ABOVE = 1.4  # times the unfished size
LASTING = 5  # years, over which a stock's size is averaged


def msy_of(model: Model, year: float) -> str:
    """The subject of a sentence. It names the year, if MSY changes."""
    if model.equations.has_changing_productivity:
        return f"With the productivity of {year:g}, MSY"
    return "MSY"


def doubts_about_the_start(model: Model, names: Iterable[str], sizes: pd.Series) -> Iterator[str]:
    """If the `sizes`, by year, go far above an unfished start. `names` were estimated."""
    names = [name for name in names if name != PROCESS_SD.name]
    with suppress(InputError):  # the model has no unfished size
        shares = sizes.rolling(LASTING, center=True).mean() / unfished(model)
        if shares.max() > FAR_ABOVE and starts_unfished(model, names):
            fix = "give its initial size a parameter of its own, and estimate that"
            if "depletion" in model.parameters:
                fix = f'estimate its depletion too, with `estimate="{",".join(names)},depletion"`'
            yield (
                f"around {shares.idxmax():g} the stock is {shares.max():.1f} times its unfished "
                f"size. It is assumed to be unfished in {model.start}. If it was already fished, "
                f"{fix}."
            )
