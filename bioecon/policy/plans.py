"""The optimum as a scenario: a feedback policy, or a plan made once as if there were no shocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from bioecon.compile.functions import IfLess
from bioecon.compile.tape import tape_of
from bioecon.dynamics.scales import trial_runs
from bioecon.dynamics.ticks import OFFSET, cycle_of
from bioecon.dynamics.year import Year
from bioecon.errors import InputError
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.shocks import Risk
from bioecon.model.variables import internal, names_in
from bioecon.optimum.bellman.solver import solve
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.path.goal import Goal, Path, check_horizon
from bioecon.optimum.recast.kinks import relaxed
from bioecon.optimum.recast.trends import without_trends
from bioecon.optimum.request import stated_constraints
from bioecon.optimum.smooth import is_smooth
from bioecon.policy.protocol import Rule, Seen, Stepper

LASTING = 150  # years past the horizon for which an optimum plans, if it is to last


@dataclass(frozen=True)
class Plan:
    path: Path
    constraints: list[Constraint]  # each with the year from which it could be met


def takes_a_plan(model: Model) -> bool:
    """Whether the planner can take it, once any kinks are relaxed."""
    try:
        return is_smooth(relaxed(model)[0])
    except InputError:
        return False


def optimal_plan(model: Model, rate: float, horizon: int, texts: Sequence[str]) -> Plan:
    from bioecon.optimum.route import Route  # it loads Pyomo

    horizon = check_horizon(model, horizon, [rate])
    constraints = [_once_reachable(model, horizon, c) for c in stated_constraints(model, texts)]
    (path,) = Route().paths(model, Goal(horizon, tuple(constraints)), [rate])
    return Plan(path, constraints)


def _once_reachable(model: Model, horizon: int, constraint: Constraint) -> Constraint:
    """A floor above today's stock applies from when a moratorium would reach it."""
    equations = model.equations
    if constraint.equality or not names_in(constraint.expression) <= equations.names.observed:
        return constraint
    states = trial_runs(model, np.zeros((len(equations.controls), horizon + 1, 1)))[:, :, 0]
    values = model.values().plus(
        model.inputs(horizon + 1, needed=horizon) | dict(zip(equations.variable_names, states))
    )
    met = tape_of(constraint.expression).stacked(values, (horizon + 1,))[0] >= 0
    return replace(constraint, since=int(met.argmax()))


def following(
    model: Model, path: Path, years: int, by_rate: bool
) -> tuple[Rule, dict[str, np.ndarray]]:
    """The rule that takes the plan's harvests, or its harvest rates of the stock that is seen."""
    equations = model.equations
    time = model.time()
    if path.dense_output:
        series = path.dense_output.by_tick(
            np.add.outer(np.arange(years + 1), cycle_of(time, 1)[OFFSET.name])
        )
        series["payoff"] = np.append(path.payoff, 0.0)
    else:
        periods = np.arange((time.spans(years) + 1) * time.steps).reshape(-1, time.steps)
        series = {n: np.append(v, 0.0).take(periods, mode="clip") for n, v in path.values.items()}
    plan = {f"@plan {name}": values for name, values in series.items()}
    plan["@planned abundance"] = model.abundance_at(series) + 0 * series[equations.state_names[0]]
    planned = internal("planned abundance")
    # An effort already takes a share of whatever is there.
    scaled = by_rate and not equations.by_effort and model.is_harvest

    def rule(_: Year, seen: Seen) -> dict[str, sp.Expr]:
        factor = IfLess(0, planned, seen(equations.abundance) / planned, 1) if scaled else 1
        return {
            control.name: internal(f"plan {control.name}") * factor
            for control in equations.controls
        }

    return rule, plan


def optimal_feedback(risk: Risk, rate: float, horizon: int, texts: Sequence[str]) -> Stepper:
    """Decides afresh each year, knowing the shocks' distributions and the stated parameters."""
    constraints = stated_constraints(risk.model, texts)
    draws = risk.model.saved_draws()
    uncertain = [*risk.parameters, *(() if draws is None else draws)]
    known = without_trends(risk, horizon, constraints, uncertain)
    stage = Stage(known, rate, horizon, constraints, yearly=True)
    return Stepper(solve(stage, controls_matter=False).feedback, stage.lags)
