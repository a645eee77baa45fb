"""Phrases and abridged tables that several results share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from bioecon.errors import listing
from bioecon.model.model import Model
from bioecon.model.variables import Variable
from bioecon.output.terminal import number
from bioecon.results.labels import in_words

_COSTS = {"payoff": "cost", "npv": "present_cost"}
KINDS = {
    "interior": "no bound binds",
    "satiated": "the payoff is at its peak, so that more stock would be worth nothing",
    "corner": "a bound binds",
}
_MEASURED_AS = {
    **dict.fromkeys(["npv", "value", "value_lost", "cost", "present_cost"], "payoff"),
    **dict.fromkeys(["first_harvest", "mean_harvest", "msy", "quota"], "harvest"),
    **dict.fromkeys(["final", "lowest", "nadir"], "abundance"),
}
MOST_SHOWN = 6  # members of a family of controls


def hidden_states(model: Model) -> list[str]:
    """The states that a reader is spared."""
    spared = model.equations.state_names if model.equations.is_large else []
    return [name for name in spared if name not in model.shown_states]


def abridged(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """With totals in place of many states, or of a large family of controls, and costs as costs."""
    equations = model.equations
    table = table.copy()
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
    """A point in words, like `X = 1.516 million, P = 376,600`."""
    if model.equations.is_large:
        return f"abundance {rounded(model.abundance_at(point), 4)}"
    return ", ".join(f"{name} = {rounded(point[name], 4)}" for name in model.equations.state_names)


def defined(kinds: Iterable[str]) -> str:
    """What these kinds of steady state are."""
    present = set(kinds)
    return " ".join(
        f"{kind.title()} means that {words}." for kind, words in KINDS.items() if kind in present
    )


def units_of(model: Model, columns: Iterable[str]) -> str:
    """A sentence for a caption."""
    groups: dict[str, list[str]] = {}
    for name in columns:
        if unit := model.equations.unit(_MEASURED_AS.get(name, name)):
            groups.setdefault(unit, []).append(
                name if name in model.equations.variable_names else in_words(model, name)
            )
    return " ".join(f"In {unit}: {listing(names, 4)}." for unit, names in groups.items())


def amount(model: Model, name: str, row: Mapping[str, Any]) -> str:
    """The entry `name` of a row, with its unit and any interval."""
    unit = model.equations.unit(_MEASURED_AS.get(name, name))
    return with_interval(row[name], row.get(f"{name}_lower"), row.get(f"{name}_upper"), unit)


def estimated(model: Model, rows: pd.DataFrame, name: str, centre: str = "estimate") -> str:
    """The same from `rows` of estimates, which are indexed by name. A parameter has no unit."""
    estimate, lower, upper = rows.loc[name, [centre, "lower", "upper"]]
    unit = "" if name in model.parameters else model.equations.unit(_MEASURED_AS.get(name, name))
    return with_interval(estimate, lower, upper, unit)


def levels(model: Model, row: Mapping[str, Any], variables: Sequence[Variable]) -> str:
    """Like `pups at 396,000 and seals at 2.2 million`."""
    if variables is model.equations.states and model.equations.is_large:
        return (
            f"the abundance at {amount(model, 'abundance', {'abundance': model.abundance_at(row)})}"
        )
    parts = [f"{in_prose(v)} at {amount(model, v.name, row)}" for v in variables]
    return joined([*parts[:3], "so on"] if len(parts) > 4 else parts)


def in_prose(variable: Variable) -> str:
    if (label := variable.label) == variable.name:
        return label
    return f"the {label[0].lower() if label[1:2].islower() else label[0]}{label[1:]}"


def joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def with_interval(estimate: float, lower: float | None, upper: float | None, unit: str = "") -> str:
    """Rounded to what the 95% interval leaves known."""
    if lower is None or upper is None or not 0 < upper - lower < math.inf:
        return f"{rounded(estimate, 4)} {unit}".rstrip()
    places = 1 - math.floor(math.log10(upper - lower))
    middle, low, high = (
        rounded(round(value, max(places, 1 - math.floor(math.log10(abs(value) or 1)))), 9)
        for value in (estimate, lower, upper)
    )
    return f"{middle} {unit}".rstrip() + f" (95% interval {low} to {high})"


def chance(share: float) -> str:
    """A simulated probability, which is not known to be 0 or 1."""
    return "under 1%" if share < 0.005 else "over 99%" if share > 0.995 else f"{share:.0%}"


def rounded(value: float, digits: int = 3) -> str:
    """For prose: so many significant figures, and large numbers in words."""
    short = float(f"{value:.{digits}g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if size <= abs(short) < 1e15:
            return f"{number(short / size, digits)} {word}"
    return number(short, min(max(digits, 3), 9))
