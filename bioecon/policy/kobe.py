"""The Kobe II matrix: the chances each year of meeting the MSY targets, under constant catches.

With B the stock at the start of a year and C the catch, there is no overfishing if C/B is at most
MSY/BMSY, and the stock is not overfished if B is at least BMSY. Each replicate has its own targets.
"""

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

SHARES = np.arange(31) / 20  # of MSY, 0 to 1.5: the catches that are tried unless others are given
SMALL_CATCH = 0.2  # of MSY: those shares are too coarse beside a last catch below this
MULTIPLES = (0.5, 0.75, 1.25, 1.5)  # of such a last catch, which are then tried too
CHANCES = ["p_no_overfishing", "p_not_overfished", "p_both"]


def _default_catches(model: Model, msy: float) -> list[float]:
    """Return the catches to try, in round numbers: shares of MSY, and the last recorded catch.

    If many saved draws have no MSY, the middle draw's `msy` is far too low. So the median of the
    draws that have one serves instead, if it is over twice as large.
    """
    draws = model.saved_draws()
    if draws is not None:
        batch = {name: draws[name].to_numpy() for name in draws if name in model.parameters}
        median_msy = pd.Series(maximum_yield(Production(model, batch)).harvest).median()
        if median_msy > 2 * msy:
            msy = median_msy
    spacing = SHARES[1] * msy
    decimals = -math.floor(math.log10(spacing))
    catches = [float(round(msy * share, decimals)) for share in SHARES]
    if model.elapsed and model.history is not None and not model.equations.by_effort:
        last = Replay(model).recorded_catch()[-1]
        catches.append(float(f"{last:.3g}"))
        if last < SMALL_CATCH * msy:
            catches += [float(f"{last * multiple:.2g}") for multiple in MULTIPLES]
    return sorted(set(catches))


def _count_runs(
    projection: Projection, catches: Sequence[float], seed: int, blocks: list[tuple[int, int]]
) -> np.ndarray:
    """Count the runs in one worker's `blocks` that meet each target, as [what, catch, year].

    There is a count for each of `CHANCES`, and a last one of all the runs that stayed defined.
    """
    model = projection.risk.model
    counts = np.zeros((len(CHANCES) + 1, len(catches), projection.horizon))
    for block, size in blocks:
        noise = projection.noise(seed, block, size)
        bmsy, msy = yearly_targets(model, projection.drawn_parameters(noise), projection.horizon)
        prepared = projection.prepare(noise)
        for k, catch in enumerate(catches):
            tallies, records = projection.run(
                prepared.new_child({CATCH.name: catch}), size, every_year=True
            )
            stock, harvest = records[:2, :-1]
            is_defined = np.broadcast_to(tallies["undefined"] == 0, stock.shape)
            # A catch that the stock cannot supply is overfishing. With no MSY, both targets fail.
            no_overfishing = np.maximum(harvest, catch) * bmsy <= msy * stock
            not_overfished = stock >= bmsy
            events = (no_overfishing, not_overfished, no_overfishing & not_overfished, is_defined)
            counts[:, k] += [(event & is_defined).sum(axis=1) for event in events]
    return counts


class KobeMatrix(NamedTuple):
    """The chances of meeting the MSY targets, with a row of `table` for each catch and year."""

    table: pd.DataFrame
    replicates: Replicates
    failed: int  # the most replicates in which an equation had no value, under any one catch


def kobe_matrix(
    model: Model, catches: Numbers | None, horizon: int, asked: int | None, seed: int
) -> KobeMatrix:
    """Project each constant catch on the same replicates, and count those that meet each target.

    `asked` is the number of replicates. It and `catches` may be None, for the defaults.
    """
    horizon = limits.count("the horizon", horizon, limits.YEARS)
    manager = Manager(model)
    model.need_control()
    msy = float(manager.with_stated_values(MSY))
    with located("`quotas`"):
        if catches is None:
            amounts = _default_catches(model, msy)
        else:
            amounts = to_list(as_numbers(model, catches))
        if min(amounts) < 0:
            raise InputError("a catch cannot be negative.")
    replicates = replicates_for(model, asked, seed, defaults.REPLICATES)
    projection = project_constant_catch(replicates.risk(model), manager, horizon, Zones(np.nan))
    counts = np.sum(list(replicates.share(_count_runs, projection, amounts)), axis=0)
    defined = counts[-1]
    if not defined.all():
        raise SolveError(
            f"{model.name}: an equation has no value in every run. Try smaller `quotas`."
        )
    years = model.first_year + np.arange(0, horizon, projection.length)
    columns = {
        "catch": np.repeat(amounts, len(years)),
        "year": np.tile(years, len(amounts)),
    }
    columns |= {name: (count / defined).ravel() for name, count in zip(CHANCES, counts[:-1])}
    return KobeMatrix(pd.DataFrame(columns), replicates, int(replicates.runs - defined.min()))
