"""An assessment and its checks, in one picture."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bioecon.history.bayes.posterior import Posterior
from bioecon.history.priors import Prior
from bioecon.results.labels import in_words
from bioecon.results.plots import figures
from bioecon.results.plots.history import (
    draw_fan,
    draw_kobe,
    draw_peels,
    draw_surveys,
    survey_style,
)

MOST_PRIORS = 4


def assessment(found: Posterior, details: Mapping[str, pd.DataFrame]) -> Figure:
    model = found.model
    trajectory = details["trajectory"]
    residuals = details["residuals"]
    parts: list[Callable[[Axes], None]] = [partial(_kobe, found, details)] * ("kobe" in details)
    parts += [partial(_errors, details["process_errors"])] * bool(found.space.errors)
    parts += [partial(draw_peels, model, details["retrospective"], trajectory)] * bool(
        len(details["retrospective"])
    )
    parts += [partial(_hindcast, details["hindcast"], residuals)] * bool(len(details["hindcast"]))
    priors = {name: found.space.priors[name] for name in (*found.space.sizes, *found.space.priors)}
    shown = [name for name, prior in priors.items() if prior.distribution][:MOST_PRIORS]
    parts += [
        partial(_chains, found),
        *(partial(_prior, in_words(model, n), priors[n], found.quantities[n]) for n in shown),
    ]
    figure, panels = figures.panels(
        1 + bool(len(residuals)) + len(parts), f"{model.title}: assessment"
    )
    draw_fan(panels[0], model, trajectory, "abundance", "Median")
    if len(residuals):
        draw_surveys(panels[0], panels[1], residuals, trajectory)
    for axes, draw in zip(panels[-len(parts) :], parts):
        draw(axes)
    figures.legend(figure, panels)
    return figure


def _kobe(found: Posterior, details: Mapping[str, pd.DataFrame], axes: Axes) -> None:
    size, rate = (found.quantities[name][::8] for name in ("b_over_bmsy", "f_over_fmsy"))
    axes.plot(size, rate, ".", color=figures.GREY, markersize=2, alpha=0.5)
    years = details["trajectory"].iloc[:-1]
    draw_kobe(axes, years["year"], years["b_over_bmsy"], years["f_over_fmsy"])
    axes.set_ylim(top=max(axes.get_ylim()[1], np.nanquantile(rate, 0.98)))
    axes.set_xlim(right=max(axes.get_xlim()[1], np.nanquantile(size, 0.98)))
    for low, fast, chance in details["kobe"].itertuples(index=False):
        place: Any = {"ha": "left" if low else "right", "va": "top" if fast else "bottom"}
        axes.annotate(
            f"{chance:.0%}",
            (0.02 if low else 0.98, 0.97 if fast else 0.03),
            xycoords="axes fraction",
            fontweight="bold",
            **place,
        )


def _errors(errors: pd.DataFrame, axes: Axes) -> None:
    for (_, rows), colour in zip(errors.groupby("state", sort=False), figures.COLOURS):
        figures.band(axes, rows["year"], rows["lower"], rows["upper"], color=colour)
        axes.plot(rows["year"], rows["estimate"], color=colour)
    axes.axhline(0, color=figures.BLACK, linewidth=0.8)
    figures.name_axes(axes, "Year", "log(stock / predicted)", "Process errors")


def _hindcast(forecasts: pd.DataFrame, residuals: pd.DataFrame, axes: Axes) -> None:
    for k, (name, rows) in enumerate(residuals.groupby("survey", sort=False)):
        q = rows["q"].iloc[0]
        own = forecasts[forecasts["survey"] == name]
        recent = rows[rows["year"] >= forecasts["year"].min() - 4]
        axes.plot(recent["year"], recent["observed"] / q, **survey_style(k, "-"))
        axes.plot(
            own["year"],
            own["forecast"] / q,
            "x",
            color=figures.BLACK,
            label="Forecast a year before",
        )
    figures.name_axes(axes, "Year", "Survey, on the stock's scale", "Hindcast")


def _chains(found: Posterior, axes: Axes) -> None:
    name = found.table.set_index("name")["ess"].idxmin()
    axes.plot(found.draws.by_chain(found.quantities[name]).T, linewidth=0.4, alpha=0.7)
    figures.name_axes(
        axes, "Draw", in_words(found.model, name), "Chains, for the quantity that mixes worst"
    )


def _prior(name: str, prior: Prior, draws: np.ndarray, axes: Axes) -> None:
    before = prior.quantiles((np.arange(4000) + 0.5) / 4000)
    low, high = np.quantile(draws, [0.002, 0.995])
    edges = np.linspace(
        max(low - (high - low) / 2, min(low, before[0])),
        min(high + (high - low) / 2, max(high, before[-1])),
        41,
    )
    style: Any
    for values, style in (
        (draws, {"color": figures.SKY, "label": "Posterior"}),
        (before, {"color": figures.BLACK, "label": "Prior", "histtype": "step"}),
    ):
        axes.hist(values, [*edges], weights=np.full(len(values), 1 / len(values)), **style)
    figures.name_axes(axes, name, "Share of the draws", "Prior against posterior")
