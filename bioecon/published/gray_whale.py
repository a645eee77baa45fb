"""This module checks the gray whale of Butterworth, Korrûbel & Punt (2002).

A HITTER run, in Tables 3-14, solves for the K at which the stock hits a target size in 1988. A
FITTER run, in Tables 15 and 16, estimates K and the rate at MSY (MSYR) from the census.

The bundled tables have a row for each published value. Its `fault` says why it is not expected to
match, if it is not, and the checks here test that reason.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from bioecon import defaults
from bioecon.dynamics.replay import Replay
from bioecon.dynamics.statistics import Statistics
from bioecon.history.estimation import Estimation
from bioecon.history.fit import fitted
from bioecon.history.likelihood import Likelihood
from bioecon.history.solutions import solve_cases
from bioecon.model.model import Model
from bioecon.published.checks import (
    MISPRINT,
    REPRODUCED,
    UNMATCHED,
    Check,
    check,
    faulty,
    published_table,
)

# The columns that identify a HITTER run: its parameters, and its target.
SETTINGS = [
    "msyr",
    "aboriginal",
    "mu_k",
    "mu_c",
    "mu_a",
    "aboriginal_start",
    "female_ratio",
    "M",
    "tm",
    "tr",
    "msyl",
    "@target",
]
_SIZE_IN_1988 = 21113.0  # the usual target
# A run's label names only the settings that differ from these.
_USUAL = {
    "aboriginal": 1,
    "mu_k": 1,
    "mu_c": 1,
    "mu_a": 1,
    "aboriginal_start": 1600,
    "female_ratio": 2,
    "M": 0.04,
    "tm": 8,
    "tr": 5,
    "msyl": 0.6,
    "@target": _SIZE_IN_1988,
}

# Tolerances are absolute, in the paper's units. These are by statistic, and any other is a ratio.
_HITTER_TOLERANCE = {"slope": 0.011, "K": 2, "nmin_year": 0}
_HITTER_RATIO_TOLERANCE = 0.006
# A column that is copied from Table 3a is compared more loosely with the run that it claims to be.
_COPIED_TOLERANCE = {"slope": 0.02}
_COPIED_OTHER_TOLERANCE = 0.01
# For an estimate, any other statistic is a ratio, or if it is large a number of whales.
_FITTER_TOLERANCE = {"b": 0.003, "slope": 0.02, "msyr": 0.1, "msyr_1plus": 0.1}
_FITTER_RATIO_TOLERANCE = 0.01
_FITTER_SIZE_TOLERANCE = 1e-3  # relative
_LARGEST_RATIO = 100
# These are by the kind of value, for those that measure an estimate's uncertainty.
_SPREAD_TOLERANCE = {
    "cv": 0.05,
    "bootstrap_lower": 0.2,
    "bootstrap_upper": 0.2,
    "likelihood_ratio_lower": 0.15,
    "likelihood_ratio_upper": 0.15,
}
_UNSTABLE = 1.5  # points: a bootstrap's upper limit that is further off than this differs

_REFITS = 500  # in a bootstrap
# The column of a fit's table that holds each kind of published limit.
_LIMIT_COLUMNS = {
    "bootstrap_lower": "lower",
    "bootstrap_upper": "upper",
    "likelihood_ratio_lower": "profile_lower",
    "likelihood_ratio_upper": "profile_upper",
}
_K_STEP = 1e-7  # whales, for the slope of the 1988 size by K
_STEEP = 1e5  # from such a slope, a root needs more precision than the paper's

# The status and the reason of each `fault` in the HITTER tables.
_FAULTS = {
    "repeats 3a": (
        MISPRINT,
        (
            "The column for mu = 1 is copied from Table 3a, which has no aboriginal catches. It "
            "matches the model without them."
        ),
    ),
    "stray sign": (
        MISPRINT,
        "The minus sign is stray: the size matches, and the neighbouring rows need a plus.",
    ),
    "sign lost": (
        UNMATCHED,
        "The scan of Table 8 drops minus signs, so the sign cannot be read. The size matches.",
    ),
    "digit lost": (
        UNMATCHED,
        "The scan has lost the second decimal. The digits that remain match.",
    ),
    "imprecise root": (
        UNMATCHED,
        (
            "The 1988 size moves by over 100,000 whales for each whale of K, so the paper's root "
            "was probably not precise enough."
        ),
    ),
}


def checks(model: Model) -> Iterator[Check]:
    """Yield the checks of Tables 3-14, and then those of each column of Tables 15 and 16."""
    yield from _hitter_checks(model)
    published = published_table("gray-whale", "fitter").fillna({"fault": ""})
    for (method, mu, sigma2), rows in published.groupby(["method", "mu_c", "sigma2"], sort=False):
        case = model.with_parameters({"mu_c": mu, "mu_a": mu, "sigma2": sigma2})
        yield from _fitter_checks(case, method, f"{method} mu={mu:g} sigma2={sigma2:g}", rows)


def hitter_runs() -> pd.DataFrame:
    """Return a row for each value in Tables 3-14, with its `SETTINGS` in the model's units."""
    table = published_table("gray-whale", "hitter").fillna({"fault": ""})
    table = table.rename(columns={"target": "@target"})
    return table.assign(msyr=table["msyr"] / 100).astype(dict.fromkeys(SETTINGS, float))


