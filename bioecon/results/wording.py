"""Phrases and abridged tables that several results share."""

import math
from collections.abc import Mapping

import pandas as pd

from bioecon.model.model import Model
from bioecon.output.terminal import number

_COSTS = {"payoff": "cost", "npv": "present_cost"}
MOST_SHOWN = 6  # members of a family of controls


def hidden_states(model: Model) -> list[str]:
    """The states that a reader is spared."""
    return model.equations.state_names if model.equations.is_large else []


def abridged(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """With totals in place of many states, or of a large family of controls, and costs as costs."""
    equations, table = model.equations, table.copy()
    groups = {"abundance": hidden_states(model)} | {
        f"{family} total": [*members]
        for family, members in equations.families.items()
        if len(members) > MOST_SHOWN and members.keys() <= {*equations.control_names}
    }
    for total, names in groups.items():
        if names and {*names} <= {*table} and total not in table:
            counted = total == "abundance"
            if not (counted and equations.abundance_name in {*table} - {*names}):
                sums = (
                    model.abundance_at(table) if counted else table[names].sum(axis=1, min_count=1)
                )
                table.insert(table.columns.get_loc(names[0]), total, sums)
    if equations.minimises:
        costs = {name: cost for name, cost in _COSTS.items() if name in table}
        table[[*costs]] = 0 - table[[*costs]]
        table = table.drop(columns=[*costs.values()], errors="ignore").rename(columns=costs)
    forms = ("{}", "shadow_{}", "final_{}", "{}_lower", "{}_upper")
    spared = [form.format(name) for names in groups.values() for name in names for form in forms]
    return table.drop(columns=spared, errors="ignore")


def describe(model: Model, point: Mapping[str, float]) -> str:
    """A point in words, like `X = 1,516,129, P = 376,586`."""
    if model.equations.is_large:
        return f"abundance {number(model.abundance_at(point))}"
    return ", ".join(f"{name} = {number(point[name])}" for name in model.equations.state_names)


def with_interval(estimate: float, lower: float | None, upper: float | None) -> str:
    """Rounded to what the 95% interval leaves known."""
    if lower is None or upper is None or not lower < upper < math.inf:
        return rounded(estimate, 4)
    places = 1 - math.floor(math.log10(upper - lower))
    middle, low, high = (
        rounded(round(value, max(places, 1 - math.floor(math.log10(abs(value) or 1)))), 12)
        for value in (estimate, lower, upper)
    )
    return f"{middle} (95% interval {low} to {high})"


def rounded(value: float, digits: int = 3) -> str:
    """For prose: so many significant figures, and large numbers in words."""
    short = float(f"{value:.{digits}g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if size <= abs(short) < 1e15:
            return f"{number(short / size, digits)} {word}"
    return number(short, min(max(digits, 3), 9))
