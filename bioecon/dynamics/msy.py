"""The maximum sustainable yield (MSY), for one set of parameters or for a batch of them:

    the greatest harvest(x, u)  with  next(x, u) = x,  and every bound and constraint kept.

The controls that take a harvest keep their shares, and the rest, like investment, are as small as
will do. A species may be absent only if the harvest would keep it out. Of two equal yields, that
from the larger stock is chosen.

For one species whose bounds are slack, MSY is the peak of the production curve. Otherwise it is
the best of these points, with each set of species that can be lost: a peak, a point at which a
bound binds, and the point at which a species is just kept out.

`maximum_yield` is the only source of MSY, which is why the peak alone is private.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bioecon.dynamics.production import Production, Sustained
from bioecon.dynamics.regimes import Condition, Indices, Regime, Regimes
from bioecon.model.model import Model
from bioecon.numerics import tolerances

DEPLETIONS = (0.9, 0.5, 0.15)  # the shares of the unharvested stock from which Newton starts

# The search for the peak, in levels: shares of the unharvested size, as `Production.level` gives.
GRID_LEVELS = np.linspace(0.04, 0.96, 12)
HALF_WIDTHS = (0.03, 0.01, 1e-3, 1e-4, 1e-5)  # of the parabolas that refine the best of the grid
# The peak stays between these, so that the later parabolas lie between levels of 0 and 1.
LOWEST_PEAK = 0.011
HIGHEST_PEAK = 0.989
# An expected peak is accepted if a parabola of this half-width peaks within this part of it.
CHECK_HALF_WIDTH = 1e-4
CHECK_SHIFT = 0.01
BOTH_SIDES = np.array([[-1], [1]])

LOWEST_DRAWN = 0.005  # the level at which a yield curve begins
# The relative differences that count in harvest, in abundance and in investment.
MERIT_MARGINS = np.array([[tolerances.ZERO], [tolerances.RESIDUAL], [tolerances.RESIDUAL]])


def maximum_yield(production: Production, near: float | None = None) -> Sustained:
    """Return the equilibrium at MSY for each member of the batch, and NaN for one that has none.

    If every member's curve peaks at the level `near`, no other level is tried.
    """
    model = production.model
    if not model.is_harvest or not model.equations.harvest_known or model.equations.has_seasons:
        return production.no_equilibrium()
    peak, is_local_maximum = _peak(production, near)
    regimes = Regimes(production, peak)
    members = regimes.all_members
    best = _BestPoints(regimes)
    best.consider(regimes.scaled(peak, members), members)
    if regimes.species:
        _search(best, members)
    else:
        is_solved = is_local_maximum & best.has_point
        _search(best, np.flatnonzero(~is_solved))
    return regimes.unscaled(best.points, members)


def yearly_targets(model: Model, batch: Mapping[str, np.ndarray], years: int) -> np.ndarray:
    """Return BMSY and MSY as [which, year, run], for so many years, or longer steps.

    They begin with the model's first year. If productivity does not change, one year serves all.
    A stock that MSY loses has a BMSY of NaN.
    """
    distinct_years = years if model.equations.has_changing_productivity else 1
    runs = max(map(len, batch.values()), default=1)
    # Each run in each year is one member of a larger batch.
    members = {name: np.tile(values, distinct_years) for name, values in batch.items()}
    if distinct_years > 1:
        inputs = model.inputs(distinct_years, length=model.time().length)
        members |= {name: row.repeat(runs) for name, row in inputs.items()}
    best = maximum_yield(Production(model, members))
    bmsy = np.where(best.abundance > 0, best.abundance, np.nan)
    targets = np.array([bmsy, best.harvest]).reshape(2, distinct_years, runs)
    return np.broadcast_to(targets, (2, years, runs))


def _peak(production: Production, near: float | None) -> tuple[Sustained, np.ndarray]:
    """Return each curve's highest point, whatever the bounds, and whether it is a local maximum.

    The best level of a grid is refined by parabolic interpolation, over ever narrower intervals.
    The parabola through harvests at level - w, level and level + w peaks at

        level + w (above - below) / (2 (2 middle - below - above)).
    """
    members = np.arange(production.size)

    def harvests(levels: np.ndarray, warm_start: Sustained | None = None) -> np.ndarray:
        """Return the sustainable harvest at each of the `levels` [level, member]."""
        points = production.at_level(levels.ravel(), np.tile(members, len(levels)), warm_start)
        return points.harvest.reshape(levels.shape)

    if near is not None:
        expected = np.full(production.size, near)
        peak = production.at_level(expected, members)
        below, above = harvests(expected + CHECK_HALF_WIDTH * BOTH_SIDES, peak)
        concavity = 2 * peak.harvest - below - above
        if (np.abs(above - below) < 2 * CHECK_SHIFT * concavity).all():
            return peak, np.full(production.size, True)

    grid = np.tile(GRID_LEVELS[:, None], production.size)
    on_grid = np.nan_to_num(harvests(grid), nan=-np.inf)
    has_yield = on_grid.max(axis=0) > tolerances.ZERO * np.abs(production.unharvested.abundance)
    level = np.where(has_yield, GRID_LEVELS[on_grid.argmax(axis=0)], np.nan)
    peak = production.at_level(level, members)
    for width in HALF_WIDTHS:
        below, above = harvests(level + width * BOTH_SIDES, peak)
        with np.errstate(all="ignore"):
            concavity = 2 * peak.harvest - below - above
            step = width * (above - below) / (2 * concavity)
        step = np.clip(np.nan_to_num(step), -2 * width, 2 * width)
        level = np.clip(level + step, LOWEST_PEAK, HIGHEST_PEAK)
        peak = production.at_level(level, members, peak)
    is_local_maximum = np.maximum(below, above) < peak.harvest * (1 + tolerances.ZERO)
    return peak, is_local_maximum


class _BestPoints:
    """The best allowed equilibrium so far, for each member of a batch."""

    def __init__(self, regimes: Regimes) -> None:
        self.regimes = regimes
        size = regimes.production.size
        unknown_count = regimes.state_count + 1 + regimes.investment_count
        self.points = np.full((unknown_count, size), np.nan)  # scaled, as [unknown, member]
        self._merits = np.zeros((3, size))  # their harvest, abundance, and minus their investment

    @property
    def has_point(self) -> np.ndarray:
        """Whether an allowed equilibrium with some yield has been found, for each member."""
        return np.isfinite(self.points[0])

    def consider(self, z: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Keep each allowed point of `z` that beats its member's best. Return which points persist.

        More harvest is better; then more stock; and then less investment.
        """
        regimes = self.regimes
        persists, is_allowed = regimes.check(z, members)
        point = regimes.unscaled(z, members)
        investment = np.abs(z[regimes.state_count + 1 :]).sum(axis=0)
        merits = np.array([point.harvest, point.abundance, -investment])
        gains = merits - self._merits[:, members]
        # The first merit that differs decides. If none does, the harvest decides after all.
        deciding = (np.abs(gains) > MERIT_MARGINS * np.abs(merits)).argmax(axis=0)
        is_better = gains[deciding, np.arange(len(members))] > 0
        is_better &= is_allowed & regimes.is_real_yield(point.harvest, members)
        self.points[:, members[is_better]] = z[:, is_better]
        self._merits[:, members[is_better]] = merits[:, is_better]
        return persists


