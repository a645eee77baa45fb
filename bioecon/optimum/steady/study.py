"""Every steady state at every rate: its verdict, its elasticities and its spread over draws."""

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
from bioecon.optimum.steady.kinked import is_true, plain_point, plain_verdict, smooth_model
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.sketch import settling
from bioecon.optimum.steady.verdict import Judged, Verdict, judge, judged_points
from bioecon.workers import spread

RATES_PER_TASK = 12
LOG_STEP = 1e-5  # of an elasticity's central difference


@dataclass(frozen=True)
class SteadyState:
    point: Point
    verdict: Verdict
    elasticities: Sequence[dict[str, Any]] = ()  # a row for each parameter
    intervals: Sequence[dict[str, Any]] = ()  # over the saved draws, a row for each quantity
    lost_draws: int = 0  # that are not in the intervals
    extinct_draws: int = 0  # that are in them, with an optimum of extinction


@dataclass(frozen=True)
class Study:
    """Where the steady states alone do not say where the optimum goes, a path was solved."""

    rate: float
    states: list[SteadyState]
    draws: int
    destination: Destination | None = None
    failure: str = ""  # of that path
    thresholds: Sequence[Threshold] | str = ()  # or why they were not found
    complete_within: np.ndarray | None = None  # the range in which the list is proved complete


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
    return Studies(by_case, find_equilibria(model) if is_any_found and not cases[0] else ())


def studies(
    model: Model,
    rates: Sequence[float],
    cases: Sequence[dict[str, float]],
    elasticities: bool,
    starts: int,
) -> list[tuple[dict[str, float], Study]]:
    chunks = [rates[k : k + RATES_PER_TASK] for k in range(0, len(rates), RATES_PER_TASK)]
    work = [(case, chunk) for case in cases for chunk in chunks]
    tasks = [(model.varied(case), chunk, elasticities, starts) for case, chunk in work]
    done = spread(_studies, tasks, "Steady states")
    return [(case, study) for (case, _), found in zip(work, done) for study in found]


def _studies(model: Model, rates: Sequence[float], elasticities: bool, starts: int) -> list[Study]:
    model = smooth_model(model, rates[0])
    system = System(model, starts=starts)
    draws = model.saved_draws()
    found = list[Study]()
    for rate, judged in judged_points(system, rates).items():
        states = []
        for point, verdict in judged:
            rows = _elasticities(system, point) if elasticities and point.is_alive else ()
            states.append(SteadyState(point, verdict, rows))
        if floor := hidden_floor(system, rate, [point for point, _ in judged]):
            states.append(_limit(floor))
            judged = [*judged, (floor, states[-1].verdict)]
        if draws is not None:
            states = _with_intervals(system, states, draws)
        study = Study(rate, states, 0 if draws is None else len(draws))
        if _needs_a_path(judged) and not dwindling_stocks(model):
            study = _with_path(system, study)
        proving = not found or found[-1].complete_within is not None  # it is all or nothing
        if proving and is_complete(system, rate, [state.point for state in study.states]):
            study = replace(study, complete_within=searched_range(system))
        found.append(_with_thresholds(model, study))
    return [_as_written(model, one) for one in found] if isinstance(model, Relaxed) else found


def _as_written(model: Relaxed, study: Study) -> Study:
    """Without the controls that stand for kinks."""
    states = [
        replace(
            state,
            point=plain_point(model, state.point),
            verdict=plain_verdict(model, state.verdict),
            elasticities=[
                {name: value for name, value in row.items() if name not in model.kinks}
                for row in state.elasticities
            ],
            intervals=[row for row in state.intervals if row["name"] not in model.kinks],
        )
        for state in study.states
        if is_true(model, state.point, state.verdict)
    ]
    goes = study.destination
    if goes and goes.point and is_true(model, goes.point, Verdict("optimal", "unbeaten")):
        goes = replace(goes, point=plain_point(model, goes.point))
    elif model.doubtful:
        goes = None  # only the relaxed path is known to go there
    return replace(study, states=states, destination=goes)


def _limit(point: Point) -> SteadyState:
    """A state that optimal paths tend to, though the conditions have no value at it."""
    if point.payoff == -np.inf:
        return SteadyState(point, Verdict("undetermined", "ruin", np.nan))
    return SteadyState(point, Verdict("optimal", "limit"))


