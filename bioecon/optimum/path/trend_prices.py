"""Finds the shadow prices of trends, which are not variables of the program.

By the envelope theorem, a trend's direct worth at a point is the Lagrangian's derivative by it
there. Its costate adds what it passes on to later trends. With rho as the discount factor,

    lambda[t] = direct[t] + rho lambda[t+1] . d(next)/d(trend).

The same adjoint equations are solved at the points of a continuous path.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bioecon.audit.optimum import Claim
from bioecon.audit.path import PathProblem
from bioecon.audit.timeline import Timeline
from bioecon.compile.derivatives import gradient_of
from bioecon.compile.tape import evaluate
from bioecon.model.equations import Constraint
from bioecon.model.variables import longest_lags, name_and_lag, names_in
from bioecon.numerics import tolerances
from bioecon.optimum.path.dense_output import POINTS, TO_START
from bioecon.optimum.path.goal import Path


def with_trend_prices(question: PathProblem, path: Path, claim: Claim) -> Path:
    """Return `path` with the trends' shadow prices beside the states', from its `claim`."""
    names = [trend.name for trend in question.model.equations.trends]
    prices = dict(zip(names, _trend_costates(question, claim)))
    dense_output = path.dense_output
    if dense_output is not None:
        series = dict(dense_output.series)
        for name, by_point in prices.items():
            by_interval = by_point.reshape(-1, POINTS)
            series[f"shadow_{name}"] = np.c_[by_interval @ TO_START, by_interval]
        dense_output = replace(dense_output, series=series)
        yearly = dense_output.at(np.arange(path.horizon))
        prices = {name: yearly[f"shadow_{name}"] for name in names}
    return replace(path, shadows={**path.shadows, **prices}, dense_output=dense_output)


class _Derivatives:
    """The derivatives of the problem's expressions along a path, as arrays [name, point].

    The `names` are those of the program's variables and then of the trends. The slices
    `by_variables` and `by_trends` pick out those rows.
    """

    def __init__(self, question: PathProblem, claim: Claim) -> None:
        model = question.model
        equations = model.equations
        self.names = [*equations.variable_names, *(trend.name for trend in equations.trends)]
        self.by_variables = slice(len(equations.variables))
        self.by_trends = slice(len(equations.variables), None)
        self.point_count = len(question.timeline.periods)
        lags = longest_lags(limit.expression for limit, _ in question.limits)
        lags |= {name: max(years, lags.get(name, 0)) for name, years in equations.lags.items()}
        series = model.with_lags(claim.series, lags)
        self.values: Mapping[str, Any] = model.values().plus(question.timeline.inputs | series)
        largest = np.array([np.abs(claim.series[name]).max() for name in equations.variable_names])
        self.sizes = np.where(largest == 0, 1, largest)  # of the variables

    def of(self, expression: sp.Expr, weights: np.ndarray) -> np.ndarray:
        """Return the derivatives of the sum over the points of `weights` times `expression`.

        A derivative by a lag belongs to an earlier point.
        """
        derivatives = np.zeros((len(self.names), self.point_count))
        gradient = gradient_of(expression, lambda symbol: name_and_lag(symbol)[0] in self.names)
        for symbol, slope in gradient.items():
            name, lag = name_and_lag(symbol)
            weighted = np.where(weights != 0, weights * evaluate(slope, self.values), 0)
            derivatives[self.names.index(name), : max(self.point_count - lag, 0)] += weighted[lag:]
        return derivatives


@np.errstate(all="ignore")
def _trend_costates(question: PathProblem, claim: Claim) -> np.ndarray:
    """Solve the adjoint equations for the trends' costates [trend, decision], in current value.

    All are NaN if any derivative that they need is not finite.
    """
    model = question.model
    timeline = question.timeline
    derivatives = _Derivatives(question, claim)
    discount = model.time(claim.rate).weight(timeline.periods)
    lagrangian = _lagrangian_without_limits(question, claim, derivatives, discount)
    through_limits = _through_limits(question, derivatives, lagrangian[derivatives.by_variables])
    direct = (lagrangian[derivatives.by_trends] + through_limits) / discount

    ones = np.ones(derivatives.point_count)
    of_motions = [derivatives.of(trend.motion, ones) for trend in model.equations.trends]
    jacobian = np.array([of_motion[derivatives.by_trends] for of_motion in of_motions])
    matrix = _adjoint_matrix(timeline, jacobian, discount)
    target = direct[:, 1:]
    if not (np.isfinite(matrix.data).all() and np.isfinite(target).all()):
        return np.full(target.shape, np.nan)
    multipliers = spsolve(matrix.tocsc(), target.ravel()).reshape(target.shape)
    if model.time().is_continuous:
        return multipliers / timeline.durations
    passed_on = np.einsum("jkp,jp->kp", jacobian[:, :, :-1], multipliers)
    return direct[:, :-1] + passed_on


def _adjoint_matrix(timeline: Timeline, jacobian: np.ndarray, discount: np.ndarray) -> Any:
    """Return the sparse matrix of the trends' adjoint equations, in current value.

    It has a row for each trend at each point after the first. Its unknowns are the multipliers of
    the trends' equations at each decision, over their `discount` weights. `jacobian` [equation,
    trend, point] has the derivatives of the trends' motions.
    """
    decisions = timeline.decisions
    at_points = sparse.eye_array(len(discount), format="csr")[:, decisions]
    row_scales = sparse.diags_array(1 / discount)
    column_scales = sparse.diags_array(discount[decisions])

    def block(trend: int, equation: int) -> Any:
        effect = at_points @ sparse.diags_array(jacobian[equation, trend, decisions])
        in_present_value = timeline.motion.T - effect if trend == equation else -effect
        return (row_scales @ in_present_value @ column_scales)[1:]

    trends = range(len(jacobian))
    return sparse.block_array([[block(trend, equation) for equation in trends] for trend in trends])


def _lagrangian_without_limits(
    question: PathProblem, claim: Claim, derivatives: _Derivatives, discount: np.ndarray
) -> np.ndarray:
    """Return the derivatives [name, point] of the present value plus the priced dynamics."""
    timeline = question.timeline
    equations = question.model.equations
    assert claim.prices is not None

    def at_points(by_decision: np.ndarray) -> np.ndarray:
        by_point = np.zeros(derivatives.point_count)
        by_point[timeline.decisions] = by_decision
        return by_point

    total = derivatives.of(question.model.need_payoff(), at_points(timeline.durations) * discount)
    if question.scrap and equations.scrap is not None:
        is_last = timeline.periods == timeline.periods[-1]
        total += derivatives.of(equations.scrap, np.where(is_last, discount, 0.0))
    for k, (state, prices) in enumerate(zip(equations.states, claim.prices)):
        total += derivatives.of(state.motion, at_points(prices))
        total[k] -= timeline.motion.T @ prices
    return total


def _through_limits(
    question: PathProblem, derivatives: _Derivatives, gradient: np.ndarray
) -> np.ndarray:
    """Return what the trends are worth by easing limits, as [trend, point] in present value.

    `gradient` [variable, point] is that of the Lagrangian without the limits. At each point, the
    multipliers of the binding limits must offset it, and are found by non-negative least squares.
    The worth is NaN where one point's limits cannot do so, because a limit with a lag binds too.
    """
    equations = question.model.equations
    worth = np.zeros((len(equations.trends), derivatives.point_count))
    trends = {trend.name for trend in equations.trends}
    if not any(names_in(limit.expression) & trends for limit, _ in question.limits):
        return worth
    from scipy.optimize import nnls  # it is slow to load

    normals = []
    has_lag = []
    for limit, applies in question.limits:
        for normal in _binding_normals(limit, applies, derivatives):
            normals.append(normal)
            has_lag.append(bool(longest_lags([limit.expression])))
    by_limit = np.array(normals)  # [limit, name, point]
    by_variables = by_limit[:, derivatives.by_variables]
    by_trends = by_limit[:, derivatives.by_trends]

    is_state = np.arange(len(equations.variables)) < len(equations.states)
    is_decision = np.zeros(derivatives.point_count, dtype=bool)
    is_decision[question.timeline.decisions] = True
    for point in np.flatnonzero(by_trends.any(axis=(0, 1))):
        is_free = np.where(is_state, point > 0, is_decision[point])
        matrix = (by_variables[:, :, point] * derivatives.sizes)[:, is_free].T
        target = -(gradient[:, point] * derivatives.sizes)[is_free]
        is_finite = np.isfinite(matrix).all() and np.isfinite(target).all()
        if not is_finite or by_limit[has_lag, :, point].any():
            worth[:, point] = np.nan
            continue
        size = np.abs(target).max(initial=0)
        if size > 0:
            multipliers = size * nnls(matrix, target / size)[0]
            worth[:, point] = multipliers @ by_trends[:, :, point]
    return worth


def _binding_normals(
    limit: Constraint, applies: np.ndarray, derivatives: _Derivatives
) -> Sequence[np.ndarray]:
    """Return a limit's derivatives [name, point] where it binds, with 0 elsewhere.

    An equality gives them twice, with both signs, as its multiplier may have either.
    """
    wherever_applied = derivatives.of(limit.expression, applies.astype(float))
    size = np.abs(wherever_applied[derivatives.by_variables]).T @ derivatives.sizes
    binds = applies & (evaluate(limit.expression, derivatives.values) <= tolerances.TRACE * size)
    normal = derivatives.of(limit.expression, binds.astype(float))
    return [normal, -normal] if limit.equality else [normal]
