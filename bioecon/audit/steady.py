"""A steady state set against the file: it stands still, keeps every limit, and pays what is said.

Its shadow prices lambda must also leave nothing to gain from a small change. With rho the discount
factor and g the limits' slacks, the slope of the Hamiltonian

    H = payoff + rho lambda . next + mu . g

in each control is zero, and in each state is its price, for some mu >= 0 on the limits that bind.
A lag of k years counts rho^k times. In continuous time H = payoff + lambda . rate + mu . g, and its
slope in a state is the interest on its price.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from bioecon.audit.stated import is_on_a_decision, limits_of, payoff_of, shortfall_of
from bioecon.audit.terms import Rejected, Term, evaluate_term, variable_term
from bioecon.errors import quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.variables import every_lag, read_key
from bioecon.numerics import tolerances

LARGEST_RESIDUAL = 1e-5  # of a first-order condition, as a share of the size of its terms
NEARBY_POINTS = 3  # random points beside a steady state, at which that size is measured


def need_equilibrium(
    model: Model,
    values: Mapping[str, float],
    limits: Iterable[Constraint],
    sizes: Mapping[str, float] | None = None,
) -> None:
    """Raise `Rejected` unless every state stands still at `values`, and the `limits` are kept.

    The variables' typical `sizes` allow for rounding in a value that should be zero.
    """
    equations = model.equations
    known = _terms_at(model, values, sizes)
    for state in equations.states:
        motion = evaluate_term(state.motion, known)
        drift = equations.time.drift(motion.value, values[state.name])
        if not abs(drift) <= motion.error + known[state.name].error:
            raise Rejected(f"{state.name} does not stand still")
    for limit in limits:
        slack = evaluate_term(limit.expression, known)
        if not shortfall_of(limit, slack) <= slack.error:
            raise Rejected(f"{quote(limit.text)} is broken")


def need_stationary(model: Model, values: Mapping[str, float], payoff: float) -> None:
    """Raise `Rejected` unless `values` are an equilibrium that keeps every limit and pays `payoff`.

    The payoff may be infinite.
    """
    need_equilibrium(model, values, limits_of(model.equations))
    earned = payoff_of(model.equations, _terms_at(model, values))
    rounding = tolerances.EXACT * abs(payoff)
    if not (earned.value == payoff or abs(earned.value - payoff) <= earned.error + rounding):
        raise Rejected(f"it pays {earned.value:.8g}, not {payoff:.8g}")


def need_first_order_conditions(
    model: Model, rate: float, values: Mapping[str, float], shadows: Mapping[str, float]
) -> None:
    """Raise `Rejected` unless the first-order conditions hold at these `values` and shadow prices.

    The multipliers of the binding limits are fitted by non-negative least squares. A condition
    whose slope has no value, as at extinction under a root, is not tested.
    """
    from scipy.optimize import nnls

    with np.errstate(all="ignore"):
        terms, limit_slopes = _first_order_conditions(model, rate, values, shadows)
        sizes = np.abs(terms).sum(axis=1)
        # The same conditions a hair away show the size of terms that cancel within one slope.
        for nudges in np.random.default_rng(0).uniform(-1, 1, (NEARBY_POINTS, len(values))):
            factors = 1 + tolerances.RESIDUAL * nudges
            nearby = dict(zip(values, factors * list(values.values())))
            nearby_terms, _ = _first_order_conditions(model, rate, nearby, shadows)
            sizes += np.abs((nearby_terms - terms).sum(axis=1)) / tolerances.RESIDUAL
    is_tested = np.isfinite(sizes) & np.isfinite(limit_slopes).all(axis=1)
    sizes = sizes[is_tested]
    residuals = terms[is_tested].sum(axis=1)
    limit_slopes = limit_slopes[is_tested]

    if limit_slopes.any():
        # Each row is put in its own units, and each column is scaled to a largest entry of 1.
        units = _row_units(sizes, limit_slopes)
        matrix = limit_slopes / units[:, None]
        matrix /= np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
        multipliers, _ = nnls(matrix, -residuals / units)
        residuals = residuals + units * (matrix @ multipliers)
        sizes = np.maximum(sizes + units * (np.abs(matrix) @ multipliers), tolerances.FADED * units)

    names = np.array(model.equations.variable_names)[is_tested]
    failing = names[np.abs(residuals) > LARGEST_RESIDUAL * sizes]
    if len(failing):
        raise Rejected(f"at its shadow prices a small change to {failing[0]} would gain")


def _row_units(sizes: np.ndarray, limit_slopes: np.ndarray) -> np.ndarray:
    """Return a unit for each condition, which is the size of its terms.

    A condition with no terms of its own is measured by those that its limits bring to it, at the
    largest multipliers that the other conditions suggest. Failing that, its unit is 1.
    """
    with np.errstate(all="ignore"):
        multipliers = np.where(limit_slopes != 0, sizes[:, None] / np.abs(limit_slopes), 0)
    from_limits = np.abs(limit_slopes) @ multipliers.max(axis=0)
    units = np.where(sizes > 0, sizes, from_limits)
    return np.where(units > 0, units, 1.0)


def _terms_at(
    model: Model, values: Mapping[str, float], sizes: Mapping[str, float] | None = None
) -> Mapping[str, Term]:
    """Return the parameters and inputs, with a `Term` for each variable and lag at `values`."""
    lags = {lag.name: values[lag.variable] for lag in every_lag(model.equations.lags)}
    sizes = sizes or {}
    terms = {}
    for name, value in {**values, **lags}.items():
        variable, _ = read_key(name)
        terms[name] = variable_term(name, np.float64(value), sizes.get(variable, 0.0))
    return model.values().plus(model.present | terms)


def _first_order_conditions(
    model: Model, rate: float, values: Mapping[str, float], shadows: Mapping[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's first-order condition, as two arrays.

    The first is [variable, term], and each row sums to the condition's residual without any limit.
    The second is [variable, multiplier], with what a unit of each binding limit's multiplier adds.
    An equality has two multipliers, one of each sign.
    """
    equations = model.equations
    time = model.time(rate)
    known = _terms_at(model, values)
    names = equations.variable_names

    def slopes(term: Term) -> np.ndarray:
        """Return the slope of `term` in each variable, with a lag of k counted rho^k times."""
        totals = np.zeros(len(names))
        for key, slope in term.slopes.items():
            variable, lag = read_key(key)
            totals[names.index(variable)] += time.rho**lag * slope
        return totals

    # What a unit of each state's price adds to each condition, as [variable, state].
    motions = [evaluate_term(state.motion, known) for state in equations.states]
    through_motion = time.lead(time.rho) * np.array([slopes(motion) for motion in motions]).T
    interest = -time.interest(time.rho) * np.eye(len(names), len(equations.states))
    prices = np.array([shadows[name] for name in equations.state_names])
    marginal_payoff = slopes(evaluate_term(model.need_payoff(), known))
    terms = np.column_stack([marginal_payoff, through_motion * prices, interest * prices])

    columns = []
    for limit in limits_of(equations):
        slack = evaluate_term(limit.expression, known)
        if slack.value > slack.error:
            continue
        column = slopes(slack)
        if not (time.is_continuous or is_on_a_decision(equations, limit)):
            # It binds last year's decision, so the reported price leaves its multiplier out.
            by_state = [slack.slopes.get(name, 0.0) for name in equations.state_names]
            column += (through_motion + interest) @ np.array(by_state, dtype=float)
        columns.append(column)
        if limit.equality:
            columns.append(-column)
    return terms, np.reshape(columns, (-1, len(names))).T
