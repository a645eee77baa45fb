"""A steady state set against the file: it stands still, keeps every limit, and pays what is said.

Its shadow prices must also leave nothing to gain from a small change: the slope of

    H = payoff + rho lambda . next + mu . g

in each control is zero, and in each state is its price, for some mu >= 0 on the limits that bind.
A lag of k years counts rho^k times. In continuous time H = payoff + lambda . rate + mu . g, and its
slope in a state is the interest on its price.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from bioecon.audit.stated import is_on_a_decision, limits_of, payoff_of
from bioecon.audit.terms import Rejected, Term, answered, measured
from bioecon.errors import quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.variables import every_lag, read_key
from bioecon.numerics import tolerances

MARGINAL = 1e-5  # of its terms: the most that is left of a first-order condition


def need_equilibrium(
    model: Model,
    values: Mapping[str, float],
    limits: Iterable[Constraint],
    sizes: Mapping[str, float] | None = None,
) -> None:
    """Every state stands still, and the `limits` are kept.

    The variables' typical `sizes` allow for rounding in a value that should be zero.
    """
    equations = model.equations
    known = _held(model, values, sizes)
    for state in equations.states:
        motion = measured(state.motion, known)
        drift = equations.time.drift(motion.value, values[state.name])
        if not abs(drift) <= motion.error + known[state.name].error:
            raise Rejected(f"{state.name} does not stand still")
    for limit in limits:
        slack = measured(limit.expression, known)
        shortfall = abs(slack.value) if limit.equality else -slack.value
        if not shortfall <= slack.error:
            raise Rejected(f"{quote(limit.text)} is broken")


def need_stationary(model: Model, values: Mapping[str, float], payoff: float) -> None:
    """The point is an equilibrium that keeps every limit, and it pays `payoff`."""
    need_equilibrium(model, values, limits_of(model.equations))
    earned = payoff_of(model.equations, _held(model, values))
    rounding = tolerances.EXACT * abs(payoff)
    if not (earned.value == payoff or abs(earned.value - payoff) <= earned.error + rounding):
        raise Rejected(f"it pays {earned.value:.8g}, not {payoff:.8g}")


def need_supported(
    model: Model, rate: float, values: Mapping[str, float], shadows: Mapping[str, float]
) -> None:
    """A condition whose slope has no value, as at extinction under a root, is not tested."""
    from scipy.optimize import nnls

    with np.errstate(all="ignore"):
        offsets, pressures = _conditions(model, rate, values, shadows)
        # The same conditions a hair away show the size of terms that cancel within one slope.
        sizes = np.abs(offsets).sum(axis=1)
        for nudges in np.random.default_rng(0).uniform(-1, 1, (3, len(values))):
            factors = 1 + tolerances.RESIDUAL * nudges
            nearby = dict(zip(values, factors * [*values.values()]))
            moved = _conditions(model, rate, nearby, shadows)[0] - offsets
            sizes += np.abs(moved.sum(axis=1)) / tolerances.RESIDUAL
    tested = np.isfinite(sizes) & np.isfinite(pressures).all(axis=1)
    sizes = sizes[tested]
    left = offsets[tested].sum(axis=1)
    pressures = pressures[tested]
    if pressures.any():
        units = _row_units(sizes, pressures)
        matrix = pressures / units[:, None]
        matrix /= np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
        multipliers, _ = nnls(matrix, -left / units)
        left = left + units * (matrix @ multipliers)
        sizes = np.maximum(sizes + units * (np.abs(matrix) @ multipliers), tolerances.FADED * units)
    names = np.array(model.equations.variable_names)[tested]
    for name in names[np.abs(left) > MARGINAL * sizes]:
        raise Rejected(f"at its shadow prices a small change to {name} would gain")


def _row_units(sizes: np.ndarray, pressures: np.ndarray) -> np.ndarray:
    """A condition with no terms of its own is measured by those that its limits bring to it."""
    with np.errstate(all="ignore"):
        ratios = np.where(pressures != 0, sizes[:, None] / np.abs(pressures), 0)
    brought = np.abs(pressures) @ ratios.max(axis=0)
    units = np.where(sizes > 0, sizes, brought)
    return np.where(units > 0, units, 1.0)


def _held(
    model: Model, values: Mapping[str, float], sizes: Mapping[str, float] | None = None
) -> Mapping[str, Term]:
    lags = {lag.name: values[lag.variable] for lag in every_lag(model.equations.lags)}
    sizes = sizes or {}
    terms = {
        name: answered(name, np.float64(value), sizes.get(read_key(name)[0], 0.0))
        for name, value in {**values, **lags}.items()
    }
    return model.values().plus(model.present | terms)


def _conditions(
    model: Model, rate: float, values: Mapping[str, float], shadows: Mapping[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """For each variable: the terms of its condition, and what each multiplier would add to it."""
    equations = model.equations
    time = model.time(rate)
    known = _held(model, values)
    names = equations.variable_names
    count = len(equations.states)

    def slopes(term: Term) -> np.ndarray:
        totals = np.zeros(len(names))
        for key, slope in term.slopes.items():
            variable, lag = read_key(key)
            totals[names.index(variable)] += time.rho**lag * slope
        return totals

    motions = np.array([slopes(measured(state.motion, known)) for state in equations.states]).T
    carried = time.lead(time.rho) * motions
    interest = -time.interest(time.rho) * np.eye(len(names), count)
    prices = np.array([shadows[name] for name in equations.state_names])
    earned = slopes(measured(model.need_payoff(), known))
    offsets = np.column_stack([earned, carried * prices, interest * prices])

    pressures = []
    for limit in limits_of(equations):
        slack = measured(limit.expression, known)
        if slack.value > slack.error:
            continue
        pressure = slopes(slack)
        if not (time.is_continuous or is_on_a_decision(equations, limit)):
            # It binds last year's decision, so the reported price leaves its multiplier out.
            own = [slack.slopes.get(name, 0.0) for name in equations.state_names]
            pressure += (carried + interest) @ np.array(own, dtype=float)
        pressures += [pressure, -pressure] if limit.equality else [pressure]
    return offsets, np.reshape(pressures, (-1, len(names))).T
