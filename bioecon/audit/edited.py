"""A Pyomo model that a user may have edited, set against the values left in its own variables.

Pyomo itself evaluates and differentiates each component.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import differentiate
from scipy import sparse

from bioecon.audit.gain import Linearised, best_gain
from bioecon.audit.terms import Rejected
from bioecon.numerics import tolerances


def need_optimal(model: pyo.ConcreteModel, claimed: float) -> None:
    """Its constraints and bounds hold, its objective is as `claimed`, and no small change gains."""
    variables = list(model.component_data_objects(pyo.Var))
    answer = np.array([variable.value for variable in variables], dtype=float)
    largest: dict[str, float] = {}
    families = [variable.parent_component().name for variable in variables]
    for family, value in zip(families, answer):
        largest[family] = max(largest.get(family, 0.0), abs(value))
    sizes = np.array([largest[family] for family in families])

    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    sense = 1.0 if objective.sense == pyo.maximize else -1.0
    names, slacks, equalities = zip(*_limits(model, variables))
    slopes = _jacobian([sense * objective.expr, *slacks], variables)
    finite = slopes.copy()
    finite.data = np.nan_to_num(np.abs(finite.data), posinf=0)

    def evaluate(change: np.ndarray) -> tuple[float, np.ndarray]:
        with _moved(variables, answer + change):
            return sense * _value(objective.expr), np.array([_value(slack) for slack in slacks])

    value, rows = evaluate(np.zeros(len(answer)))
    shortfalls = np.where(equalities, np.abs(rows), -rows)
    for k in np.flatnonzero(~(shortfalls <= tolerances.RESIDUAL * (finite[1:] @ sizes))):
        raise Rejected(f"{names[k]} is broken")
    error = tolerances.RESIDUAL * (finite[:1] @ np.abs(answer))[0] + tolerances.EXACT * abs(value)
    if not abs(sense * value - claimed) <= error:
        raise Rejected(f"its objective is {sense * value:.8g}, not {claimed:.8g}")

    free = np.array([not variable.fixed for variable in variables])
    reach = free * np.where(sizes > 0, sizes, sizes.max())
    problem = Linearised(slopes[:1].toarray()[0], slopes[1:], np.array(equalities), reach, evaluate)
    gain, place = best_gain(problem)
    if gain > error:
        name = variables[place].name
        raise Rejected(f"a small change, chiefly to {name}, would gain {gain:.2g}")


def _limits(model: pyo.ConcreteModel, variables: Sequence[Any]) -> Iterator[tuple[str, Any, bool]]:
    """Each constraint and bound: its name, its slack, and whether that must be zero."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if row.equality:
            yield row.name, row.body - row.ub, True
            continue
        if row.has_lb():
            yield row.name, row.body - row.lb, False
        if row.has_ub():
            yield row.name, row.ub - row.body, False
    for variable in variables:
        if variable.has_lb() and not variable.fixed:
            yield f"the lower bound of {variable.name}", variable - variable.lb, False
        if variable.has_ub() and not variable.fixed:
            yield f"the upper bound of {variable.name}", variable.ub - variable, False


def _value(expression: Any) -> float:
    try:
        return float(pyo.value(expression, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def _jacobian(expressions: Sequence[Any], variables: Sequence[Any]) -> sparse.csr_array:
    """Where a slope has no value, as of a root at zero, its row has NaN."""
    place = {id(variable): k for k, variable in enumerate(variables)}
    entries: list[float] = []
    rows: list[int] = []
    columns: list[int] = []
    for row, expression in enumerate(expressions):
        own = list(identify_variables(expression))
        try:
            entries += map(float, differentiate(expression, wrt_list=own, mode="reverse_numeric"))
        except (ArithmeticError, TypeError, ValueError):
            entries[len(rows) :] = [np.nan] * len(own)
        rows += [row] * len(own)
        columns += [place[id(variable)] for variable in own]
    return sparse.csr_array((entries, (rows, columns)), (len(expressions), len(variables)))


@contextmanager
def _moved(variables: Sequence[Any], values: np.ndarray) -> Iterator[None]:
    before = [variable.value for variable in variables]
    try:
        for variable, value in zip(variables, values.tolist()):
            variable.set_value(value, skip_validation=True)
        yield
    finally:
        for variable, value in zip(variables, before):
            variable.set_value(value, skip_validation=True)
