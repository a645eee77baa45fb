"""What `tune` is to choose: a scenario, and the range of each free value in it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bioecon import limits
from bioecon.dynamics.landmarks import as_numbers
from bioecon.errors import InputError, located, quote
from bioecon.model.expression import is_name
from bioecon.model.lists import to_float
from bioecon.model.model import Model
from bioecon.model.schema import Scenario
from bioecon.policy.cases import is_idle
from bioecon.policy.measures import (
    MEASURES,
)
from bioecon.policy.procedures.reading import INDEX_FORMS
from bioecon.policy.rules import FORMS, Manager, plain_name
from bioecon.policy.setting import scenario_of
from bioecon.policy.standard import STANDARD

Free = Mapping[str, str | Sequence[float]]


def tuned_scenario(model: Model, rule: Any) -> Scenario:
    """A rule, a mapping with a scenario's keys, or the name of a scenario."""
    if not isinstance(rule, str | Mapping):
        raise InputError(
            '`rule` must be text like "quota(amount)", or an expression for each control.'
        )
    named = STANDARD | model.spec.scenarios
    scenario = scenario_of("tuned", rule)
    if isinstance(scenario.rule, str) and scenario.rule in named:
        own = {key: getattr(scenario, key) for key in scenario.model_fields_set - {"rule"}}
        scenario = named[scenario.rule].model_copy(update=own)
    if callable(scenario.rule) or (scenario.rule is None and scenario.assessment is None):
        raise InputError('`rule` has no values to choose. Give one like "quota(amount)".')
    return scenario


def with_free(scenario: Scenario, free: Free) -> Scenario:
    """An unused free name may be `change`, `fractile`, or an argument that the rule leaves out."""
    rule = scenario.rule
    update = dict[str, Any]()
    unused = [name for name in free if name not in _names_used(scenario)]
    if "change" in unused:
        update["change"] = ("-change", "change")
    if "fractile" in unused:
        update["fractile"] = "fractile"
    if isinstance(rule, str):
        name, _, rest = plain_name(rule).partition("(")
        form = (FORMS | INDEX_FORMS).get(name.strip(), {})
        extra = [f"{n}={n}" for n in unused if n in form and not re.search(rf"\b{n}\s*=", rest)]
        arguments = [*filter(None, [rest.strip().removesuffix(")")]), *extra]
        update["rule"] = f"{name}({', '.join(arguments)})" if extra else rule
    return scenario.model_copy(update=update)


def _names_used(scenario: Scenario) -> list[str]:
    rule = scenario.rule or {}
    texts = [rule.partition("(")[2]] if isinstance(rule, str) else [*rule.values()]
    texts += [*(scenario.change or ()), scenario.fractile or ""]
    return re.findall(r"(\w+)\b(?!\s*(?:\(|=[^=]))", " , ".join(texts))


def ranges_of(model: Model, scenario: Scenario, free: Free) -> dict[str, tuple[float, float]]:
    if not free:
        raise InputError(
            'nothing is free. Name a value in the rule, like `free={"level": "0:500"}`.'
        )
    limits.count("the number of free values", len(free), limits.TUNED_VALUES)
    ranges = {}
    for name, ends in free.items():
        with located(f'`free["{name}"]`'):
            if not is_name(name) or name not in _names_used(scenario):
                raise InputError(
                    f"the rule does not use {quote(name)}. Write it there, or drop it."
                )
            is_taken = Manager(model).knows(name) and not is_idle(model, name)
            if is_taken or name in MEASURES:
                raise InputError(f"{name} already has a meaning. Choose another name.")
            ranges[name] = _range(as_numbers(model, ends))
    return ranges


def _range(text: str | Sequence[float]) -> tuple[float, float]:
    ends = [to_float(end) for end in (text.split(":") if isinstance(text, str) else np.ravel(text))]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(
            f"{quote(text)} is not a range. Give a low end and a higher one, like 0:500."
        )
    return ends[0], ends[1]
