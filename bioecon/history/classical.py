"""Estimates of the stock before whaling that need no model.

    Mitchell:      the kill of the peak decade, plus the residual stock that outlived it
    catch over r:  the mean yearly kill divided by the net recruitment rate (Rice)
    Leslie-DeLury: catch per unit effort = q (N0 - kill before that year), by least squares

The Leslie-DeLury interval is Fieller's, which is exact for a ratio of regression coefficients.
"""

import numpy as np
import pandas as pd

from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, located
from bioecon.model.records import History, column_symbol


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


def from_series(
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
