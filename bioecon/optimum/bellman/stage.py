"""One year of the decision problem: the state is seen, controls are chosen, and shocks fall.

The state x is the model's states and then its lags. A year is the simulation's own, so a policy
is worth here what it earns there. Most shocks multiply a stock after the decision, x' = Z y, and
E V(Z y) is then one function of y for the whole grid, which `operator` computes. Any other shock is
summed over here, by quadrature.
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

# A rule adds its own steps to a year, and returns the controls that it wants.
FixedRule = Callable[[Year], Mapping[str, sp.Expr]]
NODES = {1: 11, 2: 7, 3: 5}  # of the quadrature for each shock, by the number of continuous ones
FEWEST_NODES = 3  # with more shocks than that
_NORMAL = Distribution("normal", (0.0, 1.0))


class Outcome(NamedTuple):
    """What a choice leads to at each point, for each outcome of the shocks that are summed over."""

    payoff: np.ndarray  # [outcome, point]; minus infinity where it has no finite value
    following: np.ndarray  # [dimension, outcome, point], before the stocks' multipliers
    controls: np.ndarray  # [control, outcome, point], as taken
    breach: np.ndarray  # [point], the total by which limits could not be kept


class Stage:
    """A model's year as a function of the state, the choice and the shocks.

    With a `rule` nothing is chosen, and Bellman's equation gives that rule's value.

        names        of the dimensions of the state; `symbols` holds the same as SymPy symbols
        choices      the allowed controls; None with a rule
        multipliers  the shocks that multiply a stock, by its dimension
        chances      the probability of each outcome of the other shocks
        is_brief     whether time is continuous, and a control is held for only part of a year
        split        the number of stages into which each of the model's periods is cut
        horizon      the number of stages; None is for ever
        clocks       the names through which the problem changes with time
    """

    def __init__(
        self,
        risk: Risk,
        rate: float,
        horizon: int | None,
        constraints: Sequence[Constraint] = (),
        rule: FixedRule | None = None,
        yearly: bool = False,
    ) -> None:
        """Compile the year, for a discount `rate` and a `horizon` in the model's periods.

        In continuous time a control is held briefly. It is held for a whole year if `yearly`, with
        a rule, or under shocks.
        """
        model = risk.model
        equations = model.equations
        time = model.time(rate)
        self.risk = risk
        self.model = model
        self.constraints = constraints
        is_held_all_year = yearly or rule or risk.shocks or risk.implementation_sd
        self.is_brief = time.is_continuous and not is_held_all_year
        if self.is_brief and isinstance(time, Continuous):
            self.split = time.pace
            year = Year(equations, 1 / time.pace, time.pace)
        else:
            self.split = 1
            year = Year(equations)
        self.time = replace(time, steps=time.steps * self.split)
        self.horizon = None if horizon is None else horizon * self.split

        # A shock can wait until after the year only if it multiplies a stock with no bound but 0.
        stocks = {
            state.name for state in equations.states if state.lower == 0 and state.upper is None
        }
        summed = {name: shock for name, shock in risk.shocks.items() if name not in stocks}
        _add_decision(year, risk, summed, rule)
        limit_expressions = [limit.expression for limit in (*equations.constraints, *constraints)]
        self.lags = year.lags(limit_expressions)
        lags = every_lag(self.lags)
        self.symbols: list[sp.Symbol] = [*(state.symbol for state in equations.states), *lags]
        self.names = [symbol.name for symbol in self.symbols]
        self._check_dimensions()
        motion = [year.closing(following) for following in year.following.values()]
        motion += [lagged(lag.variable, lag.years - 1) for lag in lags]
        taken = [year.opening(control.symbol) for control in equations.controls]
        self._tape = year.function([year.earned(), *motion, *taken])
        self.scales = scales_of(model)
        self.choices = (
            None if rule else Choices(model, constraints, self.scales, self.time, self.names)
        )

        self.multipliers = {
            k: risk.shocks[name]
            for k, name in enumerate(self.names)
            if name in stocks and name in risk.shocks
        }
        self._summed_shocks = {shock_noise(name).name: shock for name, shock in summed.items()}
        if risk.implementation_sd:
            self._summed_shocks[IMPLEMENTATION.name] = _NORMAL
        self._noise, self.chances = self._quadrature()

        ends = [end for variable in equations.variables for end in (variable.lower, variable.upper)]
        bounds = [end for end in ends if end is not None]
        used = {*self._tape.inputs, *names_in(*limit_expressions, *bounds)}
        self.time_inputs = sorted(used & equations.names.time_inputs)
        self._series = model.inputs((self.horizon or 0) + 1, self.horizon, self.time.years(1))
        constants = (used | names_in(equations.scrap or sp.S.Zero)) & equations.names.constants
        self._constants = {name: model.values()[name] for name in constants | {*model.parameters}}
        self._constants[FORCE.name] = time.force

    def _check_dimensions(self) -> None:
        """Raise InputError if the state has too many dimensions for a grid."""
        if len(self.names) <= limits.POLICY_STATES:
            return
        equations = self.model.equations
        message = (
            f"{self.model.name}: a policy takes at most {limits.POLICY_STATES} states, lags "
            f"included, and this has {len(self.names)}. Use `tune` to find the best rule of a "
            "given form."
        )
        if not self.horizon and not set(equations.state_names) <= equations.controlled:
            message += " Over a finite `horizon`, trends do not count."
        raise InputError(message)

    @property
    def is_random(self) -> bool:
        """Whether there is any shock, or any error in taking the controls."""
        return bool(self.multipliers or self._summed_shocks)

    @property
    def size(self) -> int:
        """The number of controls that there are to choose."""
        return len(self.choices.scan) if self.choices else 0

    def _quadrature(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return each summed shock's noise [outcome, 1], and the chance of each outcome.

        The outcomes are the possible combinations of the shocks' nodes. With no shock there is one.
        """
        shocks = self._summed_shocks.values()
        continuous = sum(shock.family != "bernoulli" for shock in shocks)
        rules = [shock.quadrature(NODES.get(continuous, FEWEST_NODES)) for shock in shocks]
        nodes = [noise for noise, _ in rules]
        weights = [chances for _, chances in rules]
        if math.prod(map(len, weights)) > limits.POLICY_OUTCOMES:
            raise InputError(
                f"{self.model.name}: there are too many shocks to sum over. Use `tune` to find the "
                "best rule of a given form."
            )
        noises = np.array(list(itertools.product(*nodes))).T  # [shock, outcome]
        chances = np.array([math.prod(factors) for factors in itertools.product(*weights)], float)
        is_possible = chances > 0
        by_name = {name: row[is_possible, None] for name, row in zip(self._summed_shocks, noises)}
        return by_name, chances[is_possible]

    def known(self, x: np.ndarray, year: int) -> dict[str, Any]:
        """Return the values of the constants, of that year's series, and of the states x."""
        now = {name: series[min(year, len(series) - 1)] for name, series in self._series.items()}
        return self._constants | now | dict(zip(self.names, x))

    def controls(self, x: np.ndarray, shares: np.ndarray, year: int) -> np.ndarray:
        """Return the controls [control, point] that the `shares`, or else the rule, decide on.

        They are as intended, before any error in taking them.
        """
        if self.choices is None:
            return self.quiet_outcome(x, shares, year).controls[:, 0]
        return self.choices.at(self.known(x, year), x, shares).controls

    def outcome(
        self, x: np.ndarray, shares: np.ndarray, year: int, noise: Mapping[str, Any] | None = None
    ) -> Outcome:
        """Return what the `shares` lead to from the states x, at every node of the quadrature.

        If each point is given its own `noise`, there is only that one outcome.
        """
        values = self.known(x, year)
        varying = {**dict(zip(self.names, x)), **(self._noise if noise is None else noise)}
        breach = np.zeros(x.shape[1])
        if self.choices:
            controls, _, breach = self.choices.at(values, x, shares)
            for name, row in zip(self.model.equations.control_names, controls):
                varying[name] = row
                varying[f"@chosen {name}"] = row
        shape = (len(self.chances) if noise is None else 1, x.shape[1])
        if isinstance(self._tape, Span):
            outputs = self._tape.stacked(values | varying, shape)
        else:
            outputs = tape_at_points(self._tape, values | varying, list(varying), shape)
        payoff = np.where(outputs[0] < np.inf, outputs[0], -np.inf)
        first_control = 1 + len(x)
        return Outcome(payoff, outputs[1:first_control], outputs[first_control:], breach)

    def quiet_outcome(self, x: np.ndarray, shares: np.ndarray, year: int) -> Outcome:
        """Return the one outcome in which the noise of every shock is 0."""
        return self.outcome(x, shares, year, dict.fromkeys(self._noise, 0.0))

    def drawn_outcome(
        self, x: np.ndarray, shares: np.ndarray, year: int, random: np.random.Generator
    ) -> Outcome:
        """Return one random outcome at each point. Its states include the multipliers' effect."""
        count = x.shape[1]
        noise = {name: shock.noise(random, count) for name, shock in self._summed_shocks.items()}
        outcome = self.outcome(x, shares, year, noise)
        for k, multiplier in self.multipliers.items():
            outcome.following[k] *= np.maximum(multiplier.draw(random, count), 0)
        return outcome

    def scrap(self, x: np.ndarray) -> np.ndarray:
        """Return the scrap value of the states x at the horizon, which is 0 if none is stated."""
        scrap = tape_of(self.model.equations.scrap or sp.S.Zero)
        return scrap.stacked(self.known(x, self.horizon or 0), x.shape[1:])[0]

    @cached_property
    def start(self) -> np.ndarray:
        """The initial state, with an entry for each dimension."""
        values = self.model.starting_values(self.model.values(), self.lags)
        return np.array([values[name] for name in self.names], dtype=float)


def _add_decision(
    year: Year, risk: Risk, summed: Mapping[str, Distribution], rule: FixedRule | None
) -> None:
    """Add to the `year` the `rule`'s controls, or else chosen ones, and the `summed` shocks."""
    model = risk.model
    shocks = {name: shock.of(shock_noise(name)) for name, shock in summed.items()}
    for name in sorted(shocks.keys() & model.parameters.keys()):
        year.let(sp.Symbol(name), shocks[name])
    if rule:
        wanted = rule(year)
    else:
        wanted = {name: internal(f"chosen {name}") for name in model.equations.control_names}
    year.harvest(risk.implemented(wanted), shocks)
