"""Pictures of steady states and optimal paths."""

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
from bioecon.results.plots.dynamics import (
    draw_family,
    draw_production,
    draw_shown,
    from_zero,
    lines_by,
    shown_panels,
    with_totals,
)

_KINDS = {
    "interior": (figures.BLUE, "o"),
    "satiated": (figures.GREEN, "s"),
    "corner": (figures.PURPLE, "^"),
}


def _mark_states(axes: Axes, table: pd.DataFrame, x: pd.Series, y: pd.Series) -> None:
    """Filled markers are optimal, hollow ones are not."""
    for (kind, verdict), rows in table.groupby(["kind", "verdict"], sort=False):
        colour, marker = _KINDS[kind]
        face = {"optimal": colour, "not optimal": "white"}.get(verdict, "#cccccc")
        size = 7 if len(table) < 40 else 3.5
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
    """Against the discount rate or a varied parameter, and on the production curve."""
    table, labels = with_totals(model, table)
    along = max(["discount", *varied], key=lambda name: table[name].nunique())
    shown = {}
    if table[along].nunique() > 1:
        state = model.equations.states[0]
        shown = {
            **dict(list(labels.items())[:5]),
            "payoff": with_unit(model, "payoff", f"Payoff {model.time().each}"),
            f"shadow_{state.name}": f"Shadow price of {state.name}",
        }
        for label, columns in shown_panels(model, table).items():
            shown |= {columns[0]: label} if len(columns) == 1 else {}
    elif model.equations.families:
        return _profiles(model, table, labels)
    figure, panels = figures.panels(
        len(shown) + (not shown or (not varied and len(shown) % 2)), f"{model.title}: steady states"
    )
    for axes, (name, label) in zip(panels, shown.items()):
        _mark_states(axes, table, table[along], table[name])
        figures.name_axes(axes, "Discount rate" if along == "discount" else along, label)
        if name in labels:
            from_zero(axes)
    if len(panels) > len(shown) and not model.is_harvest:
        across = model.equations.states[0]
        up = model.equations.controls[0]
        _mark_states(panels[-1], table, table[across.name], table[up.name])
        figures.name_axes(panels[-1], across.label, up.label)
    elif len(panels) > len(shown):
        draw_production(panels[-1], model)
        point = {name: table[name] for name in model.equations.variable_names}
        harvest = evaluate(without_lags(model.equations.harvest), model.held_at(point))
        _mark_states(panels[-1], table, model.abundance_at(table), harvest)
        panels[-1].set_ylim(top=max(panels[-1].get_ylim()[1], 1.1 * harvest.max()))
    if thresholds is not None:
        style: Any = {"color": figures.PURPLE, "linestyle": ":", "label": "Threshold (Skiba point)"}
        if shown:
            panels[0].plot(thresholds[along], thresholds["threshold"], marker="_", **style)
        for stock in () if shown else thresholds["threshold"]:
            panels[0].axvline(stock, **style)
    figures.legend(figure, panels)
    return figure


def _profiles(model: Model, table: pd.DataFrame, labels: Mapping[str, str]) -> Figure:
    """Each family across its members, with a line for each steady state."""
    families = model.equations.families
    figure, panels = figures.panels(len(families), f"{model.title}: steady states")
    for axes, (family, members) in zip(panels, families.items()):
        for _, row in table.iterrows():
            colour, marker = _KINDS[row["kind"]]
            dashes = "-" if row["verdict"] == "optimal" else ":"
            name = f"{row['kind'].title()}, {row['verdict']}"
            axes.plot([*row[[*members]]], marker + dashes, color=colour, markersize=3, label=name)
        sets = model.spec._indexing.families[family]
        shown = math.ceil(len(members) / 8)
        figures.name_axes(axes, ", ".join(sets), labels[family].replace(" (total)", ""))
        ticks = [figures.label(", ".join(indices)) for indices in members.values()]
        axes.set_xticks(range(0, len(members), shown), ticks[::shown])
        from_zero(axes)
    figures.legend(figure, panels)
    return figure


