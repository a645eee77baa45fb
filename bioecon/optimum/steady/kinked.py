"""The steady states of a model whose kinks were relaxed, in the terms that the user wrote.

The search and the verdicts work on the relaxation from `recast/kinks.py`, in which a kink may be a
control. Their results are translated back here. For a model without kinks nothing changes.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bioecon.audit.steady import need_stationary
from bioecon.audit.terms import Rejected
from bioecon.errors import SolveError
from bioecon.model.model import Model
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.recast.kinks import Relaxed, relaxed
from bioecon.optimum.steady.point import Point, kind_of
from bioecon.optimum.steady.verdict import Verdict

TRIAL_YEARS = 30  # of the path that tests a doubtful relaxation; or steps, if those are longer


def relaxed_model(model: Model, rate: float) -> Model:
    """Return the model with its kinks relaxed.

    If the relaxation may be inexact, a short path is solved first, which raises Inexact quickly.
    """
    smooth, _ = relaxed(model)
    if isinstance(smooth, Relaxed) and smooth.doubtful:
        from bioecon.optimum.route import Route  # it loads Pyomo

        goal = Goal(TRIAL_YEARS * model.time().steps, scrap=False, starts=1, is_sketch=True)
        with suppress(SolveError):  # the initial stock is not the question
            Route().paths(model, goal, [rate])
    return smooth


def point_as_written(model: Model, point: Point) -> Point:
    """Return the point without the controls that stand for kinks, and without their bounds.

    Where two bounds of such a control bind, the point is on the kink itself, and is a corner.
    """
    if not isinstance(model, Relaxed):
        return point
    bounded = [text.split()[0] for text in point.binding]  # a bound begins with its variable's name
    binding = [text for text, name in zip(point.binding, bounded) if name not in model.kinks]
    for name, kink in model.kinks.items():
        if bounded.count(name) > 1:
            binding.append(f"the kink of {kink}")
    n_variables = len(point.values)
    scaled_costates = point.scaled[n_variables : n_variables + len(point.shadows)]
    has_prices = not np.isnan(scaled_costates).any()  # a limit at extinction has none
    return replace(
        point,
        values={name: value for name, value in point.values.items() if name not in model.kinks},
        binding=tuple(binding),
        kind=kind_of(binding, scaled_costates) if has_prices else point.kind,
    )


def holds_as_written(model: Model, point: Point, verdict: Verdict) -> bool:
    """Return whether a steady state of the relaxation is one in the user's own equations.

    Raise Inexact if it is not, and yet is optimal in the relaxation. A limit of optimal paths, at
    which the conditions have no value, is not tested.
    """
    if not isinstance(model, Relaxed) or not model.doubtful or verdict.test in ("limit", "ruin"):
        return True
    try:
        need_stationary(model.original, point_as_written(model, point).values, point.payoff)
    except Rejected:
        if verdict.word == "optimal":
            raise model.refusal(
                "the steady state of the relaxed problem does not hold in your equations. "
                "`optimize` with "
                'a `horizon` of "inf" may still show the long run'
            ) from None
        return False
    return True


def verdict_as_written(model: Model, verdict: Verdict) -> Verdict:
    """Return what a verdict in the relaxation says of the true problem.

    What no relaxed path beats, no true path beats. But a relaxed path that earns more may not be a
    true one, so `not optimal` becomes `undetermined` unless the relaxation is known to be exact.
    """
    if not isinstance(model, Relaxed):
        return verdict
    if model.doubtful and verdict.word == "not optimal":
        return Verdict("undetermined", "kink", np.nan)
    rival = None if verdict.rival is None else point_as_written(model, verdict.rival)
    return replace(verdict, rival=rival)
