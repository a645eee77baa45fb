"""A `Model` joins the equations of a problem with its parameter values and its data.

Every solver takes one. It is never changed: methods like `with_parameters` return a copy.
"""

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
from bioecon.model.pace import with_pace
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

SAVED = "in the saved estimates, "  # begins each warning that comes from a saved fit
_FURTHEST_START = 100_000  # in years from the year 0, either way


@dataclass(frozen=True, eq=False)
class Model:
    """A problem at one set of parameter values, and the point from which its runs start.

    A batch is many runs that are computed together, in which a value may be an array with an entry
    for each run.
    """

    file: ProblemFile
    parameters: Mapping[str, float]
    discount: float | None  # the yearly rate
    # Starting values that replace the file's: states by name, and lags by names like X[t-1].
    given: Mapping[str, float] = field(default_factory=dict)
    elapsed: int = 0  # years from `start` to the first year of a run
    own_history: History | None = None  # catches that replace the file's
    own_surveys: tuple[Survey, ...] | None = None  # surveys that replace the file's
    draws: pd.DataFrame | None = None  # of parameters and starting values, a row for each draw
    fixed: frozenset[str] = frozenset()  # set by the user, so never replaced by a saved draw
    warnings: tuple[str, ...] = ()  # about the saved estimates, for every result that uses them
    sources: frozenset[str] = frozenset()  # the files behind it, which no output may replace

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. Workers get the data already read, and rebuild equations."""
        self.file.series  # noqa: B018  # reading them caches them in the file
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"start": self.start}

    # What the problem states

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
        """The symbolic equations; in continuous time, with the pace that these parameters need."""
        equations = equations_of(self.file, self.parameters)
        if not equations.time.is_continuous:
            return equations
        first_rows = {name: series.iloc[0] for name, series in self.file.series.items()}
        with located(self.name):
            values = Values(self.parameters, equations.roots)
            return with_pace(equations, values, dict.fromkeys(TIME, 0.0) | first_rows)

    @property
    def history(self) -> History | None:
        """The recorded catches: those given to this model, or else the file's."""
        return self.own_history or self.file.history

    @property
    def surveys(self) -> tuple[Survey, ...]:
        """The surveys given to this model, or else the file's, or else those beside the catches."""
        return self.own_surveys or self.file.surveys or surveys_beside(self.need_history())

    @cached_property
    def start(self) -> int:
        """The year in which t = 0.

        It is the file's `start`, or else the first year of the catches, or else 0. Catches given
        to this model override a `start` that they do not cover, unless their first row is held.
        """
        if self.spec.start is None:
            return 0 if self.history is None else int(self.history.data.index[0])
        names = Names(self.equations.names.spec, self.parameters)
        with located(f"{self.name}: start"):
            stated = names.whole(parse(self.spec.start, names.scope()))
            limits.count("the year", stated, _FURTHEST_START, least=-_FURTHEST_START)
        history = self.own_history
        if history is not None and not history.hold_before and stated not in history.data.index:
            return int(history.data.index[0])
        return stated

    @property
    def first_year(self) -> int:
        """The year in which a run begins. After a fit, it is the one that follows the history."""
        return self.start + self.elapsed

    @cached_property
    def structural(self) -> set[str]:
        """The parameters that shape the equations or set the start, so cannot vary in a batch.

        They include those that set a lag, an age, the step or an end of a set.
        """
        start_names = Names(self.equations.names.spec, self.parameters)
        start_names.whole(parse(self.spec.start or 0, start_names.scope()))  # records its names
        return {
            *self.equations.names.structural,
            *start_names.structural,
            *self.spec._indexing.sizes,
        }

    @cached_property
    def shown(self) -> dict[str, sp.Expr]:
        """The definitions that get a column and a panel. A family gives all of its members."""
        definitions = [
            name for name in self._shown_names if name not in self.equations.names.spec.states
        ]
        with located(f"{self.name}: show"):
            return {name: self.equations.names.definition(name) for name in definitions}

    @property
    def shown_states(self) -> list[str]:
        """The states under `show`, which are printed and drawn even in a model with many."""
        return [name for name in self._shown_names if name in self.equations.state_names]

    @cached_property
    def _shown_names(self) -> list[str]:
        """The plain names of all that is listed under `show`."""
        with located(f"{self.name}: show"):
            keys = dict.fromkeys(name.strip() for name in self.spec.show)
            return list(self.spread(keys))

    @property
    def is_signed(self) -> bool:
        """Whether the abundance may be negative, so that it is no stock to harvest or to lose."""
        counted = bases_in(self.equations.abundance)
        values = self.held_at(dict.fromkeys(self.equations.variable_names, 0.0))
        return any(
            evaluate(state.lower, values) < 0
            for state in self.equations.states
            if state.name in counted
        )

    @property
    def is_harvest(self) -> bool:
        """Whether MSY, extinction and a healthy stock mean anything here."""
        return self.equations.is_harvested and not self.is_signed

    # Reading and evaluating expressions

    def values(self, batch: Mapping[str, Any] | None = None) -> Values:
        """Return the values of the parameters and roots, overridden by any in `batch`."""
        return Values({**self.parameters, **(batch or {})}, self.equations.roots)

    def scope(self, extra: Mapping[str, sp.Expr] | None = None) -> Scope:
        """Return a scope for parsing text in the problem's names, and in any `extra` ones."""
        return Names(self.equations.names.spec, self.parameters).scope(extra)

    def spread(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return `values` with each key like N[a], N[2] or N replaced by its members' names."""
        return self.spec._indexing.spread(values)

    def constant(self, expression: sp.Expr) -> float:
        """Return the value of `expression`, which must be finite and use only parameters."""
        self.equations.names.restrict(expression, self.equations.names.constants)
        value = float(evaluate(expression, self.values()))
        if not math.isfinite(value):
            raise InputError(f"{expression} is not a finite number with these parameters.")
        return value

    def constraints(
        self, texts: Iterable[str], extra: Mapping[str, sp.Expr] | None = None
    ) -> tuple[Constraint, ...]:
        """Parse one constraint or several, in the problem's names and any `extra` ones."""
        with located("constraint"):
            return read_constraints([texts] if isinstance(texts, str) else texts, self.scope(extra))

    def held_at(self, point: Mapping[str, Any]) -> ChainMap[str, Any]:
        """Return the values of all names when every variable stays at its value in `point`.

        Each lag equals its variable, and time and the series are those of the first year.
        """
        lags = {lag.name: point[lag.variable] for lag in every_lag(self.equations.lags)}
        return self.values().plus({**self.present, **point, **lags})

    def abundance_at(self, point: Mapping[str, Any] | pd.DataFrame) -> Any:
        """Return the abundance when the variables stay at `point`. Any that it lacks are 0."""
        values = {name: point.get(name, 0.0) for name in self.equations.variable_names}
        return evaluate(without_lags(self.equations.abundance), self.held_at(values))

    # Time and the other inputs

    def time(self, rate: Any = 0.0) -> Time:
        """Return the model's `Time`, at this discount rate."""
        return replace(self.equations.time, rate=rate)

    def dates(self, count: int) -> np.ndarray:
        """Return the year in which each of a run's first `count` periods begins."""
        return self.first_year + self.time().years(np.arange(count))

    def inputs(
        self, count: int, needed: int | None = None, length: float = 0
    ) -> dict[str, np.ndarray]:
        """Return `t`, `year` and each series at the beginning of each of `count` periods.

        With a `length` in years, they are for intervals of that length instead. The series must
        cover the first `needed` of them, or by default all.
        """
        positions = np.arange(float(count))
        times = positions * length if length else self.time().years(positions)
        return self.inputs_at(times, needed)

    def inputs_at(self, times: np.ndarray, needed: int | None = None) -> dict[str, np.ndarray]:
        """Return `t`, `year` and each series at `times`, in years from the beginning of a run."""
        return inputs.inputs_at(self.file, self.first_year, self.elapsed, times, needed)

    def input_range(self, name: str) -> tuple[float, float]:
        """Return the least and the greatest value that `t`, `year` or a series can take."""
        if name in self.file.series:
            return self.file.series[name].min(), self.file.series[name].max()
        return self.present[name], math.inf  # time runs on

    @cached_property
    def present(self) -> dict[str, float]:
        """The values of `t`, `year` and the series in the first year of a run."""
        return {name: float(series[0]) for name, series in self.inputs(1).items()}

    def recorded_controls(self) -> dict[str, np.ndarray]:
        """Return the recorded controls in each year from `start` until a run begins.

        The keys are the controls, or else the TOTAL that they took together. There are none unless
        the run follows a history.
        """
        if not self.elapsed:
            return {}
        history = self.history
        if history is None:
            return {}
        years = np.arange(self.start, self.first_year)
        yearly = self.from_start().inputs(len(years), length=1)
        return inputs.recorded_controls(history, years, yearly, self.equations.names, self.values())

    # Starting values and lags

    @cached_property
    def _given_or_recorded(self) -> dict[str, float]:
        """The starting values that are `given`, and the controls' lags that the record gives."""
        return starting.recorded_lags(self.equations, self.recorded_controls()) | dict(self.given)

    def knows_previous(self, control: Control) -> bool:
        """Return whether the control's value just before the first period is stated or recorded."""
        return control.previous is not None or Lag(control.name, 1).name in self._given_or_recorded

    def first_period(self, limit: Constraint) -> int:
        """Return the first period in which the constraint `limit` applies.

        If it `waits`, a constraint on a lagged control applies only once that lag is known.
        """
        lags = longest_lags([limit.expression])
        first = limit.since
        for control in self.equations.controls:
            if limit.waits and control.name in lags and not self.knows_previous(control):
                first = max(first, lags[control.name])
        return first

    def starting_values(self, values: Values, lags: Mapping[str, int]) -> dict[str, Any]:
        """Return each state in the first period, and each lag up to the longest in `lags`.

        A batch's own entries in `values` override those that are `given` or recorded.
        """
        has_lagged_controls = not lags.keys().isdisjoint(self.equations.control_names)
        given = self._given_or_recorded if has_lagged_controls else self.given
        return starting.starting_values(self.equations, given, values, lags)

    def with_lags(self, series: Mapping[str, Any], lags: Mapping[str, int]) -> dict[str, Any]:
        """Return the variables' `series`, from the first period on, with those of their `lags`."""
        return starting.with_lags(series, self.starting_values(self.values(), lags), lags)

    # Sweeps

    def rates(self, discount: Numbers | None) -> list[float]:
        """Return the distinct discount rates in `discount`, or else the model's own."""
        return sweeps.rates(self.name, discount, self.discount)

    def cases(self, vary: Mapping[str, Numbers] | None) -> list[dict[str, float]]:
        """Return every combination of the values in `vary`, each as a case for `varied`."""
        return sweeps.cases(vary, self.spec._indexing, self.equations.state_names)

    def sweep(
        self, discount: Numbers | None, vary: Mapping[str, Numbers] | None
    ) -> tuple[list[float], list[dict[str, float]]]:
        """Return the discount rates and the cases for which to find an optimum.

        A list under "discount" or "discount_factor" in `vary` gives rates, and not cases.
        """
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

    def varied(self, case: Mapping[str, float]) -> "Model":
        """Return a copy with the values in `case`, where initial_X is the initial value of X."""
        initial = {key for key in case if key.startswith("initial_") and key not in self.parameters}
        changed = self.with_parameters({key: case[key] for key in case if key not in initial})
        return changed.with_initial({key.removeprefix("initial_"): case[key] for key in initial})

    # Checks of requests

    def need_whole_steps(self, years: float) -> None:
        """Raise InputError if a horizon of so many `years` ends within a step."""
        requirements.need_whole_steps(self.name, self.time(), years)

    def need_yearly(self, what: str) -> None:
        """Raise InputError if a step is longer than a year. `what` names the yearly things."""
        requirements.need_yearly(self.name, self.time(), what)

    def need_discounting(self, rate: float) -> None:
        """Raise InputError if the discount `rate` is zero."""
        requirements.need_discounting(self.name, rate)

    def need_control(self) -> None:
        """Raise InputError if there is no control."""
        requirements.need_control(self.name, self.equations)

    def need_payoff(self) -> sp.Expr:
        """Return the payoff, or raise InputError if there is no control or no payoff."""
        return requirements.need_payoff(self.name, self.equations)

    def no_catches(self, other_fix: str = "") -> InputError:
        """Return the error for missing catches. `other_fix` continues its advice."""
        return requirements.no_catches(self.file, other_fix)

    def need_history(self) -> History:
        """Return the recorded catches, or raise InputError if there are none that can be used."""
        self.need_control()
        if self.history is None:
            raise self.no_catches()
        self.need_yearly("recorded catches")
        return self.history

    def need_free(self, names: Iterable[str], purpose: str) -> None:
        """Raise InputError unless `names` are parameters that may take any value.

        `purpose` says what is to be done with them, like "estimated".
        """
        for name in names:
            requirements.need_parameter(self.name, name, self.parameters)
            requirements.need_not_structural(name, self.structural, purpose)

    def checked(self) -> "Model":
        """Return this model, or raise InputError if its `show` or an initial state is wrong."""
        self.shown  # noqa: B018  # reading it checks its names
        values = self.values()
        with located(self.name):
            start = self.starting_values(values, {})
            requirements.need_feasible_start(self.equations, start, values)
        return self

    # Copies with changes

    def with_parameters(self, changes: Mapping[str, Any]) -> "Model":
        """Return a checked copy with these parameter values, which no saved draw will replace.

        `discount` and `discount_factor` set the discount rate, unless a parameter has that name.
        """
        changes = self.spread(changes)
        sizes = {
            name: to_float(value)
            for name, value in changes.items()
            if name in self.spec._indexing.sizes
        }
        if sizes:
            resized = self._with_set_sizes(sizes)
            return resized.with_parameters({name: changes[name] for name in changes.keys() - sizes})
        parameters = dict(self.parameters)
        discount = self.discount
        for name, value in changes.items():
            if name in self.equations.variable_names:
                raise InputError(
                    f"{name} is not a parameter. Set a starting stock with "
                    f"`with_initial({name}=VALUE)`."
                )
            if name not in ("discount", "discount_factor"):
                requirements.need_parameter(self.name, name, parameters)
            with located(name):
                if name in parameters:
                    parameters[name] = to_float(value)
                elif name == "discount_factor":
                    discount = sweeps.rate_of(to_float(value), self.equations.time)
                else:
                    discount = check_discount(to_float(value))
        fixed = self.fixed | set(changes)
        return replace(self, parameters=parameters, discount=discount, fixed=fixed).checked()

    def _with_set_sizes(self, sizes: dict[str, float]) -> "Model":
        """Return a copy whose families are written out again, for these new ends of its sets.

        It keeps the economics, the zones, `show`, and the parameters that the user has set.
        """
        written = self.spec._written
        assert written is not None
        update = {
            "parameters": written.parameters | sizes,
            "economics": self.spec.economics,
            "zones": self.spec.zones,
            "show": self.spec.show,
        }
        with located(self.name):
            spec = flatten(written.model_copy(update=update))
        kept = {name: self.parameters[name] for name in self.fixed & spec.parameters.keys()}
        parameters = spec.parameters | kept | sizes
        return replace(self, file=ProblemFile(spec, self.name), parameters=parameters)

    def with_initial(self, changes: Mapping[str, Any]) -> "Model":
        """Return a checked copy with these initial states. Any `given` lags of theirs are gone."""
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
        """Return a checked copy with this payoff in place of the file's payoff or cost."""
        economics = self.spec.economics.model_copy(update={"payoff": payoff, "cost": None})
        spec = self.spec.model_copy(update={"economics": economics})
        return replace(self, file=ProblemFile(spec, self.name)).checked()

    def with_zones(self, levels: Mapping[str, Any]) -> "Model":
        """Return a copy with these levels for the `healthy` zone, the `critical` zone or both."""
        zones = validate({"zones": self.spec.zones.model_dump() | dict(levels)}).zones
        spec = self.spec.model_copy(update={"zones": zones})
        return replace(self, file=ProblemFile(spec, self.name))

    def with_shown(self, names: Iterable[str]) -> "Model":
        """Return a checked copy with these names added to `show`."""
        show = list(dict.fromkeys([*self.spec.show, *names]))
        spec = self.spec.model_copy(update={"show": show})
        return replace(self, file=ProblemFile(spec, self.name)).checked()

    def from_start(self) -> "Model":
        """Return the model at the beginning of its history, if it had been moved to the end."""
        return replace(self, given={}, elapsed=0, draws=None) if self.elapsed else self

    def as_in(self, year: float) -> "Model":
        """Return the model with the productivity of `year`, if its productivity changes."""
        if not self.equations.has_changing_productivity:
            return self
        return replace(self, elapsed=int(year) - self.start)

    def with_history_until(self, year: int) -> "Model":
        """Return the model with zero catches after the last recorded one and before `year`.

        The history is left as it is unless its missing years are declared to be zero.
        """
        history = self.need_history()
        first, last = history.data.index[[0, -1]]
        if history.table.layout.missing != "zero" or year <= last + 1:
            return self
        limits.count("the length of the history", year - first, limits.YEARS)
        log.info("Nothing is taken to be caught in %d-%d.", last + 1, year - 1)
        data = history.data.reindex(pd.RangeIndex(first, year, name="year"), fill_value=0.0)
        return replace(self, own_history=replace(history, data=data))

    def reaching_surveys(self) -> "Model":
        """Return the model with its history extended to the year of the last survey."""
        last_years = [int(survey.observations.years[-1]) for survey in self.surveys]
        if not last_years:
            return self
        return replace(self, own_surveys=self.surveys).with_history_until(max(last_years))

    # Saved fits

    def saved_draws(self) -> pd.DataFrame | None:
        """Return the draws of the quantities that the user has not set, or None if none is left."""
        if self.draws is None:
            return None
        kept = [name for name in self.draws if read_key(name)[0] not in self.fixed]
        return self.draws[kept] if kept else None

    def as_fitted(self) -> "Model":
        """Return the model with a saved fit's estimates as they were saved, whatever is set now."""
        saved = self.spec.estimates
        if saved is None:
            return self
        as_saved = self.spec.parameters | dict(map(pair, saved.as_saved or ()))
        fitted = {name: float(as_saved[name]) for name in saved.draws if name in self.parameters}
        if fitted.items() <= self.parameters.items():
            return self
        return replace(self, parameters={**self.parameters, **fitted})

    def at_draw(self, row: Mapping[str, float]) -> "Model":
        """Return a copy that has one draw's parameters and starting values, and no draws."""
        parameters = {name: row.get(name, value) for name, value in self.parameters.items()}
        given = {name: value for name, value in row.items() if name not in parameters}
        return replace(self, parameters=parameters, given={**self.given, **given}, draws=None)
