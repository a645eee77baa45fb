"""The phrases, the rounding of numbers in prose, and the abridged tables that results share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from bioecon.errors import joined, listing
from bioecon.model.model import Model
from bioecon.model.variables import Variable
from bioecon.output.terminal import number
from bioecon.results.labels import in_words

# The kinds of steady state, in the order in which they are shown, and what each means.
KINDS = {
    "interior": "no bound binds",
    "satiated": "the payoff is at its peak, so that more stock would be worth nothing",
    "corner": "a bound binds",
}
# The columns that change their sign, and take these names, in a problem that minimises a cost.
_COST_COLUMNS = {"payoff": "cost", "npv": "present_cost"}
# The columns that have the unit of another quantity.
_MEASURED_AS = {
    **dict.fromkeys(["npv", "value", "value_lost", "cost", "present_cost"], "payoff"),
    **dict.fromkeys(["first_harvest", "mean_harvest", "msy", "quota"], "harvest"),
    **dict.fromkeys(["final", "lowest", "nadir"], "abundance"),
}
MOST_NAMED = 4  # the quantities that one sentence names
MOST_SHOWN = 6  # the members of a family of controls that a table shows; more are added up
_MOST_DIGITS = 9  # significant figures in prose


def hidden_states(model: Model) -> list[str]:
    """Return the states that tables and pictures leave out, because the model has so many.

    A state is kept if the user lists it under `show`, or if it is itself the abundance.
    """
    equations = model.equations
    states = equations.state_names if equations.is_large else []
    kept = {*model.shown_states, equations.abundance_name}
    return [name for name in states if name not in kept]


def abridged(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of the table that is fit for reading.

    The abundance takes the place of the hidden states, and a total takes that of a large family of
    controls. If the problem minimises a cost, payoffs are shown as costs.
    """
    equations = model.equations
    table = table.copy()
    groups = {"abundance": hidden_states(model)}  # the columns that each total replaces
    for family, members in equations.families.items():
        if len(members) > MOST_SHOWN and members.keys() <= set(equations.control_names):
            groups[f"{family} total"] = list(members)

    for total, names in groups.items():
        if not names or not set(names) <= set(table) or total in table:
            continue
        if total != "abundance":
            sums = table[names].sum(axis=1, min_count=1)
        elif equations.abundance_name in set(table) - set(names):
            continue  # the table has the abundance already, under the user's own name
        else:
            sums = model.abundance_at(table)
        table.insert(table.columns.get_loc(names[0]), total, sums)

    if equations.minimises:
        costs = {name: cost for name, cost in _COST_COLUMNS.items() if name in table}
        table[list(costs)] = 0 - table[list(costs)]  # a bare minus would turn 0 into -0
        table = table.drop(columns=list(costs.values()), errors="ignore").rename(columns=costs)

    replaced: list[str] = []
    for names in groups.values():
        for name in names:
            replaced += [name, f"shadow_{name}", f"final_{name}", f"{name}_lower", f"{name}_upper"]
    return table.drop(columns=replaced, errors="ignore")


def describe(model: Model, point: Mapping[str, float]) -> str:
    """Return a point's states, like "X = 1.516 million, P = 376,600", or if many their total."""
    if model.equations.is_large:
        return f"abundance {rounded(model.abundance_at(point), 4)}"
    return ", ".join(f"{name} = {rounded(point[name], 4)}" for name in model.equations.state_names)


def define_kinds(kinds: Iterable[str]) -> str:
    """Return a sentence that defines each kind of steady state among `kinds`."""
    present = set(kinds)
    return " ".join(
        f"{kind.title()} means that {words}." for kind, words in KINDS.items() if kind in present
    )


def _unit_of(model: Model, name: str) -> str:
    """Return the unit of a variable or of a column, or "" if the problem states none."""
    return model.equations.unit(_MEASURED_AS.get(name, name))


def units_of(model: Model, columns: Iterable[str]) -> str:
    """Return sentences for a caption that give the columns' units, like "X and H are in tonnes"."""
    names_by_unit: dict[str, list[str]] = {}
    for name in columns:
        if unit := _unit_of(model, name):
            is_variable = name in model.equations.variable_names
            words = name if is_variable else f"the {in_words(model, name)}"
            names_by_unit.setdefault(unit, []).append(words)
    sentences = []
    for unit, names in names_by_unit.items():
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
    """Return the entry `name` of a row in words, with its unit and any interval.

    The interval's limits are the entries `<name>_lower` and `<name>_upper`.
    """
    unit = _unit_of(model, name)
    return with_interval(row[name], row.get(f"{name}_lower"), row.get(f"{name}_upper"), unit)


