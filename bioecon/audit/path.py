"""A path set against the file: every equation, bound and constraint in every year, and its value.

The paths of a sweep are checked together, as arrays [path, point].
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from bioecon.audit.stated import (
    first_period,
    is_on_a_decision,
    lags_with,
    limits_of,
    payoff_of,
    shortfall_of,
)
from bioecon.audit.terms import Term, evaluate_term, variable_term
from bioecon.audit.timeline import Timeline
from bioecon.errors import quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.variables import every_lag, lagged, name_and_lag
from bioecon.numerics import tolerances

EARLY_PART = 0.9  # of a path: the part before a control may run away


@dataclass(frozen=True)
class PathProblem:
    """The problem that the solver was asked to solve, apart from the discount rate."""

    model: Model
    timeline: Timeline
    constraints: Sequence[Constraint] = ()  # besides the file's own
    terminal: Mapping[sp.Symbol, float] | None = None  # the values of states and lags at the end
    scrap: bool = False  # whether the scrap value counts

    @cached_property
    def limits(self) -> list[tuple[Constraint, np.ndarray]]:
        """Each bound, constraint and terminal condition, with whether it applies at each point."""
        equations = self.model.equations
        periods = self.timeline.periods
        points = np.arange(len(periods))
        limits = []
        for limit in limits_of(equations, [*self.constraints, *self._terminal_conditions()]):
            if limit.final:
                eligible = points[-1:]
            elif is_on_a_decision(equations, limit):
                eligible = points[self.timeline.decisions]
            else:  # the first stock is given
                eligible = points[1:]
            first = 0 if limit.final else first_period(self.model, limit)
            applies = np.isin(points, eligible) & (periods >= first - tolerances.MOMENT)
            limits.append((limit, applies))
        return limits

    def _terminal_conditions(self) -> list[Constraint]:
        """Return an equality for each `terminal` value that the path's decisions can affect.

        A lag that reaches back to the initial stock, or to a control before the first, is given.
        """
        last_point = len(self.timeline.periods) - 1
        conditions = []
        for symbol, value in (self.terminal or {}).items():
            name, lag = name_and_lag(symbol)
            first_free_point = 0 if name in self.model.equations.control_names else 1
            if last_point - lag >= first_free_point:
                text = f"the terminal {symbol}"
                slack = symbol - sp.Float(value)
                conditions.append(Constraint(text, slack, equality=True, final=True))
        return conditions


class EvaluatedPaths:
    """The file's expressions evaluated on some paths, each with its own discount rate.

    `motions` has a `Term` for each state, and `slacks` one for each of the question's limits.
    """

    def __init__(
        self, question: PathProblem, rates: Sequence[float], series: Mapping[str, np.ndarray]
    ) -> None:
        """Evaluate the expressions on `series`, which has each variable as [path, point]."""
        self.question = question
        self.series = series
        model = question.model
        equations = model.equations
        timeline = question.timeline
        self.shape = (len(rates), len(timeline.periods))

        lags = lags_with(equations, (limit for limit, _ in question.limits))
        self.start = model.starting_values(model.values(), lags)
        self.sizes = {name: _usual_size(values) for name, values in series.items()}  # [path, 1]
        self.terms = {
            name: variable_term(name, values, self.sizes[name]) for name, values in series.items()
        }
        self.dates = {name: (name, 0) for name in series}  # the variable and lag of each name
        for lag in every_lag(lags):
            later = self.terms[lagged(lag.variable, lag.years - 1).name].value
            earlier = np.insert(later[:, :-1], 0, self.start[lag.name], axis=1)
            self.terms[lag.name] = variable_term(lag.name, earlier, self.sizes[lag.variable])
            self.dates[lag.name] = name_and_lag(lag)
        known = model.values().plus(timeline.inputs | self.terms)

        self.motions = [evaluate_term(state.motion, known) for state in equations.states]
        self.slacks = [evaluate_term(limit.expression, known) for limit, _ in question.limits]
        self.payoff = payoff_of(equations, known)
        discounting = model.time(np.array(rates)[:, None]).weight(timeline.periods)
        weights = np.zeros(self.shape)
        weights[:, timeline.decisions] = discounting[:, timeline.decisions] * timeline.durations
        # The present value is the sum of these terms, each times its weights [path, point].
        self.earnings = [(self.payoff, weights)]
        if question.scrap and equations.scrap is not None:
            is_end = timeline.periods == timeline.periods[-1]
            scrap_weights = np.where(is_end, discounting, 0.0)
            self.earnings.append((evaluate_term(equations.scrap, known), scrap_weights))

    def broadcast(self, values: Any) -> np.ndarray:
        """Return `values`, which may be constant, as [path, point]."""
        return np.broadcast_to(values, self.shape)

    @cached_property
    def value(self) -> np.ndarray:
        """The present value of each path."""
        parts = [_weighted_sum(term.value, weights) for term, weights in self.earnings]
        return np.sum(parts, axis=0)

    @cached_property
    def value_error(self) -> np.ndarray:
        """The error that is allowed in each path's present value."""
        errors = [
            _weighted_sum(term.error + tolerances.EXACT * np.abs(term.value), weights)
            for term, weights in self.earnings
        ]
        return np.sum(errors, axis=0)

    def residuals(self, state: str, motion: Term) -> np.ndarray:
        """Return by how much a state's equation of motion is missed, as [path, decision]."""
        timeline = self.question.timeline
        along_path = (timeline.motion @ self.series[state].T).T
        return self.broadcast(motion.value)[:, timeline.decisions] - along_path

    def _running_error(self, error: Any) -> np.ndarray:
        """Return the largest `error` up to each point, as [path, point].

        A solver leaves a trace of what it empties, so an error that was once allowed stays so.
        """
        return np.fmax.accumulate(self.broadcast(error), axis=1)

    def breaches(self) -> Iterator[tuple[int, str]]:
        """Yield a path's position and a message, for each start, equation or limit that it breaks.

        A path that is feasible yields nothing.
        """
        timeline = self.question.timeline
        for name, motion in zip(self.question.model.equations.state_names, self.motions):
            state = self.terms[name]
            off_start = np.abs(state.value - self.start[name]) - state.error
            yield from self._failures(off_start[:, :1], 0, f"{name} is not at its initial value")
            state_error = (abs(timeline.motion) @ self._running_error(state.error).T).T
            allowed = state_error + self.broadcast(motion.error)[:, timeline.decisions]
            excess = np.abs(self.residuals(name, motion)) - allowed
            fault = f"the equation of {name} does not hold"
            yield from self._failures(excess, timeline.decisions.start, fault)
        for (limit, applies), slack in zip(self.question.limits, self.slacks):
            shortfall = shortfall_of(limit, slack)
            if not np.all(shortfall <= 0):
                excess = np.where(applies, shortfall - self._running_error(slack.error), 0)
                yield from self._failures(excess, 0, f"{quote(limit.text)} is broken")

    def misstated_payoffs(self, payoffs: np.ndarray) -> Iterator[tuple[int, str]]:
        """Yield a position and a message for each path whose `payoffs` are not the file's.

        `payoffs` is [path, point].
        """
        decisions = self.question.timeline.decisions
        correct = self.broadcast(self.payoff.value)[:, decisions]
        rounding = tolerances.EXACT * np.abs(correct)
        allowed = self._running_error(self.payoff.error)[:, decisions] + rounding
        with np.errstate(invalid="ignore"):
            excess = np.abs(payoffs[:, decisions] - correct) - allowed
        return self._failures(excess, decisions.start, "the payoff is not the file's")

    def _failures(self, excess: np.ndarray, first: int, fault: str) -> Iterator[tuple[int, str]]:
        """Yield each path whose `excess` is ever positive or NaN, with the `fault` and its year.

        The columns of `excess` begin at the point `first`.
        """
        holds = excess <= 0
        for path in np.flatnonzero(~holds.all(axis=1)):
            yield int(path), f"{fault} in year {self.year_at(first + holds[path].argmin())}"

    def year_at(self, point: int) -> str:
        """Return the year of a point, as text for a message."""
        return f"{self.question.timeline.inputs['year'][point]:.6g}"


def _usual_size(series: np.ndarray) -> np.ndarray:
    """Return each path's largest value before its last years, when a control may run away.

    The last years count only if the variable is zero until then. The shape is [path, 1].
    """
    magnitudes = np.abs(series)
    early_points = max(int(EARLY_PART * magnitudes.shape[1]) - 1, 1)
    early = magnitudes[:, :early_points].max(axis=1, keepdims=True)
    largest = magnitudes.max(axis=1, keepdims=True)
    return np.where(early > tolerances.STALLED * largest, early, largest)


def _weighted_sum(values: Any, weights: np.ndarray) -> np.ndarray:
    """Return each path's weighted sum of `values`. A point of no weight need have no value."""
    with np.errstate(all="ignore"):
        return np.sum(values * weights, axis=1, where=weights > 0)
