"""A path set against the file: every equation, bound and constraint in every year, and its value.

The paths of a sweep are checked together, as arrays [path, point].
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from bioecon.audit.stated import first_period, is_on_a_decision, limits_of, payoff_of
from bioecon.audit.terms import Term, answered, measured
from bioecon.audit.timeline import Timeline
from bioecon.errors import quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.variables import dated, every_lag, lagged, longest_lags
from bioecon.numerics import tolerances


@dataclass(frozen=True)
class Question:
    """What was asked of the solver, apart from the discount rate."""

    model: Model
    timeline: Timeline
    constraints: Sequence[Constraint] = ()
    terminal: Mapping[sp.Symbol, float] | None = None
    scrap: bool = False  # whether the scrap value counts

    @cached_property
    def limits(self) -> list[tuple[Constraint, np.ndarray]]:
        """Each with the points at which it applies."""
        equations = self.model.equations
        periods = self.timeline.periods
        points = np.arange(len(periods))
        ends = [
            Constraint(f"the terminal {symbol}", symbol - sp.Float(value), True, final=True)
            for symbol, value in (self.terminal or {}).items()
            if dated(symbol)[1] < points[-1] + (dated(symbol)[0] in equations.control_names)
        ]
        found = []
        for limit in limits_of(equations, [*self.constraints, *ends]):
            if limit.final:
                own = points[-1:]
            elif is_on_a_decision(equations, limit):
                own = points[self.timeline.decisions]
            else:
                own = points[1:]
            first = 0 if limit.final else first_period(self.model, limit)
            found.append((limit, np.isin(points, own) & (periods >= first - tolerances.MOMENT)))
        return found


class Reading:
    """The file's expressions on `series`, which has each variable as [path, point]."""

    def __init__(
        self, question: Question, rates: Sequence[float], series: Mapping[str, np.ndarray]
    ) -> None:
        self.question = question
        self.rates = rates
        self.series = series
        model = question.model
        equations = model.equations
        timeline = question.timeline
        self.shape = (len(rates), len(timeline.periods))

        lags = longest_lags(limit.expression for limit, _ in question.limits)
        lags |= {name: max(years, lags.get(name, 0)) for name, years in equations.lags.items()}
        self.start = model.starting_values(model.values(), lags)
        self.sizes = {name: _usual_size(own) for name, own in series.items()}
        self.terms = {name: answered(name, own, self.sizes[name]) for name, own in series.items()}
        self.dates = {name: (name, 0) for name in series}  # the variable and lag of each name
        for lag in every_lag(lags):
            later = self.terms[lagged(lag.variable, lag.years - 1).name].value
            earlier = np.insert(later[:, :-1], 0, self.start[lag.name], axis=1)
            self.terms[lag.name] = answered(lag.name, earlier, self.sizes[lag.variable])
            self.dates[lag.name] = dated(lag)
        known = model.values().plus(timeline.inputs | self.terms)

        self.motions = [measured(state.motion, known) for state in equations.states]
        self.slacks = [measured(limit.expression, known) for limit, _ in question.limits]
        self.payoff = payoff_of(equations, known)
        discounting = model.time(np.array(rates)[:, None]).weight(timeline.periods)
        weights = np.zeros(self.shape)
        weights[:, timeline.decisions] = discounting[:, timeline.decisions] * timeline.durations
        self.earnings = [(self.payoff, weights)]  # the present value is their weighted sum
        if question.scrap and equations.scrap is not None:
            at_end = timeline.periods == timeline.periods[-1]
            self.earnings.append((measured(equations.scrap, known), discounting * at_end))

    def everywhere(self, values: Any) -> np.ndarray:
        return np.broadcast_to(values, self.shape)

    @cached_property
    def value(self) -> np.ndarray:
        return np.sum([_weighted(term.value, weights) for term, weights in self.earnings], axis=0)

    @cached_property
    def value_error(self) -> np.ndarray:
        errors = [
            _weighted(term.error + tolerances.EXACT * np.abs(term.value), weights)
            for term, weights in self.earnings
        ]
        return np.sum(errors, axis=0)

    def gaps(self, state: str, motion: Term) -> np.ndarray:
        """By how much a state's equation is missed, as [path, decision]."""
        timeline = self.question.timeline
        moved = (timeline.motion @ self.series[state].T).T
        return self.everywhere(motion.value)[:, timeline.decisions] - moved

    def allowed(self, error: Any) -> np.ndarray:
        """A solver leaves a trace of what it empties, so an error that was allowed stays so."""
        return np.fmax.accumulate(self.everywhere(error), axis=1)

    def breaches(self) -> Iterator[tuple[int, str]]:
        """Each path that is not feasible, with what it breaks."""
        timeline = self.question.timeline
        for name, motion in zip(self.question.model.equations.state_names, self.motions):
            own = self.terms[name]
            off_start = np.abs(own.value - self.start[name]) - own.error
            yield from self._failures(off_start[:, :1], 0, f"{name} is not at its initial value")
            allowed = (abs(timeline.motion) @ self.allowed(own.error).T).T
            allowed = allowed + self.everywhere(motion.error)[:, timeline.decisions]
            excess = np.abs(self.gaps(name, motion)) - allowed
            fault = f"the equation of {name} does not hold"
            yield from self._failures(excess, timeline.decisions.start, fault)
        for (limit, applies), slack in zip(self.question.limits, self.slacks):
            shortfall = np.abs(slack.value) if limit.equality else -slack.value
            if not np.all(shortfall <= 0):
                excess = np.where(applies, shortfall - self.allowed(slack.error), 0)
                yield from self._failures(excess, 0, f"{quote(limit.text)} is broken")

    def misstated(self, payoffs: np.ndarray) -> Iterator[tuple[int, str]]:
        """Each path whose `payoffs` [path, point] are not the file's."""
        decisions = self.question.timeline.decisions
        own = self.everywhere(self.payoff.value)[:, decisions]
        allowed = self.allowed(self.payoff.error)[:, decisions] + tolerances.EXACT * np.abs(own)
        with np.errstate(invalid="ignore"):
            excess = np.abs(payoffs[:, decisions] - own) - allowed
        return self._failures(excess, decisions.start, "the payoff is not the file's")

    def _failures(self, excess: np.ndarray, first: int, fault: str) -> Iterator[tuple[int, str]]:
        """`excess` is positive, or has no value, at the fault. It begins at the point `first`."""
        holds = excess <= 0
        for path in np.flatnonzero(~holds.all(axis=1)):
            yield int(path), f"{fault} in year {self.year(first + holds[path].argmin())}"

    def year(self, point: int) -> str:
        return f"{self.question.timeline.inputs['year'][point]:.6g}"


def _usual_size(series: np.ndarray) -> np.ndarray:
    """Each path's largest value before its last years, when a control may run away."""
    sizes = np.abs(series)
    early = sizes[:, : max(int(0.9 * sizes.shape[1]) - 1, 1)].max(axis=1, keepdims=True)
    largest = sizes.max(axis=1, keepdims=True)
    return np.where(early > tolerances.STALLED * largest, early, largest)


def _weighted(values: Any, weights: np.ndarray) -> np.ndarray:
    """The sum over the points that count. The others need have no value."""
    with np.errstate(all="ignore"):
        return np.sum(values * weights, axis=1, where=weights > 0)
