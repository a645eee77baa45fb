"""What a user asks of a path, made exact: its horizon, its constraints and its end."""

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
from bioecon.optimum.steady.kinked import plain_point, plain_verdict, smooth_model
from bioecon.optimum.steady.rivals import ending_at
from bioecon.optimum.steady.search import System
from bioecon.optimum.steady.verdict import Judged, judged_points

Terminal = str | Mapping[str, float | str]
Horizon = int | float | str | None
TYPED = 1e-4  # an initial stock this near a steady state was meant to be it


def _compares(terminal: Terminal) -> bool:
    return isinstance(terminal, str) and not {*"<>=\u2264\u2265"}.isdisjoint(terminal)


def stated_constraints(
    model: Model, texts: Sequence[str], terminal: Terminal = "free"
) -> tuple[Constraint, ...]:
    """Users' constraints, which may name landmarks like `bmsy`."""
    found = model.constraints(texts, LANDMARKS)
    if _compares(terminal):
        with located("`terminal`"):
            parts = re.split(r",(?![^(\[]*[)\]])", str(terminal))
            for limit in read_constraints(parts, model.scope(LANDMARKS)):
                if names_in(limit.expression) & {*model.equations.control_names}:
                    raise InputError("no control is chosen at the end. Write it in the states.")
                found += (replace(limit, final=True),)
    with located(f"{model.name}: constraint"):
        found = tuple(replace(c, expression=with_landmarks(model, c.expression)) for c in found)
    late = initial_breaches(model, found)
    return tuple(replace(c, since=model.time().steps) if c in late else c for c in found)


def is_endless(model: Model, horizon: Horizon) -> bool:
    """Whether the horizon that is given, or else the problem's own, is infinite."""
    stated = model.spec.economics.horizon if horizon is None else horizon
    return str(stated).strip().lower() in ("inf", "infinity")


def default_horizon(model: Model, horizon: Horizon) -> int:
    """In periods, from years: as given, or the problem's own, or else as far as its series go."""
    if horizon is None and not is_endless(model, None):
        horizon = model.spec.economics.horizon
    time = model.time()
    if horizon is None:
        ends = [
            s.index[-1]
            for n, s in model.file.series.items()
            if model.spec.series[n].after == "refuse"
        ]
        if not ends:
            return time.periods(defaults.HORIZON)
        return max(1, time.spans(int(min(ends)) - model.first_year + 1)) * time.steps
    whole = int(horizon) if isinstance(horizon, str) and horizon.isdecimal() else horizon
    years = limits.count("the horizon", whole, min(limits.YEARS, limits.PERIODS // time.steps))
    model.need_whole_steps(years)
    return time.periods(years)


def path_horizon(model: Model, horizon: Horizon) -> tuple[int, float]:
    """The periods of a path, which may end within a year, and the share of them that it lasts."""
    with located("the horizon"):
        years = None if horizon is None or isinstance(horizon, bool) else to_float(horizon)
    if years is None or years.is_integer() or not 0 < years < limits.YEARS:
        return default_horizon(model, horizon if years is None else years), 1
    time = model.time()
    if time.is_continuous:
        return math.ceil(years), years / math.ceil(years)
    model.need_whole_steps(years)
    return limits.count("the number of steps", time.periods(years), limits.PERIODS), 1


def output_step(model: Model, step: Text | None, horizon: float | None) -> float:
    """Years between the rows of a continuous path."""
    if step is None:
        return 1
    if not model.time().is_continuous:
        raise InputError(
            f"{model.name}: `step` is for continuous time, and this gives every step already. "
            "Drop it."
        )
    with located("`step`"):
        length = model.constant(parse(step, model.scope()))
        if not length >= (least := (horizon or 1000) / limits.PERIODS) or length > (
            horizon or math.inf
        ):
            raise InputError(f"give years from {least:g} up to the horizon, like 0.25.")
    return length


def terminal_values(
    model: Model, terminal: Terminal, rate: float
) -> tuple[dict[sp.Symbol, float] | None, Judged | None]:
    """The values that the end is pinned to, and their steady state if they are one."""
    states = model.equations.state_names
    if not isinstance(terminal, str):
        terminal = model.spread(terminal)
        for name in terminal.keys() - set(states):
            raise InputError(f"`terminal`: {unknown('state', name, states)}")
        with located("`terminal`"):
            return {sp.Symbol(n): read_level(model, level) for n, level in terminal.items()}, None
    if terminal == "free" or _compares(terminal):
        return None, None
    if terminal != "steady":
        raise InputError(
            f"`terminal` is {quote(terminal)}. Give free, steady, a limit, or stocks like "
            f'`terminal={{"{states[0]}": 1000}}`.'
        )
    system = System(smooth_model(model, rate))
    judged = judged_points(system, [rate])[rate]
    start = model.starting_values(model.values(), {})
    here = [
        pair
        for pair in judged
        if all(np.isclose(pair[0].values[n], start[n], rtol=TYPED, atol=0) for n in states)
    ]
    choices = here or [pair for pair in judged if pair[1].word == "optimal"] or judged
    if not choices:
        raise SolveError(
            f'{model.name}: there is no steady state to end at. Use `terminal="free"`.'
        )
    points = [point for point, _ in choices]
    from bioecon.optimum.steady.long_run import free_run  # it loads Pyomo

    reached = free_run(system, rate, points)[1].point if len(points) > 1 else None
    end = next((pair for pair in choices if pair[0] is reached), choices[0])
    point = plain_point(system.model, end[0])
    return ending_at(model, point), (point, plain_verdict(system.model, end[1]))


def initial_breaches(model: Model, constraints: Sequence[Constraint]) -> list[Constraint]:
    start = model.values().plus({**model.starting_values(model.values(), {}), **model.present})
    known = {*start, *model.equations.names.constants}
    checked = [c for c in constraints if names_in(c.expression) <= known and not c.final]
    return [constraint for constraint in checked if evaluate(constraint.expression, start) < 0]
