"""Solving one case after another, each starting from the last."""

from collections.abc import Sequence
from dataclasses import dataclass

from bioecon.errors import InputError, SolveError
from bioecon.model.model import Model
from bioecon.optimum.path.planner import Path, Planner
from bioecon.optimum.request import (
    Terminal,
    initial_breaches,
    stated_constraints,
    terminal_values,
)


@dataclass
class Chain:
    """Solves cases in turn, keeping the Pyomo model for as long as it fits."""

    horizon: int
    terminal: Terminal
    texts: Sequence[str]
    planner: Planner | None = None
    follows_local: bool = False

    def solve(self, model: Model, rate: float) -> tuple[Path, list[str]]:
        planner = self.planner
        same = planner is not None and planner.model is model
        constraints = (
            planner.constraints if planner and same else stated_constraints(model, self.texts)
        )
        terminal, note = terminal_values(model, self.terminal, rate)
        if (
            planner is None
            or (planner.terminal, planner.constraints) != (terminal, constraints)
            or not planner.fits(model)
        ):
            planner = self.planner = Planner(model, self.horizon, constraints, terminal)
        planner.follows_local = self.follows_local
        notes = [] if same else initial_breaches(model, constraints)
        return planner.solve(model, rate), [*notes, note] if note else notes

    def solve_all(self, cases: Sequence[tuple[Model, float]]) -> list[tuple[Path, list[str]]]:
        return [self.solve(*case) for case in cases]

    def attempt_all(self, cases: Sequence[tuple[Model, float]]) -> list[Path | None]:
        paths: list[Path | None] = []
        for model, rate in cases:
            try:
                paths.append(self.solve(model.checked(), rate)[0])
            except (SolveError, InputError):
                paths.append(None)
        return paths
