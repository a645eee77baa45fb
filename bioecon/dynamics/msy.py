"""The maximum sustainable yield (MSY), for one set of parameters or for a batch of them:

    the greatest harvest(x, u)  with  next(x, u) = x,  and every bound and constraint kept.

The controls that take keep their shares, and the rest, like investment, are as small as will do. A
species may be absent only if the harvest would keep it out. Of two equal yields, that from the
larger stock is chosen.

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


def maximum_yield(production: Production, near: float | None = None) -> Sustained:
    """The equilibrium at MSY for each member of the batch, and NaN for one that has none.

    If every member's curve peaks at the level `near`, no other level is tried.
    """
    model = production.model
    if not model.is_harvest or not model.equations.harvest_known or model.equations.has_seasons:
        return production.nothing()
    peak, is_summit = _peak(production, near)
    regimes = Regimes(production, peak)
    best = _Best(regimes)
    best.consider(regimes.scaled(peak, regimes.everyone), regimes.everyone)
    if regimes.species:
        _search(best, regimes.everyone)
    else:
        _search(best, np.flatnonzero(~(is_summit & best.found)))
    return regimes.unscaled(best.points, regimes.everyone)


def yearly_targets(model: Model, batch: Mapping[str, np.ndarray], years: int) -> np.ndarray:
    """BMSY and MSY as [which, year, run], for so many years, or longer steps, from the first.

    If productivity does not change, one year serves all. A stock that MSY loses has a BMSY of NaN.
    """
    count = years if model.equations.has_changing_productivity else 1
    runs = max(map(len, batch.values()), default=1)
    every = {name: np.tile(values, count) for name, values in batch.items()}
    if count > 1:
        inputs = model.inputs(count, length=model.time().length)
        every |= {name: row.repeat(runs) for name, row in inputs.items()}
    best = maximum_yield(Production(model, every))
    targets = np.array([np.where(best.abundance > 0, best.abundance, np.nan), best.harvest])
    return np.broadcast_to(targets.reshape(2, count, runs), (2, years, runs))


def _peak(production: Production, near: float | None) -> tuple[Sustained, np.ndarray]:
    """The highest point of the curve, whatever the bounds, and whether it falls on both sides.

    It is the best of a grid, refined by ever narrower parabolas.
    """
    members = np.arange(production.size)

    def harvests(fractions: np.ndarray, near: Sustained | None = None) -> np.ndarray:
        found = production.at(fractions.ravel(), np.tile(members, len(fractions)), near)
        return found.harvest.reshape(fractions.shape)

    if near is not None:
        expected = np.full(production.size, near)
        peak = production.at(expected, members)
        below, above = harvests(expected + 1e-4 * np.array([[-1], [1]]), peak)
        # The parabola through the three then peaks within 1e-6 of the middle.
        if (np.abs(above - below) < 0.02 * (2 * peak.harvest - below - above)).all():
            return peak, np.full(production.size, True)

    levels = np.linspace(0.04, 0.96, 12)
    coarse = np.nan_to_num(harvests(np.tile(levels[:, None], production.size)), nan=-np.inf)
    yields = coarse.max(axis=0) > tolerances.ZERO * np.abs(production.unharvested.abundance)
    best = np.where(yields, levels[coarse.argmax(axis=0)], np.nan)
    peak = production.at(best, members)
    for width in (0.03, 0.01, 1e-3, 1e-4, 1e-5):
        below, above = harvests(best + width * np.array([[-1], [1]]), peak)
        with np.errstate(all="ignore"):
            move = width * (above - below) / (2 * (2 * peak.harvest - below - above))
        best = np.clip(best + np.clip(np.nan_to_num(move), -2 * width, 2 * width), 0.011, 0.989)
        peak = production.at(best, members, peak)
    return peak, np.maximum(below, above) < peak.harvest * (1 + tolerances.ZERO)


class _Best:
    """The best allowed equilibrium so far, for each member of a batch."""

    def __init__(self, regimes: Regimes) -> None:
        self.regimes = regimes
        size = regimes.production.size
        unknowns = regimes.state_count + 1 + regimes.investment_count
        self.points = np.full((unknowns, size), np.nan)
        self._merits = np.zeros((3, size))

    @property
    def found(self) -> np.ndarray:
        return np.isfinite(self.points[0])

    def consider(self, z: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Keep each point that beats its member's best. Returns whether each point lasts.

        More harvest is better; then more stock; and then less investment.
        """
        regimes = self.regimes
        lasts, allowed = regimes.judge(z, members)
        point = regimes.unscaled(z, members)
        investment = np.abs(z[regimes.state_count + 1 :]).sum(axis=0)
        merits = np.array([point.harvest, point.abundance, -investment])
        gains = merits - self._merits[:, members]
        margins = np.array([[tolerances.ZERO], [tolerances.RESIDUAL], [tolerances.RESIDUAL]])
        deciding = (np.abs(gains) > margins * np.abs(merits)).argmax(axis=0)
        better = gains[deciding, np.arange(len(members))] > 0
        better &= allowed & regimes.yields(point.harvest, members)
        self.points[:, members[better]] = z[:, better]
        self._merits[:, members[better]] = merits[:, better]
        return lasts