def _hitter_checks(model: Model) -> Iterator[Check]:
    """Solve every run of Tables 3-14 for K, and check each of its published statistics."""
    published = hitter_runs()
    cases = published[SETTINGS].drop_duplicates().reset_index(drop=True)
    solutions = solve_cases(model, "K", 1988, cases)
    roots_by_run = dict(zip(cases.itertuples(index=False, name=None), solutions))
    for run, rows in published.groupby(SETTINGS, sort=False):
        settings = dict(zip(SETTINGS, run))
        roots = roots_by_run[run]
        root = _nearest_root(roots, rows)
        root_note = ""
        if len(roots) > 1:
            root_note = (
                f"The run has {len(roots)} roots; the paper's is number {root['root']}, K = "
                f"{root['K']:.2f}."
            )
        label = _run_label(settings)
        for row in rows.itertuples():
            item = f"{row.statistic} {label}"
            computed = root.get(row.statistic, math.nan)
            is_copied = _is_copied(row.table, settings)
            if is_copied:
                tolerance = _COPIED_TOLERANCE.get(row.statistic, _COPIED_OTHER_TOLERANCE)
            else:
                tolerance = _HITTER_TOLERANCE.get(row.statistic, _HITTER_RATIO_TOLERANCE)
            if not row.fault:
                yield check(row.table, item, row.value, computed, tolerance, root_note)
                continue
            status, reason = _FAULTS[row.fault]
            if is_copied:
                without_aboriginal = tuple((settings | {"aboriginal": 0.0}).values())
                original = roots_by_run[without_aboriginal][-1]
                confirmed = abs(original.get(row.statistic, math.nan) - row.value) <= tolerance
            else:
                reason = f"{reason} {root_note}".strip()
                confirmed = _confirms_fault(model, row, root, settings, tolerance)
            yield faulty(row.table, item, row.value, computed, status, reason, confirmed)


def _nearest_root(roots: list[dict[str, Any]], rows: pd.DataFrame) -> dict[str, Any]:
    """Return the root whose statistics are nearest to a run's published `rows`, in total.

    The paper follows no rule among several roots, but one root must serve all of a run's values.
    """

    def distance(root: Mapping[str, float]) -> float:
        published = zip(rows["statistic"], rows["value"])
        return sum(abs(root.get(name, math.inf) - value) for name, value in published)

    return min(roots, key=distance)


