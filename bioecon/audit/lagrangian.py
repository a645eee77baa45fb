"""A bound on what any small change to a path could gain, from the gradient of its Lagrangian.

With prices lambda on the equations of motion, and multipliers mu >= 0 on the limits,

    L = present value + lambda . residuals + mu . slacks.

To first order, a feasible change gains at most mu . slacks, plus the sum over the unknowns z of
|dL/dz| times the most that z may move. The bound holds at any prices, and is tight at the right
ones.
"""

import numpy as np

from bioecon.audit.gain import SMALL
from bioecon.audit.path import EvaluatedPaths
from bioecon.audit.terms import Term
from bioecon.numerics import tolerances


def value_gradient(reading: EvaluatedPaths) -> dict[str, np.ndarray]:
    """Return the present value's derivative by each variable, as [path, point]."""
    gradient = {name: np.zeros(reading.shape) for name in reading.series}
    for term, weights in reading.earnings:
        _add_slopes(reading, gradient, term, weights)
    return gradient


def _add_slopes(
    reading: EvaluatedPaths, gradient: dict[str, np.ndarray], term: Term, weights: np.ndarray
) -> None:
    """Add to `gradient` that of the sum of `term` times its `weights` [path, point].

    A slope in a lag counts for the variable itself, at the earlier point.
    """
    for name, slope in term.slopes.items():
        variable, lag = reading.dates[name]
        weighted = np.where(weights != 0, weights * slope, 0.0)[:, lag:]
        gradient[variable][:, : weighted.shape[1]] += weighted


def is_held(reading: EvaluatedPaths, control: str) -> np.ndarray:
    """Return whether a control has one value through an interval, as [path, interval].

    Such a control changes as one.
    """
    timeline = reading.question.timeline
    values = reading.series[control][:, timeline.decisions]
    return np.ptp(values.reshape(len(values), -1, timeline.stride), axis=2) == 0


def gain_bound(
    reading: EvaluatedPaths, prices: np.ndarray, sizes: dict[str, np.ndarray]
) -> np.ndarray:
    """Return, for each path, an upper bound on the first-order gain from a small feasible change.

    `prices` is [path, state, decision]. `sizes` has each variable's size as [path, point], and is
    zero where it may not change.
    """
    gradient = _lagrangian_gradient(reading, prices)
    worth_of_slack = _price_binding_limits(reading, gradient)
    gains = []
    for name, size in sizes.items():
        by_point = np.abs(gradient[name]) * size
        gains.append(by_point.sum(axis=1, where=np.isfinite(by_point)))
    return worth_of_slack + SMALL * np.sum(gains, axis=0)


def _lagrangian_gradient(reading: EvaluatedPaths, prices: np.ndarray) -> dict[str, np.ndarray]:
    """Return the gradient of the present value plus the residuals of motion at their `prices`.

    A control that is held through an interval gets its mean slope at each of the interval's points.
    """
    equations = reading.question.model.equations
    timeline = reading.question.timeline
    gradient = value_gradient(reading)
    for k, (name, motion) in enumerate(zip(equations.state_names, reading.motions)):
        weights = np.zeros(reading.shape)
        weights[:, timeline.decisions] = prices[:, k]
        _add_slopes(reading, gradient, motion, weights)
        gradient[name] -= prices[:, k] @ timeline.motion
    if timeline.stride > 1:
        path_count = len(prices)
        for name in equations.control_names:
            slopes = gradient[name][:, timeline.decisions].reshape(path_count, -1, timeline.stride)
            means = slopes.mean(axis=2, keepdims=True)
            slopes = np.where(is_held(reading, name)[..., None], means, slopes)
            gradient[name][:, timeline.decisions] = slopes.reshape(path_count, -1)
    return gradient


def _price_binding_limits(reading: EvaluatedPaths, gradient: dict[str, np.ndarray]) -> np.ndarray:
    """Add each binding limit to the Lagrangian's `gradient`, in place.

    A limit's multiplier is chosen to cancel the slope in the last variable that it involves, unless
    that would make an inequality's multiplier negative. Limits on later variables come first, as
    they alter the slopes in earlier ones. Return, for each path, the worth at those multipliers of
    the slack in limits that only almost bind.
    """
    order = {name: k for k, name in enumerate(reading.question.model.equations.variable_names)}
    limits = []
    for (limit, applies), slack in zip(reading.question.limits, reading.slacks):
        involved = slack.slopes.keys() & order.keys()
        if involved:
            last_variable = max(involved, key=order.__getitem__)
            limits.append((last_variable, limit, applies, slack))
    limits.sort(key=lambda entry: -order[entry[0]])

    worth_of_slack = np.zeros(reading.shape[0])
    for name, limit, applies, slack in limits:
        slack_size = np.abs(slack.slopes[name]) * reading.sizes[name]
        binds = applies & (slack.value <= slack.error + tolerances.EXTINCT * slack_size)
        if not binds.any():
            continue
        multiplier = -gradient[name] / slack.slopes[name]
        is_valid = binds & np.isfinite(multiplier) & ((multiplier > 0) | limit.equality)
        multiplier = np.where(is_valid, multiplier, 0.0)
        _add_slopes(reading, gradient, slack, multiplier)
        worth_of_slack += np.sum(multiplier * slack.value, axis=1, where=multiplier > 0)
    return worth_of_slack
