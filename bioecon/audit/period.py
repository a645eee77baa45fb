"""One period of the file's equations from many stocks at once, with the controls given.

In continuous time the period is crossed by the classical Runge-Kutta method.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bioecon.audit.stated import is_on_a_decision, limits_of, payoff_of
from bioecon.audit.terms import Rejected, Term, measured
from bioecon.compile.tape import tape_of
from bioecon.errors import quote
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.time import Continuous, Time
from bioecon.model.variables import every_lag, lagged, longest_lags
from bioecon.numerics import tolerances

Values = Mapping[str, Any]
INTEGRATION = 1e-4  # of a continuous state: how far two correct integrations may differ


@dataclass(frozen=True)
class Period:
    following: dict[str, Term]  # each state and lag, a period later
    payoff: Term  # discounted to the period's start
    broken: dict[str, np.ndarray]  # for each limit, where it is not kept

    @property
    def is_feasible(self) -> np.ndarray:
        return ~np.any(np.broadcast_arrays(False, *self.broken.values()), axis=0)


def period_from(
    model: Model,
    time: Time,
    known: Values,
    controls: Callable[[Values], Values],
    constraints: Sequence[Constraint] = (),
) -> Period:
    """`known` has the states, their lags and the inputs. `controls` are a function of those."""
    equations = model.equations
    limits = limits_of(equations, constraints)
    lags = every_lag(equations.lags | longest_lags(limit.expression for limit in limits))
    now = dict(known) | dict(controls(known))
    opening = _trusted(model, now)
    if isinstance(time, Continuous):
        following, payoff = _integrated(model, time, known, controls)
    else:
        following = {state.name: measured(state.motion, opening) for state in equations.states}
        payoff = payoff_of(equations, opening)
    following |= {lag.name: opening[lagged(lag.variable, lag.years - 1).name] for lag in lags}

    clocks = {name: known[name] + time.years(1) for name in ("t", "year")}
    closing = model.values().plus({**opening.maps[0], **clocks, **following})
    broken: dict[str, np.ndarray] = {}
    for limit in limits:
        slack = measured(
            limit.expression, opening if is_on_a_decision(equations, limit) else closing
        )
        shortfall = np.abs(slack.value) if limit.equality else -slack.value
        broken[limit.text] = broken.get(limit.text, False) | ~(shortfall <= slack.error)
    return Period(following, payoff, broken)


def _trusted(model: Model, known: Values) -> Any:
    """With each variable and lag trusted to one part in a million."""
    terms = {
        name: Term(np.asarray(value), tolerances.RESIDUAL * np.abs(value))
        for name, value in known.items()
        if name not in model.equations.names.inputs
    }
    return model.values().plus({**known, **terms})


def _integrated(
    model: Model, time: Continuous, known: Values, controls: Callable[[Values], Values]
) -> tuple[dict[str, Term], Term]:
    """The states a period later, and its discounted payoff."""
    names = model.equations.state_names
    tape = tape_of(*(state.motion for state in model.equations.states), model.need_payoff())
    count = math.ceil(time.substeps / time.steps)
    step = time.years(1) / count
    shape = np.broadcast_shapes(*map(np.shape, {**known, **controls(known)}.values()))

    def rates(elapsed: float, totals: np.ndarray) -> np.ndarray:
        """Of the states, and of the discounted payoff."""
        now = {**known, **dict(zip(names, totals))}
        now |= {name: known[name] + elapsed for name in ("t", "year")}
        found = tape.stacked(model.values().plus(now | dict(controls(now))), shape)
        found[-1] *= math.exp(-time.rate * elapsed)
        return found

    start = np.array([np.broadcast_to(known[name], shape) for name in names] + [np.zeros(shape)])
    totals = start
    with np.errstate(all="ignore"):
        for elapsed in step * np.arange(count):
            first = rates(elapsed + 100 * tolerances.MOMENT, totals)
            second = rates(elapsed + step / 2, totals + step / 2 * first)
            third = rates(elapsed + step / 2, totals + step / 2 * second)
            fourth = rates(elapsed + step - 100 * tolerances.MOMENT, totals + step * third)
            totals = totals + step / 6 * (first + 2 * second + 2 * third + fourth)
        errors = INTEGRATION * (np.abs(start) + np.abs(totals))
    *states, payoff = map(Term, totals, errors)
    return dict(zip(names, states)), payoff


def earned_along(model: Model, time: Time, series: Mapping[str, np.ndarray]) -> np.ndarray:
    """The payoffs of a simulated run, if it is feasible, for a problem that does not vary in time.

    `series` has each variable by period. Its last period only shows where the one before led.
    """
    start = model.starting_values(model.values(), model.equations.lags)
    past = dict(series)
    for lag in every_lag(model.equations.lags):
        later = past[lagged(lag.variable, lag.years - 1).name]
        past[lag.name] = np.append(start[lag.name], later[:-1])
    known = model.present | {name: values[:-1] for name, values in past.items()}
    period = period_from(model, time, known, lambda _: {})
    for text, broken in period.broken.items():
        if np.any(broken):
            raise Rejected(f"{quote(text)} is broken")
    for name in model.equations.state_names:
        reached = period.following[name]
        trace = tolerances.RESIDUAL * np.maximum.accumulate(np.abs(series[name]))
        gaps = np.abs(np.append(start[name], reached.value + 0 * trace[1:]) - series[name])
        if not np.all(gaps <= trace + np.append(0, reached.error + 0 * trace[1:])):
            raise Rejected(f"the equation of {name} does not hold")
    return period.payoff.value + np.zeros(len(trace) - 1)
