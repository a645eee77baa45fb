"""What a procedure is given when it sets a quota, and what it gives back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import sympy as sp

from bioecon.model.variables import internal, name_and_lag

LAST_QUOTA = internal("last quota")  # what `last_quota` stands for in a rule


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
    """An adviser's answer at one decision, before any limit on the change in the quota."""

    amounts: Any  # [total or control, run]: a year's total, or each control in a step
    failed: Any = False  # [run]: whether the assessment failed
    estimate: Any = np.nan  # [run]: the assessment's estimate of the abundance
    memory: Any = None  # handed back to the adviser at its next decision


class Adviser(Protocol):
    """The part of a procedure that turns data into advice, for all replicates together.

    `given` has the values that are being tuned, and any true states that the rule names. `memory`
    is that of its last advice, or None at the first decision.
    """

    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice: ...


def values_in(
    data: ManagerData, symbols: Iterable[sp.Symbol], previous: Mapping[str, float]
) -> dict[str, Any]:
    """Return, by name, the last quota and those `symbols` that are surveys or past controls.

    A survey that was not taken in a year stands at its last value. Before the record begins, a
    control has its `previous` value.
    """
    values: dict[str, Any] = {LAST_QUOTA.name: data.quota}
    for symbol in symbols:
        name, lag = name_and_lag(symbol)
        row = data.year - data.first_year - lag
        if name in data.surveys:
            series = data.surveys[name][: max(row + 1, 0)]
            surveyed_rows = np.flatnonzero(~np.isnan(series[:, 0]))
            values[symbol.name] = series[surveyed_rows[-1]] if len(surveyed_rows) else np.nan
        elif name in data.controls and lag:
            values[symbol.name] = data.controls[name][row] if row >= 0 else previous[name]
    return values