def estimated(model: Model, rows: pd.DataFrame, name: str, centre: str = "estimate") -> str:
    """Return the estimate of `name` in words, with its interval and, unless a parameter, its unit.

    `rows` is indexed by name, and has the columns `lower`, `upper` and the one that `centre` names.
    """
    estimate, lower, upper = rows.loc[name, [centre, "lower", "upper"]]
    unit = "" if name in model.parameters else _unit_of(model, name)
    return with_interval(estimate, lower, upper, unit)


def levels(model: Model, row: Mapping[str, Any], variables: Sequence[Variable]) -> str:
    """Return the variables' levels in a row, like "the pups at 396,000 and H at 2.2 million".

    A large model's states are given as their abundance. Any other long list gives each family as a
    total, and is cut short if it is still too long.
    """
    if variables is model.equations.states and model.equations.is_large:
        abundance = amount(model, "abundance", {"abundance": model.abundance_at(row)})
        return f"the abundance at {abundance}"
    level_of = _family_level if len(variables) > MOST_NAMED else _level
    parts = list(dict.fromkeys(level_of(model, row, variable) for variable in variables))
    if len(parts) > MOST_NAMED:
        parts = [*parts[: MOST_NAMED - 1], "so on"]
    return joined(parts)


def _level(model: Model, row: Mapping[str, Any], variable: Variable) -> str:
    return f"{in_prose(variable)} at {amount(model, variable.name, row)}"


def _family_level(model: Model, row: Mapping[str, Any], variable: Variable) -> str:
    """Return the total of the variable's family in words, or its own level if it has none."""
    for family, members in model.equations.families.items():
        if variable.name in members:
            subscript = variable.name.removeprefix(family)
            label = in_prose(variable)[: -len(subscript)]
            total = sum(row[name] for name in members)
            return f"{label} at {rounded(total, 4)} in all"
    return _level(model, row, variable)


def in_prose(variable: Variable) -> str:
    """Return the variable as a sentence names it: like "the pup harvest", or by its bare name.

    A label loses its capital only if a small letter follows, so that an acronym is left alone.
    """
    label = variable.label
    if label == variable.name:
        return label
    initial = label[0].lower() if label[1:2].islower() else label[0]
    return f"the {initial}{label[1:]}"


def with_interval(estimate: float, lower: float | None, upper: float | None, unit: str = "") -> str:
    """Return an estimate with its unit and 95% interval, rounded to what that leaves known.

    Each number is rounded at the second significant figure of the interval's width, but keeps at
    least two figures of its own. An interval that is missing, empty or infinite is left out.
    """
    if lower is None or upper is None or not 0 < upper - lower < math.inf:
        return f"{rounded(estimate, 4)} {unit}".rstrip()
    width_decimals = _decimals_for_two_figures(upper - lower)

    def in_figures(value: float) -> str:
        decimals = max(width_decimals, _decimals_for_two_figures(value))
        return rounded(round(value, decimals), _MOST_DIGITS)

    centre = f"{in_figures(estimate)} {unit}".rstrip()
    return f"{centre} (95% interval {in_figures(lower)} to {in_figures(upper)})"


def _decimals_for_two_figures(value: float) -> int:
    """Return the decimals at which `round` leaves two significant figures. 0 is treated as 1."""
    if value == 0:
        return 1
    return 1 - math.floor(math.log10(abs(value)))


def chance(share: float) -> str:
    """Return a probability as a whole percentage.

    It comes from a sample, which cannot show that it is 0 or 1, so is never given as 0% or 100%.
    """
    if share < 0.005:
        return "under 1%"
    if share > 0.995:
        return "over 99%"
    return f"{share:.0%}"


def rounded(value: float, digits: int = 3) -> str:
    """Return a number for prose, to `digits` significant figures, like "1.52 million"."""
    short = float(f"{value:.{digits}g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if size <= abs(short) < 1e15:  # anything larger gets an exponent
            return f"{number(short / size, digits)} {word}"
    return number(short, min(max(digits, 3), _MOST_DIGITS))


def counted(count: int, singular: str, plural: str) -> str:
    """Return the count with the words that agree with it, like "1 run was" or "2 runs were"."""
    return f"{count:,} {singular if count == 1 else plural}"
