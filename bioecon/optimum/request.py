"""Reading and checking what a user asks of a path: its horizon, its constraints and its end."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from bioecon import defaults, limits
from bioecon.compile.tape import evaluate
from bioecon.dynamics.landmarks import LANDMARKS, read_level, with_landmarks
from bioecon.errors import InputError, SolveError, located, quote, unknown
from bioecon.model.equations import Constraint, read_constraints
from bioecon.model.expression import Text, parse
from bioecon.model.lists import to_float
from bioecon.model.model import Model
from bioecon.model.variables import names_in
from bioecon.optimum.steady.kinked import point_as_written, relaxed_model, verdict_as_written
from bioecon.optimum.steady.rivals import ending_at
from bioecon.optimum.steady.search import Point, System
from bioecon.optimum.steady.verdict import Judged, judged_points

# "free", "steady", limits like "X >= 500", or the level at which each named state must end.
Terminal = str | Mapping[str, float | str]
Horizon = int | float | str | None  # years, or "inf"; None is the problem's own
TYPED = 1e-4  # relative: an initial stock this near a steady state was meant to be it
NOMINAL_YEARS = 1000  # stand for a path with no horizon, in the limit on its number of rows
_COMPARISONS = frozenset("<>=\u2264\u2265")
_OUTER_COMMA = re.compile(r",(?![^(\[]*[)\]])")  # one that is not inside brackets


def _is_limit(terminal: Terminal) -> bool:
    """Return whether `terminal` is text that compares, like "X >= 500"."""
    return isinstance(terminal, str) and not _COMPARISONS.isdisjoint(terminal)


def stated_constraints(
    model: Model, texts: Sequence[str], terminal: Terminal = "free"
) -> tuple[Constraint, ...]:
    """Return the constraints in `texts`, and any limits on the end that `terminal` gives.

    They may name landmarks like `bmsy`. One that the initial stock breaks applies only from the
    second year.
    """
    constraints = model.constraints(texts, LANDMARKS)
    if _is_limit(terminal):
        with located("`terminal`"):
            parts = _OUTER_COMMA.split(str(terminal))
            for limit in read_constraints(parts, model.scope(LANDMARKS)):
                if names_in(limit.expression) & set(model.equations.control_names):
                    raise InputError("no control is chosen at the end. Write it in the states.")
                constraints += (replace(limit, final=True),)
    with located(f"{model.name}: constraint"):
        constraints = tuple(
            replace(limit, expression=with_landmarks(model, limit.expression))
            for limit in constraints
        )
    broken = initial_breaches(model, constraints)
    return tuple(
        replace(limit, since=model.time().steps) if limit in broken else limit
        for limit in constraints
    )


def initial_breaches(model: Model, constraints: Sequence[Constraint]) -> list[Constraint]:
    """Return the constraints whose slack is negative at the start, before any control is chosen."""
    start = model.values().plus({**model.starting_values(model.values(), {}), **model.present})
    given = {*start, *model.equations.names.constants}
    decidable = [
        limit for limit in constraints if names_in(limit.expression) <= given and not limit.final
    ]
    return [limit for limit in decidable if evaluate(limit.expression, start) < 0]


def is_endless(model: Model, horizon: Horizon) -> bool:
    """Return whether the horizon that is given, or else the problem's own, is infinite."""
    stated = model.spec.economics.horizon if horizon is None else horizon
    return str(stated).strip().lower() in ("inf", "infinity")