def _run_label(settings: Mapping[str, float]) -> str:
    """Return a run's MSYR and its unusual settings, like "msyr=0.04 mu_c=1.5"."""
    unusual = [name for name, usual in _USUAL.items() if settings[name] != usual]
    return " ".join(f"{name.lstrip('@')}={settings[name]:g}" for name in ["msyr", *unusual])


def _is_copied(table: str, settings: Mapping[str, float]) -> bool:
    """Return whether a run is in a column for mu = 1 of Tables 4-6, which repeats Table 3a."""
    number = table[:-1]  # without its letter
    is_unscaled = settings["mu_k"] == settings["mu_c"] == settings["mu_a"] == 1
    return number in ("4", "5", "6") and is_unscaled


def _confirms_fault(
    model: Model,
    row: Any,
    root: Mapping[str, float],
    settings: Mapping[str, float],
    tolerance: float,
) -> bool:
    """Return whether the computed `root` bears out the `fault` of one published HITTER value."""
    computed = root.get(row.statistic, math.nan)
    if row.fault == "digit lost":
        return 0 <= computed - row.value < 0.1
    if row.fault == "imprecise root":
        case = model.with_parameters(
            {name: value for name, value in settings.items() if name in model.parameters}
        )
        sizes = Statistics(Replay(case))({"K": root["K"] + np.array([0, _K_STEP])})["n_1988"]
        return abs(sizes[1] - sizes[0]) / _K_STEP > _STEEP
    return abs(computed + row.value) <= tolerance  # a sign is stray or lost


def _in_paper_units(values: Mapping[str, float]) -> dict[str, float]:
    """Return `values` with rates as percentages, and with the paper's b, which is 1/q."""
    converted = {
        name: 100 * value if name.startswith("msyr") else value for name, value in values.items()
    }
    converted["b"] = 1 / values["q"]
    return converted


def _hitter_column(model: Model) -> dict[str, float]:
    """Return the statistics of the run that hits the 1988 size with the best-fitting MSYR.

    That MSYR minimises the variance of the census's residuals, and so ignores the prior on b.
    """
    likelihood = Likelihood(Replay(model))

    def run(msyr: float) -> tuple[float, dict[str, float]]:
        """Return the variance of the residuals at this MSYR, and the run's statistics."""
        case = pd.DataFrame({"msyr": [msyr], "@target": [_SIZE_IN_1988]})
        (roots,) = solve_cases(model, "K", 1988, case)
        root = roots[-1]
        score = likelihood({"msyr": msyr, "K": root["K"]})
        variance = score.residuals[likelihood.observed, 0].var() if root["roots"] else math.inf
        return variance, root | {"msyr": msyr, "q": math.exp(score.log_q[0, 0])}

    best = minimize_scalar(lambda msyr: run(msyr)[0], bounds=(0.03, 0.075), options={"xatol": 1e-5})
    _, statistics = run(best.x)
    return statistics


def _computed_column(model: Model, method: str, kinds: pd.Series) -> dict[str, Mapping[str, float]]:
    """Return one column of Tables 15 and 16 in the paper's units, by kind and then by statistic.

    Limits and CVs are computed only if the published `kinds` need them.
    """
    if method == "hitter":
        return {"estimate": _in_paper_units(_hitter_column(model))}
    if (kinds == "estimate").all():
        estimation = Estimation(model.reaching_surveys(), model.spec.fit.estimate)
        quantities = estimation.quantities(estimation.best)
        values = {name: batch[0] for name, batch in quantities.items()}
        return {"estimate": _in_paper_units(values | {"nll": estimation.nll})}
    refits = _REFITS if (kinds == "cv").any() else 0
    table = fitted(model, (), refits, defaults.SEED).table.set_index("name")
    column: dict[str, Mapping[str, float]] = {}
    column["estimate"] = _in_paper_units(table["estimate"].to_dict())
    if "cv" in table:
        for kind, heading in _LIMIT_COLUMNS.items():
            column[kind] = _in_paper_units(table[heading].to_dict())
        column["cv"] = table["cv"].to_dict()
    return column


