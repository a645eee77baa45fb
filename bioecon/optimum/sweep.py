"""Optimal paths for many discount rates, parameter values, horizons and saved draws.

The cases are cut into chains, which workers can share. Within a chain, each solve is warm-started
from those before it.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import TypeVar

import numpy as np

from bioecon import defaults
from bioecon.errors import InputError, SolveError
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.optimum.path.endless import Ending, endless, head
from bioecon.optimum.path.goal import Goal, Path
from bioecon.optimum.request import Terminal, initial_breaches, stated_constraints, terminal_values
from bioecon.optimum.route import Route
from bioecon.optimum.steady.long_run import own_destination
from bioecon.optimum.steady.verdict import Judged
from bioecon.workers import progress, spread

PROVED_CHAIN = 128  # cases in a chain, if the first optimum is proved global
SEARCHED_CHAIN = 24  # and if it is not, so that each case needs a search
DRAWS_SOLVED = 200  # of a saved fit, at most
DRAWS_PER_TASK = 50
LABEL = "Optimal paths"  # of the progress bar
T = TypeVar("T")
Case = tuple[Model, float]  # a model and its discount rate


@dataclass(frozen=True)
class DrawIntervals:
    """The 2.5 and 97.5 percentiles of the optima of saved draws."""

    values: Mapping[str, np.ndarray]  # [end, year], for each state and control
    npv: np.ndarray  # [end]
    draws: int  # that were tried
    failed: int  # of those, which are left out


@dataclass(frozen=True)
class Solved:
    """The optimal path of one case, with what its result needs to say about it."""

    path: Path
    breaches: Sequence[Constraint] = ()  # the constraints that the initial stock breaks
    end: Judged | None = None  # the steady state that the path was told to end at
    spread: DrawIntervals | None = None  # if the model has saved draws
    ending: Ending | None = None  # of a path for ever


@dataclass
class Chain:
    """A solver of cases in turn, which keeps its Pyomo model for as long as that fits them."""

    horizon: int | None  # in periods; None is for ever
    terminal: Terminal
    constraints: Sequence[str]  # as the user wrote them
    starts: int = defaults.STARTS
    route: Route = field(default_factory=Route)  # holds the planner, and so the warm starts
    pace: float = 1  # the true horizon over `horizon`, if it ends within a year

    def solve(self, model: Model, rate: float) -> Solved:
        return self._solve_rates(model, [rate])[0]

    def solve_all(self, cases: Sequence[Case]) -> list[Solved]:
        """Solve the cases in order. One model's rates go together, unless each has its own end."""
        if self.horizon is None or self.terminal == "steady":
            return [self.solve(model, rate) for model, rate in progress(cases, len(cases), LABEL)]
        by_model = []
        for model, group in groupby(cases, key=itemgetter(0)):
            by_model.append((model, [rate for _, rate in group]))
        solved = []
        for model, rates in progress(by_model, len(by_model), LABEL):
            solved += self._solve_rates(model, rates)
        return solved

    def _solve_rates(self, model: Model, rates: Sequence[float]) -> list[Solved]:
        """Solve one model at each rate. For ever, or to a steady state, there must be only one."""
        constraints = stated_constraints(model, self.constraints, self.terminal)
        breaches = initial_breaches(model, constraints)
        terminal, end = terminal_values(model, self.terminal, rates[0])

        def paths_over(horizon: int) -> list[Path]:
            has_scrap = self.horizon is not None
            goal = Goal(horizon, constraints, terminal, has_scrap, self.starts)
            return self.route.paths(model, goal, progress(rates, len(rates), LABEL), self.pace)

        if self.horizon is not None:
            return [Solved(path, breaches, end) for path in paths_over(self.horizon)]
        is_timed = bool(model.equations.time_inputs(constraints))
        path, ending = endless(model, rates[0], lambda horizon: paths_over(horizon)[0], is_timed)
        return [Solved(path, breaches, ending=ending)]

    def solve_where_possible(self, cases: Sequence[Case]) -> list[Path]:
        """Return the paths of the cases that can be solved, and leave out the others."""
        paths = []
        for model, rate in cases:
            with suppress(SolveError, InputError):  # the caller counts those that are missing
                paths.append(self.solve(model.checked(), rate).path)
        return paths

    def in_parts(
        self, method: Callable[..., list[T]], cases: Sequence[Case], size: int, label: str
    ) -> list[T]:
        """Call `method` on a fresh chain for each `size` cases, as tasks, and join the results."""
        firsts = range(0, len(cases), size)
        tasks = [(replace(self, route=Route()), cases[first : first + size]) for first in firsts]
        return [result for part in spread(method, tasks, label) for result in part]


