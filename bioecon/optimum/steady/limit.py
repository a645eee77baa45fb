"""A place where the model stands still, though the first-order conditions have no value there."""

import math

import numpy as np

from bioecon.audit.steady import need_stationary
from bioecon.compile.tape import evaluate
from bioecon.dynamics.year import yearly_payoff
from bioecon.errors import SolveError
from bioecon.model.variables import without_lags
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System


def limit_at(system: System, rate: float, values: np.ndarray) -> Point | None:
    """Return these states and controls as a corner whose shadow prices are NaN.

    Return None unless the audit finds that they stand still and keep every limit.
    """
    model = system.model
    by_name = dict(zip(model.equations.variable_names, map(float, values)))
    payoff = float(evaluate(without_lags(yearly_payoff(model.equations)), model.held_at(by_name)))
    try:
        need_stationary(model, by_name, payoff)
    except SolveError:
        return None
    scaled = np.full(len(system.units), np.nan)
    scaled[system.variable_rows] = values / system.scales.variables
    return Point(
        discount=rate,
        values=by_name,
        shadows=dict.fromkeys(model.equations.state_names, math.nan),
        payoff=payoff + 0.0,  # which turns -0.0 into 0.0
        kind="corner",
        method="numeric",
        binding=(),
        scaled=scaled,
    )