def _misfit_at_published(model: Model, published: Mapping[str, float]) -> tuple[float, float]:
    """Return the nll and the 1900 size of the trajectory with the published K and 1988 size."""
    case = pd.DataFrame({"K": [published["K"]], "@target": [published["n_1988"]]})
    (roots,) = solve_cases(model, "msyr", 1988, case)
    nearest = min(roots, key=lambda root: abs(100 * root["msyr"] - published["msyr"]))
    score = Likelihood(Replay(model))({"K": published["K"], "msyr": nearest["msyr"]})
    return score.nll[0], nearest.get("n_1900", math.nan)


def _not_the_minimum(
    model: Model, label: str, published: pd.Series, least_nll: float
) -> tuple[str, bool]:
    """Return why the `published` estimates are not the best fit, and whether that is confirmed.

    It is if their trajectory fits worse than `least_nll`, and yet has the published size in 1900.
    """
    nll, size_in_1900 = _misfit_at_published(model, published.to_dict())
    excess = 2 * (nll - least_nll)  # in the paper's sum of squares
    reason = (
        f"The paper's column ({label}) is a valid trajectory but not the minimum: its sum of "
        f"squares is {excess:.2f} higher. The true minimum is shown."
    )
    is_same_trajectory = abs(size_in_1900 / published["n_1900"] - 1) < _FITTER_SIZE_TOLERANCE
    return reason, excess > 0.01 and is_same_trajectory


def _fitter_tolerance(row: Any) -> float:
    """Return the absolute tolerance of one published value in Tables 15 and 16."""
    if row.kind in _SPREAD_TOLERANCE:
        return _SPREAD_TOLERANCE[row.kind]
    if row.statistic in _FITTER_TOLERANCE:
        return _FITTER_TOLERANCE[row.statistic]
    if row.value > _LARGEST_RATIO:
        return _FITTER_SIZE_TOLERANCE * row.value
    return _FITTER_RATIO_TOLERANCE


def _fitter_checks(model: Model, method: str, label: str, rows: pd.DataFrame) -> Iterator[Check]:
    """Check the published `rows` of one column of Tables 15 and 16.

    A value that is reproduced counts as such, even if it has a `fault`.
    """
    estimates = rows[rows["kind"] == "estimate"].set_index("statistic")["value"]
    column = _computed_column(model, method, rows["kind"])
    column_reason = ""
    column_confirmed = False
    if (rows["fault"] == "not the minimum").any():
        least_nll = column["estimate"]["nll"]
        column_reason, column_confirmed = _not_the_minimum(model, label, estimates, least_nll)
    for row in rows.itertuples():
        computed = column[row.kind][row.statistic]
        quantity = row.statistic if row.kind == "estimate" else f"{row.statistic} {row.kind}"
        item = f"{quantity} {label}"
        plain = check(row.table, item, row.value, computed, _fitter_tolerance(row))
        is_unstable = row.kind == "bootstrap_upper"
        if plain.status == REPRODUCED or not (row.fault or is_unstable):
            yield plain
            continue
        if is_unstable:
            status = UNMATCHED
            reason = (
                "The bootstrap's upper limit rests on a few extreme refits, and is not matched."
            )
            confirmed = abs(computed - row.value) <= _UNSTABLE
        elif row.fault == "inconsistent":
            # This is the size in 1968. The slope is in percent a year, from then to 1988.
            implied = estimates["n_1988"] * math.exp(-20 * estimates["slope"] / 100)
            status = MISPRINT
            reason = (
                f"Its own column's 1988 size and slope imply about {round(implied, -2):,.0f}, as "
                "in the neighbouring columns."
            )
            confirmed = abs(computed / implied - 1) < 0.02
        else:
            status = UNMATCHED
            reason = column_reason
            confirmed = column_confirmed
        yield faulty(row.table, item, row.value, computed, status, reason, confirmed)
