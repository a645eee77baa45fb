"""Lays solved paths before the audit, which checks them in the problem file's own expressions."""

from collections.abc import Sequence

import numpy as np

from bioecon.audit.optimum import Claim, faults_of
from bioecon.audit.path import PathProblem
from bioecon.audit.timeline import by_interval, by_period
from bioecon.model.model import Model
from bioecon.optimum.path.collocation import Collocation
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.path.unknowns import Unknowns


def faults_in(
    found: Sequence[tuple[Path, Claim]], model: Model, goal: Goal, program: Unknowns
) -> dict[int, str]:
    """Return what is wrong with each path that fails the audit, by its position in `found`.

    If one was followed only until its stocks had faded, the audit checks only that all of them
    are feasible until then.
    """
    periods = min(path.spent or goal.horizon for path, _ in found)
    claims = [claim for _, claim in found]
    if periods < goal.horizon:
        points = program.transcription.period_starts[periods] + 1
        claims = [claim.head(points) for claim in claims]
    return faults_of(question_of(model, goal, program, periods), claims, goal.is_cut)


def question_of(model: Model, goal: Goal, program: Unknowns, periods: int) -> PathProblem:
    """Return the audit's question for the first `periods` of a `program`, at its own points."""
    transcription = program.transcription
    times = None
    if isinstance(transcription, Collocation):
        times = transcription.times[: transcription.period_starts[periods] + 1]
    return question_at(model, goal, periods, times)


def question_at(model: Model, goal: Goal, periods: int, times: np.ndarray | None) -> PathProblem:
    """Return what `goal` asks of a path of so many `periods`, in the form that the audit takes.

    In continuous time, `times` has the start and each collocation point. Otherwise it is None.
    """
    timeline = by_period(model, periods) if times is None else by_interval(model, times)
    return PathProblem(model, timeline, goal.constraints, goal.terminal, goal.scrap)


def refusal(model: Model, rate: float, fault: str) -> str:
    """Return the message with which a path that fails its audit is refused."""
    return (
        f"{model.name}, discount {rate:g}: the path that was found fails its audit: {fault}. "
        "Give each control a `max`, or the stock a `scrap` value, or try a shorter `horizon`."
    )
