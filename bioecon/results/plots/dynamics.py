"""This module draws trajectories and the production curve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import binary_dilation

from bioecon.dynamics.msy import yield_curve
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.results.plots import figures
from bioecon.results.plots.series import (
    abundance_label,
    draw_family,
    draw_shown,
    from_zero,
    lines_by,
    shown_panels,
    with_totals,
)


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
