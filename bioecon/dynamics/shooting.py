"""The present value of a simulated path as a function of its controls, with its gradient.

A simulated path always obeys the equations, and its gradient costs about one more simulation. Each
control is a share, from 0 to 1, of the range that it has once the controls before it are known. A
limit that is linear in its last control narrows that range. Any breach of another is penalised:

    value = sum over t of weight_t (payoff_t - PENALTY scale sum of (breach/size)^2).

In continuous time a period is one Runge-Kutta step, through which the controls are held.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from bioecon.dynamics.scales import Scales, spreads_of
from bioecon.dynamics.shooting_loop import (
    BREACH,
    COST,
    IS_LAST,
    SCRAP_WEIGHT,
    WEIGHT,
    applies,
    compiled_loop,
    next_of,
    size_of,
    stretch_of,
)
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.variables import (
    internal,
)
from bioecon.numerics import tolerances

PENALTY = 1e3
OFF_BOUND = 1e-7  # shares keep this far from 0 and 1 if a slope is wanted, as a root has none there
STRETCH = 10  # times a control's scale: up to about this, equal shares are equal amounts


@dataclass(frozen=True)
class Run:
    shares: np.ndarray  # [period, control]
    value: float  # less the penalty
    penalty: float
    series: np.ndarray  # [variable, period], with a last column for the final stock
    weights: np.ndarray  # of each period in the value
    is_penalised: bool  # by more than rounding
    sizes: np.ndarray  # of each variable
    stocks: np.ndarray  # the rows of `series` that are states

    def distance(self, other: np.ndarray) -> float:
        """The weighted mean gap, for its size, of the variable that differs most.

        `other` [variable, period] may have only the first variables, and the first periods.
        """
        count = len(other)
        periods = min(other.shape[1], len(self.weights))
        gaps = np.abs(self.series[:count, :periods] - other[:, :periods])
        weights = self.weights[:periods]
        return float((gaps @ weights / self.sizes[:count]).max() / weights.sum())


class Shooting:
    """Runs of so many periods. `limits` has the bounds, and then any constraints."""

    def __init__(
        self,
        model: Model,
        rate: float,
        periods: int,
        limits: Sequence[Constraint],
        scales: Scales,
        has_scrap: bool,
        terminal: Mapping[sp.Symbol, float],
    ) -> None:
        equations = model.equations
        time = model.time(rate)
        self.model = model
        self._scales = scales
        ends = {symbol: internal(f"end {symbol.name}") for symbol in terminal}
        limits = [*limits, *(Constraint("", s - end, True, final=True) for s, end in ends.items())]
        self._program = program = compiled_loop(equations, tuple(limits))
        self._values = np.zeros(program.head + (program.reach + periods + 1) * program.width)
        self._adjoints = np.zeros_like(self._values)
        self._total = program.compiled.bound(self._values, self._adjoints)
        self._table = self._values[program.head :].reshape(-1, program.width)
        self._slopes = self._adjoints[program.head :].reshape(-1, program.width)
        self._shares = slice(len(equations.variables), program.varying)
        self._clocks = equations.names.clocks
        self._first = 0
        self._periods = periods

        values = model.values().plus({COST.name: PENALTY * scales.payoff})
        for variable, size in zip(equations.variables, scales.variables):
            values[stretch_of(variable).name] = STRETCH * size
        for symbol, end in ends.items():
            values[end.name] = terminal[symbol]
        sizes = spreads_of(model, scales, [limit.expression for limit in limits], values)
        values |= {size_of(k).name: size for k, size in enumerate(sizes)}
        self._values[2 : program.head] = [values[name] for name in program.constants]

        cuts = time.cuts
        starts = np.arange(periods + 1) / cuts  # in the model's own periods
        middles = starts + time.payoff_date / cuts
        self.weights = time.weight(middles[:-1]) / cuts
        is_last = np.arange(periods + 1) == periods - 1
        columns = model.inputs_at(time.years(middles), needed=periods)
        columns[WEIGHT.name] = np.append(self.weights, 0)
        columns[IS_LAST.name] = is_last
        columns[SCRAP_WEIGHT.name] = is_last * has_scrap * time.weight(starts[-1])
        for k, limit in enumerate(limits):
            judged = starts + (not equations.is_on_a_decision(limit)) / cuts
            is_in_force = is_last if limit.final else judged >= model.first_period(limit)
            columns[applies(k).name] = is_in_force
        for name in columns.keys() & program.columns.keys():
            self._table[program.reach :, program.columns[name]] = columns[name]
        for name, value in model.starting_values(model.values(), program.lags).items():
            lagged, lag = program.dates[name]
            self._table[program.reach - lag, program.columns[lagged]] = value

    def select(self, first: int, end: int) -> None:
        """From now on run only these periods, from where the last run stood in the `first`."""
        program = self._program
        self._first = first
        self._periods = end - first
        self._values[1] = self._periods
        self._rows = slice(program.reach + first, program.reach + end)
        self._total = program.compiled.bound(self._values, self._adjoints, first * program.width)

    def value(self, shares: np.ndarray) -> float:
        """Of the `shares` [period, control]. It may be NaN."""
        self._table[self._rows, self._shares] = shares
        return self._total()

    def gradient(self) -> np.ndarray:
        """Of the last `value`."""
        return self._slopes[self._rows, self._shares]

    def run(self, shares: np.ndarray) -> Run:
        value = self.value(shares)
        columns = self._program.columns
        rows = self._table[self._rows.start : self._rows.stop + 1]
        series = rows[:, : self._shares.start].T.copy()
        controls = slice(len(self.model.equations.states), None)
        series[controls, -1] = series[controls, -2]
        weights = self.weights[self._first : self._first + self._periods]
        penalty = weights @ rows[:-1, columns[BREACH.name]]
        is_penalised = bool(penalty > tolerances.ZERO * self._scales.payoff * weights[0])
        sizes = np.maximum(
            np.abs(series[:, :-1]).max(axis=1), tolerances.FADED * self._scales.variables
        )
        return Run(
            shares.copy(),
            value,
            penalty,
            series,
            weights,
            is_penalised,
            sizes,
            series[: controls.start],
        )

    def prices(self, shares: np.ndarray) -> np.ndarray:
        """What a unit of each state adds to the value of these `shares`, over all periods."""
        self.value(np.clip(shares, OFF_BOUND, 1 - OFF_BOUND))
        slopes = self._slopes[self._rows, : len(self.model.equations.states)]
        return np.where(np.isfinite(slopes), slopes, 0.0).sum(axis=0)

    def opening(self) -> np.ndarray:
        """The states, and then their lags, in the first period. As [name, path] for one path."""
        program = self._program
        places = (program.dates[name] for name in program.carried)
        return np.c_[[self._table[self._rows.start - k, program.columns[n]] for n, k in places]]

    def advanced(
        self, period: int, stocks: np.ndarray, choices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One period for many paths, each with each of the `choices` of shares [choice, control].

        Gives the gains [path, choice], and the next `stocks` as [name, path and choice].
        """
        program = self._program
        now, later = self._table[self._rows.start + period :][:2]
        known = dict(zip(program.constants, self._values[2 : program.head]))
        known |= dict(zip(program.columns, now))
        known |= {next_of(name).name: later[program.columns[name]] for name in self._clocks}
        known |= dict(zip(program.carried, stocks[:, :, None]))
        known |= dict(zip([*program.columns][self._shares], choices.T))
        found = program.tape.stacked(known, (stocks.shape[1], len(choices)))
        return found[0], found[1:].reshape(len(stocks), -1)
