"""Bellman's policy beside Ipopt's path, both for ever and without shocks."""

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


class Agreement(NamedTuple):
    values: dict[str, Any]  # from the initial stock, by the two methods
    quantities: dict[str, float]  # of the policy, in the year that was asked for
    feedback: Feedback


def third_method(
    model: Model, run: Path, year: int, starts: int, neighbour: Feedback | None
) -> Agreement:
    """Bellman's equation starts from any `neighbour`'s policy, and never from Ipopt's `run`."""
    rate = run.discount
    stage = Stage(certain(model), rate, None)
    found = solve(stage, neighbour=neighbour)
    equations = model.equations

    def over(years: int) -> Path:
        return (
            run
            if years <= run.horizon
            else Route().paths(model, Goal(years, scrap=False, starts=starts), [rate])[0]
        )

    path, _ = endless(model, rate, over, timed=False)
    (value,) = found.feedback.decision(stage.start[:, None]).value
    gap = (value - path.npv) / max(abs(value), abs(path.npv), stage.scales.payoff)
    agrees = abs(gap) < max(found.aim, 10 * found.value_error)
    row = {"numeric": path.npv, "bellman": value, "relative_error": abs(gap)}
    x = found.feedback.paths(stage.start[:, None], year * stage.split).states[:, -1]
    names = [*equations.variable_names, *(f"shadow_{name}" for name in equations.state_names)]
    parts = (
        x[: len(equations.states)],
        found.feedback.decision(x).controls,
        found.feedback.shadow_prices(x),
    )
    row["status"] = "agrees" if agrees else "differs"
    return Agreement(row, dict(zip(names, np.vstack(parts)[:, 0])), found.feedback)
