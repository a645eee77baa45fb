"""This module draws steady states and optimal paths."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bioecon.compile.tape import evaluate
from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.model.variables import without_lags
from bioecon.optimum.steady.search import System
from bioecon.optimum.steady.verdict import Known
from bioecon.results.labels import with_unit
from bioecon.results.plots import figures
from bioecon.results.plots.dynamics import draw_production
from bioecon.results.plots.series import (
    MOST_COLOURED_LINES,
    MOST_MEMBER_TICKS,
    TOTAL,
    Line,
    draw_family,
    draw_shown,
    from_zero,
    lines_by,
    shown_panels,
    with_totals,
)

# The colour and the marker of each kind of steady state, and the style of a line at its level.
_MARKS = {
    "interior": (figures.BLUE, "o"),
    "satiated": (figures.GREEN, "s"),
    "corner": (figures.PURPLE, "^"),
}
_DASHES = {"interior": "--", "satiated": ":", "corner": "-."}

_CROWDED = 40  # so many steady states get small markers
_MOST_SWEEP_VARIABLES = 5  # that get a panel in a sweep of steady states
_MOST_PATH_VARIABLES = 6  # that get a panel in a plot of paths


def _mark_states(axes: Axes, table: pd.DataFrame, x: pd.Series, y: pd.Series) -> None:
    """Mark each steady state at (x, y): filled if optimal, hollow if not, grey if undetermined."""
    size = 7 if len(table) < _CROWDED else 3.5
    for (kind, verdict), rows in table.groupby(["kind", "verdict"], sort=False):
        colour, marker = _MARKS[kind]
        face = {"optimal": colour, "not optimal": "white"}.get(verdict, "#cccccc")
        axes.plot(
            x[rows.index],
            y[rows.index],
            marker,
            color=colour,
            markerfacecolor=face,
            markersize=size,
            label=f"{kind.title()}, {verdict}",
            zorder=3,
        )


def steady_states(
    model: Model, table: pd.DataFrame, varied: Sequence[str], thresholds: pd.DataFrame | None = None
) -> Figure:
    """Draw steady states against the discount rate or a `varied` name, whichever has most values.

    With only one case they are drawn on the production curve instead, or across the members of the
    model's families. That curve also fills any spare panel in a sweep over rates alone.
    `thresholds` has the Skiba points, which go in the first panel.
    """
    table, labels = with_totals(model, table)
    swept = max(["discount", *varied], key=lambda name: table[name].nunique())
    is_sweep = table[swept].nunique() > 1
    if not is_sweep and model.equations.families:
        return _profiles(model, table, labels)
    columns = _sweep_columns(model, table, labels) if is_sweep else {}
    has_overview = not is_sweep or (not varied and len(columns) % 2 == 1)
    count = len(columns) + 1 if has_overview else len(columns)
    figure, panels = figures.panels(count, f"{model.title}: steady states")
    for axes, (name, label) in zip(panels, columns.items()):
        _mark_states(axes, table, table[swept], table[name])
        figures.name_axes(axes, "Discount rate" if swept == "discount" else swept, label)
        if name in labels:
            from_zero(axes)
    if has_overview:
        _draw_overview(panels[-1], model, table)
    if thresholds is not None:
        style: Any = {"color": figures.PURPLE, "linestyle": ":", "label": "Threshold (Skiba point)"}
        if is_sweep:
            panels[0].plot(thresholds[swept], thresholds["threshold"], marker="_", **style)
        else:
            for stock in thresholds["threshold"]:
                panels[0].axvline(stock, **style)
    figures.legend(figure, panels)
    return figure


def _sweep_columns(model: Model, table: pd.DataFrame, labels: Mapping[str, str]) -> dict[str, str]:
    """Return the label of each column that gets a panel in a sweep of steady states.

    They are the first few variables, the payoff, the first shadow price, and each shown definition
    that is not a family.
    """
    state = model.equations.states[0]
    columns = dict(list(labels.items())[:_MOST_SWEEP_VARIABLES])
    columns["payoff"] = with_unit(model, "payoff", f"Payoff {model.time().each}")
    columns[f"shadow_{state.name}"] = f"Shadow price of {state.name}"
    for label, members in shown_panels(model, table).items():
        if len(members) == 1:
            columns[members[0]] = label
    return columns


def _draw_overview(axes: Axes, model: Model, table: pd.DataFrame) -> None:
    """Mark the steady states on the production curve, or else by their first state and control."""
    equations = model.equations
    if not model.is_harvest:
        state = equations.states[0]
        control = equations.controls[0]
        _mark_states(axes, table, table[state.name], table[control.name])
        figures.name_axes(axes, state.label, control.label)
        return
    draw_production(axes, model)
    points = {name: table[name] for name in equations.variable_names}
    harvest = evaluate(without_lags(equations.harvest), model.held_at(points))
    _mark_states(axes, table, model.abundance_at(table), harvest)
    axes.set_ylim(top=max(axes.get_ylim()[1], 1.1 * harvest.max()))


def _profiles(model: Model, table: pd.DataFrame, labels: Mapping[str, str]) -> Figure:
    """Draw each family across its members, with a line for each steady state, solid if optimal."""
    families = model.equations.families
    figure, panels = figures.panels(len(families), f"{model.title}: steady states")
    for axes, (family, members) in zip(panels, families.items()):
        for _, row in table.iterrows():
            colour, marker = _MARKS[row["kind"]]
            dashes = "-" if row["verdict"] == "optimal" else ":"
            label = f"{row['kind'].title()}, {row['verdict']}"
            levels = list(row[list(members)])
            axes.plot(levels, marker + dashes, color=colour, markersize=3, label=label)
        sets = model.spec._indexing.families[family]
        figures.name_axes(axes, ", ".join(sets), labels[family].replace(TOTAL, ""))
        member_labels = [figures.label(", ".join(indices)) for indices in members.values()]
        stride = math.ceil(len(members) / MOST_MEMBER_TICKS)
        axes.set_xticks(range(0, len(members), stride), member_labels[::stride])
        from_zero(axes)
    figures.legend(figure, panels)
    return figure


def horizons(model: Model, summary: pd.DataFrame, keys: Sequence[str]) -> Figure:
    """Draw the present value, or cost, against the horizon, and mark the best horizon."""
    figure, (axes,) = figures.panels(1, f"{model.title}: when to stop")
    column = "present_cost" if model.equations.minimises else "npv"
    label = "Present cost" if model.equations.minimises else "Present value"
    for rows, style in lines_by(summary, keys):
        axes.plot(rows["horizon"], rows[column], ".-", **style)
    best = summary[summary["best"]]
    axes.plot(best["horizon"], best[column], "o", color=figures.RED, label="Best horizon")
    figures.name_axes(axes, "Horizon, in years", with_unit(model, "payoff", label))
    figures.legend(figure, [axes])
    return figure


def _steady_state_table(model: Model, rates: Sequence[float], known: Known) -> pd.DataFrame:
    """Return a row for each living steady state at these `rates`, solving for any not `known`."""
    rows = []
    with suppress(InputError):  # a problem that changes with time has none
        points = {rate: [point for point, _ in judged] for rate, judged in known.items()}
        missing = [rate for rate in rates if rate not in known]
        if missing:
            points |= System(model).points(missing)
        rows = [
            {"discount": rate, "kind": point.kind, **point.values}
            for rate in rates
            for point in points[rate]
            if point.is_alive
        ]
    names = model.equations.variable_names
    table = pd.DataFrame(rows, columns=["discount", "kind", *names])
    return table.astype(dict.fromkeys(names, float))


def paths(
    model: Model,
    table: pd.DataFrame,
    varied: Sequence[str],
    title: str = "optimal path",
    known: Known | None = None,
) -> Figure:
    """Draw each variable through the years, and then the phase plane of the first two.

    The steady states are drawn too, unless a parameter is `varied` or there are many rates. Those
    that are `known` are not sought again. The first shadow price fills any spare panel.
    """
    table, labels = with_totals(model, table)
    lines = lines_by(table, ["discount", *varied])
    is_crowded = bool(varied) or len(lines) > MOST_COLOURED_LINES
    rates = [] if is_crowded else list(table["discount"].unique())
    steady, _ = with_totals(model, _steady_state_table(model, rates, known or {}))

    names = list(labels)[:_MOST_PATH_VARIABLES]
    columns = {name: labels[name] for name in names}
    shown = shown_panels(model, table)
    price = f"shadow_{names[0]}"
    has_spare_panel = (len(names) + len(shown)) % 2 == 0  # beside the phase plane
    if price in table and has_spare_panel:
        columns[price] = f"Shadow price of {names[0]}"

    figure, panels = figures.panels(len(columns) + len(shown) + 1, f"{model.title}: {title}")
    draw_shown(panels[len(columns) :], shown, lines)
    for axes, (name, label) in zip(panels, columns.items()):
        if name in model.equations.families and len(lines) == 1:
            draw_family(axes, model, name, label, table)
        else:
            _draw_variable(axes, name, label, lines, steady)

    x, y = names[:2]
    plane = panels[-1]
    line_format = "-" if model.time().is_continuous else ".-"
    for rows, style in lines:
        plane.plot(rows[x], rows[y], line_format, markersize=3, linewidth=0.8, **style)
    plane.plot(table[x].iloc[0], table[y].iloc[0], "o", color=figures.BLACK, label="Start")
    if len(steady):
        plane.plot(steady[x], steady[y], "x", color=figures.RED, label="Steady states")
    figures.name_axes(plane, labels[x], labels[y], "Phase plane")
    figures.legend(figure, panels)
    return figure


def _draw_variable(
    axes: Axes, name: str, label: str, lines: Sequence[Line], steady: pd.DataFrame
) -> None:
    """Draw one column of each path, with any interval over the draws, and its `steady` levels."""
    for rows, style in lines:
        axes.plot(rows["year"], rows[name], **style)
        if f"{name}_lower" in rows:
            lower = rows[f"{name}_lower"]
            upper = rows[f"{name}_upper"]
            figures.band(
                axes, rows["year"], lower, upper, color=style["color"], label="95% of the draws"
            )
    if name in steady:
        for kind, dashes in _DASHES.items():
            for level in steady.loc[steady["kind"] == kind, name].unique():
                axes.axhline(
                    level,
                    color=figures.GREY,
                    linestyle=dashes,
                    linewidth=0.9,
                    label=f"{kind.title()} steady state",
                )
    figures.name_axes(axes, "Year", label)
    from_zero(axes)
