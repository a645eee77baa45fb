"""Pictures of fits, Monte Carlo histories and sensitivity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bioecon.history.retrospective import mohns_rho
from bioecon.history.sampling import Design
from bioecon.model.model import Model
from bioecon.results.labels import in_words, with_unit
from bioecon.results.plots import figures
from bioecon.results.plots.dynamics import draw_production, from_zero


def draw_fan(axes: Axes, model: Model, trajectory: pd.DataFrame, centre: str, label: str) -> None:
    figures.band(axes, *(trajectory[c] for c in ("year", "lower", "upper")), label="95% interval")
    axes.plot(trajectory["year"], trajectory[centre], color=figures.BLUE, label=label)
    figures.name_axes(
        axes, "Year", with_unit(model, "abundance", model.equations.abundance_label), "Stock"
    )


def survey_style(position: int, line: str = "none") -> dict[str, Any]:
    return {
        "marker": figures.MARKERS[position % 8],
        "color": figures.COLOURS[1 + position % 7],
        "markersize": 3.5,
        "linestyle": line,
    }


def _survey_bars(
    axes: Axes,
    position: int,
    name: str,
    years: np.ndarray,
    sizes: np.ndarray,
    sd: np.ndarray | float,
) -> None:
    """On the stock's scale, with 95% bars."""
    bars = np.abs(sizes * (np.exp(np.multiply.outer([-1.96, 1.96], sd + np.zeros(len(years)))) - 1))
    label = f"Survey: {figures.label(name)}"
    axes.errorbar(years, sizes, bars, elinewidth=0.7, label=label, **survey_style(position))


def _catches(axes: Axes, trajectory: pd.DataFrame) -> None:
    figures.steps(axes, trajectory["year"], trajectory["catch"])
    figures.name_axes(axes, "Year", "Catch", "Catches")
    from_zero(axes)


def draw_kobe(axes: Axes, years: pd.Series, size: pd.Series, rate: pd.Series) -> None:
    right = max(2, 1.1 * size.max())
    top = max(2, 1.1 * rate.max())
    for x, y, colour in (([0, 1], (1, top), figures.RED), ([1, right], (0, 1), figures.GREEN)):
        axes.fill_between(x, *y, color=colour, alpha=0.15, linewidth=0)
    axes.plot(size, rate, ".-", color=figures.BLACK, linewidth=0.7, markersize=3)
    for at in (0, -1):
        axes.annotate(
            str(years.iloc[at]),
            (size.iloc[at], rate.iloc[at]),
            xytext=(4, 4),
            textcoords="offset points",
            fontweight="bold",
        )
    axes.set(xlim=(0, right), ylim=(0, top))
    figures.name_axes(axes, "Stock / stock at MSY", "Harvest rate / rate at MSY", "Kobe plot")


def draw_surveys(
    stock: Axes, misses: Axes, residuals: pd.DataFrame, trajectory: pd.DataFrame
) -> None:
    for k, (name, rows) in enumerate(residuals.groupby("survey", sort=False)):
        sizes = (rows["observed"] / rows["q"]).to_numpy()
        times = rows["year"] + rows["timing"]
        _survey_bars(stock, k, name, times, sizes, rows["sd"].to_numpy())
        misses.plot(times, rows["residual"], **survey_style(k))
    stock.set_ylim(0, min(stock.dataLim.ymax, 3 * trajectory["abundance"].max()) * 1.05)
    misses.axhline(0, color=figures.BLACK, linewidth=0.8)
    figures.name_axes(misses, "Year", "log(observed / fitted)", "Residuals")


