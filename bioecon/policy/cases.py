"""The cases of a grid: each is a truth, what the manager knows of it, and a design of surveys.

A name that is varied may be a design, which is a choice about the surveys. Otherwise it changes the
truth, and the manager is told of it unless it is hidden, like a parameter of the stock's growth.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from bioecon import limits
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.model.variables import names_in
from bioecon.policy.procedures.monitoring import design_key


@dataclass(frozen=True)
class Case:
    """One point of a grid, or the problem as it is stated if nothing is varied."""

    truth: Model
    believed: Model  # without any change that a manager could not know of
    design: Mapping[str, float] = field(default_factory=dict)  # changes to [monitoring]
    labels: Mapping[str, float] = field(default_factory=dict)  # all that was varied

    def with_parameters(self, changes: Mapping[str, float]) -> "Case":
        """Return the case with these changes to the truth. The manager learns those not hidden."""
        if not changes:
            return self
        changes = self.truth.spread(changes)
        visible = _visible_changes(self.truth, changes)
        believed = self.believed.with_parameters(visible) if visible else self.believed
        return replace(self, truth=self.truth.with_parameters(changes), believed=believed)


def _visible_changes(model: Model, changes: Mapping[str, float]) -> dict[str, float]:
    """Return the changes that a manager would know of."""
    return {name: value for name, value in changes.items() if not is_hidden(model, name)}


def _words_in(model: Model, *texts: object) -> set[str]:
    """Return the words in these unparsed expressions, and in all the definitions that they use."""
    words = set(re.findall(r"\w+", " ".join(str(text) for text in texts if text is not None)))
    definitions = model.spec.definitions
    while True:
        used = [definitions[word] for word in words & definitions.keys()]
        inner_words = set(re.findall(r"\w+", " ".join(used)))
        if inner_words <= words:
            return words
        words |= inner_words


def is_hidden(model: Model, name: str) -> bool:
    """Return whether a manager would not know of a change to `name`.

    That is so for a starting stock, and for anything on which the stock or a survey's median
    depends.
    """
    equations = model.equations
    dynamics = [part for state in equations.states for part in (state.initial, state.motion)]
    dynamics += [root.equation for root in equations.roots.values()]
    medians = [survey.median for survey in model.spec.monitoring.surveys.values()]
    is_starting_stock = name.startswith("initial_") and name not in model.parameters
    hidden = names_in(*dynamics) | _words_in(model, *medians) | model.structural | {"process_sd"}
    return is_starting_stock or name in hidden


def is_unused_parameter(model: Model, name: str) -> bool:
    """Return whether `name` is a parameter on which no stock, payoff, bound or survey depends."""
    if name not in model.parameters or is_hidden(model, name) or is_design(model, name):
        return False
    equations = model.equations
    parts = [equations.payoff, equations.scrap, equations.reference, equations.harvest]
    for variable in equations.variables:
        parts += [variable.lower, variable.upper]
    stated_parts = [part for part in parts if part is not None]
    return name not in names_in(*stated_parts)


def is_design(model: Model, name: str) -> bool:
    """Return whether a varied name is a choice about the surveys, and no fact about the world.

    It is a key like `lag` or `I.sd`, or a parameter that such a key uses and that is not hidden.
    """
    if name not in model.parameters:
        return design_key(name) is not None
    monitoring = model.spec.monitoring
    texts = [monitoring.lag]
    for survey in monitoring.surveys.values():
        texts += [survey.sd, survey.every, survey.cost]
    return name in _words_in(model, *texts) and not is_hidden(model, name)


def cases_of(model: Model, vary: Mapping[str, Numbers] | None) -> list[Case]:
    """Return a case for each combination of the values in `vary`, or one if there are none."""
    grid = model.cases(vary)
    limits.count("the size of the grid", len(grid), limits.SCENARIO_CASES)
    cases = []
    for labels in grid:
        design = {
            name: value
            for name, value in labels.items()
            if name not in model.parameters and design_key(name)
        }
        changes = {name: value for name, value in labels.items() if name not in design}
        visible = _visible_changes(model, changes)
        truth = model.varied(changes) if changes else model
        believed = model.varied(visible) if visible else model
        cases.append(Case(truth, believed, design, labels))
    return cases
