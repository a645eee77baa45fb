"""The check of Ipopt's path against Bellman's policy, over an infinite horizon without shocks."""

from typing import Any, NamedTuple

import numpy as np

from bioecon.model.model import Model
from bioecon.model.shocks import certain
from bioecon.optimum.bellman.feedback import Feedback
from bioecon.optimum.bellman.solver import solve
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.path.endless import endless
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.route import Route

ERROR_MARGIN = 10  # times Bellman's error, which is an estimate and not a bound


class Agreement(NamedTuple):
    """The result of solving one problem by both methods."""

    values: dict[str, Any]  # the two present values, their relative gap, and a status
    quantities: dict[str, float]  # the policy's variables and shadow prices in the year asked for
    feedback: Feedback  # the policy, as a warm start for the next discount rate


def compare_with_bellman(
    model: Model, run: Path, year: int, starts: int, neighbour: Feedback | None
) -> Agreement:
    """Solve Bellman's equation, and compare its value of the initial stock with Ipopt's.

    Ipopt's value comes from `run`, or if that is too short from a longer path, whose search has so
    many `starts`. Bellman's equation starts from any `neighbour`'s policy, and never from `run`.
    """
    rate = run.discount
    stage = Stage(certain(model), rate, None)
    solution = solve(stage, neighbour=neighbour)
    policy = solution.feedback

    def path_of_at_least(periods: int) -> Path:
        if periods <= run.horizon:
            return run
        return Route().paths(model, Goal(periods, scrap=False, starts=starts), [rate])[0]

    path, _ = endless(model, rate, path_of_at_least, timed=False)
    (value,) = policy.decision(stage.start[:, None]).value
    gap = (value - path.npv) / max(abs(value), abs(path.npv), stage.scales.payoff)
    agrees = abs(gap) < max(solution.aim, ERROR_MARGIN * solution.value_error)
    values: dict[str, Any] = {
        "numeric": path.npv,
        "bellman": value,
        "relative_error": abs(gap),
        "status": "agrees" if agrees else "differs",
    }

    equations = model.equations
    reached = policy.paths(stage.start[:, None], year * stage.split).states[:, -1]
    states = reached[: len(equations.states)]  # the rest are lags
    controls = policy.decision(reached).controls
    prices = policy.shadow_prices(reached)
    names = [*equations.variable_names, *(f"shadow_{name}" for name in equations.state_names)]
    quantities = dict(zip(names, np.vstack([states, controls, prices])[:, 0]))
    return Agreement(values, quantities, policy)
