"""Pyomo models, each built once. Problems that differ only in their numbers share one."""

import threading

import numpy as np
from pyomo.common.gc_manager import PauseGC

from bioecon.model.model import Model
from bioecon.optimum.path.collocation import Collocation
from bioecon.optimum.path.form import form_of
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.path.mesh import first_mesh
from bioecon.optimum.path.transcription import Transcription
from bioecon.optimum.path.unknowns import Unknowns
from bioecon.workers import doing

KEPT = 6  # programs
LARGEST_KEPT = 10_000  # variables, in one that outlives its planner
_recent = threading.local()  # a program holds the numbers of its last solve, so threads share none


@doing("Building the Pyomo model")
def transcribed(model: Model, goal: Goal) -> Transcription:
    """A new one."""
    form = form_of(model, goal.constraints)
    if not model.time().is_continuous:
        return Transcription(model, form, np.arange(goal.horizon + 1), goal)
    edges = goal.edges or first_mesh(model.time(), goal.horizon)
    return Collocation(model, form, np.array(edges), goal)


def program_for(model: Model, goal: Goal, last: Unknowns | None) -> Unknowns:
    """`last` if it fits, or else a recent one that does, or else a new one."""
    recent: list[Unknowns] = vars(_recent).setdefault("programs", [])
    form = form_of(model, goal.constraints)
    for program in filter(None, [last, *recent]):
        if program.form is form and program.transcription.fits(model, goal):
            return program
    with PauseGC():  # it would search the growing model again and again
        program = Unknowns(transcribed(model, goal))
    if len(program.nlp.stages) <= LARGEST_KEPT:
        recent[:] = [program, *recent[: KEPT - 1]]
    return program
