"""This module prepares the report's slider: the optimum at several discount rates, as SVG lines.

The page holds the path and the steady states at every rate, and `slider.js` shows one at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from bioecon.model.model import Model
from bioecon.optimum.path.goal import Path
from bioecon.optimum.request import horizon_periods
from bioecon.optimum.sweep import Chain
from bioecon.results.plots.series import with_totals
from bioecon.results.steady import best_state
from bioecon.results.wording import amount, levels, rounded

# The size of a panel's axes, in SVG units. There, y is measured down from the top.
WIDTH = 260
HEIGHT = 150
MOST_PANELS = 4
MOST_POINTS = 200  # of one line
_USUAL_RATES = (0.0, 0.02, 0.04, 0.06, 0.08, 0.1)
_SCALED_SHARE = 0.8  # of a path's years, which set the scale; the last ones may mine the stock


@dataclass(frozen=True)
class Panel:
    """One variable through the years at every rate, in SVG coordinates."""

    label: str
    ticks: list[tuple[float, str]]  # the y and the text of each
    paths: list[str]  # for each rate, the points of a polyline, like "0.0,75.2 2.6,74.8"
    steady_states: list[
        list[tuple[float, bool]]
    ]  # each rate's steady states: y, and whether optimal


@dataclass(frozen=True)
class Slider:
    """What the template needs to draw the slider."""

    rates: list[str]  # those that have a path, as percentages
    chosen: int  # the position of the one nearest the problem's own, which is shown first
    captions: list[str]  # for each rate
    years: list[tuple[float, str]]  # the x and the text of each tick
    panels: list[Panel]
    failed: list[str]  # rates with no path


def slider_rates(model: Model) -> list[float]:
    """Return the usual discount rates and the problem's own, in rising order."""
    return sorted({*_USUAL_RATES, *model.rates(None)})


def _percent(rate: float) -> str:
    return f"{100 * rate:.3g}%"


def _ticks(low: float, high: float, whole: bool = False) -> np.ndarray:
    """Return a few round numbers that span `low` to `high`, which are integers if `whole`."""
    return np.asarray(MaxNLocator(4, integer=whole, steps=[1, 2, 5, 10]).tick_values(low, high))


def _panel(label: str, x: np.ndarray, paths: np.ndarray, steady: Sequence[pd.Series]) -> Panel:
    """Return the panel of one variable, whose `paths` are [rate, period] at the coordinates `x`.

    `steady` has its values in each rate's steady states, indexed by verdict. The scale spans zero,
    those values, and all but the last years of the paths.
    """
    scaled_periods = 1 + int(_SCALED_SHARE * paths.shape[1])
    spanned = np.hstack([paths[:, :scaled_periods].ravel(), *steady, 0])
    ticks = _ticks(spanned.min(), spanned.max() if np.ptp(spanned) else 1)

    def y_of(values: np.ndarray) -> list[float]:
        """Return the coordinates of `values`, which go at most a panel's height off the panel."""
        y = HEIGHT * (ticks[-1] - values) / np.ptp(ticks)
        return np.clip(y, -HEIGHT, 2 * HEIGHT).round(1).tolist()

    stride = 1 + len(x) // MOST_POINTS
    polylines = []
    for path in paths:
        points = zip(x[::stride], y_of(path[::stride]))
        polylines.append(" ".join(f"{across:.1f},{down}" for across, down in points))
    marks = [list(zip(y_of(states.to_numpy()), states.index == "optimal")) for states in steady]
    tick_marks = list(zip(y_of(ticks), map(rounded, ticks)))
    return Panel(label, tick_marks, polylines, marks)


def _caption(model: Model, path: Path, states: pd.DataFrame | None) -> str:
    """Return one rate's caption: its best steady state, first controls and present value."""
    sentences: list[str] = []
    if states is not None and not states.empty:
        sentences.append(best_state(model, states))
    first_period = {name: series[0] for name, series in path.decided.items()}
    controls = levels(model, first_period, model.equations.controls)
    word = "cost" if model.equations.minimises else "value"
    sign = -1 if model.equations.minimises else 1
    worth = amount(model, "npv", {"npv": sign * path.npv})
    sentences.append(f"The path starts with {controls}, and its present {word} is {worth}.")
    return " ".join(sentences)


def _by_verdict(model: Model, states: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return one rate's steady states, if any, with their totals and indexed by verdict."""
    if states is None:
        return None
    table, _ = with_totals(model, states)
    return table.set_index("verdict")


def slider(
    model: Model,
    rates: Sequence[float],
    horizon: int | None,
    steady: pd.DataFrame | None,
    known: Sequence[Path],
) -> Slider | None:
    """Solve the optimal path at each of the `rates`, and return the slider that shows them.

    `steady` is that command's table at these rates, and `known` are paths already solved. Return
    None if fewer than two rates have a path.
    """
    periods = horizon_periods(model, horizon)
    missing = sorted(set(rates) - {path.discount for path in known})
    cases = [(model, rate) for rate in missing]
    new_paths = Chain(periods, "free", ()).solve_where_possible(cases)
    paths = sorted([*known, *new_paths], key=lambda path: path.discount)
    solved = [path.discount for path in paths]
    if len(solved) < 2:
        return None

    tables = []
    for path in paths:
        table, labels = with_totals(model, pd.DataFrame(path.decided))  # the labels never differ
        tables.append(table)
    states = [None if steady is None else steady[steady["discount"] == rate] for rate in solved]
    states_by_verdict = [_by_verdict(model, rows) for rows in states]
    names = list(labels)
    if len(names) > MOST_PANELS:
        names = [*names[: MOST_PANELS - 1], names[-1]]  # the last is a control

    dates = model.dates(periods)
    span = np.ptp(dates) or 1
    x = WIDTH * (dates - dates[0]) / span
    panels = []
    for name in names:
        series = np.array([table[name] for table in tables])
        steady_levels = [
            pd.Series(dtype=float) if rows is None else rows[name] for rows in states_by_verdict
        ]
        panels.append(_panel(labels[name], x, series, steady_levels))
    ticks = _ticks(dates[0], dates[-1], whole=True)
    years = [year for year in ticks if dates[0] <= year <= dates[-1]]
    return Slider(
        rates=[_percent(rate) for rate in solved],
        chosen=int(np.abs(np.subtract(solved, model.rates(None))).argmin()),
        captions=[_caption(model, path, rows) for path, rows in zip(paths, states)],
        years=[(round(WIDTH * (year - dates[0]) / span, 1), f"{year:.0f}") for year in years],
        panels=panels,
        failed=[_percent(rate) for rate in rates if rate not in solved],
    )
