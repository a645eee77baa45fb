"""These methods of `Problem` change its parameters, starting stock, economics and data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

from bioecon.history.catches import with_catches, with_surveys
from bioecon.history.losses import Loss
from bioecon.model.surveys import with_timing
from bioecon.output.files import reading
from bioecon.problem.base import Names, Subject, several
from bioecon.tables.book import Source
from bioecon.tables.layout import Where


class Inputs(Subject):
    """The methods that return a changed copy of a problem."""

    def with_parameters(self, /, **values: float) -> Self:
        """Change parameters. In a saved fit, a value replaces that parameter in every draw.

        Args:
            values: Numbers by name. `discount` is accepted too.

        Returns:
            A new problem.

        Raises:
            InputError: A name is unknown, or a value is not finite or puts the starting stock out
                of bounds.

        Examples:
            >>> bioecon.load("harp-seal").with_parameters(a=20).parameters["a"]
            20.0
        """
        return type(self)(self._model.with_parameters(values))

    def with_initial(self, /, **states: float | str) -> Self:
        """Start from other stocks. Their lags start there too.

        Args:
            states: A stock for each state by name: a number, or a level like `"0.5*bmsy"`.

        Returns:
            A new problem.

        Raises:
            InputError: A name is not a state, or a value is outside its bounds.

        Examples:
            >>> seal = bioecon.load("harp-seal")
            >>> print(seal.with_initial(X=2e6).simulate().table["X"][0])
            2000000.0
        """
        from bioecon.dynamics.landmarks import as_number

        levels = {name: as_number(self._model, level) for name, level in states.items()}
        return type(self)(self._model.with_initial(levels))

    def with_payoff(self, payoff: str) -> Self:
        """Give or replace the yearly payoff.

        Args:
            payoff: An expression in the states, controls and parameters, like `"p*C - c*C/N"`.

        Returns:
            A new problem.

        Raises:
            InputError: The expression cannot be read, or uses an unknown name.

        Examples:
            >>> fishery = bioecon.load("schaefer").with_payoff("10*C")
            >>> print(round(fishery.steady_state(0.06).table["N"][0]))
            4000
        """
        return type(self)(self._model.with_payoff(payoff))

    def with_discount(self, rate: float) -> Self:
        """Give or replace the discount rate.

        Args:
            rate: The yearly rate, like 0.05 for 5%.

        Returns:
            A new problem.

        Raises:
            InputError: The rate is not from 0 to below 1.

        Examples:
            >>> seal = bioecon.load("harp-seal")
            >>> print(seal.with_discount(0.1).optimize(horizon=1).table["discount"][0])
            0.1
        """
        checked_rate = self._model.rates([rate])[0]
        return type(self)(replace(self._model, discount=checked_rate))

    def with_shown(self, *names: str) -> Self:
        """Give these definitions a column and a panel, beside those under the file's `show`.

        They appear in optimal paths, steady states, simulations and the paths of scenarios.

        Args:
            names: Definitions, whole families of them, or states that a large model does not print.

        Returns:
            A new problem.

        Raises:
            InputError: A name is not that of a definition.

        Examples:
            >>> climate = bioecon.load("dice-2016r").with_shown("emissions")
            >>> round(climate.simulate(horizon=5).table["emissions"][0], 1)
            np.float64(38.3)
        """
        return type(self)(self._model.with_shown(names))

    def with_zones(self, /, **levels: float | str) -> Self:
        """Set the stock sizes by which `scenarios`, `tune` and the report judge a stock.

        Args:
            levels: `healthy` and `critical`: numbers, or expressions in the parameters, `unfished`
                and `bmsy`. By default 70% and 30% of the unfished size.

        Returns:
            A new problem.

        Raises:
            InputError: A level cannot be read, or they are out of order.

        Examples:
            >>> stock = bioecon.load("schaefer").with_zones(healthy="0.8*bmsy", critical="0.4*bmsy")
            >>> stock.scenarios(only="msy").table["zone"].tolist()
            ['healthy']
        """
        from bioecon.policy.zones import zones_of

        model = self._model.with_zones(levels)
        zones_of(model)  # raises InputError at once for levels that cannot be used
        return type(self)(model)

    def with_catches(
        self,
        source: Source | None = None,
        column: str | Mapping[str, str] | None = None,
        *,
        loss: Loss = 0.0,
        loss_basis: str | None = None,
        **layout: str | Where | None,
    ) -> Self:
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

        Examples:
            >>> catches = pd.DataFrame({"year": [2000, 2001], "catch": [100, 200]})  # synthetic
            >>> stock = bioecon.load("schaefer").with_catches(catches, loss=0.5, loss_basis="kill")
            >>> print(stock.simulate().table["N"][1])
            9800.0
        """
        with reading(self._model.sources) as read:
            model = with_catches(self._model, source, column, loss, loss_basis, layout)
        return type(self)(replace(model, sources=frozenset(read)))

    def with_surveys(
        self,
        *sources: Source,
        columns: Names = (),
        absolute: Names = (),
        errors: Source | None = None,
        timing: Mapping[str, float] | None = None,
        zeros: str | None = None,
        **layout: str | Where | None,
    ) -> Self:
        """Use surveys, in place of any that the problem has.

        Args:
            sources: Files or DataFrames. With none, the surveys are in the table of the catches.
            columns: The surveys to use, each a name or like `"cpue:2008-2012"`, or an expression
                in columns like `"catch/effort"`. By default all.
            absolute: The surveys that count the whole stock.
            errors: A table of the surveys' CVs, laid out like the surveys themselves.
            timing: For surveys by name, the part of the year that has passed when each is taken,
                from 0 to 1. Given alone, it applies to the surveys that the problem has.
            zeros: `"skip"` leaves out the values that are zero.
            layout: `sheet`, `stock`, `where`, `year_column` and `decimal`, as for the catches. Each
                must apply to at least one of the tables.

        Returns:
            A new problem.

        Raises:
            InputError: A table cannot be read, or a name is not among its surveys.

        Examples:
            >>> catches = pd.DataFrame({"year": [2000, 2001], "catch": [100, 200]})  # synthetic
            >>> counts = pd.DataFrame({"year": [2000], "count": [9000], "cv": [0.1]})
            >>> stock = bioecon.load("schaefer").with_catches(catches)
            >>> round(stock.with_surveys(counts, absolute="count").fit("K").estimates["K"])
            9000
        """
        chosen = several(columns)
        counts = several(absolute)
        describes_tables = sources or chosen or counts or zeros or layout or errors is not None
        is_timing_alone = timing and not describes_tables
        model = self._model
        with reading(model.sources) as read:
            if not is_timing_alone:
                model = with_surveys(model, sources, chosen, counts, errors, layout, zeros)
            if timing:
                model = replace(model, own_surveys=with_timing(model.surveys, timing))
        return type(self)(replace(model, sources=frozenset(read)))

    def after_history(self) -> Self:
        """Start in the year after the last recorded catch, from the stock that the model gives.

        Returns:
            A new problem.

        Raises:
            InputError: There are no catches.
            SolveError: The stock cannot supply them.

        Examples:
            >>> seal = bioecon.load("harp-seal")
            >>> print(seal.after_history().optimize(horizon=1).table["year"][0])
            1981
        """
        from bioecon.dynamics.simulate import after_history

        return type(self)(after_history(self._model))