def sweep(
    model: Model, rates: Sequence[float], changes: Sequence[dict[str, float]], chain: Chain
) -> list[Solved]:
    """Return the optimum for each of the `changes` at each rate, with the rates varying fastest.

    A path for ever is cut to the years that are worth showing. If the model has saved draws, each
    optimum gets its intervals over them.
    """
    models = [model.varied(change) if change else model for change in changes]
    cases = [(varied, rate) for varied in models for rate in rates]
    first = chain.solve(*cases[0])
    if chain.terminal == "steady":
        size = 1
    elif first.path.is_global:
        size = PROVED_CHAIN
    else:
        size = SEARCHED_CHAIN
    optima = [first, *chain.solve_all(cases[1:size])]
    optima += chain.in_parts(Chain.solve_all, cases[size:], size, LABEL)
    shown = [_cut_to_ending(solved) for solved in optima]
    if model.saved_draws() is None:
        return shown
    # One draw's smooth optimum can start the next. A cycle's period may change, so it cannot.
    destinations = [own_destination(model, solved.path) for solved in optima]
    if all(destination and not destination.cycle for destination in destinations):
        chain = replace(chain, starts=1)
    return [
        replace(solved, spread=_intervals_over_draws(chain, varied, rate, solved.path.horizon))
        for solved, (varied, rate) in zip(shown, cases)
    ]


def _cut_to_ending(solved: Solved) -> Solved:
    """Return a path for ever with only the years that are worth showing, and any other whole."""
    if not solved.ending:
        return solved
    return replace(solved, path=head(solved.path, solved.ending.years))


def sweep_horizons(
    model: Model,
    rates: Sequence[float],
    changes: Sequence[dict[str, float]],
    chains: Mapping[float, Chain],
) -> tuple[dict[float, list[Solved]], dict[float, str]]:
    """Return the sweep for each horizon that is solved, and why each other failed, by their years.

    A horizon may simply be too short, so SolveError is raised only if they all fail.
    """
    tasks = [(model, rates, changes, chain) for chain in chains.values()]
    sweeps = {}
    failures = {}
    for years, result in zip(chains, spread(_sweep_or_failure, tasks, "Horizons")):
        if isinstance(result, str):
            failures[years] = result
        else:
            sweeps[years] = result
    if not sweeps:
        raise SolveError(f"no horizon was solved. {failures[max(failures)]}")
    return sweeps, failures


def _sweep_or_failure(
    model: Model, rates: Sequence[float], changes: Sequence[dict[str, float]], chain: Chain
) -> list[Solved] | str:
    """Return the sweep, or the message of the SolveError that stopped it."""
    try:
        return sweep(model, rates, changes, chain)
    except SolveError as error:
        return str(error)


def _intervals_over_draws(
    chain: Chain, model: Model, rate: float, periods: int
) -> DrawIntervals | None:
    """Solve again for each saved draw, as if it were known to be the truth, and take percentiles.

    They cover the first `periods` of the paths. A model with no draws gives None.
    """
    draws = model.saved_draws()
    if draws is None:
        return None
    cases = [(model.at_draw(row), rate) for row in draws.head(DRAWS_SOLVED).to_dict("records")]
    paths = chain.in_parts(Chain.solve_where_possible, cases, DRAWS_PER_TASK, "Draws")
    if not paths:
        raise SolveError(f"{model.name}: no optimum was found for any of the saved draws.")
    percentiles = partial(np.percentile, q=[2.5, 97.5], axis=0)
    values = {
        name: percentiles([head(path, periods).decided[name] for path in paths])
        for name in paths[0].values
    }
    npv = percentiles([path.npv for path in paths])
    return DrawIntervals(values, npv, draws=len(cases), failed=len(cases) - len(paths))
