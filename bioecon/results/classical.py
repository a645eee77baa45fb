"""The `classical` result: estimates of the initial stock that need no model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.errors import InputError, located
from bioecon.history.classical import from_series
from bioecon.history.losses import Loss, loss_factor, read_period, with_losses
from bioecon.model.lists import to_float
from bioecon.model.records import read_history
from bioecon.results.result import Answer, Result
from bioecon.results.wording import joined, rounded
from bioecon.tables.book import Source
from bioecon.tables.layout import Layout, Where
from bioecon.tables.reader import read_table

_COLUMNS = ["method", "estimate", "lower", "upper", "kill", "first_year", "last_year"]


def _positive(name: str, value: float, or_zero: bool = False) -> float:
    with located(name):
        value = to_float(value)
        if value < 0 or (value == 0 and not or_zero):
            raise InputError(f"{value:g} is too small. Give a number above 0.")
    return value


def classical(
    catches: Source | None = None,
    column: str | None = None,
    *,
    effort_column: str | None = None,
    peak_catch: float | None = None,
    mean_catch: float | None = None,
    loss: Loss = 0.0,
    loss_basis: str | None = None,
    residual: float = 0.0,
    r: float | None = None,
    span: int = 10,
    years: str | None = None,
    **layout: str | Where | None,
) -> Result:
    """Estimate the initial stock by Mitchell's, the catch-over-r and the Leslie-DeLury method.

    Args:
        catches: A file, DataFrame or Series of catches by year.
        column: Its column, or an expression in columns.
        effort_column: Its column of effort, for Leslie-DeLury.
        peak_catch: The catch of the peak years, in place of a series.
        mean_catch: The mean yearly catch, in place of a series.
        loss: As for `Problem.with_catches`.
        loss_basis: Likewise.
        residual: The stock that outlived the peak.
        r: The net recruitment rate, for catch over r.
        span: Years in the peak.
        years: The part of the series to use, like `"1848-1914"`.
        layout: Likewise.

    Returns:
        A row for each method that the arguments allow.

    Raises:
        InputError: Neither or both of a series and totals are given, or one cannot be read.

    Example:
        >>> print(bioecon.classical(mean_catch=219, r=0.05).table["estimate"][0])
        4380.0
    """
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
        peak, mean, depletion = from_series(history, killed, period, span, effort_column)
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
    notes = []
    if peak:
        rows.append(peak | {"method": "mitchell", "estimate": peak["kill"] + residual})
        notes.append(
            f"Mitchell's estimate adds a residual stock of {residual:,g} to the peak kill."
        )
    if mean and r is not None:
        rows.append(
            mean | {"method": "catch-over-r", "estimate": mean["kill"] / _positive("`r`", r)}
        )
    idle = {"`residual`": residual and not peak, "`r`": r is not None and not mean}
    idle["`span`"] = span != 10 and catches is None
    notes += [f"{name} is not used by these methods." for name in idle if idle[name]]
    if depletion:
        rows.append(depletion | {"method": "leslie-delury"})
        notes.append(
            "Catch per unit effort does not fall, so Leslie-DeLury gives no estimate."
            if np.isnan(depletion["estimate"])
            else "Leslie-DeLury assumes no recruitment. Its limits are a 95% interval."
        )
    found = pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[-2:], "Int64"))
    sizes = [
        f"{rounded(size)} by {method}" for method, size in found.iloc[:, :2].dropna().to_numpy()
    ]
    answer = [Answer(f"The initial stock is {joined(sizes)}.")] * bool(sizes)
    return Result(
        title="Classical estimates of the initial stock", _table=found, notes=(*answer, *notes)
    )
