"""The zones of a stock: healthy from one size up, critical below another, and cautious between.

The two sizes are worked out at the stated parameters and kept as shares of the unfished size, so
that they move with each replicate's own. The level of collapse is kept in the same way.
"""

import math
from typing import NamedTuple

from bioecon.dynamics.landmarks import BMSY, LANDMARKS, UNFISHED, read_level
from bioecon.dynamics.production import unfished
from bioecon.errors import InputError, located
from bioecon.model.expression import Text, parse
from bioecon.model.lists import to_float
from bioecon.model.model import Model
from bioecon.numerics import tolerances

SHARE_DECIMALS = 12  # rounding to these turns 0.7*unfished/unfished back into 0.7


class Zones(NamedTuple):
    """The unfished size, and the shares of it that bound the healthy and the critical zone."""

    reference: float  # the unfished size; NaN for a model that has none, or that is no harvest
    healthy: float = 0
    critical: float = 0

    def zone_of(self, stock: float) -> str:
        """Name the zone of a stock size. One that rounding left just under a level is at it."""
        share = stock / self.reference * (1 + tolerances.ZERO) if self.reference else 1
        if share >= self.healthy:
            return "healthy"
        if share < self.critical:
            return "critical"
        return "cautious"


def reference_size(model: Model) -> float:
    """Return the unfished size, or NaN if the model has none or is not of a harvested stock."""
    try:
        return float(unfished(model)) if model.is_harvest else math.nan
    except InputError:
        return math.nan


def zones_of(model: Model) -> Zones:
    """Return the zones that the problem states, or else the default ones.

    Raise InputError if they are out of order, or are stated for a model with no unfished size.
    """
    reference = reference_size(model)
    stated = model.spec.zones
    if not reference > 0:
        default_zones = type(stated)()
        if stated != default_zones:
            raise InputError(
                f"{model.name}: zones: there is no unfished size. Give a `reference`, or drop them."
            )
        return Zones(reference)
    shares = {}
    for name, text in stated:
        with located(f"{model.name}: zones.{name}"):
            shares[name] = round(read_level(model, text) / reference, SHARE_DECIMALS)
    zones = Zones(reference, shares["healthy"], shares["critical"])
    if not 0 <= zones.critical <= zones.healthy <= 1:
        raise InputError(
            f"{model.name}: zones: critical is {zones.critical:.0%} of the unfished size and "
            f"healthy {zones.healthy:.0%}. Give stock sizes in that order, up to 100%, like "
            '"0.4*bmsy" and "0.8*bmsy".'
        )
    return zones


def read_collapse(model: Model, level: Text) -> float:
    """Return the level of collapse as a share of the unfished size.

    A `level` that names `unfished` or `bmsy`, like 0.2*bmsy, is a size. Any other is a share.
    """
    with located("`collapse`"):
        share = read_level(model, level)
        if isinstance(level, str) and parse(level, model.scope(LANDMARKS)).has(UNFISHED, BMSY):
            share = round(share / unfished(model), SHARE_DECIMALS)
    if not 0 < share < 1:
        raise InputError(
            f"`collapse` is {share:g}, but must be a share of the unfished size, like 0.1, or a "
            "level like 0.2*bmsy."
        )
    return share


def doubts_about(level: Text, place: str, reference: float) -> list[str]:
    """Return a warning if a stock size seems to have been typed as a share, and else none.

    That is so for a plain number of at most 1 that is also at most 1% of the unfished size.
    """
    try:
        size = to_float(level)
    except InputError:
        return []
    if not 0 < size <= min(1, reference / 100):
        return []
    return [
        f"{place} is a stock of {size:g}, which is almost none. For a share, write "
        f"{size:g}*unfished."
    ]
