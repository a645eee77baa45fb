"""Optimal paths for many rates, parameters and saved draws, each starting from the last."""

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

CHAIN, SEARCHED_CHAIN = 128, 24  # solves that start from one another, if proved and if not
DRAWS_SOLVED = 200
DRAWS_PER_TASK = 50
LABEL = "Optimal paths"
T = TypeVar("T")
Case = tuple[Model, float]  # and its discount rate


@dataclass(frozen=True)
class Spread:
    """The 2.5 and 97.5 percentiles of the optima of saved draws."""

    values: Mapping[str, np.ndarray]  # [end, year]
    npv: np.ndarray
    draws: int
    failed: int


@dataclass(frozen=True)
class Solved:
    path: Path
    breaches: Sequence[Constraint] = ()  # by the initial stock
    end: Judged | None = None  # the steady state that the path was told to end at
    spread: Spread | None = None
    ending: Ending | None = None  # of a path for ever


@dataclass
class Chain:
    """Solves cases in turn, keeping the Pyomo model for as long as it fits."""

    horizon: int | None  # None is for ever
    terminal: Terminal
    texts: Sequence[str]
    starts: int = defaults.STARTS
    route: Route = field(default_factory=Route)
    pace: float = 1  # the true horizon over `horizon`, if it ends within a year

    def solve(self, model: Model, rate: float) -> Solved:
        return self._at_rates(model, [rate])[0]

    def solve_all(self, cases: Sequence[Case]) -> list[Solved]:
        """The rates of one model are solved together, unless each has its own end."""
        if self.horizon is None or self.terminal == "steady":
            return [self.solve(*case) for case in progress(cases, len(cases), LABEL)]
        by_model = [(model, [*own]) for model, own in groupby(cases, key=itemgetter(0))]
        return [
            solved
            for model, own in progress(by_model, len(by_model), LABEL)
            for solved in self._at_rates(model, [rate for _, rate in own])
        ]

    def _at_rates(self, model: Model, rates: Sequence[float]) -> list[Solved]:
        constraints = stated_constraints(model, self.texts, self.terminal)
        breaches = initial_breaches(model, constraints)
        terminal, end = terminal_values(model, self.terminal, rates[0])

        def over(horizon: int) -> list[Path]:
            goal = Goal(horizon, constraints, terminal, self.horizon is not None, self.starts)
            return self.route.paths(model, goal, progress(rates, len(rates), LABEL), self.pace)

        if self.horizon is not None:
            return [Solved(path, breaches, end) for path in over(self.horizon)]
        is_timed = bool(model.equations.clocks(constraints))
        path, ending = endless(model, rates[0], lambda horizon: over(horizon)[0], is_timed)
        return [Solved(path, breaches, ending=ending)]

    def those_solved(self, cases: Sequence[Case]) -> list[Path]:
        paths = []
        for model, rate in cases:
            with suppress(SolveError, InputError):  # the caller counts those that are missing
                paths.append(self.solve(model.checked(), rate).path)
        return paths

    def in_parts(
        self, method: Callable[..., list[T]], cases: Sequence[Case], size: int, label: str
    ) -> list[T]:
        """`method` on fresh chains of `size` cases, which workers can share."""
        starts = range(0, len(cases), size)
        tasks = [(replace(self, route=Route()), cases[k : k + size]) for k in starts]
        return [one for part in spread(method, tasks, label) for one in part]


def sweep(
    model: Model, rates: Sequence[float], changes: Sequence[dict[str, float]], chain: Chain
) -> list[Solved]:
    models = [model.varied(change) if change else model for change in changes]
    cases = [(one, rate) for one in models for rate in rates]
    solved = [chain.solve(*cases[0])]
    size = CHAIN if solved[0].path.is_global else SEARCHED_CHAIN
    if chain.terminal == "steady":
        size = 1
    solved += chain.solve_all(cases[1:size])
    solved += chain.in_parts(Chain.solve_all, cases[size:], size, LABEL)
    shown = [
        replace(one, path=head(one.path, one.ending.years)) if one.ending else one for one in solved
    ]
    if model.saved_draws() is None:
        return shown
    # One draw's smooth optimum can start the next. A cycle's period may change, so it cannot.
    courses = [own_destination(model, one.path) for one in solved]
    if all(goes and not goes.cycle for goes in courses):
        chain = replace(chain, starts=1)
    return [
        replace(one, spread=_spread(chain, *case, one.path.horizon))
        for one, case in zip(shown, cases)
    ]


def over_horizons(
    model: Model,
    rates: Sequence[float],
    changes: Sequence[dict[str, float]],
    chains: Mapping[float, Chain],
) -> tuple[dict[float, list[Solved]], dict[float, str]]:
    """The sweep for each horizon in years, and why any failed, as one may be too short."""
    tasks = [(model, rates, changes, chain) for chain in chains.values()]
    done = dict(zip(chains, spread(_sweep_or_failure, tasks, "Horizons")))
    failures = {years: one for years, one in done.items() if isinstance(one, str)}
    if len(failures) == len(done):
        raise SolveError(f"no horizon was solved. {failures[max(failures)]}")
    return {years: one for years, one in done.items() if not isinstance(one, str)}, failures


def _sweep_or_failure(
    model: Model, rates: Sequence[float], changes: Sequence[dict[str, float]], chain: Chain
) -> list[Solved] | str:
    try:
        return sweep(model, rates, changes, chain)
    except SolveError as error:
        return str(error)


def _spread(chain: Chain, model: Model, rate: float, years: int) -> Spread | None:
    """Solve again for each saved draw, as if it were known to be the truth."""
    if (draws := model.saved_draws()) is None:
        return None
    cases = [(model.at_draw(row), rate) for row in draws.head(DRAWS_SOLVED).to_dict("records")]
    paths = chain.in_parts(Chain.those_solved, cases, DRAWS_PER_TASK, "Draws")
    if not paths:
        raise SolveError(f"{model.name}: no optimum was found for any of the saved draws.")
    ends = partial(np.percentile, q=[2.5, 97.5], axis=0)
    values = {
        name: ends([head(path, years).decided[name] for path in paths]) for name in paths[0].values
    }
    return Spread(values, ends([path.npv for path in paths]), len(cases), len(cases) - len(paths))
