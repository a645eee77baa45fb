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

from bioecon.audit.gain import SMALL, Linearised, best_gain
from bioecon.audit.path import Question, Reading
from bioecon.audit.terms import Rejected, Term
from bioecon.numerics import tolerances


@dataclass(frozen=True)
class Claim:
    """That a path is optimal, or with no `value` and `prices`, only that it is feasible."""

    rate: float
    series: Mapping[str, np.ndarray]  # each variable at every point
    payoff: np.ndarray  # at every point
    value: float | None = None
    prices: np.ndarray | None = None  # [state, decision]: of its equation, in present value

    def head(self, points: int) -> "Claim":
        """That its first `points` are feasible."""
        series = {name: values[:points] for name, values in self.series.items()}
        return Claim(self.rate, series, self.payoff[:points])


def faults_of(question: Question, claims: Sequence[Claim], is_cut: bool = False) -> dict[int, str]:
    """What is wrong with each claim that fails, by its position.

    If a path `is_cut` from a longer one, its last year's controls are not claimed to be best.
    """
    series = {name: np.array([claim.series[name] for claim in claims]) for name in claims[0].series}
    reading = Reading(question, [claim.rate for claim in claims], series)
    faults: dict[int, str] = {}
    for k, fault in reading.breaches():
        faults.setdefault(k, fault)
    for k, fault in reading.misstated(np.array([claim.payoff for claim in claims])):
        faults.setdefault(k, fault)
    for k, claim in enumerate(claims):
        if (
            claim.value is not None
            and not abs(claim.value - reading.value[k]) <= reading.value_error[k]
        ):
            worth = reading.value[k]
            faults.setdefault(k, f"its payoffs are worth {worth:.8g}, not {claim.value:.8g}")

    optima = [k for k, claim in enumerate(claims) if claim.prices is not None and k not in faults]
    if not optima:
        return faults
    nothing = np.zeros((len(reading.motions), len(question.timeline.durations)))
    prices = np.array([nothing if claim.prices is None else claim.prices for claim in claims])
    prices = np.where(np.isfinite(prices), prices, 0.0)
    with np.errstate(all="ignore"):
        reach = _reach(reading, is_cut)
        most = _most_gain(reading, prices, reach)
    for k in optima:
        if most[k] <= reading.value_error[k]:
            continue
        try:
            _need_no_gain(question, claims[k], {name: own[k] for name, own in reach.items()})
        except Rejected as fault:
            faults[k] = str(fault)
    return faults


def _reach(reading: Reading, is_cut: bool) -> dict[str, np.ndarray]:
    """Each variable's own size at the points where it may change, and zero at the others.

    A variable that is zero throughout gets the size at which it matches the terms of an equation
    that it is in, or else that to which another variable's size would move it.
    """
    equations = reading.question.model.equations
    timeline = reading.question.timeline
    sizes = dict(reading.sizes)
    unsized = [name for name in equations.variable_names if not sizes[name].all()]
    for name in reversed(unsized):  # controls first, as they move the states
        matching = np.full((reading.shape[0], 1), np.inf)
        for term in (*reading.motions, *reading.slacks, reading.payoff):
            if name in term.slopes:
                terms = term.error / tolerances.RESIDUAL + np.abs(term.value)
                ratio = _largest(reading, terms) / _largest(reading, term.slopes[name])
                matching = np.where(ratio > 0, np.minimum(matching, ratio), matching)
        matching = np.where(np.isfinite(matching), matching, 1.0)
        if name in equations.state_names:
            motion = reading.motions[equations.state_names.index(name)]
            for other, slope in motion.slopes.items():
                moved = _largest(reading, slope) * sizes[reading.dates[other][0]]
                matching = np.maximum(matching, moved)
        sizes[name] = np.where(sizes[name] > 0, sizes[name], matching)

    sizes = {name: np.maximum(own, np.abs(reading.series[name])) for name, own in sizes.items()}
    decided = np.zeros(reading.shape[1], dtype=bool)
    decided[timeline.decisions] = True
    if is_cut:
        decided &= timeline.periods < timeline.periods[-1] - 1
    reach = {name: sizes[name] * decided for name in equations.control_names}
    return {name: sizes[name] * (timeline.periods > 0) for name in equations.state_names} | reach


def _largest(reading: Reading, values: Any) -> np.ndarray:
    sizes = np.abs(reading.everywhere(values))
    return sizes.max(axis=1, keepdims=True, where=np.isfinite(sizes), initial=0)


def _add_slopes(
    reading: Reading, totals: dict[str, np.ndarray], term: Term, weights: np.ndarray
) -> None:
    """Add the slopes of the weighted sum of `term` to `totals`, which are by variable."""
    for name, slope in term.slopes.items():
        variable, lag = reading.dates[name]
        weighted = np.where(weights != 0, weights * slope, 0.0)[:, lag:]
        totals[variable][:, : weighted.shape[1]] += weighted


def _gradient(reading: Reading) -> dict[str, np.ndarray]:
    totals = {name: np.zeros(reading.shape) for name in reading.series}
    for term, weights in reading.earnings:
        _add_slopes(reading, totals, term, weights)
    return totals


def _is_held(reading: Reading, control: str) -> np.ndarray:
    """Whether a control has one value through each interval, and so changes as one."""
    timeline = reading.question.timeline
    values = reading.series[control][:, timeline.decisions]
    return np.ptp(values.reshape(len(values), -1, timeline.stride), axis=2) == 0


