"""The public face of bioecon: `Problem`, and the functions that need none.

Each method imports its solver when called, so a command loads only the libraries that it uses.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from bioecon.history.catches import with_catches, with_surveys
from bioecon.history.losses import Loss
from bioecon.history.saved import checked_for_edits
from bioecon.model.lists import Numbers
from bioecon.model.loading import load_model
from bioecon.model.model import Model
from bioecon.model.surveys import with_timing
from bioecon.output.files import PathLike, reading
from bioecon.results.library import library
from bioecon.results.result import Result
from bioecon.tables.book import Source
from bioecon.tables.layout import Where
from bioecon.workers import doing

if TYPE_CHECKING:
    from bioecon import (
        Assessment,
        Comparison,
        Derivation,
        Equilibria,
        Fit,
        Kobe,
        MonteCarlo,
        Optimum,
        PolicyFunction,
        Program,
        Quota,
        Reconstruction,
        Scenarios,
        Sensitivity,
        SteadyStates,
        Trajectory,
        Tuning,
        Verification,
    )
    from bioecon.history.solutions import Target
    from bioecon.optimum.request import Horizon, Terminal
    from bioecon.policy.free import Free
    from bioecon.policy.scenarios import Policies

Names = str | Sequence[str]
Priors = Mapping[str, str | float] | None
Vary = Mapping[str, Numbers] | None


def _several(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


@dataclass(frozen=True, repr=False)
class Problem:
    """A model with its parameters and data. Get one from `load`; it never changes."""

    _model: Model

    @property
    def title(self) -> str:
        """The problem's own title, or else its name."""
        return self._model.title

    @property
    def parameters(self) -> Mapping[str, float]:
        """The values by name. Change them with `with_parameters`."""
        return MappingProxyType(dict(self._model.parameters))

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the file's order."""
        return tuple(self._model.equations.state_names)

    @property
    def controls(self) -> tuple[str, ...]:
        """The names of the controls, in the file's order."""
        return tuple(self._model.equations.control_names)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:g}" for name, value in self.parameters.items())
        return f"<Problem {self.title!r}: {values}>"

    def with_parameters(self, /, **values: float) -> Problem:
        """Change parameters. In a saved fit, a value replaces that parameter in every draw.

        Args:
            values: Numbers by name. `discount` is accepted too.

        Returns:
            A new problem.

        Raises:
            InputError: A name is unknown, or a value is not finite or puts the starting stock out
                of bounds.

        Example:
            >>> bioecon.load("harp-seal").with_parameters(a=20).parameters["a"]
            20.0
        """
        return Problem(self._model.with_parameters(values))

    def with_initial(self, /, **states: float | str) -> Problem:
        """Start from other stocks. Their lags start there too.

        Args:
            states: By the name of the state, numbers or levels like `"0.5*bmsy"`.

        Returns:
            A new problem.

        Raises:
            InputError: A name is not a state, or a value is outside its bounds.

        Example:
            >>> seal = bioecon.load("harp-seal")
            >>> print(seal.with_initial(X=2e6).simulate().table["X"][0])
            2000000.0
        """
        from bioecon.dynamics.landmarks import as_number

        levels = {name: as_number(self._model, level) for name, level in states.items()}
        return Problem(self._model.with_initial(levels))

    def with_payoff(self, payoff: str) -> Problem:
        """Give or replace the yearly payoff.

        Args:
            payoff: An expression in the states, controls and parameters, like `"p*C - c*C/N"`.

        Returns:
            A new problem.

        Raises:
            InputError: The expression cannot be read, or uses an unknown name.

        Example:
            >>> fishery = bioecon.load("schaefer").with_payoff("10*C")
            >>> print(round(fishery.steady_state(0.06).table["N"][0]))
            4000
        """
        return Problem(self._model.with_payoff(payoff))

    def with_discount(self, rate: float) -> Problem:
        """Give or replace the discount rate.

        Args:
            rate: A year, like 0.05 for 5%.

        Returns:
            A new problem.

        Raises:
            InputError: The rate is not from 0 to below 1.

        Example:
            >>> seal = bioecon.load("harp-seal")
            >>> print(seal.with_discount(0.1).optimize(horizon=1).table["discount"][0])
            0.1
        """
        return Problem(replace(self._model, discount=self._model.rates([rate])[0]))

    def with_shown(self, *names: str) -> Problem:
        """Give these definitions a column and a panel, beside those under the file's `show`.

        They appear in optimal paths, steady states, simulations and the paths of scenarios.

        Args:
            names: Definitions, whole families of them, or states that a large model does not print.

        Returns:
            A new problem.

        Raises:
            InputError: A name is not that of a definition.

        Example:
            >>> climate = bioecon.load("dice-2016r").with_shown("emissions")
            >>> round(climate.simulate(horizon=5).table["emissions"][0], 1)
            np.float64(38.3)
        """
        return Problem(self._model.with_shown(names))

    def with_zones(self, /, **levels: float | str) -> Problem:
        """Set the stock sizes by which `scenarios`, `tune` and the report judge a stock.

        Args:
            levels: `healthy` and `critical`: numbers, or expressions in the parameters, `unfished`
                and `bmsy`. By default 70% and 30% of the unfished size.

        Returns:
            A new problem.

        Raises:
            InputError: A level cannot be read, or they are out of order.

        Example:
            >>> stock = bioecon.load("schaefer").with_zones(healthy="0.8*bmsy", critical="0.4*bmsy")
            >>> stock.scenarios(only="msy").table["zone"].tolist()
            ['healthy']
        """
        from bioecon.policy.zones import zones_of

        zones_of(model := self._model.with_zones(levels))
        return Problem(model)

    def with_catches(
        self,
        source: Source | None = None,
        column: str | Mapping[str, str] | None = None,
        *,
        loss: Loss = 0.0,
        loss_basis: str | None = None,
        **layout: str | Where | None,
    ) -> Problem:
        """Use recorded catches. What was read goes to the logger `bioecon`.

        For a saved fit, catches from its saved year on carry its stock and its draws forward.

        Args:
            source: A file, DataFrame or Series. By default the problem's own table.
            column: A column or an expression in columns, or a mapping to those from the controls,
                or from `"harvest"` for their total. By default the one column that can be a catch.
            loss: The rate of animals killed but not landed, or one for each period, like
                `{"1848-1914": 0.24}`.
            loss_basis: What that rate is a share of: `"kill"` or `"landed"`.
            layout: Answers to what the table leaves open: `sheet`, `stock`, `where`, `year_column`,
                `decimal`, `missing` and `repeated`. `where={"fleet": [1, 2]}` keeps those rows.

        Returns:
            A new problem.

        Raises:
            InputError: The table cannot be read, or leaves open a question that `column` or
                `layout` settles.

        Example:
            >>> catches = pd.DataFrame({"year": [2000, 2001], "catch": [100, 200]})  # synthetic
            >>> stock = bioecon.load("schaefer").with_catches(catches, loss=0.5, loss_basis="kill")
            >>> print(stock.simulate().table["N"][1])
            9800.0
        """
        with reading(self._model.sources) as read:
            model = with_catches(self._model, source, column, loss, loss_basis, layout)
        return Problem(replace(model, sources=frozenset(read)))

    def with_surveys(
        self,
        *sources: Source,
        columns: Names = (),
        absolute: Names = (),
        errors: Source | None = None,
        timing: Mapping[str, float] | None = None,
        zeros: str | None = None,
        **layout: str | Where | None,
    ) -> Problem:
        """Use surveys, in place of any that the problem has.

        Args:
            sources: Files or DataFrames. With none, the table of the catches.
            columns: The surveys to use, each a name or like `"cpue:2008-2012"`, or an expression
                in columns like `"catch/effort"`. By default all.
            absolute: Those that count the whole stock.
            errors: A table of their CVs, laid out like the surveys.
            timing: For surveys by name, the part of the year that has passed when each is taken,
                from 0 to 1. Given alone, it applies to the surveys that the problem has.
            zeros: `"skip"` leaves out the values that are zero.
            layout: `sheet`, `stock`, `where`, `year_column` and `decimal`, as for the catches. Each
                must apply to at least one of the tables.

        Returns:
            A new problem.

        Raises:
            InputError: A table cannot be read, or a name is not among its surveys.

        Example:
            >>> catches = pd.DataFrame({"year": [2000, 2001], "catch": [100, 200]})  # synthetic
            >>> counts = pd.DataFrame({"year": [2000], "count": [9000], "cv": [0.1]})
            >>> stock = bioecon.load("schaefer").with_catches(catches)
            >>> round(stock.with_surveys(counts, absolute="count").fit("K").estimates["K"])
            9000
        """
        picked = _several(columns), _several(absolute)
        is_timing_alone = (
            timing and not (sources or any(picked) or zeros or layout) and errors is None
        )
        model = self._model
        with reading(model.sources) as read:
            if not is_timing_alone:
                model = with_surveys(model, sources, *picked, errors, layout, zeros)
            if timing:
                model = replace(model, own_surveys=with_timing(model.surveys, timing))
        return Problem(replace(model, sources=frozenset(read)))

    def after_history(self) -> Problem:
        """Start in the year after the last recorded catch, from the stock that the model gives.

        Returns:
            A new problem.

        Raises:
            InputError: There are no catches.
            SolveError: The stock cannot supply them.

        Example:
            >>> seal = bioecon.load("harp-seal")
            >>> print(seal.after_history().optimize(horizon=1).table["year"][0])
            1981
        """
        from bioecon.dynamics.simulate import after_history

        return Problem(after_history(self._model))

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

        Example:
            >>> print(bioecon.load("harp-seal").simulate().table["X"][0])
            2530208.0
        """
        from bioecon.results.trajectory import simulate

        return simulate(self._model, vary, horizon, step)._after(self._model.warnings)

    @doing("Finding the equilibria")
    def equilibria(self) -> Equilibria:
        """Find the equilibria without harvest, their stability, and the maximum sustainable yield.

        Returns:
            A row for each equilibrium.

        Raises:
            InputError: A parameter defined by a root has no value.

        Example:
            >>> print(round(bioecon.load("schaefer").equilibria().table["harvest"].max()))
            750
        """
        from bioecon.results.equilibria import equilibria

        return equilibria(self._model)._after(self._model.warnings)

    @doing("Deriving the conditions")
    def derive(self) -> Derivation:
        """Derive the Lagrangian, its first-order conditions and their closed forms.

        Returns:
            The equations as text and LaTeX, and `closed_forms` as SymPy expressions.

        Raises:
            InputError: There is no payoff, or a jump or a kink that no optimum can take.

        Example:
            >>> bioecon.load("harp-seal").derive().closed_forms[1]["H"]
            a/(2*b)
        """
        from bioecon.results.derivation import derive

        return derive(self._model)._after(self._model.warnings)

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

        Example:
            >>> seal = bioecon.load("harp-seal")
            >>> seal.steady_state(0.04).table["verdict"].tolist()
            ['not optimal', 'optimal', 'optimal']
        """
        from bioecon.results.steady import steady_states

        found = steady_states(self._model, discount, vary, elasticities, starts)
        return found._after(self._model.warnings)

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
            constraints: One or more like `"X >= 2e6"`, beside the problem's own.
            vary: Values of parameters or initial stocks, like `{"r": [0.3, 0.4]}`, as a grid. With
                `horizon` among them, the summary marks the `best` time to stop.
            step: Years between the rows, in continuous time. By default 1.
            starts: How widely better paths are sought. By default 16; 1 is a single local solve.

        Returns:
            A row for each year of each path, and their `npv`.

        Raises:
            InputError: There is no payoff or discount rate, or an argument is out of range.
            SolveError: No feasible path was found, or none that meets the optimality conditions.

        Example:
            >>> round(bioecon.load("harp-seal").optimize(0.04, horizon=200).npv)
            35997331
        """
        from bioecon.results.optimum import optimize

        return optimize(
            self._model.with_initial(initial or {}),
            discount,
            horizon,
            terminal,
            _several(constraints),
            vary,
            step,
            starts,
        )._after(self._model.warnings)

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
            constraints: One or more like `"X >= 2e6"`, beside the problem's own.

        Returns:
            A `Program`: change its `model`, then call `solve`.

        Raises:
            InputError: There is no payoff or discount rate, or an argument is out of range.
            SolveError: The path is to end at a steady state, and there is none.

        Example:
            >>> bioecon.load("harp-seal").program(horizon=10).model.a.value
            15.0
        """
        from bioecon.results.program import Program

        return Program(
            self._model.with_initial(initial or {}),
            discount,
            horizon,
            terminal,
            _several(constraints),
        )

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

        Example:
            >>> bioecon.load("log-utility").compare().passed
            True
        """
        from bioecon.published.steady_states import published_states
        from bioecon.results.comparison import compare

        return compare(self._model, discount, published_states(self._model), starts)._after(
            self._model.warnings
        )

    @doing("Finding the policy")
    def policy(
        self,
        at: Mapping[str, Numbers] | None = None,
        *,
        horizon: Horizon = None,
        rule: str | Mapping[str, str | float] | None = None,
        constraints: Names = (),
        seed: int = 0,
        collapse: float | str = 0.1,
    ) -> PolicyFunction:
        """Find the best controls at each stock under the problem's shocks, by Bellman's equation.

        Args:
            at: Values of each state, like `{"X": [1, 2]}`. Several give a grid. By default the
                initial stock and a spread of those that the policy leads to.
            horizon: Years with a decision, or `"inf"`. By default the problem's own, or for ever.
            rule: A rule to value instead, like `"quota(500)"` or an expression for each control.
            constraints: One or more like `"X >= 2e6"`, beside the problem's own.
            seed: For the simulation that checks the policy.
            collapse: Where a stock collapses: a share of the unfished size, or like `"0.2*bmsy"`.

        Returns:
            A row for each point: the controls, `value`, shadow prices and relative `error`.
            `passed` is false if simulating the policy does not return its value.

        Raises:
            InputError: There is no payoff or discount rate, or there are over three states.
            SolveError: The value is infinite, or no grid was fine enough.

        Example:
            >>> table = bioecon.load("log-utility").policy({"X": 1.1}).table
            >>> print(round(table["H"][0], 4))
            0.5
        """
        from bioecon.results.policy import policy

        found = policy(self._model, at, horizon, rule, _several(constraints), seed, collapse)
        return found._after(self._model.warnings)

    @doing("Tuning the rule")
    def tune(
        self,
        rule: str | Mapping[str, Any],
        free: Free,
        *,
        require: Names = (),
        horizon: int | None = None,
        replicates: int | None = None,
        seed: int = 0,
        collapse: float | str = 0.1,
        vary: Vary = None,
    ) -> Tuning:
        """Find the values in a rule that earn most on average, within limits on its risks.

        Args:
            rule: Like `"escapement(level)"`, an expression for each control, a scenario's name, or
                a mapping with the keys of a `[scenarios.NAME]` table.
            free: The range of each name to be chosen, like `{"level": (0, 5000)}` or `"0:5000"`.
            require: One or more limits on the measures of `scenarios`, like `"p_collapse <= 0.05"`.
            horizon: Years with a decision. By default the problem's own, or 100.
            replicates: Runs under the problem's `[risk]` and saved draws. By default its own
                number, or 2,000.
            seed: The same seed gives the same result.
            collapse: Where a stock collapses: a share of the unfished size, or like `"0.2*bmsy"`.
            vary: A grid of parameters, or of survey settings like `{"CPUE.sd": [0.1, 0.3]}`.

        Returns:
            A row for each free value and each measure, on random numbers that the search did not
            use.

        Raises:
            InputError: The rule, a range or a limit cannot be read.
            SolveError: No values that were tried meet the limits.

        Example:
            >>> stock = bioecon.load("schaefer")
            >>> tuned = stock.tune("quota(Q)", {"Q": (0, 5000)}, require="final >= 9000", horizon=1)
            >>> round(tuned.estimates["Q"])
            1000
        """
        from bioecon.policy.cases import cases_of
        from bioecon.policy.tuning import Tuner
        from bioecon.results.tuning import tuning

        settings = (_several(require), horizon, replicates, seed, collapse)
        tuners = [Tuner(case, rule, free, *settings) for case in cases_of(self._model, vary)]
        return tuning(tuners)._after(self._model.warnings)

    @doing("Running the scenarios")
    def scenarios(
        self,
        policies: Policies | None = None,
        *,
        only: Names = (),
        horizon: int | None = None,
        replicates: int | None = None,
        seed: int = 0,
        collapse: float | str = 0.1,
        vary: Vary = None,
    ) -> Scenarios:
        """Project harvest policies, and measure what each earns and risks.

        Args:
            policies: By name: a rule like `"quota(500)"`, an expression for each control, a
                `Policy` function, or a mapping with the keys of a `[scenarios.NAME]` table.
                There, `"procedure"` may be a function from `ManagerData` to a quota. By
                default the problem's own, or else a standard set.
            only: Names from those default ones.
            horizon: Years with a decision. By default the problem's own, or 100.
            replicates: Runs under the problem's `[risk]` and saved draws; 0 for one run with none.
            seed: The same seed gives the same result.
            collapse: Where a stock collapses: a share of the unfished size, or like `"0.2*bmsy"`.
            vary: A grid of parameters, or of survey settings like `{"CPUE.sd": [0.1, 0.3]}`.

        Returns:
            A row for each policy, and the recommended `quota`. `passed` is false if any failed.

        Raises:
            InputError: A policy cannot be read, or replicates are asked for with nothing uncertain.
            SolveError: Every policy failed.

        Example:
            >>> policies = {"fixed": "quota(500)", "tenth": lambda seen: {"C": seen["N"] / 10}}
            >>> bioecon.load("schaefer").scenarios(policies).table["first_harvest"].tolist()
            [500.0, 1000.0]
        """
        from bioecon.policy.scenarios import Trial
        from bioecon.results.scenarios import scenarios

        settings = (horizon, replicates, seed, collapse, vary)
        return scenarios(Trial(self._model, policies, _several(only), *settings))._after(
            self._model.warnings
        )

    @doing("Finding the largest safe quota")
    def quota(
        self,
        probability: float = 0.8,
        *,
        above: float | str = "0.7*unfished",
        horizon: int = 15,
        replicates: int | None = None,
        seed: int = 0,
    ) -> Quota:
        """Find the largest constant quota that keeps the stock above a level.

        Args:
            probability: With which the stock must stay there in every year.
            above: The level: a number, or an expression in parameters, `unfished` and `bmsy`.
            horizon: Years.
            replicates: Runs under the problem's `[risk]` and saved draws. By default its own
                number, or 10,000.
            seed: The same seed gives the same result.

        Returns:
            One row, and a `curve` of the quota against the probability.

        Raises:
            InputError: An argument is out of range.
            SolveError: Not even a moratorium is that safe.

        Example:
            >>> stock = bioecon.load("schaefer")
            >>> print(round(stock.quota(above=9000, horizon=1).table["quota"][0]))
            1000
        """
        from bioecon.results.quota import quota

        return quota(self._model, probability, above, horizon, replicates, seed)._after(
            self._model.warnings
        )

    @doing("Projecting each catch")
    def kobe(
        self,
        quotas: Numbers | None = None,
        *,
        horizon: int = 10,
        replicates: int | None = None,
        seed: int = 0,
    ) -> Kobe:
        """Find the chance each year of meeting the MSY targets, under constant catches.

        Args:
            quotas: The catches. By default from none to 150% of MSY.
            horizon: Years.
            replicates: Runs under the problem's `[risk]` and saved draws. By default its own
                number, or 2,000.
            seed: The same seed gives the same result.

        Returns:
            A row for each catch and year: the Kobe II matrix.

        Raises:
            InputError: The model has no MSY, or an argument is out of range.
            SolveError: An equation has no value in every run.

        Example:
            >>> bioecon.load("schaefer").kobe([500, 2000], horizon=1).table["p_both"].tolist()
            [1.0, 0.0]
        """
        from bioecon.results.kobe import kobe

        return kobe(self._model, quotas, horizon, replicates, seed)._after(self._model.warnings)

    @doing("Reconstructing the stock")
    def reconstruct(
        self, target: Target | None = None, *, solve: str | None = None, vary: Vary = None
    ) -> Reconstruction:
        """Find every value of a parameter that takes the stock through a known size.

        Args:
            target: A known size, like `(1915, 1000)` or `"1915=1000"`. By default the problem's.
            solve: The parameter that is set to meet the target. By default the problem's, or K.
            vary: Values to try for each parameter, or for `"target"`. Several give a grid.

        Returns:
            A row for each solution, and the `trajectory` of each.

        Raises:
            InputError: There are no catches or no target, or the target's year is outside them.
            SolveError: No case has a solution.

        Example:
            >>> whales = bioecon.load("bering-bowhead")
            >>> print(round(whales.reconstruct((1915, 1000)).table["K"][0]))
            10369
        """
        from bioecon.results.reconstruction import reconstruct

        return reconstruct(self._model, target, solve, vary)._after(self._model.warnings)

    @doing("Reconstructing with each change")
    def sensitivity(
        self,
        target: Target | None = None,
        *,
        solve: str | None = None,
        vary: Vary = None,
        models: Names = (),
        other_catches: Names = (),
    ) -> Sensitivity:
        """Reconstruct with one change at a time, in one or more models.

        Args:
            target: A known size, like `(1915, 1000)` or `"1915=1000"`. By default the problem's.
            solve: The parameter that is set to meet the target. By default the problem's, or K.
            vary: Values to try, one at a time, for each parameter or for `"target"`.
            models: Other problems to give the same catches, like `"pella-tomlinson:z=1"`.
            other_catches: Other columns, or expressions in columns, to try as the catch.

        Returns:
            A row for each change, and a column for each model.

        Raises:
            InputError: There are no catches or no target, or a name is unknown.
            SolveError: No cell has a solution.

        Example:
            >>> whales = bioecon.load("bering-bowhead")
            >>> whales.sensitivity(vary={"target": [100]}).table.iloc[:, 2].round().tolist()
            [10369.0, 10333.0]
        """
        from bioecon.history.sensitivity import one_at_a_time
        from bioecon.results.sensitivity import sensitivity

        catches = {
            column: self.with_catches(column=column)._model.need_history()
            for column in _several(other_catches)
        }
        changes = one_at_a_time(self._model, target, solve, vary, _several(models), catches)
        return sensitivity(self._model, changes)._after(self._model.warnings)

    @doing("Fitting the model")
    def fit(
        self, estimate: Names = (), *, bootstrap: int = 0, seed: int = 0, priors: Priors = None
    ) -> Fit:
        """Estimate parameters from the surveys by maximum likelihood, with observation error only.

        Args:
            estimate: The parameters, like `"r,K,depletion"`. By default the problem's, or r and K.
            bootstrap: Refits to take the intervals from; 0 takes them from the profile likelihood.
            seed: The same seed gives the same result.
            priors: Penalties on parameters, like `{"r": "lognormal(0.25, 0.5)"}`.

        Returns:
            A row for each estimate and derived quantity. Read its `warnings`.

        Raises:
            InputError: There are no catches, or too few survey values.
            SolveError: The fit, or over half of the refits, did not converge.

        Example:
            >>> list(bioecon.load("gray-whale").with_parameters(msyr=0.05).fit("K").estimates)
            ['K']
        """
        from bioecon.results.fit import fit

        return fit(self._model, estimate, bootstrap, seed, priors)

    @doing("Assessing the stock")
    def assess(
        self,
        estimate: Names = (),
        *,
        priors: Priors = None,
        draws: int = 1000,
        peels: int = 5,
        seed: int = 0,
    ) -> Assessment:
        """Sample the posterior of the parameters and the stock, with process and observation error.

        Args:
            estimate: The parameters, like `"r,K,depletion"`. By default the problem's, or r and K.
            priors: A distribution or a fixed value by name, like `{"r": "lognormal(0.25, 0.5)"}`,
                beside the problem's own. The rest get weak ones.
            draws: In each of four chains, at first. They double until the chains converge.
            peels: Refits without the last years, for the retrospective and the hindcast.
            seed: The same seed gives the same result.

        Returns:
            A row for each parameter and derived quantity, with `checks` among its `details`.

        Raises:
            InputError: There are no catches, or neither surveys nor a prior on the last stock.
            SolveError: The chains did not converge.

        Example:
            >>> catches = pd.DataFrame({"year": range(2000, 2010), "catch": 500})  # synthetic
            >>> stock = bioecon.load("schaefer").with_catches(catches)
            >>> list(stock.assess(priors={"final_over_unfished": "beta(6, 4)"}).estimates)
            ['r', 'K', 'process_sd']
        """
        from bioecon.results.assessment import assess

        return assess(self._model, estimate, priors, draws, peels, seed)

    @doing("Drawing histories")
    def montecarlo(
        self,
        draw: Mapping[str, str] | None = None,
        *,
        target: Target | None = None,
        solve: str | None = None,
        require: Names = (),
        draws: int | None = None,
        seed: int = 0,
    ) -> MonteCarlo:
        """Replay the history under drawn parameters, weighted by any surveys that were named.

        Args:
            draw: A distribution for each parameter, like `{"r": "uniform(0.03, 0.05)"}`.
            target: A known size, which may be a distribution: `"1915=uniform(100, 3000)"`.
            solve: The parameter that is set to meet the target. By default the problem's, or K.
            require: What makes a draw plausible, like `"nadir <= 2000"`.
            draws: How many. By default the problem's number, or 10,000.
            seed: The same seed gives the same result.

        Returns:
            A row for each quantity and fate, and the `draws` themselves.

        Raises:
            InputError: There are no catches, nothing is drawn, or a distribution cannot be read.
            SolveError: No draw has a solution that could explain the surveys.

        Example:
            >>> whales = bioecon.load("bering-bowhead")
            >>> round(whales.montecarlo({"K": "uniform(11000, 12000)"}, draws=100).effective_size)
            100
        """
        from bioecon.history.montecarlo import sample
        from bioecon.results.montecarlo import montecarlo

        return montecarlo(
            sample(self._model, draw, target, solve, _several(require), draws, seed)
        )._after(self._model.warnings)

    def report(
        self,
        file: PathLike,
        *,
        horizon: int | None = None,
        replicates: int | None = None,
        seed: int = 0,
    ) -> Result:
        """Write one HTML file with every analysis that the problem supports.

        Args:
            file: Where to write it.
            horizon: Years with a decision. By default the problem's own, or 100.
            replicates: Runs under the problem's `[risk]` and saved draws; 0 for one run with none.
            seed: The same seed gives the same result.

        Returns:
            A row for each section. `passed` is false if any failed.

        Raises:
            InputError: The file cannot be written, or an argument is out of range.

        Example:
            >>> bioecon.load("schaefer").report("report.html").table["section"].tolist()
            ['Equilibria and MSY']
        """
        from bioecon.report.html import write_report

        return write_report(self._model, file, horizon, replicates, seed)


def load(problem: str | os.PathLike[str] | Mapping[str, Any]) -> Problem:
    """Read a problem.

    Args:
        problem: The path of a problem file, a bundled name, or a mapping with the keys of such a
            file. Files that a mapping names are relative to the working folder.

    Returns:
        The `Problem`. Its data files are read when first needed.

    Raises:
        InputError: The problem is not found, or has a fault. The message names the key.

    Example:
        >>> stock = bioecon.load(
        ...     {
        ...         "parameters": {"r": 0.5, "K": 100},
        ...         "states": {"X": {"initial": "K", "next": "X + r*X*(1 - X/K) - H"}},
        ...         "controls": {"H": {"max": "X"}},
        ...         "economics": {"payoff": "H", "discount": 0.05},
        ...     }
        ... )
        >>> print(round(stock.steady_state().table["X"][0], 6))
        45.0
    """
    return Problem(checked_for_edits(load_model(problem)))


def problems() -> Result:
    """List the bundled problems.

    Returns:
        A row for each, with its `name`, `title`, `group` and `summary`.

    Raises:
        InputError: The installed files are damaged.

    Example:
        >>> "harp-seal" in bioecon.problems().table["name"].tolist()
        True
    """
    return library()


def verify(name: str | None = None, parameters: Mapping[str, float] | None = None) -> Verification:
    """Compute the values that papers publish for the bundled problems, and compare.

    Args:
        name: One bundled problem. By default all that have a paper.
        parameters: Values to change, to see the check fail.

    Returns:
        A row for each value. `passed` is false if any differs without a known reason.

    Raises:
        InputError: The name or a parameter is unknown.
        SolveError: A changed parameter leaves a problem with no solution.

    Example:
        >>> bioecon.verify("bering-bowhead").passed
        True
        >>> bioecon.verify("bering-bowhead", {"r": 0.06}).passed
        False
    """
    from bioecon.published import verify

    return verify.verify(name, parameters)
