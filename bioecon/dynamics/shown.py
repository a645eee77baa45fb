"""The values of the definitions that a user lists in `show`, along a path and at a steady state."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from bioecon.compile.tape import evaluate
from bioecon.model.model import Model
from bioecon.model.variables import longest_lags, names_in, without_lags

PREFIX = "shown_"  # of a definition's column, in a table that has one of that name already


def as_columns(values: Mapping[str, Any], taken: Container[str]) -> dict[str, Any]:
    """Return the definitions' `values` by column name, with a prefix on a name that is `taken`."""
    columns = {}
    for name, value in values.items():
        column = PREFIX + name if name in taken else name
        columns[column] = value
    return columns


def column_of(name: str, columns: Container[str]) -> str:
    """Return the name that `as_columns` gave to a definition, in a table with these `columns`."""
    prefixed = PREFIX + name
    return prefixed if prefixed in columns else name


def decided_columns(model: Model, columns: Container[str]) -> list[str]:
    """Return the `columns` that depend on a decision, and so are blank in a table's last row."""
    controls = model.equations.control_names
    decided = [*controls, "payoff"]
    for name, definition in model.shown.items():
        if not names_in(definition).isdisjoint(controls):
            decided.append(column_of(name, columns))
    return [name for name in decided if name in columns]


@np.errstate(all="ignore")
def shown_along(
    model: Model, series: Mapping[str, Any], times: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each shown definition at the `times`, which are in years from the first.

    `series` has each variable at those times.
    """
    if not model.shown:
        return {}
    variables = {name: series[name] for name in model.equations.variable_names}
    with_lags = model.with_lags(variables, longest_lags(model.shown.values()))
    inputs = model.inputs_at(times, needed=max(len(times) - 1, 1))
    values = model.values().plus(inputs | with_lags)
    zeros = 0.0 * times  # gives a constant definition a value at every time
    return {name: evaluate(definition, values) + zeros for name, definition in model.shown.items()}


@np.errstate(all="ignore")
def shown_at_steady_state(model: Model, point: Mapping[str, float]) -> dict[str, float]:
    """Return each shown definition with the variables and their lags held at `point`.

    A definition that changes with time has its first year's value.
    """
    values = model.held_at({name: np.float64(value) for name, value in point.items()})
    return {
        name: float(evaluate(without_lags(definition), values))
        for name, definition in model.shown.items()
    }


def shown_by_year(model: Model) -> dict[str, Any]:
    """Return the expression that a `Year` should record for each shown definition.

    A `Year` adds up over its seasons whatever involves a control. Such a definition is divided by
    the number of seasons, so that its mean is recorded.
    """
    equations = model.equations
    expressions = {}
    for name, definition in model.shown.items():
        is_flow = not names_in(definition).isdisjoint(equations.control_names)
        expressions[name] = definition / equations.time.steps if is_flow else definition
    return expressions
