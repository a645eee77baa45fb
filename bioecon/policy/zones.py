"""The stock sizes at which a stock is healthy, and below which it is critical; cautious is between.

They are worked out at the stated parameters and kept as shares of the unfished size, so that they
move with each replicate's own.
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


class Zones(NamedTuple):
    reference: float  # the unfished size; NaN for a model that has none, or that is no harvest
    healthy: float = 0
    critical: float = 0

    def of(self, stock: float) -> str:
        share = stock / self.reference * (1 + tolerances.ZERO) if self.reference else 1
        return (
            "healthy"
            if share >= self.healthy
            else "critical"
            if share < self.critical
            else "cautious"
        )


def reference_size(model: Model) -> float:
    try:
        return float(unfished(model)) if model.is_harvest else math.nan
    except InputError:
        return math.nan


def zones_of(model: Model) -> Zones:
    reference = reference_size(model)
    stated = model.spec.zones
    if not reference > 0:
        if stated != type(stated)():
            raise InputError(
                f"{model.name}: zones: there is no unfished size. Give a `reference`, or drop them."
            )
        return Zones(reference)
    shares = []
    for name, text in stated:
        with located(f"{model.name}: zones.{name}"):
            shares.append(round(read_level(model, text) / reference, 12))
    zones = Zones(reference, *shares)
    if not 0 <= zones.critical <= zones.healthy <= 1:
        raise InputError(
            f"{model.name}: zones: critical is {zones.critical:.0%} of the unfished size and "
            "healthy "
            f'{zones.healthy:.0%}. Give stock sizes in that order, up to 100%, like "0.4*bmsy" '
            'and "0.8*bmsy".'
        )
    return zones


def read_collapse(model: Model, level: Text) -> float:
    """As a share of the unfished size. A level that names a landmark, like 0.2*bmsy, is a size."""
    with located("`collapse`"):
        share = read_level(model, level)
        if isinstance(level, str) and parse(level, model.scope(LANDMARKS)).has(UNFISHED, BMSY):
            share = round(share / unfished(model), 12)
    if not 0 < share < 1:
        raise InputError(
            f"`collapse` is {share:g}, but must be a share of the unfished size, like 0.1, or a "
            "level like 0.2*bmsy."
        )
    return share


def doubts_about(level: Text, place: str, reference: float) -> list[str]:
    """A level is a stock size, but is easily typed as a share."""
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
