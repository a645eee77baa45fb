"""The work behind the `policy` command: a policy function, checked and set beside certainty.

Bellman's equation gives the best policy, or the value of a given rule. That is tabulated, checked
by simulation and, if there are shocks, compared with the best policy without them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.errors import BioeconError, InputError, SolveError, located
from bioecon.model.expression import Text
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.model.shocks import Risk, certain, read_risk
from bioecon.model.variables import longest_lags, read_key
from bioecon.optimum.bellman.solver import Bellman, solve
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.recast.trends import without_trends
from bioecon.optimum.request import Horizon, horizon_periods, is_endless, stated_constraints
from bioecon.policy.projection import project
from bioecon.policy.protocol import NoValue
from bioecon.policy.rules import Manager, WrittenRule
from bioecon.policy.tabulation import default_points, points_at, tabulate, with_trends
from bioecon.policy.verification import RUNS, WATCHED_YEARS, PolicySimulation, follow_policy
from bioecon.policy.zones import Zones, read_collapse, reference_size


@dataclass(frozen=True)
class SolvedPolicy:
    """The solution of Bellman's equation, its table, and a simulation that checks it."""

    risk: Risk
    bellman: Bellman
    table: pd.DataFrame  # a row for each state
    first_controls: np.ndarray  # at the initial stock
    followed: PolicySimulation  # the simulation
    seed: int
    collapse: float  # as a share of the unfished size
    p_collapse: float  # NaN for a model with no unfished size
    is_rule: bool  # whether a given rule was valued, in place of the best policy
    asked_states: Sequence[str]  # those for which the user gave values
    without_shocks: Bellman | None = None  # the best policy under certainty, if there are shocks
    effect_of_risk: pd.DataFrame | None = None  # the controls of the two policies, side by side
    no_comparison: str = ""  # why the policy without shocks was not found


def solve_policy(
    model: Model,
    at: Mapping[str, Numbers] | None,
    horizon: Horizon,
    rule: WrittenRule | None,
    constraints: Sequence[str],
    seed: int,
    collapse: Text,
) -> SolvedPolicy:
    """Find the best policy, or the value of a `rule`, and tabulate it `at` the given states."""
    risk = read_risk(model)
    seed = limits.seed(seed)
    collapse_share = read_collapse(model, collapse)
    named_states = [read_key(str(name).replace(" ", ""))[0] for name in at or ()]

    def stage_of(other: Model) -> Stage:
        return _stage_for(replace(risk, model=other), horizon, rule, constraints, named_states)

    stage = stage_of(model)
    if rule is not None:
        _need_rule_defined(risk, stage, rule, seed)
    asked_points = points_at(stage, at) if at else None
    bellman = solve(stage, asked_points)
    points = default_points(bellman) if asked_points is None else asked_points
    table = tabulate(bellman, points)
    followed = follow_policy(bellman, seed)
    reference = reference_size(model)
    if np.isnan(reference):
        p_collapse = np.nan
    else:
        p_collapse = float(np.mean(followed.lowest < collapse_share * reference))
    start = bellman.feedback.stage.start[:, None]
    solved = SolvedPolicy(
        risk=risk,
        bellman=bellman,
        table=with_trends(table, bellman, points, stage_of),
        first_controls=bellman.feedback.decision(start).controls[:, 0],
        followed=followed,
        seed=seed,
        collapse=collapse_share,
        p_collapse=p_collapse,
        is_rule=rule is not None,
        asked_states=list(at or ()),
    )
    if solved.is_rule or not stage.is_random:
        return solved
    try:
        certain_stage = _stage_for(certain(model), horizon, None, constraints, stage.names)
        without_shocks = solve(certain_stage, asked_points)
    except BioeconError as error:
        return replace(solved, no_comparison=str(error))
    effect = _effect_of_risk(solved.table, without_shocks, points)
    return replace(solved, without_shocks=without_shocks, effect_of_risk=effect)


def _stage_for(
    risk: Risk,
    horizon: Horizon,
    rule: WrittenRule | None,
    constraints: Sequence[str],
    kept: Sequence[str],
) -> Stage:
    """Return one period of the decision problem, in which a `rule`, if given, makes the choice.

    The horizon is infinite, unless a finite one is given here or in the problem. Over a finite one,
    trends are no states unless they are `kept`, or the rule needs their lags.
    """
    model = risk.model
    model.need_payoff()
    is_unstated = horizon is None and model.spec.economics.horizon is None
    is_infinite = is_unstated or is_endless(model, horizon)
    periods = None if is_infinite else horizon_periods(model, horizon)
    (rate,) = model.rates(None)
    if rule is None:
        stated = stated_constraints(model, constraints)
        return Stage(without_trends(risk, periods, stated, kept), rate, periods, stated)
    if constraints:
        raise InputError(
            "a rule is not optimised, so takes no constraints. Write its limits with min and max."
        )
    if not isinstance(rule, str | Mapping):
        raise InputError(
            '`rule` must be text like "quota(500)", or an expression for each control.'
        )
    with located("`rule`"):
        manager = Manager(model)
        add_rule = manager.read(rule)
        formula = manager.formula(rule)
    # Open access has no formula, and looks ahead to every state.
    needed = longest_lags(formula.amounts) if formula else model.equations.state_names
    return Stage(
        without_trends(risk, periods, (), [*kept, *needed]),
        rate,
        periods,
        rule=lambda year: add_rule(year, lambda true: true),  # it sees the true stock
    )


def _need_rule_defined(risk: Risk, stage: Stage, rule: WrittenRule, seed: int) -> None:
    """Simulate a rule, and raise SolveError if it has no value in some year.

    Bellman's equation would count such a year as one in which nothing is taken. As in that
    equation, the runs have shocks and implementation error, but no other uncertainty.
    """
    years = int(stage.time.years(stage.horizon)) if stage.horizon else WATCHED_YEARS
    shocks_only = Risk(certain(risk.model).model, {}, risk.shocks, 0.0, risk.implementation_sd)
    projection = project(shocks_only, Manager(risk.model).read(rule), years, 0.0, Zones(np.nan))
    runs = RUNS if shocks_only.exists else 1
    try:
        projection.run(projection.prepare(projection.noise(seed, 0, runs)), runs)
    except NoValue as error:
        raise SolveError(f"{risk.model.name}: {error}") from None


def _effect_of_risk(
    table: pd.DataFrame, without_shocks: Bellman, points: np.ndarray
) -> pd.DataFrame:
    """Return each control in `table` beside that of the policy without shocks, and their change.

    The change is relative to the control without shocks, or to the other where that is 0.
    """
    stage = without_shocks.feedback.stage
    controls = without_shocks.feedback.decision(points).controls
    columns = dict(zip(stage.names, points))
    for name, riskless in zip(stage.model.equations.control_names, controls):
        risky = table[name].to_numpy()
        size = np.where(riskless != 0, np.abs(riskless), np.abs(risky))
        columns[name] = risky
        columns[f"{name}_certain"] = riskless
        columns[f"{name}_change"] = (risky - riskless) / np.where(size > 0, size, 1)
    return pd.DataFrame(columns)
