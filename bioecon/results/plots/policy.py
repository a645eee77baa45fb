"""Pictures of scenarios and of safe quotas."""

from collections.abc import Mapping, Sequence
from itertools import product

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
from bioecon.results.plots.dynamics import draw_shown, from_zero, shown_panels

_RISK = "Chance of a critical stock in the worst year"


def scenarios(
    model: Model, table: pd.DataFrame, details: Mapping[str, pd.DataFrame], zones: Zones
) -> Figure:
    paths = details["paths"]
    runs = _runs_to_show(details)
    shown = shown_panels(model, paths)
    count = 4 if runs is None else 6
    figure, panels = figures.panels(count + len(shown), f"{model.title}: scenarios")
    stock, harvest, bars, frontier = panels[:4]
    risky = "p_collapse" in table and table["p_collapse"].notna().any()
    is_mixed = risky and table["knows"].nunique() > 1
    value, value_label = (
        ("npv", "Present value") if table["npv"].notna().any() else ("mean_harvest", "Mean harvest")
    )
    table = table[table["scenario"].isin(paths["scenario"])].replace(-np.inf, np.nan).reset_index()
    lines = []
    for k, row in table.iterrows():
        rows = paths[paths["scenario"] == row["scenario"]]
        name = figures.label(row["scenario"], 26)
        colour = figures.COLOURS[k % 8]
        marker = figures.MARKERS[(k + k // 8) % 8]
        style = {
            "color": colour,
            "linestyle": ["-", "--", ":"][k // 8 % 3],
            "marker": marker,
            "markersize": 4,
            "markevery": (k * len(rows) // 50, max(1, len(rows) // 5)),
        }
        stock.plot(rows["year"], rows["abundance"], label=name, **style)
        harvest.plot(rows["year"], rows["harvest"], **style)
        lines.append((rows, style))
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
            row["risk_3"] if risky else row["lowest"],
            row[value],
            marker,
            color=colour,
            markersize=8,
            markerfacecolor="white" if is_mixed and row["knows"] == TRUTH else colour,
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
        _RISK if risky else "Lowest stock",
        value_label,
        "Value against risk" + "; hollow marks know the truth" * is_mixed,
    )
    if risky:
        # A square root spreads out the small risks, between which the choice lies.
        frontier.set_xscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
        top = min(max(1.2 * table["risk_3"].max(), 2 * TOLERATED_RISK), 1)
        ticks = [tick for tick in (0, 0.01, 0.05, 0.1, 0.25, 0.5, 1) if tick <= top]
        frontier.set_xticks(ticks, [f"{tick:.0%}" for tick in ticks])
        frontier.set_xlim(0, top)
        frontier.axvline(TOLERATED_RISK, color=figures.GREY, linewidth=0.8, linestyle=":")
    bars.set_yticks(table.index, [figures.label(name, 20) for name in table["scenario"]])
    bars.invert_yaxis()
    for axes in (stock, harvest):
        from_zero(axes)
    draw_shown(panels[count:], shown, lines)
    figures.legend(figure, panels)
    if runs is not None:
        _single_runs(model, runs, *panels[4:6])
    return figure


def _runs_to_show(details: Mapping[str, pd.DataFrame]) -> pd.DataFrame | None:
    """Those of the best procedure that assesses the stock, or else of the best of any."""
    if (runs := details.get("runs")) is None:
        return None
    assessed = runs.dropna(subset="estimate")
    names = [*(assessed if len(assessed) else runs)["scenario"].unique()]
    ranked = [*details["advice"]["scenario"]] if "advice" in details else []
    return runs[runs["scenario"] == next(name for name in [*ranked, *names] if name in names)]


def _single_runs(model: Model, runs: pd.DataFrame, stock: Axes, harvest: Axes) -> None:
    for colour, (_, run) in zip(figures.COLOURS, runs.groupby("replicate")):
        stock.plot(run["year"], run["abundance"], "-", color=colour, linewidth=1)
        stock.plot(run["year"], run["estimate"], "o", color=colour, markersize=3.5)
        harvest.step(run["year"], run["harvest"], "-", where="post", color=colour, linewidth=1)
    name = runs["scenario"].iloc[0]
    title = (
        f"Single runs of {name}"
        + "; dots are its estimates" * runs["estimate"].notna().any().item()
    )
    label = with_unit(model, "abundance", model.equations.abundance_label)
    figures.name_axes(stock, "Year", label, title)
    figures.name_axes(harvest, "Year", with_unit(model, "harvest", "Harvest"), "Their catches")
    from_zero(stock)
    from_zero(harvest)


def grid(model: Model, table: pd.DataFrame, varied: Sequence[str]) -> Figure:
    """Value and risk against each varied name, averaged over the others."""
    value = "npv" if table["npv"].notna().any() else "mean_harvest"
    risk = "risk_3" if table["risk_3"].notna().any() else "final"
    figure, panels = figures.panels(2 * len(varied), f"{model.title}: scenarios")
    for axes, (name, measure) in zip(panels, product(varied, (value, risk))):
        for k, (scenario, rows) in enumerate(table.groupby("scenario", sort=False)):
            means = rows.groupby(name)[measure].mean()
            axes.plot(
                means.index,
                means,
                color=figures.COLOURS[k % 8],
                marker=figures.MARKERS[(k + k // 8) % 8],
                markersize=4,
                linestyle="--" if (rows["knows"] == TRUTH).any() else "-",
                label=figures.label(scenario, 26),
            )
        figures.name_axes(axes, name, in_words(model, measure).capitalize())
        if measure == risk:
            axes.set_ylim(0, max(axes.get_ylim()[1], 2 * TOLERATED_RISK))
    figures.legend(figure, panels)
    return figure


def tuned_grid(
    title: str, table: pd.DataFrame, varied: Sequence[str], names: Sequence[str]
) -> Figure:
    """Each of `names` against the last varied one, with a line for each value of the others."""
    figure, panels = figures.panels(len(names), title)
    *others, last = varied
    for axes, name in zip(panels, names):
        rows = table[table["name"] == name]
        for key, line in rows.groupby(others) if others else [((), rows)]:
            label = ", ".join(f"{other} = {number(value)}" for other, value in zip(others, key))
            axes.plot(line[last], line["estimate"], marker="o", label=label or None)
        figures.name_axes(axes, last, "Present value" if name == "npv" else name.replace("_", " "))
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
