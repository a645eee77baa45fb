"""Pictures of trajectories and of the production curve."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import binary_dilation

from bioecon.dynamics.msy import yield_curve
from bioecon.dynamics.shown import column_of
from bioecon.model.equations import family_of
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.output.terminal import number
from bioecon.results.labels import with_unit
from bioecon.results.plots import figures
from bioecon.results.wording import hidden_states

Line = tuple[pd.DataFrame, dict[str, Any]]  # its rows, and its style


def with_totals(model: Model, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and the columns to draw with their labels. A family, or many states, is one."""
    equations = model.equations
    labels = {}
    totals = {}
    families = {name: family for family, members in equations.families.items() for name in members}
    for variable in equations.variables:
        if family := families.get(variable.name):
            member = variable.name.removeprefix(family)[1:]
            labels[family] = f"{variable.label.removesuffix(member)[:-1]} (total)"
            totals[family] = table[[*equations.families[family]]].sum(axis=1, min_count=1)
        elif variable.name in hidden_states(model) and not equations.families:
            labels[equations.abundance_name] = equations.abundance_label
        else:
            labels[variable.name] = variable.label
    if equations.abundance_name in labels.keys() - {*table}:
        totals[equations.abundance_name] = model.abundance_at(table)
    return table.assign(**totals), {
        name: with_unit(model, name, text) for name, text in labels.items()
    }


def shown_panels(model: Model, table: pd.DataFrame) -> dict[str, list[str]]:
    """The label and the columns of each definition or family that is shown."""
    panels: dict[str, list[str]] = {}
    for name in model.shown:
        whole = family_of(name, model.spec) or name
        if (column := column_of(name, table)) in table:
            panels.setdefault(with_unit(model, name, whole.replace("_", " ")), []).append(column)
    return panels


def draw_shown(
    panels: Sequence[Axes], shown: Mapping[str, list[str]], lines: Sequence[Line]
) -> None:
    """Through the years. On a single path, the members of a family are told apart."""
    for axes, (label, columns) in zip(panels, shown.items()):
        for rows, style in lines:
            is_named = len(lines) == 1 and 1 < len(columns) <= len(figures.COLOURS)
            plain: dict[str, Any] = {} if is_named else style | {"label": None}
            drawn = axes.plot(rows["year"], rows[columns], **plain)
            if is_named:
                axes.legend(drawn, columns, loc="upper left", bbox_to_anchor=(1, 1))
        figures.name_axes(axes, "Year", label)
        from_zero(axes)


def draw_family(axes: Axes, model: Model, family: str, label: str, table: pd.DataFrame) -> None:
    """Through the years: a line for each member, or a heat map of many."""
    members = model.equations.families[family]
    label = label.replace(" (total)", "")
    ticks = [figures.label(", ".join(indices)) for indices in members.values()]
    sets = ", ".join(model.spec._indexing.families[family])
    if len(members) <= len(figures.COLOURS):
        lines = axes.plot(table["year"], table[[*members]])
        axes.legend(lines, ticks, title=sets, loc="upper left", bbox_to_anchor=(1, 1))
        figures.name_axes(axes, "Year", label)
        from_zero(axes)
        return
    rows = np.arange(len(members))
    shown = slice(None, None, math.ceil(len(members) / 8))
    image = axes.pcolormesh(table["year"], rows, table[[*members]].T, rasterized=True)
    axes.figure.colorbar(image, ax=axes)
    figures.name_axes(axes, "Year", sets, label)
    axes.set_yticks(rows[shown], ticks[shown])


def lines_by(table: pd.DataFrame, keys: Sequence[str]) -> list[Line]:
    """The rows and the style of each line. Many lines get a gradient, and only some a label."""
    keys = [key for key in keys if table[key].nunique() > 1]
    if not keys:
        return [(table, {"color": figures.BLUE})]
    groups = list(table.groupby(keys, sort=False))
    labelled = set(np.linspace(0, len(groups) - 1, min(len(groups), 8)).round())
    return [
        (
            rows,
            {
                "color": figures.COLOURS[k]
                if len(groups) <= 7
                else colormaps["viridis"](0.9 * k / len(groups)),
                "label": ", ".join(f"{key} {number(value, 3)}" for key, value in zip(keys, values))
                if k in labelled
                else None,
            },
        )
        for k, (values, rows) in enumerate(groups)
    ]


