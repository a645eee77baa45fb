"""Handing a solved policy to the audit, as plain functions of the state.

The audit (`audit/policy.py`) evaluates the problem file's own expressions, and knows nothing of
grids or shares.
"""

import numpy as np

from bioecon.audit.period import Values
from bioecon.audit.policy import Decisions, PolicyAudit
from bioecon.audit.terms import Rejected
from bioecon.errors import SolveError
from bioecon.optimum.bellman.feedback import Feedback, systematic_sample
from bioecon.optimum.bellman.stage import Stage

STOCKS = 48  # in the sample
YEARS = 4  # from which they come, if the horizon is finite
TOLERANCE = 0.01  # the share of the value by which the audit may find the policy wrong
STATED_ERRORS = 3  # or so many times the policy's own stated error, if that is more


def need_sound(feedback: Feedback, visited: np.ndarray, error: float) -> None:
    """Raise SolveError unless the policy, with its stated relative `error`, passes the audit.

    It is audited at a sample of the `visited` states [dimension, year, run], whose years are drawn
    by their discount weights.
    """
    stage = feedback.stage
    cumulative = np.cumsum(stage.time.weights(visited.shape[1]))
    runs = np.arange(STOCKS) % visited.shape[2]
    if stage.horizon:
        years = systematic_sample(cumulative, YEARS)
        runs_each_year = np.unique(runs[: STOCKS // YEARS])
        by_year = {int(year): visited[:, year, runs_each_year] for year in years}
        total_weight = cumulative[-1]
    else:  # the policy is the same in every year
        by_year = {0: visited[:, systematic_sample(cumulative, STOCKS), runs]}
        total_weight = 1 + stage.time.perpetuity
    sample = [_decisions(feedback, x, year) for year, x in by_year.items()]
    try:
        _audit(stage).need_sound(sample, total_weight, max(TOLERANCE, STATED_ERRORS * error))
    except Rejected as fault:
        raise _refusal(stage, fault) from None


def need_feasible(feedback: Feedback, x: np.ndarray, controls: np.ndarray) -> None:
    """Raise SolveError if the `controls` that a table shows at the states x break a limit."""
    try:
        _audit(feedback.stage).need_feasible(_decisions(feedback, x, 0, controls))
    except Rejected as fault:
        raise _refusal(feedback.stage, fault) from None


def _refusal(stage: Stage, fault: Rejected) -> SolveError:
    return Rejected(
        f"{stage.model.name}: the policy that was found fails its audit: {fault}. Give the states "
        "and controls a `min` and a `max`, or use `tune`."
    )


def _audit(stage: Stage) -> PolicyAudit:
    return PolicyAudit(stage.risk, stage.time, stage.constraints, is_rule=stage.choices is None)


def _value(feedback: Feedback, x: np.ndarray, year: int) -> np.ndarray:
    """Return the value that the solution claims for the states x at the start of that `year`."""
    stage = feedback.stage
    if stage.horizon is None:
        return feedback.interpolated_value(x)
    if year == stage.horizon:
        return stage.scrap(x)
    return feedback.value_of_choice(x, year)


def _decisions(
    feedback: Feedback, x: np.ndarray, year: int, shown: np.ndarray | None = None
) -> Decisions:
    """Return what the policy does and claims at the states x in that `year`, in the audit's terms.

    Any controls that are `shown` take the place of the policy's own.
    """
    stage = feedback.stage
    names = stage.model.equations.control_names
    shares = feedback.choice(x, year)
    held = stage.controls(x, shares, year) if shown is None else shown

    def states_in(values: Values) -> np.ndarray:
        return np.array(np.broadcast_arrays(*(values[name] for name in stage.names)))

    def controls(values: Values) -> Values:
        if stage.choices or not stage.time.is_continuous:
            return dict(zip(names, held))
        states = states_in(values)  # in continuous time a rule acts at every moment
        flat = states.reshape(len(states), -1)
        taken = stage.controls(flat, feedback.choice(flat, year), year)
        return dict(zip(names, taken.reshape(-1, *states.shape[1:])))

    def next_value(values: Values) -> np.ndarray:
        return _value(feedback, np.nan_to_num(states_in(values)), year + 1)

    return Decisions(
        known=stage.known(x, year),
        controls=controls,
        value=_value(feedback, x, year),
        later=next_value,
        excused=stage.outcome(x, shares, year).breach > 0,
    )
