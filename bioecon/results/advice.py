"""The answer of `scenarios` in words: a quota, the policy behind it, its value and its risks.

Under uncertainty `policy/choice.py` has ranked the policies already, with the best first, and the
functions here read the rows of that ranking. Where no quota is at stake there is no such ranking,
and the answer names the most valuable policy in the main table that is safe.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bioecon.errors import joined, listing
from bioecon.output.terminal import number, significant
from bioecon.policy.choice import LATE, TOLERATED_RISK, Recommendation, aim_of
from bioecon.policy.scenarios import ScenarioRun, Trial
from bioecon.policy.setting import TRUTH
from bioecon.results.wording import amount, chance, rounded

_SAFETY_TEST = (
    f"at most a {TOLERATED_RISK:.0%} chance of a critical stock in each year, and at most a "
    f"{TOLERATED_RISK:.0%} chance of collapse"
)
# For each measure by which policies can be ranked: its name, and what the best policy does.
_AIM_NAMES = {"npv": "present value", "mean_harvest": "mean harvest"}
_DOES_BEST = {"npv": "earns most", "mean_harvest": "yields most"}
NEAR_THE_LIMIT = 0.01  # a risk this close to the tolerated one is given with a decimal
MOST_DESIGNS = 8  # of the surveys, whose values the answer lists


def recommendation(advice: Recommendation) -> Iterator[str]:
    """Yield the sentences of the answer: a quota, or why there is none, or the best policy."""
    trial = advice.trial
    table = advice.table
    judged = advice.judged
    if advice.has_choice:
        candidates = judged[judged["can_be_followed"]]
        if judged["safe"][0]:
            yield from _recommend_quota(trial, candidates, advice.msy)
        else:
            yield from _none_is_safe(trial, candidates)
        if trial.designs:
            yield from _value_by_design(trial, candidates)
        yield from _cost_of_ignorance(trial, judged)
    elif advice.needs_truth:
        yield _none_can_be_followed(trial, table, advice.stated_catch)
    elif len(trial.cases) > 1:
        yield _best_by_case(trial, table)
    else:
        yield from _most_valuable(trial, table)


def _quoted_name(trial: Trial, name: str) -> str:
    """Return a scenario's name in quotation marks, with any label in brackets."""
    label = trial.chosen[name].label
    return f'"{name}" ({label})' if label else f'"{name}"'


def _survey_design(trial: Trial, row: pd.Series) -> str:
    """Return the design of the surveys in a row, like "lag = 1 and I.sd = 0.2"."""
    return joined([f"{name} = {number(row[name])}" for name in trial.designs])


def _policy_name(trial: Trial, row: pd.Series) -> str:
    """Return the name of a row's policy, with the design of its surveys if that was varied."""
    name = _quoted_name(trial, row["scenario"])
    return f"{name} with {_survey_design(trial, row)}" if trial.designs else name


def _candidates_name(trial: Trial) -> str:
    """Return what the policies that may be recommended are called."""
    return "policies based on data" if trial.is_stock_uncertain else "policies"


def _first_year(trial: Trial) -> str:
    """Return the year in which management begins. Year 0 is called "the first year"."""
    year = trial.model.first_year + trial.start
    return str(year) if year else "the first year"


def _catch(trial: Trial, size: float) -> str:
    """Return a catch in words, with its unit."""
    return f"{rounded(size)} {trial.model.equations.unit('harvest')}".rstrip()


def _first_quota(trial: Trial, row: pd.Series) -> str:
    """Return a ranked policy's first quota and its year, or a range if there is no one figure."""
    if np.isfinite(row["quota"]):
        quota = _catch(trial, row["quota"])
    else:
        quota = f"{_catch(trial, row['quota_lower'])} to {_catch(trial, row['quota_upper'])}"
    return f"{quota} in {_first_year(trial)}"


def _first_quota_range(trial: Trial, run: ScenarioRun) -> str:
    """Return the 95% range of a run's first quota over its replicates, and its year."""
    low, _, high = run.outcome.first_quota
    return f"{_catch(trial, low)} to {_catch(trial, high)} in {_first_year(trial)}"