def _search(best: _BestPoints, members: np.ndarray) -> list[Indices]:
    """Offer every candidate for MSY to `best`. Return the sets of absent states that were reached.

    Species are lost one after another, each in those members whose harvest can keep it out.
    """
    regimes = best.regimes
    reached: list[Indices] = []
    # Each set of absent states that is still to be searched, with the members that can reach it.
    queue: dict[Indices, np.ndarray] = {(): members} if len(members) else {}
    while queue:
        absent = min(queue, key=len)
        members = queue.pop(absent)
        reached.append(absent)
        for regime, condition in _candidates(regimes, absent):
            for depletion in DEPLETIONS:
                best.consider(regimes.solve(regime, condition, depletion, members), members)
        for species in regimes.species:
            more_absent = tuple(sorted({*absent, *species}))
            if more_absent == absent or not regimes.has_yield_without(set(more_absent)):
                continue
            newly_lost = [state for state in species if state not in absent]
            losing = _members_that_lose(best, more_absent, newly_lost, members)
            if len(losing):
                queue[more_absent] = np.union1d(queue.get(more_absent, losing), losing)
    return reached


def _candidates(regimes: Regimes, absent: Indices) -> Iterator[tuple[Regime, Condition | None]]:
    """Yield the equations of each point at which a bound binds, and then those of each peak.

    One binding bound for each investment leaves a curve. A further bound picks a point on it, and
    so does the condition for a peak.
    """
    for regime in regimes.with_binding(absent, regimes.investment_count + 1):
        yield regime, None
    if regimes.is_small:
        for regime in regimes.with_binding(absent, regimes.investment_count):
            yield regime, regimes.peak_condition(regime)


