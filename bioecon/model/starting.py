"""A run starts from its initial states, and from the lags that reach back before it.

This module works out both. A lag is keyed by its name, like `X[t-3]`, and counts periods.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bioecon import limits
from bioecon.compile.tape import evaluate
from bioecon.model.equations import Equations
from bioecon.model.values import Values
from bioecon.model.variables import every_lag, lagged


def recorded_lags(equations: Equations, recorded: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return the lags of the controls, from their `recorded` values in the years before a run."""
    steps = equations.time.steps
    lags: dict[str, float] = {}
    for name, yearly in recorded.items():
        if name in equations.control_names:
            # A year's catch is spread evenly over it, and an effort is held.
            per_step = yearly if equations.by_effort else yearly / steps
            latest_first = per_step[::-1].repeat(steps)[: limits.LAG].tolist()
            lags |= {f"{name}[t-{lag}]": value for lag, value in enumerate(latest_first, 1)}
    return lags


def starting_values(
    equations: Equations, given: Mapping[str, float], values: Values, lags: Mapping[str, int]
) -> dict[str, Any]:
    """Return each state in the first period, and then each lag up to the longest in `lags`.

    An entry of `values` overrides one of `given`. A state that is in neither has its `initial`
    value. A lag that is in neither repeats the next shorter one: the first lag of a state repeats
    that state, and the first of a control is its `previous` value, or 0.
    """
    stated = {**given, **values}
    start = {}
    for state in equations.states:
        if state.name in stated:
            start[state.name] = stated[state.name]
        else:
            start[state.name] = evaluate(state.initial, values)
    # Each variable at the earliest date that has been filled in so far.
    earliest = start | {
        control.name: 0.0 if control.previous is None else evaluate(control.previous, values)
        for control in equations.controls
    }
    for lag in every_lag(lags):
        start[lag.name] = stated.get(lag.name, earliest[lag.variable])
        earliest[lag.variable] = start[lag.name]
    return start


def with_lags(
    series: Mapping[str, Any], start: Mapping[str, Any], lags: Mapping[str, int]
) -> dict[str, Any]:
    """Return the variables' `series`, and a series for each lag up to the longest in `lags`.

    A lag's series is the next shorter one's, delayed by a period, after its value in `start`.
    """
    extended = {name: np.asarray(values) for name, values in series.items()}
    for lag in every_lag(lags):
        shorter = extended[lagged(lag.variable, lag.years - 1).name]
        extended[lag.name] = np.append(start[lag.name], shorter[:-1])
    return extended
