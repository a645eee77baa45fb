"""The proof that staying at a steady state is best (Mangasarian).

If H is concave on a box that holds every feasible path from the state, then no path gains more
than -rho^T lambda . (x[T] - x*) in its first T years. Transversality is that this vanishes, or is
a loss. With discounting, it does if each priced state is bounded on the side that would gain. With
none, it does only if every price is zero.
"""

import math

import numpy as np
import sympy as sp

from bioecon.compile.curvature import curvature
from bioecon.compile.intervals import Interval, enclosure
from bioecon.model.variables import dated
from bioecon.numerics import tolerances
from bioecon.optimum.steady.search import Point, System

CAPS, PIECES = (1.5, 4, 30, 1e4), 64  # in scales: tops that no path may pass; pieces of a state


def is_proved(system: System, point: Point) -> bool:
    conditions = system.conditions
    scaled = point.scaled[system.primal :]
    prices = np.where(np.abs(scaled) > tolerances.ZERO, scaled, 0) * system.units[system.primal :]
    parts = [*conditions.transition, *(limit.expression for limit in conditions.limits)]
    weights = [sp.Symbol(name) for name in system.names[system.primal :]]
    box = reachable(system, point)
    if prices.any() and not (point.discount > 0 and _is_transversal(system, prices, box)):
        return False
    box |= {weight.name: (price, price) for weight, price in zip(weights, prices)}
    time = system.model.time(point.discount)
    states = len(conditions.transition)
    rho = time.lead(time.rho)
    box |= {w.name: (rho * price, rho * price) for w, price in zip(weights[:states], prices)}
    hamiltonian = conditions.payoff + sp.Add(
        *(w * g for w, g, price in zip(weights, parts, prices) if price)
    )
    pairs = [(-g).as_two_terms() for g in parts[states:] if g.is_Add and len(g.args) == 2]
    known = [
        (-a, b) for pair in pairs for a, b in (pair, pair[::-1]) if b.is_Symbol and (-a).is_Symbol
    ]
    varying = [*conditions.gradient]
    return (
        curvature(hamiltonian, box, varying, [pair for pair in known if {*pair} <= {*varying}]) <= 0
    )


def _bounded(system: System, states: dict[str, Interval]) -> dict[str, Interval]:
    """With the constants, and the controls' own bounds. A lag has its variable's range."""
    equations = system.model.equations
    box = {name: (system.values[name],) * 2 for name in equations.names.constants} | states
    box |= dict.fromkeys(
        [*equations.control_names, *(equations.names.inputs - box.keys())], (-math.inf, math.inf)
    )

    def of_lags() -> dict[str, Interval]:
        ranges = {s.name: box[dated(s)[0]] for s in system.conditions.gradient if dated(s)[1]}
        return {name: (np.min(low), np.max(high)) for name, (low, high) in ranges.items()}

    for control in equations.controls:
        box |= of_lags()
        box[control.name] = (
            enclosure(control.lower, box)[0],
            enclosure(sp.oo if control.upper is None else control.upper, box)[1],
        )
    return box | of_lags()


def reachable(system: System, point: Point) -> dict[str, Interval]:
    """The states' own bounds, with the first top that is proved never to be passed."""
    equations = system.model.equations
    box = _bounded(system, dict.fromkeys(equations.state_names, (-math.inf, math.inf)))
    low = np.array([enclosure(state.lower, box)[0] for state in equations.states])
    high = np.array(
        [enclosure(sp.oo if s.upper is None else s.upper, box)[1] for s in equations.states]
    )
    size = np.maximum(
        system.scales.states, [abs(point.values[name]) for name in equations.state_names]
    )
    for cap in CAPS if len(low) <= 2 and np.isfinite(low).all() else ():
        top = np.minimum(high, cap * size)
        edges = np.linspace(low, top, PIECES + 1).T
        pieces = {
            name: (row[:-1].reshape(-1, *[1] * k), row[1:].reshape(-1, *[1] * k))
            for k, (name, row) in enumerate(zip(equations.state_names, edges))
        }
        inside = _bounded(system, pieces)
        reached = []
        for motion, state, end in zip(system.conditions.transition, equations.states, top):
            if equations.time.is_continuous:  # it is enough that the state does not rise at the top
                face = _bounded(system, pieces | {state.name: (end, end)})
                reached.append(end + np.max(enclosure(motion, face)[1]))
            else:
                reached.append(np.max(enclosure(motion, inside)[1]))
        if (np.minimum(reached, high) <= top).all():
            high = top
            break
    return _bounded(system, dict(zip(equations.state_names, zip(low, high))))


def _is_transversal(system: System, prices: np.ndarray, box: dict[str, Interval]) -> bool:
    """A lagged variable is priced too, at a sign that is not known here, so needs both bounds."""
    for name, price in zip(system.model.equations.state_names, prices):
        if price and not np.isfinite(box[name][int(price < 0)]):
            return False
    lags = [lag for lag in system.conditions.gradient if dated(lag)[1]]
    return all(np.isfinite(box[lag.name]).all() for lag in lags)
