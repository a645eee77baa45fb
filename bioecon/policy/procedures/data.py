"""What a procedure is given when it sets a quota, and what it gives back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import sympy as sp

from bioecon.model.variables import dated, internal

LAST_QUOTA = internal("last quota")


@dataclass(frozen=True)
class ManagerData:
    """All that a manager knows when setting the quota for `year`.

    Each series has a row for every year from `first_year`, and a column for each replicate.
    `catches` and `controls` end last year. `surveys` end `lag` years ago, and are NaN in a year
    with no value. `quota` is the last one. In `first_quota_year` it is the last catch, or NaN if
    there is none.
    """

    year: int
    first_year: int
    first_quota_year: int
    surveys: Mapping[str, np.ndarray]
    catches: np.ndarray
    controls: Mapping[str, np.ndarray]
    quota: np.ndarray


class Advice(NamedTuple):
    amounts: Any  # [total or control, run]: a year's total, or each control in a step
    failed: Any = False  # in which runs the assessment did
    estimate: Any = np.nan  # of the abundance
    memory: Any = None  # for the adviser's next decision


class Adviser(Protocol):
    """`given` has the values that are being tuned, and any true states that the rule names."""

    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice: ...


def values_in(
    data: ManagerData, symbols: Iterable[sp.Symbol], previous: Mapping[str, float]
) -> dict[str, Any]:
    """Of those `symbols` that the data give. Before the record, a control has its `previous` value.

    A survey that was not taken in a year stands at its last value.
    """
    found: dict[str, Any] = {LAST_QUOTA.name: data.quota}
    for symbol in symbols:
        name, lag = dated(symbol)
        row = data.year - data.first_year - lag
        if name in data.surveys:
            series = data.surveys[name][: max(row + 1, 0)]
            taken = np.flatnonzero(~np.isnan(series[:, 0]))
            found[symbol.name] = series[taken[-1]] if len(taken) else np.nan
        elif name in data.controls and lag:
            found[symbol.name] = data.controls[name][row] if row >= 0 else previous[name]
    return found