def draw_peels(model: Model, peels: pd.DataFrame, trajectory: pd.DataFrame, axes: Axes) -> None:
    since = peels["year"].max() - 30
    style: Any = {
        "color": figures.ORANGE,
        "linewidth": 1,
        "marker": "o",
        "markersize": 4,
        "markevery": [-1],
    }
    for _, rows in peels[(peels["year"] >= since) & peels["determined"]].groupby("peel"):
        axes.plot(rows["year"], rows["abundance"], label="Without the last years' surveys", **style)
    recent = trajectory[trajectory["year"] >= since]
    axes.plot(recent["year"], recent["abundance"], color=figures.BLUE)
    title = f"Retrospective (Mohn's rho {mohns_rho(peels, trajectory):.3f})"
    figures.name_axes(
        axes, "Year", with_unit(model, "abundance", model.equations.abundance_label), title
    )
    from_zero(axes)


def fit(model: Model, estimates: pd.Series, details: Mapping[str, pd.DataFrame]) -> Figure:
    trajectory = details["trajectory"]
    sustains = "bmsy" in estimates
    peeled = "mohns_rho" in estimates
    figure, panels = figures.panels(3 + 2 * sustains + peeled, f"{model.title}: fit")
    stock, catches, residuals, *rest = panels
    draw_fan(stock, model, trajectory, "abundance", "Estimate")
    _catches(catches, trajectory)
    draw_surveys(stock, residuals, details["residuals"], trajectory)
    if peeled:
        draw_peels(model, details["retrospective"], trajectory, rest.pop(0))
    if sustains:
        years = trajectory.iloc[:-1]
        draw_kobe(rest[0], years["year"], years["b_over_bmsy"], years["f_over_fmsy"])
        draw_production(rest[1], model.as_in(years["year"].iloc[-1]))
    figures.legend(figure, panels)
    return figure


def montecarlo(design: Design, details: Mapping[str, pd.DataFrame]) -> Figure:
    model = design.model
    trajectory = details["trajectory"]
    draws = details["draws"]
    draws = draws[draws["weight"] > 0]
    names = [*([design.solve] if design.target else []), *design.drawn, "final", "nadir"][:4]
    figure, (stock, catches, *rest) = figures.panels(2 + len(names), f"{model.title}: Monte Carlo")
    draw_fan(stock, model, trajectory, "median", "Median")
    _catches(catches, trajectory)
    for k, survey in enumerate(s.observations for s in (model.surveys if design.weighted else ())):
        fitted = trajectory.set_index("year")["median"][survey.years].to_numpy()
        q = 1.0 if survey.absolute else np.exp(np.log(survey.values / fitted).mean())
        sd = 0.0 if survey.cv is None else np.sqrt(np.log1p(survey.cv**2))
        _survey_bars(stock, k, survey.name, survey.years, survey.values / q, sd)
    from_zero(stock)
    for axes, name in zip(rest, names):
        known = draws.dropna(subset=name)
        ends = np.quantile(
            known[name], [0.001, 0.999], weights=known["weight"], method="inverted_cdf"
        )
        axes.hist(
            known[name], 40, range=(ends[0], ends[1]), weights=known["weight"], color=figures.SKY
        )
        figures.name_axes(axes, in_words(model, name), "Share of the draws")
    figures.legend(figure, [stock])
    return figure


def sensitivity(title: str, table: pd.DataFrame, solved: str) -> Figure:
    figure, (axes,) = figures.panels(1, title)
    figure.set_figheight(max(3.5, 0.28 * min(len(table), 60) + 1.6))
    rows = np.arange(len(table))
    for k, name in enumerate(table.columns[2:]):
        axes.axvline(table[name].iloc[0], color=figures.COLOURS[k % 8], linewidth=0.7)
        axes.plot(
            table[name],
            rows,
            figures.MARKERS[k % 8],
            color=figures.COLOURS[k % 8],
            label=figures.label(name),
        )
    figures.name_axes(axes, solved, "Change")
    labels = [
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in zip(table["changed"], table["value"])
    ]
    axes.set_yticks(rows, ["none", *map(figures.label, labels[1:])])
    axes.invert_yaxis()
    figures.legend(figure, [axes])
    return figure
