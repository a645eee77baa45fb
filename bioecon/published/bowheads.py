"""The three bowhead studies. Only the first publishes its catches as numbers."""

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


def _from_total(method: str, **settings: float | str) -> pd.Series:
    table = classical_estimates(**settings).table  # type: ignore[arg-type]
    return table.set_index("method").loc[method]


def _size_for(model: Model, residual: float) -> float:
    return solve_cases(model, "K", 1915, pd.DataFrame({"@target": [residual]}))[0][-1]["K"]


def woodby_botkin(model: Model) -> Iterator[Check]:
    table = model.need_history().table
    for column, total in (("pelagic", 18_684), ("shore", 3_490)):
        yield check("10.1", f"total {column} kill", total, table.numbers(column).sum(), 0)
    for residual, size in ((1000, 10_369), (100, 10_333), (3000, 10_449)):
        yield check(
            "10.3", f"K for {residual:,} whales in 1915", size, _size_for(model, residual), 1
        )
    # The maximum counts every kill, also the 18 of 1848.
    whole = replace(
        model, file=replace(model.file, spec=model.spec.model_copy(update={"start": None}))
    )
    largest = _size_for(whole.with_parameters({"r": 0}), 3000)
    yield check("10.3", "maximum, with r = 0, to the nearest 1,000", 23_000, largest, 500)
    reason = (
        "The text disagrees with the paper's own Table 10.1, which sums to 20,070 for 1848-1914."
    )
    for item, published, computed in (
        ("kill through 1914", 19_071, largest - 3000),
        ("maximum before rounding", 22_074, largest),
    ):
        yield faulty(
            "text", item, published, computed, MISPRINT, reason, abs(largest - 3000 - 20_070) < 0.5
        )
    for row in published_table("bering-bowhead", "table10_4").itertuples():
        found = _from_total(
            "mitchell",
            peak_catch=row.peak_catch,
            loss=row.loss_rate,
            loss_basis="kill",
            residual=row.residual,
        )
        yield check("10.4", f"{row.stock} peak kill", row.kill, found["kill"], 0.5)
        yield check(
            "10.4",
            f"{row.stock} total, to the nearest {row.rounded_to}",
            row.total,
            found["estimate"],
            row.rounded_to / 2,
        )
    yield check(
        "text",
        "Rice's method",
        4380,
        _from_total("catch-over-r", mean_catch=219, r=model.parameters["r"])["estimate"],
        0.5,
    )


def allen_keay(model: Model) -> Iterator[Check]:
    given = model.parameters
    mitchell = _from_total(
        "mitchell", peak_catch=13_152, loss=given["loss"] - 1, loss_basis="landed", residual=10_000
    )
    yield check("1", "Mitchell's method", 25_782, mitchell["estimate"], 0.5)
    yield check(
        "1",
        "catch over r",
        46_260,
        _from_total("catch-over-r", mean_catch=925.2, r=given["b"] - given["d"])["estimate"],
        0.5,
    )
    size = given["K"] * 107_000 / model.constant(model.scope().name("Nmax"))
    best = maximum_yield(Production(model.with_parameters({"K": size, "loss": 1})))
    note = (
        "Figure 2's values are approximate, and checked to 1%. Its Nmax of 107,000 means K = "
        f"{size:,.0f}, near the paper's estimate for tau = 5 rather than its headline."
    )
    yield check("figure 2", "MSY", 535, best.harvest[0], 5.35, note)
    yield check("figure 2", "stock at MSY", 38_000, best.abundance[0], 380, note)
    kills = load_model(bundled_problems()["bering-bowhead"]).need_history()
    scale = 120_507 / kills.data.to_numpy().sum()
    stand_in = replace(model, own_history=replace(kills, data=kills.data * scale))
    note = (
        "Only the effect of the loss factor is checked, to 0.5%, on a stand-in series: the "
        "Bering Sea kills scaled to the paper's total."
    )
    for loss, published in ((1.15, 50_296), (1.25, 54_659)):
        ratio = _size_for(stand_in.with_parameters({"loss": loss}), 1000) / _size_for(
            stand_in, 1000
        )
        yield check("2", f"K at loss={loss} over K at 1.2", published / 52_477, ratio, 0.005, note)
    for item, published in (
        ("K", 52_477),
        ("K loss=1.15", 50_296),
        ("K loss=1.25", 54_659),
        ("K tau=5", 63_146),
        ("total catch", 120_507),
    ):
        yield not_checkable("2", item, published, _NO_SERIES)


def higdon_ferguson(model: Model) -> Iterator[Check]:
    yield not_checkable("text", "K", 18_500, _NO_SERIES)
    yield not_checkable("text", "total catch", 70_947, _NO_SERIES)
    for row in published_table("canada-greenland-bowhead", "fates").to_dict("records"):
        for fate in ("extinct", "recovered", "fully_recovered"):
            yield not_checkable("fates", f"model {row['model']} {fate}", row[fate], _NO_SERIES)
    best = maximum_yield(Production(model))
    yield check(
        "text", "stock at MSY over K", 0.6, best.abundance[0] / model.parameters["K"], 0.005
    )
    low, high = read_distribution(model.spec.montecarlo.draw["K"], model).arguments
    width = high - low
    sd = (high - low) / math.sqrt(12)
    note = (
        "The paper's interval for K is only that of its uniform input, to within three standard "
        "errors of 10,000 draws. Weighting by surveys is what gives an estimate."
    )
    tail_error = width * math.sqrt(0.025 * 0.975) / 100
    for item, published, computed, error in (
        ("mean", 18_495, low + width / 2, sd / 100),
        ("sd", 289, sd, sd * math.sqrt(0.2) / 100),
        ("2.5 percentile", 18_022, low + 0.025 * width, tail_error),
        ("97.5 percentile", 18_972, low + 0.975 * width, tail_error),
    ):
        agrees = abs(computed - published) <= 3 * error
        yield faulty("K draws", item, published, computed, OWN_INPUT, note, agrees)
