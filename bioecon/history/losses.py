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
    """Return the kill for each animal that is landed. Only a `rate` of 0 may have no `basis`."""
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
    """Return the history with the expression for each catch multiplied by the loss factor.

    A year that is in none of the periods of a `loss` keeps its catch.
    """
    if not loss:
        if basis is not None:
            log.info("There is no `loss`, so `loss_basis` changes nothing.")
        return history
    if isinstance(loss, Mapping):
        factors = {
            read_period(text, "`loss`"): loss_factor(rate, basis) for text, rate in loss.items()
        }
        _check_periods(list(factors), history)
        terms = []
        descriptions = []
        for (start, end), factor in factors.items():
            terms.append(f"where({start} <= year <= {end}, {factor!r}, 1)")
            descriptions.append(f"{factor:.4g} in {start}-{end}")
        multiplier = "*".join(terms)
        log.info("Catches are multiplied for losses by %s.", ", ".join(descriptions))
    else:
        factor = loss_factor(loss, basis)
        multiplier = repr(factor)
        log.info("Catches are multiplied for losses by %.4g.", factor)
    controls = {name: f"({text})*{multiplier}" for name, text in history.controls.items()}
    return replace(history, controls=controls)


def _check_periods(periods: list[tuple[int, int]], history: History) -> None:
    """Raise InputError if a period lies wholly outside the catches, or if two of them overlap."""
    first, last = history.data.index[[0, -1]]
    for start, end in periods:
        if end < first or start > last:
            raise InputError(
                f"`loss`: {start}-{end} is outside the catches, {first}-{last}. Drop it."
            )
    for (start, end), (later_start, later_end) in combinations(sorted(periods), 2):
        if later_start <= end:
            raise InputError(
                f"`loss`: the periods {start}-{end} and {later_start}-{later_end} overlap. "
                "Separate them."
            )


def read_period(text: str, place: str) -> tuple[int, int]:
    """Return the first and last years of text like 1848-1914. An error begins with `place`."""
    match = re.fullmatch(r"\s*(\d+)\s*[-\u2013]\s*(\d+)\s*", str(text))
    if not match or int(match[1]) > int(match[2]):
        raise InputError(f"{place}: {quote(text)} is not a period. Write it like 1848-1914.")
    return int(match[1]), int(match[2])
