"""The compiled loop over the periods of a `Shooting` run, and the layout of its memory."""

from dataclasses import dataclass
from functools import lru_cache

from bioecon.compile.adjoint import Block, Cell, Compiled, Loop
from bioecon.compile.tape import Tape
from bioecon.dynamics.shooting_period import (
    PERIOD_PENALTY,
    SCRAP_WEIGHT,
    WEIGHT,
    PeriodFormulas,
    in_next_period,
    limit_applies,
    share_of,
)
from bioecon.model.equations import Constraint, Equations
from bioecon.model.variables import every_lag, lagged, longest_lags, name_and_lag

# Places in the loop's memory. The value itself is at 0.
PERIOD_COUNT = 1
FIRST_CONSTANT = 2


@dataclass(frozen=True)
class Layout:
    """A compiled loop over periods, and where it keeps each name in its memory.

    The memory holds the value, the number of periods, the `constants`, and then a table. The table
    has a row for each period and one for the end, after `lag_rows` for the time before the start.
    Its columns are the variables, the shares, and then whatever else changes with time.
    """

    compiled: Compiled
    constants: list[str]
    columns: dict[str, int]
    active_columns: int  # how many hold variables and shares, by which derivatives are taken
    lags: dict[str, int]  # the longest of each variable
    dates: dict[str, tuple[str, int]]  # the column of each name, and how many rows back
    carried: list[str]  # the states and the lags
    tape: Tape  # the same period for arrays: its gain, and then what is carried

    @property
    def table_start(self) -> int:
        """The place in memory at which the table begins."""
        return FIRST_CONSTANT + len(self.constants)

    @property
    def width(self) -> int:
        """The number of columns in the table."""
        return len(self.columns)

    @property
    def lag_rows(self) -> int:
        """The number of rows before that of the first period."""
        return max(self.lags.values(), default=0)


@lru_cache(maxsize=32)
def compiled_loop(equations: Equations, limits: tuple[Constraint, ...]) -> Layout:
    """Lay one period's names out in memory, and compile the loop over periods."""
    period = PeriodFormulas(equations, limits)
    symbols = Tape([period.gain, *period.results.values()], period.steps).symbols
    stated_lags = [lagged(name, longest) for name, longest in equations.lags.items()]
    lags = longest_lags([*symbols, *stated_lags])
    lag_rows = max(lags.values(), default=0)

    share_names = [share_of(control).name for control in equations.controls]
    active = [*equations.variable_names, *share_names]
    in_force = [limit_applies(k) for k in range(len(limits))]
    by_period = [WEIGHT, SCRAP_WEIGHT, PERIOD_PENALTY, *in_force]
    names = [*active, *sorted(equations.names.time_inputs), *(symbol.name for symbol in by_period)]
    columns = {name: k for k, name in enumerate(names)}

    dates = {symbol.name: name_and_lag(symbol) for symbol in symbols}
    dates |= {name: (name, 0) for name in names}
    dates |= {in_next_period(name).name: (name, -1) for name in names}
    dates |= {lag.name: name_and_lag(lag) for lag in every_lag(lags)}
    constants = [symbol.name for symbol in symbols if dates[symbol.name][0] not in columns]

    def cell(key: str) -> Cell:
        """Return where `key` lies in the first period, and how far it moves with each period."""
        name, lag = dates[key]
        if name not in columns:
            return Cell(FIRST_CONSTANT + constants.index(name), is_data=True)
        table_start = FIRST_CONSTANT + len(constants)
        place = table_start + (lag_rows - lag) * len(columns) + columns[name]
        return Cell(place, outer=len(columns), is_data=name not in active)

    reads = {symbol.name: cell(symbol.name) for symbol in symbols}
    writes = [(cell(name), value) for name, value in period.results.items()]
    block = Block(reads, writes, period.gain, period.steps)
    compiled = Compiled([Loop(Cell(PERIOD_COUNT), [block])], optimised=False)

    carried = {name: period.results[in_next_period(name).name] for name in equations.state_names}
    carried |= {lag.name: lagged(lag.variable, lag.years - 1) for lag in every_lag(lags)}
    return Layout(
        compiled=compiled,
        constants=constants,
        columns=columns,
        active_columns=len(active),
        lags=lags,
        dates=dates,
        carried=list(carried),
        tape=Tape([period.gain, *carried.values()], period.steps),
    )
