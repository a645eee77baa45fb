"""A policy as a function of the state: where to tabulate it, and what following it leads to."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bioecon import limits
from bioecon.compile.tape import tape_of
from bioecon.errors import InputError, SolveError, located, unknown
from bioecon.model.expression import Text
from bioecon.model.lists import Numbers, to_list
from bioecon.model.model import Model
from bioecon.model.shocks import Risk, certain
from bioecon.model.variables import dated, longest_lags
from bioecon.numerics import tolerances
from bioecon.optimum.bellman.audited import need_feasible
from bioecon.optimum.bellman.feedback import Feedback
from bioecon.optimum.bellman.operator import Operator
from bioecon.optimum.bellman.solver import Bellman
from bioecon.optimum.bellman.stage import Stage
from bioecon.optimum.recast.trends import Detrended, without_trends
from bioecon.optimum.request import Horizon, default_horizon, is_endless, stated_constraints
from bioecon.policy.measures import PERCENTILES
from bioecon.policy.projection import project
from bioecon.policy.protocol import NoValue
from bioecon.policy.rules import Manager
from bioecon.policy.zones import Zones

RUNS, WATCHED, LONGEST = 2000, 100, 500  # years watched for a collapse, and simulated at most
NUDGE = 1e-4  # of a trend's first value
SPREAD = {1: 20, 2: 6, 3: 5}  # the most values of each state in a table, by the number of states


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


def points_at(stage: Stage, at: Mapping[str, Numbers]) -> np.ndarray:
    """Every combination, as [dimension, point]. A lag that is left out equals its state."""
    lists = {}
    for name, values in at.items():
        with located(f'`at["{name}"]`'):
            if (plain := str(name).replace(" ", "")) not in stage.names:
                raise unknown("state", name, stage.names)
            lists[plain] = to_list(values)
    limits.count("the number of points", math.prod(map(len, lists.values())), limits.GRID)
    given = dict(zip(lists, np.array([*itertools.product(*lists.values())]).T))
    rows = [
        given.get(symbol.name, given.get(dated(symbol)[0], start))
        for symbol, start in zip(stage.symbols, stage.start)
    ]
    x = np.array(np.broadcast_arrays(*rows))
    for state, row in zip(stage.model.equations.states, x):
        bounds = tape_of(state.lower, math.inf if state.upper is None else state.upper)
        low, high = bounds.stacked(stage.known(x, 0), row.shape)
        for value in row[(row < low) | (row > high)]:
            raise InputError(
                f"`at`: {state.name} = {value:g} is outside its bounds. Give a stock within them."
            )
    return x


def spread_points(found: Bellman) -> np.ndarray:
    """The initial state, and round numbers across the range that the stock visits."""
    axes = []
    for one in found.ranges:
        low, high = one.focus
        least = (high - low) / SPREAD[len(found.ranges)]
        power = math.floor(math.log10(least))
        step = next(k * 10.0**power for k in (1, 2, 5, 10) if k * 10.0**power >= least)
        values = step * np.arange(math.floor(low / step) + 1, math.ceil(high / step))
        axes.append(values.round(-power))
    return np.column_stack(
        [*dict.fromkeys([tuple(found.feedback.stage.start), *itertools.product(*axes)])]
    )


def tabulated(found: Bellman, x: np.ndarray) -> pd.DataFrame:
    stage = found.feedback.stage
    equations = found.feedback.stage.model.equations
    decision, errors = found.errors(x)
    need_feasible(found.feedback, x, decision.controls)
    columns = dict(zip(stage.names, x)) | dict(zip(equations.control_names, decision.controls))
    columns["value"] = decision.value
    for name, prices in zip(equations.state_names, found.feedback.shadow_prices(x)):
        columns[f"shadow_{name}"] = prices
    return pd.DataFrame(columns | {"error": np.fmax.reduce(errors)})


def with_trends(
    table: pd.DataFrame, found: Bellman, x: np.ndarray, stage_of: Callable[[Model], Stage]
) -> pd.DataFrame:
    """With each trend's first value, and its shadow price: the gain from a slightly higher one.

    That is found on the same grid, so that the grid's own error cancels.
    """
    stage = found.feedback.stage
    grid = found.feedback.operator.grid
    if not isinstance(lean := stage.model, Detrended):
        return table
    assert stage.horizon is not None
    model = lean.original
    columns = {**table}
    value = found.feedback.decision(x, tolerances.EXACT).value
    for name, ends in zip(lean.trends, lean.ranges):
        first = lean.present[name]
        step = NUDGE * (abs(first) or np.abs(ends).max() or 1)
        price = np.nan
        with suppress(InputError):  # it starts at its `max`
            operator = Operator(stage_of(model.with_initial({name: first + step})), grid)
            if operator.stage.names == stage.names:
                moved = Feedback(operator, operator.backwards(stage.horizon, found.aim))
                price = (moved.decision(x, tolerances.EXACT).value - value) / step
        columns |= {name: first, f"shadow_{name}": price}
    states = model.equations.state_names
    middle = [name for name in table if name not in states and not name.startswith("shadow_")]
    order = [*states, *middle[:-1], *(f"shadow_{name}" for name in states), middle[-1]]
    return pd.DataFrame(columns)[order]


@dataclass(frozen=True)
class Followed:
    """The policy simulated from the initial state."""

    value: float  # as Bellman's equation gives it
    earned: float  # on average
    error: float  # the standard error of that
    agrees: bool
    years: int  # watched
    lowest: np.ndarray  # each run's least abundance in those years
    breached: float  # the share of years in which a constraint could not be kept
    late: pd.DataFrame  # the abundance, states and controls in the last fifth of the years

    @property
    def distribution(self) -> pd.DataFrame:
        levels = {f"p{level:g}": self.late.quantile(level / 100) for level in PERCENTILES}
        table = pd.DataFrame({"mean": self.late.mean(), **levels})
        return table.rename_axis("quantity").reset_index()


def followed(found: Bellman, seed: int) -> Followed:
    feedback = found.feedback
    stage = found.feedback.stage
    model = stage.model
    runs = RUNS if stage.is_random else 1
    years = stage.horizon or stage.time.span(1e-3, WATCHED, LONGEST)
    paths = feedback.paths(np.repeat(stage.start[:, None], runs, axis=1), years, seed)
    earned = feedback.earned(paths)
    (value,) = feedback.decision(stage.start[:, None]).value
    error = earned.std() / math.sqrt(runs)
    size = stage.time.weights(years) @ np.abs(paths.payoff).mean(axis=1)
    allowed = 4 * error + 10 * max(found.aim, found.value_error) * max(abs(earned.mean()), size)
    series = dict(zip(model.equations.state_names, paths.states[:, :-1]))
    series |= dict(zip(model.equations.control_names, paths.controls))
    series = {"abundance": model.abundance_at(series) + 0 * paths.payoff} | series
    watched = stage.horizon or stage.time.periods(WATCHED)
    last = max(years // 5, 1)
    sizes = model.abundance_at(dict(zip(stage.names, paths.states[:, 1 : watched + 1])))
    return Followed(
        value, earned.mean(), error, bool(abs(earned.mean() - value) <= allowed),
        stage.time.whole_years(watched),
        (sizes + np.zeros((watched, runs))).min(axis=0), float((paths.breach > 0).mean()),
        pd.DataFrame({name: values[-last:].ravel() for name, values in series.items()}),
    )  # fmt: skip