def _percent(risk: float) -> str:
    """Return a risk as a percentage, with a decimal if it is needed to tell whether it is safe."""
    return f"{risk:.1%}" if abs(risk - TOLERATED_RISK) < NEAR_THE_LIMIT else chance(risk)


def _fate(row: pd.Series) -> str:
    """Return a clause with a policy's chance of collapse or, if it has none, its last zone."""
    if pd.notna(row.get("p_collapse")):
        return f"its chance of collapse is {chance(row['p_collapse'])}"
    return f"it leaves the stock in the {row['zone']} zone"


def _recommend_quota(trial: Trial, candidates: pd.DataFrame, msy: float) -> Iterator[str]:
    """Yield the recommendation of the first of the `candidates`, which is safe.

    A quota is set only if it is one figure, and no design of the surveys was varied, since a design
    may be only an idea. The last sentence names any unsafe policy that would give more.
    """
    best = candidates.iloc[0]
    aim = aim_of(trial)
    year = _first_year(trial)
    sets_quota = np.isfinite(best["quota"]) and not trial.designs
    if sets_quota:
        yield f"Set a quota of {_catch(trial, best['quota'])} for {year}."

    name = _policy_name(trial, best)
    policies = _candidates_name(trial)
    if len(candidates) == 1:
        yield f"The policy is {name}."
    elif candidates["safe"].sum() == 1 and not best["mean_harvest"]:
        yield f"Of the {policies}, only {name} has {_SAFETY_TEST}."
    else:
        yield f"Of the {policies} with {_SAFETY_TEST}, {name} {_DOES_BEST[aim]}."
    if not sets_quota:
        caveat = ", depending on what is not yet known" if np.isnan(best["quota"]) else ""
        yield f"It takes {_first_quota(trial, best)}{caveat}."

    yield from _value_and_risks(trial, candidates)
    if trial.replicates.count and best["first_overfishing"] >= TOLERATED_RISK:
        yield f"The chance of overfishing in {year} is {chance(best['first_overfishing'])}."
    if sets_quota and best["quota"] > msy:
        yield f"The quota is above the MSY of {_catch(trial, msy)}, so it will have to fall."

    richest = candidates.loc[candidates[aim].idxmax()]
    if richest[aim] > best[aim]:
        if richest["p_collapse"] > TOLERATED_RISK:
            risk = _fate(richest)
        else:
            risk = f"its chance of a critical stock reaches {_percent(richest['risk_3'])}"
        yield f'"{richest["scenario"]}" would give more, {rounded(richest[aim])}, but {risk}.'


def _value_and_risks(trial: Trial, candidates: pd.DataFrame) -> Iterator[str]:
    """Yield what the first of the `candidates` earns, and then what it risks."""
    aim = aim_of(trial)
    best = candidates.iloc[0]
    pooling = ", with the cases weighted alike," if trial.truths else ""
    value = amount(trial.model, aim, significant(candidates).iloc[0])
    yield f"Over {best['years']} years{pooling} its {_AIM_NAMES[aim]} is {value}."

    if not trial.replicates.count:
        yield f"Without noise, the stock becomes critical in {best['risk_2']:.0%} of the cases."
        return
    critical = _percent(best["risk_3"])
    if trial.truths:
        critical += f" ({_percent(best['worst_risk_3'])} in the worst case)"
    yield (
        f"In its worst year the chance of a critical stock is {critical}, and its chance of "
        f"collapse is {_percent(best['p_collapse'])}."
    )


