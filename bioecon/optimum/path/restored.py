"""A rewritten model's path, put back in the terms of the model that the user wrote."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bioecon.audit.path import Question, Reading
from bioecon.audit.timeline import by_interval, by_period
from bioecon.compile.tape import tape_of
from bioecon.model.model import Model
from bioecon.model.variables import every_lag, lagged
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.recast.kinks import Relaxed
from bioecon.optimum.recast.trends import Detrended


def in_true_time(path: Path, rate: float, pace: float) -> Path:
    """From a path of the model that was `stretched` to that `pace`."""
    assert path.dense_output is not None
    dense_output = replace(path.dense_output, edges=pace * path.dense_output.edges)
    found = dense_output.at(np.minimum(np.arange(path.horizon + 1), dense_output.edges[-1]))
    return replace(
        path,
        discount=rate,
        values={name: found[name][: len(series)] for name, series in path.values.items()},
        shadows={name: found[f"shadow_{name}"][:-1] for name in path.shadows},
        dense_output=dense_output,
        pace=pace,
    )


def with_trends(model: Detrended, path: Path) -> Path:
    equations = model.original.equations
    times = model.time().years(np.arange(path.horizon + 1))
    values = {**path.values, **dict(zip(model.trends, model.course(times)))}
    if dense_output := path.dense_output:
        series = dict(zip(model.trends, model.course(dense_output.times)))
        dense_output = replace(dense_output, series={**dense_output.series, **series})
    return replace(
        path,
        values={name: values[name] for name in equations.variable_names},
        shadows={name: path.shadows[name] for name in equations.state_names},
        dense_output=dense_output,
    )


def _by_point(path: Path) -> dict[str, np.ndarray]:
    """Each variable in every period and at the end, where a control keeps its last value."""
    points = np.arange(path.horizon + 1)
    return {name: series.take(points, mode="clip") for name, series in path.values.items()}


def without_kinks(model: Relaxed, goal: Goal, path: Path) -> Path:
    """No true path earns more than the relaxed one. So one that earns as much is the optimum.

    Where nothing depends on a kink, as in a last year, its control may be anywhere. The states
    are then worked out afresh.
    """
    original = model.original
    names = original.equations.variable_names
    path = replace(path, values={name: path.values[name] for name in names})
    if dense_output := path.dense_output:
        series = {name: one for name, one in dense_output.series.items() if name not in model.kinks}
        regimes = {
            name: one for name, one in dense_output.regimes.items() if name not in model.kinks
        }
        path = replace(path, dense_output=replace(dense_output, series=series, regimes=regimes))
    if not model.doubtful or _is_true(original, goal, path):
        return path
    if not dense_output and _is_true(original, goal, path := _followed(original, path)):
        return path
    raise model.refusal()


@np.errstate(all="ignore")
def _is_true(model: Model, goal: Goal, path: Path) -> bool:
    """Whether it is feasible in the model's own equations, and worth there what it claims."""
    if dense_output := path.dense_output:
        timeline = by_interval(model, np.append(0, dense_output.times[:, 1:]))
        series = {
            n: np.append(dense_output.series[n][0, 0], dense_output.series[n][:, 1:])
            for n in path.values
        }
    else:
        timeline = by_period(model, path.horizon)
        series = _by_point(path)
    question = Question(model, timeline, goal.constraints, goal.terminal, goal.scrap)
    reading = Reading(question, [path.discount], {name: one[None] for name, one in series.items()})
    is_worth_it = abs(reading.value[0] - path.npv) <= reading.value_error[0]
    return bool(is_worth_it) and next(reading.breaches(), None) is None


@np.errstate(all="ignore")
def _followed(model: Model, path: Path) -> Path:
    """With the states and payoffs to which its controls lead."""
    equations = model.equations
    parameters = model.values()
    step = tape_of(model.need_payoff(), *(state.motion for state in equations.states))
    yearly: Mapping[str, np.ndarray] = model.inputs(path.horizon)
    now = model.starting_values(parameters, equations.lags)
    values = {name: series.copy() for name, series in path.values.items()}
    payoffs = np.empty(path.horizon)
    for period in range(path.horizon):
        now |= {name: series[period] for name, series in {**yearly, **values}.items()}
        payoffs[period], *following = step(parameters.plus(now))
        for name, value in zip(equations.state_names, following):
            values[name][period + 1] = value
        now |= {
            lag.name: now[lagged(lag.variable, lag.years - 1).name]
            for lag in every_lag(equations.lags)
        }
    return replace(path, values=values, payoff=payoffs)
