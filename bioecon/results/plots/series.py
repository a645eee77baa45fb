"""This module holds what plots of series through the years share: columns, lines and axes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from bioecon.dynamics.shown import column_of
from bioecon.model.equations import family_of
from bioecon.model.model import Model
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