def _most_gain(reading: Reading, prices: np.ndarray, reach: dict[str, np.ndarray]) -> np.ndarray:
    """An upper bound on the first-order gain, from the slopes of the Lagrangian at `prices`.

    A limit that binds is priced so as to cancel the slope in the last variable that it involves.
    """
    equations = reading.question.model.equations
    timeline = reading.question.timeline
    slopes = _gradient(reading)
    for k, (name, motion) in enumerate(zip(equations.state_names, reading.motions)):
        weights = np.zeros(reading.shape)
        weights[:, timeline.decisions] = prices[:, k]
        _add_slopes(reading, slopes, motion, weights)
        slopes[name] -= prices[:, k] @ timeline.motion
    for name in equations.control_names if timeline.stride > 1 else ():
        own = slopes[name][:, timeline.decisions].reshape(len(prices), -1, timeline.stride)
        own = np.where(_is_held(reading, name)[..., None], own.mean(axis=2, keepdims=True), own)
        slopes[name][:, timeline.decisions] = own.reshape(len(prices), -1)

    order = {name: k for k, name in enumerate(equations.variable_names)}
    owned = [
        (max(involved, key=order.__getitem__), limit, applies, slack)
        for (limit, applies), slack in zip(reading.question.limits, reading.slacks)
        if (involved := slack.slopes.keys() & order.keys())
    ]
    unused = np.zeros(len(prices))  # the worth of the slack in limits that almost bind
    for name, limit, applies, slack in sorted(owned, key=lambda one: -order[one[0]]):
        room = np.abs(slack.slopes[name]) * reading.sizes[name]
        binds = applies & (slack.value <= slack.error + tolerances.EXTINCT * room)
        if binds.any():
            price = -slopes[name] / slack.slopes[name]
            usable = binds & np.isfinite(price) & ((price > 0) | limit.equality)
            price = np.where(usable, price, 0.0)
            _add_slopes(reading, slopes, slack, price)
            unused += np.sum(price * slack.value, axis=1, where=price > 0)
    gains = (np.abs(slopes[name]) * own for name, own in reach.items())
    return unused + SMALL * np.sum(
        [gain.sum(axis=1, where=np.isfinite(gain)) for gain in gains], axis=0
    )


def _need_no_gain(question: Question, claim: Claim, reach: dict[str, np.ndarray]) -> None:
    """Measure the gain. The unknowns are the variables at every point, one after another."""
    names = question.model.equations.variable_names
    answer = np.array([claim.series[name] for name in names])

    def read(series: np.ndarray) -> Reading:
        return Reading(question, [claim.rate], dict(zip(names, series[:, None])))

    reading = read(answer)
    places = _first_of_each_change(reading)
    spread = sparse.csr_array((np.ones(answer.size), (np.arange(answer.size), places)))
    spread.resize(answer.size, answer.size)

    def evaluate(change: np.ndarray) -> tuple[float, np.ndarray]:
        moved = read(answer + change[places].reshape(answer.shape))
        return moved.value[0], _rows(moved)

    with np.errstate(all="ignore"):
        gradient = np.ravel([*_gradient(reading).values()])
        equalities = [np.ones(len(reading.motions) * len(question.timeline.durations), dtype=bool)]
        equalities += [np.full(applies.sum(), one.equality) for one, applies in question.limits]
        problem = Linearised(
            gradient @ spread,
            _jacobian(reading) @ spread,
            np.concatenate(equalities),
            np.ravel([reach[name] for name in names]),
            evaluate,
        )
        gain, place = best_gain(problem)
    if gain > reading.value_error[0]:
        variable, point = divmod(place, answer.shape[1])
        raise Rejected(
            f"a small change, chiefly to {names[variable]} in year {reading.year(point)}, would "
            f"gain {gain:.2g}"
        )


def _first_of_each_change(reading: Reading) -> np.ndarray:
    """For each unknown, the one whose change it follows: itself, unless it is held."""
    equations = reading.question.model.equations
    timeline = reading.question.timeline
    places = np.arange(len(equations.variables) * reading.shape[1]).reshape(-1, reading.shape[1])
    for row, name in zip(places[len(equations.states) :], equations.control_names):
        own = row[timeline.decisions].reshape(-1, timeline.stride)
        row[timeline.decisions] = np.where(_is_held(reading, name).T, own[:, :1], own).ravel()
    return places.ravel()


def _rows(reading: Reading) -> np.ndarray:
    """The equations' gaps, and then the limits' slacks, of a single path."""
    states = reading.question.model.equations.state_names
    gaps = [reading.gaps(name, motion)[0] for name, motion in zip(states, reading.motions)]
    slacks = [
        reading.everywhere(slack.value)[0, applies]
        for (_, applies), slack in zip(reading.question.limits, reading.slacks)
    ]
    return np.concatenate([*gaps, *slacks])


def _jacobian(reading: Reading) -> sparse.csr_array:
    """Of `_rows`."""
    timeline = reading.question.timeline
    names = reading.question.model.equations.variable_names
    points = np.arange(reading.shape[1])
    parts = [(motion, points[timeline.decisions]) for motion in reading.motions]
    for (_, applies), slack in zip(reading.question.limits, reading.slacks):
        parts.append((slack, points[applies]))
    entries = []
    rows = []
    columns = []
    count = 0
    for term, own in parts:
        for name, slope in term.slopes.items():
            variable, lag = reading.dates[name]
            inside = np.flatnonzero(own >= lag)
            entries.append(reading.everywhere(slope)[0, own[inside]])
            rows.append(count + inside)
            columns.append(names.index(variable) * len(points) + own[inside] - lag)
        count += len(own)
    shape = (count, len(names) * len(points))
    places = (np.concatenate(rows), np.concatenate(columns))
    moved = sparse.block_diag([timeline.motion] * len(reading.motions), format="csr")
    moved.resize(shape)
    return sparse.csr_array((np.concatenate(entries), places), shape) - moved
