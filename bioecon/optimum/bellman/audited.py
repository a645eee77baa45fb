"""A solved policy, laid before the audit as plain functions of the state."""

import numpy as np

from bioecon.audit.period import Values
from bioecon.audit.policy import Decisions, PolicyAudit
from bioecon.audit.terms import Rejected
from bioecon.errors import SolveError
from bioecon.optimum.bellman.feedback import Feedback
from bioecon.optimum.bellman.grid import Surface
from bioecon.optimum.bellman.stage import Stage

STOCKS = 48  # in the sample
YEARS = 4  # from which they come, if the horizon is finite
TOLERANCE = 0.01  # of the value, unless the policy's own stated error is near that


def need_sound(feedback: Feedback, visited: np.ndarray, error: float) -> None:
    """`visited` [dimension, year, run] are sampled by their discount weights."""
    stage = feedback.stage
    weights = np.cumsum(stage.time.weights(visited.shape[1]))
    count = YEARS if stage.horizon else STOCKS
    years = np.searchsorted(weights / weights[-1], (np.arange(count) + 0.5) / count)
    runs = np.arange(STOCKS) % visited.shape[2]
    if stage.horizon:
        stocks = {int(year): visited[:, year, np.unique(runs[: STOCKS // YEARS])] for year in years}
    else:
        stocks = {0: visited[:, years, runs]}
    sample = [_decisions(feedback, x, year) for year, x in stocks.items()]
    periods = weights[-1] if stage.horizon else 1 + stage.time.perpetuity
    try:
        _audit(stage).need_sound(sample, periods, max(TOLERANCE, 3 * error))
    except Rejected as fault:
        raise _refusal(stage, fault) from None


def need_feasible(feedback: Feedback, x: np.ndarray, controls: np.ndarray) -> None:
    """For the `controls` that a table shows at the stocks x."""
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
    stage = feedback.stage
    if stage.horizon is None:
        return Surface(feedback.operator.grid, feedback.solved.value)(x)
    if year == stage.horizon:
        return stage.scrap(x)
    return feedback.operator.worth(feedback.later(year), x, feedback.choice(x, year), year)


def _decisions(
    feedback: Feedback, x: np.ndarray, year: int, shown: np.ndarray | None = None
) -> Decisions:
    stage = feedback.stage
    names = stage.model.equations.control_names
    choice = feedback.choice(x, year)
    held = stage.decided(x, choice, year) if shown is None else shown

    def stacked(known: Values) -> np.ndarray:
        return np.array(np.broadcast_arrays(*(known[name] for name in stage.names)))

    def controls(known: Values) -> Values:
        if stage.choices or not stage.time.is_continuous:
            return dict(zip(names, held))
        now = stacked(known)  # in continuous time a rule acts at every moment
        flat = now.reshape(len(now), -1)
        taken = stage.decided(flat, feedback.choice(flat, year), year)
        return dict(zip(names, taken.reshape(-1, *now.shape[1:])))

    return Decisions(
        known=stage.known(x, year),
        controls=controls,
        value=_value(feedback, x, year),
        later=lambda known: _value(feedback, np.nan_to_num(stacked(known)), year + 1),
        excused=stage.outcome(x, choice, year).breach > 0,
    )
