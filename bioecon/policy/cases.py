"""The cases of a grid: each is a truth, what the manager knows of it, and a design of surveys."""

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
    truth: Model
    believed: Model  # without any change that a manager could not know of
    design: Mapping[str, float] = field(default_factory=dict)  # changes to [monitoring]
    labels: Mapping[str, float] = field(default_factory=dict)  # all that was varied

    def with_parameters(self, changes: Mapping[str, float]) -> "Case":
        if not changes:
            return self
        changes = self.truth.spread(changes)
        known = {name: value for name, value in changes.items() if not is_hidden(self.truth, name)}
        believed = self.believed.with_parameters(known) if known else self.believed
        return replace(self, truth=self.truth.with_parameters(changes), believed=believed)


def _words_in(model: Model, *texts: object) -> set[str]:
    """The names in these expressions, and in the definitions that they use."""
    words = set(re.findall(r"\w+", " ".join(str(text) for text in texts if text is not None)))
    definitions = model.spec.definitions
    while more := [definitions[word] for word in words & definitions.keys()]:
        if (inner := set(re.findall(r"\w+", " ".join(more)))) <= words:
            break
        words |= inner
    return words


def is_hidden(model: Model, name: str) -> bool:
    """Whether the stock or a survey's median depends on it, or it is a starting stock."""
    equations = model.equations
    parts = [part for state in equations.states for part in (state.initial, state.motion)]
    parts += [root.equation for root in equations.roots.values()]
    medians = (survey.median for survey in model.spec.monitoring.surveys.values())
    is_start = name.startswith("initial_") and name not in model.parameters
    hidden = names_in(*parts) | _words_in(model, *medians) | model.structural | {"process_sd"}
    return is_start or name in hidden


def is_idle(model: Model, name: str) -> bool:
    """Whether it is a parameter that neither the stock, its economics nor a survey depends on."""
    if name not in model.parameters or is_hidden(model, name) or is_design(model, name):
        return False
    equations = model.equations
    parts = [equations.payoff, equations.scrap, equations.reference, equations.harvest]
    parts += [bound for one in equations.variables for bound in (one.lower, one.upper)]
    return name not in names_in(*(part for part in parts if part is not None))


def is_design(model: Model, name: str) -> bool:
    """Whether a varied name is a choice about the surveys, and no fact about the world."""
    if name not in model.parameters:
        return design_key(name) is not None
    stated = model.spec.monitoring
    texts = [text for one in stated.surveys.values() for text in (one.sd, one.every, one.cost)]
    return name in _words_in(model, stated.lag, *texts) and not is_hidden(model, name)


def cases_of(model: Model, vary: Mapping[str, Numbers] | None) -> list[Case]:
    grid = model.cases(vary)
    limits.count("the size of the grid", len(grid), limits.SCENARIO_CASES)
    found = []
    for labels in grid:
        design = {n: v for n, v in labels.items() if n not in model.parameters and design_key(n)}
        changes = {name: value for name, value in labels.items() if name not in design}
        known = {name: value for name, value in changes.items() if not is_hidden(model, name)}
        truth = model.varied(changes) if changes else model
        found.append(Case(truth, model.varied(known) if known else model, design, labels))
    return found
