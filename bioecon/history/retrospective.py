"""The retrospective, which `fit` and `assess` share: refits without the last years of surveys.

Each such refit is a peel. Mohn's rho measures how far the peels stray from the full estimate.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd


class Peel(NamedTuple):
    """One refit, without the surveys of the last `depth` years."""

    depth: int
    years: np.ndarray  # up to the last whose surveys were kept
    abundance: np.ndarray  # from the first of those years; any later values are not used
    is_determined: bool  # whether the data that are left determine it


def peel_ends(last_survey: int, count: int) -> dict[int, int]:
    """Return the last year whose surveys are kept, for each depth from 1 to `count`."""
    return {depth: last_survey - depth for depth in range(1, count + 1)}


def retrospective_table(peels: Iterable[Peel]) -> pd.DataFrame:
    """Return a row for each year of each peel."""
    rows = [
        (peel.depth, year, size, peel.is_determined)
        for peel in peels
        for year, size in zip(peel.years, peel.abundance)
    ]
    table = pd.DataFrame(rows, columns=["peel", "year", "abundance", "determined"])
    return table.astype({"determined": bool})


def determined_peels(table: pd.DataFrame) -> pd.Series:
    """Return whether each peel of a retrospective table is determined, by its depth."""
    return table.groupby("peel")["determined"].first()


def mohns_rho(peels: pd.DataFrame, trajectory: pd.DataFrame) -> float:
    """Return the mean of (peel - full)/full, for the stock in each determined peel's last year."""
    last = peels[peels["determined"]].groupby("peel").last()
    full = trajectory.set_index("year")["abundance"][last["year"]].to_numpy()
    return float((last["abundance"] / full - 1).mean())
