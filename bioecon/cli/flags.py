"""This module respells the Python arguments that messages name, as the command line's flags.

A message writes `horizon`, `missing="zero"`, `vary["r"]` or `with_discount(0.05)`, in backticks.
Here those become --horizon, --missing zero, --vary r and --discount 0.05.
"""

import re

# The arguments whose flags have the same names, with hyphens for underscores.
_SAME = """above at bootstrap collapse decimal discount draw draws estimate free horizon initial
jobs loss loss_basis mean_catch missing peak_catch peels probability quotas r repeated
replicates require residual rule scheduler sheet solve span step stock target terminal vary where
timing year_column years zeros"""
FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME.split()} | {
    ".text": "--verbose",
    ".table": "--format csv",
    "catches": "--catch",
    "column": "--catch-column",
    "columns": "--index-column",
    "only": "--only",
    "priors": "--prior",
    "with_catches": "--catch",
    "with_discount": "--discount",
    "with_initial": "--initial",
    "with_parameters": "--set",
    "with_payoff": "--payoff",
    "with_surveys": "--index",
}
# This matches `name`, `name=keyword_value`, and `name(enclosed)` or `name[enclosed]`.
_ARGUMENT = re.compile(r"`([.\w]+)(?:=([^`]+)|[(\[]([^`]*)[)\]])?`")


def _flag(match: re.Match[str]) -> str:
    """Return the flag and the value for one match of `_ARGUMENT`, or its text if it has no flag."""
    name, keyword_value, enclosed = match.groups()
    if name not in FLAGS:
        return match[0]
    if name.startswith("."):  # an attribute of a result, whose flag takes no further value
        return FLAGS[name]
    value = keyword_value or enclosed or ""
    value = re.sub(r'^\{"(.*?)": (.*)\}$', r"\1=\2", value)  # {"r": 0.5} is r=0.5
    value = value.replace('"', "")
    needs_shell_quotes = re.search(r"[^\w.,:=-]", value)
    if needs_shell_quotes:
        value = f'"{value}"'
    return f"{FLAGS[name]} {value}".rstrip()


def as_flags(text: str) -> str:
    """Return `text` with each Python argument in backticks replaced by its flag."""
    return _ARGUMENT.sub(_flag, text)
