"""The work behind the `policy` command: a policy function, checked and set beside certainty."""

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
from bioecon.optimum.request import Horizon, default_horizon, is_endless, stated_constraints
from bioecon.policy.functions import RUNS, WATCHED, Followed, followed
from bioecon.policy.projection import project
from bioecon.policy.protocol import NoValue
from bioecon.policy.rules import Manager
from bioecon.policy.tabulation import points_at, spread_points, tabulated, with_trends
from bioecon.policy.zones import Zones, read_collapse, reference_size


@dataclass(frozen=True)
class SolvedPolicy:
    """The solution of Bellman's equation, its table, and a simulation that checks it."""

    risk: Risk
    bellman: Bellman
    table: pd.DataFrame  # a row for each state
    first_controls: np.ndarray  # at the initial stock
    followed: Followed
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
    rule: str | Mapping[str, Text] | None,
    constraints: Sequence[str],
    seed: int,
    collapse: Text,
) -> SolvedPolicy:
    """Find the best policy, or the value of a `rule`, and tabulate it `at` the given states."""
    risk = read_risk(model)
    seed = limits.seed(seed)
    share = read_collapse(model, collapse)
    named = [read_key(str(name).replace(" ", ""))[0] for name in at or ()]

    def stage_of(other: Model) -> Stage:
        return stage_for(replace(risk, model=other), horizon, rule, constraints, named)

    stage = stage_of(model)
    if rule is not None:
        need_a_value(risk, stage, rule, seed)
    asked = points_at(stage, at) if at else None
    bellman = solve(stage, asked)
    x = spread_points(bellman) if asked is None else asked
    table = tabulated(bellman, x)
    runs = followed(bellman, seed)
    reference = reference_size(model)
    p_collapse = np.nan if np.isnan(reference) else float(np.mean(runs.lowest < share * reference))
    start = bellman.feedback.stage.start[:, None]
    solved = SolvedPolicy(
        risk=risk,
        bellman=bellman,
        table=with_trends(table, bellman, x, stage_of),
        first_controls=bellman.feedback.decision(start).controls[:, 0],
        followed=runs,
        seed=seed,
        collapse=share,
        p_collapse=p_collapse,
        is_rule=rule is not None,
        asked_states=list(at or ()),
    )
    if solved.is_rule or not stage.is_random:
        return solved
    try:
        plain = solve(stage_for(certain(model), horizon, None, constraints, stage.names), asked)
    except BioeconError as error:
        return replace(solved, no_comparison=str(error))
    effect = _beside_certain(solved.table, plain, x)
    return replace(solved, without_shocks=plain, effect_of_risk=effect)


def stage_for(
    risk: Risk,
    horizon: Horizon,
    rule: str | Mapping[str, Text] | None,
    constraints: Sequence[str],
    kept: Sequence[str] = (),
) -> Stage:
    """For ever, unless a finite horizon is given here or in the problem.

    Over a finite one, trends are no states unless they are `kept`.
    """
    model = risk.model
    model.need_payoff()
    unstated = horizon is None and model.spec.economics.horizon is None
    years = None if unstated or is_endless(model, horizon) else default_horizon(model, horizon)
    (rate,) = model.rates(None)
    if rule is None:
        stated = stated_constraints(model, constraints)
        return Stage(without_trends(risk, years, stated, kept), rate, years, stated)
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
        steps = manager.read(rule)
        formula = manager.formula(rule)
    lags = longest_lags(formula.amounts) if formula else model.equations.state_names
    return Stage(
        without_trends(risk, years, (), [*kept, *lags]),
        rate,
        years,
        rule=lambda year: steps(year, lambda true: true),
    )


def need_a_value(risk: Risk, stage: Stage, rule: str | Mapping[str, Text], seed: int) -> None:
    """Bellman's equation would count a rule with no value as nothing taken, so it is run first."""
    years = int(stage.time.years(stage.horizon)) if stage.horizon else WATCHED
    known = Risk(certain(risk.model).model, {}, risk.shocks, 0.0, risk.implementation_sd)
    projection = project(known, Manager(risk.model).read(rule), years, 0.0, Zones(np.nan))
    runs = RUNS if known.exists else 1
    try:
        projection.run(projection.prepare(projection.noise(seed, 0, runs)), runs)
    except NoValue as error:
        raise SolveError(f"{risk.model.name}: {error}") from None


def _beside_certain(table: pd.DataFrame, plain: Bellman, x: np.ndarray) -> pd.DataFrame:
    stage = plain.feedback.stage
    columns = dict(zip(stage.names, x))
    for name, values in zip(
        stage.model.equations.control_names, plain.feedback.decision(x).controls
    ):
        risky = table[name].to_numpy()
        size = np.where(values != 0, np.abs(values), np.abs(risky))
        change = (risky - values) / np.where(size > 0, size, 1)
        columns |= {name: risky, f"{name}_certain": values, f"{name}_change": change}
    return pd.DataFrame(columns)
