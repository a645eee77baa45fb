"""Advisers that work on the data directly: an expression, an index rule, or a user's function.

With Q the last quota, and the index's values newest last, the index rules are:

    two_over_three    Q r, with r the mean of the last two over that of the three before
    index_slope       Q (1 + gain s), with s the slope of the log index against the year
    index_target      C/2 (1 + (J - L)/(T - L)) if J > L, and else C/2 (J/L)^2

J is the mean of the last five values. T and L are multiples of A, the mean of the last ten before
management began, and C is the mean catch of the last five years before it. The first is ICES's
rule, and the others are DLMtool's Islope1 and Itarget1.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bioecon.compile.tape import Tape
from bioecon.errors import InputError, quote
from bioecon.policy.procedures.data import Advice, ManagerData, values_in
from bioecon.policy.rules import Formula, undefined_flag

RECENT = 5  # the latest values of the index, or years of catch, that a rule uses
HISTORICAL = 10  # the last values before management, whose mean is the index's baseline
BUFFER_YEARS = 3  # the least time between two precautionary buffers


@dataclass(frozen=True)
class Terms:
    """The symbols in a procedure's expressions, and the means to give them values at a decision."""

    symbols: Sequence[sp.Symbol]
    time_inputs: Mapping[str, np.ndarray]  # `t`, `year` and the series, in each year that is run
    previous: Mapping[str, float]  # each control, before the record

    def values(self, data: ManagerData, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the `given` values, with this year's clocks and the symbols that `data` give."""
        row = data.year - int(self.time_inputs["year"][0])
        now = {name: series[row] for name, series in self.time_inputs.items()}
        return {**given, **now, **values_in(data, self.symbols, self.previous)}


@lru_cache(maxsize=256)
def _tape_with_flag(amount: sp.Expr) -> Tape:
    """Return the tape of an expression, and of the flag that is 1 where it is undefined."""
    return Tape([amount, undefined_flag(amount)])


def _evaluate_or_nan(amount: sp.Expr, values: Mapping[str, Any]) -> np.ndarray:
    """Evaluate an expression, with NaN wherever it is undefined, even inside a min or a max."""
    value, is_undefined = _tape_with_flag(amount)(values)
    return np.where(is_undefined, np.nan, value)


def amounts_of(formula: Formula, values: Mapping[str, Any], runs: int) -> np.ndarray:
    """Evaluate a rule's amounts, as [total or control, run]. A control may use those before it."""
    if formula.total is not None:
        return _evaluate_or_nan(formula.total, values) + np.zeros((1, runs))
    chosen: dict[str, Any] = {}
    for name, amount in formula.controls.items():
        value = _evaluate_or_nan(amount, ChainMap(chosen, values))  # type: ignore[arg-type]
        chosen[name] = value + np.zeros(runs)
    return np.array(list(chosen.values()))


@dataclass(frozen=True)
class ByFormula:
    """An adviser that evaluates a rule's expressions on the data."""

    formula: Formula
    terms: Terms

    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice:
        return Advice(amounts_of(self.formula, self.terms.values(data, given), len(data.quota)))


@dataclass(frozen=True, eq=False)
class ByFunction:
    """An adviser that calls a user's function from `ManagerData` to the total quota."""

    function: Callable[[ManagerData], Any]

    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice:
        quota = self.function(deepcopy(data))  # a view could be changed, or lead to later rows
        with suppress(TypeError, ValueError):
            amounts = np.full(len(data.quota), quota, dtype=float)
            if np.isfinite(amounts).all() and not isinstance(quota, str):
                return Advice(amounts)
        raise InputError(
            f"for {data.year} the procedure returned {quote(quota)}. Return the total quota: a "
            "finite number, or an array with one for each replicate."
        )


@dataclass(frozen=True, eq=False)
class ByPolicy:
    """An adviser that calls a user's function of the true states, through `Stepper.choose`.

    Its controls are then held for a year or more, like any quota.
    """

    policy: Callable[[Mapping[str, np.ndarray], int], Mapping[str, np.ndarray]]

    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice:
        controls = self.policy(given, len(data.quota))
        return Advice(np.array(list(controls.values())))


class Index(NamedTuple):
    """One index of abundance, from one survey or several, with all else that an index rule uses."""

    years: np.ndarray  # the last five in which it has a value, as rows of the data
    values: np.ndarray  # [year, run], in those years
    baseline: np.ndarray  # [run]: its mean before management began
    data: ManagerData
    last_buffer: np.ndarray  # [run]: the year of the last precautionary buffer; a rule updates it

    @property
    def baseline_catch(self) -> np.ndarray:
        """Each run's mean catch in the last five years before management began."""
        data = self.data
        before_management = data.catches[: data.first_quota_year - data.first_year]
        return before_management[-RECENT:].mean(axis=0)


def _two_over_three(index: Index, cap: Any = 0.2, buffer: Any = 0) -> np.ndarray:
    """Return the last quota times the index's trend, which is held within 1 - cap and 1 + cap.

    The quota is then cut by the share `buffer`, at most once in `BUFFER_YEARS`.
    """
    if np.any((cap > 1) | (buffer > 1)):
        raise InputError("`cap` and `buffer` are shares, like 0.2.")
    ratio = index.values[-2:].mean(axis=0) / index.values[:-2].mean(axis=0)
    is_buffered = (buffer > 0) & (index.data.year - index.last_buffer >= BUFFER_YEARS)
    index.last_buffer[is_buffered] = index.data.year
    cut = buffer * is_buffered  # a product, so that an undefined buffer leaves the quota undefined
    return index.data.quota * np.clip(ratio, 1 - cap, 1 + cap) * (1 - cut)


def _index_slope(index: Index, gain: Any = 0.4, first: Any = 0.8) -> np.ndarray:
    """Return the last quota times 1 + gain s, where s is the least-squares slope of the log index.

    At the first decision, `first` times the baseline catch stands for the last quota.
    """
    centred_years = index.years - index.years.mean()
    cross_products = (centred_years[:, None] * np.log(index.values)).sum(axis=0)
    slope = cross_products / (centred_years @ centred_years)
    is_first = index.data.year == index.data.first_quota_year
    last_quota = first * index.baseline_catch if is_first else index.data.quota
    return last_quota * (1 + gain * slope)


def _index_target(index: Index, target: Any = 1.5, limit: Any = 0.8, scale: Any = 1) -> np.ndarray:
    """Return a quota that is `scale` times the baseline catch at the target, and half at the limit.

    `target` and `limit` are multiples of the index's baseline. The quota is linear in the recent
    index above the limit, and quadratic below it.
    """
    if np.any(target <= limit):
        raise InputError("the target of index_target must be above its limit.")
    recent = index.values.mean(axis=0) / index.baseline
    above_limit = 1 + (recent - limit) / (target - limit)
    below_limit = (recent / limit) ** 2
    return scale * index.baseline_catch / 2 * np.where(recent > limit, above_limit, below_limit)


# Each rule's quota, from the index and the rule's own arguments, which users write by these names.
INDEX_RULES: dict[str, Callable[..., Any]] = {
    "two_over_three": _two_over_three,
    "index_slope": _index_slope,
    "index_target": _index_target,
}


@dataclass(frozen=True)
class ByIndex:
    """An adviser that applies one of `INDEX_RULES`.

    The index in a year is the mean of those `surveys` that were taken in it, each over its own mean
    before management began. The adviser's memory is the year of each run's last buffer.
    """

    rule: str
    arguments: Mapping[str, sp.Expr]
    surveys: Sequence[str]
    lag: int
    terms: Terms

    @np.errstate(all="ignore")
    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice:
        values = self.terms.values(data, given)
        arguments = {
            name: _evaluate_or_nan(argument, values) for name, argument in self.arguments.items()
        }
        last_buffer = np.full(len(data.quota), -np.inf) if memory is None else memory.copy()
        index = self._index(data, last_buffer)
        return Advice(INDEX_RULES[self.rule](index, **arguments), memory=last_buffer)

    def _index(self, data: ManagerData, last_buffer: np.ndarray) -> Index:
        """Combine the surveys into one index, and return its recent values and its baseline."""
        known_at_first_quota = data.first_quota_year - data.first_year - self.lag + 1  # rows
        is_taken = np.array([~np.isnan(data.surveys[name][:, 0]) for name in self.surveys])

        def index_in(rows: np.ndarray) -> np.ndarray:
            """Return the index in those rows of the data, as [year, run]."""
            relative = []
            for name, has_value in zip(self.surveys, is_taken):
                series = data.surveys[name]
                its_baseline_rows = np.flatnonzero(has_value[:known_at_first_quota])[-HISTORICAL:]
                relative.append(series[rows] / series[its_baseline_rows].mean(axis=0))
            return np.nansum(relative, axis=0) / is_taken[:, rows].sum(axis=0)[:, None]

        surveyed_rows = np.flatnonzero(is_taken.any(axis=0))
        recent_rows = surveyed_rows[-RECENT:]
        baseline_rows = surveyed_rows[surveyed_rows < known_at_first_quota][-HISTORICAL:]
        recent = index_in(recent_rows)
        baseline = index_in(baseline_rows).mean(axis=0)
        return Index(recent_rows, recent, baseline, data, last_buffer)
