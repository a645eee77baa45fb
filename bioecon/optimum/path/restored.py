"""Puts the path of a rewritten model back in the terms of the model that the user wrote.

Each public function undoes one rewriting of `optimum.recast`: of time, of trends, or of kinks.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bioecon.audit.path import EvaluatedPaths
from bioecon.compile.tape import tape_of
from bioecon.model.model import Model
from bioecon.model.variables import every_lag, lagged
from bioecon.optimum.path.audited import question_at
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.recast.kinks import Relaxed
from bioecon.optimum.recast.trends import Detrended


def in_true_time(path: Path, rate: float, pace: float) -> Path:
    """Return in true years the path of a model whose year was `pace` of a true one.

    `rate` is the true discount rate. A year beyond the path's end has the values at that end.
    """
    assert path.dense_output is not None
    dense_output = replace(path.dense_output, edges=pace * path.dense_output.edges)
    yearly = dense_output.at(np.minimum(np.arange(path.horizon + 1), dense_output.edges[-1]))
    return replace(
        path,
        discount=rate,
        values={name: yearly[name][: len(series)] for name, series in path.values.items()},
        shadows={name: yearly[f"shadow_{name}"][:-1] for name in path.shadows},
        dense_output=dense_output,
        pace=pace,
    )


def with_trends(model: Detrended, path: Path) -> Path:
    """Return `path` with the trends among its states again, in the original model's order."""
    equations = model.original.equations
    times = model.time().years(np.arange(path.horizon + 1))
    values = {**path.values, **dict(zip(model.trends, model.course(times)))}
    dense_output = path.dense_output
    if dense_output is not None:
        trends = dict(zip(model.trends, model.course(dense_output.times)))
        dense_output = replace(dense_output, series={**dense_output.series, **trends})
    return replace(
        path,
        values={name: values[name] for name in equations.variable_names},
        shadows={name: path.shadows[name] for name in equations.state_names},
        dense_output=dense_output,
    )


def without_kinks(model: Relaxed, goal: Goal, path: Path) -> Path:
    """Return `path` without the controls that stood for kinks, if it solves the original model.

    No true path earns more than the relaxed one, so one that earns as much is the optimum. Raise
    the model's refusal if this one does not.

    Where nothing depends on a kink, as in a last year, its control may be anywhere. In discrete
    time the states are then worked out afresh from the true controls.
    """
    original = model.original
    names = original.equations.variable_names
    path = replace(path, values={name: path.values[name] for name in names})
    dense_output = path.dense_output
    if dense_output is not None:
        kinks = model.kinks
        series = {name: rows for name, rows in dense_output.series.items() if name not in kinks}
        regimes = {name: rows for name, rows in dense_output.regimes.items() if name not in kinks}
        path = replace(path, dense_output=replace(dense_output, series=series, regimes=regimes))
    if not model.doubtful or _is_true(original, goal, path):
        return path
    if dense_output is None:
        path = _simulate_controls(original, path)
        if _is_true(original, goal, path):
            return path
    raise model.refusal()


@np.errstate(all="ignore")
def _is_true(model: Model, goal: Goal, path: Path) -> bool:
    """Return whether `path` is feasible in the model's own equations, and worth what it claims."""
    dense_output = path.dense_output
    if dense_output is None:
        times = None
        dates = np.arange(path.horizon + 1)  # at the last of which a control keeps its value
        series = {name: values.take(dates, mode="clip") for name, values in path.values.items()}
    else:
        times = _by_point(dense_output.times)
        series = {name: _by_point(dense_output.series[name]) for name in path.values}
    question = question_at(model, goal, path.horizon, times)
    batch_of_one = {name: values[None] for name, values in series.items()}
    reading = EvaluatedPaths(question, [path.discount], batch_of_one)
    has_its_value = abs(reading.value[0] - path.npv) <= reading.value_error[0]
    return bool(has_its_value) and next(reading.breaches(), None) is None


def _by_point(by_node: np.ndarray) -> np.ndarray:
    """Return values [interval, node] as one series: the start, then each collocation point."""
    return np.append(by_node[0, 0], by_node[:, 1:])


@np.errstate(all="ignore")
def _simulate_controls(model: Model, path: Path) -> Path:
    """Return `path` with the states and payoffs to which its controls lead in `model`."""
    equations = model.equations
    parameters = model.values()
    step = tape_of(model.need_payoff(), *(state.motion for state in equations.states))
    inputs: Mapping[str, np.ndarray] = model.inputs(path.horizon)
    now = model.starting_values(parameters, equations.lags)
    values = {name: series.copy() for name, series in path.values.items()}
    payoffs = np.empty(path.horizon)
    for period in range(path.horizon):
        now |= {name: series[period] for name, series in {**inputs, **values}.items()}
        payoff, *next_states = step(parameters.plus(now))
        payoffs[period] = payoff
        for name, value in zip(equations.state_names, next_states):
            values[name][period + 1] = value
        now |= {
            lag.name: now[lagged(lag.variable, lag.years - 1).name]
            for lag in every_lag(equations.lags)
        }
    return replace(path, values=values, payoff=payoffs)
