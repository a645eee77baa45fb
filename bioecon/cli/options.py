"""This module declares the flags that several commands share, and reads their values.

A flag is an annotated type, which Typer turns into an option wherever a parameter has it.
"""

from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bioecon import defaults
from bioecon.errors import InputError, located

if TYPE_CHECKING:
    from bioecon import Problem, Result
else:  # Typer reads annotations when it starts, and these would import SymPy and pandas
    Problem = Result = Any


class Format(StrEnum):
    """The forms in which a result can be written."""

    table = "table"
    csv = "csv"
    json = "json"


def option(flag: str, metavar: str | None, text: str) -> typer.models.OptionInfo:
    """Return a flag with the help `text`. `metavar` names its value, and is None for a switch."""
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


_ESTIMATED = ",".join(defaults.ESTIMATED_PARAMETERS)

Texts = list[str] | None  # the values of a flag that may be repeated
Set = Annotated[Texts, option("--set", "NAME=VALUE", "Change a parameter. Repeatable.")]
Rates = Annotated[
    str | None, option("--discount", "LIST", "Rates, like 0.05 or 0,0.02,0.04 or 0:0.1:0.02.")
]
Rate = Annotated[str | None, option("--discount", "RATE", "The discount rate, like 0.05.")]
Payoff = Annotated[
    str | None, option("--payoff", "EXPR", 'The yearly payoff, like "10*C - 500*C/N".')
]
Vary = Annotated[Texts, option("--vary", "NAME=LIST", "Run for each value. Several give a grid.")]
Horizon = Annotated[
    int | None, option("--horizon", "N", f"Years. Default: the problem's, or {defaults.HORIZON}.")
]
Step = Annotated[
    str | None, option("--step", "YEARS", "Between rows, in continuous time. Default: 1.")
]
Constraints = Annotated[
    Texts, option("--constraint", "EXPR", 'Like "X >= 2e6" or "H <= 1.15*H[t-1]". Repeatable.')
]
Starts = Annotated[
    int | None,
    option("--starts", "N", f"How wide the search is; 1 is local. Default: {defaults.STARTS}."),
]
Zones = Annotated[Texts, option("--zone", "NAME=LEVEL", 'Like "healthy=0.8*bmsy"; `critical` too.')]
Collapse = Annotated[
    str,
    option(
        "--collapse",
        "SHARE",
        f"Of the unfished size, or like 0.2*bmsy. Default: {defaults.COLLAPSE}.",
    ),
]
Seed = Annotated[
    int, option("--seed", "N", f"The same seed gives the same result. Default: {defaults.SEED}.")
]
Replicates = Annotated[
    int | None, option("--replicates", "N", "Runs under the problem's risks; 0 for none.")
]
Target = Annotated[str | None, option("--target", "YEAR=SIZE", "A known size of the stock.")]
Solve = Annotated[
    str | None,
    option("--solve", "NAME", f"The parameter to solve for. Default: {defaults.SOLVED_PARAMETER}."),
]
Estimate = Annotated[
    Texts,
    option("--estimate", "NAMES", f"Like r,K,depletion. Default: the problem's, or {_ESTIMATED}."),
]
Priors = Annotated[
    Texts,
    option(
        "--prior", "NAME=DISTRIBUTION", 'Like "r=lognormal(0.25,0.5)", or a number. Repeatable.'
    ),
]
Save = Annotated[
    Path | None,
    option("--save", "FILE", "Write a problem file with the estimates and their draws."),
]
Initial = Annotated[Texts, option("--initial", "STATE=VALUE", "Start from this stock. Repeatable.")]
Catch = Annotated[
    Path | None, option("--catch", "FILE", "Catches by year: CSV, text or a workbook.")
]
CatchColumn = Annotated[
    Texts, option("--catch-column", "[CONTROL=]EXPR", "A column, or an expression in columns.")
]
Losses = Annotated[
    Texts, option("--loss", "[FIRST-LAST=]RATE", "A rate of loss, for all years or a period.")
]
LossBasis = Annotated[
    str | None, option("--loss-basis", "kill|landed", "kill: catch/(1 - L). landed: catch*(1 + L).")
]


