"""A model run through its recorded catches, for one set of parameters or for a batch of them.

Each year's catch is taken if the stock can supply it, and is cut to what is there if not. Besides
the series that are asked for, a run notes when the stock failed, when an equation had no value,
and the lowest abundance.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bioecon import limits
from bioecon.compile.functions import IfLess, Least
from bioecon.compile.kernel import Recurrence
from bioecon.compile.tape import tape_of
from bioecon.dynamics.taking import controls_for
from bioecon.dynamics.ticks import OPENS
from bioecon.dynamics.year import CUT, UNDEFINED, Year, lags_of
from bioecon.errors import InputError
from bioecon.model.equations import Equations
from bioecon.model.model import Model
from bioecon.model.records import TOTAL, column_symbol
from bioecon.model.time import Continuous
from bioecon.model.variables import YEAR, Lag, internal

NEVER = 1e9  # the year given for an event that does not happen
GREATEST_EFFORT = 1e15  # that is tried in order to take a recorded total

# What each run carries from year to year, for the fields of `Runs`.
_FAILED = internal("failed")
_FIRST_UNDEFINED = internal("first undefined")
_NADIR = internal("nadir")
_NADIR_YEAR = internal("nadir year")
# 1 in the years of the record. The year after them is run only to see its opening stock.
_HAS_CATCH = internal("live")


@dataclass(frozen=True)
class Runs:
    """The outcome of a replay, as arrays with an entry for each run."""

    records: np.ndarray  # [what, year, run]
    failed: np.ndarray  # the first year that the stock did not live to see, or NEVER
    undefined: np.ndarray  # the first year in which an equation had no value, or NEVER
    nadir: np.ndarray  # the lowest abundance at the start of a year
    nadir_year: np.ndarray
    carried: Mapping[str, np.ndarray]  # the states, lags and internal values at the end


def take_catches(year: Year, catches: Iterable[tuple[str, sp.Expr]]) -> None:
    """Add to `year` the harvest of the recorded `catches`.

    Each is the name of a control, or else `TOTAL`, with the expression for its yearly value.
    """
    equations = year.equations
    wanted = {name: catch.xreplace({YEAR: year.date}) for name, catch in catches}
    if wanted.keys() != equations.names.spec.controls.keys():
        wanted = controls_for(year, wanted[TOTAL], GREATEST_EFFORT)
    elif not equations.by_effort:  # a year's catch is spread evenly over it, and an effort is held
        wanted = {name: catch / equations.time.steps for name, catch in wanted.items()}
    year.harvest(wanted)


def _known_state(name: str) -> sp.Symbol:
    """Return the symbol for the value at which a pinned state starts the year."""
    return internal(f"known {name}")


@lru_cache(maxsize=128)
def _recurrence(
    equations: Equations,
    catches: tuple[tuple[str, sp.Expr], ...],
    recorded: tuple[sp.Expr, ...],
    columns: tuple[str, ...],
    pinned: tuple[str, ...],
    moments: tuple[float, ...],
) -> Recurrence:
    """Return the recurrence for one year of a replay.

    `columns` names the inputs that hold the catch record, and `pinned` the states that start each
    year at a given value. The records are `recorded`, and then the abundance at each of the
    `moments`, which are in years from the year's start.
    """
    year = Year(equations, equations.time.steps)
    for name in pinned:
        state = sp.Symbol(name)
        known = _known_state(name)
        year.let(state, IfLess(0, OPENS, known, state) if year.cycle else known)
    abundance = year.let(internal("abundance"), year.opening(equations.abundance))
    recorded += tuple(year.at_moment(moment, equations.abundance) for moment in moments)
    take_catches(year, catches)

    # A stock fails in a year that it begins empty, or in the year after a catch is cut. A cut is
    # no failure if states are pinned, since the next year begins where it is told to.
    date = year.date
    is_cut = sp.S.Zero if pinned else _HAS_CATCH * CUT
    failure_year = IfLess(0, abundance, IfLess(0, is_cut, date + 1, NEVER), date)
    undefined_year = IfLess(0, _HAS_CATCH * UNDEFINED, date, NEVER)
    year.tally(_FAILED, Least(_FAILED, failure_year))
    year.tally(_FIRST_UNDEFINED, Least(_FIRST_UNDEFINED, undefined_year))
    year.tally(_NADIR_YEAR, IfLess(abundance, _NADIR, date, _NADIR_YEAR))
    year.tally(_NADIR, Least(_NADIR, abundance))
    return year.recurrence(
        recorded,
        yearly=[_HAS_CATCH.name, *columns],
        noisy=[_known_state(name).name for name in pinned],
    )


class Replay:
    """A model with its catch record, ready to be run for any parameters.

    Runs cover `years`: from the start to the year after the last catch. A model that was moved on
    from its start goes back there, unless it is to `resume`. States that are `known`, as
    [year, run], start each year at those values.
    """

    def __init__(
        self, model: Model, resume: bool = False, known: Mapping[str, np.ndarray] | None = None
    ) -> None:
        """Check that the record covers the start, and gather the inputs of every year."""
        if not resume:
            model = model.from_start()
        self.model = model
        self.known = known or {}
        history = model.need_history()
        first = history.data.index[0]
        last = history.data.index[-1]
        if model.start > last or (model.start < first and not history.hold_before):
            raise InputError(
                f"{model.name}: the catches cover {first}-{last}, but the problem starts in "
                f"{model.start}. Change `start`."
            )
        self.years = np.arange(model.first_year, last + 2)
        limits.count("the length of the history", len(self.years) - 1, limits.YEARS)

        # Years outside the record repeat its nearest row.
        rows = np.clip(self.years - first, 0, last - first)
        self._columns = {
            column_symbol(name).name: column.to_numpy()[rows]
            for name, column in history.data.items()
        }
        model_inputs = model.inputs(len(self.years), needed=len(self.years) - 1, length=1)
        self.inputs = model_inputs | self._columns
        self.inputs[_HAS_CATCH.name] = (self.years <= last).astype(float)
        self.catches = tuple(history.expressions(model.equations.names).items())
        # What a run records by default. The abundance comes first. Users of one replay append
        # their own expressions, and so share one compiled loop.
        self.series = [model.equations.abundance]
        self._recurrences: dict[tuple, tuple[Recurrence, dict[str, int]]] = {}

    @property
    def steps_in_year(self) -> int:
        """The number of seasons in a year, or in continuous time of Runge-Kutta steps."""
        time = self.model.equations.time
        return time.substeps if isinstance(time, Continuous) else time.steps

    def position(self, year: float, what: str) -> int:
        """Return the index of `year` in `years`. `what` names it in the error if it has none."""
        if not (self.years[0] <= year <= self.years[-1] and float(year).is_integer()):
            raise InputError(
                f"{what} is {year:g}, but the catches give the stock for {self.years[0]}-"
                f"{self.years[-1]} only. Use one of those years, extend the catch file, or use "
                '`missing="zero"` if nothing was caught after it.'
            )
        return int(year - self.years[0])

    def _recurrence_and_lags(
        self, recorded: tuple[sp.Expr, ...], at_steps: tuple[int, ...]
    ) -> tuple[Recurrence, dict[str, int]]:
        """Return the recurrence that writes these records, and its lags. Each is built once."""
        key = (recorded, at_steps)
        if key not in self._recurrences:
            recurrence = _recurrence(
                self.model.equations,
                self.catches,
                recorded,
                columns=tuple(self._columns),
                pinned=tuple(self.known),
                moments=tuple(step / self.steps_in_year for step in at_steps),
            )
            self._recurrences[key] = (recurrence, lags_of(recurrence))
        return self._recurrences[key]

    def run(
        self,
        batch: Mapping[str, Any] | None = None,
        keep: Sequence[int] | np.ndarray | None = None,
        recorded: Sequence[sp.Expr] | None = None,
        steps: int | None = None,
        at_steps: tuple[int, ...] = (),
    ) -> Runs:
        """Run the history once for each member of `batch`, or once with the stated parameters.

        It records `recorded`, or else `series`, at the positions `keep` in `years`; by default at
        all. `steps` stops the run early, after that many years. Further records give the
        abundance `at_steps` within each year.
        """
        model = self.model
        recurrence, lags = self._recurrence_and_lags(tuple(recorded or self.series), at_steps)
        values = model.values(batch)
        year_count = steps or len(self.years)
        tallies = {
            _FAILED.name: NEVER,
            _FIRST_UNDEFINED.name: NEVER,
            _NADIR.name: np.inf,
            _NADIR_YEAR.name: np.nan,
        }
        inputs = values.plus(self.inputs | tallies | model.starting_values(values, lags))
        for name, known in self.known.items():
            inputs[_known_state(name).name] = known.repeat(recurrence.draws, axis=0)
        run_count = max((np.size(value) for value in (batch or {}).values()), default=1)
        if keep is None:
            keep = np.arange(year_count)
        carried, records = recurrence.run(inputs, year_count, run_count, keep)
        return Runs(
            records=records,
            failed=carried[_FAILED.name],
            undefined=carried[_FIRST_UNDEFINED.name],
            nadir=carried[_NADIR.name],
            nadir_year=carried[_NADIR_YEAR.name],
            carried=carried,
        )

    def final(self, batch: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """Return the states and lags in the year after the last catch, for each run.

        If only their total was recorded, the last controls depend on the stock. In discrete time
        they are then given too, as lags of one period.
        """
        equations = self.model.equations
        year_count = len(self.years) - 1
        carried = dict(self.run(batch, keep=[], steps=year_count).carried)
        for name, known in self.known.items():
            carried[name] = known[-1]
        final = {name: value for name, value in carried.items() if not name.startswith("@")}
        records_each_control = dict(self.catches).keys() == set(equations.control_names)
        if records_each_control or equations.time.is_continuous:
            return final
        controls = [control.symbol for control in equations.controls]
        last_year = self.run(batch, keep=[year_count - 1], recorded=controls, steps=year_count)
        for name, total in zip(equations.control_names, last_year.records[:, 0]):
            final.setdefault(Lag(name, 1).name, total / equations.time.steps)
        return final

    def recorded_catch(self) -> np.ndarray:
        """Return the total of the recorded controls in each of the `years` but the last."""
        values = self.model.values().plus(self.inputs)
        total = sp.Add(*dict(self.catches).values())
        return tape_of(total).stacked(values, self.years.shape)[0, :-1]
