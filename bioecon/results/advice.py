"""The recommendation in words: a quota, the policy behind it, its value and its risks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bioecon.errors import listing
from bioecon.output.terminal import number, significant
from bioecon.policy.choice import LATE, TOLERATED_RISK, Recommendation, aim_of
from bioecon.policy.scenarios import ScenarioRun, Trial
from bioecon.policy.setting import TRUTH
from bioecon.results.wording import amount, chance, joined, rounded

_SAFE = (
    f"at most a {TOLERATED_RISK:.0%} chance of a critical stock in each year, and at most a "
    f"{TOLERATED_RISK:.0%} chance of collapse"
)


def recommendation(advice: Recommendation) -> Iterator[str]:
    """Yield the sentences of the answer: a quota, or why there is none, or the best policy."""
    trial = advice.trial
    table = advice.table
    judged = advice.judged
    if advice.has_choice:
        followed = judged[judged["can_be_followed"]]
        if judged["safe"][0]:
            yield from _quota(trial, followed, advice.msy)
        else:
            yield from _none_is_safe(trial, followed)
        yield from _designs(trial, judged)
        yield from _cost_of_ignorance(trial, judged)
    elif advice.needs_truth:
        yield _none_to_follow(trial, table, advice.stated_catch)
    elif len(trial.cases) > 1:
        yield _best_by_case(trial, table)
    else:
        yield _most_valuable(trial, table)


def _named(trial: Trial, name: str) -> str:
    label = trial.chosen[name].label
    return f'"{name}"' + f" ({label})" * bool(label)


def _when(trial: Trial) -> str:
    return str(trial.model.first_year + trial.start or "the first year")


def _catch(trial: Trial, size: float) -> str:
    return f"{rounded(size)} {trial.model.equations.unit('harvest')}".rstrip()


def _percent(share: float) -> str:
    """Near the limit, a whole percentage would hide which side of it a risk is on."""
    return f"{share:.1%}" if abs(share - TOLERATED_RISK) < 0.01 else chance(share)


def _risks(trial: Trial, row: pd.Series) -> str:
    if not trial.replicates.count:
        return f"Without noise, the stock becomes critical in {row['risk_2']:.0%} of the cases."
    pooled = f" ({_percent(row['worst_risk_3'])} in the worst case)" * bool(trial.truths)
    return (
        f"In its worst year the chance of a critical stock is {_percent(row['risk_3'])}{pooled}, "
        f"and its chance of collapse is {_percent(row['p_collapse'])}."
    )


def _design(trial: Trial, row: pd.Series) -> str:
    return joined([f"{name} = {number(row[name])}" for name in trial.designs])


def _takes(trial: Trial, row: pd.Series) -> str:
    """A policy's first quota, or its range."""
    sizes = [row["quota"]] if np.isfinite(row["quota"]) else row[["quota_lower", "quota_upper"]]
    return f"{' to '.join(_catch(trial, size) for size in sizes)} in {_when(trial)}"


def _kind(trial: Trial) -> str:
    return "policies based on data" if trial.is_stock_uncertain else "policies"


def _most(trial: Trial) -> str:
    return "earns most" if aim_of(trial) == "npv" else "yields most"


def _chosen(trial: Trial, row: pd.Series) -> str:
    return _named(trial, row["scenario"]) + f" with {_design(trial, row)}" * bool(trial.designs)


def _value_and_risks(trial: Trial, followed: pd.DataFrame) -> Iterator[str]:
    """Of the first policy."""
    aim = aim_of(trial)
    best = followed.iloc[0]
    measure = "present value" if aim == "npv" else "mean harvest"
    pooled = ", with the cases weighted alike," * bool(trial.truths)
    value = amount(trial.model, aim, significant(followed).iloc[0])
    yield f"Over {best['years']} years{pooled} its {measure} is {value}."
    yield _risks(trial, best)


