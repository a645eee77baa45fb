"""This module draws a state-space assessment and its checks in one figure."""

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

MOST_PRIORS = 4  # that get a panel
_KOBE_THINNING = 8  # one draw in so many is a dot on the Kobe plot
_KOBE_COVERAGE = 0.98  # the least share of those dots that each axis spans
_YEARS_BEFORE_HINDCAST = 4  # of surveys that lead up to the first forecast
_PRIOR_POINTS = 4000  # evenly spaced quantiles, which stand for draws from a prior
_BINS = 40


def assessment(posterior: Posterior, details: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw the stock with its surveys, their residuals, and then each check that applies."""
    model = posterior.model
    trajectory = details["trajectory"]
    residuals = details["residuals"]
    checks = _check_panels(posterior, details)
    has_surveys = len(residuals) > 0
    first_check = 2 if has_surveys else 1
    figure, panels = figures.panels(first_check + len(checks), f"{model.title}: assessment")
    draw_fan(panels[0], model, trajectory, "abundance", "Median")
    if has_surveys:
        draw_surveys(panels[0], panels[1], residuals, trajectory)
    for axes, draw in zip(panels[first_check:], checks):
        draw(axes)
    figures.legend(figure, panels)
    return figure


def _check_panels(
    posterior: Posterior, details: Mapping[str, pd.DataFrame]
) -> list[Callable[[Axes], None]]:
    """Return a function for each panel after the stock and the residuals, which draws it."""
    model = posterior.model
    space = posterior.space
    panels: list[Callable[[Axes], None]] = []
    if "kobe" in details:
        panels.append(partial(_draw_status, posterior, details))
    if space.errors:
        panels.append(partial(_draw_process_errors, details["process_errors"]))
    if len(details["retrospective"]):
        panels.append(partial(draw_peels, model, details["retrospective"], details["trajectory"]))
    if len(details["hindcast"]):
        panels.append(partial(_draw_hindcast, details["hindcast"], details["residuals"]))
    panels.append(partial(_draw_chains, posterior))
    sizes_first = dict.fromkeys([*space.sizes, *space.priors])
    with_distribution = [name for name in sizes_first if space.priors[name].distribution]
    for name in with_distribution[:MOST_PRIORS]:
        draws = posterior.quantities[name]
        panels.append(partial(_draw_prior, in_words(model, name), space.priors[name], draws))
    return panels


def _draw_status(posterior: Posterior, details: Mapping[str, pd.DataFrame], axes: Axes) -> None:
    """Draw the Kobe plot, with draws of the latest status and the chance of each quadrant."""
    size = posterior.quantities["b_over_bmsy"][::_KOBE_THINNING]
    rate = posterior.quantities["f_over_fmsy"][::_KOBE_THINNING]
    axes.plot(size, rate, ".", color=figures.GREY, markersize=2, alpha=0.5)
    years = details["trajectory"].iloc[:-1]  # the last row follows the last catch
    draw_kobe(axes, years["year"], years["b_over_bmsy"], years["f_over_fmsy"])
    axes.set_ylim(top=max(axes.get_ylim()[1], np.nanquantile(rate, _KOBE_COVERAGE)))
    axes.set_xlim(right=max(axes.get_xlim()[1], np.nanquantile(size, _KOBE_COVERAGE)))
    for overfished, overfishing, chance in details["kobe"].itertuples(index=False):
        corner = (0.02 if overfished else 0.98, 0.97 if overfishing else 0.03)
        alignment: Any = {
            "ha": "left" if overfished else "right",
            "va": "top" if overfishing else "bottom",
        }
        axes.annotate(
            f"{chance:.0%}", corner, xycoords="axes fraction", fontweight="bold", **alignment
        )


def _draw_process_errors(errors: pd.DataFrame, axes: Axes) -> None:
    """Draw each state's estimated process errors through the years, with their intervals."""
    for (_, rows), colour in zip(errors.groupby("state", sort=False), figures.COLOURS):
        figures.band(axes, rows["year"], rows["lower"], rows["upper"], color=colour)
        axes.plot(rows["year"], rows["estimate"], color=colour)
    axes.axhline(0, color=figures.BLACK, linewidth=0.8)
    figures.name_axes(axes, "Year", "log(stock / predicted)", "Process errors")


def _draw_hindcast(hindcast: pd.DataFrame, residuals: pd.DataFrame, axes: Axes) -> None:
    """Draw each survey's last values beside their forecasts, both divided by its catchability."""
    since = hindcast["year"].min() - _YEARS_BEFORE_HINDCAST
    for k, (name, rows) in enumerate(residuals.groupby("survey", sort=False)):
        q = rows["q"].iloc[0]
        forecasts = hindcast[hindcast["survey"] == name]
        recent = rows[rows["year"] >= since]
        axes.plot(recent["year"], recent["observed"] / q, **survey_style(k, "-"))
        axes.plot(
            forecasts["year"],
            forecasts["forecast"] / q,
            "x",
            color=figures.BLACK,
            label="Forecast a year before",
        )
    figures.name_axes(axes, "Year", "Survey, on the stock's scale", "Hindcast")


def _draw_chains(posterior: Posterior, axes: Axes) -> None:
    """Draw the trace of each chain, for the quantity with the least effective sample size."""
    name = posterior.table.set_index("name")["ess"].idxmin()
    chains = posterior.draws.by_chain(posterior.quantities[name])
    axes.plot(chains.T, linewidth=0.4, alpha=0.7)
    figures.name_axes(
        axes, "Draw", in_words(posterior.model, name), "Chains, for the quantity that mixes worst"
    )


def _draw_prior(label: str, prior: Prior, draws: np.ndarray, axes: Axes) -> None:
    """Draw histograms of a quantity's posterior `draws` and of its prior.

    They span nearly all the draws, and up to half that width more on each side if the prior does.
    """
    prior_points = prior.quantiles((np.arange(_PRIOR_POINTS) + 0.5) / _PRIOR_POINTS)
    low, high = np.quantile(draws, [0.002, 0.995])
    margin = (high - low) / 2
    left = max(low - margin, min(low, prior_points[0]))
    right = min(high + margin, max(high, prior_points[-1]))
    edges = list(np.linspace(left, right, _BINS + 1))
    style: Any
    for values, style in (
        (draws, {"color": figures.SKY, "label": "Posterior"}),
        (prior_points, {"color": figures.BLACK, "label": "Prior", "histtype": "step"}),
    ):
        axes.hist(values, edges, weights=np.full(len(values), 1 / len(values)), **style)
    figures.name_axes(axes, label, "Share of the draws", "Prior against posterior")
