"""Estimates of the stock before whaling that need no model.

    Mitchell:      the kill of the peak decade, plus the residual stock that outlived it
    catch over r:  the mean yearly kill divided by the net recruitment rate (Rice)
    Leslie-DeLury: catch per unit effort = q (N0 - kill before that year), by least squares

The Leslie-DeLury interval is Fieller's, which is exact for a ratio of regression coefficients.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bioecon import limits
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, located
from bioecon.history.losses import Loss, loss_factor, read_period, with_losses
from bioecon.model.lists import to_float
from bioecon.model.records import History, column_symbol, read_history
from bioecon.results.result import Result
from bioecon.tables.reader import Source, read_table
from bioecon.tables.table import Layout

_COLUMNS = ["method", "estimate", "lower", "upper", "kill", "first_year", "last_year"]


def leslie_delury(removed: np.ndarray, rate: np.ndarray) -> tuple[float, float, float]:
    """The initial stock and its 95% limits, from kills before each year and its catch rate."""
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
    **layout: str | None,
) -> Result:
    """Mitchell's, catch-over-r and Leslie-DeLury estimates, from a series or from totals."""
    table = None if catches is None else read_table(catches, Layout.of(layout))
    residual, span = (
        _positive("--residual", residual, or_zero=True),
        limits.count("--span", span, limits.YEARS),
    )
    peak: dict[str, Any] = {}
    mean: dict[str, Any] = {}
    rows, notes = [], []
    if table is not None:
        if peak_catch is not None or mean_catch is not None:
            raise InputError(
                "give either a series with --catch, or totals with --peak-catch and --mean-catch."
            )
        history = read_history(table, None, {"catch": column} if column else {})
        period = slice(*read_period(years, "--years")) if years else slice(None)
        catch, kill = (
            _total(history).loc[period],
            _total(with_losses(history, loss, loss_basis) if loss else history).loc[period],
        )
        if len(kill) == 0:
            raise InputError(f"{table.name}: there are no catches in the years asked for.")
        sums = kill.rolling(min(span, len(kill))).sum()
        peak = {
            "kill": sums.max(),
            "first_year": sums.idxmax() - min(span, len(kill)) + 1,
            "last_year": sums.idxmax(),
        }
        mean = {"kill": kill.mean(), "first_year": kill.index[0], "last_year": kill.index[-1]}
        effort_column = effort_column or table.find("effort")
        if effort_column:
            with located(table.name):
                effort = (
                    pd.Series(table.numbers(effort_column), table.years().astype(int))
                    .groupby(level=0)
                    .sum()
                    .reindex(catch.index)
                )
            fished = effort > 0
            stock = leslie_delury(
                (kill.cumsum() - kill)[fished].to_numpy(), (catch / effort)[fished].to_numpy()
            )
            rows.append(
                mean
                | {"method": "leslie-delury", "kill": kill.sum(), **dict(zip(_COLUMNS[1:4], stock))}
            )
            notes.append(
                "Catch per unit effort does not fall, so Leslie-DeLury gives no estimate."
                if np.isnan(stock[0])
                else "Leslie-DeLury assumes no recruitment. Its limits are a 95% interval."
            )
    elif isinstance(loss, dict) or effort_column:
        raise InputError("losses by period and effort need a series. Give one with --catch.")
    else:
        factor = loss_factor(loss, loss_basis)  # type: ignore[arg-type]
        peak = (
            {"kill": _positive("--peak-catch", peak_catch) * factor}
            if peak_catch is not None
            else {}
        )
        mean = (
            {"kill": _positive("--mean-catch", mean_catch) * factor}
            if mean_catch is not None
            else {}
        )
        if mean and r is None:
            raise InputError("--mean-catch needs the net recruitment rate, like --r 0.05.")
    if mean and r is not None:
        rows.insert(
            0, mean | {"method": "catch-over-r", "estimate": mean["kill"] / _positive("--r", r)}
        )
    if peak:
        rows.insert(0, peak | {"method": "mitchell", "estimate": peak["kill"] + residual})
        notes.insert(
            0, f"Mitchell's estimate adds a residual stock of {residual:,g} to the peak kill."
        )
    if not rows:
        raise InputError(
            "give a series with --catch, or a total with --peak-catch or --mean-catch."
        )
    table_of_rows = pd.DataFrame(rows, columns=_COLUMNS).astype(
        {"first_year": "Int64", "last_year": "Int64"}
    )
    return Result(
        title="Classical estimates of the initial stock", _table=table_of_rows, notes=tuple(notes)
    )
