"""The shadow prices of trends, which are no variables of the program.

By the envelope theorem, a trend's direct worth at a point is the Lagrangian's slope by it there.
Its costate adds what it passes on to later trends:

    lambda[t] = slope[t] + rho lambda[t+1] . d(next)/d(trend)

The same equations are solved at the points of a continuous path.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bioecon.audit.optimum import Claim
from bioecon.audit.path import Question
from bioecon.compile.derivatives import gradient_of
from bioecon.compile.tape import evaluate
from bioecon.model.equations import Constraint
from bioecon.model.variables import dated, longest_lags, names_in
from bioecon.numerics import tolerances
from bioecon.optimum.path.dense_output import TO_START
from bioecon.optimum.path.goal import Path


def with_trend_prices(question: Question, path: Path, claim: Claim) -> Path:
    names = [trend.name for trend in question.model.equations.trends]
    prices = dict(zip(names, _prices(question, claim)))
    if dense_output := path.dense_output:
        points = {f"shadow_{name}": row.reshape(-1, 3) for name, row in prices.items()}
        series = {name: np.c_[rows @ TO_START, rows] for name, rows in points.items()}
        dense_output = replace(dense_output, series={**dense_output.series, **series})
        yearly = dense_output.at(np.arange(path.horizon))
        prices = {name: yearly[f"shadow_{name}"] for name in names}
    return replace(path, shadows={**path.shadows, **prices}, dense_output=dense_output)


class _Slopes:
    """Of the problem's expressions along a path, as [name, point]. The variables come first."""

    def __init__(self, question: Question, claim: Claim) -> None:
        model = question.model
        equations = model.equations
        self.count = len(equations.variables)
        self.names = [*equations.variable_names, *(trend.name for trend in equations.trends)]
        self.points = len(question.timeline.periods)
        lags = longest_lags(limit.expression for limit, _ in question.limits)
        lags |= {name: max(years, lags.get(name, 0)) for name, years in equations.lags.items()}
        known = model.with_lags(claim.series, lags)
        self.known: Mapping[str, Any] = model.values().plus(question.timeline.inputs | known)
        self.sizes = np.array(
            [np.abs(claim.series[n]).max() or 1 for n in equations.variable_names]
        )

    def of(self, expression: sp.Expr, weights: np.ndarray) -> np.ndarray:
        """Of its weighted sum over the points. A lag's slope belongs to an earlier point."""
        found = np.zeros((len(self.names), self.points))
        for symbol, slope in gradient_of(expression, lambda s: dated(s)[0] in self.names).items():
            name, lag = dated(symbol)
            weighted = np.where(weights != 0, weights * evaluate(slope, self.known), 0)
            found[self.names.index(name), : max(self.points - lag, 0)] += weighted[lag:]
        return found


@np.errstate(all="ignore")
def _prices(question: Question, claim: Claim) -> np.ndarray:
    """In current value, as [trend, decision]."""
    model = question.model
    timeline = question.timeline
    slopes = _Slopes(question, claim)
    trends = model.equations.trends
    discount = model.time(claim.rate).weight(timeline.periods)
    worth = _without_limits(question, claim, slopes, discount)
    direct = worth[slopes.count :] + _through_limits(question, slopes, worth[: slopes.count])

    # The unknowns are the multipliers of the trends' equations, over their discount weights.
    at_points = sparse.eye_array(slopes.points, format="csr")[:, timeline.decisions]
    passed_on = [slopes.of(one.motion, np.ones(slopes.points))[slopes.count :] for one in trends]
    blocks = [
        [
            (row is column) * timeline.motion.T
            - at_points @ sparse.diags_array(effects[k, timeline.decisions])
            for column, effects in zip(trends, passed_on)
        ]
        for k, row in enumerate(trends)
    ]
    weights = discount[timeline.decisions]
    by_row = sparse.diags_array(1 / discount)
    by_column = sparse.diags_array(weights)
    matrix = sparse.block_array([[(by_row @ b @ by_column)[1:] for b in row] for row in blocks])
    target = (direct / discount)[:, 1:]
    if not (np.isfinite(matrix.data).all() and np.isfinite(target).all()):
        return np.full(target.shape, np.nan)
    multipliers = spsolve(matrix.tocsc(), target.ravel()).reshape(target.shape)
    if model.time().is_continuous:
        return multipliers / timeline.durations
    later = np.einsum("jkp,jp->kp", np.array(passed_on)[:, :, :-1], multipliers)
    return (direct / discount)[:, :-1] + later


def _without_limits(
    question: Question, claim: Claim, slopes: _Slopes, discount: np.ndarray
) -> np.ndarray:
    """The slopes of the present value and of the priced equations of motion."""
    timeline = question.timeline
    equations = question.model.equations
    assert claim.prices is not None

    def spread(by_decision: np.ndarray) -> np.ndarray:
        by_point = np.zeros(slopes.points)
        by_point[timeline.decisions] = by_decision
        return by_point

    found = slopes.of(question.model.need_payoff(), spread(timeline.durations) * discount)
    if question.scrap and equations.scrap is not None:
        found += slopes.of(equations.scrap, discount * (timeline.periods == timeline.periods[-1]))
    for k, (state, prices) in enumerate(zip(equations.states, claim.prices)):
        found += slopes.of(state.motion, spread(prices))
        found[k] -= timeline.motion.T @ prices
    return found


def _through_limits(question: Question, slopes: _Slopes, pull: np.ndarray) -> np.ndarray:
    """What the trends are worth by easing limits, whose multipliers must offset the `pull`.

    It is NaN where the limits of one point cannot, because a limit with a lag binds too.
    """
    found = np.zeros((len(slopes.names) - slopes.count, slopes.points))
    trends = {*slopes.names[slopes.count :]}
    if not any(names_in(limit.expression) & trends for limit, _ in question.limits):
        return found
    from scipy.optimize import nnls  # it is slow to load

    binding = [_binding(limit, applies, slopes) for limit, applies in question.limits]
    normals = np.array([one for both in binding for one in both])
    has_lag = [bool(longest_lags([limit.expression])) for limit, _ in question.limits]
    is_lagged = np.repeat(has_lag, [len(both) for both in binding])
    states = len(question.model.equations.states)
    is_decision = np.isin(
        np.arange(slopes.points), np.arange(slopes.points)[question.timeline.decisions]
    )
    for point in np.flatnonzero(normals[:, slopes.count :].any(axis=(0, 1))):
        is_free = np.where(np.arange(slopes.count) < states, point > 0, is_decision[point])
        matrix = (normals[:, : slopes.count, point] * slopes.sizes)[:, is_free].T
        wanted = -(pull[:, point] * slopes.sizes)[is_free]
        is_known = np.isfinite(matrix).all() and np.isfinite(wanted).all()
        if not is_known or normals[is_lagged, :, point].any():
            found[:, point] = np.nan
        elif size := np.abs(wanted).max(initial=0):
            multipliers = size * nnls(matrix, wanted / size)[0]
            found[:, point] = multipliers @ normals[:, slopes.count :, point]
    return found


def _binding(limit: Constraint, applies: np.ndarray, slopes: _Slopes) -> Sequence[np.ndarray]:
    """Its slopes where it binds, and 0 elsewhere. An equality has them with both signs."""
    normal = slopes.of(limit.expression, 1.0 * applies)
    size = np.abs(normal[: slopes.count]).T @ slopes.sizes
    binds = applies & (evaluate(limit.expression, slopes.known) <= tolerances.TRACE * size)
    normal = slopes.of(limit.expression, 1.0 * binds)
    return [normal, -normal] if limit.equality else [normal]
