"""The work behind the `steady` command: every steady state, at each discount rate.

Each steady state gets a verdict, its elasticities if they are asked for, and its intervals over any
saved draws. Where the steady states alone do not say where the optimum goes, a path is solved.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bioecon.dynamics.equilibria import Equilibrium, find_equilibria
from bioecon.errors import BioeconError, SolveError
from bioecon.model.lists import Numbers
from bioecon.model.model import Model
from bioecon.optimum.conditions import RHO
from bioecon.optimum.domain import dwindling_stocks
from bioecon.optimum.path.goal import check_starts
from bioecon.optimum.recast.kinks import Relaxed
from bioecon.optimum.steady.basins import Threshold, thresholds
from bioecon.optimum.steady.completeness import is_complete, searched_range
from bioecon.optimum.steady.destination import Destination
from bioecon.optimum.steady.draws import spread_of
from bioecon.optimum.steady.floor import hidden_floor
from bioecon.optimum.steady.kinked import (
    holds_as_written,
    point_as_written,
    relaxed_model,
    verdict_as_written,
)
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.sketch import simulated_destination
from bioecon.optimum.steady.verdict import Verdict, judge, judged_points
from bioecon.workers import spread

RATES_PER_TASK = 12
DRAW_STARTS = 4  # of the search for paths, when one saved draw is studied in full
LOG_STEP = 1e-5  # of an elasticity's central difference
ELASTICITY_DECIMALS = 7  # that are kept, since the difference is no more accurate


@dataclass(frozen=True)
class SteadyState:
    """One steady state, with its verdict and what is known of its sensitivity."""

    point: Point
    verdict: Verdict
    elasticities: Sequence[dict[str, Any]] = ()  # a row for each parameter
    intervals: Sequence[dict[str, Any]] = ()  # over the saved draws, a row for each quantity
    lost_draws: int = 0  # that are not in the intervals
    extinct_draws: int = 0  # that are in them, with an optimum of extinction


@dataclass(frozen=True)
class Study:
    """The steady states at one discount rate, and what is known of where the optimum goes."""

    rate: float
    states: list[SteadyState]
    draws: int  # the number of saved draws
    destination: Destination | None = None  # of the path from the initial stock, if one was needed
    failure: str = ""  # why that path was not found
    thresholds: Sequence[Threshold] | str = ()  # the Skiba points, or why they were not found
    complete_within: np.ndarray | None = None  # the range in which the list is proved complete

    @property
    def points(self) -> list[Point]:
        return [state.point for state in self.states]


@dataclass(frozen=True)
class Studies:
    """All that the `steady` command finds."""

    by_case: Sequence[tuple[dict[str, float], Study]]  # each with the parameters varied for it
    equilibria: Sequence[Equilibrium]  # without harvest and at MSY; none if parameters are varied


def study_steady_states(
    model: Model,
    discount: Numbers | None = None,
    vary: Mapping[str, Numbers] | None = None,
    elasticities: bool = False,
    starts: int | None = None,
) -> Studies:
    """Find and judge the steady states at each discount rate, in each case of a grid."""
    rates, cases = model.sweep(discount, vary)
    by_case = studies(model, rates, cases, elasticities, check_starts(starts))
    is_any_found = any(study.states for _, study in by_case)
    is_varied = bool(cases[0])
    return Studies(by_case, find_equilibria(model) if is_any_found and not is_varied else ())


def studies(
    model: Model,
    rates: Sequence[float],
    cases: Sequence[dict[str, float]],
    elasticities: bool,
    starts: int,
) -> list[tuple[dict[str, float], Study]]:
    """Return a study of each case at each rate, beside its case. Workers share the work."""
    groups = [rates[k : k + RATES_PER_TASK] for k in range(0, len(rates), RATES_PER_TASK)]
    work = [(case, group) for case in cases for group in groups]
    tasks = [(model.varied(case), group, elasticities, starts) for case, group in work]
    results = spread(_study_rates, tasks, "Steady states")
    return [(case, study) for (case, _), result in zip(work, results) for study in result]


def _study_rates(
    model: Model, rates: Sequence[float], elasticities: bool, starts: int
) -> list[Study]:
    """Return a study of one model at each of the `rates`, which share one search."""
    model = relaxed_model(model, rates[0])
    system = System(model, starts=starts)
    draws = model.saved_draws()
    finished: list[Study] = []
    # Completeness is claimed for every rate or for none, so after one failure it is not tried.
    is_complete_so_far = True
    for rate, judged in judged_points(system, rates).items():
        states = []
        for point, verdict in judged:
            rows = _elasticities(system, point) if elasticities and point.is_alive else ()
            states.append(SteadyState(point, verdict, rows))
        if floor := hidden_floor(system, rate, [point for point, _ in judged]):
            states.append(_limiting_state(floor))
        if draws is not None:
            states = _with_intervals(system, states, draws)
        study = Study(rate, states, 0 if draws is None else len(draws))
        if _needs_a_path(states) and not dwindling_stocks(model):
            study = _with_destination(system, study)
        is_complete_so_far = is_complete_so_far and is_complete(system, rate, study.points)
        if is_complete_so_far:
            study = replace(study, complete_within=searched_range(system))
        finished.append(_with_thresholds(model, study))
    if isinstance(model, Relaxed):
        return [_as_written(model, study) for study in finished]
    return finished


def _as_written(model: Relaxed, study: Study) -> Study:
    """Return the study of a relaxed model in the terms of the original.

    The controls that stand for kinks are dropped, as is any state that is steady only in the
    relaxation.
    """
    states = [
        replace(
            state,
            point=point_as_written(model, state.point),
            verdict=verdict_as_written(model, state.verdict),
            elasticities=[
                {name: value for name, value in row.items() if name not in model.kinks}
                for row in state.elasticities
            ],
            intervals=[row for row in state.intervals if row["name"] not in model.kinks],
        )
        for state in study.states
        if holds_as_written(model, state.point, state.verdict)
    ]
    destination = study.destination
    optimal = Verdict("optimal", "unbeaten")  # the optimum goes there, so it counts as optimal
    if destination and destination.point and holds_as_written(model, destination.point, optimal):
        destination = replace(destination, point=point_as_written(model, destination.point))
    elif model.doubtful:
        destination = None  # only the relaxed path is known to go there
    return replace(study, states=states, destination=destination)


def _limiting_state(point: Point) -> SteadyState:
    """Return a state that optimal paths tend to, though the conditions have no value at it."""
    if point.payoff == -np.inf:
        return SteadyState(point, Verdict("undetermined", "ruin", np.nan))
    return SteadyState(point, Verdict("optimal", "limit"))


def _with_thresholds(model: Model, study: Study) -> Study:
    """Return the study with the Skiba points between the steady states that attract the optimum.

    They are sought only with one state, no lags and a positive rate. A concave problem has none,
    since its several steady states lie on one smooth policy.
    """
    attracting = [state for state in study.states if state.verdict.attracts]
    is_one_dimensional = len(model.equations.states) == 1 and not model.equations.lags
    if not (is_one_dimensional and study.rate > 0) or len(attracting) < 2:
        return study
    alive = [state for state in attracting if state.point.is_alive]
    are_proved = all(state.verdict.grounds == "proved" for state in alive)
    are_isolated = all(state.point.isolated for state in alive)
    if dwindling_stocks(model) or are_proved or not are_isolated:
        return study
    try:
        return replace(study, thresholds=thresholds(model, [state.point for state in attracting]))
    except BioeconError as error:
        return replace(study, thresholds=str(error).removeprefix(f"{model.name}: "))


def _needs_a_path(states: Sequence[SteadyState]) -> bool:
    """Return whether only a path can show where the optimum goes.

    That is so if there are several states, and each optimal one is merely unbeaten; if none is
    optimal, and no cycle is known to beat one; or if one is extinct.
    """
    verdicts = [state.verdict for state in states]
    optimal = [verdict for verdict in verdicts if verdict.word == "optimal"]
    has_cycle = any(verdict.destination and verdict.destination.cycle for verdict in verdicts)
    has_rivals = len(states) > 1 and all(verdict.test == "unbeaten" for verdict in optimal)
    has_extinction = not all(state.point.is_alive for state in states)
    return has_rivals or not (optimal or has_cycle) or has_extinction


def _with_destination(system: System, study: Study) -> Study:
    """Return the study with where the optimum goes from the initial stock, or why that is unknown.

    A simulated path is tried first, and then Ipopt's. That may add a state: extinction, if the
    conditions are undefined there, or a steady state that the search missed.
    """
    if simulated := simulated_destination(system, study.rate, study.points):
        return replace(study, destination=simulated)
    # This module loads Pyomo.
    from bioecon.optimum.steady.long_run import destination, extinct_limit, free_run

    try:
        path, end = free_run(system, study.rate, study.points)
    except SolveError as error:
        reason = str(error).removeprefix(f"{system.model.name}: ")
        return replace(study, failure=reason)
    limit = extinct_limit(system, path, end)
    added = [_limiting_state(limit)] if limit else []
    if end.kind == "unsettled":  # perhaps at a state that the search missed
        late_values = np.array([series[end.index] for series in path.values.values()])
        for point in system.near(study.rate, late_values):
            candidate = destination(system.model, path, [point], system.scales.variables)
            if candidate.point:
                added = [SteadyState(point, judge(system, point, study.points))]
                end = candidate
    return replace(study, states=[*study.states, *added], destination=end)


def _with_intervals(
    system: System, states: list[SteadyState], draws: pd.DataFrame
) -> list[SteadyState]:
    """Return the states with their 95% intervals over the saved `draws` of the parameters.

    Each living state gets them. So does an optimal extinction, if no living state is optimal.
    """
    if system.model.parameters.keys().isdisjoint(draws):
        return states
    is_doomed = not any(
        state.point.is_alive and state.verdict.word == "optimal" for state in states
    )
    updated = []
    for state in states:
        is_optimal = state.verdict.word == "optimal"
        if state.point.is_alive or (is_optimal and is_doomed):
            find_optima = _optimal_points if is_optimal else None
            over_draws = spread_of(system, state.point, draws, find_optima)
            state = replace(
                state,
                intervals=over_draws.rows,
                lost_draws=over_draws.lost,
                extinct_draws=over_draws.extinct,
            )
        updated.append(state)
    return updated


def _optimal_points(model: Model, rate: float) -> list[Point]:
    """Return the optimal steady states of one draw's model, or none if its study fails."""
    try:
        (study,) = _study_rates(model, [rate], elasticities=False, starts=DRAW_STARTS)
    except BioeconError:
        return []
    return [state.point for state in study.states if state.verdict.word == "optimal"]


