"""A solved path, laid before the audit in the problem's own names and units."""

import numpy as np

from bioecon.audit.optimum import Claim
from bioecon.audit.timeline import Timeline, by_interval, by_period
from bioecon.model.model import Model
from bioecon.optimum.path.collocation import Collocation
from bioecon.optimum.path.transcription import Transcription


def timeline_of(program: Transcription, model: Model, periods: int) -> Timeline:
    """Of the program's first `periods`."""
    if isinstance(program, Collocation):
        return by_interval(model, program.times[: program.nodes[periods] + 1])
    return by_period(model, periods)


def prices_of(program: Transcription, duals: np.ndarray) -> np.ndarray:
    """From the `duals` [state, point] of the dynamics, whose collocation rows carry a width."""
    return duals[:, 1:] * program.shares(np.arange(1, program.last + 1))


def head_of(claim: Claim, program: Transcription, periods: int) -> Claim:
    """That the path's first `periods` are feasible."""
    points = program.nodes[periods] + 1
    series = {name: values[:points] for name, values in claim.series.items()}
    return Claim(claim.rate, series, claim.payoff[:points])
