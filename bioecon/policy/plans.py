"""The optimum as a scenario: a feedback policy, or a plan made once as if there were no shocks.

A feedback policy solves Bellman's equation, and decides afresh each year. A plan is the optimal
path. It is followed either by its harvests, or by its harvest rates of the stock that is seen.
"""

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

LASTING_YEARS = 150  # past the horizon: an optimum plans for these, if it is to last


@dataclass(frozen=True)
class Plan:
    """An optimal path, and the scenario's constraints under which it was found."""

    path: Path
    constraints: list[Constraint]  # each with the period from which it could be met


def can_be_planned(model: Model) -> bool:
    """Return whether the path solver can take the model, once any kinks are relaxed."""
    try:
        return is_smooth(relaxed(model)[0])
    except InputError:
        return False


def optimal_plan(model: Model, rate: float, horizon: int, texts: Sequence[str]) -> Plan:
    """Return the optimal path over `horizon` periods, under the constraints in `texts`."""
    from bioecon.optimum.route import Route  # it loads Pyomo

    horizon = check_horizon(model, horizon, [rate])
    constraints = [
        _delay_until_reachable(model, horizon, constraint)
        for constraint in stated_constraints(model, texts)
    ]
    (path,) = Route().paths(model, Goal(horizon, tuple(constraints)), [rate])
    return Plan(path, constraints)


def _delay_until_reachable(model: Model, horizon: int, constraint: Constraint) -> Constraint:
    """Return the constraint, to apply from the first period in which a moratorium would meet it.

    So a floor above today's stock does not make a plan infeasible. An equality, a limit on a
    control or a lag, and one that a moratorium never meets all apply at once.
    """
    equations = model.equations
    if constraint.equality or not names_in(constraint.expression) <= equations.names.observed:
        return constraint
    no_harvest = np.zeros((len(equations.controls), horizon + 1, 1))
    moratorium = trial_runs(model, no_harvest)[:, :, 0]
    time_inputs = model.inputs(horizon + 1, needed=horizon)
    values = model.values().plus(time_inputs | dict(zip(equations.variable_names, moratorium)))
    is_met = tape_of(constraint.expression).stacked(values, (horizon + 1,))[0] >= 0
    return replace(constraint, since=int(is_met.argmax()))


def rule_for_plan(
    model: Model, path: Path, years: int, by_rate: bool
) -> tuple[Rule, dict[str, np.ndarray]]:
    """Return the rule that follows a planned `path`, and the series that it needs as inputs.

    It takes the plan's harvests. With `by_rate`, it scales them by the abundance that is seen over
    that which was planned, and so takes the plan's harvest rates.
    """
    equations = model.equations
    series = _series_by_tick(model, path, years)
    inputs = {f"@plan {name}": values for name, values in series.items()}
    planned = internal("planned abundance")
    zeros = 0 * series[equations.state_names[0]]  # these give even a constant abundance its shape
    inputs[planned.name] = model.abundance_at(series) + zeros
    # An effort already takes a share of whatever is there.
    is_scaled = by_rate and not equations.by_effort and model.is_harvest

    def rule(_: Year, seen: Seen) -> dict[str, sp.Expr]:
        factor = IfLess(0, planned, seen(equations.abundance) / planned, 1) if is_scaled else 1
        return {
            control.name: internal(f"plan {control.name}") * factor
            for control in equations.controls
        }

    return rule, inputs


def _series_by_tick(model: Model, path: Path, years: int) -> dict[str, np.ndarray]:
    """Return each variable of a path as [year, tick], for one year more than `years`.

    A tick is a season or a Runge-Kutta stage. In continuous time, each year's payoff is added.
    """
    time = model.time()
    if path.dense_output:
        tick_times = np.add.outer(np.arange(years + 1), cycle_of(time, 1)[OFFSET.name])
        series = path.dense_output.by_tick(tick_times)
        series["payoff"] = np.append(path.payoff, 0.0)
        return series
    periods = np.arange((time.spans(years) + 1) * time.steps).reshape(-1, time.steps)
    return {
        name: np.append(values, 0.0).take(periods, mode="clip")  # 0 once the path has ended
        for name, values in path.values.items()
    }


def optimal_feedback(risk: Risk, rate: float, horizon: int, texts: Sequence[str]) -> Stepper:
    """Return the best feedback policy over `horizon` periods, under the constraints in `texts`.

    It knows the shocks' distributions and the stated parameters. A trend that differs between
    replicates stays a state, so that the policy sees it.
    """
    constraints = stated_constraints(risk.model, texts)
    uncertain = list(risk.parameters)
    draws = risk.model.saved_draws()
    if draws is not None:
        uncertain += list(draws.columns)
    detrended = without_trends(risk, horizon, constraints, uncertain)
    stage = Stage(detrended, rate, horizon, constraints, yearly=True)
    return Stepper(solve(stage, controls_matter=False).feedback, stage.lags)
