"""Butterworth, Korrûbel & Punt (2002): HITTER runs in Tables 3-14, and fits in 15 and 16."""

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
_USUAL = dict(zip(SETTINGS[1:], [1, 1, 1, 1, 1600, 2, 0.04, 8, 5, 0.6, 21113]))
_HITTER_TOLERANCE = {"slope": 0.011, "K": 2, "nmin_year": 0}  # ratios: 0.006
_FITTER_TOLERANCE = {
    "b": 0.003,
    "slope": 0.02,
    "msyr": 0.1,
    "msyr_1plus": 0.1,
}  # sizes: 0.1%; ratios: 0.01
_SPREAD_TOLERANCE = {
    "cv": 0.05,
    "bootstrap_lower": 0.2,
    "bootstrap_upper": 0.2,
    "likelihood_ratio_lower": 0.15,
    "likelihood_ratio_upper": 0.15,
}
_UNSTABLE = 1.5  # points: a bootstrap's upper limit that is further off than this differs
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
    yield from hitter_checks(model)
    published = published_table("gray-whale", "fitter").fillna({"fault": ""})
    for (method, mu, sigma2), rows in published.groupby(["method", "mu_c", "sigma2"], sort=False):
        case = model.with_parameters({"mu_c": mu, "mu_a": mu, "sigma2": sigma2})
        yield from _fitter_checks(case, f"{method} mu={mu:g} sigma2={sigma2:g}", rows)


def hitter_runs() -> pd.DataFrame:
    table = (
        published_table("gray-whale", "hitter")
        .fillna({"fault": ""})
        .rename(columns={"target": "@target"})
    )
    return table.assign(msyr=table["msyr"] / 100).astype(dict.fromkeys(SETTINGS, float))


def hitter_checks(model: Model) -> Iterator[Check]:
    published = hitter_runs()
    cases = published[SETTINGS].drop_duplicates().reset_index(drop=True)
    roots = dict(
        zip(cases.itertuples(index=False, name=None), solve_cases(model, "K", 1988, cases))
    )
    for settings, rows in published.groupby(SETTINGS, sort=False):
        found = roots[settings]
        chosen = dict(zip(SETTINGS, settings))
        # The paper follows no rule among several roots; one root must serve all of a run's values.
        root = min(
            found,
            key=lambda r: sum(
                abs(r.get(s, math.inf) - v) for s, v in zip(rows["statistic"], rows["value"])
            ),
        )
        several = (
            (
                f"The run has {len(found)} roots; the paper's is number {root['root']}, K = "
                f"{root['K']:.2f}."
            )
            if len(found) > 1
            else ""
        )
        label = " ".join(
            [
                f"msyr={chosen['msyr']:g}",
                *(
                    f"{n.lstrip('@')}={chosen[n]:g}"
                    for n, usual in _USUAL.items()
                    if chosen[n] != usual
                ),
            ]
        )
        for row in rows.itertuples():
            computed = root.get(row.statistic, math.nan)
            tolerance = _HITTER_TOLERANCE.get(row.statistic, 0.006)
            head = (row.table, f"{row.statistic} {label}", row.value, computed)
            copied = (
                row.table[:-1] in ("4", "5", "6")
                and chosen["mu_k"] == chosen["mu_c"] == chosen["mu_a"] == 1
            )
            if copied:  # from Table 3a, so compared more loosely with the run that it claims to be
                tolerance = 0.02 if row.statistic == "slope" else 0.01
            if not row.fault:
                yield check(*head, tolerance, several)
            elif copied:
                twin = roots[tuple((chosen | {"aboriginal": 0.0}).values())][-1]
                yield faulty(
                    *head,
                    *_FAULTS[row.fault],
                    abs(twin.get(row.statistic, math.nan) - row.value) <= tolerance,
                )
            else:
                status, reason = _FAULTS[row.fault]
                yield faulty(
                    *head,
                    status,
                    f"{reason} {several}".strip(),
                    _borne_out(model, row, root, chosen, tolerance),
                )


def _borne_out(
    model: Model, row: Any, root: Mapping[str, float], chosen: Mapping[str, float], tolerance: float
) -> bool:
    computed = root.get(row.statistic, math.nan)
    if row.fault == "digit lost":
        return 0 <= computed - row.value < 0.1
    if row.fault != "imprecise root":
        return abs(computed + row.value) <= tolerance
    case = model.with_parameters(
        {name: value for name, value in chosen.items() if name in model.parameters}
    )
    sizes = Statistics(Replay(case))({"K": root["K"] + np.array([0, 1e-7])})["n_1988"]
    return abs(sizes[1] - sizes[0]) / 1e-7 > 1e5


