"""The reading of what `tune` is to choose: a scenario, and the range of each free value in it."""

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
from bioecon.policy.cases import is_unused_parameter
from bioecon.policy.measures import MEASURES
from bioecon.policy.procedures.reading import INDEX_FORMS
from bioecon.policy.rules import FORMS, Manager, standard_spelling
from bioecon.policy.setting import scenario_of
from bioecon.policy.standard import STANDARD

Free = Mapping[str, str | Sequence[float]]  # each name's range, like "0:500" or (0, 500)
# A word that is neither a function, like f in f(x), nor a keyword, like a in a=1.
_VALUE_WORD = re.compile(r"(\w+)\b(?!\s*(?:\(|=[^=]))")


def tuned_scenario(model: Model, rule: Any) -> Scenario:
    """Return the scenario to tune, from a rule, a mapping of a scenario's keys, or its name.

    Keys that are given beside the name of a scenario replace its own.
    """
    if not isinstance(rule, str | Mapping):
        raise InputError(
            '`rule` must be text like "quota(amount)", or an expression for each control.'
        )
    named = STANDARD | model.spec.scenarios
    scenario = scenario_of("tuned", rule)
    if isinstance(scenario.rule, str) and scenario.rule in named:
        given = {key: getattr(scenario, key) for key in scenario.model_fields_set - {"rule"}}
        scenario = named[scenario.rule].model_copy(update=given)
    if scenario.optimal and scenario.rule is not None:
        raise InputError("give either a `rule` or `optimal = true`.")
    if callable(scenario.rule) or (scenario.rule is None and scenario.assessment is None):
        raise InputError('`rule` has no values to choose. Give one like "quota(amount)".')
    return scenario


def with_free(scenario: Scenario, free: Free) -> Scenario:
    """Return the scenario with a place for each free name that it does not yet use.

    Such a name may be `change`, `fractile`, or an argument that a named rule leaves out.
    """
    update: dict[str, Any] = {}
    unused = [name for name in free if name not in _names_used(scenario)]
    if "change" in unused:
        update["change"] = ("-change", "change")
    if "fractile" in unused:
        update["fractile"] = "fractile"
    if isinstance(scenario.rule, str):
        update["rule"] = _with_arguments(scenario.rule, unused)
    return scenario.model_copy(update=update)


def _with_arguments(rule: str, names: Sequence[str]) -> str:
    """Return a named rule with name=name added, for each of `names` that it takes and lacks."""
    rule_name, _, rest = standard_spelling(rule).partition("(")
    form = (FORMS | INDEX_FORMS).get(rule_name.strip(), {})
    lacking = [name for name in names if name in form and not re.search(rf"\b{name}\s*=", rest)]
    if not lacking:
        return rule
    written = rest.strip().removesuffix(")")
    arguments = [written] if written else []
    arguments += [f"{name}={name}" for name in lacking]
    return f"{rule_name}({', '.join(arguments)})"


def _names_used(scenario: Scenario) -> list[str]:
    """Return the words that stand for values in a scenario's rule, `change` and `fractile`."""
    rule = scenario.rule or {}
    texts = [rule.partition("(")[2]] if isinstance(rule, str) else list(rule.values())
    texts += scenario.change or ()
    texts.append(scenario.fractile or "")
    return _VALUE_WORD.findall(" , ".join(texts))


def ranges_of(model: Model, scenario: Scenario, free: Free) -> dict[str, tuple[float, float]]:
    """Return the low and high end of each free value.

    Raise InputError for a name that the scenario does not use, or that already means something.
    A parameter that only the rule uses may be free.
    """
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
            is_taken = Manager(model).has_name(name) and not is_unused_parameter(model, name)
            if is_taken or name in MEASURES:
                raise InputError(f"{name} already has a meaning. Choose another name.")
            ranges[name] = _read_range(as_numbers(model, ends))
    return ranges


def _read_range(given: str | Sequence[float]) -> tuple[float, float]:
    """Return the two ends of a range that is given as text like 0:500, or as a pair."""
    parts = given.split(":") if isinstance(given, str) else np.ravel(given)
    ends = [to_float(part) for part in parts]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(
            f"{quote(given)} is not a range. Give a low end and a higher one, like 0:500."
        )
    return ends[0], ends[1]
