"""Trends: states that no control or shock can reach, like population or productivity.

Their values are worked out beforehand, and a solver then reads them as it reads a series.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from bioecon.compile.intervals import Interval
from bioecon.compile.tape import tape_of
from bioecon.model.equations import Constraint, Equations
from bioecon.model.model import Model
from bioecon.model.recast import Recast
from bioecon.model.shocks import Risk
from bioecon.model.variables import State, bases_in, longest_lags, names_in
from bioecon.numerics import tolerances

Course = Callable[[np.ndarray], np.ndarray]  # from years since the first to [trend, time]
SAMPLES = 8  # in a year of continuous time, at which bounds are checked
MOST_EVALUATIONS = 200_000  # of the rates of change


@dataclass(frozen=True, eq=False, kw_only=True)
class Detrended(Recast):
    trends: tuple[str, ...]
    course: Course
    ranges: tuple[Interval, ...]

    def inputs_at(self, times: np.ndarray, needed: int | None = None) -> dict[str, np.ndarray]:
        return self.original.inputs_at(times, needed) | dict(zip(self.trends, self.course(times)))

    def input_range(self, name: str) -> Interval:
        if name in self.trends:
            return self.ranges[self.trends.index(name)]
        return self.original.input_range(name)


def detrended(
    model: Model, periods: int, constraints: Sequence[Constraint] = (), kept: Iterable[str] = ()
) -> Model:
    """The model without its trends, for a run of so many `periods`.

    What the `kept` states and parameters reach stays a state. So does one that is lagged, and so
    do all if one would leave its bounds.
    """
    equations = model.equations
    lags = longest_lags(limit.expression for limit in constraints)
    trends = _trends(equations, frozenset({*kept, *lags}))
    if not trends or len(trends) == len(equations.states):
        return model
    time = model.time()
    if time.is_continuous:
        times = np.arange(SAMPLES * periods + 1) / SAMPLES
        course = _flow(model, trends, periods)
    else:
        times = time.years(np.arange(periods + 1))
        course = _steps(model, trends, periods)
    if course is None or not _keeps_its_bounds(model, trends, times, values := course(times)):
        return model
    return Detrended.of(
        model,
        _without(equations, trends),
        trends=tuple(trend.name for trend in trends),
        course=course,
        ranges=tuple(zip(values.min(axis=1), values.max(axis=1))),
    )


def without_trends(
    risk: Risk, periods: int | None, constraints: Sequence[Constraint], kept: Iterable[str] = ()
) -> Risk:
    """The same under shocks. A run with no end keeps them all as states."""
    if periods is None:
        return risk
    return replace(risk, model=detrended(risk.model, periods, constraints, [*risk.shocks, *kept]))


@lru_cache(maxsize=64)
def _trends(equations: Equations, kept: frozenset[str]) -> tuple[State, ...]:
    causes = {name: names_in(root.equation) for name, root in equations.roots.items()}
    causes |= {state.name: bases_in(state.motion, state.initial) for state in equations.states}
    reached = {*equations.control_names, *equations.lags, *kept}
    while more := {name for name in causes.keys() - reached if causes[name] & reached}:
        reached |= more
    return tuple(state for state in equations.states if state.name not in reached)


@lru_cache(maxsize=64)
def _without(equations: Equations, trends: tuple[State, ...]) -> Equations:
    names = copy(equations.names)
    names.trends = frozenset(trend.name for trend in trends)
    states = tuple(state for state in equations.states if state not in trends)
    return replace(equations, names=names, states=states, trends=trends)


def _first_values(model: Model, trends: Sequence[State]) -> np.ndarray:
    start = model.starting_values(model.values(), {})
    return np.array([start[trend.name] for trend in trends], dtype=float)


@dataclass(frozen=True)
class _Steps:
    """A course in discrete time. The last value is held."""

    values: np.ndarray  # [trend, period]
    per_year: float

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.values.take(np.rint(times * self.per_year).astype(int), axis=1, mode="clip")


@np.errstate(all="ignore")
def _steps(model: Model, trends: Sequence[State], periods: int) -> Course:
    motions = tape_of(*(trend.motion for trend in trends))
    inputs = model.inputs(periods)
    parameters = model.values()
    rows = [_first_values(model, trends)]
    for period in range(periods):
        now = {name: series[period] for name, series in inputs.items()}
        now |= {trend.name: value for trend, value in zip(trends, rows[-1])}
        rows.append(np.array(motions(parameters.plus(now)), dtype=float))
    return _Steps(np.array(rows).T, model.time().per_year)


@dataclass(frozen=True)
class _Flow:
    """A course in continuous time. The last value is held."""

    solution: Course
    years: int

    def __call__(self, times: np.ndarray) -> np.ndarray:
        values = self.solution(np.clip(np.ravel(times), 0, self.years))
        return values.reshape(-1, *np.shape(times))


@np.errstate(all="ignore")
def _flow(model: Model, trends: Sequence[State], years: int) -> Course | None:
    """None if the trends cannot be integrated within the budget."""
    from scipy.integrate import DOP853, OdeSolution

    motions = tape_of(*(trend.motion for trend in trends))
    parameters = model.values()

    def rates(time: float, values: np.ndarray) -> np.ndarray:
        inputs = model.inputs_at(np.array([min(time, years - tolerances.TRACE)]))
        now = {name: series[0] for name, series in inputs.items()}
        now |= {trend.name: value for trend, value in zip(trends, values)}
        return np.array(motions(parameters.plus(now)), dtype=float)

    first = _first_values(model, trends)
    if not np.isfinite(rates(0, first)).all():
        return None
    least = tolerances.ROUNDING * np.where(first != 0, np.abs(first), 1)
    solver = DOP853(rates, 0, first, years, max_step=1, rtol=tolerances.ROUNDING, atol=least)
    ends = [0.0]
    pieces = []
    while solver.status == "running" and solver.nfev < MOST_EVALUATIONS:
        if solver.step() is None:
            ends.append(solver.t)
            pieces.append(solver.dense_output())
    return _Flow(OdeSolution(ends, pieces), years) if solver.status == "finished" else None


def _keeps_its_bounds(
    model: Model, trends: Sequence[State], times: np.ndarray, values: np.ndarray
) -> bool:
    known = model.values().plus(model.inputs_at(times, len(times) - 1))
    for trend, own in zip(trends, values):
        bounds = tape_of(trend.lower, np.inf if trend.upper is None else trend.upper)
        low, high = bounds.stacked(known, times.shape)
        is_absorbed = trend.absorbing and (own[:-1] <= low[:-1]).any()
        if is_absorbed or not (np.isfinite(own) & (low <= own) & (own <= high)).all():
            return False
    return True
