"""Estimates of the stock before whaling that need no model.

    Mitchell:      the kill of the peak decade, plus the residual stock that outlived it
    catch over r:  the mean yearly kill divided by the net recruitment rate (Rice)
    Leslie-DeLury: catch per unit effort = q (N0 - kill before that year), by least squares

The Leslie-DeLury interval is Fieller's, which is exact for a ratio of regression coefficients.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bioecon import defaults, limits
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, located
from bioecon.history.losses import Loss, loss_factor, read_period, with_losses
from bioecon.model.lists import to_float
from bioecon.model.records import History, column_symbol, read_history
from bioecon.tables.book import Source
from bioecon.tables.layout import Layout
from bioecon.tables.reader import read_table

_COLUMNS = ["method", "estimate", "lower", "upper", "kill", "first_year", "last_year"]


class Classical(NamedTuple):
    """The estimates by each method that the arguments allow."""

    table: pd.DataFrame  # a row for each method
    residual: float  # the stock that Mitchell's method adds to the peak kill
    unused: list[str]  # the arguments that none of those methods takes


def leslie_delury(removed: np.ndarray, rate: np.ndarray) -> tuple[float, float, float]:
    """The initial stock and its 95% limits, from kills before each year and its catch rate."""
    from scipy import stats  # slow to import

    count = len(rate)
    if count < 3 or np.ptp(removed) == 0:
        raise InputError("Leslie-DeLury needs three or more years with catch and effort.")
    line = stats.linregress(removed, rate)
    if line.slope >= 0:
        return np.nan, np.nan, np.nan
    # The limits are the N at which the line's height is just significantly different from zero.
    margin = (stats.t.ppf(0.975, count - 2) * line.stderr) ** 2
    height = rate.mean()
    ends = np.roots(
        [line.slope**2 - margin, 2 * height * line.slope, height**2 - margin * removed.var()]
    ).real
    lower, upper = sorted(ends) if line.slope**2 > margin else (ends.max(), np.inf)
    return -line.intercept / line.slope, removed.mean() + lower, removed.mean() + upper


def _total(history: History) -> pd.Series:
    columns = {column_symbol(name).name: column.to_numpy() for name, column in history.data.items()}
    (catch,) = history.expressions(None).values()
    return pd.Series(
        evaluate(catch, columns | {"year": history.data.index.to_numpy()}), history.data.index
    )


def _from_series(
    catches: History, killed: History, period: slice, span: int, effort_column: str | None
) -> tuple[dict[str, float], dict[str, float], dict[str, float]]:
    """Rows for the peak kill over `span` years, the mean kill and, given effort, Leslie-DeLury."""
    table = catches.table
    catch = _total(catches).loc[period]
    kill = _total(killed).loc[period]
    if len(kill) == 0:
        raise InputError(f"{table.name}: there are no catches in the years asked for.")
    span = min(span, len(kill))
    sums = kill.rolling(span).sum()
    peak = {"kill": sums.max(), "first_year": sums.idxmax() - span + 1, "last_year": sums.idxmax()}
    mean = {"kill": kill.mean(), "first_year": kill.index[0], "last_year": kill.index[-1]}
    if not (effort_column := effort_column or table.find("effort")):
        return peak, mean, {}
    with located(table.name):
        effort = pd.Series(table.numbers(effort_column), table.years().astype(int))
    effort = effort.groupby(level=0).sum().reindex(catch.index)
    before, rate = (part[effort > 0].to_numpy() for part in (kill.cumsum() - kill, catch / effort))
    stock = dict(zip(("estimate", "lower", "upper"), leslie_delury(before, rate)))
    return peak, mean, mean | {"kill": kill.sum(), **stock}


def _positive(name: str, value: float, or_zero: bool = False) -> float:
    with located(name):
        value = to_float(value)
        if value < 0 or (value == 0 and not or_zero):
            raise InputError(f"{value:g} is too small. Give a number above 0.")
    return value


def classical_estimates(
    catches: Source | None = None,
    column: str | None = None,
    effort_column: str | None = None,
    peak_catch: float | None = None,
    mean_catch: float | None = None,
    loss: Loss = 0.0,
    loss_basis: str | None = None,
    residual: float = 0.0,
    r: float | None = None,
    span: int = defaults.PEAK_YEARS,
    years: str | None = None,
    layout: Mapping[str, Any] | None = None,
) -> Classical:
    """Check the arguments of `bioecon.classical`, and apply each method that they allow."""
    layout = layout or {}
    residual = _positive("`residual`", residual, or_zero=True)
    span = limits.count("`span`", span, limits.YEARS)
    totals = (peak_catch, mean_catch) != (None, None)
    if (catches is not None) == totals:
        raise InputError(
            "give either a series with `catches`, or totals with `peak_catch` or `mean_catch`."
        )
    if catches is not None:
        table = read_table(catches, Layout().but(layout))
        history = read_history(table, None, {"catch": column} if column else {})
        period = slice(*read_period(years, "`years`")) if years else slice(None)
        killed = with_losses(history, loss, loss_basis)
        peak, mean, depletion = _from_series(history, killed, period, span, effort_column)
    elif isinstance(loss, Mapping) or any([effort_column, column, years, *layout.values()]):
        raise InputError(
            "columns, periods and the layout of a table need a series. Give one with `catches`."
        )
    elif mean_catch is not None and r is None:
        raise InputError("`mean_catch` needs the net recruitment rate, like `r=0.05`.")
    else:
        factor = loss_factor(loss, loss_basis)
        depletion = {}
        peak, mean = (
            {} if total is None else {"kill": _positive(name, total) * factor}
            for name, total in (("`peak_catch`", peak_catch), ("`mean_catch`", mean_catch))
        )
    rows = []
    if peak:
        rows.append(peak | {"method": "mitchell", "estimate": peak["kill"] + residual})
    if mean and r is not None:
        estimate = mean["kill"] / _positive("`r`", r)
        rows.append(mean | {"method": "catch-over-r", "estimate": estimate})
    if depletion:
        rows.append(depletion | {"method": "leslie-delury"})
    is_unused = {
        "residual": residual and not peak,
        "r": r is not None and not mean,
        "span": span != defaults.PEAK_YEARS and catches is None,
    }
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table = table.astype({"first_year": "Int64", "last_year": "Int64"})
    return Classical(table, residual, [name for name in is_unused if is_unused[name]])
