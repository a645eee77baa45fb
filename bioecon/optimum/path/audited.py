"""Solved paths, laid before the audit."""

from collections.abc import Sequence

from bioecon.audit.optimum import Claim, faults_of
from bioecon.audit.path import Question
from bioecon.audit.timeline import by_interval, by_period
from bioecon.model.model import Model
from bioecon.optimum.path.collocation import Collocation
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.path.unknowns import Unknowns


def faults_in(
    found: Sequence[tuple[Path, Claim]], model: Model, goal: Goal, program: Unknowns
) -> dict[int, str]:
    """What is wrong with each path that fails, by its position."""
    transcription = program.transcription
    periods = min(path.spent or goal.horizon for path, _ in found)
    points = transcription.nodes[periods] + 1
    claims = [claim for _, claim in found]
    if periods < goal.horizon:  # all that is claimed is that the part followed is feasible
        claims = [claim.head(points) for claim in claims]
    return faults_of(question_of(model, goal, program, periods), claims, goal.is_cut)


def question_of(model: Model, goal: Goal, program: Unknowns, periods: int) -> Question:
    """For the first so many `periods`."""
    transcription = program.transcription
    if isinstance(transcription, Collocation):
        timeline = by_interval(model, transcription.times[: transcription.nodes[periods] + 1])
    else:
        timeline = by_period(model, periods)
    return Question(model, timeline, goal.constraints, goal.terminal, goal.scrap)


def refusal(model: Model, rate: float, fault: str) -> str:
    return (
        f"{model.name}, discount {rate:g}: the path that was found fails its audit: {fault}. "
        "Give each control a `max`, or the stock a `scrap` value, or try a shorter `horizon`."
    )