def _search(best: _Best, members: np.ndarray) -> list[Indices]:
    """Try every candidate for MSY. Returns the sets of absent states that were reached.

    Species are lost one after another, each in those members whose harvest can keep it out.
    """
    regimes = best.regimes
    reached: list[Indices] = []
    waiting: dict[Indices, np.ndarray] = {(): members} if len(members) else {}
    while waiting:
        absent = min(waiting, key=len)
        members = waiting.pop(absent)
        reached.append(absent)
        for regime, condition in _candidates(regimes, absent):
            for depletion in DEPLETIONS:
                best.consider(regimes.solve(regime, condition, depletion, members), members)
        for species in regimes.species:
            larger = tuple(sorted({*absent, *species}))
            if larger == absent or not regimes.yields_without(set(larger)):
                continue
            lost = [state for state in species if state not in absent]
            losing = _kept_out(best, larger, lost, members)
            if len(losing):
                waiting[larger] = np.union1d(waiting.get(larger, losing), losing)
    return reached


def _candidates(regimes: Regimes, absent: Indices) -> Iterator[tuple[Regime, Condition | None]]:
    """The equations of each point at which a bound binds, and of each peak."""
    for regime in regimes.each(absent, regimes.investment_count + 1):
        yield regime, None
    if regimes.is_small:
        for regime in regimes.each(absent, regimes.investment_count):
            yield regime, regimes.peak_condition(regime)


def _kept_out(best: _Best, absent: Indices, lost: list[int], members: np.ndarray) -> np.ndarray:
    """Those of `members` in which the `absent` states can stay at zero, once `lost` are among them.

    They do so from the harvest that just keeps `lost` out, which is itself a candidate for MSY, or
    else from no harvest at all, as when a species cannot recover from a small stock. A stock
    that never rests without harvest, like a stand's age, has neither point, so is not ruled out.
    """
    regimes = best.regimes
    lasts = np.isnan(regimes.production.unharvested.abundance[members])
    for regime in regimes.each(absent, regimes.investment_count):
        for condition in (regimes.loss_condition(lost), regimes.rest_condition):
            z = regimes.solve(regime, condition, DEPLETIONS[0], members)
            lasts |= best.consider(z, members)
    return members[lasts]


@dataclass(frozen=True)
class YieldCurve:
    """The production curve of one set of parameters. It passes through `msy`."""

    abundance: np.ndarray
    harvest: np.ndarray
    allowed: np.ndarray  # whether each point keeps every bound
    msy: Sustained


def yield_curve(model: Model, count: int = 200) -> YieldCurve:
    """At each stock size, the greatest allowed harvest, or else one that breaks a bound."""
    production = Production(model)
    msy = maximum_yield(production)
    level_at_msy = production.level(
        msy.abundance, msy.harvest / model.time().per_year, np.array([0])
    )
    levels = np.linspace(0.005, np.fmax(1, level_at_msy[0]), count)

    # Each level is a member of a batch in which nothing else varies.
    repeated = Production(model, size=count)
    regimes = Regimes(repeated, msy)
    best = _Best(regimes)
    points = np.full_like(best.points, np.nan)
    for z in _at_levels(regimes, levels):
        lasts = best.consider(z, regimes.everyone)
        points = np.where(lasts & np.isnan(points[0]), z, points)
    points = np.where(best.found, best.points, points)
    curve = regimes.unscaled(points, regimes.everyone)
    allowed = regimes.judge(points, regimes.everyone)[1]

    place = np.searchsorted(levels, level_at_msy)
    return YieldCurve(
        np.insert(curve.abundance, place, msy.abundance),
        np.insert(curve.harvest, place, msy.harvest),
        np.insert(allowed, place, True),
        msy,
    )


def _at_levels(regimes: Regimes, levels: np.ndarray) -> Iterator[np.ndarray]:
    """The equilibria of each regime, with each member's stock at its own level."""
    production = regimes.production

    def condition(z: np.ndarray, members: np.ndarray) -> np.ndarray:
        outcome = regimes.outcome(z, members)
        return production.level(outcome.abundance, outcome.harvest, members) - levels[members]

    yield regimes.scaled(production.at(levels, regimes.everyone), regimes.everyone)
    if not regimes.is_small:
        return
    for absent in _search(_Best(regimes), regimes.everyone[:1]):
        for regime in regimes.each(absent, regimes.investment_count):
            for depletion in DEPLETIONS:
                yield regimes.solve(regime, condition, depletion, regimes.everyone)