def _quota(trial: Trial, followed: pd.DataFrame, msy: float) -> Iterator[str]:
    best = followed.iloc[0]
    aim = aim_of(trial)
    is_set = np.isfinite(best["quota"]) and not trial.designs  # a design may be only an idea
    if is_set:
        yield f"Set a quota of {_catch(trial, best['quota'])} for {_when(trial)}."
    if len(followed) == 1:
        yield f"The policy is {_chosen(trial, best)}."
    elif followed["safe"].sum() == 1 and not best["mean_harvest"]:
        yield f"Of the {_kind(trial)}, only {_chosen(trial, best)} has {_SAFE}."
    else:
        yield f"Of the {_kind(trial)} with {_SAFE}, {_chosen(trial, best)} {_most(trial)}."
    if not is_set:
        unknown = ", depending on what is not yet known" * int(np.isnan(best["quota"]))
        yield f"It takes {_takes(trial, best)}{unknown}."
    yield from _value_and_risks(trial, followed)
    if trial.replicates.count and best["first_overfishing"] >= TOLERATED_RISK:
        yield f"The chance of overfishing in {_when(trial)} is {chance(best['first_overfishing'])}."
    if is_set and best["quota"] > msy:
        yield f"The quota is above the MSY of {_catch(trial, msy)}, so it will have to fall."
    richest = followed.loc[followed[aim].idxmax()]
    if richest[aim] > best[aim]:
        risk = f"its chance of a critical stock reaches {_percent(richest['risk_3'])}"
        if richest["p_collapse"] > TOLERATED_RISK:
            risk = _fate(richest)
        yield f'"{richest["scenario"]}" would give more, {rounded(richest[aim])}, but {risk}.'


def _none_is_safe(trial: Trial, followed: pd.DataFrame) -> Iterator[str]:
    safest = followed.iloc[0]
    yield f"No quota is recommended: none of the {_kind(trial)} is safe enough, with {_SAFE}."
    yield f"The safest is {_chosen(trial, safest)}, which takes {_takes(trial, safest)}."
    yield from _value_and_risks(trial, followed)
    if safest["first_risk"] <= TOLERATED_RISK:
        return
    already = f"{_percent(safest['first_risk'])} in {_when(trial)}"
    yield f"The chance of a critical stock is already {already}, which no policy can change."
    rebuilding = followed[followed[["late_risk_3", "p_collapse"]].max(axis=1) <= TOLERATED_RISK]
    if len(rebuilding) > 1:
        best = rebuilding.loc[rebuilding[aim_of(trial)].idxmax()]
        yield (
            f"Of those that bring it under {TOLERATED_RISK:.0%} within {best['years'] - LATE} "
            f"years and avoid collapse, {_chosen(trial, best)} {_most(trial)}, and takes "
            f"{_takes(trial, best)}."
        )


def _designs(trial: Trial, judged: pd.DataFrame) -> Iterator[str]:
    """What the surveys are worth."""
    if not trial.designs:
        return
    aim = aim_of(trial)
    followed = judged[judged["can_be_followed"]]
    best = followed.drop_duplicates(trial.designs).sort_values(trial.designs)
    safe = best[best["safe"]]
    unsafe = best[~best["safe"]]
    if len(safe):
        parts = [f"{rounded(row[aim])} with {_design(trial, row)}" for _, row in safe.iterrows()]
        shown = [*parts[:8], "and so on"] if len(parts) > 8 else parts
        yield f"The best safe policy gives {'; '.join(shown)}."
    if len(safe) and len(unsafe):
        designs = (_design(trial, row) for _, row in unsafe.iterrows())
        yield f"None is safe with {listing(designs, 4)}."


def _cost_of_ignorance(trial: Trial, judged: pd.DataFrame) -> Iterator[str]:
    knowing = judged[judged["knows"] == TRUTH]
    best = judged.iloc[0]
    aim = aim_of(trial)
    if knowing.empty or not (best["safe"] and trial.is_stock_uncertain):
        return
    rival = knowing.iloc[0]
    gap = best["cost_of_ignorance"]
    if not gap > 0:
        yield "No safe policy here that knows the true stock does better."
        return
    unit = trial.model.equations.unit("payoff" if aim == "npv" else "harvest")
    cost = f"{rounded(gap, 2)} {unit}".rstrip() + " a year" * (aim != "npv")
    yield (
        f'Not knowing the stock costs {cost}: "{rival["scenario"]}", which sees the truth, would '
        f"give {rounded(rival[aim])}."
    )


def _span(trial: Trial, tried: ScenarioRun) -> str:
    low, _, high = tried.outcome.first_quota
    return f"{_catch(trial, low)} to {_catch(trial, high)} in {_when(trial)}"


