"""The table of a policy function: the states at which it is given, and its columns there.

A set of states is an array [dimension, point], whose dimensions are the states and then their lags.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.compile.tape import tape_of
from bioecon.errors import InputError, located, unknown
from bioecon.model.lists import Numbers, to_list
from bioecon.model.model import Model
from bioecon.model.variables import name_and_lag
from bioecon.numerics import tolerances
from bioecon.optimum.bellman.audited import need_feasible
from bioecon.optimum.bellman.feedback import Feedback
from bioecon.optimum.bellman.operator import Operator
from bioecon.optimum.bellman.solver import Bellman
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.recast.trends import Detrended

TREND_STEP = 1e-4  # of a trend's size: the finite difference that gives its shadow price
MOST_VALUES = {1: 20, 2: 6, 3: 5}  # of each state in a table, by the number of states


def points_at(stage: Stage, at: Mapping[str, Numbers]) -> np.ndarray:
    """Return every combination of the values in `at`, as [dimension, point].

    A lag that is left out equals its state, if that is given. Anything else keeps its initial
    value. Raise InputError for a state outside its bounds.
    """
    lists = {}
    for name, values in at.items():
        with located(f'`at["{name}"]`'):
            without_spaces = str(name).replace(" ", "")
            if without_spaces not in stage.names:
                raise unknown("state", name, stage.names)
            lists[without_spaces] = to_list(values)
    limits.count("the number of points", math.prod(map(len, lists.values())), limits.GRID)
    combinations = np.array(list(itertools.product(*lists.values())))
    given = dict(zip(lists, combinations.T))
    rows = []
    for symbol, initial in zip(stage.symbols, stage.start):
        variable, _ = name_and_lag(symbol)
        default = given.get(variable, initial)
        rows.append(given.get(symbol.name, default))
    points = np.array(np.broadcast_arrays(*rows))
    _need_within_bounds(stage, points)
    return points


def _need_within_bounds(stage: Stage, points: np.ndarray) -> None:
    """Raise InputError if any state at these points is outside its bounds in the first year."""
    for state, row in zip(stage.model.equations.states, points):
        bounds = tape_of(state.lower, math.inf if state.upper is None else state.upper)
        low, high = bounds.stacked(stage.known(points, 0), row.shape)
        outside = row[(row < low) | (row > high)]
        if len(outside):
            raise InputError(
                f"`at`: {state.name} = {outside[0]:g} is outside its bounds. Give a stock within "
                "them."
            )


def default_points(bellman: Bellman) -> np.ndarray:
    """Return the initial state, and round numbers across the range that the stock visits."""
    most = MOST_VALUES[len(bellman.ranges)]
    axes = [_round_numbers(*state_range.focus, most) for state_range in bellman.ranges]
    initial = tuple(bellman.feedback.stage.start)
    distinct = dict.fromkeys([initial, *itertools.product(*axes)])
    return np.column_stack(list(distinct))


def _round_numbers(low: float, high: float, most: int) -> np.ndarray:
    """Return at most `most` numbers between two ends, spaced by 1, 2 or 5 times a power of ten."""
    least_step = (high - low) / most
    power = math.floor(math.log10(least_step))
    round_steps = [digit * 10.0**power for digit in (1, 2, 5, 10)]
    step = next(size for size in round_steps if size >= least_step)
    values = step * np.arange(math.floor(low / step) + 1, math.ceil(high / step))
    return values.round(-power)


def tabulate(bellman: Bellman, points: np.ndarray) -> pd.DataFrame:
    """Return a row for each point: its controls, value, shadow prices and greatest relative error.

    The controls are audited first, and one that is not feasible is an error.
    """
    feedback = bellman.feedback
    equations = feedback.stage.model.equations
    decision, errors = bellman.errors(points)
    need_feasible(feedback, points, decision.controls)
    columns = dict(zip(feedback.stage.names, points))
    columns |= dict(zip(equations.control_names, decision.controls))
    columns["value"] = decision.value
    for name, prices in zip(equations.state_names, feedback.shadow_prices(points)):
        columns[f"shadow_{name}"] = prices
    columns["error"] = np.fmax.reduce(errors)
    return pd.DataFrame(columns)


def with_trends(
    table: pd.DataFrame, bellman: Bellman, points: np.ndarray, stage_of: Callable[[Model], Stage]
) -> pd.DataFrame:
    """Return the table with each trend's first value and its shadow price, if there are trends.

    That price is the gain from a slightly higher first value, for which `stage_of` gives the
    decision problem. It is solved on the same grid, so that the grid's own error cancels.
    """
    stage = bellman.feedback.stage
    grid = bellman.feedback.operator.grid
    detrended = stage.model
    if not isinstance(detrended, Detrended):
        return table
    assert stage.horizon is not None
    model = detrended.original
    columns = {**table}
    value = bellman.feedback.decision(points, tolerances.EXACT).value
    for name, extremes in zip(detrended.trends, detrended.ranges):
        first = detrended.present[name]
        step = TREND_STEP * _size_of_trend(first, np.abs(extremes).max())
        price = np.nan
        with suppress(InputError):  # it starts at its `max`
            operator = Operator(stage_of(model.with_initial({name: first + step})), grid)
            if operator.stage.names == stage.names:
                raised = Feedback(operator, operator.backward_induction(stage.horizon, bellman.aim))
                price = (raised.decision(points, tolerances.EXACT).value - value) / step
        columns[name] = first
        columns[f"shadow_{name}"] = price
    states = model.equations.state_names
    prices = [f"shadow_{name}" for name in states]
    others = [name for name in table if name not in states and not name.startswith("shadow_")]
    return pd.DataFrame(columns)[[*states, *others[:-1], *prices, others[-1]]]  # the error is last


def _size_of_trend(first: float, largest: float) -> float:
    """Return the size of a trend's first value. If that is 0, return its `largest`, or else 1."""
    if first != 0:
        return abs(first)
    return largest if largest != 0 else 1.0