def from_zero(axes: Axes) -> None:
    if axes.dataLim.ymin >= 0:
        axes.set_ylim(0, 1.08 * axes.dataLim.ymax or 1)


def trajectories(
    model: Model, table: pd.DataFrame, keys: Sequence[str], target: tuple[int, float] | None = None
) -> Figure:
    table, labels = with_totals(model, table)
    controls = model.equations.control_names
    shown = shown_panels(model, table)
    figure, panels = figures.panels(len(labels) + len(shown), model.title)
    lines = lines_by(table, keys)
    draw_shown(panels[len(labels) :], shown, lines)
    for axes, (name, label) in zip(panels, labels.items()):
        if name in model.equations.families and len(lines) == 1:
            draw_family(axes, model, name, label, table)
            continue
        for rows, style in lines:
            if name in controls and len(lines) == 1:
                figures.steps(axes, rows["year"], rows[name])
            else:
                axes.plot(
                    rows["year"],
                    rows[name],
                    **style,
                    drawstyle="steps-post" if name in controls else "default",
                )
        if target and name == model.equations.abundance_name:
            axes.plot(*target, "o", color=figures.BLACK, label="Target")
        figures.name_axes(axes, "Year", label)
        from_zero(axes)
    figures.legend(figure, panels)
    return figure


def draw_production(axes: Axes, model: Model) -> bool:
    """The production curve with MSY on it; false if the model has none."""
    if not model.is_harvest:
        return False
    curve = yield_curve(model)
    best = curve.msy
    figures.name_axes(
        axes,
        with_unit(model, "abundance", model.equations.abundance_label),
        "Sustainable harvest",
        "Production curve",
    )
    if not best.harvest[0] > 0:
        axes.text(
            0.5,
            0.5,
            "No harvest is sustainable at an equilibrium",
            ha="center",
            transform=axes.transAxes,
        )
        return False
    forbidden = ~curve.allowed & (curve.harvest > tolerances.ZERO * best.harvest[0])
    axes.plot(curve.abundance, np.where(forbidden, np.nan, curve.harvest), color=figures.BLUE)
    if forbidden.any():
        joined = binary_dilation(forbidden)  # so that the dashes meet the solid line
        axes.plot(
            curve.abundance,
            np.where(joined, curve.harvest, np.nan),
            "--",
            color=figures.GREY,
            label="Breaks a bound",
        )
    axes.plot(best.abundance, best.harvest, "D", color=figures.BLACK, label="MSY")
    axes.set_xlim(left=0)
    highest = np.nanmax(curve.harvest)
    axes.set_ylim(max(min(0, np.nanmin(curve.harvest)) * 1.1, -highest), 1.15 * highest)
    return True


def production(model: Model, equilibria: pd.DataFrame) -> Figure:
    figure, (axes,) = figures.panels(1, model.title)
    draw_production(axes, model)
    across = "abundance"
    up = "harvest"
    if not model.is_harvest:
        labels = {state.name: state.label for state in model.equations.states}
        across, up = [*labels, "eigenvalue"][:2]
        figures.name_axes(axes, labels[across], labels.get(up, "Eigenvalue"))
    for stable, rows in equilibria[equilibria["kind"] == "no harvest"].groupby("stable"):
        label = f"{'Stable' if stable else 'Unstable'}" + " without harvest" * model.is_harvest
        axes.plot(
            rows[across],
            rows[up],
            "o",
            color=figures.RED,
            markerfacecolor=figures.RED if stable else "white",
            label=label,
            clip_on=False,
            zorder=3,
        )
    figures.legend(figure, [axes])
    return figure
