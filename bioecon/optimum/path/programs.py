"""Builds Pyomo models and caches them. Problems that differ only in their numbers share one."""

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

MOST_KEPT = 6  # programs in the cache
LARGEST_KEPT = 10_000  # variables, in a program that outlives its planner
_recent = threading.local()  # a program holds the numbers of its last solve, so threads share none


@doing("Building the Pyomo model")
def transcribe(model: Model, goal: Goal) -> Transcription:
    """Build a new Pyomo model for `goal`: by period, or in continuous time by collocation."""
    form = form_of(model, goal.constraints)
    if not model.time().is_continuous:
        return Transcription(model, form, np.arange(goal.horizon + 1), goal)
    edges = goal.edges or first_mesh(model.time(), goal.horizon)
    return Collocation(model, form, np.array(edges), goal)


def program_for(model: Model, goal: Goal, last: Unknowns | None) -> Unknowns:
    """Return a program for `model` and `goal`: `last` if it fits, a recent one, or a new one.

    One that is used again holds old numbers until its transcription is updated.
    """
    if not hasattr(_recent, "programs"):
        _recent.programs = []
    recent: list[Unknowns] = _recent.programs
    form = form_of(model, goal.constraints)
    candidates = recent if last is None else [last, *recent]
    for program in candidates:
        if program.form is form and program.transcription.fits(model, goal):
            return program
    with PauseGC():  # the garbage collector would search the growing model again and again
        program = Unknowns(transcribe(model, goal))
    if len(program.nlp.stages) <= LARGEST_KEPT:
        recent.insert(0, program)
        del recent[MOST_KEPT:]
    return program
