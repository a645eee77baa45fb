"""This module hands the Pyomo program to users, so that they can change it before it is solved."""

from collections.abc import Sequence

import pyomo.core as pyo

from bioecon.audit.edited import need_optimal
from bioecon.audit.terms import Rejected
from bioecon.errors import InputError, listing
from bioecon.model.model import Model
from bioecon.optimum.path.audited import refusal
from bioecon.optimum.path.goal import Goal, check_horizon
from bioecon.optimum.path.mesh import first_mesh
from bioecon.optimum.path.nlp import duals_of
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.path.programs import transcribe
from bioecon.optimum.path.unknowns import Unknowns
from bioecon.optimum.paths import with_long_run
from bioecon.optimum.request import Terminal, horizon_periods, stated_constraints, terminal_values
from bioecon.optimum.sweep import Solved
from bioecon.results.optimum import Optimum, optimum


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
        """Build the program of the model `source`, with the arguments of `Problem.program`."""
        rates = source.rates(discount)
        if len(rates) > 1:
            raise InputError(
                f"a program has one discount rate, not {listing(rates)}. Use optimize for a list."
            )
        horizon = check_horizon(source, horizon_periods(source, horizon), rates)
        self._source = source
        self._goal = Goal(
            horizon,
            stated_constraints(source, constraints, terminal),
            terminal_values(source, terminal, rates[0])[0],
            edges=first_mesh(source.time(), horizon, fixed=True),
        )
        self._transcription = transcribe(source, self._goal)
        self._transcription.update(source, rates[0], self._goal)

    @property
    def model(self) -> pyo.ConcreteModel:
        """The Pyomo `ConcreteModel`. States, controls and parameters have their own names in it."""
        return self._transcription.model

    def solve(self) -> Optimum:
        """Solve the model as it now stands, and leave the solution in its variables.

        Returns:
            The path, as `optimize` gives it.

        Raises:
            InputError: The model has a component or a function that Ipopt cannot take.
            SolveError: No optimal path was found.

        Examples:
            >>> program = bioecon.load("harp-seal").program(horizon=10)
            >>> program.model.H[0].fix(0)
            >>> print(program.solve().table["H"][0])
            0.0
        """
        source = self._transcription.current(self._source, self._goal)
        (rate,) = source.rates(self.model.discount.value)
        unknowns = Unknowns(self._transcription)
        planner = Planner(self._goal, unknowns)
        # The file's equations may no longer hold, so the audit is of the Pyomo model itself.
        path, _ = planner.unaudited(source, rate)
        bridge = unknowns.nlp.bridge
        for variable, value in zip(bridge.variables, planner.solution.x.tolist()):
            variable.set_value(value, skip_validation=True)
        try:
            need_optimal(self.model, path.npv)
        except Rejected as fault:
            raise Rejected(refusal(source, rate, str(fault))) from None
        for suffix in self.model.component_objects(pyo.Suffix, active=True):
            if not suffix.import_enabled():
                continue
            if suffix.name != "dual":
                raise InputError(f"the Suffix {suffix.name} cannot be filled. Only dual can.")
            duals = duals_of(unknowns.nlp, planner.solution)
            suffix.update(zip(bridge.constraints, duals.tolist()))
        paths = with_long_run(source, [Solved(path)], [{}])
        return optimum(source, paths)._with_warnings(source.warnings)