def _none_is_safe(trial: Trial, candidates: pd.DataFrame) -> Iterator[str]:
    """Yield the refusal of a quota, and the figures of the safest of the `candidates`.

    If the first year's risk is itself too high, no policy could pass. The best of those that
    rebuild the stock is then named too, if there is a choice of them.
    """
    safest = candidates.iloc[0]
    aim = aim_of(trial)
    policies = _candidates_name(trial)
    yield f"No quota is recommended: none of the {policies} is safe enough, with {_SAFETY_TEST}."
    yield f"The safest is {_policy_name(trial, safest)}, which takes {_first_quota(trial, safest)}."
    yield from _value_and_risks(trial, candidates)
    if safest["first_risk"] <= TOLERATED_RISK:
        return
    already = f"{_percent(safest['first_risk'])} in {_first_year(trial)}"
    yield f"The chance of a critical stock is already {already}, which no policy can change."
    lasting_risk = candidates[["late_risk_3", "p_collapse"]].max(axis=1)
    rebuilding = candidates[lasting_risk <= TOLERATED_RISK]
    if len(rebuilding) > 1:
        best = rebuilding.loc[rebuilding[aim].idxmax()]
        yield (
            f"Of those that bring it under {TOLERATED_RISK:.0%} within {best['years'] - LATE} "
            f"years and avoid collapse, {_policy_name(trial, best)} {_DOES_BEST[aim]}, and takes "
            f"{_first_quota(trial, best)}."
        )


def _value_by_design(trial: Trial, candidates: pd.DataFrame) -> Iterator[str]:
    """Yield the value of the best safe policy under each design of the surveys.

    The differences show what the surveys are worth. Nothing is yielded if no policy is ever safe.
    """
    aim = aim_of(trial)
    best_by_design = candidates.drop_duplicates(trial.designs).sort_values(trial.designs)
    safe = best_by_design[best_by_design["safe"]]
    unsafe = best_by_design[~best_by_design["safe"]]
    if not len(safe):
        return
    values = [
        f"{rounded(row[aim])} with {_survey_design(trial, row)}" for _, row in safe.iterrows()
    ]
    if len(values) > MOST_DESIGNS:
        values = [*values[:MOST_DESIGNS], "and so on"]
    yield f"The best safe policy gives {'; '.join(values)}."
    if len(unsafe):
        designs = [_survey_design(trial, row) for _, row in unsafe.iterrows()]
        yield f"None is safe with {listing(designs, 4)}."


def _cost_of_ignorance(trial: Trial, judged: pd.DataFrame) -> Iterator[str]:
    """Yield what the best safe policy that sees the true stock would add to the recommended one."""
    seeing_truth = judged[judged["knows"] == TRUTH]
    best = judged.iloc[0]
    if seeing_truth.empty or not (best["safe"] and trial.is_stock_uncertain):
        return
    gap = best["cost_of_ignorance"]  # NaN if none of those policies is safe
    if not gap > 0:
        yield "No safe policy here that knows the true stock does better."
        return
    aim = aim_of(trial)
    unit = trial.model.equations.unit("payoff" if aim == "npv" else "harvest")
    cost = f"{rounded(gap, 2)} {unit}".rstrip()
    if aim != "npv":
        cost += " a year"
    rival = seeing_truth.iloc[0]
    yield (
        f'Not knowing the stock costs {cost}: "{rival["scenario"]}", which sees the truth, would '
        f"give {rounded(rival[aim])}."
    )


def _none_can_be_followed(trial: Trial, table: pd.DataFrame, stated_catch: float) -> str:
    """Return the refusal of a quota when every policy sees a true stock that is uncertain.

    Where there is one stated stock, it suggests a test of the best policy's `stated_catch` there.
    """
    best = table.loc[table[aim_of(trial)].idxmax()]
    name = best["scenario"]
    run = trial.first_tried(name)
    refusal = "No quota is recommended: every policy here sees the true stock, which is uncertain."
    if trial.start or len(trial.cases) > 1:
        return f"{refusal} Add one that acts on surveys, or a fixed quota."
    quota = float(f"{stated_catch:.3g}")
    return (
        f"{refusal} Depending on the truth, {_quoted_name(trial, name)} takes "
        f"{_first_quota_range(trial, run)}, and at the stated stock {_catch(trial, quota)}. Seeing "
        f'the truth, {_fate(best)}. To test that quota, use `rule="quota({quota:.12g})"`.'
    )


