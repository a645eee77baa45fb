"""The choice of a policy to recommend under uncertainty, and so of a quota.

Policies are judged over a fixed span, so the choice does not depend on the horizon. The truths of a
grid are pooled with equal weights. A policy is safe if it meets ICES's test, that in no year is the
chance of the critical zone above 5%, and if its chance of ever collapsing is no greater. The choice
is the most valuable safe policy that a manager could follow.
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
from bioecon.policy.scenarios import ScenarioRun, Trial
from bioecon.policy.setting import DATA, TRUTH

TOLERATED_RISK = 0.05  # the greatest chance of a critical stock, or of collapse, that is safe
LATE = 10  # the last years of the span, by which a depleted stock should have been rebuilt
_AVERAGED = ("npv", "mean_harvest", "p_collapse", "risk_2", "green", "aav")  # over the truths


@dataclass(frozen=True)
class Recommendation:
    """A finished trial, with all that its recommendation rests on."""

    trial: Trial
    table: pd.DataFrame  # each scenario's measures, up to the horizon
    details: dict[str, pd.DataFrame]  # the further tables of `Trial.run`
    judged: pd.DataFrame  # from `judge_policies`
    has_choice: bool = False  # whether a manager could follow some policy that was judged
    needs_truth: bool = False  # whether every policy sees a true stock that is uncertain
    msy: float = np.nan  # to set beside a recommended quota
    stated_catch: float = np.nan  # if `needs_truth`, what the best policy takes of the stated stock


def advise(trial: Trial) -> Recommendation:
    """Run the trial, and judge its policies."""
    table, details = trial.run()
    judged = judge_policies(trial)
    advice = Recommendation(trial, table, details, judged)
    if len(judged) and judged["can_be_followed"][0]:
        sets_quota = judged["safe"][0] and np.isfinite(judged["quota"][0]) and not trial.designs
        msy = _stated_msy(trial.model) if sets_quota else np.nan
        return replace(advice, has_choice=True, msy=msy)
    all_see_truth = all(tried.ready.knows == TRUTH for tried in trial.tried)
    if not (trial.judged and trial.is_stock_uncertain and all_see_truth):
        return advice
    advice = replace(advice, needs_truth=True)
    if trial.start or len(trial.cases) > 1:  # there is then no one stated stock
        return advice
    best = table.loc[table[aim_of(trial)].idxmax(), "scenario"]
    return replace(advice, stated_catch=_catch_at_the_stated_stock(trial.first_tried(best)))


def aim_of(trial: Trial) -> str:
    """Return the measure by which policies are ranked: value, or with no payoff the mean catch."""
    return "mean_harvest" if trial.model.equations.payoff is None else "npv"


def _stated_msy(model: Model) -> float:
    """Return MSY at the stated parameters, or NaN if the model has none."""
    try:
        return stated_landmarks(model, [MSY.name])[MSY.name]
    except InputError:
        return np.nan


def judge_policies(trial: Trial) -> pd.DataFrame:
    """Return a row for each design and policy that was tried in every truth, with the best first.

    `recommended` marks at most one. If none is safe, the first is the safest that can be followed.
    A policy's `cost_of_ignorance` is what the best safe one that cannot be followed would add.
    """
    table = pd.DataFrame([_pool_truths(trial, group) for group in _candidates(trial)])
    if table.empty:
        return table
    aim = aim_of(trial)
    if trial.model.equations.payoff is None:
        table[["npv", "npv_lower", "npv_upper"]] = np.nan
    table["safe"] = (table["risk_3"] <= TOLERATED_RISK) & (table["p_collapse"] <= TOLERATED_RISK)
    table["can_be_followed"] = (table["knows"] == DATA) | (not trial.is_stock_uncertain)
    table = _best_first(table, aim)
    table["recommended"] = (table.index == 0) & table["safe"] & table["can_be_followed"]
    knowing_truth = table.loc[table["safe"] & ~table["can_be_followed"], aim]
    gaps = knowing_truth.iloc[0] - table[aim] if len(knowing_truth) else np.nan
    return table.assign(cost_of_ignorance=np.where(table["can_be_followed"], gaps, np.nan))


def _candidates(trial: Trial) -> list[list[ScenarioRun]]:
    """Return, for each design and policy that was judged in every truth, its run in each."""

    def design_and_name(tried: ScenarioRun) -> tuple:
        return (*(tried.case.labels[name] for name in trial.designs), tried.name)

    # A scenario with its own parameters is another world, and no policy to choose.
    eligible = [
        tried for tried in trial.tried if tried.judged and not trial.chosen[tried.name].parameters
    ]
    eligible.sort(key=design_and_name)
    groups = [list(group) for _, group in groupby(eligible, key=design_and_name)]
    truths = {tuple(case.labels[name] for name in trial.truths) for case in trial.cases}
    return [group for group in groups if len(group) == len(truths)]


def _best_first(table: pd.DataFrame, aim: str) -> pd.DataFrame:
    """Sort the policies: those that can be followed first, and among them the safe ones first.

    Safe policies are in the order of their `aim`. The others are in the order of their risks.
    """
    risks = [
        np.where(table["safe"], 0.0, table[name]) for name in ("risk_3", "risk_1", "p_collapse")
    ]
    keys = [~table["can_be_followed"], ~table["safe"], *risks, -table[aim]]
    order = np.lexsort(keys[::-1])  # it sorts by its last key first
    return table.iloc[order].reset_index(drop=True)


def _pool_truths(trial: Trial, group: Sequence[ScenarioRun]) -> dict[str, Any]:
    """Return the row of one design and policy, from its runs in truths that weigh alike.

    The yearly chances of a critical stock are averaged before the worst year is found. `quota` is
    NaN unless the first quota is the same throughout its 95% range, in every truth.
    """
    outcomes = [tried.judged for tried in group if tried.judged]
    measures = pd.DataFrame([outcome.measures for outcome in outcomes])
    if "p_collapse" not in measures:  # one run, with nothing uncertain
        collapses = measures["lowest"] < trial.collapse * trial.zones.reference
        measures["p_collapse"] = collapses.astype(float)
    critical = np.mean([outcome.critical_years for outcome in outcomes], axis=0)
    lows, medians, highs = np.array([outcome.first_quota for outcome in outcomes]).T
    low = lows.min()
    high = highs.max()
    is_one_figure = high - low <= tolerances.RESIDUAL * abs(high)
    has_interval = len(outcomes) == 1 and "npv_lower" in measures
    first = group[0]
    return {
        **{name: first.case.labels[name] for name in trial.designs},
        "scenario": first.name,
        "knows": first.ready.knows,
        "year": trial.model.first_year + trial.start,
        "quota": medians[0] if is_one_figure else np.nan,
        "quota_lower": low,
        "quota_upper": high,
        "years": trial.judged - trial.start,
        **measures[list(_AVERAGED)].mean(),
        "npv_lower": measures["npv_lower"][0] if has_interval else np.nan,
        "npv_upper": measures["npv_upper"][0] if has_interval else np.nan,
        "risk_1": critical.mean(),
        "risk_3": critical.max(),
        "worst_risk_3": measures["risk_3"].max(),
        "first_risk": critical[0],
        "late_risk_3": critical[-LATE:].max(),
        "first_overfishing": np.mean([outcome.first_overfishing for outcome in outcomes]),
    }


def _catch_at_the_stated_stock(tried: ScenarioRun) -> float:
    """Return what a policy asks for in its first year, with the stated parameters and no noise."""
    projection = tried.ready.projection
    risk = projection.risk
    noise = projection.noise(seed=0, block=0, size=1)
    noise |= {name: 0 * rows for name, rows in noise.items() if rows.ndim == 2}  # the yearly noise
    if risk.observation_sd:
        noise[OBSERVATION.name] += risk.observation_sd / 2  # at which the error is 1
    as_stated = replace(projection, risk=certain(risk.model))
    prepared, _ = as_stated.with_decisions(as_stated.prepare(noise), 1)
    tallies, _ = as_stated.run(prepared, 1, end=1)
    return float(tallies["first_quota"][0])
