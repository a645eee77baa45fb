"""One year of the decision problem: the state is seen, controls are chosen, and shocks fall.

The state x is the model's states and then its lags. A year is the simulation's own, so a policy
is worth here what it earns there. Most shocks multiply a stock after the decision, x' = Z y, and
E V(Z y) is then one function of y for the whole grid. Any other shock is summed over here.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.compile.pointwise import tape_at_points
from bioecon.compile.tape import tape_of
from bioecon.dynamics.scales import scales_of
from bioecon.dynamics.year import FORCE, Span, Year
from bioecon.errors import InputError
from bioecon.model.distributions import Distribution
from bioecon.model.equations import Constraint
from bioecon.model.shocks import IMPLEMENTATION, Risk, shock_noise
from bioecon.model.time import Continuous
from bioecon.model.variables import every_lag, internal, lagged, names_in
from bioecon.optimum.bellman.choices import Choices

# Adds its steps to a year, and gives the controls that it wants.
FixedRule = Callable[[Year], Mapping[str, sp.Expr]]
NODES = {1: 11, 2: 7, 3: 5}  # for each of so many shocks that are summed over here; or else 3
_NORMAL = Distribution("normal", (0.0, 1.0))


class Outcome(NamedTuple):
    payoff: np.ndarray  # [outcome, point]; NaN counts as minus infinity
    following: np.ndarray  # [dimension, outcome, point], before the stocks' multipliers
    controls: np.ndarray  # [control, outcome, point], as taken
    breach: np.ndarray  # [point], of limits that could not be kept


class Stage:
    """With a `rule` nothing is chosen, and Bellman's equation gives that rule's value."""

    def __init__(
        self,
        risk: Risk,
        rate: float,
        horizon: int | None,
        constraints: Sequence[Constraint] = (),
        rule: FixedRule | None = None,
        yearly: bool = False,
    ) -> None:
        """In continuous time a control is held briefly; if `yearly`, or under shocks, a year."""
        self.risk = risk
        self.constraints = constraints
        self.model = model = risk.model
        equations, time, self.split = model.equations, model.time(rate), 1  # stages in a period
        year = Year(equations)
        self.is_brief = time.is_continuous and not (
            yearly or rule or risk.shocks or risk.implementation_sd
        )
        if self.is_brief and isinstance(time, Continuous):
            self.split = time.pace
            year = Year(equations, 1 / time.pace, time.pace)
        self.time = replace(time, steps=time.steps * self.split)
        self.horizon = horizon = horizon and horizon * self.split
        plain = {
            state.name for state in equations.states if state.lower == 0 and state.upper is None
        }
        inner = {name: one for name, one in risk.shocks.items() if name not in plain}
        shocks = {name: one.of(shock_noise(name)) for name, one in inner.items()}
        for name in sorted(shocks.keys() & model.parameters.keys()):
            year.let(sp.Symbol(name), shocks[name])
        wanted = (
            rule(year)
            if rule
            else {name: internal(f"chosen {name}") for name in equations.control_names}
        )
        year.harvest(risk.implemented(wanted), shocks)
        stated = [c.expression for c in (*equations.constraints, *constraints)]
        self.lags = year.lags(stated)
        lags = every_lag(self.lags)
        self.symbols: list[sp.Symbol] = [*(state.symbol for state in equations.states), *lags]
        self.names = [symbol.name for symbol in self.symbols]
        if len(self.names) > limits.POLICY_STATES:
            has_trends = not horizon and not {*equations.state_names} <= equations.controlled
            raise InputError(
                f"{model.name}: a policy takes at most {limits.POLICY_STATES} states, lags "
                f"included, and this has {len(self.names)}. Use `tune` to find the best rule of a "
                "given form." + " Over a finite `horizon`, trends do not count." * has_trends
            )
        motion = [
            *map(year.closing, year.following.values()),
            *(lagged(s.variable, s.years - 1) for s in lags),
        ]
        taken = [year.opening(control.symbol) for control in equations.controls]
        self._tape = year.function([year.earned(), *motion, *taken])
        self.scales = scales_of(model)
        self.choices = (
            None if rule else Choices(model, constraints, self.scales, self.time, self.names)
        )
        self.multipliers = {
            k: risk.shocks[n] for k, n in enumerate(self.names) if n in plain & {*risk.shocks}
        }
        self._inner = {shock_noise(name).name: one for name, one in inner.items()}
        self._inner |= {IMPLEMENTATION.name: _NORMAL} if risk.implementation_sd else {}
        self._noise, self.chances = self._quadrature()
        bounds = [b for v in equations.variables for b in (v.lower, v.upper) if b is not None]
        used = {*self._tape.inputs, *names_in(*stated, *bounds)}
        self.clocks = sorted(used & equations.names.clocks)
        self._yearly = model.inputs((horizon or 0) + 1, horizon, self.time.years(1))
        constants = (used | names_in(equations.scrap or sp.S.Zero)) & equations.names.constants
        self._constants = {name: model.values()[name] for name in constants | {*model.parameters}}
        self._constants[FORCE.name] = time.force

    @property
    def is_random(self) -> bool:
        return bool(self.multipliers or self._inner)

    @property
    def size(self) -> int:
        """How many controls there are to choose."""
        return len(self.choices.scan) if self.choices else 0

    def _quadrature(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        count = NODES.get(sum(one.family != "bernoulli" for one in self._inner.values()), 3)
        rules = [one.quadrature(count) for one in self._inner.values()]
        if math.prod(len(weights) for _, weights in rules) > limits.POLICY_OUTCOMES:
            raise InputError(
                f"{self.model.name}: there are too many shocks to sum over. Use `tune` to find the "
                "best rule of a given form."
            )
        nodes = np.array([*itertools.product(*(noise for noise, _ in rules))]).T
        chances = np.array(
            [math.prod(ws) for ws in itertools.product(*(w for _, w in rules))], float
        )
        return {n: row[chances > 0, None] for n, row in zip(self._inner, nodes)}, chances[
            chances > 0
        ]

    def known(self, x: np.ndarray, year: int) -> dict[str, Any]:
        """All names' values in the state x [dimension, point], in that year of the horizon."""
        now = {name: series[min(year, len(series) - 1)] for name, series in self._yearly.items()}
        return self._constants | now | dict(zip(self.names, x))

    def decided(self, x: np.ndarray, t: np.ndarray, year: int) -> np.ndarray:
        """The controls [control, point] for `t`, before any error in taking them."""
        if self.choices is None:
            return self.quiet_outcome(x, t, year).controls[:, 0]
        return self.choices.at(self.known(x, year), x, t).controls

    def outcome(
        self, x: np.ndarray, t: np.ndarray, year: int, noise: Mapping[str, Any] | None = None
    ) -> Outcome:
        """Of each point's own `noise`, or else of every node of the quadrature."""
        known = self.known(x, year)
        varying = {**dict(zip(self.names, x)), **(self._noise if noise is None else noise)}
        breach = np.zeros(x.shape[1])
        if self.choices:
            controls, _, breach = self.choices.at(known, x, t)
            for name, row in zip(self.model.equations.control_names, controls):
                varying[name] = varying[f"@chosen {name}"] = row
        shape = (len(self.chances) if noise is None else 1, x.shape[1])
        if isinstance(self._tape, Span):
            found = self._tape.stacked(known | varying, shape)
        else:
            found = tape_at_points(self._tape, known | varying, [*varying], shape)
        payoff = np.where(found[0] < np.inf, found[0], -np.inf)
        return Outcome(payoff, found[1 : len(x) + 1], found[len(x) + 1 :], breach)

    def quiet_outcome(self, x: np.ndarray, t: np.ndarray, year: int) -> Outcome:
        """With no noise in any shock."""
        return self.outcome(x, t, year, dict.fromkeys(self._noise, 0.0))

    def step(self, x: np.ndarray, t: np.ndarray, year: int, random: np.random.Generator) -> Outcome:
        """With drawn shocks, multipliers included."""
        noise = {name: one.noise(random, x.shape[1]) for name, one in self._inner.items()}
        outcome = self.outcome(x, t, year, noise)
        for k, one in self.multipliers.items():
            outcome.following[k] *= np.maximum(one.draw(random, x.shape[1]), 0)
        return outcome

    def scrap(self, x: np.ndarray) -> np.ndarray:
        scrap = tape_of(self.model.equations.scrap or sp.S.Zero)
        return scrap.stacked(self.known(x, self.horizon or 0), x.shape[1:])[0]

    @cached_property
    def start(self) -> np.ndarray:
        found = self.model.starting_values(self.model.values(), self.lags)
        return np.array([found[name] for name in self.names], dtype=float)
