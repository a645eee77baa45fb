"""`Model`: equations, parameter values and data. Every solver takes one."""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from bioecon import limits
from bioecon.compile.tape import evaluate
from bioecon.errors import InputError, located, unknown
from bioecon.model import inputs, requirements, starting, sweeps
from bioecon.model.contents import ProblemFile, equations_of
from bioecon.model.equations import Constraint, Equations, read_constraints
from bioecon.model.expression import Scope, parse
from bioecon.model.flatten import flatten
from bioecon.model.lists import Numbers, pair, to_float
from bioecon.model.names import Names
from bioecon.model.pace import paced
from bioecon.model.records import History
from bioecon.model.schema import Spec, validate
from bioecon.model.surveys import Survey, surveys_beside
from bioecon.model.sweeps import check_discount
from bioecon.model.time import Time
from bioecon.model.values import Values
from bioecon.model.variables import (
    TIME,
    Control,
    Lag,
    bases_in,
    every_lag,
    longest_lags,
    read_key,
    without_lags,
)
from bioecon.tables.text import log

SAVED = "in the saved estimates, "  # begins each of their warnings


@dataclass(frozen=True, eq=False)
class Model:
    file: ProblemFile
    parameters: Mapping[str, float]
    discount: float | None
    # Starting values that replace the file's: states by name, and lags by names like X[t-1].
    given: Mapping[str, float] = field(default_factory=dict)
    elapsed: int = 0  # years from `start` to the first year of a run
    own_history: History | None = None
    own_surveys: tuple[Survey, ...] | None = None
    draws: pd.DataFrame | None = None  # of parameters and starting values
    fixed: frozenset[str] = frozenset()  # set by the user, so never replaced by a saved draw
    warnings: tuple[str, ...] = ()  # about the saved estimates, for every result that uses them
    sources: frozenset[str] = frozenset()  # the files behind it, which no output may replace

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the data already read, and rebuild the equations."""
        self.file.series  # noqa: B018
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"start": self.start}

    @property
    def spec(self) -> Spec:
        return self.file.spec

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def title(self) -> str:
        return self.spec.title or self.name

    @cached_property
    def equations(self) -> Equations:
        equations = equations_of(self.file, self.parameters)
        if not equations.time.is_continuous:
            return equations
        first = {name: series.iloc[0] for name, series in self.file.series.items()}
        with located(self.name):
            values = Values(self.parameters, equations.roots)
            return paced(equations, values, dict.fromkeys(TIME, 0.0) | first)

    @property
    def history(self) -> History | None:
        return self.own_history or self.file.history

    @property
    def surveys(self) -> tuple[Survey, ...]:
        return self.own_surveys or self.file.surveys or surveys_beside(self.need_history())

    @cached_property
    def start(self) -> int:
        """The year in which t = 0."""
        if self.spec.start is None:
            return 0 if self.history is None else int(self.history.data.index[0])
        names = Names(self.equations.names.spec, self.parameters)
        with located(f"{self.name}: start"):
            stated = names.whole(parse(self.spec.start, names.scope()))
            limits.count("the year", stated, 100_000, least=-100_000)
        own = self.own_history
        if own is not None and not own.hold_before and stated not in own.data.index:
            return int(own.data.index[0])
        return stated

    @property
    def first_year(self) -> int:
        return self.start + self.elapsed

    @cached_property
    def structural(self) -> set[str]:
        """Parameters that set a lag, an age or the start, and so cannot vary within a batch."""
        names = Names(self.equations.names.spec, self.parameters)
        names.whole(parse(self.spec.start or 0, names.scope()))
        return {*self.equations.names.structural, *names.structural, *self.spec._indexing.sizes}

    @cached_property
    def shown(self) -> dict[str, sp.Expr]:
        """The definitions that get a column and a panel. A family gives all of its members."""
        others = [name for name in self._to_show if name not in self.equations.names.spec.states]
        with located(f"{self.name}: show"):
            return {name: self.equations.names.definition(name) for name in others}

    @property
    def shown_states(self) -> list[str]:
        """Those that are printed and drawn even among many."""
        return [name for name in self._to_show if name in self.equations.state_names]

    @cached_property
    def _to_show(self) -> list[str]:
        with located(f"{self.name}: show"):
            return [*self.spread(dict.fromkeys(name.strip() for name in self.spec.show))]

    def dates(self, count: int) -> np.ndarray:
        """The year in which each of so many periods begins."""
        return self.first_year + self.time().years(np.arange(count))

    def values(self, batch: Mapping[str, Any] | None = None) -> Values:
        """The parameters, with those in `batch` replaced."""
        return Values({**self.parameters, **(batch or {})}, self.equations.roots)

    def scope(self, extra: Mapping[str, sp.Expr] | None = None) -> Scope:
        return Names(self.equations.names.spec, self.parameters).scope(extra)

    def constant(self, expression: sp.Expr) -> float:
        self.equations.names.restrict(expression, self.equations.names.constants)
        value = float(evaluate(expression, self.values()))
        if not math.isfinite(value):
            raise InputError(f"{expression} is not a finite number with these parameters.")
        return value

    def constraints(
        self, texts: Iterable[str], extra: Mapping[str, sp.Expr] | None = None
    ) -> tuple[Constraint, ...]:
        with located("constraint"):
            return read_constraints([texts] if isinstance(texts, str) else texts, self.scope(extra))

    def recorded_controls(self) -> dict[str, np.ndarray]:
        """Each column of the record that a run comes after, as it was in each year from `start`.

        The keys are the controls, or else the TOTAL that they took together.
        """
        if not self.elapsed or (history := self.history) is None:
            return {}
        years = np.arange(self.start, self.first_year)
        known = self.from_start().inputs(len(years), length=1)
        return inputs.recorded_controls(history, years, known, self.equations.names, self.values())

    @cached_property
    def earlier(self) -> dict[str, float]:
        """The starting values that are `given`, and the controls' lags that the record gives."""
        return starting.recorded_lags(self.equations, self.recorded_controls()) | dict(self.given)

    def knows_previous(self, control: Control) -> bool:
        """Whether the control's value in the period before the first is stated or recorded."""
        return control.previous is not None or Lag(control.name, 1).name in self.earlier

    def first_period(self, limit: Constraint) -> int:
        """A limit on an earlier period's control waits until that control is known."""
        lags = longest_lags([limit.expression])
        waited = [control for control in self.equations.controls if control.name in lags]
        waited = waited if limit.waits else []
        return max([limit.since, *(lags[c.name] for c in waited if not self.knows_previous(c))])

    def starting_values(self, values: Values, lags: Mapping[str, int]) -> dict[str, Any]:
        """Each state in the first year, and each of `lags`. A batch's own entries come first."""
        has_past_controls = not lags.keys().isdisjoint(self.equations.control_names)
        given = self.earlier if has_past_controls else self.given
        return starting.starting_values(self.equations, given, values, lags)

    def inputs(
        self, count: int, needed: int | None = None, length: float = 0
    ) -> dict[str, np.ndarray]:
        """`t`, `year` and each series for `count` periods, or for as many spans of that `length`.

        The first `needed` must be known.
        """
        each = np.arange(float(count))
        return self.inputs_at(each * length if length else self.time().years(each), needed)

    def inputs_at(self, times: np.ndarray, needed: int | None = None) -> dict[str, np.ndarray]:
        """The same, at `times` in years from the first."""
        return inputs.inputs_at(self.file, self.first_year, self.elapsed, times, needed)

    def input_range(self, name: str) -> tuple[float, float]:
        """Of `t`, `year` or a series."""
        if name in self.file.series:
            return self.file.series[name].min(), self.file.series[name].max()
        return self.present[name], math.inf  # time runs on

    def with_lags(self, series: Mapping[str, Any], lags: Mapping[str, int]) -> dict[str, Any]:
        """The variables' `series` from the first period on, and those of their `lags`."""
        return starting.with_lags(series, self.starting_values(self.values(), lags), lags)

    @cached_property
    def present(self) -> dict[str, float]:
        """`t`, `year` and the series in the first year."""
        return {name: float(series[0]) for name, series in self.inputs(1).items()}

    def held_at(self, point: Mapping[str, Any]) -> ChainMap[str, Any]:
        """The parameters, with every variable and its lags at its value in `point`."""
        lags = {lag.name: point[lag.variable] for lag in every_lag(self.equations.lags)}
        return self.values().plus({**self.present, **point, **lags})

    def abundance_at(self, point: Mapping[str, Any] | pd.DataFrame) -> Any:
        values = {name: point.get(name, 0.0) for name in self.equations.variable_names}
        return evaluate(without_lags(self.equations.abundance), self.held_at(values))

    @property
    def is_signed(self) -> bool:
        """Whether the abundance may be negative, so that it is no stock to harvest or to lose."""
        counted = bases_in(self.equations.abundance)
        values = self.held_at(dict.fromkeys(self.equations.variable_names, 0.0))
        return any(
            evaluate(s.lower, values) < 0 for s in self.equations.states if s.name in counted
        )

    @property
    def is_harvest(self) -> bool:
        """Whether MSY, extinction and a healthy stock mean anything here."""
        return self.equations.is_harvested and not self.is_signed

    def time(self, rate: Any = 0.0) -> Time:
        return replace(self.equations.time, rate=rate)

    def rates(self, discount: Numbers | None) -> list[float]:
        return sweeps.rates(self.name, discount, self.discount)

    def sweep(
        self, discount: Numbers | None, vary: Mapping[str, Numbers] | None
    ) -> tuple[list[float], list[dict[str, float]]]:
        """The rates and the cases of an optimum. Varying `discount` gives a list of rates."""
        self.need_payoff()
        discount, vary = sweeps.separate_discount(
            discount, vary, self.parameters, self.equations.time
        )
        rates = self.rates(discount)
        cases = self.cases(vary)
        limits.count(
            "the number of rates times parameter values", len(rates) * len(cases), limits.GRID
        )
        return rates, cases

    def cases(self, vary: Mapping[str, Numbers] | None) -> list[dict[str, float]]:
        """A grid of changes, for `varied`. A state X is varied as initial_X."""
        return sweeps.cases(vary, self.spec._indexing, self.equations.state_names)

    def varied(self, case: Mapping[str, float]) -> "Model":
        starts = {n for n in case if n.startswith("initial_") and n not in self.parameters}
        changed = self.with_parameters({n: v for n, v in case.items() if n not in starts})
        return changed.with_initial({n.removeprefix("initial_"): case[n] for n in starts})

    def need_whole_steps(self, years: float) -> None:
        requirements.need_whole_steps(self.name, self.time(), years)

    def need_yearly(self, what: str) -> None:
        requirements.need_yearly(self.name, self.time(), what)

    def need_discounting(self, rate: float) -> None:
        requirements.need_discounting(self.name, rate)

    def need_control(self) -> None:
        requirements.need_control(self.name, self.equations)

    def need_payoff(self) -> sp.Expr:
        return requirements.need_payoff(self.name, self.equations)

    def no_catches(self, other_fix: str = "") -> InputError:
        return requirements.no_catches(self.file, other_fix)

    def need_history(self) -> History:
        self.need_control()
        if self.history is None:
            raise self.no_catches()
        self.need_yearly("recorded catches")
        return self.history

    def need_free(self, names: Iterable[str], purpose: str) -> None:
        """Check that `names` are parameters that may take any value."""
        for name in names:
            requirements.need_parameter(self.name, name, self.parameters)
            requirements.need_not_structural(name, self.structural, purpose)

    def with_parameters(self, changes: Mapping[str, Any]) -> "Model":
        """`discount` and `discount_factor` are accepted too, unless a parameter has that name."""
        changes = self.spread(changes)
        if resized := {
            n: to_float(v) for n, v in changes.items() if n in self.spec._indexing.sizes
        }:
            return self._resized(resized).with_parameters(
                {n: changes[n] for n in changes.keys() - resized}
            )
        parameters = dict(self.parameters)
        discount = self.discount
        for name, value in changes.items():
            if name in self.equations.variable_names:
                raise InputError(
                    f"{name} is not a parameter. Set a starting stock with "
                    f"`with_initial({name}=VALUE)`."
                )
            if name not in (*parameters, "discount", "discount_factor"):
                raise InputError(f"{self.name}: {unknown('parameter', name, parameters)}")
            with located(name):
                if name in parameters:
                    parameters[name] = to_float(value)
                elif name == "discount_factor":
                    discount = sweeps.rate_of(to_float(value), self.equations.time)
                else:
                    discount = check_discount(to_float(value))
        return replace(
            self, parameters=parameters, discount=discount, fixed=self.fixed | set(changes)
        ).checked()

    def spread(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With keys like N[a], N[2] or N as plain names."""
        return self.spec._indexing.spread(values)

    def _resized(self, sizes: dict[str, float]) -> "Model":
        """With other ends to its sets, and so other members."""
        written = self.spec._written
        assert written is not None
        update = {"parameters": written.parameters | sizes, "economics": self.spec.economics}
        update |= {"zones": self.spec.zones, "show": self.spec.show}
        with located(self.name):
            spec = flatten(written.model_copy(update=update))
        kept = {name: self.parameters[name] for name in self.fixed & spec.parameters.keys()}
        parameters = spec.parameters | kept | sizes
        return replace(self, file=ProblemFile(spec, self.name), parameters=parameters)

    def with_initial(self, changes: Mapping[str, Any]) -> "Model":
        states = self.equations.state_names
        changes = self.spread(changes)
        given = {
            name: value for name, value in self.given.items() if read_key(name)[0] not in changes
        }
        for name, value in changes.items():
            if name not in states:
                raise InputError(f"`initial`: {unknown('state', name, states)}")
            with located(f'`initial["{name}"]`'):
                given[name] = to_float(value)
        return replace(self, given=given, fixed=self.fixed | set(changes)).checked()

    def with_payoff(self, payoff: str) -> "Model":
        economics = self.spec.economics.model_copy(update={"payoff": payoff, "cost": None})
        file = ProblemFile(self.spec.model_copy(update={"economics": economics}), self.name)
        return replace(self, file=file).checked()

    def with_zones(self, levels: Mapping[str, Any]) -> "Model":
        zones = validate({"zones": self.spec.zones.model_dump() | dict(levels)}).zones
        return replace(
            self, file=ProblemFile(self.spec.model_copy(update={"zones": zones}), self.name)
        )

    def with_shown(self, names: Iterable[str]) -> "Model":
        spec = self.spec.model_copy(update={"show": [*dict.fromkeys([*self.spec.show, *names])]})
        return replace(self, file=ProblemFile(spec, self.name)).checked()

    def from_start(self) -> "Model":
        """The model at the beginning of its history, if it had been moved to the end."""
        return replace(self, given={}, elapsed=0, draws=None) if self.elapsed else self

    def as_in(self, year: float) -> "Model":
        """With the productivity of that year, if that changes."""
        if not self.equations.has_changing_productivity:
            return self
        return replace(self, elapsed=int(year) - self.start)

    def reaching(self, year: int) -> "Model":
        """With no catch from the last recorded one until `year`, if missing years are zero."""
        history = self.need_history()
        first, last = history.data.index[[0, -1]]
        if history.table.layout.missing != "zero" or year <= last + 1:
            return self
        limits.count("the length of the history", year - first, limits.YEARS)
        log.info("Nothing is taken to be caught in %d-%d.", last + 1, year - 1)
        data = history.data.reindex(pd.RangeIndex(first, year, name="year"), fill_value=0.0)
        return replace(self, own_history=replace(history, data=data))

    def reaching_surveys(self) -> "Model":
        years = [int(survey.observations.years[-1]) for survey in self.surveys]
        return replace(self, own_surveys=self.surveys).reaching(max(years)) if years else self

    def saved_draws(self) -> pd.DataFrame | None:
        if self.draws is None:
            return None
        kept = [name for name in self.draws if read_key(name)[0] not in self.fixed]
        return self.draws[kept] if kept else None

    def as_fitted(self) -> "Model":
        """With each parameter that a saved fit estimated as it was then, whatever is set since."""
        if (saved := self.spec.estimates) is None:
            return self
        stated = self.spec.parameters | dict(map(pair, saved.as_saved or ()))
        fitted = {name: float(stated[name]) for name in saved.draws if name in self.parameters}
        if fitted.items() <= self.parameters.items():
            return self
        return replace(self, parameters={**self.parameters, **fitted})

    def at_draw(self, row: Mapping[str, float]) -> "Model":
        parameters = {name: row.get(name, value) for name, value in self.parameters.items()}
        given = {name: value for name, value in row.items() if name not in parameters}
        return replace(self, parameters=parameters, given={**self.given, **given}, draws=None)

    def checked(self) -> "Model":
        """Refuse a starting stock that is undefined or outside its bounds, or a false `show`."""
        self.shown  # noqa: B018
        values = self.values()
        with located(self.name):
            requirements.need_feasible_start(
                self.equations, self.starting_values(values, {}), values
            )
        return self