def pairs(texts: Texts, flag: str) -> dict[str, Any]:
    """Return the values in texts like NAME=VALUE, by name. An error names their `flag`.

    A name may be repeated only with the same value.
    """
    from bioecon.model.lists import pair

    with located(flag):
        given = [pair(text) for text in texts or ()]
        values = dict(given)
        conflicting = [name for name, value in given if values[name] != value]
        if conflicting:
            raise InputError(f"{conflicting[0]} is given twice. Keep one.")
    return values


def rule(text: str, controls: Sequence[str]) -> str | dict[str, Any]:
    """Return a --rule like "H=0.4*P; Y=0" as expressions by control, and any other as it is.

    It is of that kind if it begins by setting a control or a family of them. An equals sign alone
    does not tell, since a named rule may have keyword arguments.
    """
    left, equals, _ = text.partition("=")
    first = left.partition("[")[0].strip()
    is_control = any(name == first or name.startswith(f"{first}_") for name in controls)
    return pairs(text.split(";"), "--rule") if equals and is_control else text


def procedure(
    refit: Annotated[
        bool, option("--refit", None, "Apply each --rule to a fresh assessment, not to the truth.")
    ] = False,
    every: Annotated[str | None, option("--every", "N", "Years between a --rule's quotas.")] = None,
    change: Annotated[
        str | None,
        option("--change", "SHARE", "The most that its quota moves, like 0.25 or -0.3,0.2."),
    ] = None,
    fractile: Annotated[
        str | None, option("--fractile", "P", "With --refit, take this quantile of the catch.")
    ] = None,
) -> dict[str, Any]:
    """Return the keys of a scenario that make its rule a management procedure, if any are given.

    These flags stand in for any parameter called `procedure`.
    """
    keys: dict[str, Any] = {}
    if refit:
        keys["assessment"] = True
    if every is not None:
        keys["every"] = every
    if change is not None:
        keys["change"] = change.split(",") if "," in change else change
    if fractile is not None:
        keys["fractile"] = fractile
    return keys


def losses(texts: Texts) -> Any:
    """Return the values of --loss as one rate for all years, or as a rate for each period."""
    if not texts:
        return 0.0
    if len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    return pairs(texts, "--loss")


def rows_wanted(texts: Texts, flag: str) -> dict[str, list[str]] | None:
    """Return the values to keep in each column, from texts like COLUMN=VALUE, or None if none."""
    from bioecon.model.lists import pair

    wanted: dict[str, list[str]] = {}
    with located(flag):
        for text in texts or ():
            column, value = pair(text, "COLUMN=VALUE")
            wanted.setdefault(column, []).append(value)
    return wanted or None


def layout(
    stock: Annotated[
        str | None, option("--stock", "NAME", "One stock from a table of many.")
    ] = None,
    where: Annotated[
        Texts, option("--where", "COLUMN=VALUE", "Keep only these rows. Repeatable.")
    ] = None,
    sheet: Annotated[str | None, option("--sheet", "NAME", "The workbook's sheet.")] = None,
    year_column: Annotated[
        str | None, option("--year-column", "NAME", "The column of years.")
    ] = None,
    decimal: Annotated[
        str | None,
        option("--decimal", "point|comma", "The decimal mark, where 1,234 reads two ways."),
    ] = None,
    missing: Annotated[
        str | None, option("--missing", "zero", "Take absent years and blank catches as zero.")
    ] = None,
    repeated: Annotated[
        str | None, option("--repeated", "sum", "Add up the rows of one year.")
    ] = None,
) -> dict[str, Any]:
    """Return the given answers to what a table's layout leaves open, by their Python names.

    These flags stand in for any parameter called `layout`.
    """
    answers = {
        "stock": stock,
        "where": rows_wanted(where, "--where"),
        "sheet": sheet,
        "year_column": year_column,
        "decimal": decimal,
        "missing": missing,
        "repeated": repeated,
    }
    return {name: answer for name, answer in answers.items() if answer is not None}
