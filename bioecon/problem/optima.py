"""These methods of `Problem` find its equilibria, and its optimal states, paths and policies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from bioecon import defaults
from bioecon.model.lists import Numbers
from bioecon.problem.base import Names, Subject, Vary, several
from bioecon.workers import doing

if TYPE_CHECKING:
    from bioecon import (
        Comparison,
        Derivation,
        Equilibria,
        Optimum,
        PolicyFunction,
        Program,
        SteadyStates,
        Trajectory,
    )
    from bioecon.optimum.request import Horizon, Terminal


class Optima(Subject):
    """The methods that simulate a problem's dynamics and find its optimum."""

    @doing("Simulating")
    def simulate(
        self, *, vary: Vary = None, horizon: int | None = None, step: float | str | None = None
    ) -> Trajectory:
        """Run the stock through its recorded catches, or leave it alone.

        Args:
            vary: Values of parameters or initial stocks, like `{"r": [0.3, 0.4]}`, as a grid.
            horizon: Years to run with nothing taken, in place of the catches. A problem with no
                control runs for its own horizon, or 100.
            step: Years between the rows of such a run, in continuous time. By default 1.

        Returns:
            A row for each year, and a `summary` of each run.

        Raises:
            InputError: There are no catches, or `vary` is wrong.
            SolveError: An equation has no value in some year.

        Examples:
            >>> print(bioecon.load("harp-seal").simulate().table["X"][0])
            2530208.0
        """
        from bioecon.policy.simulated import simulate
        from bioecon.results.trajectory import trajectory

        simulated = simulate(self._model, vary, horizon, step)
        return trajectory(self._model, simulated)._with_warnings(self._model.warnings)

    @doing("Finding the equilibria")
    def equilibria(self) -> Equilibria:
        """Find the equilibria without harvest, their stability, and the maximum sustainable yield.

        Returns:
            A row for each equilibrium.

        Raises:
            InputError: A parameter defined by a root has no value.

        Examples:
            >>> print(round(bioecon.load("schaefer").equilibria().table["harvest"].max()))
            750
        """
        from bioecon.dynamics.equilibria import find_equilibria
        from bioecon.results.equilibria import equilibria

        return equilibria(self._model, find_equilibria(self._model))._with_warnings(
            self._model.warnings
        )

    @doing("Deriving the conditions")
    def derive(self) -> Derivation:
        """Derive the Lagrangian, its first-order conditions and their closed forms.

        Returns:
            The equations as text and LaTeX, and `closed_forms` as SymPy expressions.

        Raises:
            InputError: There is no payoff, or a jump or a kink that no optimum can take.

        Examples:
            >>> bioecon.load("harp-seal").derive().closed_forms[1]["H"]
            a/(2*b)
        """
        from bioecon.optimum.symbolic import solve_symbolically
        from bioecon.results.derivation import derivation

        symbolic = solve_symbolically(self._model)
        return derivation(self._model, symbolic)._with_warnings(self._model.warnings)

    @doing("Finding the steady states")
    def steady_state(
        self,
        discount: Numbers | None = None,
        *,
        vary: Vary = None,
        elasticities: bool = False,
        starts: int | None = None,
    ) -> SteadyStates:
        """Find the steady states of the optimality conditions, and whether staying at each is best.

        Args:
            discount: A yearly rate like 0.05, several, or text like `"0:0.1:0.02"`. By default the
                problem's own.
            vary: Values of parameters or initial stocks, like `{"r": [0.3, 0.4]}`, as a grid.
            elasticities: Whether to add a table of each parameter's effect.
            starts: How widely better paths are sought. By default 16; 1 is a single local solve.

        Returns:
            A row for each steady state at each rate, with its `verdict`.

        Raises:
            InputError: There is no payoff or discount rate, or an argument is out of range.
            SolveError: No steady state was found.

        Examples:
            >>> seal = bioecon.load("harp-seal")
            >>> seal.steady_state(0.04).table["verdict"].tolist()
            ['not optimal', 'optimal', 'optimal']
        """
        from bioecon.optimum.steady.study import study_steady_states
        from bioecon.results.steady import steady_states

        studies = study_steady_states(self._model, discount, vary, elasticities, starts)
        return steady_states(self._model, studies)._with_warnings(self._model.warnings)

    @doing("Finding the optimal path")
    def optimize(
        self,
        discount: Numbers | None = None,
        *,
        horizon: Horizon = None,
        initial: Mapping[str, float] | None = None,
        terminal: Terminal = "free",
        constraints: Names = (),
        vary: Vary = None,
        step: float | str | None = None,
        starts: int | None = None,
    ) -> Optimum:
        """Find the path of greatest present value.

        Args:
            discount: A yearly rate like 0.05, several, or text like `"0:0.1:0.02"`. By default the
                problem's own.
            horizon: Years with a decision, or `"inf"`. By default the problem's own, or 100.
            initial: Starting stocks in place of the problem's, like `{"X": 2e6}`.
            terminal: Where the path must end: `"free"`, `"steady"`, stocks like `{"X": 2e6}`, or
                limits like `"X >= 2e6"`.
            constraints: One or more limits like `"X >= 2e6"`, beside the problem's own.
            vary: Values of parameters or initial stocks, like `{"r": [0.3, 0.4]}`, as a grid. With
                `horizon` among them, the summary marks the `best` time to stop.
            step: Years between the rows, in continuous time. By default 1.
            starts: How widely better paths are sought. By default 16; 1 is a single local solve.

        Returns:
            A row for each year of each path, and their `npv`.

        Raises:
            InputError: There is no payoff or discount rate, or an argument is out of range.
            SolveError: No feasible path was found, or none that meets the optimality conditions.

        Examples:
            >>> round(bioecon.load("harp-seal").optimize(0.04, horizon=200).npv)
            35997331
        """
        from bioecon.optimum.paths import optimal_paths
        from bioecon.results.optimum import optimum

        model = self._model.with_initial(initial or {})
        limits = several(constraints)
        paths = optimal_paths(model, discount, horizon, terminal, limits, vary, step, starts)
        return optimum(model, paths)._with_warnings(self._model.warnings)

    def program(
        self,
        discount: float | None = None,
        *,
        horizon: int | None = None,
        initial: Mapping[str, float] | None = None,
        terminal: Terminal = "free",
        constraints: Names = (),
    ) -> Program:
        """Build the Pyomo program behind `optimize`, to be changed before it is solved.

        Args:
            discount: One yearly rate. By default the problem's own.
            horizon: Years with a decision. By default the problem's own, or 100.
            initial: Starting stocks in place of the problem's, like `{"X": 2e6}`.
            terminal: Where the path must end: `"free"`, `"steady"`, stocks like `{"X": 2e6}`, or
                limits like `"X >= 2e6"`.
            constraints: One or more limits like `"X >= 2e6"`, beside the problem's own.

        Returns:
            A `Program`: change its `model`, then call `solve`.

        Raises:
            InputError: There is no payoff or discount rate, or an argument is out of range.
            SolveError: The path is to end at a steady state, and there is none.

        Examples:
            >>> bioecon.load("harp-seal").program(horizon=10).model.a.value
            15.0
        """
        from bioecon.problem.program import Program

        model = self._model.with_initial(initial or {})
        return Program(model, discount, horizon, terminal, several(constraints))

    @doing("Comparing the methods")
    def compare(self, discount: Numbers | None = None, *, starts: int | None = None) -> Comparison:
        """Check the derived steady states against Ipopt's paths and Bellman's policy.

        Args:
            discount: A yearly rate like 0.05, several, or text like `"0:0.1:0.02"`. By default the
                problem's own.
            starts: How widely better paths are sought. By default 16; 1 is a single local solve.

        Returns:
            A row for each quantity in each check. `passed` is false if the methods differ.

        Raises:
            InputError: There is no payoff or discount rate, or an argument is out of range.
            SolveError: One of the paths was not found.

        Examples:
            >>> bioecon.load("log-utility").compare().passed
            True
        """
        from bioecon.optimum.compare import compare_methods
        from bioecon.published.steady_states import published_states
        from bioecon.results.comparison import comparison

        paper = published_states(self._model)
        checks = compare_methods(self._model, discount, starts)
        return comparison(self._model, checks, paper)._with_warnings(self._model.warnings)

    @doing("Finding the policy")
    def policy(
        self,
        at: Mapping[str, Numbers] | None = None,
        *,
        horizon: Horizon = None,
        rule: str | Mapping[str, str | float] | None = None,
        constraints: Names = (),
        seed: int = defaults.SEED,
        collapse: float | str = defaults.COLLAPSE,
    ) -> PolicyFunction:
        """Find the best controls at each stock under the problem's shocks, by Bellman's equation.

        Args:
            at: Values of each state, like `{"X": [1, 2]}`. Several give a grid. By default the
                initial stock and a spread of those that the policy leads to.
            horizon: Years with a decision, or `"inf"`. By default the problem's own, or for ever.
            rule: A rule to value instead, like `"quota(500)"` or an expression for each control.
            constraints: One or more limits like `"X >= 2e6"`, beside the problem's own.
            seed: The seed of the simulation that checks the policy.
            collapse: Where a stock collapses: a share of the unfished size, or like `"0.2*bmsy"`.

        Returns:
            A row for each point: the controls, `value`, shadow prices and relative `error`.
            `passed` is false if simulating the policy does not return its value.

        Raises:
            InputError: There is no payoff or discount rate, or there are over three states.
            SolveError: The value is infinite, or no grid was fine enough.

        Examples:
            >>> table = bioecon.load("log-utility").policy({"X": 1.1}).table
            >>> print(round(table["H"][0], 4))
            0.5
        """
        from bioecon.policy.solved import solve_policy
        from bioecon.results.policy import policy

        solved = solve_policy(self._model, at, horizon, rule, several(constraints), seed, collapse)
        return policy(solved)._with_warnings(self._model.warnings)