def horizons(model: Model, summary: pd.DataFrame, keys: Sequence[str]) -> Figure:
    """The present value against the horizon, with the best marked."""
    figure, (axes,) = figures.panels(1, f"{model.title}: when to stop")
    column, word = ("present_cost", "cost") if model.equations.minimises else ("npv", "value")
    for rows, style in lines_by(summary, keys):
        axes.plot(rows["horizon"], rows[column], ".-", **style)
    best = summary[summary["best"]]
    axes.plot(best["horizon"], best[column], "o", color=figures.RED, label="Best horizon")
    figures.name_axes(axes, "Horizon, in years", with_unit(model, "payoff", f"Present {word}"))
    figures.legend(figure, [axes])
    return figure


def _stationary_points(model: Model, rates: Sequence[float], known: Known) -> pd.DataFrame:
    rows = []
    with suppress(InputError):  # a problem that changes with time has none
        found = {rate: [point for point, _ in judged] for rate, judged in known.items()}
        if missing := [rate for rate in rates if rate not in known]:
            found |= System(model).points(missing)
        rows = [
            {"discount": rate, "kind": p.kind, **p.values}
            for rate in rates
            for p in found[rate]
            if p.is_alive
        ]
    return pd.DataFrame(rows, columns=["discount", "kind", *model.equations.variable_names])


def paths(
    model: Model,
    table: pd.DataFrame,
    varied: Sequence[str],
    title: str = "optimal path",
    known: Known | None = None,
) -> Figure:
    """Each variable through time with its steady states, and the phase plane."""
    table, labels = with_totals(model, table)
    lines = lines_by(table, ["discount", *varied])
    points = _stationary_points(
        model, [] if varied or len(lines) > 7 else list(table["discount"].unique()), known or {}
    )
    points = with_totals(
        model, points.astype(dict.fromkeys(model.equations.variable_names, float))
    )[0]
    names = list(labels)[:6]
    price = f"shadow_{names[0]}"
    shown = shown_panels(model, table)
    has_room = price in table and (len(names) + len(shown)) % 2 == 0
    extra = {price: f"Shadow price of {names[0]}"} if has_room else {}
    count = len(names) + len(extra)
    figure, panels = figures.panels(count + len(shown) + 1, f"{model.title}: {title}")
    draw_shown(panels[count:], shown, lines)
    for axes, (name, label) in zip(panels, ({n: labels[n] for n in names} | extra).items()):
        if name in model.equations.families and len(lines) == 1:
            draw_family(axes, model, name, label, table)
            continue
        for rows, style in lines:
            axes.plot(rows["year"], rows[name], **style)
            if f"{name}_lower" in rows:
                ends = rows[f"{name}_lower"], rows[f"{name}_upper"]
                figures.band(
                    axes, rows["year"], *ends, color=style["color"], label="95% of the draws"
                )
        for kind, dashes in (("interior", "--"), ("satiated", ":"), ("corner", "-.")):
            for level in (
                points.loc[points["kind"] == kind, name].unique() if name in points else ()
            ):
                axes.axhline(
                    level,
                    color=figures.GREY,
                    linestyle=dashes,
                    linewidth=0.9,
                    label=f"{kind.title()} steady state",
                )
        figures.name_axes(axes, "Year", label)
        from_zero(axes)
    (x, y) = names[:2]
    plane = panels[-1]
    for rows, style in lines:
        plane.plot(
            rows[x],
            rows[y],
            "-" if model.time().is_continuous else ".-",
            markersize=3,
            linewidth=0.8,
            **style,
        )
    plane.plot(table[x].iloc[0], table[y].iloc[0], "o", color=figures.BLACK, label="Start")
    if len(points):
        plane.plot(points[x], points[y], "x", color=figures.RED, label="Steady states")
    figures.name_axes(plane, labels[x], labels[y], "Phase plane")
    figures.legend(figure, panels)
    return figure