def _members_that_lose(
    best: _BestPoints, absent: Indices, newly_lost: list[int], members: np.ndarray
) -> np.ndarray:
    """Return the `members` in which the `absent` states, `newly_lost` included, can stay at zero.

    They do so from the harvest that just keeps `newly_lost` out, which is itself a candidate for
    MSY, or else from no harvest at all, as when a species cannot recover from a small stock. A
    stock that never settles without harvest, like a stand's age, has neither point, so is not
    ruled out.
    """
    regimes = best.regimes
    can_lose = np.isnan(regimes.production.unharvested.abundance[members])
    for regime in regimes.with_binding(absent, regimes.investment_count):
        for condition in (regimes.loss_condition(newly_lost), regimes.no_harvest_condition):
            z = regimes.solve(regime, condition, DEPLETIONS[0], members)
            can_lose |= best.consider(z, members)
    return members[can_lose]


@dataclass(frozen=True)
class YieldCurve:
    """The production curve of one set of parameters. It passes through `msy`."""

    abundance: np.ndarray
    harvest: np.ndarray  # a year
    allowed: np.ndarray  # whether each point keeps every bound
    msy: Sustained


def yield_curve(model: Model, count: int = 200) -> YieldCurve:
    """Return the sustainable harvest at `count` stock sizes, and at that of MSY.

    At each size it is the greatest allowed harvest, or else one that breaks a bound.
    """
    production = Production(model)
    msy = maximum_yield(production)
    harvest_in_period = msy.harvest / model.time().per_year
    level_at_msy = production.level(msy.abundance, harvest_in_period, np.array([0]))
    levels = np.linspace(LOWEST_DRAWN, np.fmax(1, level_at_msy[0]), count)

    # Each level is a member of a batch in which nothing else varies.
    regimes = Regimes(Production(model, size=count), msy)
    members = regimes.all_members
    best = _BestPoints(regimes)
    first_persisting = np.full_like(best.points, np.nan)
    for z in _equilibria_at_levels(regimes, levels):
        persists = best.consider(z, members)
        first_persisting = np.where(persists & np.isnan(first_persisting[0]), z, first_persisting)
    points = np.where(best.has_point, best.points, first_persisting)
    curve = regimes.unscaled(points, members)
    _, is_allowed = regimes.check(points, members)

    place = np.searchsorted(levels, level_at_msy)
    return YieldCurve(
        abundance=np.insert(curve.abundance, place, msy.abundance),
        harvest=np.insert(curve.harvest, place, msy.harvest),
        allowed=np.insert(is_allowed, place, True),
        msy=msy,
    )


def _equilibria_at_levels(regimes: Regimes, levels: np.ndarray) -> Iterator[np.ndarray]:
    """Yield scaled equilibria with each member's stock at its entry in `levels`.

    Those of the plain production curve come first, and then those of each regime from each start.
    """
    production = regimes.production
    all_members = regimes.all_members

    def level_error(z: np.ndarray, members: np.ndarray) -> np.ndarray:
        outcome = regimes.outcome(z, members)
        return production.level(outcome.abundance, outcome.harvest, members) - levels[members]

    yield regimes.scaled(production.at_level(levels, all_members), all_members)
    if not regimes.is_small:
        return
    # All members have the same parameters, so the first shows which species can be lost.
    for absent in _search(_BestPoints(regimes), all_members[:1]):
        for regime in regimes.with_binding(absent, regimes.investment_count):
            for depletion in DEPLETIONS:
                yield regimes.solve(regime, level_error, depletion, all_members)
