"""This module draws estimates of a stock's history: fits, Monte Carlo runs and sensitivity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bioecon.history.retrospective import mohns_rho
from bioecon.history.sampling import Design
from bioecon.model.model import Model
from bioecon.results.labels import in_words
from bioecon.results.plots import figures
from bioecon.results.plots.dynamics import draw_production
from bioecon.results.plots.series import abundance_label, from_zero

_Z_95 = 1.96  # standard deviations on each side of a 95% normal interval
_HIGHEST_SURVEY = 3  # times the largest stock; a survey's bar above that runs off the panel
_RETROSPECTIVE_YEARS = 30
_MOST_HISTOGRAMS = 4
_BINS = 40
_MOST_ROWS_GIVEN_ROOM = 60  # in a plot of sensitivity, which grows no taller for more


def draw_fan(axes: Axes, model: Model, trajectory: pd.DataFrame, centre: str, label: str) -> None:
    """Draw the stock through the years: the column `centre` as a line, in its 95% interval."""
    years = trajectory["year"]
    figures.band(axes, years, trajectory["lower"], trajectory["upper"], label="95% interval")
    axes.plot(years, trajectory[centre], color=figures.BLUE, label=label)
    figures.name_axes(axes, "Year", abundance_label(model), "Stock")


def survey_style(position: int, line: str = "none") -> dict[str, Any]:
    """Return the style of the survey at this `position`. It is never blue, which is the stock's."""
    colours = figures.COLOURS[1:]
    return {
        "marker": figures.MARKERS[position % len(figures.MARKERS)],
        "color": colours[position % len(colours)],
        "markersize": 3.5,
        "linestyle": line,
    }


def _draw_survey(
    axes: Axes,
    position: int,
    name: str,
    years: np.ndarray,
    sizes: np.ndarray,
    sd: np.ndarray | float,
) -> None:
    """Draw a survey's `sizes`, on the stock's scale, with 95% bars from the `sd` of their logs."""
    log_limits = np.multiply.outer([-_Z_95, _Z_95], sd + np.zeros(len(years)))  # [side, year]
    bars = np.abs(sizes * (np.exp(log_limits) - 1))
    label = f"Survey: {figures.label(name)}"
    axes.errorbar(years, sizes, bars, elinewidth=0.7, label=label, **survey_style(position))


def _draw_catches(axes: Axes, trajectory: pd.DataFrame) -> None:
    figures.steps(axes, trajectory["year"], trajectory["catch"])
    figures.name_axes(axes, "Year", "Catch", "Catches")
    from_zero(axes)


def draw_kobe(axes: Axes, years: pd.Series, size: pd.Series, rate: pd.Series) -> None:
    """Draw a Kobe plot: the harvest `rate` against the stock's `size`, each over its value at MSY.

    The quadrant that fails both targets is red, and the one that meets both is green.
    """
    right = max(2, 1.1 * size.max())
    top = max(2, 1.1 * rate.max())
    axes.fill_between([0, 1], 1, top, color=figures.RED, alpha=0.15, linewidth=0)
    axes.fill_between([1, right], 0, 1, color=figures.GREEN, alpha=0.15, linewidth=0)
    axes.plot(size, rate, ".-", color=figures.BLACK, linewidth=0.7, markersize=3)
    for end in (0, -1):
        axes.annotate(
            str(years.iloc[end]),
            (size.iloc[end], rate.iloc[end]),
            xytext=(4, 4),
            textcoords="offset points",
            fontweight="bold",
        )
    axes.set(xlim=(0, right), ylim=(0, top))
    figures.name_axes(axes, "Stock / stock at MSY", "Harvest rate / rate at MSY", "Kobe plot")


def draw_surveys(
    stock_axes: Axes, residual_axes: Axes, residuals: pd.DataFrame, trajectory: pd.DataFrame
) -> None:
    """Draw each survey over the stock, divided by its catchability, and its residuals apart."""
    for k, (name, rows) in enumerate(residuals.groupby("survey", sort=False)):
        sizes = (rows["observed"] / rows["q"]).to_numpy()
        times = rows["year"] + rows["timing"]
        _draw_survey(stock_axes, k, name, times, sizes, rows["sd"].to_numpy())
        residual_axes.plot(times, rows["residual"], **survey_style(k))
    top = min(stock_axes.dataLim.ymax, _HIGHEST_SURVEY * trajectory["abundance"].max())
    stock_axes.set_ylim(0, top * 1.05)
    residual_axes.axhline(0, color=figures.BLACK, linewidth=0.8)
    figures.name_axes(residual_axes, "Year", "log(observed / fitted)", "Residuals")