def _best_by_case(trial: Trial, table: pd.DataFrame) -> str:
    """Return the number of a grid's cases in which each policy is the most valuable."""
    aim = aim_of(trial)
    varied = list(trial.cases[0].labels)
    ranked = table.dropna(subset=aim).sort_values(aim, ascending=False, kind="stable")
    wins = ranked.drop_duplicates(varied)["scenario"].value_counts()
    parts = [f'"{name}" in {count}' for name, count in wins.items()]
    return f"Of the {len(trial.cases)} cases, the most valuable policy is {joined(parts)}."


def _most_valuable(trial: Trial, table: pd.DataFrame) -> Iterator[str]:
    """Yield the answer where no quota is at stake: the best safe policy, and any that gives more.

    If no policy is safe, the safest is named.
    """
    # A scenario with its own parameters is another world, and no policy to choose.
    comparable = table[[not trial.chosen[name].parameters for name in table["scenario"]]]
    if comparable["mean_harvest"].notna().any():
        table = comparable
    has_payoff = table["npv"].notna().any()
    table = table.dropna(subset="mean_harvest")
    if table.empty:
        yield "The harvest has no value under any of these policies, so they cannot be ranked."
        return
    if not (has_payoff or trial.model.is_harvest):
        yield "There is no payoff by which to rank these policies."
        return

    aim = "npv" if has_payoff else "mean_harvest"
    test, safe, safest = _apply_safety_test(table, aim)
    richest = table.loc[table[aim].idxmax()]
    chosen = safe.loc[safe[aim].idxmax()] if len(safe) else safest
    name = _quoted_name(trial, chosen["scenario"])
    if len(table) == 1:
        yield f"The policy is {name}."
    elif len(safe):
        yield f"Of the policies{test}, {name} {_DOES_BEST[aim]}."
    else:
        yield f"There are no policies{test}. The safest is {name}."

    figures = significant(table).loc[chosen.name]
    run = trial.first_tried(chosen["scenario"])
    facts = []
    if trial.model.is_harvest:
        facts.append(f"it takes {_first_harvest(trial, run, figures)}")
    facts.append(f"its {_AIM_NAMES[aim]} is {amount(trial.model, aim, figures)}")
    if test:
        facts.append(_fate(chosen))
    sentence = joined(facts)
    yield f"{sentence[0].upper()}{sentence[1:]}."

    if richest[aim] > chosen[aim]:
        yield (
            f'"{richest["scenario"]}" {_DOES_BEST[aim]} of all, {rounded(richest[aim])}, but '
            f"{_fate(richest)}."
        )
    if trial.judged and not trial.is_far_sighted(trial.chosen[run.name]):
        yield "It plans only to the horizon: for advice, give the scenario `beyond = 150`."


def _apply_safety_test(table: pd.DataFrame, aim: str) -> tuple[str, pd.DataFrame, pd.Series]:
    """Return the test of safety in words, the rows that pass it, and the safest row.

    The test is on the chance of collapse, if that was measured, and otherwise on the zone in which
    the stock ends. With no zones either, every row passes and the words are "".
    """
    if "p_collapse" in table and table["p_collapse"].notna().any():
        test = f" with at most a {TOLERATED_RISK:.0%} chance of collapse"
        safest = table.sort_values(["p_collapse", aim], ascending=[True, False]).iloc[0]
        return test, table[table["p_collapse"] <= TOLERATED_RISK], safest
    test = " that do not leave the stock critical" if table["zone"].notna().any() else ""
    safest = table.loc[table["final"].idxmax()]
    return test, table[table["zone"] != "critical"], safest


def _first_harvest(trial: Trial, run: ScenarioRun, row: pd.Series) -> str:
    """Return a run's first harvest and its year, or a range if the replicates differ in it."""
    percentiles = run.outcome.first_quota
    if np.isclose(percentiles[0], percentiles[-1], atol=0):
        return f"{amount(trial.model, 'first_harvest', row)} in {_first_year(trial)}"
    return f"{_first_quota_range(trial, run)}, depending on the replicate"
