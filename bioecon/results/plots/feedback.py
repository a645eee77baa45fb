"""This module draws a policy function from Bellman's equation, and the search for a tuned rule."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bioecon.optimum.bellman.solver import Bellman
from bioecon.output.terminal import number
from bioecon.results.plots import figures

_CURVE_POINTS = 150
_BINS = 60


def policy(title: str, bellman: Bellman, certain: Bellman | None, late: pd.DataFrame) -> Figure:
    """Draw each control, the value and the shadow price against the first state.

    `certain` is the policy without shocks, whose controls are dotted in. The last panel is a
    histogram of the first state in `late`, which holds the last years of simulated runs.
    """
    feedback = bellman.feedback
    equations = feedback.stage.model.equations
    state = equations.states[0]
    figure, panels = figures.panels(len(equations.controls) + 3, title)
    value_axes, price_axes, histogram_axes = panels[-3:]
    stocks = np.linspace(*bellman.ranges[0].focus, _CURVE_POINTS + 1)[1:]
    for (name, x), colour in zip(_sections(bellman, stocks), figures.COLOURS):
        if not name and certain:
            name = "With shocks"
        decision = feedback.decision(x)
        curves = [*decision.controls, decision.value, feedback.shadow_prices(x)[0]]
        for axes, curve in zip(panels, curves):
            axes.plot(stocks, curve, color=colour, label=figures.label(name))
        if certain:
            for axes, curve in zip(panels, certain.feedback.decision(x).controls):
                axes.plot(
                    stocks, curve, ":", color=figures.BLACK, linewidth=1, label="Without shocks"
                )
    for axes, control in zip(panels, equations.controls):
        figures.name_axes(axes, state.label, control.label, "Policy")
    figures.name_axes(value_axes, state.label, "Present value", "Value")
    figures.name_axes(price_axes, state.label, "Value of one more", "Shadow price")

    visited = late[state.name]
    edges = np.linspace(min(stocks[0], visited.min()), max(stocks[-1], visited.max()), _BINS + 1)
    shares = np.full(len(late), 1 / len(late))
    histogram_axes.hist(visited, list(edges), weights=shares, color=figures.GREY)
    when = "The last years" if feedback.stage.horizon else "The long run"
    figures.name_axes(histogram_axes, state.label, "Share of years", when)
    figures.legend(figure, panels)
    return figure


def _sections(bellman: Bellman, stocks: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the label of each curve, and its states as [dimension, point].

    The first dimension runs over `stocks`. A second is held at the middle of each third of the
    range that paths visit, and a third at the middle of its own. With one, the label is empty.
    """
    x = np.array([np.full(len(stocks), np.mean(span.focus)) for span in bellman.ranges])
    x[0] = stocks
    if len(x) == 1:
        yield "", x
        return
    sixths = np.linspace(*bellman.ranges[1].focus, 7)
    for level in sixths[1::2]:
        section = x.copy()
        section[1] = level
        rounded = float(f"{level:.3g}")
        yield f"{bellman.feedback.stage.names[1]} = {number(rounded)}", section


def tuning(
    title: str,
    trials: pd.DataFrame,
    best: pd.Series,
    free: list[str],
    aim: str,
    frontier: pd.DataFrame,
) -> Figure:
    """Draw the `aim` against each limit on a measure, and then against each `free` argument.

    `frontier` has the most that each limit allows, `trials` has every rule that was tried, and
    `best` is the chosen one.
    """
    limits = list(frontier.groupby("measure", sort=False))
    figure, panels = figures.panels(len(limits) + len(free), title)
    aim_label = "Present value" if aim == "npv" else "Mean harvest"
    for axes, (measure, curve) in zip(panels, limits):
        axes.step(curve["limit"], curve[aim], where="post", color=figures.BLUE)
        axes.plot(best[measure], best[aim], "o", color=figures.RED, label="Chosen")
        figures.name_axes(axes, f"Limit on {measure}", aim_label, "The most that a limit allows")
    for axes, name in zip(panels[len(limits) :], free):
        for allowed, colour, label in (
            (False, figures.GREY, "Breaks a limit"),
            (True, figures.BLUE, "Tried"),
        ):
            rows = trials[trials["allowed"] == allowed]
            if len(rows):
                axes.plot(rows[name], rows[aim], ".", color=colour, markersize=4, label=label)
        axes.plot(best[name], best[aim], "o", color=figures.RED, label="Chosen")
        figures.name_axes(axes, name, aim_label, "The search")
    figures.legend(figure, panels)
    return figure
