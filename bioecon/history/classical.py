"""Estimates of the stock before whaling that need no model.

    Mitchell:      the kill of the peak decade, plus the residual stock that outlived it
    catch over r:  the mean yearly kill divided by the net recruitment rate (Rice)
    Leslie-DeLury: catch per unit effort = q (N0 - kill before that year), by least squares

The kill is the catch, raised for the animals that were lost. The Leslie-DeLury interval is
Fieller's, which is exact for a ratio of regression coefficients.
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
_Row = dict[str, float]  # some of those columns; empty if the method does not apply


class Classical(NamedTuple):
    """The estimates by each method that the arguments allow."""

    table: pd.DataFrame  # a row for each method
    residual: float  # the stock that Mitchell's method adds to the peak kill
    unused: list[str]  # the arguments that none of those methods takes


def leslie_delury(removed: np.ndarray, rate: np.ndarray) -> tuple[float, float, float]:
    """Return the initial stock and its 95% limits, by regressing the catch `rate` on `removed`.

    `removed` is the total kill before each year, and the stock is the kill at which the fitted rate
    is zero. All three are NaN if the rate does not fall. The upper limit is infinite if its fall is
    not significant.
    """
    from scipy import stats  # slow to import

    count = len(rate)
    if count < 3 or np.ptp(removed) == 0:
        raise InputError("Leslie-DeLury needs three or more years with catch and effort.")
    line = stats.linregress(removed, rate)
    if line.slope >= 0:
        return np.nan, np.nan, np.nan
    # The limits are the kills at which the line's height is just significantly different from
    # zero. With d their distance from the mean kill, they solve
    #     (mean rate + slope d)^2 = margin (variance of the kill + d^2).
    margin = (stats.t.ppf(0.975, count - 2) * line.stderr) ** 2
    mean_rate = rate.mean()
    quadratic = [
        line.slope**2 - margin,
        2 * mean_rate * line.slope,
        mean_rate**2 - margin * removed.var(),
    ]
    distances: np.ndarray = np.roots(quadratic).real
    if line.slope**2 > margin:
        lower, upper = sorted(distances)
    else:
        lower = distances.max()
        upper = np.inf
    return -line.intercept / line.slope, removed.mean() + lower, removed.mean() + upper


def _yearly_catch(history: History) -> pd.Series:
    """Return the catch by year, from a history that has one expression for it."""
    years = history.data.index
    columns = {column_symbol(name).name: column.to_numpy() for name, column in history.data.items()}
    (catch,) = history.expressions(None).values()
    return pd.Series(evaluate(catch, columns | {"year": years.to_numpy()}), years)


def _rows_from_series(
    catches: History, kills: History, period: slice, span: int, effort_column: str | None
) -> tuple[_Row, _Row, _Row]:
    """Return rows for the peak kill over `span` years, for the mean kill, and for Leslie-DeLury.

    The last is empty if the table has no effort.
    """
    table = catches.table
    catch = _yearly_catch(catches).loc[period]
    kill = _yearly_catch(kills).loc[period]
    if len(kill) == 0:
        raise InputError(f"{table.name}: there are no catches in the years asked for.")
    span = min(span, len(kill))
    sums = kill.rolling(span).sum()
    peak = {"kill": sums.max(), "first_year": sums.idxmax() - span + 1, "last_year": sums.idxmax()}
    mean = {"kill": kill.mean(), "first_year": kill.index[0], "last_year": kill.index[-1]}
    effort_column = effort_column or table.find("effort")
    if not effort_column:
        return peak, mean, {}
    with located(table.name):
        effort = pd.Series(table.numbers(effort_column), table.years().astype(int))
    effort = effort.groupby(level=0).sum().reindex(catch.index)
    has_effort = effort > 0
    earlier_kill = (kill.cumsum() - kill)[has_effort].to_numpy()
    catch_rate = (catch / effort)[has_effort].to_numpy()
    estimate, lower, upper = leslie_delury(earlier_kill, catch_rate)
    depletion = mean | {"kill": kill.sum(), "estimate": estimate, "lower": lower, "upper": upper}
    return peak, mean, depletion


def _row_from_total(name: str, catch: float | None, factor: float) -> _Row:
    """Return the kill that a `catch` implies, if the argument `name` gave one."""
    if catch is None:
        return {}
    return {"kill": _positive(name, catch) * factor}


def _positive(name: str, value: float, or_zero: bool = False) -> float:
    """Return the argument `name` as a float, or raise InputError if it is too small."""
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
    has_series = catches is not None
    has_totals = peak_catch is not None or mean_catch is not None
    if has_series == has_totals:
        raise InputError(
            "give either a series with `catches`, or totals with `peak_catch` or `mean_catch`."
        )
    if catches is not None:
        table = read_table(catches, Layout().but(layout))
        history = read_history(table, None, {"catch": column} if column else {})
        period = slice(*read_period(years, "`years`")) if years else slice(None)
        kills = with_losses(history, loss, loss_basis)
        peak, mean, depletion = _rows_from_series(history, kills, period, span, effort_column)
    elif isinstance(loss, Mapping) or any([effort_column, column, years, *layout.values()]):
        raise InputError(
            "columns, periods and the layout of a table need a series. Give one with `catches`."
        )
    elif mean_catch is not None and r is None:
        raise InputError("`mean_catch` needs the net recruitment rate, like `r=0.05`.")
    else:
        factor = loss_factor(loss, loss_basis)
        peak = _row_from_total("`peak_catch`", peak_catch, factor)
        mean = _row_from_total("`mean_catch`", mean_catch, factor)
        depletion = {}

    rows = []
    if peak:
        rows.append(peak | {"method": "mitchell", "estimate": peak["kill"] + residual})
    if mean and r is not None:
        estimate = mean["kill"] / _positive("`r`", r)
        rows.append(mean | {"method": "catch-over-r", "estimate": estimate})
    if depletion:
        rows.append(depletion | {"method": "leslie-delury"})
    estimates = pd.DataFrame(rows, columns=_COLUMNS)
    estimates = estimates.astype({"first_year": "Int64", "last_year": "Int64"})

    unused = []
    if residual and not peak:
        unused.append("residual")
    if r is not None and not mean:
        unused.append("r")
    if span != defaults.PEAK_YEARS and not has_series:
        unused.append("span")
    return Classical(estimates, residual, unused)
