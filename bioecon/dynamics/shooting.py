"""The present value of a simulated path as a function of its controls, with its gradient.

This is single shooting. A simulated path always obeys the equations, and its gradient, by the
adjoint method, costs about one more simulation. Each control is a share, from 0 to 1, of the range
that it has once the controls before it are known. A limit that is linear in its last control
narrows that range. Any breach of another is penalised:

    value = sum over t of weight_t (payoff_t - PENALTY scale sum of (breach/size)^2).

In continuous time a period is one Runge-Kutta step, through which the controls are held.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from bioecon.dynamics.scales import Scales, spreads_of
from bioecon.dynamics.shooting_loop import FIRST_CONSTANT, PERIOD_COUNT, compiled_loop
from bioecon.dynamics.shooting_period import (
    BREACH_COST,
    PERIOD_PENALTY,
    SCRAP_WEIGHT,
    WEIGHT,
    in_next_period,
    limit_applies,
    limit_size,
    linear_range,
)
from bioecon.model.equations import Constraint
from bioecon.model.model import Model
from bioecon.model.variables import internal
from bioecon.numerics import tolerances

PENALTY = 1e3  # times the payoff's scale: the cost of a breach as large as the limit's own size
OFF_BOUND = 1e-7  # shares keep this far from 0 and 1 if a slope is wanted, as a root has none there
LINEAR_RANGE = 10  # times a control's scale: up to about this, equal shares are equal amounts


@dataclass(frozen=True)
class Run:
    """A simulated path, with the shares that chose its controls and its present value."""

    shares: np.ndarray  # [period, control]
    value: float  # less the penalty
    penalty: float  # for breached limits, in present value
    series: np.ndarray  # [variable, period], with a last column for the final stock
    weights: np.ndarray  # of each period in the value
    is_penalised: bool  # by more than rounding
    sizes: np.ndarray  # each variable's largest value, but at least a thousandth of its scale
    stocks: np.ndarray  # the rows of `series` that are states

    def distance(self, other: np.ndarray) -> float:
        """Return how far this path is from `other`, in the variable that differs most.

        The measure is the discount-weighted mean gap, over the variable's size. `other`
        [variable, period] may have only the first variables, and the first periods.
        """
        count = len(other)
        periods = min(other.shape[1], len(self.weights))
        gaps = np.abs(self.series[:count, :periods] - other[:, :periods])
        weights = self.weights[:periods]
        return float((gaps @ weights / self.sizes[:count]).max() / weights.sum())


class Shooting:
    """A compiled simulation of so many periods, with its own memory. Call `select` before any run.

    `limits` has the bounds, and then any constraints. `terminal` has the values at which the path
    must end. The scrap value counts only with `has_scrap`.
    """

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
        """Compile the loop, and fill its memory with all that does not depend on the shares."""
        equations = model.equations
        self.model = model
        self._scales = scales
        self._clocks = equations.names.time_inputs
        # Terminal values are constants of the loop, so that one compiled loop serves any of them.
        all_limits = list(limits)
        targets: dict[str, float] = {}
        for symbol, value in terminal.items():
            target = internal(f"end {symbol.name}")
            all_limits.append(Constraint("", symbol - target, equality=True, final=True))
            targets[target.name] = value

        layout = compiled_loop(equations, tuple(all_limits))
        self._layout = layout
        row_count = layout.lag_rows + periods + 1
        self._values = np.zeros(layout.table_start + row_count * layout.width)
        self._adjoints = np.zeros_like(self._values)
        # Views [row, column] of the same memory. A slope is the value's derivative by that cell.
        self._table = self._values[layout.table_start :].reshape(-1, layout.width)
        self._slopes = self._adjoints[layout.table_start :].reshape(-1, layout.width)
        self._share_columns = slice(len(equations.variables), layout.active_columns)

        self._write_constants(all_limits, targets)
        self.weights = self._write_inputs(rate, periods, all_limits, has_scrap)  # of each period
        for name, value in model.starting_values(model.values(), layout.lags).items():
            variable, lag = layout.dates[name]
            self._table[layout.lag_rows - lag, layout.columns[variable]] = value

    def _write_constants(self, limits: Sequence[Constraint], targets: Mapping[str, float]) -> None:
        """Store the parameters, the terminal `targets`, and the sizes of variables and limits."""
        model = self.model
        scales = self._scales
        layout = self._layout
        values = model.values().plus({BREACH_COST.name: PENALTY * scales.payoff, **targets})
        for variable, size in zip(model.equations.variables, scales.variables):
            values[linear_range(variable).name] = LINEAR_RANGE * size
        sizes = spreads_of(model, scales, [limit.expression for limit in limits], values)
        values |= {limit_size(k).name: size for k, size in enumerate(sizes)}
        constants = [values[name] for name in layout.constants]
        self._values[FIRST_CONSTANT : layout.table_start] = constants

    def _write_inputs(
        self, rate: float, periods: int, limits: Sequence[Constraint], has_scrap: bool
    ) -> np.ndarray:
        """Store each period's time, series, weights and limits in force. Return the weights."""
        model = self.model
        layout = self._layout
        time = model.time(rate)
        cuts = time.cuts
        starts = np.arange(periods + 1) / cuts  # in the model's own periods
        payoff_dates = starts + time.payoff_date / cuts
        weights = time.weight(payoff_dates[:-1]) / cuts
        scrap_weight = time.weight(starts[-1]) if has_scrap else 0.0
        is_last = np.arange(periods + 1) == periods - 1

        columns = model.inputs_at(time.years(payoff_dates), needed=periods)
        columns[WEIGHT.name] = np.append(weights, 0)
        columns[SCRAP_WEIGHT.name] = np.where(is_last, scrap_weight, 0.0)
        for k, limit in enumerate(limits):
            if limit.final:
                is_in_force = is_last
            elif model.equations.is_on_a_decision(limit):
                is_in_force = starts >= model.first_period(limit)
            else:  # a limit on the stock alone applies at the period's end
                is_in_force = starts + 1 / cuts >= model.first_period(limit)
            columns[limit_applies(k).name] = is_in_force
        for name in columns.keys() & layout.columns.keys():
            self._table[layout.lag_rows :, layout.columns[name]] = columns[name]
        return weights

    def select(self, first: int, end: int) -> None:
        """Make later runs cover only the periods from `first` up to `end`.

        They start from the stock that the last run had in the period `first`.
        """
        layout = self._layout
        self._periods = slice(first, end)
        self._rows = slice(layout.lag_rows + first, layout.lag_rows + end)
        self._values[PERIOD_COUNT] = end - first
        self._simulate = layout.compiled.bound(self._values, self._adjoints, first * layout.width)

    def value(self, shares: np.ndarray) -> float:
        """Simulate the `shares` [period, control], and return their value. It may be NaN."""
        self._table[self._rows, self._share_columns] = shares
        return self._simulate()

    def gradient(self) -> np.ndarray:
        """Return the last `value`'s gradient in its shares, as a view that the next overwrites."""
        return self._slopes[self._rows, self._share_columns]

    def run(self, shares: np.ndarray) -> Run:
        """Simulate the `shares` [period, control], and return a copy of the whole path."""
        value = self.value(shares)
        equations = self.model.equations
        state_count = len(equations.states)
        rows = self._table[self._rows.start : self._rows.stop + 1]
        series = rows[:, : len(equations.variables)].T.copy()
        series[state_count:, -1] = series[state_count:, -2]  # the controls keep their last values
        weights = self.weights[self._periods]
        penalty = weights @ rows[:-1, self._layout.columns[PERIOD_PENALTY.name]]
        largest = np.abs(series[:, :-1]).max(axis=1)
        return Run(
            shares=shares.copy(),
            value=value,
            penalty=penalty,
            series=series,
            weights=weights,
            is_penalised=bool(penalty > tolerances.ZERO * self._scales.payoff * weights[0]),
            sizes=np.maximum(largest, tolerances.FADED * self._scales.variables),
            stocks=series[:state_count],
        )

    def prices(self, shares: np.ndarray) -> np.ndarray:
        """Return what a unit of each state adds to the value of `shares`, summed over the periods.

        A period in which that has no finite value is left out.
        """
        self.value(np.clip(shares, OFF_BOUND, 1 - OFF_BOUND))
        slopes = self._slopes[self._rows, : len(self.model.equations.states)]
        return np.where(np.isfinite(slopes), slopes, 0.0).sum(axis=0)

    def opening(self) -> np.ndarray:
        """Return the states, and then the lags, in the first selected period, as [name, 1]."""
        layout = self._layout
        stocks = []
        for name in layout.carried:
            variable, lag = layout.dates[name]
            stocks.append(self._table[self._rows.start - lag, layout.columns[variable]])
        return np.array(stocks)[:, None]

    def advance(
        self, period: int, stocks: np.ndarray, choices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Advance many paths by one period, each under each of the `choices` [choice, control].

        `stocks` is [name, path], with the names as in `opening`, and a choice is a set of shares.
        `period` counts from the first selected one. Return what the period adds to the value, as
        [path, choice], and the next stocks, as [name, path and choice].
        """
        layout = self._layout
        row = self._table[self._rows.start + period]
        next_row = self._table[self._rows.start + period + 1]
        share_names = list(layout.columns)[self._share_columns]
        inputs = dict(zip(layout.constants, self._values[FIRST_CONSTANT : layout.table_start]))
        inputs |= dict(zip(layout.columns, row))
        for name in self._clocks:
            inputs[in_next_period(name).name] = next_row[layout.columns[name]]
        inputs |= dict(zip(layout.carried, stocks[:, :, None]))
        inputs |= dict(zip(share_names, choices.T))
        outputs = layout.tape.stacked(inputs, (stocks.shape[1], len(choices)))
        return outputs[0], outputs[1:].reshape(len(stocks), -1)