def _in_paper_units(values: Mapping[str, float]) -> dict[str, float]:
    """Rates as percentages, and b for 1/q."""
    return {n: 100 * v if n.startswith("msyr") else v for n, v in values.items()} | {
        "b": 1 / values["q"]
    }


def _hitter_column(model: Model) -> dict[str, float]:
    """Hit the 1988 size, with the MSYR that best fits the counts alone."""
    likelihood = Likelihood(Replay(model))

    def run(msyr: float) -> tuple[float, dict[str, float]]:
        root = solve_cases(model, "K", 1988, pd.DataFrame({"msyr": [msyr], "@target": [21113.0]}))[
            0
        ][-1]
        score = likelihood({"msyr": msyr, "K": root["K"]})
        misfit = score.residuals[likelihood.observed, 0].var() if root["roots"] else math.inf
        return misfit, root | {"msyr": msyr, "q": math.exp(score.log_q[0, 0])}

    return run(
        minimize_scalar(lambda msyr: run(msyr)[0], bounds=(0.03, 0.075), options={"xatol": 1e-5}).x
    )[1]


def _misfit_at_published(model: Model, published: Mapping[str, float]) -> tuple[float, float]:
    """The nll and the 1900 size of the trajectory with the published K and 1988 size."""
    frame = pd.DataFrame({"K": [published["K"]], "@target": [published["n_1988"]]})
    root = min(
        solve_cases(model, "msyr", 1988, frame)[0],
        key=lambda r: abs(100 * r["msyr"] - published["msyr"]),
    )
    return Likelihood(Replay(model))({"K": published["K"], "msyr": root["msyr"]}).nll[0], root.get(
        "n_1900", math.nan
    )


def _fitter_checks(model: Model, label: str, rows: pd.DataFrame) -> Iterator[Check]:
    estimates = rows[rows["kind"] == "estimate"].set_index("statistic")["value"]
    found: dict[str, Mapping[str, float]] = {}
    if label.startswith("hitter"):
        found["estimate"] = _in_paper_units(_hitter_column(model))
    elif (rows["kind"] == "estimate").all():
        estimation = Estimation(model.reaching_surveys(), model.spec.fit.estimate)
        values = {name: v[0] for name, v in estimation.quantities(estimation.best).items()}
        found["estimate"] = _in_paper_units(values | {"nll": estimation.nll})
    else:
        refits = 500 if (rows["kind"] == "cv").any() else 0
        table = fitted(model, (), refits, defaults.SEED).table.set_index("name")
        found["estimate"] = _in_paper_units(table["estimate"].to_dict())
        columns = {
            "bootstrap_lower": "lower",
            "bootstrap_upper": "upper",
            "likelihood_ratio_lower": "profile_lower",
            "likelihood_ratio_upper": "profile_upper",
        }
        if "cv" in table:
            found |= {
                kind: _in_paper_units(table[column].to_dict()) for kind, column in columns.items()
            } | {"cv": table["cv"].to_dict()}
    reason = ""
    confirmed = False
    if (rows["fault"] == "not the minimum").any():
        nll, size = _misfit_at_published(model, estimates.to_dict())
        excess = 2 * (nll - found["estimate"]["nll"])
        reason = (
            f"The paper's column ({label}) is a valid trajectory but not the minimum: its sum of "
            f"squares is {excess:.2f} higher. The true minimum is shown."
        )
        confirmed = excess > 0.01 and abs(size / estimates["n_1900"] - 1) < 1e-3
    for row in rows.itertuples():
        computed = found[row.kind][row.statistic]
        tolerance = _SPREAD_TOLERANCE.get(row.kind) or _FITTER_TOLERANCE.get(
            row.statistic, 1e-3 * row.value if row.value > 100 else 0.01
        )
        head = (
            row.table,
            f"{row.statistic} {'' if row.kind == 'estimate' else row.kind + ' '}{label}",
            row.value,
            computed,
        )
        plain = check(*head, tolerance)
        if plain.status != REPRODUCED and row.kind == "bootstrap_upper":
            why = "The bootstrap's upper limit rests on a few extreme refits, and is not matched."
            yield faulty(*head, UNMATCHED, why, abs(computed - row.value) <= _UNSTABLE)
        elif plain.status == REPRODUCED or not row.fault:
            yield plain
        elif row.fault == "inconsistent":
            implied = estimates["n_1988"] * math.exp(-20 * estimates["slope"] / 100)
            why = (
                f"Its own column's 1988 size and slope imply about {round(implied, -2):,.0f}, as "
                "in the neighbouring columns."
            )
            yield faulty(*head, MISPRINT, why, abs(computed / implied - 1) < 0.02)
        else:
            yield faulty(*head, UNMATCHED, reason, confirmed)
