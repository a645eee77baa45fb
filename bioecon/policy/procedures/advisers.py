"""Procedures that work on the data directly: an expression, an index rule, or a function.

With Q the last quota, and the index's values newest last:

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
from bioecon.policy.rules import Formula, lacks_a_value

RECENT, HISTORICAL = 5, 10  # values or years that are averaged
BUFFER_YEARS = 3  # the least time between two precautionary buffers


@dataclass(frozen=True)
class Terms:
    """Gives values to the names in a procedure's expressions."""

    symbols: Sequence[sp.Symbol]
    clocks: Mapping[str, np.ndarray]  # `t`, `year` and the series, in each year that is run
    previous: Mapping[str, float]  # each control, before the record

    def __call__(self, data: ManagerData, given: Mapping[str, Any]) -> dict[str, Any]:
        row = data.year - int(self.clocks["year"][0])
        now = {name: series[row] for name, series in self.clocks.items()}
        return {**given, **now, **values_in(data, self.symbols, self.previous)}


@lru_cache(maxsize=256)
def _with_gap(amount: sp.Expr) -> Tape:
    return Tape([amount, lacks_a_value(amount)])


def _checked(amount: sp.Expr, known: Mapping[str, Any]) -> np.ndarray:
    value, is_lacking = _with_gap(amount)(known)
    return np.where(is_lacking, np.nan, value)


def amounts_of(formula: Formula, known: Mapping[str, Any], runs: int) -> np.ndarray:
    """As [total or control, run]. A control may use those before it."""
    if formula.total is not None:
        return _checked(formula.total, known) + np.zeros((1, runs))
    chosen: dict[str, Any] = {}
    for name, amount in formula.controls.items():
        value = _checked(amount, ChainMap(chosen, known))  # type: ignore[arg-type]
        chosen[name] = value + np.zeros(runs)
    return np.array([*chosen.values()])


@dataclass(frozen=True)
class ByFormula:
    formula: Formula
    terms: Terms

    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice:
        return Advice(amounts_of(self.formula, self.terms(data, given), len(data.quota)))


@dataclass(frozen=True, eq=False)
class ByFunction:
    """A user's function from `ManagerData` to the total quota."""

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
    """A user's function of the true states, whose controls are held for a year or more."""

    policy: Callable[[Mapping[str, np.ndarray], int], Mapping[str, np.ndarray]]

    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice:
        return Advice(np.array([*self.policy(given, len(data.quota)).values()]))


class Index(NamedTuple):
    """One index of abundance, from one survey or several."""

    years: np.ndarray  # the last five in which it has a value
    values: np.ndarray  # [year, run]
    usual: np.ndarray  # its mean before management began
    data: ManagerData
    last_buffer: np.ndarray  # the year in which each run last had one

    @property
    def usual_catch(self) -> np.ndarray:
        data = self.data
        return data.catches[: data.first_quota_year - data.first_year][-RECENT:].mean(axis=0)


def _need(holds: Any, otherwise: str) -> None:
    if not holds:
        raise InputError(otherwise)


def _two_over_three(index: Index, cap: Any = 0.2, buffer: Any = 0) -> np.ndarray:
    _need(not np.any((cap > 1) | (buffer > 1)), "`cap` and `buffer` are shares, like 0.2.")
    ratio = index.values[-2:].mean(axis=0) / index.values[:-2].mean(axis=0)
    applies = (buffer > 0) & (index.data.year - index.last_buffer >= BUFFER_YEARS)
    index.last_buffer[applies] = index.data.year
    return index.data.quota * np.clip(ratio, 1 - cap, 1 + cap) * (1 - buffer * applies)


def _index_slope(index: Index, gain: Any = 0.4, first: Any = 0.8) -> np.ndarray:
    years = index.years - index.years.mean()
    slope = (years[:, None] * np.log(index.values)).sum(axis=0) / (years @ years)
    is_first = index.data.year == index.data.first_quota_year
    return (first * index.usual_catch if is_first else index.data.quota) * (1 + gain * slope)


def _index_target(index: Index, target: Any = 1.5, limit: Any = 0.8, scale: Any = 1) -> np.ndarray:
    _need(not np.any(target <= limit), "the target of index_target must be above its limit.")
    recent = index.values.mean(axis=0) / index.usual
    share = np.where(recent > limit, 1 + (recent - limit) / (target - limit), (recent / limit) ** 2)
    return scale * index.usual_catch / 2 * share


INDEX_RULES: dict[str, Callable[..., Any]] = {
    "two_over_three": _two_over_three,
    "index_slope": _index_slope,
    "index_target": _index_target,
}


@dataclass(frozen=True)
class ByIndex:
    """Several `surveys` are averaged, each over its own mean before management began."""

    rule: str
    arguments: Mapping[str, sp.Expr]
    surveys: Sequence[str]
    lag: int
    terms: Terms

    @np.errstate(all="ignore")
    def __call__(self, data: ManagerData, given: Mapping[str, Any], memory: Any) -> Advice:
        known = self.terms(data, given)
        arguments = {name: _checked(value, known) for name, value in self.arguments.items()}
        historical = data.first_quota_year - data.first_year - self.lag + 1
        is_taken = np.array([~np.isnan(data.surveys[name][:, 0]) for name in self.surveys])
        years = np.flatnonzero(is_taken.any(axis=0))
        past = years[years < historical][-HISTORICAL:]

        def index_in(rows: np.ndarray) -> np.ndarray:
            parts = []
            for name, has_value in zip(self.surveys, is_taken):
                own = np.flatnonzero(has_value[:historical])[-HISTORICAL:]
                parts.append(data.surveys[name][rows] / data.surveys[name][own].mean(axis=0))
            return np.nansum(parts, axis=0) / is_taken[:, rows].sum(axis=0)[:, None]

        years = years[-RECENT:]
        values, usual = index_in(years), index_in(past).mean(axis=0)
        last_buffer = np.full(len(data.quota), -np.inf) if memory is None else memory.copy()
        index = Index(years, values, usual, data, last_buffer)
        return Advice(INDEX_RULES[self.rule](index, **arguments), memory=last_buffer)
