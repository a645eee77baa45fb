"""Pictures of a policy function, and of a tuned rule."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bioecon.optimum.bellman.solver import Bellman
from bioecon.output.terminal import number
from bioecon.results.plots import figures


def policy(title: str, found: Bellman, certain: Bellman | None, late: pd.DataFrame) -> Figure:
    """Against the first state. Any second is drawn at three levels, and a third at its middle."""
    stage = found.feedback.stage
    equations = found.feedback.stage.model.equations
    first = equations.states[0]
    count = len(equations.controls)
    figure, panels = figures.panels(count + 3, title)
    x = np.array([np.full(150, np.mean(one.focus)) for one in found.ranges])
    x[0] = np.linspace(*found.ranges[0].focus, 151)[1:]
    levels = np.linspace(*found.ranges[1].focus, 7)[1::2] if len(x) > 1 else [np.nan]
    for level, colour in zip(levels, figures.COLOURS):
        x[1:2] = level
        name = (
            f"{stage.names[1]} = {number(float(f'{level:.3g}'))}"
            if len(x) > 1
            else "With shocks" * bool(certain)
        )
        decision = found.feedback.decision(x)
        curves = [*decision.controls, decision.value, found.feedback.shadow_prices(x)[0]]
        for axes, curve in zip(panels, curves):
            axes.plot(x[0], curve, color=colour, label=figures.label(name))
        for axes, curve in zip(panels, certain.feedback.decision(x).controls if certain else ()):
            axes.plot(x[0], curve, ":", color=figures.BLACK, linewidth=1, label="Without shocks")
    for axes, control in zip(panels, equations.controls):
        figures.name_axes(axes, first.label, control.label, "Policy")
    figures.name_axes(panels[count], first.label, "Present value", "Value")
    figures.name_axes(panels[count + 1], first.label, "Value of one more", "Shadow price")
    edges = np.linspace(
        min(x[0, 0], late[first.name].min()), max(x[0, -1], late[first.name].max()), 61
    )
    panels[-1].hist(
        late[first.name], [*edges], weights=np.full(len(late), 1 / len(late)), color=figures.GREY
    )
    when = "The last years" if stage.horizon else "The long run"
    figures.name_axes(panels[-1], first.label, "Share of years", when)
    figures.legend(figure, panels)
    return figure


def tuning(
    title: str,
    trials: pd.DataFrame,
    best: pd.Series,
    free: list[str],
    aim: str,
    frontier: pd.DataFrame,
) -> Figure:
    limited = list(frontier.groupby("measure", sort=False))
    figure, panels = figures.panels(len(limited) + len(free), title)
    worth = "Present value" if aim == "npv" else "Mean harvest"
    for axes, (measure, curve) in zip(panels, limited):
        axes.step(curve["limit"], curve[aim], where="post", color=figures.BLUE)
        axes.plot(best[measure], best[aim], "o", color=figures.RED, label="Chosen")
        figures.name_axes(axes, f"Limit on {measure}", worth, "The most that a limit allows")
    for axes, name in zip(panels[len(limited) :], free):
        for allowed, colour, words in (
            (False, figures.GREY, "Breaks a limit"),
            (True, figures.BLUE, "Tried"),
        ):
            if len(part := trials[trials["allowed"] == allowed]):
                axes.plot(part[name], part[aim], ".", color=colour, markersize=4, label=words)
        axes.plot(best[name], best[aim], "o", color=figures.RED, label="Chosen")
        figures.name_axes(axes, name, worth, "The search")
    figures.legend(figure, panels)
    return figure
