"""The steady states of a model whose kinks were relaxed, in the terms that the user wrote."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bioecon.audit.steady import need_stationary
from bioecon.audit.terms import Rejected
from bioecon.errors import SolveError
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.path.goal import Goal
from bioecon.optimum.recast.kinks import Relaxed, relaxed
from bioecon.optimum.steady.search import Point
from bioecon.optimum.steady.verdict import Verdict

TRIAL = 30  # years, or steps if those are longer


def smooth_model(model: Model, rate: float) -> Model:
    """With its kinks relaxed. If that is in doubt a path is tried first, which refuses quickly."""
    smooth, _ = relaxed(model)
    if isinstance(smooth, Relaxed) and smooth.doubtful:
        from bioecon.optimum.route import Route  # it loads Pyomo

        goal = Goal(TRIAL * model.time().steps, scrap=False, starts=1, is_sketch=True)
        with suppress(SolveError):  # the initial stock is not the question
            Route().paths(model, goal, [rate])
    return smooth


def plain_point(model: Model, point: Point) -> Point:
    """Without the controls that stand for kinks. A point on a kink itself is a corner."""
    if not isinstance(model, Relaxed):
        return point
    binding = [text for text in point.binding if text.split()[0] not in model.kinks]
    for name, kink in model.kinks.items():
        sides = [text for text in point.binding if text.split()[0] == name]
        binding += [f"the kink of {kink}"] * (len(sides) > 1)
    prices = point.scaled[len(point.values) :][: len(point.shadows)]
    is_priced = np.abs(prices).max() > tolerances.ZERO
    return replace(
        point,
        values={name: value for name, value in point.values.items() if name not in model.kinks},
        binding=tuple(binding),
        kind="corner" if binding else "interior" if is_priced else "satiated",
    )


def is_true(model: Model, point: Point, verdict: Verdict) -> bool:
    """Whether it is a steady state in the user's own equations. A false optimum is refused."""
    if not isinstance(model, Relaxed) or not model.doubtful or verdict.test in ("limit", "ruin"):
        return True
    try:
        need_stationary(model.original, plain_point(model, point).values, point.payoff)
    except Rejected:
        if verdict.word == "optimal":
            raise model.refusal(
                "the steady state that they give does not hold in your equations. `optimize` with "
                'a `horizon` of "inf" may still show the long run'
            ) from None
        return False
    return True


def plain_verdict(model: Model, verdict: Verdict) -> Verdict:
    """What no relaxed path beats, no true path beats. But one that does may not be a true path."""
    if not isinstance(model, Relaxed):
        return verdict
    if model.doubtful and verdict.word == "not optimal":
        return Verdict("undetermined", "kink", np.nan)
    return replace(verdict, rival=verdict.rival and plain_point(model, verdict.rival))