def _with_thresholds(model: Model, study: Study) -> Study:
    """A concave problem has none, and its several steady states lie on one smooth policy."""
    optimal = [state for state in study.states if state.verdict.attracts]
    alive = [state for state in optimal if state.point.is_alive]
    simple = len(model.equations.states) == 1 and not model.equations.lags and study.rate > 0
    if (
        not simple
        or len(optimal) < 2
        or dwindling_stocks(model)
        or all(s.verdict.grounds == "proved" for s in alive)
        or not all(s.point.isolated for s in alive)
    ):
        return study
    try:
        return replace(study, thresholds=thresholds(model, [state.point for state in optimal]))
    except BioeconError as error:
        return replace(study, thresholds=str(error).removeprefix(f"{model.name}: "))


def _needs_a_path(judged: Sequence[Judged]) -> bool:
    """If one state is extinct, none is proved best among several, or nothing is optimal."""
    optimal = [verdict for _, verdict in judged if verdict.word == "optimal"]
    cycles = any(verdict.destination and verdict.destination.cycle for _, verdict in judged)
    rivals = len(judged) > 1 and all(verdict.test == "unbeaten" for verdict in optimal)
    return rivals or not (optimal or cycles) or not all(point.is_alive for point, _ in judged)


def _with_path(system: System, study: Study) -> Study:
    """Also with a state for extinction, if the conditions are undefined there."""
    if goes := settling(system, study.rate, [state.point for state in study.states]):
        return replace(study, destination=goes)
    from bioecon.optimum.steady.long_run import destination, extinct_limit, free_run

    try:
        path, goes = free_run(system, study.rate, [state.point for state in study.states])
    except SolveError as error:
        return replace(study, failure=str(error).split(": ", 1)[1])
    limit = extinct_limit(system, path, goes)
    extra = [_limit(limit)] if limit else []
    if goes.kind == "unsettled":  # perhaps at a state that the search missed
        known = [state.point for state in study.states]
        rest = np.array([series[goes.index] for series in path.values.values()])
        for point in system.near(study.rate, rest):
            if (there := destination(system.model, path, [point], system.scales.variables)).point:
                extra = [SteadyState(point, judge(system, point, known))]
                goes = there
    return replace(study, states=[*study.states, *extra], destination=goes)


def _with_intervals(
    system: System, states: list[SteadyState], draws: pd.DataFrame
) -> list[SteadyState]:
    """For each living state, or for extinction if no living one is optimal."""
    if system.model.parameters.keys().isdisjoint(draws):
        return states
    is_doomed = not any(one.point.is_alive and one.verdict.word == "optimal" for one in states)
    found = []
    for state in states:
        is_optimal = state.verdict.word == "optimal"
        if state.point.is_alive or (is_optimal and is_doomed):
            spread = spread_of(system, state.point, draws, _optimal_points if is_optimal else None)
            state = replace(
                state, intervals=spread.rows, lost_draws=spread.lost, extinct_draws=spread.extinct
            )
        found.append(state)
    return found


def _optimal_points(model: Model, rate: float) -> list[Point]:
    try:
        (study,) = _studies(model, [rate], False, starts=4)
    except BioeconError:
        return []
    return [state.point for state in study.states if state.verdict.word == "optimal"]


def _elasticities(system: System, point: Point) -> list[dict[str, Any]]:
    """Central differences in the logarithm of each parameter, and of the discount rate."""
    model = system.model
    step = LOG_STEP
    names = [name for name in model.parameters if name not in model.structural]
    factors = np.exp(step * np.kron(np.eye(len(names) + 1), [1, -1]))
    changes = {name: model.parameters[name] * row for name, row in zip(names, factors)}
    moved = system.moved(point, changes | {RHO.name: model.time(point.discount * factors[-1]).rho})
    own = point.quantities
    ratios = {
        n: ((v[::2] - v[1::2]) / (2 * step * own[n])).round(7) + 0.0
        if own[n]
        else np.full(len(factors), np.nan)
        for n, v in moved.items()
    }
    return [
        {"parameter": name} | {n: row[k] for n, row in ratios.items()}
        for k, name in enumerate([*names, "discount"])
    ]
