"""A horizon in continuous time that ends within a year.

The planner counts whole years. So it is given a model whose year is a `pace` of the true one, in
which the rates of change, the payoff and the discount rate are that much smaller.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.recast import Recast


@dataclass(frozen=True, eq=False, kw_only=True)
class Stretched(Recast):
    """A continuous-time model, slowed so that each of its years lasts `pace` true years."""

    pace: float

    def inputs_at(self, times: np.ndarray, needed: int | None = None) -> dict[str, np.ndarray]:
        """Return `t`, `year` and the series at the true times that these `times` stand for."""
        return self.original.inputs_at(self.pace * times, needed)


def stretched(model: Model, pace: float) -> Model:
    """Return the model slowed to this `pace`. The caller multiplies the discount rate by it."""
    return Stretched.of(model, _slowed_equations(model.equations, pace), pace=pace)


@lru_cache(maxsize=64)
def _slowed_equations(equations: Equations, pace: float) -> Equations:
    """Return the equations with the payoff and every rate of change multiplied by `pace`."""
    states = tuple(replace(state, motion=pace * state.motion) for state in equations.states)
    return replace(equations, states=states, payoff=pace * (equations.payoff or 0))
