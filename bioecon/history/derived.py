"""What follows from a stock's parameters and its history: MSY, and its status against MSY.

BMSY is the abundance that gives the maximum sustainable yield (MSY), and FMSY = MSY/BMSY is the
harvest rate there. The status is B/BMSY and F/FMSY, where F is a year's harvest over its abundance.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bioecon.dynamics.msy import maximum_yield, yearly_targets
from bioecon.dynamics.production import Production, unfished
from bioecon.dynamics.replay import Replay
from bioecon.dynamics.scales import Scales
from bioecon.dynamics.statistics import Statistics
from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.model.shocks import PROCESS_SD

FAR_ABOVE = 1.4  # times the unfished size: a stock above this casts doubt on how it started
SMOOTHING_YEARS = 5  # over which the stock is averaged before that comparison
# If productivity changes, MSY is solved for each year of each run. The runs are then thinned, so
# that there are about this many to solve.
MOST_YEARLY_TARGETS = 4000


def derived_quantities(
    replay: Replay,
    batch: Mapping[str, np.ndarray],
    scales: Scales,
    size: np.ndarray,
    harvest: np.ndarray,
    model: Model | None = None,
) -> dict[str, np.ndarray]:
    """Return MSY, the final status and the history's statistics, for each run of a `batch`.

    `size`, `harvest` and the productivity are those of the last year with a catch. `scales` belong
    to the `model`, which is by default the replay's.
    """
    model = (model or replay.model).as_in(replay.years[-2])
    production = Production(model, batch, scales)
    at_msy = maximum_yield(production)
    # If MSY loses the stock that is counted, that stock has no status against it.
    bmsy = np.where(at_msy.abundance > 0, at_msy.abundance, np.nan)
    statistics = {
        name: values
        for name, values in Statistics(replay)(batch).items()
        if not name.startswith("@")
    }
    if model.equations.reference is not None:
        unfished_size = unfished(model, batch)
    else:
        unfished_size = production.unharvested.abundance
    with np.errstate(all="ignore"):
        fmsy = at_msy.harvest / bmsy
        return {
            "msy": at_msy.harvest,
            "bmsy": bmsy,
            "fmsy": fmsy,
            "b_over_bmsy": statistics["final"] / bmsy,
            "f_over_fmsy": harvest / size / fmsy,
            "final_over_unfished": statistics["final"] / unfished_size,
            **statistics,
        }


def status_by_year(
    model: Model,
    batch: Mapping[str, np.ndarray],
    years: np.ndarray,
    sizes: np.ndarray,
    harvests: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return the median B/BMSY and F/FMSY in each year, against that year's own MSY.

    `sizes` and `harvests` are [year, run]. The last year has no catch, so its F/FMSY is NaN, and it
    takes the BMSY of the year before.
    """
    stride = 1
    if model.equations.has_changing_productivity:
        stride = max(sizes.size // MOST_YEARLY_TARGETS, 1)
    batch = {name: values[::stride] for name, values in batch.items()}
    sizes = sizes[:, ::stride]
    harvests = harvests[:, ::stride]
    targets = yearly_targets(model, batch, len(years) - 1)
    bmsy, msy = np.concatenate([targets, targets[:, -1:]], axis=1)
    fmsy = msy / bmsy
    with np.errstate(all="ignore"):
        b_over_bmsy = pd.DataFrame(sizes / bmsy).median(axis=1)
        f_over_fmsy = pd.DataFrame(harvests / sizes / fmsy).median(axis=1)
    return {
        "b_over_bmsy": b_over_bmsy.to_numpy(),
        "f_over_fmsy": np.append(f_over_fmsy[:-1], np.nan),
    }


def _starts_unfished(model: Model, names: Sequence[str]) -> bool:
    """Return whether the first stock is the unfished one, whatever these parameters' estimates.

    Each is tried at its value and 1% above it. With no parameters, the answer is False.
    """
    for name in names:
        batch = {name: model.parameters[name] * np.array([1.0, 1.01])}
        first_stock = model.abundance_at(model.starting_values(model.values(batch), {}))
        if not np.allclose(first_stock, unfished(model, batch), rtol=1e-3):
            return False
    return bool(names)


class HighStock(NamedTuple):
    """A stock far above its unfished size, which suggests that it did not start unfished."""

    year: float
    multiple: float  # of the unfished size
    estimated: list[str]  # the parameters


def high_stock(model: Model, estimated: Iterable[str], sizes: pd.Series) -> HighStock | None:
    """Return the peak of `sizes`, by year, if it is far above a start that is taken as unfished."""
    names = [name for name in estimated if name != PROCESS_SD.name]
    with suppress(InputError):  # the model has no unfished size
        multiples = sizes.rolling(SMOOTHING_YEARS, center=True).mean() / unfished(model)
        if multiples.max() > FAR_ABOVE and _starts_unfished(model, names):
            return HighStock(multiples.idxmax(), multiples.max(), names)
    return None
