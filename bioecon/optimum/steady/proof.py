"""The proof that staying at a steady state is best, by Mangasarian's sufficiency theorem.

If the Hamiltonian H is concave on a box that holds every feasible path from the state, then no path
gains more than -rho^T lambda . (x[T] - x*) in its first T years. Transversality is that this
vanishes, or is a loss. With discounting, it does if each priced state is bounded on the side that
would gain. With none, it does only if every price is zero.
"""

import math

import numpy as np
import sympy as sp

from bioecon.compile.curvature import curvature
from bioecon.compile.intervals import Interval, enclosure
from bioecon.model.variables import Variable, name_and_lag
from bioecon.numerics import tolerances
from bioecon.optimum.conditions import Conditions
from bioecon.optimum.steady.point import Point
from bioecon.optimum.steady.search import System

Box = dict[str, Interval]  # the range of each symbol, by its name

UNBOUNDED = (-math.inf, math.inf)
CEILINGS = (1.5, 4, 30, 1e4)  # times each state's size: tried in turn as tops that no path passes
PIECES = 64  # into which each state's range is cut, to tighten the interval arithmetic
MOST_STATES = 2  # for which a ceiling is sought, since the pieces multiply


def is_proved(system: System, point: Point) -> bool:
    """Return whether transversality, and concavity of H at the point's prices, are both proved."""
    conditions = system.conditions
    # The duals are the costates and then the multipliers. They weight the motions and the slacks.
    dual_names = system.names[system.dual_rows]
    scaled = point.scaled[system.dual_rows]
    duals = np.where(np.abs(scaled) > tolerances.ZERO, scaled, 0) * system.units[system.dual_rows]
    box = reachable_box(system, point)
    if duals.any() and not (point.discount > 0 and _is_transversal(system, duals, box)):
        return False

    time = system.model.time(point.discount)
    weights = duals.copy()
    weights[: system.n_states] *= time.lead(time.rho)
    box |= {name: (weight, weight) for name, weight in zip(dual_names, weights)}
    weighted = [*conditions.transition, *(limit.expression for limit in conditions.limits)]
    terms = [
        sp.Symbol(name) * expression
        for name, expression, dual in zip(dual_names, weighted, duals)
        if dual
    ]
    hamiltonian = conditions.payoff + sp.Add(*terms)
    return curvature(hamiltonian, box, list(conditions.gradient), _orderings(conditions)) <= 0


def _orderings(conditions: Conditions) -> list[tuple[sp.Symbol, sp.Symbol]]:
    """Return each pair (a, b) of variables or lags for which a limit says a >= b, like X >= H."""
    varying = set(conditions.gradient)
    orderings = []
    for limit in conditions.limits:
        slack = limit.expression
        if not (slack.is_Add and len(slack.args) == 2):
            continue
        # If the slack is a - b, then these terms are -a and b, in either order.
        terms = (-slack).as_two_terms()
        for minus_greater, lesser in (terms, terms[::-1]):
            if -minus_greater in varying and lesser in varying:
                orderings.append((-minus_greater, lesser))
    return orderings


def _range_of(variable: Variable, box: Box) -> Interval:
    """Return the least value of a variable's `min` in the box, and the greatest of its `max`."""
    upper = sp.oo if variable.upper is None else variable.upper
    return enclosure(variable.lower, box)[0], enclosure(upper, box)[1]


def _complete_box(system: System, states: Box) -> Box:
    """Return the ranges of the `states`, with those of the parameters, inputs, controls and lags.

    Each control keeps its own bounds, taken in order. A lag has its variable's whole range.
    """
    equations = system.model.equations
    parameters = system.parameters
    box: Box = {name: (parameters[name], parameters[name]) for name in equations.names.constants}
    box |= states
    other_inputs = equations.names.inputs - box.keys()
    box |= dict.fromkeys([*equations.control_names, *other_inputs], UNBOUNDED)

    def lag_ranges() -> Box:
        ranges = {}
        for symbol in system.conditions.gradient:
            name, lag = name_and_lag(symbol)
            if lag:
                low, high = box[name]
                ranges[symbol.name] = (np.min(low), np.max(high))
        return ranges

    for control in equations.controls:
        box |= lag_ranges()
        box[control.name] = _range_of(control, box)
    return box | lag_ranges()


def reachable_box(system: System, point: Point) -> Box:
    """Return a box that holds every feasible path from `point`.

    The states keep their own bounds, and the first of the CEILINGS that is proved never to be
    passed, if there is one.
    """
    equations = system.model.equations
    widest = _complete_box(system, dict.fromkeys(equations.state_names, UNBOUNDED))
    ranges = [_range_of(state, widest) for state in equations.states]
    low = np.array([lowest for lowest, _ in ranges])
    high = np.array([highest for _, highest in ranges])
    if system.n_states <= MOST_STATES and np.isfinite(low).all():
        size = np.maximum(system.scales.states, np.abs(point.stocks))
        for multiple in CEILINGS:
            ceiling = np.minimum(high, multiple * size)
            reached = _highest_reached(system, low, ceiling)
            if (np.minimum(reached, high) <= ceiling).all():
                high = ceiling
                break
    return _complete_box(system, dict(zip(equations.state_names, zip(low, high))))


def _highest_reached(system: System, low: np.ndarray, ceiling: np.ndarray) -> list[float]:
    """Return an upper bound on each state's next value, from any stocks from `low` to `ceiling`.

    In continuous time it is enough that a state does not rise at its ceiling. The bound is then the
    ceiling plus the greatest rate there.
    """
    equations = system.model.equations
    edges = np.linspace(low, ceiling, PIECES + 1).T
    pieces: Box = {}
    for k, (name, row) in enumerate(zip(equations.state_names, edges)):
        shape = (-1,) + (1,) * k  # each state has its own axis, so that the pieces make a grid
        pieces[name] = (row[:-1].reshape(shape), row[1:].reshape(shape))
    inside = _complete_box(system, pieces)
    reached = []
    for motion, state, top in zip(system.conditions.transition, equations.states, ceiling):
        if equations.time.is_continuous:
            face = _complete_box(system, pieces | {state.name: (top, top)})
            reached.append(top + np.max(enclosure(motion, face)[1]))
        else:
            reached.append(np.max(enclosure(motion, inside)[1]))
    return reached


def _is_transversal(system: System, duals: np.ndarray, box: Box) -> bool:
    """Return whether each state with a positive price is bounded below, and with a negative above.

    A lagged variable is priced too, at a sign that is not known here, so it needs both bounds.
    """
    for name, costate in zip(system.model.equations.state_names, duals):
        low, high = box[name]
        bound = high if costate < 0 else low
        if costate and not np.isfinite(bound):
            return False
    lags = [symbol for symbol in system.conditions.gradient if name_and_lag(symbol)[1]]
    return all(np.isfinite(box[lag.name]).all() for lag in lags)
