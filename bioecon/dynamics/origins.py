"""A model with each stock measured from the level at which it is empty.

The search for equilibria starts from shares of a stock, and takes a stock of zero to be lost. Both
need a true zero, so the search runs on x - origin, whatever origin the file chose. The shift is
made in the equations, where it cancels exactly, so that a very small stock is not rounded away.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bioecon.compile.tape import evaluate
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.recast import Recast
from bioecon.model.variables import every_lag, names_in, read_key, without_lags
from bioecon.numerics import tolerances


@dataclass(frozen=True)
class Origins:
    """The level from which each state is measured, and the model in those terms."""

    levels: tuple[sp.Expr, ...]
    model: Model
    floors: frozenset[str] = frozenset()  # states measured from a `min` at which they are not empty


def origins_of(model: Model) -> Origins:
    """Each state's origin is its `min` or zero, whichever is the lower one at which it rests.

    So a `min` that only protects a stock is no origin. A state that rests at neither is measured
    from the higher of the two.
    """
    lowest = tuple(_fixed_minimum(model.equations))
    if all(level == 0 for level in lowest):
        return Origins(lowest, model)
    return _chosen_origins(model, lowest)


def _fixed_minimum(equations: Equations) -> list[sp.Expr]:
    """Each state's `min` if that is a finite constant, and otherwise zero."""
    levels = []
    for state in equations.states:
        is_constant = names_in(state.lower) <= set(equations.names.constants)
        levels.append(state.lower if is_constant and state.lower != -sp.oo else sp.S.Zero)
    return levels


@lru_cache(maxsize=8)
def _chosen_origins(model: Model, lowest: tuple[sp.Expr, ...]) -> Origins:
    values = model.values()
    names = model.equations.state_names
    minimum = np.array([evaluate(level, values) for level in lowest], dtype=float)
    rests_at_zero = _rests_at_zero(model, model.equations, minimum)
    rests_at_min = _rests_at_zero(model, _shifted(model.equations, lowest), minimum)
    is_moved = np.where(minimum > 0, ~rests_at_zero, rests_at_min) & (minimum != 0)
    levels = tuple(level if moved else sp.S.Zero for level, moved in zip(lowest, is_moved))
    if not is_moved.any():
        return Origins(levels, model)

    shifts = dict(zip(names, minimum * is_moved))
    given = {key: value - shifts.get(read_key(key)[0], 0) for key, value in model.given.items()}
    shifted = Recast.of(model, _shifted(model.equations, levels), given=given)
    floors = frozenset(names[k] for k in np.flatnonzero(is_moved & ~rests_at_min))
    return Origins(levels, shifted, floors)


def _rests_at_zero(model: Model, equations: Equations, sizes: np.ndarray) -> np.ndarray:
    """Whether each state stays at zero when every variable is there, to rounding of its size."""
    point = model.held_at(dict.fromkeys(equations.variable_names, np.float64(0)))
    with np.errstate(all="ignore"):
        motions = [evaluate(without_lags(state.motion), point) for state in equations.states]
    return np.abs(motions) <= tolerances.ROUNDING * np.abs(sizes)


@lru_cache(maxsize=64)
def _shifted(equations: Equations, levels: tuple[sp.Expr, ...]) -> Equations:
    """The same equations in x - level."""
    origins = dict(zip(equations.state_names, levels))
    stated = {state.symbol: state.symbol + origins[state.name] for state in equations.states}
    for lag in every_lag(equations.lags):
        stated[lag] = lag + origins.get(lag.variable, 0)

    def moved(expression: sp.Expr | None, origin: sp.Expr = sp.S.Zero) -> Any:
        return None if expression is None else expression.xreplace(stated) - origin

    states = []
    for state, origin in zip(equations.states, levels):
        motion_origin = equations.time.stationary_motion(origin)
        states.append(
            replace(
                state,
                initial=state.initial - origin,
                motion=moved(state.motion, motion_origin),
                lower=moved(state.lower, origin),
                upper=moved(state.upper, origin),
            )
        )
    controls = [
        replace(one, lower=moved(one.lower), upper=moved(one.upper), share=moved(one.share))
        for one in equations.controls
    ]
    constraints = [replace(one, expression=moved(one.expression)) for one in equations.constraints]
    return replace(
        equations,
        states=tuple(states),
        controls=tuple(controls),
        constraints=tuple(constraints),
        abundance=moved(equations.abundance),
        harvest=moved(equations.harvest),
        payoff=moved(equations.payoff),
        scrap=moved(equations.scrap),
    )
