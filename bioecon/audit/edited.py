"""A Pyomo model that a user may have edited, set against the values left in its own variables.

The problem file no longer describes such a model, so Pyomo itself evaluates and differentiates each
component. The checks are those made of any optimal path.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.derivatives import differentiate
from scipy import sparse

from bioecon.audit.gain import Linearised, best_gain
from bioecon.audit.terms import Rejected
from bioecon.numerics import tolerances


class _Limit(NamedTuple):
    """A constraint or a bound of the Pyomo model."""

    name: str
    slack: Any  # a Pyomo expression, which must not be negative
    equality: bool  # whether the slack must be zero


def need_optimal(model: pyo.ConcreteModel, claimed: float) -> None:
    """Raise `Rejected` unless the values in the model are a local optimum that is worth `claimed`.

    Its constraints and bounds must hold, and no small feasible change may gain. Each tolerance is
    what an error of one part in a million in the variables would cause, to first order.
    """
    variables = list(model.component_data_objects(pyo.Var))
    answer = np.array([variable.value for variable in variables], dtype=float)
    sizes = _component_sizes(variables, answer)

    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    sense = 1.0 if objective.sense == pyo.maximize else -1.0
    limits = list(_limits(model, variables))
    slacks = [limit.slack for limit in limits]
    equalities = np.array([limit.equality for limit in limits])
    # Row 0 is the gradient of what is maximised, and the other rows are those of the slacks.
    slopes = _jacobian([sense * objective.expr, *slacks], variables)
    magnitudes = slopes.copy()
    magnitudes.data = np.nan_to_num(np.abs(magnitudes.data), posinf=0)

    def evaluate(change: np.ndarray) -> tuple[float, np.ndarray]:
        with _temporary_values(variables, answer + change):
            return sense * _value(objective.expr), np.array([_value(slack) for slack in slacks])

    value, rows = evaluate(np.zeros(len(answer)))
    shortfalls = np.where(equalities, np.abs(rows), -rows)
    is_kept = shortfalls <= tolerances.RESIDUAL * (magnitudes[1:] @ sizes)
    if not is_kept.all():
        first_broken = limits[int(is_kept.argmin())]
        raise Rejected(f"{first_broken.name} is broken")
    size_of_terms = (magnitudes[:1] @ np.abs(answer))[0]
    error = tolerances.RESIDUAL * size_of_terms + tolerances.EXACT * abs(value)
    if not abs(sense * value - claimed) <= error:
        raise Rejected(f"its objective is {sense * value:.8g}, not {claimed:.8g}")

    is_fixed = np.array([variable.fixed for variable in variables])
    nonzero_sizes = np.where(sizes > 0, sizes, sizes.max())
    problem = Linearised(
        gradient=slopes[:1].toarray()[0],
        jacobian=slopes[1:],
        equalities=equalities,
        sizes=np.where(is_fixed, 0.0, nonzero_sizes),
        evaluate=evaluate,
    )
    gain, position = best_gain(problem)
    if gain > error:
        name = variables[position].name
        raise Rejected(f"a small change, chiefly to {name}, would gain {gain:.2g}")


def _component_sizes(variables: Sequence[Any], values: np.ndarray) -> np.ndarray:
    """Return each variable's size: the largest magnitude in the indexed `Var` that holds it."""
    components = [variable.parent_component().name for variable in variables]
    largest: dict[str, float] = {}
    for component, value in zip(components, values):
        largest[component] = max(largest.get(component, 0.0), abs(value))
    return np.array([largest[component] for component in components])


def _limits(model: pyo.ConcreteModel, variables: Sequence[Any]) -> Iterator[_Limit]:
    """Yield each side of each active constraint, and then the bounds of variables not fixed."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if row.equality:
            yield _Limit(row.name, row.body - row.ub, True)
            continue
        if row.has_lb():
            yield _Limit(row.name, row.body - row.lb, False)
        if row.has_ub():
            yield _Limit(row.name, row.ub - row.body, False)
    for variable in variables:
        if variable.has_lb() and not variable.fixed:
            yield _Limit(f"the lower bound of {variable.name}", variable - variable.lb, False)
        if variable.has_ub() and not variable.fixed:
            yield _Limit(f"the upper bound of {variable.name}", variable.ub - variable, False)


def _value(expression: Any) -> float:
    """Return the value of a Pyomo expression, or NaN if it has none."""
    try:
        return float(pyo.value(expression, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def _jacobian(expressions: Sequence[Any], variables: Sequence[Any]) -> sparse.csr_array:
    """Return the derivatives as [expression, variable], by Pyomo's reverse mode.

    If one slope has no value, as of a root at zero, its row has NaN for every variable in it.
    """
    column_of = {id(variable): k for k, variable in enumerate(variables)}
    entries: list[float] = []
    rows: list[int] = []
    columns: list[int] = []
    for row, expression in enumerate(expressions):
        involved = list(identify_variables(expression))
        try:
            derivatives = differentiate(expression, wrt_list=involved, mode="reverse_numeric")
            slopes = [float(derivative) for derivative in derivatives]
        except (ArithmeticError, TypeError, ValueError):
            slopes = [np.nan] * len(involved)
        entries += slopes
        rows += [row] * len(involved)
        columns += [column_of[id(variable)] for variable in involved]
    return sparse.csr_array((entries, (rows, columns)), (len(expressions), len(variables)))


@contextmanager
def _temporary_values(variables: Sequence[Any], values: np.ndarray) -> Iterator[None]:
    """Give the variables these `values`, even outside their bounds, and restore them afterwards."""
    before = [variable.value for variable in variables]
    try:
        for variable, value in zip(variables, values.tolist()):
            variable.set_value(value, skip_validation=True)
        yield
    finally:
        for variable, value in zip(variables, before):
            variable.set_value(value, skip_validation=True)
