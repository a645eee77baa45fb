"""The values of the definitions that a user asked to see, along a path and at rest."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from bioecon.compile.tape import evaluate
from bioecon.model.model import Model
from bioecon.model.variables import longest_lags, names_in, without_lags

PREFIX = "shown_"  # of a definition's column, in a table that has one of that name already


def as_columns(values: Mapping[str, Any], taken: Container[str]) -> dict[str, Any]:
    return {PREFIX * (name in taken) + name: value for name, value in values.items()}


def column_of(name: str, columns: Container[str]) -> str:
    return PREFIX * (PREFIX + name in columns) + name


def decided_columns(model: Model, columns: Container[str]) -> list[str]:
    """Those that depend on a decision, and so have no value in a table's last row."""
    controls = model.equations.control_names
    shown = [name for name, one in model.shown.items() if not names_in(one).isdisjoint(controls)]
    found = [*controls, "payoff", *(column_of(name, columns) for name in shown)]
    return [name for name in found if name in columns]


@np.errstate(all="ignore")
def shown_along(
    model: Model, series: Mapping[str, Any], times: np.ndarray
) -> dict[str, np.ndarray]:
    """`series` has each variable at the `times`, which are in years from the first."""
    if not model.shown:
        return {}
    variables = {name: series[name] for name in model.equations.variable_names}
    known = model.with_lags(variables, longest_lags(model.shown.values()))
    values = model.values().plus(model.inputs_at(times, max(len(times) - 1, 1)) | known)
    return {name: evaluate(one, values) + 0.0 * times for name, one in model.shown.items()}


@np.errstate(all="ignore")
def shown_at_steady_state(model: Model, point: Mapping[str, float]) -> dict[str, float]:
    """One that changes with time has its first year's value."""
    values = model.held_at({name: np.float64(value) for name, value in point.items()})
    return {name: float(evaluate(without_lags(one), values)) for name, one in model.shown.items()}


def shown_by_year(model: Model) -> dict[str, Any]:
    """For a `Year` to record. It adds up what involves a control, so this gives that one's mean."""
    equations = model.equations
    controls = {*equations.control_names}
    return {
        name: one / equations.time.steps if names_in(one) & controls else one
        for name, one in model.shown.items()
    }