def _none_to_follow(trial: Trial, table: pd.DataFrame, stated_catch: float) -> str:
    row = table.loc[table[aim_of(trial)].idxmax()]
    name = row["scenario"]
    tried = trial.first_tried(name)
    words = "No quota is recommended: every policy here sees the true stock, which is uncertain."
    if trial.start or len(trial.cases) > 1:
        return f"{words} Add one that acts on surveys, or a fixed quota."
    stated = float(f"{stated_catch:.3g}")
    return (
        f"{words} Depending on the truth, {_named(trial, name)} takes {_span(trial, tried)}, and "
        f"at the stated stock {_catch(trial, stated)}. Seeing the truth, {_fate(row)}. To test "
        f'that quota, use `rule="quota({stated:.12g})"`.'
    )


def _best_by_case(trial: Trial, table: pd.DataFrame) -> str:
    aim = aim_of(trial)
    keys = [*trial.cases[0].labels]
    ranked = table.dropna(subset=aim).sort_values(aim, ascending=False, kind="stable")
    counts = ranked.drop_duplicates(keys)["scenario"].value_counts()
    parts = [f'"{name}" in {count}' for name, count in counts.items()]
    return f"Of the {len(trial.cases)} cases, the most valuable policy is {joined(parts)}."


def _fate(row: pd.Series) -> str:
    if pd.notna(row.get("p_collapse")):
        return f"its chance of collapse is {chance(row['p_collapse'])}"
    return f"it leaves the stock in the {row['zone']} zone"


def _safe(table: pd.DataFrame, measure: str) -> tuple[str, pd.DataFrame, pd.Series]:
    """What makes a policy safe, those that are, and the safest."""
    if "p_collapse" in table and table["p_collapse"].notna().any():
        safest = table.sort_values(["p_collapse", measure], ascending=[True, False]).iloc[0]
        test = f" with at most a {TOLERATED_RISK:.0%} chance of collapse"
        return test, table[table["p_collapse"] <= TOLERATED_RISK], safest
    test = " that do not leave the stock critical" * bool(table["zone"].notna().any())
    return test, table[table["zone"] != "critical"], table.loc[table["final"].idxmax()]


def _most_valuable(trial: Trial, table: pd.DataFrame) -> str:
    """Where no quota is at stake: the best of the safe policies, and what a riskier one adds."""
    model = trial.model
    # A scenario with its own parameters is another world, and no policy to choose.
    alike = table[[not trial.chosen[name].parameters for name in table["scenario"]]]
    table = alike if alike["mean_harvest"].notna().any() else table
    is_paid = table["npv"].notna().any()
    table = table.dropna(subset="mean_harvest")
    if table.empty:
        return "The harvest has no value under any of these policies, so they cannot be ranked."
    if not (is_paid or model.is_harvest):
        return "There is no payoff by which to rank these policies."
    measure, most = ("npv", "earns most") if is_paid else ("mean_harvest", "yields most")
    test, safe, safest = _safe(table, measure)
    best = table.loc[table[measure].idxmax()]
    chosen = safe.loc[safe[measure].idxmax()] if len(safe) else safest
    name = _named(trial, chosen["scenario"])
    if len(table) == 1:
        lead = f"The policy is {name}."
    elif len(safe):
        lead = f"Of the policies{test}, {name} {most}."
    else:
        lead = f"There are no policies{test}. The safest is {name}."
    row = significant(table).loc[chosen.name]
    tried = trial.first_tried(chosen["scenario"])
    takes = f"{amount(model, 'first_harvest', row)} in {_when(trial)}"
    if not np.isclose(tried.outcome.first_quota[0], tried.outcome.first_quota[-1], atol=0):
        takes = f"{_span(trial, tried)}, depending on the replicate"
    facts = [f"it takes {takes}"] * model.is_harvest
    facts.append(
        f"its {'present value' if is_paid else 'mean harvest'} is {amount(model, measure, row)}"
    )
    words = f"{lead} I{joined([*facts, _fate(chosen)] if test else facts)[1:]}."
    if best[measure] > chosen[measure]:
        words += (
            f' "{best["scenario"]}" {most} of all, {rounded(best[measure])}, but {_fate(best)}.'
        )
    if trial.judged and not trial.is_far_sighted(trial.chosen[tried.name]):
        words += " It plans only to the horizon: for advice, give the scenario `beyond = 150`."
    return words
