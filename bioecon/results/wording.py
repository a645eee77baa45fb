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
MOST_NAMED = 4  # in one sentence
MOST_SHOWN = 6  # members of a family of controls


def hidden_states(model: Model) -> list[str]:
    """The states that a reader is spared."""
    spared = model.equations.state_names if model.equations.is_large else []
    kept = {*model.shown_states, model.equations.abundance_name}
    return [name for name in spared if name not in kept]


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
            is_variable = name in model.equations.variable_names
            words = name if is_variable else f"the {in_words(model, name)}"
            groups.setdefault(unit, []).append(words)
    sentences = []
    for unit, names in groups.items():
        subject = joined(names) if len(names) <= MOST_NAMED else listing(names, MOST_NAMED)
        verb = "is" if len(names) == 1 else "are"
        sentences.append(f"{as_opening(subject)} {verb} in {unit}.")
    return " ".join(sentences)


def as_opening(words: str) -> str:
    """Return the words as the start of a sentence. A user's own name keeps its case."""
    return f"The {words.removeprefix('the ')}" if words.startswith("the ") else words


def from_year(year: float) -> str:
    """Return words like " from 1952" for a title, or none for a model that starts in year 0."""
    return f" from {year}" if year else ""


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
    if len(variables) > MOST_NAMED:
        parts = dict.fromkeys(_level_in_all(model, row, variable) for variable in variables)
    else:
        parts = dict.fromkeys(_level(model, row, variable) for variable in variables)
    return joined([*[*parts][:3], "so on"] if len(parts) > MOST_NAMED else [*parts])


def _level(model: Model, row: Mapping[str, Any], variable: Variable) -> str:
    return f"{in_prose(variable)} at {amount(model, variable.name, row)}"


def _level_in_all(model: Model, row: Mapping[str, Any], variable: Variable) -> str:
    """Return the total of the variable's family in words, or its own level if it has none."""
    for family, members in model.equations.families.items():
        if variable.name in members:
            suffix = variable.name.removeprefix(family)
            label = in_prose(variable)[: -len(suffix)]
            return f"{label} at {rounded(sum(row[name] for name in members), 4)} in all"
    return _level(model, row, variable)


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
