"""Which of some policies to recommend, and at what risk."""

from collections.abc import Mapping

import pandas as pd

from bioecon.model.model import Model
from bioecon.output.terminal import significant
from bioecon.results.wording import amount, chance, joined, rounded

TOLERATED = 0.05  # chance of collapse


def _fate(row: pd.Series) -> str:
    if pd.notna(row.get("p_collapse")):
        return f"its chance of collapse is {chance(row['p_collapse'])}"
    return f"it leaves the stock {row['zone']}"


def _safe(table: pd.DataFrame, measure: str) -> tuple[str, pd.DataFrame, pd.Series]:
    """What makes a policy safe, those that are, and the safest."""
    if "p_collapse" in table and table["p_collapse"].notna().any():
        safest = table.sort_values(["p_collapse", measure], ascending=[True, False]).iloc[0]
        test = f" with at most a {TOLERATED:.0%} chance of collapse"
        return test, table[table["p_collapse"] <= TOLERATED], safest
    test = " that do not leave the stock critical" * bool(table["zone"].notna().any())
    return test, table[table["zone"] != "critical"], table.loc[table["final"].idxmax()]


def recommendation(model: Model, table: pd.DataFrame, labels: Mapping[str, str | None]) -> str:
    """The most valuable of the safe policies in `table`, and what a riskier one would add."""
    is_paid, table = table["npv"].notna().any(), table.dropna(subset="mean_harvest")
    if not (is_paid or model.is_harvest):
        return "There is no payoff by which to rank these policies."
    measure, most = ("npv", "earns most") if is_paid else ("mean_harvest", "yields most")
    test, safe, safest = _safe(table, measure)
    best = table.loc[table[measure].idxmax()]
    chosen = safe.loc[safe[measure].idxmax()] if len(safe) else safest
    name = f'"{chosen["scenario"]}"' + (
        f" ({label})" if (label := labels[chosen["scenario"]]) else ""
    )
    if len(table) == 1:
        lead = f"The policy is {name}."
    elif len(safe):
        lead = f"Of the policies{test}, {name} {most}."
    else:
        lead = f"There are no policies{test}. The safest is {name}."
    row = significant(table).loc[chosen.name]
    when = model.first_year or "the first year"
    facts = [f"it takes {amount(model, 'first_harvest', row)} in {when}"] * model.is_harvest
    facts.append(
        f"its {'present value' if is_paid else 'mean harvest'} is {amount(model, measure, row)}"
    )
    words = f"{lead} I{joined([*facts, _fate(chosen)] if test else facts)[1:]}."
    if best[measure] > chosen[measure]:
        words += (
            f' "{best["scenario"]}" {most} of all, {rounded(best[measure])}, but {_fate(best)}.'
        )
    return words
