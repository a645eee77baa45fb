"""The work behind the `compare` command: three methods' answers, set side by side.

They are the steady states of the first-order conditions, Ipopt's paths and Bellman's policy. No run
starts from the answer. A short program pinned at both ends to a steady state must return it. A long
free run from the initial stock shows where the optimum really goes, and the policy from Bellman's
equation must go there too, for the same value.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bioecon.dynamics.scales import scales_along
from bioecon.errors import BioeconError
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.numerics import tolerances
from bioecon.optimum.agreement import compare_with_bellman
from bioecon.optimum.path.goal import Goal, Path, check_starts
from bioecon.optimum.path.mesh import first_mesh
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.path.restored import without_kinks
from bioecon.optimum.recast.kinks import KINK, Relaxed
from bioecon.optimum.steady.destination import Destination
from bioecon.optimum.steady.kinked import (
    holds_as_written,
    point_as_written,
    relaxed_model,
    verdict_as_written,
)
from bioecon.optimum.steady.long_run import free_run
from bioecon.optimum.steady.rivals import ending_at, placed_at
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.verdict import Judged, Known, Verdict, judged_points
from bioecon.workers import doing, progress, spread

RATES_PER_TASK = 6  # that start from one another, however many workers there are
WRONG_GUESSES = [(1.5, 0.5), (0.8, 0.7), (1.2, 1.1)]  # multiples of the states and of the controls
# The length of a pinned program, in periods.
PINNED_PERIODS = 12
PERIODS_PER_LAG = 4  # more, for each period of the longest lag
PERIODS_PER_STATE = 2  # more, in a model with many states


class Compared(NamedTuple):
    """The checks at one discount rate."""

    rate: float
    rows: list[dict[str, Any]]  # for each quantity in each check
    years: pd.DataFrame  # the states and controls of the free run
    goes: Destination  # where the free run ends up
    values: dict[str, Any] | BioeconError  # by Ipopt and by Bellman, or why there are none


def compare_methods(
    model: Model,
    discount: Numbers | None = None,
    starts: int | None = None,
    known: Known | None = None,
) -> list[Compared]:
    """Run the checks at each rate. Steady states that are `known` are not searched for again."""
    model.need_payoff()
    rates = model.rates(discount)
    groups = [rates[k : k + RATES_PER_TASK] for k in range(0, len(rates), RATES_PER_TASK)]
    tasks = [(model, group, check_starts(starts), known or {}) for group in groups]
    return [compared for group in spread(_compare_rates, tasks, "Comparing") for compared in group]


def _compare_rates(
    model: Model, rates: Sequence[float], starts: int, known: Known
) -> list[Compared]:
    """Run the checks at these rates, which share one search for the steady states not `known`.

    Bellman's equation at each rate is warm-started from the last policy that was found.
    """
    smooth = relaxed_model(model, rates[0])
    system = System(smooth, starts=starts)
    # Known states are in the user's own terms, so do not serve a model whose kinks were relaxed.
    judged = dict(known if smooth is model else {})
    if missing := [rate for rate in rates if rate not in judged]:
        judged |= judged_points(system, missing)
    comparisons = []
    neighbour = None
    for rate in progress(rates, len(rates), "Comparing"):
        rows = []
        for point, verdict in judged[rate]:
            # With a bound binding, the pinned end leaves the shadow prices undetermined.
            if point_as_written(smooth, point).kind != "corner" and holds_as_written(
                smooth, point, verdict
            ):
                rows += _pinned_rows(system, point, verdict)
        with doing("Solving a long free run"):
            points = [point for point, _ in judged[rate]]
            path, destination = free_run(system, rate, points, precise=True)
        if isinstance(smooth, Relaxed):
            path = without_kinks(smooth, Goal(path.horizon, scrap=False), path)
        values: dict[str, Any] | BioeconError
        try:
            values, by_bellman, neighbour = compare_with_bellman(
                model, path, destination.index, starts, neighbour
            )
        except BioeconError as error:
            values = error
            by_bellman = {}
        rows += _free_rows(system, judged[rate], path, destination, by_bellman)
        rows = [{"discount": rate, **row} for row in rows]
        if destination.point:
            destination = replace(destination, point=point_as_written(smooth, destination.point))
        years = pd.DataFrame({"discount": rate, "year": model.dates(path.horizon), **path.decided})
        comparisons.append(Compared(rate, rows, years, destination, values))
    return comparisons


def pinned_path(model: Model, point: Point, horizon: int | None = None) -> Path:
    """Return the optimum between two ends pinned at `point`, from guesses that are all wrong."""
    placed = placed_at(model, point)
    equations = model.equations
    state_count = len(equations.states)
    if not horizon:
        horizon = PINNED_PERIODS + PERIODS_PER_LAG * max(equations.lags.values(), default=0)
        if equations.is_large:
            horizon += PERIODS_PER_STATE * state_count
    edges = first_mesh(model.time(), horizon, fixed=True)
    planner = Planner(Goal(horizon, (), ending_at(model, point), scrap=False, edges=edges))
    steady = np.tile(np.array(list(point.values.values()))[:, None], horizon + 1)
    is_state = np.arange(len(steady))[:, None] < state_count
    guesses = [
        steady * np.where(is_state, state_multiple, control_multiple)
        for state_multiple, control_multiple in WRONG_GUESSES
    ]
    return planner.solve(placed, point.discount, guesses)


@doing("Solving a short program pinned to a steady state")
def _pinned_rows(system: System, point: Point, verdict: Verdict) -> list[dict[str, Any]]:
    """Return a row for each quantity of a steady state, beside its value in the pinned program.

    The status is `agrees` if they all match. Otherwise it is `beaten` if the program earns more and
    the verdict allows that, `ties` if it earns the same on a flat payoff, and else `differs`.
    """
    model = system.model
    path = pinned_path(model, point)
    # The end is not pinned in a state that no control reaches, so its price is not the steady one.
    controlled = model.equations.controlled
    unpinned = [f"shadow_{name}" for name in point.shadows if name not in controlled]
    rows = _quantity_rows(system, point, path, path.horizon // 3)
    rows = [row for row in rows if row["quantity"] not in unpinned]
    time = model.time(point.discount)
    payoff_scale = scales_along(model, np.c_[list(point.values.values())]).payoff
    excess_payoff = path.payoff - point.payoff * time.annuity
    gain = excess_payoff @ time.weights(path.horizon) / payoff_scale
    if max(row["relative_error"] for row in rows) < tolerances.RESIDUAL:
        status = "agrees"
    elif verdict.word != "optimal" and gain > tolerances.ZERO:
        status = "beaten"
    elif abs(gain) < tolerances.ZERO and not point.isolated:
        status = "ties"
    else:
        status = "differs"
    stated_verdict = verdict_as_written(model, verdict)
    labels = {
        "check": "pinned",
        "kind": point_as_written(model, point).kind,
        "verdict": stated_verdict.word,
        "value_lost": stated_verdict.value_lost,
    }
    return [labels | row | {"horizon": time.years(path.horizon), "status": status} for row in rows]


def _free_rows(
    system: System,
    judged: Sequence[Judged],
    path: Path,
    destination: Destination,
    by_bellman: Mapping[str, float],
) -> list[dict[str, Any]]:
    """Return a row for each quantity where the free run ends up, by each of the three methods."""
    model = system.model
    reached = destination.point
    verdicts = [verdict for point, verdict in judged if point is reached]
    labels = {
        "check": "free",
        "kind": point_as_written(model, reached).kind if reached else destination.kind,
        "verdict": verdict_as_written(model, verdicts[0]).word if verdicts else "",
        "horizon": model.time().years(path.horizon),
        "status": "agrees" if reached else destination.kind,
    }
    return [
        labels | row | {"bellman": by_bellman.get(row["quantity"], math.nan)}
        for row in _quantity_rows(system, reached, path, destination.index)
    ]


def _quantity_rows(
    system: System, point: Point | None, path: Path, period: int
) -> list[dict[str, Any]]:
    """Return each variable and shadow price at the steady state `point`, and in a path's `period`.

    An error is relative to the analytic value or, where that is 0, to the quantity's scale. With no
    `point`, both are NaN.
    """
    numeric = {name: series[period] for name, series in path.values.items()}
    numeric |= {f"shadow_{name}": series[period] for name, series in path.shadows.items()}
    analytic = point.quantities if point else dict.fromkeys(numeric, math.nan)
    equations = system.model.equations
    names = [*equations.variable_names, *(f"shadow_{name}" for name in equations.state_names)]
    units = {name: unit for name, unit in zip(names, system.units) if not name.startswith(KINK)}
    return [
        {
            "quantity": name,
            "analytic": analytic[name],
            "numeric": numeric[name],
            "relative_error": abs(numeric[name] - analytic[name]) / (abs(analytic[name]) or unit),
        }
        for name, unit in units.items()
    ]