def draw_peels(model: Model, peels: pd.DataFrame, trajectory: pd.DataFrame, axes: Axes) -> None:
    """Draw the recent stock from each peel, with a dot at its end, beside the full estimate."""
    since = peels["year"].max() - _RETROSPECTIVE_YEARS
    style: Any = {
        "color": figures.ORANGE,
        "linewidth": 1,
        "marker": "o",
        "markersize": 4,
        "markevery": [-1],
    }
    recent_peels = peels[(peels["year"] >= since) & peels["determined"]]
    for _, rows in recent_peels.groupby("peel"):
        axes.plot(rows["year"], rows["abundance"], label="Without the last years' surveys", **style)
    recent = trajectory[trajectory["year"] >= since]
    axes.plot(recent["year"], recent["abundance"], color=figures.BLUE)
    title = f"Retrospective (Mohn's rho {mohns_rho(peels, trajectory):.3f})"
    figures.name_axes(axes, "Year", abundance_label(model), title)
    from_zero(axes)


def fit(model: Model, estimates: pd.Series, details: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw the fitted stock with its surveys, the catches and the residuals.

    The retrospective follows if there is one, and the Kobe plot and production curve if MSY exists.
    """
    trajectory = details["trajectory"]
    has_msy = "bmsy" in estimates
    has_peels = "mohns_rho" in estimates
    count = 3
    if has_peels:
        count += 1
    if has_msy:
        count += 2
    figure, panels = figures.panels(count, f"{model.title}: fit")
    stock_axes, catch_axes, residual_axes = panels[:3]
    draw_fan(stock_axes, model, trajectory, "abundance", "Estimate")
    _draw_catches(catch_axes, trajectory)
    draw_surveys(stock_axes, residual_axes, details["residuals"], trajectory)
    if has_peels:
        draw_peels(model, details["retrospective"], trajectory, panels[3])
    if has_msy:
        kobe_axes, production_axes = panels[-2:]
        years = trajectory.iloc[:-1]  # the last row follows the last catch
        draw_kobe(kobe_axes, years["year"], years["b_over_bmsy"], years["f_over_fmsy"])
        draw_production(production_axes, model.as_in(years["year"].iloc[-1]))
    figures.legend(figure, panels)
    return figure


def montecarlo(design: Design, details: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw the median stock and the catches, and weighted histograms of a few quantities."""
    model = design.model
    trajectory = details["trajectory"]
    draws = details["draws"]
    draws = draws[draws["weight"] > 0]
    solved = [design.solve] if design.target else []
    names = [*solved, *design.drawn, "final", "nadir"][:_MOST_HISTOGRAMS]
    figure, panels = figures.panels(2 + len(names), f"{model.title}: Monte Carlo")
    stock_axes, catch_axes = panels[:2]
    draw_fan(stock_axes, model, trajectory, "median", "Median")
    _draw_catches(catch_axes, trajectory)
    if design.weighted:
        _draw_surveys_about_median(stock_axes, model, trajectory)
    from_zero(stock_axes)
    for axes, name in zip(panels[2:], names):
        with_value = draws.dropna(subset=name)
        values = with_value[name]
        weights = with_value["weight"]
        low, high = np.quantile(values, [0.001, 0.999], weights=weights, method="inverted_cdf")
        axes.hist(values, _BINS, range=(low, high), weights=weights, color=figures.SKY)
        figures.name_axes(axes, in_words(model, name), "Share of the draws")
    figures.legend(figure, [stock_axes])
    return figure


def _draw_surveys_about_median(axes: Axes, model: Model, trajectory: pd.DataFrame) -> None:
    """Draw each survey, divided by the catchability that best fits the median stock."""
    for k, survey in enumerate(model.surveys):
        observed = survey.observations
        median = trajectory.set_index("year")["median"][observed.years].to_numpy()
        q = 1.0 if observed.absolute else np.exp(np.log(observed.values / median).mean())
        sd = 0.0 if observed.cv is None else np.sqrt(np.log1p(observed.cv**2))
        _draw_survey(axes, k, observed.name, observed.years, observed.values / q, sd)


def sensitivity(title: str, table: pd.DataFrame, solved: str) -> Figure:
    """Draw the `solved` parameter under each change, with a kind of marker for each model.

    `table` has the columns `changed` and `value`, and then one for each model. Its first row has no
    change, and is marked by a vertical line.
    """
    figure, (axes,) = figures.panels(1, title)
    figure.set_figheight(max(3.5, 0.28 * min(len(table), _MOST_ROWS_GIVEN_ROOM) + 1.6))
    rows = np.arange(len(table))
    for k, name in enumerate(table.columns[2:]):
        colour = figures.COLOURS[k % len(figures.COLOURS)]
        marker = figures.MARKERS[k % len(figures.MARKERS)]
        axes.axvline(table[name].iloc[0], color=colour, linewidth=0.7)
        axes.plot(table[name], rows, marker, color=colour, label=figures.label(name))
    figures.name_axes(axes, solved, "Change")
    changes = [
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in zip(table["changed"], table["value"])
    ]
    axes.set_yticks(rows, ["none", *map(figures.label, changes[1:])])
    axes.invert_yaxis()
    figures.legend(figure, [axes])
    return figure
