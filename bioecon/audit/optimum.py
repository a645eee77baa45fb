"""The audit of optimal paths: feasible, worth what is claimed, and beaten by no small change.

The last of these takes a linear program (`gain`), which is slow beside a solve in a sweep. It is
not needed if some prices make the Lagrangian flat, since by duality no direction then gains. The
solver offers such prices. They are tested here, and wrong ones only lose the short cut.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bioecon.audit.gain import Linearised, best_gain
from bioecon.audit.lagrangian import gain_bound, is_held, value_gradient
from bioecon.audit.path import EvaluatedPaths, PathProblem
from bioecon.audit.terms import Rejected
from bioecon.numerics import tolerances


@dataclass(frozen=True)
class Claim:
    """A path that is claimed to be optimal or, with no `value` and `prices`, only feasible."""

    rate: float  # of discount
    series: Mapping[str, np.ndarray]  # each variable at every point
    payoff: np.ndarray  # at every point
    value: float | None = None  # the present value
    prices: np.ndarray | None = None  # [state, decision]: of its equation, in present value

    def head(self, points: int) -> "Claim":
        """Return the claim that the path's first so many `points` are feasible."""
        series = {name: values[:points] for name, values in self.series.items()}
        return Claim(self.rate, series, self.payoff[:points])


def faults_of(
    question: PathProblem, claims: Sequence[Claim], is_cut: bool = False
) -> dict[int, str]:
    """Return the first fault of each claim that fails, by its position in `claims`.

    If a path `is_cut` from a longer one, its last year's controls are not claimed to be best.
    """
    series = {name: np.array([claim.series[name] for claim in claims]) for name in claims[0].series}
    reading = EvaluatedPaths(question, [claim.rate for claim in claims], series)
    faults: dict[int, str] = {}
    for k, fault in reading.breaches():
        faults.setdefault(k, fault)
    for k, fault in reading.misstated_payoffs(np.array([claim.payoff for claim in claims])):
        faults.setdefault(k, fault)
    for k, claim in enumerate(claims):
        if claim.value is None:
            continue
        worth = reading.value[k]
        if not abs(claim.value - worth) <= reading.value_error[k]:
            faults.setdefault(k, f"its payoffs are worth {worth:.8g}, not {claim.value:.8g}")

    optima = [k for k, claim in enumerate(claims) if claim.prices is not None and k not in faults]
    if not optima:
        return faults
    no_prices = np.zeros((len(reading.motions), len(question.timeline.durations)))
    prices = np.array([no_prices if claim.prices is None else claim.prices for claim in claims])
    prices = np.where(np.isfinite(prices), prices, 0.0)
    with np.errstate(all="ignore"):
        sizes = _change_sizes(reading, is_cut)
        bounds = gain_bound(reading, prices, sizes)
    for k in optima:
        if bounds[k] <= reading.value_error[k]:
            continue
        try:
            _need_no_gain(question, claims[k], {name: size[k] for name, size in sizes.items()})
        except Rejected as fault:
            faults[k] = str(fault)
    return faults


def _change_sizes(reading: EvaluatedPaths, is_cut: bool) -> dict[str, np.ndarray]:
    """Return the size against which a change to each variable is measured, as [path, point].

    It is the variable's usual size, or its value if that is larger. It is zero where the variable
    may not change: for a state at the start, and for a control where it is not being chosen.
    """
    equations = reading.question.model.equations
    timeline = reading.question.timeline
    usual_sizes = _nonzero_sizes(reading)
    is_decided = np.zeros(reading.shape[1], dtype=bool)
    is_decided[timeline.decisions] = True
    if is_cut:
        is_decided &= timeline.periods < timeline.periods[-1] - 1
    may_change = dict.fromkeys(equations.state_names, timeline.periods > 0)
    may_change |= dict.fromkeys(equations.control_names, is_decided)
    sizes = {}
    for name, points in may_change.items():
        size = np.maximum(usual_sizes[name], np.abs(reading.series[name]))
        sizes[name] = np.where(points, size, 0.0)
    return sizes


def _nonzero_sizes(reading: EvaluatedPaths) -> dict[str, np.ndarray]:
    """Return each variable's usual size as [path, 1], with one supplied where it is always zero.

    Such a variable gets the least size at which it matches the terms of an expression that it is
    in, or else 1. A state gets at least that to which another variable's size would move it.
    """
    equations = reading.question.model.equations
    sizes = dict(reading.sizes)
    unsized = [name for name in equations.variable_names if not sizes[name].all()]
    for name in reversed(unsized):  # controls first, as they move the states
        supplied = np.full((reading.shape[0], 1), np.inf)
        for term in (*reading.motions, *reading.slacks, reading.payoff):
            if name in term.slopes:
                # The error shows the size of the expression's terms, even where they cancel.
                magnitude = term.error / tolerances.RESIDUAL + np.abs(term.value)
                ratio = _largest(reading, magnitude) / _largest(reading, term.slopes[name])
                supplied = np.where(ratio > 0, np.minimum(supplied, ratio), supplied)
        supplied = np.where(np.isfinite(supplied), supplied, 1.0)
        if name in equations.state_names:
            motion = reading.motions[equations.state_names.index(name)]
            for other, slope in motion.slopes.items():
                variable, _ = reading.dates[other]
                supplied = np.maximum(supplied, _largest(reading, slope) * sizes[variable])
        sizes[name] = np.where(sizes[name] > 0, sizes[name], supplied)
    return sizes


