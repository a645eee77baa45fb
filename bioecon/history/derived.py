"""What follows from a stock's parameters and its history: MSY, and its status against that."""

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

FAR_ABOVE = 1.4  # times the unfished size
LASTING = 5  # years, over which a stock's size is averaged
RUN_YEARS = 4000  # for about so many, MSY is found if it changes; the runs are thinned to that


def derived_quantities(
    replay: Replay,
    batch: Mapping[str, np.ndarray],
    scales: Scales,
    size: np.ndarray,
    harvest: np.ndarray,
    model: Model | None = None,
) -> dict[str, np.ndarray]:
    """`size`, `harvest` and the productivity are those of the last year with a catch.

    `scales` are the `model`'s.
    """
    model = (model or replay.model).as_in(replay.years[-2])
    production = Production(model, batch, scales)
    best = maximum_yield(production)
    # If MSY loses the stock that is counted, that stock has no status against it.
    bmsy = np.where(best.abundance > 0, best.abundance, np.nan)
    statistics = {n: v for n, v in Statistics(replay)(batch).items() if not n.startswith("@")}
    stated = model.equations.reference is not None
    full = unfished(model, batch) if stated else production.unharvested.abundance
    with np.errstate(all="ignore"):
        rate = best.harvest / bmsy
        return {
            "msy": best.harvest,
            "bmsy": bmsy,
            "fmsy": rate,
            "b_over_bmsy": statistics["final"] / bmsy,
            "f_over_fmsy": harvest / size / rate,
            "final_over_unfished": statistics["final"] / full,
            **statistics,
        }


def status_by_year(
    model: Model,
    batch: Mapping[str, np.ndarray],
    years: np.ndarray,
    sizes: np.ndarray,
    harvests: np.ndarray,
) -> dict[str, np.ndarray]:
    """The median of the runs [year, run] against each year's own MSY. The last has no catch."""
    is_changing = model.equations.has_changing_productivity
    runs = slice(None, None, max(sizes.size // RUN_YEARS, 1) if is_changing else 1)
    batch = {name: values[runs] for name, values in batch.items()}
    targets = yearly_targets(model, batch, len(years) - 1)
    bmsy, msy = np.concatenate([targets, targets[:, -1:]], axis=1)
    fmsy = msy / bmsy
    with np.errstate(all="ignore"):
        size = pd.DataFrame(sizes[:, runs] / bmsy).median(axis=1)
        rate = pd.DataFrame(harvests[:, runs] / sizes[:, runs] / fmsy).median(axis=1)
    return {"b_over_bmsy": size.to_numpy(), "f_over_fmsy": np.append(rate[:-1], np.nan)}


def _starts_unfished(model: Model, names: Sequence[str]) -> bool:
    """Whether the first stock is the unfished one, whatever the estimates of these parameters."""
    for name in names:
        batch = {name: model.parameters[name] * np.array([1.0, 1.01])}
        first = model.abundance_at(model.starting_values(model.values(batch), {}))
        if not np.allclose(first, unfished(model, batch), rtol=1e-3):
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
        shares = sizes.rolling(LASTING, center=True).mean() / unfished(model)
        if shares.max() > FAR_ABOVE and _starts_unfished(model, names):
            return HighStock(shares.idxmax(), shares.max(), names)
    return None
