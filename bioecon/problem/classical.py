"""This module holds the public function for the estimates that need no model."""

from bioecon import defaults
from bioecon.history.classical import classical_estimates
from bioecon.history.losses import Loss
from bioecon.results.classical import classical_result
from bioecon.results.result import Result
from bioecon.tables.book import Source
from bioecon.tables.layout import Where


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
    span: int = defaults.PEAK_YEARS,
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
        loss_basis: As for `Problem.with_catches`.
        residual: The stock that outlived the peak.
        r: The net recruitment rate, for catch over r.
        span: The number of years in the peak.
        years: The part of the series to use, like `"1848-1914"`.
        layout: As for `Problem.with_catches`.

    Returns:
        A row for each method that the arguments allow.

    Raises:
        InputError: Neither or both of a series and totals are given, or one cannot be read.

    Examples:
        >>> print(bioecon.classical(mean_catch=219, r=0.05).table["estimate"][0])
        4380.0
    """
    estimates = classical_estimates(
        catches=catches,
        column=column,
        effort_column=effort_column,
        peak_catch=peak_catch,
        mean_catch=mean_catch,
        loss=loss,
        loss_basis=loss_basis,
        residual=residual,
        r=r,
        span=span,
        years=years,
        layout=layout,
    )
    return classical_result(estimates)
