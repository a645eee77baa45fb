"""The maximum sustainable yield, within every bound and past the loss of a weak species.

The peak of the production curve is the answer for one stock whose bounds are slack. Otherwise it is

    the greatest harvest(x, u)  with  next(x, u) = x,  and every bound kept,

where the controls that take keep their shares, and the rest, like investment, are as small as will
do. A species may be absent only if the harvest would keep it out.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp
from scipy.optimize import minimize

from bioecon.compile.tape import Tape
from bioecon.dynamics.production import Production, Sustained
from bioecon.dynamics.taking import PRESSURE, divided
from bioecon.model.variables import bases_in, without_lags
from bioecon.numerics import tolerances

MOST_STATES, STARTS = 8, 12
THRIFT = 1e-6  # the weight, against the harvest, of a control that takes nothing


def maximum_yield(production: Production) -> Sustained | None:
    equations = production.model.equations
    if not (production.model.is_harvest and equations.harvest_known) or equations.has_seasons:
        return None
    peak = production.maximum()
    found = peak.harvest[0] > 0 and is_allowed(
        production, [*peak.states[:, 0], *peak.controls[:, 0]]
    )
    mixed = len(bases_in(equations.harvest) & {*equations.state_names}) > 1
    if (mixed or not found) and len(equations.states) <= MOST_STATES:
        best = _by_search(production)
        if best and not (found and best.harvest[0] < peak.harvest[0] * (1 + tolerances.RESIDUAL)):
            return best
    return peak if found else None


def _slacks(production: Production) -> list[sp.Expr]:
    """Of each bound, in scaled units."""
    pairs = [*zip(production.model.equations.variables, production.scales.variables.tolist())]
    slacks = [(v.symbol - v.lower) / size for v, size in pairs if v.lower != -sp.oo]
    slacks += [(v.upper - v.symbol) / size for v, size in pairs if v.upper is not None]
    return [without_lags(slack) for slack in slacks]


def is_allowed(production: Production, values: Sequence[float]) -> bool:
    """Whether these states and controls are within their bounds."""
    model = production.model
    point = model.held_at(dict(zip(model.equations.variable_names, values)))
    return min(Tape(_slacks(production))(point), default=0) > -tolerances.TRACE


def _by_search(production: Production) -> Sustained | None:
    model, scales, equations = production.model, production.scales, production.model.equations
    count, shares = len(equations.states), divided(equations, PRESSURE)
    idle = np.flatnonzero([control.share == 0 for control in equations.controls])
    names = [*equations.state_names, PRESSURE.name, *(equations.control_names[k] for k in idle)]
    units = np.array(
        [*scales.states, np.delete(scales.controls, idle).sum(), *scales.controls[idle]]
    )
    outputs = [equations.harvest, equations.abundance, *(c.symbol for c in equations.controls)]
    outputs += [
        equations.time.drift(s.motion, s.symbol) / size
        for s, size in zip(equations.states, scales.states.tolist())
    ]
    steps = [(sp.Symbol(name), without_lags(v)) for name, v in shares.items() if name not in names]
    tape = Tape([*map(without_lags, outputs), *_slacks(production)], steps)
    values, cuts = (
        model.values().plus(model.present),
        np.cumsum([2, len(equations.controls), count]),
    )

    def at(z: np.ndarray) -> list[np.ndarray]:
        """The harvest and abundance, the controls, the drifts and the slacks."""
        return np.split(
            np.nan_to_num(tape.stacked(values.new_child(dict(zip(names, z * units))))), cuts
        )

    def is_invaded(z: np.ndarray) -> bool:
        absent = np.flatnonzero(z[:count] < tolerances.TRACE)
        grown = (z + tolerances.RESIDUAL * (np.arange(len(z)) == k) for k in absent)
        return any(
            at(one)[2][k] > at(z)[2][k] + tolerances.ROUNDING for k, one in zip(absent, grown)
        )

    size, found = abs(at(np.full(len(names), 0.5))[0][0]) or 1.0, {}
    starts = np.random.default_rng(0).uniform(0.1, 0.9, (STARTS, len(names)))
    starts[:, count] = np.geomspace(0.1, 10, STARTS)
    for start in starts:
        with np.errstate(all="ignore"):
            solved = minimize(
                lambda z: THRIFT * z[count + 1 :].sum() - at(z)[0][0] / size,
                start,
                method="SLSQP",
                jac="3-point",
                options={"ftol": tolerances.STALLED, "maxiter": 100},
                constraints=[
                    {"type": "eq", "fun": lambda z: at(z)[2]},
                    {"type": "ineq", "fun": lambda z: at(z)[3]},
                ],
            )
        z = np.where(np.abs(solved.x) < tolerances.TRACE, 0.0, solved.x)
        (harvest, abundance), controls, drifts, slacks = at(z)
        sound = (
            max(np.abs(drifts).max(), -slacks.min()) < tolerances.TRACE and np.abs(z).max() < 1e4
        )
        if solved.success and sound and harvest > tolerances.RESIDUAL * size and not is_invaded(z):
            states = (z * units)[:count, None]
            found[solved.fun] = Sustained(
                states,
                controls[:, None],
                np.array([abundance]),
                np.array([harvest * equations.time.steps]),
            )
    return found[min(found)] if found else None
