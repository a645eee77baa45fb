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

# The trends as a function of time: from years since the start to values [trend, time].
Trajectory = Callable[[np.ndarray], np.ndarray]
CHECKS_PER_YEAR = 8  # of the trends' bounds, in continuous time
MOST_EVALUATIONS = 200_000  # of the rates of change, in one integration


@dataclass(frozen=True, eq=False, kw_only=True)
class Detrended(Recast):
    """A model whose trends are no longer states, but inputs with known values."""

    trends: tuple[str, ...]  # their names
    course: Trajectory
    ranges: tuple[Interval, ...]  # the least and greatest value of each over the run

    def inputs_at(self, times: np.ndarray, needed: int | None = None) -> dict[str, np.ndarray]:
        """Return the original inputs and the trends, at `times` in years from the start."""
        return self.original.inputs_at(times, needed) | dict(zip(self.trends, self.course(times)))

    def input_range(self, name: str) -> Interval:
        """Return the least and greatest values of a trend or of an original input."""
        if name in self.trends:
            return self.ranges[self.trends.index(name)]
        return self.original.input_range(name)


def detrended(
    model: Model, periods: int, constraints: Sequence[Constraint] = (), kept: Iterable[str] = ()
) -> Model:
    """Return the model with its trends as inputs, for a run of so many `periods`.

    The `kept` states, and whatever they or the `kept` parameters reach, stay states. So does one
    that is lagged, in the model or in the further `constraints`. The model is returned unchanged
    if no state would be left, or if a trend cannot be integrated or would leave its bounds.
    """
    equations = model.equations
    lags = longest_lags(limit.expression for limit in constraints)
    trends = _find_trends(equations, frozenset({*kept, *lags}))
    if not trends or len(trends) == len(equations.states):
        return model
    time = model.time()
    if time.is_continuous:
        times = np.arange(CHECKS_PER_YEAR * periods + 1) / CHECKS_PER_YEAR
        trajectory = _integrate_trends(model, trends, periods)
    else:
        times = time.years(np.arange(periods + 1))
        trajectory = _iterate_trends(model, trends, periods)
    if trajectory is None:
        return model
    values = trajectory(times)
    if not _are_within_bounds(model, trends, times, values):
        return model
    return Detrended.of(
        model,
        _equations_without(equations, trends),
        trends=tuple(trend.name for trend in trends),
        course=trajectory,
        ranges=tuple(zip(values.min(axis=1), values.max(axis=1))),
    )


def without_trends(
    risk: Risk, periods: int | None, constraints: Sequence[Constraint], kept: Iterable[str] = ()
) -> Risk:
    """Return `risk` with its model `detrended`, keeping every state that a shock reaches.

    A run with no end, for which `periods` is None, keeps all its trends as states.
    """
    if periods is None:
        return risk
    return replace(risk, model=detrended(risk.model, periods, constraints, [*risk.shocks, *kept]))


@lru_cache(maxsize=64)
def _find_trends(equations: Equations, kept: frozenset[str]) -> tuple[State, ...]:
    """Return the states that no control, lagged variable or `kept` name reaches.

    A name reaches a state through its motion or its initial value, perhaps by way of other states
    or of parameters under `[roots]`.
    """
    causes = {name: names_in(root.equation) for name, root in equations.roots.items()}
    causes |= {state.name: bases_in(state.motion, state.initial) for state in equations.states}
    reached = {*equations.control_names, *equations.lags, *kept}
    while more := {name for name in causes.keys() - reached if causes[name] & reached}:
        reached |= more
    return tuple(state for state in equations.states if state.name not in reached)


@lru_cache(maxsize=64)
def _equations_without(equations: Equations, trends: tuple[State, ...]) -> Equations:
    """Return the equations with the `trends` moved from the states to the inputs."""
    names = copy(equations.names)
    names.trends = frozenset(trend.name for trend in trends)
    states = tuple(state for state in equations.states if state not in trends)
    return replace(equations, names=names, states=states, trends=trends)