def horizon_periods(model: Model, horizon: Horizon) -> int:
    """Return the number of periods in a `horizon` of whole years.

    With none given, it is the problem's own if that is finite. Failing that, it runs to the end of
    the shortest series that may not be extended, or else for the default number of years.
    """
    if horizon is None and not is_endless(model, None):
        horizon = model.spec.economics.horizon
    time = model.time()
    if horizon is None:
        last_years = [
            series.index[-1]
            for name, series in model.file.series.items()
            if model.spec.series[name].after == "refuse"
        ]
        if not last_years:
            return time.periods(defaults.HORIZON)
        years_covered = int(min(last_years)) - model.first_year + 1
        return max(1, time.spans(years_covered)) * time.steps
    if isinstance(horizon, str) and horizon.isdecimal():
        horizon = int(horizon)
    years = limits.count("the horizon", horizon, min(limits.YEARS, limits.PERIODS // time.steps))
    model.need_whole_steps(years)
    return time.periods(years)


def path_horizon(model: Model, horizon: Horizon) -> tuple[int, float]:
    """Return the periods of a path, which may end within a year, and the share that it lasts.

    The share is below 1 only in continuous time, where the periods are rounded up to whole years.
    """
    if horizon is None or isinstance(horizon, bool):
        return horizon_periods(model, horizon), 1
    with located("the horizon"):
        years = to_float(horizon)
    if years.is_integer() or not 0 < years < limits.YEARS:
        return horizon_periods(model, years), 1
    time = model.time()
    if time.is_continuous:
        return math.ceil(years), years / math.ceil(years)
    model.need_whole_steps(years)
    return limits.count("the number of steps", time.periods(years), limits.PERIODS), 1


def output_step(model: Model, step: Text | None, horizon: float | None) -> float:
    """Return the years between the rows of a continuous path, which is 1 if no `step` is given."""
    if step is None:
        return 1
    if not model.time().is_continuous:
        raise InputError(
            f"{model.name}: `step` is for continuous time, and this gives every step already. "
            "Drop it."
        )
    shortest = (horizon or NOMINAL_YEARS) / limits.PERIODS
    longest = horizon or math.inf
    with located("`step`"):
        length = model.constant(parse(step, model.scope()))
        if not shortest <= length <= longest:
            raise InputError(f"give years from {shortest:g} up to the horizon, like 0.25.")
    return length


def terminal_values(
    model: Model, terminal: Terminal, rate: float
) -> tuple[dict[sp.Symbol, float] | None, Judged | None]:
    """Return the values that a path's end is pinned to, and their steady state if they are one.

    Both are None if the end is free, or only limited.
    """
    states = model.equations.state_names
    if not isinstance(terminal, str):
        levels = model.spread(terminal)
        if strangers := levels.keys() - set(states):
            raise InputError(f"`terminal`: {unknown('state', min(strangers, key=str), states)}")
        with located("`terminal`"):
            pinned = {sp.Symbol(name): read_level(model, level) for name, level in levels.items()}
        return pinned, None
    if terminal == "free" or _is_limit(terminal):
        return None, None
    if terminal != "steady":
        raise InputError(
            f"`terminal` is {quote(terminal)}. Give free, steady, a limit, or stocks like "
            f'`terminal={{"{states[0]}": 1000}}`.'
        )
    point, verdict = _steady_end(model, rate)
    return ending_at(model, point), (point, verdict)


def _steady_end(model: Model, rate: float) -> Judged:
    """Return the steady state at which a path is to end, with its verdict.

    The candidates are those at the initial stock, or else the optimal ones, or else all. Of
    several, it is the one that a long free run reaches, or else the first.
    """
    system = System(relaxed_model(model, rate))
    judged = judged_points(system, [rate])[rate]
    if not judged:
        raise SolveError(
            f'{model.name}: there is no steady state to end at. Use `terminal="free"`.'
        )
    start = model.starting_values(model.values(), {})

    def is_at_start(point: Point) -> bool:
        return all(
            np.isclose(point.values[name], start[name], rtol=TYPED, atol=0)
            for name in model.equations.state_names
        )

    at_start = [(point, verdict) for point, verdict in judged if is_at_start(point)]
    optimal = [(point, verdict) for point, verdict in judged if verdict.word == "optimal"]
    candidates = at_start or optimal or judged
    end, end_verdict = candidates[0]
    if len(candidates) > 1:
        from bioecon.optimum.steady.long_run import free_run  # it loads Pyomo

        _, destination = free_run(system, rate, [point for point, _ in candidates])
        for point, verdict in candidates:
            if point is destination.point:
                end = point
                end_verdict = verdict
                break
    return point_as_written(system.model, end), verdict_as_written(system.model, end_verdict)
