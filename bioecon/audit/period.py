"""One period of the file's equations from many stocks at once, with the controls given.

In continuous time the period is crossed by the classical Runge-Kutta method. The audit of policies
is built on this, and so is that of a simulated run.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bioecon.audit.stated import is_on_a_decision, lags_with, limits_of, payoff_of, shortfall_of
from bioecon.audit.terms import Rejected, Term, evaluate_term
from bioecon.compile.tape import tape_of
from bioecon.errors import quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.time import Continuous, Time
from bioecon.model.variables import every_lag, lagged
from bioecon.numerics import tolerances

Values = Mapping[str, Any]  # numbers, or arrays with an entry for each stock, by name
INTEGRATION_ERROR = 1e-4  # of a continuous state: how far two correct integrations may differ
# In years: the first and last stages are dated this far inside their step, so that both see the
# step's own side of any jump in time.
INSIDE = 100 * tolerances.MOMENT


@dataclass(frozen=True)
class Period:
    """The outcome of one period, from each of some stocks."""

    following: dict[str, Term]  # each state and lag, a period later
    payoff: Term  # discounted to the period's start
    broken: dict[str, np.ndarray]  # for each limit, by its text, where it is not kept

    @property
    def is_feasible(self) -> np.ndarray:
        """Whether every limit is kept, for each stock."""
        is_broken = np.zeros((), dtype=bool)
        for broken in self.broken.values():
            is_broken = is_broken | broken
        return ~is_broken


def period_from(
    model: Model,
    time: Time,
    known: Values,
    controls: Callable[[Values], Values],
    constraints: Sequence[Constraint] = (),
) -> Period:
    """Return the next stocks, the payoff and the broken limits of one period.

    `known` has the states, their lags and the inputs, and `controls` are a function of those. A
    limit on a control is tested at the period's start, and one on the stock alone at its end.
    """
    equations = model.equations
    limits = limits_of(equations, constraints)
    lags = every_lag(lags_with(equations, limits))
    opening = _with_errors(model, dict(known) | dict(controls(known)))
    at_start = model.values().plus(opening)
    if isinstance(time, Continuous):
        following, payoff = _integrate(model, time, known, controls)
    else:
        following = {
            state.name: evaluate_term(state.motion, at_start) for state in equations.states
        }
        payoff = payoff_of(equations, at_start)
    following |= {lag.name: at_start[lagged(lag.variable, lag.years - 1).name] for lag in lags}

    time_inputs = {name: known[name] + time.years(1) for name in ("t", "year")}
    at_end = model.values().plus({**opening, **time_inputs, **following})
    broken: dict[str, np.ndarray] = {}
    for limit in limits:
        values = at_start if is_on_a_decision(equations, limit) else at_end
        slack = evaluate_term(limit.expression, values)
        is_kept = shortfall_of(limit, slack) <= slack.error
        broken[limit.text] = broken.get(limit.text, False) | ~is_kept
    return Period(following, payoff, broken)


def _with_errors(model: Model, known: Values) -> dict[str, Any]:
    """Return `known` with each variable and lag as a `Term`, trusted to one part in a million."""
    terms = {
        name: Term(np.asarray(value), tolerances.RESIDUAL * np.abs(value))
        for name, value in known.items()
        if name not in model.equations.names.inputs
    }
    return {**known, **terms}


def _integrate(
    model: Model, time: Continuous, known: Values, controls: Callable[[Values], Values]
) -> tuple[dict[str, Term], Term]:
    """Return the states a period later, and the period's discounted payoff, by Runge-Kutta steps.

    The payoff is integrated as one more state. The controls are worked out afresh at every stage.
    """
    names = model.equations.state_names
    tape = tape_of(*(state.motion for state in model.equations.states), model.need_payoff())
    step_count = math.ceil(time.substeps / time.steps)
    step = time.years(1) / step_count
    opening = {**known, **controls(known)}
    shape = np.broadcast_shapes(*map(np.shape, opening.values()))

    def rates(elapsed: float, y: np.ndarray) -> np.ndarray:
        """Return the rates of change of `y`: the states, and then the discounted payoff so far."""
        now = {**known, **dict(zip(names, y))}
        now |= {name: known[name] + elapsed for name in ("t", "year")}
        outputs = tape.stacked(model.values().plus(now | dict(controls(now))), shape)
        outputs[-1] *= math.exp(-time.rate * elapsed)
        return outputs

    start = np.array([np.broadcast_to(known[name], shape) for name in names] + [np.zeros(shape)])
    y = start
    with np.errstate(all="ignore"):
        for elapsed in step * np.arange(step_count):
            first = rates(elapsed + INSIDE, y)
            second = rates(elapsed + step / 2, y + step / 2 * first)
            third = rates(elapsed + step / 2, y + step / 2 * second)
            fourth = rates(elapsed + step - INSIDE, y + step * third)
            y = y + step / 6 * (first + 2 * second + 2 * third + fourth)
        errors = INTEGRATION_ERROR * (np.abs(start) + np.abs(y))
    states = {name: Term(y[k], errors[k]) for k, name in enumerate(names)}
    return states, Term(y[-1], errors[-1])


def audited_payoffs(model: Model, time: Time, series: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the payoff in each period of a simulated run. Raise `Rejected` if it is not feasible.

    The problem must not vary in time. `series` has each variable by period. Its last period only
    shows where the one before led, and has no payoff.
    """
    equations = model.equations
    start = model.starting_values(model.values(), equations.lags)
    with_lags = model.with_lags(series, equations.lags)
    known = model.present | {name: values[:-1] for name, values in with_lags.items()}
    period = period_from(model, time, known, controls=lambda _: {})  # they are among the `known`
    for text, broken in period.broken.items():
        if np.any(broken):
            raise Rejected(f"{quote(text)} is broken")
    for name in equations.state_names:
        reached = period.following[name]
        # A trace of the largest stock so far is allowed, besides the error of the equation itself.
        trace = tolerances.RESIDUAL * np.maximum.accumulate(np.abs(series[name]))
        # Adding this gives a constant an entry for each period, and fails a run that overflows.
        zeros = 0 * trace[1:]
        expected = np.append(start[name], reached.value + zeros)
        allowed = trace + np.append(0, reached.error + zeros)
        if not np.all(np.abs(expected - series[name]) <= allowed):
            raise Rejected(f"the equation of {name} does not hold")
    period_count = len(series[equations.state_names[0]]) - 1
    return period.payoff.value + np.zeros(period_count)
