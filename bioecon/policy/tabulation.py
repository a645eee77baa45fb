"""The table of a policy function."""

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
from bioecon.model.variables import dated
from bioecon.numerics import tolerances
from bioecon.optimum.bellman.audited import need_feasible
from bioecon.optimum.bellman.feedback import Feedback
from bioecon.optimum.bellman.operator import Operator
from bioecon.optimum.bellman.solver import Bellman
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.recast.trends import Detrended

NUDGE = 1e-4  # of a trend's first value
SPREAD = {1: 20, 2: 6, 3: 5}  # the most values of each state in a table, by the number of states


def points_at(stage: Stage, at: Mapping[str, Numbers]) -> np.ndarray:
    """Every combination, as [dimension, point]. A lag that is left out equals its state."""
    lists = {}
    for name, values in at.items():
        with located(f'`at["{name}"]`'):
            if (plain := str(name).replace(" ", "")) not in stage.names:
                raise unknown("state", name, stage.names)
            lists[plain] = to_list(values)
    limits.count("the number of points", math.prod(map(len, lists.values())), limits.GRID)
    given = dict(zip(lists, np.array([*itertools.product(*lists.values())]).T))
    rows = [
        given.get(symbol.name, given.get(dated(symbol)[0], start))
        for symbol, start in zip(stage.symbols, stage.start)
    ]
    x = np.array(np.broadcast_arrays(*rows))
    for state, row in zip(stage.model.equations.states, x):
        bounds = tape_of(state.lower, math.inf if state.upper is None else state.upper)
        low, high = bounds.stacked(stage.known(x, 0), row.shape)
        for value in row[(row < low) | (row > high)]:
            raise InputError(
                f"`at`: {state.name} = {value:g} is outside its bounds. Give a stock within them."
            )
    return x


def spread_points(found: Bellman) -> np.ndarray:
    """The initial state, and round numbers across the range that the stock visits."""
    axes = []
    for one in found.ranges:
        low, high = one.focus
        least = (high - low) / SPREAD[len(found.ranges)]
        power = math.floor(math.log10(least))
        step = next(k * 10.0**power for k in (1, 2, 5, 10) if k * 10.0**power >= least)
        values = step * np.arange(math.floor(low / step) + 1, math.ceil(high / step))
        axes.append(values.round(-power))
    return np.column_stack(
        [*dict.fromkeys([tuple(found.feedback.stage.start), *itertools.product(*axes)])]
    )


def tabulated(found: Bellman, x: np.ndarray) -> pd.DataFrame:
    stage = found.feedback.stage
    equations = found.feedback.stage.model.equations
    decision, errors = found.errors(x)
    need_feasible(found.feedback, x, decision.controls)
    columns = dict(zip(stage.names, x)) | dict(zip(equations.control_names, decision.controls))
    columns["value"] = decision.value
    for name, prices in zip(equations.state_names, found.feedback.shadow_prices(x)):
        columns[f"shadow_{name}"] = prices
    return pd.DataFrame(columns | {"error": np.fmax.reduce(errors)})


def with_trends(
    table: pd.DataFrame, found: Bellman, x: np.ndarray, stage_of: Callable[[Model], Stage]
) -> pd.DataFrame:
    """With each trend's first value, and its shadow price: the gain from a slightly higher one.

    That is found on the same grid, so that the grid's own error cancels.
    """
    stage = found.feedback.stage
    grid = found.feedback.operator.grid
    if not isinstance(lean := stage.model, Detrended):
        return table
    assert stage.horizon is not None
    model = lean.original
    columns = {**table}
    value = found.feedback.decision(x, tolerances.EXACT).value
    for name, ends in zip(lean.trends, lean.ranges):
        first = lean.present[name]
        step = NUDGE * (abs(first) or np.abs(ends).max() or 1)
        price = np.nan
        with suppress(InputError):  # it starts at its `max`
            operator = Operator(stage_of(model.with_initial({name: first + step})), grid)
            if operator.stage.names == stage.names:
                moved = Feedback(operator, operator.backwards(stage.horizon, found.aim))
                price = (moved.decision(x, tolerances.EXACT).value - value) / step
        columns |= {name: first, f"shadow_{name}": price}
    states = model.equations.state_names
    middle = [name for name in table if name not in states and not name.startswith("shadow_")]
    order = [*states, *middle[:-1], *(f"shadow_{name}" for name in states), middle[-1]]
    return pd.DataFrame(columns)[order]
