"""The optimal path and its steady states at several discount rates, as the points of SVG lines."""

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

WIDTH, HEIGHT = 260, 150  # of a panel's axes
MOST_PANELS = 4
MOST_POINTS = 200


@dataclass(frozen=True)
class Panel:
    label: str
    ticks: list[tuple[float, str]]  # height and text
    paths: list[str]  # for each rate
    rests: list[list[tuple[float, bool]]]  # each rate's steady states: height, and if optimal


@dataclass(frozen=True)
class Slider:
    rates: list[str]
    chosen: int
    captions: list[str]
    years: list[tuple[float, str]]
    panels: list[Panel]
    failed: list[str]  # rates with no path


def slider_rates(model: Model) -> list[float]:
    return sorted({0.0, 0.02, 0.04, 0.06, 0.08, 0.1, *model.rates(None)})


def _ticks(low: float, high: float, whole: bool = False) -> np.ndarray:
    return np.asarray(MaxNLocator(4, integer=whole, steps=[1, 2, 5, 10]).tick_values(low, high))


def _panel(label: str, across: np.ndarray, paths: np.ndarray, rests: Sequence[pd.Series]) -> Panel:
    """`rests` are indexed by verdict. The last years, which may mine the stock, set no scale."""
    usual = np.hstack([paths[:, : 1 + int(0.8 * paths.shape[1])].ravel(), *rests, 0])
    ticks = _ticks(usual.min(), usual.max() if np.ptp(usual) else 1)

    def height(values: np.ndarray) -> list[float]:
        return (
            np.clip(HEIGHT * (ticks[-1] - values) / np.ptp(ticks), -HEIGHT, 2 * HEIGHT)
            .round(1)
            .tolist()
        )

    every = slice(None, None, 1 + len(across) // MOST_POINTS)
    lines = [" ".join(map("{:.1f},{}".format, across[every], height(one[every]))) for one in paths]
    marks = [[*zip(height(one.to_numpy()), one.index == "optimal")] for one in rests]
    return Panel(label, [*zip(height(ticks), map(rounded, ticks))], lines, marks)


def _caption(model: Model, path: Path, states: pd.DataFrame | None) -> str:
    first = {name: series[0] for name, series in path.decided.items()}
    word, sign = ("cost", -1) if model.equations.minimises else ("value", 1)
    return (
        ("" if states is None or states.empty else f"{best_state(model, states)} ")
        + f"The path starts with {levels(model, first, model.equations.controls)}, and its present "
        f"{word} is {amount(model, 'npv', {'npv': sign * path.npv})}."
    )


def slider(
    model: Model,
    rates: Sequence[float],
    horizon: int | None,
    steady: pd.DataFrame | None,
    known: Sequence[Path],
) -> Slider | None:
    """`steady` is that command's table at these rates, and `known` are paths already solved.

    None if fewer than two rates have a path.
    """
    count = horizon_periods(model, horizon)
    missing = sorted({*rates} - {path.discount for path in known})
    found = Chain(count, "free", ()).solve_where_possible([(model, rate) for rate in missing])
    paths = sorted([*known, *found], key=lambda path: path.discount)
    if len(solved := [path.discount for path in paths]) < 2:
        return None
    tables, labels = zip(*(with_totals(model, pd.DataFrame(path.decided)) for path in paths))
    states = [None if steady is None else steady[steady["discount"] == rate] for rate in solved]
    resting = [
        None if rows is None else with_totals(model, rows)[0].set_index("verdict")
        for rows in states
    ]
    dates = model.dates(count)
    span = np.ptp(dates) or 1
    names = [*labels[0]]
    panels = [
        _panel(
            labels[0][name],
            WIDTH * (dates - dates[0]) / span,
            np.array([table[name] for table in tables]),
            [pd.Series(dtype=float) if rows is None else rows[name] for rows in resting],
        )
        for name in (names if len(names) <= MOST_PANELS else [*names[: MOST_PANELS - 1], names[-1]])
    ]
    years = [year for year in _ticks(dates[0], dates[-1], True) if dates[0] <= year <= dates[-1]]
    return Slider(
        rates=[f"{100 * rate:.3g}%" for rate in solved],
        chosen=int(np.abs(np.subtract(solved, model.rates(None))).argmin()),
        captions=[_caption(model, *pair) for pair in zip(paths, states)],
        years=[(round(WIDTH * (year - dates[0]) / span, 1), f"{year:.0f}") for year in years],
        panels=panels,
        failed=[f"{100 * rate:.3g}%" for rate in rates if rate not in solved],
    )