def _elasticities(system: System, point: Point) -> list[dict[str, Any]]:
    """Return d log(quantity)/d log(parameter), in a row for each parameter and for the rate.

    They are central differences in the parameter's log. A quantity that is 0 has NaN.
    """
    model = system.model
    names = [name for name in model.parameters if name not in model.structural]
    # [parameter, trial]: each parameter in turn, and last the rate, is raised and then lowered.
    factors = np.exp(LOG_STEP * np.kron(np.eye(len(names) + 1), [1, -1]))
    changes = {name: model.parameters[name] * row for name, row in zip(names, factors)}
    changes[RHO.name] = model.time(point.discount * factors[-1]).rho
    at_point = point.quantities
    by_quantity = {}
    for quantity, trials in system.moved(point, changes).items():
        if at_point[quantity]:
            ratios = (trials[::2] - trials[1::2]) / (2 * LOG_STEP * at_point[quantity])
            by_quantity[quantity] = ratios.round(ELASTICITY_DECIMALS) + 0.0  # turns -0.0 into 0.0
        else:
            by_quantity[quantity] = np.full(len(factors), np.nan)
    return [
        {"parameter": name} | {quantity: row[k] for quantity, row in by_quantity.items()}
        for k, name in enumerate([*names, "discount"])
    ]
