"""A `ProblemFile` holds the keys of a problem, and reads its data when they are first needed.

Its equations are slow to build, so they are shared by all files that have the same structure.
"""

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

# These sections may differ between files that share their equations.
_NOT_IN_STRUCTURE = {
    "estimates",
    "history",
    "surveys",
    "priors",
    "zones",
    "monitoring",
    "scenarios",
    "show",
}


@dataclass(frozen=True, eq=False)
class ProblemFile:
    """A validated problem file, whose data files are read when first needed."""

    spec: Spec
    name: str  # what messages call the problem

    @cached_property
    def structure(self) -> str:
        """A text that is equal for two files only if they have the same equations.

        The values of the parameters are no part of it.
        """
        blank_parameters = dict.fromkeys(self.spec.parameters, 0.0)
        without_values = self.spec.model_copy(update={"parameters": blank_parameters})
        return without_values.model_dump_json(exclude=_NOT_IN_STRUCTURE)

    def _logging_for(self, section: Data) -> AbstractContextManager:
        """Return a context that silences the log if `section` holds the data of a saved fit.

        Those data were reported when they were first read.
        """
        return quietly() if self.spec.estimates and section.data else nullcontext()

    @cached_property
    def history(self) -> History | None:
        """The catches under [history], or None if it gives neither a file nor data."""
        section = self.spec.history
        if section is None or (section.file is None and section.data is None):
            return None
        equations = equations_of(self, self.spec.parameters)
        with located(f"{self.name}: history"), self._logging_for(section):
            history = records.read_history(records.table_of(section), equations, section.controls)
        return replace(history, hold_before=section.before == "hold")

    @cached_property
    def surveys(self) -> tuple[Survey, ...]:
        """The surveys that the file declares under [surveys]."""
        surveys = []
        for name, section in self.spec.surveys.items():
            with located(f"{self.name}: surveys.{name}"), self._logging_for(section):
                surveys.append(read_declared_survey(name, section))
        return tuple(surveys)

    @cached_property
    def series(self) -> dict[str, pd.Series]:
        """The series that come from tables, each indexed by year.

        A series of repeating `values` is not among them: it is written into the equations.
        """
        series: dict[str, pd.Series] = {}
        for name, section in self.spec.series.items():
            if not section.values:
                with located(f"{self.name}: series.{name}"):
                    series[name] = records.read_series(name, section)
        return series


@lru_cache(maxsize=64)
def _cached_equations(structure: str) -> list[Equations]:
    """Return the list that collects the equations built from one structure.

    Its entries differ in their structural parameters, such as those that set lags and ages.
    """
    return []


def equations_of(file: ProblemFile, values: Mapping[str, float]) -> Equations:
    """Return the file's equations for these parameter values, built anew only if none fit."""
    cached = _cached_equations(file.structure)
    for equations in cached:
        if all(values[name] == value for name, value in equations.names.structural.items()):
            return equations
    with located(file.name):
        equations = build(file.spec, values)
    cached.append(equations)
    return equations
