"""The command line's spelling of the Python arguments that messages name.

A message writes `horizon`, `missing="zero"`, `vary["r"]` or `with_discount(0.05)`, in backticks.
Here those become --horizon, --missing zero, --vary r and --discount 0.05.
"""

import re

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
_ARGUMENT = re.compile(r"`([.\w]+)(?:=([^`]+)|[(\[]([^`]*)[)\]])?`")


def _flag(match: re.Match[str]) -> str:
    if match[1] not in FLAGS:
        return match[0]
    if match[1].startswith("."):
        return FLAGS[match[1]]
    value = re.sub(r'^\{"(.*?)": (.*)\}$', r"\1=\2", match[2] or match[3] or "").replace('"', "")
    value = f'"{value}"' if re.search(r"[^\w.,:=-]", value) else value
    return f"{FLAGS[match[1]]} {value}".rstrip()


def as_flags(text: str) -> str:
    return _ARGUMENT.sub(_flag, text)
