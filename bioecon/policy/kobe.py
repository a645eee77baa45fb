"""The Kobe II matrix: the chances each year of meeting the MSY targets, under constant catches."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bioecon import defaults, limits
from bioecon.dynamics.landmarks import MSY, as_numbers
from bioecon.dynamics.msy import maximum_yield, yearly_targets
from bioecon.dynamics.production import Production
from bioecon.dynamics.replay import Replay
from bioecon.errors import InputError, SolveError, located
from bioecon.model.lists import Numbers, to_list
from bioecon.model.model import Model
from bioecon.policy.constant import CATCH, project_constant_catch
from bioecon.policy.projection import Projection
from bioecon.policy.replicates import Replicates, replicates_for
from bioecon.policy.rules import Manager
from bioecon.policy.zones import Zones

SHARES = np.arange(31) / 20  # of MSY: the catches that are tried unless others are given
MULTIPLES = (0.5, 0.75, 1.25, 1.5)  # of a last catch that is too small for those to be near it
CHANCES = ["p_no_overfishing", "p_not_overfished", "p_both"]


def _usual_catches(model: Model, msy: float) -> list[float]:
    """Shares of MSY, and the last recorded catch.

    If many saved draws have no MSY, the middle draw's is far too low, and the others' serves.
    """
    if (draws := model.saved_draws()) is not None:
        batch = {name: draws[name].to_numpy() for name in draws if name in model.parameters}
        typical = pd.Series(maximum_yield(Production(model, batch)).harvest).median()
        msy = typical if typical > 2 * msy else msy
    decimals = -math.floor(math.log10(SHARES[1] * msy))
    amounts = [float(round(msy * share, decimals)) for share in SHARES]
    if model.elapsed and model.history is not None and not model.equations.by_effort:
        last = Replay(model).recorded_catch()[-1]
        amounts.append(float(f"{last:.3g}"))
        if last < 4 * SHARES[1] * msy:
            amounts += [float(f"{last * multiple:.2g}") for multiple in MULTIPLES]
    return sorted({*amounts})


def _counts(
    projection: Projection, catches: Sequence[float], seed: int, sizes: list[tuple[int, int]]
) -> np.ndarray:
    """As [chance, catch, year], and then the runs that could be judged."""
    model = projection.risk.model
    total = np.zeros((4, len(catches), projection.horizon))
    for block, size in sizes:
        noise = projection.noise(seed, block, size)
        bmsy, msy = yearly_targets(model, projection.drawn(noise), projection.horizon)
        prepared = projection.prepare(noise)
        for k, catch in enumerate(catches):
            tallies, records = projection.run(
                prepared.new_child({CATCH.name: catch}), size, every_year=True
            )
            stock, harvest = records[:2, :-1]
            sound = (tallies["undefined"] == 0) & np.ones(stock.shape, bool)
            # A catch that the stock cannot supply is overfishing. With no MSY, both targets fail.
            gentle = np.maximum(harvest, catch) * bmsy <= msy * stock
            healthy = stock >= bmsy
            total[:, k] += [
                (part & sound).sum(axis=1) for part in (gentle, healthy, gentle & healthy, sound)
            ]
    return total


class KobeMatrix(NamedTuple):
    """The chances of meeting the MSY targets, with a row of `table` for each catch and year."""

    table: pd.DataFrame
    replicates: Replicates
    failed: int  # the most replicates in which an equation had no value, under any one catch


def kobe_matrix(
    model: Model, catches: Numbers | None, horizon: int, asked: int | None, seed: int
) -> KobeMatrix:
    """Project each constant catch on the same replicates, and count those that meet each target."""
    horizon = limits.count("the horizon", horizon, limits.YEARS)
    manager = Manager(model)
    model.need_control()
    msy = float(manager.believed(MSY))
    with located("`quotas`"):
        amounts = (
            _usual_catches(model, msy) if catches is None else to_list(as_numbers(model, catches))
        )
        if min(amounts) < 0:
            raise InputError("a catch cannot be negative.")
    replicates = replicates_for(model, asked, seed, defaults.REPLICATES)
    projection = project_constant_catch(replicates.risk(model), manager, horizon, Zones(np.nan))
    *counts, judged = np.sum([*replicates.share(_counts, projection, amounts)], axis=0)
    if not judged.all():
        raise SolveError(
            f"{model.name}: an equation has no value in every run. Try smaller `quotas`."
        )
    years = model.first_year + np.arange(0, horizon, projection.length)
    table = {
        "catch": np.repeat(amounts, len(years)),
        "year": np.tile(years, len(amounts)),
    }
    table |= {name: (count / judged).ravel() for name, count in zip(CHANCES, counts)}
    return KobeMatrix(pd.DataFrame(table), replicates, int(replicates.runs - judged.min()))
