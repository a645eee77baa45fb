"""Corrections for animals that were killed but not landed.

A loss rate L has two meanings in the literature, so the basis must always be named:

    basis "kill":    L is a share of all killed,   kill = catch/(1 - L)   (Woodby & Botkin)
    basis "landed":  L is a share of those landed, kill = catch (1 + L)   (Allen & Keay)
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

from bioecon.errors import InputError, located, quote
from bioecon.model.lists import to_float
from bioecon.model.records import History
from bioecon.tables.text import log

Loss = float | Mapping[str, float]  # one rate, or a rate for each period like "1848-1914"


def loss_factor(rate: float, basis: str | None) -> float:
    with located("`loss`"):
        rate = to_float(rate)
    if basis not in ("kill", "landed") and (rate or basis is not None):
        raise InputError(
            'say what the loss rate L is a share of: `loss_basis="kill"` for kill = catch/(1 - L), '
            'or `loss_basis="landed"` for kill = catch*(1 + L).'
        )
    if not 0 <= rate < 1:
        raise InputError(
            f"`loss` is {rate:g}, but must be a rate from 0 to below 1, like 0.2 for 20%."
        )
    return 1 / (1 - rate) if basis == "kill" else 1 + rate


def with_losses(history: History, loss: Loss, basis: str | None) -> History:
    if not loss:
        if basis is not None:
            log.info("There is no `loss`, so `loss_basis` changes nothing.")
        return history
    if isinstance(loss, Mapping):
        periods = {
            read_period(text, "`loss`"): loss_factor(rate, basis) for text, rate in loss.items()
        }
        first, last = history.data.index[[0, -1]]
        for start, end in (period for period in periods if period[1] < first or period[0] > last):
            raise InputError(
                f"`loss`: {start}-{end} is outside the catches, {first}-{last}. Drop it."
            )
        for one, other in combinations(sorted(periods), 2):
            if other[0] <= one[1]:
                raise InputError(
                    f"`loss`: the periods {one[0]}-{one[1]} and {other[0]}-{other[1]} overlap. "
                    "Separate them."
                )
        factor = (
            "*".join(f"where({a} <= year <= {b}, {f!r}, 1)" for (a, b), f in periods.items()) or "1"
        )
        log.info(
            "Catches are multiplied for losses by %s.",
            ", ".join(f"{f:.4g} in {a}-{b}" for (a, b), f in periods.items()),
        )
    else:
        factor = repr(loss_factor(loss, basis))
        log.info("Catches are multiplied for losses by %.4g.", float(factor))
    return replace(
        history, controls={name: f"({text})*{factor}" for name, text in history.controls.items()}
    )


def read_period(text: str, place: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d+)\s*[-\u2013]\s*(\d+)\s*", str(text))
    if not match or int(match[1]) > int(match[2]):
        raise InputError(f"{place}: {quote(text)} is not a period. Write it like 1848-1914.")
    return int(match[1]), int(match[2])
