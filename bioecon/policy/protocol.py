"""The two forms of a policy, which maps what the manager sees to this year's controls.

A `Rule` does so in expressions, which are compiled into the year's loop. Any other `Policy` is
called from Python once in each period, for all replicates together, by a `Stepper`.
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

# Turns an expression in the true states into the one that the manager sees, with observation error.
Seen = Callable[[sp.Expr], sp.Expr]
# Adds its steps to a year, and returns the wanted value of each control, by name.
Rule = Callable[[Year, Seen], dict[str, sp.Expr]]


class NoValue(SolveError):
    """The error for a rule that is undefined in some year, which never counts as a harvest of 0."""

    def __init__(self, year: int, cause: str = "") -> None:
        super().__init__(year, cause)

    def __str__(self) -> str:
        year, cause = self.args
        when = year or "the first year"
        if cause:
            return f"the rule has no value in {when}, as {cause}."
        return (
            f"the rule has no value in {when}. Look for a log, a root or a division of zero or "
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
    """A `Rule` that follows a `Policy`, by stopping the compiled loop in each period to ask it.

    The policy sees the `lags` given, or else those that the equations use. With no `policy`, the
    stepper serves only to show a procedure the states, through `observe`. It must be called as a
    rule, which tells it the model's names, before any other method is used.
    """

    def __init__(self, policy: Policy | None, lags: Mapping[str, int] | None = None) -> None:
        self.policy = policy
        self._lags = lags

    def __call__(self, year: Year, seen: Seen) -> dict[str, sp.Expr]:
        """Compile what the policy sees, and return the input symbols that carry its choices."""
        equations = year.equations
        all_series = equations.names.spec.series
        series_names = [name for name, series in all_series.items() if not series.values]
        names = [*equations.state_names, *TIME, *series_names]
        lags = every_lag(self._lags or equations.lags)
        for lag in lags:  # a year remembers the lags that its steps name
            year.let(internal(f"kept {lag.name}"), lag)
        symbols = [*map(sp.Symbol, names), *lags]
        self._observed_names = [symbol.name for symbol in symbols]
        self._controls = equations.control_names
        self._observations = Tape([seen(symbol) for symbol in symbols], year.steps)
        return {name: internal(f"chosen {name}") for name in self._controls}

    def run(
        self,
        loop: Recurrence,
        values: ChainMap[str, Any],
        years: int,
        runs: int,
        keep: Sequence[int],
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Run the `loop` a period at a time, and return what `Recurrence.run` would.

        The last year is run only to record the final stock, so the policy is not asked in it.
        """
        state = values.new_child()
        records = []
        period_length = Fraction(1, loop.draws)
        for period in range(years * loop.draws):
            year, season = divmod(period, loop.draws)
            if year < years - 1:
                seen = self.observe(loop, state, period, runs)
                state |= self.choose(seen, runs)
            is_recorded = year in keep and season == loop.draws - 1
            kept_rows = [0] if is_recorded else []
            carried, record = loop.run(
                state, period_length, runs, kept_rows, period * period_length
            )
            state |= carried
            records.append(record)
        return carried, np.concatenate(records, axis=1)

    def observe(
        self, loop: Recurrence, state: ChainMap[str, Any], period: int, runs: int
    ) -> dict[str, np.ndarray]:
        """Return what the manager sees, by name, when the `loop` has come to that period."""
        used = set(self._observations.inputs)
        tick = np.array(period * loop.ticks // loop.draws)
        now = {name: loop.series(state, name, tick) for name in loop.yearly & used}
        now |= {name: state[name][period] for name in loop.noisy & used}
        now[OFFSET.name] = period % loop.draws / loop.draws
        observations = self._observations.stacked(state.new_child(now), (runs,))
        return dict(zip(self._observed_names, observations))

    def choose(self, seen: Mapping[str, np.ndarray], runs: int) -> dict[str, np.ndarray]:
        """Ask the policy, and return its controls as the loop's inputs, with an entry for each run.

        Raise InputError unless it gives a number, or such an array, for every control.
        """
        assert self.policy is not None
        wanted = self.policy(seen)
        with suppress(TypeError, ValueError):
            if isinstance(wanted, Mapping) and set(wanted) == set(self._controls):
                inputs = {
                    f"@chosen {name}": np.full(runs, value, dtype=float)
                    for name, value in wanted.items()
                }
                if not np.isnan(list(inputs.values())).any():
                    return inputs
        raise InputError(
            f"the policy returned {quote(wanted)}. Return a number, or an array with one for each "
            f"replicate, for each of {listing(self._controls)}."
        )
