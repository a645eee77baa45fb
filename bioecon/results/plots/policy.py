"""Pictures of scenarios and of safe quotas."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bioecon.model.model import Model
from bioecon.output.terminal import number
from bioecon.policy.zones import Zones
from bioecon.results.labels import with_unit
from bioecon.results.plots import figures
from bioecon.results.plots.dynamics import from_zero


def scenarios(model: Model, table: pd.DataFrame, paths: pd.DataFrame, zones: Zones) -> Figure:
    figure, panels = figures.panels(4, f"{model.title}: scenarios")
    stock, harvest, bars, frontier = panels
    risky = "p_collapse" in table and table["p_collapse"].notna().any()
    value, value_label = (
        ("npv", "Present value") if table["npv"].notna().any() else ("mean_harvest", "Mean harvest")
    )
    table = table[table["scenario"].isin(paths["scenario"])].replace(-np.inf, np.nan).reset_index()
    for k, row in table.iterrows():
        rows, name = paths[paths["scenario"] == row["scenario"]], figures.label(row["scenario"], 26)
        colour, marker = figures.COLOURS[k % 8], figures.MARKERS[k % 8]
        style = {
            "color": colour,
            "linestyle": ["-", "--", ":"][k // 8 % 3],
            "marker": marker,
            "markersize": 4,
            "markevery": (k * len(rows) // 50, max(1, len(rows) // 5)),
        }
        stock.plot(rows["year"], rows["abundance"], label=name, **style)
        harvest.plot(rows["year"], rows["harvest"], **style)
        if "lower" in rows and len(table) <= 3:
            figures.band(
                stock, rows["year"], rows["lower"], rows["upper"], color=colour, alpha=0.15
            )
        bars.barh(k, row[value], color=colour)
        if value == "npv" and "npv_lower" in row:
            bars.plot(
                [row["npv_lower"], row["npv_upper"]],
                [k, k],
                "|-",
                color="#333333",
                linewidth=0.9,
                label="95% of replicates",
            )
        frontier.plot(
            1 - row["healthy"] if risky else row["lowest"],
            row[value],
            marker,
            color=colour,
            markersize=8,
            clip_on=False,
        )
    for level, name in (
        ((zones.healthy, "healthy\nabove"), (zones.critical, "critical\nbelow"))
        if np.isfinite(zones.reference)
        else ()
    ):
        stock.axhline(level * zones.reference, color=figures.GREY, linewidth=0.8, linestyle=":")
        stock.annotate(
            name,
            (1.01, level * zones.reference),
            xycoords=("axes fraction", "data"),
            va="center",
            color="#555555",
            fontsize=8,
        )
    median = " (median)" if "lower" in paths else ""
    figures.name_axes(
        stock,
        "Year",
        with_unit(model, "abundance", model.equations.abundance_label),
        "Stock" + median,
    )
    taken = "Harvest" if model.is_harvest else "Controls"
    figures.name_axes(harvest, "Year", with_unit(model, "harvest", taken), taken + median)
    figures.name_axes(
        bars,
        with_unit(model, "payoff" if value == "npv" else "harvest", value_label),
        "Scenario",
        "Value",
    )
    figures.name_axes(
        frontier,
        "Share of years below the healthy level" if risky else "Lowest stock",
        value_label,
        "Value against risk",
    )
    bars.set_yticks(table.index, [figures.label(name, 20) for name in table["scenario"]])
    bars.invert_yaxis()
    for axes in (stock, harvest):
        from_zero(axes)
    figures.legend(figure, panels)
    return figure


def quota(title: str, answer: pd.Series, curve: pd.DataFrame) -> Figure:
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
    figure, (axes,) = figures.panels(1, title)
    matrix = 100 * table.pivot_table("p_both", "catch", "year")
    rows = np.arange(len(matrix))
    image = axes.pcolormesh(matrix.columns, rows, matrix, cmap="RdYlBu", vmin=0, vmax=100)
    figure.colorbar(image, label="Chance of meeting both MSY targets, %")
    figures.name_axes(axes, "Year", "Constant catch")
    every = 1 + len(rows) // 15
    axes.set_yticks(rows[::every], [number(catch) for catch in matrix.index[::every]])
    return figure