def _largest(reading: EvaluatedPaths, values: Any) -> np.ndarray:
    """Return the largest finite magnitude of `values` along each path, as [path, 1]."""
    magnitudes = np.abs(reading.broadcast(values))
    return magnitudes.max(axis=1, keepdims=True, where=np.isfinite(magnitudes), initial=0)


def _need_no_gain(question: PathProblem, claim: Claim, sizes: dict[str, np.ndarray]) -> None:
    """Raise `Rejected` if a small feasible change to the path gains more than its value's error.

    The unknowns are the variables at every point, one variable after another. `sizes` has the size
    of each, by variable.
    """
    names = question.model.equations.variable_names
    answer = np.array([claim.series[name] for name in names])

    def read(series: np.ndarray) -> EvaluatedPaths:
        return EvaluatedPaths(question, [claim.rate], dict(zip(names, series[:, None])))

    reading = read(answer)
    leaders = _leading_unknowns(reading)
    # This matrix gives each unknown the change of its leader.
    tie = sparse.csr_array((np.ones(answer.size), (np.arange(answer.size), leaders)))
    tie.resize(answer.size, answer.size)

    def evaluate(change: np.ndarray) -> tuple[float, np.ndarray]:
        changed = read(answer + change[leaders].reshape(answer.shape))
        return changed.value[0], _constraint_rows(changed)

    with np.errstate(all="ignore"):
        gradient = np.ravel(list(value_gradient(reading).values()))
        problem = Linearised(
            gradient=gradient @ tie,
            jacobian=_constraint_jacobian(reading) @ tie,
            equalities=_equality_rows(question),
            sizes=np.ravel([sizes[name] for name in names]),
            evaluate=evaluate,
        )
        gain, unknown = best_gain(problem)
    if gain > reading.value_error[0]:
        variable, point = divmod(unknown, answer.shape[1])
        raise Rejected(
            f"a small change, chiefly to {names[variable]} in year {reading.year_at(point)}, would "
            f"gain {gain:.2g}"
        )


def _leading_unknowns(reading: EvaluatedPaths) -> np.ndarray:
    """Return, for each unknown of a single path, the position of the one whose change it follows.

    That is its own position, except that a control which is held through an interval follows its
    value at the interval's first decision.
    """
    equations = reading.question.model.equations
    timeline = reading.question.timeline
    point_count = reading.shape[1]
    leaders = np.arange(len(equations.variables) * point_count).reshape(-1, point_count)
    for row, name in zip(leaders[len(equations.states) :], equations.control_names):
        by_interval = row[timeline.decisions].reshape(-1, timeline.stride)
        by_interval = np.where(is_held(reading, name).T, by_interval[:, :1], by_interval)
        row[timeline.decisions] = by_interval.ravel()
    return leaders.ravel()


def _constraint_rows(reading: EvaluatedPaths) -> np.ndarray:
    """Return a single path's residuals of motion, and then its limits' slacks where they apply."""
    states = reading.question.model.equations.state_names
    residuals = [
        reading.residuals(name, motion)[0] for name, motion in zip(states, reading.motions)
    ]
    slacks = [
        reading.broadcast(slack.value)[0, applies]
        for (_, applies), slack in zip(reading.question.limits, reading.slacks)
    ]
    return np.concatenate([*residuals, *slacks])


def _equality_rows(question: PathProblem) -> np.ndarray:
    """Return whether each of the `_constraint_rows` must be zero."""
    motion_rows = len(question.model.equations.states) * len(question.timeline.durations)
    limit_rows = [np.full(applies.sum(), limit.equality) for limit, applies in question.limits]
    return np.concatenate([np.ones(motion_rows, dtype=bool), *limit_rows])


def _constraint_jacobian(reading: EvaluatedPaths) -> sparse.csr_array:
    """Return the Jacobian of `_constraint_rows`, as [row, unknown]."""
    timeline = reading.question.timeline
    names = reading.question.model.equations.variable_names
    points = np.arange(reading.shape[1])
    # Each term gives a row at each of its points.
    blocks = [(motion, points[timeline.decisions]) for motion in reading.motions]
    for (_, applies), slack in zip(reading.question.limits, reading.slacks):
        blocks.append((slack, points[applies]))
    entries = []
    rows = []
    columns = []
    row_count = 0
    for term, term_points in blocks:
        for name, slope in term.slopes.items():
            variable, lag = reading.dates[name]
            on_path = np.flatnonzero(term_points >= lag)  # a lag from before the start is given
            entries.append(reading.broadcast(slope)[0, term_points[on_path]])
            rows.append(row_count + on_path)
            columns.append(names.index(variable) * len(points) + term_points[on_path] - lag)
        row_count += len(term_points)
    shape = (row_count, len(names) * len(points))
    places = (np.concatenate(rows), np.concatenate(columns))
    # A residual is the stated motion, less `timeline.motion` times the state.
    linear_part = sparse.block_diag([timeline.motion] * len(reading.motions), format="csr")
    linear_part.resize(shape)
    return sparse.csr_array((np.concatenate(entries), places), shape) - linear_part
