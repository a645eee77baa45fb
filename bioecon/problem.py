"""The public face of bioecon: `Problem`, and the functions that need none.

Each method imports its solver when called, so a command loads only the libraries that it uses.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING

import pandas as pd

from bioecon.errors import InputError
from bioecon.history.losses import Loss, with_losses
from bioecon.model import records
from bioecon.model.lists import Numbers
from bioecon.model.model import Model, load_model
from bioecon.model.problem_file import bundled_problems, read_spec
from bioecon.output.files import PathLike
from bioecon.results.result import Result
from bioecon.tables.reader import Source, read_table
from bioecon.tables.table import Layout
from bioecon.tables.text import log

if TYPE_CHECKING:
    from bioecon.history.solutions import Target
    from bioecon.optimum.request import Terminal
    from bioecon.policy.scenarios import Policies
    from bioecon.results.derivation import Derivation
    from bioecon.results.fit import Fit
    from bioecon.results.montecarlo import MonteCarlo
    from bioecon.results.optimum import Optimum
    from bioecon.results.program import Program

Names = str | Sequence[str]
Vary = Mapping[str, Numbers] | None


def _several(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


@dataclass(frozen=True, repr=False)
class Problem:
    """A model with its parameters and data. Get one from `load`; it never changes."""

    _model: Model

    @property
    def title(self) -> str:
        return self._model.title

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(dict(self._model.parameters))

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self._model.equations.state_names)

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(self._model.equations.control_names)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:g}" for name, value in self.parameters.items())
        return f"<Problem {self.title!r}: {values}>"

    def with_parameters(self, /, **values: float) -> Problem:
        """Change parameters, or `discount`."""
        return Problem(self._model.with_parameters(values))

    def with_initial(self, /, **states: float) -> Problem:
        """Start from other stocks."""
        return Problem(self._model.with_initial(states))

    def with_payoff(self, payoff: str) -> Problem:
        """Give or replace the yearly payoff, an expression like `"p*C - c*C/N"`."""
        return Problem(self._model.with_payoff(payoff))

    def with_discount(self, rate: float) -> Problem:
        """Give or replace the discount rate, like 0.05."""
        return Problem(replace(self._model, discount=self._model.rates([rate])[0]))

    def with_catches(
        self,
        source: Source | None = None,
        column: str | Mapping[str, str] | None = None,
        *,
        loss: Loss = 0.0,
        loss_basis: str | None = None,
        **layout: str | None,
    ) -> Problem:
        """Use the catches in a file or DataFrame; with no `source`, the problem's own table.

        `column` is a column or an expression in columns, or a mapping to those from the controls
        or from "harvest", their total.
        `layout` takes `sheet`, `stock`, `year_column`, `decimal`, `missing` and `repeated`.
        """
        model, stated = self._model.from_start(), self._model.spec.history
        if isinstance(column, str) and len(self.controls) > 1:
            raise InputError(
                "the model has several controls. Say whose column this is, like "
                f'`column={{"{self.controls[0]}": "{column}"}}`, or '
                f'`column={{"{records.TOTAL}": "{column}"}}` if it is their total.'
            )
        chosen = (
            {records.catch_key(model.equations): column}
            if isinstance(column, str)
            else column or {}
        )
        if source is None:
            history = model.need_history()
            if chosen:
                answers = {name: answer for name, answer in layout.items() if answer}
                table = replace(
                    history.table, layout=Layout.of(vars(history.table.layout) | answers)
                )
                history = replace(
                    records.read_history(table, model.equations, chosen),
                    hold_before=history.hold_before,
                )
        else:
            table = read_table(source, Layout.of(layout))
            history = records.read_history(
                table, model.equations, chosen, stated.controls if stated else None
            )
        model = replace(
            model, own_history=with_losses(history, loss, loss_basis) if loss else history
        )
        if source is not None and model.start > history.data.index[0]:
            log.info("The problem starts in %d, so earlier catches are not used.", model.start)
        return Problem(model)

    def with_surveys(
        self,
        *sources: Source,
        columns: Names = (),
        absolute: Names = (),
        errors: Source | None = None,
        **layout: str | None,
    ) -> Problem:
        """Use the surveys in files or DataFrames; with no `sources`, those beside the catches.

        `columns` picks series, `absolute` names those that count the whole stock, and `errors`
        is a table of their CVs.
        """
        tables = [read_table(source, Layout.of(layout)) for source in sources] or [
            self._model.need_history().table
        ]
        cvs = None if errors is None else read_table(errors, Layout.of(layout))
        surveys = records.read_survey_tables(
            tables, _several(columns), _several(absolute), cvs, not sources
        )
        return Problem(replace(self._model, own_surveys=surveys))

    def after_history(self) -> Problem:
        """Start in the year after the last recorded catch, from the stock that the model gives."""
        from bioecon.dynamics.simulate import after_history

        return Problem(after_history(self._model))

    def simulate(self, *, vary: Vary = None) -> Result:
        """The stock in each year under the recorded catches."""
        from bioecon.results.trajectory import simulate

        return simulate(self._model, vary)

    def equilibria(self) -> Result:
        """The equilibria without harvest, their stability, and MSY."""
        from bioecon.results.equilibria import equilibria

        return equilibria(self._model)

    def derive(self) -> Derivation:
        """The Lagrangian, its conditions and their closed forms."""
        from bioecon.results.derivation import derive

        return derive(self._model)

    def steady_state(
        self, discount: Numbers | None = None, *, vary: Vary = None, elasticities: bool = False
    ) -> Result:
        """Every steady state of the optimality conditions, each with its verdict."""
        from bioecon.results.steady import steady_states

        return steady_states(self._model, discount, vary, elasticities)

    def optimize(
        self,
        discount: Numbers | None = None,
        *,
        horizon: int | None = None,
        initial: Mapping[str, float] | None = None,
        terminal: Terminal = "free",
        constraints: Names = (),
        vary: Vary = None,
    ) -> Optimum:
        """The path of greatest present value. `terminal` is "free", "steady" or final stocks."""
        from bioecon.results.optimum import optimize

        return optimize(
            self._model.with_initial(initial or {}),
            discount,
            horizon,
            terminal,
            _several(constraints),
            vary,
        )

    def program(
        self,
        discount: float | None = None,
        *,
        horizon: int | None = None,
        initial: Mapping[str, float] | None = None,
        terminal: Terminal = "free",
        constraints: Names = (),
    ) -> Program:
        """The Pyomo program behind `optimize`: change its `model`, then `solve()`."""
        from bioecon.results.program import Program

        return Program(
            self._model.with_initial(initial or {}),
            discount,
            horizon,
            terminal,
            _several(constraints),
        )

    def compare(self, discount: Numbers | None = None) -> Result:
        """The derived steady states beside Ipopt's paths."""
        from bioecon.results.comparison import compare

        return compare(self._model, discount)

    def scenarios(
        self,
        policies: Policies | None = None,
        *,
        only: Names = (),
        horizon: int | None = None,
        replicates: int | None = None,
        seed: int = 0,
        collapse: float = 0.1,
    ) -> Result:
        """What each of `policies` earns and risks; by default the problem's, or a standard set.

        A policy is a named rule like `"quota(500)"`, an expression for each control, or a mapping
        with the keys of a `[scenarios.NAME]` table. `only` picks from the default ones.
        """
        from bioecon.policy.scenarios import Trial
        from bioecon.results.scenarios import scenarios

        settings = (horizon, replicates, seed, collapse)
        return scenarios(Trial(self._model, policies, _several(only), *settings))

    def quota(
        self,
        probability: float = 0.8,
        *,
        above: float | str = "0.7*unfished",
        horizon: int = 15,
        replicates: int | None = None,
        seed: int = 0,
    ) -> Result:
        """The largest constant quota that keeps the stock `above` a level with that probability."""
        from bioecon.results.quota import quota

        return quota(self._model, probability, above, horizon, replicates, seed)

    def reconstruct(
        self, target: Target | None = None, *, solve: str | None = None, vary: Vary = None
    ) -> Result:
        """Every K, or `solve`, that takes the stock through a `target` like (1915, 1000)."""
        from bioecon.results.reconstruction import reconstruct

        return reconstruct(self._model, target, solve, vary)

    def sensitivity(
        self,
        target: Target | None = None,
        *,
        solve: str | None = None,
        vary: Vary = None,
        models: Names = (),
        other_catches: Names = (),
    ) -> Result:
        """`reconstruct` with one change at a time, also in other `models` and catch columns."""
        from bioecon.history.sensitivity import one_at_a_time
        from bioecon.results.sensitivity import sensitivity

        catches = {
            column: self.with_catches(column=column)._model.need_history()
            for column in _several(other_catches)
        }
        changes = one_at_a_time(self._model, target, solve, vary, _several(models), catches)
        return sensitivity(self._model, changes)

    def fit(self, estimate: Names = (), *, bootstrap: int = 0, seed: int = 0) -> Fit:
        """Maximum likelihood on the surveys; by default for r and K."""
        from bioecon.results.fit import fit

        return fit(self._model, estimate, bootstrap, seed)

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
        """Histories under parameters drawn like `{"r": "uniform(0.03, 0.05)"}`."""
        from bioecon.history.montecarlo import sample
        from bioecon.results.montecarlo import montecarlo

        return montecarlo(sample(self._model, draw, target, solve, _several(require), draws, seed))

    def report(
        self,
        file: PathLike,
        *,
        horizon: int | None = None,
        replicates: int | None = None,
        seed: int = 0,
    ) -> Result:
        """Write one HTML file with every analysis that the problem supports. Returns their list."""
        from bioecon.report.html import write_report

        return write_report(self._model, file, horizon, replicates, seed)


def load(problem: str | os.PathLike[str]) -> Problem:
    """Read a problem file, by its path or its bundled name."""
    return Problem(load_model(problem))


def problems() -> Result:
    """The bundled problems."""
    specs = {name: read_spec(path) for name, path in bundled_problems().items()}
    table = pd.DataFrame({"name": list(specs), "title": [spec.title for spec in specs.values()]})
    return Result(title="Bundled problems", _table=table)


def verify(name: str | None = None, parameters: Mapping[str, float] | None = None) -> Result:
    """Check one bundled problem's published values, or all, with any `parameters` changed."""
    from bioecon.published import verify

    return verify.verify(name, parameters)
