"""A place where the model stands still, though the first-order conditions have no value there."""

import math

import numpy as np

from bioecon.audit.steady import need_stationary
from bioecon.compile.tape import evaluate
from bioecon.dynamics.year import yearly_payoff
from bioecon.errors import SolveError
from bioecon.model.variables import without_lags
from bioecon.optimum.steady.search import Point, System


def limit_at(system: System, rate: float, values: np.ndarray) -> Point | None:
    """These states and controls as a steady state with no shadow prices, if they stand still."""
    model = system.model
    named = dict(zip(model.equations.variable_names, map(float, values)))
    payoff = float(evaluate(without_lags(yearly_payoff(model.equations)), model.held_at(named)))
    try:
        need_stationary(model, named, payoff)
    except SolveError:
        return None
    prices = dict.fromkeys(model.equations.state_names, math.nan)
    scaled = np.full(len(system.units), np.nan)
    scaled[: len(values)] = values / system.scales.variables
    return Point(rate, named, prices, payoff + 0.0, "corner", "numeric", (), scaled)
