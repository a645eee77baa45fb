"""The contents of a problem file: its keys, and the data and equations that they lead to."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import pandas as pd

from bioecon.errors import located
from bioecon.model import records
from bioecon.model.build import build
from bioecon.model.equations import Equations
from bioecon.model.records import History
from bioecon.model.schema import Data, Spec
from bioecon.model.surveys import Survey, read_declared_survey
from bioecon.tables.text import quietly


@dataclass(frozen=True, eq=False)
class ProblemFile:
    """A problem file. Its data files are read when first needed."""

    spec: Spec
    name: str

    @cached_property
    def structure(self) -> str:
        """Equal for problem files whose equations are the same."""
        shape = self.spec.model_copy(
            update={"parameters": dict.fromkeys(self.spec.parameters, 0.0)}
        )
        apart = {"estimates", "history", "surveys", "priors", "zones", "monitoring", "scenarios"}
        apart.add("show")
        return shape.model_dump_json(exclude=apart)

    def _reading(self, section: Data) -> AbstractContextManager:
        """The data inside a saved fit were reported when they were first read."""
        return quietly() if self.spec.estimates and section.data else nullcontext()

    @cached_property
    def history(self) -> History | None:
        section = self.spec.history
        if section is None or (section.file is None and section.data is None):
            return None
        equations = equations_of(self, self.spec.parameters)
        with located(f"{self.name}: history"), self._reading(section):
            history = records.read_history(records.table_of(section), equations, section.controls)
        return replace(history, hold_before=section.before == "hold")

    @cached_property
    def surveys(self) -> tuple[Survey, ...]:
        found = []
        for name, section in self.spec.surveys.items():
            with located(f"{self.name}: surveys.{name}"), self._reading(section):
                found.append(read_declared_survey(name, section))
        return tuple(found)

    @cached_property
    def series(self) -> dict[str, pd.Series]:
        found: dict[str, pd.Series] = {}
        for name, section in self.spec.series.items():
            with located(f"{self.name}: series.{name}"):
                found |= {} if section.values else {name: records.read_series(name, section)}
        return found


@lru_cache(maxsize=64)
def _built(structure: str) -> list[Equations]:
    """The equations built so far from one structure; lags and ages tell them apart."""
    return []


def equations_of(file: ProblemFile, values: Mapping[str, float]) -> Equations:
    for equations in _built(file.structure):
        if all(values[name] == value for name, value in equations.names.structural.items()):
            return equations
    with located(file.name):
        _built(file.structure).append(build(file.spec, values))
    return _built(file.structure)[-1]
