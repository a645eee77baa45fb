"""The values from which a run starts: the initial states, and the lags before its first period."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bioecon import limits
from bioecon.compile.tape import evaluate
from bioecon.model.equations import Equations
from bioecon.model.values import Values
from bioecon.model.variables import every_lag, lagged


def recorded_lags(equations: Equations, recorded: Mapping[str, np.ndarray]) -> dict[str, float]:
    steps = equations.time.steps
    found: dict[str, float] = {}
    for name, yearly in recorded.items():
        if name in equations.control_names:
            # A year's catch is spread evenly over it, and an effort is held.
            each = yearly if equations.by_effort else yearly / steps
            latest_first = each[::-1].repeat(steps)[: limits.LAG].tolist()
            found |= {f"{name}[t-{k}]": value for k, value in enumerate(latest_first, 1)}
    return found


def starting_values(
    equations: Equations, given: Mapping[str, float], values: Values, lags: Mapping[str, int]
) -> dict[str, Any]:
    known = {**given, **values}
    found = {
        state.name: known[state.name] if state.name in known else evaluate(state.initial, values)
        for state in equations.states
    }
    before = found | {
        control.name: 0.0 if control.previous is None else evaluate(control.previous, values)
        for control in equations.controls
    }
    for lag in every_lag(lags):
        before[lag.variable] = found[lag.name] = known.get(lag.name, before[lag.variable])
    return found


def with_lags(
    series: Mapping[str, Any], start: Mapping[str, Any], lags: Mapping[str, int]
) -> dict[str, Any]:
    found = {name: np.asarray(values) for name, values in series.items()}
    for lag in every_lag(lags):
        later = found[lagged(lag.variable, lag.years - 1).name]
        found[lag.name] = np.append(start[lag.name], later[:-1])
    return found
