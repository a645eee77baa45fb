"""SymPy's steady states beside Ipopt's paths and Bellman's policy.

No run starts from the answer. A short program pinned at both ends to a stationary point must
return it. A long free run from the initial stock shows where the optimum really goes, and the
policy from Bellman's equation must go there too, for the same value.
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
from bioecon.optimum.agreement import third_method
from bioecon.optimum.path.goal import Goal, Path, check_starts
from bioecon.optimum.path.mesh import first_mesh
from bioecon.optimum.path.planner import Planner
from bioecon.optimum.path.restored import without_kinks
from bioecon.optimum.recast.kinks import KINK, Relaxed
from bioecon.optimum.steady.destination import Destination
from bioecon.optimum.steady.kinked import is_true, plain_point, plain_verdict, smooth_model
from bioecon.optimum.steady.long_run import free_run
from bioecon.optimum.steady.rivals import ending_at, placed_at
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.verdict import Judged, Known, Verdict, judged_points
from bioecon.workers import doing, progress, spread

RATES_PER_TASK = 6  # that start from one another, however many workers there are
WRONG_GUESSES = [(1.5, 0.5), (0.8, 0.7), (1.2, 1.1)]  # multiples of the states and of the controls


def pinned_path(model: Model, point: Point, horizon: int | None = None) -> Path:
    """The optimum between two ends pinned at `point`, from guesses that are all wrong."""
    placed = placed_at(model, point)
    states = len(model.equations.states)
    reach = max(model.equations.lags.values(), default=0)
    horizon = horizon or 12 + 4 * reach + 2 * states * model.equations.is_large
    edges = first_mesh(model.time(), horizon, fixed=True)
    planner = Planner(Goal(horizon, (), ending_at(model, point), scrap=False, edges=edges))
    answer = np.tile(np.array([*point.values.values()])[:, None], horizon + 1)
    is_state = np.arange(len(answer))[:, None] < states
    return planner.solve(
        placed, point.discount, [answer * np.where(is_state, *off) for off in WRONG_GUESSES]
    )


def _beside(system: System, point: Point | None, path: Path, index: int) -> list[dict[str, Any]]:
    """An error is relative to the analytic value or, where that is 0, to the quantity's scale."""
    numeric = {name: series[index] for name, series in path.values.items()}
    numeric |= {f"shadow_{name}": series[index] for name, series in path.shadows.items()}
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


@doing("Solving a short program pinned to a steady state")
def _pinned_rows(system: System, point: Point, verdict: Verdict) -> list[dict[str, Any]]:
    path = pinned_path(system.model, point)
    # The end is not pinned in a state that no control reaches, so its price is not the steady one.
    unpinned = [f"shadow_{n}" for n in point.shadows if n not in system.model.equations.controlled]
    rows = _beside(system, point, path, path.horizon // 3)
    rows = [row for row in rows if row["quantity"] not in unpinned]
    agrees = max(row["relative_error"] for row in rows) < tolerances.RESIDUAL
    time = system.model.time(point.discount)
    unit = scales_along(system.model, np.c_[[*point.values.values()]]).payoff
    gain = (path.payoff - point.payoff * time.annuity) @ time.weights(path.horizon) / unit
    beaten = verdict.word != "optimal" and gain > tolerances.ZERO
    # A payoff can be flat, so that other paths tie with the steady one.
    ties = abs(gain) < tolerances.ZERO and not point.isolated
    status = "agrees" if agrees else "beaten" if beaten else "ties" if ties else "differs"
    head = {
        "check": "pinned",
        "kind": plain_point(system.model, point).kind,
        "verdict": plain_verdict(system.model, verdict).word,
        "value_lost": plain_verdict(system.model, verdict).value_lost,
    }
    return [head | row | {"horizon": time.years(path.horizon), "status": status} for row in rows]


class Compared(NamedTuple):
    """The checks at one discount rate."""

    rate: float
    rows: list[dict[str, Any]]  # for each quantity in each check
    years: pd.DataFrame  # of the free run
    goes: Destination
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
    return [compared for group in spread(compare_at, tasks, "Comparing") for compared in group]


def compare_at(model: Model, rates: Sequence[float], starts: int, known: Known) -> list[Compared]:
    """The rates share one search for the steady states that are not already `known`."""
    smooth = smooth_model(model, rates[0])
    system = System(smooth, starts=starts)
    judged = dict(known if smooth is model else {})
    if missing := [rate for rate in rates if rate not in judged]:
        judged |= judged_points(system, missing)
    found = []
    neighbour = None
    for rate in progress(rates, len(rates), "Comparing"):
        # With a bound binding, the pinned end leaves the shadow prices undetermined.
        rows = [
            row
            for point, verdict in judged[rate]
            if plain_point(smooth, point).kind != "corner" and is_true(smooth, point, verdict)
            for row in _pinned_rows(system, point, verdict)
        ]
        with doing("Solving a long free run"):
            path, goes = free_run(system, rate, [point for point, _ in judged[rate]], precise=True)
        if isinstance(smooth, Relaxed):
            path = without_kinks(smooth, Goal(path.horizon, scrap=False), path)
        values: dict[str, Any] | BioeconError
        try:
            values, third, neighbour = third_method(model, path, goes.index, starts, neighbour)
        except BioeconError as error:
            values = error
            third = {}
        rows += _free_rows(system, judged[rate], path, goes, third)
        goes = replace(goes, point=goes.point and plain_point(smooth, goes.point))
        years = pd.DataFrame({"discount": rate, "year": model.dates(path.horizon), **path.decided})
        found.append(
            Compared(rate, [{"discount": rate, **row} for row in rows], years, goes, values)
        )
    return found


def _free_rows(
    system: System,
    judged: Sequence[Judged],
    path: Path,
    goes: Destination,
    bellman: Mapping[str, float],
) -> list[dict[str, Any]]:
    verdicts = [verdict for point, verdict in judged if point is goes.point]
    head = {
        "check": "free",
        "kind": plain_point(system.model, goes.point).kind if goes.point else goes.kind,
        "verdict": plain_verdict(system.model, verdicts[0]).word if verdicts else "",
        "horizon": system.model.time().years(path.horizon),
        "status": "agrees" if goes.point else goes.kind,
    }
    return [
        head | row | {"bellman": bellman.get(row["quantity"], math.nan)}
        for row in _beside(system, goes.point, path, goes.index)
    ]
