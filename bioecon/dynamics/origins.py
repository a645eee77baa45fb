"""A model rewritten so that each stock is measured from the level at which it is empty.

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

    levels: tuple[sp.Expr, ...]  # in the parameters
    model: Model  # the original itself, if every level is zero
    floors: frozenset[str] = frozenset()  # states measured from a `min` at which they are not empty


def origins_of(model: Model) -> Origins:
    """Return each state's origin: the lower of its `min` and zero at which it is stationary.

    So a `min` that only protects a stock is no origin. A state that is stationary at neither is
    measured from the higher of the two.
    """
    minima = tuple(_constant_minima(model.equations))
    if all(level == 0 for level in minima):
        return Origins(minima, model)
    return _choose_origins(model, minima)


def _constant_minima(equations: Equations) -> list[sp.Expr]:
    """Return each state's `min` if that is a finite constant, and otherwise zero."""
    levels = []
    for state in equations.states:
        is_constant = names_in(state.lower) <= set(equations.names.constants)
        levels.append(state.lower if is_constant and state.lower != -sp.oo else sp.S.Zero)
    return levels


@lru_cache(maxsize=8)
def _choose_origins(model: Model, minima: tuple[sp.Expr, ...]) -> Origins:
    """Choose between zero and its entry in `minima` for each state, at the stated parameters."""
    values = model.values()
    names = model.equations.state_names
    min_values = np.array([evaluate(level, values) for level in minima], dtype=float)
    stays_at_zero = _stays_at_zero(model, model.equations, min_values)
    stays_at_min = _stays_at_zero(model, _shift_equations(model.equations, minima), min_values)
    is_shifted = np.where(min_values > 0, ~stays_at_zero, stays_at_min) & (min_values != 0)
    levels = tuple(level if shift else sp.S.Zero for level, shift in zip(minima, is_shifted))
    if not is_shifted.any():
        return Origins(levels, model)

    shifts = dict(zip(names, np.where(is_shifted, min_values, 0.0)))
    given = {}
    for key, value in model.given.items():
        variable, _ = read_key(key)
        given[key] = value - shifts.get(variable, 0)
    shifted = Recast.of(model, _shift_equations(model.equations, levels), given=given)
    floors = frozenset(names[k] for k in np.flatnonzero(is_shifted & ~stays_at_min))
    return Origins(levels, shifted, floors)


def _stays_at_zero(model: Model, equations: Equations, sizes: np.ndarray) -> np.ndarray:
    """Return whether each state stays at zero when every variable is there.

    Its motion may be off by a rounding error of its entry in `sizes`.
    """
    point = model.held_at(dict.fromkeys(equations.variable_names, np.float64(0)))
    with np.errstate(all="ignore"):
        motions = [evaluate(without_lags(state.motion), point) for state in equations.states]
    return np.abs(motions) <= tolerances.ROUNDING * np.abs(sizes)


@lru_cache(maxsize=64)
def _shift_equations(equations: Equations, levels: tuple[sp.Expr, ...]) -> Equations:
    """Return the same equations, with each state's symbol standing for x - level."""
    origins = dict(zip(equations.state_names, levels))
    unshifted = {state.symbol: state.symbol + origins[state.name] for state in equations.states}
    for lag in every_lag(equations.lags):
        unshifted[lag] = lag + origins.get(lag.variable, 0)

    def shift(expression: sp.Expr | None, origin: sp.Expr = sp.S.Zero) -> Any:
        """Return `expression` in the shifted states, and itself measured from `origin`."""
        return None if expression is None else expression.xreplace(unshifted) - origin

    states = []
    for state, origin in zip(equations.states, levels):
        # A next value moves with its origin, and a rate of change does not.
        motion_origin = equations.time.stationary_motion(origin)
        states.append(
            replace(
                state,
                initial=state.initial - origin,
                motion=shift(state.motion, motion_origin),
                lower=shift(state.lower, origin),
                upper=shift(state.upper, origin),
            )
        )
    controls = [
        replace(
            control,
            lower=shift(control.lower),
            upper=shift(control.upper),
            share=shift(control.share),
        )
        for control in equations.controls
    ]
    constraints = [
        replace(constraint, expression=shift(constraint.expression))
        for constraint in equations.constraints
    ]
    return replace(
        equations,
        states=tuple(states),
        controls=tuple(controls),
        constraints=tuple(constraints),
        abundance=shift(equations.abundance),
        harvest=shift(equations.harvest),
        payoff=shift(equations.payoff),
        scrap=shift(equations.scrap),
    )
