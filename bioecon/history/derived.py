"""What follows from a stock's parameters and its history: MSY, and its status against that."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bioecon.dynamics.msy import maximum_yield
from bioecon.dynamics.production import Production, unfished
from bioecon.dynamics.replay import Replay
from bioecon.dynamics.scales import Scales
from bioecon.dynamics.statistics import Statistics
from bioecon.model.model import Model


def derived_quantities(
    replay: Replay,
    batch: Mapping[str, np.ndarray],
    scales: Scales,
    size: np.ndarray,
    harvest: np.ndarray,
    model: Model | None = None,
) -> dict[str, np.ndarray]:
    """`size` and `harvest` are those of the last year with a catch. `scales` are the `model`'s."""
    model = model or replay.model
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


def mohns_rho(peels: pd.DataFrame, trajectory: pd.DataFrame) -> float:
    """The mean share by which each determined peel's last stock exceeds the full estimate."""
    last = peels[peels["determined"]].groupby("peel").last()
    full = trajectory.set_index("year")["abundance"][last["year"]].to_numpy()
    return float((last["abundance"] / full - 1).mean())
