"""This module checks three studies of bowhead whales.

Only the first, by Woodby & Botkin, publishes its catches as numbers. So the main estimates of the
other two cannot be checked.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from bioecon.dynamics.msy import maximum_yield
from bioecon.dynamics.production import Production
from bioecon.history.classical import classical_estimates
from bioecon.history.solutions import solve_cases
from bioecon.model.distributions import read_distribution
from bioecon.model.loading import load_model
from bioecon.model.model import Model
from bioecon.model.problem_file import bundled_problems
from bioecon.published.checks import (
    MISPRINT,
    OWN_INPUT,
    Check,
    check,
    faulty,
    not_checkable,
    published_table,
)

_NO_SERIES = "The paper's catch series is published only as a figure."


def _classical(method: str, **settings: float | str) -> pd.Series:
    """Return the row of one classical `method`, from totals of the catch given as `settings`."""
    table = classical_estimates(**settings).table  # type: ignore[arg-type]
    return table.set_index("method").loc[method]


def _unfished_size(model: Model, survivors: float) -> float:
    """Return the largest K from which the catches leave so many whales in 1915."""
    (solutions,) = solve_cases(model, "K", 1915, pd.DataFrame({"@target": [survivors]}))
    return solutions[-1]["K"]


def woodby_botkin(model: Model) -> Iterator[Check]:
    """Check the Bering Sea stock of Woodby & Botkin (1993): three tables, and the text."""
    table = model.need_history().table
    for column, total in (("pelagic", 18_684), ("shore", 3_490)):
        yield check("10.1", f"total {column} kill", total, table.numbers(column).sum(), 0)
    for survivors, size in ((1000, 10_369), (100, 10_333), (3000, 10_449)):
        item = f"K for {survivors:,} whales in 1915"
        yield check("10.3", item, size, _unfished_size(model, survivors), 1)
    yield from _bering_maximum(model)
    for row in published_table("bering-bowhead", "table10_4").itertuples():
        mitchell = _classical(
            "mitchell",
            peak_catch=row.peak_catch,
            loss=row.loss_rate,
            loss_basis="kill",
            residual=row.residual,
        )
        yield check("10.4", f"{row.stock} peak kill", row.kill, mitchell["kill"], 0.5)
        item = f"{row.stock} total, to the nearest {row.rounded_to}"
        yield check("10.4", item, row.total, mitchell["estimate"], row.rounded_to / 2)
    rice = _classical("catch-over-r", mean_catch=219, r=model.parameters["r"])
    yield check("text", "Rice's method", 4380, rice["estimate"], 0.5)


def _bering_maximum(model: Model) -> Iterator[Check]:
    """Check the largest possible K, which with no growth is the whole kill plus the survivors."""
    survivors = 3000
    # The maximum counts every kill, also the 18 of 1848.
    spec = model.spec.model_copy(update={"start": None})
    from_1848 = replace(model, file=replace(model.file, spec=spec))
    largest = _unfished_size(from_1848.with_parameters({"r": 0}), survivors)
    yield check("10.3", "maximum, with r = 0, to the nearest 1,000", 23_000, largest, 500)
    kill = largest - survivors
    reason = (
        "The text disagrees with the paper's own Table 10.1, which sums to 20,070 for 1848-1914."
    )
    confirmed = abs(kill - 20_070) < 0.5
    yield faulty("text", "kill through 1914", 19_071, kill, MISPRINT, reason, confirmed)
    yield faulty("text", "maximum before rounding", 22_074, largest, MISPRINT, reason, confirmed)


def allen_keay(model: Model) -> Iterator[Check]:
    """Check the Spitsbergen stock of Allen & Keay (2006): Table 1, Figure 2 and part of Table 2."""
    parameters = model.parameters
    mitchell = _classical(
        "mitchell",
        peak_catch=13_152,
        loss=parameters["loss"] - 1,
        loss_basis="landed",
        residual=10_000,
    )
    yield check("1", "Mitchell's method", 25_782, mitchell["estimate"], 0.5)
    catch_over_r = _classical("catch-over-r", mean_catch=925.2, r=parameters["b"] - parameters["d"])
    yield check("1", "catch over r", 46_260, catch_over_r["estimate"], 0.5)

    # Nmax is proportional to K, so this is the K that gives the figure's Nmax.
    size = parameters["K"] * 107_000 / model.constant(model.scope().name("Nmax"))
    msy = maximum_yield(Production(model.with_parameters({"K": size, "loss": 1})))
    note = (
        "Figure 2's values are approximate, and checked to 1%. Its Nmax of 107,000 means K = "
        f"{size:,.0f}, near the paper's estimate for tau = 5 rather than its headline."
    )
    yield check("figure 2", "MSY", 535, msy.harvest[0], 5.35, note)
    yield check("figure 2", "stock at MSY", 38_000, msy.abundance[0], 380, note)
    yield from _spitsbergen_table_2(model)


def _spitsbergen_table_2(model: Model) -> Iterator[Check]:
    """Check how the loss factor moves K, on a stand-in series, and list the rest of Table 2."""
    headline_size = 52_477
    total_catch = 120_507
    size_by_loss = {1.15: 50_296, 1.25: 54_659}
    kills = load_model(bundled_problems()["bering-bowhead"]).need_history()
    scale = total_catch / kills.data.to_numpy().sum()
    stand_in = replace(model, own_history=replace(kills, data=kills.data * scale))
    note = (
        "Only the effect of the loss factor is checked, to 0.5%, on a stand-in series: the "
        "Bering Sea kills scaled to the paper's total."
    )
    for loss, published in size_by_loss.items():
        size = _unfished_size(stand_in.with_parameters({"loss": loss}), 1000)
        ratio = size / _unfished_size(stand_in, 1000)
        item = f"K at loss={loss} over K at 1.2"
        yield check("2", item, published / headline_size, ratio, 0.005, note)
    yield not_checkable("2", "K", headline_size, _NO_SERIES)
    for loss, published in size_by_loss.items():
        yield not_checkable("2", f"K loss={loss}", published, _NO_SERIES)
    yield not_checkable("2", "K tau=5", 63_146, _NO_SERIES)
    yield not_checkable("2", "total catch", total_catch, _NO_SERIES)


def higdon_ferguson(model: Model) -> Iterator[Check]:
    """Check the Eastern Canada-West Greenland stock of Higdon & Ferguson (2016)."""
    yield not_checkable("text", "K", 18_500, _NO_SERIES)
    yield not_checkable("text", "total catch", 70_947, _NO_SERIES)
    for row in published_table("canada-greenland-bowhead", "fates").to_dict("records"):
        for fate in ("extinct", "recovered", "fully_recovered"):
            yield not_checkable("fates", f"model {row['model']} {fate}", row[fate], _NO_SERIES)
    msy = maximum_yield(Production(model))
    yield check("text", "stock at MSY over K", 0.6, msy.abundance[0] / model.parameters["K"], 0.005)
    yield from _uniform_draws(model)


def _uniform_draws(model: Model) -> Iterator[Check]:
    """Check that the published mean, sd and interval of K are those of its uniform distribution.

    Each may be off by three standard errors of n draws. Those are sd/sqrt(n) for the mean,
    sd sqrt(0.2/n) for a uniform's sd, and width sqrt(p (1 - p)/n) for its quantile p.
    """
    low, high = read_distribution(model.spec.montecarlo.draw["K"], model).arguments
    width = high - low
    sd = width / math.sqrt(12)
    note = (
        "The paper's interval for K is only that of its uniform input, to within three standard "
        "errors of 10,000 draws. Weighting by surveys is what gives an estimate."
    )
    root_n = math.sqrt(10_000)
    tail_error = width * math.sqrt(0.025 * 0.975) / root_n
    for item, published, computed, error in (
        ("mean", 18_495, low + width / 2, sd / root_n),
        ("sd", 289, sd, sd * math.sqrt(0.2) / root_n),
        ("2.5 percentile", 18_022, low + 0.025 * width, tail_error),
        ("97.5 percentile", 18_972, low + 0.975 * width, tail_error),
    ):
        agrees = abs(computed - published) <= 3 * error
        yield faulty("K draws", item, published, computed, OWN_INPUT, note, agrees)
