"""What a policy is: anything that maps what the manager sees to this year's controls.

A `Rule` does so in expressions, which are compiled into the year's loop. Any other `Policy` is
called from Python once a year, for all replicates together.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from bioecon.compile.kernel import Recurrence
from bioecon.compile.tape import Tape
from bioecon.dynamics.ticks import OFFSET
from bioecon.dynamics.year import Year
from bioecon.errors import InputError, SolveError, listing, quote
from bioecon.model.variables import TIME, every_lag, internal

# Adds its steps to a year, and gives the wanted controls. `Seen` turns the true value of an
# expression into the one that the manager sees.
Seen = Callable[[sp.Expr], sp.Expr]
Rule = Callable[[Year, Seen], dict[str, sp.Expr]]


class NoValue(SolveError):
    """A rule that cannot be worked out. It is never taken for a harvest of zero."""

    def __init__(self, year: int, cause: str = "") -> None:
        super().__init__(year, cause)

    def __str__(self) -> str:
        year, cause = self.args
        year = year or "the first year"
        if cause:
            return f"the rule has no value in {year}, as {cause}."
        return (
            f"the rule has no value in {year}. Look for a log, a root or a division of zero or "
            "less, and guard it with max() or where()."
        )


class Policy(Protocol):
    """A function from what is seen in a year to the controls wanted in it.

    `seen` has each state, each lag that the equations use (like `"X[t-1]"`), `t`, `year` and each
    series. States and lags are arrays with an entry for each replicate, and carry any observation
    error. The answer needs a number or such an array for every control.
    """

    def __call__(self, seen: Mapping[str, np.ndarray], /) -> Mapping[str, ArrayLike]: ...


class Stepper:
    """Runs a `Policy` by stopping the compiled loop every year to ask it. It is a `Rule`."""

    def __init__(self, policy: Policy | None, lags: Mapping[str, int] | None = None) -> None:
        """It sees the `lags` given, or else those that the equations use.

        With no `policy`, it only shows a procedure what is `seen`.
        """
        self.policy = policy
        self._lags = lags

    def __call__(self, year: Year, seen: Seen) -> dict[str, sp.Expr]:
        equations = year.equations
        names = [
            *equations.state_names,
            *TIME,
            *(n for n, s in equations.names.spec.series.items() if not s.values),
        ]
        lags = every_lag(self._lags or equations.lags)
        for lag in lags:  # a year remembers the lags that its steps name
            year.let(internal(f"kept {lag.name}"), lag)
        symbols = [*map(sp.Symbol, names), *lags]
        self._names = [s.name for s in symbols]
        self._controls = equations.control_names
        self._seen = Tape([seen(symbol) for symbol in symbols], year.steps)
        return {name: internal(f"chosen {name}") for name in self._controls}

    def run(
        self,
        loop: Recurrence,
        values: ChainMap[str, Any],
        years: int,
        runs: int,
        keep: Sequence[int],
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """As `Recurrence.run`. The last year is only looked at, so the policy is not asked."""
        state = values.new_child()
        records = []
        length = Fraction(1, loop.draws)
        for period in range(years * loop.draws):
            year, part = divmod(period, loop.draws)
            if year < years - 1:
                state |= self.chosen(self.seen(loop, state, period, runs), runs)
            kept = [0] * (year in keep and part == loop.draws - 1)
            carried, record = loop.run(state, length, runs, kept, period * length)
            state |= carried
            records.append(record)
        return carried, np.concatenate(records, axis=1)

    def seen(
        self, loop: Recurrence, state: ChainMap[str, Any], period: int, runs: int
    ) -> dict[str, np.ndarray]:
        """What the manager sees when the `loop` has come to that period."""
        used = {*self._seen.inputs}
        tick = np.array(period * loop.ticks // loop.draws)
        now = {name: loop.series(state, name, tick) for name in loop.yearly & used}
        now |= {name: state[name][period] for name in loop.noisy & used}
        now |= {OFFSET.name: period % loop.draws / loop.draws}
        return dict(zip(self._names, self._seen.stacked(state.new_child(now), (runs,))))

    def chosen(self, seen: Mapping[str, np.ndarray], runs: int) -> dict[str, np.ndarray]:
        assert self.policy is not None
        wanted = self.policy(seen)
        with suppress(TypeError, ValueError):
            if isinstance(wanted, Mapping) and {*wanted} == {*self._controls}:
                found = {f"@chosen {n}": np.full(runs, v, dtype=float) for n, v in wanted.items()}
                if not np.isnan([*found.values()]).any():
                    return found
        raise InputError(
            f"the policy returned {quote(wanted)}. Return a number, or an array with one for each "
            f"replicate, for each of {listing(self._controls)}."
        )
