"""This module draws trajectories and the production curve."""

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

Line = tuple[pd.DataFrame, dict[str, Any]]  # the rows of one run, and the style of its line

MOST_COLOURED_LINES = 7  # more get a gradient instead of a colour each
MOST_MEMBER_TICKS = 8  # on an axis that runs over the members of a family
TOTAL = " (total)"  # ends the label of a family's sum
_MOST_LABELLED_LINES = 8
_GRADIENT_USED = 0.9  # the share of viridis that shows on white; it ends in a pale yellow
_HEADROOM = 1.08  # the top of an axis that starts at zero, over the highest value


def abundance_label(model: Model) -> str:
    """Return the label of an axis of stock sizes, with its unit."""
    return with_unit(model, "abundance", model.equations.abundance_label)


def with_totals(model: Model, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return `table` with columns of totals, and the label of each column that is to be drawn.

    The states and controls are drawn, but a family is replaced by its sum. In a model without
    families, the abundance stands for states that are too many to show.
    """
    equations = model.equations
    labels = {}
    totals = {}
    families = {name: family for family, members in equations.families.items() for name in members}
    for variable in equations.variables:
        if family := families.get(variable.name):
            # A member's name and label are the family's, then one separator, and then the member.
            member = variable.name.removeprefix(family)[1:]
            family_label = variable.label.removesuffix(member)[:-1]
            labels[family] = family_label + TOTAL
            totals[family] = table[list(equations.families[family])].sum(axis=1, min_count=1)
        elif variable.name in hidden_states(model) and not equations.families:
            labels[equations.abundance_name] = equations.abundance_label
        else:
            labels[variable.name] = variable.label
    if equations.abundance_name in labels and equations.abundance_name not in table:
        totals[equations.abundance_name] = model.abundance_at(table)
    labels_with_units = {name: with_unit(model, name, text) for name, text in labels.items()}
    return table.assign(**totals), labels_with_units


def shown_panels(model: Model, table: pd.DataFrame) -> dict[str, list[str]]:
    """Return the columns of `table` for each panel that the problem's `show` asks for, by label.

    The members of a family share one panel.
    """
    panels: dict[str, list[str]] = {}
    for name in model.shown:
        heading = family_of(name, model.spec) or name
        column = column_of(name, table)
        if column in table:
            label = with_unit(model, name, heading.replace("_", " "))
            panels.setdefault(label, []).append(column)
    return panels


def draw_shown(
    panels: Sequence[Axes], shown: Mapping[str, list[str]], lines: Sequence[Line]
) -> None:
    """Draw the `shown_panels` through the years, for each of the runs in `lines`.

    With a single run, the members of a small family get a colour each and a legend.
    """
    for axes, (label, columns) in zip(panels, shown.items()):
        names_members = len(lines) == 1 and 1 < len(columns) <= len(figures.COLOURS)
        for rows, style in lines:
            if names_members:
                members = axes.plot(rows["year"], rows[columns])
                axes.legend(members, columns, loc="upper left", bbox_to_anchor=(1, 1))
            else:
                unlabelled: dict[str, Any] = style | {"label": None}
                axes.plot(rows["year"], rows[columns], **unlabelled)
        figures.name_axes(axes, "Year", label)
        from_zero(axes)


def draw_family(axes: Axes, model: Model, family: str, label: str, table: pd.DataFrame) -> None:
    """Draw one run of a family through the years: a line for each member, or a heat map of many."""
    members = model.equations.families[family]
    label = label.replace(TOTAL, "")
    member_labels = [figures.label(", ".join(indices)) for indices in members.values()]
    sets = ", ".join(model.spec._indexing.families[family])
    if len(members) <= len(figures.COLOURS):
        lines = axes.plot(table["year"], table[list(members)])
        axes.legend(lines, member_labels, title=sets, loc="upper left", bbox_to_anchor=(1, 1))
        figures.name_axes(axes, "Year", label)
        from_zero(axes)
        return
    rows = np.arange(len(members))
    image = axes.pcolormesh(table["year"], rows, table[list(members)].T, rasterized=True)
    axes.figure.colorbar(image, ax=axes)
    figures.name_axes(axes, "Year", sets, label)
    stride = math.ceil(len(members) / MOST_MEMBER_TICKS)
    axes.set_yticks(rows[::stride], member_labels[::stride])


def lines_by(table: pd.DataFrame, keys: Sequence[str]) -> list[Line]:
    """Split `table` into a line for each combination of the `keys`, labelled by those that vary.

    Many lines get a gradient of colours, and only some of them, evenly spaced, get a label.
    """
    keys = [key for key in keys if table[key].nunique() > 1]
    if not keys:
        return [(table, {"color": figures.BLUE})]
    groups = list(table.groupby(keys, sort=False))
    count = len(groups)
    labelled = set(np.linspace(0, count - 1, min(count, _MOST_LABELLED_LINES)).round())
    lines = []
    for k, (values, rows) in enumerate(groups):
        style: dict[str, Any] = {}
        if count <= MOST_COLOURED_LINES:
            style["color"] = figures.COLOURS[k]
        else:
            style["color"] = colormaps["viridis"](_GRADIENT_USED * k / count)
        settings = (f"{key} {number(value, 3)}" for key, value in zip(keys, values))
        style["label"] = ", ".join(settings) if k in labelled else None
        lines.append((rows, style))
    return lines


def from_zero(axes: Axes) -> None:
    """Start the y axis at zero, unless something that has been drawn is negative."""
    if axes.dataLim.ymin >= 0:
        top = _HEADROOM * axes.dataLim.ymax
        axes.set_ylim(0, 1 if top == 0 else top)


def trajectories(
    model: Model, table: pd.DataFrame, keys: Sequence[str], target: tuple[int, float] | None = None
) -> Figure:
    """Draw each variable through the years, with a line for each combination of the `keys`.

    `target` is a year and the stock's size in it, which is marked.
    """
    table, labels = with_totals(model, table)
    shown = shown_panels(model, table)
    figure, panels = figures.panels(len(labels) + len(shown), model.title)
    lines = lines_by(table, keys)
    draw_shown(panels[len(labels) :], shown, lines)
    for axes, (name, label) in zip(panels, labels.items()):
        if name in model.equations.families and len(lines) == 1:
            draw_family(axes, model, name, label, table)
            continue
        is_control = name in model.equations.control_names
        for rows, style in lines:
            if is_control and len(lines) == 1:
                figures.steps(axes, rows["year"], rows[name])
            else:
                drawstyle = "steps-post" if is_control else "default"
                axes.plot(rows["year"], rows[name], **style, drawstyle=drawstyle)
        if target and name == model.equations.abundance_name:
            axes.plot(*target, "o", color=figures.BLACK, label="Target")
        figures.name_axes(axes, "Year", label)
        from_zero(axes)
    figures.legend(figure, panels)
    return figure


def draw_production(axes: Axes, model: Model) -> None:
    """Draw the production curve with MSY on it, dashed where it breaks a bound.

    Nothing is drawn for a model that is not of a harvest.
    """
    if not model.is_harvest:
        return
    curve = yield_curve(model)
    msy = curve.msy
    figures.name_axes(axes, abundance_label(model), "Sustainable harvest", "Production curve")
    if not msy.harvest[0] > 0:
        message = "No harvest is sustainable at an equilibrium"
        axes.text(0.5, 0.5, message, ha="center", transform=axes.transAxes)
        return
    forbidden = ~curve.allowed & (curve.harvest > tolerances.ZERO * msy.harvest[0])
    axes.plot(curve.abundance, np.where(forbidden, np.nan, curve.harvest), color=figures.BLUE)
    if forbidden.any():
        dashed = binary_dilation(forbidden)  # so that the dashes meet the solid line
        axes.plot(
            curve.abundance,
            np.where(dashed, curve.harvest, np.nan),
            "--",
            color=figures.GREY,
            label="Breaks a bound",
        )
    axes.plot(msy.abundance, msy.harvest, "D", color=figures.BLACK, label="MSY")
    axes.set_xlim(left=0)
    # Negative harvests are shown, but no further below zero than the peak is above it.
    highest = np.nanmax(curve.harvest)
    lowest = min(0, np.nanmin(curve.harvest))
    axes.set_ylim(max(lowest * 1.1, -highest), 1.15 * highest)


def production(model: Model, equilibria: pd.DataFrame) -> Figure:
    """Draw the equilibria without harvest on the production curve. Unstable ones are hollow.

    A model that is not of a harvest has no such curve. Its equilibria are placed by their first two
    states, or by their only state and its eigenvalue.
    """
    figure, (axes,) = figures.panels(1, model.title)
    if model.is_harvest:
        draw_production(axes, model)
        x = "abundance"
        y = "harvest"
    else:
        states = model.equations.states
        x = states[0].name
        y = states[1].name if len(states) > 1 else "eigenvalue"
        labels = {state.name: state.label for state in states}
        figures.name_axes(axes, labels[x], labels.get(y, "Eigenvalue"))
    unharvested = equilibria[equilibria["kind"] == "no harvest"]
    for is_stable, rows in unharvested.groupby("stable"):
        label = "Stable" if is_stable else "Unstable"
        if model.is_harvest:
            label += " without harvest"
        axes.plot(
            rows[x],
            rows[y],
            "o",
            color=figures.RED,
            markerfacecolor=figures.RED if is_stable else "white",
            label=label,
            clip_on=False,
            zorder=3,
        )
    figures.legend(figure, [axes])
    return figure
