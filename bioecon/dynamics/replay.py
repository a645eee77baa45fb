"""A model run through its recorded catches, for one set of parameters or a batch."""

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

NEVER = 1e9
GREATEST_EFFORT = 1e15
_FAILED, _UNDEFINED, _NADIR, _NADIR_YEAR, _LIVE = map(
    internal, ("failed", "first undefined", "nadir", "nadir year", "live")
)


@dataclass(frozen=True)
class Runs:
    """Arrays with an entry for each run."""

    records: np.ndarray  # [what, year, run]
    failed: np.ndarray  # the first year that the stock did not live to see, or NEVER
    undefined: np.ndarray  # the first year in which an equation had no value, or NEVER
    nadir: np.ndarray
    nadir_year: np.ndarray
    carried: Mapping[str, np.ndarray]


def take_catches(year: Year, catches: Iterable[tuple[str, sp.Expr]]) -> None:
    equations = year.equations
    wanted = {name: catch.xreplace({YEAR: year.date}) for name, catch in catches}
    if wanted.keys() != equations.names.spec.controls.keys():
        wanted = controls_for(year, wanted[TOTAL], GREATEST_EFFORT)
    elif not equations.by_effort:  # a year's catch is spread evenly over it, and an effort is held
        wanted = {name: catch / equations.time.steps for name, catch in wanted.items()}
    year.harvest(wanted)


@lru_cache(maxsize=128)
def _recurrence(
    equations: Equations,
    catches: tuple[tuple[str, sp.Expr], ...],
    recorded: tuple[sp.Expr, ...],
    columns: tuple[str, ...],
    pinned: tuple[str, ...],
    moments: tuple[float, ...],
) -> Recurrence:
    year = Year(equations, equations.time.steps)
    for name in pinned:
        state = sp.Symbol(name)
        known = internal(f"known {name}")
        year.let(state, IfLess(0, OPENS, known, state) if year.cycle else known)
    size = year.let(internal("abundance"), year.opening(equations.abundance))
    date = year.date
    recorded += tuple(year.at(moment, equations.abundance) for moment in moments)
    take_catches(year, catches)
    # The last step only looks at the final year: `live` is 0 in it.
    lost = IfLess(0, size, IfLess(0, _LIVE * CUT * int(not pinned), date + 1, NEVER), date)
    year.tally(_FAILED, Least(_FAILED, lost))
    year.tally(_UNDEFINED, Least(_UNDEFINED, IfLess(0, _LIVE * UNDEFINED, date, NEVER)))
    year.tally(_NADIR_YEAR, IfLess(size, _NADIR, date, _NADIR_YEAR))
    year.tally(_NADIR, Least(_NADIR, size))
    return year.recurrence(recorded, [_LIVE.name, *columns], [f"@known {name}" for name in pinned])


class Replay:
    """Runs cover `years`: from the start to the year after the last catch.

    A model that was moved on from its start goes back there, unless it is to `resume`.
    States that are `known`, as [year, run], start each year there.
    """

    def __init__(
        self, model: Model, resume: bool = False, known: Mapping[str, np.ndarray] | None = None
    ) -> None:
        self.known = known or {}
        self.model = model = model if resume else model.from_start()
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
        rows = np.clip(self.years - first, 0, last - first)
        self._columns = {
            column_symbol(name).name: column.to_numpy()[rows]
            for name, column in history.data.items()
        }
        self.inputs = model.inputs(len(self.years), len(self.years) - 1, 1) | self._columns
        self.inputs[_LIVE.name] = (self.years <= last).astype(float)
        self.catches = tuple(history.expressions(model.equations.names).items())
        # The abundance comes first. Users of one replay add theirs, and share one compiled loop.
        self.series = [model.equations.abundance]
        self._recurrences: dict[tuple, tuple[Recurrence, dict[str, int]]] = {}

    @property
    def steps_in_year(self) -> int:
        """Seasons, or steps of Runge-Kutta."""
        time = self.model.equations.time
        return time.substeps if isinstance(time, Continuous) else time.steps

    def position(self, year: float, what: str) -> int:
        if not (self.years[0] <= year <= self.years[-1] and float(year).is_integer()):
            raise InputError(
                f"{what} is {year:g}, but the catches give the stock for {self.years[0]}-"
                f"{self.years[-1]} only. Use one of those years, extend the catch file, or use "
                '`missing="zero"` if nothing was caught after it.'
            )
        return int(year - self.years[0])

    def run(
        self,
        batch: Mapping[str, Any] | None = None,
        keep: Sequence[int] | np.ndarray | None = None,
        recorded: Sequence[sp.Expr] | None = None,
        steps: int | None = None,
        at_steps: tuple[int, ...] = (),
    ) -> Runs:
        """Record `series`, or else `recorded`, at the positions `keep`; by default at all.

        `steps` stops the run early, after that many years. Further records give the abundance
        `at_steps` within each year.
        """
        model = self.model
        wanted = tuple(recorded or self.series)
        if (wanted, at_steps) not in self._recurrences:
            moments = tuple(step / self.steps_in_year for step in at_steps)
            recurrence = _recurrence(
                model.equations, self.catches, wanted, (*self._columns,), (*self.known,), moments
            )
            self._recurrences[wanted, at_steps] = recurrence, lags_of(recurrence)
        recurrence, lags = self._recurrences[wanted, at_steps]
        values = model.values(batch)
        steps = steps or len(self.years)
        tallies = {
            _FAILED.name: NEVER,
            _UNDEFINED.name: NEVER,
            _NADIR.name: np.inf,
            _NADIR_YEAR.name: np.nan,
        }
        inputs = values.plus(self.inputs | tallies | model.starting_values(values, lags))
        inputs |= {f"@known {n}": v.repeat(recurrence.draws, axis=0) for n, v in self.known.items()}
        size = max((np.size(value) for value in (batch or {}).values()), default=1)
        carried, records = recurrence.run(
            inputs, steps, size, np.arange(steps) if keep is None else keep
        )
        failed, undefined, nadir, nadir_year = (carried[name] for name in tallies)
        return Runs(records, failed, undefined, nadir, nadir_year, carried)

    def final(self, batch: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """The states and lags in the year after the last catch.

        If only their total was recorded, the last controls depend on the stock, so are given too.
        """
        equations = self.model.equations
        steps = len(self.years) - 1
        carried = self.run(batch, keep=[], steps=steps).carried
        carried = {**carried, **{name: values[-1] for name, values in self.known.items()}}
        found = {name: value for name, value in carried.items() if not name.startswith("@")}
        if dict(self.catches).keys() == {*equations.control_names} or equations.time.is_continuous:
            return found
        controls = [control.symbol for control in equations.controls]
        totals = self.run(batch, [steps - 1], controls, steps).records[:, 0]
        for name, total in zip(equations.control_names, totals):
            found.setdefault(Lag(name, 1).name, total / equations.time.steps)
        return found

    def recorded_catch(self) -> np.ndarray:
        """The total of the recorded controls in each year but the last."""
        values = self.model.values().plus(self.inputs)
        return tape_of(sp.Add(*dict(self.catches).values())).stacked(values, self.years.shape)[
            0, :-1
        ]
