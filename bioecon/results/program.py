"""The Pyomo program, handed to users to change before it is solved."""

from collections.abc import Sequence

import pyomo.core as pyo

from bioecon.errors import InputError, listing
from bioecon.model.model import Model
from bioecon.model.time import Continuous
from bioecon.optimum.path.mesh import first_mesh
from bioecon.optimum.path.planner import Planner, check_horizon
from bioecon.optimum.request import Terminal, default_horizon, stated_constraints, terminal_values
from bioecon.optimum.sweep import Solved
from bioecon.results.optimum import Optimum, optimum_of


class Program:
    """A finite-horizon program. Change `model`, which is a Pyomo model, and then `solve`."""

    def __init__(
        self,
        source: Model,
        discount: float | None,
        horizon: int | None,
        terminal: Terminal,
        constraints: Sequence[str],
    ) -> None:
        rates = source.rates(discount)
        if len(rates) > 1:
            raise InputError(
                f"a program has one discount rate, not {listing(rates)}. Use optimize for a list."
            )
        horizon = check_horizon(source, default_horizon(source, horizon), rates)
        self._source, time = source, source.time()
        self._planner = Planner(
            source,
            horizon,
            stated_constraints(source, constraints, terminal),
            terminal_values(source, terminal, rates[0])[0],
            edges=first_mesh(time, horizon, fixed=True) if isinstance(time, Continuous) else None,
        )
        self._planner.transcription.update(source, rates[0])

    @property
    def model(self) -> pyo.ConcreteModel:
        """The Pyomo `ConcreteModel`. States, controls and parameters have their own names in it."""
        return self._planner.transcription.model

    def solve(self) -> Optimum:
        """Solve the model as it now stands, and leave the solution in its variables.

        Returns:
            The path, as `optimize` gives it.

        Raises:
            InputError: The model has a component or a function that Ipopt cannot take.
            SolveError: No optimal path was found.

        Example:
            >>> program = bioecon.load("harp-seal").program(horizon=10)
            >>> program.model.H[0].fix(0)
            >>> print(program.solve().table["H"][0])
            0.0
        """
        planner = self._planner
        source = planner.transcription.current(self._source)
        path = planner.solve_edited(source, source.rates(self.model.discount.value)[0])
        for suffix in self.model.component_objects(pyo.Suffix, active=True):
            if suffix.name != "dual" and suffix.import_enabled():
                raise InputError(f"the Suffix {suffix.name} cannot be filled. Only dual can.")
            if suffix.import_enabled():
                suffix.update(zip(planner.nlp.bridge.constraints, planner.duals().tolist()))
        return optimum_of(source, [Solved(path)], [{}])._after(source.warnings)