def _initial_values(model: Model, trends: Sequence[State]) -> np.ndarray:
    start = model.starting_values(model.values(), {})
    return np.array([start[trend.name] for trend in trends], dtype=float)


@dataclass(frozen=True)
class _DiscreteTrajectory:
    """The trends in discrete time, read at the nearest period. The last value is held."""

    values: np.ndarray  # [trend, period]
    periods_per_year: float

    def __call__(self, times: np.ndarray) -> np.ndarray:
        periods = np.rint(times * self.periods_per_year).astype(int)
        return self.values.take(periods, axis=1, mode="clip")


@np.errstate(all="ignore")
def _iterate_trends(model: Model, trends: Sequence[State], periods: int) -> Trajectory:
    """Return the trends' trajectory in discrete time, by applying their `next` in each period."""
    motions = tape_of(*(trend.motion for trend in trends))
    inputs = model.inputs(periods)
    parameters = model.values()
    rows = [_initial_values(model, trends)]
    for period in range(periods):
        now = {name: series[period] for name, series in inputs.items()}
        now |= {trend.name: value for trend, value in zip(trends, rows[-1])}
        rows.append(np.array(motions(parameters.plus(now)), dtype=float))
    return _DiscreteTrajectory(np.array(rows).T, model.time().per_year)


@dataclass(frozen=True)
class _ContinuousTrajectory:
    """The trends in continuous time, from an integrator's dense output. The last value is held."""

    dense_output: Trajectory
    years: int  # that were integrated

    def __call__(self, times: np.ndarray) -> np.ndarray:
        values = self.dense_output(np.clip(np.ravel(times), 0, self.years))
        return values.reshape(-1, *np.shape(times))


@np.errstate(all="ignore")
def _integrate_trends(model: Model, trends: Sequence[State], years: int) -> Trajectory | None:
    """Return the trends' trajectory in continuous time, by Dormand and Prince's method of order 8.

    Return None if the integration fails, or needs more than MOST_EVALUATIONS.
    """
    from scipy.integrate import DOP853, OdeSolution

    motions = tape_of(*(trend.motion for trend in trends))
    parameters = model.values()

    def rates(time: float, values: np.ndarray) -> np.ndarray:
        # The very end belongs to the next year, which a series need not cover.
        inputs = model.inputs_at(np.array([min(time, years - tolerances.TRACE)]))
        now = {name: series[0] for name, series in inputs.items()}
        now |= {trend.name: value for trend, value in zip(trends, values)}
        return np.array(motions(parameters.plus(now)), dtype=float)

    initial = _initial_values(model, trends)
    if not np.isfinite(rates(0, initial)).all():
        return None
    atol = tolerances.ROUNDING * np.where(initial != 0, np.abs(initial), 1)
    solver = DOP853(rates, 0, initial, years, max_step=1, rtol=tolerances.ROUNDING, atol=atol)
    step_ends = [0.0]
    interpolants = []
    while solver.status == "running" and solver.nfev < MOST_EVALUATIONS:
        failure = solver.step()
        if failure is None:
            step_ends.append(solver.t)
            interpolants.append(solver.dense_output())
    if solver.status != "finished":
        return None
    return _ContinuousTrajectory(OdeSolution(step_ends, interpolants), years)


def _are_within_bounds(
    model: Model, trends: Sequence[State], times: np.ndarray, values: np.ndarray
) -> bool:
    """Return whether the trends' `values` [trend, time] are finite and keep their bounds.

    An absorbing trend must not even touch its `min` before the end, as it would then stay there.
    """
    given = model.values().plus(model.inputs_at(times, len(times) - 1))
    for trend, series in zip(trends, values):
        bounds = tape_of(trend.lower, np.inf if trend.upper is None else trend.upper)
        low, high = bounds.stacked(given, times.shape)
        if trend.absorbing and (series[:-1] <= low[:-1]).any():
            return False
        if not (np.isfinite(series) & (low <= series) & (series <= high)).all():
            return False
    return True
