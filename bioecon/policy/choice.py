"""Which policy to recommend under uncertainty, and so which quota.

Policies are judged over a fixed span, so the choice does not depend on the horizon. The truths of a
grid are pooled with equal weights. A policy is safe if it meets ICES's test, that in no year is the
chance of the critical zone above 5%, and if its chance of ever collapsing is no greater.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from bioecon.dynamics.landmarks import MSY, stated_landmarks
from bioecon.errors import InputError
from bioecon.model.model import Model
from bioecon.model.shocks import OBSERVATION, certain
from bioecon.numerics import tolerances
from bioecon.policy.scenarios import Trial, Tried
from bioecon.policy.setting import DATA, TRUTH

TOLERATED = 0.05
LATE = 10  # the last years of the span, by which a depleted stock should have been rebuilt
_AVERAGED = ("npv", "mean_harvest", "p_collapse", "risk_2", "green", "aav")


@dataclass(frozen=True)
class Advice:
    """A finished trial, with all that its recommendation rests on."""

    trial: Trial
    table: pd.DataFrame  # each scenario's measures, up to the horizon
    details: dict[str, pd.DataFrame]
    judged: pd.DataFrame  # from `judged_policies`
    has_choice: bool = False  # whether a manager could follow some policy that was judged
    needs_truth: bool = False  # whether every policy sees a true stock that is uncertain
    msy: float = np.nan  # to set beside a recommended quota
    stated_catch: float = np.nan  # if `needs_truth`, what the best policy takes of the stated stock


def advise(trial: Trial) -> Advice:
    """Run the trial, and judge its policies."""
    table, details = trial.run()
    judged = judged_policies(trial)
    advice = Advice(trial, table, details, judged)
    if len(judged) and judged["can_be_followed"][0]:
        is_set = judged["safe"][0] and np.isfinite(judged["quota"][0]) and not trial.designs
        return replace(advice, has_choice=True, msy=_stated_msy(trial.model) if is_set else np.nan)
    all_see_truth = all(tried.ready.knows == TRUTH for tried in trial.tried)
    if not (trial.judged and trial.is_stock_uncertain and all_see_truth):
        return advice
    advice = replace(advice, needs_truth=True)
    if trial.start or len(trial.cases) > 1:
        return advice
    best = table.loc[table[aim_of(trial)].idxmax(), "scenario"]
    return replace(advice, stated_catch=_catch_at_the_stated_stock(trial.first_tried(best)))


def _stated_msy(model: Model) -> float:
    try:
        return stated_landmarks(model, [MSY.name])[MSY.name]
    except InputError:
        return np.nan


def judged_policies(trial: Trial) -> pd.DataFrame:
    """A row for each design and policy that was tried in every truth, with the best first.

    `recommended` marks at most one. If none is safe, the first is the safest that can be followed.
    """

    def group_of(one: Tried) -> tuple:
        return (*(one.case.labels[name] for name in trial.designs), one.name)

    # A scenario with its own parameters is another world, and no policy to choose.
    alike = [one for one in trial.tried if one.judged and not trial.chosen[one.name].parameters]
    truths = len({tuple(case.labels[name] for name in trial.truths) for case in trial.cases})
    groups = ([*group] for _, group in groupby(sorted(alike, key=group_of), key=group_of))
    table = pd.DataFrame([_pooled(trial, group) for group in groups if len(group) == truths])
    if table.empty:
        return table
    if trial.model.equations.payoff is None:
        table[["npv", "npv_lower", "npv_upper"]] = np.nan
    table["safe"] = (table["risk_3"] <= TOLERATED) & (table["p_collapse"] <= TOLERATED)
    table["can_be_followed"] = (table["knows"] == DATA) | (not trial.is_stock_uncertain)
    danger = table[["risk_3", "risk_1", "p_collapse"]].mul(~table["safe"], axis=0)
    keys = [-table[aim_of(trial)], *(danger[name] for name in danger.columns[::-1])]
    table = table.iloc[np.lexsort([*keys, ~table["safe"], ~table["can_be_followed"]])]
    table = table.reset_index(drop=True)
    table["recommended"] = (table.index == 0) & table["safe"] & table["can_be_followed"]
    knowing = table.loc[table["safe"] & ~table["can_be_followed"], aim_of(trial)]
    gaps = knowing.iloc[0] - table[aim_of(trial)] if len(knowing) else np.nan
    return table.assign(cost_of_ignorance=np.where(table["can_be_followed"], gaps, np.nan))


def aim_of(trial: Trial) -> str:
    return "mean_harvest" if trial.model.equations.payoff is None else "npv"


def _pooled(trial: Trial, group: Sequence[Tried]) -> dict[str, Any]:
    outcomes = [one.judged for one in group if one.judged]
    measures = pd.DataFrame([outcome.measures for outcome in outcomes])
    if "p_collapse" not in measures:  # one run, with nothing uncertain
        measures["p_collapse"] = 1.0 * (measures["lowest"] < trial.collapse * trial.zones.reference)
    critical = np.mean([outcome.critical_years for outcome in outcomes], axis=0)
    lows, middles, highs = np.array([outcome.first_quota for outcome in outcomes]).T
    low = lows.min()
    high = highs.max()
    is_one_figure = high - low <= tolerances.RESIDUAL * abs(high)
    has_interval = len(outcomes) == 1 and "npv_lower" in measures
    return {
        **{name: group[0].case.labels[name] for name in trial.designs},
        "scenario": group[0].name,
        "knows": group[0].ready.knows,
        "year": trial.model.first_year + trial.start,
        "quota": middles[0] if is_one_figure else np.nan,
        "quota_lower": low,
        "quota_upper": high,
        "years": trial.judged - trial.start,
        **measures[[*_AVERAGED]].mean(),
        "npv_lower": measures["npv_lower"][0] if has_interval else np.nan,
        "npv_upper": measures["npv_upper"][0] if has_interval else np.nan,
        "risk_1": critical.mean(),
        "risk_3": critical.max(),
        "worst_risk_3": measures["risk_3"].max(),
        "first_risk": critical[0],
        "late_risk_3": critical[-LATE:].max(),
        "first_overfishing": np.mean([outcome.first_overfishing for outcome in outcomes]),
    }


def _catch_at_the_stated_stock(tried: Tried) -> float:
    """What a policy takes in its first year, with the stated parameters and no noise."""
    projection = tried.ready.projection
    risk = projection.risk
    noise = projection.noise(0, 0, 1)
    noise |= {name: 0 * rows for name, rows in noise.items() if rows.ndim == 2}
    if risk.observation_sd:
        noise[OBSERVATION.name] += risk.observation_sd / 2  # at which the error is 1
    plain = replace(projection, risk=certain(risk.model))
    prepared, _ = plain.decided(plain.prepare(noise), 1)
    return float(plain.run(prepared, 1, end=1)[0]["first_quota"][0])
