"""This module draws comparisons of policies: scenarios, their grids, quotas and the Kobe matrix."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bioecon.model.model import Model
from bioecon.output.terminal import number
from bioecon.policy.choice import TOLERATED_RISK
from bioecon.policy.setting import TRUTH
from bioecon.policy.zones import Zones
from bioecon.results.labels import in_words, with_unit
from bioecon.results.plots import figures
from bioecon.results.plots.series import (
    Line,
    abundance_label,
    draw_shown,
    from_zero,
    shown_panels,
)

_RISK = "Chance of a critical stock in the worst year"
_MOST_BANDS = 3  # with more scenarios, their intervals would hide each other
_LEGEND_WIDTH = 26  # characters, for a scenario's name
_MOST_CATCH_TICKS = 15


def _colour_and_marker(position: int) -> tuple[str, str]:
    """Return a scenario's colour and marker. Each time the colours repeat, the markers shift."""
    lap, place = divmod(position, len(figures.COLOURS))
    return figures.COLOURS[place], figures.MARKERS[(position + lap) % len(figures.MARKERS)]


def _line_style(position: int, years: int) -> dict[str, Any]:
    """Return the style of a scenario's line through so many `years`.

    It has about five markers, which are staggered so that lines that coincide can still be seen.
    """
    colour, marker = _colour_and_marker(position)
    lap = position // len(figures.COLOURS)
    return {
        "color": colour,
        "linestyle": ["-", "--", ":"][lap % 3],
        "marker": marker,
        "markersize": 4,
        "markevery": (position * years // 50, max(1, years // 5)),  # the first, and the spacing
    }


def scenarios(
    model: Model, table: pd.DataFrame, details: Mapping[str, pd.DataFrame], zones: Zones
) -> Figure:
    """Draw each scenario's stock and harvest through the years, its value, and that against risk.

    The value is the present value, or failing that the mean harvest. If risk was not measured, the
    lowest stock stands for it. Single runs of a procedure follow, and then the shown definitions.
    """
    paths = details["paths"]
    runs = _runs_to_show(details)
    shown = shown_panels(model, paths)
    count = 4 if runs is None else 6
    figure, panels = figures.panels(count + len(shown), f"{model.title}: scenarios")
    stock_axes, harvest_axes, value_axes, risk_axes = panels[:4]
    has_risk = bool("p_collapse" in table and table["p_collapse"].notna().any())
    marks_truth = has_risk and table["knows"].nunique() > 1
    value = "npv" if table["npv"].notna().any() else "mean_harvest"
    table = table[table["scenario"].isin(paths["scenario"])]
    table = table.replace(-np.inf, np.nan).reset_index()

    lines = _draw_paths(stock_axes, harvest_axes, model, table["scenario"], paths, zones)
    _draw_values(value_axes, model, table, value)
    _draw_value_against_risk(risk_axes, table, value, has_risk, marks_truth)
    draw_shown(panels[count:], shown, lines)
    figures.legend(figure, panels)
    if runs is not None:
        _draw_single_runs(panels[4], panels[5], model, runs)
    return figure


def _draw_paths(
    stock_axes: Axes,
    harvest_axes: Axes,
    model: Model,
    names: pd.Series,
    paths: pd.DataFrame,
    zones: Zones,
) -> list[Line]:
    """Draw the stock and the harvest of the named scenarios, and return their lines."""
    has_intervals = "lower" in paths
    lines = []
    for k, name in enumerate(names):
        rows = paths[paths["scenario"] == name]
        years = rows["year"]
        style = _line_style(k, len(rows))
        stock_axes.plot(years, rows["abundance"], label=figures.label(name, _LEGEND_WIDTH), **style)
        harvest_axes.plot(years, rows["harvest"], **style)
        lines.append((rows, style))
        if has_intervals and len(names) <= _MOST_BANDS:
            figures.band(
                stock_axes, years, rows["lower"], rows["upper"], color=style["color"], alpha=0.15
            )
    if np.isfinite(zones.reference):
        _draw_zones(stock_axes, zones)
    median = " (median)" if has_intervals else ""
    figures.name_axes(stock_axes, "Year", abundance_label(model), "Stock" + median)
    taken = "Harvest" if model.is_harvest else "Controls"
    figures.name_axes(harvest_axes, "Year", with_unit(model, "harvest", taken), taken + median)
    from_zero(stock_axes)
    from_zero(harvest_axes)
    return lines


def _draw_zones(axes: Axes, zones: Zones) -> None:
    """Draw the edges of the healthy and the critical zone, and name them in the right margin."""
    for share, label in ((zones.healthy, "healthy\nabove"), (zones.critical, "critical\nbelow")):
        level = share * zones.reference
        axes.axhline(level, color=figures.GREY, linewidth=0.8, linestyle=":")
        axes.annotate(
            label,
            (1.01, level),
            xycoords=("axes fraction", "data"),
            va="center",
            color="#555555",
            fontsize=8,
        )


def _value_label(value: str) -> str:
    return "Present value" if value == "npv" else "Mean harvest"


def _draw_values(axes: Axes, model: Model, table: pd.DataFrame, value: str) -> None:
    """Draw a bar for each scenario's column `value`, with the interval of a present value."""
    for k, row in table.iterrows():
        colour, _ = _colour_and_marker(k)
        axes.barh(k, row[value], color=colour)
        if value == "npv" and "npv_lower" in row:
            axes.plot(
                [row["npv_lower"], row["npv_upper"]],
                [k, k],
                "|-",
                color="#333333",
                linewidth=0.9,
                label="95% of replicates",
            )
    quantity = "payoff" if value == "npv" else "harvest"
    figures.name_axes(axes, with_unit(model, quantity, _value_label(value)), "Scenario", "Value")
    axes.set_yticks(table.index, [figures.label(name, 20) for name in table["scenario"]])
    axes.invert_yaxis()


def _draw_value_against_risk(
    axes: Axes, table: pd.DataFrame, value: str, has_risk: bool, marks_truth: bool
) -> None:
    """Mark each scenario's column `value` against its risk, or else against its lowest stock.

    If `marks_truth`, a scenario that knows the true stock gets a hollow marker.
    """
    for k, row in table.iterrows():
        colour, marker = _colour_and_marker(k)
        is_hollow = marks_truth and row["knows"] == TRUTH
        axes.plot(
            row["risk_3"] if has_risk else row["lowest"],
            row[value],
            marker,
            color=colour,
            markersize=8,
            markerfacecolor="white" if is_hollow else colour,
            clip_on=False,
        )
    title = "Value against risk"
    if marks_truth:
        title += "; hollow marks know the truth"
    figures.name_axes(axes, _RISK if has_risk else "Lowest stock", _value_label(value), title)
    if has_risk:
        # A square root spreads out the small risks, between which the choice lies.
        axes.set_xscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
        right = min(max(1.2 * table["risk_3"].max(), 2 * TOLERATED_RISK), 1)
        ticks = [tick for tick in (0, 0.01, 0.05, 0.1, 0.25, 0.5, 1) if tick <= right]
        axes.set_xticks(ticks, [f"{tick:.0%}" for tick in ticks])
        axes.set_xlim(0, right)
        axes.axvline(TOLERATED_RISK, color=figures.GREY, linewidth=0.8, linestyle=":")


def _runs_to_show(details: Mapping[str, pd.DataFrame]) -> pd.DataFrame | None:
    """Return the single runs of the best procedure that assesses the stock, or else of the best.

    The best is the first in the advice, or failing that in the runs. None means that none was kept.
    """
    runs = details.get("runs")
    if runs is None:
        return None
    assessed = runs.dropna(subset="estimate")
    eligible = assessed if len(assessed) else runs
    names = list(eligible["scenario"].unique())
    ranked = list(details["advice"]["scenario"]) if "advice" in details else []
    best = next(name for name in ranked + names if name in names)
    return runs[runs["scenario"] == best]


def _draw_single_runs(
    stock_axes: Axes, harvest_axes: Axes, model: Model, runs: pd.DataFrame
) -> None:
    """Draw a few replicates of one procedure: the true stock, its estimates and the catches."""
    for colour, (_, run) in zip(figures.COLOURS, runs.groupby("replicate")):
        years = run["year"]
        stock_axes.plot(years, run["abundance"], "-", color=colour, linewidth=1)
        stock_axes.plot(years, run["estimate"], "o", color=colour, markersize=3.5)
        harvest_axes.step(years, run["harvest"], "-", where="post", color=colour, linewidth=1)
    title = f"Single runs of {runs['scenario'].iloc[0]}"
    if runs["estimate"].notna().any():
        title += "; dots are its estimates"
    figures.name_axes(stock_axes, "Year", abundance_label(model), title)
    figures.name_axes(harvest_axes, "Year", with_unit(model, "harvest", "Harvest"), "Their catches")
    from_zero(stock_axes)
    from_zero(harvest_axes)


def grid(model: Model, table: pd.DataFrame, varied: Sequence[str]) -> Figure:
    """Draw each scenario's value and risk against each `varied` name, averaged over the others.

    The final stock stands for risk if that was not measured. A scenario that knows the true stock
    is dashed.
    """
    value = "npv" if table["npv"].notna().any() else "mean_harvest"
    risk = "risk_3" if table["risk_3"].notna().any() else "final"
    figure, panels = figures.panels(2 * len(varied), f"{model.title}: scenarios")
    for axes, (name, measure) in zip(panels, product(varied, (value, risk))):
        for k, (scenario, rows) in enumerate(table.groupby("scenario", sort=False)):
            means = rows.groupby(name)[measure].mean()
            colour, marker = _colour_and_marker(k)
            axes.plot(
                means.index,
                means,
                color=colour,
                marker=marker,
                markersize=4,
                linestyle="--" if (rows["knows"] == TRUTH).any() else "-",
                label=figures.label(scenario, _LEGEND_WIDTH),
            )
        figures.name_axes(axes, name, in_words(model, measure).capitalize())
        if measure == risk:
            axes.set_ylim(0, max(axes.get_ylim()[1], 2 * TOLERATED_RISK))
    figures.legend(figure, panels)
    return figure


def tuned_grid(
    title: str, table: pd.DataFrame, varied: Sequence[str], names: Sequence[str]
) -> Figure:
    """Draw each of `names` against the last `varied` one, with a line for each case of the rest."""
    figure, panels = figures.panels(len(names), title)
    *others, last = varied
    for axes, name in zip(panels, names):
        rows = table[table["name"] == name]
        cases = rows.groupby(others) if others else [((), rows)]
        for values, line in cases:
            label = ", ".join(f"{other} = {number(value)}" for other, value in zip(others, values))
            axes.plot(line[last], line["estimate"], marker="o", label=label or None)
        figures.name_axes(axes, last, "Present value" if name == "npv" else name.replace("_", " "))
    figures.legend(figure, panels)
    return figure


def quota(title: str, answer: pd.Series, curve: pd.DataFrame) -> Figure:
    """Draw the chance of staying above the level against the quota, and mark the `answer`."""
    figure, (axes,) = figures.panels(1, title)
    axes.plot(curve["quota"], curve["probability"], color=figures.BLUE)
    axes.plot(
        answer["quota"], answer["probability"], "o", color=figures.RED, label="Largest safe quota"
    )
    figures.name_axes(axes, "Constant quota", "Probability of staying above the level")
    axes.set_ylim(0, 1.02)
    figures.legend(figure, [axes])
    return figure


def kobe_matrix(title: str, table: pd.DataFrame) -> Figure:
    """Draw the chance of meeting both MSY targets as a heat map, by constant catch and year."""
    figure, (axes,) = figures.panels(1, title)
    matrix = 100 * table.pivot_table("p_both", "catch", "year")
    rows = np.arange(len(matrix))
    image = axes.pcolormesh(matrix.columns, rows, matrix, cmap="RdYlBu", vmin=0, vmax=100)
    figure.colorbar(image, label="Chance of meeting both MSY targets, %")
    figures.name_axes(axes, "Year", "Constant catch")
    stride = 1 + len(rows) // _MOST_CATCH_TICKS
    axes.set_yticks(rows[::stride], [number(catch) for catch in matrix.index[::stride]])
    return figure
